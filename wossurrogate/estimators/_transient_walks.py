"""A transient solution by whole walks: at each time t it is an `ExitFunctional`.

With a constant capacity C, u(x, t) is the functional with the horizon t/C and the terminal value
u(x, 0), whose paths read the data backwards in time: at t − C s after a time s of their own.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np

from .._arguments import Floats
from ..domains import Part
from ..problems import ExitFunctional, Neumann, Problem, Robin
from ._family import groups_of
from ._method import (
    Approximation,
    Estimate,
    Method,
    Settings,
    SpecialWalks,
    blank_estimate,
    write_rows,
)
from ._walk_method import WalkMethod, checked_engine
from ._warnings import each_warning_once

# The times whose fitted walks are kept.
_N_KEPT = 64


class TransientWalkMethod(SpecialWalks):
    """Each distinct time costs a fit of its own, with the settings of the call."""

    kind = "transient walks"

    def __init__(self, problem: Problem, seed: int, no_grid: str = "") -> None:
        super().__init__(problem, seed, no_grid)
        assert problem.data.transient is not None
        self._transient = problem.data.transient
        self._fitted = lru_cache(maxsize=_N_KEPT)(self._fit_at)

    @classmethod
    def fit(cls, problem: Problem, seed: int, settings: Settings, no_grid: str) -> Self:
        """The last time is fitted now, so that a fault in the data shows."""
        method = cls(problem, seed, no_grid)
        method._at(method._transient.duration, settings)
        return method

    @property
    def walk_cost(self) -> float:
        plain = Settings(1, None, 1, None, None, False, "raise", None, 0)
        return self._at(self._transient.duration, plain).walk_cost

    def _at(self, time: float, settings: Settings) -> Method:
        # Training labels have a time each, so no control variate could pay.
        has_control = settings.variance_reduction and settings.wants_relative_accuracy
        neutral = settings.replace(replicate=0, should_stop=None, outside="raise")
        return self._fitted(time, neutral.replace(variance_reduction=has_control))

    def _fit_at(self, time: float, settings: Settings) -> Method:
        return WalkMethod.fit(
            checked_engine(self._functional(time), self._seed, settings), settings
        )

    def _functional(self, time: float) -> ExitFunctional:
        problem = self._problem.given
        capacity = self._transient.capacity.constant
        if capacity is None or problem.data.varying is not None:
            raise self._refusal("cannot take a TransientProblem whose coefficients vary")
        horizon = time / capacity
        backwards = partial(_backwards, capacity=capacity, horizon=horizon)
        return ExitFunctional(
            problem.domain,
            boundary=backwards(problem.data.boundary.stored),
            source=backwards(problem.data.stored_source),
            sigma=problem.sigma,
            drift=problem.drift,
            killing=problem.killing,
            horizon=horizon,
            terminal=self._transient.initial.stored,
        )

    def values(self, points: Floats, settings: Settings) -> Estimate:
        def solve(method: Method, rows: Any) -> Estimate:
            return method.values(points[rows, :-1], settings)

        return self._by_time(points[:, -1], solve, (), settings)

    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        def solve(method: Method, rows: Any) -> Estimate:
            return method.gradients(points[rows, :-1], settings)

        return self._by_time(points[:, -1], solve, (points.shape[1] - 1,), settings)

    def flux(self, part: Part, settings: Settings, times: Floats | None = None) -> Estimate:
        return self._by_time(times, lambda method, _: method.flux(part, settings), (), settings)

    def mean(self, part: Part | None, settings: Settings, times: Floats | None = None) -> Estimate:
        return self._by_time(times, lambda method, _: method.mean(part, settings), (), settings)

    def _by_time(
        self,
        times: Any,
        solve: Callable[[Method, Any], Estimate],
        row_shape: tuple[int, ...],
        settings: Settings,
    ) -> Estimate:
        result = blank_estimate((len(times), *row_shape), self.name)
        with each_warning_once():
            for time, rows in groups_of(times[:, None]):
                if settings.should_stop is not None and settings.should_stop():
                    break
                write_rows(result, rows, solve(self._at(float(time[0]), settings), rows))
        return result

    def smooth_at(self, time: float | None, settings: Settings) -> Approximation | None:
        assert time is not None
        return self._at(time, settings).smooth_at(None, settings)


def _backwards(given: Any, capacity: float, horizon: float) -> Any:
    """Data as a path reads them, at the time capacity × (horizon − s)."""
    again = partial(_backwards, capacity=capacity, horizon=horizon)
    if isinstance(given, Mapping):
        return {name: again(value) for name, value in given.items()}
    if isinstance(given, list | tuple):
        return [again(term) for term in given]
    if isinstance(given, Neumann):
        return replace(given, flux=again(given.flux), total=again(given.total))
    if isinstance(given, Robin):
        h = partial(_at_any_time, given.h) if callable(given.h) else given.h
        return Robin(h, again(given.ambient), again(given.flux))
    # A path's clock may pass the horizon by rounding, and the data may have no value before 0.
    horizon *= 1 + 1e-15
    if isinstance(given, str):
        return re.sub(r"\bt\b", f"({capacity!r} * ({horizon!r} - t))", given)
    if callable(given):
        return partial(_at_earlier_times, given, capacity, horizon)
    return given


def _at_any_time(function: Callable[..., Any], times: Floats, points: Floats) -> Any:
    return function(points)


def _at_earlier_times(
    function: Callable[..., Any], capacity: float, horizon: float, times: Floats, points: Floats
) -> Any:
    return function(capacity * np.maximum(horizon - times, 0.0), points)
