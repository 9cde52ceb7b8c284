"""The derivative A of log c, where c(z) = E exp(z ξ₁) for ξ uniform on the sphere."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats

_N_TERMS = 64


def ratio_offset(dim: int, z: Floats) -> Floats:
    """B(z), where A(z) = I_{d/2}(z) / I_{d/2-1}(z) = z / (z + B(z)).

    Perron's continued fraction converges quickly for every d and z, including those at which the
    Bessel functions themselves overflow or underflow.
    """
    tail, twice = np.zeros_like(z), 2 * z
    for k in range(_N_TERMS, 0, -1):
        tail = (dim + 2 * k - 1) * z / (dim + k + twice - tail)
    return dim - tail
