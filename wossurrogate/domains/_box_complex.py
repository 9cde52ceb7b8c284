"""The exact result of Booleans between boxes, in any dimension.

As for one box, kernels work on `Frame.heights`.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import inlined, kernel
from ._box import Box, Rectilinear
from ._domain import Domain, PartGroups, as_bounds
from ._geometry import TILE, Frame, Geometry, larger
from ._index._boxes import MOST_DIMENSIONS, BoxIndex, hull_of
from ._region import choose
from ._repair._closing import close_soup
from ._surface import UNLIMITED, Hits, Limit, Placement, Surface

# Fewer boxes than this are measured faster all at once, with vector instructions.
_FEWEST_INDEXED = 48


class BoxComplex(Rectilinear):
    """Merged boxes. `_booleans/_box_merging.py` builds them."""

    def __init__(
        self,
        cells: Floats,
        faces: Floats,
        sides: Integers,
        parts: Integers,
        bounds: Floats | None = None,
        voids: Floats | None = None,
    ) -> None:
        """`bounds` and `voids`, boxes that cover the rest of the bounds, are found if not given."""
        self._cells = cells
        self._faces = faces
        self._sides = sides
        self._face_parts = parts
        self._known_voids = voids
        self.bounds = as_bounds(hull_of(cells) if bounds is None else bounds)
        self.name = None

    @cached_property
    def parts(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._groups)

    @cached_property
    def _groups(self) -> PartGroups:  # type: ignore[override]
        return {f"face_{index}": (index,) for index in range(self._face_parts.max() + 1)}

    def _arguments(self) -> dict[str, Any]:
        arrays = self._cells, self._faces, self._sides, self._face_parts, self._known_voids
        return dict(zip(("cells", "faces", "sides", "parts", "voids"), arrays, strict=True))

    def _build_geometry(self, frame: Frame) -> Geometry:
        return BoxComplexGeometry(self, frame)

    def _build_surface(self, place: Placement) -> Surface:
        return BoxComplexSurface(self._faces, self._sides, self._face_parts, place)

    @cached_property
    def _walls(self) -> Floats:
        """Few boxes that hold the boundary and none of the inside.

        The faces would do, but a cut breaks them into many more pieces than it leaves voids.
        """
        from ._booleans._box_merging import voids_of

        voids = self._known_voids
        if voids is None:
            voids = voids_of(self)
        if voids is None:
            return self._faces
        return min(np.concatenate([Box(*self.bounds)._faces, voids]), self._faces, key=len)

    def _distance(self, points: Floats) -> Floats:
        return np.linalg.norm(self.closest_points(points)[0] - points, axis=1)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return _sample_boxes(self._cells, n, rng)[0]

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        points, faces = _sample_boxes(self._faces, n, rng)
        return points, self._face_parts[faces]

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return rng.uniform(self._faces[:, 0], self._faces[:, 1]), self._face_parts

    def log_area(self) -> float:
        return float(np.logaddexp.reduce(_log_sizes(self._faces)))

    @cached_property
    def smallest_length(self) -> float:
        widths = self._faces[:, 1] - self._faces[:, 0]
        return float(widths[widths > 0].min(initial=super().smallest_length))

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        corners, parts = super()._facets(sag)
        if self.dim == 2:
            return corners, parts
        vertices, faces, origins = close_soup(corners)  # The faces meet at T-junctions.
        return vertices[faces], parts[origins]

    def convex_pieces(self) -> list[Domain] | None:
        # Every face must lie on the bounds. Unlike volumes, this sees the smallest cavity.
        axes, ends = np.divmod(self._sides, 2)
        levels = self._faces[np.arange(len(axes)), 0, axes]
        return [Box(*self.bounds)] if np.array_equal(levels, self.bounds[ends, axes]) else None


def _log_sizes(boxes: Floats) -> Floats:
    widths = boxes[:, 1] - boxes[:, 0]
    return np.log(np.where(widths > 0, widths, 1.0)).sum(axis=1)


def _sample_boxes(boxes: Floats, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
    chosen = choose(_log_sizes(boxes), n, rng)
    return np.minimum(rng.uniform(boxes[chosen, 0], boxes[chosen, 1]), boxes[chosen, 1]), chosen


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
    """Measures to the complex's walls, which hold no seam, and exits on its faces."""

    def __init__(self, shape: BoxComplex, frame: Frame) -> None:
        dim = shape.dim
        self.frame = frame
        self.cost = 10.0 * dim
        self._faces = np.array(shape._faces)
        self._parts = shape._face_parts
        self._face_axes = shape._sides // 2
        self._face_heights = frame.to_heights(shape._faces)
        cells = frame.to_heights(shape._cells)
        hull = hull_of(cells)
        self._to_faces = _Boxes(self._face_heights, hull, True)
        self._to_cells = _Boxes(cells, hull, frame.is_diagonal)
        self._to_walls = _Boxes(frame.to_heights(shape._walls), hull, frame.is_diagonal)
        self._hull_slabs = _Slabs(np.array([0, dim]), np.arange(dim), *hull)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._to_walls.measure(self.frame.heights(lanes, n), n, out, is_rough=True)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        heights = self.frame.heights(lanes, n)
        to_cells, to_hull = np.empty((2, n))
        self._to_walls.measure(heights, n, out)
        self._to_cells.measure(heights, n, to_cells)
        _least_distances(heights, n, self._hull_slabs, self.frame.is_diagonal, to_hull)
        np.maximum(to_cells, to_hull, out=to_cells)
        out[:n] = np.where(to_cells > 0, -to_cells, out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        frame = self.frame
        heights = frame.heights(lanes, n)
        faces = self._to_faces.nearest(heights, n)
        normals = self._face_axes[faces]
        moves = self._face_heights[faces, 0, normals] - heights[normals, np.arange(n)]
        points = np.empty((len(lanes), n))
        for axis, row in enumerate(points):
            moved = heights[axis, :n] + moves * frame.cosines[axis, normals]
            limits = self._faces[faces, 0, axis], self._faces[faces, 1, axis]
            np.clip(frame.origin[axis] + frame.scales[axis] * moved, *limits, out=row)
        return points.T, self._parts[faces]


@inlined
def _beyond(height: float, low: float, high: float) -> float:
    return larger(larger(low - height, height - high), 0.0)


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


class BoxComplexSurface(Surface):
    """`faces` are flat boxes of shape (m, 2, d). Side 2k faces down axis k, and 2k + 1 up it."""

    def __init__(self, faces: Floats, sides: Integers, parts: Integers, place: Placement) -> None:
        frame = place.frame
        self._place = place
        self._faces = np.ascontiguousarray(frame.to_heights(faces))
        self._axes = sides.astype(np.int64) // 2
        self._signs = place.sign * (2.0 * (sides % 2) - 1)
        self._parts = parts.astype(np.int64)
        self.cost = 10.0 + 2.0 * len(faces)
        self._outward = np.ascontiguousarray(frame.normals[self._axes].T * self._signs)
        self._face_of_part = np.zeros(parts.max() + 1, np.int64)
        self._face_of_part[parts] = np.arange(len(parts))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        heights, rates = (
            self._place.frame.heights(each, starts.shape[1]) for each in (starts, moves)
        )
        faces = self._faces, self._axes, self._signs
        fractions, chosen = _first_faces(heights, rates, *faces, self._place.tolerance)
        return Hits(fractions, self._outward.take(chosen, axis=1), self._parts[chosen])

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return self._outward.take(self._face_of_part[parts], axis=1)

    def limit(self, lengths: Floats) -> Limit:
        is_square = self._place.frame.is_diagonal
        floors = lengths[self._parts] * (1.0 if is_square else 0.5)
        edges = self._reentrant_edges()
        longest = float(floors.max()) if self._place.is_alone else np.inf
        boxes = np.concatenate([self._faces[floors < longest], edges])
        floors = floors[floors < longest]

        def lower(lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats) -> None:
            np.minimum(out, longest * theta, out=out)
            own = np.append(floors, np.full(len(edges), edge))
            _lower_to_boxes(
                self._place.frame.heights(lanes, len(out)), boxes, own, is_square, theta, out
            )

        return lower

    def long_limit(self, lengths: Floats, is_exact: Booleans) -> Limit | None:
        if not self._place.frame.is_diagonal:
            return None
        return self.limit(np.where(is_exact, UNLIMITED, lengths))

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


@kernel
def _lower_to_boxes(
    heights: Floats, boxes: Floats, floors: Floats, is_square: bool, theta: Floats, out: Floats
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
            out[i] = min(out[i], max(squares[i], (floor * theta[i]) ** 2))
            squares[i] = 0.0
    for i in range(len(out)):
        out[i] = np.sqrt(out[i])


@kernel
def _first_faces(
    heights: Floats, rates: Floats, faces: Floats, axes: Integers, signs: Floats, tolerance: float
) -> tuple[Floats, Integers]:
    dim, n = heights.shape
    fractions = np.full(n, 2.0)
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
            chosen[i] += (face - chosen[i]) * (trials[i] < fractions[i])
            fractions[i] = min(fractions[i], trials[i])
    return fractions, chosen
