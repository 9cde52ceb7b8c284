"""A polytope in walk coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ._frame import TILE, Frame, affine
from ._geometry import Geometry

# Beyond a sharp edge, the planes are far nearer than the polytope. Within this share of its size,
# where a walk might stop, the true distance is used.
_NEAR = 0.01


class _Planes:
    """The inequalities normals @ y <= offsets, with unit normals."""

    def __init__(self, normals: Floats, offsets: Floats, rounding: float) -> None:
        lengths = np.linalg.norm(normals, axis=1)
        self._normals = np.ascontiguousarray(normals / lengths[:, None])
        self._offsets = offsets / lengths
        self.rounding = rounding
        self._triples = np.pad(self._normals, [(0, 0), (0, -normals.shape[1] % 3)])

    def gaps(self, lanes: Floats, n: int, out: Floats) -> None:
        _least_gaps(lanes, n, self._triples, self._offsets, out, np.empty(0, np.intp))

    def enter(self, lanes: Floats) -> Floats:
        """The nearest points of the polytope to lanes outside it."""
        return _nearest_feasible(lanes, self._normals, self._offsets, self.rounding / 4)

    def project(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        """New lanes at the nearest boundary points, and their faces."""
        gaps = np.empty(n)
        faces = np.empty(n, np.intp)
        _least_gaps(lanes, n, self._triples, self._offsets, gaps, faces)
        feet = _slide(lanes, gaps, faces, self._normals)
        outside = np.flatnonzero(gaps < -self.rounding / 2)
        if len(outside):
            feet[:, outside] = self.enter(lanes.take(outside, axis=1))
        return feet, faces


class PolytopeGeometry(Geometry):
    """`levels` lists (face, axis, coordinate) for the faces whose exits can be exact."""

    def __init__(
        self,
        normals: Floats,
        offsets: Floats,
        levels: Sequence[tuple[int, int, float]],
        size: float,
        rounding: float,
        frame: Frame,
    ) -> None:
        self.frame = frame
        self._levels = levels
        self._near = _NEAR * size
        self.cost = 0.12 * normals.size
        offsets = offsets - normals @ frame.origin
        self._planes = _Planes(normals @ frame.matrix, offsets, rounding)
        self._users_planes = _Planes(normals, offsets, rounding)

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._planes.gaps(lanes, n, out)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self._planes.gaps(lanes, n, out)
        rows = np.flatnonzero((out[:n] < -self._planes.rounding) & (out[:n] > -self._near))
        if len(rows):
            near = lanes.take(rows, axis=1)
            moves = self._planes.enter(near) - near
            out[rows] = np.minimum(out[rows], -np.sqrt(sum(moves * moves)))

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        feet = self._planes.project(lanes, n)[0]
        if not self.frame.is_isotropic:
            feet = affine(self.frame.matrix, np.zeros(len(feet)), feet, n)
        # A second projection removes the rounding that a far lane or a skewed frame magnifies.
        feet, faces = self._users_planes.project(feet, n)
        feet += self.frame.origin[:, None]
        for face, axis, level in self._levels:
            np.putmask(feet[axis], faces == face, level)
        return feet.T, faces


@kernel
def _least_gaps(
    lanes: Floats, n: int, normals: Floats, offsets: Floats, out: Floats, faces: Integers
) -> None:
    """The least of offsets - normals @ lane and, unless `faces` is empty, its row.

    The normals are padded with zeros, so that each pass over the lanes can take three axes.
    """
    last = len(lanes) - 1
    tile = max(128, min(TILE, 8192 // len(lanes)))
    gaps = np.empty(tile)
    for start in range(0, n, tile):
        stop = min(start + tile, n)
        least = out[start:stop]
        nearest = faces[start:stop]
        for i in range(len(least)):
            least[i] = np.inf
        for i in range(len(nearest)):
            nearest[i] = 0
        for face in range(len(offsets)):
            offset = offsets[face]
            for axis in range(0, last + 1, 3):
                a = normals[face, axis]
                b = normals[face, axis + 1]
                c = normals[face, axis + 2]
                if axis > 0 and a == 0.0 and b == 0.0 and c == 0.0:
                    continue
                x = lanes[axis, start:stop]
                y = lanes[min(axis + 1, last), start:stop]
                z = lanes[min(axis + 2, last), start:stop]
                if axis == 0:
                    for i in range(len(least)):
                        gaps[i] = offset - a * x[i] - b * y[i] - c * z[i]
                else:
                    for i in range(len(least)):
                        gaps[i] = gaps[i] - a * x[i] - b * y[i] - c * z[i]
            for i in range(len(nearest)):
                nearest[i] += (face - nearest[i]) * (gaps[i] < least[i])
            for i in range(len(least)):
                least[i] = min(least[i], gaps[i])


@kernel
def _slide(lanes: Floats, gaps: Floats, faces: Integers, normals: Floats) -> Floats:
    out = np.empty((len(lanes), len(gaps)))
    for axis in range(len(lanes)):
        for i in range(len(gaps)):
            out[axis, i] = lanes[axis, i] + gaps[i] * normals[faces[i], axis]
    return out


@kernel
def _nearest_feasible(lanes: Floats, normals: Floats, offsets: Floats, rounding: float) -> Floats:
    """Goldfarb and Idnani's dual active-set method, for the nearest point within the planes."""
    count, dim = normals.shape
    out = np.empty(lanes.shape)
    x = np.empty(dim)
    multipliers = np.empty(dim + 1)
    trade = np.empty(dim + 1)
    active = np.empty(dim + 1, np.intp)
    # Active normal j is the sum over k <= j of factors[j, k] * basis[k].
    basis = np.empty((dim + 1, dim))
    factors = np.empty((dim + 1, dim + 1))
    for lane in range(lanes.shape[1]):
        size = np.intp(0)
        tolerance = rounding
        for axis in range(dim):
            x[axis] = lanes[axis, lane]
            tolerance += 1e-16 * abs(x[axis])
        for _ in range(10 * (count + dim)):
            worst = -1
            excess = tolerance
            for face in range(count):
                beyond = -offsets[face]
                for axis in range(dim):
                    beyond += normals[face, axis] * x[axis]
                if beyond > excess:
                    worst = face
                    excess = beyond
            if worst < 0:
                break
            active[size] = worst
            multipliers[size] = 0.0
            while True:
                free = _orthogonalize(normals[worst], basis, factors, size)
                step = excess / free**2 if size < dim and free > 1e-13 else np.inf
                leaving = -1
                for j in range(size - 1, -1, -1):
                    total = factors[size, j]
                    for k in range(j + 1, size):
                        total -= factors[k, j] * trade[k]
                    trade[j] = total / factors[j, j]
                    if trade[j] > 0.0 and multipliers[j] < step * trade[j]:
                        step = multipliers[j] / trade[j]
                        leaving = j
                if step == np.inf:
                    tolerance = 2 * excess  # Planes meet in a vertex, but for rounding.
                    break
                for axis in range(dim):
                    x[axis] -= step * free * basis[size, axis]
                for j in range(size):
                    multipliers[j] -= step * trade[j]
                multipliers[size] += step
                excess -= step * free**2
                if leaving < 0:
                    size += 1
                    break
                for j in range(leaving, size):
                    active[j] = active[j + 1]
                    multipliers[j] = multipliers[j + 1]
                    _orthogonalize(normals[active[j]], basis, factors, j)
                size -= 1
        for axis in range(dim):
            out[axis, lane] = x[axis]
    return out


@kernel
def _orthogonalize(normal: Floats, basis: Floats, factors: Floats, row: int) -> float:
    """Fill this row of `basis` and `factors`, and return the length of what is new in `normal`."""
    dim = len(normal)
    for axis in range(dim):
        basis[row, axis] = normal[axis]
    for k in range(row):
        factors[row, k] = 0.0
    for _ in range(2):  # One pass of Gram and Schmidt loses digits to nearly parallel planes.
        for k in range(row):
            dot = 0.0
            for axis in range(dim):
                dot += basis[k, axis] * basis[row, axis]
            factors[row, k] += dot
            for axis in range(dim):
                basis[row, axis] -= dot * basis[k, axis]
    square = 1e-300
    for axis in range(dim):
        square += basis[row, axis] ** 2
    factors[row, row] = length = np.sqrt(square)
    for axis in range(dim):
        basis[row, axis] /= length
    return length
