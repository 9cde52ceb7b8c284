"""The method of a spline on a grid with short walks: which grid answers a call.

A `Ladder` is a sequence of ever finer grids, its *rungs*. A `Pair` is a rung that walks have
corrected, with a coarser one that measures its bias. A *bar* is a `std`, and an *aim* is the bar to
reach. `grid/_pair.py` has the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import gen_batches

from .. import grid
from .._arguments import Floats, Integers
from ..domains import Part
from ..grid import Equation, Ladder, Pair, Total, UnfitError, WalksPerPoint
from ..problems import Problem, prepare
from ..sampling import point_keys
from ._differences import infinite_flux
from ._method import (
    DEFAULT_N_WALKS,
    Approximation,
    Estimate,
    Method,
    Settings,
    blank_estimate,
    write_rows,
)
from ._parallel import Broadcast, StoppedError, progress_bar, run_in_order
from ._points import blocks
from ._survey import survey_size
from ._walk_method import WalkMethod, warn_of_unfound_parts
from ._warnings import warn_user


@dataclass(frozen=True)
class GridAims:
    """Set on the first hundred seeds of `benchmarks/ordinary`."""

    #: With no `tol`, the RMS bar to reach, as a fraction of u's range.
    default: float = 1e-3
    #: No `tol` loosens it beyond this, as coarser grids are too unlike for their bar to hold.
    loosest: float = 1e-2
    #: `tol` applies to every point, and the bar beside an edge is about this many times the RMS.
    worst_over_typical: float = 8.0
    #: Backward walks at a point, for a value and for a gradient. Fewer give no usable variance.
    least_walks: tuple[int, int] = (2, 128)
    #: A point gets more if its bar would be this many times the RMS aim.
    walks_slack: float = 1.25
    #: A point beside a singularity may get this many times more.
    most_walks_factor: int = 1024
    #: Whatever `n_walks` asks: long before this, the grid's own error is all that is left.
    most_walks: int = 2**20
    #: A rung's RMS bar over its `errors`, for a value and for a gradient.
    bar_over_error: tuple[float, float] = (0.4, 0.3)
    #: Walks bring a total's error to about this fraction of its change between two rungs.
    total_gain: float = 0.1
    #: Points whose bar is above `tol` try this many more grids, each with half the error.
    #: At a singularity none helps.
    further_rungs: int = 3
    #: Or they get whole walks, if those cost no more than this for each.
    whole_walks_cost: float = 2e7
    #: A task's walks take a few hundredths of a second, so that Ctrl-C is prompt.
    walks_in_a_task: int = 2**14
    #: What a short walk costs, in the unit of `_costs`.
    walk_cost: float = 2e3


AIMS = GridAims()


class GridMethod(Method):
    """No call uses a rung below `first`. Each climbs on from there as far as its own aim needs.

    `tol` is the one that `fit` had, whose rung is built before the method is stored.
    """

    kind = "grid"

    def __init__(
        self, problem: Problem, seed: int, ladder: Ladder, first: int, tol: float | None
    ) -> None:
        self._problem = problem
        self._seed = seed
        self._ladder = ladder
        self._first = first
        self._tol = tol

    @classmethod
    def fit(cls, problem: Problem, ladder: Ladder, settings: Settings) -> Self:
        """Raises `UnfitError`, with the reason, if the grid can give no honest bar.

        A `tol` may be meant for values, gradients or a total, which need different grids. So with
        one, the ladder is only shown to converge, and the rest is left to the calls.
        """
        ladder.first_range()  # It raises if even the first rung cannot be built.
        loosest = _Aim(ladder, lambda size: AIMS.loosest * size, False)
        first = None
        if settings.tol is not None:
            first = ladder.lowest_rung(1, lambda number: loosest.forecast(number) <= 1)
        if first is None:
            first = _checked_pair(ladder, _Aim.of_tol(ladder, settings.tol, False)).number
        parts = ladder.equation.surface.parts
        warn_of_unfound_parts(problem.data.boundary.names_apart_from(parts[parts >= 0]))
        return cls(problem, ladder.seed, ladder, first, settings.tol)

    @property
    def equation(self) -> Equation:
        return self._ladder.equation

    @property
    def name(self) -> str:
        return "grid with short walks"

    @cached_property
    def plain(self) -> Method:
        state = {"n_surveyed": survey_size(DEFAULT_N_WALKS, False)}
        return WalkMethod(self._problem, self._seed, state)

    @property
    def walk_cost(self) -> float:
        return AIMS.walk_cost

    def values(self, points: Floats, settings: Settings) -> Estimate:
        return self._at_points(points, settings, for_gradient=False)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        return self._at_points(points, settings, for_gradient=True)

    def smooth(self, aim: float, enough_leaves: float) -> Approximation:
        first = self._pair_for(self._tol, False).number if self._tol else self._first
        wanted = _Aim(self._ladder, lambda _: aim, False, enough_leaves=enough_leaves)
        pair = wanted.lowest_pair(first)
        method = GridMethod(self._problem, self._seed, self._ladder, pair.number, None)
        n_leaves = self._ladder.rungs[pair.number].n_leaves
        return Approximation(pair.fine.smooth, wanted.bar(pair), method, n_leaves)

    def _pair_for(self, tol: float | None, for_gradient: bool) -> Pair:
        if tol is None and self._tol is None:
            return self._ladder.pair(self._first)
        return _Aim.of_tol(self._ladder, tol, for_gradient).lowest_pair(self._first)

    def _finer(self, pair: Pair) -> Pair | None:
        """The first with half the error, or the top one if that is higher."""
        rungs = self._ladder.rungs
        aim = max(rungs[pair.number].errors[0] / 2, 1e-100)
        found = self._ladder.lowest_pair(
            pair.number + 1, lambda number: rungs[number].errors[0] / aim, lambda _: 0.0
        )
        return None if found.number == pair.number else found

    def _at_points(self, points: Floats, settings: Settings, for_gradient: bool) -> Estimate:
        shape = len(points), self.equation.dim
        result = blank_estimate(shape if for_gradient else shape[:1], self.name)
        tol = settings.tol
        pair = self._pair_for(tol, for_gradient)
        effort = _effort_of_call(settings, pair.range, for_gradient)
        missed = self._answer_within_tol(pair, points, effort, settings, result)

        std = result.std.reshape(len(points), -1)
        for block in blocks(points):
            of_facets = pair.fine.facet_errors(np.array(points[block], np.float64), for_gradient)
            std[block] = np.hypot(std[block], of_facets)
        is_missed = std.max(axis=1) > (tol or np.inf)
        if is_missed.any():
            subject = f"{is_missed.sum()} of {len(points)} points"
            self._warn_of_tol(subject, std[is_missed].max(), tol, is_by_facets=not len(missed))
        return result

    def _answer_within_tol(
        self,
        pair: Pair,
        points: Floats,
        effort: WalksPerPoint,
        settings: Settings,
        result: Estimate,
    ) -> Integers:
        """Rows whose bar is above `tol` are answered again by finer pairs. Returns those left."""
        rows = np.arange(len(points))
        if self._problem.data.transient is not None:
            # The times of one point share its walks, if they share a task.
            rows = np.argsort(points[:, 0], kind="stable")
        for n_left in range(AIMS.further_rungs, -1, -1):
            self._answer(pair, points, rows, effort, settings, result)
            largest_stds = result.std[rows].reshape(len(rows), -1).max(axis=1)
            rows = rows[largest_stds > (settings.tol or np.inf)]
            if not len(rows):
                break
            if result.value.ndim == 1 and self._whole_walks_pay(settings.tol, pair.range):
                write_rows(result, rows, self.plain.values(points[rows], settings))
                break
            following = self._finer(pair) if n_left else None
            if following is None:
                break
            pair = following
        return rows

    def _whole_walks_pay(self, tol: float | None, u_range: float) -> bool:
        """For the few points beside a jump in g, where in 3-d a finer grid takes seconds.

        With no walls, whole walks are short, and their deviation is at most half of u's range.
        """
        data = self._problem.data
        is_plain = data.materials is None and data.transient is None and not data.boundary.walls
        if tol is None or self.equation.dim == 2 or not is_plain:
            return False
        n_walks = (u_range / (2 * tol)) ** 2
        return n_walks * self.plain.walk_cost <= AIMS.whole_walks_cost

    def _answer(
        self,
        pair: Pair,
        points: Floats,
        rows: Integers,
        effort: WalksPerPoint,
        settings: Settings,
        result: Estimate,
    ) -> None:
        """Write these rows of the result."""
        for_gradient = result.value.ndim == 2
        pair.at_probes(for_gradient)  # Cached now, or each worker would walk from the probes.
        seed = int(np.random.SeedSequence([self._seed, settings.replicate]).generate_state(1)[0])
        size = max(1, AIMS.walks_in_a_task // effort.least)
        batches = [rows[each] for each in gen_batches(len(rows), size)]
        tasks = (np.array(points[each], np.float64) for each in batches)
        cost = len(rows) * effort.least * AIMS.walk_cost
        shared = Broadcast((pair, seed, effort, for_gradient))
        with (
            suppress(StoppedError),
            progress_bar(settings.verbose, len(rows) * effort.least, "short walks") as advance,
            run_in_order(
                _task, shared, tasks, settings.n_jobs, settings.should_stop, cost
            ) as answers,
        ):
            for batch, (values, std, counts, steps) in zip(batches, answers, strict=True):
                result.value[batch] = values.reshape(-1, *result.value.shape[1:])
                result.std[batch] = std.reshape(-1, *result.value.shape[1:])
                result.n_walks[batch] = counts
                result.mean_steps[batch] = steps
                advance(len(batch) * effort.least)

    def flux(self, part: Part, settings: Settings, times: Floats | None = None) -> Estimate:
        jump = self.equation.largest_jump(part)
        if jump is not None:
            point, own, other = jump
            if abs(own - other) > self._ladder.rungs[0].least_bar:
                raise infinite_flux(point, own, other, self._problem.domain)
        return self._totals(self.equation.flux_weights(part), True, times, settings)

    def mean(
        self,
        part: Part | None,
        settings: Settings,
        times: Floats | None = None,
        material: int | None = None,
    ) -> Estimate:
        return self._totals(self.equation.mean_weights(part, material), False, times, settings)

    def _totals(
        self, weights: Floats, is_flux: bool, times: Floats | None, settings: Settings
    ) -> Estimate:
        listed = [None] if times is None else times.tolist()
        totals = [self._total(weights, is_flux, time, settings.tol) for time in listed]
        result = blank_estimate((len(totals),), self.name)
        result.value[:] = [each.value for each in totals]
        result.std[:] = [math.hypot(each.bar, each.area_error) for each in totals]
        tol = settings.tol or np.inf
        if result.std.max() > tol:
            is_by_facets = max(each.bar for each in totals) <= tol
            self._warn_of_tol("The total", result.std.max(), tol, is_by_facets)
        return result

    def _total(
        self, weights: Floats, is_flux: bool, time: float | None, tol: float | None
    ) -> Total:
        if tol is None:
            return self._pair_for(None, False).total(weights, is_flux, time)
        rungs = self._ladder.rungs

        def forecast(number: int) -> float:
            change = weights @ (rungs[number].totals - rungs[number - 1].totals)
            return float(AIMS.total_gain * abs(change) / tol)

        def measure(pair: Pair) -> float:
            total = pair.total(weights, is_flux, time)
            return total.bar / max(tol, 2 * total.least)

        pair = self._ladder.lowest_pair(self._first, forecast, measure)
        return pair.total(weights, is_flux, time)

    def _warn_of_tol(self, subject: str, std: float, tol: float | None, is_by_facets: bool) -> None:
        cause = self._ladder.limit or "a finer grid would hardly lessen it"
        if is_by_facets:
            cause = "flat facets stand for curved faces (load_domain's tolerance sets them)"
        _warn(f"{subject} kept a std up to {std:.3g}, above tol={tol:g}, as {cause}. Raise tol.")

    def to_state(self) -> dict[str, Any]:
        self._pair_for(self._tol, False)  # So that the copy predicts at once.
        return {"ladder": grid.to_state(self._ladder), "first": self._first, "tol": self._tol}

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        ladder = grid.from_state(prepare(problem), seed, state["ladder"])
        return cls(problem, seed, ladder, state["first"], state["tol"])


@dataclass(frozen=True)
class _Aim:
    """An RMS bar to reach at the probes, as a function of u's range."""

    ladder: Ladder
    rms: Callable[[float], float]
    for_gradient: bool
    #: No point's walks aim at more.
    tol: float = np.inf
    #: A rung with so many leaves will do, whatever its bar.
    enough_leaves: float = np.inf

    @classmethod
    def of_tol(cls, ladder: Ladder, tol: float | None, for_gradient: bool) -> Self:
        if tol is not None and for_gradient:
            return cls(ladder, lambda _: tol, True, tol)
        return cls(ladder, partial(_rms_aim, tol), False, tol or np.inf)

    def lowest_pair(self, first: int) -> Pair:
        return self.ladder.lowest_pair(first, self.forecast, self.measure)

    def forecast(self, number: int) -> float:
        rung = self.ladder.rungs[number]
        if rung.n_leaves >= self.enough_leaves:
            return 0.0
        bar = AIMS.bar_over_error[self.for_gradient] * rung.errors[self.for_gradient]
        return bar / max(self.rms(rung.range), rung.least_bar, 1e-100)

    def bar(self, pair: Pair) -> float:
        least = AIMS.least_walks[self.for_gradient]
        aim = min(AIMS.walks_slack * self.rms(pair.range), self.tol)
        effort = WalksPerPoint(aim, least, least * AIMS.most_walks_factor)
        return pair.typical_bar(effort, self.for_gradient)

    def measure(self, pair: Pair) -> float:
        if self.ladder.rungs[pair.number].n_leaves >= self.enough_leaves:
            return 0.0
        least = 2 * pair.least_bar(self.for_gradient)
        return self.bar(pair) / max(self.rms(pair.range), least, 1e-100)


def _rms_aim(tol: float | None, u_range: float) -> float:
    """For values. A loose `tol` is divided by `worst_over_typical`, down to the default aim.

    A tight `tol` is not divided, as the call may be for one easy point.
    """
    default = AIMS.default * u_range
    if tol is None:
        return default
    return min(max(tol / AIMS.worst_over_typical, min(tol, default)), AIMS.loosest * u_range)


def _checked_pair(ladder: Ladder, aim: _Aim) -> Pair:
    pair = aim.lowest_pair(1)
    if not pair.is_trusted:
        raise UnfitError(ladder.limit or "its grids do not converge")
    if aim.measure(pair) > 1:
        bar = aim.bar(pair)
        # Whole walks would scatter by about u's size, however small its range.
        size = np.abs(pair.at_probes(False).answer.values).max()
        if bar > AIMS.loosest * max(pair.range, size):
            raise UnfitError(ladder.limit)
        _warn(f"std is about {bar / pair.range:.1g} of the solution's range, as {ladder.limit}.")
    return pair


def _effort_of_call(settings: Settings, u_range: float, for_gradient: bool) -> WalksPerPoint:
    """With no `tol`, only values under "auto" have an aim. The rest get the least walks."""
    aim = settings.tol or np.inf
    least = AIMS.least_walks[for_gradient]
    if settings.has_auto_walks:
        if not for_gradient:
            aim = min(aim, AIMS.walks_slack * _rms_aim(settings.tol, u_range))
    elif settings.wants_relative_accuracy:
        # Not for training labels, whose `n_walks` was planned for whole walks.
        least = max(min(settings.n_walks, AIMS.most_walks), least)
    return WalksPerPoint(
        aim, least, min(least * AIMS.most_walks_factor, settings.max_walks, AIMS.most_walks)
    )


def _task(
    shared: tuple[Pair, int, WalksPerPoint, bool], points: Floats, check: Callable[[], None]
) -> tuple[Floats, Floats, Integers, Floats]:
    pair, seed, effort, for_gradient = shared
    check()
    equation = pair.fine.equation
    keys = point_keys(seed, np.ascontiguousarray(points[:, : equation.dim]))
    return pair.estimate(equation.from_user(points), keys, effort, for_gradient)


def _warn(message: str) -> None:
    warn_user(ConvergenceWarning(message))
