"""Networks for formulas, which the paper assumes as given."""

from __future__ import annotations

import ast
import math
from typing import Any

import numpy as np

from .._arguments import Floats, as_number, brief
from ..domains import Domain
from ..formulas import Formula, coordinate_names
from ..networks import ReluNetwork, affine_network, compose
from ..problems import dimension_of
from ._terms import (
    Absolute,
    Exponential,
    Maximum,
    Sum,
    Term,
    added,
    constant_of,
    multiplied,
    raised,
    scaled,
)

MAX_POWER = 64
# Below this fraction of the largest value, rounding could exceed the tolerance.
_FINEST = 1e-13


def formula_network(
    formula: str, domain: Domain, tolerance: float, *, max_time: float | None = None
) -> ReluNetwork:
    """A network that is within `tolerance` of a formula on the domain's bounding box.

    Parameters
    ----------
    formula : str
        Built from coordinates, constants, ``+ - *``, division by a constant, whole powers up to
        64, ``min``, ``max``, ``abs`` and ``exp``. A piecewise linear formula is matched exactly.
    domain : Domain
    tolerance : float
        The largest absolute error.
    max_time : float, optional
        If given, the formula may use ``t`` in [0, max_time], and the network takes (t, x).

    Returns
    -------
    ReluNetwork

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> formula_network("x*x", Box([0], [1]), 1e-6)([[0.3]]).round(4)
    array([0.09])
    """
    dim = dimension_of(domain)
    is_timed = max_time is not None
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'x0**2'; got {brief(formula)}.")
    tolerance = as_number("tolerance", tolerance, above=0)
    region = region_of(domain, as_number("max_time", max_time, above=0) if is_timed else 0.0)
    term = term_of("formula", Formula("formula", formula, dim, is_timed), region)
    if not term.is_exact:
        check_attainable(tolerance, term.magnitude)
    network = term.network(tolerance)
    return network if is_timed else compose(network, affine_network(np.eye(dim + 1)[:, 1:]))


def region_of(domain: Domain, max_time: float) -> Floats:
    return np.hstack([[[0.0], [max_time]], domain.bounds])


def check_attainable(tolerance: float, magnitude: float) -> None:
    if not tolerance >= _FINEST * magnitude:
        raise ValueError(
            f"tolerance={tolerance:.3g} is lost in rounding, as values inside the network can "
            f"reach {magnitude:.3g}. Give a tolerance of at least {2 * _FINEST * magnitude:.1g}, "
            "or use smaller data or a weaker drift."
        )


def term_of(name: str, formula: Formula, region: Floats) -> Term:
    """The term for a formula, or an error that names the first piece with no network."""
    dim = region.shape[1] - 1
    columns = {"t": 0} | {key: 1 + axis for key, axis in coordinate_names(dim).items()}
    varying: dict[ast.AST, Term] = {}

    def operand(node: ast.expr) -> Term:
        if node in varying:
            return varying[node]
        return Sum(region, float(Formula(name, ast.unparse(node), dim, False).constant or 0.0))

    # Children come before their parents, with no recursion for long sums.
    for node in reversed(list(ast.walk(formula.tree))):
        if isinstance(node, ast.Name) and node.id in columns:
            varying[node] = Sum(region, 0.0, np.eye(1, dim + 1, columns[node.id])[0])
        elif any(child in varying for child in ast.iter_child_nodes(node)):
            term = _translate(node, operand, region)
            if term is None:
                raise ValueError(
                    f"{name} has no network for {brief(ast.unparse(node))}. Networks cover + - *, "
                    f"division by a constant, whole powers to {MAX_POWER}, min, max, abs and exp."
                )
            varying[node] = term
    return operand(formula.tree)


def _translate(node: ast.AST, operand: Any, region: Floats) -> Term | None:
    match node:
        case ast.UnaryOp(ast.UAdd(), value):
            return operand(value)
        case ast.UnaryOp(ast.USub(), value):
            return scaled(-1.0, operand(value))
        case ast.BinOp(left, ast.Add(), right):
            return added(operand(left), operand(right))
        case ast.BinOp(left, ast.Sub(), right):
            return added(operand(left), scaled(-1.0, operand(right)))
        case ast.BinOp(left, ast.Mult(), right):
            return multiplied(operand(left), operand(right))
        case ast.BinOp(left, ast.Div(), right) if divisor := constant_of(operand(right)):
            return scaled(1 / divisor, operand(left))
        case ast.BinOp(left, ast.Pow(), right):
            return _power(operand(left), operand(right))
        case ast.Call(ast.Name("abs"), [value]):
            return Absolute(region, operand(value))
        case ast.Call(ast.Name("exp"), [value]):
            return Exponential(region, operand(value))
        case ast.Call(ast.Name("max"), values):
            return Maximum(region, *map(operand, values))
        case ast.Call(ast.Name("min"), values):
            return scaled(-1.0, Maximum(region, *(scaled(-1.0, operand(v)) for v in values)))
    return None


def _power(base: Term, exponent: Term) -> Term | None:
    power = constant_of(exponent)
    number = constant_of(base)
    if power is not None and power == int(power) and 0 <= power <= MAX_POWER:
        return raised(base, int(power))
    if number is not None and number > 0:
        return Exponential(base.region, scaled(math.log(number), exponent))
    return None
