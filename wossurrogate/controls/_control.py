"""A fitted function, and all that the estimators ask of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats
from ..problems import PreparedProblem, Problem, prepare
from ..walks import walk_problem
from ._basis import NO_FORM, Basis, FitOperator, plain_fields, writable
from ._poles import Angles

#: The format version since which stored controls have had today's fields.
STATE_VERSION = 3
# Terms stop decaying at e^-300, and this leaves room for their coefficients.
_LEAST_WEIGHT = 1e-100

#: A function of users' points, and of their times if there are any.
TimedFunction: TypeAlias = Callable[[Floats, Floats | None], Floats]


class Verdict(NamedTuple):
    """What the pilot's walks say of a control. The first three are in the units of u.

    Attributes
    ----------
    deviation, plain_deviation : float
        The standard deviation of one walk with the control and without, rare spikes included.
    scale : float
        The size of the data and of the payoffs.
    walk_cost, fit_cost : float
        The operations of one walk with the control, and those that the fit took.
    """

    deviation: float
    plain_deviation: float
    scale: float
    walk_cost: float
    fit_cost: float


@dataclass(frozen=True, eq=False)
class Control:
    """A known function v. Then u = v + E[weight · (data − v)(end) + the source terms of u − v].

    Points lie in the closed domain. Times are the user's, counted from the start of the walks, and
    None stands for 0.

    Attributes
    ----------
    bases : tuple of Basis
        v is the sum of these combinations.
    sources : tuple of Basis
        Under constant coefficients, their sum is the source for which v is an exact solution.
    covers_source : bool
        Whether that source is f by its definition, so that walks need not sample f.
    largest_misfit : float
        The largest |data − v| that the fit saw: the most that a rare walk can bring. Where a
        constant misfit costs nothing, it is measured from the typical one.
    rounding : float
        The size of the error in evaluating v.
    method : str
        A short name of the kind of fit.
    verdict : Verdict
        None until the fit has ended.
    source_fraction : float
        Where `source` is dear, walks keep only this fraction of their samples, by Russian roulette.
    peaks_at_boundary : bool
        Whether what v leaves of the source is largest in a thin layer along the boundary.
    """

    problem: PreparedProblem
    operator: FitOperator
    bases: tuple[Basis, ...] = ()
    sources: tuple[Basis, ...] = ()
    covers_source: bool = False
    largest_misfit: float = 0.0
    rounding: float = 0.0
    method: str = ""
    verdict: Verdict | None = None
    source_fraction: float = 1.0
    peaks_at_boundary: bool = False

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        return self.apply(self.lanes(points, times))

    def inflow(
        self, points: Floats, times: Floats | None, transfers: Floats, conormals: Floats
    ) -> Floats:
        """transfer · v + conormal·∇v, in one pass."""
        return self.apply(self.lanes(points, times), self.operator.wall_form(transfers, conormals))

    def gradient(self, points: Floats, times: Floats | None = None) -> Floats:
        """∇v in the user's coordinates, of shape (n, d). It takes a pass for each axis."""
        lanes = self.lanes(points, times)
        gradients = np.empty(points.shape)
        form = np.zeros((self.operator.dim + 2, len(points)))
        for axis, direction in enumerate(self.operator.whitening.T):
            form[1:-1] = direction[:, None]
            gradients[:, axis] = self.apply(lanes, form)
        return gradients

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        """The form, or else the value, of v at each lane."""
        return _total(self.bases, lanes, form)

    def lanes(self, points: Floats, times: Floats | None = None) -> Floats:
        return to_lanes(self.operator, self.problem.horizon, points, times)

    @property
    def source(self) -> TimedFunction | None:
        """The source that v accounts for, if that is neither f nor 0: subtract it from f."""
        return self._source_at if self._has_source and not self.covers_source else None

    @cached_property
    def poles(self) -> Floats:
        """The points at which v is not smooth."""
        return self._singular_points(self.bases)

    @property
    def jumps(self) -> Floats:
        """Those of the poles that are on the boundary, where v jumps with g."""
        return self._singular_points(each for each in self.bases if isinstance(each, Angles))

    def rounding_at(self, largest_weights: Floats) -> Floats:
        """`rounding` at points whose walks weigh at most this: without a source v decays so too."""
        decays = self.problem.horizon is None and not self._has_source
        return self.rounding * np.maximum(largest_weights, _LEAST_WEIGHT if decays else 1.0)

    def local_rounding(self, points: Floats) -> Floats:
        """The further error in evaluating v at these points, where v may far outgrow its fit."""
        lanes = self.lanes(points)
        errors = np.zeros(len(points))
        for basis in self.bases:
            errors += basis.local_rounding(lanes)
        return errors

    def cost(self, visits: float) -> float:
        """The operations that v adds to a walk that samples the source this often."""
        conversion = 1.5 * self.operator.dim
        value = conversion + sum(each.cost for each in self.bases)
        if self.problem.data.varying is not None:
            # Callers count a visit in four steps. These walks make a few, and then one in sixteen.
            return (8 + visits / 4) * (100 + value)
        if self.source is None:
            return value
        visits *= self.source_fraction
        return value + visits * (conversion + sum(each.cost for each in self.sources))

    def to_state(self) -> dict[str, Any]:
        """Plain arrays, numbers and names, from which `restore_control` builds it again."""
        state = plain_fields(self)
        del state["problem"]
        for name in ("bases", "sources"):
            state[name] = [(type(each).__name__, each.to_state()) for each in state[name]]
        state["operator"] = plain_fields(self.operator)
        state["verdict"] = tuple(self.verdict or ())
        return {"version": STATE_VERSION, "fields": state}

    @property
    def _has_source(self) -> bool:
        is_collocation = self.problem.data.varying is not None and bool(self.bases)
        return is_collocation or bool(self.sources)

    def _source_at(self, points: Floats, times: Floats | None = None) -> Floats:
        lanes = self.lanes(points, times)
        if self.problem.data.varying is None:
            return _total(self.sources, lanes, NO_FORM)
        return self.apply(lanes, source_form(self.problem, self.operator, points))

    def _singular_points(self, bases: Iterable[Basis]) -> Floats:
        places = [each.singular_places for each in bases]
        return self.operator.to_points(np.vstack([np.empty((0, self.operator.dim)), *places]))


def _total(bases: Sequence[Basis], lanes: Floats, form: Floats) -> Floats:
    total = np.zeros(lanes.shape[1])
    for basis in bases:
        total += basis.apply(lanes, form)[0]
    return total


def to_lanes(
    operator: FitOperator, horizon: float | None, points: Floats, times: Floats | None
) -> Floats:
    """Users' points as lanes, with the time left as their last row if there is a horizon."""
    lanes = operator.to_lanes(points)
    if horizon is None:
        return lanes
    left = np.full(len(points), horizon) if times is None else np.maximum(horizon - times, 0.0)
    return np.vstack([lanes, left * operator.time_scale])


def source_form(problem: PreparedProblem, operator: FitOperator, points: Floats) -> Floats:
    """Under variable coefficients, the form of −Lv: the source for which v is the solution."""
    whitened = walk_problem(problem)
    assert whitened.majorants is not None
    diffusivity, advection, killing = whitened.majorants.coefficients.operator(points)
    bending = np.full(len(points), 0.5 / operator.length**2)
    form = np.vstack([killing, -advection / operator.length, -bending])
    return np.ascontiguousarray(form * (diffusivity * whitened.time_scale))


def can_restore(state: dict[str, Any]) -> bool:
    """Whether a stored control has today's fields and bases. If not, fit a new one."""
    if state.get("version") != STATE_VERSION:
        return False
    return all(kind in Basis.by_name for kind, _ in state["fields"]["bases"])


def restore_control(problem: Problem | PreparedProblem, state: dict[str, Any]) -> Control:
    """The control that `to_state` described, for the same problem."""
    fields = dict(state["fields"])
    operator = FitOperator(**writable(fields.pop("operator")))
    if operator.dim != problem.domain.dim:
        raise ValueError(
            f"This control variate is {operator.dim}-d and the problem is "
            f"{problem.domain.dim}-d. Fit the estimator again."
        )
    for name in ("bases", "sources"):
        fields[name] = tuple(
            Basis.by_name[kind].from_state(operator, arrays) for kind, arrays in fields[name]
        )
    fields["verdict"] = Verdict(*fields["verdict"]) if fields["verdict"] else None
    return Control(prepare(problem), operator, **fields)
