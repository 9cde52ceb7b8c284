"""A boundary's normals in walk coordinates, and what they mean in the user's."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Domain, surface_of, wall_tolerance
from ..geometry import Frame

# The depths at which varying coefficients are compared, over a part's length.
_SKIN_DEPTHS = np.logspace(-4, -0.5, 8)


class Conormals:
    """A flux n·½σσᵀ∇u of 1 is a slope of c along the normal in walk coordinates.

    Attributes
    ----------
    surface : Surface
    tolerance : float
        How far from the boundary rounding can put a point of it.
    """

    def __init__(self, domain: Domain, frame: Frame, time_scale: float) -> None:
        self._frame = frame
        self._time_scale = time_scale
        self.surface = surface_of(domain, frame)
        self.tolerance = wall_tolerance(domain, frame)

    def slope_factors(self, normals: Floats) -> Floats:
        """c, for normals of shape (d, n) in walk coordinates."""
        if self._frame.is_isotropic:
            return np.full(normals.shape[1], 2 / self._time_scale)
        slopes = np.einsum("ij,jn->in", self._frame.inverse, normals)
        return 2 / self._time_scale * np.sqrt(np.einsum("in,in->n", slopes, slopes))

    def conormals(self, normals: Floats) -> Floats:
        """½σσᵀn in the user's coordinates, of shape (n, d)."""
        frame = self._frame
        turned = normals if frame.is_isotropic else np.einsum("ij,jn->in", frame.matrix, normals)
        return (turned / self.slope_factors(normals)).T

    def skin_rates(self, problem: Any, points: Floats, parts: Integers, lengths: Floats) -> Floats:
        """For each part, the inverse depth over which the coefficients change by 1/its length.

        A step past a wall, or a difference, misreads a layer that is thinner than itself.
        """
        frame = self._frame
        own = lengths[parts]
        rates = np.zeros(len(lengths))
        lanes = frame.to_lanes(points)
        counts = np.bincount(parts, minlength=len(lengths))
        normals = self.surface.normals(lanes, parts)
        found = []
        for share in _SKIN_DEPTHS if len(parts) else ():
            below = frame.to_points(self.surface.fold(lanes, -share * own * normals), len(parts))
            _, drift, killing = problem.majorants.coefficients.operator(below)
            found.append(np.vstack([drift, killing * own]))
            changes = np.linalg.norm(found[-1] - found[0], axis=0) / share
            # The mean passes over the few points at which a jump crosses the wall.
            rates = np.maximum(rates, np.bincount(parts, changes, len(rates)) / counts.clip(1))
        return rates
