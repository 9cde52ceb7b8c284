"""A box or a polytope as a reflecting boundary: an intersection of slabs."""

from __future__ import annotations

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import BoundKernel, kernel, packed, packed_row, packed_table
from ._geometry import affine, larger, smaller
from ._surface import UNLIMITED, CompiledLimit, Hits, Limit, Placement, Surface

# Where faces do not meet at right angles, a reflection is not exact even for constant data.
_OBLIQUE_FRACTION = 0.5


class SlabSurface(Surface):
    """The users' points with low <= normals @ x <= high. Bounds may be infinite.

    `parts` holds the part index of each slab's lower and upper face, in turn.
    """

    separates_parts = is_convex = True

    def __init__(
        self, normals: Floats, low: Floats, high: Floats, parts: Integers, place: Placement
    ) -> None:
        tilted = normals @ place.frame.matrix
        shifts = normals @ place.frame.origin
        scales = np.linalg.norm(tilted, axis=1)
        self._normals = np.ascontiguousarray(tilted / scales[:, None])
        self._low = (low - shifts) / scales
        self._high = (high - shifts) / scales
        self._place = place
        self._parts = parts.astype(np.int64)
        self._is_aligned = np.array_equal(self._normals, np.eye(normals.shape[1]))
        cosines = np.abs(self._normals @ self._normals.T)
        self._is_square = np.minimum(cosines, 1 - cosines).max() < 1e-9
        self.cost = (2.0 if self._is_aligned else 2.0 + 0.25 * normals.shape[1]) * len(low)
        self._is_face = np.isfinite(np.column_stack([low, high])).ravel()
        outward = np.stack([-self._normals, self._normals], axis=1).reshape(2 * len(low), -1)
        self._outward = np.ascontiguousarray(place.sign * outward.T)
        self._face_of_part = np.zeros(parts.max() + 1, np.int64)
        self._face_of_part[parts[self._is_face]] = np.flatnonzero(self._is_face)
        # Heights above the slabs are the coordinates themselves, or this map of them.
        tilt = self._normals[:0] if self._is_aligned else self._normals
        self._slabs = tilt, np.zeros(len(low)), self._low, self._high
        if place.is_alone:
            faces = np.array([place.tolerance]), self._outward, self._parts.astype(np.float64)
            self.compiled_hits = BoundKernel(_first_faces, packed(*self._slabs, *faces))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        place = self._place
        n = starts.shape[1]
        if place.is_alone:
            return super().first_hits(starts, moves)
        heights = self._heights(starts, n)
        rates = self._heights(moves, n)
        fractions, backwards = np.empty((2, n))
        faces, entered = np.empty((2, n), np.int64)
        slabs = heights, rates, self._low, self._high
        _leave(*slabs, 1.0, place.tolerance, fractions, faces)
        _leave(*slabs, -1.0, place.tolerance, backwards, entered)
        is_met = -backwards <= fractions
        if place.sign < 0:
            is_met = -backwards < fractions
            fractions = -backwards
            faces = entered
        slack = place.tolerance / np.abs(rates[faces // 2, np.arange(n)]).clip(1e-300)
        fractions[~is_met | (fractions < -slack)] = np.inf
        return Hits(
            np.maximum(fractions, 0.0), self._outward.take(faces, axis=1), self._parts[faces]
        )

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return self._outward.take(self._face_of_part[parts], axis=1)

    def limit(self, lengths: Floats) -> Limit:
        fraction = 1.0 if self._is_square else _OBLIQUE_FRACTION
        floors = np.where(self._is_face, fraction * lengths[self._parts], np.inf)
        place = self._place
        planes = CompiledLimit(_lower_to_planes, packed(*self._slabs, floors))
        if place.is_alone:
            return planes

        def lower(lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats) -> None:
            heights = self._heights(lanes, len(out))
            below = self._low[:, None] - heights[:, : len(out)]
            above = heights[:, : len(out)] - self._high[:, None]
            to_planes = np.full(len(out), np.inf)
            planes(lanes, gaps, theta, edge, to_planes)
            if place.sign < 0 and len(heights) > 1:
                # An edge lies on faces of two slabs, so it is no nearer than the second slab.
                second = np.partition(np.minimum(abs(below), abs(above)), 1, axis=0)[1]
                np.minimum(to_planes, np.maximum(second, edge * theta), out=to_planes)
            outside = np.maximum(below, above).max(axis=0)
            np.minimum(out, np.maximum(to_planes, outside), out=out)

        return lower

    def long_limit(self, lengths: Floats, is_exact: Booleans) -> Limit | None:
        # Among other shapes, only boxes along the axes are sure to meet each other squarely.
        if not (self._is_square if self._place.is_alone else self._is_aligned):
            return None
        return self.limit(np.where(is_exact, UNLIMITED, lengths))

    def _heights(self, lanes: Floats, n: int) -> Floats:
        if self._is_aligned:
            return lanes
        return affine(self._normals, np.zeros(len(self._low)), lanes, n)


@kernel
def _lower_to_planes(
    heights: Floats, gaps: Floats, theta: Floats, edge: float, parameters: Floats, out: Floats
) -> None:
    low = packed_row(parameters, 2)
    high = packed_row(parameters, 3)
    tilt = packed_table(parameters, 0)
    floors = packed_row(parameters, 4)
    if len(tilt):
        heights = affine(tilt, packed_row(parameters, 1), heights, len(out))
    for slab in range(len(low)):
        row = heights[slab]
        bottom = low[slab]
        top = high[slab]
        first = floors[2 * slab]
        second = floors[2 * slab + 1]
        for i in range(len(out)):
            below = larger(abs(row[i] - bottom), first * theta[i])
            above = larger(abs(top - row[i]), second * theta[i])
            out[i] = smaller(smaller(below, above), out[i])


@kernel
def _leave(
    heights: Floats,
    rates: Floats,
    low: Floats,
    high: Floats,
    way: float,
    tolerance: float,
    fractions: Floats,
    faces: Integers,
) -> None:
    """Write the least fraction of `way` × each move at which it leaves a slab, and that face."""
    n = heights.shape[1]
    for i in range(n):
        fractions[i] = np.inf
        faces[i] = 0
    for slab in range(len(low)):
        row = heights[slab]
        moved = rates[slab]
        bottom = low[slab]
        top = high[slab]
        for i in range(n):
            is_rising = way * moved[i] > 0.0
            room = top - row[i] if is_rising else row[i] - bottom
            # A move along the face on which it starts stays in the slab.
            room = tolerance if (moved[i] == 0.0) & (room > -tolerance) else room
            fraction = room / abs(moved[i])
            faces[i] += (2 * slab + is_rising - faces[i]) * (fraction < fractions[i])
            fractions[i] = fraction if fraction < fractions[i] else fractions[i]


@kernel
def _first_faces(
    starts: Floats,
    moves: Floats,
    parameters: Floats,
    fractions: Floats,
    normals: Floats,
    faces: Integers,
) -> None:
    n = starts.shape[1]
    tilt = packed_table(parameters, 0)
    zero = packed_row(parameters, 1)
    if len(tilt):
        starts = affine(tilt, zero, starts, n)
        moves = affine(tilt, zero, moves, n)
    low = packed_row(parameters, 2)
    high = packed_row(parameters, 3)
    _leave(starts, moves, low, high, 1.0, packed_row(parameters, 4)[0], fractions, faces)
    outward = packed_table(parameters, 5)
    parts = packed_row(parameters, 6)
    for axis in range(len(outward)):
        row = outward[axis]
        normal = normals[axis]
        for i in range(n):
            normal[i] = row[np.uint64(faces[i])]
    for i in range(n):
        fractions[i] = larger(fractions[i], 0.0)
        faces[i] = np.int64(parts[np.uint64(faces[i])])
