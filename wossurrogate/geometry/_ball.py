"""A ball in walk coordinates: a sphere or an ellipsoid."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import BoundKernel, kernel
from ._frame import TILE, Frame, affine
from ._geometry import Geometry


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
