"""A finely cut surface, measured through a coarser one that lies close to it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arguments import Floats, Integers
from .._geometry import Geometry
from ._tree_geometry import TreeGeometry
from ._tree_search import nearest

Measure = Callable[[Floats, int, Floats], None]


class CoarsenedGeometry(Geometry):
    """Each surface is within `margin` of the other. Only lanes that near ask the fine one."""

    def __init__(self, fine: TreeGeometry, coarse: Geometry, margin: float) -> None:
        self.frame, self.cost = fine.frame, coarse.cost + 0.5 * fine.cost
        self._fine, self._coarse, self._margin = fine, coarse, margin

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._measure(self._coarse.radius, self._fine.radius, lanes, out[:n])

    def radius_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        self._measure(self._coarse.radius_outside, self._fine.radius, lanes, out[:n])

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self._measure(self._coarse.clearance, self._fine.clearance, lanes, out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        # A search that knows roughly how far to look takes half the time.
        limits, points = np.empty(n), lanes[:, :n].T
        self._coarse.radius(lanes, n, limits)
        limits = 1.25 * limits + 2 * self._margin
        facets, distances = nearest(self._fine.tree, points, limits)
        missed = np.flatnonzero(distances > 0.999 * limits)
        facets[missed] = nearest(self._fine.tree, points[missed])[0]
        return self._fine.project(lanes, facets)

    def _measure(self, coarse: Measure, fine: Measure, lanes: Floats, out: Floats) -> None:
        coarse(lanes, len(out), out)
        near = np.flatnonzero(np.abs(out) < 2 * self._margin)
        out -= np.copysign(self._margin, out)
        if len(near):
            exact = np.empty(len(near))
            fine(lanes.take(near, axis=1), len(near), exact)
            out[near] = exact
