"""Solves a `ProblemFamily` at rows of coordinates and parameters, with one fit for each value.

The derivative by a parameter p is that of the quartic through five members, a step h apart. Its
distance from the parabola through the nearest three shows whether h resolves u, and h is cut until
it does or until noise hides the distance. All members share a seed, so much of their noise cancels.
How much is measured, from replicates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone

from .._arguments import Booleans, Floats, Integers, brief
from ..domains import Domain
from ..problems import ProblemFamily, problem_at
from ._method import Estimate, Settings, blank_estimate, write_rows
from ._parallel import map_in_parallel, worker_count
from ._points import are_in
from ._warnings import each_warning_once, held_warnings


@dataclass(frozen=True)
class DerivativeTuning:
    #: The first step is this fraction of the parameter's range, ...
    of_range: float = 1 / 64
    #: ... or of its value if that is less and the range has one sign, as u may vary like 1/p.
    of_value: float = 1 / 16
    #: It is this many times longer if u has more than this relative error, as noise is then the
    #: larger error of a difference.
    longer: float = 3.0
    noisy: float = 1e-4
    #: Each cut divides the step by this. The last step is still far above rounding.
    cut: float = 8.0
    most_cuts: int = 6
    #: The cuts that may be made only to keep a moving boundary off the point.
    most_cuts_for_room: int = 2
    #: The step resolves u if the parabola's slope is this close, relatively, to the quartic's, ...
    resolved: float = 1e-2
    #: ... or within this many standard errors of it.
    within_noise: float = 3.0
    #: A Taylor series is only roughly geometric: for ratios of exponentials it is off sixfold.
    truncation_margin: float = 6.0
    #: These give the scatter of a difference to a fifth, and together cost one more solve.
    n_replicates: int = 16
    #: Two unseen walks that the step sends elsewhere shift a sum by this many deviations of one.
    flip: float = 3.0


TUNING = DerivativeTuning()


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
        known[rows] = are_in(domain, points[rows], refuse_outside=False)
    else:
        for values, group in groups_of(parameters[rows]):
            own = problem_at(family, values).domain
            known[rows[group]] = are_in(own, points[rows[group]], refuse_outside=False)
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
    if set(family.names) <= set(columns) and tuple(columns[-len(family.names) :]) != family.names:
        wanted = [name for name in columns if name not in family.names] + list(family.names)
        raise ValueError(
            f"X has the columns {brief(columns)}, and columns are read by position: the "
            f"coordinates, then {', '.join(family.names)}. Pass X[{brief(wanted)}]."
        )


def _parameters(family: ProblemFamily, X: NDArray[Any], refuse: bool) -> tuple[Floats, Booleans]:
    """The parameters' columns, moved into the ranges, and the rows that only rounding put out."""
    given = X[:, -len(family.names) :].astype(np.float64)
    parameters = np.clip(given, *family.bounds)
    slack = 4 * np.finfo(X.dtype).eps * np.abs(family.bounds).max(axis=0)
    is_out = np.abs(given - parameters) > slack
    if refuse and is_out.any():
        row, column = np.argwhere(is_out)[0]
        raise ValueError(
            f"{is_out.any(axis=1).sum()} of {len(X)} rows are outside the family's ranges. The "
            f"first is row {row}, with {family.names[column]}={given[row, column]:g} outside "
            f"{brief(family.bounds[:, column])}. X's columns are the {family.dim} coordinate(s), "
            f"then {'t, ' if family.has_time else ''}{', '.join(family.names)}, with no scaler in "
            "front. Widen the range, or use outside='nan'."
        )
    return parameters, ~is_out.any(axis=1)


def solve_family(
    estimator: Any, X: NDArray[Any], gradient: bool, outside: str, seed: int
) -> Estimate:
    """What `WoSEstimator` gives for a family."""
    family = estimator.problem_
    known = np.flatnonzero(rows_in_family(family, X, outside == "raise"))
    groups = groups_of(_parameters(family, X[known], False)[0])
    template = clone(estimator).set_params(problem=None, outside=outside, random_state=seed)
    # The workers take a member each if there are enough, and else share each member's walks.
    n_jobs = 1
    if len(groups) >= worker_count(estimator.n_jobs):
        n_jobs = estimator.n_jobs
        template.set_params(n_jobs=1)
    tasks = [(template, family, values, X[known[rows], : -len(values)]) for values, rows in groups]
    with each_warning_once():
        parts = map_in_parallel(_gradients if gradient else _values, tasks, n_jobs)
    methods = " / ".join(sorted({part.method for part in parts}))
    n_slopes = family.dim + len(family.names)
    result = blank_estimate((len(X), n_slopes) if gradient else (len(X),), methods)
    for (_, rows), part in zip(groups, parts, strict=True):
        write_rows(result, known[rows], part)
    return result


def _values(template: Any, family: ProblemFamily, values: Floats, points: Floats) -> Estimate:
    return clone(template).fit(problem_at(family, values)).estimate(points)


def _gradients(template: Any, family: ProblemFamily, values: Floats, points: Floats) -> Estimate:
    member = clone(template).fit(problem_at(family, values))
    result = blank_estimate((len(points), family.dim + len(values)), member.method_)
    by_place = slice(0, family.dim)
    result.value[:, by_place], result.std[:, by_place] = member.predict_gradient(points, True)
    lenient = clone(template).set_params(outside="nan")
    u = member.estimate(points)
    is_noisy = bool((u.std > TUNING.noisy * np.abs(u.value)).all())
    for index in range(len(values)):
        column = family.dim + index
        derivative = _derivative(lenient, family, values, points, index, is_noisy)
        result.value[:, column], result.std[:, column] = derivative
    is_lost = np.isnan(result.value).any(axis=1)
    if template.outside == "raise" and is_lost.any():
        raise ValueError(
            f"The boundary moves over the point {brief(points[is_lost][0])} with a slight change "
            f"of the parameters {brief(values)}, so no derivative by them can be taken there. Move "
            "it inside. outside='nan' gives NaN for such points."
        )
    return result


def _derivative(
    template: Any, family: ProblemFamily, values: Floats, points: Floats, index: int, is_noisy: bool
) -> tuple[Floats, Floats]:
    """∂u/∂p for the parameter of this index, and its standard error."""
    low, high = family.bounds[:, index]
    step = TUNING.of_range * (high - low)
    if low > 0 or high < 0:
        step = min(step, TUNING.of_value * abs(values[index]))
    if is_noisy:
        step *= TUNING.longer
    value, std = np.full((2, len(points)), np.nan)
    rows = np.arange(len(points))
    for n_cuts in range(TUNING.most_cuts + 1):
        middle = np.clip(values[index], low + 2 * step, high - 2 * step)
        nodes = np.tile(values, (5, 1))
        nodes[:, index] = np.clip(middle + step * np.arange(-2, 3), low, high)
        members = [clone(template).fit(problem_at(family, node)) for node in nodes]
        slope = _slope(members, (nodes[:, index] - values[index]) / step, points[rows])
        value[rows] = slope.value / step
        std[rows] = slope.std / step
        is_open = ~slope.is_resolved
        if n_cuts >= TUNING.most_cuts_for_room:
            is_open &= ~np.isnan(slope.value)
        rows = rows[is_open]
        if not len(rows):
            break
        step /= TUNING.cut
    return value, std


class _Slope(NamedTuple):
    """For each point, in units of the step. It is NaN and unresolved outside any member."""

    value: Floats
    std: Floats
    is_resolved: Booleans


def _slope(members: list[Any], offsets: Floats, points: Floats) -> _Slope:
    """The slope at 0 of the quartic through five members at these offsets."""
    quartic, cubic, parabola = (_slope_weights(offsets, n_nodes) for n_nodes in (5, 4, 3))
    estimates = [member.estimate(points) for member in members]
    u = np.array([each.value for each in estimates])
    value = quartic @ u
    noise, noise_of_gap = _noise(
        members, estimates, points, np.array([quartic, quartic - parabola])
    )
    gap = np.abs(value - parabola @ u)
    is_resolved = gap <= np.maximum(
        TUNING.resolved * np.abs(value), TUNING.within_noise * noise_of_gap
    )
    # The errors of the parabola, the cubic and the quartic are like a geometric series. Either of
    # the first two may vanish by symmetry, so the last is extrapolated in two ways.
    truncation = TUNING.truncation_margin * np.maximum(
        _next_term(gap, np.abs(value - cubic @ u)), _next_term(np.abs(value), gap)
    )
    return _Slope(value, np.hypot(noise, truncation), is_resolved)


def _next_term(first: Floats, second: Floats) -> Floats:
    return second * np.minimum(second / np.maximum(first, 1e-300), 1.0)


def _slope_weights(offsets: Floats, n_nodes: int) -> Floats:
    """The weights that give the slope at 0 of the polynomial through the nearest nodes."""
    nearest = np.argsort(np.abs(offsets), kind="stable")[:n_nodes]
    weights = np.zeros(len(offsets))
    weights[nearest] = np.linalg.inv(np.vander(offsets[nearest], increasing=True))[1]
    return weights


def _noise(
    members: list[Any], estimates: list[Estimate], points: Floats, weights: Floats
) -> Floats:
    """The standard errors of the sums Σ weight · u over the members, one for each row of weights.

    They are at most Σ |weight| · std. The members' scatter cancels as it does between replicates of
    fewer walks. An error bar that is not scatter, but rounding or a floor, is not taken to cancel.
    """
    std = np.array([each.std for each in estimates])
    bound = np.abs(weights) @ std
    counts = np.array([each.n_walks for each in estimates]).min(axis=0)
    n_replicates = TUNING.n_replicates
    rows = np.flatnonzero(counts >= n_replicates)
    # A grid's error is its own, and does not change from one replicate to the next.
    if not (len(rows) and all(each.method.startswith("walks") for each in estimates)):
        return bound
    each = int(np.median(counts[rows])) // n_replicates
    few = Settings.of(members[0]).replace(n_walks=each, tol=None, wants_relative_accuracy=False)
    u = np.empty((n_replicates, len(members), len(rows)))
    with held_warnings():  # Those of so few walks would mislead.
        for k, node in np.ndindex(u.shape[:2]):
            u[k, node] = members[node]._solve(points[rows], few.replace(replicate=1 + k)).value
    # With three replicates fewer in the divisor, the error over std has a variance of 1.
    to_all_walks = np.sqrt(each / counts[rows])
    scatter = u.std(axis=0, ddof=3) * to_all_walks
    of_sums = (weights @ u).std(axis=0, ddof=3) * to_all_walks
    # A walk that goes elsewhere from some value on changes the sum by the weights from there on.
    flip_weights = np.abs(np.cumsum(weights, axis=1)).max(axis=1, keepdims=True)
    unseen_flips = TUNING.flip * flip_weights * scatter.max(axis=0) / np.sqrt(counts[rows])
    uncancelled = np.abs(weights) @ np.where(std[:, rows] > 2 * scatter, std[:, rows], 0.0)
    measured = np.sqrt(of_sums**2 + unseen_flips**2 + uncancelled**2)
    bound[:, rows] = np.minimum(bound[:, rows], measured)
    return bound
