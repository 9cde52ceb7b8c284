"""The values of a family's parameters at which a surrogate learns, and at which it is measured."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats

_MOST_CORNERS = 64
_MOST_VALUES = 128
# Training stays this share of each range inside the corners, which the report has to itself.
_INSET = 0.005


def training_values(bounds: Floats, effort: float, rng: np.random.Generator) -> Floats:
    """Sobol' points with Chebyshev's spacing, and points beside the corners, in a mixed order."""
    from scipy.stats import qmc

    p = bounds.shape[1]
    wanted = min(8 * 2.0**p, _MOST_VALUES) * effort**0.5
    shares = qmc.Sobol(p, seed=rng).random_base2(max(round(np.log2(wanted)), 3))
    corners = np.clip(_corners(p, len(shares), rng), _INSET, 1 - _INSET)
    shares = np.vstack([np.sin(np.pi * shares / 2) ** 2, corners])
    return _in_ranges(bounds, rng.permutation(shares))


def random_values(bounds: Floats, n: int, rng: np.random.Generator) -> Floats:
    return _in_ranges(bounds, rng.random((n, bounds.shape[1])))


def corner_values(bounds: Floats, n: int, rng: np.random.Generator) -> Floats:
    """All the corners, or if there are more than n, that many at random."""
    return np.where(_corners(bounds.shape[1], n, rng), bounds[1], bounds[0])


def values_near(bounds: Floats, values: Floats, share: float, rng: np.random.Generator) -> Floats:
    steps = share * np.ptp(bounds, axis=0) * rng.standard_normal(values.shape)
    return np.clip(values + steps, *bounds)


def _corners(p: int, most: int, rng: np.random.Generator) -> Floats:
    chosen = rng.choice(2**p, min(2**p, most, _MOST_CORNERS), replace=False)
    return ((chosen[:, None] >> np.arange(p)) & 1).astype(float)


def _in_ranges(bounds: Floats, shares: Floats) -> Floats:
    return np.clip(bounds[0] + shares * np.ptp(bounds, axis=0), *bounds)
