"""The radial profiles of fundamental solutions, as logarithms, which never overflow.

With ν = k/2 − 1, the profile for k dimensions is P_k(ρ) = (κ/ρ)^ν K_ν(κρ), or its limit
2^{ν−1} Γ(ν) ρ^{−2ν} at κ = 0, where P₂ is log(64/ρ). In every case ∇P_k(|y|) = −y P_{k+2}(|y|).
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .._arguments import Floats
from ..sampling import Grid, Table

# Tables hold from this distance to 45, which is beyond any pole, as `Equation.radius` ≤ 16. In an
# open domain they go on to 1e18.
NEAREST = 2.0**-28


def log_profile(dim: int, kappa: float, distances: Floats) -> Floats:
    """log P_dim at each distance."""
    if kappa == 0:
        if dim == 2:
            return np.log(np.log(64 / distances))
        order = dim / 2 - 1
        return (order - 1) * math.log(2) + math.lgamma(order) - 2 * order * np.log(distances)
    z = kappa * distances
    if dim % 2:
        order = -0.5
        ratio = np.ones_like(z)
        logarithm = np.full_like(z, 0.5 * math.log(math.pi / 2) - math.log(kappa))
    else:
        from scipy.special import k0e, k1e

        lowest = k0e(z)
        order = 0.0
        ratio = k1e(z) / lowest
        logarithm = np.log(lowest)
    # The ratio K_{ν+1}/K_ν rises by a stable recurrence, where K_ν itself would overflow.
    while order < dim / 2 - 1:
        logarithm += np.log(ratio * kappa / distances)
        order += 1
        ratio = 1 / ratio + 2 * order / z
    return logarithm - z


@lru_cache(maxsize=16)
def profile_table(dim: int, kappa: float, is_open: bool = False) -> Table:
    """log P_dim as a function of ρ²."""
    squares = Grid(-56, 120 if is_open else 11)
    return squares.table(log_profile(dim, kappa, np.sqrt(squares.nodes)))
