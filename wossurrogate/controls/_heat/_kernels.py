"""The compiled sums of `Terms`."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ..._arguments import Floats, Integers
from ..._kernels import inlined, kernel
from ...sampling import Grid, Table, exp, log, look_up, polynomial, ratio_offset
from .._polynomials import TILE

#: A term has up to N_RAMPS ramps, and a ramp has the powers m = 0 to N_POWERS − 1.
N_RAMPS = 3
N_POWERS = 5
#: Exponentials are held at the first and are 0 below the second, short of subnormal numbers.
HIGHEST_EXPONENT = 600.0
LOWEST_EXPONENT = -400.0

# At an age of 0, rounding would decide which side of a step a boundary point is on. A term that
# starts late is held at the second age until then, so that it stays outside the domain.
_LEAST_AGE = 1e-22
_AGE_BEFORE_ONSET = 1e-200
_DENSITY = 1 / math.sqrt(2 * math.pi)
# P(N > x) = exp(−x²/2) series(w)/(x + _PIVOT) to rounding, with w = (x − _PIVOT)/(x + _PIVOT).
_PIVOT = 5.0


def _scaled_tail(w: Floats) -> Floats:
    x = _PIVOT * (1 + w) / (1 - w)
    return (x + _PIVOT) * erfcx(x / math.sqrt(2)) / 2


_TAIL_SERIES = tuple(
    map(float, Chebyshev.interpolate(_scaled_tail, 21).convert(kind=Polynomial).coef)
)


@lru_cache(maxsize=8)
def sphere_tables(dim: int) -> tuple[Table, Table]:
    """z − log c(z) and c′/(zc), for c(z) the mean of exp(z ξ₁) on the sphere. 0 gives dummies."""
    grid = Grid(-50, 50) if dim else Grid(0, 1)
    offsets = ratio_offset(dim, grid.nodes)
    ratios = 1 / (grid.nodes + offsets)
    return grid.table(grid.integrate(offsets * ratios)), grid.table(ratios)


@inlined
def _bounded_exp(x: float) -> float:
    return exp(min(x, HIGHEST_EXPONENT)) if x > LOWEST_EXPONENT else 0.0


@kernel
def add_terms(
    lanes: Floats,
    drift: Floats,
    killing: float,
    terms: Any,
    tables: tuple[Table, Table],
    order: Integers,
    rows: Integers,
    differentiate: bool,
    out: Floats,
) -> None:
    """Add each term to out[rows[term]] and, if asked, its gradient to the next d rows.

    By Girsanov's theorem a term is exp(rate·z + |rate|²τ/2 − rτ) times a solution of the heat
    equation, taken at `moved` = z + rate·τ, with z = y − centre + bτ.
    """
    centres, rates, precisions, radii, slopes, offsets, onsets, n_ramps, weights = terms
    dim = len(drift)
    n = lanes.shape[1]
    age = np.empty(TILE)
    shrink = np.empty(TILE)
    decay = np.empty(TILE)
    spread = np.empty(TILE)
    sharpness = np.empty(TILE)
    pull = np.empty(TILE)
    exponent = np.empty(TILE)
    square = np.empty(TILE)
    mean = np.empty(TILE)
    moved = np.empty((dim, TILE))
    scratch = np.empty((2, TILE))
    product = np.empty(TILE)
    peak = np.empty(TILE)
    factors = np.empty((N_RAMPS, TILE))
    derivatives = np.empty((N_RAMPS, TILE))
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        count = stop - start
        left = lanes[dim, start:stop]
        precision = -1.0
        onset = 0.0
        for term in order:
            if precisions[term] != precision or onsets[term] != onset:
                precision = precisions[term]
                onset = onsets[term]
                least = _AGE_BEFORE_ONSET if onset else _LEAST_AGE
                for i in range(count):
                    age[i] = max(left[i] - onset, least)
                    shrink[i] = 1.0 / (1.0 + precision * age[i])
                    decay[i] = 0.5 * dim * log(shrink[i]) - killing * age[i]
                    spread[i] = math.sqrt(shrink[i] * age[i])
                    sharpness[i] = 1.0 / spread[i]
                    # At first a step's derivative is infinite on its plane and nowhere else.
                    peak[i] = _DENSITY * sharpness[i] if age[i] > least else 0.0

            for i in range(count):
                exponent[i] = decay[i]
                square[i] = 0.0
            for axis in range(dim):
                y = lanes[axis, start:stop]
                row = moved[axis]
                rate = rates[term, axis]
                speed = drift[axis] + rate
                centre = centres[term, axis]
                for i in range(count):
                    row[i] = y[i] - centre + speed * age[i]
                    exponent[i] += rate * (row[i] - 0.5 * rate * age[i])
                    square[i] += row[i] * row[i]
            if radii[term] > 0.0:
                _sphere(count, tables, precision, radii[term], shrink, square, exponent, pull)
            else:
                for i in range(count):
                    pull[i] = precision * shrink[i]
                    exponent[i] -= 0.5 * pull[i] * square[i]

            if n_ramps[term] == 0:
                weight = weights[term, 0, 0]
                for i in range(count):
                    product[i] = weight * _bounded_exp(exponent[i])
            is_zero = False
            for ramp in range(n_ramps[term]):
                steepness = 0.0
                offset = offsets[term, ramp]
                factor = factors[ramp]
                for i in range(count):
                    mean[i] = -offset
                for axis in range(dim):
                    row = moved[axis]
                    slope = slopes[term, ramp, axis]
                    steepness += slope * slope
                    for i in range(count):
                        mean[i] += slope * shrink[i] * row[i]
                law = mean, math.sqrt(steepness), spread, sharpness, peak
                results = factor, derivatives[ramp]
                is_zero = not _ramp(count, law, exponent, weights[term, ramp], scratch, results)
                if is_zero:
                    break
                for i in range(count):
                    product[i] = factor[i] * (product[i] if ramp else 1.0)
                    exponent[i] = 0.0
            if is_zero:
                continue

            total = out[rows[term], start:stop]
            for i in range(count):
                total[i] += product[i]
            if not differentiate:
                continue
            for ramp in range(n_ramps[term]):
                row = derivatives[ramp]
                for other in range(n_ramps[term]):
                    factor = shrink if other == ramp else factors[other]
                    for i in range(count):
                        row[i] *= factor[i]
            for axis in range(dim):
                total = out[rows[term] + 1 + axis, start:stop]
                row = moved[axis]
                rate = rates[term, axis]
                for i in range(count):
                    total[i] += (rate - pull[i] * row[i]) * product[i]
                for ramp in range(n_ramps[term]):
                    row = derivatives[ramp]
                    slope = slopes[term, ramp, axis]
                    for i in range(count):
                        total[i] += slope * row[i]


@kernel
def _sphere(
    count: int,
    tables: tuple[Table, Table],
    precision: float,
    radius: float,
    shrink: Floats,
    square: Floats,
    exponent: Floats,
    pull: Floats,
) -> None:
    """Add the logarithm of a Gaussian's mean over a sphere, whose gradient is −pull × moved."""
    pull[0] = precision * radius * radius
    look_up(tables[0], pull, 1)
    level = pull[0]  # It makes the term 1 on the sphere at first.
    for i in range(count):
        distance = math.sqrt(square[i])
        curvature = precision * shrink[i]
        exponent[i] += level - 0.5 * curvature * (distance - radius) ** 2
        square[i] = pull[i] = curvature * radius * distance
    look_up(tables[0], square, count)
    look_up(tables[1], pull, count)
    for i in range(count):
        curvature = precision * shrink[i]
        exponent[i] -= square[i]
        pull[i] = curvature * (1.0 - curvature * radius * radius * pull[i])


@kernel
def _ramp(
    count: int,
    law: tuple[Floats, float, Floats, Floats, Floats],
    exponent: Floats,
    weights: Floats,
    scratch: Floats,
    results: tuple[Floats, Floats],
) -> bool:
    """exp(exponent) Σ weights[m] E[X₊ᵐ] and its derivative in the mean, unless all are 0.

    X is normal, with deviation steepness × spread. Then sharpness = 1/spread, and `peak` is
    steepness times its largest density.
    """
    (mean, steepness, spread, sharpness, peak) = law
    (value, derivative) = results
    lower = scratch[0]
    upper = scratch[1]
    flatness = 1.0 / steepness
    n_near = n_above = 0
    for i in range(count):
        upper[i] = abs(mean[i]) * flatness * sharpness[i]
        # One exponent for both factors, as a tiny tail may meet a huge exponential.
        lower[i] = exponent[i] - 0.5 * upper[i] * upper[i]
        n_near += lower[i] > LOWEST_EXPONENT
        n_above += mean[i] > 0.0
    if n_near:
        for i in range(count):
            lower[i] = _bounded_exp(lower[i])
        for i in range(count):
            inverse = 1.0 / (upper[i] + _PIVOT)
            upper[i] = lower[i] * inverse * polynomial(1.0 - 2.0 * _PIVOT * inverse, _TAIL_SERIES)
            lower[i] *= flatness * peak[i]
    elif n_above:  # As at the horizon itself.
        for i in range(count):
            lower[i] = upper[i] = 0.0
    else:
        return False
    if n_above:
        for i in range(count):
            whole = _bounded_exp(exponent[i])
            upper[i] = whole - upper[i] if mean[i] > 0.0 else upper[i]

    # `upper` holds the power m, and `lower` its derivative, which is m times the power m − 1.
    last = N_POWERS - 1
    weight = weights[0]
    while last > 0 and weights[last] == 0.0:
        last -= 1
    for i in range(count):
        value[i] = weight * upper[i]
        derivative[i] = weight * lower[i]
    for power in range(1, last + 1):
        weight = weights[power]
        for i in range(count):
            higher = mean[i] * upper[i] + (steepness * spread[i]) ** 2 * lower[i]
            lower[i] = power * upper[i]
            upper[i] = higher
            value[i] += weight * higher
            derivative[i] += weight * lower[i]
    return True
