"""The boundary as small pieces with areas, from which each part is measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ._ball import Ball
from ._box import Box
from ._domain import Domain
from ._faceted import FacetedDomain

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
    if isinstance(domain, FacetedDomain):
        surface = domain._surface
        corners, areas = (
            surface.vertices[surface.facets],
            np.diff(domain._cumulative_areas, prepend=0),
        )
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
    points, parts = domain._sample_boundary(n, np.random.default_rng(0))
    return BoundaryPieces(parts, np.full(n, area / n), points, points, points, is_exact=False)
