"""Finds where a function jumps or kinks, from its values alone, by zooming in.

A jump is a change that keeps its size while the bracket that holds it shrinks. `locate_jumps` cuts
each bracket into pieces, and keeps the piece whose change is farthest from the median, so that a
steady slope does not hide a small jump. It works on any surface onto which a probe projects.

On a straight grid of step h, the fourth difference is about hᵐ across a jump in the m-th
derivative, and h⁴ elsewhere. `kinks_on_segments` zooms in on the largest, and reads m from its
rate of decay.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ._maxima import Probe, Probes


@dataclass(frozen=True)
class BreakTuning:
    #: The pieces of a bracket. Fewer take more calls, and more take more points.
    n_pieces: int = 8
    #: Seventeen rounds reach rounding, and a sharp corner takes several times that.
    most_rounds: int = 80
    #: The shifts tried at a corner, and the rounds in a row that may fail to get round it.
    n_detours: int = 16
    most_stalls: int = 5
    #: A jump keeps this fraction of its size in the last round. The root x^⅛ keeps 0.77.
    persistence: float = 0.9
    #: A kink's decay is measured between these rounds: at about 1e-2 and 1e-4 of the segment.
    judged_rounds: tuple[int, int] = (1, 3)
    #: Relative to the values' size. It allows for cancellation, as in exp(x) − 100.
    noise: float = 1e-11
    #: A kink's plane is put through points this fraction of its ball's radius apart.
    tangent_step: float = 1e-3


@dataclass(frozen=True, eq=False)
class Jumps(Record):
    """The two ends of each bracket, and the index of the bracket that it shrank from."""

    first: Probes
    second: Probes
    rows: Integers

    @property
    def sizes(self) -> Floats:
        return np.abs(self.second.values - self.first.values)

    @property
    def gaps(self) -> Floats:
        return np.linalg.norm(self.second.points - self.first.points, axis=1)


def locate_jumps(
    probe: Probe,
    first: Probes,
    second: Probes,
    resolution: float,
    least: float,
    tuning: BreakTuning = BreakTuning(),
) -> Jumps:
    """The brackets in which a change of over `least` remains at a length of `resolution`.

    The ends are what the probe gave. A change to or from NaN is no jump. A coarse resolution also
    finds changes that are fast but continuous.
    """
    rng = np.random.default_rng(0)
    brackets = Jumps(first, second, np.arange(len(first)))
    found = [brackets.take(slice(0))]
    stalls = np.zeros(len(first), np.intp)
    for _ in range(tuning.most_rounds):
        if not len(brackets):
            break
        before = brackets
        pieces = _oddest_pieces(probe, before, least, tuning.n_pieces)
        is_cornered = pieces.gaps > 2.5 / tuning.n_pieces * before.gaps
        detours = _round_corners(probe, pieces.take(is_cornered), tuning.n_detours, rng)
        brackets = Jumps.joined(pieces.take(~is_cornered), detours)
        brackets = brackets.take(np.argsort(brackets.rows))
        is_stalled = brackets.gaps > 0.7 * before.gaps
        stalls[brackets.rows] = np.where(is_stalled, stalls[brackets.rows] + 1, 0)
        is_large = brackets.sizes > least
        is_short = brackets.gaps <= resolution
        persists = brackets.sizes >= tuning.persistence * before.sizes
        found.append(brackets.take(is_large & is_short & persists))
        has_given_up = stalls[brackets.rows] > tuning.most_stalls
        brackets = brackets.take(is_large & ~is_short & ~has_given_up)
    jumps = Jumps.joined(*found)
    return jumps.take(np.argsort(jumps.rows))


def _with_points_between(probe: Probe, brackets: Jumps, between: Floats) -> tuple[Probes, Integers]:
    """The ends and these points (n, k, d), with each bracket's indices (n, k + 2) in order."""
    n, k, dim = between.shape
    probes = Probes.joined(brackets.first, probe(between.reshape(-1, dim)), brackets.second)
    rows = np.arange(n)
    inner = n + np.arange(n * k).reshape(n, k)
    return probes, np.column_stack([rows, inner, n + n * k + rows])


def _oddest_pieces(probe: Probe, brackets: Jumps, least: float, n_pieces: int) -> Jumps:
    """Each bracket's piece with the most unusual change, or a single point if it has none."""
    starts = brackets.first.points[:, None]
    chords = brackets.second.points[:, None] - starts
    fractions = np.arange(1, n_pieces)[:, None] / n_pieces
    probes, index = _with_points_between(probe, brackets, starts + fractions * chords)
    changes = np.nan_to_num(np.diff(probes.values[index], axis=1))
    excess = np.abs(changes - np.median(changes, axis=1, keepdims=True))
    rows = np.arange(len(brackets))
    firsts = excess.argmax(axis=1)
    seconds = np.where(excess[rows, firsts] > least, firsts + 1, firsts)
    return Jumps(probes.take(index[rows, firsts]), probes.take(index[rows, seconds]), brackets.rows)


def _round_corners(probe: Probe, brackets: Jumps, count: int, rng: np.random.Generator) -> Jumps:
    """Shorter brackets, for those whose chord cuts off a corner of the surface.

    No point of such a chord projects near the corner, so its ends and middle are shifted sideways.
    Each point sides with the end whose value is nearer, and the closest opposite pair is kept.
    """
    if not len(brackets):
        return brackets
    n, dim = brackets.first.points.shape
    chords = (brackets.second.points - brackets.first.points)[:, None]
    gaps = brackets.gaps[:, None, None]
    shifts = rng.standard_normal((n, count, dim)) / np.sqrt(dim)
    shifts -= chords * (shifts * chords).sum(axis=2, keepdims=True) / gaps**2
    shifts *= gaps * 2 ** rng.uniform(-1, 4, (n, count, 1))
    starts = brackets.first.points[:, None] + shifts
    shifted = np.hstack([starts, starts + chords / 2, starts + chords])
    probes, index = _with_points_between(probe, brackets, shifted)
    values = probes.values[index]
    leaning = np.abs(values - values[:, :1]) - np.abs(values - values[:, -1:])
    are_opposite = (leaning < 0)[:, :, None] & (leaning >= 0)[:, None]
    points = probes.points[index]
    gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=3)
    closest = np.where(are_opposite, gaps, np.inf).reshape(n, -1).argmin(axis=1)
    firsts, seconds = np.divmod(closest, index.shape[1])
    rows = np.arange(n)
    return Jumps(probes.take(index[rows, firsts]), probes.take(index[rows, seconds]), brackets.rows)


@dataclass(frozen=True, eq=False)
class Kinks(Record):
    """Tangent planes, by a point and a unit normal, and the order of the derivative that jumps."""

    points: Floats
    normals: Floats
    orders: Integers


# Each round keeps one stencil, which is 4 of the 32 intervals. Seventeen rounds reach rounding.
_GRID = np.linspace(-1.0, 1.0, 33)
_ZOOM = 8.0
_N_ZOOMS = 17
_HIGHEST_ORDER = 2


def kinks_on_segments(
    function: Callable[[Floats], Floats],
    centres: Floats,
    halves: Floats,
    tuning: BreakTuning = BreakTuning(),
) -> tuple[Booleans, Floats, Integers]:
    """On each segment centre ± half: whether there is a kink, the strongest one, and its order."""
    centres = centres.copy()
    halves = halves.copy()
    strengths = np.zeros((_N_ZOOMS, len(centres)))
    noise = np.ones(len(centres))
    rows = np.arange(len(centres))
    for step in range(_N_ZOOMS):
        if not len(rows):
            break
        grid = centres[rows, None] + _GRID[:, None] * halves[rows, None]
        values = function(grid.reshape(-1, grid.shape[2])).reshape(grid.shape[:2])
        if step == 0:
            noise = tuning.noise * np.abs(values).max(axis=1) + 1e-290
        differences = np.abs(np.diff(values, 4, axis=1))
        strengths[step, rows] = differences.max(axis=1)
        is_clear = strengths[step, rows] > noise[rows]
        rows = rows[is_clear]
        centres[rows] += _GRID[differences[is_clear].argmax(axis=1) + 2, None] * halves[rows]
        halves[rows] /= _ZOOM
    first, last = tuning.judged_rounds
    ratios = np.maximum(strengths[first], noise) / np.maximum(strengths[last], noise)
    decay = np.log(ratios) / np.log(_ZOOM) / (last - first)
    orders = np.maximum(np.rint(decay), 0).astype(np.int64)
    return (strengths[last] > noise) & (orders <= _HIGHEST_ORDER), centres, orders


def find_kinks(
    function: Callable[[Floats], Floats],
    centres: Floats,
    radii: Floats,
    directions: Floats,
    most: int,
    tuning: BreakTuning = BreakTuning(),
) -> Kinks:
    """Planes along which the function jumps or kinks. It is called only within the balls."""
    dim = centres.shape[1]
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    halves = 0.9 * radii[:, None] * directions
    is_found, points, orders = kinks_on_segments(function, centres, halves, tuning)
    rows = np.flatnonzero(is_found)[:most]
    kinks = Kinks(points[rows], directions[rows], orders[rows])
    if dim == 1 or not len(rows):
        return kinks

    # Parallel segments on either side meet the same surface, and their crossings give its slopes.
    across = np.linalg.svd(kinks.normals[:, None])[2][:, 1:]
    steps = tuning.tangent_step * radii[rows, None, None]
    beside = kinks.points[:, None] + steps * np.hstack([across, -across])
    short = np.repeat(halves[rows] / 20, 2 * (dim - 1), axis=0)
    is_found, crossings, _ = kinks_on_segments(function, beside.reshape(-1, dim), short, tuning)
    ahead, behind = np.split(crossings.reshape(beside.shape), 2, axis=1)
    normals = np.linalg.svd(ahead - behind)[2][:, -1]
    return kinks.replace(normals=normals).take(is_found.reshape(len(rows), -1).all(axis=1))
