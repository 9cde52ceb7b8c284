"""Functions that vectorise, which those of the C library do not.

These are log, exp, sine and cosine without branches, a selection, and tables for any other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .._arguments import Floats, Integers
from .._kernels import (
    evaluate_four_quintics,
    from_bits,
    inlined,
    kernel,
    polynomial,
    to_bits,
    trailing_zeros,
)

ONE_BITS = np.uint64(0x3FF0000000000000)
MANTISSA_BITS = np.uint64(52)
_MANTISSA = np.uint64(2**52 - 1)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_TWO_52_BITS = np.float64(2.0**52).view(np.uint64)
_ROUNDER = 1.5 * 2.0**52
_LOG_2 = math.log(2)
_LOG_2_HEAD = 0.6931471803691238
_LOG_2_TAIL = 1.9082149292705877e-10

#: Kernels of several passes work on this many lanes at a time, which stay in the fastest cache.
TILE = 1024


def _economised(series: list[float], end: float, n_terms: int) -> tuple[float, ...]:
    """The polynomial of fewer terms that is closest to a power series on [0, end]."""
    chebyshev = Polynomial(series).convert(domain=[0, end], kind=Chebyshev)
    return tuple(map(float, chebyshev.truncate(n_terms).convert(kind=Polynomial).coef))


_ATANH_SERIES = _economised([2 / (2 * k + 1) for k in range(12)], 0.0295, 7)
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(11))


def _quarter_series(odd: int) -> tuple[float, ...]:
    """⁴√8 times sin(πt/2)/t or cos(πt/2), in t² ≤ 1/4. The factor saves three products later."""
    powers = range(odd, 20, 2)
    terms = [(-1) ** (k // 2) * (math.pi / 2) ** k / math.factorial(k) for k in powers]
    return _economised([8**0.25 * term for term in terms], 1 / 4, 6)


_SINE_SERIES = _quarter_series(1)
_COSINE_SERIES = _quarter_series(0)
_ROOT_2 = math.sqrt(2)


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number."""
    shifted = to_bits(x) + (ONE_BITS - _ROOT_HALF_BITS)
    exponent = from_bits((shifted >> MANTISSA_BITS) | _TWO_52_BITS) - (2.0**52 + 1023)
    mantissa = from_bits((shifted & _MANTISSA) + _ROOT_HALF_BITS)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * _LOG_2 + ratio * polynomial(ratio * ratio, _ATANH_SERIES)


@inlined
def log1p(x: float) -> float:
    """log(1 + x) for x > -1, accurate near 0."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


@inlined
def exp_and_expm1(x: float) -> tuple[float, float]:
    """eˣ and eˣ - 1 for x < 709. Below -708, eˣ is 0."""
    clipped = max(x, -708.0)
    rounded = clipped * (1 / _LOG_2) + _ROUNDER
    whole = rounded - _ROUNDER
    rest = clipped - whole * _LOG_2_HEAD - whole * _LOG_2_TAIL
    scale = from_bits((to_bits(rounded) << MANTISSA_BITS) + ONE_BITS) if x > -708.0 else 0.0
    growth = scale * rest * polynomial(rest, _EXPM1_SERIES)
    return growth + scale, growth + (scale - 1.0)


@inlined
def exp(x: float) -> float:
    return exp_and_expm1(x)[0]


@inlined
def circle_point(u: float) -> tuple[float, float]:
    """The cosine and sine of 2π(u - ½), for u in [0, 1], to 1e-12."""
    t = u - 0.5
    sine = t * polynomial(t * t, _SINE_SERIES)
    product = sine * polynomial(t * t, _COSINE_SERIES)
    return 1.0 - product * product, product * (_ROOT_2 - sine * sine)


@kernel
def find_at_most(values: Floats, limits: Floats, n: int, found: Integers) -> np.int64:
    """List in order the lanes whose value is at most its limit, or is NaN, and count them."""
    count = np.uint64(0)
    n_whole = n - n % 64
    for start in range(0, n_whole, 64):
        mask = np.uint64(0)
        for bit in range(64):
            lane = np.uint64(start + bit)
            mask |= np.uint64(not values[lane] > limits[lane]) << np.uint64(bit)
        while mask:
            found[count] = np.uint64(start) + trailing_zeros(mask)
            count += np.uint64(1)
            mask &= mask - np.uint64(1)
    for i in range(n_whole, n):
        if not values[i] > limits[i]:
            found[count] = i
            count += np.uint64(1)
    return np.int64(count)


# Tables: piecewise polynomials on (0, ∞), indexed by the argument's bits so that no log is taken.


_CELL_BITS = 5
_CELLS_PER_OCTAVE = 2**_CELL_BITS
_CELL_SHIFT = MANTISSA_BITS - np.uint64(_CELL_BITS)
_WITHIN_CELL = np.uint64(2 ** int(_CELL_SHIFT) - 1)
N_TERMS = 6
_NODES = (1 - np.cos(np.pi * (np.arange(N_TERMS) + 0.5) / N_TERMS)) / 2
_NODE_POWERS = _NODES[:, None] ** np.arange(N_TERMS + 1)
_TO_COEFFICIENTS = np.linalg.inv(_NODE_POWERS[:, :-1]).T


class Table(NamedTuple):
    """Quintics on 32 cells an octave, good to about 1e-12. It is constant beyond its ends."""

    coefficients: Floats
    lowest: float
    highest: float

    def __call__(self, x: Floats) -> Floats:
        values = np.array(x, dtype=np.float64, order="C")
        look_up(self, values.reshape(-1), values.size)
        return values


class Grid:
    """The nodes, of shape (cells, 6), at which tables on [2**first, 2**last) take their values."""

    def __init__(self, first: int, last: int) -> None:
        octaves = 2.0 ** np.arange(first, last)
        self._widths = np.repeat(octaves / _CELLS_PER_OCTAVE, _CELLS_PER_OCTAVE)[:, None]
        starts = np.outer(octaves, 1 + np.arange(_CELLS_PER_OCTAVE) / _CELLS_PER_OCTAVE)
        self.nodes = starts.reshape(-1, 1) + self._widths * _NODES
        self._range = 2.0**first, float(np.nextafter(2.0**last, 0))

    def table(self, values: Floats) -> Table:
        return Table(_interpolate(values), *self._range)

    def integrate(self, values: Floats) -> Floats:
        """The integral from 0 to each node, of a function that is ∝ x below the grid."""
        terms = self._widths * _interpolate(values) / np.arange(1, N_TERMS + 1)
        below = values[0, 0] / self.nodes[0, 0] * self._range[0] ** 2 / 2
        before = np.cumsum(np.append(below, terms.sum(axis=1)[:-1]))
        return before[:, None] + np.einsum("ck,nk->cn", terms, _NODE_POWERS[:, 1:])

    def solve(self, increasing: Callable[[Floats], Floats], targets: Floats) -> Floats:
        """Where a positive, smooth, increasing function takes the target values."""
        log_x = np.log(self.nodes.ravel())
        log_y = np.log(increasing(self.nodes.ravel()))
        wanted = np.log(targets)
        slopes = np.interp(wanted, log_y, np.gradient(log_x, log_y))
        x = np.exp(np.interp(wanted, log_y, log_x))
        for _ in range(4):
            x *= (targets / increasing(x)) ** slopes
        return x


def _interpolate(values: Floats) -> Floats:
    # Fitting differences keeps the ill-conditioned monomial basis from amplifying rounding.
    coefficients = np.einsum("cn,nk->ck", values - values[:, :1], _TO_COEFFICIENTS, order="C")
    coefficients[:, 0] += values[:, 0]
    return coefficients


@kernel
def look_up(table: Table, values: Floats, n: int) -> None:
    """Replace values[:n] by the table's values there."""
    terms, lowest, highest = table
    rows = np.zeros(min(n, TILE) + 4, np.uint64)
    rest = np.zeros(4)
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        x = values[start:]
        for i in range(size):
            above = x[i] if x[i] > lowest else lowest
            bits = to_bits(above if above < highest else highest)
            rows[i] = ((bits - to_bits(lowest)) >> _CELL_SHIFT) * np.uint64(N_TERMS)
            x[i] = from_bits(((bits & _WITHIN_CELL) << np.uint64(_CELL_BITS)) | ONE_BITS) - 1.0
        n_whole = size - size % 4
        for i in range(0, n_whole, 4):
            evaluate_four_quintics(terms, rows, i, x, i)
        if n_whole < size:
            for i in range(size - n_whole):
                rest[i] = x[n_whole + i]
            evaluate_four_quintics(terms, rows, n_whole, rest, 0)
            for i in range(size - n_whole):
                x[n_whole + i] = rest[i]
