"""Turns walks into payoffs: all that a worker needs."""

from __future__ import annotations

from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..controls import ControlVariate, remainder_of, restore_control
from ..problems import ExitFunctional, Problem
from ..sampling import ABSENT
from ..walks import (
    Samples,
    Walker,
    Walks,
    WallNeed,
    need_of,
    walk_problem,
)


class Solver:
    """A problem less its control variate v: walks estimate u - v.

    `problem` is what remains of the given one without the potential of concentrated sources.
    """

    def __init__(self, problem: Problem, control: ControlVariate | None = None) -> None:
        problem = remainder_of(problem)
        self.problem = problem
        self.control = control
        self.broken: tuple[Floats, ...] = ()
        #: The source that is left for the walks, if it is the same everywhere.
        self.constant_source = problem.data.source.constant
        if control is not None and control.covers_source:
            self.constant_source = 0.0
        elif control is not None and control.source is not None:
            self.constant_source = None

    @cached_property
    def walker(self) -> Walker:
        inflows = self.problem.data.boundary.constant_inflows
        wall_need: WallNeed = "parts" if inflows.any() else "nothing"
        if self.control is not None or np.isnan(inflows).any():
            wall_need = "points" if self.control is None else "misfits"
        return Walker(walk_problem(self.problem), need_of(self.constant_source), None, wall_need)

    def raised_at(self, point: Floats) -> Solver:
        """The solver to start again with, after a walk broke a coefficient's bound here."""
        solver = Solver(self.problem, self.control)
        solver.walker = self.walker.raised_at(point)
        solver.broken = (*self.broken, point)
        return solver

    def field(self, samples: Samples) -> Floats:
        """The data at the samples, less the control variate's share."""
        problem = self.problem
        control = self.control
        points = samples.points
        if samples.field == "source" and self.constant_source is not None:
            return np.full(len(samples.walks), self.constant_source)
        if samples.field == "wall":
            return self._inflow(samples)
        assert points is not None
        # The control goes first, as a user's function may write on its argument.
        if samples.field == "boundary":
            assert samples.parts is not None
            known = None if control is None else control(points, samples.times)
            values = problem.data.boundary(points, samples.parts, samples.times)
        elif samples.field == "source":
            modelled = None if control is None else control.source
            known = None if modelled is None else modelled(points, samples.times)
            values = problem.data.source(points, samples.times)
        else:
            assert isinstance(problem, ExitFunctional)
            times = np.full(len(points), problem.horizon)
            known = None if control is None else control(points, times)
            values = problem.data.terminal(points)
        return values if known is None else values - known

    def wall_payoffs(self, points: Floats, parts: Integers, times: Floats) -> Floats:
        """About what a walk collects in one visit to each boundary point; NaN off the walls."""
        problem = self.walker.problem
        values = np.full(len(parts), np.nan)
        assert problem.walls is not None
        if len(rows := np.flatnonzero(problem.walls.data.is_wall[parts])):
            _, conormals, lengths = problem.walls.conditions_at(points[rows], parts[rows])
            contacts = Samples(
                "wall", rows, None, points[rows], times[rows], parts[rows], conormals
            )
            values[rows] = lengths * self._inflow(contacts)
        return values

    def _inflow(self, samples: Samples) -> Floats:
        boundary = self.problem.data.boundary
        (*_, points, times, parts, conormals) = samples
        assert parts is not None
        if points is None or conormals is None:
            return boundary.constant_inflows[parts]
        values = boundary.inflow(points, parts, times, conormals)
        if self.control is not None:
            values -= boundary.inflow_of(self.control, points, parts, times, conormals)
        return values

    def payoffs(self, walks: Walks) -> Floats:
        """The sum of each walk's samples."""
        totals = np.zeros(len(walks.steps))
        for samples in walks:
            if len(samples.walks):
                weights = ABSENT if samples.weights is None else samples.weights
                _add_products(totals, samples.walks, weights, self.field(samples))
        return totals

    def __reduce__(self) -> tuple[Any, ...]:
        state = None if self.control is None else self.control.to_state()
        return rebuild, (self.problem, state, self.broken)


def rebuild(
    problem: Problem, control_state: dict[str, Any] | None, broken: tuple[Floats, ...] = ()
) -> Solver:
    control = None
    if control_state is not None:
        control = restore_control(remainder_of(problem), control_state)
    return reduce(Solver.raised_at, broken, Solver(problem, control))


@kernel
def _add_products(totals: Floats, walks: Integers, weights: Floats, values: Floats) -> None:
    for i in range(len(walks)):
        totals[walks[i]] += weights[i] * values[i] if len(weights) else values[i]
