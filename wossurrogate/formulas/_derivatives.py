"""Exact derivatives of formulas, by the chain rule on a graph in which equal terms are shared."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ._formula import _CONSTANTS, _FUNCTIONS, _OPERATORS, Formula, coordinate_names

ERF = _FUNCTIONS["erf"][0]


class Node:
    """A variable, or a NumPy function of earlier terms. Arithmetic on it extends its graph."""

    def __init__(self, graph: Graph, function: Any, operands: tuple[Term, ...]) -> None:
        self.graph = graph
        self.function = function
        self.operands = operands

    def __add__(self, other: Term) -> Term:
        return self if other == 0 else apply(np.add, self, other)

    def __mul__(self, other: Term) -> Term:
        return 0.0 if other == 0 else self if other == 1 else apply(np.multiply, self, other)

    def __sub__(self, other: Term) -> Term:
        return self if other == 0 else apply(np.subtract, self, other)

    def __rsub__(self, other: float) -> Term:
        return apply(np.subtract, other, self)

    def __truediv__(self, other: Term) -> Term:
        return apply(np.divide, self, other)

    def __rtruediv__(self, other: float) -> Term:
        return 0.0 if other == 0 else apply(np.divide, other, self)

    def __neg__(self) -> Term:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


Term: TypeAlias = Node | float
#: A term, and its derivative in each numbered direction in which it changes.
Jet: TypeAlias = tuple[Term, dict[int, Term]]


class Graph:
    """Terms in some variables, each listed after its operands."""

    def __init__(self, n_variables: int) -> None:
        self.variables: list[Term] = [Node(self, None, ()) for _ in range(n_variables)]
        self.nodes: dict[tuple[Any, tuple[Term, ...]], Node] = {}


def apply(function: Any, *operands: Term) -> Term:
    """The one node for this operation, or its value if the operands are numbers."""
    graph = next((each.graph for each in operands if isinstance(each, Node)), None)
    if graph is None:
        with np.errstate(all="ignore"):
            return float(function(*operands))
    if (key := (function, operands)) not in graph.nodes:
        graph.nodes[key] = Node(graph, function, operands)
    return graph.nodes[key]


def differentiate(formula: Formula, coordinates: Sequence[Jet]) -> Jet:
    """The formula and its derivatives. At a kink they are those of one side."""
    names: dict[str, Jet] = {name: (value, {}) for name, value in _CONSTANTS.items()}
    names |= {name: coordinates[i] for name, i in coordinate_names(len(coordinates)).items()}
    jets: dict[ast.AST, Jet] = {}
    for node in reversed(list(ast.walk(formula.tree))):  # Operands first, with no recursion.
        match node:
            case ast.Constant(int(value) | float(value)):
                jets[node] = float(value), {}
            case ast.Name(name) if name in names:
                jets[node] = names[name]
            case ast.BinOp(left, op, right):
                jets[node] = _arithmetic(op, jets.pop(left), jets.pop(right))
            case ast.UnaryOp(ast.Not(), operand):
                jets[node] = 1.0 - _truth(jets.pop(operand)), {}
            case ast.UnaryOp(op, operand):
                sign = -1.0 if isinstance(op, ast.USub) else 1.0
                jets[node] = _chain_rule(np.multiply, jets.pop(operand), (sign, {}))
            case ast.BoolOp(ast.And(), values):
                jets[node] = _product([_truth(jets.pop(each)) for each in values]), {}
            case ast.BoolOp(_, values):
                jets[node] = 1.0 - _product([1.0 - _truth(jets.pop(each)) for each in values]), {}
            case ast.Compare(left, ops, others):
                terms = [jets.pop(each)[0] for each in (left, *others)]
                jets[node] = _product(list(map(_comparison, ops, terms, terms[1:]))), {}
            case ast.Call(ast.Name(name), arguments):
                jets[node] = _call(name, [jets.pop(each) for each in arguments])
    return jets[formula.tree]


def _product(terms: list[Term]) -> Term:
    return reduce(operator.mul, terms, 1.0)


def _truth(jet: Jet) -> Term:
    return apply(np.not_equal, jet[0], 0.0)


def _comparison(op: ast.cmpop, a: Term, b: Term) -> Term:
    if isinstance(op, ast.Eq):
        return 1.0 - apply(np.not_equal, a, b)
    if isinstance(op, ast.Gt | ast.GtE):
        return apply(np.less if isinstance(op, ast.Gt) else np.less_equal, b, a)
    return apply(_OPERATORS[type(op)], a, b)


def _root(term: Term) -> Term:
    return apply(np.sqrt, term)


def _over(numerator: Term, denominator: Term) -> Term:
    return apply(np.divide, numerator, denominator)


# The derivative by each operand, given the result y and then the operands.
_PARTIALS: dict[Any, Callable[..., tuple[Term, ...]]] = {
    np.add: lambda y, a, b: (1.0, 1.0),
    np.subtract: lambda y, a, b: (1.0, -1.0),
    np.multiply: lambda y, a, b: (b, a),
    np.divide: lambda y, a, b: (_over(1.0, b), -_over(y, b)),
    np.floor_divide: lambda y, a, b: (0.0, 0.0),
    np.power: lambda y, a, b: (b * apply(np.power, a, b - 1.0), y * apply(np.log, a)),
    np.hypot: lambda y, a, b: (_over(a, y), _over(b, y)),
    np.arctan2: lambda y, a, b: (_over(b, a * a + b * b), -_over(a, a * a + b * b)),
    np.abs: lambda y, a: (apply(np.where, apply(np.less, a, 0.0), -1.0, 1.0),),
    np.sqrt: lambda y, a: (0.5 / y,),
    np.exp: lambda y, a: (y,),
    np.log: lambda y, a: (1.0 / a,),
    np.sin: lambda y, a: (apply(np.cos, a),),
    np.cos: lambda y, a: (-apply(np.sin, a),),
    np.tan: lambda y, a: (1.0 + y * y,),
    np.sinh: lambda y, a: (apply(np.cosh, a),),
    np.cosh: lambda y, a: (apply(np.sinh, a),),
    np.tanh: lambda y, a: (1.0 - y * y,),
    np.arcsin: lambda y, a: (1.0 / _root(1.0 - a * a),),
    np.arccos: lambda y, a: (-1.0 / _root(1.0 - a * a),),
    np.arctan: lambda y, a: (1.0 / (1.0 + a * a),),
    np.arcsinh: lambda y, a: (1.0 / _root(1.0 + a * a),),
    np.arccosh: lambda y, a: (1.0 / _root(a * a - 1.0),),
    np.arctanh: lambda y, a: (1.0 / (1.0 - a * a),),
    ERF: lambda y, a: (2 / math.sqrt(math.pi) * apply(np.exp, -a * a),),
}


def _chain_rule(function: Any, *operands: Jet) -> Jet:
    terms = [term for term, _ in operands]
    result = apply(function, *terms)
    slopes: dict[int, Term] = {}
    if isinstance(result, Node):
        for factor, (_, inner) in zip(_PARTIALS[function](result, *terms), operands, strict=True):
            for direction, slope in inner.items():
                slopes[direction] = slopes.get(direction, 0.0) + factor * slope
    return result, slopes


def _arithmetic(op: ast.operator, a: Jet, b: Jet) -> Jet:
    if isinstance(op, ast.Mod):
        whole = _chain_rule(np.multiply, _chain_rule(np.floor_divide, a, b), b)
        return _chain_rule(np.subtract, a, whole)
    if not isinstance(op, ast.Pow):
        return _chain_rule(_OPERATORS[type(op)], a, b)
    (term, slopes) = a
    order = b[0]
    if isinstance(order, float) and order in (1, 2, 3, 4):  # Far quicker than pow.
        lower = _product([term] * int(order - 1))
        return lower * term, {i: order * lower * slope for i, slope in slopes.items()}
    return _chain_rule(np.power, a, b)


def _where(condition: Term, a: Jet, b: Jet) -> Jet:
    """Each derivative is chosen too, as that of the other branch may be undefined."""
    return apply(np.where, condition, a[0], b[0]), {
        i: apply(np.where, condition, a[1].get(i, 0.0), b[1].get(i, 0.0))
        for i in sorted(a[1] | b[1])
    }


def _call(name: str, arguments: list[Jet]) -> Jet:
    if name == "where":
        return _where(arguments[0][0], *arguments[1:])
    if name in ("min", "max"):
        op = ast.Lt() if name == "min" else ast.Gt()
        return reduce(lambda a, b: _where(_comparison(op, a[0], b[0]), a, b), arguments)
    if name == "hypot":
        return reduce(lambda a, b: _chain_rule(np.hypot, a, b), arguments)
    return _chain_rule(_FUNCTIONS[name][0], *arguments)
