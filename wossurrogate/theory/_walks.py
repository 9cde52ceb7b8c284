"""The paper's walks: the random numbers that all points share, and the step law that uses them.

With r = r̄(X) and the draws ξ, ρ, V and Y of the unit ball, a step visits X + rY at the time
τ + r²V with the weight r²/d, and then moves to X + rξ at the time τ + r²ρ. Drift b and killing k
multiply each weight by exp(b·(the path's displacement) − (k + |b|²/2) × its time).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..domains import Geometry
from ..problems import Field, Problem, prepare
from ..sampling import exp, normalised_gaussians, sample_exit_time, sample_occupation
from ..walks import Lanes, Samples, StepLaw, walk_problem
from ._hypotheses import short

Kind: TypeAlias = Literal["directions", "exit_times", "occupation"]

# Paths are drawn, and run, in groups of this many, so that memory does not grow with n.
_GROUP = 4096
_MOST_VALUES = 5 * 10**8
_KINDS: tuple[Kind, ...] = ("directions", "exit_times", "occupation")
_MOST_BYTES_KEPT = 2**28
# The draws of a few paths are repeated to about this length, so that loops over them vectorise.
_SHORTEST_RUN = 512


class Draws(NamedTuple):
    """The random variables of n walks of M steps, for the unit ball.

    Attributes
    ----------
    directions : ndarray of shape (n, M, d)
        The paper's ξ.
    exit_times : ndarray of shape (n, M)
        ρ, independent copies of ζ.
    occupation_times : ndarray of shape (n, M)
        V.
    occupation_places : ndarray of shape (n, M, d)
        Y.
    """

    directions: Floats
    exit_times: Floats
    occupation_times: Floats
    occupation_places: Floats


class SharedDraws:
    """Draws made on demand from (seed, kind, group, step).

    A step's draws do not depend on the number of steps, so a longer walk extends a shorter one.
    """

    def __init__(self, seed: int, dim: int, n_walks: int) -> None:
        self._seed = seed
        self._dim = dim
        self._n_walks = n_walks

    @property
    def n_groups(self) -> int:
        return -(-self._n_walks // _GROUP)

    def group_size(self, group: int) -> int:
        return min(_GROUP, self._n_walks - group * _GROUP)

    def rows(self, kind: Kind, group: int, step: int) -> Floats:
        """One column for each path of the group: the d rows of ξ, the row of ρ, or V above Y."""
        entropy = np.random.SeedSequence(self._seed, spawn_key=(_KINDS.index(kind), group, step))
        arguments = self._dim, self.group_size(group), np.random.default_rng(entropy)
        if kind == "directions":
            return normalised_gaussians(*arguments).T
        if kind == "exit_times":
            return sample_exit_time(*arguments)[None]
        return np.column_stack(sample_occupation(*arguments)).T

    def all(self, n_steps: int) -> Draws:
        if (n_values := self._n_walks * n_steps * (2 * self._dim + 2)) > _MOST_VALUES:
            raise ValueError(
                f"The draws are {short(n_values)} numbers, and at most {_MOST_VALUES} are held at "
                "once. Use fewer walks or steps."
            )
        directions, exit_times, occupation = (self._table(kind, n_steps) for kind in _KINDS)
        return Draws(directions, exit_times[..., 0], occupation[..., 0], occupation[..., 1:])

    def _table(self, kind: Kind, n_steps: int) -> Floats:
        groups = range(self.n_groups)
        steps = [np.hstack([self.rows(kind, g, k) for g in groups]).T for k in range(n_steps)]
        return np.stack(steps, axis=1)


class Leg(NamedTuple):
    """A passage from a sphere's centre, with one column for each path.

    For a radius r it moves by r × `moves`. The clock and the logarithm of the Girsanov weight each
    grow by r × row 0 + r² × row 1 of their arrays.
    """

    moves: Floats
    clock: Floats
    log_weight: Floats


class StepDraws(NamedTuple):
    """The passage to the sphere and, if there is a source, the passage to its sample."""

    exit: Leg
    visit: Leg | None


class StepCache:
    """Makes each step when it is first needed, and keeps it while memory allows."""

    def __init__(self, problem: Problem, draws: SharedDraws) -> None:
        self._operator = prepare(problem).operator
        self._draws = draws
        self.rate = self._operator.kappa**2 / 2
        self.keeps_time = prepare(problem).is_timed
        self.has_source = problem.data.source.constant != 0
        self._kept: dict[tuple[int, int], StepDraws] = {}
        self._n_bytes = 0

    def get(self, group: int, index: int) -> StepDraws:
        step = self._kept.get((group, index))
        if step is None:
            step = self._make(group, index)
            if self._n_bytes < _MOST_BYTES_KEPT:
                self._kept[group, index] = step
                self._n_bytes += sum(array.nbytes for leg in step if leg for array in leg)
        return step

    def _make(self, group: int, index: int) -> StepDraws:
        directions = self._draws.rows("directions", group, index)
        visit = None
        times = np.zeros(directions.shape[1])
        if self.keeps_time or self.rate > 0:
            times = self._draws.rows("exit_times", group, index)[0]
        if self.has_source:
            occupation = self._draws.rows("occupation", group, index)
            visit = self._leg(occupation[0], occupation[1:])
        return StepDraws(self._leg(times, directions), visit)

    def _leg(self, times: Floats, moves: Floats) -> Leg:
        clock = [np.zeros(len(times)), times / self._operator.time_scale]
        log_weight = [np.einsum("j,jn->n", self._operator.drift, moves), -self.rate * times]
        repeats = max(_SHORTEST_RUN // len(times), 1)
        arrays = (np.tile(rows, repeats) for rows in (moves, clock, log_weight))
        return Leg(*map(np.ascontiguousarray, arrays))


class PaperSettings(NamedTuple):
    n_walks: int
    n_steps: int
    distance: Any
    extension: str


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
        steps: StepCache,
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
        self._shift = self._frame.origin if self._frame.is_isotropic else 0 * self._frame.origin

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
        exponents = ends["weight"][:n]
        parts: Integers = np.zeros(n, np.intp)
        if self._projects or self._has_parts:
            points, parts = self.problem.geometry.exits(ends.position, n)
        if not self._projects:
            points = self._frame.to_points(ends.position, n)
        elif self.problem.drift.any():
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
        start += size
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
        start += size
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
        start += size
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
        start += size
        path = 0
