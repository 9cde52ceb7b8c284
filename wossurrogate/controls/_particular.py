"""Polynomials that solve the equation with a polynomial source, to rounding."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from ._equation import Equation
from ._polynomials import Monomial, Polynomial, combination, times, without

_MAX_TERMS = 1500
_MAX_PASSES = 60
_NEGLIGIBLE = 1e-16

_Inverse = Callable[[Monomial], tuple[Monomial, float]]


def particular_solution(equation: Equation, source: Polynomial) -> Polynomial | None:
    """A small p with ½Δp + b·∇p − rp + source = 0, or None if none has few enough terms.

    One term of the operator is inverted, and what the others leave over is fed back in. Each of
    the three is tried, because the series from a weak term is huge and cancels.
    """
    extents = equation.extents.tolist()
    inverses: list[_Inverse] = [partial(_undo_diffusion, extents)]
    if equation.speed:
        axis = int(np.argmax(np.abs(equation.drift) / equation.extents))
        inverses.append(partial(_undo_drift, axis, float(equation.drift[axis])))
    if equation.killing:
        inverses.append(lambda monomial: (monomial, -1 / equation.killing))
    inverses.sort(key=lambda inverse: magnitude(dict([inverse(())]), extents))
    best, limit = None, math.inf
    for inverse in inverses:
        solution = _correct_defects(equation, source, inverse, limit)
        if solution is not None:
            best, limit = solution, magnitude(solution, extents) / 4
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
    equation: Equation, source: Polynomial, inverse: _Inverse, limit: float
) -> Polynomial | None:
    extents, drift = equation.extents.tolist(), equation.drift.tolist()
    negligible = _NEGLIGIBLE * magnitude(source, extents)
    corrections, defect, size, count = [], source, 0.0, 0
    while defect:
        correction: Polynomial = defaultdict(float)
        left: Polynomial = defaultdict(float)
        for cancelled, value in defect.items():
            monomial, factor = inverse(cancelled)
            correction[monomial] -= factor * value
            for image, weight in _images(monomial, drift, equation.killing):
                if image != cancelled:
                    left[image] -= weight * factor * value
        corrections.append((1.0, correction))
        size += magnitude(correction, extents)
        count += len(correction)
        if not size < limit or count > _MAX_TERMS or len(corrections) > _MAX_PASSES:
            return None
        defect = {
            monomial: value
            for monomial, value in left.items()
            if abs(value) * _bound(monomial, extents) > negligible
        }
    return combination(corrections)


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
