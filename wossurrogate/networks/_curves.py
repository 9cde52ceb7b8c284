"""Smooth functions of one variable as a `ReluNetwork`.

Each function becomes a quadratic spline, written as A + B² − C² with A, B and C piecewise linear
on the spline's knots. B and C are small, so a few of Yarotsky's sawtooth layers square them. For
a tolerance ε this takes O(ε^−⅓) units, where linear interpolation takes O(ε^−½).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._arguments import Floats
from ._network import ReluNetwork

Curve = Callable[[Floats], Floats]

# Where in a cell a parabola through its ends and its middle is compared with the function.
_PROBES = np.array([0.05, 0.21, 0.79, 0.95])
_FIRST_CELLS = 64
_MOST_CELLS = 20_000
# The squares are cheap to refine, so the spline gets most of a function's tolerance.
_FOR_SQUARES = 0.15
# No function is approximated more closely than this fraction of its values, for rounding.
_ROUNDING = 1e-14


def curves_network(
    curves: Sequence[Curve], lows: Floats, highs: Floats, tolerances: Floats
) -> ReluNetwork:
    """Output j is within tolerances[j] of curves[j](input j), between lows[j] and highs[j]."""
    splines = [_spline(*each) for each in zip(curves, lows, highs, tolerances, strict=True)]
    eye = scipy.sparse.eye_array(len(splines), format="csr")
    # The first and the last hidden layer have one unit for each curve, so that the dense
    # matrices before and after them stay small.
    weights: list[Any] = [
        eye,
        scipy.sparse.block_diag([np.ones((len(s.knots), 1)) for s in splines], "csr"),
        scipy.sparse.block_diag([s.kinks for s in splines], "csr"),
    ]
    biases = [
        -lows,
        np.concatenate([s.knots[0] - s.knots for s in splines]),
        np.concatenate([s.starts for s in splines]),
    ]
    weights[-1].eliminate_zeros()
    for weight, bias in _squaring_layers(max(s.n_levels for s in splines)):
        weights.append(scipy.sparse.kron(eye, scipy.sparse.csr_array(weight), "csr"))
        biases.append(np.tile(bias, len(splines)))
    weights.append(scipy.sparse.diags_array([s.scale for s in splines], format="csr"))
    return ReluNetwork(weights, [*biases, [s.level for s in splines]])


class _Spline(NamedTuple):
    """level + scale × (A + B² − C²), with |B|, |C| ≤ 1 ≤ A.

    The rows of `starts` and `kinks` give A, B + 1 and C + 1: their values at the first knot, and
    their changes of slope at each.
    """

    knots: Floats
    starts: Floats
    kinks: Floats
    level: float
    scale: float
    n_levels: int


def _spline(curve: Curve, low: float, high: float, tolerance: float) -> _Spline:
    knots = np.linspace(low, high, _FIRST_CELLS + 1)
    values = curve(knots)
    size = float(np.abs(values).max()) or 1.0
    tolerance = min(max(tolerance, _ROUNDING * size), size)
    allowed = (1 - _FOR_SQUARES) * tolerance
    # Bisection overshoots, so the cells are then spread to have equal errors, which go as width³.
    knots, errors = _bisected(curve, knots, allowed)
    needed = np.append(0.0, np.cumsum(np.cbrt(errors / allowed) + 1e-9))
    marks = np.linspace(0, needed[-1], min(math.ceil(1.08 * needed[-1]), _MOST_CELLS) + 1)
    knots = _bisected(curve, np.interp(marks, needed, knots), allowed)[0]

    values = curve(knots)
    sags = _sags(curve, knots)
    scale = max(4 * float(np.abs(sags).max()), tolerance)
    # A line's square sags below its chord by a quarter of the square of the line's rise.
    convex, concave = (_zigzag(np.sqrt(np.maximum(s, 0) * 4 / scale)) for s in (sags, -sags))
    level = float(values.min()) - 2 * scale
    lines = np.stack([(values - level) / scale - convex**2 + concave**2, convex + 1, concave + 1])
    kinks = np.diff(np.diff(lines) / np.diff(knots), prepend=0.0, append=0.0)
    n_levels = math.ceil(math.log(scale / (_FOR_SQUARES * tolerance), 4)) - 1
    return _Spline(knots, lines[:, 0], kinks, level, scale, n_levels)


def _sags(curve: Curve, knots: Floats) -> Floats:
    """How far the curve lies below its chord, in the middle of each cell."""
    values = curve(knots)
    return (values[:-1] + values[1:]) / 2 - curve((knots[:-1] + knots[1:]) / 2)


def _bisected(curve: Curve, knots: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Knots on which the quadratic spline meets the tolerance, and its error in each cell."""
    fractions = _PROBES[:, None]
    while True:
        values = curve(knots)
        widths = np.diff(knots)
        spline = values[:-1] + fractions * np.diff(values)
        spline -= 4 * fractions * (1 - fractions) * _sags(curve, knots)
        errors = np.abs(curve(knots[:-1] + fractions * widths) - spline).max(axis=0)
        coarse = (errors > tolerance) & (widths > 1e-12 * np.abs(knots).max())
        if not coarse.any() or len(knots) > _MOST_CELLS:
            return knots, errors
        knots = np.union1d(knots, (knots[:-1] + widths / 2)[coarse])


def _zigzag(rises: Floats) -> Floats:
    """Values from 0 on that differ by these amounts, each step being towards 0."""
    values = [0.0]
    for rise in rises.tolist():
        values.append(values[-1] - math.copysign(rise, values[-1]))
    return np.array(values)


def _squaring_layers(n_levels: int) -> list[tuple[Floats, Floats]]:
    """Layers from A, B + 1 and C + 1 to A + B² − C², within 4^−(n_levels + 1).

    Each holds the running value, then t and relu(t − ½) for the sawtooth t of each square.
    """
    # With t = (B + 1)/2, B² = 1 − 4t(1 − t) = 1 − Σ 4^(1−k) (the k-th sawtooth of t).
    value = np.array([1.0, 0, 0])
    teeth = np.array([[0, 0.5, 0], [0, 0, 0.5]])
    layers = []
    for level in range(n_levels + 1):
        layers.append(
            (np.stack([value, *teeth.repeat(2, axis=0)]), np.array([0, 0, -0.5, 0, -0.5]))
        )
        teeth = np.array([[0, 2.0, -4, 0, 0], [0, 0, 0, 2, -4]])
        value = np.eye(5)[0] - (teeth[0] - teeth[1]) / 4**level
    return [*layers, (value[None], np.zeros(1))]
