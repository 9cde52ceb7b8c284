"""Runs the paper's walks for blocks of points: all that a worker needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, brief
from ..estimators import Broadcast, Solver, Tally, run_in_order
from ..networks import ReluNetwork
from ..problems import Field, Problem
from ..walks import Lanes, Walker, walk_problem
from ._draws import SharedDraws
from ._large_numbers import short
from ._paper_law import ModifiedDistance, PaperLaw
from ._paper_steps import Steps
from ._walk_networks import check_scalar_network

_MOST_STEPS = 10**7
_MOST_WALKS = 10**10
_COORDINATES_IN_A_BATCH = 2**17
_N_PROBES = 257
# A distance that is too large by this fraction of the domain's size is put down to rounding.
_SLACK = 1e-7


class PaperSettings(NamedTuple):
    n_walks: int
    n_steps: int
    distance: Any
    extension: str


class PaperSolver:
    def __init__(self, problem: Problem, settings: PaperSettings, seed: int) -> None:
        self.problem = problem
        self.settings = settings
        self._seed = seed
        self.draws = SharedDraws(seed, problem.domain.dim, settings.n_walks)
        self._steps = Steps(problem, self.draws)
        self._distance = _as_distance(settings.distance, problem.domain.dim)
        self._geometry = ModifiedDistance(problem, self._distance)
        self._slack = _SLACK * walk_problem(problem).diameter + 4 * problem.domain.rounding
        self._broadcast = Broadcast(self)

    def try_functions(self) -> None:
        """Call the user's functions on a few points, so that a fault shows at once."""
        problem = self.problem
        rng = np.random.default_rng(0)
        n = _N_PROBES + (problem.domain.dim == _N_PROBES)
        inside = problem.domain.sample(n, rng)
        times = np.zeros(n)
        points, parts = problem.domain.closest_points(inside)
        true_distances = np.linalg.norm(inside - points, axis=1)
        ends = points if self.settings.extension == "project" else inside.copy()
        problem.data.boundary(ends, parts, times)
        problem.data.source(inside.copy(), times)
        if self._distance is None:
            return
        radii = self._distance(inside.copy())
        if radii.max() <= 0:
            raise ValueError(
                f"distance is not positive at any of {n} points inside, so walks would not move. "
                "It must be positive inside, unlike the function of a SignedDistance."
            )
        stretched = np.linalg.norm((inside - points) @ self._geometry.frame.inverse, axis=1)
        worst = int(np.argmax(radii - stretched))
        if radii[worst] > stretched[worst] + self._slack:
            raise ValueError(
                f"distance gives {radii[worst]:.6g} at {brief(inside[worst])}, where the boundary "
                f"is {true_distances[worst]:.6g} away. A (β, δ)-distance never exceeds that."
            )

    def tally(self, points: Floats, n_jobs: int | None) -> Tally:
        """The statistics of the walks from interior points. Batches depend on the work alone."""
        n_walks, n_steps = self.settings[:2]
        if n_walks > _MOST_WALKS or n_steps > _MOST_STEPS:
            raise ValueError(
                f"A run takes at most {_MOST_WALKS:.0e} walks of {_MOST_STEPS:.0e} steps; got "
                f"n_walks={short(n_walks)} and n_steps={short(n_steps)}. A plan's numbers prove a "
                "rate, and are not meant to be run: use far smaller ones."
            )
        size = max(_COORDINATES_IN_A_BATCH // (points.shape[1] * self.draws.group_size(0)), 1)
        batches = (
            (first, points[first : first + size], group)
            for group in range(self.draws.n_groups)
            for first in range(0, len(points), size)
        )
        total = Tally.empty(1, len(points))
        with run_in_order(PaperSolver._run, self._broadcast, batches, n_jobs) as results:
            for first, tally in results:
                total.absorb(first, tally)
        return total

    def _run(self, batch: tuple[int, Floats, int], check: Callable[[], None]) -> tuple[int, Tally]:
        (first, points, group) = batch
        n_steps = self.settings.n_steps

        def watch(lanes: Lanes) -> None:
            if self._distance is not None and lanes.round % n_steps == 0:
                self._check_inside(lanes)

        law = PaperLaw(
            self.problem, self._geometry, self._steps, group, n_steps, self.settings.extension
        )
        counts = np.full(len(points), self.draws.group_size(group))
        walker = Walker(law.problem, law.need, law)
        # A shell that is never reached, so that only the step count ends a walk.
        starts = walker.starts(points, 0, shell=np.full(len(points), -np.inf))
        walks = walker.run(starts, counts, n_steps, watch=watch, check=check)
        payoffs = Solver(self.problem).payoffs(walks)
        return first, Tally.of(counts, payoffs[None], walks.steps, [])

    def _check_inside(self, lanes: Lanes) -> None:
        clearance = np.empty(lanes.n)
        self._geometry.clearance(lanes.position, lanes.n, clearance)
        if clearance.min() < -self._slack:
            point = self._geometry.frame.to_points(lanes.position, lanes.n)[clearance.argmin()]
            raise ValueError(
                f"distance led a walk out of the domain, to {brief(point)}. A (β, δ)-distance "
                "never exceeds the true one."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return PaperSolver, (self.problem, self.settings, self._seed)


def _as_distance(distance: Any, dim: int) -> Field | None:
    if distance is None:
        return None
    if isinstance(distance, ReluNetwork):
        check_scalar_network("distance", distance, dim)
    elif not callable(distance):
        raise TypeError(
            f"distance must be a function of X, a ReluNetwork or None; got {brief(distance)}."
        )
    return Field("distance", distance, dim)
