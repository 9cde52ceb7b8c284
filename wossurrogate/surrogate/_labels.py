"""Points with values of the solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats

Predictor = Callable[[Floats], Floats]
# Noise is taken to explain an error of up to this many standard errors.
_SIGNIFICANCE = 3


class Labels(NamedTuple):
    """Points of shape (n, d), with values and their standard errors, which are 0 if exact."""

    points: Floats
    values: Floats
    std: Floats

    @classmethod
    def none(cls, n_columns: int) -> Labels:
        return cls(np.zeros((0, n_columns)), np.zeros(0), np.zeros(0))

    def take(self, rows: Any) -> Labels:
        return Labels(*(array[rows] for array in self))

    def known(self) -> Labels:
        return self.take(np.isfinite(self.values))

    def errors(self, predict: Predictor) -> Floats:
        return predict(self.points) - self.values

    def significant(self, errors: Floats) -> Floats:
        """The size of each error, less what its label's noise can explain."""
        return np.maximum(np.abs(errors) - _SIGNIFICANCE * self.std, 0.0)


def joined(*labels: Labels) -> Labels:
    return Labels(*map(np.concatenate, zip(*labels, strict=True)))


def root_mean_square(values: Floats) -> float:
    """Safe from overflow and underflow in the squares."""
    largest = float(np.abs(values).max(initial=0.0))
    return largest * float(np.sqrt(np.mean((values / largest) ** 2))) if largest else 0.0


def rms_less_noise(errors: Floats, noise: Floats, optimistic: bool = False) -> float:
    """The predictor's share of the errors. `noise` has the same mean square as the labels' noise.

    It is never less than the labels can resolve, unless `optimistic` asks for a lower limit.
    """
    unit = max(root_mean_square(errors), root_mean_square(noise))
    if not unit:
        return 0.0
    excess = (errors / unit) ** 2 - (noise / unit) ** 2
    resolution = 2 * excess.std() / math.sqrt(len(excess))
    square = (
        max(excess.mean() - 2 * resolution, 0.0) if optimistic else max(excess.mean(), resolution)
    )
    return min(unit * math.sqrt(square), root_mean_square(errors))
