"""The method of whole walks, and its warnings of answers that are worth less than they look."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Booleans, Floats, brief
from .._costs import SECOND
from ..controls import can_restore
from ..problems import Problem, no_unique_solution, prepare
from ..walks import Walker, piece_without_sink, step_ratio
from ._engine import Answer, Engine
from ._flux import flux_through
from ._method import Estimate, Method, Settings, blank_estimate, write_rows
from ._points import blocks
from ._solver import Gradient, Solver, Value, rebuild
from ._survey import MOST_POINTS, Survey
from ._tally import Tally
from ._totals import Total, mean_of
from ._warnings import warn_user

# The survey of the data meets rarer features than the walks of a point do.
_SURVEYED_PER_WALK = 16
# Walks are called long from this many steps, if those of one point also take this many seconds.
_LONG_STEPS = 10_000
_LONG_SECONDS = 10.0
_VERY_LONG_STEPS = 500_000
_LONGEST_OVER_MEAN = 4.0
_SMALL_OPENING = 0.02
_STRONG_DRIFT = 4.0
_STRONG_COEFFICIENTS = 30.0
# Below this weight, killing rather than geometry is what makes a walk's payoff rare.
_STRONG_KILLING = 1e-3
# A variance rests on a few walks if it is less than this many times the largest one's share.
_LEAST_EFFECTIVE_COUNT = 4
# A narrow feature is worth a warning if it leaves fewer correct digits than this.
_ENOUGH_DIGITS = 4
# Its time is named if it lasts less than this share of the times searched.
_BRIEF = 0.1


class WalkMethod(Method):
    """Walks from each point to the boundary, less a control variate if one pays."""

    kind = "walks"

    def __init__(
        self,
        engine: Engine,
        dropped_control: bool = False,
        outdated_state: dict[str, Any] | None = None,
    ) -> None:
        self._engine = engine
        self._dropped_control = dropped_control
        self._outdated_state = outdated_state

    @property
    def engine(self) -> Engine:
        """A control that an older format stored is fitted anew, when it is first needed."""
        if self._outdated_state is not None:
            n_walks = self._engine.n_surveyed // _SURVEYED_PER_WALK
            self._engine = self._engine.without_control.with_control(n_walks, None)
            self._dropped_control = self._engine.solver.control is None
            self._outdated_state = None
        return self._engine

    @classmethod
    def fit(cls, problem: Problem, seed: int, settings: Settings) -> Self:
        """Check that walks end, look for a control variate, and try the user's functions."""
        prepare(problem).check_far_data()
        n_surveyed = MOST_POINTS if settings.tol else _SURVEYED_PER_WALK * settings.n_walks
        engine = Engine(Solver(problem), seed, min(n_surveyed, MOST_POINTS))
        if (point := piece_without_sink(engine.solver.walker.problem)) is not None:
            raise ValueError(no_unique_solution(f"The piece of the domain around {brief(point)}"))
        warn_of_long_walks(engine.solver.walker, settings.n_walks)
        is_tried = settings.variance_reduction and not engine.first_look.looks_constant
        if is_tried:
            engine = engine.with_control(settings.n_walks, settings.tol)
        # Both are made now, so that a fault in the user's functions shows in `fit`.
        _ = engine.steps_per_walk, engine.error_bars
        warn_of_unfound_parts(engine)
        return cls(engine, is_tried and engine.solver.control is None)

    @property
    def name(self) -> str:
        if self.engine.solver.control is not None:
            return "walks with a control variate"
        return "walks; control variate dropped" if self._dropped_control else "walks"

    @cached_property
    def plain(self) -> WalkMethod:
        return WalkMethod(self._engine.without_control)

    @property
    def walk_cost(self) -> float:
        solver = self.engine.solver
        steps = self.engine.steps_per_walk
        extra = 0.0 if solver.control is None else solver.control.cost(steps / 4)
        return solver.walker.cost(steps) + extra

    def values(self, points: Floats, settings: Settings) -> Estimate:
        return self._at_points(Value, points, points.shape[:1], settings)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        return self._at_points(Gradient, points, points.shape, settings)

    def flux(self, part: str, settings: Settings) -> Estimate:
        return self._total(flux_through(self.engine, part), settings)

    def mean(self, part: str | None, settings: Settings) -> Estimate:
        return self._total(mean_of(self.engine, part), settings)

    def _at_points(
        self, kind: type[Value], points: Floats, shape: tuple[int, ...], settings: Settings
    ) -> Estimate:
        result = blank_estimate(shape, self.name)
        diagnostics = Diagnostics(self.engine, settings)
        for rows in blocks(points):
            quantity = kind(np.array(points[rows], np.float64, order="C"))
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
        if (
            total.discount is None
        ):  # Walks that start by importance are meant to meet extreme payoffs.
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
        if self._outdated_state is not None:
            return self._outdated_state
        control = self.engine.solver.control
        return {
            "control": None if control is None else control.to_state(),
            "n_surveyed": self.engine.n_surveyed,
            "dropped_control": self._dropped_control,
        }

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        if state["control"] is not None and not can_restore(state["control"]):
            engine = Engine(Solver(problem), seed, state["n_surveyed"])
            return cls(engine, outdated_state=state)
        engine = Engine(rebuild(prepare(problem), state["control"]), seed, state["n_surveyed"])
        return cls(engine, state.get("dropped_control", False))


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
        solver = self._engine.solver
        self._surprise = max(self._surprise, bars.surprise(tally))
        if bars.features:
            std = answer.std.max(axis=0)
            size = np.abs(answer.value).max(axis=0)
            self._features |= set(answer.features[std * 10**_ENOUGH_DIGITS > size].tolist()) - {-1}
        if bars.looks_constant and not bars.is_trivial:
            self._n_unvarying += int((tally.spread[0] == 0).sum())
        is_value = len(tally.mean) == 1
        if (
            solver.walker.problem.killing > 0
            and is_value
            and self._settings.wants_relative_accuracy
        ):
            strong = solver.walker.law.largest_weight(answer.radii) < _STRONG_KILLING
            unresolved = strong & (tally.count >= 64) & (3 * answer.std > np.abs(answer.value))[0]
            killed = answer.std[0, unresolved & _rests_on_few_walks(tally)]
            self._killed_std = np.append(self._killed_std, killed)

    def warn(self, result: Estimate) -> None:
        settings = self._settings
        scales = self._engine.scales
        counts = result.n_walks
        of_all = f"of {len(counts)} points"
        std = result.std.reshape(len(counts), -1).max(axis=1)
        if n_truncated := int(result.n_truncated.sum()):
            limit = self._engine.max_steps(settings)
            _warn(
                f"{n_truncated} of {counts.sum()} walks reached max_steps={limit} "
                "and were paid the nearest boundary value, if any, a bias that std leaves out. "
                "Raise max_steps or shell."
            )
        if settings.tol is not None:
            capped = (counts >= settings.max_walks) & (std > settings.tol)
            if capped.any():
                _warn(
                    f"{capped.sum()} {of_all} reached max_walks={settings.max_walks} with std up "
                    f"to {std[capped].max():.3g}, above tol={settings.tol:g}. "
                    "Raise max_walks or tol."
                )
            if (missed := ~capped & (std > 3 * settings.tol)).any():
                _warn(
                    f"{missed.sum()} {of_all} have std up to {std[missed].max():.3g}, above "
                    f"tol={settings.tol:g}, because of rounding or of an event too rare for the "
                    "pilot walks. Raise tol or n_walks."
                )
        if settings.shell is not None and scales.is_coarse(settings.shell, counts.max()):
            _warn(
                f"shell={settings.shell:g} is coarse for {counts.max()} walks and a smallest "
                f"length of {scales.smallest:.3g}: its bias, which std does not include, may be "
                "the larger error. Use shell=None or a smaller one.",
                UserWarning,
            )
        for index in sorted(self._features):
            # A control's residual has narrow features of its own, at corners.
            feature = self._engine.error_bars.features[index]
            own = self._engine.without_control
            if any(
                f.contribution.field == feature.contribution.field for f in own.error_bars.features
            ):
                _warn(_describe(feature), UserWarning)
        if n_blind := int(((counts > 0) & (10 * counts * std < self._surprise)).sum()):
            _warn(
                f"Some walks were paid {self._surprise:.3g} beyond anything that a survey of the "
                f"data found, so the data have a very small feature. At {n_blind} {of_all} no walk "
                "met it, and the error may be that amount over n_walks, far above std. Raise "
                "n_walks, or replace a function by a formula, which is searched for such features.",
                UserWarning,
            )
        elif self._n_unvarying:
            _warn(
                f"At {self._n_unvarying} {of_all} every walk returned the same value, and a "
                "survey of the data found no other. If they are constant, give them as numbers. If "
                "they differ on a small set, the error is up to a few times that difference over "
                "n_walks.",
                UserWarning,
            )
        if len(self._killed_std):
            _warn(
                f"At {len(self._killed_std)} {of_all} killing leaves a few walks with all the "
                f"weight. The values there are good to std, at most {self._killed_std.max():.3g}, "
                "but not relative to their own size. Raise n_walks if that matters.",
                UserWarning,
            )


def warn_of_unfound_parts(engine: Engine) -> None:
    if names := engine.error_bars.unfound_parts:
        _warn(
            f"boundary gives a value to {brief(names)}, none of which was found on the boundary. "
            "Check the shape's place and the Boolean's operator, or leave the part to 'default'.",
            UserWarning,
        )


def _rests_on_few_walks(tally: Tally) -> Booleans:
    return tally.spread[0] <= np.sqrt(_LEAST_EFFECTIVE_COUNT) * tally.farthest[0]


def _describe(feature: Survey) -> str:
    assert feature.width is not None
    field = feature.contribution.field
    (first, last) = feature.contribution.times
    # Coordinates are shown to the feature's size.
    decimals = int(np.clip(-np.log10(feature.width), 0, 14)) + 1
    place = ", ".join(f"{x:.15g}" for x in feature.points[feature.peak].round(decimals) + 0.0)
    is_brief = np.ptp(feature.times) < _BRIEF * (last - first)
    when = f" at t = {feature.times[feature.peak]:.6g}" if is_brief else ""
    remedy = "Raise n_walks, or set tol, until walks meet it."
    if field == "source" and not is_brief:
        remedy = "Give it as a GaussianSource, RegionSource or PointSource, which no walk can miss."
    elif not feature.contribution.is_on_boundary:
        remedy += " Or widen it and keep its integral, which changes u little a few widths away."
    return (
        f"{'boundary' if field == 'wall' else field} has a feature near ({place}){when} that is "
        "too narrow for the walks to meet. The values miss its effect, and std has been widened to "
        f"cover that. {remedy}"
    )


def _warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    warn_user(category(message))


def warn_of_long_walks(walker: Walker, n_walks: int) -> None:
    problem = walker.problem
    walls = walker.problem.walls
    if walls is None and problem.majorants is None:
        return
    steps = walker.steps_per_walk * (float(step_ratio(1) / step_ratio(n_walks)) if walls else 1)
    seconds = n_walks * walker.cost(steps) / SECOND
    if walker.law.kernels is None or (walls and problem.geometry.compiled_radius is None):
        seconds += _LONGEST_OVER_MEAN * steps * walker.round_cost / SECOND
    if steps < _LONG_STEPS or (seconds < _LONG_SECONDS and steps < _VERY_LONG_STEPS):
        return
    if (bounds := problem.majorants) and (
        walls is None or bounds.largest_rate * problem.diameter > _STRONG_COEFFICIENTS
    ):
        cause = (
            f"the variable {bounds.coefficients.given.names} keeps steps as short as "
            f"{1 / bounds.largest_rate:.1g}, or holds walks back from the boundary"
        )
    elif walls is None or problem.speed * problem.diameter > _STRONG_DRIFT:
        cause = "the drift holds them against a wall, away from where they can end"
    elif walls.dirichlet_fraction > _SMALL_OPENING:
        cause = "the way to the parts with a value is long, or lined with fine detail"
    elif walls.biot > 0:
        cause = f"the walls absorb weakly: the Biot number is about {walls.biot:.1g}"
    elif problem.killing > 0 and not walls.data.fields:
        cause = "only killing ends them, and it is weak"
    else:
        cause = "they can end only on a very small part of the boundary"
    _warn(
        f"Walks will be long, about {float(f'{steps:.1g}'):,.0f} steps or more, because {cause}. "
        f"{n_walks:,} of them take roughly {float(f'{seconds:.1g}'):,.0f} s for each point on one "
        "core. Try fewer walks first, set n_jobs=-1, or ask for one mean in place of many points.",
        UserWarning,
    )
