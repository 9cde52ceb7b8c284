"""Ratios of c(z) = E exp(z ξ₁), for ξ uniform on the sphere, and of its derivative A c."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polydiv, polyfromroots, polyval

from .._arguments import Floats

Series: TypeAlias = tuple[float, ...]

_N_TERMS = 64
FEW_POWERS = 8
N_POWERS = 16


def ratio_offset(dim: int, z: Floats) -> Floats:
    """B(z), where A(z) = I_{d/2}(z) / I_{d/2-1}(z) = z / (z + B(z)).

    Perron's continued fraction converges quickly for every d and z, including those at which the
    Bessel functions themselves overflow or underflow.
    """
    tail = np.zeros_like(z)
    twice = 2 * z
    for k in range(_N_TERMS, 0, -1):
        tail = (dim + 2 * k - 1) * z / (dim + k + twice - tail)
    return dim - tail


def mass_series(dim: int, tilt: float, largest: float) -> tuple[Series, Series] | None:
    """Power series in z² whose ratio is 2 (1 - c(tilt z) / c(z)) / ((1 - tilt²) z²).

    That is m(R) / R² at z = κR, at a third of the cost of a table. Every term is positive, so
    nothing cancels. The result is None if they are not good to 1e-12 up to the largest z.
    Over a short range, half as many terms do.
    """
    orders = np.arange(1, N_POWERS + 1)
    terms = np.cumprod(1 / (2.0 * orders * (2 * orders + dim - 2)))
    sizes = np.log(terms) + 2 * orders * np.log(largest)
    if sizes[-1] > np.log(1e-12) + np.logaddexp.reduce(sizes, initial=0.0) or sizes.max() > 7:
        return None
    numerator = 2 * terms * np.cumsum(tilt ** (2.0 * (orders - 1)))
    full = tuple(numerator.tolist()), (1.0, *terms[:-1].tolist())
    # The remainder on division by a Chebyshev polynomial interpolates at its roots.
    divisor = polyfromroots((chebpts1(FEW_POWERS) + 1) * largest**2 / 2)
    (top_rest, top), (bottom_rest, bottom) = (polydiv(each, divisor) for each in full)
    dropped = polyval(largest**2, top_rest) / numerator[0] + polyval(largest**2, bottom_rest)
    if dropped * divisor[0] < 5e-13:
        return tuple(top.tolist()), tuple(bottom.tolist())
    return full
