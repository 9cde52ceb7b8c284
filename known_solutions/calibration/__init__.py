"""Checks `std` against the true error on seeded random problems with known solutions.

A family of problems is one file in `families/`, with a function `case(rng)` that returns a `Case`.
Its docstring's first line describes it. Variance reduction is on for every other seed. Where walks
miss what matters, `std` is a bound on its effect, and is wide. Such a family states its own
`LEAST_MEDIAN`, which is about half of the median that it gives over 20 problems.
"""

from __future__ import annotations

import importlib
import pkgutil
import warnings
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from wossurrogate import WoSEstimator

FAMILIES = [module.name for module in pkgutil.iter_modules([Path(__file__).with_name("families")])]

# Error bars are too narrow if fewer values lie within 1.96 std, or one lies further unwarned.
LEAST_COVERAGE = 0.92
LARGEST_SCORE = 6.0
# They are too wide if the median of |error| / std is lower. Exact bars give 0.67.
LEAST_MEDIAN = 0.25
# A relative std below this bounds rounding errors, which may well be 0, so its width is not judged.
ROUNDING = 1e-11


@dataclass
class Case:
    """A problem, and the true values of what `ask(model, X, return_std=True)` estimates."""

    problem: Any
    X: Any
    truth: np.ndarray
    ask: Callable[..., Any] = WoSEstimator.predict
    settings: dict[str, Any] = field(default_factory=dict)


class Scores(NamedTuple):
    """For each value: |error| / std, std over the largest true value, and whether it warned."""

    values: np.ndarray
    relative_stds: np.ndarray
    warned: np.ndarray

    @property
    def coverage(self) -> float:
        return float(np.mean(self.values <= 1.96))

    @property
    def worst_unwarned(self) -> float:
        return float(self.values[~self.warned].max(initial=0.0))

    @property
    def median(self) -> float:
        """That of the values whose `std` is above rounding. Exact error bars give 0.67."""
        judged = self.values[~(self.relative_stds < ROUNDING)]
        return float(np.median(judged)) if len(judged) else np.inf

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.relative_stds).all())


def _module(family: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.families.{family}")


def least_median(family: str) -> float:
    return getattr(_module(family), "LEAST_MEDIAN", LEAST_MEDIAN)


def scores_of(family: str, seeds: Iterable[int]) -> Scores:
    tiny = np.finfo(float).tiny
    columns = []
    for seed in seeds:
        case = _module(family).case(np.random.default_rng([zlib.crc32(family.encode()), seed]))
        settings = {"variance_reduction": seed % 2 == 0, "random_state": seed} | case.settings
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = WoSEstimator(**settings).fit(case.problem)
            value, std = case.ask(model, case.X, return_std=True)
        scores = np.ravel(np.abs(value - case.truth) / np.maximum(std, tiny))
        relative_stds = np.ravel(std) / max(np.abs(case.truth).max(), tiny**0.5)
        is_warned = any(issubclass(warning.category, UserWarning) for warning in caught)
        columns.append([scores, relative_stds, np.full(len(scores), is_warned)])
    return Scores(*map(np.concatenate, zip(*columns, strict=True)))


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def directions(rng: np.random.Generator, n: int, dim: int) -> np.ndarray:
    normal = rng.standard_normal((n, dim))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)
