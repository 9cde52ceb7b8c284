"""Full-sized steps across a thin overlap of two flat-faced shapes.

There the clearance of either shape is tiny although no boundary is near, and a walk would need
about size / overlap steps to get away. A bridge measures to the two shapes merged.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arguments import Floats
from ...geometry import Frame
from .._domain import Domain
from ._chain import Chain, evaluate, leaves_of, signs_of
from ._merging import has_facets, merge_pair

# As shares of the two shapes' size: how near faces must be to count as flush, and what distances
# give up for the moves that closing such a gap takes.
_FLUSH = 1e-9
_MARGIN = 1e-7
# By the signs of the first leaf and the second: what has the boundary of all that either holds.
_OPERATORS = {(1, 1): "|", (-1, 1): "-", (-1, -1): "&"}


def can_bridge(a: Domain, b: Domain) -> bool:
    """Whether a `Bridge` can join these shapes."""
    return has_facets(a) and has_facets(b)


class Bridge:
    """Joins two leaves of a chain, given by their numbers.

    A leaf *holds* the points on that side of it which counts towards the result: the outside,
    if it is subtracted.
    """

    def __init__(self, chain: Chain, pair: tuple[int, int], frame: Frame) -> None:
        leaves = leaves_of(chain)
        signs = signs_of(chain)
        i, j = sorted(pair, key=signs.__getitem__)
        self._chain = chain
        self._pair = (i, j)
        self._signs = (signs[i], signs[j])
        a = leaves[i].shape
        b = leaves[j].shape
        size = float(np.ptp(np.vstack([a.bounds, b.bounds]), axis=0).max())
        rounding = max(a.rounding, b.rounding)
        self._margin = (_MARGIN * size + 100 * rounding) * float(np.linalg.norm(frame.inverse, 2))
        merged = merge_pair(leaves[i], _OPERATORS[self._signs], leaves[j], _FLUSH * size + rounding)
        self._merged = None if merged is None else merged.shape._geometry_in(frame)

    def widen(self, lanes: Floats, clearances: Sequence[Floats], radii: Floats) -> None:
        """Raise the radii of the lanes near the overlap, given each leaf's clearance.

        Up to the merged boundary, one leaf or the other holds every point. So a ball is inside if
        it is so both when only the first holds everything, and when only the second does.
        """
        (i, j) = self._pair
        (first, second) = self._signs
        a = first * clearances[i]
        b = second * clearances[j]
        deeper = np.maximum(a, b)
        rows = np.flatnonzero((deeper > 0) & (deeper <= radii) & (np.minimum(a, b) > -2 * radii))
        if len(rows) == 0:
            return
        reach = np.full(len(rows), np.inf)
        if self._merged is not None:
            self._merged.clearance(lanes.take(rows, axis=1), len(rows), reach)
            reach = np.abs(reach) - self._margin
        for depth in (np.inf, -np.inf):
            values = [clearance[rows] for clearance in clearances]
            values[i][:] = first * depth
            values[j][:] = -second * depth
            np.minimum(reach, evaluate(self._chain, iter(values)), out=reach)
        radii[rows] = np.maximum(radii[rows], reach)
