"""Which kind of control a problem gets, and which kind a stored one is."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..problems import EllipticProblem, ExitFunctional, Problem
from ..walks import Walker, need_of, walk_problem
from ._budget import FitBudget
from ._collocation._control import Collocation
from ._collocation._fit import fit_collocation
from ._control import Control
from ._fit import best_control
from ._heat._control import HeatControl
from ._heat._fit import functional_control
from ._least_squares import one_thread
from ._variate import ControlVariate

_KINDS: dict[str, type[ControlVariate]] = {
    each.kind: each for each in (Control, HeatControl, Collocation)
}


def fit_control(
    problem: Problem,
    *,
    n_walks: float,
    steps_per_walk: float,
    rng: np.random.Generator,
    has_tolerance: bool = False,
) -> ControlVariate | None:
    """A function that is close to the problem's solution, or None if none pays for its evaluation.

    Parameters
    ----------
    problem : EllipticProblem or ExitFunctional
    n_walks : float
        The plain walks for each point that the settings imply. It sets the effort.
    steps_per_walk : float
    rng : numpy.random.Generator
    has_tolerance : bool, default=False
        Whether a lower variance will mean fewer walks, rather than a lower error.
    """
    with one_thread():
        walker = Walker(walk_problem(problem), need_of(problem.data.source.constant))
        budget = FitBudget(walker, n_walks, steps_per_walk, has_tolerance)
        if isinstance(problem, ExitFunctional):
            effort: dict[str, Any] = {"n_walks": n_walks, "steps_per_walk": steps_per_walk}
            fit_elliptic = partial(fit_control, rng=rng, has_tolerance=has_tolerance, **effort)
            return functional_control(problem, budget, rng, fit_elliptic)
        assert isinstance(problem, EllipticProblem)
        if problem.data.varying is not None:
            return fit_collocation(problem, budget, rng)
        return best_control(problem, budget, rng)


def restore_control(problem: Problem, state: dict[str, Any]) -> ControlVariate:
    """The control that `to_state` described. Format version 1 had one kind, and named none."""
    if state.get("steady") is not None:
        return HeatControl.from_state(problem, state, restore_control(problem, state["steady"]))
    return _KINDS[state.get("kind", Control.kind)].from_state(problem, state)


def can_restore(state: dict[str, Any]) -> bool:
    """Whether a stored control is in today's form. In place of any other, fit a new one."""
    return "kind" in state
