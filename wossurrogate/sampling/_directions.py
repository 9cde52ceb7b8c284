"""Directions on the unit sphere, uniform or von Mises–Fisher, in arrays of shape (d, capacity)."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats
from .._compile import inlined, kernel
from ._elementary import circle_point, exp, log
from ._stream import (
    ACCEPTANCE,
    FIRST_COORDINATE_PAIR,
    RETRY,
    Words,
    branch,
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
def tilted_directions(words: Words, radii: Floats, n: int, drift: Floats, out: Floats) -> None:
    """Write directions ξ with density ∝ exp(radius · drift·ξ). The drift is not zero.

    This is Wood's rejection sampler, written as a Möbius map of the uniform direction for the
    same word. A weak drift therefore gives nearly the direction that no drift gives.
    """
    dim = len(out)
    if dim == 1:
        x = out[0]
        for i in range(n):
            odds_against = exp(min(-2.0 * drift[0] * radii[i], 700.0))
            x[i] = 1.0 if high_uniform(words[i]) * (1.0 + odds_against) < 1.0 else -1.0
        return
    work = np.empty((4, n))
    excess, retry_radii = work[0], work[3]
    retry_words, lanes = np.empty(n, np.uint64), np.empty(n, np.uint32)
    _propose(words, radii, n, drift, out, work)
    n_left = 0
    for i in range(n):
        lanes[np.uint32(n_left)] = i
        n_left += excess[i] > 0.0
    retries = np.empty((dim, n_left + 8))
    attempt = 0
    while n_left > 0:
        attempt += 1
        # Whole vectors are cheaper than a scalar remainder, so the last lane is repeated.
        n_padded = min(n, (n_left + 7) // 8 * 8)
        for j in range(n_padded):
            lane = lanes[min(j, n_left - 1)]
            retry_words[j], retry_radii[j] = words[lane], radii[lane]
        for j in range(n_padded):
            retry_words[j] = branch(branch(retry_words[j], RETRY), attempt)
        _propose(retry_words, retry_radii, n_padded, drift, retries, work)
        for row in range(dim):
            for j in range(n_left):
                out[row, lanes[j]] = retries[row, j]
        n_tried, n_left = n_left, 0
        for j in range(n_tried):
            lanes[np.uint32(n_left)] = lanes[j]
            n_left += excess[j] > 0.0


@kernel
def _propose(words: Words, radii: Floats, n: int, drift: Floats, out: Floats, work: Floats) -> None:
    """Write Wood's proposals, and into work[0] a number that is positive for those rejected."""
    uniform_directions(words, n, out)
    dim, order = len(out), len(out) - 1.0
    excess, scale, shift = work[0], work[1], work[2]
    speed = 0.0
    for component in drift:
        speed += component * component
    speed = math.sqrt(speed)
    for row in range(dim):
        x, axis = out[row], drift[row] / speed
        for i in range(n):
            shift[i] = (shift[i] if row else 0.0) + axis * x[i]
    for i in range(n):
        along, pull = shift[i], 2.0 * speed * radii[i]
        total = order + math.sqrt(order * order + pull * pull)
        inverse = 1.0 / (total + pull * along)
        scale[i] = math.sqrt(2.0 * order * total) * inverse
        shift[i] = (along * total + pull) * inverse - scale[i] * along
        excess[i] = total * inverse
    for row in range(dim):
        x, axis = out[row], drift[row] / speed
        for i in range(n):
            x[i] = scale[i] * x[i] + axis * shift[i]
    # A proposal is kept with probability (q exp(1 - q))^(d - 1), where q is now in `excess`.
    if dim <= 3:
        for i in range(n):
            chance = excess[i] * exp(1.0 - excess[i])
            excess[i] = chance * chance if dim == 3 else chance
    else:
        for i in range(n):
            excess[i] = exp(order * (log(excess[i]) + 1.0 - excess[i]))
    for i in range(n):
        excess[i] = high_uniform(branch(words[i], ACCEPTANCE)) - excess[i]
