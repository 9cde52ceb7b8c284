"""The exact step on a fixed sphere: the drift tilts the direction and killing lowers the weight."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments import Floats
from .._kernels import BoundKernel, inlined, kernel
from ..sampling import (
    ABSENT,
    LENGTHS,
    SOURCE,
    FreeBall,
    branch_words,
    discount_by_series,
    discount_by_table,
    discount_free,
    screened_ball,
    uniform_pairs,
)
from ._lanes import LaneArrays, Lanes
from ._law import FirstStep, Samples, SourceNeed, StepLaw
from ._moves import directions, jump, jump_kernel, run_kernels
from ._problem import WalkProblem
from ._thinning import visits_kernel


class SphereLaw(StepLaw):
    """Its first row is "weight" if there is killing or a wall, and its last is for any source."""

    def __init__(self, problem: WalkProblem, need: SourceNeed) -> None:
        super().__init__(problem, need)
        size = 2 * problem.largest_radius
        acts = problem.screening * size > 1e-16  # Anything weaker is lost in rounding.
        self._kills = acts and problem.killing * size**2 > 1e-20
        self._drift = problem.drift if acts and problem.speed > 0 else None
        self._ball: FreeBall = FreeBall(problem.dim)
        if self._kills or self._drift is not None:
            killing = problem.killing if self._kills else 0.0
            self._ball = screened_ball(problem.dim, problem.speed, killing, problem.largest_radius)
        layer = problem.dim / problem.screening if acts else np.inf
        self.rows = {"weight": 1.0} if self._kills or problem.walls else {}
        self.rows |= {"time": {"time": 0.0}, "points": {"size": 0.0}}.get(need, {})
        self.step_cost += 3.0 * self._kills + 13.0 * (self._drift is not None)
        self.kernels: list[BoundKernel] = []
        if self.samples_source:
            self.kernels.append(visits_kernel(layer))
        if self._kills or need == "time":
            discount, own = self._ball.discounting
            flags = ["weight" in self.rows, need == "time"]
            self.kernels.append(BoundKernel(_DISCOUNTS[discount], np.hstack([flags, own])))
        self.kernels.append(jump_kernel(problem.dim, self._drift))

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        run_kernels(self.kernels, lanes, visits)

    def source_samples(self, visits: Lanes) -> Samples:
        n = visits.n
        radii = visits.radius[: visits.n]
        mass = np.zeros(visits.n)
        self._ball.discount(radii, n, ABSENT, mass)
        self._ball.occupy(radii, mass, *uniform_pairs(visits.words, n, LENGTHS))
        jump(visits, self._drift)
        weights = visits["weight"][:n] if "weight" in visits else ABSENT
        _scale(mass, visits["size"], weights, 1 / self.problem.time_scale)
        points = self.problem.geometry.frame.to_points(visits.position, n)
        return Samples("source", visits.walks[:n], mass, points)

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        n = ends.n
        points, parts = self.problem.geometry.exits(ends.position, n)
        weights = ends["weight"][:n] if "weight" in ends else None
        yield Samples("boundary", ends.walks[:n], weights, points, None, parts)
        if self.need == "time":
            yield Samples("source", ends.walks[:n], ends["time"][:n] / self.problem.time_scale)

    def largest_weight(self, radius: Floats) -> Floats:
        return self._weigh(radius)[1]

    def first_step(self, lanes: Lanes) -> FirstStep:
        n = lanes.n
        ball = self._ball
        drift = self.problem.drift[:, None]
        radius = lanes.radius[:n].copy()
        mass, survival = self._weigh(radius)

        visits = lanes.blank(n)
        visits.n = n
        visits.words[:n] = lanes.words[:n]
        branch_words(visits.words, n, SOURCE)
        # U₁ = U² weighs the small spheres more; the value's own sample has infinite variance here.
        root, second = uniform_pairs(visits.words, n, LENGTHS)
        outer = ball.radius_of(root * root * mass)
        inner = visits.radius[:n]
        inner[:] = radius
        ball.occupy(inner, mass, root * root, second)
        inward = directions(visits, self._drift)
        points = self.problem.geometry.frame.to_points(lanes.position[:, :n] + inner * inward, n)
        source = Samples("source", np.arange(n), 2 * root * mass / self.problem.time_scale, points)

        outward = directions(lanes, self._drift)
        lanes.position[:, :n] += radius * outward
        if self._kills:
            lanes["weight"][:n] = survival
        return FirstStep(
            exit_factor=outward / ball.slope(radius) - drift,
            survival=survival,
            source_factor=inward * (ball.slope(inner) / ball.slope(outer) ** 2) - drift,
            source=source,
        )

    def _weigh(self, radius: Floats) -> tuple[Floats, Floats]:
        mass = np.zeros(len(radius))
        survival = np.ones(len(radius))
        self._ball.discount(radius, len(radius), survival, mass)
        return mass, survival


@kernel
def _scale(mass: Floats, factors: Floats, weights: Floats, unit: float) -> None:
    for i in range(len(mass)):
        mass[i] *= unit * factors[i] * (weights[i] if len(weights) else 1.0)


@inlined
def _discount_arguments(state: Floats, dim: int, n: int, parameters: Floats) -> tuple[Any, ...]:
    """The first two parameters say whether there is a row of weights, and one of times."""
    weights = state[dim + 2, : n * int(parameters[0])]
    return parameters[2:], state[dim], n, weights, state[-1, : n * int(parameters[1])]


@kernel
def _free(lanes: LaneArrays, dim: int, n: int, own: Floats, _: Any, __: Any) -> None:
    discount_free(*_discount_arguments(lanes[0], dim, n, own))


@kernel
def _by_series(lanes: LaneArrays, dim: int, n: int, own: Floats, _: Any, __: Any) -> None:
    discount_by_series(*_discount_arguments(lanes[0], dim, n, own))


@kernel
def _by_table(lanes: LaneArrays, dim: int, n: int, own: Floats, _: Any, __: Any) -> None:
    discount_by_table(*_discount_arguments(lanes[0], dim, n, own))


_DISCOUNTS = {discount_free: _free, discount_by_series: _by_series, discount_by_table: _by_table}
