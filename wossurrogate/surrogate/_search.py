"""Searches for a predictor's largest errors: at corners, edges and peaks, then by climbing.

In each round a climber tries some random moves, and takes the best if that is higher. In many
dimensions the error is close to a sum over the axes, so the other moves that gained are added up,
and their sum is a move of the next round. There the search also has stages, after each of which
only the higher half of the climbers go on.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from ._labeller import Labeller
from ._labels import Labels, Predictor
from ._points import (
    LOW_DIMENSION,
    Member,
    boundary_points,
    deep_points,
    layer_points,
    scatter,
    uniform_points,
)
from ._settings import Deadline

#: How bad each label is: the size of its error, less any allowance.
Sizes = Callable[[Labels], Floats]


@dataclass(frozen=True)
class ClimbTuning:
    #: The error has many hills, so there are as many climbers, within these limits, as leaves each
    #: so many rounds in the first stage. Above 3-d it has one for each column.
    n_climbers: tuple[int, int] = (4, 32)
    fewest_rounds: int = 8
    #: The stages above 3-d. Each has the same number of moves in all.
    n_stages: int = 3
    #: The moves that each climber tries in a round. They are labelled in one call.
    n_moves: int = 12
    #: How far apart climbers start, as a fraction of some column's range.
    separation: float = 0.04
    #: In many dimensions few random moves change what the error depends on. This fraction of the
    #: moves inside is along chords to other starts, which do: without directions in the data, and
    #: with. The others are along one axis, as a tensor train's errors add over the axes.
    aimed: tuple[float, float] = (0.2, 0.75)


_CLIMB = ClimbTuning()


def search_boundary(
    sizes: Sizes,
    labeller: Labeller,
    starts: Labels,
    n: int,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Labels:
    """The worst of about n boundary points, each from a different place."""

    def propose(rows: Floats) -> Floats:
        steps = labeller.scattered(rows, rng, finest=1e-7, widest=1.0, some_axes=True)
        if labeller.dim > LOW_DIMENSION:
            steps[::2] = _along_one_axis(labeller, rows[::2], rng)
        return steps

    special = labeller.on_boundary(special_points(labeller, n // 4, rng)).known()
    starts = Labels.joined(starts, special)
    return _climb(sizes, starts, labeller.on_boundary, propose, 3 * n // 4, deadline)


def search_interior(
    sizes: Sizes,
    labeller: Labeller,
    near: Floats,
    n: int,
    n_walks: int,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Labels:
    """The same for about n labelled interior points. Some start beside the rows `near`.

    The starts are returned too: among noisy labels, a lucky climber may outrank the worst point.
    """
    dim = labeller.dim
    rows = _interior_starts(labeller, near, n, rng)
    starts = labeller.label(rows, n_walks, deadline.part(0.5))

    def propose(rows: Floats) -> Floats:
        if dim <= LOW_DIMENSION:
            steps = labeller.scattered(rows, rng, finest=1e-5)
        else:
            steps = _along_one_axis(labeller, rows, rng)
            aimed = np.flatnonzero(
                rng.random(len(rows)) < _CLIMB.aimed[len(labeller.directions) > 0]
            )
            chords = (rng.choice(starts.points, len(aimed)) - rows[aimed])[:, :dim]
            steps[aimed, :dim] = rows[aimed, :dim] + rng.normal(0, 0.15, (len(aimed), 1)) * chords
        return steps

    def label(steps: Floats) -> Labels:
        steps = labeller.moved(Member.moved_inside, steps)
        admitted = np.flatnonzero(labeller.admits(steps))
        labels = labeller.label(steps[admitted], n_walks, deadline)
        found = Labels.exact(steps, np.full(len(steps), np.nan))
        found.values[admitted[: len(labels)]] = labels.values
        return found

    climbers = _climb(sizes, starts, label, propose, n - len(rows), deadline)
    return Labels.joined(climbers, starts)


def _along_one_axis(labeller: Labeller, rows: Floats, rng: np.random.Generator) -> Floats:
    """Each row with one coordinate moved, by 0.3% of the domain's width up to all of it."""
    axes = rng.integers(labeller.dim, size=len(rows))
    widths = np.ptp(labeller.members[0].domain.bounds, axis=0)[axes]
    moved = rows.copy()
    lengths = rng.choice([-1, 1], len(rows)) * 10 ** rng.uniform(-2.5, 0, len(rows))
    moved[np.arange(len(rows)), axes] += widths * lengths
    return moved


def _interior_starts(labeller: Labeller, near: Floats, n: int, rng: np.random.Generator) -> Floats:
    """The peaks, then in random order about half of a search's n rows."""
    unit = n // (48 if len(labeller.directions) else 12) + 1
    copies = near.repeat(unit // (len(near) + 1) + 1, axis=0)
    guesses = np.vstack([special_points(labeller, 2 * unit, rng), copies])
    guesses = labeller.scattered(guesses, rng, finest=1e-6)
    rows = [
        labeller.inside(guesses),
        labeller.interior(layer_points, unit, rng),
        labeller.interior(deep_points, unit, rng),
        labeller.inwards(copies, rng),
        labeller.beside_peaks(3 * unit, rng),
        labeller.inwards(labeller.far_along_directions(n // 2 + 1, rng), rng),
    ]
    return np.vstack([labeller.inner_peaks(), rng.permutation(np.vstack(rows))])


def special_points(labeller: Labeller, n: int, rng: np.random.Generator) -> Floats:
    """Rows at corners and edges of the boundary, and at and around jumps and peaks of the data."""

    def draw(member: Member, count: int) -> Floats:
        domain = member.domain
        # From far away, the closest boundary point is a corner; or along a few axes, a pole.
        around = domain.sample(count, rng)
        n_poles = count // 2 if domain.dim > LOW_DIMENSION else 0
        around[n_poles:] = scatter(domain, around[n_poles:], rng, finest=0.03, widest=30.0)
        around[:n_poles] = scatter(domain, around[:n_poles], rng, 0.3, 30.0, some_axes=True)
        points = member.on_boundary(around)[:, :-1]
        places = np.vstack([member.peaks, member.jump_sides.points[:, : domain.dim]])
        if not len(places):
            return points
        copies = rng.choice(places, count // 3 + 1)
        return np.vstack([points, places, scatter(domain, copies, rng, finest=1e-5)])

    return labeller.draw(draw, max(n, 1), rng)


def dense_points(labeller: Labeller, n: int, rng: np.random.Generator) -> Floats:
    """About n interior rows: uniform ones, and clouds of every size about the boundary's points."""
    on_boundary = labeller.draw(
        lambda member, count: boundary_points(member.domain, count, rng)[0], n // 4, rng
    )
    centres = [on_boundary, special_points(labeller, n // 4, rng)]
    landmarks = labeller.landmarks(rng)
    centres.append(landmarks.repeat(n // 4 // (len(landmarks) + 1) + 1, axis=0))
    clouds = labeller.scattered(np.vstack(centres), rng, finest=1e-7, widest=0.03)
    uniform = labeller.interior(uniform_points, n // 4, rng)
    return np.vstack([labeller.inside(clouds), uniform, labeller.beside_peaks(n // 8, rng)])


def rough_points(
    network: Predictor, labeller: Labeller, n: int, n_evaluations: float, rng: np.random.Generator
) -> Floats:
    """The n of many random rows at which a network has the largest fourth differences.

    Inside the domain the solution is smooth, so a bump in a trained network is most likely an
    error. This needs no walks, so it finds what noisy labels hide.
    """
    steps = np.array([0.02, 0.06, 0.12]) * labeller.members[0].size
    n_each = int(np.clip(n_evaluations / (4 * labeller.dim), 2 * n, 400 * n) / len(steps)) + 4
    found = []
    for step, wanted in zip(steps, np.array_split(np.arange(n), len(steps)), strict=True):
        deep = labeller.interior(deep_points, n_each // 3, rng)
        rows = np.vstack([labeller.interior(uniform_points, n_each - len(deep), rng), deep])
        depths = labeller.apply(lambda member, points: member.domain.distance(points), rows)
        lengths = np.minimum(step, depths / 2)
        total = 6 * labeller.dim * network(rows)
        for axis in np.eye(labeller.dim, labeller.n_columns):
            for multiple, weight in ((-2, 1), (-1, -4), (1, -4), (2, 1)):
                total += weight * network(rows + np.outer(multiple * lengths, axis))
        found.append(rows[np.argsort(-np.abs(total), kind="stable")[: len(wanted)]])
    return np.vstack(found)


def worst_apart(points: Floats, sizes: Floats, n: int) -> Integers:
    """The indices of up to n of the worst points, no two of which are close, the worst first."""
    order = np.argsort(-sizes, kind="stable")[: 200 * n]
    spans = np.ptp(points, axis=0)
    places = points[order] / np.where(spans > 0, spans, 1.0)
    chosen = list[int]()
    while len(order) and len(chosen) < n:
        chosen.append(order[0])
        is_far = np.abs(places - places[0]).max(axis=1) > _CLIMB.separation
        order = order[is_far]
        places = places[is_far]
    return np.array(chosen, int)


def _climb(
    sizes: Sizes,
    starts: Labels,
    label: Callable[[Floats], Labels],
    propose: Callable[[Floats], Floats],
    n: int,
    deadline: Deadline,
) -> Labels:
    """Climb from the worst starts, for n moves in all. `label` may move its rows, or give NaN."""
    if not len(starts):
        return starts
    n_columns = starts.points.shape[1]
    n_stages = 1 if n_columns <= LOW_DIMENSION else _CLIMB.n_stages
    n_climbs = n // (n_stages * _CLIMB.n_moves)
    count = int(np.clip(n_climbs // max(_CLIMB.fewest_rounds, n_columns), *_CLIMB.n_climbers))
    climbers = _Climbers(starts, sizes, count)
    for stage in range(n_stages):
        rows = climbers.highest(len(climbers.heights) >> stage or 1)
        for _ in range(n_climbs // len(rows)):
            if deadline.left():
                climbers.advance(rows, label, propose)
    return Labels.exact(climbers.points, climbers.values)


class _Climbers:
    """Their points, their labels' values, and their heights, which are the sizes of the errors."""

    def __init__(self, starts: Labels, sizes: Sizes, count: int) -> None:
        self._sizes = sizes
        heights = self._heights_of(starts)
        chosen = worst_apart(starts.points, heights, count)
        self.points = starts.points[chosen]
        self.values = starts.values[chosen]
        self.heights = heights[chosen]
        #: The sum of the last round's moves that gained, but were not taken.
        self._passed_over = np.zeros_like(self.points)

    def highest(self, count: int) -> Integers:
        return np.argsort(-self.heights, kind="stable")[:count]

    def advance(
        self, rows: Integers, label: Callable[[Floats], Labels], propose: Callable[[Floats], Floats]
    ) -> None:
        """One round for these climbers."""
        here = self.points[rows]
        moves = propose(here.repeat(_CLIMB.n_moves, axis=0))
        has_sum = self._passed_over[rows].any(axis=1)
        moves[:: _CLIMB.n_moves][has_sum] = (here + self._passed_over[rows])[has_sum]
        trials = label(moves)
        heights = self._heights_of(trials)
        has_gained = heights > self.heights[rows].repeat(_CLIMB.n_moves)
        best = heights.reshape(len(rows), -1).argmax(axis=1) + _CLIMB.n_moves * np.arange(len(rows))
        movers = rows[has_gained[best]]
        best = best[has_gained[best]]
        self.points[movers] = trials.points[best]
        self.values[movers] = trials.values[best]
        self.heights[movers] = heights[best]

        has_gained[best] = False
        steps = trials.points.reshape(len(rows), _CLIMB.n_moves, -1) - here[:, None]
        self._passed_over[rows] = np.sum(steps, axis=1, where=has_gained.reshape(len(rows), -1, 1))

    def _heights_of(self, labels: Labels) -> Floats:
        heights = np.full(len(labels), -np.inf)
        is_known = np.isfinite(labels.values)
        heights[is_known] = self._sizes(labels.take(is_known))
        return heights
