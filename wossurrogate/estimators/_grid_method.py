"""The method of a spline on a grid with short walks: which grid answers a call.

A `Ladder` is a sequence of ever finer grids, its *rungs*. A `Pair` is a rung that walks have
corrected, with a coarser one that measures its bias. A *bar* is a `std`, and an *aim* is the bar to
reach. `grid/_ladder.py` has the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import gen_batches

from .. import grid
from .._arguments import Floats, Integers
from ..domains import Part
from ..grid import Ladder, Pair, Rung, UnfitError, WalksPerPoint
from ..problems import Problem, prepare
from ..sampling import point_keys
from ._differences import infinite_flux
from ._method import DEFAULT_N_WALKS, Approximation, Estimate, Method, Settings, blank_estimate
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
    least_walks: tuple[int, int] = (8, 128)
    #: A point beside a singularity may get this many times more.
    most_walks_factor: int = 256
    #: Whatever `n_walks` asks: long before this, the grid's own error is all that is left.
    most_walks: int = 2**20
    #: A rung is corrected by walks only if its guessed error is under this many times the aim.
    promising_error: float = 1.3
    #: With fewer leaves that factor is less in proportion, as walks then cost more than a rung.
    promising_leaves: int = 3000
    #: Walks bring a total's error to about this fraction of its change between two rungs.
    total_gain: float = 0.1
    #: Points whose bar is above `tol` try this many more rungs. At a singularity none helps.
    further_rungs: int = 3
    #: A task's walks take a few hundredths of a second, so that Ctrl-C is prompt.
    walks_in_a_task: int = 2**14
    #: What a short walk costs, in the unit of `_costs`.
    walk_cost: float = 4e3


AIMS = GridAims()


class GridMethod(Method):
    """`fit` climbs to the rung `first`. A call with a tighter `tol` climbs on from there.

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
        """Raises `UnfitError`, with the reason, if the grid can give no honest bar."""

        def aim(size: float) -> float:
            """For a u of this range. A tight `tol` is left to the calls, which may not need it."""
            loosest = AIMS.loosest * size
            typical = (settings.tol or 0.0) / AIMS.worst_over_typical
            return min(max(typical, AIMS.default * size), loosest)

        pair = _climb(ladder, 1, aim, for_gradient=False)
        if pair is None:
            raise UnfitError(ladder.limit or "its grids do not converge")
        bar = pair.typical_bar(_effort(aim(pair.range), False), False)
        if ladder.limit and bar > aim(pair.range):
            # Whole walks would scatter by about u's size, however small its range.
            size = np.abs(pair.at_probes(False)[0].values).max()
            if bar > AIMS.loosest * max(pair.range, size):
                raise UnfitError(ladder.limit)
            _warn(
                f"std is about {bar / pair.range:.1g} of the solution's range, as {ladder.limit}."
            )
        parts = ladder.equation.surface.parts
        warn_of_unfound_parts(problem.data.boundary.names_apart_from(parts[parts >= 0]))
        return cls(problem, ladder.seed, ladder, pair.number, settings.tol)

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
        pair = self._pair_for(None, False)
        has_room = self._ladder.rungs[pair.number].n_leaves < enough_leaves
        if has_room and pair.typical_bar(_effort(aim, False), False) > aim:
            pair = (
                _climb(self._ladder, pair.number + 1, lambda _: aim, False, enough_leaves) or pair
            )
        method = GridMethod(self._problem, self._seed, self._ladder, pair.number, None)
        error = pair.typical_bar(_effort(aim, False), False)
        n_leaves = self._ladder.rungs[pair.number].n_leaves
        return Approximation(pair.fine.smooth, error, method, n_leaves)

    def _pair_for(self, tol: float | None, for_gradient: bool) -> Pair:
        """The lowest, from `fit`'s up, whose typical bar is within `tol`, or else the top one."""
        pair = self._ladder.pair(self._first)
        assert pair is not None
        if tol is None or pair.typical_bar(_effort(tol, for_gradient), for_gradient) <= tol:
            return pair
        return _climb(self._ladder, self._first + 1, lambda _: tol, for_gradient) or pair

    def _at_points(self, points: Floats, settings: Settings, for_gradient: bool) -> Estimate:
        result = blank_estimate(points.shape if for_gradient else points.shape[:1], self.name)
        tol = settings.tol
        pair = self._pair_for(tol, for_gradient)
        effort = _effort_of_call(settings, pair.range, for_gradient)
        first = pair.fine

        # Rows whose bar is above `tol` are answered again, each time by the next pair.
        rows = np.arange(len(points))
        higher = self._ladder.pairs(pair.number + 1, lambda *_: True)
        for _ in range(1 + AIMS.further_rungs):
            self._answer(pair, points, rows, effort, settings, result)
            largest_stds = result.std[rows].reshape(len(rows), -1).max(axis=1)
            rows = rows[largest_stds > (tol or np.inf)]
            following = next(higher, None) if len(rows) else None
            if following is None:
                break
            pair = following

        std = result.std.reshape(len(points), -1)
        for block in blocks(points):
            of_facets = first.facet_errors(np.array(points[block], np.float64), for_gradient)
            std[block] = np.hypot(std[block], of_facets)
        is_missed = std.max(axis=1) > (tol or np.inf)
        if is_missed.any():
            subject = f"{is_missed.sum()} of {len(points)} points"
            self._warn_of_tol(subject, std[is_missed].max(), tol, is_by_facets=not len(rows))
        return result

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
        shared = Broadcast((pair, seed, effort, for_gradient))
        with (
            suppress(StoppedError),
            progress_bar(settings.verbose, len(rows) * effort.least, "short walks") as advance,
            run_in_order(_task, shared, tasks, settings.n_jobs, settings.should_stop) as answers,
        ):
            for batch, (values, std, counts, steps) in zip(batches, answers, strict=True):
                result.value[batch] = values.reshape(-1, *result.value.shape[1:])
                result.std[batch] = std.reshape(-1, *result.value.shape[1:])
                result.n_walks[batch] = counts
                result.mean_steps[batch] = steps
                advance(len(batch) * effort.least)

    def flux(self, part: Part, settings: Settings) -> Estimate:
        equation = self._ladder.equation
        jump = equation.largest_jump(part)
        if jump is not None:
            point, own, other = jump
            if abs(own - other) > self._ladder.rungs[0].least_bar:
                raise infinite_flux(point, own, other, self._problem.domain)
        return self._total(equation.flux_weights(part), True, settings)

    def mean(self, part: Part | None, settings: Settings, material: int | None = None) -> Estimate:
        return self._total(self._ladder.equation.mean_weights(part, material), False, settings)

    def _total(self, weights: Floats, is_flux: bool, settings: Settings) -> Estimate:
        tol = settings.tol or np.inf
        pair = self._pair_for(None, False)
        value, std = pair.total(weights, is_flux)

        def is_promising(below: Rung, rung: Rung) -> bool:
            return bool(AIMS.total_gain * abs(weights @ (rung.totals - below.totals)) <= tol)

        if std > max(tol, 2 * pair.least_total_bar(is_flux)):
            for pair in self._ladder.pairs(self._first + 1, is_promising):
                value, std = pair.total(weights, is_flux)
                if std <= max(tol, 2 * pair.least_total_bar(is_flux)):
                    break
        is_by_facets = std <= tol
        std = math.hypot(std, weights @ pair.fine.total_area_errors)
        if std > tol:
            self._warn_of_tol("The total", std, tol, is_by_facets)
        result = blank_estimate((1,), self.name)
        result.value[0] = value
        result.std[0] = std
        return result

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


def _effort(aim: float, for_gradient: bool) -> WalksPerPoint:
    least = AIMS.least_walks[for_gradient]
    return WalksPerPoint(aim, least, least * AIMS.most_walks_factor)


def _effort_of_call(settings: Settings, u_range: float, for_gradient: bool) -> WalksPerPoint:
    """With no `tol`, only values under "auto" have an aim. The rest get the least walks."""
    aim = settings.tol or np.inf
    least = AIMS.least_walks[for_gradient]
    if settings.has_auto_walks:
        if settings.tol is None and not for_gradient:
            aim = AIMS.default * u_range
    elif settings.wants_relative_accuracy:
        # Not for training labels, whose `n_walks` was planned for whole walks.
        least = max(min(settings.n_walks, AIMS.most_walks), least)
    return WalksPerPoint(
        aim, least, min(least * AIMS.most_walks_factor, settings.max_walks, AIMS.most_walks)
    )


def _climb(
    ladder: Ladder,
    first: int,
    aim: Callable[[float], float],
    for_gradient: bool,
    enough_leaves: float = np.inf,
) -> Pair | None:
    """The first pair whose typical bar is within the aim for u's range, or else the last."""

    def is_promising(_: Rung, rung: Rung) -> bool:
        if rung.n_leaves >= enough_leaves:
            return True
        factor = AIMS.promising_error * min(1.0, rung.n_leaves / AIMS.promising_leaves)
        return rung.errors[for_gradient] <= factor * max(aim(rung.range), rung.least_bar)

    pair = None
    for pair in ladder.pairs(first, is_promising):
        wanted = max(aim(pair.range), 2 * pair.least_bar(for_gradient))
        if pair.typical_bar(_effort(wanted, for_gradient), for_gradient) <= wanted:
            break
        if ladder.rungs[pair.number].n_leaves >= enough_leaves:
            break
    return pair


def _task(
    shared: tuple[Pair, int, WalksPerPoint, bool], points: Floats, check: Callable[[], None]
) -> tuple[Floats, Floats, Integers, Floats]:
    pair, seed, effort, for_gradient = shared
    check()
    on_grid = pair.fine.equation.from_user(points)
    return pair.estimate(on_grid, point_keys(seed, points), effort, for_gradient)


def _warn(message: str) -> None:
    warn_user(ConvergenceWarning(message))
