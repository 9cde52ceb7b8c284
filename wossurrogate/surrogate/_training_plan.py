"""What "auto" means for the network and its training."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._hyperparameters import Hyperparameters

LOW_DIMENSION = 3
_FEWEST_STEPS_FOR_TRIALS = 500


class LearningRate(NamedTuple):
    """A factor on the learning rate, and a further one for the first layer."""

    factor: float
    first_share: float


class TrainingPlan(NamedTuple):
    """Of several `rates`, trials choose one. `shrinkage` is the first layer's relative L1 pull."""

    hidden: tuple[int, ...]
    batch: int
    n_steps: int
    rates: tuple[LearningRate, ...]
    shrinkage: float


def plan_training(settings: Hyperparameters, dim: int, n_rows: int | None = None) -> TrainingPlan:
    """For this many training rows, or for a problem, which has as many as are wanted."""
    # Few dimensions need depth, for corners and layers; many need kinks along every direction.
    hidden: tuple[int, ...]
    if dim <= LOW_DIMENSION:
        hidden, batch, n_steps = (64, 64, 64), 512, 8000 if dim < 3 else 12_000
    else:
        hidden, batch = (min(26 * dim, 768), 32, 32), 1024
        n_steps = int(np.clip(60_000 / dim**0.5, 6000, 2000 * dim))
    if n_rows is not None:
        hidden = (min(hidden[0], max(n_rows // 20, 64)), *hidden[1:])
        batch = int(np.clip(n_rows // 4, 32, batch))
        n_steps = int(np.clip(30 * n_rows**0.5, 300, n_steps))
    hidden, n_steps = settings.hidden_layer_sizes or hidden, settings.max_iter or n_steps
    # Each step moves every weight by about the rate, so layers with many inputs need less.
    rate = min(1.0, 64 / np.sqrt(np.median(np.multiply(hidden, (dim, *hidden[:-1])))))
    # With many inputs gradient noise adds up in each unit, but a short run needs large steps.
    damping = float(np.clip(max(15 / dim, (300 / n_steps) ** 0.5), 0.3, 1))
    rates = [LearningRate(float(rate) * damping, damping)]
    # The first layer starts along the axes. A high rate turns it to oblique features, and a low
    # one follows less noise. In many dimensions either can win by a factor of 2.
    if dim > LOW_DIMENSION and n_steps >= _FEWEST_STEPS_FOR_TRIALS:
        rates.append(LearningRate(rates[0].factor / 2, 0.08))
    return TrainingPlan(hidden, batch, n_steps, tuple(rates), shrinkage=0.1 if dim > 20 else 0.0)
