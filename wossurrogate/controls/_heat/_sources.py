"""A polynomial in place and time that stands for the source, and one that solves for it."""

from __future__ import annotations

import math

import numpy as np

from .. import _costs
from .._budget import FitBudget
from .._equation import Equation
from .._particular import magnitude
from .._polynomials import Polynomial, combination, derivative, laplacian, times
from .._sources import SourceModel, _exact_polynomial, _fitted, _fitted_monomials
from ._control import timed_lanes
from ._region import Region

_MOST_ORDERS = 60
_NEGLIGIBLE = 1e-16
# Beyond this factor over the size to be expected, the terms could not cancel it on the boundary.
_TOLERABLE = 1e4


def source_model(region: Region, is_timed: bool, budget: FitBudget) -> SourceModel:
    """The source itself if it is a polynomial in place, or else the closest affordable fit."""
    problem = region.problem
    equation = region.equation
    source = region.problem.data.source
    exact = _exact_polynomial(problem, equation)
    if exact is not None and (solution := _solution(equation, region.span, exact)) is not None:
        return SourceModel(exact, solution, is_exact=True)
    if problem.domain.is_open:  # A fitted polynomial would run wild beyond the window.
        return SourceModel()
    model = SourceModel()
    error = math.inf
    most_spent = budget.spent + budget.left / 3
    for monomials in _fitted_monomials(equation.dim + is_timed):
        points = region.points(region.inner(128 + 5 * len(monomials)))
        moments = region.horizon * region.rng.random(len(points))
        lanes = timed_lanes(equation, region.horizon, points, moments)
        values = source(points, moments)
        fitted, misfit = _fitted(monomials, lanes, values)
        budget.spent += _costs.least_squares(len(points), len(monomials))
        if misfit < error / 2:
            if (solution := _solution(equation, region.span, fitted)) is None:
                break
            budget.spent += _costs.TERM * len(solution)
            model = SourceModel(fitted, solution)
            error = misfit
        if misfit <= 1e-12 * np.abs(values).max() or budget.spent > most_spent:
            break
    return model


def _solution(equation: Equation, span: float, source: Polynomial) -> Polynomial | None:
    """The Taylor series in τ of the p with ∂p/∂τ = Lp + source and p = 0 at τ = 0, to rounding."""
    dim = equation.dim
    extents = [*equation.extents.tolist(), span]
    by_order: list[Polynomial] = [{} for _ in range(_MOST_ORDERS)]
    for monomial, value in source.items():
        order = monomial.count(dim)
        by_order[order][monomial[: len(monomial) - order]] = value * equation.source_scale
    size = magnitude(source, extents) * equation.source_scale * span
    solution: Polynomial = {}
    term: Polynomial = {}
    for order, forcing in enumerate(by_order, start=1):
        images = [(0.5, laplacian(term)), (-equation.killing, term), (1.0, forcing)]
        images += [(speed, derivative(term, axis)) for axis, speed in enumerate(equation.drift)]
        term = combination((float(factor) / order, image) for factor, image in images if factor)
        added = {times(monomial, (dim,) * order): value for monomial, value in term.items()}
        if (change := magnitude(added, extents)) > _TOLERABLE * size:
            return None
        if change <= _NEGLIGIBLE * size and not any(by_order[order:]):
            return solution
        solution |= added
    return None
