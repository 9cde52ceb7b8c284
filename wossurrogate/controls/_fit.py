"""Fits a control in stages, for as long as they pay, and keeps the most efficient one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..problems import EllipticProblem
from . import _costs
from ._basis import Basis
from ._boundary import Boundary, Samples
from ._control import Control
from ._equation import Equation
from ._least_squares import least_squares, one_thread
from ._pilot import Pilot
from ._sources import SourceModel, source_models

# What any fit may spend, however few the walks: 20 ms.
_FREE_OPERATIONS = 2e7
_MAX_SOLUTIONS = 1600
# Less than this gain in efficiency is within the noise of the pilot.
_WORTHWHILE = 1.25
_MAX_IDLE_STAGES = 2
_MAX_STAGES = 16
_RELATIVE_ROUNDING = 2e-15


def fit_control(
    problem: EllipticProblem,
    *,
    n_walks: float,
    steps_per_walk: float,
    rng: np.random.Generator,
    has_tolerance: bool = False,
) -> Control | None:
    """An exact solution that is close to the problem's, or None if none pays for its evaluation.

    Parameters
    ----------
    problem : EllipticProblem
    n_walks : float
        The plain walks for each point that the settings imply. It sets the effort.
    steps_per_walk : float
    rng : numpy.random.Generator
    has_tolerance : bool, default=False
        Whether a lower variance will mean fewer walks, rather than a lower error.
    """
    with one_thread():
        return _best_control(problem, _Budget(n_walks, steps_per_walk, has_tolerance), rng)


@dataclass(frozen=True)
class _Budget:
    n_walks: float
    steps: float
    has_tolerance: bool

    @property
    def rarest(self) -> float:
        """The number of walks among which one rare walk is taken to count."""
        return min(self.n_walks, 8192.0)

    def operations(self, walk_cost: float, gain: float) -> float:
        """What the set-up may cost in all, once the efficiency has risen by `gain`.

        The number of points is unknown, so even a single one must repay the spending.
        """
        one_point = self.n_walks * walk_cost
        earned = min(one_point * min(0.15 + (gain - 1) / 2, 48.0), 5e8 + one_point)
        if self.has_tolerance:
            earned = min(earned, 16 * one_point / gain)
        return _FREE_OPERATIONS + earned


class _Trial(NamedTuple):
    """A control, and its costs in operations × variance, with and without the rarest walks."""

    control: Control
    cost: float
    guarded_cost: float
    source_share: float


class _Judge:
    def __init__(
        self, problem: EllipticProblem, pilot: Pilot, spread: Samples, budget: _Budget
    ) -> None:
        self._problem, self._pilot, self._budget = problem, pilot, budget
        self.scale = max(pilot.scale, float(np.abs(spread.values).max()))

    def __call__(self, control: Control, errors: Floats) -> _Trial:
        control = replace(control, reach=float(np.abs(errors).max()))
        variance, from_source = self._pilot.variances(control, self.scale)
        variance += (control.rounding / self.scale) ** 2
        # A spike that few walks meet widens the error bar by reach/n, so it counts as variance.
        guarded = variance + (control.reach / self.scale) ** 2 / self._budget.rarest
        samples_source = not control.covers_source
        operations = _costs.walk(self._problem, self._budget.steps, samples_source)
        if control.families:
            operations += control.cost(self._pilot.visits_per_walk)
        share = from_source / variance if variance else 0.0
        return _Trial(control, operations * variance, operations * guarded, share)


def _best_control(
    problem: EllipticProblem, budget: _Budget, rng: np.random.Generator
) -> Control | None:
    domain, has_source = problem.domain, problem._source.constant != 0
    level = problem._boundary.constant
    if not has_source and (level == 0 or (level is not None and not problem.killing)):
        return None
    points, parts = domain._sample_boundary(192, rng)
    boundary = Boundary(problem, Equation.of(problem, points), rng)
    spread = Samples.joined(boundary.samples(points, parts), boundary.landmarks(64))

    walk_cost = _costs.walk(problem, budget.steps, has_source)
    pilot_walks = int(np.clip(budget.operations(walk_cost, 1.0) / 8 / walk_cost, 64, 1024))
    pilot = Pilot(problem, boundary, pilot_walks)
    judge = _Judge(problem, pilot, spread, budget)
    if judge.scale == 0:
        return None
    nothing = Control(boundary.equation, (), SourceModel(is_exact=not has_source))
    plain = best = judge(nothing, _centred(nothing, Samples.joined(spread, pilot.exits).values))
    if plain.guarded_cost == 0:
        return None

    basis = Basis(boundary, spread, budget.rarest)
    spent, idle = pilot_walks * walk_cost + _costs.PILOT, 0
    for trial in _stages(problem, boundary, basis, pilot, judge):
        spent += _costs.least_squares(domain, len(basis.training.values), basis.size)
        idle = 0 if _WORTHWHILE * trial.guarded_cost < best.guarded_cost else idle + 1
        if trial.guarded_cost < best.guarded_cost and trial.cost <= plain.cost:
            best = trial
        allowed = budget.operations(walk_cost, plain.guarded_cost / best.guarded_cost)
        n_rows, n_columns = basis.next_shape
        if (
            idle > _MAX_IDLE_STAGES - (best is not plain)
            or n_columns > _MAX_SOLUTIONS
            or spent + _costs.least_squares(domain, n_rows, n_columns) > allowed
        ):
            break
    return best.control if _WORTHWHILE * best.guarded_cost < plain.guarded_cost else None


def _stages(
    problem: EllipticProblem, boundary: Boundary, basis: Basis, pilot: Pilot, judge: _Judge
) -> Iterator[_Trial]:
    """Ever larger controls, until one is exact."""
    models = source_models(problem, boundary.equation, boundary.rng)
    model = next(models, SourceModel())
    for _ in range(_MAX_STAGES):
        control = _fitted(boundary.equation, basis, model)
        validation = basis.validation()
        seen = Samples.joined(basis.training, validation, pilot.exits)
        errors = _centred(control, seen.values - control.at_lanes(seen.lanes))
        trial = judge(control, errors)
        yield trial
        closer = next(models, None) if trial.source_share > 0.2 else None
        model = closer or model
        if boundary.equation.dim > 1 and trial.control.reach > 30 * control.rounding:
            basis.grow(validation, errors[: -len(pilot.exits.values)])
        elif closer is None:
            return


def _fitted(equation: Equation, basis: Basis, model: SourceModel) -> Control:
    lanes, values = basis.training.lanes, basis.training.values
    columns = np.vstack([family.columns(lanes) for family in basis.families])
    coefficients, _ = least_squares(columns, values - model.solution_program(lanes)[0])
    shares = np.split(coefficients, np.cumsum([family.size for family in basis.families])[:-1])
    families = tuple(
        family.with_coefficients(share)
        for family, share in zip(basis.families, shares, strict=True)
    )
    magnitude = (np.abs(coefficients) @ np.abs(columns, out=columns)).max()
    magnitude += model.magnitude(lanes) + np.abs(values).max()
    # Exponents are as large as κ and the dimension, and their rounding is a relative error.
    rounding = _RELATIVE_ROUNDING * (equation.dim + equation.kappa * equation.radius) * magnitude
    return Control(equation, families, model, rounding=float(rounding))


def _centred(control: Control, errors: Floats) -> Floats:
    """Without killing every walk has weight 1, so a constant error costs nothing."""
    return errors if control.equation.killing else errors - np.median(errors)
