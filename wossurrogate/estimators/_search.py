"""Searches for features of the data that are too narrow for a uniform sample to meet.

Both searches give places with the logarithm of the length, area or volume that each stands for.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..formulas import Formula, Interval
from ..walks import Samples
from ._contributions import Contribution
from ._solver import Solver

# No search looks closer than this share of the domain's size.
_RESOLUTION = 1e-12
# A climb keeps the best quarter of its points at each level, and moves them twice.
_CLIMBERS = 128
_KEPT = 32
_SWEEPS = 2
_MOST_LEVELS = 60
# It ends once height × measure has fallen to this share of its largest.
_SPENT = 0.02
# Boxes are bisected until there are this many. Each term of a formula then keeps an eighth at
# random, and always the few where its bounds are the most extreme.
_BOXES = 1024
_BOXES_FOR_A_TERM = 128
_SURE_BOXES = 8
# A long formula gets fewer rounds: this many over its size, but within these limits.
_ROUNDS_TIMES_SIZE = 8000
_ROUNDS = (12, 60)
# A term is resolved on a box if its bounds there exceed the values seen by less than this many
# times their range, or than this share of their size.
_RANGES = 4.0
_SHARE_OF_SIZE = 0.5
# A round's most extreme few values do not count as seen, and smaller boxes measure their extent.
_FEW_FOUND = 8


class Places(NamedTuple):
    """Rows of coordinates followed by a time, the boundary part of each, and the payoff there."""

    rows: Floats
    parts: Integers
    values: Floats

    def take(self, index: Integers | Booleans) -> Self:
        return type(self)(self.rows[index], self.parts[index], self.values[index])

    @classmethod
    def joined(cls, *pieces: Self) -> Self:
        return cls._make(np.concatenate(arrays) for arrays in zip(*pieces, strict=True))


@dataclass(frozen=True)
class Region:
    """Where one field is paid: on the boundary or inside, between two times."""

    solver: Solver
    contribution: Contribution

    @property
    def bounds(self) -> Floats:
        return np.column_stack([self.solver.problem.domain.bounds, self.contribution.times])

    @property
    def dim(self) -> int:
        return self.solver.problem.domain.dim - self.contribution.is_on_boundary

    @cached_property
    def log_total(self) -> float:
        """About its area or volume, with any places that are not paid."""
        domain = self.solver.problem.domain
        extent = np.ptp(domain.bounds, axis=0)
        if not domain.has_exact_area and not domain.is_open:
            # In many dimensions a shape fills next to none of its bounding box. A uniform point
            # has no more entropy than a normal one of the same variances, which bounds the volume.
            spread = self.solver.walker.scales.points.std(axis=0)
            extent = np.minimum(extent, math.sqrt(2 * math.pi * math.e) * spread)
        of_box = float(np.log(extent).sum())
        if self.contribution.is_on_boundary:
            of_box += math.log((2 / extent).sum())
        if not domain.has_exact_area or (domain.is_open and not self.contribution.is_on_boundary):
            return of_box
        if self.contribution.is_on_boundary:
            return domain.log_area()
        return min(of_box, domain.log_area() + math.log(2 * self.solver.walker.scales.depth))

    def log_measure(self, widths: Floats) -> Floats:
        """The region's measure in boxes of these widths, times their share of its time."""
        logs = np.log(widths[:, :-1])
        span = self.contribution.times[1] - self.contribution.times[0]
        measure = logs.sum(axis=1) + (np.log(widths[:, -1] / span) if span else 0.0)
        if self.contribution.is_on_boundary:
            # The boxes that may meet a boundary fill a layer as thick as their diagonal.
            measure -= np.log(np.linalg.norm(widths[:, :-1], axis=1))
        return measure

    def at(self, rows: Floats, parts: Integers) -> Places:
        """The field at some rows, or NaN where it is not paid. It is discounted to time 0."""
        points = np.array(rows[:, :-1], order="F")
        times = rows[:, -1].copy()
        values = np.empty(0)
        if self.contribution.field == "wall":
            values = self.solver.wall_payoffs(points, parts, times)
        elif len(rows):
            values = self.solver.field(
                Samples(self.contribution.field, np.arange(len(rows)), None, points, times, parts)  # type: ignore[arg-type]
            )
        if len(rows) and self.contribution.field == "source":
            values = values * self.solver.walker.scales.source_factors(rows[:, :-1])
        if (problem := self.solver.walker.problem).is_timed:
            values = values * np.exp(-problem.killing * problem.time_scale * rows[:, -1])
        return Places(rows, parts, values)

    def near(self, rows: Floats) -> tuple[Places, Booleans]:
        """The places that are paid, among the rows or their boundary points, and their mask."""
        domain = self.solver.problem.domain
        (first, last) = self.contribution.times
        # Times are reflected, as clipping alone would give an instant the weight of an interval.
        times = last - np.abs(last - first - np.abs(rows[:, -1] - first))
        rows = np.clip(np.column_stack([rows[:, :-1], times]), *self.bounds)
        parts = np.zeros(len(rows), np.int64)
        is_kept = np.ones(len(rows), bool)
        if self.contribution.is_on_boundary:
            rows[:, :-1], parts[:] = domain.closest_points(rows[:, :-1])
        else:
            is_kept = domain.signed_distance_bound(rows[:, :-1]) > 0
        places = self.at(rows[is_kept], parts[is_kept])
        is_kept[is_kept.copy()] = is_paid = ~np.isnan(places.values)
        return places.take(is_paid), is_kept

    def may_meet(self, low: Floats, high: Floats) -> Booleans:
        low = low[:, :-1]
        high = high[:, :-1]
        clearance = self.solver.problem.domain.signed_distance_bound((low + high) / 2)
        gap = np.abs(clearance) if self.contribution.is_on_boundary else -clearance
        return gap <= np.linalg.norm(high - low, axis=1) / 2

    def formulas(self) -> list[tuple[int, Formula]]:
        """Those that vary, each with its index among the boundary's fields."""
        data = self.solver.problem.data
        if self.contribution.field == "wall":
            walls = enumerate(data.boundary.walls, len(data.boundary.fields))
            fields = [(index, field) for index, wall in walls for field in wall]
        else:
            paid = getattr(data, self.contribution.field)
            fields = list(enumerate(getattr(paid, "fields", [paid])))
        return [(i, f.formula) for i, f in fields if f.formula and f.constant is None]

    def is_given_by(self, index: int, places: Places) -> Booleans:
        if not self.contribution.is_on_boundary:
            return np.ones(len(places.parts), bool)
        return self.solver.problem.data.boundary.field_indices(places.parts) == index


def climb(
    region: Region, sample: Places, log_measure: float, sign: int, rng: np.random.Generator
) -> Iterator[tuple[Places, Floats]]:
    """Follow sign × payoff upwards from a uniform sample of this measure, by subset simulation.

    The points above a level wander within the set above it, which gives the share of that set that
    lies above the next level.
    """
    extent = np.ptp(region.bounds, axis=0)
    base = np.median(sign * sample.values)
    step = len(sample.values) ** (-1 / max(region.dim, 1))
    largest_log_mass = -math.inf
    for n_levels in range(_MOST_LEVELS + 1):
        heights = sign * sample.values
        level = max(np.partition(heights, -_KEPT - 1)[-_KEPT - 1], base)
        log_mass = log_measure + math.log(max(heights.max() - base, 1e-320))
        largest_log_mass = max(largest_log_mass, log_mass) if n_levels else -math.inf
        is_spent = log_mass < largest_log_mass + math.log(_SPENT) or step < _RESOLUTION
        level = math.inf if is_spent or n_levels == _MOST_LEVELS else level
        if n_levels:
            below = sample.take(heights <= level)
            yield below, np.full(len(below.values), log_measure - math.log(_CLIMBERS))
        if not len(best := np.flatnonzero(heights > level)):
            return
        log_measure += math.log(len(best) / len(heights))
        sample = sample.take(np.resize(best, _CLIMBERS))
        for _ in range(_SWEEPS):
            steps = step * 2 ** rng.uniform(-3, 2, _CLIMBERS)
            moves = steps[:, None] * extent * rng.standard_normal(sample.rows.shape)
            tried, is_kept = region.near(sample.rows + moves)
            is_above = sign * tried.values > level
            moved = np.flatnonzero(is_kept)[is_above]
            for array, new in zip(sample, tried, strict=True):
                array[moved] = new[is_above]
            # Settles where about half of the moves are accepted.
            step = min(step * 16 ** (len(moved) / _CLIMBERS - 0.5), 0.25)


def bisect(
    region: Region, index: int, formula: Formula, sample: Places, rng: np.random.Generator
) -> Iterator[tuple[Places, Floats]]:
    """Bisect boxes until every term of a formula has been seen about as far out as its bounds.

    Each term is followed apart from the others, so a narrow one is found although the formula as a
    whole varies more elsewhere. Where a term has too many boxes, a weighted sample of them goes on.
    """
    seen = _ranges(formula, sample.take(region.is_given_by(index, sample)).rows)
    extent = np.ptp(region.bounds, axis=0)
    unmeasured = []
    # Boxes tend to cubes. Inside the domain, they need no cut along an axis that no term reads.
    units = np.full(len(extent), np.inf)
    units[formula.columns] = extent[:-1].max()
    if region.contribution.is_on_boundary:
        units[:-1] = extent[:-1].max()
    units[-1] = extent[-1] if extent[-1] and -1 in formula.columns else np.inf
    (low, high) = region.bounds[:, None]
    log_weights = np.zeros(1)

    for _ in range(int(np.clip(_ROUNDS_TIMES_SIZE / formula.size, *_ROUNDS))):
        chances = _chances(formula, low, high, seen)
        rows = np.flatnonzero(rng.random(len(low)) < chances)
        rows = rows[((high - low)[rows] / units).max(axis=1) > _RESOLUTION]
        if not len(rows):
            break
        low = low[rows]
        high = high[rows]
        log_weights = log_weights[rows] - np.log(chances[rows])
        for _ in range(max(int(math.log2(_BOXES / len(low))), 1)):
            low, high = _halved(low, high, units, rng)
            log_weights = np.tile(log_weights, 2)
        rows = np.flatnonzero(region.may_meet(low, high) & (high > low)[:, :-1].all(axis=1))
        if not len(rows):
            break
        low = low[rows]
        high = high[rows]
        log_weights = log_weights[rows]

        places, is_kept = region.near(rng.uniform(low, high))
        is_own = region.is_given_by(index, places)
        places = places.take(is_own)
        boxes = np.flatnonzero(is_kept)[is_own]
        log_measures = log_weights[boxes] + region.log_measure((high - low)[boxes])
        is_new, is_beyond = np.zeros((2, len(boxes)), bool)
        for term, extremes in zip(formula.terms(list(places.rows.T)), seen, strict=True):
            is_new |= _exceeds(term, term, extremes)
            common = np.sort(term[np.isfinite(term)])[_FEW_FOUND:-_FEW_FOUND]
            extremes[:] = _range(np.append(common, extremes))
            is_beyond |= _exceeds(term, term, extremes)
        if (is_measured := is_new & ~is_beyond).any():
            yield places.take(is_measured), log_measures[is_measured]
        if is_new.any():
            unmeasured = [(places.take(is_beyond), log_measures[is_beyond])] * bool(is_beyond.any())
    yield from unmeasured


def _range(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (finite.min(), finite.max()) if len(finite) else (math.nan, math.nan)


def _ranges(formula: Formula, rows: Floats) -> Floats:
    return np.array([_range(term) for term in formula.terms(list(rows.T))]).reshape(-1, 2)


def _exceeds(low: Floats, high: Floats, seen: Floats) -> Booleans:
    slack = max(_RANGES * (seen[1] - seen[0]), _SHARE_OF_SIZE * np.abs(seen).max())
    return (low < seen[0] - slack) | (high > seen[1] + slack)


def _chances(formula: Formula, low: Floats, high: Floats, seen: Floats) -> Floats:
    """The probability with which each box goes on: 0 if every term is resolved on it."""
    chances = np.zeros(len(low))
    boxes = [Interval(*ends) for ends in zip(low.T, high.T, strict=True)]
    for bounds, extremes in zip(formula.terms(boxes), seen, strict=True):
        if (is_open := _exceeds(bounds.low, bounds.high, extremes)).any():
            chances[is_open] = np.maximum(chances[is_open], _BOXES_FOR_A_TERM / is_open.sum())
            excess = np.maximum(bounds.high - extremes[1], extremes[0] - bounds.low)
            chances[
                np.argsort(np.where(is_open, -excess, np.inf))[: min(_SURE_BOXES, is_open.sum())]
            ] = 1
    return np.minimum(chances, 1.0)


def _halved(
    low: Floats, high: Floats, units: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each box cut across its longest side, off centre, as features favour round coordinates."""
    rows = np.arange(len(low))
    axes = np.argmax((high - low) / units, axis=1)
    cuts = low[rows, axes] + rng.uniform(0.45, 0.55) * (high - low)[rows, axes]
    low = np.tile(low, (2, 1))
    high = np.tile(high, (2, 1))
    high[rows, axes] = low[len(rows) + rows, axes] = cuts
    return low, high
