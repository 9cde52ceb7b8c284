"""A fitted solution of a functional's equation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._arguments import Floats
from ...problems import Problem
from .. import _costs
from .._control import writable
from .._equation import Equation
from .._polynomials import Program, derivative
from .._sources import SourceModel
from .._variate import ControlVariate, TimedFunction
from ._kernels import N_POWERS
from ._terms import POWER_COST, Terms

_ROUNDING = 2e-14


def timed_lanes(equation: Equation, horizon: float, points: Floats, times: Floats | None) -> Floats:
    """Users' points and times as lanes of shape (d + 1, n): y, and then the time left, τ."""
    left = np.full(len(points), horizon) if times is None else np.maximum(horizon - times, 0.0)
    return np.vstack([equation.to_lanes(points), left / equation.source_scale])


@dataclass(frozen=True, eq=False)
class HeatControl(ControlVariate):
    """A function v that solves the equation exactly, and is near the boundary and terminal data.

    It is the sum of the terms and of a solution with the source. That is either `steady`, which
    does not depend on time, or the polynomial in y and τ of `source_model`.
    """

    kind = "heat"

    equation: Equation
    horizon: float
    terms: Terms
    coefficients: Floats
    source_model: SourceModel
    steady: ControlVariate | None = None
    reach: float = 0.0
    rounding: float = 0.0

    @classmethod
    def without_terms(cls, equation: Equation, horizon: float, model: SourceModel) -> HeatControl:
        terms = Terms.smooth(np.empty((0, equation.dim)), 0.0)
        return cls(equation, horizon, terms, np.empty((0, N_POWERS)), model)

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        lanes = timed_lanes(self.equation, self.horizon, points, times)
        values = self.terms.combination(self.equation, lanes, self.coefficients)[0]
        if self.source_model.solution:
            self.source_model.solution_program.add_to(lanes, values[None])
        return values if self.steady is None else values + self.steady(points)

    def gradient(self, points: Floats, times: Floats | None = None) -> Floats:
        lanes = timed_lanes(self.equation, self.horizon, points, times)
        total = self._solution_partials(lanes)
        total += self.terms.combination(self.equation, lanes, self.coefficients, True)[1:]
        gradients = self.equation.to_user_gradients(total)
        return gradients if self.steady is None else gradients + self.steady.gradient(points)

    @property
    def covers_source(self) -> bool:
        return self.source_model.is_exact if self.steady is None else self.steady.covers_source

    @property
    def source(self) -> TimedFunction | None:
        if self.steady is not None:
            return self.steady.source
        return None if self.covers_source or not self.source_model.source else self._source_at

    @property
    def relative_rounding(self) -> float:
        """Exponents are as large as the drift and the dimension, and round in proportion."""
        return _ROUNDING * (self.equation.dim + self.equation.speed)

    def local_rounding(self, points: Floats) -> Floats:
        lanes = timed_lanes(self.equation, self.horizon, points, None)
        sizes = self.terms.combination(self.equation, lanes, np.abs(self.coefficients))[0]
        return self.relative_rounding * (
            sizes + np.abs(self.source_model.solution_program(lanes)[0])
        )

    def cost(self, visits: float) -> float:
        conversion = 1.5 * (self.equation.dim + 1)
        total = conversion + self.terms.costs.sum()
        total += POWER_COST * np.count_nonzero(self.coefficients)
        total += self.source_model.solution_program.size * _costs.MONOMIAL
        if self.steady is not None:
            total += self.steady.cost(visits)
        elif self.source is not None:
            total += visits * (conversion + self.source_model.source_program.size * _costs.MONOMIAL)
        return float(total)

    def to_state(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "equation": self.equation.to_state(),
            "horizon": self.horizon,
            "terms": self.terms._asdict(),
            "coefficients": self.coefficients,
            "source_model": self.source_model.to_state(),
            "steady": None if self.steady is None else self.steady.to_state(),
            "reach": self.reach,
            "rounding": self.rounding,
        }

    @classmethod
    def from_state(
        cls, problem: Problem, state: dict[str, Any], steady: ControlVariate | None = None
    ) -> HeatControl:
        return cls(
            Equation(**writable(state["equation"])),
            state["horizon"],
            Terms(**writable(state["terms"])),
            np.array(state["coefficients"]),
            SourceModel.from_state(state["source_model"]),
            steady,
            state["reach"],
            state["rounding"],
        )

    def _source_at(self, points: Floats, times: Floats | None) -> Floats:
        lanes = timed_lanes(self.equation, self.horizon, points, times)
        return self.source_model.source_program(lanes)[0]

    @cached_property
    def _solution_partials(self) -> Program:
        solution = self.source_model.solution
        return Program.of([derivative(solution, axis) for axis in range(self.equation.dim)])
