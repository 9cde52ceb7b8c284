"""Uniform points in, and on the boundary of, a region that is known only by its clearance.

The inside is sampled by rejection. Where that fails, subset simulation (Au and Beck, 2001) finds
the region and its volume, and Metropolis chains sample it. The boundary is sampled by short
needles dropped at random, which cross it in proportion to its area, as in Buffon's problem.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers

# Maps points of shape (n, d) to a signed bound on their distance to a boundary, positive inside.
Clearance = Callable[[Floats], Floats]
Draw = Callable[[int, np.random.Generator], Floats]
_MAX_ROUNDS = 200
_BLOCK = 2**19


@dataclass(frozen=True)
class SamplingRule:
    """The tuned numbers by which domains are sampled."""

    # A shape that fills less of its bounds than this is not looked for in them by a cubature, and
    # a polygon or mesh is sampled on chords. So few points are on each that two seldom share one.
    least_fill: float = 0.02
    points_per_chord: float = 0.1
    # Rejection gives way to Markov chains where a sample would cost more random numbers than this.
    rejection_budget: int = 20_000
    # The points of a subset simulation, and how many of them survive each level.
    population: int = 256
    survivors: int = 64
    # Below this fraction of its shapes' area, a Boolean's boundary is found by needles instead.
    least_exposed: float = 0.002
    # A billiard's flights between two samples. Each lasts about three standard deviations.
    flights: int = 4


SAMPLING = SamplingRule()


class ImplicitRegion:
    """Where a `clearance`, whose rounding error is `noise`, is positive. `bounds` hold it.

    `cover` draws uniform points of another set that holds it, and comes with the logarithm of that
    set's volume. It may return fewer points than were asked for, if the volume counts them all.
    """

    def __init__(
        self,
        clearance: Clearance,
        bounds: Floats,
        noise: float,
        cover: tuple[Draw, float] | None = None,
    ) -> None:
        self._signed_distance = clearance
        self._bounds = bounds
        self._noise = noise
        self._dim = bounds.shape[1]
        box = (self._draw_in_bounds, float(np.log(bounds[1] - bounds[0]).sum()))
        self._draw, self._log_cover = box if cover is None or box[1] < cover[1] else cover

    def is_empty(self) -> bool:
        """Whether a search finds no point deeper than rounding."""
        return self._acceptance == 0 and self._population is None

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """n uniform points of the inside."""
        if self._acceptance == 0:
            return _run_chains(self._found_population, self._signed_distance, self._bounds, n, rng)
        return collect(self._accepted, n, self._acceptance, self._dim, rng)

    def sample_boundary(self, n: int, rng: np.random.Generator) -> Floats:
        """n points where short needles, dropped at random, leave the region.

        They are uniform by area, but for a slight deficit within a needle's length of an edge.
        """
        length, rate = self._needles
        return collect(lambda size, rng: self._exits(size, length, rng), n, rate, self._dim, rng)

    def log_area(self) -> float:
        """An estimate by Buffon's argument: needles leave in proportion to area over volume."""
        length, rate = self._needles
        # A normal needle of this deviation crosses an area a from a volume a × length / √(2π).
        return self.log_volume() + math.log(rate * math.sqrt(2 * math.pi) / length)

    def log_volume(self) -> float:
        if self._acceptance == 0:
            return self._found_population.log_volume
        count = math.ceil(min(10_000 / self._acceptance, 8 * _BLOCK / self._dim))
        hits = len(self._accepted(count, np.random.default_rng(1)))
        return self._log_cover + math.log(hits / count)

    @property
    def relative_error(self) -> float:
        """Roughly that of the area and the volume. Each level of a subset simulation adds to it."""
        levels = 0.0 if self._acceptance else abs(self._log_cover - self.log_volume())
        return 0.1 * math.sqrt(1 + levels)

    def _draw_in_bounds(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(self._bounds[0], self._bounds[1], (n, self._dim))

    def _accepted(self, n: int, rng: np.random.Generator) -> Floats:
        points = self._draw(n, rng)
        return points[self._signed_distance(points) > self._noise]

    @cached_property
    def _acceptance(self) -> float:
        """The fraction of the cover that is inside, or 0 if it is too small for rejection."""
        rng = np.random.default_rng(0)
        for count in (256, 4096, 32 * SAMPLING.rejection_budget // self._dim):
            hits = len(self._accepted(count, rng))
            if hits >= 32:  # The fraction is then known to about a fifth.
                return hits / count
        return 0.0

    @cached_property
    def _population(self) -> _Population | None:
        return _subset_simulation(self._signed_distance, self._bounds, self._noise)

    @property
    def _found_population(self) -> _Population:
        if self._population is None:
            raise ValueError(
                "The domain fills too little of its bounds to be sampled. Build it from shapes "
                "that fit it more closely."
            )
        return self._population

    @cached_property
    def _needles(self) -> tuple[float, float]:
        """The needles' standard deviation along each axis, and the fraction of them that leave."""
        rng = np.random.default_rng(0)
        is_cheap = self._acceptance > 0.02 * self._dim
        # Longer needles waste fewer points, but are less even near edges.
        target, count = (0.02, 50_000) if is_cheap else (0.15, 1000)
        points = self.sample(count, rng)
        needles = rng.standard_normal(points.shape)
        length = float(np.quantile(self._signed_distance(points), target))
        for _ in range(50):
            rate = float(np.mean(self._signed_distance(points + length * needles) < 0))
            if target / 1.5 < rate < 1.5 * target:
                break
            length *= target / max(rate, target / 8)
        return length, max(rate, 1 / count)

    def _exits(self, n: int, length: float, rng: np.random.Generator) -> Floats:
        starts = self.sample(n, rng)
        ends = starts + length * rng.standard_normal(starts.shape)
        at_ends = self._signed_distance(ends)
        starts, ends, at_ends = (x[at_ends < 0] for x in (starts, ends, at_ends))
        values = self._signed_distance(starts), at_ends
        return find_crossings(self._signed_distance, starts, ends, values, self._noise)


def collect(draw: Draw, n: int, rate: float, width: int, rng: np.random.Generator) -> Floats:
    """n rows from a `draw` that returns about `rate` of what it is asked for, in small blocks."""
    blocks = [np.empty((0, width))]
    missing = n
    while missing > 0:
        blocks.append(draw(math.ceil(min((1.1 * missing + 8) / rate, _BLOCK / width)), rng))
        missing -= len(blocks[-1])
    return np.concatenate(blocks)[:n]


def find_crossings(
    clearance: Clearance, starts: Floats, ends: Floats, values: tuple[Floats, Floats], noise: float
) -> Floats:
    """A zero on each segment, given `values` of opposite signs at its start and end.

    Secant steps, with a bisection every third round so that kinks and plateaus cannot stall it.
    Each row is solved on its own, so its result does not depend on the others.
    """
    out = np.empty_like(starts)
    rows = np.arange(len(starts))
    at_start, at_end = values
    for count in range(_MAX_ROUNDS):
        fraction = np.full(len(rows), 0.5)
        if count % 3 != 2:
            np.divide(at_start, at_start - at_end, out=fraction, where=at_start != at_end)
        trial = starts + fraction[:, None] * (ends - starts)
        value = clearance(trial)
        out[rows] = trial
        is_open = (np.abs(value) > noise / 8) & (np.abs(ends - starts).max(axis=1) > noise / 8)
        if not is_open.any():
            break
        # The trial becomes the start; the end is whichever old point is on the other side.
        has_crossed = (value > 0) != (at_start > 0)
        ends = np.where(has_crossed[:, None], starts, ends)[is_open]
        # Anderson and Björck's damping of an end that stays put, which keeps the order above one.
        damping = 1 - value / np.where(at_start == 0, np.inf, at_start)
        at_end = np.where(has_crossed, at_start, at_end * np.where(damping > 0, damping, 0.5))
        rows, starts, at_start, at_end = (x[is_open] for x in (rows, trial, value, at_end))
    return out


def choose(log_weights: ArrayLike, n: int, rng: np.random.Generator) -> Integers:
    """n indices, with chances in proportion to weights that may themselves overflow."""
    weights = np.exp(np.subtract(log_weights, np.max(log_weights)))
    return rng.choice(len(weights), n, p=weights / weights.sum())


class _Population(NamedTuple):
    """Points that are close to uniform in a region, and an estimate of its volume."""

    points: Floats
    log_volume: float
    step_sizes: Floats


def _subset_simulation(clearance: Clearance, bounds: Floats, noise: float) -> _Population | None:
    """Climb from the bounding box into the region, or return None if it seems to be empty.

    Each level keeps the deepest quarter of the points, copies them and stirs the copies. A 100-d
    ball, 1e-70 of its box, takes about 120 levels.
    """
    rng = np.random.default_rng(0)
    dim = bounds.shape[1]
    points = rng.uniform(bounds[0], bounds[1], (SAMPLING.population, dim))
    log_volume = float(np.log(bounds[1] - bounds[0]).sum())
    step_sizes = np.array([0.5, 1 / dim, 1 / dim, 1 / dim])
    for _ in range(100 + 10 * dim):
        values = clearance(points)
        level, top = np.sort(values)[[-SAMPLING.survivors, -1]]
        is_last = level > noise
        # The depth still to be gained is about d times the spread of the best values. The region
        # is taken to be empty if a hundred times that would not reach it.
        if top <= noise and (top - level <= noise or top + 100 * dim * (top - level) <= noise):
            return None
        level = noise if is_last else level
        survivors = points[values >= level]
        log_volume += math.log(len(survivors) / SAMPLING.population)
        # Moves tuned to the few survivors themselves would favour them, and bias the volume.
        others = points[np.argsort(values)[: -SAMPLING.survivors]]
        chains = _Chains(clearance, bounds, others, step_sizes)
        points = np.resize(survivors, (SAMPLING.population, dim))
        if is_last:
            return _Population(chains.stir(points, level, rng, 12), log_volume, step_sizes)
        points = chains.stir(points, level, rng, 2)
    return None


def _run_chains(
    population: _Population, clearance: Clearance, bounds: Floats, n: int, rng: np.random.Generator
) -> Floats:
    """n points, each the end of its own chain from a member of the population."""
    chains = _Chains(clearance, bounds, population.points, population.step_sizes.copy())
    points = population.points[rng.integers(SAMPLING.population, size=max(n, 32))]
    blocks = np.array_split(
        points, math.ceil(len(points) / max(SAMPLING.population, 2**16 // bounds.shape[1]))
    )
    return np.concatenate([chains.stir(block, 0.0, rng, 12) for block in blocks])[:n]


class _Chains:
    """Four Metropolis moves that keep the uniform law, and suit round, boxy and other regions."""

    def __init__(
        self, clearance: Clearance, bounds: Floats, typical: Floats, step_sizes: Floats
    ) -> None:
        self._signed_distance = clearance
        self._bounds = bounds
        self._step_sizes = step_sizes
        self._center = typical.mean(axis=0)
        spread = np.maximum(typical.std(axis=0), 1e-14 * (bounds[1] - bounds[0]))
        # Noise in the spread would turn a ball's rotations into poor ones.
        self._spread = spread if spread.max() > 2 * spread.min() else spread.mean()

    def stir(self, points: Floats, level: float, rng: np.random.Generator, effort: int) -> Floats:
        """Move points within {clearance >= level} until squared jumps sum to `effort` variances."""
        points = points.copy()
        moves = (self._turn, self._stretch, self._shift, self._redraw)
        travel = 0.0
        for count in range(1, effort**2 + 8):
            for kind, move in enumerate(moves):
                trial = move(points, self._step_sizes[kind], rng)
                is_taken = self._signed_distance(trial) >= level
                is_taken &= ((trial >= self._bounds[0]) & (trial <= self._bounds[1])).all(axis=1)
                jumps = (trial[is_taken] - points[is_taken]) / self._spread
                points[is_taken] = trial[is_taken]
                travel += float(np.vdot(jumps, jumps)) / points.size
                rate = np.count_nonzero(jumps.any(axis=1)) / len(points)
                # Each kind of move adapts its size until about 30% of the moves are taken.
                self._step_sizes[kind] = min(self._step_sizes[kind] * math.exp(rate - 0.3), 1.0)
            if travel >= effort and count >= effort:
                break
        return points

    def _turn(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        """At a fixed distance from the centre, which suits a ball."""
        arms = (points - self._center) / self._spread
        lengths = np.maximum(np.linalg.norm(arms, axis=1, keepdims=True), 1e-100)
        turned = rng.standard_normal(arms.shape) * (size / math.sqrt(arms.shape[1]))
        turned += arms * (math.sqrt(1 - size**2) / lengths)
        turned *= lengths / np.linalg.norm(turned, axis=1, keepdims=True)
        return self._center + self._spread * turned

    def _stretch(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        """Along the ray from the centre, accepted by the Jacobian exp(d × growth)."""
        growth = size * rng.standard_normal((len(points), 1))
        is_allowed = points.shape[1] * growth > -rng.standard_exponential(growth.shape)
        return points + (points - self._center) * (np.expm1(growth) * is_allowed)

    def _shift(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        return points + 4 * size * self._spread * (rng.random(points.shape) - 0.5)

    def _redraw(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        """Some coordinates afresh, which suits a box."""
        dim = points.shape[1]
        axes = rng.permutation(dim)[: max(1, round(size * dim))]
        trial = points.copy()
        trial[:, axes] = rng.uniform(
            self._bounds[0, axes], self._bounds[1, axes], (len(points), len(axes))
        )
        return trial
