"""Chooses between whole walks and the grid, from the problem and the settings alone.

Whole walks cost nothing to set up, and with a control variate that fits they give many digits. The
grid has a price up front, and then gives any number of points to three or four digits, however
long whole walks would be. Costs are counted and not timed, so the choice is the same in every run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._costs import SECOND
from ..grid import UnfitError
from ..problems import Problem
from ._engine import Engine
from ._grid_method import AIMS, GridMethod
from ._method import Method, Settings
from ._walk_method import WalkMethod, checked_engine


@dataclass(frozen=True)
class Prices:
    """Pairs are for 2-d and 3-d. They are medians over `benchmarks/ordinary`."""

    #: The grid's seconds at its default aim, and the power by which they grow as that tightens.
    grid_seconds: tuple[float, float] = (0.2, 2.0)
    grid_power: tuple[float, float] = (0.5, 1.0)
    #: The least bar that it reaches within its memory, as a fraction of u's range.
    grid_limit: tuple[float, float] = (3e-6, 3e-5)
    #: The methods are compared for this many points. One who names `n_walks` has few in mind.
    n_points: int = 3000
    n_points_for_named_walks: int = 100
    #: With `tol`, a control may take this share of the grid's price to show that it is better.
    control_share: float = 0.25
    #: With no `tol` it may take these seconds, as one that fits gives digits that no grid does.
    control_seconds: tuple[float, float] = (math.inf, 0.5)
    #: A control *fits* if it leaves a `std` of this fraction of the range.
    fitting: float = 1e-5
    #: Then "auto" halves a point's walks while they take over the first of these seconds and the
    #: control still fits ten times over. If they take over the second, the grid is chosen.
    point_seconds: tuple[float, float] = (5e-3, 5e-2)
    #: Fewer walks give no usable variance.
    least_walks: int = 64
    #: Walks are long if one costs as much as this many short ones.
    long_walk: float = 4.0


PRICES = Prices()


def choose_method(problem: Problem, seed: int, settings: Settings) -> Method:
    engine = checked_engine(problem, seed, settings)
    if not _grid_may_serve(engine, settings):
        return WalkMethod.fit(engine, settings)
    walks = _walks_if_better(engine, settings)
    if walks is not None:
        return walks
    try:
        return GridMethod.fit(problem, seed, settings)
    except UnfitError as error:
        return WalkMethod.fit(engine, settings, no_grid=str(error))


def _grid_may_serve(engine: Engine, settings: Settings) -> bool:
    """A shell or a limit on the steps asks for whole walks, and so does a number of short ones."""
    problem = engine.solver.given
    if problem.domain.dim not in (2, 3) or problem.domain.is_open or problem.is_timed:
        return False
    if not settings.variance_reduction or settings.shell or settings.max_steps:
        return False
    if settings.has_auto_walks or settings.tol is not None:
        return True
    cost = _plain_cost(engine)
    in_all = PRICES.n_points_for_named_walks * settings.n_walks * cost
    price = PRICES.grid_seconds[problem.domain.dim - 2] * SECOND
    return cost > PRICES.long_walk * AIMS.walk_cost and in_all > price


def _plain_cost(engine: Engine) -> float:
    return engine.solver.walker.cost(engine.steps_per_walk)


def _walks_if_better(engine: Engine, settings: Settings) -> WalkMethod | None:
    which = engine.solver.problem.domain.dim - 2
    tol = settings.tol
    least = PRICES.least_walks if settings.has_auto_walks else settings.n_walks
    if settings.has_auto_walks and least * _plain_cost(engine) > PRICES.point_seconds[1] * SECOND:
        return None
    if engine.first_look.looks_constant:
        return WalkMethod.fit(engine, settings)

    # Until there is a control, the scatter of a walk stands for u's range.
    size = 3 * engine.first_look.typical_deviation
    tightness = 1.0 if tol is None else max(AIMS.default * size / tol, 1.0)
    price = PRICES.grid_seconds[which] * tightness ** PRICES.grid_power[which] * SECOND
    allowed = PRICES.control_share * price if tol else PRICES.control_seconds[which] * SECOND
    is_beyond_grid = tol is not None and tol < PRICES.grid_limit[which] * size
    is_long = _plain_cost(engine) > PRICES.long_walk * AIMS.walk_cost
    if is_beyond_grid and not is_long:
        return WalkMethod.fit(engine, settings)
    n_points = PRICES.n_points if settings.has_auto_walks else PRICES.n_points_for_named_walks
    if tol is not None and n_points * least * _plain_cost(engine) > price:
        return None

    controlled = engine.with_control(settings.n_walks, tol, allowed)
    control = controlled.solver.control
    deviation = size / 3
    cost = _plain_cost(engine)
    if control is not None and control.verdict is not None:
        deviation = control.verdict.deviation
        cost = control.verdict.walk_cost
        size = float(np.ptp(control(engine.scales.points))) or control.verdict.scale

    n_walks = settings.n_walks
    while (
        settings.has_auto_walks
        and n_walks > least
        and (tol is not None or n_walks * cost > PRICES.point_seconds[0] * SECOND)
        and 10 * deviation / math.sqrt(n_walks / 2) <= (tol or PRICES.fitting * size)
    ):
        n_walks //= 2
    std = deviation / math.sqrt(n_walks)
    if tol is not None:
        is_better = n_points * max(n_walks, (deviation / tol) ** 2) * cost <= price
    else:
        is_quick = n_walks * cost <= PRICES.point_seconds[1] * SECOND or not settings.has_auto_walks
        is_enough = std <= AIMS.default * size and n_points * n_walks * cost <= price
        is_better = is_enough or (is_quick and std <= PRICES.fitting * size)
    return WalkMethod.of(controlled, settings, n_walks) if is_better else None
