"""Convexity, faces and diameters: the geometry that the theorems ask about."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, brief
from ._ball import Ball
from ._boolean import Boolean
from ._booleans._box_complex import BoxComplex
from ._booleans._chain import Chain, Leaf
from ._box import Box
from ._domain import Domain
from ._faceted import FacetedDomain
from ._polytope import Polytope

# A dent of less than this fraction of the size is rounding, such as that of a float32 file.
_FLATNESS = 1e-7
_BLOCK = 256
_MOST_CORNERS = 4000


def convex_pieces(domain: Domain) -> list[Domain] | None:
    """Convex shapes whose intersection is the domain, or None if it is not made in that way."""
    if isinstance(domain, Boolean):
        return _pieces_of_chain(domain._chain)
    if isinstance(domain, FacetedDomain):
        return [domain] if _is_own_hull(domain) else None
    if isinstance(domain, BoxComplex):  # Flush boxes are merged, and may then form one box.
        return [Box(*domain.bounds)] if _fills_its_bounds(domain) else None
    return [domain] if isinstance(domain, Ball | Box | Polytope) else None


def faces_of(piece: Domain) -> tuple[Floats, Floats]:
    """A and b such that a flat-sided convex shape is Ax ≤ b."""
    if isinstance(piece, Polytope):
        return np.array(piece.A), np.array(piece.b)
    if isinstance(piece, FacetedDomain):
        from scipy.spatial import ConvexHull

        planes = np.unique(ConvexHull(piece._surface.vertices).equations, axis=0)
        return planes[:, :-1], -planes[:, -1]
    # Opposite faces stand together, so each first pair of units reads one coordinate.
    signs = np.kron(np.eye(piece.dim), [[-1.0], [1.0]]).astype(np.float64)
    return signs, (piece.bounds.T * [-1.0, 1.0]).ravel()


def check_convex(domain: Domain, is_assumed: bool) -> None:
    if convex_pieces(domain) is not None:
        return
    ends = domain.sample(4096, random_state=0).reshape(2, -1, domain.dim)
    is_decided = isinstance(domain, FacetedDomain) or _is_merged_boxes(domain)
    if is_decided or not domain.contains(ends.mean(axis=0)).all():
        raise ValueError(f"The theorems assume a convex domain, and {brief(domain)} is not convex.")
    if not is_assumed:
        raise ValueError(
            f"The theorems assume a convex domain, and {brief(domain)} cannot be shown to be "
            "convex. If you know that it is, give assume_convex=True."
        )


def stretched_diameter(domain: Domain, matrix: Floats) -> float:
    """An upper bound on the diameter of matrix × domain.

    It is exact for balls, for polygons and meshes of up to 4,000 vertices, and for boxes under a
    diagonal matrix. Otherwise it comes from the bounding box.
    """
    sides = np.ptp(domain.bounds, axis=0)
    stretch = np.linalg.norm(matrix, 2)
    bounds = [np.linalg.norm(np.abs(matrix) @ sides), stretch * np.linalg.norm(sides)]
    for piece in convex_pieces(domain) or ():
        if isinstance(piece, Ball):
            bounds.append(2 * piece.radius * stretch)
        elif isinstance(piece, FacetedDomain) and len(piece._surface.vertices) <= _MOST_CORNERS:
            from scipy.spatial.distance import pdist

            bounds.append(pdist(piece._surface.vertices @ matrix.T).max())
    return float(min(bounds))


def _pieces_of_chain(chain: Chain) -> list[Domain] | None:
    if any(step.operator != "&" for step in chain[1:]):
        return None
    pieces = []
    for _, operand in chain:
        found = (
            convex_pieces(operand.shape) if isinstance(operand, Leaf) else _pieces_of_chain(operand)
        )
        if found is None:
            return None
        pieces += found
    return pieces


def _is_merged_boxes(domain: Domain) -> bool:
    if not isinstance(domain, Boolean) or len(domain._chain) > 1:
        return False
    ((_, operand),) = domain._chain
    return isinstance(operand, Leaf) and isinstance(operand.shape, BoxComplex)


def _fills_its_bounds(boxes: BoxComplex) -> bool:
    """Whether every face lies on the bounds. Unlike volumes, this sees the smallest cavity."""
    axes, ends = np.divmod(boxes._sides, 2)
    return np.array_equal(boxes._faces[np.arange(len(axes)), 0, axes], boxes.bounds[ends, axes])


def _is_own_hull(domain: FacetedDomain) -> bool:
    """Whether the middle of every facet lies on the convex hull's boundary."""
    normals, offsets = faces_of(domain)
    middles = domain._surface.vertices[domain._surface.facets].mean(axis=1)
    slack = _FLATNESS * float(np.linalg.norm(np.ptp(domain.bounds, axis=0))) + domain.rounding
    blocks = (middles[start : start + _BLOCK] for start in range(0, len(middles), _BLOCK))
    return all((offsets - block @ normals.T).min(axis=1).max() <= slack for block in blocks)
