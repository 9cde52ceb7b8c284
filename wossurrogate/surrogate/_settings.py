"""What a fit is asked for: the parameters of `SurrogateRegressor`, checked, and its deadline."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from .._arguments import as_choice, as_count, as_number, brief
from ..estimators import WoSEstimator, checked_n_jobs, checked_verbose
from ..problems import Problem, ProblemFamily

MOST_POINTS = 10**8
_MOST_WEIGHTS = 10**8
_MOST_LAYERS = 100


class Deadline:
    """A span of time that starts now, within the `whole` of a fit's.

    Without a limit it never affects any choice.
    """

    def __init__(self, seconds: float | None = None, whole: Deadline | None = None) -> None:
        self._start = perf_counter()
        self.seconds = math.inf if seconds is None else seconds
        self.whole: Deadline = whole or self

    def elapsed(self) -> float:
        return perf_counter() - self._start

    def left(self) -> float:
        return max(self.seconds - self.elapsed(), 0.0)

    def fraction_used(self) -> float:
        return self.elapsed() / self.seconds if self.seconds else math.inf

    def part(self, fraction: float) -> Deadline:
        """A deadline after this fraction of the time that is left."""
        return Deadline(fraction * self.left(), self.whole)


class Overrun:
    """Tells running walks to stop, once the deadline is past and they have run for a second.

    A long gap between two calls is a kernel's compiling, and does not count towards that second.
    """

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._last_call = perf_counter()
        self._seconds_run = 0.0

    def __call__(self) -> bool:
        now = perf_counter()
        self._seconds_run += min(now - self._last_call, 0.25)
        self._last_call = now
        return self._seconds_run > 1 and not self._deadline.left()


@dataclass(frozen=True)
class Hyperparameters:
    """None stands for "auto", or for no limit."""

    method: str
    #: Whether the user has chosen the walks of each label.
    has_own_walks: bool
    hidden_layer_sizes: tuple[int, ...] | None
    n_samples: int | None
    n_holdout: int | None
    max_iter: int | None
    max_time: float | None
    target_error: float | None
    window: Any
    device: Any
    n_jobs: int | None
    verbose: int

    @classmethod
    def of(cls, surrogate: Any) -> Hyperparameters:
        checked_outside(surrogate.outside)
        estimator = as_estimator(surrogate.estimator)
        hidden = _layer_sizes(surrogate.hidden_layer_sizes)
        method = as_choice("method", surrogate.method, ("auto", "train", "compile"))
        if method == "compile" and hidden:
            raise ValueError(
                "method='compile' lays out its own sparse layers, so it has no use for "
                f"hidden_layer_sizes={brief(hidden)}. Leave that out, or use method='train'."
            )
        if method == "auto" and (hidden or not _is_auto(surrogate.max_iter)):
            method = "train"
        return cls(
            method=method,
            has_own_walks=estimator.n_walks != "auto" or estimator.tol is not None,
            hidden_layer_sizes=hidden,
            n_samples=_count("n_samples", surrogate.n_samples, 10, MOST_POINTS),
            n_holdout=_count("n_holdout", surrogate.n_holdout, 1, MOST_POINTS),
            max_iter=_count("max_iter", surrogate.max_iter, 1, 10**12),
            max_time=_positive("max_time", surrogate.max_time),
            target_error=_positive("target_error", surrogate.target_error),
            window=surrogate.window,
            device=surrogate.device,
            n_jobs=checked_n_jobs(surrogate.n_jobs),
            verbose=checked_verbose(surrogate.verbose),
        )


def as_estimator(given: Any) -> WoSEstimator:
    """The estimator that labels, which may hold a problem."""
    if given is None or isinstance(given, Problem | ProblemFamily):
        return WoSEstimator(given)
    if not isinstance(given, WoSEstimator):
        raise TypeError(
            "estimator must be a WoSEstimator, such as WoSEstimator(n_walks=256), a problem, or "
            f"None; got {brief(given)}."
        )
    return given


def checked_outside(outside: Any) -> str:
    return as_choice("outside", outside, ("raise", "nan", "extrapolate"))


def _is_auto(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


def _count(name: str, value: Any, least: int, most: int) -> int | None:
    if _is_auto(value):
        return None
    count = as_count(f"{name}, unless it is 'auto',", value, at_least=least)
    if count > most:
        raise ValueError(f"{name} must be at most {most:.0e}; got {brief(value)}.")
    return count


def _positive(name: str, value: Any) -> float | None:
    return None if value is None else as_number(name, value, above=0)


def _layer_sizes(value: Any) -> tuple[int, ...] | None:
    if _is_auto(value):
        return None
    widths = [value] if isinstance(value, numbers.Real) else value
    if not isinstance(widths, list | tuple | np.ndarray) or not 0 < np.size(widths) <= _MOST_LAYERS:
        raise ValueError(
            f"hidden_layer_sizes must be 'auto' or the widths of 1 to {_MOST_LAYERS} layers, such "
            f"as (64, 64); got {brief(value)}."
        )
    sizes = tuple(as_count("Each of hidden_layer_sizes", width) for width in np.ravel(widths))
    n_weights = sum(a * b for a, b in zip((1000, *sizes), sizes, strict=False))
    if n_weights > _MOST_WEIGHTS:
        raise ValueError(
            f"hidden_layer_sizes={brief(value)} is too large to train: the limit is about "
            f"{_MOST_WEIGHTS:.0e} weights. Use narrower layers."
        )
    return sizes
