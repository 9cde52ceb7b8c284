"""Replaces two shapes with flat faces in a chain by their exact combination, which has no seams.

The later operation moves back to the earlier. Where it does not commute with one between them, that
one's operand takes a copy of it, as in (A - H) | B = (A | B) - (H - B).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from .._box import Box, Rectilinear
from .._box_complex import merge_boxes
from .._domain import Domain
from .._index._boxes import meeting
from .._mesh import closed_mesh
from .._polygon import Polygon
from .._repair._closing import close_soup, close_surface
from .._repair._solids import Solid, combine_manifolds, combine_solids
from ._chain import (
    Chain,
    Leaf,
    Operation,
    are_apart,
    as_chain,
    bounds_of,
    boxes_of,
    fold,
    join,
    leaves_of,
    shift_labels,
)
from ._polygon_merging import Sides, combine_sides, merge_polygons

# Boxes whose faces are further apart than this fraction of their size are fast and right unmerged.
_NEARLY_FLUSH = 1e-2
# Coordinates such as 0.1 + 0.2 and 0.3 are meant to be the same: up to this fraction of the size.
# Where probes have found a shared face, it is what a text file or single precision can leave.
_ROUNDING = 1e-11
_FLUSH = 3e-6
# How two operands combine, when they are applied one after the other by these operators.
_FUSED = {"||": "|", "--": "|", "&&": "&", "&-": "-"}
# The pairs of operators that do not commute, and how the second's operand joins the first's.
_CARRIED = {"-|": "-", "&|": "|", "|-": "-", "|&": "&"}


def has_facets(shape: Domain) -> bool:
    """Whether the boundary is made of segments or of triangles."""
    return shape.has_flat_faces and shape.dim in (2, 3)


def need_merging(a: Domain, b: Domain) -> bool:
    """Whether a polygon meets a box or a polygon, or two boxes have faces in nearly one plane."""
    if not (isinstance(a, Rectilinear | Polygon) and isinstance(b, Rectilinear | Polygon)):
        return False
    margins = _NEARLY_FLUSH * np.minimum(a.bounds[1] - a.bounds[0], b.bounds[1] - b.bounds[0])
    if ((a.bounds[0] > b.bounds[1] + margins) | (b.bounds[0] > a.bounds[1] + margins)).any():
        return False
    if isinstance(a, Box) and isinstance(b, Box):
        return bool((np.abs(a.bounds[:, None] - b.bounds) <= margins).any())
    return True


class Merger(NamedTuple):
    """Merges boxes and polygons where that is cheap or, if probes found a seam, any flat shapes."""

    is_seam: bool

    def merged(self, chain: Chain, a: Leaf, b: Leaf) -> Chain:
        """An equal chain in which the two leaves are one. It is empty if the result is.

        It raises a ValueError if they cannot be merged.
        """
        leaves = leaves_of(chain)
        if not self._can_merge([a, b]):
            raise ValueError("Only shapes with flat faces can be merged.")
        if not self.is_seam and self._can_merge(leaves):
            with suppress(ValueError):
                return self._as_one(chain)
        places = [index for index, step in enumerate(chain) for _ in leaves_of(step.operand)]
        i, j = sorted(places[leaves.index(leaf)] for leaf in (a, b))
        operations = list(chain)
        if i == j:
            operator, inner = chain[i]
            operations[i] = Operation(operator, self.merged(as_chain(inner), a, b))
            return _tidied(operations)
        mover = operations.pop(j)
        near = meeting(boxes_of(chain), boxes_of((mover,))[0], 0.0).tolist()
        for k in near:
            carried = _CARRIED.get(chain[k].operator + mover.operator)
            if i < k < j and carried:
                inner = join(as_chain(chain[k].operand), carried, self._copy(mover.operand))
                operations[k] = Operation(chain[k].operator, inner)
        operations[i : i + 1] = self._arrived(chain[: i + 1], mover, a, b)
        return _tidied(operations)

    def _arrived(self, chain: Chain, mover: Operation, a: Leaf, b: Leaf) -> list[Operation]:
        """What stands for the chain's last operation, once the mover has joined it."""
        operator, operand = chain[-1]
        pair = operator + mover.operator
        if len(chain) == 1 or pair in _FUSED:
            inner = mover.operator if len(chain) == 1 else _FUSED[pair]
            return [Operation(operator, self._fused(operand, inner, mover.operand, a, b))]
        if pair == "-&":
            return [Operation("&", self._fused(mover.operand, "-", operand, a, b))]
        if pair == "|-" and are_apart(chain[:-1], bounds_of(mover.operand)):
            before = []
        else:
            before = [Operation(mover.operator, self._copy(mover.operand))]
        return [
            *before,
            Operation(operator, self._fused(operand, _CARRIED[pair], mover.operand, a, b)),
        ]

    def _fused(
        self, left: Leaf | Chain, operator: str, right: Leaf | Chain, a: Leaf, b: Leaf
    ) -> Chain:
        """`left operator right`, of which each holds one of the two leaves, with those merged."""
        chain = (*as_chain(left), Operation(operator, right))
        if self._can_merge(leaves_of(chain)):
            return self._as_one(chain)
        if isinstance(left, Leaf) and operator == "-":
            return self._less_bracket(left, as_chain(right), a, b)
        if isinstance(left, Leaf):
            chain = (*as_chain(right), Operation(operator, left))
        return self.merged(chain, a, b)

    def _less_bracket(self, leaf: Leaf, bracket: Chain, a: Leaf, b: Leaf) -> Chain:
        """`_fused` for A - (R op X). By De Morgan's laws, A meets R and X one at a time."""
        operator, last = bracket[-1]
        joint, with_last = {"|": ("&", "-"), "-": ("|", "&"), "&": ("|", "-")}[operator]
        operations = []
        for outer, inner, operand in (("|", "-", bracket[:-1]), (joint, with_last, as_chain(last))):
            if a in leaves_of(operand) or b in leaves_of(operand):
                operations.append(Operation(outer, self._fused(leaf, inner, operand, a, b)))
            else:
                operations.append(Operation(outer, join(self._copy(leaf), inner, operand)))
        return _tidied(operations)

    def _can_merge(self, leaves: Sequence[Leaf]) -> bool:
        if self.is_seam and all(has_facets(leaf.shape) for leaf in leaves):
            return True
        return all(isinstance(leaf.shape, Rectilinear | Polygon) for leaf in leaves)

    def _copy(self, operand: Leaf | Chain) -> Chain:
        if not self.is_seam:
            raise ValueError("Another shape changes their common place.")
        return shift_labels(as_chain(operand), 0)

    def _as_one(self, chain: Chain) -> Chain:
        leaf = fold(chain, lambda leaf: leaf, self._merge_pair)
        return () if leaf is None else as_chain(leaf)

    def _merge_pair(self, a: Leaf | None, operator: str, b: Leaf | None) -> Leaf | None:
        """`a operator b` as one shape. None stands for the empty set."""
        if a is None:
            return b if operator == "|" else None
        if b is None:
            return None if operator == "&" else a
        tolerance = flush_tolerance([a.shape, b.shape], _FLUSH if self.is_seam else _ROUNDING)
        if isinstance(a.shape, Rectilinear) and isinstance(b.shape, Rectilinear):
            return merge_boxes(a, operator, b, tolerance)
        merge = merge_polygons if a.shape.dim == 2 else _merge_meshes
        return merge(a, operator, b, tolerance)


def merge_numbered(chain: Chain, pairs: Sequence[tuple[int, int]]) -> Chain:
    """The chain with these pairs of its leaves merged, where they can be."""
    labels = [leaf.labels for leaf in leaves_of(chain)]
    for pair in pairs:
        # A leaf that has been merged is known by its part indices.
        leaves = leaves_of(chain)
        a, b = (next((x for x in leaves if np.isin(x.labels, labels[i]).any()), None) for i in pair)
        if a and b and a is not b:
            with suppress(ValueError):
                chain = Merger(is_seam=True).merged(chain, a, b)
    return chain


def _tidied(operations: Sequence[Operation]) -> Chain:
    """An equal chain with no empty operand, no bracket round one leaf, and a leaf first."""
    result: list[Operation] = []
    for operator, operand in operations:
        inner = as_chain(operand)
        if not inner:
            result = [] if operator == "&" else result
        elif result:
            result.append(Operation(operator, inner[0].operand if len(inner) == 1 else inner))
        elif operator == "|":
            result = list(inner)
    return tuple(result)


def flush_tolerance(shapes: Sequence[Domain], fraction: float = _FLUSH) -> float:
    """How near faces must be to count as flush."""
    size = min(np.ptp(shape.bounds, axis=0).min() for shape in shapes)
    return min(fraction * size + 4 * max(shape.rounding for shape in shapes), 1e-3 * size)


def _merge_meshes(a: Leaf, operator: str, b: Leaf, tolerance: float) -> Leaf | None:
    """`a operator b`, or None if it is empty. Faces within `tolerance` count as flush."""
    solid = combine_solids(_solid_of(a), operator, _solid_of(b), tolerance)
    if len(solid.faces) == 0:
        return None
    vertices, faces, origins, _ = close_surface(solid.vertices, solid.faces)
    return leaf_of_triangles(vertices, faces, solid.labels[origins])


def leaf_of_triangles(vertices: Floats, faces: Integers, labels: Integers) -> Leaf:
    """A closed surface, with the Boolean's part index of each face."""
    labels, parts = np.unique(labels, return_inverse=True)
    mesh = closed_mesh(vertices, faces, parts)
    # A part that lies on several bodies has an index for each.
    return Leaf(mesh, labels.repeat([len(mesh._groups[part]) for part in mesh._names]))


def _solid_of(leaf: Leaf, sag: float | None = None) -> Solid:
    """A shape's triangles, facing outwards, labelled with the Boolean's part indices."""
    corners, parts = leaf.shape._facets(sag)
    vertices, faces, origins = close_soup(corners)
    return Solid(vertices, faces, leaf.labels[parts[origins]])


def facets_of(chain: Chain, sag: float | None) -> tuple[Floats, Integers]:
    """`Domain.facets` of a chain: the Boolean of its shapes' facets."""
    leaves = leaves_of(chain)
    if len(leaves) == 1:
        corners, parts = leaves[0].shape._facets(sag)
        return corners, leaves[0].labels[parts]
    centre = bounds_of(chain).mean(axis=0)
    if len(centre) == 2:
        tolerance = flush_tolerance([leaf.shape for leaf in leaves], _ROUNDING)
        apply = partial(combine_sides, tolerance=tolerance)
        sides = fold(chain, lambda leaf: Sides.of(leaf, sag), apply)
        return sides.corners, sides.labels
    manifold = fold(chain, lambda leaf: _solid_of(leaf, sag).manifold(-centre), combine_manifolds)
    vertices, faces, parts = Solid.of(manifold)
    return centre + vertices[faces], parts
