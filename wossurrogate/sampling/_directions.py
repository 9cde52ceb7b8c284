"""Directions on the unit sphere, in arrays of shape (d, capacity): uniform, or tilted by a drift.

A tilted direction has the von Mises–Fisher density ∝ exp(z axis·ξ), for z = radius × |drift|. It
is a smooth map of the uniform direction for the same word. A weak drift therefore gives nearly the
direction that no drift gives, and a bumped drift reuses the noise. In 1-d and 3-d the map is the
inverse distribution function. Otherwise it is the proposal of Wood's rejection sampler (1994),
which is a Möbius map, and is kept with probability (q exp(1 - q))^(d - 1) for the map's stretch q.

Each `add_tilted` kernel adds radius · ξ to the first n columns, for the drift speed × axis.
"""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import as_tuple, inlined, kernel
from ._elementary import TILE, circle_point, exp, exp_and_expm1, find_at_most, log, log1p
from ._stream import (
    ACCEPTANCE,
    FIRST_COORDINATE_PAIR,
    RETRY,
    Words,
    branch,
    branch_words,
    high_uniform,
    low_uniform,
)


@inlined
def direction_2d(word: np.uint64) -> tuple[float, float]:
    return circle_point(high_uniform(word))


@inlined
def direction_3d(word: np.uint64) -> tuple[float, float, float]:
    height = 2.0 * low_uniform(word) - 1.0
    ring = math.sqrt(1.0 - height * height)
    cosine, sine = direction_2d(word)
    return ring * cosine, ring * sine, height


@kernel
def uniform_directions(words: Words, n: int, out: Floats) -> None:
    """Write one uniform direction for each of the first n words."""
    dim = len(out)
    if dim == 1:
        x = out[0]
        for i in range(n):
            x[i] = 1.0 if high_uniform(words[i]) < 0.5 else -1.0
    elif dim == 2:
        x = out[0]
        y = out[1]
        for i in range(n):
            x[i], y[i] = direction_2d(words[i])
    elif dim == 3:
        x = out[0]
        y = out[1]
        z = out[2]
        for i in range(n):
            x[i], y[i], z[i] = direction_3d(words[i])
    else:
        _normalised_gaussians(words, n, out)


@kernel
def _normalised_gaussians(words: Words, n: int, out: Floats) -> None:
    dim = len(out)
    work = np.zeros((3, n))
    squares = work[0]
    lengths = work[1]
    spare = work[2]
    for row in range(0, dim, 2):
        x = out[row]
        y = out[row + 1] if row + 1 < dim else spare
        tag = FIRST_COORDINATE_PAIR + row
        # Box–Muller in short loops, which the processor overlaps better than one long one.
        for i in range(n):
            word = branch(words[i], tag)
            x[i] = high_uniform(word)
            lengths[i] = low_uniform(word)
        for i in range(n):
            lengths[i] = math.sqrt(-log(lengths[i]))
        counted = 1.0 if row + 1 < dim else 0.0
        for i in range(n):
            cosine, sine = circle_point(x[i])
            first = lengths[i] * cosine
            second = lengths[i] * sine
            x[i] = first
            y[i] = second
            squares[i] += first * first + counted * second * second
    for i in range(n):
        squares[i] = 1.0 / math.sqrt(squares[i])
    for row in range(dim):
        x = out[row]
        for i in range(n):
            x[i] *= squares[i]


@kernel
def add_uniform(position: Floats, radii: Floats, words: Words, n: int) -> None:
    """Add radius · ξ to each column, for a uniform direction ξ."""
    uniform = np.empty((len(position), min(TILE, n) + 8))
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        radius = radii[start:]
        uniform_directions(words[start:], size, uniform)
        for row in range(len(position)):
            x = uniform[row]
            target = position[row, start:]
            for i in range(size):
                target[i] += radius[i] * x[i]


@kernel
def add_tilted_2d(
    position: Floats, radii: Floats, words: Words, n: int, speed: float, axis: Floats
) -> None:
    lanes = np.empty(n, np.uint32)
    n_left = _add_surely_accepted(position, radii, words, n, speed, axis, lanes)
    _add_until_accepted(position, radii, words, n_left, speed, axis, lanes)


@kernel
def add_tilted_any(
    position: Floats, radii: Floats, words: Words, n: int, speed: float, axis: Floats
) -> None:
    lanes = np.empty(n, np.uint32)
    n_left = _add_accepted(position, radii, words, n, speed, axis, lanes)
    _add_until_accepted(position, radii, words, n_left, speed, axis, lanes)


@kernel
def add_tilted_1d(
    position: Floats, radii: Floats, words: Words, n: int, speed: float, axis: Floats
) -> None:
    x = position[0]
    drift = speed * axis[0]
    for i in range(n):
        odds_against = exp(min(-2.0 * drift * radii[i], 700.0))
        x[i] += radii[i] if high_uniform(words[i]) * (1.0 + odds_against) < 1.0 else -radii[i]


@kernel
def add_tilted_3d(
    position: Floats, radii: Floats, words: Words, n: int, speed: float, axis: Floats
) -> None:
    ax, ay, az = as_tuple(axis, 3)
    work = np.empty((5, min(TILE, n) + 8))
    px = work[0]
    py = work[1]
    pz = work[2]
    fraction = work[3]
    drop = work[4]
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        radius = radii[start:]
        word = words[start:]
        x = position[0, start:]
        y = position[1, start:]
        z = position[2, start:]
        # A uniform direction's height along the axis is uniform; p is its part across the axis.
        for i in range(size):
            dx, dy, dz = direction_3d(word[i])
            along = ax * dx + ay * dy + az * dz
            px[i] = dx - along * ax
            py[i] = dy - along * ay
            pz[i] = dz - along * az
            fraction[i] = min(max(0.5 - 0.5 * along, 0.0), 1.0 - 1e-16)
        # The inverse distribution function of 1 - cos θ, for the uniform `fraction`.
        for i in range(size):
            fraction[i] *= exp_and_expm1(-2.0 * max(speed * radius[i], 1e-200))[1]
        for i in range(size):
            drop[i] = min(-log1p(fraction[i]) / max(speed * radius[i], 1e-200), 2.0)
        for i in range(size):
            square = px[i] * px[i] + py[i] * py[i] + pz[i] * pz[i] + 1e-30
            across = radius[i] * math.sqrt(abs(drop[i]) * (2.0 - drop[i]) / square)
            along = radius[i] * (1.0 - drop[i])
            x[i] += across * px[i] + along * ax
            y[i] += across * py[i] + along * ay
            z[i] += across * pz[i] + along * az


@inlined
def _proposal(order: float, z: float, along: float) -> tuple[float, float, float]:
    """The stretch q, and the factors of the uniform direction and of the axis in Wood's proposal.

    `order` is d - 1, and `along` is the uniform direction's component along the axis.
    """
    total = order + math.sqrt(order * order + 4.0 * z * z)
    across = math.sqrt(2.0 * order * total)
    inverse = 1.0 / (total + 2.0 * z * along)
    return total * inverse, across * inverse, (along * (total - across) + 2.0 * z) * inverse


@kernel
def _add_surely_accepted(
    position: Floats,
    radii: Floats,
    words: Words,
    n: int,
    speed: float,
    axis: Floats,
    doubtful: Integers,
) -> int:
    """In the plane, add the proposals that q exp(1 - q) ≥ q (2 - q) accepts. List the others."""
    x = position[0]
    y = position[1]
    ax, ay = as_tuple(axis, 2)
    work = np.empty((2, n))
    chance = work[0]
    draw = work[1]
    for i in range(n):
        dx, dy = direction_2d(words[i])
        q, own, pulled = _proposal(1.0, speed * radii[i], ax * dx + ay * dy)
        bound = q * (2.0 - q)
        uniform = low_uniform(words[i])
        length = radii[i] if bound > uniform else 0.0
        chance[i] = bound
        draw[i] = uniform
        x[i] += length * (own * dx + pulled * ax)
        y[i] += length * (own * dy + pulled * ay)
    return find_at_most(chance, draw, n, doubtful)


@kernel
def _add_accepted(
    position: Floats,
    radii: Floats,
    words: Words,
    n: int,
    speed: float,
    axis: Floats,
    rejected: Integers,
) -> int:
    """Make one proposal for each column. Add those accepted; list and count the others."""
    dim = len(position)
    order = len(position) - 1.0
    width = min(TILE, n) + 8
    uniform = np.empty((dim, width))
    work = np.empty((4, width))
    pulled = work[0]
    own = work[1]
    chance = work[2]
    draw = work[3]
    n_rejected = 0
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        radius = radii[start:]
        word = words[start:]
        uniform_directions(word, size, uniform)
        for i in range(size):  # In the plane the direction has used only half of the word.
            pulled[i] = 0.0
            draw[i] = low_uniform(word[i] if dim == 2 else branch(word[i], ACCEPTANCE))
        for row in range(dim):
            x = uniform[row]
            component = axis[row]
            for i in range(size):
                pulled[i] += component * x[i]
        for i in range(size):
            chance[i], own[i], pulled[i] = _proposal(order, speed * radius[i], pulled[i])
        for i in range(size):
            chance[i] = order * (log(chance[i]) + 1.0 - chance[i])
        for i in range(size):
            chance[i] = exp(chance[i])
        for row in range(dim):
            x = uniform[row]
            target = position[row, start:]
            component = axis[row]
            for i in range(size):
                move = radius[i] * (own[i] * x[i] + pulled[i] * component)
                target[i] += move if chance[i] > draw[i] else 0.0
        new = rejected[n_rejected:]
        count = find_at_most(chance, draw, size, new)
        for j in range(count):
            new[j] += start
        n_rejected += count
    return n_rejected


@kernel
def _add_until_accepted(
    position: Floats,
    radii: Floats,
    words: Words,
    n_left: int,
    speed: float,
    axis: Floats,
    lanes: Integers,
) -> None:
    """Move the first `n_left` of the listed lanes, which their first try has left in place."""
    dim = len(position)
    moves = np.empty((dim, n_left + 8))
    left_radii = np.empty(n_left)
    left_words = np.empty(n_left, np.uint64)
    rejected = np.empty(n_left, np.uint32)
    for j in range(n_left):
        left_words[j] = words[lanes[j]]
        left_radii[j] = radii[lanes[j]]
    if dim != 2:  # In the plane the first proposal is only in doubt, and gets the full test now.
        branch_words(left_words, n_left, RETRY)
    while n_left > 0:
        for row in range(dim):
            for j in range(n_left):
                moves[row, j] = 0.0
        n_tried = n_left
        n_left = _add_accepted(moves, left_radii, left_words, n_tried, speed, axis, rejected)
        for row in range(dim):
            for j in range(n_tried):
                position[row, lanes[j]] += moves[row, j]
        for j in range(n_left):
            k = rejected[j]
            lanes[j] = lanes[k]
            left_radii[j] = left_radii[k]
            left_words[j] = branch(left_words[k], RETRY)
