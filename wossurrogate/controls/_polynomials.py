"""Sparse polynomials in any number of variables, and the Trefftz functions built on them.

Those are the exact solutions of ½Δv + b·∇v − rv = 0 that have no pole near the boundary.
With v = e^{−b·y} w the equation is Δw = κ²w, where κ² = |b|² + 2r. For a polynomial H that is
harmonic and homogeneous of degree n, separating variables gives w = H(y) R(|y|²), with the entire
function R(q) = ₀F₁(; n + d/2; κ²q/4). The exponentials e^{k·y} with ½|k|² + b·k = r are solutions
too.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._arguments import Floats, Integers
from .._costs import EXP, MONOMIAL, PRODUCT
from .._kernels import borrowed, kernel
from ..domains import Domain
from ..sampling import exp
from ._basis import NO_FORM, ROUNDING, TILE, Basis, FitOperator, along, dots, scratch
from ._poles import LOWEST_EXPONENT, radial_series, sum_series

#: The sorted indices of a monomial's factors: (0, 0, 2) is y₀² y₂. The index after the lanes' last
#: row stands for |y|².
Monomial: TypeAlias = tuple[int, ...]
Polynomial: TypeAlias = dict[Monomial, float]


def times(first: Monomial, second: Monomial) -> Monomial:
    return tuple(sorted(first + second))


def combination(terms: Iterable[tuple[float, Polynomial]]) -> Polynomial:
    """The sum of factor × polynomial."""
    total: Polynomial = defaultdict(float)
    for factor, polynomial in terms:
        for monomial, coefficient in polynomial.items():
            total[monomial] += factor * coefficient
    return {monomial: value for monomial, value in total.items() if value != 0.0}


def product(first: Polynomial, second: Polynomial) -> Polynomial:
    return combination(
        (factor, {times(monomial, other): value for other, value in second.items()})
        for monomial, factor in first.items()
    )


def without(monomial: Monomial, variable: int, count: int = 1) -> Monomial:
    """The monomial divided by a power of one of its variables."""
    at = monomial.index(variable)
    return monomial[:at] + monomial[at + count :]


def derivative(polynomial: Polynomial, variable: int) -> Polynomial:
    return {
        without(monomial, variable): coefficient * monomial.count(variable)
        for monomial, coefficient in polynomial.items()
        if variable in monomial
    }


def laplacian(polynomial: Polynomial) -> Polynomial:
    total: Polynomial = defaultdict(float)
    for monomial, coefficient in polynomial.items():
        for variable in sorted(set(monomial)):
            if (power := monomial.count(variable)) > 1:
                total[without(monomial, variable, 2)] += coefficient * power * (power - 1)
    return dict(total)


def to_table(monomials: Sequence[Monomial]) -> Integers:
    """One row of factor indices for each monomial, padded with −1."""
    table = np.full((len(monomials), max(map(len, monomials), default=0)), -1, dtype=np.int64)
    for row, monomial in zip(table, monomials, strict=True):
        row[: len(monomial)] = monomial
    return table


def from_table(table: Integers) -> list[Monomial]:
    return [tuple(index for index in row if index >= 0) for row in table.tolist()]


class MonomialTree(NamedTuple):
    """Polynomials as a depth-first walk through their monomials, one product for each node."""

    n_polynomials: int
    depths: Integers
    variables: Integers
    rows: Integers
    coefficients: Floats

    @classmethod
    def of(cls, polynomials: Sequence[Polynomial]) -> MonomialTree:
        nodes = []
        for row, polynomial in enumerate(polynomials):
            path: Monomial = ()
            for monomial in sorted(polynomial):
                for depth in range(1, len(monomial)):
                    if path[:depth] != monomial[:depth]:
                        nodes.append((depth, monomial[depth - 1], row, 0.0))
                last = monomial[-1] if monomial else 0
                nodes.append((len(monomial), last, row, polynomial[monomial]))
                path = monomial
        columns = np.array(nodes).reshape(-1, 4).T.copy()
        depths, variables, rows = columns[:3].astype(np.int64)
        return cls(len(polynomials), depths, variables, rows, columns[3])

    @property
    def cost(self) -> float:
        return len(self.depths) * MONOMIAL

    def __call__(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        """The first-order form, or else the value, of each polynomial at each lane."""
        out = np.zeros((self.n_polynomials, lanes.shape[1]))
        paths = scratch(2 * self.depths.max(initial=0) + 2)
        _add_monomials(lanes, form, self, paths, scratch(2 * len(lanes) + 2), out)
        return out


@dataclass(frozen=True, eq=False)
class Polynomials(Basis):
    """One for each row of `factors`, which multiply the monomials in the rows of `table`."""

    table: Integers
    factors: Floats

    @classmethod
    def single(cls, operator: FitOperator, polynomial: Polynomial) -> Polynomials:
        """The combination that equals a polynomial."""
        factors = np.array([list(polynomial.values())])
        return cls(operator, to_table(list(polynomial)), factors, coefficients=np.ones(1))

    @property
    def size(self) -> int:
        return len(self.factors)

    @property
    def cost(self) -> float:
        return self._tree.cost

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        return self._tree(lanes, form)

    def local_rounding(self, lanes: Floats) -> Floats:
        """In proportion to the sum of the sizes of the terms."""
        sizes = self._tree._replace(coefficients=np.abs(self._tree.coefficients))
        return ROUNDING * self.operator.dim * sizes(np.abs(lanes))[0]

    @cached_property
    def _tree(self) -> MonomialTree:
        monomials = from_table(self.table)
        rows = self._summed(self.factors).tolist()
        return MonomialTree.of([dict(zip(monomials, row, strict=True)) for row in rows])


@kernel
def _add_monomials(
    lanes: Floats, form: Floats, tree: MonomialTree, paths: Floats, variables: Floats, out: Floats
) -> None:
    """A monomial m y_i has the form y_i form(m) + a_i m, by the product rule."""
    lanes, form, tree, paths, variables, out = borrowed((lanes, form, tree, paths, variables, out))
    n = lanes.shape[1]
    has_form = len(form) > 0
    # By depth, the monomials on the way to the present node, and their forms.
    values = paths[: len(paths) // 2]
    forms = paths[len(values) :]
    values[0] = 1.0
    results = forms if has_form else values
    # Each variable and then |y|², and their derivatives along a.
    factors = variables[: len(lanes) + 1]
    slopes = variables[len(factors) :]
    slopes[:] = 0.0
    for start in range(0, n, TILE):
        count = min(TILE, n - start)
        _load_variables(lanes, form, start, count, factors, slopes)
        for i in range(count if has_form else 0):
            forms[0, i] = form[0, start + i]
        for node in range(len(tree.depths)):
            depth = tree.depths[node]
            coefficient = tree.coefficients[node]
            total = out[tree.rows[node], start:]
            factor = factors[tree.variables[node]]
            parent = values[max(depth - 1, 0)]
            child = values[depth]
            if depth == 0:
                for i in range(count):
                    total[i] += coefficient * results[0, i]
            elif has_form:
                slope = slopes[tree.variables[node]]
                parent_form = forms[depth - 1]
                child_form = forms[depth]
                for i in range(count):
                    child_form[i] = parent_form[i] * factor[i] + parent[i] * slope[i]
                for i in range(count):
                    child[i] = parent[i] * factor[i]
                    total[i] += coefficient * child_form[i]
            else:
                for i in range(count):
                    value = parent[i] * factor[i]
                    child[i] = value
                    total[i] += coefficient * value


@kernel
def _load_variables(
    lanes: Floats, form: Floats, start: int, count: int, factors: Floats, slopes: Floats
) -> None:
    squares = factors[len(lanes)]
    outward = slopes[len(lanes)]
    for i in range(count):
        squares[i] = outward[i] = 0.0
    for axis in range(len(lanes)):
        y = lanes[axis, start:]
        factor = factors[axis]
        for i in range(count):
            factor[i] = y[i]
            squares[i] += y[i] * y[i]
        if axis < len(form) - 2:
            direction = form[1 + axis, start:]
            slope = slopes[axis]
            for i in range(count):
                slope[i] = direction[i]
                outward[i] += 2.0 * y[i] * direction[i]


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
