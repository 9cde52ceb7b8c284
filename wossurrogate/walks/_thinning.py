"""Russian roulette on source samples: most steps are too small to be worth a call of f.

A step's *size* is R · min(R, layer), which grows like the time spent in it. A step whose size is
below a fixed share of the largest so far in its walk is sampled with probability size / that
share, and weighted up to match. The rule is unbiased and has no scale of its own, and a weight
never much exceeds one that the walk has already had.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from .._compile import inlined, kernel
from .._native import BoundKernel
from ..sampling import SOURCE, TILE, branch_words, find_at_most, low_uniform
from ._lanes import LaneArrays

# Against a quarter this adds up to 8% to the variance and saves 15% of the time; 1 gains no more.
_SHARE = 1 / 2


def visits_kernel(layer: float) -> BoundKernel:
    """Appends the chosen lanes to the visits, with a word of their own and without their shell.

    A law that uses it has "size" as its last row: each walk's largest size so far. In a visit that
    row is the factor to weigh by.
    """
    return BoundKernel(_choose, np.array([layer]))


@kernel
def _choose(
    lanes: LaneArrays, dim: int, n: int, parameters: Floats, out: LaneArrays, used: Integers
) -> None:
    (state, words, _, walks), (visits, visit_words, _, visit_walks) = lanes, out
    layer, n_visits = parameters[0], used[0]
    sizes, bar, chosen = np.empty(TILE), np.empty(TILE), np.empty(TILE, np.uint32)
    first_new, last_row = n_visits, len(state) - 1
    for start in range(0, n, TILE):
        width, radius, peak = min(TILE, n - start), state[dim, start:], state[last_row, start:]
        word, walk = words[start:], walks[start:]
        # The choice may share a uniform with the step: only the sample must be independent of it.
        for i in range(width):
            size = _size(radius[i], layer)
            largest = size if size > peak[i] else peak[i]
            sizes[i], peak[i], bar[i] = size, largest, _SHARE * largest * low_uniform(word[i])
        count = find_at_most(bar, sizes, width, chosen)
        for row in range(len(state)):
            if row != dim + 1:
                for j in range(count):
                    visits[row, np.uint64(n_visits + j)] = state[row, np.uint64(start) + chosen[j]]
        for j in range(count):
            at = np.uint64(n_visits + j)
            visit_words[at], visit_walks[at] = word[chosen[j]], walk[chosen[j]]
        n_visits += count
    radius, factor = visits[dim, first_new:], visits[last_row, first_new:]
    for j in range(n_visits - first_new):
        factor[j] = max(1.0, _SHARE * factor[j] / max(_size(radius[j], layer), 1e-300))
    branch_words(visit_words[first_new:], n_visits - first_new, SOURCE)
    used[0] = n_visits


@inlined
def _size(radius: float, layer: float) -> float:
    return radius * (radius if radius < layer else layer)
