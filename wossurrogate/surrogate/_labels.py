"""Points with values of the solution, and their noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import Floats
from .._records import Record

Predictor = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Labels(Record):
    """Rows of coordinates and any parameters, with values and their standard errors.

    `std` allows for outcomes that no walk has met, so it may be many times the true scatter.
    `noise` has the scatter's own mean square: it is half the difference between two halves of the
    label's walks, or 0 if they were not run in halves.
    """

    points: Floats
    values: Floats
    std: Floats
    noise: Floats

    @classmethod
    def exact(cls, points: Floats, values: Floats) -> Labels:
        return cls(points, values, np.zeros(len(values)), np.zeros(len(values)))

    @classmethod
    def none(cls, n_columns: int) -> Labels:
        return cls.exact(np.zeros((0, n_columns)), np.zeros(0))

    def known(self) -> Labels:
        return self.take(np.isfinite(self.values))

    def errors(self, predict: Predictor) -> Floats:
        return predict(self.points) - self.values

    def significant(self, errors: Floats, n_std: float = 3.0) -> Floats:
        """The size of each error, less what its label's noise can explain."""
        return np.maximum(np.abs(errors) - n_std * self.std, 0.0)


def root_mean_square(values: Floats) -> float:
    """Safe from overflow and underflow in the squares."""
    largest = float(np.abs(values).max(initial=0.0))
    return largest * float(np.sqrt(np.mean((values / largest) ** 2))) if largest else 0.0


def rms_less_noise(errors: Floats, noise: Floats, optimistic: bool = False) -> float:
    """√(mean(errors²) − mean(noise²)): the predictor's own part of the errors.

    It is never less than the labels can resolve, unless `optimistic` asks for a lower limit.
    """
    unit = max(root_mean_square(errors), root_mean_square(noise))
    if not unit:
        return 0.0
    excess = (errors / unit) ** 2 - (noise / unit) ** 2
    resolution = 2 * excess.std() / math.sqrt(len(excess))
    if optimistic:
        square = max(excess.mean() - 2 * resolution, 0.0)
    else:
        square = max(excess.mean(), resolution)
    return min(unit * math.sqrt(square), root_mean_square(errors))


def diverged(symptom: str) -> ValueError:
    return ValueError(
        f"Training diverged: {symptom}. Look for extreme values among the points and labels, "
        "change their units, or use fewer layers."
    )


def refuse_overflow(*arrays: Any) -> None:
    # Floating-point flags cannot be trusted: some BLAS libraries raise them on finite input.
    if not all(np.isfinite(array).all() for array in arrays):
        raise diverged("the data are too large or too small to scale")
