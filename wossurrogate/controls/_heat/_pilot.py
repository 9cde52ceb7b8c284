"""A few rough timed walks from all over the domain, on which any control can be tried."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ...walks import Walker
from .._variate import ControlVariate
from ._ends import Ends
from ._region import Region

_WALKS_PER_START = 4
# A control is judged by ratios of variances, which a thick shell and an early stop hardly change.
_SHELL = 0.02
_MOST_STEPS = 200
_MOST_STEPS_WITH_WALLS = 1000


class Pilot:
    """The walks' ends, their contacts with walls, and their source samples.

    Attributes
    ----------
    ends : Ends
        The contacts too.
    scale : float
        The size of the payoffs.
    lasting : float
        The mean weight with which walks reach the horizon.
    visits_per_walk, contacts_per_walk : float
        How often a walk samples the source, and how often it meets a wall.
    """

    def __init__(self, region: Region, walker: Walker, n_walks: int) -> None:
        source = region.problem.data.source
        n_starts = n_walks // _WALKS_PER_START
        places = region.inner(n_starts)
        points = region.points(places)
        levels = np.repeat(region.levels(places), _WALKS_PER_START)
        shells = _SHELL * np.minimum(walker.radii(points), walker.scales.smallest)
        has_walls = walker.problem.walls is not None
        seed = int(region.rng.integers(2**63))
        counts = np.full(n_starts, _WALKS_PER_START)
        starts = walker.starts(points, seed, shell=None if has_walls else shells)

        self._source_payoffs = np.zeros(len(levels))
        self.lasting = 0.0
        self._visits: list[tuple[Integers, Floats, Floats, Floats]] = []
        ends = []
        owners = []
        factors = []
        for block in walker.run(
            starts, counts, _MOST_STEPS_WITH_WALLS if has_walls else _MOST_STEPS
        ):
            if not (count := len(block.walks)):
                continue
            walks = block.walks.astype(np.intp)
            weights = np.ones(count) if block.weights is None else block.weights
            self.lasting += (block.field == "terminal") * weights.sum() / len(levels)
            weights = weights / levels[walks]
            if block.points is None:
                self._source_payoffs[walks] += weights * (source.constant or 0.0)
                continue
            points = block.points.copy()
            times = np.full(count, region.horizon) if block.times is None else block.times.copy()
            if block.field == "source":
                self._visits.append((walks, weights, points, times))
                np.add.at(self._source_payoffs, walks, weights * source(block.points, block.times))
            else:
                ends.append(region.ends_at(points, times, block.parts))
                owners.append(walks)
                factors.append(weights)
        self.ends = Ends.joined(*ends)
        self._owners = np.concatenate(owners)
        self._factors = np.concatenate(factors)
        self.visits_per_walk = sum(len(visit[0]) for visit in self._visits) / len(levels)
        self.contacts_per_walk = float(self.ends.is_on_wall.sum()) / len(levels)
        paid = np.append(self._by_walk(self.ends.values), self._source_payoffs)
        self.scale = float(np.abs(paid).max())

    def variance(self, control: ControlVariate, scale: float) -> float:
        """The mean variance of one walk, in units of scale²."""
        payoffs = self._by_walk(self.ends.values - self.ends.of(control))
        if not control.covers_source:
            payoffs += self._source_payoffs
        if control.source is not None:
            for walks, weights, points, times in self._visits:
                np.subtract.at(payoffs, walks, weights * control.source(points, times))
        return float((payoffs / scale).reshape(-1, _WALKS_PER_START).var(axis=1, ddof=1).mean())

    def _by_walk(self, values: Floats) -> Floats:
        sums = np.bincount(self._owners, self._factors * values, len(self._source_payoffs))
        return sums.astype(np.float64, copy=False)
