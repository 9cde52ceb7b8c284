"""The exact timed step on a moving sphere. The drift carries the sphere, so it needs no weight."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._arguments import Floats
from ..sampling import SOURCE, MovingSphere, branch_words
from ._lanes import Lanes
from ._law import FirstStep, Samples, SourceNeed, StepLaw
from ._moves import advance, directions, jump, run_kernels
from ._problem import WalkProblem
from ._thinning import visits_kernel


class TimedLaw(StepLaw):
    """Each walk carries its own clock, in walk time."""

    def __init__(self, problem: WalkProblem, need: SourceNeed) -> None:
        super().__init__(problem, need)
        self.rows = {"weight": 1.0} if problem.walls else {}
        self.rows |= {"clock": 0.0} | ({"size": 0.0} if self.samples_source else {})
        self.step_cost += 5.0 * problem.dim
        self._sphere = MovingSphere(problem.dim, may_be_steady=not self.samples_source)
        self._speed = problem.speed
        # A source sample must land before the discount has died away.
        discounts = problem.killing > 0 and self.samples_source
        self._lifetime = 2 / problem.killing if discounts else math.inf

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        self._radii_to_spans(lanes, self._sphere)
        if self.samples_source:
            run_kernels([visits_kernel(math.inf)], lanes, visits)
        self._run_clocks(lanes, self._sphere)
        jump(lanes)

    def source_samples(self, visits: Lanes) -> Samples:
        mass = visits.radius[: visits.n] ** 2 * self._sphere.mean_time
        self._occupy(visits, self._sphere)
        jump(visits)
        return self._source_at(visits, mass * visits["size"][: visits.n])

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        problem = self.problem
        n = ends.n
        walks = ends.walks[:n]
        clocks = ends["clock"][:n]
        position = ends.position
        if self.need == "time":
            rate = problem.killing
            lived = -np.expm1(-rate * clocks) / rate if rate else clocks
            yield Samples("source", walks, lived / problem.time_scale)
        weights = self._weights(ends)
        if problem.horizon < math.inf and (late := clocks >= problem.horizon).any():
            inside = np.compress(late, position[:, :n], axis=1)
            points = problem.geometry.frame.to_points(inside, inside.shape[1])
            yield Samples(
                "terminal", walks[late], weights if weights is None else weights[late], points
            )
            walks = walks[~late]
            clocks = clocks[~late]
            weights = weights if weights is None else weights[~late]
            position = np.compress(~late, position[:, :n], axis=1)
        if len(walks):
            points, parts = problem.geometry.exits(position, len(walks))
            times = clocks / problem.time_scale
            yield Samples("boundary", walks, weights, points, times, parts)

    def first_step(self, lanes: Lanes) -> FirstStep:
        """Move the lanes once, using their words, and give that step's gradient factors.

        The part of the solution that is linear in the direction is radial in d + 2 dimensions,
        so time and distance come from the sphere of that dimension.
        """
        n = lanes.n
        dim = self.problem.dim
        sphere = MovingSphere(dim + 2)
        self._radii_to_spans(lanes, sphere)

        visits = lanes.blank(n)
        visits.n = n
        visits.state[:, :n] = lanes.state[:, :n]
        visits.words[:n] = lanes.words[:n]
        visits.walks[:n] = np.arange(n)
        branch_words(visits.words, n, SOURCE)
        mass = visits.radius[:n] ** 2 * sphere.mean_time
        self._occupy(visits, sphere)
        self._run_clocks(lanes, sphere)

        factors = []
        for moved in (lanes, visits):
            unit = directions(moved)
            distance = moved.radius[:n]
            moved.position[:, :n] += distance * unit
            factors.append(dim * unit / distance)
        survival = np.exp(-self.problem.killing * lanes["clock"][:n])
        return FirstStep(factors[0], survival, factors[1], self._source_at(visits, mass))

    def _radii_to_spans(self, lanes: Lanes, sphere: MovingSphere) -> None:
        limits = self.problem.horizon, self._lifetime
        sphere.fit_within(lanes.radius, lanes.n, self._speed, lanes["clock"], *limits)

    def _run_clocks(self, lanes: Lanes, sphere: MovingSphere) -> None:
        n = lanes.n
        horizon = self.problem.horizon
        clocks = lanes["clock"]
        elapsed = lanes.scratch
        sphere.exit(lanes.words, n, horizon, clocks, lanes.radius, elapsed)
        if self._speed > 0:
            advance(lanes.position, self.problem.drift, elapsed, n)
        if horizon < math.inf:
            lanes.finish(clocks[:n] >= horizon)

    def _occupy(self, visits: Lanes, sphere: MovingSphere) -> None:
        elapsed = visits.scratch
        sphere.occupation(visits.words, visits.n, visits.radius, elapsed)
        visits["clock"][: visits.n] += elapsed[: visits.n]
        if self._speed > 0:
            advance(visits.position, self.problem.drift, elapsed, visits.n)

    def _source_at(self, visits: Lanes, mass: Floats) -> Samples:
        problem = self.problem
        n = visits.n
        walks = visits.walks[:n]
        clocks = visits["clock"][:n]
        points = problem.geometry.frame.to_points(visits.position, n)
        if (weights := self._weights(visits)) is not None:
            mass = mass * weights
        if problem.horizon < math.inf:
            early = clocks < problem.horizon
            walks = walks[early]
            clocks = clocks[early]
            points = points[early]
            mass = mass[early]
        scale = problem.time_scale
        return Samples("source", walks, mass / scale, points, clocks / scale)

    def _weights(self, lanes: Lanes) -> Floats | None:
        weights = lanes["weight"][: lanes.n] if "weight" in lanes else None
        if not self.problem.killing:
            return weights
        discounts = np.exp(-self.problem.killing * lanes["clock"][: lanes.n])
        return discounts if weights is None else weights * discounts
