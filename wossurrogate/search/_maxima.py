"""Two ways up a function: to its local maxima, and through its level sets with their measures.

`maximise` is a random search: each climber moves to the best of a few trials, if that is higher.

`climb` is subset simulation (Au and Beck, 2001). Given points that are uniform in {f > a},
the fraction of them above a higher level b estimates |f > b| / |f > a|. Those are copied, and
stirred by Metropolis moves that stay above b, which makes them uniform in {f > b}. So k levels
reach, and measure, a set that is 4⁻ᵏ of the whole.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._records import Record


@dataclass(frozen=True, eq=False)
class Probes(Record):
    """A function's values at some points.

    Attributes
    ----------
    points : ndarray of shape (n, d)
    values : ndarray of shape (n,)
        NaN where the function is not defined.
    labels : ndarray or None
        Anything that should travel with each point, such as the index of its part of a boundary.
    log_measures : ndarray of shape (n,) or None
        The logarithm of the length, area or volume that each point stands for.
    """

    points: Floats
    values: Floats
    labels: np.ndarray | None = None
    log_measures: Floats | None = None

    def defined(self) -> Self:
        return self.take(~np.isnan(self.values))

    def overwritten(self, rows: Integers | Booleans, others: Self) -> Self:
        """A copy in which the others take the place of these rows."""
        index = np.arange(len(self))
        index[rows] = len(self) + np.arange(len(others))
        return self.joined(self, others).take(index)


#: Evaluates a function for each row of an array. It may first move a row, as onto a surface.
Probe: TypeAlias = Callable[[Floats], Probes]
#: Gives a trial point for each row of an array.
Proposal: TypeAlias = Callable[[Floats, np.random.Generator], Floats]


def probe_of(function: Callable[[Floats], Floats]) -> Probe:
    """The probe that moves no point."""
    return lambda points: Probes(points, function(points.copy()))


@contextmanager
def ignoring_undefined() -> Iterator[None]:
    """Leave the block quietly if a user's function fails, at places that may never matter.

    Only what functions raise outside their range of validity is passed over.
    """
    with suppress(ValueError, LookupError, ArithmeticError), np.errstate(all="ignore"):
        yield


def random_steps(extent: Floats, shortest: float = 1e-6) -> Proposal:
    """Normal steps, from `shortest` times the extent to all of it, evenly in their logarithm."""

    def propose(points: Floats, rng: np.random.Generator) -> Floats:
        lengths = shortest ** rng.random((len(points), 1)) / math.sqrt(len(extent))
        return points + lengths * extent * rng.standard_normal(points.shape)

    return propose


def maximise(
    probe: Probe,
    starts: Probes,
    propose: Proposal,
    rng: np.random.Generator,
    n_rounds: int,
    n_trials: int = 8,
) -> Probes:
    """Where each start has climbed to, after rounds of `n_trials` trials for each."""
    climbers = starts
    firsts = n_trials * np.arange(len(starts))
    for _ in range(n_rounds):
        if not len(climbers):
            break
        trials = probe(propose(np.repeat(climbers.points, n_trials, axis=0), rng))
        heights = np.where(np.isnan(trials.values), -np.inf, trials.values)
        best = firsts + heights.reshape(-1, n_trials).argmax(axis=1)
        is_higher = heights[best] > climbers.values
        climbers = climbers.overwritten(is_higher, trials.take(best[is_higher]))
    return climbers


def spread_out(points: Floats, count: int, least_gap: float = 0.0) -> Integers:
    """Up to `count` rows: the first, and then always the farthest from those already chosen."""
    chosen: list[int] = []
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count and gaps.max(initial=0.0) > least_gap:
        chosen.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen, np.intp)


@dataclass(frozen=True)
class ClimbTuning:
    #: The points at each level. They give each level's measure to about 15%.
    size: int = 128
    #: Moves at each level: enough to part the copies.
    n_sweeps: int = 2
    #: 4⁻⁶⁰ is below any set that rounding leaves in 3-d.
    most_levels: int = 60
    #: Higher sets hold next to nothing once height × measure is this fraction of its largest.
    spent: float = 0.02
    #: Shorter steps, relative to the extent, would be lost in rounding.
    shortest_step: float = 1e-12


def climb(
    probe: Probe,
    sample: Probes,
    log_measure: float,
    extent: Floats,
    rng: np.random.Generator,
    tuning: ClimbTuning = ClimbTuning(),
) -> Iterator[Probes]:
    """Follow the values upwards from a sample, with no NaN, that is uniform on this measure.

    It yields the points between each level and the next, with their `log_measures`. The first are
    the sample's own, less its highest. `extent` is the region's width along each axis.
    """
    base = float(np.median(sample.values))
    step = len(sample) ** (-1 / len(extent))

    def stir(points: Probes, level: float) -> Probes:
        nonlocal step
        for _ in range(tuning.n_sweeps):
            lengths = step * 2 ** rng.uniform(-3, 2, (len(points), 1))
            moves = lengths * extent * rng.standard_normal(points.points.shape)
            trials = probe(points.points + moves)
            is_taken = trials.values > level
            points = points.overwritten(is_taken, trials.take(is_taken))
            # This settles where about half of the moves are taken.
            step = min(step * 16 ** (is_taken.mean() - 0.5), 0.25)
        return points

    largest_log_mass = -math.inf
    points = sample
    for count in range(tuning.most_levels + 1):
        log_mass = log_measure + math.log(max(points.values.max() - base, 1e-320))
        if count:
            largest_log_mass = max(largest_log_mass, log_mass)
        is_spent = log_mass < largest_log_mass + math.log(tuning.spent)
        level = math.inf
        if not (is_spent or step < tuning.shortest_step or count == tuning.most_levels):
            rank = max(len(points) - tuning.size // 4 - 1, 0)
            level = max(float(np.partition(points.values, rank)[rank]), base)
        below = points.take(points.values <= level)
        yield below.replace(log_measures=np.full(len(below), log_measure - math.log(len(points))))
        above = np.flatnonzero(points.values > level)
        if not len(above):
            return
        log_measure += math.log(len(above) / len(points))
        points = stir(points.take(np.resize(above, tuning.size)), level)
