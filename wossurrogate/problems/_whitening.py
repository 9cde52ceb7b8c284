"""The change of coordinates and clock that turns any constant σ into the identity."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ..domains._geometry import Geometry

_ROUNDING = 64 * np.finfo(np.float64).eps


@dataclass(frozen=True, eq=False)
class Whitened:
    """A problem for the generator ½Δ + drift·∇ - killing, in walk coordinates and walk time.

    Walk time is `time_scale` times the user's. `diameter` bounds every distance in the domain.
    """

    geometry: Geometry
    drift: Floats
    killing: float
    time_scale: float
    horizon: float
    diameter: float

    @property
    def dim(self) -> int:
        return len(self.drift)

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.drift))

    @property
    def screening(self) -> float:
        """κ = √(|drift|² + 2·killing), the inverse of the length over which the two act."""
        return math.hypot(self.speed, math.sqrt(2 * self.killing))


def whiten(
    domain: Domain, sigma: Floats, drift: Floats, killing: float, horizon: float | None
) -> Whitened:
    matrix, scale = _symmetric_factor(sigma)
    geometry = domain._geometry(matrix)
    inverse = geometry.frame.inverse
    return Whitened(
        geometry=geometry,
        drift=inverse @ drift / scale**2,
        killing=killing / scale**2,
        time_scale=scale**2,
        horizon=math.inf if horizon is None else horizon * scale**2,
        diameter=float(np.linalg.norm(np.abs(inverse) @ (domain.bounds[1] - domain.bounds[0]))),
    )


def _symmetric_factor(sigma: Floats) -> tuple[Floats, float]:
    """S with largest eigenvalue 1, and s, such that (sS)² = σσᵀ.

    Only σσᵀ matters, and this root leaves a box a box whenever σσᵀ is diagonal.
    """
    lengths = np.linalg.norm(sigma, axis=1)
    rows = sigma / lengths[:, None]
    if np.abs(rows @ rows.T - np.eye(len(sigma))).max() <= _ROUNDING:
        ratios = lengths / lengths.max()
        return np.diag(np.where(ratios < 1 - _ROUNDING, ratios, 1.0)), float(lengths.max())
    axes, stretches, _ = np.linalg.svd(sigma)
    matrix = (axes * (stretches / stretches[0])) @ axes.T
    return (matrix + matrix.T) / 2, float(stretches[0])
