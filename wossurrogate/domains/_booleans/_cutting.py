"""Cuts the facets of one surface along another, so that no piece passes through that one.

Facets are arrays of shape (m, d, d): the corners of segments in 2-d, and of triangles in 3-d.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ...geometry import dots, facet_table, in_space, longest_edge_first, normals
from ._near_pairs import near_pairs

_BATCH = 512
# Past these, the pieces that are left stay uncut.
_MOST_ROUNDS, _MOST_PAIRS = 200, 2_000_000


class CutFacets(NamedTuple):
    """Pieces, the row of the facet that each is from, and whether it may still pass through."""

    pieces: Floats
    origins: Integers
    is_unfinished: Booleans


class _Pairs(NamedTuple):
    """A piece, a blade that may cross it, and the box round the blade's trace in its plane."""

    piece: Integers
    blade: Integers
    lower: Floats
    upper: Floats

    def rows(self, which: Booleans | Integers) -> _Pairs:
        return _Pairs(self.piece[which], self.blade[which], self.lower[which], self.upper[which])


def cut_along(facets: Floats, blades: Floats, tolerance: float) -> CutFacets:
    """Pieces of the facets, none of which reaches more than `tolerance` through a blade."""
    planes, blade_planes, blade_boxes = _planes(facets), _planes(blades), _boxes(blades, tolerance)
    cuts = []
    for start in range(0, len(facets), _BATCH):
        some = facets[start : start + _BATCH]
        piece, blade = near_pairs(_boxes(some, 0.0), blade_boxes)
        is_split = _straddles(_heights(some[piece], blade_planes[blade]), tolerance)
        # In order, the blades round a convex outline would be taken one in each round.
        order = np.random.default_rng(0).permutation(np.flatnonzero(is_split))
        heights = _heights(blades[blade[order]], planes[start + piece[order]])
        reaches = _straddles(heights, -tolerance)
        piece, blade = piece[order[reaches]], blade[order[reaches]]
        pairs = _Pairs(piece, blade, *_traces(blades[blade], heights[reaches], tolerance))
        cut = _cut_batch(some.copy(), pairs, blade_planes, tolerance)
        cuts.append(cut._replace(origins=start + cut.origins))
    return CutFacets(*map(np.concatenate, zip(*cuts, strict=True)))


def _cut_batch(pieces: Floats, pairs: _Pairs, planes: Floats, tolerance: float) -> CutFacets:
    """In each round, halve every piece where its first blade's plane meets one of its edges."""
    origins = np.arange(len(pieces))
    for _ in range(_MOST_ROUNDS):
        corners = pieces[pairs.piece]
        heights = _heights(corners, planes[pairs.blade])
        is_near = (_least(corners) <= pairs.upper) & (_most(corners) >= pairs.lower)
        is_open = _least(is_near) & _straddles(heights, tolerance)
        pairs, heights = pairs.rows(is_open), heights[is_open]
        if not 0 < len(heights) <= _MOST_PAIRS:
            break
        split, first, ranks = np.unique(pairs.piece, return_index=True, return_inverse=True)
        top, bottom = heights[first].argmax(axis=1), heights[first].argmin(axis=1)
        share = heights[first, top] / (heights[first, top] - heights[first, bottom])
        points = pieces[split, top] + share[:, None] * (pieces[split, bottom] - pieces[split, top])
        halves = pieces[split]
        halves[np.arange(len(split)), top] = pieces[split, bottom] = points
        # Both halves inherit the blades.
        owners = np.append(pairs.piece, len(pieces) + ranks)
        pairs = pairs.rows(np.tile(np.arange(len(ranks)), 2))._replace(piece=owners)
        pieces, origins = np.concatenate([pieces, halves]), np.append(origins, origins[split])
    return CutFacets(pieces, origins, np.bincount(pairs.piece, minlength=len(pieces)) > 0)


def _planes(facets: Floats) -> Floats:
    """For each facet, its unit normal and then its offset along that."""
    count, dim = facets.shape[:2]
    points = in_space(facets.reshape(-1, dim))
    corners = points[longest_edge_first(points, np.arange(len(points)).reshape(count, dim))]
    normal = normals(facet_table(corners))[:, :dim]
    return np.column_stack([normal, dots(normal, facets[:, 0])])


def _heights(facets: Floats, planes: Floats) -> Floats:
    return dots(facets, planes[:, None, :-1]) - planes[:, -1:]


def _least(values: np.ndarray) -> np.ndarray:
    """`values.min(axis=1)`, which NumPy is several times slower at when that axis is short."""
    return reduce(np.minimum, values.swapaxes(0, 1))


def _most(values: np.ndarray) -> np.ndarray:
    return reduce(np.maximum, values.swapaxes(0, 1))


def _straddles(heights: Floats, tolerance: float) -> Booleans:
    return (_least(heights) < -tolerance) & (_most(heights) > tolerance)


def _boxes(facets: Floats, margin: float) -> Floats:
    return np.hstack([_least(facets) - margin, _most(facets) + margin])


def _traces(blades: Floats, heights: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Corners round what each blade has within `tolerance` of height 0; reversed if nothing."""
    following, steps = np.roll(heights, -1, axis=1), np.roll(blades, -1, axis=1) - blades
    rises = np.where(following == heights, 1.0, following - heights)
    levels = np.array([-tolerance, tolerance])[:, None, None]
    shares = np.clip((levels - heights) / rises, 0, 1)
    points = np.concatenate([blades, *(blades + shares[..., None] * steps)], axis=1)
    is_level = np.abs(np.hstack([heights, *(heights + shares * (following - heights))]))
    is_level = is_level[..., None] <= 2 * tolerance
    lower = _least(np.where(is_level, points, np.inf))
    upper = _most(np.where(is_level, points, -np.inf))
    return lower - 2 * tolerance, upper + 2 * tolerance
