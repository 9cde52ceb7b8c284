"""A Boolean expression as a chain of operations, each applied to the result of those before it.

Expressions that are built in a loop stay flat in this form, however long they grow.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from .._domain import Domain


class Leaf(NamedTuple):
    """A shape, and the Boolean's part index for each of the shape's own."""

    shape: Domain
    labels: Integers


class Operation(NamedTuple):
    """One of "|", "&" and "-", and what it applies. A chain starts with a "|" and a leaf."""

    operator: str
    operand: Leaf | tuple[Operation, ...]


Chain = tuple[Operation, ...]


def join(left: Chain, operator: str, right: Chain) -> Chain:
    """The chain for `left operator right`, without nesting wherever algebra allows."""
    first = right[0].operand
    rest = right[1:]
    if operator == "|":
        reach = bounds_of(left)
        is_flat = all(sign == "|" or (sign == "-" and are_apart(x, reach)) for sign, x in rest)
    elif operator == "&":
        is_flat = all(sign != "|" for sign, _ in rest)
    else:
        is_flat = all(sign == "|" for sign, _ in rest)
        rest = tuple(Operation("-", operand) for _, operand in rest)
    if is_flat:
        return (*left, Operation(operator, first), *rest)
    if operator != "-" and len(left) == 1:
        return (*right, Operation(operator, left[0].operand))
    return (*left, Operation(operator, right))


def leaves_of(operand: Leaf | Chain) -> list[Leaf]:
    """Every leaf, in the order that `evaluate` takes their values."""
    if isinstance(operand, Leaf):
        return [operand]
    return [leaf for _, inner in operand for leaf in leaves_of(inner)]


def signs_of(operand: Leaf | Chain) -> list[int]:
    """For each leaf, 1 if the result grows with it, and -1 if it shrinks."""
    if isinstance(operand, Leaf):
        return [1]
    return [
        -sign if operator == "-" else sign
        for operator, inner in operand
        for sign in signs_of(inner)
    ]


def depth_of(operand: Leaf | Chain) -> int:
    """How many chains lie within one another."""
    return 0 if isinstance(operand, Leaf) else 1 + max(depth_of(inner) for _, inner in operand)


def shift_labels(chain: Chain, offset: int) -> Chain:
    """The same chain with `offset` added to every part index."""
    return tuple(
        Operation(operator, Leaf(operand.shape, operand.labels + offset))
        if isinstance(operand, Leaf)
        else Operation(operator, shift_labels(operand, offset))
        for operator, operand in chain
    )


def bounds_of(operand: Leaf | Chain) -> Floats:
    """Corners that hold the result. The lower may exceed the upper if that is empty."""
    if isinstance(operand, Leaf):
        return operand.shape.bounds
    lower, upper = bounds_of(operand[0].operand)
    for operator, other in operand[1:]:
        if operator != "-":
            low, high = bounds_of(other)
            lower = np.minimum(lower, low) if operator == "|" else np.maximum(lower, low)
            upper = np.maximum(upper, high) if operator == "|" else np.minimum(upper, high)
    return np.array([lower, upper])


def are_apart(operand: Leaf | Chain, bounds: Floats) -> bool:
    """Whether there is a gap between the operand's bounds and these."""
    lower, upper = bounds_of(operand)
    return bool(((lower > bounds[1]) | (upper < bounds[0])).any())


def evaluate(chain: Chain, values: Iterator[Floats]) -> Floats:
    """The chain's clearance from those of its leaves, whose arrays are overwritten."""
    first = next(values)
    for operator, operand in chain[1:]:
        other = next(values) if isinstance(operand, Leaf) else evaluate(operand, values)
        if operator == "-":
            np.negative(other, out=other)
        (np.maximum if operator == "|" else np.minimum)(first, other, out=first)
    return first


def evaluate_with_leaf(
    chain: Chain, values: Iterator[tuple[int, Floats]], tie: float
) -> tuple[Floats, Integers]:
    """`evaluate` for numbered values, with the number of the leaf that decides each result.

    Of leaves that differ by less than `tie`, as on a floor that two shapes share, the first wins.
    """
    number, first = next(values)
    deciders = np.full(len(first), number)
    for operator, operand in chain[1:]:
        numbers, other = (
            next(values)
            if isinstance(operand, Leaf)
            else evaluate_with_leaf(operand, values, tie)[::-1]
        )
        if operator == "-":
            np.negative(other, out=other)
        wins = other > first + tie if operator == "|" else other < first - tie
        deciders += wins * (numbers - deciders)
        (np.maximum if operator == "|" else np.minimum)(first, other, out=first)
    return first, deciders


def clearance_of(chain: Chain, points: Floats) -> Floats:
    """The chain's clearance at users' points."""
    points = np.asfortranarray(points)
    return evaluate(chain, (leaf.shape.signed_distance_bound(points) for leaf in leaves_of(chain)))
