"""Sparse polynomials in any number of variables, and their evaluation on many lanes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from .._costs import MONOMIAL
from .._kernels import borrowed, kernel
from ._basis import NO_FORM, ROUNDING, TILE, Basis, FitOperator, scratch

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
