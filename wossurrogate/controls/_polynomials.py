"""Sparse polynomials in any number of variables, and their evaluation on many points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel

# The sorted indices of a monomial's factors: (0, 0, 2) is y₀² y₂. Index d stands for |y|².
Monomial: TypeAlias = tuple[int, ...]
Polynomial: TypeAlias = dict[Monomial, float]

# Points are taken this many at a time, so that a kernel's scratch rows stay in the L1 cache.
TILE = 256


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


class Program(NamedTuple):
    """Polynomials as a walk through the tree of their monomials, one product for each node."""

    n_rows: int
    depths: Integers
    variables: Integers
    rows: Integers
    coefficients: Floats

    @classmethod
    def of(cls, polynomials: Sequence[Polynomial]) -> Program:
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
    def size(self) -> int:
        return len(self.depths)

    def __call__(self, lanes: Floats) -> Floats:
        """Each polynomial at the lanes (d, n), with shape (n_rows, n)."""
        out = np.zeros((self.n_rows, lanes.shape[1]))
        self.add_to(lanes, out)
        return out

    def add_to(self, lanes: Floats, out: Floats) -> None:
        stack = np.empty((self.depths.max(initial=0) + 2, TILE))
        _run(lanes, self.depths, self.variables, self.rows, self.coefficients, stack, out)


@kernel
def _run(
    lanes: Floats,
    depths: Integers,
    variables: Integers,
    rows: Integers,
    coefficients: Floats,
    stack: Floats,
    out: Floats,
) -> None:
    dim, n = lanes.shape
    ones = stack[0]
    squares = stack[len(stack) - 1]
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        count = stop - start
        for i in range(count):
            ones[i] = 1.0
            squares[i] = 0.0
        for axis in range(dim):
            y = lanes[axis, start:stop]
            for i in range(count):
                squares[i] += y[i] * y[i]
        for node in range(len(depths)):
            depth = depths[node]
            variable = variables[node]
            coefficient = coefficients[node]
            total = out[rows[node], start:stop]
            if depth == 0:
                for i in range(count):
                    total[i] += coefficient
                continue
            parent = stack[depth - 1]
            child = stack[depth]
            factor = squares if variable == dim else lanes[variable, start:stop]
            for i in range(count):
                value = parent[i] * factor[i]
                child[i] = value
                total[i] += coefficient * value
