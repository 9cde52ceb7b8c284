"""Merged boxes in walk coordinates. As for one box, kernels work on heights along the normals."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import inlined, kernel
from ._box_index import MOST_DIMENSIONS, BoxIndex
from ._frame import TILE, Frame, affine
from ._geometry import Geometry

# Fewer boxes than this are measured faster all at once, with vector instructions.
_FEWEST_INDEXED = 48


class _Slabs(NamedTuple):
    """Boxes as the slabs that bound them: box k has those from starts[k] to starts[k + 1].

    A slab that spans the whole domain is left out, and in high dimensions most of them do.
    """

    starts: Integers
    axes: Integers
    low: Floats
    high: Floats


class _Boxes:
    """Distances from heights to the nearest of some boxes within a hull."""

    def __init__(self, boxes: Floats, hull: Floats, is_square: bool) -> None:
        self._boxes = boxes
        self._hull = hull
        self._is_square = is_square
        is_many = len(boxes) >= _FEWEST_INDEXED and boxes.shape[2] <= MOST_DIMENSIONS
        self._index = BoxIndex(boxes, is_square) if is_many else None

    @cached_property
    def _slabs(self) -> _Slabs:
        boxes = self._boxes
        is_needed = (boxes != self._hull).any(axis=1)
        starts = np.append(0, np.cumsum(is_needed.sum(axis=1)))
        axes = np.ascontiguousarray(np.nonzero(is_needed)[1])
        return _Slabs(starts, axes, boxes[:, 0][is_needed], boxes[:, 1][is_needed])

    def measure(self, heights: Floats, n: int, out: Floats, *, is_rough: bool = False) -> None:
        if self._index is None:
            _least_distances(heights, n, self._slabs, self._is_square, out)
        else:
            found = (self._index.bound if is_rough else self._index.nearest)(heights, n)
            np.maximum(found.distances, 0.0, out=out[:n])

    def nearest(self, heights: Floats, n: int) -> Integers:
        if self._index is None:
            return _nearest_boxes(heights, n, self._slabs, self._hull)
        return self._index.nearest(heights, n).boxes


class BoxComplexGeometry(Geometry):
    """Measures to `walls`, boxes that hold the boundary and no seam, and exits on `faces`."""

    def __init__(
        self,
        cells: Floats,
        walls: Floats,
        faces: Floats,
        sides: Integers,
        parts: Integers,
        frame: Frame,
    ) -> None:
        self.frame = frame
        self._faces = np.array(faces)
        self._parts = parts
        self._face_axes = sides // 2
        self.cost = 10.0 * len(frame.origin)
        self._scale = np.linalg.norm(frame.matrix, axis=1)
        self._normals = frame.matrix / self._scale[:, None]
        self._cosines = self._normals @ self._normals.T
        self._face_heights = (faces - frame.origin) / self._scale
        cells = (cells - frame.origin) / self._scale
        self._hull = np.array([cells[:, 0].min(axis=0), cells[:, 1].max(axis=0)])
        self._to_faces = _Boxes(self._face_heights, self._hull, True)
        self._to_cells = _Boxes(cells, self._hull, frame.is_diagonal)
        self._to_walls = _Boxes((walls - frame.origin) / self._scale, self._hull, frame.is_diagonal)
        self._hull_slab = _Slabs(
            np.array([0, len(frame.origin)]), np.arange(len(frame.origin)), *self._hull
        )

    def _heights(self, lanes: Floats, n: int) -> Floats:
        if self.frame.is_diagonal:
            return lanes
        return affine(self._normals, np.zeros(len(lanes)), lanes, n)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._to_walls.measure(self._heights(lanes, n), n, out, is_rough=True)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        heights = self._heights(lanes, n)
        is_square = self.frame.is_diagonal
        to_cells = np.empty(n)
        to_hull = np.empty(n)
        self._to_walls.measure(heights, n, out)
        self._to_cells.measure(heights, n, to_cells)
        _least_distances(heights, n, self._hull_slab, is_square, to_hull)
        np.maximum(to_cells, to_hull, out=to_cells)
        out[:n] = np.where(to_cells > 0, -to_cells, out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        heights = self._heights(lanes, n)
        faces = self._to_faces.nearest(heights, n)
        points = _onto_faces(heights, faces, self._face_axes, self._face_heights, self._cosines)
        points *= self._scale[:, None]
        points += self.frame.origin[:, None]
        for axis, row in enumerate(points):
            np.clip(row, self._faces[faces, 0, axis], self._faces[faces, 1, axis], out=row)
        return points.T, self._parts[faces]


@inlined
def _beyond(height: float, low: float, high: float) -> float:
    below = low - height
    above = height - high
    worst = below if below > above else above
    return worst if worst > 0.0 else 0.0


@kernel
def _least_distances(heights: Floats, n: int, slabs: _Slabs, is_square: bool, out: Floats) -> None:
    """The distance to the nearest box; under shear, to the furthest of its slabs, which is less."""
    squares = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        least = out[start:stop]
        for i in range(len(least)):
            least[i] = np.inf
            squares[i] = 0.0
        for box in range(len(slabs.starts) - 1):
            for slab in range(slabs.starts[box], slabs.starts[box + 1]):
                row = heights[slabs.axes[slab], start:stop]
                low = slabs.low[slab]
                high = slabs.high[slab]
                for i in range(len(least)):
                    old = squares[i]
                    new = _beyond(row[i], low, high) ** 2
                    squares[i] = old + new if is_square else max(old, new)
            for i in range(len(least)):
                least[i] = min(least[i], squares[i])
                squares[i] = 0.0
        for i in range(len(least)):
            least[i] = np.sqrt(least[i])


@kernel
def _nearest_boxes(heights: Floats, n: int, slabs: _Slabs, hull: Floats) -> Integers:
    out = np.zeros(n, np.intp)
    squares = np.empty(TILE)
    least = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        nearest = out[start:stop]
        for i in range(len(nearest)):
            least[i] = np.inf
            squares[i] = 0.0
        for box in range(len(slabs.starts) - 1):
            for slab in range(slabs.starts[box], slabs.starts[box + 1]):
                axis = slabs.axes[slab]
                low = slabs.low[slab]
                high = slabs.high[slab]
                row = heights[axis, start:stop]
                bottom = hull[0, axis]
                top = hull[1, axis]
                # Less the distance to the hull, which is what the slabs that were left out add.
                for i in range(len(nearest)):
                    gap = _beyond(row[i], low, high)
                    common = _beyond(row[i], bottom, top)
                    squares[i] += (gap - common) * (gap + common)
            for i in range(len(nearest)):
                nearest[i] += (box - nearest[i]) * (squares[i] < least[i])
                least[i] = min(least[i], squares[i])
                squares[i] = 0.0
    return out


@kernel
def _onto_faces(
    heights: Floats, faces: Integers, axes: Integers, face_heights: Floats, cosines: Floats
) -> Floats:
    """The heights after a move along each face's normal into its plane."""
    out = np.empty((len(heights), len(faces)))
    for i in range(len(faces)):
        normal = axes[faces[i]]
        move = face_heights[faces[i], 0, normal] - heights[normal, i]
        for axis in range(len(heights)):
            out[axis, i] = heights[axis, i] + move * cosines[normal, axis]
    return out
