"""How the walks of a call are split into batches.

The splits depend on the work alone, never on the number of workers. Sums are therefore formed in
the same order, and users' functions see the same blocks, whatever runs them.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._arguments import Integers

# Work is counted in steps × coordinates, each of which takes a few nanoseconds.
_LEAST_WORK = 2**23
_MOST_WORK = 2**28
_FEWEST_WALKS = 2**11
_MOST_WALKS = 2**20
_MOST_COORDINATES = 2**20
_PREFERRED_BATCHES = 64


class WalkRange(NamedTuple):
    """Walks `skipped` to `skipped + counts` of each of some consecutive rows, in whole groups."""

    rows: slice
    skipped: Integers
    counts: Integers
    group_sizes: Integers


def split_walks(
    counts: Integers,
    group_sizes: Integers,
    dim: int,
    steps: float,
    own_starts: bool,
    fewest: int = 0,
) -> Iterator[WalkRange]:
    """Batches of nearly equal size. With `own_starts`, memory is held for each walk's start."""
    ends = np.cumsum(counts)
    total = int(ends[-1])
    work = steps * dim
    fewest = max(fewest, _FEWEST_WALKS)
    most = min(max(_MOST_WORK / work, 4 * fewest), _MOST_WALKS)
    starts_per_walk = 1.0 if own_starts else 1 / int(counts.min())
    most = min(most, _MOST_COORDINATES / ((dim + 8) * starts_per_walk))
    size = min(max(total / _PREFERRED_BATCHES, _LEAST_WORK / work, fewest), max(most, 1))
    n_batches = max(round(total / size), 1)
    if n_batches > 1:
        n_batches = min(n_batches + n_batches % 2, total)

    def first_walk(batch: int) -> int:
        walk = total * batch // n_batches
        if walk == total:
            return walk
        point = np.searchsorted(ends, walk, side="right")
        return int(walk - (walk - ends[point] + counts[point]) % group_sizes[point])

    for begin, end in pairwise(map(first_walk, range(n_batches + 1))):
        if begin == end:
            continue
        first, last = np.searchsorted(ends, [begin, end - 1], side="right")
        points = slice(int(first), int(last) + 1)
        firsts = ends[points] - counts[points]
        skipped = np.maximum(begin - firsts, 0)
        taken = np.minimum(ends[points], end) - firsts - skipped
        yield WalkRange(points, skipped, taken, group_sizes[points])
