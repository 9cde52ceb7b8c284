"""Ratios of c(z) = E exp(z ξ₁), for ξ uniform on the sphere, and of its derivative A c."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .._arguments import Floats

Series: TypeAlias = tuple[float, ...]

_N_TERMS = 64
N_POWERS = 16


def ratio_offset(dim: int, z: Floats) -> Floats:
    """B(z), where A(z) = I_{d/2}(z) / I_{d/2-1}(z) = z / (z + B(z)).

    Perron's continued fraction converges quickly for every d and z, including those at which the
    Bessel functions themselves overflow or underflow.
    """
    tail, twice = np.zeros_like(z), 2 * z
    for k in range(_N_TERMS, 0, -1):
        tail = (dim + 2 * k - 1) * z / (dim + k + twice - tail)
    return dim - tail


def mass_series(dim: int, tilt: float, largest: float) -> tuple[Series, Series] | None:
    """Power series in z² whose ratio is 2 (1 - c(tilt z) / c(z)) / ((1 - tilt²) z²).

    That is m(R) / R² at z = κR, at a third of the cost of a table. Every term is positive, so
    nothing cancels. The result is None if they are not good to 1e-12 up to the largest z.
    """
    orders = np.arange(1, N_POWERS + 1)
    terms = np.cumprod(1 / (2.0 * orders * (2 * orders + dim - 2)))
    sizes = np.log(terms) + 2 * orders * np.log(largest)
    if sizes[-1] > np.log(1e-12) + np.logaddexp.reduce(sizes, initial=0.0) or sizes.max() > 7:
        return None
    numerator = 2 * terms * np.cumsum(tilt ** (2.0 * (orders - 1)))
    return tuple(numerator.tolist()), (1.0, *terms[:-1].tolist())
