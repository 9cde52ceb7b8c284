"""Balls, which walks see as spheres or ellipsoids."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, as_floats, as_number, frozen
from .._compile import kernel
from ._domain import Domain, as_name
from ._frame import TILE, Frame, affine
from ._geometry import Geometry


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
        kind = _SphereGeometry if frame.is_isotropic else _EllipsoidGeometry
        return kind(np.array(self.center), self.radius, frame)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        radii = self.radius * rng.random((n, 1)) ** (1 / self.dim)
        return self.center + radii * random_directions(n, self.dim, rng)

    def _sample_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return self.center + self.radius * random_directions(n, self.dim, rng), np.zeros(n, np.intp)

    @property
    def _smallest_length(self) -> float:
        return self.radius

    def _log_volume(self) -> float:
        return self.dim * math.log(self.radius * math.sqrt(math.pi)) - math.lgamma(self.dim / 2 + 1)

    def _log_area(self) -> float:
        return self._log_volume() + math.log(self.dim / self.radius)


def random_directions(n: int, dim: int, rng: np.random.Generator) -> Floats:
    """n points drawn uniformly from the unit sphere."""
    normal = rng.standard_normal((n, dim))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


class _SphereGeometry(Geometry):
    def __init__(self, center: Floats, radius: float, frame: Frame) -> None:
        self.frame, self._center, self._radius = frame, center, radius
        self._offset = center - frame.origin

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        _sphere_clearance(lanes, n, self._offset, self._radius, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        points = _onto_sphere(lanes, n, self._offset, self._center, self._radius)
        return points.T, np.zeros(n, np.intp)


class _EllipsoidGeometry(Geometry):
    """The set |stretch * w| <= 1, where w is a lane along the principal axes, in radii."""

    def __init__(self, center: Floats, radius: float, frame: Frame) -> None:
        self.frame, self._center, self._radius = frame, center, radius
        if frame.is_diagonal:
            self._stretch, axes = np.diag(frame.matrix).copy(), np.eye(len(center))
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
def _sphere_clearance(lanes: Floats, n: int, offset: Floats, radius: float, out: Floats) -> None:
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        total = out[start:stop]
        for i in range(len(total)):
            total[i] = 0.0
        for axis in range(len(offset)):
            row, middle = lanes[axis, start:stop], offset[axis]
            for i in range(len(total)):
                total[i] += (row[i] - middle) * (row[i] - middle)
        for i in range(len(total)):
            total[i] = radius - np.sqrt(total[i])


@kernel
def _onto_sphere(lanes: Floats, n: int, offset: Floats, center: Floats, radius: float) -> Floats:
    minus_norms = np.empty(n)
    _sphere_clearance(lanes, n, offset, 0.0, minus_norms)
    out = np.empty((len(center), n))
    for axis in range(len(center)):
        row, target, middle, shift = lanes[axis], out[axis], offset[axis], center[axis]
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
    levels, slopes = np.empty(TILE), np.empty(TILE)
    norms, supports = np.empty(TILE), np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        target = out[start:stop]
        for i in range(len(target)):
            levels[i] = slopes[i] = norms[i] = supports[i] = 0.0
        for axis in range(len(stretch)):
            row, factor = principal[axis, start:stop], stretch[axis] ** 2
            factor_squared, reciprocal = factor * factor, 1 / factor
            for i in range(len(target)):
                square = row[i] * row[i]
                levels[i] += factor * square
                slopes[i] += factor_squared * square
                norms[i] += square
                supports[i] += reciprocal * square
        for i in range(len(target)):
            room, slope = 1.0 - levels[i], np.sqrt(slopes[i])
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
    scaled, spread = np.empty(dim), np.empty(dim)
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
