"""How quickly data change in time, just after walks start or just before the horizon."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arguments import Floats, Integers

_N_PROBES = 8192
_N_DECADES = 10
_ROUNDING = 1e-9


def transient_time(
    problem: Any,
    field: Callable[[Floats, Integers, Floats], Floats],
    points: Floats,
    parts: Integers,
    groups: Integers,
    at_horizon: bool = False,
) -> float:
    """The walk time s for which field(points, parts, times) moves by √(lag/s) of its range at most.

    So a pulse gives its length, and steady data infinity. Each group of points has its own range.
    `problem` is a `WalkProblem`.
    """
    if not (problem.is_timed and len(parts)) or (at_horizon and problem.horizon == np.inf):
        return np.inf
    rows = np.random.default_rng(0).integers(len(parts), size=_N_PROBES)
    lags = min(problem.horizon, problem.diameter**2) * np.logspace(-_N_DECADES, 0, _N_PROBES)
    times = (problem.horizon - lags if at_horizon else lags) / problem.time_scale
    first = field(points[rows], parts[rows], np.full(_N_PROBES, times[0]))
    changes = np.abs(field(points[rows], parts[rows], times) - first) - _ROUNDING * np.abs(first)
    ranges = np.zeros(groups.max() + 1)
    moved = changes > 0
    np.maximum.at(ranges, groups[rows], changes)
    shares = changes[moved] / ranges[groups[rows][moved]]
    return 1 / float((shares**2 / lags[moved]).max()) if moved.any() else np.inf
