"""Solves a `ProblemFamily` at rows of coordinates and parameters, with one fit for each value."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from .._arguments import Booleans, Floats, Integers, brief
from ..domains import Domain
from ..problems import ProblemFamily, problem_at
from ._method import Estimate, blank_estimate, write_rows
from ._parallel import map_in_parallel, worker_count
from ._points import locate
from ._warnings import each_warning_once

# Derivatives by a parameter come from five problems, spaced by one of these shares of its range:
# the first for which the point is in all five domains.
_SPACINGS = (1 / 64, 1 / 512, 1 / 4096)
_N_NODES = 5


def groups_of(parameters: Floats) -> list[tuple[Floats, Integers]]:
    """Each distinct row, and the indices of its copies."""
    values, owners, counts = np.unique(parameters, axis=0, return_inverse=True, return_counts=True)
    rows = np.split(np.argsort(owners.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return list(zip(values, rows, strict=False))


def rows_in_family(
    family: ProblemFamily, X: NDArray[Any], refuse_outside: bool, domain: Domain | None = None
) -> Booleans:
    """Which rows lie in the ranges and in their own domain. Give `domain` if it is always one."""
    parameters, known = _parameters(family, X, refuse_outside)
    points = X[:, : family.dim]
    rows = np.flatnonzero(known)
    if domain is not None:
        known[rows] = np.logical_or(*locate(domain, points[rows], refuse_outside=False))
    else:
        for values, group in groups_of(parameters[rows]):
            own = problem_at(family, values).domain
            known[rows[group]] = np.logical_or(
                *locate(own, points[rows[group]], refuse_outside=False)
            )
    if refuse_outside and not known.all():
        first = int(np.argmin(known))
        raise ValueError(
            f"{np.sum(~known)} of {len(X)} points are outside the domain that their parameters "
            f"give. The first is row {first}: {brief(points[first])} with "
            f"{brief(dict(zip(family.names, parameters[first].tolist(), strict=True)))}. X must "
            "be in the problem's own units, with no scaler in front. For a grid, outside='nan' "
            "gives NaN at such points."
        )
    return known


def refuse_shuffled_parameters(family: ProblemFamily, X: Any) -> None:
    columns = [str(column) for column in getattr(X, "columns", ())]
    if set(family.names) <= set(columns) and tuple(columns[family.dim :]) != family.names:
        wanted = [name for name in columns if name not in family.names] + list(family.names)
        raise ValueError(
            f"X has the columns {brief(columns)}, and columns are read by position: the "
            f"coordinates, then {', '.join(family.names)}. Pass X[{brief(wanted)}]."
        )


def _parameters(family: ProblemFamily, X: NDArray[Any], refuse: bool) -> tuple[Floats, Booleans]:
    """The parameters' columns, moved into the ranges, and the rows that only rounding put out."""
    given = X[:, family.dim :].astype(np.float64)
    parameters = np.clip(given, *family.bounds)
    slack = 4 * np.finfo(X.dtype).eps * np.abs(family.bounds).max(axis=0)
    is_out = np.abs(given - parameters) > slack
    if refuse and is_out.any():
        row, column = np.argwhere(is_out)[0]
        raise ValueError(
            f"{is_out.any(axis=1).sum()} of {len(X)} rows are outside the family's ranges. The "
            f"first is row {row}, with {family.names[column]}={given[row, column]:g} outside "
            f"{brief(family.bounds[:, column])}. X's columns are the {family.dim} coordinate(s), "
            f"then {', '.join(family.names)}, with no scaler in front. Widen the range, or use "
            "outside='nan'."
        )
    return parameters, ~is_out.any(axis=1)


def solve_family(estimator: Any, X: NDArray[Any], gradient: bool, seed: int) -> Estimate:
    """What `WoSEstimator` gives for a family. All values share a seed, and so their noise."""
    family = estimator.problem_
    n = len(X)
    known = np.flatnonzero(rows_in_family(family, X, estimator.outside == "raise"))
    groups = groups_of(_parameters(family, X[known], False)[0])
    template = clone(estimator).set_params(problem=None, random_state=seed)
    n_jobs = estimator.n_jobs if len(groups) >= worker_count(estimator.n_jobs) else 1
    template.set_params(n_jobs=estimator.n_jobs if n_jobs == 1 else 1)
    tasks = [(template, family, values, X[known[rows], : family.dim]) for values, rows in groups]
    with each_warning_once():
        parts = map_in_parallel(_gradients if gradient else _values, tasks, n_jobs)
    methods = " / ".join(sorted({part.method for part in parts}))
    result = blank_estimate(X.shape if gradient else (n,), methods)
    for (_, rows), part in zip(groups, parts, strict=True):
        write_rows(result, known[rows], part)
    return result


def _values(template: Any, family: ProblemFamily, values: Floats, points: Floats) -> Estimate:
    return clone(template).fit(problem_at(family, values)).estimate(points)


def _gradients(template: Any, family: ProblemFamily, values: Floats, points: Floats) -> Estimate:
    solver = clone(template).fit(problem_at(family, values))
    by_place = solver.predict_gradient(points, True)
    lenient = clone(template)
    lenient.set_params(outside="nan")
    columns = [_derivative(lenient, family, values, points, k) for k in range(len(values))]
    value, std = (np.column_stack(each) for each in zip(by_place, *columns, strict=True))
    if template.outside == "raise" and np.isnan(value).any():
        raise ValueError(
            f"The boundary moves over the point {brief(points[np.isnan(value).any(axis=1)][0])} "
            f"with a slight change of the parameters {brief(values)}, so no derivative by them "
            "can be taken there. Move it inside. outside='nan' gives NaN for such points."
        )
    counts = np.zeros(len(points), np.int64)
    return Estimate(value, std, counts, np.zeros(len(points)), counts, solver.method_)


def _derivative(
    template: Any, family: ProblemFamily, values: Floats, points: Floats, index: int
) -> tuple[Floats, Floats]:
    """A difference of fourth order. Its distance from one of second order counts as error."""
    (low, high) = family.bounds[:, index]
    (value, std) = np.full((2, len(points)), np.nan)
    for share in _SPACINGS:
        if not len(rows := np.flatnonzero(np.isnan(value))):
            break
        step = share * (high - low)
        middle = np.clip(values[index], low + 2 * step, high - 2 * step)
        nodes = np.tile(values, (_N_NODES, 1))
        nodes[:, index] = np.clip(middle + step * (np.arange(_N_NODES) - 2), low, high)
        offsets = (nodes[:, index] - values[index]) / step
        found = [_values(template, family, node, points[rows]) for node in nodes]
        u = np.array([one.value for one in found])
        noise = np.array([one.std for one in found])
        nearest = np.argsort(np.abs(offsets), kind="stable")[:3]
        fine, coarse = (
            np.linalg.inv(np.vander(each, increasing=True))[1] / step
            for each in (offsets, offsets[nearest])
        )
        value[rows] = fine @ u
        # The nodes' errors are correlated in an unknown way, so they add as sizes.
        std[rows] = np.hypot(np.abs(fine) @ noise, value[rows] - coarse @ u[nearest])
    return value, std
