"""Which kind of control a problem gets."""

from __future__ import annotations

import math

import numpy as np

from .._threads import one_blas_thread
from ..problems import PreparedProblem, Problem, prepare
from ..trains import TrainOfPoints
from ..walks import Walker, need_of, walk_problem
from ._basis import FitOperator
from ._collocation import fit_collocation
from ._control import Control
from ._heat import fit_heat
from ._stages import Effort
from ._trains import fit_train, lone_train
from ._trefftz import fit_trefftz

_N_PROBES = 64


def fit_control(
    problem: Problem | PreparedProblem,
    *,
    n_walks: float,
    steps_per_walk: float,
    rng: np.random.Generator,
    has_tolerance: bool = False,
    max_operations: float = math.inf,
) -> Control | None:
    """A function that is close to the problem's solution, or None if none pays for its evaluation.

    Parameters
    ----------
    problem : EllipticProblem, ExitFunctional or PreparedProblem
    n_walks : float
        The plain walks for each point that the settings imply. It sets the effort.
    steps_per_walk : float
    rng : numpy.random.Generator
    has_tolerance : bool, default=False
        Whether a lower variance will mean fewer walks, rather than a lower error.
    max_operations : float, default=inf
        No stage but the first is begun that would take the fit's operations beyond this.
    """
    problem = prepare(problem)
    effort = Effort(n_walks, steps_per_walk, has_tolerance, max_operations)

    def or_train(rival: Control | None, solved: PreparedProblem = problem) -> Control | None:
        """A tensor train if one pays beside the rival, and else the rival."""
        return fit_train(solved, effort, rng, rival)

    def fit_steady(operator: FitOperator | None = None) -> Control | None:
        steady = problem.steady()
        return fit_trefftz(steady, _walker(steady), effort, rng, operator)

    with one_blas_thread():
        if problem.data.varying is not None:  # What its control leaves of any source varies.
            return fit_collocation(problem, Walker(walk_problem(problem), "points"), effort, rng)
        walker = _walker(problem)
        if not problem.is_timed:
            return or_train(fit_trefftz(problem, walker, effort, rng))
        boundary_varies, source_varies = _varies_in_time(problem, walker, rng)
        is_steady = not (boundary_varies or source_varies)
        if problem.horizon is None:
            return or_train(fit_steady(), problem.steady()) if is_steady else None
        has_steady = is_steady and problem.killing >= 0 and not problem.domain.is_open
        steady_part = fit_steady if has_steady else None
        return or_train(fit_heat(problem, walker, effort, rng, source_varies, steady_part))


def solve_as_train(
    problem: PreparedProblem, operations: float, rng: np.random.Generator
) -> TrainOfPoints | None:
    """An approximate solution, or None if the problem is of no kind that has a train."""
    if problem.data.varying is not None or problem.data.concentrated:
        return None
    if problem.is_timed and problem.horizon is None:
        if any(_varies_in_time(problem, _walker(problem), rng)):
            return None
        problem = problem.steady()
    return lone_train(problem, operations, rng)


def _walker(problem: PreparedProblem) -> Walker:
    return Walker(walk_problem(problem), need_of(problem.data.source.constant))


def _varies_in_time(
    problem: PreparedProblem, walker: Walker, rng: np.random.Generator
) -> tuple[bool, bool]:
    """Whether the boundary's data do, and whether the source does.

    For functions it is a guess from a few places and times. A wrong one is no bias: a control
    stands for the source exactly only if that is a formula, which shows its t.
    """
    data = problem.data
    times = walker.scales.lifetime * rng.random(_N_PROBES)
    outer, parts = problem.domain.draw_boundary(_N_PROBES, rng)
    inner = walker.scales.points[:_N_PROBES]
    on_boundary = False
    if len(outer):
        before, after = (data.boundary(outer.copy(), parts, factor * times) for factor in (0, 1))
        on_boundary = not np.array_equal(before, after, equal_nan=True)
    if data.source.formula is not None:
        return on_boundary, data.source.formula.has_time
    before, after = (data.source(inner.copy(), factor * times) for factor in (0, 1))
    return on_boundary, not np.array_equal(before, after)
