"""Directions on the unit sphere, uniform or von Mises–Fisher, in arrays of shape (d, capacity)."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats, Integers
from .._compile import inlined, kernel
from ._elementary import circle_point, exp, log
from ._selection import TILE, find_at_most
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
        x, y = out[0], out[1]
        for i in range(n):
            x[i], y[i] = direction_2d(words[i])
    elif dim == 3:
        x, y, z = out[0], out[1], out[2]
        for i in range(n):
            x[i], y[i], z[i] = direction_3d(words[i])
    else:
        _normalised_gaussians(words, n, out)


@kernel
def _normalised_gaussians(words: Words, n: int, out: Floats) -> None:
    dim = len(out)
    work = np.zeros((3, n))
    squares, lengths, spare = work[0], work[1], work[2]
    for row in range(0, dim, 2):
        x, y = out[row], out[row + 1] if row + 1 < dim else spare
        tag = FIRST_COORDINATE_PAIR + row
        # Box–Muller in short loops, which the processor overlaps better than one long one.
        for i in range(n):
            word = branch(words[i], tag)
            x[i], lengths[i] = high_uniform(word), low_uniform(word)
        for i in range(n):
            lengths[i] = math.sqrt(-log(lengths[i]))
        counted = 1.0 if row + 1 < dim else 0.0
        for i in range(n):
            cosine, sine = circle_point(x[i])
            first, second = lengths[i] * cosine, lengths[i] * sine
            x[i], y[i] = first, second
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
        size, radius = min(TILE, n - start), radii[start:]
        uniform_directions(words[start:], size, uniform)
        for row in range(len(position)):
            x, target = uniform[row], position[row, start:]
            for i in range(size):
                target[i] += radius[i] * x[i]


@kernel
def add_tilted(position: Floats, radii: Floats, words: Words, n: int, drift: Floats) -> None:
    """Add radius · ξ to each column, where ξ has density ∝ exp(radius · drift·ξ) and drift ≠ 0.

    This is Wood's rejection sampler, written as a Möbius map of the uniform direction for the
    same word. A weak drift therefore gives nearly the direction that no drift gives.
    """
    dim = len(position)
    if dim == 1:
        x = position[0]
        for i in range(n):
            odds_against = exp(min(-2.0 * drift[0] * radii[i], 700.0))
            x[i] += radii[i] if high_uniform(words[i]) * (1.0 + odds_against) < 1.0 else -radii[i]
        return
    lanes = np.empty(n, np.uint32)
    n_left = _add_accepted(position, radii, words, n, drift, lanes)
    moves, retry_radii = np.empty((dim, n_left + 8)), np.empty(n_left)
    retry_words, rejected = np.empty(n_left, np.uint64), np.empty(n_left, np.uint32)
    for j in range(n_left):
        retry_words[j], retry_radii[j] = words[lanes[j]], radii[lanes[j]]
    while n_left > 0:
        branch_words(retry_words, n_left, RETRY)
        for row in range(dim):
            for j in range(n_left):
                moves[row, j] = 0.0
        n_tried, n_left = (
            n_left,
            _add_accepted(moves, retry_radii, retry_words, n_left, drift, rejected),
        )
        for row in range(dim):
            for j in range(n_tried):
                position[row, lanes[j]] += moves[row, j]
        for j in range(n_left):
            k = rejected[j]
            lanes[j], retry_words[j], retry_radii[j] = lanes[k], retry_words[k], retry_radii[k]


@inlined
def _wood_total(order: float, concentration: float) -> float:
    """2z/x₀, for the pole x₀ of the Möbius map that is rejected least at concentration z."""
    return order + math.sqrt(order * order + 4.0 * concentration * concentration)


@kernel
def _add_accepted(
    position: Floats, radii: Floats, words: Words, n: int, drift: Floats, rejected: Integers
) -> int:
    """Make one proposal for each column. Add those accepted; list and count the others."""
    dim, order = len(position), len(position) - 1.0
    speed = 0.0
    for component in drift:
        speed += component * component
    speed = math.sqrt(speed)
    width = min(TILE, n) + 8
    uniform, work = np.empty((dim, width)), np.empty((5, width))
    along, total, scale, chance, draw = work[0], work[1], work[2], work[3], work[4]
    n_rejected = 0
    # Square roots share loops with polynomials, as the processor runs the two side by side.
    for start in range(0, n, TILE):
        size, radius, word = min(TILE, n - start), radii[start:], words[start:]
        if dim == 2:
            x, y, x_axis, y_axis = uniform[0], uniform[1], drift[0] / speed, drift[1] / speed
            for i in range(size):
                total[i] = _wood_total(order, speed * radius[i])
                x[i], y[i] = direction_2d(word[i])
            for i in range(size):  # The direction has used only half of the word.
                along[i], draw[i] = x_axis * x[i] + y_axis * y[i], low_uniform(word[i])
        else:
            uniform_directions(word, size, uniform)
            for i in range(size):
                total[i] = _wood_total(order, speed * radius[i])
                along[i], draw[i] = 0.0, low_uniform(branch(word[i], ACCEPTANCE))
            for row in range(dim):
                x, axis = uniform[row], drift[row] / speed
                for i in range(size):
                    along[i] += axis * x[i]
        for i in range(size):
            pull = 2.0 * speed * radius[i]
            inverse = 1.0 / (total[i] + pull * along[i])
            chance[i], scale[i] = total[i] * inverse, radius[i] * inverse
        # A proposal is kept with probability (q exp(1 - q))^(d - 1), where q is now in `chance`.
        if dim > 2:
            for i in range(size):
                chance[i] = order * (log(chance[i]) + 1.0 - chance[i])
        for i in range(size):
            across, q = math.sqrt(2.0 * order * total[i]), chance[i]
            chance[i] = q * exp(1.0 - q) if dim == 2 else exp(q)
            along[i] = along[i] * (total[i] - across) + 2.0 * speed * radius[i]
            total[i] = across
        for row in range(dim):
            x, target, axis = uniform[row], position[row, start:], drift[row] / speed
            for i in range(size):
                move = scale[i] * (total[i] * x[i] + axis * along[i])
                target[i] += move if chance[i] > draw[i] else 0.0
        new = rejected[n_rejected:]
        count = find_at_most(chance, draw, size, new)
        for j in range(count):
            new[j] += start
        n_rejected += count
    return n_rejected
