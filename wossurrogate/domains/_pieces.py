"""The boundary as small pieces with areas, from which each part is measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ._ball import Ball
from ._box import Box
from ._domain import Domain
from ._faceted import FacetedDomain
from ._outside import Outside

_SAMPLED_COORDINATES = 200_000


class BoundaryPieces(NamedTuple):
    """Pieces of a boundary: each one's part index, area, centre and bounding box."""

    parts: Integers
    areas: Floats
    centres: Floats
    lows: Floats
    highs: Floats
    is_exact: bool = True


def boundary_pieces(domain: Domain) -> BoundaryPieces:
    if domain.is_open:
        return _open_pieces(domain.whole)
    if isinstance(domain, FacetedDomain):
        surface = domain._surface
        corners = surface.vertices[surface.facets]
        areas = np.diff(domain._cumulative_areas, prepend=0)
        return BoundaryPieces(surface.parts, areas, corners.mean(1), corners.min(1), corners.max(1))
    if isinstance(domain, Box):
        faces = np.arange(2 * domain.dim)
        boxes = np.tile(domain.bounds, (len(faces), 1, 1))
        boxes[faces, :, faces // 2] = domain.bounds.T.reshape(-1, 1)
        sides = np.ptp(boxes, axis=1)
        with np.errstate(over="ignore", under="ignore"):
            areas = np.where(sides > 0, sides, 1).prod(axis=1)
        return BoundaryPieces(faces, areas, boxes.mean(axis=1), boxes[:, 0], boxes[:, 1])
    area = domain._boundary_area()
    if isinstance(domain, Ball):
        low, high = domain.bounds[:, None]
        return BoundaryPieces(
            np.zeros(1, np.intp), np.array([area]), domain.center[None], low, high
        )
    n = max(_SAMPLED_COORDINATES // domain.dim, 10_000)
    points, parts = domain.draw_boundary(n, np.random.default_rng(0))
    return BoundaryPieces(parts, np.full(n, area / n), points, points, points, is_exact=False)


def _open_pieces(domain: Domain) -> BoundaryPieces:
    """The infinite faces, which have no centre or size, and then the obstacle's pieces."""
    faces = np.flatnonzero(np.isfinite(domain.bounds).T)
    nowhere = np.zeros((len(faces), domain.dim)) + domain.bounds.T.reshape(-1, 1)[faces]
    areas = np.full(len(faces), np.inf if domain.dim > 1 else 1.0)
    pieces = BoundaryPieces(faces, areas, nowhere, nowhere, nowhere)
    if not isinstance(domain, Outside):
        return pieces
    if domain._cuts_a_face and domain._bounded is not None:
        own = boundary_pieces(domain._bounded)
        kept = own.parts >= 2 * domain.dim
        own = BoundaryPieces._make([*(each[kept] for each in own[:-1]), own.is_exact])
    else:
        own = boundary_pieces(domain.obstacle)
        own = own._replace(parts=own.parts + (2 * domain.dim if len(faces) else 0))
    joined = (np.concatenate(pair) for pair in zip(pieces[:-1], own[:-1], strict=True))
    return BoundaryPieces._make([*joined, own.is_exact])
