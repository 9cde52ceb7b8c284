"""Replaces boxes and polygons in a chain by their exact combination, which has no seams."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._box import Box
from .._domain import Domain
from .._polygon import Polygon
from ._box_complex import BoxComplex, merge_boxes
from ._chain import Chain, Leaf, Operation, are_apart, bounds_of
from ._polygon_merging import merge_polygons

# Boxes whose faces are further apart than this share of their size are fast and right unmerged.
_NEARLY_FLUSH = 1e-2
# How two operands combine, when they are applied one after the other by these operators.
_FUSED = {"||": "|", "--": "|", "&&": "&", "&-": "-"}


def need_merging(left: Sequence[Leaf], right: Sequence[Leaf]) -> bool:
    """Whether a polygon meets a box or polygon of the other operand, or two boxes are flush."""
    firsts = [leaf.shape for leaf in left if _is_flat(leaf)]
    seconds = [leaf.shape for leaf in right if _is_flat(leaf)]
    if not firsts:
        return False
    lower, upper = np.array([shape.bounds for shape in firsts]).transpose(1, 0, 2)
    for second in seconds:
        low, high = second.bounds
        margins = _NEARLY_FLUSH * np.minimum(upper - lower, high - low)
        meets = ((lower <= high + margins) & (upper >= low - margins)).all(axis=1)
        for index in np.flatnonzero(meets):
            pair = firsts[index], second
            if any(isinstance(x, Polygon) for x in pair) or _are_flush(*pair, margins[index]):
                return True
    return False


def _is_flat(operand: Leaf | Chain) -> bool:
    return isinstance(operand, Leaf) and isinstance(operand.shape, Box | BoxComplex | Polygon)


def _are_flush(a: Domain, b: Domain, margins: np.ndarray) -> bool:
    if isinstance(a, BoxComplex) or isinstance(b, BoxComplex):
        return True
    return bool((np.abs(a.bounds[:, None] - b.bounds) <= margins).any())


def merge_flat_shapes(chain: Chain) -> Chain:
    """An equal chain in which each box or polygon has joined the earliest one that it can reach.

    It is empty if the result is found to be.
    """
    operations: list[Operation] = []
    for operator, operand in chain:
        if not isinstance(operand, Leaf):
            inner = merge_flat_shapes(operand) or operand
            operand = inner[0].operand if len(inner) == 1 else inner
        operation = Operation(operator, operand)
        partner = _find_partner(operations, operation) if _is_flat(operand) else None
        if partner is not None:
            index, fused = partner
            try:
                merged = _merge(operations[index].operand, fused, operand)
            except ValueError:
                pass  # Too intricate to merge. Unmerged, they work unless they share a face.
            else:
                if merged is not None:
                    operations[index] = Operation(operations[index].operator, merged)
                    continue
                if len(chain) == 2:
                    return ()
        operations.append(operation)
    return tuple(operations)


def _find_partner(operations: list[Operation], operation: Operation) -> tuple[int, str] | None:
    """The earliest flat operand that `operation` can move back to, and the operator to join it."""
    partner, reach = None, bounds_of(operation.operand)
    for index in reversed(range(len(operations))):
        operator, operand = operations[index]
        pair = operator + operation.operator
        if _is_flat(operand):
            if index == 0:
                partner = index, operation.operator
            elif pair in _FUSED:
                partner = index, _FUSED[pair]
            elif pair == "|-" and are_apart(tuple(operations[:index]), reach):
                partner = index, "-"
        commutes = pair == "||" or "|" not in pair or ("-" in pair and are_apart(operand, reach))
        if not commutes:
            break
    return partner


def _merge(a: Leaf | Chain, operator: str, b: Leaf | Chain) -> Leaf | None:
    assert isinstance(a, Leaf)
    assert isinstance(b, Leaf)
    # Coordinates such as 0.1 + 0.2 and 0.3 are meant to be the same.
    size = min(np.ptp(leaf.shape.bounds, axis=0).min() for leaf in (a, b))
    tolerance = min(1e-11 * size + 4 * max(a.shape._rounding, b.shape._rounding), 1e-3 * size)
    has_polygon = isinstance(a.shape, Polygon) or isinstance(b.shape, Polygon)
    return (merge_polygons if has_polygon else merge_boxes)(a, operator, b, tolerance)
