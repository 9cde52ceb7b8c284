"""Merged boxes as a reflecting boundary, in any dimension."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import kernel
from .._frame import affine
from ._surface import Hits, Limit, Placement, Surface


class FlatBoxSurface(Surface):
    """`faces` are flat boxes of shape (m, 2, d). Side 2k faces down axis k, and 2k + 1 up it."""

    def __init__(self, faces: Floats, sides: Integers, parts: Integers, place: Placement) -> None:
        frame = place.frame
        scale = np.linalg.norm(place.frame.matrix, axis=1)
        self._normals = frame.matrix / scale[:, None]
        self._place = place
        self._faces = np.ascontiguousarray((faces - frame.origin) / scale)
        self._axes = sides.astype(np.int64) // 2
        self._signs = place.sign * (2.0 * (sides % 2) - 1)
        self._parts = parts.astype(np.int64)
        self.cost = 10.0 + 2.0 * len(faces)
        self._outward = np.ascontiguousarray(self._normals[self._axes].T * self._signs)
        self._face_of_part = np.zeros(parts.max() + 1, np.int64)
        self._face_of_part[parts] = np.arange(len(parts))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        heights, rates = (self._heights(each, starts.shape[1]) for each in (starts, moves))
        faces = self._faces, self._axes, self._signs
        shares, chosen = _first_faces(heights, rates, *faces, self._place.tolerance)
        return Hits(shares, self._outward.take(chosen, axis=1), self._parts[chosen])

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return self._outward.take(self._face_of_part[parts], axis=1)

    def limit(self, lengths: Floats) -> Limit:
        is_square = self._place.frame.is_diagonal
        floors = lengths[self._parts] * (1.0 if is_square else 0.5)
        edges = self._reentrant_edges()
        longest = float(floors.max()) if self._place.is_alone else np.inf
        boxes = np.concatenate([self._faces[floors < longest], edges])
        floors = floors[floors < longest]

        def lower(lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
            np.minimum(out, longest * reach, out=out)
            own = np.append(floors, np.full(len(edges), edge))
            _lower_to_boxes(self._heights(lanes, len(out)), boxes, own, is_square, reach, out)

        return lower

    def _reentrant_edges(self) -> Floats:
        """Where a face touches one across another axis that goes on to its outer side."""
        faces = self._faces
        edges = [self._faces[:0]]
        for face, axis, sign in zip(faces, self._axes, self._signs, strict=True):
            goes_out = sign * (faces[:, int(sign > 0), axis] - face[0, axis]) > 0
            others = faces[goes_out & (self._axes > axis)]
            low = np.maximum(others[:, 0], face[0])
            high = np.minimum(others[:, 1], face[1])
            edges.append(np.stack([low, high], axis=1)[(low <= high).all(axis=1)])
        return np.concatenate(edges)

    def _heights(self, lanes: Floats, n: int) -> Floats:
        if self._place.frame.is_diagonal:
            return lanes
        return affine(self._normals, np.zeros(len(lanes)), lanes, n)


@kernel
def _lower_to_boxes(
    heights: Floats, boxes: Floats, floors: Floats, is_square: bool, reach: Floats, out: Floats
) -> None:
    """Under shear, the distance to a box is at least that to the furthest of its slabs."""
    squares = np.zeros(len(out))
    for i in range(len(out)):
        out[i] *= out[i]
    for box in range(len(boxes)):
        for axis in range(len(heights)):
            row = heights[axis]
            low = boxes[box, 0, axis]
            high = boxes[box, 1, axis]
            for i in range(len(out)):
                square = max(max(low - row[i], row[i] - high), 0.0) ** 2
                squares[i] = squares[i] + square if is_square else max(squares[i], square)
        floor = floors[box]
        for i in range(len(out)):
            out[i] = min(out[i], max(squares[i], (floor * reach[i]) ** 2))
            squares[i] = 0.0
    for i in range(len(out)):
        out[i] = np.sqrt(out[i])


@kernel
def _first_faces(
    heights: Floats, rates: Floats, faces: Floats, axes: Integers, signs: Floats, tolerance: float
) -> tuple[Floats, Integers]:
    dim, n = heights.shape
    shares = np.full(n, 2.0)
    chosen = np.zeros(n, np.int64)
    trials = np.empty(n)
    for face in range(len(faces)):
        normal = axes[face]
        sign = signs[face]
        row = heights[normal]
        moved = rates[normal]
        level = faces[face, 0, normal]
        for i in range(n):
            room = sign * (level - row[i])
            rate = sign * moved[i]
            trials[i] = max(room, 0.0) / rate if (rate > 0.0) & (room > -tolerance) else 2.0
        for axis in range(dim):
            if axis != normal:
                row = heights[axis]
                moved = rates[axis]
                low = faces[face, 0, axis] - tolerance
                high = faces[face, 1, axis] + tolerance
                for i in range(n):
                    place = row[i] + trials[i] * moved[i]
                    trials[i] = trials[i] if (place >= low) & (place <= high) else 2.0
        for i in range(n):
            chosen[i] += (face - chosen[i]) * (trials[i] < shares[i])
            shares[i] = min(shares[i], trials[i])
    return shares, chosen
