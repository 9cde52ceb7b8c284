"""A fitted function whose residual the walks carry as their source."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arguments import Floats
from ...problems import Problem
from ...walks import WalkProblem, walk_problem
from .._control import writable
from .._equation import Equation
from .._variate import ControlVariate, TimedFunction
from ._terms import Chebyshev, JumpTerms, SmoothedPoles, Terms

_KINDS: dict[str, type[Terms]] = {each.kind: each for each in (Chebyshev, SmoothedPoles, JumpTerms)}


def plain_form(dim: int, n: int, row: int = 0) -> Floats:
    """The form that gives v, or with `row` above 0 one component of its gradient."""
    form = np.zeros((dim + 2, n))
    form[row] = 1.0
    return form


def source_form(whitened: WalkProblem, equation: Equation, points: Floats) -> Floats:
    """The form that gives −Lv, the source for which v would be the solution, at users' points."""
    assert whitened.bounds is not None
    k, advection, killing = whitened.bounds.coefficients.operator(points)
    bending = np.full(len(k), 0.5 / equation.length**2)
    rows = np.vstack([killing, -advection / equation.length, -bending])
    return np.ascontiguousarray(rows * (k * whitened.time_scale))


@dataclass(frozen=True, eq=False)
class Collocation(ControlVariate):
    """Any smooth v. The walks solve for u − v, with the data g − v and the source f + Lv."""

    kind = "collocation"

    problem: Problem
    equation: Equation
    terms: tuple[Terms, ...]
    reach: float = 0.0
    rounding: float = 0.0

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        return self.applied(self.equation.to_lanes(points), plain_form(*points.T.shape))

    def gradient(self, points: Floats, times: Floats | None = None) -> Floats:
        lanes = self.equation.to_lanes(points)
        (n, dim) = points.shape
        rows = [self.applied(lanes, plain_form(dim, n, 1 + axis)) for axis in range(dim)]
        return self.equation.to_user_gradients(np.array(rows))

    def applied(self, lanes: Floats, form: Floats) -> Floats:
        out = np.zeros((1, lanes.shape[1]))
        for terms in self.terms:
            terms.add_to(lanes, form, out)
        return out[0]

    @property
    def poles(self) -> Floats:
        sharp = [x.centres[x.widths == 0] for x in self.terms if isinstance(x, SmoothedPoles)]
        return np.vstack([self._in_user_coordinates(sharp), self.jumps])

    @property
    def jumps(self) -> Floats:
        centres = [x.angles["centres"] for x in self.terms if isinstance(x, JumpTerms)]
        return self._in_user_coordinates(centres)

    @property
    def covers_source(self) -> bool:
        return False

    @property
    def source(self) -> TimedFunction:
        return self._source_at

    def cost(self, visits: float) -> float:
        # Callers count a visit in four steps. These walks make a few, and then one in sixteen.
        return (8 + visits / 4) * (100 + sum(each.size * each.unit_cost for each in self.terms))

    def to_state(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "equation": self.equation.to_state(),
            "terms": [(each.kind, each.to_state()) for each in self.terms],
            "reach": self.reach,
            "rounding": self.rounding,
        }

    @classmethod
    def from_state(cls, problem: Problem, state: dict[str, Any]) -> Collocation:
        equation = Equation(**writable(state["equation"]))
        terms = tuple(_KINDS[kind](equation, **writable(arrays)) for kind, arrays in state["terms"])
        return cls(problem, equation, terms, state["reach"], state["rounding"])

    def _in_user_coordinates(self, groups: list[Floats]) -> Floats:
        equation = self.equation
        places = np.vstack([np.empty((0, equation.dim)), *groups])
        return equation.origin + equation.length * places @ equation.matrix

    def _source_at(self, points: Floats, times: Floats | None = None) -> Floats:
        form = source_form(walk_problem(self.problem), self.equation, points)
        return self.applied(self.equation.to_lanes(points), form)
