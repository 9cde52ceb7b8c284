"""Boxes whose faces are parallel to the axes.

In walk coordinates a box is a parallelepiped, and its kernels work on `Frame.heights`. As a mirror
it is an intersection of slabs, and so is a polytope.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, as_floats, brief, frozen
from .._kernels import BoundKernel, inlined, kernel, packed, packed_row, packed_table
from ..sampling import TILE
from ._charts import BoxCharts, Charts
from ._domain import Domain
from ._geometry import (
    UNLIMITED,
    CompiledLimit,
    Frame,
    Geometry,
    Hits,
    Limit,
    ShapePlace,
    Surface,
    affine,
    larger,
    smaller,
)
from ._region import choose

# Where faces do not meet at right angles, a reflection is not exact even for constant data.
OBLIQUE_FRACTION = 0.5


class Rectilinear(Domain):
    """Boxes that fill the domain without overlap, and flat boxes that tile its boundary.

    Sets of boxes are arrays of shape (k, 2, d): k pairs of lower and upper corners. A face whose
    side is 2k faces down axis k, and one whose side is 2k + 1 faces up it.
    """

    has_flat_faces = True
    _cells: Floats
    _faces: Floats
    _sides: Integers
    _face_parts: Integers
    _voids: Floats | None

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        if self.is_open:
            raise self._needs_window()
        faces = choose(log_sizes(self._faces), n, rng)
        return uniform_in_boxes(self._faces[faces], rng), self._face_parts[faces]

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return uniform_in_boxes(self._faces, rng), self._face_parts

    def log_area(self) -> float:
        if self.is_open:
            return np.inf if self._groups else -np.inf
        return float(np.logaddexp.reduce(log_sizes(self._faces)))

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        rows = is_chosen[self._face_parts]
        return BoxCharts(self._faces[rows], self._face_parts[rows])

    def inner_charts(self) -> Charts:
        return BoxCharts(self._cells, np.zeros(len(self._cells), np.intp))

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        faces = self._faces
        if self.dim == 2:
            is_reversed = np.isin(self._sides, (0, 3))[:, None, None]
            return np.where(is_reversed, faces[:, ::-1], faces), self._face_parts
        rows = np.arange(len(faces))
        along = (self._sides // 2 + 1) % 3
        others = faces.copy()
        others[rows, :, along] = faces[rows, ::-1, along]
        # In this order a face's corners go anticlockwise about its axis.
        quads = np.stack([faces[:, 0], others[:, 0], faces[:, 1], others[:, 1]], axis=1)
        quads = np.where(self._sides[:, None, None] % 2 == 1, quads, quads[:, ::-1])
        return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3, 3), self._face_parts.repeat(2)


class Box(Rectilinear):
    """The points with lower <= x <= upper, in any dimension.

    Parameters
    ----------
    lower, upper : array-like of shape (d,)
        Opposite corners. A single number stands for every coordinate, and two give an interval.
        Infinite bounds give half-spaces, slabs, quadrants and the whole space.
    name : str, optional
        A name for the whole boundary. The faces are `x0_min`, `x0_max`, `x1_min` and so on.

    Examples
    --------
    >>> Box([0, 0], [2, 1]).distance([[0.5, 0.25]])
    array([0.25])
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, name: str | None = None) -> None:
        self.lower, self.upper = as_corners(lower, upper, may_be_infinite=True)
        faces = {
            f"x{axis}_{side}": [2 * axis + index]
            for axis, ends in enumerate(zip(self.lower, self.upper, strict=True))
            for index, side in enumerate(("min", "max"))
            if np.isfinite(ends[index])
        }
        self._define([self.lower, self.upper], faces, name if faces else None, may_be_open=True)
        self._cells = self.bounds[None]
        self._voids = self._cells[:0]
        self._sides = self._face_parts = np.arange(2 * self.dim)

    def _arguments(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper, "name": self.name}

    @cached_property
    def _query_geometry(self) -> Geometry:
        # Not recentred, so that a projection changes no coordinate but the face's.
        return self._build_geometry(Frame(np.zeros(self.dim)))

    def closest_points(self, points: Floats) -> tuple[Floats, Integers]:
        if len(points) and not self._groups:
            raise ValueError("The whole space has no boundary, and so no nearest boundary point.")
        return super().closest_points(points)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        if self.is_open:
            raise self._needs_window()
        return np.minimum(rng.uniform(self.lower, self.upper, (n, self.dim)), self.upper)

    def _cut_off(self, around: Floats) -> Domain:
        if not self.is_open:
            return self
        low, high = np.clip([around.min(axis=0), around.max(axis=0)], *self.bounds)
        margin = 2 * np.ptp(around, axis=0).max()
        lower, upper = np.where(
            np.isfinite(self.bounds), self.bounds, [low - margin, high + margin]
        )
        return Box(lower, upper, name=self.name)._with_chosen(self._chosen)

    def _log_volume(self) -> float:
        return float(np.log(self.upper - self.lower).sum())

    def _build_geometry(self, frame: Frame) -> Geometry:
        return BoxGeometry(self.lower, self.upper, frame)

    def _build_surface(self, place: ShapePlace) -> Surface:
        return SlabSurface(np.eye(self.dim), self.lower, self.upper, self._sides, place)

    @cached_property
    def _faces(self) -> Floats:  # type: ignore[override]
        axes, ends = np.divmod(self._sides, 2)
        faces = np.repeat(self._cells, 2 * self.dim, axis=0)
        faces[self._sides, 1 - ends, axes] = self.bounds[ends, axes]
        return faces

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        if self.is_open and self.dim > 1:
            raise infinite_face_error(self)
        return super().boundary_charts(is_chosen if self._groups else np.zeros(2, bool))

    def convex_pieces(self) -> list[Domain]:
        return [self]

    def halfspaces(self) -> tuple[Floats, Floats]:
        # Opposite faces stand together, so that a network's pair of units reads one coordinate.
        signs = np.kron(np.eye(self.dim), [[-1.0], [1.0]]).astype(np.float64)
        return signs, (self.bounds.T * [-1.0, 1.0]).ravel()


def log_sizes(boxes: Floats) -> Floats:
    """The logarithms of the volumes of solid boxes, or of the areas of flat ones."""
    widths = boxes[:, 1] - boxes[:, 0]
    return np.log(np.where(widths > 0, widths, 1.0)).sum(axis=1)


def uniform_in_boxes(boxes: Floats, rng: np.random.Generator) -> Floats:
    return np.minimum(rng.uniform(boxes[:, 0], boxes[:, 1]), boxes[:, 1])


def onto_faces(frame: Frame, heights: Floats, faces: Floats, axes: Integers) -> Floats:
    """Users' points, each on its own flat box across an axis, that are nearest to the lanes."""
    low, high = np.ascontiguousarray(faces.transpose(1, 2, 0))
    origin = frame.origin[:, None]
    scales = frame.scales[:, None]
    heights = heights[:, : len(faces)]
    if not frame.is_diagonal:  # Else the clip alone moves a lane onto its face.
        moves = ((low - origin) / scales - heights)[axes, np.arange(len(faces))]
        heights = heights + moves * frame.cosines[:, axes]
    return np.clip(origin + scales * heights, low, high).T


def infinite_face_error(domain: Domain) -> ValueError:
    return ValueError(
        f"The part includes an infinite face of {domain!r}, over which no total is taken. "
        "Choose a bounded part, or cut the domain off."
    )


def as_corners(
    lower: ArrayLike, upper: ArrayLike, may_be_infinite: bool = False
) -> tuple[Floats, Floats]:
    """Two read-only corners of shape (d,), with lower < upper."""
    low = as_floats("lower", lower, may_be_infinite=may_be_infinite)
    high = as_floats("upper", upper, may_be_infinite=may_be_infinite)
    is_mismatched = low.ndim == high.ndim == 1 and len(low) != len(high)
    if is_mismatched or max(low.ndim, high.ndim) > 1 or min(low.size, high.size) == 0:
        raise ValueError(
            "lower and upper must be two corners with the same number of coordinates, such as "
            f"[0, 0] and [2, 1]; got shapes {low.shape} and {high.shape}."
        )
    low, high = np.broadcast_arrays(np.atleast_1d(low), np.atleast_1d(high))
    if not (low < high).all():
        axis = int(np.argmin(low < high))
        raise ValueError(
            f"lower must be less than upper on every axis, but on axis {axis} they are "
            f"{brief(low[axis])} and {brief(high[axis])}, so the box is empty. Give the two "
            "corners, such as [0, 0] and [2, 1], not one range for each axis."
        )
    return frozen(low), frozen(high)


class BoxGeometry(Geometry):
    """Exact distances, except from outside under shear, where the furthest slab's stands in."""

    def __init__(self, lower: Floats, upper: Floats, frame: Frame) -> None:
        self.frame = frame
        self.cost = 0.3 * len(lower) + (0 if frame.is_diagonal else 0.12 * len(lower) ** 2)
        self._bounds = np.array([lower, upper])
        self._low, self._high = frame.to_heights(self._bounds)
        self._corners = np.append(self._low, self._high)
        if frame.is_diagonal:
            self.compiled_radius = BoundKernel(_gaps, self._corners)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        _gaps(self.frame.heights(lanes, n), n, self._corners, out)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        if self.frame.is_diagonal:
            _signed_distances(lanes, n, self._low, self._high, out)
        else:
            self.radius(lanes, n, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        frame = self.frame
        heights = frame.heights(lanes, n)
        faces = _nearest_faces(heights, n, self._low, self._high)
        if not frame.is_diagonal:
            axes, ends = np.divmod(faces, 2)
            moves = np.where(ends, self._high[axes], self._low[axes]) - heights[axes, np.arange(n)]
            heights += moves * frame.cosines[:, axes]
        return _snap(heights, faces, frame.origin, frame.scales, *self._bounds).T, faces


@inlined
def _gap(height: float, low: float, high: float) -> float:
    return smaller(height - low, high - height)


@kernel
def _gaps(heights: Floats, n: int, corners: Floats, out: Floats) -> None:
    low = corners[: len(heights)]
    high = corners[len(heights) :]
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        gaps = out[start:stop]
        for i in range(len(gaps)):
            gaps[i] = np.inf
        for axis in range(len(low)):
            row = heights[axis, start:stop]
            bottom = low[axis]
            top = high[axis]
            for i in range(len(gaps)):
                gaps[i] = smaller(gaps[i], _gap(row[i], bottom, top))


@kernel
def _signed_distances(lanes: Floats, n: int, low: Floats, high: Floats, out: Floats) -> None:
    excess = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        gaps = out[start:stop]
        for i in range(len(gaps)):
            gaps[i] = np.inf
            excess[i] = 0.0
        for axis in range(len(low)):
            row = lanes[axis, start:stop]
            bottom = low[axis]
            top = high[axis]
            for i in range(len(gaps)):
                gap = _gap(row[i], bottom, top)
                beyond = smaller(gap, 0.0)
                gaps[i] = smaller(gaps[i], gap)
                excess[i] += beyond * beyond
        for i in range(len(gaps)):
            gaps[i] = -np.sqrt(excess[i]) if excess[i] > 0.0 else gaps[i]


@kernel
def _nearest_faces(heights: Floats, n: int, low: Floats, high: Floats) -> Integers:
    out = np.empty(n, np.intp)
    gaps = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        faces = out[start:stop]
        for i in range(len(faces)):
            gaps[i] = np.inf
            faces[i] = 0
        for axis in range(len(low)):
            row = heights[axis, start:stop]
            bottom = low[axis]
            top = high[axis]
            for i in range(len(faces)):
                below = row[i] - bottom
                above = top - row[i]
                gap = smaller(below, above)
                best = gaps[i]
                old = faces[i]
                face = 2 * axis + (above < below)
                # Arithmetic, as a choice would become a slow masked store.
                faces[i] = old + (face - old) * (gap < best)
                gaps[i] = smaller(gap, best)
    return out


@kernel
def _snap(
    heights: Floats, faces: Integers, origin: Floats, scale: Floats, lower: Floats, upper: Floats
) -> Floats:
    """Users' coordinates, within the box and exactly on the given faces."""
    out = np.empty((len(origin), len(faces)))
    for axis in range(len(origin)):
        row = heights[axis]
        target = out[axis]
        shift = origin[axis]
        factor = scale[axis]
        bottom = lower[axis]
        top = upper[axis]
        for i in range(len(faces)):
            x = smaller(shift + factor * row[i], top)
            x = bottom if (x < bottom) | (faces[i] == 2 * axis) else x
            target[i] = top if faces[i] == 2 * axis + 1 else x
    return out


class SlabSurface(Surface):
    """The users' points with low <= normals @ x <= high. Bounds may be infinite.

    `parts` holds the part index of each slab's lower and upper face, in turn.
    """

    separates_parts = is_convex = True

    def __init__(
        self, normals: Floats, low: Floats, high: Floats, parts: Integers, place: ShapePlace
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

    def limit(self, lengths: Floats, is_exact: Booleans | bool = False) -> Limit:
        # Among other shapes, only boxes along the axes are sure to meet each other squarely.
        if self._is_square if self._place.is_alone else self._is_aligned:
            lengths = np.where(is_exact, UNLIMITED, lengths)
        fraction = 1.0 if self._is_square else OBLIQUE_FRACTION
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
