"""One network in training, with its optimiser and a running average of its weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from .._arguments import Floats
from ._model import Model
from ._soap import Soap
from ._training_plan import TrainingPlan


class Check(NamedTuple):
    """The losses are mean squared errors in the network's own units."""

    n_steps: int
    training_loss: float
    validation_loss: float


class Learner:
    """Errors are those of the averaged weights, which carry less of the batches' noise."""

    def __init__(
        self, sizes: TrainingPlan, table: torch.Tensor, directions: Floats, rng: np.random.Generator
    ) -> None:
        self._sizes = sizes
        self._model = model = Model(sizes.hidden, table, sizes.batch, directions, rng)
        self._optimiser = Soap(model.weights, model.gradient, model.shapes)
        self.average = model.weights.clone()
        self._kept = model.weights.clone()
        self.n_steps = 0
        self.checks: list[Check] = []

    def step(self, batch: torch.Tensor, rate: float, memory: float) -> torch.Tensor:
        """Learn from a batch and return its sum of squared errors. `memory` is in steps."""
        errors = self._model.backpropagate(batch)
        self._optimiser.step(rate * self._sizes.rate, self._sizes.first_share)
        self.average.lerp_(self._model.weights, 1 / memory)
        self.n_steps += 1
        return errors @ errors

    def errors(self, table: torch.Tensor) -> Floats:
        return self._model.errors(self.average, table)

    def keep(self) -> None:
        self._kept.copy_(self.average)

    def kept_arrays(self) -> tuple[list[Floats], Floats | None]:
        return self._model.arrays(self._kept)
