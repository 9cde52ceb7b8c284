"""The method of fundamental solutions: exact solutions whose poles lie outside the domain.

The fundamental solution of ½Δ + b·∇ − r is a multiple of e^{−b·z} P_d(|z|), with z = y − pole.
With ν = k/2 − 1 and κ² = |b|² + 2r, the profile for k dimensions is

    P_k(ρ) = (κ/ρ)^ν K_ν(κρ),    or at κ = 0 its limit 2^{ν−1} Γ(ν) ρ^{−2ν}, with P₂ = log(64/ρ).

In every case ∇P_k(|z|) = −z P_{k+2}(|z|). Profiles are held as logarithms, which never overflow.
In the plane, dipoles that cluster at a corner fit its singularity, as in Gopal and Trefethen's
"lightning" solver, and an angle fits a jump of the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._arguments import Floats, Integers
from .._costs import ARCTANGENT, DIVISION, EXP, INVERSE_ROOT, PRODUCT, TABLE
from .._kernels import borrowed, kernel, polynomial
from ..sampling import Grid, Table, exp, look_up
from ._basis import NO_FORM, TILE, Basis, FitOperator, along, dots, scratch

#: Smaller terms are raised to this exponent: their squares would be subnormal numbers, and slow.
LOWEST_EXPONENT = -300.0
#: Tables hold from this distance to 45, which is beyond any pole. In an open domain, to 1e18.
NEAREST = 2.0**-28
# Taylor's series of atan(t)/t in t²: exact to rounding up to tan(π/8).
_ARCTANGENT = tuple((-1) ** k / (2 * k + 1) for k in range(20))
_TAN_EIGHTH = math.tan(math.pi / 8)


def log_profile(dim: int, kappa: float, distances: Floats) -> Floats:
    """log P_dim at each distance."""
    if kappa == 0:
        if dim == 2:
            return np.log(np.log(64 / distances))
        order = dim / 2 - 1
        return (order - 1) * math.log(2) + math.lgamma(order) - 2 * order * np.log(distances)
    z = kappa * distances
    if dim % 2:
        order = -0.5
        ratio = np.ones_like(z)
        logarithm = np.full_like(z, 0.5 * math.log(math.pi / 2) - math.log(kappa))
    else:
        from scipy.special import k0e, k1e

        lowest = k0e(z)
        order = 0.0
        ratio = k1e(z) / lowest
        logarithm = np.log(lowest)
    # The ratio K_{ν+1}/K_ν rises by a stable recurrence, where K_ν itself would overflow.
    while order < dim / 2 - 1:
        logarithm += np.log(ratio * kappa / distances)
        order += 1
        ratio = 1 / ratio + 2 * order / z
    return logarithm - z


@lru_cache(maxsize=16)
def profile_table(dim: int, kappa: float, is_open: bool = False) -> Table:
    """log P_dim as a function of ρ²."""
    squares = Grid(-56, 120 if is_open else 11)
    return squares.table(log_profile(dim, kappa, np.sqrt(squares.nodes)))


def radial_series(orders: Floats, kappa: float, radius: float) -> Floats:
    """For each order a, ₀F₁(; a; κ²q/4) in powers of q, to rounding for q ≤ radius²."""
    count = 0
    last = 1.0
    total = 1.0
    lowest = float(orders.min())
    while kappa and last > 1e-17 * total:
        count += 1
        last *= (kappa * radius) ** 2 / (4 * count * (lowest + count - 1))
        total += last
    powers = np.arange(1, count + 1)
    ratios = kappa**2 / (4 * powers * (orders[:, None] + powers - 1))
    return np.hstack([np.ones((len(orders), 1)), np.cumprod(ratios, axis=1)])


@kernel
def sum_series(series: Floats, argument: Floats) -> Floats:
    """Each row of `series` as a polynomial in the argument, by Horner's rule."""
    out = np.zeros((len(series), len(argument)))
    argument, sums = borrowed((argument, out))
    for start in range(0, len(argument), TILE):
        q = argument[start : start + TILE]
        for row in range(len(series)):
            total = sums[row, start:]
            for power in range(series.shape[1] - 1, -1, -1):
                coefficient = series[row, power]
                for i in range(len(q)):
                    total[i] = total[i] * q[i] + coefficient
    return out


class _PoleSum(NamedTuple):
    """For kernels: each term's pole, log scale, weight or dipole moment, and row of the result."""

    poles: Floats
    log_scales: Floats
    weights: Floats
    rows: Integers


@dataclass(frozen=True, eq=False)
class Monopoles(Basis):
    """e^{−b·z} P_d(|z|) / e^s, for each pole and log scale s."""

    _order: ClassVar[int] = 0

    poles: Floats
    log_scales: Floats

    @classmethod
    def at(cls, operator: FitOperator, poles: Floats, depths: Floats) -> Self:
        """Scaled to at most about 1 in a domain that is no nearer to each pole than its depth."""
        log_scales = log_profile(operator.dim + 2 * cls._order, operator.kappa, depths)
        log_scales += operator.speed * depths + cls._order * np.log(depths)
        return cls(operator, np.ascontiguousarray(poles), log_scales)

    @property
    def size(self) -> int:
        return len(self.poles) * (1 + self._order)

    @property
    def cost(self) -> float:
        if self._is_algebraic:
            return len(self.poles) * (DIVISION if self._order else INVERSE_ROOT)
        return len(self.poles) * (TABLE + EXP + self.operator.dim * PRODUCT)

    @property
    def singular_places(self) -> Floats:
        return self.poles

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        operator = self.operator
        lanes = lanes[: operator.dim]
        out = self._zeros(lanes)
        if self._is_algebraic:
            add = _add_plane_dipoles if self._order else _add_inverse_distances
            add(lanes, form, self._sum, out)
            return out
        dim = operator.dim + 2 * self._order
        profile = profile_table(dim, operator.kappa, operator.is_open)
        falling = profile_table(dim + 2, operator.kappa, operator.is_open) if len(form) else profile
        if len(form):  # The derivative of e^{−b·z} acts on v like a₀.
            form = np.vstack([form[0] - along(operator.drift, form[1:-1]), form[1:]])
        tilts = -along(operator.drift, lanes)
        tables = profile, falling
        _add_profiles(lanes, np.ascontiguousarray(form), tilts, self._sum, tables, scratch(3), out)
        return out

    @property
    def _is_algebraic(self) -> bool:
        return not self.operator.kappa and self.operator.dim == 3 - self._order

    @cached_property
    def _sum(self) -> _PoleSum:
        """With coefficients a dipole is one term, and without them it is two."""
        width = 1 + self._order
        log_scales = self.log_scales - (self.poles * self.operator.drift).sum(axis=1)
        if self.coefficients is not None:
            weights = self.coefficients.reshape(-1, width)
            return _PoleSum(self.poles, log_scales, weights, np.zeros(len(weights), np.int64))
        units = np.tile(np.eye(width), (len(self.poles), 1))
        return _PoleSum(self.poles.repeat(width, 0), log_scales.repeat(width), units, self._rows)


@dataclass(frozen=True, eq=False)
class Dipoles(Monopoles):
    """In the plane, z₀ and z₁ times e^{−b·z} P₄(|z|) / e^s: two solutions for the price of one."""

    _order = 1


@kernel
def _add_plane_dipoles(lanes: Floats, form: Floats, terms: _PoleSum, out: Floats) -> None:
    """w·z / |z|², for κ = 0."""
    lanes, form, terms, out = borrowed((lanes, form, terms, out))
    scales = np.exp(-terms.log_scales)
    for start in range(0, lanes.shape[1], 2 * TILE):
        x = lanes[0, start : start + 2 * TILE]
        y = lanes[1, start:]
        for term in range(len(scales)):
            px, py = terms.poles[term]
            wx = terms.weights[term, 0] * scales[term]
            wy = terms.weights[term, 1] * scales[term]
            total = out[terms.rows[term], start:]
            if not len(form):
                for i in range(len(x)):
                    dx = x[i] - px
                    dy = y[i] - py
                    total[i] += (wx * dx + wy * dy) / (dx * dx + dy * dy)
                continue
            a0 = form[0, start:]
            ax = form[1, start:]
            ay = form[2, start:]
            for i in range(len(x)):
                dx = x[i] - px
                dy = y[i] - py
                inverse = 1.0 / (dx * dx + dy * dy)
                radial = a0[i] - 2.0 * inverse * (ax[i] * dx + ay[i] * dy)
                total[i] += inverse * ((wx * dx + wy * dy) * radial + wx * ax[i] + wy * ay[i])


@kernel
def _add_inverse_distances(lanes: Floats, form: Floats, terms: _PoleSum, out: Floats) -> None:
    """w P₃(|z|) = w √(π/2) / |z|, for κ = 0."""
    lanes, form, terms, out = borrowed((lanes, form, terms, out))
    weights = math.sqrt(math.pi / 2) * terms.weights[:, 0] * np.exp(-terms.log_scales)
    for start in range(0, lanes.shape[1], 2 * TILE):
        x = lanes[0, start : start + 2 * TILE]
        y = lanes[1, start:]
        z = lanes[2, start:]
        for term in range(len(weights)):
            px, py, pz = terms.poles[term]
            weight = weights[term]
            total = out[terms.rows[term], start:]
            if not len(form):
                for i in range(len(x)):
                    square = (x[i] - px) ** 2 + (y[i] - py) ** 2 + (z[i] - pz) ** 2
                    total[i] += weight / np.sqrt(square)
                continue
            a0 = form[0, start:]
            ax = form[1, start:]
            ay = form[2, start:]
            az = form[3, start:]
            for i in range(len(x)):
                square = (x[i] - px) ** 2 + (y[i] - py) ** 2 + (z[i] - pz) ** 2
                outward = ax[i] * (x[i] - px) + ay[i] * (y[i] - py) + az[i] * (z[i] - pz)
                total[i] += weight * (a0[i] * square - outward) / (square * np.sqrt(square))


@kernel
def _add_profiles(
    lanes: Floats,
    form: Floats,
    tilts: Floats,
    terms: _PoleSum,
    tables: tuple[Table, Table],
    work: Floats,
    out: Floats,
) -> None:
    """m P, where m = w for a monopole and w·z for a dipole, and P includes e^{tilt − log scale}.

    With Q the `falling` profile, of two dimensions more, its form is m (a₀P − a·z Q) + a·∇m P.
    """
    lanes, form, tilts, terms, tables, work, out = borrowed(
        (lanes, form, tilts, terms, tables, work, out)
    )
    profile, falling = tables
    has_form = len(form) > 0
    values = work[0]
    slopes = work[1]
    outward = work[2]
    for start in range(0, lanes.shape[1], TILE):
        tilt = tilts[start : start + TILE]
        count = len(tilt)
        for term in range(len(terms.rows)):
            pole = terms.poles[term]
            weights = terms.weights[term]
            total = out[terms.rows[term], start:]
            _profile_at(lanes, start, tilt, pole, terms.log_scales[term], profile, values)
            if has_form:
                _profile_at(lanes, start, tilt, pole, terms.log_scales[term], falling, slopes)
                for i in range(count):
                    outward[i] = 0.0
                for axis in range(len(lanes)):
                    y = lanes[axis, start:]
                    direction = form[1 + axis, start:]
                    centre = pole[axis]
                    moment = weights[axis] if len(weights) > 1 else 0.0
                    for i in range(count):
                        outward[i] += direction[i] * (y[i] - centre)
                        total[i] += moment * direction[i] * values[i]
                a0 = form[0, start:]
                for i in range(count):
                    values[i] = a0[i] * values[i] - outward[i] * slopes[i]
            if len(weights) == 1:
                weight = weights[0]
                for i in range(count):
                    total[i] += weight * values[i]
            else:
                x = lanes[0, start:]
                y = lanes[1, start:]
                px, py = pole
                wx, wy = weights
                for i in range(count):
                    total[i] += (wx * (x[i] - px) + wy * (y[i] - py)) * values[i]


@kernel
def _profile_at(
    lanes: Floats, start: int, tilt: Floats, pole: Floats, scale: float, table: Table, out: Floats
) -> None:
    count = len(tilt)
    for i in range(count):
        out[i] = 0.0
    for axis in range(len(lanes)):
        y = lanes[axis, start:]
        centre = pole[axis]
        for i in range(count):
            out[i] += (y[i] - centre) * (y[i] - centre)
    look_up(table, out, count)
    for i in range(count):
        out[i] = exp(max(out[i] + tilt[i] - scale, LOWEST_EXPONENT))


@dataclass(frozen=True, eq=False)
class PolePairs(Basis):
    """log(|y − p| / |y − p₀|) for each pole p but the first: plane monopoles that stay bounded."""

    poles: Floats

    @property
    def size(self) -> int:
        return len(self.poles) - 1

    @property
    def cost(self) -> float:
        return len(self.poles) * 4 * EXP

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        dx = lanes[0] - self.poles[:, :1]
        dy = lanes[1] - self.poles[:, 1:]
        squares = dx**2 + dy**2
        logs = np.log(squares) / 2
        if len(form):
            logs = form[0] * logs + (form[1] * dx + form[2] * dy) / squares
        return self._summed(logs[1:] - logs[0])


@dataclass(frozen=True, eq=False)
class Angles(Basis):
    """Two functions for each centre c on a plane boundary, with z = y − c as a complex number.

    The first is θ e^{−b·z} I₀(κ|z|), where θ = arg(z / (tz − e)) is cut from c along the unit
    direction e for a length 1/t. The cut lies outside the domain, and t = 0 unless κ = 0.

    Walks end exactly on a re-entrant corner rather often, and there θ has no value. So within
    `radius` of the centre, which is rounding, the first function is 0 and the second is 1.
    """

    centres: Floats
    directions: Floats
    inverse_lengths: Floats
    radius: float

    @property
    def size(self) -> int:
        return 2 * len(self.centres)

    @property
    def cost(self) -> float:
        envelope = self._series.size * PRODUCT + 4 * EXP
        return len(self.centres) * (ARCTANGENT + (envelope if self.operator.kappa else 0))

    @property
    def singular_places(self) -> Floats:
        return self.centres

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        out = self._zeros(lanes)
        scale = math.exp(-1 - self.operator.kappa - self.operator.speed)
        for index, (weight, at_centre) in enumerate(self._weights.reshape(-1, 2)):
            offsets = lanes[:2] - self.centres[index, :, None]
            squares = dots(offsets, offsets)
            first, second = self._rows[2 * index : 2 * index + 2]
            out[first] += scale * weight * self._jump(index, offsets, squares, form)
            (central,) = np.nonzero(squares <= self.radius**2)
            out[second, central] += at_centre * (form[0, central] if len(form) else 1.0)
        return out

    def local_rounding(self, lanes: Floats) -> Floats:
        """A jump's place is known to about `radius` / 8, and an angle's slope is 1 / distance."""
        distances = np.hypot(lanes[0] - self.centres[:, :1], lanes[1] - self.centres[:, 1:])
        sizes = np.abs(self._weights[::2]) * math.exp(-1)
        return along(sizes, self.radius / 8 / np.maximum(distances, self.radius))

    def _jump(self, index: int, offsets: Floats, squares: Floats, form: Floats) -> Floats:
        """The form of one centre's first function."""
        operator = self.operator
        direction = self.directions[index]
        inverse_length = self.inverse_lengths[index]
        angles = _cut_angles(offsets, *direction, inverse_length, self.radius)
        values = angles
        if len(form):
            z = offsets[0] + 1j * offsets[1]
            far_end = inverse_length * z - complex(*direction)
            z[z == 0] = np.inf  # The function is constant at its centre.
            turning = ((1 / z - inverse_length / far_end) * (form[1] + 1j * form[2])).imag
            values = (form[0] - along(operator.drift, form[1:-1])) * angles + turning
        if not operator.kappa:
            return values
        values = values * sum_series(self._series, squares)[0]
        if len(form):
            rising = sum_series(np.ascontiguousarray(polyder(self._series, axis=1)), squares)[0]
            values += 2 * dots(offsets, form[1:-1]) * rising * angles
        return values * np.exp(-along(operator.drift, offsets))

    @cached_property
    def _series(self) -> Floats:
        return radial_series(np.ones(1), self.operator.kappa, 2 * self.operator.radius)


@kernel
def _cut_angles(
    offsets: Floats, ex: float, ey: float, inverse_length: float, radius: float
) -> Floats:
    x = offsets[0]
    y = offsets[1]
    out = np.empty(len(x))
    for i in range(len(out)):
        real = x[i] * (inverse_length * x[i] - ex) + y[i] * (inverse_length * y[i] - ey)
        imaginary = x[i] * ey - y[i] * ex
        # atan2 by hand, as the library's would keep the loop from vectorising.
        small = min(abs(real), abs(imaginary))
        large = max(abs(real), abs(imaginary))
        is_steep = small > _TAN_EIGHTH * large
        t = (small - large if is_steep else small) / (small + large if is_steep else large)
        angle = t * polynomial(t * t, _ARCTANGENT) + (math.pi / 4 if is_steep else 0.0)
        angle = math.pi / 2 - angle if abs(imaginary) > abs(real) else angle
        angle = math.pi - angle if real < 0 else angle
        is_centre = x[i] * x[i] + y[i] * y[i] <= radius * radius
        out[i] = 0.0 if is_centre else math.copysign(angle, imaginary)
    return out
