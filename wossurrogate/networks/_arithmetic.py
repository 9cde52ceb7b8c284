"""Networks for squares, products, exponentials, extremes and norms; and for any smooth curve.

All but the last have proven errors. These hold in exact arithmetic, and rounding adds a few times
1e-16 of the largest value.

A curve becomes a quadratic spline, written as A + B² − C² with A, B and C piecewise linear on the
spline's knots. B and C are small, so a few of Yarotsky's sawtooth layers square them. For a
tolerance ε this takes O(ε^−⅓) units, where linear interpolation takes O(ε^−½).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._arguments import Floats, as_count, as_number
from ._calculus import (
    affine_network,
    compose,
    identity_network,
    parallel,
    rectified,
    reduce_in_pairs,
)
from ._network import ReluNetwork

# Past this many knots, repeated squaring needs fewer weights than interpolation.
_MOST_KNOTS = 1500
_LARGEST_EXPONENT = 700.0
_LARGEST_FACTOR = 1e150
_ABSOLUTE = ReluNetwork([[[1], [-1]], [[1, 1]]], [[0, 0], [0]])

Curve = Callable[[Floats], Floats]

# Where in a cell a parabola through its ends and its middle is compared with the function.
_PROBES = np.array([0.05, 0.21, 0.79, 0.95])
_FIRST_CELLS = 64
_MOST_CELLS = 20_000
# The squares are cheap to refine, so the spline gets most of a function's tolerance.
_FOR_SQUARES = 0.15
# No function is approximated more closely than this fraction of its values, for rounding.
_ROUNDING = 1e-14


def square_network(bound: float, tolerance: float) -> ReluNetwork:
    """A network with x² ≤ network(x) ≤ min(x² + tolerance, bound²) for |x| ≤ bound.

    It has width at most 3, and depth at most 2 + ½ log₂(1/tolerance) + log₂(bound), or 2.

    Examples
    --------
    >>> square_network(2, 1e-6)([[1.3]]).ravel().round(4)
    array([1.69])
    """
    bound = _as_factor_bound(bound)
    tolerance = as_number("tolerance", tolerance, above=0)
    return compose(_parabola(0.0, 1.0, bound, tolerance), _ABSOLUTE)


def product_network(bound: float | tuple[float, float], tolerance: float) -> ReluNetwork:
    """Yarotsky's network, within `tolerance` of xy for |x|, |y| ≤ bound.

    It has width at most 6, and depth at most 2 + ½ log₂(1/tolerance) + log₂(bound), or 2.

    Parameters
    ----------
    bound : float or pair of floats
        A bound on both factors, or one for each.
    tolerance : float

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*. It states this network's size.

    Examples
    --------
    >>> product_network(2, 1e-6)([[1.3, -0.7]]).ravel().round(4)
    array([-0.91])
    """
    pair = bound if isinstance(bound, tuple | list) and len(bound) == 2 else (bound, bound)
    first, second = map(_as_factor_bound, pair)
    tolerance = as_number("tolerance", tolerance, above=0)
    # xy = ((x + y)/2)² − ((x − y)/2)². Both squares err upwards, so their errors do not add.
    square = compose(_parabola(0.0, first * second, 1.0, tolerance), _ABSOLUTE)
    halves = affine_network([[0.5 / first, 0.5 / second], [0.5 / first, -0.5 / second]])
    return compose(affine_network([[1, -1]]), parallel(square, square), halves)


def exp_network(low: float, high: float, tolerance: float) -> ReluNetwork:
    """A network within `tolerance` of exp(x) on [low, high], and constant above `high`.

    Its size grows like log²(1/tolerance).

    Examples
    --------
    >>> exp_network(-2, 2, 1e-6)([[1]]).ravel().round(4)
    array([2.7183])
    """
    low = as_number("low", low)
    high = as_number("high", high, at_least=low)
    tolerance = as_number("tolerance", tolerance, above=0)
    if high > _LARGEST_EXPONENT:
        raise ValueError(f"high must be at most {_LARGEST_EXPONENT:g}; got {high:g}.")
    top = math.exp(high)
    if top - math.exp(low) <= tolerance:
        return affine_network([[0.0]], [top])
    relative = tolerance / top
    span = min(high - low, math.log(3 / relative))
    is_coarse = -math.expm1(-span / 2) <= _MOST_KNOTS * math.sqrt(relative)
    decay = _interpolated_decay(span, relative) if is_coarse else _squared_decay(span, relative)
    return compose(affine_network([[top]]), rectified(decay), affine_network([[-1.0]], [high]))


def maximum_network(size: int) -> ReluNetwork:
    """The exact maximum of `size` inputs, with depth ⌈log₂ size⌉ + 1.

    Examples
    --------
    >>> maximum_network(3)([[1, 5, -2]]).ravel()
    array([5.])
    """
    pair = ReluNetwork([[[1, -1], [0, 1], [0, -1]], [[1, 1, -1]]], [[0, 0, 0], [0]])
    return reduce_in_pairs(pair, size)


def minimum_network(size: int) -> ReluNetwork:
    """The exact minimum of `size` inputs, with depth ⌈log₂ size⌉ + 1.

    Examples
    --------
    >>> minimum_network(3)([[1, 5, -2]]).ravel()
    array([-2.])
    """
    pair = ReluNetwork([[[-1, 1], [0, 1], [0, -1]], [[-1, 1, -1]]], [[0, 0, 0], [0]])
    return reduce_in_pairs(pair, size)


def norm_network(size: int, tolerance: float) -> ReluNetwork:
    """A 1-Lipschitz network with (1 − tolerance) |x| ≤ network(x) ≤ |x| for every x.

    A pair of coordinates is turned and folded towards the first axis, which halves its angle in
    each layer. The depth grows like log(size) × log(1/tolerance).

    Examples
    --------
    >>> norm_network(2, 1e-6)([[3, -4]]).ravel().round(4)
    array([5.])
    """
    size = as_count("size", size)
    tolerance = as_number("tolerance", tolerance, above=0)
    # Each round loses a factor cos(angle) ≥ 1 − angle²/2.
    allowed = math.sqrt(2 * tolerance / max((size - 1).bit_length(), 1))
    n_turns = max(math.ceil(math.log2(math.pi / allowed)) - 1, 1)
    fold = parallel(rectified(identity_network(1)), _ABSOLUTE)
    stages = []
    for angle in math.pi / 2.0 ** np.arange(2, n_turns + 2):
        cos = math.cos(angle)
        sin = math.sin(angle)
        stages += [affine_network([[cos, sin], [-sin, cos]]), fold]
    pair = compose(affine_network([[1, 0]]), *reversed(stages[:-1]))
    return compose(reduce_in_pairs(pair, size), parallel(*[_ABSOLUTE] * size))


def _as_factor_bound(value: object) -> float:
    bound = as_number("bound", value, above=0)
    if not 1 / _LARGEST_FACTOR <= bound <= _LARGEST_FACTOR:
        raise ValueError(f"bound must lie between 1e-150 and 1e150; got {bound:g}. Rescale.")
    return bound


def _parabola(linear: float, quadratic: float, bound: float, tolerance: float) -> ReluNetwork:
    """Interpolate linear × x + quadratic × x², which must not be negative, on [0, bound].

    Each hidden layer doubles the knots with one more sawtooth, which quarters the error.
    """
    curvature = quadratic * bound**2
    n_levels = math.ceil((math.log2(abs(curvature)) - math.log2(tolerance)) / 2) - 1
    # Rows give the current sawtooth g and the interpolant from the last layer's units.
    tooth = np.array([1 / bound])
    value = np.array([linear + quadratic * bound])
    weights = []
    biases = []
    for level in range(1, n_levels + 1):
        weights.append(np.stack([tooth, tooth, value]))
        biases.append([0.0, -0.5, 0.0])
        tooth = np.array([2.0, -4.0, 0.0])
        value = np.array([0.0, 0.0, 1.0]) - math.ldexp(curvature, -2 * level) * tooth
    return ReluNetwork([*weights, value[None]], [*biases, [0.0]])


def _interpolated_decay(span: float, tolerance: float) -> ReluNetwork:
    """exp(−w) on [0, span], and constant on either side.

    Between knots where exp(−w/2) differs by Δ, a chord errs by at most Δ².
    """
    last = math.exp(-span / 2)
    roots = np.linspace(1.0, last, math.ceil((1 - last) / math.sqrt(tolerance)) + 1)
    knots = -2 * np.log(roots)
    kinks = np.diff(np.diff(roots**2) / np.diff(knots), prepend=0.0, append=0.0)
    # The first layer's single unit keeps composed layers sparse.
    return ReluNetwork([[[1.0]], np.ones((len(knots), 1)), kinks[None]], [[0.0], -knots, [1.0]])


def _squared_decay(span: float, tolerance: float) -> ReluNetwork:
    """exp(−w) on [0, span] as exp(−w/2ᵏ) squared k times, within two thirds of `tolerance`.

    It tracks q = 1 − exp(−u), for which squaring is q ↦ 2q − q², so rounding does not grow.
    """
    # A quadratic misses q by u³/6, and each squaring at most doubles an error.
    taylor = (3 * math.log2(span) - math.log2(2 * tolerance)) / 2
    k = max(math.ceil(max(taylor, math.log2(span))), 0)
    share = math.ldexp(tolerance / (3 * (k + 1)), -k)
    smallest = math.ldexp(span, -k)
    clamp = ReluNetwork([[[1.0], [1.0]], [[2.0**-k, -(2.0**-k)]]], [[0.0, -span], [0.0]])
    stages = [clamp, _parabola(1.0, -0.5, smallest, share)]
    for j in range(k):
        bound = min(math.ldexp(smallest, j), 1.0)
        stages.append(_parabola(2.0, -1.0, bound, math.ldexp(share, j + 1)))
    return compose(affine_network([[-1.0]], [1.0]), *reversed(stages))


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
