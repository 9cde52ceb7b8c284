"""Replaces shapes with flat faces in a chain by their exact combination, which has no seams."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._box import Box
from .._domain import Domain
from .._polygon import Polygon
from ._box_complex import BoxComplex, merge_boxes
from ._chain import Chain, Leaf, Operation, are_apart, bounds_of, leaves_of
from ._mesh_merging import merge_meshes
from ._polygon_merging import merge_polygons

# Boxes whose faces are further apart than this share of their size are fast and right unmerged.
_NEARLY_FLUSH = 1e-2
# Coordinates such as 0.1 + 0.2 and 0.3 are meant to be the same: up to this share of the size.
# Where probes have found a shared face, it is what a text file or single precision can leave.
_ROUNDING = 1e-11
FLUSH = 3e-6
# How two operands combine, when they are applied one after the other by these operators.
_FUSED = {"||": "|", "--": "|", "&&": "&", "&-": "-"}


def need_merging(left: Sequence[Leaf], right: Sequence[Leaf]) -> bool:
    """Whether a polygon meets a box or polygon of the other operand, or two boxes are flush."""
    firsts = [leaf.shape for leaf in left if always_merges(leaf.shape)]
    seconds = [leaf.shape for leaf in right if always_merges(leaf.shape)]
    if not firsts:
        return False
    lower, upper = np.array([shape.bounds for shape in firsts]).transpose(1, 0, 2)
    for second in seconds:
        low, high = second.bounds
        margins = _NEARLY_FLUSH * np.minimum(upper - lower, high - low)
        meets = ((lower <= high + margins) & (upper >= low - margins)).all(axis=1)
        for index in np.flatnonzero(meets):
            pair = firsts[index], second
            if any(isinstance(x, Polygon) for x in pair) or are_flush(*pair):
                return True
    return False


def always_merges(shape: Domain) -> bool:
    """Whether merging is exact and cheap enough to need no search for shared faces."""
    return isinstance(shape, Box | BoxComplex | Polygon)


def has_facets(shape: Domain) -> bool:
    """Whether the boundary is made of segments or of triangles."""
    return shape._has_flat_faces and shape.dim in (2, 3)


def are_flush(a: Domain, b: Domain) -> bool:
    """Whether two boxes have faces in nearly one plane. A complex is taken to."""
    if isinstance(a, BoxComplex) or isinstance(b, BoxComplex):
        return True
    margins = _NEARLY_FLUSH * np.minimum(a.bounds[1] - a.bounds[0], b.bounds[1] - b.bounds[0])
    return bool((np.abs(a.bounds[:, None] - b.bounds) <= margins).any())


def merge_shapes(
    chain: Chain, is_chosen: Callable[[Domain], bool] = always_merges, share: float = _ROUNDING
) -> Chain:
    """An equal chain in which each chosen shape has joined the earliest one that it can reach.

    Faces within this `share` of the size count as flush. The chain is empty if the result is.
    """
    operations: list[Operation] = []
    chosen: list[bool] = []
    for operator, operand in chain:
        merges = isinstance(operand, Leaf) and is_chosen(operand.shape)
        if not isinstance(operand, Leaf):
            inner = merge_shapes(operand, is_chosen, share) or operand
            merges = len(inner) == 1 and any(is_chosen(x.shape) for x in leaves_of(operand))
            operand = inner[0].operand if len(inner) == 1 else inner
        operation = Operation(operator, operand)
        partner = find_partner(operations, chosen, operation) if merges else None
        if partner is not None:
            index, fused = partner
            pair = leaves_of(operations[index].operand)[0], leaves_of(operand)[0]
            try:
                merged = merge_pair(pair[0], fused, pair[1], tolerance_of(pair, share))
            except ValueError:
                pass  # Too intricate to merge. Unmerged, they work unless they share a face.
            else:
                if merged is not None:
                    operations[index] = Operation(operations[index].operator, merged)
                    continue
                if len(chain) == 2:
                    return ()
        operations.append(operation)
        chosen.append(merges)
    return tuple(operations)


def tolerance_of(leaves: Sequence[Leaf], share: float = _ROUNDING) -> float:
    """How near faces must be to count as flush."""
    size = min(np.ptp(leaf.shape.bounds, axis=0).min() for leaf in leaves)
    return min(share * size + 4 * max(leaf.shape.rounding for leaf in leaves), 1e-3 * size)


def merge_pair(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b` as one shape, or None if it is empty."""
    if isinstance(a.shape, Box | BoxComplex) and isinstance(b.shape, Box | BoxComplex):
        return merge_boxes(a, operator, b, tolerance)
    return (merge_polygons if a.shape.dim == 2 else merge_meshes)(a, operator, b, tolerance)


def find_partner(
    operations: list[Operation], chosen: list[bool], operation: Operation
) -> tuple[int, str] | None:
    """The earliest chosen operand that `operation` can move back to, and the joining operator."""
    partner = None
    reach = bounds_of(operation.operand)
    for index in reversed(range(len(operations))):
        operator, operand = operations[index]
        pair = operator + operation.operator
        if chosen[index]:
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
