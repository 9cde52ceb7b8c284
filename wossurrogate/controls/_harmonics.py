"""Harmonic polynomials, and the entire solutions that they become with drift and killing.

For H harmonic and homogeneous of degree n, e^{−b·y} H(y) ₀F₁(; n + d/2; κ²|y|²/4) is a solution.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._arguments import Floats, Integers
from .._kernels import kernel
from . import _costs
from ._equation import Equation
from ._family import Family
from ._polynomials import (
    TILE,
    Monomial,
    Polynomial,
    Program,
    combination,
    derivative,
    from_table,
    laplacian,
)

# Past this growth across the domain, in powers of e, the solutions see one side of it only.
_MAX_GROWTH = 14.0
_MAX_SERIES_TERMS = 100


@dataclass(frozen=True, eq=False)
class Harmonics(Family):
    """One solution for each row of `leads`: that whose H is the harmonic part of the monomial."""

    kind = "harmonics"

    leads: Integers

    @property
    def size(self) -> int:
        return len(self.leads)

    @property
    def cost(self) -> float:
        nodes = sum(len(monomial) > 0 for part in self._parts for monomial in part) / 2
        radial = self._series.size * _costs.PRODUCT + _costs.EXP if self.equation.kappa else 0.0
        return max(nodes, self.size) * _costs.MONOMIAL + radial

    def columns(self, lanes: Floats) -> Floats:
        columns = Program.of(self._parts)(lanes)
        if self.equation.kappa:
            columns *= (self._radial(lanes, self._series) * self._tilt(lanes))[self._degrees]
        return columns

    def add_to(self, lanes: Floats, out: Floats) -> None:
        if self.equation.kappa:
            out[0] += self._tilt(lanes) * self._radial_sum(
                lanes, self._series, self._program(lanes)
            )
        else:
            self._program.add_to(lanes, out)

    def slopes(self, lanes: Floats, directions: Floats) -> Floats:
        outward = 2 * np.einsum("in,in->n", lanes, directions)
        slopes = np.zeros((self.size, lanes.shape[1]))
        for variable, rates in enumerate([*directions, outward]):
            slopes += rates * Program.of([derivative(x, variable) for x in self._parts])(lanes)
        if not self.equation.kappa:
            return slopes
        radial = self._radial(lanes, self._series)
        rising = outward * self._radial(lanes, np.ascontiguousarray(polyder(self._series, axis=1)))
        rising -= np.einsum("i,in->n", self.equation.drift, directions) * radial
        values = Program.of(self._parts)(lanes)
        degrees = self._degrees
        return self._tilt(lanes) * (slopes * radial[degrees] + values * rising[degrees])

    def gradient(self, lanes: Floats) -> Floats:
        values = self._program(lanes)
        partials = [self._radial_sum(lanes, self._series, each(lanes)) for each in self._partials]
        slopes = np.asarray(polyder(self._series, axis=1), np.float64)
        outward = partials.pop() + self._radial_sum(lanes, slopes, values)
        value = self._radial_sum(lanes, self._series, values)
        drift = self.equation.drift[:, None]
        return self._tilt(lanes) * (np.array(partials) + 2 * outward * lanes - drift * value)

    @cached_property
    def _parts(self) -> list[Polynomial]:
        return [harmonic_part(lead, self.equation.dim) for lead in from_table(self.leads)]

    @cached_property
    def _degrees(self) -> Integers:
        """Which radial factor each solution takes; without drift and killing all take 1."""
        return (self.leads >= 0).sum(axis=1) * (self.equation.kappa > 0)

    @cached_property
    def _series(self) -> Floats:
        orders = np.arange(self._degrees.max() + 1) + self.equation.dim / 2
        return radial_series(orders, self.equation.kappa, self.equation.radius)

    @cached_property
    def _by_degree(self) -> list[Polynomial]:
        terms = list(zip(self._degrees, self.coefficients.tolist(), self._parts, strict=True))
        return [
            combination((factor, part) for own, factor, part in terms if own == degree)
            for degree in range(self._degrees.max() + 1)
        ]

    @cached_property
    def _program(self) -> Program:
        return Program.of(self._by_degree)

    @cached_property
    def _partials(self) -> list[Program]:
        return [
            Program.of([derivative(polynomial, variable) for polynomial in self._by_degree])
            for variable in range(self.equation.dim + 1)
        ]

    def _tilt(self, lanes: Floats) -> Floats:
        if not self.equation.speed:
            return np.ones(1)
        return np.exp(np.einsum("i,in->n", -self.equation.drift, lanes))

    @staticmethod
    def _radial(lanes: Floats, series: Floats) -> Floats:
        factors = np.ones((len(series), lanes.shape[1]))
        scale_by_series(np.einsum("in,in->n", lanes, lanes), series, factors)
        return factors

    @staticmethod
    def _radial_sum(lanes: Floats, series: Floats, values: Floats) -> Floats:
        values = values.copy()
        scale_by_series(np.einsum("in,in->n", lanes, lanes), np.ascontiguousarray(series), values)
        return values.sum(axis=0)


def has_harmonics(equation: Equation) -> bool:
    """Whether drift and killing are mild enough for these solutions to be of use."""
    order = equation.dim / 2
    kappa = equation.kappa
    growth = equation.speed + min(kappa, kappa**2 / (4 * order))
    return growth <= _MAX_GROWTH and kappa * equation.radius <= _MAX_SERIES_TERMS


def leads_up_to(degree: int, dim: int) -> list[Monomial]:
    """Monomials whose harmonic parts are a basis of the harmonic polynomials up to a degree."""
    return [
        monomial
        for count in range(degree + 1)
        for monomial in combinations_with_replacement(range(dim), count)
        if monomial.count(dim - 1) < 2
    ]


@lru_cache(maxsize=8192)
def harmonic_part(lead: Monomial, dim: int) -> Polynomial:
    """The harmonic polynomial that differs from the monomial by a multiple of |y|²."""
    part: Polynomial = {}
    term = {lead: 1.0}
    factor = 1.0
    order = 0
    while term:
        part |= {monomial + (dim,) * order: factor * value for monomial, value in term.items()}
        term = laplacian(term)
        order = order + 1
        if term:
            factor /= -2 * order * (dim + 2 * len(lead) - 2 - 2 * order)
    return part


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
def scale_by_series(argument: Floats, series: Floats, values: Floats) -> None:
    """Multiply each row of values by its row of series, taken as a polynomial in the argument."""
    scratch = np.empty(TILE)
    for start in range(0, len(argument), TILE):
        stop = min(start + TILE, len(argument))
        count = stop - start
        q = argument[start:stop]
        for row in range(len(series)):
            for i in range(count):
                scratch[i] = 0.0
            for power in range(series.shape[1] - 1, -1, -1):
                coefficient = series[row, power]
                for i in range(count):
                    scratch[i] = scratch[i] * q[i] + coefficient
            target = values[row, start:stop]
            for i in range(count):
                target[i] *= scratch[i]
