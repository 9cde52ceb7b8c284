"""A box in walk coordinates.

Every kernel works on *heights*: a lane's position along the unit normal of each pair of faces.
Under a diagonal frame these are the lanes themselves.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import BoundKernel, inlined, kernel
from ._frame import TILE, Frame, affine
from ._geometry import Geometry


class _BoxGeometry(Geometry):
    def __init__(self, lower: Floats, upper: Floats, frame: Frame) -> None:
        self.frame = frame
        self.cost = 0.3 * len(lower) + (0 if frame.is_diagonal else 0.12 * len(lower) ** 2)
        self._lower = np.array(lower)
        self._upper = np.array(upper)
        self._scale = np.linalg.norm(frame.matrix, axis=1)
        self._low = (lower - frame.origin) / self._scale
        self._high = (upper - frame.origin) / self._scale
        self._corners = np.append(self._low, self._high)

    def _snap(self, heights: Floats, faces: Integers) -> Floats:
        return _snap(heights, faces, self.frame.origin, self._scale, self._lower, self._upper).T


class AlignedBoxGeometry(_BoxGeometry):
    """A box that stays a box."""

    def __init__(self, lower: Floats, upper: Floats, frame: Frame) -> None:
        super().__init__(lower, upper, frame)
        self._gaps = {2: _gaps_2d, 3: _gaps_3d}.get(len(lower), _gaps)
        self.compiled_radius = BoundKernel(self._gaps, self._corners)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._gaps(lanes, n, self._corners, out)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        _signed_distances(lanes, n, self._low, self._high, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        faces = _nearest_faces(lanes, n, self._low, self._high)
        return self._snap(lanes, faces), faces


class ShearedBoxGeometry(_BoxGeometry):
    """A box that has become a parallelepiped."""

    def __init__(self, lower: Floats, upper: Floats, frame: Frame) -> None:
        super().__init__(lower, upper, frame)
        self._normals = frame.matrix / self._scale[:, None]
        self._cosines = self._normals @ self._normals.T
        self._gaps = {2: _sheared_gaps_2d, 3: _sheared_gaps_3d}.get(len(lower))

    def _heights(self, lanes: Floats, n: int) -> Floats:
        return affine(self._normals, np.zeros(len(lanes)), lanes, n)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        if self._gaps is None:
            _gaps(self._heights(lanes, n), n, self._corners, out)
        else:
            self._gaps(lanes, n, self._normals, self._low, self._high, out)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self.radius(lanes, n, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        heights = self._heights(lanes, n)
        faces = _nearest_faces(heights, n, self._low, self._high)
        _slide_to_faces(heights, faces, self._cosines, self._low, self._high)
        return self._snap(heights, faces), faces


@inlined
def _least(a: float, b: float) -> float:
    return a if a < b else b  # One instruction, unlike min with its care for NaN.


@inlined
def _gap(height: float, low: float, high: float) -> float:
    return _least(height - low, high - height)


@kernel
def _gaps_2d(lanes: Floats, n: int, corners: Floats, out: Floats) -> None:
    low = corners
    high = corners[2:]
    x = lanes[0]
    y = lanes[1]
    x_low = low[0]
    x_high = high[0]
    y_low = low[1]
    y_high = high[1]
    for i in range(n):
        out[i] = _least(_gap(x[i], x_low, x_high), _gap(y[i], y_low, y_high))


@kernel
def _gaps_3d(lanes: Floats, n: int, corners: Floats, out: Floats) -> None:
    low = corners
    high = corners[3:]
    x = lanes[0]
    y = lanes[1]
    z = lanes[2]
    x_low = low[0]
    x_high = high[0]
    y_low = low[1]
    y_high = high[1]
    z_low = low[2]
    z_high = high[2]
    for i in range(n):
        gap = _least(_gap(x[i], x_low, x_high), _gap(y[i], y_low, y_high))
        out[i] = _least(gap, _gap(z[i], z_low, z_high))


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
                gaps[i] = _least(gaps[i], _gap(row[i], bottom, top))


@kernel
def _sheared_gaps_2d(
    lanes: Floats, n: int, normals: Floats, low: Floats, high: Floats, out: Floats
) -> None:
    x = lanes[0]
    y = lanes[1]
    ax = normals[0, 0]
    ay = normals[0, 1]
    a_low = low[0]
    a_high = high[0]
    bx = normals[1, 0]
    by = normals[1, 1]
    b_low = low[1]
    b_high = high[1]
    for i in range(n):
        gap = _gap(ax * x[i] + ay * y[i], a_low, a_high)
        out[i] = _least(gap, _gap(bx * x[i] + by * y[i], b_low, b_high))


@kernel
def _sheared_gaps_3d(
    lanes: Floats, n: int, normals: Floats, low: Floats, high: Floats, out: Floats
) -> None:
    x = lanes[0]
    y = lanes[1]
    z = lanes[2]
    ax = normals[0, 0]
    ay = normals[0, 1]
    az = normals[0, 2]
    a_low = low[0]
    a_high = high[0]
    bx = normals[1, 0]
    by = normals[1, 1]
    bz = normals[1, 2]
    b_low = low[1]
    b_high = high[1]
    cx = normals[2, 0]
    cy = normals[2, 1]
    cz = normals[2, 2]
    c_low = low[2]
    c_high = high[2]
    for i in range(n):
        gap = _gap(ax * x[i] + ay * y[i] + az * z[i], a_low, a_high)
        gap = _least(gap, _gap(bx * x[i] + by * y[i] + bz * z[i], b_low, b_high))
        out[i] = _least(gap, _gap(cx * x[i] + cy * y[i] + cz * z[i], c_low, c_high))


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
                beyond = _least(gap, 0.0)
                gaps[i] = _least(gaps[i], gap)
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
                gap = _least(below, above)
                best = gaps[i]
                old = faces[i]
                face = 2 * axis + (above < below)
                # Arithmetic, as a choice would become a slow masked store.
                faces[i] = old + (face - old) * (gap < best)
                gaps[i] = _least(gap, best)
    return out


@kernel
def _slide_to_faces(
    heights: Floats, faces: Integers, cosines: Floats, low: Floats, high: Floats
) -> None:
    for i in range(len(faces)):
        normal = faces[i] >> 1
        bottom = low[normal]
        top = high[normal]
        move = (top if faces[i] & 1 else bottom) - heights[normal, i]
        for axis in range(len(low)):
            heights[axis, i] += move * cosines[normal, axis]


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
            x = _least(shift + factor * row[i], top)
            x = bottom if (x < bottom) | (faces[i] == 2 * axis) else x
            target[i] = top if faces[i] == 2 * axis + 1 else x
    return out
