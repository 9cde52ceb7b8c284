"""Fits a control in stages, for as long as they pay, and keeps the most efficient one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..problems import EllipticProblem
from ..walks import Walker
from . import _costs
from ._basis import Basis
from ._boundary import Boundary, BoundaryPoints
from ._budget import FitBudget
from ._control import Control
from ._least_squares import least_squares
from ._pilot import Pilot
from ._sources import SourceModel, source_models

_MAX_SOLUTIONS = 1600
# Less than this gain in efficiency is within the noise of the pilot.
_WORTHWHILE = 1.25
_MAX_STAGES = 16
_RELATIVE_ROUNDING = 2e-15
# The ridge stops a fit at about seven digits.
_LARGEST_GAIN = 1e14
# The weight of plain boundary values beside the differences between walks from one start.
_LEVEL_WEIGHT = 0.3
# A walk meets a wall at about this share of its steps, and then needs v's gradient as well.
_CONTACTS_PER_STEP = 0.25
_GRADIENT_COST = 2.5
# With walls, stages that gain nothing go on while the budget lasts, until they have gained this.
_GAIN_ONCE_RESOLVED = 100.0
_N_FOR_BALANCE = 2048
_MOST_BALANCE = 100.0


class _Trial(NamedTuple):
    """A control, and its costs in operations × variance, with and without the rarest walks."""

    control: Control
    cost: float
    guarded_cost: float
    source_share: float


class _Scorer:
    def __init__(self, pilot: Pilot, spread: BoundaryPoints, budget: FitBudget) -> None:
        self.pilot = pilot
        self._budget = budget
        self._sourceless = Walker(budget.walker.problem, "nothing")
        self.scale = max(pilot.scale, float(np.abs(spread.values).max()))

    def __call__(self, control: Control, errors: Floats) -> _Trial:
        control = replace(control, reach=float(np.abs(self.centred(errors)).max()))
        variance, from_source = self.pilot.variances(control, self.scale)
        variance += (control.rounding / self.scale) ** 2
        # A spike that few walks meet widens the error bar by reach/n, so it counts as variance.
        guarded = variance + min(control.reach / self.scale, 1e100) ** 2 / self._budget.rarest
        walker = self._sourceless if control.covers_source else self._budget.walker
        operations = walker.cost(self._budget.steps)
        if control.families:
            contacts = _CONTACTS_PER_STEP * self._budget.steps * bool(self.pilot.contacts_per_walk)
            operations += control.cost(self.pilot.visits_per_walk) * (1 + _GRADIENT_COST * contacts)
        share = from_source / variance if variance else 0.0
        return _Trial(control, operations * variance, operations * guarded, share)

    def centred(self, errors: Floats) -> Floats:
        """Where every walk ends on the boundary with weight 1, a constant error costs nothing."""
        whitened = self._budget.walker.problem
        loses_weight = whitened.killing or whitened.can_escape or whitened.walls
        return errors if loses_weight else errors - np.median(errors)


def best_control(
    problem: EllipticProblem, budget: FitBudget, rng: np.random.Generator
) -> Control | None:
    domain = problem.domain
    has_source = problem.data.source.constant != 0
    level = problem.data.boundary.constant
    loses_walks = bool(problem.killing) or budget.walker.problem.can_escape
    if not has_source and (level == 0 or (level is not None and not loses_walks)):
        return None
    if domain.is_open and not len(domain.draw_boundary(1, rng)[1]):
        return None
    boundary = Boundary(problem, rng)
    spread = boundary.spread

    pilot = Pilot(problem, budget.walker, boundary, *budget.size_pilot(1 / 8, 1024))
    score = _Scorer(pilot, spread, budget)
    if score.scale == 0:
        return None
    nothing = Control(boundary.equation, (), SourceModel(is_exact=not has_source))
    plain = best = score(nothing, BoundaryPoints.joined(spread, pilot.exits).values)
    if plain.guarded_cost == 0:
        return None

    basis = Basis(boundary, budget)
    training_walks = None
    if domain.dim > 3 and _costs.stage(budget.walker, *basis.next_shape, 1024) <= budget.left:
        # In many dimensions walks end near their starts, and it is their differences that count.
        if boundary.walls is None:
            training_walks = Pilot(
                problem, budget.walker, boundary, *budget.size_pilot(1 / 6, 3072)
            )
        basis.skip_stage()
    n_training_walks = 0 if training_walks is None else len(training_walks.exits.values)
    idle = 0
    for trial in _stages(problem, basis, training_walks, score):
        budget.spent += _costs.stage(
            budget.walker, len(basis.training.values), basis.size, n_training_walks
        )
        idle = 0 if _WORTHWHILE * trial.guarded_cost < best.guarded_cost else idle + 1
        # Narrower error bars are no gain if the error itself grows, beyond rounding.
        is_no_worse = trial.cost <= plain.cost + plain.guarded_cost / _LARGEST_GAIN
        if trial.guarded_cost < best.guarded_cost and is_no_worse:
            best = trial
        gain = budget.gain = plain.guarded_cost / best.guarded_cost
        patience = 2 if best is plain else 1 if gain < _LARGEST_GAIN / 100 else 0
        if boundary.walls is not None and gain < _GAIN_ONCE_RESOLVED:
            patience = _MAX_STAGES
        if idle > patience or gain > _LARGEST_GAIN or basis.next_shape[1] > _MAX_SOLUTIONS:
            break
        if _costs.stage(budget.walker, *basis.next_shape, n_training_walks) > budget.left:
            break
    return best.control if _WORTHWHILE * best.guarded_cost < plain.guarded_cost else None


def _stages(
    problem: EllipticProblem, basis: Basis, training_walks: Pilot | None, score: _Scorer
) -> Iterator[_Trial]:
    """Ever larger controls, until one is exact."""
    boundary = basis.boundary
    exits = score.pilot.exits
    models = source_models(problem, boundary.equation, basis.budget, boundary.rng)
    model = next(models, SourceModel())
    for _ in range(_MAX_STAGES):
        control = _fitted(basis, model, training_walks)
        validation = basis.validation()
        seen = BoundaryPoints.joined(basis.training, validation, exits)
        errors = score.centred(control.misfits(seen))
        trial = score(control, errors)
        yield trial
        closer = next(models, None) if trial.source_share > 0.2 else None
        model = closer or model
        if boundary.equation.dim > 1 and trial.control.reach > 30 * control.rounding:
            basis.grow(validation, errors[: len(errors) - len(exits.values)])
        elif closer is None:
            return


def _fitted(basis: Basis, model: SourceModel, training_walks: Pilot | None) -> Control:
    equation = basis.boundary.equation
    lanes = basis.training.lanes
    values = basis.training.values
    particular = Control(equation, (), model)
    rows = columns = basis.training.left_sides(basis.columns, basis.slopes)
    targets = particular.misfits(basis.training)
    if (even := _for_balance(basis.boundary, len(values))) is not None:
        rows = np.column_stack([rows, even.left_sides(basis.columns, basis.slopes).sum(axis=1)])
        targets = np.append(targets, particular.misfits(even).sum())
    if training_walks is not None:
        differences = training_walks.exit_deviations(basis.columns(training_walks.exits.lanes))
        rows = np.hstack([_LEVEL_WEIGHT * columns, differences])
        targets = np.hstack(
            [_LEVEL_WEIGHT * targets, np.add(*training_walks.deviations(particular))]
        )
    coefficients = least_squares(rows, targets)[0] if basis.size else np.empty(0)
    shares = np.split(coefficients, np.cumsum([family.size for family in basis.families]))[:-1]
    families = tuple(
        family.with_coefficients(share)
        for family, share in zip(basis.families, shares, strict=True)
    )
    magnitude = (np.abs(coefficients) @ np.abs(columns, out=columns)).max()
    magnitude += model.magnitude(lanes) + np.abs(values).max()
    # Exponents are as large as κ and the dimension, and their rounding is a relative error.
    rounding = _RELATIVE_ROUNDING * (equation.dim + equation.kappa * equation.radius) * magnitude
    return Control(equation, families, model, rounding=float(rounding))


def _for_balance(boundary: Boundary, n_rows: int) -> BoundaryPoints | None:
    """Even points on the walls, weighted so that their misfits sum to one further condition.

    Where little is absorbed, the misfit's mean moves u much more than its size suggests.
    """
    walls = boundary.walls
    if walls is None or (gain := walls.amplification) < 2:
        return None
    points, parts = boundary.domain.draw_boundary(_N_FOR_BALANCE, boundary.rng)
    points = points[walls.data.is_wall[parts]]
    parts = parts[walls.data.is_wall[parts]]
    normals, conormals, _ = walls.conditions_at(points, parts)
    weight = min(gain, _MOST_BALANCE) * walls.longest * n_rows**0.5 / _N_FOR_BALANCE
    return boundary.on_walls(points, parts, conormals, weight * walls.slope_factors(normals))
