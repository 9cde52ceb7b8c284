"""Searches for a predictor's largest errors: at corners, edges and peaks, then by climbing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arguments import Floats
from ._deadline import Deadline
from ._labeller import Labeller
from ._labels import Labels, joined
from ._member import Member
from ._points import LOW_DIMENSION, deep_points, layer_points, scatter

#: How bad each label is: the size of its error, less any allowance.
Sizes = Callable[[Labels], Floats]

_N_CLIMBERS = 32
_N_MOVES = 12
# Lengths as shares of the domain's size. From far away, the nearest boundary point is a corner.
_FINEST = 1e-7
_FARTHEST = 30.0
# Climbers start this far apart, as a share of each column's range.
_SEPARATION = 0.04
# In many dimensions, this share of the moves inside is along chords to other starts.
_AIMED_SHARE = 0.75


def search_boundary(
    sizes: Sizes, labeller: Labeller, starts: Labels, n: int, rng: np.random.Generator
) -> Labels:
    """The worst of about n boundary points, from different places and with the worst first."""

    def moved(rows: Floats) -> Labels:
        steps = labeller.scattered(rows, rng, finest=_FINEST, widest=1.0, some_axes=True)
        return labeller.on_boundary(steps)

    special = labeller.on_boundary(special_points(labeller, n // 4, rng)).known()
    return _climb(sizes, joined(starts, special), moved, 3 * n // 4, Deadline(None))


def search_interior(
    sizes: Sizes,
    labeller: Labeller,
    near: Floats,
    n: int,
    n_walks: int | None,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Labels:
    """The same for about n labelled interior points. Some start beside the rows `near`.

    The starts are returned too: among noisy labels, a lucky climber may outrank the worst point.
    """
    dim = labeller.dim

    def moved(rows: Floats) -> Labels:
        steps = labeller.scattered(rows, rng, finest=1e-5)
        if dim > LOW_DIMENSION:
            # Few random moves change what the error depends on. Those towards other starts do.
            aimed = np.flatnonzero(rng.random(len(rows)) < _AIMED_SHARE)
            chords = (rng.choice(starts.points, len(aimed)) - rows[aimed])[:, :dim]
            steps[aimed, :dim] = rows[aimed, :dim] + rng.normal(0, 0.15, (len(aimed), 1)) * chords
        steps, admitted = labeller.moved_inside(steps)
        found = Labels(steps, np.full(len(rows), np.nan), np.zeros(len(rows)))
        _, found.values[admitted], found.std[admitted] = labeller.label(steps[admitted], n_walks)
        return found

    share = n // (48 if len(labeller.ridges) else 12) + 1
    guesses = [
        special_points(labeller, 2 * share, rng),
        near.repeat(share // (len(near) + 1) + 1, 0),
    ]
    rows, admitted = labeller.moved_inside(labeller.scattered(np.vstack(guesses), rng, finest=1e-6))
    spread = [labeller.interior(draw, share, rng) for draw in (layer_points, deep_points)]
    spread += [labeller.inwards(guesses[1], rng), labeller.beside_peaks(3 * share, rng)]
    if len(labeller.ridges):
        spread.append(labeller.inwards(labeller.far_along_ridges(n // 2 + 1, rng), rng))
    rows = np.vstack([inner_peaks(labeller), rng.permutation(np.vstack([rows[admitted], *spread]))])
    starts = labeller.label_until(deadline.part(0.5), rows, n_walks)
    return joined(_climb(sizes, starts, moved, n - len(rows), deadline), starts)


def special_points(labeller: Labeller, n: int, rng: np.random.Generator) -> Floats:
    """Rows at corners and edges of the boundary, and at and around jumps and peaks of the data."""

    def draw(member: Member, count: int) -> Floats:
        domain = member.domain
        places = member.peaks
        around = scatter(domain, domain.sample(count, rng), rng, finest=0.03, widest=_FARTHEST)
        points = member.on_boundary(around)[:, :-1]
        if member.jump is not None:
            places = np.vstack([places, member.jump.points])
        if not len(places):
            return points
        copies = places[rng.integers(len(places), size=count // 3 + 1)]
        return np.vstack([points, places, scatter(domain, copies, rng, finest=1e-5)])

    return labeller.draw(draw, max(n, 1), rng)


def inner_peaks(labeller: Labeller) -> Floats:
    rows = [
        np.append(peak, member.parameters)
        for member in labeller.members
        for peak in member.peaks[member.admits(member.peaks)]
    ]
    return np.reshape(rows, (len(rows), labeller.dim + len(labeller.members[0].parameters)))


def worst_apart(labels: Labels, sizes: Floats, n: int) -> np.ndarray:
    """The indices of up to n of the worst labels, no two of which are close, the worst first."""
    order = np.argsort(-sizes, kind="stable")[: 200 * n]
    spans = np.ptp(labels.points, axis=0)
    places = labels.points[order] / np.where(spans > 0, spans, 1.0)
    chosen = list[int]()
    while len(order) and len(chosen) < n:
        chosen.append(order[0])
        is_far = np.abs(places - places[0]).max(axis=1) > _SEPARATION
        order = order[is_far]
        places = places[is_far]
    return np.array(chosen, int)


def _climb(
    sizes: Sizes, starts: Labels, moved: Callable[[Floats], Labels], n: int, deadline: Deadline
) -> Labels:
    """Random search from the worst starts, for n moves. A move with a NaN label is passed over."""
    if not len(starts.values):
        return starts
    heights = sizes(starts)
    chosen = worst_apart(starts, heights, int(np.clip(n // (8 * _N_MOVES), 4, _N_CLIMBERS)))
    climbers = starts.take(chosen)
    heights = heights[chosen]
    rows = np.arange(len(chosen))
    for _ in range(n // (len(rows) * _N_MOVES)):
        if not deadline.left():
            break
        moves = moved(np.repeat(climbers.points, _N_MOVES, axis=0))
        reached = np.full(len(moves.values), -np.inf)
        known = np.isfinite(moves.values)
        reached[known] = sizes(moves.take(known))
        best = rows * _N_MOVES + reached.reshape(len(rows), -1).argmax(axis=1)
        is_higher = reached[best] > heights
        for old, new in zip((*climbers, heights), (*moves, reached), strict=True):
            old[is_higher] = new[best[is_higher]]
    return climbers.take(np.argsort(-heights, kind="stable"))
