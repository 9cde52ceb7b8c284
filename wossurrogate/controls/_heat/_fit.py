"""Fits a functional's control in stages, for as long as they pay, and keeps the most efficient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...problems import EllipticProblem, ExitFunctional, steady_problem
from ...walks import Walker
from .._budget import FitBudget
from .._sources import SourceModel
from .._variate import ControlVariate
from ._control import HeatControl
from ._pilot import Pilot
from ._region import Region
from ._sources import source_model
from ._stages import Stages
from ._steady import changes_in_time

_N_EVEN = 400
_PILOT_OPERATIONS = 2e6
_PILOT_WALKS = (256, 2048)
# Less than the first gain in efficiency is within the noise of the pilot. Quasi-random walks, which
# a control replaces, gain about the second.
_NOTICEABLE = 1.25
_WORTHWHILE = 2.0
# The ridge stops a fit at about seven digits.
_LARGEST_GAIN = 1e13
# A steady solution is a good start if this share of the walks leaves, or is killed, in time.
_STEADY_SHARE = 0.3
# At a wall, the control's gradient and value take this many times the operations of a value.
_AT_A_CONTACT = 2.5


def functional_control(
    problem: ExitFunctional,
    budget: FitBudget,
    rng: np.random.Generator,
    fit_elliptic: Callable[[EllipticProblem], ControlVariate | None],
) -> ControlVariate | None:
    """The most efficient control that the budget finds, or None if none pays."""
    boundary_changes, source_changes = changes_in_time(problem, budget.walker, rng)
    is_steady = not (boundary_changes or source_changes)
    if problem.horizon is None:
        return fit_elliptic(steady_problem(problem)) if is_steady else None
    region = Region(problem, budget.walker, rng)
    each = budget.walker.cost(budget.steps)
    n_walks = int(np.clip(_PILOT_OPERATIONS / each, *_PILOT_WALKS))
    pilot = Pilot(region, budget.walker, n_walks)
    budget.spent = budget.spent + n_walks * each
    even = region.even(_N_EVEN)
    scale = max(pilot.scale, float(np.abs(even.weights * even.values).max()))
    if scale == 0:
        return None
    sourceless = Walker(budget.walker.problem, "nothing")

    def walk_cost(control: HeatControl) -> float:
        walker = sourceless if control.covers_source else budget.walker
        at_contacts = pilot.contacts_per_walk * _AT_A_CONTACT * control.cost(0.0)
        return walker.cost(budget.steps) + control.cost(pilot.visits_per_walk) + at_contacts

    def loss(control: HeatControl) -> float:
        """Operations × variance. A spike that few walks meet widens the error bar, so it counts."""
        unseen = min(control.reach / scale, 1e100) ** 2 / budget.rarest
        unseen += (control.rounding / scale) ** 2
        return walk_cost(control) * (pilot.variance(control, scale) + unseen)

    nothing = SourceModel(is_exact=problem.data.source.constant == 0)
    best = plain = HeatControl.without_terms(region.equation, problem.horizon, nothing)
    least = plain_loss = loss(replace(plain, reach=float(np.ptp(even.weights * even.values))))
    if plain_loss == 0:
        return None
    # The base has no terms. It takes care of the source, and of singularities that last.
    is_posed = problem.killing >= 0 and not problem.domain.is_open
    steady = None
    if is_steady and is_posed and pilot.lasting < 1 - _STEADY_SHARE:
        steady = fit_elliptic(steady_problem(problem))
    model = source_model(region, source_changes, budget) if steady is None else SourceModel()
    base = replace(plain, source_model=model, steady=steady)
    idle = 0
    for_each_value = walk_cost(base) / (1 + _AT_A_CONTACT * pilot.contacts_per_walk)
    for control in Stages(region, base, scale, sourceless, pilot).controls(budget, for_each_value):
        latest = loss(control)
        idle = 0 if _NOTICEABLE * latest < least else idle + 1
        if latest < least:
            best = control
            least = latest
        budget.gain = plain_loss / least
        if idle > 2 or budget.gain > _LARGEST_GAIN:
            break
    return best if budget.gain > _WORTHWHILE else None
