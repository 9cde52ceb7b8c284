"""The constant-coefficient operator in coordinates where its diffusion is that of Brownian motion.

If σσᵀ = s² M Mᵀ, then x = x₀ + M y and a clock that runs s² times as fast turn

    ½ tr(σσᵀD²) + b·∇ − r    into    ½Δ + (M⁻¹b/s²)·∇ − r/s².

That leaves a length and a rotation free, which `rescaled` and `rotated` choose.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arguments import Floats

_ROUNDING = 64 * np.finfo(np.float64).eps


@dataclass(frozen=True, eq=False)
class Operator:
    """½Δ + drift·∇ − killing in y, where x = x₀ + matrix @ y for any origin x₀.

    Its time is `time_scale` times the user's, so the user's source f becomes f / `time_scale`.
    """

    matrix: Floats
    drift: Floats
    killing: float
    time_scale: float

    @classmethod
    def of(cls, sigma: Floats, drift: Floats, killing: float) -> Operator:
        """The user's operator in walk coordinates: `matrix` is symmetric, with norm 1.

        Only σσᵀ matters, and this root of it leaves a box a box whenever σσᵀ is diagonal.
        """
        lengths = np.linalg.norm(sigma, axis=1)
        rows = sigma / lengths[:, None]
        if np.abs(rows @ rows.T - np.eye(len(sigma))).max() <= _ROUNDING:
            scale = float(lengths.max())
            ratios = lengths / scale
            matrix = np.diag(np.where(ratios < 1 - _ROUNDING, ratios, 1.0))
        else:
            axes, stretches, _ = np.linalg.svd(sigma)
            scale = float(stretches[0])
            matrix = (axes * (stretches / scale)) @ axes.T
            matrix = (matrix + matrix.T) / 2
        time_scale = scale**2
        walk_drift = np.linalg.inv(matrix) @ drift / time_scale
        return cls(matrix, walk_drift, killing / time_scale, time_scale)

    def rescaled(self, length: float) -> Operator:
        """The operator in y / length."""
        return Operator(
            self.matrix * length,
            self.drift * length,
            self.killing * length**2,
            self.time_scale / length**2,
        )

    def rotated(self) -> Operator:
        """The operator along the diffusion's principal axes: the user's own, if it is diagonal."""
        if self.is_diagonal:
            return self
        rotation = np.linalg.svd(self.matrix)[2]
        drift = rotation @ self.drift
        return Operator(self.matrix @ rotation.T, drift, self.killing, self.time_scale)

    def in_user_time(self) -> Operator:
        """The operator rescaled so that `time_scale` is 1."""
        return self.rescaled(math.sqrt(self.time_scale))

    @property
    def dim(self) -> int:
        return len(self.drift)

    @cached_property
    def whitening(self) -> Floats:
        """The inverse of `matrix`: y = whitening @ (x − x₀)."""
        return np.ascontiguousarray(np.linalg.inv(self.matrix))

    @cached_property
    def spreads(self) -> Floats:
        """The user's length of a unit step along each axis of y."""
        return np.linalg.norm(self.matrix, axis=0)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the axes of y are the user's."""
        return np.array_equal(self.matrix, np.diag(np.diag(self.matrix)))

    @cached_property
    def is_isotropic(self) -> bool:
        """Whether the user's balls are balls in y."""
        return self.is_diagonal and bool(np.ptp(self.spreads) == 0)

    @cached_property
    def speed(self) -> float:
        return float(np.linalg.norm(self.drift))

    @cached_property
    def kappa(self) -> float:
        """κ = √(|drift|² + 2·killing), the inverse of the length over which the two act.

        Negative killing, which only a horizon allows, screens nothing and is left out.
        """
        return math.hypot(self.speed, math.sqrt(2 * max(self.killing, 0.0)))
