"""Solutions of ∂v/∂τ = ½Δv + b·∇v − rv in the whole space, with τ the time left to the horizon.

With z = y − centre, each starts at τ = 0 from a Gaussian times up to three *ramps*,

    exp(rate·z − precision |z|²/2) Π (slope·z − offset)₊ᵐ,

whose slopes are orthogonal. With no ramp this is a heat kernel or an exponential. With one, the
data have a jump (m = 0) or a kink on a plane. A ramp that starts at a wall and lies beyond it gives
the corner at which the wall's data and the terminal data disagree, and further ramps give edges.
For a round wall, the Gaussian is averaged over a sphere about its centre.

Let s = 1/(1 + precision·τ), and w = z + (b + rate)τ. By Girsanov's theorem the solution is

    s^{d/2} exp(rate·w − |rate|²τ/2 − rτ − precision·s|w|²/2) Π E[X₊ᵐ],

where each ramp's X is normal, with mean s·slope·w − offset and deviation |slope|√(sτ). Its moments
are repeated integrals of erfc. A term solves the equation wherever its planes lie, so a misplaced
plane is no bias.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from .._arguments import Booleans, Floats, Integers
from .._costs import EXP, INVERSE_ROOT, PRODUCT, TABLE
from .._kernels import borrowed, inlined, kernel, polynomial
from .._records import Record
from ..sampling import Grid, Table, exp, log, look_up, ratio_offset
from ._basis import NO_FORM, ROUNDING, TILE, Basis, FitOperator, plain_fields, scratch, writable

#: A term has up to N_RAMPS ramps, and a ramp has the powers m = 0 to N_POWERS − 1.
N_RAMPS = 3
N_POWERS = 5
#: The operations for each power of a term's first ramp, at one lane.
POWER_COST = 0.4

# Exponentials are held at the first and are 0 below the second, short of subnormal numbers.
_HIGHEST_EXPONENT = 600.0
_LOWEST_EXPONENT = -400.0
# At an age of 0, rounding would decide which side of a step a boundary point is on. A term that
# starts late is held at the second age until then, so that it stays outside the domain.
_LEAST_AGE = 1e-22
_AGE_BEFORE_ONSET = 1e-200
# P(N > x) = exp(−x²/2) series(w)/(x + _PIVOT) to rounding, with w = (x − _PIVOT)/(x + _PIVOT).
_PIVOT = 5.0


def _scaled_tail(w: Floats) -> Floats:
    x = _PIVOT * (1 + w) / (1 - w)
    return (x + _PIVOT) * erfcx(x / math.sqrt(2)) / 2


_TAIL_SERIES = tuple(Chebyshev.interpolate(_scaled_tail, 21).convert(kind=Polynomial).coef.tolist())


@dataclass(frozen=True, eq=False)
class Terms(Record):
    """One term in each row.

    Attributes
    ----------
    centres, rates : ndarray of shape (n, d)
    precisions : ndarray of shape (n,)
    radii : ndarray of shape (n,)
        Of the spheres. A term with one has no ramp.
    slopes : ndarray of shape (n, N_RAMPS, d)
        Those that are zero come last, and stand for no ramp.
    offsets, powers : ndarray of shape (n, N_RAMPS)
        The first ramp's power is not used: see `first_powers`.
    first_powers : ndarray of shape (n, N_POWERS)
        The term stands for one function for each power of its first ramp that is true here.
    onsets : ndarray of shape (n,)
        The τ at which each starts. Above 0, it must start from nothing in all of the domain.
    """

    centres: Floats
    rates: Floats
    precisions: Floats
    radii: Floats
    slopes: Floats
    offsets: Floats
    powers: Integers
    first_powers: Booleans
    onsets: Floats

    @classmethod
    def smooth(
        cls, centres: Floats, precisions: Floats | float, rates: Floats | float = 0.0
    ) -> Terms:
        n, dim = centres.shape
        return cls(
            centres=np.array(centres, order="C"),
            rates=np.zeros((n, dim)) + rates,
            precisions=np.zeros(n) + precisions,
            radii=np.zeros(n),
            slopes=np.zeros((n, N_RAMPS, dim)),
            offsets=np.zeros((n, N_RAMPS)),
            powers=np.zeros((n, N_RAMPS), np.int64),
            first_powers=np.tile(np.arange(N_POWERS) == 0, (n, 1)),
            onsets=np.zeros(n),
        )

    def with_ramps(self, normals: Floats, places: Floats) -> Terms:
        """With ramps that rise from these places along orthonormal rows, of shape (n, k, d)."""
        slopes = np.zeros(self.slopes.shape)
        steepness = np.sqrt(np.maximum(self.precisions, 1.0))
        slopes[:, : normals.shape[1]] = steepness[:, None, None] * normals
        offsets = np.einsum("nkd,nd->nk", slopes, places - self.centres)
        return self.replace(slopes=slopes, offsets=offsets)

    def with_powers(self, count: int, lowest: Integers | int = 0) -> Terms:
        """With so many powers of each first ramp, from the lowest."""
        excess = np.arange(N_POWERS) - np.broadcast_to(lowest, len(self))[:, None]
        has_ramp = self.n_ramps[:, None] > 0
        powers = np.where(has_ramp, (excess >= 0) & (excess < count), self.first_powers)
        return self.replace(first_powers=powers)

    @property
    def n_ramps(self) -> Integers:
        return self.slopes.any(axis=2).sum(axis=1)

    @property
    def costs(self) -> Floats:
        """Each term's operations at one lane, without its powers."""
        sums = (3 + self.n_ramps) * PRODUCT * self.centres.shape[1]
        spheres = np.where(self.radii > 0, TABLE + INVERSE_ROOT, 0.0)
        return EXP + sums + (EXP + 2.0) * self.n_ramps + spheres


class _TermSum(NamedTuple):
    """`Terms` for kernels, with the weights of each ramp's powers and each term's result row."""

    centres: Floats
    rates: Floats
    precisions: Floats
    radii: Floats
    slopes: Floats
    offsets: Floats
    onsets: Floats
    n_ramps: Integers
    weights: Floats
    rows: Integers


@dataclass(frozen=True, eq=False)
class HeatKernels(Basis):
    """One function for each of the terms' `first_powers`."""

    terms: Terms

    @property
    def size(self) -> int:
        return int(self.terms.first_powers.sum())

    @property
    def cost(self) -> float:
        return float(self.terms.costs.sum()) + POWER_COST * self.size

    @property
    def relative_rounding(self) -> float:
        """Exponents are as large as the drift and the dimension, and round in proportion."""
        return 10 * ROUNDING * (self.operator.dim + self.operator.speed)

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        operator = self.operator
        tables = _sphere_tables(operator.dim if self.terms.radii.any() else 0)
        out = self._zeros(lanes)
        work = scratch(_W + operator.dim)
        killing = float(operator.killing)
        _add_terms(lanes, form, operator.drift, killing, self._sum, tables, work, out)
        return out

    def local_rounding(self, lanes: Floats) -> Floats:
        """No term is negative."""
        sizes = replace(self, coefficients=np.abs(self._weights)).apply(lanes)[0]
        return self.relative_rounding * sizes

    def to_state(self) -> dict[str, Any]:
        return {"coefficients": self.coefficients, **plain_fields(self.terms)}

    @classmethod
    def from_state(cls, operator: FitOperator, state: dict[str, Any]) -> HeatKernels:
        arrays = writable(state)
        coefficients = arrays.pop("coefficients")
        return cls(operator, Terms(**arrays), coefficients=coefficients)

    @cached_property
    def _sum(self) -> _TermSum:
        terms = self.terms
        owners, powers = np.nonzero(terms.first_powers)
        if self.coefficients is None:
            terms = terms.take(owners)
            first_weights = np.eye(N_POWERS)[powers]
            rows = self._rows
        else:
            first_weights = np.zeros(terms.first_powers.shape)
            first_weights[owners, powers] = self.coefficients
            rows = np.zeros(len(terms), np.int64)
        weights = np.eye(N_POWERS)[terms.powers]
        weights[:, 0] = first_weights
        # Neighbours with the same precision and onset share their square roots and logarithms.
        order = np.lexsort((terms.precisions, terms.onsets))
        arrays = (*(getattr(terms, name) for name in _TermSum._fields[:-2]), weights, rows)
        return _TermSum(*(np.ascontiguousarray(array[order]) for array in arrays))


@lru_cache(maxsize=8)
def _sphere_tables(dim: int) -> tuple[Table, Table]:
    """z − log c(z) and c′/(zc), for c(z) the mean of exp(z ξ₁) on the sphere. 0 gives dummies."""
    grid = Grid(-50, 50) if dim else Grid(0, 1)
    offsets = ratio_offset(dim, grid.nodes)
    ratios = 1 / (grid.nodes + offsets)
    return grid.table(grid.integrate(offsets * ratios)), grid.table(ratios)


# The rows of the kernels' scratch array, for one tile of lanes. These depend on the age τ alone:
# τ, s, log(s^{d/2} e^{−rτ}), √(sτ), its inverse, and the largest density of a normal law so wide.
_AGE, _S, _DECAY, _DEVIATION, _INVERSE_DEVIATION, _LARGEST_DENSITY = range(6)
# The logarithm of the Gaussian factor, whose gradient is rate − curvature·w; and |w|².
_EXPONENT, _CURVATURE, _SQUARE = range(6, 9)
# For one ramp: X's mean, the sum of its weighted moments and their derivative in the mean, and the
# same for a single power.
_MEAN, _RAMP, _RAMP_SLOPE, _MOMENT, _MOMENT_SLOPE = range(9, 14)
# The product of the factors so far, and its form. The d rows of w follow.
_VALUE, _FORM, _W = range(14, 17)


@inlined
def _bounded_exp(x: float) -> float:
    return exp(min(x, _HIGHEST_EXPONENT)) if x > _LOWEST_EXPONENT else 0.0


@kernel
def _add_terms(
    lanes: Floats,
    form: Floats,
    drift: Floats,
    killing: float,
    terms: _TermSum,
    tables: tuple[Table, Table],
    work: Floats,
    out: Floats,
) -> None:
    """Add each term's form, or else its value, to its row of `out`."""
    lanes, form, drift, terms, tables, work, out = borrowed(
        (lanes, form, drift, terms, tables, work, out)
    )
    dim = len(drift)
    result = work[_FORM if len(form) else _VALUE]
    for start in range(0, lanes.shape[1], TILE):
        count = min(TILE, lanes.shape[1] - start)
        clock = -1.0, 0.0
        for term in range(len(terms.rows)):
            precision = terms.precisions[term]
            if (precision, terms.onsets[term]) != clock:
                clock = precision, terms.onsets[term]
                _set_ages(lanes[dim, start : start + count], clock, dim, killing, work)
            _set_offsets(lanes, start, count, drift, terms.centres[term], terms.rates[term], work)
            _add_gaussian(count, precision, terms.radii[term], tables, work)
            if len(form):
                _start_form(form, start, count, terms.rates[term], work)
            if _multiply_ramps(form, start, count, terms, term, work):
                total = out[terms.rows[term], start:]
                for i in range(count):
                    total[i] += result[i]


@kernel
def _set_ages(
    left: Floats, clock: tuple[float, float], dim: int, killing: float, work: Floats
) -> None:
    precision, onset = clock
    least = _AGE_BEFORE_ONSET if onset else _LEAST_AGE
    age = work[_AGE]
    s = work[_S]
    decay = work[_DECAY]
    deviation = work[_DEVIATION]
    inverse = work[_INVERSE_DEVIATION]
    density = work[_LARGEST_DENSITY]
    for i in range(len(left)):
        age[i] = max(left[i] - onset, least)
        s[i] = 1.0 / (1.0 + precision * age[i])
        decay[i] = 0.5 * dim * log(s[i]) - killing * age[i]
        deviation[i] = math.sqrt(s[i] * age[i])
        inverse[i] = 1.0 / deviation[i]
        # At first a step's derivative is infinite on its plane and nowhere else.
        density[i] = inverse[i] / math.sqrt(2 * math.pi) if age[i] > least else 0.0


@kernel
def _set_offsets(
    lanes: Floats,
    start: int,
    count: int,
    drift: Floats,
    centre: Floats,
    rates: Floats,
    work: Floats,
) -> None:
    """w, |w|², and the exponent but for its term in |w|²."""
    age = work[_AGE]
    decay = work[_DECAY]
    exponent = work[_EXPONENT]
    square = work[_SQUARE]
    for i in range(count):
        exponent[i] = decay[i]
        square[i] = 0.0
    for axis in range(len(drift)):
        y = lanes[axis, start:]
        w = work[_W + axis]
        rate = rates[axis]
        speed = drift[axis] + rate
        middle = centre[axis]
        for i in range(count):
            w[i] = y[i] - middle + speed * age[i]
            exponent[i] += rate * (w[i] - 0.5 * rate * age[i])
            square[i] += w[i] * w[i]


@kernel
def _add_gaussian(
    count: int, precision: float, radius: float, tables: tuple[Table, Table], work: Floats
) -> None:
    """Add the logarithm of the Gaussian, or of its mean over a sphere, and set its curvature."""
    s = work[_S]
    exponent = work[_EXPONENT]
    curvature = work[_CURVATURE]
    square = work[_SQUARE]
    if radius == 0.0:
        for i in range(count):
            curvature[i] = precision * s[i]
            exponent[i] -= 0.5 * curvature[i] * square[i]
        return
    # With k = precision·s, the mean is exp(−k(|w|² + radius²)/2) c(k·radius·|w|).
    log_gaps = work[_MOMENT]
    ratios = work[_MOMENT_SLOPE]
    log_gaps[0] = precision * radius * radius
    look_up(tables[0], log_gaps, 1)
    level = log_gaps[0]  # It makes the term 1 on the sphere at first.
    for i in range(count):
        distance = math.sqrt(square[i])
        exponent[i] += level - 0.5 * precision * s[i] * (distance - radius) ** 2
        log_gaps[i] = ratios[i] = precision * s[i] * radius * distance
    look_up(tables[0], log_gaps, count)
    look_up(tables[1], ratios, count)
    for i in range(count):
        k = precision * s[i]
        exponent[i] -= log_gaps[i]
        curvature[i] = k * (1.0 - k * radius * radius * ratios[i])


@kernel
def _start_form(form: Floats, start: int, count: int, rates: Floats, work: Floats) -> None:
    """The form of the Gaussian factor over that factor: a₀ + a·(rate − curvature·w)."""
    applied = work[_FORM]
    curvature = work[_CURVATURE]
    level = form[0, start:]
    for i in range(count):
        applied[i] = level[i]
    for axis in range(len(rates)):
        direction = form[1 + axis, start:]
        w = work[_W + axis]
        rate = rates[axis]
        for i in range(count):
            applied[i] += direction[i] * (rate - curvature[i] * w[i])


@kernel
def _multiply_ramps(
    form: Floats, start: int, count: int, terms: _TermSum, term: int, work: Floats
) -> bool:
    """Finish the value and its form, unless they are 0 at every lane."""
    exponent = work[_EXPONENT]
    value = work[_VALUE]
    applied = work[_FORM]
    factor = work[_RAMP]
    if terms.n_ramps[term] == 0:
        weight = terms.weights[term, 0, 0]
        for i in range(count):
            value[i] = weight * _bounded_exp(exponent[i])
        for i in range(count if len(form) else 0):
            applied[i] *= value[i]
        return True
    for i in range(count):
        value[i] = 1.0
    for ramp in range(terms.n_ramps[term]):
        slopes = terms.slopes[term, ramp]
        steepness = _set_mean(count, slopes, terms.offsets[term, ramp], work)
        if not _set_step(count, steepness, work):
            return False
        _sum_moments(count, steepness, terms.weights[term, ramp], work)
        if len(form):
            _product_rule(form, start, count, slopes, work)
        for i in range(count):
            value[i] *= factor[i]
            exponent[i] = 0.0  # The first ramp has taken in the Gaussian factor.
    return True


@kernel
def _set_mean(count: int, slopes: Floats, offset: float, work: Floats) -> float:
    """X's mean. It returns |slopes|."""
    mean = work[_MEAN]
    s = work[_S]
    square = 0.0
    for i in range(count):
        mean[i] = -offset
    for axis in range(len(slopes)):
        w = work[_W + axis]
        slope = slopes[axis]
        square += slope * slope
        for i in range(count):
            mean[i] += slope * s[i] * w[i]
    return math.sqrt(square)


@kernel
def _set_step(count: int, steepness: float, work: Floats) -> bool:
    """The moment e^exponent P(X > 0) and its derivative in the mean, unless all are 0."""
    mean = work[_MEAN]
    exponent = work[_EXPONENT]
    inverse_deviation = work[_INVERSE_DEVIATION]
    largest_density = work[_LARGEST_DENSITY]
    tail = work[_MOMENT]
    density = work[_MOMENT_SLOPE]
    flatness = 1.0 / steepness
    n_near = n_above = 0
    for i in range(count):
        score = abs(mean[i]) * flatness * inverse_deviation[i]
        tail[i] = score
        # One exponent for both factors, as a tiny tail may meet a huge exponential.
        density[i] = exponent[i] - 0.5 * score * score
        n_near += density[i] > _LOWEST_EXPONENT
        n_above += mean[i] > 0.0
    if n_near:
        for i in range(count):
            density[i] = _bounded_exp(density[i])
        for i in range(count):
            inverse = 1.0 / (tail[i] + _PIVOT)
            tail[i] = density[i] * inverse * polynomial(1.0 - 2.0 * _PIVOT * inverse, _TAIL_SERIES)
            density[i] *= flatness * largest_density[i]
    elif n_above:  # As at the horizon itself.
        for i in range(count):
            density[i] = tail[i] = 0.0
    for i in range(count if n_above else 0):
        whole = _bounded_exp(exponent[i])
        tail[i] = whole - tail[i] if mean[i] > 0.0 else tail[i]
    return n_near + n_above > 0


@kernel
def _sum_moments(count: int, steepness: float, weights: Floats, work: Floats) -> None:
    """Σ weights[m] M_m and its derivative, by M_m = mean·M_{m−1} + variance·M′_{m−1}.

    The derivative in the mean is M′_m = m M_{m−1}.
    """
    mean = work[_MEAN]
    deviation = work[_DEVIATION]
    moment = work[_MOMENT]
    moment_slope = work[_MOMENT_SLOPE]
    total = work[_RAMP]
    total_slope = work[_RAMP_SLOPE]
    last = N_POWERS - 1
    while last > 0 and weights[last] == 0.0:
        last -= 1
    weight = weights[0]
    for i in range(count):
        total[i] = weight * moment[i]
        total_slope[i] = weight * moment_slope[i]
    for power in range(1, last + 1):
        weight = weights[power]
        for i in range(count):
            higher = mean[i] * moment[i] + (steepness * deviation[i]) ** 2 * moment_slope[i]
            moment_slope[i] = power * moment[i]
            moment[i] = higher
            total[i] += weight * higher
            total_slope[i] += weight * moment_slope[i]


@kernel
def _product_rule(form: Floats, start: int, count: int, slopes: Floats, work: Floats) -> None:
    """The form of value × ramp. Along a, the ramp's mean changes by s·a·slopes."""
    applied = work[_FORM]
    value = work[_VALUE]
    s = work[_S]
    ramp = work[_RAMP]
    ramp_slope = work[_RAMP_SLOPE]
    for i in range(count):
        applied[i] *= ramp[i]
        ramp_slope[i] *= value[i] * s[i]
    for axis in range(len(slopes)):
        direction = form[1 + axis, start:]
        slope = slopes[axis]
        for i in range(count):
            applied[i] += slope * direction[i] * ramp_slope[i]
