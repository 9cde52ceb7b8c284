"""Queries of a cell index. Lanes are sorted by the kind of their cell, and each kind has a loop.

A lane that its cell cannot answer is left for the facet tree: its result is NaN, or facet -1.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._arguments import Floats, Integers
from ..._kernels import inlined, kernel
from ._cell_index import DEPTH, FAR_SIDES, FLAT, LEVEL_SHIFT, NEAR, PLACE_SHIFT, ROW, SPLIT, Cells
from ._table import Vector, crossing, local, squared_distance, squared_distance_in_plane
from ._wide import COLUMNS, ERROR, WIDTH, least_squared_distance, prefetch

_SCALES = 2.0 ** np.arange(32)
# How many lanes ahead records are asked for, and the facets that they list.
_RECORDS_AHEAD = 10
_FACETS_AHEAD = 3
# A radius up to this much short of the distance saves more facets than it adds steps.
_SLACK = 0.9
# A few facets too many cost less than a mispredicted branch.
_FACETS_PER_TEST = 3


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
def locate(cells: Cells, lanes: Floats, codes: Integers, scratch: Integers) -> None:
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
def select(codes: Integers, kind: int, queue: Integers) -> int:
    """Queue the lanes of one kind, and count them."""
    count = 0
    for lane in range(len(codes)):
        queue[np.uint64(count)] = lane
        count += codes[lane] & 3 == kind
    return count


@kernel
def bound_far(cells: Cells, lanes: Floats, codes: Integers, queue: Integers, out: Floats) -> None:
    """d(x)² - |x|² is a least of affine functions, so it is never below its interpolant."""
    origin = cells.origin
    records = cells.records
    floor = (FAR_SIDES - 0.501 * np.sqrt(len(origin))) ** 2
    for place in range(len(queue)):
        prefetch(records, _record(codes, queue, place + _RECORDS_AHEAD))
        lane = queue[place]
        at = _record(codes, queue, place)
        x, y, z, scale = _in_cell(
            _point(lanes, lane, origin), codes[lane], origin, cells.inverse_side
        )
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
def bound_flat(
    cells: Cells, table: Floats, lanes: Floats, codes: Integers, queue: Integers, out: Floats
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
def bound_near_roughly(
    cells: Cells,
    singles: NDArray[np.float32],
    lanes: Floats,
    codes: Integers,
    queue: Integers,
    out: Floats,
) -> int:
    """`scan_near` in single precision, for triangles.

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
        prefetch(records, at + 2 * WIDTH + 2)
        at = _record(codes, queue, place + _FACETS_AHEAD)
        for rank in range(WIDTH):
            prefetch(singles, COLUMNS * integers[at + 3 + 2 * rank])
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
            first += 2 * WIDTH
            room = records[np.uint64(first - 1 if first <= last else at)] - offset
            if (first > last) | (room * abs(room) >= (_SLACK * sides) ** 2 * best):
                break
        best = (np.sqrt(best) - ERROR) * sides
        out[lane] = min(best, room) / scale
        if (best < 10 * ERROR * sides) | (room < min(0.5 * best, 0.125)):
            queue[left] = lane
            left += 1
    return left


@kernel
def scan_near(
    cells: Cells,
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
            for rank in range(WIDTH):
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
def trace_to_centres(
    cells: Cells, table: Floats, lanes: Floats, codes: Integers, centres: Floats, out: Floats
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
