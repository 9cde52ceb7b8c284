"""Queries of a cell index. Lanes are sorted by the kind of their cell, and each kind has a loop.

A lane that its cell cannot answer is left for the facet tree: its result is NaN, or facet -1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .._arguments import Floats, Integers
from .._compile import inlined, kernel
from ._cell_index import (
    DEPTH,
    FAR,
    FAR_SIDES,
    FLAT,
    LEVEL_SHIFT,
    NEAR,
    PLACE_SHIFT,
    ROW,
    SPLIT,
    Cells,
)
from ._facets import Vector, crossing, elevation, squared_distance, squared_distance_in_plane

# The kind of a lane that is in no cell.
BEYOND = SPLIT
_SCALES = 2.0 ** np.arange(32)
# How many lanes ahead memory is asked for.
_AHEAD = 8


@intrinsic
def _prefetch(context: Any, array: Any, index: Any) -> Any:
    """Start loading array.flat[index] into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.int64), generate


@inlined
def _point(lanes: Floats, lane: int, origin: tuple[float, ...]) -> Vector:
    # The tuple's length is part of its type, so each dimension is compiled on its own.
    return lanes[0, lane], lanes[1, lane], lanes[2, lane] if len(origin) == 3 else 0.0


@inlined
def _from_centre(point: Vector, origin: tuple[float, ...], scale: float) -> Vector:
    """A point's offset from the centre of its cell, in sides. `scale` is one over the side."""
    x, y = (point[0] - origin[0]) * scale, (point[1] - origin[1]) * scale
    z = (point[2] - origin[-1]) * scale if len(origin) == 3 else 0.5
    return x - np.floor(x) - 0.5, y - np.floor(y) - 0.5, z - np.floor(z) - 0.5


@kernel
def locate(cells: Cells, lanes: Floats, n: int, codes: Integers, queues: Integers) -> Any:
    """Write each lane's code, and queue it by kind. Returns the lengths of the four queues."""
    origin, top, children, shape = cells.origin, cells.top, cells.children, cells.top_shape
    scale, shift = _SCALES[DEPTH] * (1 / cells.side), DEPTH - cells.top_level
    upper = cells.upper
    x_end, y_end = (upper[0] - origin[0]) * scale, (upper[1] - origin[1]) * scale
    z_end = (upper[-1] - origin[-1]) * scale
    far = near = flat = beyond = 0
    for lane in range(n):
        x, y = (lanes[0, lane] - origin[0]) * scale, (lanes[1, lane] - origin[1]) * scale
        z = (lanes[2, lane] - origin[-1]) * scale if len(origin) == 3 else 0.0
        if not (min(x, y, z) >= 0.0 and x <= x_end and y <= y_end and z <= z_end):
            queues[BEYOND, beyond], codes[lane] = lane, BEYOND
            beyond += 1
            continue
        i, j, k = int(x), int(y), int(z)
        entry = (i >> shift) * shape[1] + (j >> shift)
        if len(origin) == 3:
            entry = entry * shape[-1] + (k >> shift)
        code, bit = top[np.uint64(entry)], shift
        while code & 3 == SPLIT:
            bit -= 1
            child = 2 * (i >> bit & 1) + (j >> bit & 1)
            if len(origin) == 3:
                child = 2 * child + (k >> bit & 1)
            code = children[(code >> PLACE_SHIFT) + child]
        codes[lane] = code
        queues[FAR, far] = queues[NEAR, near] = queues[FLAT, flat] = lane
        far += code & 3 == FAR
        near += code & 3 == NEAR
        flat += code & 3 == FLAT
    return far, near, flat, beyond


@kernel
def bound_far(cells: Cells, lanes: Floats, codes: Integers, queue: Integers, out: Floats) -> None:
    """d(x)² - |x|² is a least of affine functions, so it is never below its interpolant."""
    origin, records, inverse = cells.origin, cells.records, 1 / cells.side
    floor = (FAR_SIDES - 0.501 * np.sqrt(len(origin))) ** 2
    for place in range(len(queue)):
        _prefetch(records, ROW * (codes[queue[min(place + _AHEAD, len(queue) - 1)]] >> PLACE_SHIFT))
        lane = queue[place]
        at = ROW * (codes[lane] >> PLACE_SHIFT)
        scale = _SCALES[codes[lane] >> LEVEL_SHIFT & 31] * inverse
        x, y, z = _from_centre(_point(lanes, lane, origin), origin, scale)
        if len(origin) == 3:
            a, b = _blend(records, at, z), _blend(records, at + 2, z)
            c, d = _blend(records, at + 4, z), _blend(records, at + 6, z)
            low, high = a + (y + 0.5) * (b - a), c + (y + 0.5) * (d - c)
        else:
            low, high = _blend(records, at, y), _blend(records, at + 2, y)
        square = low + (x + 0.5) * (high - low) + (x * x + y * y + z * z - 0.25 * len(origin))
        out[lane] = np.sqrt(max(square, floor)) / scale


@inlined
def _blend(records: Floats, at: int, offset: float) -> float:
    return (0.5 - offset) * records[at] + (0.5 + offset) * records[at + 1]


@kernel
def bound_flat(
    cells: Cells,
    table: Floats,
    flatness: float,
    lanes: Floats,
    codes: Integers,
    queue: Integers,
    out: Floats,
) -> None:
    """The distance to the listed facets' plane, or to whatever lies past the list's reach."""
    origin, records, integers = cells.origin, cells.records, cells.record_integers
    for place in range(len(queue)):
        _prefetch(records, ROW * (codes[queue[min(place + _AHEAD, len(queue) - 1)]] >> PLACE_SHIFT))
        lane = queue[place]
        at = ROW * (codes[lane] >> PLACE_SHIFT)
        scale = _SCALES[codes[lane] >> LEVEL_SHIFT & 31] * (1 / cells.side)
        point = _point(lanes, lane, origin)
        x, y, z = _from_centre(point, origin, scale)
        room = (records[at] - np.sqrt(x * x + y * y + z * z)) / scale
        out[lane] = max(min(abs(elevation(table, integers[at + 3], point)) - flatness, room), 0.0)


@kernel
def scan_near(
    cells: Cells,
    table: Floats,
    slack: float,
    lanes: Floats,
    codes: Integers,
    queue: Integers,
    out: Floats,
    chosen: Integers,
) -> None:
    """Read each list until no later facet can be nearer than `slack` times the best so far.

    `chosen` gets the best facet, or -1 if an unlisted one may be nearer than that.
    """
    origin, records, integers = cells.origin, cells.records, cells.record_integers
    last, inverse = len(queue) - 1, 1 / cells.side
    for place in range(len(queue)):
        ahead = ROW * (codes[queue[min(place + _AHEAD, last)]] >> PLACE_SHIFT)
        _prefetch(records, ahead)
        if len(origin) == 3:
            _prefetch(records, ahead + 16)
            ahead = ROW * (codes[queue[min(place + 2, last)]] >> PLACE_SHIFT)
            for entry in range(3, 9, 2):
                for column in range(0, 24, 8):
                    _prefetch(table, integers[ahead + entry] * table.shape[1] + column)
        lane = queue[place]
        at = ROW * (codes[lane] >> PLACE_SHIFT)
        scale = _SCALES[codes[lane] >> LEVEL_SHIFT & 31] * inverse
        point = _point(lanes, lane, origin)
        x, y, z = _from_centre(point, origin, scale)
        offset, factor = np.sqrt(x * x + y * y + z * z), (slack * scale) ** 2
        best, winner, room = np.inf, -1, records[at] - offset
        for entry in range(at + 2, at + 2 + 2 * integers[at + 1], 2):
            least = records[np.uint64(entry)] - offset
            if least * abs(least) >= factor * best:
                room = least
                break
            facet = integers[np.uint64(entry + 1)]
            if len(origin) == 3:
                square = squared_distance(table, facet, point)
            else:
                square = squared_distance_in_plane(table, facet, point)
            winner = facet if square < best else winner
            best = min(best, square)
        best, room = np.sqrt(best), room / scale
        chosen[lane] = winner if room >= slack * best * (1 - 1e-9) else -1
        out[lane] = min(best, room) if room >= min(0.5 * best, 0.25 / scale) else np.nan


@kernel
def apply_signs(
    cells: Cells, table: Floats, inside: Integers, lanes: Floats, codes: Integers, out: Floats
) -> None:
    """Sign each bound: the side of the cell's centre, changed at each facet on the way there."""
    origin, records, integers = cells.origin, cells.records, cells.record_integers
    for lane in range(len(codes)):
        row, kind = codes[lane] >> PLACE_SHIFT, codes[lane] & 3
        sign, at = float(inside[row]), ROW * row
        if kind in (NEAR, FLAT):
            scale = _SCALES[codes[lane] >> LEVEL_SHIFT & 31] * (1 / cells.side)
            point = _point(lanes, lane, origin)
            x, y, z = _from_centre(point, origin, scale)
            offset, back = np.sqrt(x * x + y * y + z * z), (-x / scale, -y / scale, -z / scale)
            if offset >= records[at] or records[at + 2] <= 0.0:
                sign = np.nan
            for entry in range(at + 2, at + 2 + 2 * integers[at + 1], 2):
                if records[entry] > offset:
                    break
                if crossing(table, integers[entry + 1], point, back) < 1.0:
                    sign = -sign
        out[lane] *= sign
