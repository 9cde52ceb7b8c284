"""Balls in any dimension. In walk coordinates a ball is a sphere or an ellipsoid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, as_floats, as_number, frozen
from .._kernels import BoundKernel, kernel, packed, packed_row, packed_table
from ..sampling import TILE, normalised_gaussians
from ._charts import BoundaryPieces, BoxCharts, ChartImages, Charts
from ._domain import Domain, as_name
from ._geometry import CompiledLimit, Frame, Geometry, Limit, ShapePlace, Surface, affine
from ._simplices import ring_sides

# The sides of a circle, and of a sphere's equator, if no sag is asked for; and the fewest.
_DEFAULT_SIDES = {2: 128, 3: 48}
_FEWEST_SIDES = 8
# With n sides round the equator, facets lie within this times r (π / n)² of the sphere.
_SAG_FACTORS = {2: 0.5, 3: 1.35}


class Ball(Domain):
    """The points within `radius` of `center`, in any dimension.

    Parameters
    ----------
    center : array-like of shape (d,)
    radius : float
    name : str, optional
        The name of the boundary, which is otherwise `sphere`.

    Examples
    --------
    >>> Ball([0, 0], 2).project([[0, 0.5]])
    array([[0., 2.]])
    """

    def __init__(self, center: ArrayLike, radius: float, *, name: str | None = None) -> None:
        self.center = frozen(np.atleast_1d(as_floats("center", center)))
        if self.center.ndim != 1 or self.center.size == 0:
            raise ValueError(
                f"center must be one point, such as [0, 0]; got shape {self.center.shape}."
            )
        self.radius = as_number("radius", radius, above=0)
        bounds = [self.center - self.radius, self.center + self.radius]
        self._define(bounds, [as_name(name) or "sphere"], name)

    def _arguments(self) -> dict[str, Any]:
        return {"center": self.center, "radius": self.radius, "name": self.name}

    def _build_geometry(self, frame: Frame) -> Geometry:
        kind = SphereGeometry if frame.is_isotropic else EllipsoidGeometry
        return kind(np.array(self.center), self.radius, frame)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        radii = self.radius * rng.random((n, 1)) ** (1 / self.dim)
        return self.center + radii * normalised_gaussians(self.dim, n, rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return self.center + self.radius * normalised_gaussians(self.dim, n, rng), np.zeros(
            n, np.intp
        )

    @property
    def smallest_length(self) -> float:
        return self.radius

    def _log_volume(self) -> float:
        return self.dim * math.log(self.radius * math.sqrt(math.pi)) - math.lgamma(self.dim / 2 + 1)

    def log_area(self) -> float:
        return self._log_volume() + math.log(self.dim / self.radius)

    def _build_surface(self, place: ShapePlace) -> Surface:
        return EllipsoidSurface(self.center, self.radius, self._geometry_in(place.frame), place)

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        if self.dim == 1:
            return BoxCharts(np.repeat(self.bounds[:, None], 2, axis=1), np.zeros(2, np.intp))
        return SphereChart(self.center, self.radius, np.exp(self.log_area()), is_solid=False)

    def inner_charts(self) -> Charts:
        if self.dim == 1:
            return BoxCharts(self.bounds[None], np.zeros(1, np.intp))
        return SphereChart(self.center, self.radius, math.exp(self._log_volume()), is_solid=True)

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        from manifold3d import Manifold

        sides = _DEFAULT_SIDES[self.dim]
        if sag is not None:
            needed = math.pi * math.sqrt(_SAG_FACTORS[self.dim] * self.radius / sag)
            sides = max(4 * math.ceil(needed / 4), _FEWEST_SIDES)
        if self.dim == 2:
            angles = 2 * np.pi * np.arange(sides) / sides
            units = ring_sides(np.column_stack([np.cos(angles), np.sin(angles)]))
        else:
            mesh = Manifold.sphere(1.0, sides).to_mesh64()
            units = np.array(mesh.vert_properties)[np.array(mesh.tri_verts, np.intp), :3]
        return self.center + self.radius * units, np.zeros(len(units), np.intp)

    def convex_pieces(self) -> list[Domain]:
        return [self]

    def stretched_diameter(self, matrix: Floats) -> float:
        return 2 * self.radius * float(np.linalg.norm(matrix, 2))


class SphereChart(Charts):
    """A sphere of this `measure` or, if `is_solid`, a ball, in two or more dimensions.

    Up to 3-d the coordinates are polar. Beyond, they keep measure: a normal vector is normalised.
    """

    def __init__(self, center: Floats, radius: float, measure: float, is_solid: bool) -> None:
        self._center = center
        self._radius = radius
        self._is_solid = is_solid
        n_angles = len(center) - 1 if len(center) <= 3 else len(center)
        self.dim = n_angles + 1 if is_solid else n_angles
        self.measures = np.array([measure])

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> ChartImages:
        from scipy.special import ndtri

        dim = len(self._center)
        jacobians = self.measures[charts]
        points = np.column_stack([np.cos(2 * np.pi * u[:, 0]), np.sin(2 * np.pi * u[:, 0])])
        if dim == 3:
            sines = np.sin(np.pi * u[:, 1])
            points = np.column_stack([points * sines[:, None], np.cos(np.pi * u[:, 1])])
            jacobians = jacobians * sines * np.pi / 2
        elif dim > 3:
            points = ndtri(u[:, :dim])
            points /= np.linalg.norm(points, axis=1, keepdims=True) + 1e-300
        if self._is_solid:
            radii = u[:, self.dim - 1] ** (1 if dim <= 3 else 1 / dim)
            points *= radii[:, None]
            jacobians = jacobians * dim * radii ** (dim - 1) if dim <= 3 else jacobians
        return ChartImages(
            np.arange(len(u)), self._center + self._radius * points, jacobians, charts
        )

    def pieces(self) -> BoundaryPieces:
        centres = self._center[None]
        corners = centres - self._radius, centres + self._radius
        return BoundaryPieces(np.zeros(1, np.intp), self.measures, centres, *corners)


class SphereGeometry(Geometry):
    def __init__(self, center: Floats, radius: float, frame: Frame) -> None:
        self.frame = frame
        self._center = center
        self._radius = radius
        self._offset = center - frame.origin
        self.cost = 0.3 * len(center)
        self._sphere = np.append(self._offset, radius)
        self.compiled_radius = BoundKernel(_sphere_clearance, self._sphere)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        _sphere_clearance(lanes, n, self._sphere, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        points = _onto_sphere(lanes, n, self._offset, self._center, self._radius)
        return points.T, np.zeros(n, np.intp)


class EllipsoidGeometry(Geometry):
    """The set |stretch * w| <= 1, where w is a lane along the principal axes, in radii."""

    def __init__(self, center: Floats, radius: float, frame: Frame) -> None:
        self.frame = frame
        self._center = center
        self._radius = radius
        self.cost = 0.3 * len(center) + (0 if frame.is_diagonal else 0.12 * len(center) ** 2)
        if frame.is_diagonal:
            self._stretch = np.diag(frame.matrix).copy()
            axes = np.eye(len(center))
        else:
            self._stretch, axes = np.linalg.eigh(frame.matrix)
        self._axes = np.ascontiguousarray(axes)
        self._to_axes = np.ascontiguousarray(axes.T / radius)
        self._shift = (frame.origin - center) @ axes / (self._stretch * radius)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        principal = affine(self._to_axes, self._shift, lanes, n)
        _ellipsoid_clearance(principal, self._stretch, self._radius, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        principal = affine(self._to_axes, self._shift, lanes, n)
        _nearest_directions(principal, 1 / self._stretch, int(np.argmax(self._stretch)))
        zero = np.zeros(len(lanes))
        directions = affine(self._axes, zero, principal, n)
        return _onto_sphere(directions, n, zero, self._center, self._radius).T, np.zeros(n, np.intp)


@kernel
def _sphere_clearance(lanes: Floats, n: int, sphere: Floats, out: Floats) -> None:
    offset = sphere[:-1]
    radius = sphere[-1]
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        total = out[start:stop]
        for i in range(len(total)):
            total[i] = 0.0
        for axis in range(len(offset)):
            row = lanes[axis, start:stop]
            middle = offset[axis]
            for i in range(len(total)):
                total[i] += (row[i] - middle) * (row[i] - middle)
        for i in range(len(total)):
            total[i] = radius - np.sqrt(total[i])


@kernel
def _onto_sphere(lanes: Floats, n: int, offset: Floats, center: Floats, radius: float) -> Floats:
    minus_norms = np.empty(n)
    sphere = np.zeros(len(offset) + 1)
    for axis in range(len(offset)):
        sphere[axis] = offset[axis]
    _sphere_clearance(lanes, n, sphere, minus_norms)
    out = np.empty((len(center), n))
    for axis in range(len(center)):
        row = lanes[axis]
        target = out[axis]
        middle = offset[axis]
        shift = center[axis]
        from_center = 1.0 if axis == 0 else 0.0
        for i in range(n):
            direction = (middle - row[i]) / minus_norms[i]
            target[i] = shift + radius * (direction if minus_norms[i] < -1e-150 else from_center)
    return out


@kernel
def _ellipsoid_clearance(principal: Floats, stretch: Floats, radius: float, out: Floats) -> None:
    """Bounds that tend to the true distance at the surface, whatever the ratio of the axes.

    With z = stretch * w, a move of length t adds at most 2 t |stretch * z| + t² to |z|², which
    gives the bound inside. Outside it is the better of two supporting planes: one faces the
    gradient, and one, for the tips of a needle, faces the lane.
    """
    n = principal.shape[1]
    levels = np.empty(TILE)
    slopes = np.empty(TILE)
    norms = np.empty(TILE)
    supports = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        target = out[start:stop]
        for i in range(len(target)):
            levels[i] = slopes[i] = norms[i] = supports[i] = 0.0
        for axis in range(len(stretch)):
            row = principal[axis, start:stop]
            factor = stretch[axis] ** 2
            factor_squared = factor * factor
            reciprocal = 1 / factor
            for i in range(len(target)):
                square = row[i] * row[i]
                levels[i] += factor * square
                slopes[i] += factor_squared * square
                norms[i] += square
                supports[i] += reciprocal * square
        for i in range(len(target)):
            room = 1.0 - levels[i]
            slope = np.sqrt(slopes[i])
            is_inside = room >= 0.0
            root = np.sqrt(slopes[i] + room if is_inside else levels[i])
            bound = (room if is_inside else root - levels[i]) / (slope + root * is_inside)
            radial = (np.sqrt(supports[i]) - norms[i]) / np.sqrt(norms[i])
            target[i] = radius * (radial if (room < 0.0) & (radial < bound) else bound)


@kernel
def _nearest_directions(principal: Floats, semiaxes: Floats, shortest: int) -> None:
    """Replace each lane w by q, where semiaxes * q is the nearest point of the ellipsoid.

    q = a w / (a² - min(a)² + s) for the s > 0 that makes |q| = 1. As 1 / |q| is concave in s,
    Newton's method rises to it without overshooting from its second step on.
    """
    dim, n = principal.shape
    least = semiaxes[shortest] ** 2
    scaled = np.empty(dim)
    spread = np.empty(dim)
    for axis in range(dim):
        spread[axis] = (semiaxes[axis] - semiaxes[shortest]) * (semiaxes[axis] + semiaxes[shortest])
    for i in range(n):
        floor = 0.0
        for axis in range(dim):
            scaled[axis] = semiaxes[axis] * principal[axis, i]
            if axis == shortest and abs(scaled[axis]) < 1e-100:
                scaled[axis] = 1e-100  # Two points are equally near: choose one.
            floor = max(floor, abs(scaled[axis]) - spread[axis])
        s = max(least, floor)
        for _ in range(200):
            square = slope = 0.0
            for axis in range(dim):
                reciprocal = 1.0 / (spread[axis] + s)
                q = scaled[axis] * reciprocal
                principal[axis, i] = q
                square += q * q
                slope += q * q * reciprocal
            if abs(square - 1.0) < 1e-14:
                break
            s = max(floor, s + (np.sqrt(square) - 1.0) * square / slope)


class EllipsoidSurface(Surface):
    """The ball with this centre and radius in the user's coordinates, whose `geometry` is given."""

    separates_parts = is_convex = True

    def __init__(
        self, center: Floats, radius: float, geometry: Geometry, place: ShapePlace
    ) -> None:
        self._geometry = geometry
        self._place = place
        frame = place.frame
        self._matrix = frame.matrix / radius
        self._shift = (frame.origin - center) / radius
        self._zero = np.zeros(len(center))
        slack = np.inf if place.is_alone else 2 * place.tolerance / radius
        stretches = np.linalg.eigvalsh(frame.matrix)
        # The tips of the longest axis curve most. An interval has no curvature.
        self._curvature_radius = radius * stretches[0] if len(center) > 1 else np.inf
        self.cost = 6.0 + 4 * geometry.cost
        own = packed(self._matrix, self._shift, self._zero, np.array([place.sign, slack]))
        self.compiled_hits = BoundKernel(_first_hits, own)

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        n = len(parts)
        normals = affine(self._matrix, self._zero, affine(self._matrix, self._shift, lanes, n), n)
        _normalise(normals, self._place.sign, normals)
        return normals

    def limit(self, lengths: Floats, is_exact: Booleans | bool = False) -> Limit:
        alone = CompiledLimit(_lower, np.array([min(float(lengths[0]), self._curvature_radius)]))

        def lower(lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats) -> None:
            gaps = np.empty(len(out))
            self._geometry.clearance(lanes, len(out), gaps)
            alone(lanes, gaps, theta, edge, out)

        return alone if self._place.is_alone else lower


@kernel
def _lower(
    lanes: Floats, gaps: Floats, theta: Floats, edge: float, length: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        out[i] = min(out[i], max(abs(gaps[i]), length[0] * theta[i]))


@kernel
def _first_hits(
    starts: Floats,
    moves: Floats,
    parameters: Floats,
    fractions: Floats,
    normals: Floats,
    parts: Integers,
) -> None:
    n = starts.shape[1]
    matrix = packed_table(parameters, 0)
    zero = packed_row(parameters, 2)
    sign, slack = packed_row(parameters, 3)
    points = affine(matrix, packed_row(parameters, 1), starts, n)
    steps = affine(matrix, zero, moves, n)
    # How far each step goes until it leaves the unit ball, or enters it if the sign is -1.
    norms = _dots(points, points)
    slopes = _dots(points, steps)
    squares = _dots(steps, steps)
    for i in range(n):
        level = 0.0 if 0.0 < sign * (norms[i] - 1.0) < slack else norms[i] - 1.0
        slope = slopes[i]
        root = sign * np.sqrt(slope * slope - level * squares[i])
        # Of the two forms of a quadratic's root, the one that does not cancel.
        fraction = -level / (slope + root) if sign * slope > 0.0 else (root - slope) / squares[i]
        fractions[i] = fraction if (fraction >= 0.0) & (fraction <= 1.0) else 2.0
        parts[i] = 0
    for axis in range(len(points)):
        for i in range(n):
            points[axis, i] += fractions[i] * steps[axis, i]
    _normalise(affine(matrix, zero, points, n), sign, normals)


@kernel
def _dots(left: Floats, right: Floats) -> Floats:
    out = np.zeros(left.shape[1])
    for axis in range(len(left)):
        for i in range(len(out)):
            out[i] += left[axis, i] * right[axis, i]
    return out


@kernel
def _normalise(vectors: Floats, sign: float, out: Floats) -> None:
    factors = sign / np.sqrt(_dots(vectors, vectors) + 1e-300)
    for axis in range(len(vectors)):
        for i in range(len(factors)):
            out[axis, i] = vectors[axis, i] * factors[i]
