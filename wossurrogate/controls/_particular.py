"""Polynomials that solve the equation with a polynomial source, to rounding."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from . import _costs
from ._budget import FitBudget
from ._equation import Equation
from ._polynomials import Monomial, Polynomial, times, without

_FREE_TERMS = 1500
_MAX_PASSES = 60
_NEGLIGIBLE = 1e-15
# A solution within this factor of the size to be expected is not worth improving on.
_MODEST = 8.0
# Beyond this further factor, the fit to g could not cancel it on the boundary.
_TOLERABLE = 1e3

_Inverse = Callable[[Monomial], tuple[Monomial, float]]


def particular_solution(
    equation: Equation, source: Polynomial, budget: FitBudget
) -> Polynomial | None:
    """A small p with ½Δp + b·∇p − rp + source = 0, or None if the budget does not buy one.

    One term of the operator is inverted, and what the others leave over is fed back in. The term
    of lowest order gives a finite series, so it is tried first. If that term is weak the series is
    huge and cancels, and the others are tried, the strongest first.
    """
    extents = equation.extents.tolist()
    inverses: list[_Inverse] = [partial(_undo_diffusion, extents)]
    if equation.speed:
        axis = int(np.argmax(np.abs(equation.drift) / equation.extents))
        inverses.append(partial(_undo_drift, axis, float(equation.drift[axis])))
    if equation.killing:
        inverses.append(lambda monomial: (monomial, -1 / equation.killing))
    strength = {inverse: -magnitude(dict([inverse(())]), extents) for inverse in inverses}
    modest = -_MODEST * magnitude(source, extents) * max(strength.values())
    finite = inverses.pop()
    best = None
    limit = _TOLERABLE * modest
    most_spent = budget.spent + max(budget.left / 2, _FREE_TERMS * _costs.TERM)
    for inverse in (finite, *sorted(inverses, key=strength.__getitem__, reverse=True)):
        solution = _correct_defects(equation, source, inverse, limit, budget, most_spent)
        if solution is not None:
            best = solution
            limit = magnitude(solution, extents)
        if best is not None and limit <= modest:
            break
    return best


def magnitude(polynomial: Polynomial, extents: list[float]) -> float:
    """A bound on the sum of the sizes of the terms."""
    return sum(abs(value) * _bound(monomial, extents) for monomial, value in polynomial.items())


def _bound(monomial: Monomial, extents: list[float]) -> float:
    return math.prod(map(extents.__getitem__, monomial))


def _undo_diffusion(extents: list[float], monomial: Monomial) -> tuple[Monomial, float]:
    axes = {*monomial, extents.index(min(extents))}
    axis = min(sorted(axes), key=lambda axis: extents[axis] / (monomial.count(axis) + 1.5))
    power = monomial.count(axis)
    return times(monomial, (axis, axis)), 2 / ((power + 1) * (power + 2))


def _undo_drift(axis: int, drift: float, monomial: Monomial) -> tuple[Monomial, float]:
    return times(monomial, (axis,)), 1 / (drift * (monomial.count(axis) + 1))


def _correct_defects(
    equation: Equation,
    source: Polynomial,
    inverse: _Inverse,
    limit: float,
    budget: FitBudget,
    most_spent: float,
) -> Polynomial | None:
    extents = equation.extents.tolist()
    drift = equation.drift.tolist()
    negligible = _NEGLIGIBLE * magnitude(source, extents)

    @cache
    def remedy(cancelled: Monomial) -> tuple[float, Monomial, float, list[tuple[Monomial, float]]]:
        monomial, factor = inverse(cancelled)
        images = _images(monomial, drift, equation.killing)
        left = [(image, weight * factor) for image, weight in images if image != cancelled]
        return _bound(cancelled, extents), monomial, factor, left

    solution: Polynomial = defaultdict(float)
    defect = source
    size = 0.0
    for _ in range(_MAX_PASSES):
        previous = defect
        defect = defaultdict(float)
        for cancelled, value in previous.items():
            bound, monomial, factor, left = remedy(cancelled)
            if abs(value) * bound > negligible:
                solution[monomial] -= factor * value
                size += abs(factor * value) * _bound(monomial, extents)
                for image, weight in left:
                    defect[image] -= weight * value
        budget.spent += _costs.TERM * len(previous)
        if not size < limit or budget.spent > most_spent:
            return None
        if not defect:
            return dict(solution)
    return None


def _images(monomial: Monomial, drift: list[float], killing: float) -> list[tuple[Monomial, float]]:
    """The terms of ½Δ + b·∇ − r applied to a monomial."""
    images = [(monomial, -killing)] if killing else []
    for axis in dict.fromkeys(monomial):
        power = monomial.count(axis)
        if drift[axis]:
            images.append((without(monomial, axis), drift[axis] * power))
        if power > 1:
            images.append((without(monomial, axis, 2), power * (power - 1) / 2))
    return images
