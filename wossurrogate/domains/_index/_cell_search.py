"""The geometry that walks use in a mesh, or in a polygon with many sides: queries of the octree.

Lanes are sorted by the kind of their cell, and each kind has a loop. A lane that its cell cannot
answer is left for the facet tree: its result is NaN, or facet -1.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._arguments import Floats, Integers
from ..._kernels import (
    TRIANGLE_COLUMNS,
    TRIANGLES_AT_ONCE,
    inlined,
    kernel,
    least_squared_distance,
    prefetch,
)
from .._geometry import Geometry
from ._cells import (
    DEPTH,
    FAR,
    FAR_SIDES,
    FLAT,
    LEVEL_SHIFT,
    NEAR,
    PLACE_SHIFT,
    ROW,
    SPLIT,
    CellRule,
    Octree,
    OctreeBuilder,
)
from ._facets import (
    SINGLE_ERROR,
    Vector,
    crossing,
    local,
    single_table,
    squared_distance,
    squared_distance_in_plane,
)
from ._tree import TreeGeometry, cast, nearest

_SCALES = 2.0 ** np.arange(32)
# How many lanes ahead records are asked for, and the facets that they list.
_RECORDS_AHEAD = 10
_FACETS_AHEAD = 3
# A radius up to this much short of the distance saves more facets than it adds steps.
_SLACK = 0.9
# A few facets too many cost less than a mispredicted branch.
_FACETS_PER_TEST = 3


class IndexedGeometry(Geometry):
    """Bounds from a cell index. The facet tree answers the few lanes that the cells cannot."""

    def __init__(
        self, surface: TreeGeometry, effort: int = 0, rule: CellRule | None = None
    ) -> None:
        self.frame = surface.frame
        self._exact = surface
        self._table = surface.tree.table
        self.cost = 10.0 if len(self.frame.origin) == 2 else 30.0
        self._cells = cells = OctreeBuilder(surface, effort, rule or CellRule()).build()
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
        centres = np.empty_like(clamped)
        self._bound(clamped, codes, out)
        _trace_to_centres(self._cells, self._table, clamped, codes, centres, out)
        out[:n] *= self._signs(codes, centres)
        left = np.flatnonzero(np.isnan(out[:n]))
        if len(left):
            out[left] = self._exact.clearances(clamped[:, left])
        extra = self._extra_squares(lanes, clamped)
        np.copyto(out[:n], -np.sqrt(out[:n] ** 2 + extra), where=extra > 0)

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

    def _signs(self, codes: Integers, centres: Floats) -> Integers:
        rows = codes >> PLACE_SHIFT
        unknown = np.flatnonzero((self._centre_signs[rows] == 0) & (codes != SPLIT))
        if len(unknown):
            unknown = unknown[np.unique(rows[unknown], return_index=True)[1]]
            hits = cast(self._exact.tree, centres[:, unknown].T)[0]
            self._centre_signs[rows[unknown]] = 2 * (hits % 2) - 1
        return self._centre_signs[rows]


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
        if (best < 10 * SINGLE_ERROR * sides) | (room < min(0.5 * best, 0.125)):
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
                for column in range(0, 24, 8):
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
        room = room / scale
        chosen[lane] = winner if room >= best else -1
        out[lane] = min(best, room) if room >= min(0.5 * best, 0.125 / scale) else np.nan


@kernel
def _trace_to_centres(
    cells: Octree, table: Floats, lanes: Floats, codes: Integers, centres: Floats, out: Floats
) -> None:
    """Write the centre of each lane's cell, and negate `out` at each facet on the way there."""
    origin = cells.origin
    records = cells.records
    integers = cells.record_integers
    for lane in range(len(codes)):
        at = ROW * (codes[lane] >> PLACE_SHIFT)
        point = _point(lanes, lane, origin)
        x, y, z, scale = _in_cell(point, codes[lane], origin, cells.inverse_side)
        offset = np.sqrt(x * x + y * y + z * z)
        back = (-x / scale, -y / scale, -z / scale)
        for axis in range(len(origin)):
            centres[axis, lane] = point[axis] + back[axis]
        if (codes[lane] & 3 == NEAR) | (codes[lane] & 3 == FLAT):
            if offset >= records[at] or records[at + 2] <= 0.0:
                out[lane] = np.nan
            for entry in range(at + 2, at + 2 + 2 * integers[at + 1], 2):
                if records[entry] > offset:
                    break
                if crossing(table, np.int64(integers[entry + 1]), point, back) < 1.0:
                    out[lane] = -out[lane]
