"""Fits by least squares in stages, each with more functions where the last one missed."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._arguments import Floats
from ...problems import EllipticProblem
from ...walks import Walker
from .._boundary import Boundary
from .._budget import FitBudget
from ._basis import GROWTH, Basis
from ._conditions import Conditions, Interior
from ._control import Collocation
from ._terms import Terms

_MOST_DIMENSIONS = 3
# The largest matrix then takes about 300 MB.
_MOST_COLUMNS = 3400
_MOST_STAGES = 24
# A stage that gains less than this is idle. The first stages may resolve nothing, so several in a
# row are needed to end the fit.
_WORTHWHILE = 1.5
_MOST_IDLE = 4
# For the same reason the budget is at least that of a fit that has gained this much.
_HOPED_GAIN = 30.0
# The errors' ratio overstates the gain in efficiency about this much, as the control has a cost.
_OPTIMISM = 6.0
# Relative to a column's own size. It keeps the coefficients, and so the rounding, moderate.
_RIDGE = 1e-11
_RELATIVE_ROUNDING = 1e-15
# Plain walks are cheaper and quasi-random, so a control must gain this much. Above the second
# figure, the estimate from its errors is trusted without a pilot.
_LEAST_GAIN = 4.0
_CERTAIN_GAIN = 1e4
_PILOT_STARTS = 64
_PILOT_WALKS = 4
_PILOT_STEPS = 1024


def fit_collocation(
    problem: EllipticProblem, budget: FitBudget, rng: np.random.Generator
) -> Collocation | None:
    if problem.domain.dim > _MOST_DIMENSIONS:
        return None
    boundary = Boundary(problem, rng)
    basis = Basis(boundary, Interior(problem, boundary, budget.walker))
    even = basis.validation()[0]
    constant = even.forms[:, 0]
    level = constant @ even.values / max(float(constant @ constant), 1e-300)
    plain = _variance(even, even.values - level * constant)
    if plain == 0:
        return None
    best = None
    least = plain
    idle = 0
    budget.gain = _HOPED_GAIN
    for _ in range(_MOST_STAGES):
        control, gains = _fitted(problem, basis)
        budget.spent += _cost(basis)
        even, graded = basis.validation()
        seen = Conditions.joined(even, graded, basis.training)
        errors = seen.errors(control)
        # A spike that few walks meet widens the error bar by its height over n.
        variance = _variance(even, errors[: len(even.values)]) + control.rounding**2
        variance += np.abs(errors).max() ** 2 / budget.rarest
        idle = 0 if _WORTHWHILE * variance < least else idle + 1
        if variance < least:
            best = replace(control, reach=float(np.abs(errors[~seen.is_inside]).max()))
            least = max(variance, 1e-40 * plain)
            budget.gain = max(plain / least / _OPTIMISM, _HOPED_GAIN)
        is_last = GROWTH * basis.size > _MOST_COLUMNS or _cost(basis, GROWTH) > budget.left
        if is_last or idle == _MOST_IDLE or variance <= (3 * control.rounding) ** 2:
            break
        basis.grow(seen, errors, gains, budget.rarest)
    if best is None:
        return None
    if plain < _CERTAIN_GAIN * least:
        pilot = partial(_pilot_variances, control=best, seed=int(rng.integers(2**63)))
        with_it, without = Walker(budget.walker.problem, "points").attempt(pilot)
        if _LEAST_GAIN * with_it > without:
            return None
    return _with_error_of_derivatives(best, budget.walker.scales.points)


def _fitted(problem: EllipticProblem, basis: Basis) -> tuple[Collocation, Floats]:
    """The least-squares fit, and what a function of each new kind took off its log error."""
    from scipy.linalg import solve_triangular
    from scipy.linalg.lapack import dtpqrt

    training = basis.training
    size = basis.size
    places = np.argsort(np.argsort(basis.kinds, kind="stable"))
    rows_of_terms = np.split(places, np.cumsum([each.size for each in basis.terms])[:-1])
    # With the values as a last column, QR also gives the error after each of the others.
    columns = np.zeros((size + 1, len(training.values)))
    columns[-1] = training.values
    for terms, rows in zip(basis.terms, rows_of_terms, strict=True):
        terms.add(*training.arrays, np.ones(terms.size), rows, columns)
    norms = np.sqrt(np.einsum("ij,ij->i", columns[:-1], columns[:-1]))
    largest = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    ridge = np.diag(np.append(_RIDGE * np.maximum(norms, 1.0), 0.0)).T
    factor = dtpqrt(0, 32 if size > 32 else 1, ridge, columns.T, overwrite_a=1, overwrite_b=1)[0]
    solution = solve_triangular(factor[:-1, :-1], factor[:-1, -1], check_finite=False)

    left = np.hypot.accumulate(np.abs(factor[::-1, -1]))[::-1] + 1e-300
    counts = np.bincount(basis.kinds, minlength=4)
    gains = -np.diff(np.log(left[np.cumsum(counts)])) / np.maximum(counts[1:], 1)
    rounding = _RELATIVE_ROUNDING * float(largest @ np.abs(np.append(solution, 1.0)))
    fitted = map(Terms.with_coefficients, basis.terms, (solution[rows] for rows in rows_of_terms))
    return Collocation(problem, basis.boundary.equation, tuple(fitted), rounding=rounding), gains


def _cost(basis: Basis, growth: float = 1.0) -> float:
    """The operations of a stage: its points, its matrix, and QR."""
    rows = growth * len(basis.training.values)
    columns = growth * basis.size
    return 6e6 + rows * (1e3 + columns * (6 + 0.07 * columns))


def _variance(even: Conditions, errors: Floats) -> float:
    """About that of one walk's payoff."""
    return float(np.mean(errors[even.is_inside] ** 2) + np.mean(errors[~even.is_inside] ** 2))


def _with_error_of_derivatives(control: Collocation, points: Floats) -> Collocation:
    """An error in ∇k is one in the residual, which no number of walks would show."""
    varying = control.problem.data.varying
    if varying is None or varying.diffusivity is None:
        return control
    error = varying.diffusivity.relative_error * float(np.ptp(control(points)))
    return replace(control, rounding=control.rounding + error)


def _pilot_variances(walker: Walker, control: Collocation, seed: int) -> Floats:
    """Those of one walk's payoff with the control and without it."""
    data = control.problem.data
    totals = np.zeros((2, _PILOT_STARTS * _PILOT_WALKS))
    starts = walker.starts(walker.scales.points[:_PILOT_STARTS], seed)
    for samples in walker.run(starts, np.full(_PILOT_STARTS, _PILOT_WALKS), _PILOT_STEPS):
        if (points := samples.points) is None or samples.weights is None or not len(points):
            continue
        if samples.parts is None:
            known = control.source(points, None)
            given = data.source(points)
        elif samples.conormals is not None:
            contacts = points, samples.parts, None, samples.conormals
            known = data.boundary.inflow_of(control, *contacts)
            given = data.boundary.inflow(*contacts)
        else:
            known = control(points)
            given = data.boundary(points, samples.parts)
        for total, values in zip(totals, (given - known, given), strict=True):
            total += np.bincount(samples.walks, samples.weights * values, len(total))
    return totals.reshape(2, _PILOT_STARTS, _PILOT_WALKS).var(axis=2).mean(axis=1)
