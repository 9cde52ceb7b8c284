"""What each method of fitting hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..networks import ReluNetwork
from ._labels import Predictor


@dataclass
class History:
    """Mean squared errors against the labels, in the units of u², after some of the steps."""

    steps: list[int] = field(default_factory=list)
    training: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)

    def note(self, n_more_steps: int, training: float, validation: float) -> None:
        self.steps.append(self.n_steps + n_more_steps)
        self.training.append(training)
        self.validation.append(validation)

    @property
    def n_steps(self) -> int:
        return self.steps[-1] if self.steps else 0


class Fit(NamedTuple):
    """`shortfall` says why a target error was not reached, if it was not.

    `solution` is a smooth model that was found to solve the problem, and how closely.
    """

    network: ReluNetwork
    method: str
    history: History
    n_samples: int = 0
    shortfall: str | None = None
    solution: tuple[Predictor, float] | None = None
