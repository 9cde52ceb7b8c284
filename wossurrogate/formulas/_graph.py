"""Expressions as a graph in which equal terms are shared, and their exact derivatives.

Derivatives are taken in forward mode: each node gets its slope in each direction from those of its
operands, by the chain rule, as further nodes of the same graph.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from ._operations import OPERATIONS


class Node:
    """A variable, or an operation on earlier terms. Arithmetic and NumPy extend its graph.

    Attributes
    ----------
    name : str
        NumPy's name for the operation, or "variable".
    operands : tuple of Node or float
    index : int
        It is larger than that of any operand.
    depth : int
        The length of the longest chain of operations from a variable.
    """

    def __init__(self, graph: Graph, name: str, operands: tuple[Term, ...] = ()) -> None:
        self.graph = graph
        self.name = name
        self.operands = operands
        self.index = len(graph.nodes)
        self.depth: int = max((x.depth + 1 for x in operands if isinstance(x, Node)), default=0)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Term) -> Term:
        return apply(ufunc.__name__, *operands)

    def __add__(self, other: Term) -> Term:
        return self if other == 0 else apply("add", self, other)

    def __mul__(self, other: Term) -> Term:
        if other == 0:
            return 0.0
        return self if other == 1 else apply("multiply", self, other)

    def __sub__(self, other: Term) -> Term:
        return self if other == 0 else apply("subtract", self, other)

    def __rsub__(self, other: float) -> Term:
        return apply("subtract", other, self)

    def __truediv__(self, other: Term) -> Term:
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> Term:
        return 0.0 if other == 0 else apply("divide", other, self)

    def __neg__(self) -> Term:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


Term: TypeAlias = Node | float
#: A term, and its derivative in each numbered direction in which it changes.
Jet: TypeAlias = tuple[Term, dict[int, Term]]


class Graph:
    """Some variables, and one node for each distinct operation on them."""

    def __init__(self, n_variables: int) -> None:
        self.nodes: dict[tuple[str, tuple[Term, ...]], Node] = {}
        self.variables: list[Term] = [Node(self, "variable") for _ in range(n_variables)]


def apply(name: str, *operands: Term) -> Term:
    """The one node for this operation, or its value if the operands are numbers."""
    graph = next((each.graph for each in operands if isinstance(each, Node)), None)
    if graph is None:
        with np.errstate(all="ignore"):
            return float(OPERATIONS[name].values(*operands))
    if (name, operands) not in graph.nodes:
        graph.nodes[name, operands] = Node(graph, name, operands)
    return graph.nodes[name, operands]


def as_jet(operand: Jet | float) -> Jet:
    return operand if isinstance(operand, tuple) else (operand, {})


def chain_rule(node: Node, operands: list[Any]) -> Jet:
    """The rule that folds jets. At a kink the derivatives are those of one side."""
    jets = [as_jet(operand) for operand in operands]
    terms = [term for term, _ in jets]
    if node.name == "where":
        return _chosen(terms[0], jets[1], jets[2])
    if node.name == "minimum":
        return _chosen(apply("less", *terms), *jets)
    if node.name == "maximum":
        return _chosen(apply("less", *reversed(terms)), *jets)
    if node.name == "power" and terms[1] in (1, 2, 3, 4):  # Far quicker than pow.
        order: Any = terms[1]
        lower: Any = math.prod([terms[0]] * int(order - 1), start=1.0)
        return lower * terms[0], {i: order * lower * slope for i, slope in jets[0][1].items()}
    result = apply(node.name, *terms)
    partials = OPERATIONS[node.name].partials
    slopes: dict[int, Term] = {}
    if partials is not None and isinstance(result, Node):
        for factor, (_, inner) in zip(partials(result, *terms), jets, strict=True):
            factor = factor if isinstance(factor, Node) else float(factor)
            for direction, slope in inner.items():
                slopes[direction] = slopes.get(direction, 0.0) + factor * slope
    return result, slopes


def _chosen(condition: Term, a: Jet, b: Jet) -> Jet:
    """Each derivative is chosen too, as that of the other branch may be undefined."""
    slopes = {
        i: apply("where", condition, a[1].get(i, 0.0), b[1].get(i, 0.0))
        for i in sorted(a[1] | b[1])
    }
    return apply("where", condition, a[0], b[0]), slopes
