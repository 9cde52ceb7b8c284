"""The exact step on a fixed sphere: the drift tilts the direction and killing lowers the weight."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arguments import Floats
from ..sampling import (
    ABSENT,
    LENGTHS,
    SOURCE,
    FreeBall,
    ScreenedBall,
    branch_words,
    screened_ball,
    uniform_pairs,
)
from ._lanes import Lanes
from ._law import FirstStep, Samples, SourceNeed, StepLaw
from ._moves import directions, jump
from ._problem import WalkProblem
from ._thinning import choose_visits


class SphereLaw(StepLaw):
    """Carries a weight if there is killing, then the time or the largest step for a source."""

    def __init__(self, problem: WalkProblem, need: SourceNeed) -> None:
        super().__init__(problem)
        self._need, self.samples_source = need, need == "points"
        acts = problem.screening * problem.diameter > 1e-16  # Anything weaker is lost in rounding.
        self._kills = acts and problem.killing * problem.diameter**2 > 1e-20
        self._drift = problem.drift if acts and problem.speed > 0 else None
        self._ball: FreeBall | ScreenedBall = FreeBall(problem.dim)
        if self._kills or self._drift is not None:
            killing = problem.killing if self._kills else 0.0
            self._ball = screened_ball(problem.dim, problem.speed, killing, problem.diameter / 2)
        self._layer = problem.dim / problem.screening if acts else np.inf
        self.carried = (1.0,) * self._kills + (0.0,) * (need != "nothing")

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        if self.samples_source:
            choose_visits(lanes, self._layer, visits)
        if self._kills or self._need == "time":
            weights = lanes.carried[0] if self._kills else ABSENT
            totals = lanes.carried[-1] if self._need == "time" else ABSENT
            self._ball.discount(lanes.radius, lanes.n, weights, totals)
        jump(lanes, self._drift)

    def source_samples(self, visits: Lanes) -> Samples:
        n, radii, mass = visits.n, visits.radius[: visits.n], np.zeros(visits.n)
        self._ball.discount(radii, n, ABSENT, mass)
        self._ball.occupy(radii, mass, *uniform_pairs(visits.words, n, LENGTHS))
        jump(visits, self._drift)
        mass *= 1 / self.problem.time_scale
        for factor in visits.carried:
            mass *= factor[:n]
        points = self.problem.geometry.frame.to_points(visits.position, n)
        return Samples("source", visits.walks[:n], mass, points)

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        n = ends.n
        points, parts = self.problem.geometry.exits(ends.position, n)
        weights = ends.carried[0, :n] if self._kills else None
        yield Samples("boundary", ends.walks[:n], weights, points, None, parts)
        if self._need == "time":
            yield Samples("source", ends.walks[:n], ends.carried[-1, :n] / self.problem.time_scale)

    def largest_weight(self, radius: Floats) -> Floats:
        """The most that a walk from a sphere of this radius can weigh at its end."""
        return self._weigh(radius)[1]

    def first_step(self, lanes: Lanes) -> FirstStep:
        """Move the lanes once, using their words, and give that step's gradient factors."""
        n, ball, drift = lanes.n, self._ball, self.problem.drift[:, None]
        radius = lanes.radius[:n].copy()
        mass, survival = self._weigh(radius)

        visits = lanes.blank(n)
        visits.n, visits.words[:n] = n, lanes.words[:n]
        branch_words(visits.words, n, SOURCE)
        # U₁ = U² weighs the small spheres more; the value's own sample has infinite variance here.
        root, second = uniform_pairs(visits.words, n, LENGTHS)
        outer, inner = ball.radius_of(root * root * mass), visits.radius[:n]
        inner[:] = radius
        ball.occupy(inner, mass, root * root, second)
        inward = directions(visits, self._drift)
        points = self.problem.geometry.frame.to_points(lanes.position[:, :n] + inner * inward, n)
        source = Samples("source", np.arange(n), 2 * root * mass / self.problem.time_scale, points)

        outward = directions(lanes, self._drift)
        lanes.position[:, :n] += radius * outward
        if self._kills:
            lanes.carried[0, :n] = survival
        return FirstStep(
            exit_factor=outward / ball.slope(radius) - drift,
            survival=survival,
            source_factor=inward * (ball.slope(inner) / ball.slope(outer) ** 2) - drift,
            source=source,
        )

    def _weigh(self, radius: Floats) -> tuple[Floats, Floats]:
        mass, survival = np.zeros(len(radius)), np.ones(len(radius))
        self._ball.discount(radius, len(radius), survival, mass)
        return mass, survival
