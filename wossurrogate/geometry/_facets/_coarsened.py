"""A finely cut surface, measured through a coarser one that lies close to it."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from .._geometry import Geometry
from ._tree_geometry import TreeGeometry
from ._tree_search import cast, nearest

# Within this many margins, what is left of the coarse distance is too small a part of it.
_NEAR = 1.75


class CoarsenedGeometry(Geometry):
    """Each surface is within `margin` of the other. Only lanes that near ask the fine one."""

    def __init__(self, fine: TreeGeometry, coarse: Geometry, margin: float) -> None:
        self.frame = fine.frame
        self.cost = coarse.cost + 0.5 * fine.cost
        self._fine = fine
        self._coarse = coarse
        self._margin = margin

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.radius(lanes, n, out)
        self._tighten(lanes, out[:n])

    def radius_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.radius_outside(lanes, n, out)
        self._tighten(lanes, out[:n])

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.clearance(lanes, n, out)
        near = self._tighten(lanes, out[:n])
        out[near] *= np.where(cast(self._fine.tree, lanes[:, near].T)[0] % 2, 1.0, -1.0)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        rough = np.empty(n)
        self._coarse.radius(lanes, n, rough)
        return self._fine.project(lanes, self._nearest(lanes[:, :n].T, rough)[0])

    def _tighten(self, lanes: Floats, out: Floats) -> Integers:
        """Make bounds for the fine surface. Returns the lanes that get its unsigned distance."""
        near = np.flatnonzero(np.abs(out) < _NEAR * self._margin)
        rough = np.abs(out[near])
        out -= np.copysign(self._margin, out)
        if len(near):
            out[near] = self._nearest(lanes[:, near].T, rough)[1]
        return near

    def _nearest(self, points: Floats, rough: Floats) -> tuple[Integers, Floats]:
        """A search that knows about how far to look takes half the time."""
        limits = 1.02 * rough + self._margin
        facets, distances = nearest(self._fine.tree, points, limits)
        missed = np.flatnonzero(distances > 0.999 * limits)
        if len(missed):
            facets[missed], distances[missed] = nearest(self._fine.tree, points[missed])
        return facets, distances
