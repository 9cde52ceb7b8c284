"""A fitted exact solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import Floats
from ..problems import Problem
from . import _costs
from ._angles import Angles
from ._boundary import BoundaryPoints
from ._bounded import PolePairs, Ramps
from ._equation import Equation
from ._exponentials import Exponentials
from ._family import Family
from ._harmonics import Harmonics
from ._multipoles import Multipoles
from ._poles import Dipoles, Monopoles
from ._sources import SourceModel, restore_source_model
from ._variate import ControlVariate, TimedFunction

_FAMILIES = {
    kind.kind: kind
    for kind in (Harmonics, Exponentials, Monopoles, Dipoles, Angles, Ramps, PolePairs, Multipoles)
}
# Gradients hold an array of this many entries for each coordinate.
_GRADIENT_ENTRIES = 2**17
_FEWEST_IN_A_BLOCK = 256
# Terms stop decaying at e^LOWEST_EXPONENT, and this leaves room for their coefficients.
_LEAST_WEIGHT = 1e-100


@dataclass(frozen=True, eq=False)
class Control(ControlVariate):
    """A function v that solves the equation exactly in the domain, and is near g on its boundary.

    Then u(x) = v(x) + E[weight · (g − v)(exit) + source terms], and walks only correct v.
    """

    kind = "elliptic"

    equation: Equation
    families: tuple[Family, ...]
    source_model: SourceModel
    reach: float = 0.0
    rounding: float = 0.0

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        return self.at_lanes(self.equation.to_lanes(points))

    def gradient(self, points: Floats, times: Floats | None = None) -> Floats:
        return self.equation.to_user_gradients(self.gradient_at(self.equation.to_lanes(points)))

    @property
    def covers_source(self) -> bool:
        return self.source_model.is_exact

    @property
    def source(self) -> TimedFunction | None:
        return None if self.covers_source or self.source_model.is_zero else self._source_at

    @cached_property
    def poles(self) -> Floats:
        return self._singular_points(self.families)

    @property
    def jumps(self) -> Floats:
        return self._singular_points([each for each in self.families if isinstance(each, Angles)])

    def _singular_points(self, families: Sequence[Family]) -> Floats:
        equation = self.equation
        points = np.vstack([np.empty((0, equation.dim)), *(x.singular_points for x in families)])
        return equation.origin + equation.length * points @ equation.matrix

    def rounding_at(self, largest_weights: Floats) -> Floats:
        """`rounding` at points whose walks weigh at most this: without a source v decays so too."""
        least = _LEAST_WEIGHT if self.source_model.is_zero else 1.0
        return self.rounding * np.maximum(largest_weights, least)

    def local_rounding(self, points: Floats) -> Floats:
        """The place of a jump in g is known to about an eighth of its centre's radius."""
        errors = np.zeros(len(points))
        for family in self.families:
            if isinstance(family, Angles):
                slopes = np.linalg.norm(family.gradient(self.equation.to_lanes(points)), axis=0)
                errors += slopes * family.radii.max() / 8
        return errors

    def at_lanes(self, lanes: Floats) -> Floats:
        out = np.zeros((1, lanes.shape[1]))
        if not self.source_model.is_zero:
            self.source_model.solution_program.add_to(lanes, out)
        for family in self.families:
            family.add_to(lanes, out)
        return out[0]

    def gradient_at(self, lanes: Floats) -> Floats:
        """∇v in the equation's coordinates, of shape (d, n)."""
        gradients = np.empty(lanes.shape)
        block = _FEWEST_IN_A_BLOCK + _GRADIENT_ENTRIES // (1 + sum(x.size for x in self.families))
        for start in range(0, lanes.shape[1], block):
            some = np.ascontiguousarray(lanes[:, start : start + block])
            total = self.source_model.gradient(some)
            for family in self.families:
                total += family.gradient(some)
            gradients[:, start : start + block] = total
        return gradients

    def misfits(self, samples: BoundaryPoints) -> Floats:
        """By how much v misses the boundary's conditions."""
        return samples.values - samples.left_sides(
            self.at_lanes, lambda lanes, directions: (self.gradient_at(lanes) * directions).sum(0)
        )

    def cost(self, visits: float) -> float:
        conversion = 1.5 * self.equation.dim
        total = conversion + sum(family.cost for family in self.families)
        total += self.source_model.solution_program.size * _costs.MONOMIAL
        if self.source is not None:
            total += visits * (conversion + self.source_model.source_program.size * _costs.MONOMIAL)
        return total

    def to_state(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "equation": self.equation.to_state(),
            "families": [(family.kind, family.to_state()) for family in self.families],
            "source_model": self.source_model.to_state(),
            "reach": self.reach,
            "rounding": self.rounding,
        }

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Control:
        equation = Equation(**writable(state["equation"]))
        if equation.dim != problem.domain.dim:
            raise ValueError(
                f"This control variate is {equation.dim}-d and the problem is "
                f"{problem.domain.dim}-d. Fit the estimator again."
            )
        return cls(
            equation,
            tuple(
                _FAMILIES[kind](equation, **writable(arrays)) for kind, arrays in state["families"]
            ),
            restore_source_model(state["source_model"], equation),
            state["reach"],
            state["rounding"],
        )

    def _source_at(self, points: Floats, times: Floats | None = None) -> Floats:
        return self.source_model.source_program(self.equation.to_lanes(points))[0]


def writable(fields: dict[str, Any]) -> dict[str, Any]:
    """Writable copies: a memory-mapped array would make each kernel compile a second time."""
    return {
        name: np.array(value, order="C") if isinstance(value, np.ndarray) else value
        for name, value in fields.items()
    }
