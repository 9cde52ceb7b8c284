"""The paper's step, and the radius that it walks by, in the forms that the walk loop takes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..geometry import Geometry
from ..problems import Field, Problem
from ..sampling import exp
from ..walks import Lanes, Samples, StepLaw, walk_problem
from ._paper_steps import Leg, Steps


class ModifiedDistance(Geometry):
    """The paper's r̄: the domain's own radius or the user's, and never negative.

    It stops a rounding error short of the boundary, which a walk with no shell would otherwise
    cross. A user's distance is a valid radius in walk coordinates, which only stretch lengths.
    """

    def __init__(self, problem: Problem, distance: Field | None) -> None:
        self._own = walk_problem(problem).geometry
        self._distance = distance
        self.frame = self._own.frame
        self.cost = self._own.cost
        self._margin = 2 * problem.domain.rounding * float(np.linalg.norm(self.frame.inverse, 2))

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
    consecutive walks that are all at the same step. A lane carries its clock, in the user's time,
    and the logarithm of its weight; a visit carries its time and its weight.
    """

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        steps: Steps,
        group: int,
        n_steps: int,
        extension: str,
    ) -> None:
        super().__init__(walk_problem(problem), "points" if steps.has_source else "nothing")
        self.geometry = geometry
        self.rows = {"clock": 0.0, "weight": 0.0}
        self._steps = steps
        self._group = group
        self._n_steps = n_steps
        self._projects = extension == "project"
        self._has_parts = len(problem.data.boundary.fields) > 1
        self._is_weighted = steps.rate > 0
        self._frame = self.problem.geometry.frame
        self._source_varies = problem.data.source.constant is None
        # Where it takes only a shift, visits are written in the user's coordinates at once.
        self._shift = self._frame.origin * self._frame.is_isotropic

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        leg, visit = self._steps.get(self._group, lanes.round % self._n_steps)
        where = lanes.radius, lanes.n, int(lanes.walks[0]) % leg.moves.shape[1]
        if visit is not None and self._source_varies:
            out = visits.position, visits.n, self._shift
            _visit_and_move(lanes.position, *where, leg.moves, visit.moves, *out)
        else:
            _move(lanes.position, *where, leg.moves)
        if visit is not None:
            self._record(visit, lanes, visits, where)
        if self._steps.keeps_time:
            _accrue(lanes["clock"], *where, leg.clock)
        if self._is_weighted:
            _accrue(lanes["weight"], *where, leg.log_weight)

    def source_samples(self, visits: Lanes) -> Samples:
        n = visits.n
        points = None
        if self._source_varies and self._frame.is_isotropic:
            points = visits.position[:, :n].T
        elif self._source_varies:
            points = self._frame.to_points(visits.position, n)
        weights = visits["weight"][:n]
        return Samples("source", visits.walks[:n], weights, points, self._times(visits))

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        n = ends.n
        exponents = ends["weight"][: ends.n]
        parts: Integers = np.zeros(n, np.intp)
        if self._projects or self._has_parts:
            points, parts = self.problem.geometry.exits(ends.position, n)
        if not self._projects:
            points = self._frame.to_points(ends.position, n)
        elif self.problem.speed > 0:
            gaps = self._frame.to_lanes(points) - ends.position[:, :n]
            exponents = exponents + np.einsum("j,jn->n", self.problem.drift, gaps)
        weights = np.exp(exponents) if self._is_weighted else None
        yield Samples("boundary", ends.walks[:n], weights, points, self._times(ends), parts)

    def _record(
        self, leg: Leg, lanes: Lanes, visits: Lanes, where: tuple[Floats, int, int]
    ) -> None:
        """Append each lane's visit, apart from its place."""
        n = lanes.n
        at = visits.n
        visits.walks[at : at + n] = lanes.walks[:n]
        visits.n = at + n
        times = visits["clock"][at : at + n]
        weights = visits["weight"][at : at + n]
        if self._steps.keeps_time:
            times[:] = lanes["clock"][:n]
            _accrue(times, *where, leg.clock)
        mean_time = 1 / (self.problem.dim * self.problem.time_scale)
        if self._is_weighted:
            _weigh(weights, lanes["weight"], mean_time, *where, leg.log_weight)
        else:
            np.square(lanes.radius[:n], out=weights)
            weights *= mean_time

    def _times(self, lanes: Lanes) -> Floats | None:
        return lanes["clock"][: lanes.n] if self._steps.keeps_time else None


@kernel
def _shorten(radius: Floats, n: int, margin: float) -> None:
    for i in range(n):
        shortened = radius[i] - margin
        radius[i] = shortened if shortened > 0.0 else 0.0


# The kernels below take n lanes in runs: lane 0 follows the given path, and later lanes wrap round.


@kernel
def _move(position: Floats, radius: Floats, n: int, path: int, directions: Floats) -> None:
    start = 0
    while start < n:
        size = min(directions.shape[1] - path, n - start)
        r = radius[start:]
        for row in range(len(position)):
            x = position[row, start:]
            direction = directions[row, path:]
            for i in range(size):
                x[i] += r[i] * direction[i]
        start = start + size
        path = 0


@kernel
def _visit_and_move(
    position: Floats,
    radius: Floats,
    n: int,
    path: int,
    directions: Floats,
    places: Floats,
    out: Floats,
    offset: int,
    shift: Floats,
) -> None:
    start = 0
    while start < n:
        size = min(places.shape[1] - path, n - start)
        r = radius[start:]
        for row in range(len(position)):
            x = position[row, start:]
            target = out[row, offset + start :]
            origin = shift[row]
            direction = directions[row, path:]
            place = places[row, path:]
            for i in range(size):
                here = x[i]
                length = r[i]
                target[i] = (here + length * place[i]) + origin
                x[i] = here + length * direction[i]
        start = start + size
        path = 0


@kernel
def _accrue(totals: Floats, radius: Floats, n: int, path: int, terms: Floats) -> None:
    start = 0
    while start < n:
        size = min(terms.shape[1] - path, n - start)
        total = totals[start:]
        r = radius[start:]
        a = terms[0, path:]
        b = terms[1, path:]
        for i in range(size):
            total[i] += r[i] * (a[i] + r[i] * b[i])
        start = start + size
        path = 0


@kernel
def _weigh(
    out: Floats, exponents: Floats, scale: float, radius: Floats, n: int, path: int, terms: Floats
) -> None:
    start = 0
    while start < n:
        size = min(terms.shape[1] - path, n - start)
        weight = out[start:]
        before = exponents[start:]
        r = radius[start:]
        a = terms[0, path:]
        b = terms[1, path:]
        for i in range(size):
            weight[i] = scale * r[i] * r[i] * exp(before[i] + r[i] * (a[i] + r[i] * b[i]))
        start = start + size
        path = 0
