"""Which method serves a problem, from the problem and the settings alone.

Materials, time and floating pieces have no control variate, so they go to elements in 1-d and to
the grid in 2-d and 3-d. Whole walks serve where those cannot, or where the settings ask for them.

For one material in a steady state, whole walks and the grid compete.

Whole walks cost nothing to set up, and with a control variate that fits they give many digits. The
grid has a price up front, and then gives any number of points to three or four digits, however
long whole walks would be. Costs are counted and not timed, so the choice is the same in every run.

The first of these that applies decides:

1. Whole walks, or with a horizon perhaps one long step, if the dimension, the kind of problem or
   the settings rule the grid out.
2. The grid, for a file with curves, or for a loose `tol` where even to try walks would take longer.
3. One comparison. The grid *bids* an error at a cost for each point. Whole walks win if they reach
   that error for less, with a control variate that is fitted on a small budget.

If the grid then proves unfit, whole walks serve after all, and `method_` gives the reason.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import grid
from .._costs import SECOND
from ..grid import Ladder, UnfitError
from ..problems import Problem, prepare
from ._engine import Engine
from ._grid_method import AIMS, GridMethod
from ._interface_method import InterfaceMethod
from ._line_method import LineMethod
from ._long_step import LongStepMethod, long_step_or_walks
from ._method import DEFAULT_N_WALKS, Approximation, Method, Settings
from ._transient_method import TransientGridMethod
from ._transient_walks import TransientWalkMethod
from ._walk_method import NoSinkError, WalkMethod, checked_engine

#: The methods that a stored estimator may name.
METHODS: dict[str, type[Method]] = {
    each.kind: each
    for each in (
        WalkMethod,
        LongStepMethod,
        GridMethod,
        LineMethod,
        InterfaceMethod,
        TransientGridMethod,
        TransientWalkMethod,
    )
}


def fit_method(problem: Problem, seed: int, settings: Settings) -> Method:
    walks = _special_walks(problem)
    no_sink = None
    if walks is None:
        try:
            return choose_method(problem, seed, settings)
        except NoSinkError as error:
            no_sink = error
    _ = prepare(problem).least_exponent  # It refuses junctions that no method resolves.
    no_grid = ""
    try:
        method = _without_whole_walks(problem, seed, settings)
    except UnfitError as error:
        method = None
        no_grid = str(error)
    if method is not None:
        return method
    if walks is None:
        reason = f" Here there is no grid, as {no_grid}." if no_grid else ""
        raise ValueError(f"{no_sink}{reason}")
    return walks.fit(problem, seed, settings, no_grid)


def _without_whole_walks(problem: Problem, seed: int, settings: Settings) -> Method | None:
    if _needs_whole_walks(problem, settings):
        return None
    if problem.domain.dim == 1:
        return LineMethod.fit(problem)
    if problem.data.transient is not None:
        return TransientGridMethod.fit(problem, seed, settings)
    return grid_method(problem, seed, settings)


def _special_walks(problem: Problem) -> type[InterfaceMethod | TransientWalkMethod] | None:
    if problem.data.materials is not None:
        return InterfaceMethod
    return None if problem.data.transient is None else TransientWalkMethod


def plain_method(problem: Problem, seed: int, fitted: Method) -> Method:
    """What answers if `variance_reduction` is off, which it may have been turned since `fit`."""
    walks = _special_walks(problem)
    if walks is None:
        return fitted.plain
    return fitted if isinstance(fitted, walks) else walks(problem, seed)


@dataclass(frozen=True)
class Prices:
    """Medians over `benchmarks/ordinary`. A pair is for 2-d and 3-d."""

    #: The grid's seconds at its default aim, and the power by which they grow as that tightens.
    grid_seconds: tuple[float, float] = (0.1, 1.0)
    grid_power: tuple[float, float] = (0.5, 1.0)
    #: The least `std` that it reaches within its memory, as a fraction of u's range.
    grid_limit: tuple[float, float] = (3e-6, 3e-5)
    #: Beside walls, it meets a `tol` of this fraction before a control could be tried. On an
    #: intricate shape, where controls are slow and seldom fit, that holds for the second.
    loose_tol: tuple[float, float] = (3e-5, 5e-4)
    intricate_tol: tuple[float, float] = (3e-5, 5e-5)
    #: A shape is intricate if a distance costs this much: as on any polygon or mesh.
    intricate_distance: float = 10.0
    #: The methods are compared for this many points. A number for `n_walks` suggests few.
    n_points: int = 3000
    n_points_for_named_walks: int = 100
    #: With `tol`, a control may take this fraction of the grid's price to show that it is better.
    control_fraction: float = 0.5
    #: With no `tol` it may take these seconds, as one that fits gives digits that no grid does.
    control_seconds: tuple[float, float] = (math.inf, 0.5)
    #: Those digits are a `std` of this fraction of the range, and are worth these seconds a point.
    fitting_std: float = 1e-5
    slow_point_seconds: float = 5e-2
    #: "auto" halves a point's walks until they take these seconds, if `std` stays a tenth of that.
    quick_point_seconds: float = 5e-3
    #: Fewer walks give no usable variance.
    least_walks: int = 64
    #: For a `tol` beyond the grid, walks may take these seconds for a point to match it.
    hopeless_seconds: float = 60.0
    #: A number for `n_walks` asks for whole walks, unless one costs more than this.
    long_walk: float = 1.6e4


PRICES = Prices()


class _Bid(NamedTuple):
    """Whole walks win if they reach this error, with at most so many, at this cost for a point."""

    error: float
    most_walks: float
    cost: float

    def is_met(self, deviation: float, walk_cost: float) -> bool:
        needed = (deviation / max(self.error, 1e-100)) ** 2
        return needed <= self.most_walks and needed * walk_cost <= self.cost


def choose_method(problem: Problem, seed: int, settings: Settings) -> Method:
    if not _grid_may_serve(problem, settings):
        return long_step_or_walks(problem, seed, settings)
    contest = _Contest(problem, seed, settings)
    try:
        if contest.grid_is_plainly_better() or not contest.walks_win():
            return GridMethod.fit(problem, contest.ladder, settings)
    except UnfitError as error:
        return contest.walks_in_place_of_grid(str(error))
    return WalkMethod.of(contest.engine, settings, contest.n_walks)


def grid_method(problem: Problem, seed: int, settings: Settings) -> GridMethod:
    return GridMethod.fit(problem, _Contest(problem, seed, settings).ladder, settings)


def best_approximation(
    problem: Problem, method: Method, aim: float, enough_leaves: float, settings: Settings
) -> Approximation | None:
    """The method's own, unless that is a control that misses the aim and a grid does better."""
    own = method.smooth(aim, enough_leaves)
    if not isinstance(method, WalkMethod) or (own is not None and own.error <= aim):
        return own
    if not (settings.has_auto_walks and _grid_may_serve(problem, settings)):
        return own
    try:
        other = grid_method(problem, method.engine.seed, settings).smooth(aim, enough_leaves)
    except UnfitError:
        return own
    return other if own is None or other.error < own.error else own


def _needs_whole_walks(problem: Problem, settings: Settings) -> bool:
    """A shell or a limit on the steps asks for them."""
    if not settings.variance_reduction or settings.shell or settings.max_steps:
        return True
    return problem.domain.is_open or problem.domain.dim > 3 or problem.is_timed


def _grid_may_serve(problem: Problem, settings: Settings) -> bool:
    return problem.domain.dim > 1 and not _needs_whole_walks(problem, settings)


class _Contest:
    """The ladder and the engine are costly, so each is built only if it is needed, and then once.

    `walks_win` gives the engine its control, and sets the `n_walks` that a point then gets.
    """

    def __init__(self, problem: Problem, seed: int, settings: Settings) -> None:
        self._problem = problem
        self._seed = seed
        self._settings = settings
        self._dim_index = prepare(problem).domain.dim - 2
        self._has_best_control = False
        self._plain: Engine | None = None
        self.n_walks = settings.n_walks

    @cached_property
    def ladder(self) -> Ladder:
        return Ladder.of(prepare(self._problem), self._seed, grid.Tuning())

    @cached_property
    def engine(self) -> Engine:
        return checked_engine(self._problem, self._seed, self._settings)

    def grid_is_plainly_better(self) -> bool:
        """It is also the only method whose `std` holds the error of a file's curves."""
        problem = prepare(self._problem)
        tol = self._settings.tol
        if not self._settings.has_auto_walks:
            return False
        if problem.domain.chord_error:
            return True
        if tol is None:
            return False
        if problem.domain.geometry().cost >= PRICES.intricate_distance:
            size = self.ladder.first_range()
            if problem.domain.dim == 3 and problem.data.boundary.walls:
                # In SI units a small part's flows are small numbers, and `tol` may be for those.
                size = min(size, self.ladder.first_flow() or size)
            return tol >= PRICES.intricate_tol[self._dim_index] * size
        if not problem.data.boundary.walls:
            return False
        return tol >= PRICES.loose_tol[self._dim_index] * self.ladder.first_range()

    def walks_win(self) -> bool:
        settings = self._settings
        engine = self.engine
        cost = engine.solver.walker.cost(engine.steps_per_walk)
        if settings.tol is None and not settings.has_auto_walks:
            is_quick = settings.n_walks * cost <= self._grid_cost(1.0)
            if is_quick or cost <= PRICES.long_walk:
                self._fit_control(math.inf)
                return True
        # No control makes a walk cheaper, or does with fewer than the least.
        least = PRICES.least_walks if settings.has_auto_walks else settings.n_walks
        if settings.has_auto_walks and least * cost > PRICES.slow_point_seconds * SECOND:
            return False
        if engine.first_look.looks_constant:
            return True
        # Until there is a control, three deviations of a walk's payoff stand for u's range.
        size = 3 * engine.first_look.typical_deviation
        if all(least * cost > bid.cost for bid in self._bids(size)):
            return False

        self._fit_control(self._control_budget(size))
        deviation, cost, size = _forecast(self.engine, cost, size)
        if settings.has_auto_walks:
            self.n_walks = _auto_walks(settings, deviation, cost, size)
        return any(bid.is_met(deviation, cost) for bid in self._bids(size))

    def _bids(self, size: float) -> list[_Bid]:
        """For a u of this range."""
        settings = self._settings
        if settings.tol is None:
            patience = PRICES.slow_point_seconds * SECOND if settings.has_auto_walks else math.inf
            return [
                _Bid(AIMS.default * size, settings.n_walks, self._grid_cost(1.0)),
                _Bid(PRICES.fitting_std * size, settings.n_walks, patience),
            ]
        limit = PRICES.grid_limit[self._dim_index] * size
        if settings.tol < limit:
            return [_Bid(limit, math.inf, PRICES.hopeless_seconds * SECOND)]
        return [_Bid(settings.tol, math.inf, self._grid_cost(AIMS.default * size / settings.tol))]

    @property
    def _n_points(self) -> int:
        return PRICES.n_points if self._settings.has_auto_walks else PRICES.n_points_for_named_walks

    def _grid_cost(self, tightness: float) -> float:
        """For each point, at an aim that is this many times under the default."""
        growth = max(tightness, 1.0) ** PRICES.grid_power[self._dim_index]
        return PRICES.grid_seconds[self._dim_index] * growth * SECOND / self._n_points

    def _control_budget(self, size: float) -> float:
        tol = self._settings.tol
        if tol is None:
            return PRICES.control_seconds[self._dim_index] * SECOND
        (bid,) = self._bids(size)
        return PRICES.control_fraction * self._n_points * bid.cost if bid.error == tol else math.inf

    def _fit_control(self, budget: float) -> None:
        settings = self._settings
        if not self.engine.first_look.looks_constant:
            self._plain = self.engine
            self.engine = self.engine.with_control(settings.n_walks, settings.tol, budget)
        self._has_best_control = budget == math.inf

    def walks_in_place_of_grid(self, reason: str) -> WalkMethod:
        """A control is fitted again only if its budget was cut for the sake of the grid."""
        if not self._has_best_control:
            self.engine = self._plain or self.engine
            self._fit_control(math.inf)
        return WalkMethod.of(self.engine, self._settings, DEFAULT_N_WALKS, reason)


def _forecast(engine: Engine, cost: float, size: float) -> tuple[float, float, float]:
    """A walk's deviation and cost, and u's range, from the last two with no control."""
    deviation = size / 3
    control = engine.solver.control
    if control is not None and control.verdict is not None:
        deviation = control.verdict.deviation
        cost = control.verdict.walk_cost
        size = float(np.ptp(control(engine.scales.points))) or control.verdict.scale
    potential = engine.solver.problem.potential
    if potential is not None:  # The walks see only what it leaves of u.
        size = max(size, float(np.ptp(potential(engine.scales.points))))
    return deviation, cost, size


def _auto_walks(settings: Settings, deviation: float, cost: float, size: float) -> int:
    """The default number, halved while a point is slow and `std` stays a tenth of the aim."""
    affordable = 0.0 if settings.tol else PRICES.quick_point_seconds * SECOND / cost
    aim = settings.tol or PRICES.fitting_std * size or 1.0
    needed = max((10 * deviation / aim) ** 2, PRICES.least_walks)
    n_walks = settings.n_walks
    while n_walks > affordable and n_walks / 2 >= needed:
        n_walks //= 2
    return n_walks
