"""Terms on offer to the fit, and the ways of building them on planes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._equation import Equation
from ._kernels import N_POWERS
from ._kinks import Planes
from ._terms import Terms

# A plane lies along a wall above this cosine.
_ALONG = 0.9
#: A Gaussian this many widths outside the domain is below 1e-21 within it.
WIDTHS_OUTSIDE = 10.0


class Pool(NamedTuple):
    """Terms, and which powers of each are on offer, of shape (size, N_POWERS)."""

    terms: Terms
    powers: Booleans

    @classmethod
    def of(cls, terms: Terms, lowest: Integers | int = 0, count: int = 3) -> Pool:
        """With so many powers of each first ramp, from the lowest."""
        has_ramp = terms.n_ramps[:, None] > 0
        first = np.broadcast_to(lowest, terms.size)[:, None] * has_ramp
        stop = np.where(has_ramp, first + count, 1)
        return cls(terms, (first <= np.arange(N_POWERS)) & (np.arange(N_POWERS) < stop))

    @classmethod
    def joined(cls, *several: Pool) -> Pool:
        terms, powers = zip(*several, strict=True)
        return cls(Terms.joined(*terms), np.vstack(powers))

    def take(self, rows: Integers | Booleans) -> Pool:
        return Pool(self.terms.take(rows), self.powers[rows])

    def mirrored(self, faces: Planes, drift: Floats) -> Pool:
        """The images that equal the terms on these planes, one for each, at all times."""
        terms = self.terms
        normals = faces.normals

        def reflected(vectors: Floats) -> Floats:
            return vectors - 2 * (vectors * normals).sum(axis=-1, keepdims=True) * normals

        images = terms._replace(
            centres=faces.points + reflected(terms.centres - faces.points),
            rates=reflected(terms.rates) - 2 * (normals @ drift)[:, None] * normals,
            slopes=reflected(terms.slopes.swapaxes(0, 1)).swapaxes(0, 1),
        )
        return Pool(images, self.powers)

    def without_steps_along(self, walls: Planes, distance: float) -> Pool:
        """A step along a wall has an infinite flux at the horizon, so it becomes a kink."""
        terms = self.terms
        steepness = np.linalg.norm(terms.slopes, axis=2, keepdims=True)
        levels = terms.offsets + np.einsum("nkd,nd->nk", terms.slopes, terms.centres)
        is_near = np.abs(terms.slopes @ walls.points.T - levels[..., None]) < distance * steepness
        is_along = (is_near & (np.abs(terms.slopes @ walls.normals.T) > _ALONG * steepness)).any(2)
        powers = self.powers.copy()
        rows = is_along[:, 0] & self.powers[:, 0]
        powers[rows] = np.roll(powers[rows], 1, axis=1)
        powers[rows, 0] = False
        return Pool(terms._replace(powers=np.maximum(terms.powers, is_along)), powers)


def ramps_on(
    planes: Planes, centres: Floats, precisions: Floats | float = 0.0, rates: Floats | float = 0.0
) -> Terms:
    """Ramps on the side that the normals point to."""
    terms = Terms.smooth(centres, precisions, rates)
    return terms.with_ramps(planes.normals[:, None], planes.points)


def spheres_about(
    centre: Floats, radii: Floats, widths: Floats, rates: Floats | float = 0.0
) -> Pool:
    """Gaussians on the spheres whose radii are positive."""
    terms = Terms.smooth(np.tile(centre, (len(radii), 1)), widths**-2.0, rates)
    return Pool.of(terms._replace(radii=radii).take(radii > 0))


def meeting(planes: Planes, places: Floats) -> tuple[Floats, Floats]:
    """Where planes in arrays of shape (n, k, d) meet nearest to the places, and the normals.

    Each of those is made orthogonal to the ones before it.
    """
    heights = ((planes.points - places[:, None]) * planes.normals).sum(axis=2, keepdims=True)
    bases, triangles = np.linalg.qr(planes.normals.swapaxes(1, 2))
    points = places + (bases @ np.linalg.solve(triangles.swapaxes(1, 2), heights))[..., 0]
    return points, bases.swapaxes(1, 2) * np.sign(np.diagonal(triangles, 0, 1, 2))[..., None]


def rates_across(equation: Equation, normals: Floats) -> list[Floats]:
    """The rates, across faces, of an image under the drift and of the two steady layers."""
    if not (equation.speed or equation.killing):
        return []
    outflow = (normals @ equation.drift)[:, None]
    root = np.sqrt(np.maximum(outflow**2 + 2 * equation.killing, 0.0))
    return [rate * normals for rate in (-2 * outflow, root - outflow, -root - outflow)]
