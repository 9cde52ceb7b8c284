"""The nearest of many rounded boxes, in any dimension.

A rounded box is all within a radius of a box: a ball is one whose box is a point. A k-d tree sorts
the k boxes into about √k groups. A lane first measures its *home*, the group whose cell of the
tree it lies in, and then the few others whose hull is nearer than its best box so far. Each loop
runs over lanes, and vectorises.

Distances are compared as *keys*: the square outside a box, and minus the depth within it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import as_tuple, borrowed, inlined, kernel
from ...sampling import find_at_most
from .._geometry import larger, smaller

# Gathering the lanes that enter a group costs as much as measuring about this many boxes.
_SMALLEST_GROUP = 16
# A loop over a multiple of this many lanes has no slow remainder.
_WHOLE_VECTORS = 32
# So many lanes at a time give each group several vectors of them, and still stay in cache.
_TILE = 2048
# A key beyond any box's. Infinity marks a lane that keeps out of a group.
_FURTHEST = 1e300


class _Groups(NamedTuple):
    """Group k has the boxes from `starts[k]` to `starts[k + 1]`.

    Node j of the tree is cut across `axes[j]` at `cuts[j]`, into the nodes 2j + 1 and 2j + 2. The
    groups are its leaves. Boxes and hulls are as `_as_rows` gives them.
    """

    axes: Integers
    cuts: Floats
    starts: Integers
    hulls: Floats
    boxes: Floats
    radii: Floats
    is_square: bool


class BoxIndex:
    """Signed distances to rounded boxes, negative within them; in the maximum norm unless square.

    `corners` has shape (k, 2, d).
    """

    def __init__(self, corners: Floats, is_square: bool, radii: Floats | float = 0.0) -> None:
        radii = np.broadcast_to(radii, len(corners))
        axes, cuts, groups = _halved(corners.mean(axis=1))
        extents = corners + radii[:, None, None] * [[-1], [1]]
        self._order = np.concatenate(groups)
        self._groups = _Groups(
            np.array(axes, np.uint32),
            np.array(cuts, np.float64),
            np.cumsum([0, *map(len, groups)]),
            _as_rows(np.array([hull_of(extents[rows]) for rows in groups])),
            _as_rows(corners[self._order]),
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


def _halved(centres: Floats) -> tuple[list[int], list[float], list[Integers]]:
    """A k-d tree's axes and cuts, level by level, and the rows of each leaf."""
    axes = []
    cuts = []
    groups: list[Integers] = [np.arange(len(centres))]
    while len(groups[0]) > max(len(centres) ** 0.5, _SMALLEST_GROUP):
        halves = []
        for rows in groups:
            axis = int(np.ptp(centres[rows], axis=0).argmax())
            low, high = np.array_split(rows[np.argsort(centres[rows, axis], kind="stable")], 2)
            axes.append(axis)
            cuts.append((centres[low[-1], axis] + centres[high[0], axis]) / 2)
            halves += [low, high]
        groups = halves
    return axes, cuts, groups


def _as_rows(boxes: Floats) -> Floats:
    """For each box, both ends of each axis in turn. Endless axes make up a multiple of three."""
    count, _, dim = boxes.shape
    rows = np.tile([-np.inf, np.inf], (count, dim + -dim % 3))
    rows[:, : 2 * dim] = boxes.swapaxes(1, 2).reshape(count, 2 * dim)
    return rows


@inlined
def _key(distance: float) -> float:
    return distance * distance if distance > 0.0 else distance


@inlined
def _distance(key: float) -> float:
    return np.sqrt(larger(key, 0.0)) + smaller(key, 0.0)


@inlined
def _measure(box: Floats, is_square: bool, lanes: Floats, first: int, keys: Floats) -> None:
    """Write a box's keys for the lanes from `first` on. Each pass over them takes three axes."""
    last = len(lanes) - 1
    for axis in range(0, len(lanes), 3):
        x = lanes[axis, first:]
        y = lanes[min(axis + 1, last), first:]
        z = lanes[min(axis + 2, last), first:]
        x0, x1, y0, y1, z0, z1 = as_tuple(box[2 * axis :], 6)
        for i in range(len(keys)):
            a = larger(x0 - x[i], x[i] - x1)
            b = larger(y0 - y[i], y[i] - y1)
            c = larger(z0 - z[i], z[i] - z1)
            largest = larger(larger(a, b), c)
            square = larger(a, 0.0) ** 2 + larger(b, 0.0) ** 2 + larger(c, 0.0) ** 2
            new = square if is_square & (largest > 0.0) else _key(largest)
            if axis:
                old = keys[i]
                new = old + new if is_square & (smaller(old, new) > 0.0) else larger(old, new)
            keys[i] = new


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
        _measure(tables.boxes[box], tables.is_square, lanes, first, keys)
        radius = tables.radii[box]
        for i in range(len(least)):
            key = keys[i]
            if radius > 0.0:
                key = _key(_distance(key) - radius)
            nearest[i] += (box - nearest[i]) * (key < least[i])
            least[i] = smaller(key, least[i])


@kernel
def _search(groups: _Groups, lanes: Floats, distances: Floats) -> Integers:
    """`BoxIndex.lower`, which also gives the nearest boxes, numbered in the groups' order."""
    tables = borrowed(groups)
    n_groups = len(tables.hulls)
    size = min(len(distances), _TILE) + _WHOLE_VECTORS
    winners = np.zeros(len(distances), np.intp)
    keys = np.empty(size)
    others = np.empty(size, np.uint32)
    at_home = np.empty((n_groups, size), np.uint32)
    gathered = np.zeros((len(lanes), size))
    least = np.zeros(size)
    nearest = np.zeros(size, np.intp)
    for first in range(0, len(distances), _TILE):
        best = distances[first : first + _TILE]
        winner = winners[first : first + _TILE]
        for i in range(len(best)):
            best[i] = smaller(_key(best[i]), _FURTHEST)
        if n_groups == 1:
            _scan(tables, 0, lanes, first, keys, best, winner)
        else:
            counts = _list_by_home(tables, lanes, first, others[: len(best)], at_home)
            for turn in range(2 * n_groups):
                group = turn % n_groups
                rows = at_home[group, : counts[group]]
                if turn >= n_groups:  # The second round, for lanes whose home is elsewhere.
                    _measure(tables.hulls[group], tables.is_square, lanes, first, keys[: len(best)])
                    keys[rows] = np.inf
                    rows = others[: find_at_most(keys, best, len(best), others)]
                for j in range(len(rows)):
                    least[j] = best[rows[j]]
                    nearest[j] = winner[rows[j]]
                    for axis in range(len(lanes)):
                        gathered[axis, j] = lanes[axis, np.uintp(first) + rows[j]]
                if len(rows):
                    padded = len(rows) + -len(rows) % _WHOLE_VECTORS
                    _scan(tables, group, gathered, 0, keys, least[:padded], nearest)
                for j in range(len(rows)):
                    best[rows[j]] = least[j]
                    winner[rows[j]] = nearest[j]
        for i in range(len(best)):
            best[i] = _distance(best[i])
    return winners


@inlined
def _list_by_home(
    tables: _Groups, lanes: Floats, first: int, nodes: Integers, lists: Integers
) -> Integers:
    """List the lanes from `first` on in the row of their home, and count each row's.

    `nodes` has room for each. They go down the tree together, so that their loads overlap.
    """
    for i in range(len(nodes)):
        nodes[i] = 0
    while nodes[0] < len(tables.cuts):
        for i in range(len(nodes)):
            node = nodes[i]
            is_above = lanes[tables.axes[node], np.uintp(first + i)] > tables.cuts[node]
            nodes[i] = 2 * node + 1 + is_above
    counts = np.zeros(len(lists), np.uint32)
    for i in range(len(nodes)):
        home = np.uintp(nodes[i] - len(tables.cuts))
        lists[home, counts[home]] = i
        counts[home] += 1
    return counts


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
