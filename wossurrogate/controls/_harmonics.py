"""Trefftz functions: exact solutions of ½Δv + b·∇v − rv = 0 with no pole near the boundary.

With v = e^{−b·y} w the equation is Δw = κ²w, where κ² = |b|² + 2r. For a polynomial H that is
harmonic and homogeneous of degree n, separating variables gives w = H(y) R(|y|²), with the entire
function R(q) = ₀F₁(; n + d/2; κ²q/4). The exponentials e^{k·y} with ½|k|² + b·k = r are solutions
too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._arguments import Floats, Integers
from .._costs import EXP, PRODUCT
from .._kernels import kernel
from ..domains import Domain
from ..sampling import exp
from ._basis import NO_FORM, TILE, Basis, FitOperator, along, dots
from ._poles import LOWEST_EXPONENT, radial_series, sum_series
from ._polynomials import (
    Monomial,
    MonomialTree,
    Polynomial,
    Polynomials,
    combination,
    from_table,
    laplacian,
)


@dataclass(frozen=True, eq=False)
class Harmonics(Basis):
    """e^{−b·y} H(y) R(|y|²), with H the harmonic part of each of the `monomials`."""

    monomials: Integers

    @property
    def size(self) -> int:
        return len(self.monomials)

    @property
    def cost(self) -> float:
        radial = self._series.size * PRODUCT + EXP if self.operator.kappa else 0.0
        return self._tree.cost + radial

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        operator = self.operator
        lanes = lanes[: operator.dim]
        if not operator.kappa:
            return self._tree(lanes, form)
        rows = self._degrees if self.coefficients is None else slice(None)
        squares = dots(lanes, lanes)
        terms = self._tree(lanes)
        radial = sum_series(self._series, squares)[rows]
        if len(form):  # By the product rule. The derivative of e^{−b·y} acts on v like a₀.
            form = np.vstack([form[0] - along(operator.drift, form[1:-1]), form[1:]])
            terms *= 2 * dots(lanes, form[1:-1])
            terms *= sum_series(np.ascontiguousarray(polyder(self._series, axis=1)), squares)[rows]
            terms += self._tree(lanes, np.ascontiguousarray(form)) * radial
        else:
            terms *= radial
        if self.coefficients is not None:
            terms = along(np.ones(len(terms)), terms)[None]
        if operator.speed:
            terms *= np.exp(-along(operator.drift, lanes))
        return terms

    @cached_property
    def _degrees(self) -> Integers:
        """Which R each function takes. Without drift and killing, all are 1."""
        degrees = (self.monomials >= 0).sum(axis=1)
        return degrees if self.operator.kappa else np.zeros_like(degrees)

    @cached_property
    def _series(self) -> Floats:
        orders = np.arange(self._degrees.max() + 1) + self.operator.dim / 2
        return radial_series(orders, self.operator.kappa, self.operator.radius)

    @cached_property
    def _tree(self) -> MonomialTree:
        """Each H or, with coefficients, their combination for each R."""
        parts = [harmonic_part(each, self.operator.dim) for each in from_table(self.monomials)]
        if self.coefficients is None:
            return MonomialTree.of(parts)
        groups: list[list[tuple[float, Polynomial]]] = [[] for _ in range(self._degrees.max() + 1)]
        for degree, factor, part in zip(self._degrees, self._weights.tolist(), parts, strict=True):
            groups[degree].append((factor, part))
        return MonomialTree.of([combination(group) for group in groups])


def harmonic_monomials(degree: int, dim: int) -> list[Monomial]:
    """Monomials whose harmonic parts are a basis of the harmonic polynomials up to a degree."""
    return [
        monomial
        for count in range(degree + 1)
        for monomial in combinations_with_replacement(range(dim), count)
        if monomial.count(dim - 1) < 2
    ]


@lru_cache(maxsize=8192)
def harmonic_part(monomial: Monomial, dim: int) -> Polynomial:
    """The harmonic polynomial that differs from the monomial by a multiple of |y|²."""
    part: Polynomial = {}
    term = {monomial: 1.0}
    factor = 1.0
    order = 0
    while term:
        part |= {each + (dim,) * order: factor * value for each, value in term.items()}
        term = laplacian(term)
        order += 1
        if term:
            factor /= -2 * order * (dim + 2 * len(monomial) - 2 - 2 * order)
    return part


@dataclass(frozen=True, eq=False)
class Exponentials(Basis):
    """e^{k·y − s} for each row k of `rates` and log scale s: boundary layers, and slow decay."""

    rates: Floats
    log_scales: Floats

    @classmethod
    def for_box(cls, operator: FitOperator, bounds: Floats) -> Exponentials:
        """Those that vary across one face of the bounding box, or along the drift."""
        normals = operator.face_normals()
        if operator.speed:
            normals = np.vstack([normals, operator.drift / operator.speed])
        rates = _rates_along(operator, normals)
        return cls(operator, rates, operator.support(rates, bounds))

    @property
    def size(self) -> int:
        return len(self.rates)

    @property
    def cost(self) -> float:
        return self.size * EXP + np.count_nonzero(self.rates) * PRODUCT

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        lanes = lanes[: self.operator.dim]
        if not len(form):
            out = self._zeros(lanes)
            _add_exponentials(lanes, self.rates, self.log_scales, self._weights, self._rows, out)
            return out
        values = Exponentials(self.operator, self.rates, self.log_scales).apply(lanes)
        return self._summed(values * (form[0] + np.einsum("ki,in->kn", self.rates, form[1:-1])))


def bounded_layers(operator: FitOperator, domain: Domain, can_escape: bool) -> list[Basis]:
    """In an open domain, the solutions that vary only across a face and vanish where walks escape.

    Across a slab with no killing and no drift that way, one of them is linear.
    """
    is_finite = np.isfinite(domain.whole.bounds)
    rates = _rates_along(operator, operator.face_normals()[is_finite[::-1].ravel()])
    if not operator.killing:
        rates = np.vstack([rates, np.zeros(operator.dim)])
    rates = np.unique(rates[rates.any(axis=1) | (not can_escape)], axis=0)
    bases: list[Basis] = []
    if len(rates):
        bases.append(Exponentials(operator, rates, operator.support(rates, domain.bounds)))
    across = operator.face_normals()[: operator.dim][is_finite.all(axis=0)]
    across = across[np.abs(across @ operator.drift) <= 1e-15 * operator.speed]
    if len(across) and not operator.killing:
        bases.append(Polynomials(operator, np.arange(operator.dim)[:, None], across))
    return bases


def _rates_along(operator: FitOperator, normals: Floats) -> Floats:
    """The distinct rates k that are 0 or point along one of the unit vectors."""
    outflow = (normals * operator.drift).sum(axis=1)
    larger = np.sqrt(outflow**2 + 2 * operator.killing) + np.abs(outflow)
    # The small root comes from the product of the two, as a difference would cancel.
    roots = np.divide(2 * operator.killing, larger, out=larger.copy(), where=outflow > 0)
    return np.unique(roots[:, None] * normals + 0.0, axis=0)


@kernel
def _add_exponentials(
    lanes: Floats, rates: Floats, log_scales: Floats, weights: Floats, rows: Integers, out: Floats
) -> None:
    dim, n = lanes.shape
    exponents = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        count = stop - start
        for term in range(len(rates)):
            log_scale = log_scales[term]
            weight = weights[term]
            for i in range(count):
                exponents[i] = -log_scale
            for axis in range(dim):
                y = lanes[axis, start:stop]
                rate = rates[term, axis]
                if rate != 0.0:
                    for i in range(count):
                        exponents[i] += rate * y[i]
            total = out[rows[term], start:stop]
            for i in range(count):
                total[i] += weight * exp(max(exponents[i], LOWEST_EXPONENT))
