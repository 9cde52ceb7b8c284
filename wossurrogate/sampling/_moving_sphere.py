"""Brownian motion inside a sphere of radius √(d t log(T/t)), which closes at time t = T.

On that surface the heat kernel is constant, so the exit time is explicit: with G of law
Gamma(d/2 + 1) it is τ = T exp(-2G/d), at distance √(2τG). A path that is still inside at a time
t < τ is uniform in the ball of radius √(2tG), for the same G.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .._arguments import Floats
from .._compile import inlined, kernel
from ._ball import TILE
from ._elementary import exp, log
from ._stream import CLOCK, HORIZON, LENGTHS, Words, branch, high_uniform, low_uniform
from ._tables import Grid, Table, look_up

# One table holds both tails: below 1 the lower, and above 1, scaled by this, the upper.
_UPPER_TAIL_OCTAVES = 33


class MovingSphere:
    """The exit and occupation laws in `dim` dimensions. Spheres are given by √T, their *span*."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self._root_gamma = _root_gamma_quantiles(dim)
        #: The mean exit time over T.
        self.mean_time = (dim / (dim + 2)) ** (dim / 2 + 1)

    def exit(
        self, words: Words, n: int, horizon: float, clocks: Floats, spans: Floats, elapsed: Floats
    ) -> None:
        """Run to the sphere or the horizon: advance the clocks, and turn spans into distances."""
        _exit(self._root_gamma, self.dim, words, n, horizon, clocks, spans, elapsed)

    def occupation(self, words: Words, n: int, spans: Floats, elapsed: Floats) -> None:
        """Draw from the time-space occupation: write the times, and turn spans into distances."""
        _occupation(self._root_gamma, self.dim, words, n, spans, elapsed)


@inlined
def largest_span(dim: int, speed: float, radius: float) -> float:
    """The √T for which the sphere, carried along by the drift, just stays within `radius`."""
    reach = math.sqrt(dim / math.e)
    if speed == 0.0:
        return radius * (1.0 / reach)
    return 2.0 * radius / (reach + math.sqrt(reach * reach + 4.0 * speed * radius))


@lru_cache(maxsize=16)
def _root_gamma_quantiles(dim: int) -> Table:
    from scipy.special import gammainccinv, gammaincinv

    grid = Grid(-_UPPER_TAIL_OCTAVES, _UPPER_TAIL_OCTAVES)
    lower, upper = np.split(grid.nodes, 2)
    shape = dim / 2 + 1
    tails = (
        gammaincinv(shape, lower / 2),
        gammainccinv(shape, upper / 2 ** (_UPPER_TAIL_OCTAVES + 1)),
    )
    return grid.table(np.sqrt(np.concatenate(tails)))


@kernel
def _draw_root_gamma(table: Table, words: Words, n: int, out: Floats) -> None:
    for i in range(n):
        word = branch(words[i], CLOCK)
        side = 2.0**_UPPER_TAIL_OCTAVES if low_uniform(word) < 0.5 else 1.0
        out[i] = side * high_uniform(word)
    look_up(table, out, n)


@kernel
def _exit(
    table: Table,
    dim: int,
    words: Words,
    n: int,
    horizon: float,
    clocks: Floats,
    spans: Floats,
    elapsed: Floats,
) -> None:
    root_gamma = np.empty(TILE)
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        word, clock, span, time = words[start:], clocks[start:], spans[start:], elapsed[start:]
        if dim == 2:  # exp(-G) is a product of two uniforms.
            for i in range(size):
                draw = branch(word[i], CLOCK)
                time[i] = high_uniform(draw) * low_uniform(draw)
            for i in range(size):
                fraction = time[i]
                time[i] = fraction * span[i] * span[i]
                span[i] *= math.sqrt(-2.0 * fraction * log(fraction))
        else:
            _draw_root_gamma(table, word, size, root_gamma)
            for i in range(size):
                root_time = span[i] * exp(root_gamma[i] * root_gamma[i] * (-1.0 / dim))
                time[i], span[i] = root_time * root_time, math.sqrt(2.0) * root_gamma[i] * root_time
        if horizon == math.inf:
            for i in range(size):
                clock[i] += time[i]
            continue
        for i in range(size):
            if clock[i] + time[i] < horizon:
                clock[i] += time[i]
            else:
                left = horizon - clock[i]
                within = exp(log(high_uniform(branch(word[i], HORIZON))) / dim)
                span[i] *= math.sqrt(left / time[i]) * within if left > 0.0 else 0.0
                clock[i], time[i] = horizon, left


@kernel
def _occupation(
    table: Table, dim: int, words: Words, n: int, spans: Floats, elapsed: Floats
) -> None:
    _draw_root_gamma(table, words, n, elapsed)
    for i in range(n):
        word = branch(words[i], LENGTHS)
        gamma = elapsed[i] * elapsed[i] * (2.0 / (dim + 2))
        elapsed[i] = spans[i] * spans[i] * high_uniform(word) * exp(-gamma)
        spans[i] = math.sqrt(dim * elapsed[i] * gamma) * exp(log(low_uniform(word)) * (1.0 / dim))
