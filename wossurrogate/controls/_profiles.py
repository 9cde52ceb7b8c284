"""The radial profiles of fundamental solutions, as logarithms, which never overflow.

With ν = k/2 − 1, the profile for k dimensions is P_k(ρ) = (κ/ρ)^ν K_ν(κρ), or its limit
2^{ν−1} Γ(ν) ρ^{−2ν} at κ = 0, where P₂ is log(64/ρ). In every case ∇P_k(|y|) = −y P_{k+2}(|y|).
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .._arguments import Floats

# A table has eight pieces for each octave of ρ², so the leading bits of ρ² number the piece.
PIECE_SHIFT = 49
N_COEFFICIENTS = 10
_LOWEST_OCTAVE, _HIGHEST_OCTAVE = -72, 11
FIRST_PIECE = (1023 + _LOWEST_OCTAVE) * 8
# The distances from a pole that tables cover.
NEAREST, FARTHEST = 2.0 ** (_LOWEST_OCTAVE / 2), 2.0 ** (_HIGHEST_OCTAVE / 2)


def log_profile(dim: int, kappa: float, distances: Floats) -> Floats:
    """log P_dim at each distance."""
    if kappa == 0:
        if dim == 2:
            return np.log(np.log(64 / distances))
        order = dim / 2 - 1
        return (order - 1) * math.log(2) + math.lgamma(order) - 2 * order * np.log(distances)
    z = kappa * distances
    if dim % 2:
        order, ratio = -0.5, np.ones_like(z)
        logarithm = np.full_like(z, 0.5 * math.log(math.pi / 2) - math.log(kappa))
    else:
        from scipy.special import k0e, k1e

        lowest = k0e(z)
        order, ratio, logarithm = 0.0, k1e(z) / lowest, np.log(lowest)
    # The ratio K_{ν+1}/K_ν rises by a stable recurrence, where K_ν itself would overflow.
    while order < dim / 2 - 1:
        logarithm += np.log(ratio * kappa / distances)
        order += 1
        ratio = 1 / ratio + 2 * order / z
    return logarithm - z


@lru_cache(maxsize=16)
def profile_table(dim: int, kappa: float) -> Floats:
    """On each piece, log P_dim in powers of the offset of ρ² from the middle, within ±½."""
    nodes = 0.5 * np.cos(np.pi * (np.arange(N_COEFFICIENTS) + 0.5) / N_COEFFICIENTS)
    octaves = 2.0 ** np.arange(_LOWEST_OCTAVE, _HIGHEST_OCTAVE)
    squares = np.multiply.outer(octaves, 1 + (np.arange(8)[:, None] + 0.5 + nodes) / 8)
    values = log_profile(dim, kappa, np.sqrt(squares)).reshape(-1, N_COEFFICIENTS)
    # Solving for the small variation alone keeps the large level free of the solver's rounding.
    level = values[:, :1]
    table = np.linalg.solve(np.vander(nodes, increasing=True), (values - level).T).T.copy()
    table[:, :1] += level
    return table
