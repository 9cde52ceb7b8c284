"""Full-sized steps across a thin overlap of two flat-faced shapes.

There the clearance of either shape is tiny although no boundary is near, and a walk would need
about size / overlap steps to get away. A bridge measures to the exposed pieces of their faces.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arguments import Floats
from ...geometry import Frame, TreeGeometry
from .._domain import Domain
from .._faceted import indexed
from ._chain import Chain, evaluate, leaves_of, signs_of
from ._cutting import cut_along

# As shares of the two shapes' size: how far a piece may reach through the other shape's face, how
# deep it must lie to count as buried, and what distances give up for the holes that this leaves.
_CUT, _BURIED, _MARGIN = 1e-14, 1e-8, 2e-6


def has_facets(shape: Domain) -> bool:
    """Whether the boundary is made of segments or of triangles."""
    return shape._has_flat_faces and shape.dim in (2, 3)


def can_bridge(a: Domain, b: Domain) -> bool:
    """Whether a `Bridge` can join these shapes."""
    return has_facets(a) and has_facets(b)


class Bridge:
    """Joins two leaves of a chain, given by their numbers.

    A leaf *holds* the points on that side of it which counts towards the result: the outside,
    if it is subtracted.
    """

    def __init__(self, chain: Chain, pair: tuple[int, int], frame: Frame) -> None:
        self._chain, self._pair = chain, pair
        leaves, signs = leaves_of(chain), signs_of(chain)
        a, b = (leaves[index].shape for index in pair)
        self._signs = signs[pair[0]], signs[pair[1]]
        size = float(np.ptp(np.vstack([a.bounds, b.bounds]), axis=0).max())
        rounding = max(a._rounding, b._rounding)
        limits = _CUT * size, _BURIED * size + 2 * rounding
        exposed = np.concatenate(
            [_exposed(a, b, self._signs[1], *limits), _exposed(b, a, self._signs[0], *limits)]
        )
        self._margin = (_MARGIN * size + 100 * rounding) * float(np.linalg.norm(frame.inverse, 2))
        self._exposed = None
        if len(exposed):
            facets = np.arange(len(exposed) * a.dim).reshape(-1, a.dim)
            surface = TreeGeometry(frame, exposed.reshape(-1, a.dim), facets, facets[:, 0])
            self._exposed = indexed(surface)

    def widen(self, lanes: Floats, clearances: Sequence[Floats], radii: Floats) -> None:
        """Raise the radii of the lanes near the overlap, given each leaf's clearance.

        Up to the exposed pieces, one leaf or the other holds every point. So a ball is inside if
        it is so both when only the first holds everything, and when only the second does.
        """
        (i, j), (first, second) = self._pair, self._signs
        a, b = first * clearances[i], second * clearances[j]
        deeper = np.maximum(a, b)
        rows = np.flatnonzero((deeper > 0) & (deeper <= radii) & (np.minimum(a, b) > -2 * radii))
        if len(rows) == 0:
            return
        reach = np.full(len(rows), np.inf)
        if self._exposed is not None:
            self._exposed.radius(lanes.take(rows, axis=1), len(rows), reach)
            reach -= self._margin
        for depth in (np.inf, -np.inf):
            values = [clearance[rows] for clearance in clearances]
            values[i][:], values[j][:] = first * depth, -second * depth
            np.minimum(reach, evaluate(self._chain, iter(values)), out=reach)
        radii[rows] = np.maximum(radii[rows], reach)


def _exposed(shape: Domain, other: Domain, sign: int, tolerance: float, depth: float) -> Floats:
    """Facets that cover all of the shape's boundary that the other does not hold."""
    facets, centre = shape._facets(), shape.bounds.mean(axis=0)
    cut = cut_along(facets - centre, other._facets() - centre, tolerance)
    middles = centre + cut.pieces.mean(axis=1)
    is_buried = ~cut.is_unfinished & (sign * other._clearance(middles) > depth)
    is_whole = np.bincount(cut.origins[is_buried], minlength=len(facets)) == 0
    pieces = cut.pieces[~is_buried & ~is_whole[cut.origins]]
    return np.concatenate([facets[is_whole], centre + pieces])
