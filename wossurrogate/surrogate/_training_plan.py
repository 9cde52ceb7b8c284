"""What "auto" means for a trained network."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._hyperparameters import Hyperparameters
from ._points import LOW_DIMENSION

# The rows that a default training draws, in all its batches.
_FULL_EFFORT = 4e6


class TrainingPlan(NamedTuple):
    """`rate` multiplies the learning rate, and `first_share` that of the first layer once more."""

    hidden: tuple[int, ...]
    batch: int
    n_steps: int
    rate: float
    first_share: float

    @property
    def effort(self) -> float:
        return min(self.n_steps * self.batch / _FULL_EFFORT, 1.0)


def plan_training(
    settings: Hyperparameters, dim: int, n_rows: int | None = None, n_parameters: int = 0
) -> TrainingPlan:
    """For this many training rows, or for a problem, which has as many as are wanted."""
    # Few dimensions need depth, for corners and layers; many need kinks along every direction.
    hidden: tuple[int, ...]
    n_columns = dim + n_parameters
    if dim <= LOW_DIMENSION:
        hidden = (64, 64, 64)
        batch = 512
        n_steps = 4000 * min(max(n_columns, 2), 6)
    else:
        hidden = (min(26 * n_columns, 768), 32, 32)
        batch = 1024
        n_steps = int(np.clip(60_000 / n_columns**0.5, 6000, 2000 * n_columns))
    if n_rows is not None:
        hidden = (min(hidden[0], max(n_rows // 20, 64)), *hidden[1:])
        batch = int(np.clip(n_rows // 4, 32, batch))
        n_steps = int(np.clip(30 * n_rows**0.5, 300, n_steps))
    hidden = settings.hidden_layer_sizes or hidden
    n_steps = settings.max_iter or n_steps
    # Each step moves every weight by about the rate, so layers with many inputs need less.
    rate = min(1.0, 64 / np.sqrt(np.median(np.multiply(hidden, (n_columns, *hidden[:-1])))))
    # With many inputs gradient noise adds up in each unit, but a short run needs large steps.
    damping = float(np.clip(max(15 / n_columns, (300 / n_steps) ** 0.5), 0.3, 1))
    return TrainingPlan(hidden, batch, n_steps, float(rate) * damping, damping)
