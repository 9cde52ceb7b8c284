"""An octree or quadtree whose cells answer distance queries without a search.

A *far* cell holds the squared distances at its corners. A *near* cell lists the facets round it,
sorted by their distance from its centre; it is *flat* if they all lie in one plane. A dense table
replaces the upper levels, so most queries find their cell with one look-up.

A query sorts its lanes by the kind of their cell, and each kind has a loop. A lane that its cell
cannot answer is left for the facet tree: its result is NaN, or facet -1.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._arguments import Booleans, Floats, Integers
from ..._kernels import (
    TRIANGLE_COLUMNS,
    TRIANGLES_AT_ONCE,
    inlined,
    kernel,
    least_squared_distance,
    prefetch,
)
from ..._records import Record
from .._geometry import Geometry
from .._simplices import first_equal_row, in_space, measures
from ._facets import (
    SINGLE_ERROR,
    Vector,
    crossing,
    local,
    normals,
    single_table,
    squared_distance,
    squared_distance_in_plane,
)
from ._tree import TreeGeometry, list_facets, nearest

# A cell's code holds its kind in two bits, its level in five, and then its place: the row of its
# record, or of its first child.
FAR, NEAR, FLAT, SPLIT = range(4)
LEVEL_SHIFT = 2
PLACE_SHIFT = 7
DEPTH = 26
# Records start at multiples of this many numbers.
ROW = 8
# A cell is far if its centre is this many sides from the boundary.
FAR_SIDES = 1.4
# Stored distances are shortened by this fraction, more than single precision can add.
_SAFETY = 1e-6
_BATCH = 4096
# Uneven on purpose, so that no centre falls on a facet.
_PADDING = np.array([0.0831127, 0.0917353, 0.0773931])
_LONGEST_LIST = 63
_SCALES = 2.0 ** np.arange(32)
# How many lanes ahead records are asked for, and the facets that they list.
_RECORDS_AHEAD = 10
_FACETS_AHEAD = 3
# A radius up to this much short of the distance saves more facets than it adds steps.
_SLACK = 0.9
# A few facets too many cost less than a mispredicted branch.
_FACETS_PER_TEST = 3
# A bound will do if it is this fraction of the distance, or this many sides of its cell. Either
# way a few steps leave the place, and they cost less than one search of the tree.
_LEAST_FRACTION = 0.5
_LEAST_SIDES = 0.125
# A distance in single precision will do if it is this many times its error, so at most 10% short.
_FEWEST_ERRORS = 10


@dataclass(frozen=True)
class CellRule:
    """The tuned numbers of the index. Lengths are in sides of a cell."""

    # A list reaches this far past the nearest facet, if it has room. A cell whose list is cut off
    # before `crowded` is split whatever its size, as the tree would have to answer for it.
    list_radius: float = 1.05
    crowded: float = 0.7
    # Beyond this a far cell's bound is within 1%. Nearer, its shortfall counts as `far_work`
    # facets over the squared distance.
    distant: float = 4.0
    far_work: float = 6.0
    # In 2-d and 3-d, from timing whole walks: the work for which a cell of an average facet's size
    # is split, and the number of facets past which cells get no finer.
    worthwhile: tuple[float, float] = (30.0, 100.0)
    most_effort: tuple[int, int] = (40_000, 300_000)
    # Cells are as fine as this many more facets for each would make them, up to so many in all.
    # That costs small shapes little.
    extra_effort: tuple[int, int] = (30, 20_000)
    # A flat cell's list is read once a walk, at its exit, and any other's at each of about so
    # many steps.
    steps_per_exit: int = 16
    # Crowded cells come before others that have this many times their merit.
    crowded_priority: float = 4.0
    # No level takes more than this fraction of the cells that are left, to keep some for small
    # features.
    level_fraction: float = 0.8
    # Limits on memory: the cells, and the dense table's entries in all and for each cell.
    most_cells: int = 1_500_000
    largest_top: int = 2**22
    top_per_cell: int = 16


class Octree(NamedTuple):
    """What the queries read. Lengths in records are in units of the cell's side."""

    origin: tuple[float, ...]
    upper: tuple[float, ...]
    inverse_side: float  # of the root
    flatness: float  # how far the facets of a flat cell may be from one plane
    top_level: int
    top_shape: tuple[int, ...]
    top: NDArray[np.uint32]  # the codes of a dense grid at top_level, flattened, then SPLIT
    children: NDArray[np.uint32]
    # Far: one number a corner. Near or flat: (reach, count), then `count` pairs (distance, facet).
    # Every facet that is not listed is at least `reach` from the centre.
    records: NDArray[np.float32]
    record_integers: NDArray[np.uint32]  # the same memory


@dataclass(frozen=True, eq=False)
class _Lists(Record):
    """What surrounds the centres of some cells, in units of their side."""

    distances: Floats
    counts: Integers  # 0 for a far cell
    is_flat: Booleans
    is_crowded: Booleans  # the longest list reaches only a small part of the cell


class OctreeBuilder:
    """Splits cells one level at a time, those that gain most first, within a budget.

    They cover the surface's bounding box and a little more, and are as fine as `effort` facets
    would get, if the surface has fewer.
    """

    def __init__(self, surface: TreeGeometry, effort: int, rule: CellRule) -> None:
        self._rule = rule
        vertices = surface.walk_vertices
        facets = surface.facets
        self._tree = surface.tree
        self._vertices = in_space(vertices)
        self._facets = facets
        self._normals = normals(surface.tree.table)
        self._area = float(measures(vertices[facets]).sum())
        self._dim = dim = vertices.shape[1]
        padding = _PADDING[:dim] * np.ptp(vertices, axis=0)
        self._lower = vertices.min(axis=0) - padding
        self._upper = vertices.max(axis=0) + padding
        self._side = 1.0001 * float((self._upper - self._lower).max())
        self._offsets = np.array(list(product((0, 1), repeat=dim)))
        self._flatness = 64 * float(np.finfo(np.float64).eps) * self._side
        per_facet, in_all = rule.extra_effort
        effort = max(effort, len(facets) + min(per_facet * len(facets), in_all))
        self._effort = min(effort, rule.most_effort[dim - 2])
        # Resized in place, as a copy would double the peak memory. So no view of it is kept.
        self._records = np.empty((0, ROW), dtype=np.float32)

    def build(self) -> Octree:
        levels: list[Integers] = []
        places = np.zeros((1, self._dim), dtype=np.int64)
        total = 1
        # Only long thin facets use all of these, and more would slow set-up for little gain.
        most = min(2000 + 8 * self._effort, 60_000 + 5 * self._effort, self._rule.most_cells)
        while len(places):
            level = len(levels)
            allowed = int(self._rule.level_fraction * (most - total))
            quota = allowed // 2**self._dim if level < DEPTH else 0
            codes = self._classify(places, self._side / 2**level, quota)
            split = np.flatnonzero(codes == SPLIT)
            codes[split] |= (total + 2**self._dim * np.arange(len(split))) << PLACE_SHIFT
            levels.append(codes | level << LEVEL_SHIFT)
            places = (2 * places[split, None] + self._offsets).reshape(-1, self._dim)
            total += len(places)
        children = np.concatenate(levels).astype(np.uint32)
        top_level, top = self._top_table(children, len(levels))
        self._store(np.zeros((3, ROW), dtype=np.float32))  # Queries look ahead, by less than this.
        records = self._records.ravel()
        return Octree(
            origin=tuple(map(float, self._lower)),
            upper=tuple(map(float, self._upper)),
            inverse_side=1 / self._side,
            flatness=self._flatness,
            top_level=top_level,
            top_shape=top.shape,
            top=np.append(top, np.uint32(SPLIT)).astype(np.uint32, copy=False),
            children=children,
            records=records,
            record_integers=records.view(np.uint32),
        )

    def _top_table(self, children: Integers, depth: int) -> tuple[int, Integers]:
        top = children[:1].reshape((1,) * self._dim)
        level = 0
        while level + 1 < depth:
            shape = np.ceil((self._upper - self._lower) / self._side * 2 ** (level + 1) + 1e-6)
            if shape.prod() > min(self._rule.top_per_cell * len(children), self._rule.largest_top):
                break
            finer = np.empty([2 * size for size in top.shape], dtype=np.uint32)
            is_split = top & 3 == SPLIT
            first = top[is_split] >> PLACE_SHIFT
            for child, offset in enumerate(self._offsets):
                block = finer[tuple(slice(start, None, 2) for start in offset)]
                block[...] = top
                block[is_split] = children[first + child]
            top = finer[tuple(slice(int(size)) for size in shape)]
            level = level + 1
        return level, top

    def _classify(self, places: Integers, side: float, quota: int) -> Integers:
        """Store the level's leaves, and return each cell's code without its level."""
        centres = self._lower + side * (places + 0.5)
        codes = np.zeros(len(places), dtype=np.int64)
        used = np.flatnonzero((centres - 0.5001 * side <= self._upper).all(axis=1))
        first_row = len(self._records)
        batches = [
            self._list_facets(centres[used[start : start + _BATCH]], side)
            for start in range(0, len(used), _BATCH)
        ]
        lists = _Lists.joined(*batches)
        merit = self._merit(lists, side)
        split = np.zeros(len(used), dtype=bool)
        split[np.argsort(-merit, kind="stable")[: min(quota, int((merit > 1).sum()))]] = True
        codes[used[split]] = SPLIT

        near = (lists.counts > 0) & ~split
        far = used[(lists.counts == 0) & ~split]
        sizes = _rows_for(lists.counts)
        self._keep_rows(first_row, np.repeat(near, sizes))
        rows = first_row + np.cumsum(sizes[near]) - sizes[near]
        codes[used[near]] = rows << PLACE_SHIFT | np.where(lists.is_flat[near], FLAT, NEAR)
        codes[far] = (len(self._records) + np.arange(len(far))) << PLACE_SHIFT | FAR
        self._store(self._corners(places[far], side))
        return codes

    def _merit(self, lists: _Lists, side: float) -> Floats:
        """Above 1 for a cell that is worth splitting: many walks enter it, and it is slow."""
        rule = self._rule
        # The cell's cross-section, in average facets.
        size = self._effort * side ** (self._dim - 1) / self._area
        # A far cell's bound is a few per cent short, which costs steps.
        shortfall = rule.far_work / np.maximum(lists.distances, 1) ** 2
        shortfall[lists.distances >= rule.distant] = 0.0
        # However small a cell is, it lists the d - 1 facets or more that meet in it.
        avoidable = lists.counts - (self._dim - 1.0)
        work = np.where(lists.is_flat, lists.counts / rule.steps_per_exit, avoidable)
        merit = size * np.where(lists.counts == 0, shortfall, work)
        merit /= rule.worthwhile[self._dim - 2]
        return np.where(lists.is_crowded, rule.crowded_priority * np.maximum(merit, 1.0), merit)

    def _store(self, rows: NDArray[np.float32]) -> None:
        count = len(self._records)
        self._records.resize((count + len(rows), ROW), refcheck=False)
        self._records[count:] = rows

    def _keep_rows(self, first: int, is_kept: Booleans) -> None:
        """Close the gaps that the rows from `first` on leave where they are not kept."""
        kept = first + np.flatnonzero(is_kept)
        for start in range(0, len(kept), _BATCH):
            rows = self._records.take(kept[start : start + _BATCH], axis=0)
            self._records[first + start : first + start + len(rows)] = rows
        self._records.resize((first + len(kept), ROW), refcheck=False)

    def _corners(self, places: Integers, side: float) -> NDArray[np.float32]:
        """The records of far cells. Neighbours share corners, so each is measured once."""
        corners = (places[:, None] + self._offsets).reshape(-1, self._dim)
        firsts, rows = np.unique(first_equal_row(corners), return_inverse=True)
        points = self._lower + side * corners[firsts]
        squares = (nearest(self._tree, points, in_order=True)[1] / side) ** 2
        records = np.zeros((len(places), ROW), dtype=np.float32)
        records[:, : 2**self._dim] = (1 - _SAFETY) * squares[rows].reshape(-1, 2**self._dim)
        return records

    def _list_facets(self, centres: Floats, side: float) -> _Lists:
        """Store a list for each centre that is near the boundary."""
        rule = self._rule
        distances = nearest(self._tree, centres, rule.distant * side, in_order=True)[1] / side
        near = np.flatnonzero(distances < FAR_SIDES)
        limits = side * (distances[near] + rule.list_radius)
        lists, listed = list_facets(self._tree, centres[near], limits, _LONGEST_LIST)
        counts = np.zeros(len(centres), dtype=np.int64)
        is_flat, is_crowded = np.zeros((2, len(centres)), dtype=bool)
        counts[near] = lists[:, 0]
        is_flat[near] = _are_flat(
            self._tree.table, self._normals, self._vertices, self._facets, lists, self._flatness / 2
        )
        is_crowded[near] = listed[:, 0] / side < distances[near] / 2 + rule.crowded
        used = np.arange(_LONGEST_LIST + 1) < ROW // 2 * _rows_for(lists[:, :1])
        records = np.empty((used.sum(), 2), dtype=np.float32)
        records[:, 0] = listed[used] * ((1 - _SAFETY) / side) - _SAFETY
        records.view(np.uint32)[:, 1] = lists[used]
        self._store(records.reshape(-1, ROW))
        return _Lists(distances, counts, is_flat, is_crowded)


def _rows_for(counts: Integers) -> Integers:
    """The rows that lists of these lengths fill, with their headers; none for an empty list."""
    return np.where(counts > 0, counts // (ROW // 2) + 1, 0)


@kernel
def _are_flat(
    table: Floats,
    normal: Floats,
    vertices: Floats,
    facets: Integers,
    lists: Integers,
    tolerance: float,
) -> Booleans:
    """Whether each list is whole, and lies in the plane of its first facet. Vertices are 3-d."""
    is_flat = np.empty(len(lists), np.bool_)
    for i in range(len(lists)):
        is_flat[i] = lists[i, 0] < _LONGEST_LIST
        first = lists[i, 1]
        rank = 2
        while is_flat[i] and rank <= lists[i, 0]:
            other = lists[i, rank]
            for k in range(facets.shape[1]):
                vertex = facets[other, k]
                corner = (vertices[vertex, 0], vertices[vertex, 1], vertices[vertex, 2])
                is_flat[i] &= abs(local(table, first, corner)[2]) <= tolerance
            # A polygon's slit goes out and back, and past its tip the line is no boundary.
            alignment = normal[first, 0] * normal[other, 0] + normal[first, 1] * normal[other, 1]
            is_flat[i] &= facets.shape[1] == 3 or alignment > 0.0
            rank += 1
    return is_flat


class IndexedGeometry(Geometry):
    """Bounds from a cell index. The facet tree answers the few lanes that the cells cannot."""

    def __init__(self, surface: TreeGeometry, effort: int = 0, rule: CellRule = CellRule()) -> None:
        self.frame = surface.frame
        self._exact = surface
        self._table = surface.tree.table
        self.cost = 10.0 if len(self.frame.origin) == 2 else 30.0
        self._cells = cells = OctreeBuilder(surface, effort, rule).build()
        self._box = np.array([cells.origin, cells.upper])
        self._padding = surface.walk_vertices.min(axis=0) - cells.origin
        if len(cells.origin) == 3:
            centre = self._box.mean(axis=0)
            self._singles = single_table(self._table, centre, 1 / cells.inverse_side)
        # At each record's row, 1 if its cell's centre is inside and -1 if not; 0 until needed.
        # Threads may fill in an entry twice, but with the same value.
        self._centre_signs = np.zeros(len(cells.records) // ROW, dtype=np.int8)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._bound(lanes, self._locate(lanes, n), out)
        left = np.flatnonzero(np.isnan(out[:n]))
        if len(left):
            out[left] = nearest(self._exact.tree, lanes[:, left].T)[1]

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        clamped = np.clip(lanes[:, :n], *self._box[:, :, None], order="C")
        codes = self._locate(clamped, n)
        self._bound(clamped, codes, out)
        out[:n] *= self._signs(clamped, codes)
        left = np.flatnonzero(np.isnan(out[:n]))
        if len(left):
            out[left] = self._exact.clearances(clamped[:, left])
        extra = self._extra_squares(lanes, clamped)
        np.copyto(out[:n], -np.sqrt(out[:n] ** 2 + extra), where=extra > 0)

    def encloses(self, lanes: Floats) -> Booleans:
        signs = self._signs(lanes, self._locate(lanes, lanes.shape[1]))
        left = np.flatnonzero(np.isnan(signs))
        signs[left] = self._exact.encloses(lanes[:, left])
        return signs > 0

    def clearance_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        clamped = np.clip(lanes[:, :n], *self._box[:, :, None], order="C")
        self.radius(clamped, n, out)
        out[:n] = -np.sqrt(out[:n] ** 2 + self._extra_squares(lanes, clamped))

    def _extra_squares(self, lanes: Floats, clamped: Floats) -> Floats:
        """Past the index, the way to any facet goes on for at least the padding."""
        gaps = np.abs(lanes[:, : clamped.shape[1]] - clamped)
        return (gaps * (gaps + 2 * self._padding[:, None])).sum(axis=0)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        codes = self._locate(lanes, n)
        chosen = np.full(n, -1, dtype=np.int64)
        for kind in (NEAR, FLAT):
            queue = _queue(codes, kind)
            _scan_near(self._cells, self._table, lanes, codes, queue, np.empty(n), chosen)
        left = np.flatnonzero(chosen < 0)
        if len(left):
            chosen[left] = nearest(self._exact.tree, lanes[:, left].T)[0]
        return self._exact.project(lanes, chosen)

    def _locate(self, lanes: Floats, n: int) -> Integers:
        codes = np.empty(n, dtype=np.uint32)
        _find_cells(self._cells, lanes, codes, np.empty((len(lanes) + 1, n), dtype=np.uint32))
        return codes

    def _bound(self, lanes: Floats, codes: Integers, out: Floats) -> None:
        """Write unsigned bounds, or NaN."""
        cells = self._cells
        table = self._table
        out[: len(codes)] = np.nan
        _bound_far(cells, lanes, codes, _queue(codes, FAR), out)
        _bound_flat(cells, table, lanes, codes, _queue(codes, FLAT), out)
        near = _queue(codes, NEAR)
        if len(lanes) == 3:
            near = near[: _bound_near_roughly(cells, self._singles, lanes, codes, near, out)]
        _scan_near(cells, table, lanes, codes, near, out, np.empty(len(codes), dtype=np.int64))

    def _signs(self, lanes: Floats, codes: Integers) -> Floats:
        """1 inside, -1 outside, or NaN: that of the cell's centre, turned at each facet between."""
        rows = codes >> PLACE_SHIFT
        unknown = np.flatnonzero((self._centre_signs.take(rows) == 0) & (codes != SPLIT))
        if len(unknown):
            unknown = unknown[np.unique(rows[unknown], return_index=True)[1]]
            levels = codes[unknown] >> LEVEL_SHIFT & 31
            scales = _SCALES[levels] * self._cells.inverse_side
            origin = self._box[0, :, None]
            centres = origin + (np.floor((lanes[:, unknown] - origin) * scales) + 0.5) / scales
            self._centre_signs[rows[unknown]] = np.where(self._exact.encloses(centres), 1, -1)
        signs = np.where(codes == SPLIT, np.nan, self._centre_signs.take(rows))
        for kind in (NEAR, FLAT):
            _turn_at_facets(self._cells, self._table, lanes, codes, _queue(codes, kind), signs)
        return signs


def _queue(codes: Integers, kind: int) -> Integers:
    queue = np.empty_like(codes)
    return queue[: _select(codes, kind, queue)]


@inlined
def _point(lanes: Floats, lane: int, origin: tuple[float, ...]) -> Vector:
    # The tuple's length is part of its type, so each dimension is compiled on its own.
    return lanes[0, lane], lanes[1, lane], lanes[2, lane] if len(origin) == 3 else 0.0


@inlined
def _in_cell(
    point: Vector, code: int, origin: tuple[float, ...], inverse_side: float
) -> tuple[float, float, float, float]:
    """A point's offset from the centre of its cell, in sides, and one over the cell's side."""
    scale = _SCALES[code >> LEVEL_SHIFT & 31] * inverse_side
    x = (point[0] - origin[0]) * scale
    y = (point[1] - origin[1]) * scale
    z = (point[2] - origin[-1]) * scale if len(origin) == 3 else 0.5
    return x - np.floor(x) - 0.5, y - np.floor(y) - 0.5, z - np.floor(z) - 0.5, scale


@inlined
def _is_too_short(room: float, best: float) -> bool:
    """Whether a list that was cut off leaves too poor a bound, in sides of the cell.

    No unlisted facet is nearer than `room`, and the nearest listed one is at `best`.
    """
    return room < min(_LEAST_FRACTION * best, _LEAST_SIDES)


@inlined
def _record(codes: Integers, queue: Integers, place: int) -> int:
    """Where the record of a queued lane starts; past the end, that of the last lane."""
    return ROW * (codes[queue[np.uint64(min(place, len(queue) - 1))]] >> PLACE_SHIFT)


@kernel
def _find_cells(cells: Octree, lanes: Floats, codes: Integers, scratch: Integers) -> None:
    """Write each lane's code: SPLIT if it is in no cell. `scratch` has d + 1 rows.

    The loops are short and free of branches, so that their cache misses overlap.
    """
    origin = cells.origin
    top = cells.top
    children = cells.children
    shape = cells.top_shape
    scale = _SCALES[DEPTH] * cells.inverse_side
    bit = DEPTH - cells.top_level
    pending = scratch[-1]
    count = 0
    beyond = np.uint32(len(top) - 1)
    for lane in range(len(codes)):
        codes[lane] = 0
    for axis in range(len(origin)):
        source = lanes[axis]
        places = scratch[axis]
        low = origin[axis]
        size = shape[axis]
        end = (cells.upper[axis] - low) * scale
        for lane in range(len(codes)):
            at = (source[lane] - low) * scale
            is_within = (at >= 0.0) & (at <= end)
            along = places[lane] = np.int32(at if is_within else 0.0)
            entry = np.uint32(codes[lane] * size + (along >> bit))
            codes[lane] = entry if is_within & (codes[lane] != beyond) else beyond
    for lane in range(len(codes)):
        codes[lane] = top[codes[lane]]
    for lane in range(len(codes)):
        pending[np.uint64(count)] = lane
        count += (codes[lane] & 3 == SPLIT) & (codes[lane] != SPLIT)
    while count > 0:
        bit -= 1
        for place in range(count):
            lane = pending[place]
            child = 0
            for axis in range(len(origin)):
                child = 2 * child + (scratch[axis, lane] >> bit & 1)
            codes[lane] = children[np.uint64((codes[lane] >> PLACE_SHIFT) + child)]
        total = count
        count = 0
        for place in range(total):
            lane = pending[np.uint64(count)] = pending[place]
            count += codes[lane] & 3 == SPLIT


@kernel
def _select(codes: Integers, kind: int, queue: Integers) -> int:
    """Queue the lanes of one kind, and count them."""
    count = 0
    for lane in range(len(codes)):
        queue[np.uint64(count)] = lane
        count += codes[lane] & 3 == kind
    return count


@kernel
def _bound_far(cells: Octree, lanes: Floats, codes: Integers, queue: Integers, out: Floats) -> None:
    """d(x)² - |x|² is a least of affine functions, so it is never below its interpolant."""
    origin = cells.origin
    records = cells.records
    # No point of the cell is further from its centre than half the diagonal.
    floor = (FAR_SIDES - 0.501 * np.sqrt(len(origin))) ** 2
    for place in range(len(queue)):
        prefetch(records, _record(codes, queue, place + _RECORDS_AHEAD))
        lane = queue[place]
        at = _record(codes, queue, place)
        point = _point(lanes, lane, origin)
        x, y, z, scale = _in_cell(point, codes[lane], origin, cells.inverse_side)
        if len(origin) == 3:
            a = _blend(records, at, z)
            b = _blend(records, at + 2, z)
            c = _blend(records, at + 4, z)
            d = _blend(records, at + 6, z)
            low = a + (y + 0.5) * (b - a)
            high = c + (y + 0.5) * (d - c)
        else:
            low = _blend(records, at, y)
            high = _blend(records, at + 2, y)
        square = low + (x + 0.5) * (high - low) + (x * x + y * y + z * z - 0.25 * len(origin))
        out[lane] = np.sqrt(max(square, floor)) / scale


@inlined
def _blend(records: Floats, at: int, offset: float) -> float:
    return (0.5 - offset) * records[at] + (0.5 + offset) * records[at + 1]


@kernel
def _bound_flat(
    cells: Octree, table: Floats, lanes: Floats, codes: Integers, queue: Integers, out: Floats
) -> None:
    """The distance to the listed facets' plane, or to whatever lies past the list's reach."""
    origin = cells.origin
    records = cells.records
    integers = cells.record_integers
    for place in range(len(queue)):
        prefetch(records, _record(codes, queue, place + _RECORDS_AHEAD))
        lane = queue[place]
        at = _record(codes, queue, place)
        point = _point(lanes, lane, origin)
        x, y, z, scale = _in_cell(point, codes[lane], origin, cells.inverse_side)
        room = (records[at] - np.sqrt(x * x + y * y + z * z)) / scale
        plane = abs(local(table, np.int64(integers[at + 3]), point)[2]) - cells.flatness
        out[lane] = max(min(plane, room), 0.0)


@kernel
def _bound_near_roughly(
    cells: Octree,
    singles: NDArray[np.float32],
    lanes: Floats,
    codes: Integers,
    queue: Integers,
    out: Floats,
) -> int:
    """`_scan_near` in single precision, for triangles.

    Lanes too close for that stay at the head of the queue. Returns how many they are.
    """
    origin = cells.origin
    upper = cells.upper
    inverse = cells.inverse_side
    records = cells.records
    integers = cells.record_integers
    left = 0
    centre = (origin[0] + upper[0]) / 2, (origin[1] + upper[1]) / 2, (origin[2] + upper[2]) / 2
    for place in range(len(queue)):
        at = _record(codes, queue, place + _RECORDS_AHEAD)
        prefetch(records, at)
        prefetch(records, at + 2 * TRIANGLES_AT_ONCE + 2)
        at = _record(codes, queue, place + _FACETS_AHEAD)
        for rank in range(TRIANGLES_AT_ONCE):
            prefetch(singles, TRIANGLE_COLUMNS * integers[at + 3 + 2 * rank])
        lane = queue[place]
        at = _record(codes, queue, place)
        point = _point(lanes, lane, origin)
        x, y, z, scale = _in_cell(point, codes[lane], origin, inverse)
        offset = np.sqrt(x * x + y * y + z * z)
        sides = _SCALES[codes[lane] >> LEVEL_SHIFT & 31]
        x = point[0] - centre[0]
        y = point[1] - centre[1]
        z = point[2] - centre[2]
        point = x * inverse, y * inverse, z * inverse
        best = np.inf
        first = at + 3
        last = at + 1 + 2 * integers[at + 1]
        while True:
            best = min(best, least_squared_distance(singles, integers, first, last, point))
            first += 2 * TRIANGLES_AT_ONCE
            room = records[np.uint64(first - 1 if first <= last else at)] - offset
            if (first > last) | (room * abs(room) >= (_SLACK * sides) ** 2 * best):
                break
        best = (np.sqrt(best) - SINGLE_ERROR) * sides
        out[lane] = min(best, room) / scale
        if (best < _FEWEST_ERRORS * SINGLE_ERROR * sides) | _is_too_short(room, best):
            queue[left] = lane
            left += 1
    return left


@kernel
def _scan_near(
    cells: Octree,
    table: Floats,
    lanes: Floats,
    codes: Integers,
    queue: Integers,
    out: Floats,
    chosen: Integers,
) -> None:
    """Read each list until no later facet can be nearer than the best so far.

    `chosen` gets the best facet, or -1 if an unlisted one may be nearer.
    """
    origin = cells.origin
    records = cells.records
    integers = cells.record_integers
    for place in range(len(queue)):
        prefetch(records, _record(codes, queue, place + _RECORDS_AHEAD))
        if len(origin) == 3:
            at = _record(codes, queue, place + _FACETS_AHEAD)
            for rank in range(TRIANGLES_AT_ONCE):
                for column in range(0, 24, 8):  # A facet's row spans three cache lines.
                    prefetch(table, integers[at + 3 + 2 * rank] * table.shape[1] + column)
        lane = queue[place]
        at = _record(codes, queue, place)
        point = _point(lanes, lane, origin)
        x, y, z, scale = _in_cell(point, codes[lane], origin, cells.inverse_side)
        offset = np.sqrt(x * x + y * y + z * z)
        best = np.inf
        winner = 0
        first = at + 3
        last = at + 1 + 2 * integers[at + 1]
        while True:
            for _ in range(_FACETS_PER_TEST):
                facet = np.int64(integers[np.uint64(min(first, last))])
                if len(origin) == 3:
                    square = squared_distance(table, facet, point)
                else:
                    square = squared_distance_in_plane(table, facet, point)
                winner += (facet - winner) * (square < best)
                best = min(best, square)
                first = first + 2
            room = records[np.uint64(first - 1 if first <= last else at)] - offset
            if (first > last) | (room * abs(room) > scale * scale * best):
                break
        best = np.sqrt(best)
        is_left = _is_too_short(room, best * scale)
        room = room / scale
        chosen[lane] = winner if room >= best else -1
        out[lane] = np.nan if is_left else min(best, room)


@kernel
def _turn_at_facets(
    cells: Octree, table: Floats, lanes: Floats, codes: Integers, queue: Integers, signs: Floats
) -> None:
    """Negate a lane's sign at each facet on the way to its cell's centre.

    It becomes NaN if an unlisted facet may lie on the way, or one passes through the centre.
    """
    origin = cells.origin
    records = cells.records
    integers = cells.record_integers
    for place in range(len(queue)):
        prefetch(records, _record(codes, queue, place + _RECORDS_AHEAD))
        lane = queue[place]
        at = _record(codes, queue, place)
        point = _point(lanes, lane, origin)
        x, y, z, scale = _in_cell(point, codes[lane], origin, cells.inverse_side)
        offset = np.sqrt(x * x + y * y + z * z)
        back = (-x / scale, -y / scale, -z / scale)
        if offset >= records[at] or records[at + 2] <= 0.0:
            signs[lane] = np.nan
        for entry in range(at + 2, at + 2 + 2 * integers[at + 1], 2):
            if records[entry] > offset:
                break
            if crossing(table, np.int64(integers[entry + 1]), point, back) < 1.0:
                signs[lane] = -signs[lane]
