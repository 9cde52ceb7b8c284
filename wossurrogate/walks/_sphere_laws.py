"""The exact steps for constant coefficients: on a fixed sphere, and with a clock on a moving one.

On a fixed sphere (Muller, 1956) the drift tilts the direction and killing lowers the weight, by the
laws of `sampling._ball`. A moving sphere, from `sampling._moving_sphere`, is carried by the drift,
which then needs no weight.

Both play Russian roulette on source samples, as most steps are too small to be worth a call of f.
A step's *size* is R · min(R, layer), which grows like the time spent in it. A step whose size is
below a fixed fraction of the largest so far in its walk is sampled with a probability in proportion
to its size, and weighted up to match. The rule is unbiased and has no scale of its own, and a
weight never much exceeds one that the walk has already had.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import BoundKernel, inlined, kernel
from ..sampling import (
    ABSENT,
    LENGTHS,
    SOURCE,
    FreeBall,
    MovingSphere,
    branch,
    discount_by_series,
    discount_by_table,
    discount_free,
    low_uniform,
    screened_ball,
    uniform_pairs,
)
from ._lanes import LaneArrays, Lanes, advance, branched, directions, jump, jump_kernel, run_kernels
from ._loop import FirstStep, Samples, SourceNeed, StepLaw
from ._problem import WalkProblem

# That fraction. Against a quarter it adds up to 8% to the variance and saves 15% of the time.
_SIZE_FRACTION = 1 / 2


class SphereLaw(StepLaw):
    """Its first row is "weight" if there is killing or a wall, and its last is for any source."""

    def __init__(self, problem: WalkProblem, need: SourceNeed) -> None:
        super().__init__(problem, need)
        size = 2 * problem.largest_radius
        acts = problem.screening * size > 1e-16  # Anything weaker is lost in rounding.
        self._kills = problem.killing * size**2 > 1e-20
        self._drift = problem.drift if acts and problem.speed > 0 else None
        self._ball: FreeBall = FreeBall(problem.dim)
        if self._kills or self._drift is not None:
            killing = problem.killing if self._kills else 0.0
            self._ball = screened_ball(problem.dim, problem.speed, killing, problem.largest_radius)
        layer = problem.dim / problem.screening if acts else np.inf
        self.rows = {"weight": 1.0} if self._kills or problem.walls else {}
        self.rows |= {"time": {"time": 0.0}, "points": {"size": 0.0}}.get(need, {})
        if self._kills:
            self.step_cost += 3.0
        if self._drift is not None:
            self.step_cost += 13.0
        self.kernels: list[BoundKernel] = []
        if self.samples_source:
            self.kernels.append(_visits_kernel(layer))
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
        visits.words[:n] = branched(lanes.words[:n], SOURCE)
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


class TimedLaw(StepLaw):
    """Each walk carries its own clock, in walk time.

    Steady spheres are used unless the source, or walls that `read_times`, need times within a step.
    """

    def __init__(self, problem: WalkProblem, need: SourceNeed, read_times: bool = False) -> None:
        super().__init__(problem, need)
        self.rows = {"weight": 1.0} if problem.walls else {}
        self.rows |= {"clock": 0.0} | ({"size": 0.0} if self.samples_source else {})
        self.step_cost += 5.0 * problem.dim
        self._sphere = MovingSphere(
            problem.dim, may_be_steady=not (self.samples_source or read_times)
        )
        self._speed = problem.speed
        # A source sample must land before the discount has died away.
        discounts = problem.killing > 0 and self.samples_source
        self._lifetime = 2 / problem.killing if discounts else math.inf

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        self._radii_to_spans(lanes, self._sphere)
        if self.samples_source:
            run_kernels([_visits_kernel(math.inf)], lanes, visits)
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
        late = clocks >= problem.horizon
        if late.any():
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
        visits.words[:n] = branched(lanes.words[:n], SOURCE)
        visits.walks[:n] = np.arange(n)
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
        weights = self._weights(visits)
        if weights is not None:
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


def _visits_kernel(layer: float) -> BoundKernel:
    """Appends the chosen lanes to the visits, with a word of their own and without their shell.

    A law that uses it has "size" as its last row: each walk's largest size so far. In a visit that
    row is the factor to weigh by.
    """
    return BoundKernel(_choose, np.array([layer]))


@kernel
def _choose(
    lanes: LaneArrays, dim: int, n: int, parameters: Floats, out: LaneArrays, used: Integers
) -> None:
    state, words, _, walks = lanes
    visits, visit_words, _, visit_walks = out
    layer = parameters[0]
    first = used[0]
    radius = state[dim]
    peak = state[-1]
    # The visits have room for every lane, so their unused rows serve as scratch space.
    excess = visits[dim + 1, first:]
    chosen = visit_walks[first:]
    # The choice may share a uniform with the step: only the sample must be independent of it.
    for i in range(n):
        size = _size(radius[i], layer)
        largest = size if size > peak[i] else peak[i]
        peak[i] = largest
        excess[i] = _SIZE_FRACTION * largest * low_uniform(words[i]) - size
    count = np.uint64(0)
    for i in range(n):
        chosen[count] = i
        count += np.uint64(not excess[i] > 0.0)
    for row in range(len(state) - 1):
        if not dim <= row <= dim + 1:
            source = state[row]
            target = visits[row, first:]
            for j in range(count):
                target[j] = source[chosen[j]]
    radii = visits[dim, first:]
    factor = visits[-1, first:]
    own = visit_words[first:]
    for j in range(count):
        lane = chosen[j]
        radii[j] = radius[lane]
        factor[j] = peak[lane]
        own[j] = words[lane]
        chosen[j] = walks[lane]
    for j in range(count):
        size = _size(radii[j], layer)
        bar = _SIZE_FRACTION * factor[j]
        factor[j] = bar / (size + 1e-300) if bar > size else 1.0
        own[j] = branch(own[j], SOURCE)
    used[0] = first + np.int64(count)


@inlined
def _size(radius: float, layer: float) -> float:
    return radius * (radius if radius < layer else layer)
