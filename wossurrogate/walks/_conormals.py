"""A boundary's normals in walk coordinates, and what they mean in the user's."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..domains import Domain, surface_of, wall_tolerance
from ..geometry import Frame


class Conormals:
    """A flux n·½σσᵀ∇u of 1 is a slope of c along the normal in walk coordinates.

    Attributes
    ----------
    surface : Surface
    tolerance : float
        How far from the boundary rounding can put a point of it.
    """

    def __init__(self, domain: Domain, frame: Frame, time_scale: float) -> None:
        self._frame, self._time_scale = frame, time_scale
        self.surface, self.tolerance = surface_of(domain, frame), wall_tolerance(domain, frame)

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
