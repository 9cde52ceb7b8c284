"""In an open domain, the solution for the value far away and for a uniform source."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats
from ...problems import Problem
from ._outlines import UniformIntervals
from ._space import FreeSpace


class Background:
    """It varies along one axis at most, and no faster than linearly."""

    def __init__(self, problem: Problem) -> None:
        data = problem.data
        assert data.far is not None
        self._axis = data.far.confining_axis
        source = data.plain_source.constant or 0.0
        self._slope = 0.0
        self._level = data.boundary.far_value or 0.0
        self._slab = None
        self.is_zero = not (source or self._level)
        if not source:
            self._axis = None
        ends = problem.domain.whole.bounds[:, self._axis or 0]
        self._middle = ends[np.isfinite(ends)].mean() if self._axis is not None else 0.0
        if self._axis is not None and np.isfinite(ends).all():
            axis = self._axis
            self._spread = np.sqrt(problem.covariance[axis, axis])
            line = FreeSpace(np.array([[self._spread]]), problem.drift[[axis]], problem.killing)
            self._slab = UniformIntervals(line, (ends - self._middle) / self._spread)
            self._source = source
        elif problem.killing:
            self._level += source / problem.killing
        elif self._axis is not None:
            self._slope = -source / problem.drift[self._axis]

    def at(self, points: Floats, gradient: bool) -> Floats:
        """Values of shape (1, n), or gradients in the user's coordinates, of shape (d, n)."""
        out = np.zeros(points.shape[::-1]) if gradient else np.full((1, len(points)), self._level)
        if self._axis is not None:
            places = points[:, self._axis] - self._middle
            values = self._slope * places
            slopes = np.full(len(places), self._slope)
            if self._slab is not None:
                values, slopes = self._slab.particular(places[None] / self._spread)
                sign = self._slab.direction[0] / self._spread
                values = self._source * values
                slopes = self._source * sign * slopes
            out[self._axis if gradient else 0] += slopes if gradient else values
        return out
