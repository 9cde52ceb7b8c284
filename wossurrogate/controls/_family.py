"""What every kind of exact solution offers to the fit and to the control."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._arguments import Floats
from ._equation import Equation


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A linear combination of solutions of ½Δv + b·∇v − rv = 0, all of one kind.

    Points come as lanes of shape (d, n) in the equation's coordinates. Every field but the
    equation is an array that pickles hold under its name, so neither names nor meanings may change.
    """

    kind: ClassVar[str]

    equation: Equation
    coefficients: Floats = field(default_factory=lambda: np.empty(0), kw_only=True)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of solutions."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The operations that the combination takes at one point, in the units of `_costs`."""

    @abstractmethod
    def columns(self, lanes: Floats) -> Floats:
        """Each solution at each point, of shape (size, n). None is much above 1 in the domain."""

    @abstractmethod
    def add_to(self, lanes: Floats, out: Floats) -> None:
        """Add the combination to out, of shape (1, n)."""

    @abstractmethod
    def gradient(self, lanes: Floats) -> Floats:
        """The combination's gradient, of shape (d, n)."""

    def slopes(self, lanes: Floats, directions: Floats) -> Floats:
        """Each solution's derivative along each point's direction, of shape (size, n)."""
        gradients = (self.with_coefficients(unit).gradient(lanes) for unit in np.eye(self.size))
        return np.array([np.einsum("in,in->n", each, directions) for each in gradients])

    @property
    def singular_points(self) -> Floats:
        """Where its solutions are not smooth, of shape (k, d)."""
        return np.empty((0, self.equation.dim))

    def with_coefficients(self, coefficients: Floats) -> Self:
        return replace(self, coefficients=np.array(coefficients))

    def to_state(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)[1:]}
