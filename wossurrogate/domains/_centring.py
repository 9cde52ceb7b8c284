"""Moves facets that are inscribed in curved faces until they lie as much outside as inside.

A vertex's move m minimises Σ area (n·m − gap)² over the curved facets round it, where a gap is the
mean height of the true face over the facet. It keeps within the plane of every flat facet there.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Booleans, Floats, Integers

# A direction that has under this fraction of the weight is left alone. Where faces are nearly
# tangent, a small gap would otherwise ask for a long move along them.
_FIRM = 0.05


def centring_moves(
    faces: Integers, normals: Floats, areas: Floats, gaps: Floats, is_flat: Booleans
) -> Floats:
    """The move of each vertex up to the last in `faces`. There is a normal for each corner."""

    def summed(values: Floats, weights: Floats) -> Floats:
        sums = np.zeros((faces.max() + 1, *values.shape[2:]))
        np.add.at(sums, faces, np.einsum("f...,f->f...", values, weights))
        return sums

    outer = normals[..., None] * normals[..., None, :]
    planes = summed(outer, is_flat.astype(float))
    within = np.eye(3) - np.linalg.pinv(planes, rtol=1e-8, hermitian=True) @ planes
    weights = np.where(is_flat, 0, areas)
    matrices = summed(outer, weights)
    values, axes = np.linalg.eigh(within @ matrices @ within)
    is_firm = values > _FIRM * np.trace(matrices, axis1=1, axis2=2)[:, None]
    targets = np.einsum("via,vi->va", axes, summed(normals, weights * gaps))
    return np.einsum("via,va->vi", axes, targets / np.where(is_firm, values, np.inf))
