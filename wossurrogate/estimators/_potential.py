"""The share of a quantity that comes from the potential of concentrated sources."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import Floats
from ..controls import Potential
from ..sampling import point_keys
from ._method import Settings
from ._quantities import Value

_FEWEST_DRAWS = 256
_DRAWS_IN_A_BLOCK = 2**14
# A random potential's error is kept to this share of `tol`, which adds 5% to the whole.
_SHARE_OF_TOL = 1 / 3


def add_potential(
    potential: Potential,
    quantity: Value,
    estimate: tuple[Floats, Floats],
    settings: Settings,
    seed: int,
) -> tuple[Floats, Floats]:
    """The value and standard error of the quantity, from those for the remainder."""
    value, std = estimate
    exact: Any = potential.split(np.random.default_rng(seed))[0]
    share = quantity.of_control(exact)
    share = share.reshape(value.shape)
    noise = np.zeros(value.shape)
    if potential.is_random:
        for row, key in enumerate(point_keys(seed, quantity.points)):
            random = potential.split(np.random.default_rng(key))[1]
            count = max(settings.n_walks, _FEWEST_DRAWS)
            if settings.tol is not None:
                pilot = _drawn(random, quantity, row, _FEWEST_DRAWS)[1].max()
                needed = _FEWEST_DRAWS * (pilot / (_SHARE_OF_TOL * settings.tol)) ** 2
                count = max(count, int(min(needed, settings.max_walks)))
            mean, noise[:, row] = _drawn(random, quantity, row, count)
            share[:, row] += mean
    rounding = potential.accuracy * (np.abs(share) + np.abs(value)).max(axis=0)
    return value + share, np.hypot(std, np.hypot(noise, rounding))


def _drawn(random: Any, quantity: Value, row: int, count: int) -> tuple[Floats, Floats]:
    """The mean of about so many estimates for one row, and its standard error."""
    size = min(count, _DRAWS_IN_A_BLOCK)
    repeated = quantity.select(np.full(size, row))
    blocks = (np.atleast_2d(repeated.of_control(random)) for _ in range(-(-count // size)))
    means, variances = np.array([[x.mean(axis=1), x.var(axis=1)] for x in blocks]).swapaxes(0, 1)
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) / (size * len(means)))
