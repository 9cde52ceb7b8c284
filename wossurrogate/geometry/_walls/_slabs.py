"""A box or a polytope as a reflecting boundary: an intersection of slabs."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._compile import inlined, kernel
from .._frame import affine
from ._surface import Hits, Limit, Placement, Surface

# Where faces do not meet at right angles, a reflection is not exact even for constant data.
_OBLIQUE_SHARE = 0.5


class SlabSurface(Surface):
    """The users' points with low <= normals @ x <= high. Bounds may be infinite.

    `parts` holds the part index of each slab's lower and upper face, in turn.
    """

    separates_parts = is_convex = True

    def __init__(
        self, normals: Floats, low: Floats, high: Floats, parts: Integers, place: Placement
    ) -> None:
        tilted, shifts = normals @ place.frame.matrix, normals @ place.frame.origin
        scales = np.linalg.norm(tilted, axis=1)
        self._normals = np.ascontiguousarray(tilted / scales[:, None])
        self._low, self._high = (low - shifts) / scales, (high - shifts) / scales
        self._place, self._parts = place, parts.astype(np.int64)
        self._is_aligned = np.array_equal(self._normals, np.eye(normals.shape[1]))
        self.cost = (2.0 if self._is_aligned else 2.0 + 0.25 * normals.shape[1]) * len(low)
        self._is_face = np.isfinite(np.column_stack([low, high])).ravel()
        outward = np.stack([-self._normals, self._normals], axis=1).reshape(2 * len(low), -1)
        self._outward = np.ascontiguousarray(place.sign * outward.T)
        self._face_of_part = np.zeros(parts.max() + 1, np.int64)
        self._face_of_part[parts[self._is_face]] = np.flatnonzero(self._is_face)

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        place, n = self._place, starts.shape[1]
        heights, rates = self._heights(starts, n), self._heights(moves, n)
        shares, faces = _leave(heights, rates, self._low, self._high, 1.0, place.tolerance)
        if not place.is_alone:
            backwards, entered = _leave(
                heights, rates, self._low, self._high, -1.0, place.tolerance
            )
            is_met = -backwards <= shares
            if place.sign < 0:
                is_met, shares, faces = -backwards < shares, -backwards, entered
            slack = place.tolerance / np.abs(rates[faces // 2, np.arange(n)]).clip(1e-300)
            shares[~is_met | (shares < -slack)] = np.inf
        return Hits(*_hits(shares, faces, self._outward, self._parts))

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return self._outward.take(self._face_of_part[parts], axis=1)

    def limit(self, lengths: Floats) -> Limit:
        cosines = np.abs(self._normals @ self._normals.T)
        share = 1.0 if np.minimum(cosines, 1 - cosines).max() < 1e-9 else _OBLIQUE_SHARE
        floors, place = np.where(self._is_face, share * lengths[self._parts], np.inf), self._place

        def lower(lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
            heights = self._heights(lanes, len(out))
            if place.is_alone:
                _lower_to_planes(heights, self._low, self._high, floors, reach, out)
                return
            below, above = self._low[:, None], self._high[:, None]
            below, above = below - heights[:, : len(out)], heights[:, : len(out)] - above
            to_planes = np.full(len(out), np.inf)
            _lower_to_planes(heights, self._low, self._high, floors, reach, to_planes)
            if place.sign < 0 and len(heights) > 1:
                # An edge lies on faces of two slabs, so it is no nearer than the second slab.
                second = np.partition(np.minimum(abs(below), abs(above)), 1, axis=0)[1]
                np.minimum(to_planes, np.maximum(second, edge * reach), out=to_planes)
            outside = np.maximum(below, above).max(axis=0)
            np.minimum(out, np.maximum(to_planes, outside), out=out)

        return lower

    def _heights(self, lanes: Floats, n: int) -> Floats:
        if self._is_aligned:
            return lanes
        return affine(self._normals, np.zeros(len(self._low)), lanes, n)


@inlined
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def _lower_to_planes(
    heights: Floats, low: Floats, high: Floats, floors: Floats, reach: Floats, out: Floats
) -> None:
    for slab in range(len(low)):
        row, bottom, top = heights[slab], low[slab], high[slab]
        first, second = floors[2 * slab], floors[2 * slab + 1]
        for i in range(len(out)):
            below = _larger(abs(row[i] - bottom), first * reach[i])
            above = _larger(abs(top - row[i]), second * reach[i])
            least = below if below < above else above
            out[i] = least if least < out[i] else out[i]


@kernel
def _leave(
    heights: Floats, rates: Floats, low: Floats, high: Floats, way: float, tolerance: float
) -> tuple[Floats, Integers]:
    """The least share of `way` times each move at which it leaves a slab, and that face."""
    n = heights.shape[1]
    shares, faces = np.full(n, np.inf), np.zeros(n, np.int64)
    for slab in range(len(low)):
        row, moved, bottom, top = heights[slab], rates[slab], low[slab], high[slab]
        for i in range(n):
            is_rising = way * moved[i] > 0.0
            room = top - row[i] if is_rising else row[i] - bottom
            # A move along the face on which it starts stays in the slab.
            room = tolerance if (moved[i] == 0.0) & (room > -tolerance) else room
            share = room / abs(moved[i])
            faces[i] += (2 * slab + is_rising - faces[i]) * (share < shares[i])
            shares[i] = share if share < shares[i] else shares[i]
    return shares, faces


@kernel
def _hits(
    shares: Floats, faces: Integers, outward: Floats, parts: Integers
) -> tuple[Floats, Floats, Integers]:
    normals = np.empty((len(outward), len(faces)))
    for axis in range(len(outward)):
        for i in range(len(faces)):
            normals[axis, i] = outward[axis, np.uint64(faces[i])]
    for i in range(len(faces)):
        shares[i], faces[i] = _larger(shares[i], 0.0), parts[np.uint64(faces[i])]
    return shares, normals, faces
