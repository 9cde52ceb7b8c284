"""The method of whole walks, and its warnings of answers that are worth less than they look."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Floats, Integers, brief
from ..controls import can_restore
from ..domains import Part
from ..problems import Peak, PreparedProblem, Problem, no_unique_solution, prepare
from ..walks import Walker, piece_without_sink, walk_problem
from ._engine import Answer, Engine
from ._flux import flux_through
from ._method import (
    DEFAULT_N_WALKS,
    Approximation,
    Estimate,
    Method,
    Settings,
    blank_estimate,
    write_rows,
)
from ._points import blocks
from ._solver import Gradient, Solver, Value, rebuild
from ._survey import survey_size
from ._totals import Total, mean_of
from ._warnings import warn_user


@dataclass(frozen=True)
class WarningLimits:
    #: Walks are long from this many steps, if those of one point also take this many seconds, ...
    long_steps: float = 10_000
    long_seconds: float = 5.0
    #: ... and in any case from this many steps.
    very_long_steps: float = 500_000
    #: Below this weight, killing rather than geometry is what makes a walk's payoff rare.
    strong_killing: float = 1e-3
    #: A variance rests on a few walks if it is less than this many times the largest one's part.
    few_walks: int = 4
    #: A narrow feature is worth a warning if it leaves a larger relative error than this.
    harmless: float = 1e-4


LIMITS = WarningLimits()


class NoSinkError(ValueError):
    """A piece of the domain has only fluxes and no killing, so walks in it would never end."""


def checked_engine(problem: Problem, seed: int, settings: Settings) -> Engine:
    """An engine with no control."""
    prepare(problem).check_far_data()
    _refuse_endless_walks(problem)
    n_surveyed = survey_size(settings.n_walks, settings.tol is not None)
    return Engine(Solver(problem, subtract_spots=True), seed, n_surveyed)


def _refuse_endless_walks(problem: Problem | PreparedProblem) -> None:
    prepared = prepare(problem)
    if not prepared.given.has_sink:
        raise NoSinkError(no_unique_solution("The domain"))
    if (point := piece_without_sink(walk_problem(prepared))) is not None:
        raise NoSinkError(no_unique_solution(f"The piece of the domain around {brief(point)}"))


def _auto_walks(engine: Engine) -> int:
    """In many dimensions, a dear control that gains three digits gets the time of plain walks."""
    n_walks = DEFAULT_N_WALKS
    control = engine.solver.control
    verdict = None if control is None or control.operator.dim <= 3 else control.verdict
    if verdict is not None and verdict.plain_deviation > 1e3 * verdict.deviation:
        plain_cost = engine.without_control.solver.walker.cost(engine.steps_per_walk)
        n_walks >>= int(np.clip(np.log2(verdict.walk_cost / plain_cost), 0, 3))
    return n_walks


class WalkMethod(Method):
    """Walks from each point to the boundary, less a control variate if one pays.

    Its state has "n_surveyed" and, from `fit`, the "remarks" of its name and the "auto_walks".
    Once stored, it has the "control" too, and whether its problem "lacks_spots".
    """

    kind = "walks"

    def __init__(
        self, problem: Problem | PreparedProblem, seed: int, state: dict[str, Any]
    ) -> None:
        self._problem = problem
        self._seed = seed
        self._state = state

    @cached_property
    def engine(self) -> Engine:
        """Unless `fit` has set it, it is built when first needed, so loading calls no field."""
        control = self._state.get("control")
        n_surveyed = self._state["n_surveyed"]
        if control is not None and can_restore(control):
            solver = rebuild(prepare(self._problem), control, self._state.get("lacks_spots", False))
            return Engine(solver, self._seed, n_surveyed)
        if "remarks" not in self._state:  # It is the `plain` of a method that made no such check.
            _refuse_endless_walks(self._problem)
        engine = Engine(Solver(self._problem, subtract_spots=True), self._seed, n_surveyed)
        if control is None:
            return engine
        # A control of an older format is fitted anew, for about as many walks.
        return engine.with_control(n_surveyed // survey_size(1, False), None)

    @classmethod
    def fit(cls, engine: Engine, settings: Settings, no_grid: str = "") -> Self:
        """Look for a control variate. `no_grid` says why the grid cannot serve, if it would pay."""
        if settings.variance_reduction and not engine.first_look.looks_constant:
            engine = engine.with_control(settings.n_walks, settings.tol)
        return cls.of(engine, settings, _auto_walks(engine), no_grid)

    @classmethod
    def of(cls, engine: Engine, settings: Settings, auto_walks: int, no_grid: str = "") -> Self:
        """With the engine's control, if it has one. `auto_walks` are what "auto" gives a point."""
        planned = settings.replace(n_walks=auto_walks) if settings.has_auto_walks else settings
        _warn_of_long_walks(engine.solver.walker, planned)
        # Both are made now, so that a fault in the user's functions shows in `fit`.
        _ = engine.steps_per_walk, engine.error_bars
        warn_of_unfound_parts(engine.error_bars.unfound_parts)
        remarks = ""
        if settings.variance_reduction and engine.solver.control is None:
            remarks = "" if engine.first_look.looks_constant else "; control variate dropped"
        if no_grid:
            remarks += f"; no grid, as {no_grid}"
        state = {"n_surveyed": engine.n_surveyed, "remarks": remarks, "auto_walks": auto_walks}
        method = cls(engine.solver.given, engine.seed, state)
        method.engine = engine
        return method

    @property
    def name(self) -> str:
        has_control = self.engine.solver.control is not None
        remarks = self._state.get("remarks", "")
        return ("walks with a control variate" if has_control else "walks") + remarks

    @cached_property
    def plain(self) -> WalkMethod:
        method = WalkMethod(self._problem, self._seed, {"n_surveyed": self._state["n_surveyed"]})
        if "engine" in vars(self):
            method.engine = self.engine.without_control
        return method

    @property
    def walk_cost(self) -> float:
        return self.engine.walk_cost

    def smooth(self, aim: float, enough_leaves: float) -> Approximation | None:
        control = self.engine.solver.control
        potential = self.engine.solver.problem.potential
        if control is None or control.verdict is None:
            return None
        error = control.verdict.deviation
        if potential is None:
            return Approximation(control, error, self)
        return Approximation(lambda points: control(points) + potential(points), error, self)

    def values(self, points: Floats, settings: Settings) -> Estimate:
        return self._at_points(Value, points, points.shape[:1], settings)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        return self._at_points(Gradient, points, points.shape, settings)

    def flux(self, part: Part, settings: Settings) -> Estimate:
        return self._total(flux_through(self.engine, part), settings)

    def mean(self, part: Part | None, settings: Settings) -> Estimate:
        return self._total(mean_of(self.engine, part), settings)

    def _at_points(
        self, kind: type[Value], points: Floats, shape: tuple[int, ...], settings: Settings
    ) -> Estimate:
        if settings.has_auto_walks:
            settings = settings.replace(n_walks=self._state.get("auto_walks", DEFAULT_N_WALKS))
        result = blank_estimate(shape, self.name)
        diagnostics = Diagnostics(self.engine, settings)
        for rows in blocks(points):
            quantity = kind(np.array(points[rows], np.float64, order="C"))
            _refuse_unfound_source(self.engine, quantity.points)
            answer = self.engine.answer(quantity, settings)
            if len(answer.rows):
                diagnostics.note(answer)
                write_rows(result, rows.start + answer.rows, self._estimate(answer, shape[1:]))
        diagnostics.warn(result)
        return result

    def _total(self, total: Total, settings: Settings) -> Estimate:
        result = blank_estimate((1,), self.name)
        result.value[0], result.std[0] = total.estimate(settings)
        if total.answer is None:
            return result
        answer = total.answer._replace(value=result.value[None], std=result.std[None])
        result = self._estimate(answer, ())
        diagnostics = Diagnostics(total.engine, settings)
        # Walks that start by importance are meant to meet extreme payoffs.
        if total.discount is None:
            diagnostics.note(answer)
        diagnostics.warn(result)
        return result

    def _estimate(self, answer: Answer, row_shape: tuple[int, ...]) -> Estimate:
        tally = answer.tally
        return Estimate(
            value=answer.value.T.reshape(-1, *row_shape),
            std=answer.std.T.reshape(-1, *row_shape),
            n_walks=tally.count,
            mean_steps=tally.steps / tally.count,
            n_truncated=tally.truncated,
            method=self.name,
        )

    def to_state(self) -> dict[str, Any]:
        if "engine" not in vars(self):
            return self._state
        solver = self.engine.solver
        control = None if solver.control is None else solver.control.to_state()
        return self._state | {"control": control, "lacks_spots": solver.lacks_spots}

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        return cls(problem, seed, state)


class Diagnostics:
    """Collects the causes for a warning over the blocks of a call, to give each once."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        self._engine = engine
        self._settings = settings
        self._n_unvarying = 0
        self._surprise = 0.0
        self._killed_std: Floats = np.empty(0)
        self._features: set[int] = set()

    def note(self, answer: Answer) -> None:
        tally = answer.tally
        bars = self._engine.error_bars
        walker = self._engine.solver.walker
        self._surprise = max(self._surprise, bars.surprise(tally))
        if bars.features:
            matters = answer.std.max(axis=0) > LIMITS.harmless * np.abs(answer.value).max(axis=0)
            self._features |= set(answer.features[matters].tolist()) - {-1}
        if bars.looks_constant and not bars.is_trivial and not self._engine.solver.lacks_spots:
            self._n_unvarying += int((tally.spread[0] == 0).sum())
        is_value = len(tally.mean) == 1
        if walker.problem.killing > 0 and is_value and self._settings.wants_relative_accuracy:
            is_lost = walker.law.largest_weight(answer.radii) < LIMITS.strong_killing
            is_lost &= (tally.count >= 64) & (3 * answer.std[0] > np.abs(answer.value[0]))
            is_lost &= tally.spread[0] <= np.sqrt(LIMITS.few_walks) * tally.farthest[0]
            self._killed_std = np.append(self._killed_std, answer.std[0, is_lost])

    def warn(self, result: Estimate) -> None:
        std = result.std.reshape(len(result.n_walks), -1).max(axis=1)
        for message in self._unmet_limits(result, std):
            warn_user(ConvergenceWarning(message))
        for message in self._doubts(result.n_walks, std):
            warn_user(UserWarning(message))

    def _unmet_limits(self, result: Estimate, std: Floats) -> Iterator[str]:
        settings = self._settings
        counts = result.n_walks
        if result.n_truncated.any():
            yield (
                f"{result.n_truncated.sum()} of {counts.sum()} walks reached "
                f"max_steps={self._engine.max_steps(settings)} and were paid the nearest boundary "
                "value, if any, a bias that std leaves out. Raise max_steps or shell."
            )
        if settings.tol is None:
            return
        is_capped = (counts >= settings.max_walks) & (std > settings.tol)
        if is_capped.any():
            yield (
                f"{is_capped.sum()} of {len(counts)} points reached max_walks={settings.max_walks} "
                f"with std up to {std[is_capped].max():.3g}, above tol={settings.tol:g}. "
                "Raise max_walks or tol."
            )
        is_missed = ~is_capped & (std > 3 * settings.tol)
        if is_missed.any():
            yield (
                f"{is_missed.sum()} of {len(counts)} points have std up to "
                f"{std[is_missed].max():.3g}, above tol={settings.tol:g}, because of rounding or "
                "of an event too rare for the pilot walks. Raise tol or n_walks."
            )

    def _doubts(self, counts: Integers, std: Floats) -> Iterator[str]:
        shell = self._settings.shell
        scales = self._engine.scales
        of_all = f"of {len(counts)} points"
        if shell is not None and scales.is_coarse(shell, counts.max()):
            yield (
                f"shell={shell:g} is coarse for {counts.max()} walks and a smallest length of "
                f"{scales.smallest:.3g}: its bias, which std does not include, may be the larger "
                "error. Use shell=None or a smaller one."
            )
        yield from map(_describe, self._missed_peaks())
        n_blind = int(((counts > 0) & (10 * counts * std < self._surprise)).sum())
        if n_blind:
            yield (
                f"Some walks were paid {self._surprise:.3g} beyond anything that a survey of the "
                f"data found, so the data have a very small feature. At {n_blind} {of_all} no walk "
                "met it, and the error may be that amount over n_walks, far above std. Raise "
                "n_walks, or replace a function by a formula, which is searched for such features."
            )
        elif self._n_unvarying:
            yield (
                f"At {self._n_unvarying} {of_all} every walk returned the same value, and a "
                "survey of the data found no other. If they are constant, give them as numbers. If "
                "they differ on a small set, the error is up to a few times that difference over "
                "n_walks."
            )
        if len(self._killed_std):
            yield (
                f"At {len(self._killed_std)} {of_all} killing leaves a few walks with all the "
                f"weight. The values there are good to std, at most {self._killed_std.max():.3g}, "
                "but not relative to their own size. Raise n_walks if that matters."
            )

    def _missed_peaks(self) -> Iterator[Peak]:
        """For each field whose features widen an error bar, the data's own largest peak.

        A control's residual has narrow features too, at corners, but they are no news to the user.
        """
        features = self._engine.error_bars.features
        for field in sorted({features[index].contribution.field for index in self._features}):
            own = (each for each in features if each.contribution.field == field)
            peaks = [peak for each in own for peak in each.peaks]
            if peaks:
                yield max(peaks, key=lambda peak: abs(peak.mass))


def _describe(peak: Peak) -> str:
    # Coordinates are shown to the feature's size.
    decimals = int(np.clip(-np.log10(peak.width), 0, 14)) + 1
    place = ", ".join(f"{x:.15g}" for x in peak.point.round(decimals) + 0.0)
    when = f" at t = {peak.time:.6g}" if 0 < np.ptp(peak.times) < peak.time else ""
    names = {"wall": "boundary", "transfer": "boundary", "concentrated": "source"}
    return (
        f"{names.get(peak.name, peak.name)} has a feature near ({place}){when} that is too narrow "
        "for the walks to meet. The values miss its effect, and std has been widened to cover "
        "that. Raise n_walks, or set tol, until walks meet it."
    )


def _refuse_unfound_source(engine: Engine, points: Floats) -> None:
    """Raise if a source that was 0 wherever it was surveyed is not 0 at one of these points."""
    solver = engine.solver
    is_function = solver.constant_source is None and solver.problem.data.source.formula is None
    if not is_function or solver.lacks_spots or not engine.error_bars.looks_constant:
        return
    values = solver.problem.data.source(points.copy(), np.zeros(len(points)))
    if values.any():
        row = int(np.argmax(np.abs(values)))
        raise ValueError(
            f"source is {values[row]:.3g} at {brief(points[row])}, but 0 wherever it was sampled, "
            "so it has a feature too narrow to find in a function. Give it as a formula, which is "
            "searched, or as a GaussianSource or RegionSource."
        )


def warn_of_unfound_parts(names: list[str]) -> None:
    if names:
        message = (
            f"boundary gives a value to {brief(names)}, none of which was found on the boundary. "
            "Check the shape's place and the Boolean's operator, or leave the part to 'default'."
        )
        warn_user(UserWarning(message))


def _warn_of_long_walks(walker: Walker, settings: Settings) -> None:
    if walker.problem.walls is None and walker.problem.majorants is None:
        return
    n_walks = settings.n_walks
    steps, seconds, cause = walker.forecast(n_walks, has_control=settings.variance_reduction)
    is_slow = steps >= LIMITS.long_steps and seconds >= LIMITS.long_seconds
    if is_slow or steps >= LIMITS.very_long_steps:
        message = (
            f"Walks will be long, about {float(f'{steps:.1g}'):,.0f} steps or more, because "
            f"{cause}. {n_walks:,} of them take roughly {float(f'{seconds:.1g}'):,.0f} s for each "
            "point on one core. Try fewer walks first, set n_jobs=-1, or ask for one mean in place "
            "of many points."
        )
        warn_user(UserWarning(message))
