"""Which of two sets of boxes overlap. A box is a row of its lower corner, then its upper."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import inlined, kernel

# Facets that follow one another are near one another, so runs of them are skipped by their bounds.
_RUN = 64


def near_pairs(a: Floats, b: Floats) -> tuple[Integers, Integers]:
    """The rows of the boxes in a and b that overlap or touch, in the order of a's."""
    firsts = np.arange(0, len(b), _RUN)
    (lower, upper) = np.hsplit(b, 2)
    runs = np.hstack([np.minimum.reduceat(lower, firsts), np.maximum.reduceat(upper, firsts)])
    boxes = [np.ascontiguousarray(x) for x in (a, b, runs)]
    pairs = np.empty((_find_overlaps(*boxes, np.empty((0, 2), np.intp)), 2), np.intp)
    _find_overlaps(*boxes, pairs)
    return pairs[:, 0], pairs[:, 1]


def meeting(boxes: Floats, bounds: Floats, margin: float) -> Integers:
    """The rows of boxes, of shape (k, 2, d), that come within `margin` of the bounds."""
    rows = boxes.reshape(len(boxes), -1)
    grown = bounds + np.array([[-margin], [margin]])
    return _find_meeting(rows if rows.flags.writeable else rows.copy(), grown.reshape(1, -1))


@inlined
def _meet(a: Floats, i: int, b: Floats, j: int) -> bool:
    dim = a.shape[1] // 2
    axis = dim - 1
    while axis >= 0 and b[j, axis] <= a[i, dim + axis] and b[j, dim + axis] >= a[i, axis]:
        axis -= 1
    return axis < 0


@kernel
def _find_meeting(boxes: Floats, other: Floats) -> Integers:
    out = np.empty(len(boxes), np.intp)
    count = 0
    for i in range(len(boxes)):
        out[count] = i
        count += _meet(boxes, i, other, 0)
    return out[:count]


@kernel
def _find_overlaps(a: Floats, b: Floats, runs: Floats, out: Integers) -> int:
    """Count the overlapping pairs, and list as many as fit in `out`."""
    count = 0
    for i in range(len(a)):
        for k in range(len(runs)):
            if not _meet(a, i, runs, k):
                continue
            for j in range(k * _RUN, min((k + 1) * _RUN, len(b))):
                if _meet(a, i, b, j):
                    if count < len(out):
                        out[count, 0] = i
                        out[count, 1] = j
                    count += 1
    return count
