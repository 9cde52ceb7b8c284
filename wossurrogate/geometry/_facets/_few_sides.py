"""The geometry of a polygon with few sides, where trying them all beats any index."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import BoundKernel, inlined, kernel
from .._frame import TILE
from .._geometry import Geometry
from ._tree_geometry import TreeGeometry

MOST_SIDES = 32


class FewSidesGeometry(Geometry):
    """Exact distances, from loops over the lanes that vectorise."""

    def __init__(self, surface: TreeGeometry) -> None:
        self.frame = surface.frame
        self._surface = surface
        self.cost = 10.0
        start, end = surface.walk_vertices[surface.facets.T]
        length = np.hypot(*(end - start).T)[:, None]
        direction = np.where(length > 0, end - start, [1, 0]) / np.where(length > 0, length, 1)
        self._sides = np.hstack([(start + end) / 2, direction, length / 2]).ravel()
        self.compiled_radius = BoundKernel(_distances, self._sides)
        self._ends = np.hstack([start, end])

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        _distances(lanes, n, self._sides, out)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        _distances(lanes, n, self._sides, out)
        _negate_outside(self._ends, lanes, n, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        chosen = np.zeros(n, dtype=np.int64)
        _choose(self._sides, lanes, np.full(n, np.inf), chosen)
        return self._surface.project(lanes, chosen)


@inlined
def _row(sides: Floats, k: int) -> tuple[float, ...]:
    return sides[k], sides[k + 1], sides[k + 2], sides[k + 3], sides[k + 4]


@inlined
def _squared_distance(side: tuple[float, ...], x: float, y: float) -> float:
    x = x - side[0]
    y = y - side[1]
    past = abs(x * side[2] + y * side[3]) - side[4]
    across = x * side[3] - y * side[2]
    past = past if past > 0.0 else 0.0
    return past * past + across * across


@inlined
def _least(old: float, new: float) -> float:
    # Without abs, LLVM stores only where the value changes, and masked stores are slow.
    return abs(min(old, new))


@kernel
def _distances(lanes: Floats, n: int, sides: Floats, out: Floats) -> None:
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        x = lanes[0, start:stop]
        y = lanes[1, start:stop]
        best = out[start:stop]
        for i in range(len(best)):
            best[i] = np.inf
        for k in range(len(sides) // 5):
            side = _row(sides, 5 * k)
            for i in range(len(best)):
                square = _squared_distance(side, x[i], y[i])
                best[i] = _least(best[i], square)
        for i in range(len(best)):
            best[i] = np.sqrt(best[i])


@kernel
def _choose(sides: Floats, lanes: Floats, squares: Floats, chosen: Integers) -> None:
    for start in range(0, len(chosen), TILE):
        stop = min(start + TILE, len(chosen))
        x = lanes[0, start:stop]
        y = lanes[1, start:stop]
        best = squares[start:stop]
        winner = chosen[start:stop]
        for k in range(len(sides) // 5):
            side = _row(sides, 5 * k)
            for i in range(len(best)):
                square = _squared_distance(side, x[i], y[i])
                winner[i] = max(winner[i], k * (square < best[i]))
                best[i] = _least(best[i], square)


@kernel
def _negate_outside(ends: Floats, lanes: Floats, n: int, out: Floats) -> None:
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        x = lanes[0, start:stop]
        y = lanes[1, start:stop]
        signed = out[start:stop]
        for i in range(len(signed)):
            signed[i] = -signed[i]
        for k in range(len(ends)):
            x0 = ends[k, 0]
            y0 = ends[k, 1]
            y1 = ends[k, 3]
            slope = (ends[k, 2] - x0) / (y1 - y0)
            for i in range(len(signed)):
                crosses = ((y0 > y[i]) != (y1 > y[i])) & (x[i] < x0 + slope * (y[i] - y0))
                signed[i] *= -1.0 if crosses else 1.0
