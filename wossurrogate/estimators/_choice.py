"""Chooses between whole walks and the grid, from the problem and the settings alone.

Whole walks cost nothing to set up, and with a control variate that fits they give many digits. The
grid has a price up front, and then gives any number of points to three or four digits, however
long whole walks would be. Costs are counted and not timed, so the choice is the same in every run.

The first of these that applies decides:

1. Whole walks, if the dimension, the kind of problem or the settings rule the grid out.
2. The grid, for a loose `tol` on a problem with walls, or for a file with curves. No walk is tried.
3. Either, if the cost of a plain walk alone settles it.
4. Whole walks, if a control variate that is fitted on a small budget makes them the better choice.
5. The grid.

If the grid then proves unfit, whole walks serve after all, and `method_` gives the reason.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from .. import grid
from .._costs import SECOND
from ..grid import Ladder, UnfitError
from ..problems import PreparedProblem, Problem, prepare
from ._engine import Engine
from ._grid_method import AIMS, GridMethod
from ._method import Approximation, Method, Settings
from ._walk_method import WalkMethod, checked_engine


@dataclass(frozen=True)
class Prices:
    """Medians over `benchmarks/ordinary`. A pair is for 2-d and 3-d."""

    #: The grid's seconds at its default aim, and the power by which they grow as that tightens.
    grid_seconds: tuple[float, float] = (0.2, 2.0)
    grid_power: tuple[float, float] = (0.5, 1.0)
    #: The least `std` that it reaches within its memory, as a fraction of u's range.
    grid_limit: tuple[float, float] = (3e-6, 3e-5)
    #: It meets a `tol` of this fraction within a few times its price.
    loose_tol: tuple[float, float] = (3e-5, 5e-4)
    #: The methods are compared for this many points. A number for `n_walks` suggests few.
    n_points: int = 3000
    n_points_for_named_walks: int = 100
    #: With `tol`, a control may take this share of the grid's price to show that it is better.
    control_share: float = 0.25
    #: With no `tol` it may take these seconds, as one that fits gives digits that no grid does.
    control_seconds: tuple[float, float] = (math.inf, 0.5)
    #: A control *fits* if it leaves a `std` of this fraction of the range.
    fitting_std: float = 1e-5
    #: "auto" halves a point's walks until they take these seconds, if `std` stays a tenth of that.
    quick_point_seconds: float = 5e-3
    #: If a point's walks take longer than this, "auto" chooses the grid.
    slow_point_seconds: float = 5e-2
    #: Fewer walks give no usable variance.
    least_walks: int = 64
    #: Whole walks are hopeless if one point would take these seconds to match the grid.
    hopeless_seconds: float = 60.0
    #: Walks are long if one costs as much as this many short ones.
    long_walk: float = 4.0


PRICES = Prices()


def choose_method(problem: Problem, seed: int, settings: Settings) -> Method:
    prepared = prepare(problem)
    if not _grid_may_serve(prepared, settings):
        return WalkMethod.fit(checked_engine(problem, seed, settings), settings)
    # Each is costly, so it is built only if it is needed, and then once.
    ladder = cache(lambda: Ladder.of(prepared, seed, grid.Tuning()))
    engine = cache(lambda: checked_engine(problem, seed, settings))
    try:
        walks = None
        if not _grid_is_plainly_better(ladder, prepared, settings):
            walks = _walks_if_better(engine(), settings)
        return walks or GridMethod.fit(problem, ladder(), settings)
    except UnfitError as error:
        no_grid = str(error)
    return WalkMethod.fit(engine(), settings, no_grid)


def grid_method(problem: Problem, seed: int, settings: Settings) -> GridMethod:
    return GridMethod.fit(problem, Ladder.of(prepare(problem), seed, grid.Tuning()), settings)


def best_approximation(
    problem: Problem, method: Method, aim: float, enough_leaves: float, settings: Settings
) -> Approximation | None:
    """The method's own, unless that is a control that misses the aim and a grid does better."""
    own = method.smooth(aim, enough_leaves)
    if not isinstance(method, WalkMethod) or (own is not None and own.error <= aim):
        return own
    if not (settings.has_auto_walks and _grid_may_serve(prepare(problem), settings)):
        return own
    try:
        other = grid_method(problem, method.engine.seed, settings).smooth(aim, enough_leaves)
    except UnfitError:
        return own
    return other if own is None or other.error < own.error else own


def _grid_may_serve(problem: PreparedProblem, settings: Settings) -> bool:
    """A shell or a limit on the steps asks for whole walks."""
    if problem.domain.dim not in (2, 3) or problem.domain.is_open or problem.is_timed:
        return False
    return settings.variance_reduction and not (settings.shell or settings.max_steps)


def _grid_is_plainly_better(
    ladder: Callable[[], Ladder], problem: PreparedProblem, settings: Settings
) -> bool:
    """Whether the grid would be done before walks beside walls could even be tried.

    It is also the only method whose `std` holds the error of a file's curves, cut into facets.
    """
    if settings.has_auto_walks and problem.domain.chord_error:
        return True
    if settings.tol is None or not (settings.has_auto_walks and problem.data.boundary.walls):
        return False
    return settings.tol >= PRICES.loose_tol[problem.domain.dim - 2] * ladder().first_range()


def _plain_cost(engine: Engine) -> float:
    """Of one whole walk with no control, in the unit of `_costs`."""
    return engine.solver.walker.cost(engine.steps_per_walk)


def _walks_if_better(engine: Engine, settings: Settings) -> WalkMethod | None:
    """The method of whole walks, or None if the grid is the better choice."""
    dim_index = engine.solver.problem.domain.dim - 2
    tol = settings.tol
    walk_cost = _plain_cost(engine)
    is_long = walk_cost > PRICES.long_walk * AIMS.walk_cost
    if tol is None and not settings.has_auto_walks:
        in_all = PRICES.n_points_for_named_walks * settings.n_walks * walk_cost
        if not is_long or in_all <= PRICES.grid_seconds[dim_index] * SECOND:
            return WalkMethod.fit(engine, settings)
    least = PRICES.least_walks if settings.has_auto_walks else settings.n_walks
    if settings.has_auto_walks and least * walk_cost > PRICES.slow_point_seconds * SECOND:
        return None
    if engine.first_look.looks_constant:
        return WalkMethod.fit(engine, settings)

    # Until there is a control, three deviations of a walk's payoff stand for u's range.
    size = 3 * engine.first_look.typical_deviation
    tightness = 1.0 if tol is None else max(AIMS.default * size / tol, 1.0)
    price = PRICES.grid_seconds[dim_index] * tightness ** PRICES.grid_power[dim_index] * SECOND
    limit = PRICES.grid_limit[dim_index] * size
    if tol is not None and tol < limit:
        # No grid meets such a `tol`, so walks serve unless they could not even match the grid.
        controlled = engine.with_control(settings.n_walks, tol)
        matching = settings.replace(tol=limit)
        n_walks = _walks_that_pay(controlled, matching, size, PRICES.hopeless_seconds * SECOND)
        return None if n_walks is None else WalkMethod.of(controlled, settings, settings.n_walks)
    n_points = PRICES.n_points if settings.has_auto_walks else PRICES.n_points_for_named_walks
    if tol is not None and n_points * least * walk_cost > price:
        return None

    budget = PRICES.control_share * price if tol else PRICES.control_seconds[dim_index] * SECOND
    controlled = engine.with_control(settings.n_walks, tol, budget)
    n_walks = _walks_that_pay(controlled, settings, size, price / n_points)
    return None if n_walks is None else WalkMethod.of(controlled, settings, n_walks)


def _walks_that_pay(engine: Engine, settings: Settings, size: float, price: float) -> int | None:
    """How many walks a point gets with this engine's control, or None if the grid is better.

    `size` is a guess at u's range, and `price` is the grid's cost for each point.
    """
    control = engine.solver.control
    deviation = size / 3
    cost = _plain_cost(engine)
    if control is not None and control.verdict is not None:
        deviation = control.verdict.deviation
        cost = control.verdict.walk_cost
        size = float(np.ptp(control(engine.scales.points))) or control.verdict.scale
    potential = engine.solver.problem.potential
    if potential is not None:  # The walks see only what it leaves of u.
        size = max(size, float(np.ptp(potential(engine.scales.points))))

    n_walks = settings.n_walks
    if settings.has_auto_walks:
        affordable = 0.0 if settings.tol else PRICES.quick_point_seconds * SECOND / cost
        aim = settings.tol or PRICES.fitting_std * size or 1.0
        needed = (10 * deviation / aim) ** 2  # For a `std` of a tenth of the aim.
        while n_walks > affordable and n_walks / 2 >= max(needed, PRICES.least_walks):
            n_walks //= 2
    if settings.tol is not None:
        return n_walks if max(n_walks, (deviation / settings.tol) ** 2) * cost <= price else None
    std = deviation / math.sqrt(n_walks)
    beats_grid = deviation <= AIMS.default * size * math.sqrt(min(n_walks, price / cost))
    control_fits = std <= PRICES.fitting_std * size
    is_quick = n_walks * cost <= PRICES.slow_point_seconds * SECOND or not settings.has_auto_walks
    return n_walks if beats_grid or (control_fits and is_quick) else None
