"""The paper's step, and the radius that it walks by, in the forms that the walk loop takes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel
from ..domains._geometry import Geometry
from ..problems import ExitFunctional
from ..problems._field import Field
from ..problems._problem import Problem
from ..walks._lanes import Lanes
from ..walks._law import Samples, StepLaw
from ._draws import Kind, SharedDraws

# The carried rows.
_CLOCK, _START_TILT = 0, 1


class ModifiedDistance(Geometry):
    """The paper's r̄: the domain's own radius or the user's, and never negative.

    It stops a rounding error short of the boundary, which a walk with no shell would otherwise
    cross. A user's distance is a valid radius in walk coordinates, which only stretch lengths.
    """

    def __init__(self, problem: Problem, distance: Field | None) -> None:
        self._own, self._distance = problem._whitened.geometry, distance
        self.frame = self._own.frame
        self._margin = 2 * problem.domain._rounding * float(np.linalg.norm(self.frame.inverse, 2))

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        if self._distance is None:
            self._own.radius(lanes, n, out)
        else:
            out[:n] = self._distance(self.frame.to_points(lanes, n))
        _shorten(out, n, self._margin)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self._own.clearance(lanes, n, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self._own.exits(lanes, n)


class PaperLaw(StepLaw):
    """Uniform steps with sampled times and Girsanov weights, for one group of shared paths.

    Walk w follows path w mod the group's size. No walk ends early, so the lanes always hold
    consecutive walks that are all at the same step.
    """

    carried = (0.0, 0.0)

    def __init__(
        self, problem: Problem, draws: SharedDraws, group: int, n_steps: int, extension: str
    ) -> None:
        super().__init__(problem._whitened)
        self._draws, self._group, self._n_steps = draws, group, n_steps
        self._projects, self._has_parts = extension == "project", len(problem._boundary.fields) > 1
        self._rate = self.problem.screening**2 / 2
        self._fields_take_time = isinstance(problem, ExitFunctional)
        self._keeps_time = self._rate > 0 or self._fields_take_time
        self.samples_source = problem._source.constant != 0
        self._source_varies = problem._source.constant is None

    def starts_at(self, points: Floats, geometry: Geometry) -> Lanes:
        """Start points whose shell is never reached, so that only the step count ends a walk."""
        n, position = len(points), geometry.frame.to_lanes(points)
        radius = np.empty(n)
        geometry.radius(position, n, radius)
        lanes = self.starts(position, radius, np.full(n, -1.0), np.zeros(n, np.uint64))
        _dot(lanes.position, self.problem.drift, n, lanes.carried[_START_TILT])
        return lanes

    def step(self, lanes: Lanes, visits: Lanes, scratch: Floats) -> None:
        def rows(kind: Kind) -> Floats:
            return self._draws.rows(kind, self._group, lanes.round % self._n_steps)

        n, first = lanes.n, int(lanes.walks[0]) % self._draws.group_size(self._group)
        dim, radius = self.problem.dim, lanes.radius
        if self.samples_source:
            occupation, at = rows("occupation"), visits.n
            visits.state[:, at : at + n] = lanes.state[:, :n]
            visits.walks[at : at + n] = lanes.walks[:n]
            _advance(visits.position, at, dim, radius, n, False, occupation[1:], first)
            _advance(visits.carried, at, 1, radius, n, True, occupation[:1], first)
            visits.n += n
        if self._keeps_time:
            _advance(lanes.carried, 0, 1, radius, n, True, rows("exit_times"), first)
        _advance(lanes.position, 0, dim, radius, n, False, rows("directions"), first)

    def source_samples(self, visits: Lanes) -> Samples:
        n, problem = visits.n, self.problem
        weights = np.square(visits.radius[:n])
        weights *= 1 / (problem.dim * problem.time_scale)
        if self._rate > 0:
            weights *= self._girsanov_weights(visits, visits.position)
        if not self._source_varies:
            return Samples("source", visits.walks[:n], weights)
        points = problem.geometry.frame.to_points(visits.position, n)
        return Samples("source", visits.walks[:n], weights, points, self._times(visits))

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        n, geometry, position = ends.n, self.problem.geometry, ends.position
        parts: Integers = np.zeros(n, np.intp)
        if self._projects or self._has_parts:
            points, parts = geometry.exits(position, n)
        if not self._projects:
            points = geometry.frame.to_points(position, n)
        elif self.problem.speed > 0:
            position = geometry.frame.to_lanes(points)
        weights = self._girsanov_weights(ends, position) if self._rate > 0 else None
        yield Samples("boundary", ends.walks[:n], weights, points, self._times(ends), parts)

    def _girsanov_weights(self, lanes: Lanes, position: Floats) -> Floats:
        exponents = np.empty(lanes.n)
        _dot(position, self.problem.drift, lanes.n, exponents)
        _subtract(exponents, lanes.carried[_START_TILT], self._rate, lanes.carried[_CLOCK])
        return np.exp(exponents, out=exponents)

    def _times(self, lanes: Lanes) -> Floats | None:
        clocks = lanes.carried[_CLOCK, : lanes.n]
        return clocks / self.problem.time_scale if self._fields_take_time else None


@kernel
def _shorten(radius: Floats, n: int, margin: float) -> None:
    for i in range(n):
        shortened = radius[i] - margin
        radius[i] = shortened if shortened > 0.0 else 0.0


@kernel
def _advance(
    state: Floats,
    offset: int,
    n_rows: int,
    radius: Floats,
    n: int,
    is_squared: bool,
    draws: Floats,
    first_path: int,
) -> None:
    """Add the radius, or its square, times each lane's draws to the columns from `offset` on."""
    start, path = 0, first_path
    while start < n:
        size = min(draws.shape[1] - path, n - start)
        length = radius[start:]
        for row in range(n_rows):
            target, draw = state[row, offset + start :], draws[row, path:]
            for i in range(size):
                target[i] += (length[i] * length[i] if is_squared else length[i]) * draw[i]
        start, path = start + size, 0


@kernel
def _dot(position: Floats, vector: Floats, n: int, out: Floats) -> None:
    for i in range(n):
        out[i] = 0.0
    for row in range(len(vector)):
        x, factor = position[row], vector[row]
        if factor != 0.0:
            for i in range(n):
                out[i] += factor * x[i]


@kernel
def _subtract(exponents: Floats, start_tilts: Floats, rate: float, clocks: Floats) -> None:
    for i in range(len(exponents)):
        exponents[i] -= start_tilts[i] + rate * clocks[i]
