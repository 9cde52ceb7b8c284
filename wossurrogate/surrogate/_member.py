"""One problem as a surrogate sees it: where it may put points, and what is known there."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._arguments import Booleans, Floats
from ..estimators import WoSEstimator, data_peaks
from ..problems import PointSource, Problem
from ._jumps import Jump, find_jump
from ._points import boundary_data, is_in_window

#: u is infinite at a point source, so surrogates leave out this share of the domain's size.
POINT_SOURCE_RADIUS = 0.005
# A point that has left the domain is put back at this share of its distance from the boundary.
_SETBACK = 1e-3
# A point is beside a peak within this many of its radii. In 3-d, a thousandth of a peak's height is
# left there. Points are drawn from the nearest distance on, evenly in its logarithm.
_RADII = 30.0
_NEAREST_RADII = 0.4


class Member:
    """A problem, its fitted estimator, and the values of its family's parameters, if it has one."""

    def __init__(self, problem: Problem, parameters: Floats, estimator: WoSEstimator, seed: int):
        self.problem = problem
        self.parameters = parameters
        self._seed = seed
        self.solver = estimator.fit(problem)
        self.domain = problem.domain
        self.size = float(np.ptp(self.domain.bounds, axis=0).max())
        sources = problem.data.concentrated
        self.poles = [s.position for s in sources if isinstance(s, PointSource)]
        if self.domain.dim == 1:
            self.poles = []

    @cached_property
    def jump(self) -> Jump | None:
        return find_jump(self.problem, self.domain, np.random.default_rng(self._seed))

    @cached_property
    def peaks(self) -> Floats:
        """The places, of shape (n, d), where the data are concentrated."""
        return self._peaks_and_radii[:, :-1]

    @cached_property
    def _peaks_and_radii(self) -> Floats:
        rows = list(np.column_stack(data_peaks(self.solver)))
        for source in reversed(self.problem.data.concentrated):
            radius = np.ptp(source.bounds, axis=0).max() / 4 or POINT_SOURCE_RADIUS * self.size
            rows.insert(0, np.append(source.bounds.mean(axis=0), radius))
        table = np.reshape(rows, (-1, self.domain.dim + 1))
        return table[is_in_window(self.domain, table[:, :-1])]

    def beside_peaks(self, n: int, rng: np.random.Generator) -> Floats:
        """Up to n points that can be labelled, on the slopes of a peak and at its foot."""
        if not len(self.peaks):
            return self.peaks
        rows = rng.choice(self._peaks_and_radii, 3 * n)
        radii = _NEAREST_RADII * (_RADII / _NEAREST_RADII) ** rng.random((3 * n, 1))
        lengths = rows[:, -1:] * radii / self.domain.dim**0.5
        points = rows[:, :-1] + lengths * rng.standard_normal((3 * n, self.domain.dim))
        return points[self.admits(points)][:n]

    def nearby(self, points: Floats, rng: np.random.Generator) -> Floats:
        lengths = self.domain.signed_distance_bound(points).clip(max=0.2 * self.size)[:, None] / 2
        moved = points + lengths * rng.standard_normal(points.shape) / self.domain.dim**0.5
        return np.where(self.admits(moved)[:, None], moved, points)

    def is_beside_peak(self, points: Floats) -> Booleans:
        is_near = np.zeros(len(points), bool)
        for *place, radius in self._peaks_and_radii if len(self.peaks) else ():
            is_near |= np.linalg.norm(points - place, axis=1) < _RADII * radius
        return is_near

    def admits(self, points: Floats) -> Booleans:
        """Which points can be labelled by walks."""
        admitted = self.domain.signed_distance_bound(points) > 4 * self.domain.rounding
        admitted &= is_in_window(self.domain, points)
        for pole in self.poles:
            admitted &= np.linalg.norm(points - pole, axis=1) >= POINT_SOURCE_RADIUS * self.size
        return admitted

    def moved_inside(self, points: Floats) -> Floats:
        """Points that are outside the domain or its window, put just inside the nearest edge."""
        points = points.copy()
        for shape in filter(None, [getattr(self.domain, "window", None), self.domain]):
            if (outside := shape.signed_distance_bound(points) <= 0).any():
                feet = shape.closest_points(points[outside])[0]
                points[outside] = feet + _SETBACK * (feet - points[outside])
        return points

    def on_boundary(self, points: Floats) -> Floats:
        """The nearest boundary points, with u in a last column: NaN where it is not given."""
        if not self.domain.part_groups():  # The whole space
            return np.column_stack([points, np.full(len(points), np.nan)])
        feet, parts = self.domain.closest_points(points)
        return np.column_stack([feet, boundary_data(self.problem, feet, parts)])
