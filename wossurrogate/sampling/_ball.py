"""What a diffusion with drift and killing does inside a ball, seen from the centre.

Let c(z) = E exp(z ξ₁) for ξ uniform on the sphere, and A = c′/c. With a = |drift| and κ² = a² + 2r,
the walk survives a ball of radius R with probability exp(-r ψ(R)) = c(aR) / c(κR), and spends there
the discounted time, or *mass*, m(R) = (1 - exp(-r ψ(R))) / r. The distance s of a point drawn from
that occupation is

    ρ = m⁻¹(U₁ m(R)),   s = Q⁻¹(U₂ Q(ρ)),   Q(s) = s^(d-1) c(κs) c(as) ψ′(s).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polydiv, polyfromroots, polyval

from .._arguments import Floats
from .._kernels import BoundKernel, as_tuple, inlined, kernel, polynomial
from ._elementary import N_TERMS, TILE, Grid, Table, exp, exp_and_expm1, log, log1p, look_up

# Below 2**-20 every tabulated ratio is constant to 1e-12.
_FIRST_OCTAVE = -20
ABSENT = np.empty(0)

Series: TypeAlias = tuple[float, ...]

# The terms of the continued fraction for A.
_FRACTION_DEPTH = 64
# The two lengths of series that the kernels are compiled for.
_FEW_POWERS = 8
_N_POWERS = 16


class FreeBall:
    """No drift and no killing: ψ = m = R²/d and Q ∝ s^d."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.discounting = BoundKernel(discount_free, np.array([1 / dim]))

    def discount(self, radii: Floats, n: int, weights: Floats, totals: Floats) -> None:
        """Add weight × mass to the first n totals, then multiply the weights by the survival.

        Either array may be `ABSENT`; absent weights count as 1. `discounting` does the same for
        compiled callers.
        """
        self.discounting.kernel(self.discounting.parameters, radii, n, weights, totals)

    def occupy(self, radii: Floats, mass: Floats, first: Floats, second: Floats) -> None:
        """Replace the radii, of balls with this mass, by s for the uniforms U₁ and U₂."""
        _occupy_free(self.dim, radii, first, second)

    def radius_of(self, mass: Floats) -> Floats:
        """m⁻¹."""
        return np.sqrt(self.dim * mass)

    def slope(self, radii: Floats) -> Floats:
        """A(κR) / κ."""
        return radii / self.dim


class ScreenedBall(FreeBall):
    """Drift, killing or both, by series or tables in z = κR that reach the largest radius."""

    def __init__(self, dim: int, speed: float, killing: float, largest_radius: float) -> None:
        self.dim = dim
        self._killing = killing
        self._rate = math.hypot(speed, math.sqrt(2 * killing))
        self._tilt = speed / self._rate
        self._loss = killing / self._rate**2
        self._last_octave = max(math.ceil(math.log2(self._rate * largest_radius)), 0) + 1
        # A source sample is placed to within this power of 2, in units of 1/κ.
        self._finest_octave = min(math.floor(math.log2(self._rate * largest_radius)), 0) - 40
        self._grid = Grid(_FIRST_OCTAVE, self._last_octave)
        z = self._grid.nodes
        self._ratio = z / (z + ratio_offset(dim, z))
        self._tilted_ratio = self._tilt * z / (self._tilt * z + ratio_offset(dim, self._tilt * z))
        self._psi_slope = self._tabulate_psi_slope()
        psi = self._grid.integrate(self._psi_slope)
        self._psi_over_square = self._grid.table(psi / z**2)
        rates = [self._rate, killing]
        terms, *ends = self._psi_over_square
        self.discounting = BoundKernel(discount_by_table, np.hstack([rates, ends, terms.ravel()]))
        series = mass_series(dim, self._tilt, self._rate * largest_radius)
        if series is not None:
            self.discounting = BoundKernel(discount_by_series, np.hstack([rates, *series]))

    def occupy(self, radii: Floats, mass: Floats, first: Floats, second: Floats) -> None:
        coefficients = self.dim, self._rate, self._killing, *self._occupation_tables
        _occupy_screened(*coefficients, radii, mass, first, second)

    def radius_of(self, mass: Floats) -> Floats:
        psi = -np.log1p(-self._killing * mass) / self._killing if self._killing else mass
        return np.sqrt(psi) * self._z_over_root_psi(self._rate * np.sqrt(psi))

    def slope(self, radii: Floats) -> Floats:
        return radii * self._ratio_over_z(self._rate * radii)

    @cached_property
    def _ratio_over_z(self) -> Table:
        return self._grid.table(self._ratio / self._grid.nodes)

    def _tabulate_psi_slope(self) -> Floats:
        z = self._grid.nodes
        if self._loss > 0.005:
            return (self._ratio - self._tilt * self._tilted_ratio) / self._loss
        # That difference cancels under weak killing, so average its derivative instead.
        slope = np.zeros_like(z)
        for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            x = z * math.sqrt(1 - self._loss * (1 + node))
            offset = ratio_offset(self.dim, x)
            slope += (
                weight / 2 * z * (offset * (1 + x / (x + offset)) + 2 - self.dim) / (x + offset)
            )
        return slope

    @cached_property
    def _z_over_root_psi(self) -> Table:
        return self._inverse_ratio(lambda z: z * np.sqrt(self._psi_over_square(z)))

    @cached_property
    def _occupation_tables(self) -> tuple[Table, Table]:
        """log(Q)/d against κ²ψ, and z/level against the level, which is Q^(1/d) while below 1."""
        grid = self._grid
        z = self._grid.nodes
        log_c = grid.integrate(self._ratio + self._tilt * self._tilted_ratio)
        excess = grid.table((log_c + np.log(self._psi_slope * self.dim / (2 * z))) / self.dim)

        def level(x: Floats) -> Floats:
            exponent = np.log(x) + excess(x)
            return np.exp(np.minimum(exponent, 0)) + np.maximum(exponent, 0)

        psi = Grid(2 * self._finest_octave, self._last_octave + 1)
        rho = np.sqrt(psi.nodes) * self._z_over_root_psi(np.sqrt(psi.nodes))
        return psi.table(np.log(rho) + excess(rho)), self._inverse_ratio(level)

    def _inverse_ratio(self, function: Callable[[Floats], Floats]) -> Table:
        """z/y against y = function(z)."""
        top = float(function(np.array([2.0**self._last_octave]))[0])
        targets = Grid(_FIRST_OCTAVE, math.ceil(math.log2(top)))
        return targets.table(self._grid.solve(function, targets.nodes) / targets.nodes)


@lru_cache(maxsize=8)
def screened_ball(dim: int, speed: float, killing: float, largest_radius: float) -> ScreenedBall:
    """A `ScreenedBall`, shared between the laws of one problem."""
    return ScreenedBall(dim, speed, killing, largest_radius)


@kernel
def discount_free(
    parameters: Floats, radii: Floats, n: int, weights: Floats, totals: Floats
) -> None:
    factor = parameters[0]
    for i in range(min(n, len(totals))):
        totals[i] += factor * radii[i] * radii[i] * (weights[i] if len(weights) else 1.0)


@kernel
def _occupy_free(dim: int, radii: Floats, first: Floats, second: Floats) -> None:
    if dim == 2:
        for i in range(len(radii)):
            radii[i] *= math.sqrt(first[i] * second[i])
    else:
        for i in range(len(radii)):
            radii[i] *= math.sqrt(first[i]) * exp(log(second[i]) * (1.0 / dim))


@kernel
def discount_by_series(
    parameters: Floats, radii: Floats, n: int, weights: Floats, totals: Floats
) -> None:
    top = parameters[2:]
    bottom = parameters[1 + len(parameters) // 2 :]
    if len(bottom) == _FEW_POWERS:
        short = as_tuple(top, _FEW_POWERS), as_tuple(bottom, _FEW_POWERS)
        _discount_by_ratio(short, parameters[0], parameters[1], radii, n, weights, totals)
    else:
        long = as_tuple(top, _N_POWERS), as_tuple(bottom, _N_POWERS)
        _discount_by_ratio(long, parameters[0], parameters[1], radii, n, weights, totals)


@inlined
def _discount_by_ratio(
    series: tuple[Series, Series],
    rate: float,
    killing: float,
    radii: Floats,
    n: int,
    weights: Floats,
    totals: Floats,
) -> None:
    for i in range(n):
        square = radii[i] * radii[i]
        q = rate * rate * square
        mass = square * polynomial(q, series[0]) / polynomial(q, series[1])
        if len(totals):
            totals[i] += mass * (weights[i] if len(weights) else 1.0)
        if len(weights):
            weights[i] *= 1.0 - killing * mass


@kernel
def discount_by_table(
    parameters: Floats, radii: Floats, n: int, weights: Floats, totals: Floats
) -> None:
    rate = parameters[0]
    killing = parameters[1]
    psi_over_square = Table(parameters[4:].reshape(-1, N_TERMS), parameters[2], parameters[3])
    mass = np.empty(TILE)
    survival = np.ones(TILE)
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        radius = radii[start:]
        for i in range(size):
            mass[i] = rate * radius[i]
        look_up(psi_over_square, mass, size)
        for i in range(size):
            mass[i] *= radius[i] * radius[i]
        if killing > 0.0:
            for i in range(size):
                survival[i], lost = exp_and_expm1(-killing * mass[i])
                mass[i] = lost * (-1.0 / killing)
        _account(mass, survival, size, weights[start:], totals[start:])


@inlined
def _account(mass: Floats, survival: Floats, n: int, weights: Floats, totals: Floats) -> None:
    if len(totals):
        for i in range(n):
            totals[i] += mass[i] * (weights[i] if len(weights) else 1.0)
    if len(weights):
        for i in range(n):
            weights[i] *= survival[i]


@kernel
def _occupy_screened(
    dim: int,
    rate: float,
    killing: float,
    log_q: Table,
    z_over_level: Table,
    radii: Floats,
    masses: Floats,
    first: Floats,
    second: Floats,
) -> None:
    level = np.empty(TILE)
    value = np.empty(TILE)
    for start in range(0, len(radii), TILE):
        size = min(TILE, len(radii) - start)
        radius = radii[start:]
        mass = masses[start:]
        u = first[start:]
        v = second[start:]
        if killing > 0.0:
            for i in range(size):
                value[i] = log1p(-killing * u[i] * mass[i]) * (-rate * rate / killing)
        else:
            for i in range(size):
                value[i] = rate * rate * u[i] * mass[i]
        look_up(log_q, value, size)
        for i in range(size):
            value[i] += log(v[i]) * (1.0 / dim)
        # Q^(1/d) itself overflows, so past 1 its logarithm takes over.
        for i in range(size):
            level[i] = value[i] = exp(min(value[i], 0.0)) + max(value[i], 0.0)
        look_up(z_over_level, value, size)
        for i in range(size):
            radius[i] = min(level[i] * value[i] * (1.0 / rate), radius[i])


def ratio_offset(dim: int, z: Floats) -> Floats:
    """B(z), where A(z) = I_{d/2}(z) / I_{d/2-1}(z) = z / (z + B(z)).

    Perron's continued fraction converges quickly for every d and z, including those at which the
    Bessel functions themselves overflow or underflow.
    """
    tail = np.zeros_like(z)
    twice = 2 * z
    for k in range(_FRACTION_DEPTH, 0, -1):
        tail = (dim + 2 * k - 1) * z / (dim + k + twice - tail)
    return dim - tail


def mass_series(dim: int, tilt: float, largest: float) -> tuple[Series, Series] | None:
    """Power series in z² whose ratio is 2 (1 - c(tilt z) / c(z)) / ((1 - tilt²) z²).

    That is m(R) / R² at z = κR, at a third of the cost of a table. Every term is positive, so
    nothing cancels. The result is None if they are not good to 1e-12 up to the largest z.
    Over a short range, half as many terms do.
    """
    orders = np.arange(1, _N_POWERS + 1)
    terms = np.cumprod(1 / (2.0 * orders * (2 * orders + dim - 2)))
    sizes = np.log(terms) + 2 * orders * np.log(largest)
    if sizes[-1] > np.log(1e-12) + np.logaddexp.reduce(sizes, initial=0.0) or sizes.max() > 7:
        return None
    numerator = 2 * terms * np.cumsum(tilt ** (2.0 * (orders - 1)))
    full = tuple(numerator.tolist()), (1.0, *terms[:-1].tolist())
    # The remainder on division by a Chebyshev polynomial interpolates at its roots.
    divisor = polyfromroots((chebpts1(_FEW_POWERS) + 1) * largest**2 / 2)
    (top_rest, top), (bottom_rest, bottom) = (polydiv(each, divisor) for each in full)
    dropped = polyval(largest**2, top_rest) / numerator[0] + polyval(largest**2, bottom_rest)
    if dropped * divisor[0] < 5e-13:
        return tuple(top.tolist()), tuple(bottom.tolist())
    return full
