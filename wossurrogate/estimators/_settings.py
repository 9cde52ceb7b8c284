"""The parameters of `WoSEstimator`, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import as_choice, as_count, as_number, brief
from ._base import checked_n_jobs, checked_verbose

MOST_WALKS = 10**12


@dataclass(frozen=True)
class WalkSettings:
    n_walks: int
    tol: float | None
    max_walks: int
    shell: float | None
    max_steps: int
    variance_reduction: bool
    outside: str
    n_jobs: int | None
    verbose: int
    #: Calls with different numbers have independent noise.
    replicate: int = 0
    #: Whether to warn of values that are accurate only absolutely.
    wants_relative_accuracy: bool = True

    @classmethod
    def of(cls, estimator: Any, dim: int, may_be_long: bool = False) -> WalkSettings:
        tol = estimator.tol
        shell = estimator.shell
        max_steps = estimator.max_steps
        if not isinstance(estimator.variance_reduction, bool | np.bool_):
            raise ValueError(
                "variance_reduction must be True or False; "
                f"got {brief(estimator.variance_reduction)}."
            )
        if max_steps is None:
            max_steps = min((1_000_000 if may_be_long else 10_000) * (dim + 8), 10**9)
        settings = cls(
            n_walks=_walk_count("n_walks", estimator.n_walks),
            tol=None if tol is None else as_number("tol", tol, above=0),
            max_walks=_walk_count("max_walks", estimator.max_walks),
            shell=None if shell is None else as_number("shell", shell, above=0),
            max_steps=as_count("max_steps", max_steps),
            variance_reduction=bool(estimator.variance_reduction),
            outside=as_choice("outside", estimator.outside, ("raise", "nan")),
            n_jobs=checked_n_jobs(estimator.n_jobs),
            verbose=checked_verbose(estimator.verbose),
        )
        if tol is not None and settings.max_walks < settings.n_walks:
            raise ValueError(
                f"With tol, n_walks={settings.n_walks} is the least that a point gets, but "
                f"max_walks={settings.max_walks} is lower. Raise max_walks or lower n_walks."
            )
        return settings


def _walk_count(name: str, value: Any) -> int:
    count = as_count(name, value)
    if count > MOST_WALKS:
        raise ValueError(f"{name} must be at most {MOST_WALKS:.0e}; got {brief(value)}.")
    return count
