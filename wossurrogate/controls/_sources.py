"""What stands for the source: the source itself if it is a polynomial, or else a fit."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._arguments import Floats
from ..formulas import Formula, coordinate_names
from ..problems import EllipticProblem, Problem
from . import _costs
from ._budget import FitBudget
from ._equation import Equation
from ._gridded_source import source_of, spline_solution
from ._least_squares import least_squares
from ._particular import particular_solution
from ._polynomials import (
    Monomial,
    Polynomial,
    Program,
    combination,
    derivative,
    from_table,
    product,
    to_table,
)
from ._spline import PIECES, Spline, differentiated

_MAX_DEGREE = 16
_MAX_TERMS = 400
_MAX_FITTED_TERMS = 210
_FITTED_DEGREES = (2, 4, 6, 8, 10, 12)
# In the plane, a source that polynomials miss by more than this share gets a spline.
_CLOSE_ENOUGH = 1e-7
# The most nodes of its grid, which take about 0.2 s, and with this many operations to spend, 1 s.
_NODES = 448**2
_MOST_NODES = 1024**2
_AMPLE = 5e7


@dataclass(frozen=True, eq=False)
class SourceModel:
    """A polynomial `source` in y, in the units of f, and a polynomial `solution` for it.

    If `is_exact`, the source is f itself, by its definition and not merely at some probes.
    """

    source: Polynomial = field(default_factory=dict)
    solution: Polynomial = field(default_factory=dict)
    is_exact: bool = False

    @property
    def is_zero(self) -> bool:
        return not self.source

    @cached_property
    def source_program(self) -> Program | Spline:
        return Program.of([self.source])

    @cached_property
    def solution_program(self) -> Program | Spline:
        return Program.of([self.solution])

    def gradient(self, lanes: Floats) -> Floats:
        return Program.of([derivative(self.solution, axis) for axis in range(len(lanes))])(lanes)

    def magnitude(self, lanes: Floats) -> float:
        """The largest sum of the sizes of the solution's terms at these points."""
        sizes = {monomial: abs(value) for monomial, value in self.solution.items()}
        return float(Program.of([sizes])(np.abs(lanes)).max())

    def to_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"is_exact": self.is_exact}
        for name, polynomial in (("source", self.source), ("solution", self.solution)):
            state[name] = (to_table(list(polynomial)), np.array(list(polynomial.values())))
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> SourceModel:
        source, solution = (
            dict(zip(from_table(table), values.tolist(), strict=True))
            for table, values in (state["source"], state["solution"])
        )
        return cls(source, solution, state["is_exact"])


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineModel(SourceModel):
    """In the plane, a spline in place of the polynomial solution, and the source that it has."""

    spline: Spline
    equation: Equation

    @property
    def is_zero(self) -> bool:
        return False

    @cached_property
    def source_program(self) -> Spline:
        return source_of(self.spline, self.equation)

    @cached_property
    def solution_program(self) -> Spline:
        return self.spline

    def gradient(self, lanes: Floats) -> Floats:
        slopes = differentiated(1, self.spline.spacing)
        terms = (slopes, PIECES), (PIECES, slopes)
        return np.vstack([self.spline._replace(terms=[each])(lanes) for each in terms])

    def magnitude(self, lanes: Floats) -> float:
        """Its source is made of second differences, whose rounding does not all average out."""
        return float(np.abs(self.spline.coefficients).max() * (1 + 0.01 / self.spline.spacing**2))

    def to_state(self) -> dict[str, Any]:
        return {"spline": tuple(self.spline[:3])}


def restore_source_model(state: dict[str, Any], equation: Equation) -> SourceModel:
    if "spline" not in state:
        return SourceModel.from_state(state)
    coefficients, corner, spacing = state["spline"]
    return SplineModel(spline=Spline(np.array(coefficients), corner, spacing), equation=equation)


def source_models(
    problem: EllipticProblem, equation: Equation, budget: FitBudget, rng: np.random.Generator
) -> Iterator[SourceModel]:
    """Ever closer models of f, each worked out only when it is asked for."""

    def solved(source: Polynomial, is_exact: bool) -> SourceModel | None:
        scaled = combination([(equation.source_scale, source)])
        solution = particular_solution(equation, scaled, budget)
        return None if solution is None else SourceModel(source, solution, is_exact)

    if equation.is_open and problem.data.source.constant != 0:
        return  # A polynomial grows without bound.
    exact = _exact_polynomial(problem, equation)
    if exact is not None and (model := solved(exact, is_exact=True)):
        yield model
        return
    if equation.dim == 2 and (model := _spline_model(problem, equation, budget, rng)):
        yield model
        return
    error = math.inf
    earned = budget.gain
    for monomials in _fitted_monomials(equation.dim):
        points = problem.domain.sample(128 + 5 * len(monomials), rng)
        budget.spent += _costs.least_squares(len(points), len(monomials))
        lanes = equation.to_lanes(points)
        values = problem.data.source(points)
        source, misfit = _fitted(monomials, lanes, values)
        if misfit < error / 2:
            if (model := solved(source, is_exact=False)) is None:
                return
            yield model
            error = misfit
            # What the stages have gained since may buy the solution that was too dear at first.
            if exact is not None and budget.gain > 10 * earned:
                earned = budget.gain
                if model := solved(exact, is_exact=True):
                    yield model
                    return
        if misfit <= 1e-12 * np.abs(values).max() or budget.left < 0:
            return


def _spline_model(
    problem: EllipticProblem, equation: Equation, budget: FitBudget, rng: np.random.Generator
) -> SplineModel | None:
    """A spline, if it does better than any polynomial. It gains so much that it is not charged."""
    *_, monomials = _fitted_monomials(2)
    points = problem.domain.sample(16 * len(monomials), rng)
    lanes = equation.to_lanes(points)
    values = problem.data.source(points)
    misfit = _fitted(monomials, lanes, values)[1]
    if misfit < _CLOSE_ENOUGH * np.abs(values).max():
        return None
    spline = spline_solution(problem, equation, _MOST_NODES if budget.left > _AMPLE else _NODES)
    if spline is None:
        return None
    model = SplineModel(spline=spline, equation=equation)
    left = math.hypot(*(values - model.source_program(lanes)[0])) / math.sqrt(len(values))
    return model if left <= max(misfit, 1e-12 * np.abs(spline.coefficients).max()) else None


def _fitted_monomials(dim: int) -> Iterator[list[Monomial]]:
    for degree in _FITTED_DEGREES:
        if math.comb(dim + degree, degree) <= _MAX_FITTED_TERMS:
            yield [
                monomial
                for count in range(degree + 1)
                for monomial in combinations_with_replacement(range(dim), count)
            ]
        elif dim * degree <= _MAX_FITTED_TERMS or degree == _FITTED_DEGREES[0]:
            yield [(), *((axis,) * (power + 1) for axis in range(dim) for power in range(degree))]


def _fitted(monomials: list[Monomial], lanes: Floats, values: Floats) -> tuple[Polynomial, float]:
    """The least-squares polynomial without its idle terms, and the misfit to expect elsewhere."""
    columns = Program.of([{monomial: 1.0} for monomial in monomials])(lanes)
    sizes = np.abs(columns).max(axis=1)
    columns /= sizes[:, None]
    coefficients, residuals = least_squares(columns, values)
    misfit = math.hypot(*residuals.tolist()) * math.sqrt(len(values)) / (len(values) - len(sizes))
    idle = max(0.1 * misfit, 1e-13 * np.abs(values).max())
    terms = zip(monomials, coefficients.tolist(), sizes.tolist(), strict=True)
    return {monomial: value / size for monomial, value, size in terms if abs(value) > idle}, misfit


class _NotPolynomial(Exception):
    """A formula is no polynomial, or too large a one."""


def _exact_polynomial(problem: Problem, equation: Equation) -> Polynomial | None:
    source = problem.data.source
    if source.constant is not None:
        return combination([(source.constant, {(): 1.0})])
    if source.formula is None:
        return None
    try:
        return _expand(source.formula.tree, equation)
    except (_NotPolynomial, RecursionError):
        return None


def _expand(node: ast.expr, equation: Equation) -> Polynomial:
    """A formula as a polynomial in y."""
    match node:
        case ast.Name(name) if name in (columns := coordinate_names(equation.dim)):
            slopes = (equation.length * equation.matrix[columns[name]]).tolist()
            line: Polynomial = {(axis,): slope for axis, slope in enumerate(slopes) if slope}
            return {(): float(equation.origin[columns[name]]), **line}
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return combination([(_sign(sign), _expand(operand, equation))])
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            terms = [(1.0, _expand(left, equation)), (_sign(sign), _expand(right, equation))]
            return combination(terms)
        case ast.BinOp(left, ast.Mult(), right):
            return _limited_product(_expand(left, equation), _expand(right, equation))
        case ast.BinOp(left, ast.Div(), right) if divisor := _constant(right, equation):
            return combination([(1 / divisor, _expand(left, equation))])
        case ast.BinOp(left, ast.Pow(), right) if (power := _constant(right, equation)) in range(
            _MAX_DEGREE + 1
        ):
            return reduce(_limited_product, [_expand(left, equation)] * int(power), {(): 1.0})
    return {(): _constant(node, equation)}


def _sign(operator: ast.AST) -> float:
    return -1.0 if isinstance(operator, ast.Sub | ast.USub) else 1.0


def _constant(node: ast.expr, equation: Equation) -> float:
    constant = Formula("source", ast.unparse(node), equation.dim, timed=True).constant
    if constant is None:
        raise _NotPolynomial
    return constant


def _limited_product(first: Polynomial, second: Polynomial) -> Polynomial:
    if len(first) * len(second) > 10 * _MAX_TERMS:
        raise _NotPolynomial
    result = product(first, second)
    if len(result) > _MAX_TERMS or max(map(len, result), default=0) > _MAX_DEGREE:
        raise _NotPolynomial
    return result
