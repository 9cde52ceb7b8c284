"""Uniform directions on the unit sphere, in arrays of shape (d, capacity)."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats
from .._kernels import inlined, kernel
from ._elementary import circle_point, log
from ._selection import TILE
from ._stream import FIRST_COORDINATE_PAIR, Words, branch, high_uniform, low_uniform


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
