"""Russian roulette on source samples: most steps are too small to be worth a call of f.

A step's *size* is R · min(R, layer), which grows like the time spent in it. A step whose size is
below a fixed share of the largest so far in its walk is sampled with probability size / that
share, and weighted up to match. The rule is unbiased and has no scale of its own, and a weight
never much exceeds one that the walk has already had.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import BoundKernel, inlined, kernel
from ..sampling import SOURCE, branch, low_uniform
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
    (state, words, _, walks) = lanes
    (visits, visit_words, _, visit_walks) = out
    layer = parameters[0]
    first = used[0]
    radius = state[dim]
    peak = state[-1]
    # The visits have room for every lane, so their unused rows serve as scratch space.
    excess = visits[dim + 1, first:]
    chosen = visit_walks[first:]
    # The choice may share a uniform with the step: only the sample must be independent of it.
    for i in range(n):
        size = _size(radius[i], layer)
        largest = size if size > peak[i] else peak[i]
        peak[i] = largest
        excess[i] = _SHARE * largest * low_uniform(words[i]) - size
    count = np.uint64(0)
    for i in range(n):
        chosen[count] = i
        count += np.uint64(not excess[i] > 0.0)
    for row in range(len(state) - 1):
        if not dim <= row <= dim + 1:
            source = state[row]
            target = visits[row, first:]
            for j in range(count):
                target[j] = source[chosen[j]]
    radii = visits[dim, first:]
    factor = visits[-1, first:]
    own = visit_words[first:]
    for j in range(count):
        lane = chosen[j]
        radii[j] = radius[lane]
        factor[j] = peak[lane]
        own[j] = words[lane]
        chosen[j] = walks[lane]
    for j in range(count):
        size = _size(radii[j], layer)
        bar = _SHARE * factor[j]
        factor[j] = bar / (size + 1e-300) if bar > size else 1.0
        own[j] = branch(own[j], SOURCE)
    used[0] = first + np.int64(count)


@inlined
def _size(radius: float, layer: float) -> float:
    return radius * (radius if radius < layer else layer)
