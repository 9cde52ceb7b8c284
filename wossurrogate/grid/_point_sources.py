"""Point sources, spread into bumps that a grid can resolve.

By the mean value property, a radial bump of radius a and a point of the same strength Q give the
same solution outside the bump. Inside, the point's exceeds the bump's by

    Q / (k |S| aᵈ⁻²) ∫ (1 − M(s)) / sᵈ⁻¹ ds    from ρ = r/a to 1,

where M(s) is the bump's share within s and |S| the area of the unit sphere. The bump's density is
(1 − ρ²)². Drift, killing and the slope of k change this by a fraction (rate · a)², and a is chosen
to make that negligible.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.spatial import KDTree

from .._arguments import Floats, Integers

_PROFILE = Polynomial([1, 0, -1]) ** 2
_SPHERE_AREAS = {2: 2 * np.pi, 3: 4 * np.pi}


@dataclass(frozen=True, eq=False)
class Bumps:
    """In the grid's coordinates. `diffusivities` are k at the centres."""

    dim: int
    centres: Floats
    radii: Floats
    strengths: Floats
    diffusivities: Floats

    @property
    def _within(self) -> Polynomial:
        """∫ profile · sᵈ⁻¹ ds from 0."""
        return (_PROFILE * Polynomial.basis(self.dim - 1)).integ()

    def _pairs(self, points: Floats) -> tuple[Integers, Integers, Floats]:
        """Each point in each bump: the row, the bump, and the offset over the bump's radius."""
        distances = KDTree(self.centres).query(points, distance_upper_bound=self.radii.max())[0]
        near = np.flatnonzero(np.isfinite(distances))
        found = KDTree(points[near]).query_ball_point(self.centres, self.radii)
        bumps = np.repeat(np.arange(len(found)), [len(each) for each in found])
        rows = near[np.concatenate(found).astype(int)]
        return rows, bumps, (points[rows] - self.centres[bumps]) / self.radii[bumps, None]

    def density(self, points: Floats) -> Floats:
        rows, bumps, offsets = self._pairs(points)
        volumes = _SPHERE_AREAS[self.dim] * self._within(1.0) * self.radii**self.dim
        values = (self.strengths / volumes)[bumps] * _PROFILE(np.linalg.norm(offsets, axis=1))
        return np.bincount(rows, values, len(points)).astype(float)

    def excess(self, points: Floats, for_gradient: bool) -> Floats:
        """The points' solution less the bumps', of shape (n, 1), or its gradient, (n, 3)."""
        dim = self.dim
        rows, bumps, offsets = self._pairs(points)
        rho = np.linalg.norm(offsets, axis=1)
        share = self._within / self._within(1.0)
        sizes = self.strengths / (self.diffusivities * _SPHERE_AREAS[dim] * self.radii ** (dim - 2))
        if for_gradient:
            slopes = -(sizes / self.radii)[bumps] * (1 - share(rho)) / rho**dim
            terms = slopes[:, None] * offsets
        else:
            smooth = (share // Polynomial.basis(dim - 1)).integ(lbnd=1)
            singular = -np.log(rho) if dim == 2 else 1 / rho - 1
            terms = (sizes[bumps] * (singular + smooth(rho)))[:, None]
        result = np.zeros((len(points), terms.shape[1]))
        np.add.at(result, rows, terms)
        return result
