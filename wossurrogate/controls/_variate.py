"""What the estimators ask of every kind of control variate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from .._arguments import Floats
from ..problems import Problem

#: A function of users' points, of shape (n, d), and of their times if there are any.
TimedFunction: TypeAlias = Callable[[Floats, Floats | None], Floats]


class ControlVariate(ABC):
    """A known function v. Then u = v + E[weight · (data − v)(end) + source terms of u − v].

    Points have shape (n, d) and lie in the closed domain. Times are the user's, counted from the
    start of the walks, and None stands for 0.

    Attributes
    ----------
    kind : str
        The name under which it is stored, and listed in `_kinds`.
    reach : float
        The largest |data − v| that the fit saw: the most that a rare walk can bring. Without
        killing it is measured from the typical value of data − v.
    rounding : float
        The size of the error in evaluating v.
    """

    kind: ClassVar[str]
    reach: float
    rounding: float

    @abstractmethod
    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        """v, of shape (n,)."""

    @abstractmethod
    def gradient(self, points: Floats, times: Floats | None = None) -> Floats:
        """∇v in the user's coordinates, of shape (n, d)."""

    @property
    @abstractmethod
    def covers_source(self) -> bool:
        """Whether v solves the equation with f itself, so that walks need not sample f."""

    @property
    @abstractmethod
    def source(self) -> TimedFunction | None:
        """The source that v accounts for, if that is neither f nor 0: subtract it from f."""

    @property
    def poles(self) -> Floats:
        """The points, of shape (k, d), at which v is not smooth."""
        return np.empty((0, 0))

    @property
    def jumps(self) -> Floats:
        """Those of the poles that are on the boundary, where v jumps with g."""
        return np.empty((0, 0))

    def rounding_at(self, largest_weights: Floats) -> Floats:
        """`rounding` at points whose walks weigh at most this."""
        return self.rounding * np.maximum(largest_weights, 1.0)

    def local_rounding(self, points: Floats) -> Floats:
        """The further error in evaluating v at these points, if v may far outgrow its fit."""
        return np.zeros(len(points))

    @abstractmethod
    def cost(self, visits: float) -> float:
        """The operations that v adds to a walk that samples the source this often."""

    @abstractmethod
    def to_state(self) -> dict[str, Any]:
        """Plain arrays and numbers that define v, and its `kind` under that key."""

    @classmethod
    @abstractmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Self:
        """Rebuild the control that `to_state` described, for the same problem."""
