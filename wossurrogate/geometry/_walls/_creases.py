"""The creases between facets, and the lengths to which they limit a reflected step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from .._facets._table import dots, lengths

# Up to this angle between normals, a crease stands for the curvature of a smooth surface.
_SHALLOW = np.radians(35)
_RIGHT_ANGLE_SLACK = 0.02


class Creases(NamedTuple):
    """Rows of d − 1 vertices at which two facets meet.

    `angles` lie between the normals, and are negative where the crease is re-entrant. `widths`
    are the facets' mean extent away from it. At a slit the two facets cover each other.
    """

    vertices: Integers
    facets: Integers
    angles: Floats
    widths: Floats
    is_slit: Floats

    @classmethod
    def of(cls, points: Floats, facets: Integers, normals: Floats) -> Creases:
        dim = facets.shape[1]
        ridges = np.vstack([np.sort(np.delete(facets, k, axis=1), axis=1) for k in range(dim)])
        order = np.lexsort(ridges.T)
        is_repeat = (ridges[order[1:]] == ridges[order[:-1]]).all(axis=1)
        slots = np.array([order[:-1][is_repeat], order[1:][is_repeat]])
        ridges = ridges[slots[0]]
        pairs = slots % len(facets)
        start = points[ridges[:, 0]]
        along = points[ridges[:, -1]] - points[ridges[:, 0]]
        arms = points[facets.T.ravel()[slots]] - start
        arms -= along * (dots(arms, along) / (dots(along, along) + 1e-300))[..., None]
        extents = lengths(arms)
        (first, second) = normals[pairs]
        angles = 2 * np.arctan2(lengths(first - second), lengths(first + second))
        # A sliver's normal is lost in rounding, and more than two facets make no simple crease.
        is_sliver = extents.min(axis=0) < 1e-10 * np.ptp(points)
        angles[is_sliver] = 0.0
        is_crowded = np.append(is_repeat[1:], False) | np.append(False, is_repeat[:-1])
        is_reentrant = dots(first, arms[1]) + dots(second, arms[0]) > 0
        angles = np.where(is_crowded[is_repeat], -np.pi, np.where(is_reentrant, -angles, angles))
        units = arms / (extents[..., None] + 1e-300)
        is_slit = (lengths(units[0] - units[1]) < 1e-9) & ~is_sliver
        return cls(ridges, pairs.T, angles, extents.mean(axis=0), is_slit)

    @property
    def is_singular(self) -> Floats:
        """Whether a solution's gradient is infinite there."""
        return self.angles < -_SHALLOW

    def lengths(self, own: Floats) -> Floats:
        """What each crease leaves of the length that its facets have by their data."""
        angles = np.abs(self.angles)
        is_right = np.abs(self.angles - np.pi / 2) < _RIGHT_ANGLE_SLACK
        curved = np.where(angles < _SHALLOW, self.widths / (angles + 1e-300), np.inf)
        return np.where(is_right, own, np.minimum(own / np.minimum(1 + 4 * angles, 3), curved))
