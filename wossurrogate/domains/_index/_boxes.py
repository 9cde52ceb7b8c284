"""The nearest of many rounded boxes, at a cost that does not grow with their number.

A rounded box is all within a radius of a box: a ball is one whose box is a point. Space is halved
into cells. Each cell lists the boxes that can be nearest within it, in the order of their least
distance from it, so a query reads on only until no later box can be nearer than its best.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import inlined, kernel
from .._geometry import TILE, larger

# In more dimensions lists are so long that measuring every box with vector instructions is faster.
MOST_DIMENSIONS = 4
# Columns of the table, after the lower corner.
_HIGH = 4
_RADIUS = 8
_MARGIN = 9
# A bound up to this much short of the distance saves more boxes than it adds steps.
_SLACK = 0.85
# A cell is halved if a query in it is likely to read more boxes than this.
_SHORT_LIST = 3
# Budgets, for each box.
_CELLS = 24
_ENTRIES = 400
_DEPTH = 60
# A few boxes too many cost less than a mispredicted branch.
_BOXES_PER_TEST = 4
# In place of the nearest box, if one that the cell does not list may be nearer.
_UNLISTED = -2
# Up to this many distances cost less than the cells do.
_FEW_DISTANCES = 2_000_000


class _BoxCells(NamedTuple):
    """A tree whose level k halves `axes[k]`. A leaf is its own first child, and splits at infinity.

    A leaf's list begins at its `start`, and ends with the box -1, whose key bounds all the others.
    """

    root: Floats
    axes: Integers
    splits: Floats
    children: Integers
    starts: Integers
    keys: Floats
    listed: Integers


class Nearest(NamedTuple):
    """For each lane, a signed distance and its box; and the (lane, box) rows that are left open."""

    distances: Floats
    boxes: Integers
    pairs: Integers


class BoxIndex:
    """Signed distances to rounded boxes, negative within them; in the maximum norm unless square.

    `corners` has shape (k, 2, d). A box with a positive `margin` only holds a shape: within the
    margin, the caller is left to measure that shape.
    """

    def __init__(
        self,
        corners: Floats,
        is_square: bool,
        radii: Floats | float = 0,
        margins: Floats | float = 0,
    ) -> None:
        count, _, dim = corners.shape
        # Axes that the space lacks are unbounded, so that one unrolled kernel serves all.
        self._table = np.tile(np.repeat([-np.inf, np.inf, 0], [_HIGH, _HIGH, 2]), (count, 1))
        self._table[:, :dim], self._table[:, _HIGH : _HIGH + dim] = corners.swapaxes(0, 1)
        self._table[:, _RADIUS] = radii
        self._table[:, _MARGIN] = margins
        self._corners = corners
        self._is_square = is_square

    def bound(self, lanes: Floats, n: int) -> Nearest:
        """Lower bounds, of the right sign, that are exact near the boxes."""
        return self._query(self._cells, lanes, n, _SLACK)

    def nearest(self, lanes: Floats, n: int) -> Nearest:
        """Exact distances."""
        if n * len(self._table) < _FEW_DISTANCES and "_cells" not in self.__dict__:
            return self._query(self._one_cell, lanes, n, 1.0)
        found = self._query(self._cells, lanes, n, 1.0)
        rows = np.flatnonzero(found.boxes == _UNLISTED)
        if len(rows) == 0:
            return found
        rest = self._query(self._one_cell, lanes.take(rows, axis=1), len(rows), 1.0)
        found.distances[rows] = rest.distances
        found.boxes[rows] = rest.boxes
        rest.pairs[:, 0] = rows[rest.pairs[:, 0]]
        return found._replace(pairs=np.concatenate([found.pairs, rest.pairs]))

    def _query(self, cells: _BoxCells, lanes: Floats, n: int, slack: float) -> Nearest:
        distances = np.empty(n)
        boxes = np.empty(n, np.intp)
        leaves = np.zeros(n, np.uint32)
        _descend(cells, lanes, leaves)
        count = 4 * n if self._table[0, _MARGIN] else 0
        while True:
            pairs = np.empty((count, 2), np.intp)
            query = lanes, leaves, self._is_square, slack
            count = _scan(cells, self._table, *query, distances, boxes, pairs)
            if count <= len(pairs):
                return Nearest(distances, boxes, pairs[:count])

    @cached_property
    def _one_cell(self) -> _BoxCells:
        """All of space, which lists every box."""
        root = np.repeat([[-np.inf], [np.inf]], self._corners.shape[2], axis=1)
        zero = np.zeros(1, np.uint32)
        count = len(self._table)
        keys = np.append(np.full(count, -np.inf), np.inf)
        listed = np.append(np.arange(count), -1).astype(np.int32)
        return _BoxCells(root, zero[:0], root[1, :1], zero, zero, keys, listed)

    @cached_property
    def _cells(self) -> _BoxCells:
        table = self._table
        count = len(self._table)
        low, high = self._corners.swapaxes(0, 1) + table[:, _RADIUS, None] * [[[-1]], [[1]]]
        root = np.array([low.min(axis=0), high.max(axis=0)])
        root += np.ptp(root, axis=0) * [[-0.01], [0.01]]
        corners = root[:1]
        sides = root[1] - root[0]
        unlisted = np.full(1, np.inf)
        # Cells are long where the boxes are, as halving along a shaft separates nothing.
        scales = np.median(high - low, axis=0) + sides.max() * count ** (-1 / len(sides)) / 2
        owners = np.zeros(count, np.intp)
        boxes = np.arange(count)
        axes: list[int] = []
        splits = []
        children = []
        entries = []
        total = 0
        while len(corners):
            keys = np.empty(len(boxes))
            is_kept = np.empty(len(boxes), dtype=bool)
            work = np.zeros(len(corners), np.intp)
            level = corners, sides, owners, boxes, self._is_square
            _prune(table, *level, keys, is_kept, unlisted, work)
            owners = owners[is_kept]
            boxes = boxes[is_kept]
            keys = keys[is_kept]
            # No level takes all that is left, or nothing would remain for small clusters.
            quota = (_CELLS * count - total) // 3 if len(axes) < _DEPTH else 0
            busiest = np.argsort(-work, kind="stable")[: max(quota, 0)]
            is_affordable = 2 * np.cumsum(np.bincount(owners)[busiest]) <= _ENTRIES * count
            is_split = np.zeros(len(corners), dtype=bool)
            is_split[busiest[is_affordable & (work[busiest] > _SHORT_LIST)]] = True

            axis = int(np.argmax(sides / scales))
            ranks = np.cumsum(is_split) - 1
            nodes = np.arange(len(work))
            sides[axis] /= 2
            axes.append(axis)
            splits.append(np.where(is_split, corners[:, axis] + sides[axis], np.inf))
            children.append(total + np.where(is_split, len(nodes) + 2 * ranks, nodes))
            stays = ~is_split[owners]
            leaves = nodes[~is_split]
            entries.append((total + owners[stays], keys[stays], boxes[stays]))
            entries.append((total + leaves, unlisted[leaves], np.full(len(leaves), -1)))
            total += len(nodes)
            corners = corners[is_split].repeat(2, axis=0)
            unlisted = unlisted[is_split].repeat(2)
            corners[1::2, axis] += sides[axis]
            owners = np.append(2 * ranks[owners[~stays]], 2 * ranks[owners[~stays]] + 1)
            boxes = np.tile(boxes[~stays], 2)
        owners, keys, boxes = map(np.concatenate, zip(*entries, strict=True))
        order = np.lexsort([keys, boxes < 0, owners])
        starts = np.searchsorted(owners[order], np.arange(total))
        # Each key bounds all that follow it, and rounding must not make it too large.
        ends = np.full(total, np.inf)
        ends[owners[boxes < 0]] = keys[boxes < 0]
        keys = np.minimum(keys, ends[owners])[order] - 1e-14 * np.abs(root).max()
        links = np.array(axes[:-1]), np.concatenate(children), starts
        axes_, children_, starts_ = (x.astype(np.uint32) for x in links)
        listed = boxes[order].astype(np.int32)
        return _BoxCells(root, axes_, np.concatenate(splits), children_, starts_, keys, listed)


@inlined
def _added(total: float, gap: float, is_square: bool) -> float:
    square = gap * gap if gap > 0.0 else 0.0
    return total + square if is_square else (total if total > square else square)


@kernel
def _prune(
    table: Floats,
    corners: Floats,
    sides: Floats,
    owners: Integers,
    boxes: Integers,
    is_square: bool,
    keys: Floats,
    is_kept: np.ndarray,
    unlisted: Floats,
    work: Integers,
) -> None:
    """Keep each box that may be the nearest somewhere in the cell that owns it.

    `keys` gets its least distance, `unlisted` the least of those dropped, and `work` how many
    a query at the cell's centre would read.
    """
    dim = len(sides)
    furthest = np.empty(len(corners))
    central = np.empty(len(corners))
    for cell in range(len(corners)):
        furthest[cell] = central[cell] = np.inf
    for i in range(len(boxes)):
        cell = owners[i]
        box = boxes[i]
        least = 0.0
        middle = 0.0
        most = 0.0
        for axis in range(dim):
            centre = corners[cell, axis] + sides[axis] / 2
            gap = max(table[box, axis] - centre, centre - table[box, _HIGH + axis])
            least = _added(least, gap - sides[axis] / 2, is_square)
            middle = _added(middle, gap, is_square)
            most = _added(most, gap + sides[axis] / 2, is_square)
        radius = table[box, _RADIUS]
        margin = table[box, _MARGIN]
        keys[i] = np.sqrt(least) - radius if least > 0.0 else -np.inf
        furthest[cell] = min(furthest[cell], max(np.sqrt(most) - radius, 0.0) + 2 * margin)
        central[cell] = min(central[cell], max(np.sqrt(middle) - radius, 0.0))
    for i in range(len(boxes)):
        cell = owners[i]
        is_kept[i] = keys[i] <= furthest[cell] * (1 + 1e-9)
        work[cell] += keys[i] <= _SLACK * central[cell]
        if not is_kept[i]:
            unlisted[cell] = min(unlisted[cell], keys[i])


@kernel
def _descend(cells: _BoxCells, lanes: Floats, leaves: Integers) -> None:
    """All lanes go down one level at a time, so that their loads overlap."""
    splits = cells.splits
    children = cells.children
    for start in range(0, len(leaves), TILE):
        nodes = leaves[start : start + TILE]
        for axis in cells.axes:
            row = lanes[axis, start : start + TILE]
            moved = np.uint32(0)
            for i in range(len(nodes)):
                node = nodes[i]
                nodes[i] = children[node] + (row[i] > splits[node])
                moved |= nodes[i] ^ node
            if moved == 0:
                break


@inlined
def _distance(table: Floats, box: int, point: tuple[float, ...], is_square: bool) -> float:
    a = larger(table[box, 0] - point[0], point[0] - table[box, _HIGH])
    b = larger(table[box, 1] - point[1], point[1] - table[box, _HIGH + 1])
    c = larger(table[box, 2] - point[2], point[2] - table[box, _HIGH + 2])
    d = larger(table[box, 3] - point[3], point[3] - table[box, _HIGH + 3])
    largest = larger(larger(a, b), larger(c, d))
    a = larger(a, 0.0)
    b = larger(b, 0.0)
    c = larger(c, 0.0)
    d = larger(d, 0.0)
    length = np.sqrt((a * a + b * b) + (c * c + d * d))
    return (length if is_square & (largest > 0.0) else largest) - table[box, _RADIUS]


@kernel
def _scan(
    cells: _BoxCells,
    table: Floats,
    lanes: Floats,
    leaves: Integers,
    is_square: bool,
    slack: float,
    distances: Floats,
    boxes: Integers,
    pairs: Integers,
) -> int:
    """Returns the number of open pairs, and lists as many as fit. Ties go to the first box."""
    root = cells.root
    starts = cells.starts
    keys = cells.keys
    listed = cells.listed
    count = 0
    dim = len(lanes)
    has_margins = table[0, _MARGIN] > 0.0
    for lane in range(len(leaves)):
        # From beyond the root, the way to any box is longer than from the nearest cell.
        beyond = 0.0
        for axis in range(dim):
            x = lanes[axis, lane]
            beyond = _added(beyond, larger(root[0, axis] - x, x - root[1, axis]), is_square)
        point = (
            lanes[0, lane],
            lanes[min(1, dim - 1), lane],
            lanes[min(2, dim - 1), lane],
            lanes[dim - 1, lane],
        )
        at = np.intp(starts[leaves[lane]])
        best = np.inf
        winner = -1
        is_open = False
        while True:
            for _ in range(_BOXES_PER_TEST):
                entry: int = listed[np.uintp(at)]
                box = max(entry, 0)
                at = at + (entry >= 0)
                distance = _distance(table, np.uintp(box), point, is_square)
                if has_margins and entry < 0:
                    continue
                if has_margins and distance < table[np.uintp(box), _MARGIN]:
                    if count < len(pairs):
                        pairs[count, 0] = lane
                        pairs[count, 1] = box
                    count = count + 1
                    is_open = True
                    winner = box if winner < 0 else winner
                    continue
                wins = (distance < best) | ((distance == best) & (box < winner))
                winner = winner + (box - winner) * wins
                best = best if best < distance else distance
            key = keys[np.uintp(at)]
            if beyond > 0.0:
                key = np.sqrt(_added(beyond, key, is_square)) * (1 - 1e-14)
            if (key > larger(slack * best, 0.0)) | (listed[np.uintp(at)] < 0):
                break
        distances[lane] = min(best, key)
        boxes[lane] = _UNLISTED if (key < best) & (not is_open) else winner
    return count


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
