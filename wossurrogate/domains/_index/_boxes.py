"""The nearest of many rounded boxes, in any dimension.

A rounded box is all within a radius of a box: a ball is one whose box is a point. Of k boxes, every
lane measures a random sample of √k. The others are sorted into about √k groups of neighbours, and a
lane enters only the few groups whose hull is nearer than its best box so far. Each loop runs over
lanes, and vectorises.

Distances are compared as *keys*: the square outside a box, and minus the depth within it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import borrowed, inlined, kernel
from .._geometry import TILE, larger, smaller

# Gathering the lanes that enter a group costs as much as measuring about this many boxes.
_SMALLEST_GROUP = 16
# A loop over a multiple of this many lanes has no slow remainder.
_WHOLE_VECTORS = 32


class _Groups(NamedTuple):
    """Group k has the boxes from `starts[k]` to `starts[k + 1]`. The first is the sample."""

    hulls: Floats
    starts: Integers
    boxes: Floats
    radii: Floats
    is_square: bool


class BoxIndex:
    """Signed distances to rounded boxes, negative within them; in the maximum norm unless square.

    `corners` has shape (k, 2, d).
    """

    def __init__(self, corners: Floats, is_square: bool, radii: Floats | float = 0.0) -> None:
        count = len(corners)
        radii = np.broadcast_to(radii, count)
        size = max(count**0.5, _SMALLEST_GROUP)
        rng = np.random.default_rng(0)
        sample, rest = np.split(rng.permutation(count), [int(size)])
        groups = _neighbours(corners.sum(axis=1), rest, size) if len(rest) else []
        rng.shuffle(groups)  # In the order of their places, each would be nearer than the last.
        groups.insert(0, sample)
        extents = corners + radii[:, None, None] * [[-1], [1]]
        self._order = np.concatenate(groups)
        self._groups = _Groups(
            np.array([hull_of(extents[rows]) for rows in groups]),
            np.cumsum([0, *map(len, groups)]),
            np.ascontiguousarray(corners[self._order]),
            radii[self._order],
            is_square,
        )

    def lower(self, lanes: Floats, distances: Floats) -> None:
        """Lower the first lanes' distances to those of their nearest boxes."""
        _search(self._groups, lanes, distances)

    def nearest(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        """The signed distance from each of the first n lanes to the boxes, and the nearest."""
        distances = np.full(n, np.inf)
        return distances, self._order[_search(self._groups, lanes, distances)]


def _neighbours(centres: Floats, rows: Integers, size: float) -> list[Integers]:
    """The rows, halved along their longest extent until no group is larger than `size`."""
    if len(rows) <= size:
        return [rows]
    axis = np.ptp(centres[rows], axis=0).argmax()
    halves = np.array_split(rows[np.argsort(centres[rows, axis], kind="stable")], 2)
    return [group for half in halves for group in _neighbours(centres, half, size)]


@inlined
def _key(distance: float) -> float:
    return distance * distance if distance > 0.0 else distance


@inlined
def _measure(
    box: Floats, radius: float, is_square: bool, lanes: Floats, first: int, keys: Floats
) -> None:
    """Write the keys of a rounded box for the lanes from `first` on."""
    for axis in range(len(lanes)):
        row = lanes[axis, first : first + len(keys)]
        low = box[0, axis]
        high = box[1, axis]
        for i in range(len(keys)):
            old = keys[i] if axis else -np.inf
            new = _key(larger(low - row[i], row[i] - high))
            keys[i] = old + new if is_square & (smaller(old, new) > 0.0) else larger(old, new)
    if radius > 0.0:
        for i in range(len(keys)):
            keys[i] = _key((np.sqrt(keys[i]) if keys[i] > 0.0 else keys[i]) - radius)


@inlined
def _scan(
    tables: _Groups,
    group: int,
    lanes: Floats,
    first: int,
    keys: Floats,
    least: Floats,
    nearest: Integers,
) -> None:
    """Lower the `least` keys of the lanes from `first` on by a group's boxes, and note which."""
    keys = keys[: len(least)]
    for box in range(tables.starts[group], tables.starts[group + 1]):
        _measure(tables.boxes[box], tables.radii[box], tables.is_square, lanes, first, keys)
        for i in range(len(least)):
            nearest[i] += (box - nearest[i]) * (keys[i] < least[i])
            least[i] = smaller(keys[i], least[i])


@kernel
def _search(groups: _Groups, lanes: Floats, distances: Floats) -> Integers:
    """`BoxIndex.lower`, which also gives the nearest boxes, numbered in the groups' order."""
    tables = borrowed(groups)
    winners = np.zeros(len(distances), np.intp)
    keys = np.empty(TILE)
    rows = np.empty(TILE, np.uintp)
    gathered = np.zeros((len(lanes), TILE))
    least = np.zeros(TILE)
    nearest = np.zeros(TILE, np.intp)
    for first in range(0, len(distances), TILE):
        best = distances[first : first + TILE]
        winner = winners[first : first + TILE]
        for i in range(len(best)):
            best[i] = _key(best[i])
        _scan(tables, 0, lanes, first, keys, best, winner)
        for group in range(1, len(tables.hulls)):
            _measure(tables.hulls[group], 0.0, tables.is_square, lanes, first, keys[: len(best)])
            count = 0
            for i in range(len(best)):
                rows[np.uintp(count)] = i
                count += keys[i] < best[i]
            for j in range(count):
                least[j] = best[rows[j]]
                nearest[j] = winner[rows[j]]
                for axis in range(len(lanes)):
                    gathered[axis, j] = lanes[axis, np.uintp(first) + rows[j]]
            if count:
                padded = count + -count % _WHOLE_VECTORS
                _scan(tables, group, gathered, 0, keys, least[:padded], nearest)
            for j in range(count):
                best[rows[j]] = least[j]
                winner[rows[j]] = nearest[j]
        for i in range(len(best)):
            best[i] = np.sqrt(best[i]) if best[i] > 0.0 else best[i]
    return winners


def hull_of(boxes: Floats) -> Floats:
    """The least box that holds those of shape (k, 2, d)."""
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def meeting(boxes: Floats, bounds: Floats, margin: float) -> Integers:
    """The rows of boxes, of shape (k, 2, d), that come within `margin` of the bounds."""
    return _meeting(
        np.require(boxes, requirements=("C", "W")), bounds[0] - margin, bounds[1] + margin
    )


@kernel
def _meeting(boxes: Floats, lower: Floats, upper: Floats) -> Integers:
    out = np.empty(len(boxes), np.intp)
    count = 0
    for i in range(len(boxes)):
        axis = len(lower) - 1
        while axis >= 0 and lower[axis] <= boxes[i, 1, axis] and upper[axis] >= boxes[i, 0, axis]:
            axis -= 1
        out[count] = i
        count += axis < 0
    return out[:count]
