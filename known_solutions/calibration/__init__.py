"""Checks `std` against the true error on seeded random problems with known solutions.

A family of problems is one file in `families/`, with a function `case(rng)` that returns a `Case`.
Its docstring's first line describes it. Variance reduction is on for every other seed.
"""

from __future__ import annotations

import importlib
import pkgutil
import warnings
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wossurrogate import WoSEstimator

FAMILIES = [module.name for module in pkgutil.iter_modules([Path(__file__).with_name("families")])]
LEAST_COVERAGE, LARGEST_SCORE = 0.92, 6.0


@dataclass
class Case:
    """A problem, and the true values of what `ask(model, X, return_std=True)` estimates."""

    problem: Any
    X: Any
    truth: np.ndarray
    ask: Callable[..., Any] = WoSEstimator.predict
    settings: dict[str, Any] = field(default_factory=dict)


class Scores(NamedTuple):
    """|error| / std for each value, and whether its call gave a warning."""

    values: np.ndarray
    warned: np.ndarray

    @property
    def coverage(self) -> float:
        return float(np.mean(self.values <= 1.96))

    @property
    def worst_unwarned(self) -> float:
        return float(self.values[~self.warned].max(initial=0.0))


def scores_of(family: str, seeds: Iterable[int]) -> Scores:
    make = importlib.import_module(f"{__name__}.families.{family}").case
    values, warned = [], []
    for seed in seeds:
        case = make(np.random.default_rng([zlib.crc32(family.encode()), seed]))
        settings = {"variance_reduction": seed % 2 == 0, "random_state": seed} | case.settings
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = WoSEstimator(**settings).fit(case.problem)
            value, std = case.ask(model, case.X, return_std=True)
        values.append(np.ravel(np.abs(value - case.truth) / np.maximum(std, np.finfo(float).tiny)))
        is_warned = any(issubclass(warning.category, UserWarning) for warning in caught)
        warned.append(np.full(len(values[-1]), is_warned))
    return Scores(np.concatenate(values), np.concatenate(warned))


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def directions(rng: np.random.Generator, n: int, dim: int) -> np.ndarray:
    normal = rng.standard_normal((n, dim))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)
