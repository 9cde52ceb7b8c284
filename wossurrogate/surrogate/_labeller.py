"""Labels from a clone of the user's estimator, and what they cost."""

from __future__ import annotations

import math
import warnings
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._arguments import Floats, brief
from ..domains import Ball, Box, Mesh
from ..estimators import Estimate, WoSEstimator
from ..problems import ExitFunctional, Problem, data_of
from ._deadline import Deadline
from ._scaling import root_mean_square

_PILOT_POINTS, _PILOT_WALKS = 128, 8


class Labels(NamedTuple):
    """Points of shape (n, d), with values and their standard errors."""

    points: Floats
    values: Floats
    std: Floats

    def take(self, rows: Any) -> Labels:
        return Labels(*(array[rows] for array in self))


def joined(*labels: Labels) -> Labels:
    return Labels(*map(np.concatenate, zip(*labels, strict=True)))


def twins(points: Floats, which: Any = 1) -> Floats:
    """The same points but for the last bits of one coordinate, which gives them other walks.

    Two labels of a point measure the noise. A label's own `std` cannot: after few walks it allows
    for outcomes that have not been seen, and may be many times the true scatter.
    """
    moved = points.copy()
    moved[:, 0] += 2 * which * np.spacing(points[:, 0])
    return moved


def fitted_clone(
    estimator: Any, problem: Problem, n_jobs: int | None, rng: np.random.Generator
) -> WoSEstimator:
    """A clone fitted on the problem. `rng` seeds it if it has no seed of its own."""
    if estimator is not None and not isinstance(estimator, WoSEstimator):
        raise TypeError(
            "estimator must be a WoSEstimator, such as WoSEstimator(n_walks=256), or None; "
            f"got {brief(estimator)}."
        )
    solver, seed = WoSEstimator() if estimator is None else clone(estimator), rng.integers(2**63)
    if solver.random_state is None:
        solver.set_params(random_state=int(seed))
    if n_jobs is not None:
        solver.set_params(n_jobs=n_jobs)
    return solver.fit(problem)


class Labeller:
    """Runs a fitted estimator with any number of walks.

    Attributes
    ----------
    deviation : float
        The root mean square, over the domain, of one walk's standard deviation.
    span : float
        The range of a few rough values of the solution.
    cost : float
        A walk's nominal seconds on one core. It is counted, not timed, so that plans repeat.
    seconds : float
        A walk's measured seconds, for use under `max_time` only.
    """

    def __init__(self, solver: WoSEstimator, rng: np.random.Generator) -> None:
        self._solver, self.problem = solver, solver.problem_
        self._own: dict[str, Any] = {"n_walks": solver.n_walks, "tol": solver.tol}
        self.max_walks, self.n_walks_run = int(solver.max_walks), 0
        points = self.problem.domain.sample(_PILOT_POINTS, rng)
        self._estimate(points[:2], 2)  # Compiles the kernels, which is no part of a walk's time.
        self.seconds = math.inf
        pilot = self._estimate(np.vstack([points, twins(points)]), _PILOT_WALKS)
        first, second = np.split(pilot.value, 2)
        self.deviation = root_mean_square(first - second) * math.sqrt(_PILOT_WALKS / 2)
        self.cost = (float(pilot.mean_steps.mean()) + 5) * _step_cost(self.problem)
        self.span = float(np.ptp(pilot.value))

    def own_walks(self) -> int:
        """About how many walks the estimator's own settings give a point."""
        n_walks, tol = int(self._own["n_walks"]), self._own["tol"]
        wanted = n_walks if tol is None else min(self.deviation / tol, 1e6) ** 2
        return max(n_walks, int(min(wanted, self.max_walks)))

    def walks_within(self, deadline: Deadline) -> float:
        return deadline.left() / self.seconds

    def label(self, points: Floats, n_walks: int | None) -> Labels:
        """With `n_walks` None, the estimator's own `n_walks` and `tol` hold."""
        estimate = self._estimate(points, n_walks)
        return Labels(points, estimate.value, estimate.std)

    def label_in_halves(self, points: Floats, n_walks: int, visits: Any) -> tuple[Labels, Floats]:
        """Labels, and for each a sample of its noise: half the difference between its halves.

        `visits` counts each point's earlier labels, of which the new one is independent.
        """
        pairs = np.vstack([twins(points, 2 * visits), twins(points, 2 * visits + 1)])
        both = self._estimate(pairs, n_walks // 2)
        (first, second), std = np.split(both.value / 2, 2), np.hypot(*np.split(both.std / 2, 2))
        return Labels(points, first + second, std), first - second

    def label_until(self, deadline: Deadline, points: Floats, n_walks: int | None) -> Labels:
        """As many of the leading points as there is time for, and at least two."""
        per_point, done = n_walks or self.own_walks(), 0
        chunks: list[Labels] = []
        size = max(int(0.05 / (self.cost * per_point)), 2)
        while done < len(points):
            # The measured speed is rough, so no chunk is given all the time that is left.
            affordable = 0.7 * self.walks_within(deadline) / per_point
            if chunks and affordable < 1 + done / 50:
                break
            count = int(max(min(size, affordable), 2))
            chunks.append(self.label(points[done : done + count], n_walks))
            done, size = done + count, 4 * size
        return joined(*chunks)

    def _estimate(self, points: Floats, n_walks: int | None) -> Estimate:
        self._solver.set_params(
            **(self._own if n_walks is None else {"n_walks": n_walks, "tol": None})
        )
        start = perf_counter()
        with warnings.catch_warnings():
            # Labels need absolute accuracy only.
            warnings.filterwarnings("ignore", ".*killing leaves a few walks", UserWarning)
            estimate = self._solver.estimate(points)
        count = int(estimate.n_walks.sum())
        self.n_walks_run += count
        self.seconds = (perf_counter() - start) / max(count, 1)
        return estimate


def _step_cost(problem: Problem) -> float:
    """Nominal seconds for one step, good to a factor of about three."""
    domain = problem.domain
    geometry = 1 if isinstance(domain, Box | Ball) else 12 if isinstance(domain, Mesh) else 3
    is_tilted = data_of(problem).varying or problem.drift.any() or problem.killing
    law = 5 if isinstance(problem, ExitFunctional) else 2 if is_tilted else 0
    source = 4 if data_of(problem).source.constant is None else 0
    return 2e-9 * domain.dim * (geometry + law + source)
