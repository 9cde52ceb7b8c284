"""Covers the set on which a function is high, however small that is, by branch and bound.

An upper bound on each box, as from interval arithmetic, discards the boxes in which the function
stays below a threshold. A box is kept whole once it is hit, by a random point above the threshold,
or touches a hit box that is no smaller. All others are halved. So this ends by itself, with boxes
about as thick as the set. The threshold rises with the highest value seen, which cuts off tails.

Where that takes too many boxes, as for a thin shell, the last complete cover is kept. A random
choice of its boxes then goes on, each weighted by the inverse of its chance (Russian roulette).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ._maxima import Probe


@dataclass(frozen=True, eq=False)
class Boxes(Record):
    """Corners of shape (n, d), and the logarithm of how many like it each box stands for."""

    low: Floats
    high: Floats
    log_weights: Floats

    @classmethod
    def of(cls, bounds: Floats) -> Self:
        """The one box with these corners, of shape (2, d)."""
        return cls(bounds[:1], bounds[1:], np.zeros(1))

    @property
    def widths(self) -> Floats:
        return self.high - self.low

    @property
    def centres(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def hull(self) -> Floats:
        return np.array([self.low.min(axis=0), self.high.max(axis=0)])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """`count` uniform points in the first box, then as many in the next, and so on."""
        fractions = rng.random((len(self), count, self.low.shape[1]))
        return (self.low[:, None] + fractions * self.widths[:, None]).reshape(-1, self.low.shape[1])

    def halved(self, units: Floats, rng: np.random.Generator, at_least: int = 0) -> Self:
        """Each box cut across its longest side in these units, until there are `at_least` so many.

        The cuts are off centre, as features favour round coordinates.
        """
        rows = np.arange(len(self))
        axes = np.argmax(self.widths / units, axis=1)
        cuts = self.low[rows, axes] + rng.uniform(0.45, 0.55) * self.widths[rows, axes]
        halves = self.joined(self, self)
        halves.high[rows, axes] = cuts
        halves.low[len(self) + rows, axes] = cuts
        return halves.halved(units, rng, at_least) if 0 < len(halves) < at_least else halves

    def touch(self, others: Boxes) -> Booleans:
        """For each box and each of the others, whether they have a point in common."""
        touches = np.ones((len(self), len(others)), bool)
        for axis in range(self.low.shape[1]):
            touches &= self.low[:, axis, None] <= others.high[:, axis]
            touches &= self.high[:, axis, None] >= others.low[:, axis]
        return touches

    def groups(self) -> Integers:
        """A label for each box, such that the hulls of the groups do not touch."""
        count, labels = connected_components(self.touch(self), directed=False)
        if count in (1, len(self)):
            return labels
        hulls = np.array([self.take(labels == label).hull for label in range(count)])
        return Boxes(hulls[:, 0], hulls[:, 1], np.zeros(count)).groups()[labels]


class Cover(NamedTuple):
    """One piece of a set: a box that holds it, of shape (2, d), and disjoint boxes that fill it.

    If the cells' `log_weights` are not all 0, they are a random choice among such boxes.
    """

    bounds: Floats
    cells: Boxes


@dataclass(frozen=True)
class CoverTuning:
    #: The set ends where the function has fallen to this fraction of its highest value.
    tail: float = 1e-6
    #: With this many points, a box is mostly hit once a fifth of it is in the set.
    n_points: int = 4
    #: Fewer boxes than this cost about the same, in NumPy's overhead.
    batch: int = 256
    #: The most boxes of a complete cover: grouping them takes their number squared.
    most_boxes: int = 4096
    #: Under roulette, the boxes with the highest bounds always go on.
    n_sure: int = 8
    #: From 1e10 times a feature's size down to it takes about five rounds for each axis.
    most_rounds: int = 200
    #: A round of roulette halves each box twice. A set that is never hit takes all of them.
    most_roulette_rounds: int = 60
    #: No box gets thinner than this fraction of its coordinates, or of `units`.
    resolution: float = 1e-12
    #: A pole is followed down to boxes of this size, in `units`, and then counts as a summit.
    pole_size: float = 1e-2
    #: In the end no cell is longer than this fraction of its piece, which tightens the hull.
    finest: float = 1 / 8


def interval_search(
    probe: Probe,
    bound: Callable[[Boxes], Floats],
    bounds: Floats,
    units: Floats,
    floor: float,
    rng: np.random.Generator,
    tuning: CoverTuning = CoverTuning(),
) -> list[Cover]:
    """The separate pieces of the set within `bounds` on which the probe's values exceed `floor`.

    `bound` gives an upper bound of the values on each box. Boxes tend to cubes in `units`, and are
    not cut along an axis whose unit is infinite.
    """
    search = _Search(probe, bound, units, floor, rng, tuning)
    cells = search.run(Boxes.of(bounds))
    if not len(cells):
        return []
    if search.complete is not None:
        cover = search.complete.take(bound(search.complete) > search.threshold)
        pieces = [Cover(each.hull, _within(cells, each.hull)) for each in _pieces(cover)]
        return [piece for piece in pieces if len(piece.cells)]
    tight = [search.tightened(each) for each in _pieces(cells)]
    return [Cover(each.hull, each) for piece in tight for each in _pieces(piece)]


def _pieces(boxes: Boxes) -> list[Boxes]:
    labels = boxes.groups() if len(boxes) else np.empty(0, np.intp)
    return [boxes.take(labels == label) for label in np.unique(labels)]


def _within(boxes: Boxes, bounds: Floats) -> Boxes:
    return boxes.take(((bounds[0] <= boxes.low) & (boxes.high <= bounds[1])).all(axis=1))


@dataclass(frozen=True, eq=False)
class _Seen(Record):
    """Boxes, each with its upper bound and the highest value seen in it."""

    boxes: Boxes
    upper: Floats
    highest: Floats


@dataclass
class _Search:
    probe: Probe
    bound: Callable[[Boxes], Floats]
    units: Floats
    threshold: float
    rng: np.random.Generator
    tuning: CoverTuning
    #: The last cover before roulette began, if it did.
    complete: Boxes | None = None

    def run(self, whole: Boxes) -> Boxes:
        """The boxes in which a value above the threshold was seen."""
        tuning = self.tuning
        kept = _Seen(whole, np.zeros(1), np.zeros(1)).take(slice(0))
        unresolved = whole
        tallest = 0.0
        n_roulettes = 0
        for _ in range(tuning.most_rounds):
            new = self._look(unresolved.halved(self.units, self.rng, tuning.batch))
            tallest = new.highest.max(initial=tallest)
            self.threshold = max(self.threshold, tuning.tail * tallest)
            seen = _Seen.joined(kept, new)
            seen = seen.take(seen.upper > self.threshold)
            # The summit is resolved too, as it sets the threshold. A pole has none.
            is_long = (seen.boxes.widths / self.units).max(axis=1) > tuning.pole_size
            may_be_summit = (seen.upper > 2 * tallest) & (np.isfinite(seen.upper) | is_long)
            is_open = ~self._is_hit_or_rim(seen) | may_be_summit
            is_open &= self._can_halve(seen.boxes)
            if self.complete is None and len(seen) + is_open.sum() > tuning.most_boxes:
                self.complete = seen.boxes
            kept = seen.take(~is_open)
            unresolved = self._roulette(seen.take(is_open))
            if not len(unresolved):
                return kept.boxes
            n_roulettes += len(unresolved) < is_open.sum()
            if n_roulettes > tuning.most_roulette_rounds:
                break
        if self.complete is None:
            self.complete = seen.boxes
        return seen.boxes.take(seen.highest > self.threshold)

    def tightened(self, cells: Boxes) -> Boxes:
        """The cells of one piece, cut finer, without those that the bound then excludes."""
        for _ in range(12 * np.isfinite(self.units).sum()):
            size = (np.ptp(cells.hull, axis=0) / self.units).max()
            is_long = (cells.widths / self.units).max(axis=1) > self.tuning.finest * size
            is_long &= self._can_halve(cells)
            if not 0 < is_long.sum() < self.tuning.most_boxes / 8:
                break
            halves = cells.take(is_long).halved(self.units, self.rng)
            halves = halves.take(self.bound(halves) > self.threshold)
            cells = Boxes.joined(cells.take(~is_long), halves)
            if not len(cells):
                break
        return cells

    def _look(self, boxes: Boxes) -> _Seen:
        upper = self.bound(boxes)
        is_high = upper > self.threshold
        boxes = boxes.take(is_high)
        count = self.tuning.n_points
        values = self.probe(boxes.draw(count, self.rng)).values if len(boxes) else np.empty(0)
        values = np.where(np.isfinite(values), values, 0.0)
        upper = upper[is_high]
        # A probe may move a point out of its box, to a value that the box cannot hold.
        return _Seen(boxes, upper, np.minimum(values.reshape(-1, count).max(axis=1), upper))

    def _is_hit_or_rim(self, seen: _Seen) -> Booleans:
        is_hit = seen.highest > self.threshold
        sizes = (seen.boxes.widths / self.units).max(axis=1)
        touches = seen.boxes.take(~is_hit).touch(seen.boxes.take(is_hit))
        is_kept = is_hit.copy()
        is_kept[~is_hit] = (touches & (sizes[~is_hit, None] <= sizes[is_hit])).any(axis=1)
        return is_kept

    def _can_halve(self, boxes: Boxes) -> Booleans:
        sizes = np.maximum(np.abs(boxes.centres) / self.units, 1.0).max(axis=1)
        return (boxes.widths / self.units).max(axis=1) > self.tuning.resolution * sizes

    def _roulette(self, seen: _Seen) -> Boxes:
        count = self.tuning.batch // 4
        if self.complete is None or len(seen) <= count:
            return seen.boxes
        chances = np.full(len(seen), count / len(seen))
        chances[np.argsort(-seen.upper, kind="stable")[: self.tuning.n_sure]] = 1.0
        boxes = seen.boxes.replace(log_weights=seen.boxes.log_weights - np.log(chances))
        return boxes.take(self.rng.random(len(seen)) < chances)
