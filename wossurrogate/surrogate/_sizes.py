"""What "auto" means for the network and its training."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._settings import Settings

LOW_DIMENSION = 3


class Sizes(NamedTuple):
    """`rate` scales the learning rate; `shrinkage` is the first layer's L1 pull, relative to it."""

    hidden: tuple[int, ...]
    batch: int
    n_steps: int
    rate: float
    shrinkage: float


def choose_sizes(settings: Settings, dim: int, n_rows: int | None = None) -> Sizes:
    """For this many training rows, or for a problem, which has as many as are wanted."""
    # Few dimensions need depth, for corners and layers; many need kinks along every direction.
    if dim <= LOW_DIMENSION:
        hidden, batch, n_steps = (64, 64, 64), 512, 8000 if dim < 3 else 12_000
    else:
        hidden, batch, n_steps = (min(26 * dim, 512), 32, 32), 1024, min(2000 * dim, 24_000)
    if n_rows is not None:
        hidden = (min(hidden[0], max(n_rows // 20, 64)), *hidden[1:])
        batch = int(np.clip(n_rows // 4, 32, batch))
        n_steps = int(np.clip(30 * n_rows**0.5, 300, n_steps))
    hidden = settings.hidden_layer_sizes or hidden
    # Each step moves every weight by about the rate, so layers with many inputs need less.
    rate = min(1.0, 64 / np.sqrt(np.median(np.multiply(hidden, (dim, *hidden[:-1])))))
    shrinkage = 0.1 if dim > 20 else 0.0
    return Sizes(hidden, batch, settings.max_iter or n_steps, float(rate), shrinkage)
