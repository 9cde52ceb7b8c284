"""A few rough timed walks from all over the domain, on which any control can be tried."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ...problems import data_of
from ...walks import Walker
from .._variate import ControlVariate
from ._region import Ends, Region

_WALKS_PER_START = 4
# A control is judged by ratios of variances, which a thick shell and an early stop hardly change.
_SHELL = 0.02
_MOST_STEPS = 200


class Pilot:
    """The walks' ends, in the order of the walks, and their source samples.

    Attributes
    ----------
    ends : Ends
    scale : float
        The size of the payoffs.
    visits_per_walk : float
        How often a walk samples the source.
    """

    def __init__(self, region: Region, walker: Walker, n_walks: int) -> None:
        data, n_starts = data_of(region.problem), n_walks // _WALKS_PER_START
        places = region.inner(n_starts)
        points, levels = region.points(places), np.repeat(region.levels(places), _WALKS_PER_START)
        radii = walker.problem.distances(points)
        shells = _SHELL * np.minimum(radii, walker.scales.smallest)
        starts = walker.starts(points, int(region.rng.integers(2**63)), shell=shells)
        self._source_payoffs = np.zeros(n_starts * _WALKS_PER_START)
        self._visits: list[tuple[Integers, Floats, Floats, Floats]] = []
        ends, order = [], []
        for block in walker.run(starts, np.full(n_starts, _WALKS_PER_START), _MOST_STEPS):
            if not (count := len(block.walks)):
                continue
            walks = block.walks.astype(np.intp)
            weights = np.ones(count) if block.weights is None else block.weights.copy()
            weights /= levels[walks]
            if block.points is None:
                self._source_payoffs[walks] += weights * (data.source.constant or 0.0)
                continue
            points = block.points.copy()
            times = np.full(count, region.horizon) if block.times is None else block.times.copy()
            if block.field == "source":
                self._visits.append((walks, weights, points, times))
                values = data.source(block.points, block.times)
                np.add.at(self._source_payoffs, walks, weights * values)
                continue
            if block.parts is None:
                values = data.terminal(block.points)
            else:
                values = data.boundary(block.points, block.parts, block.times)
            ends.append(Ends(points, times, np.array(values), weights, np.ones(count)))
            order.append(walks)
        self.ends = Ends.joined(*ends).take(np.argsort(np.concatenate(order)))
        self.visits_per_walk = sum(len(visit[0]) for visit in self._visits) / len(self.ends.times)
        paid = np.append(self.ends.weights * self.ends.values, self._source_payoffs)
        self.scale = float(np.abs(paid).max())

    def variance(self, control: ControlVariate, scale: float) -> float:
        """The mean variance of one walk, in units of scale²."""
        ends = self.ends
        payoffs = ends.weights * (ends.values - control(ends.points, ends.times))
        if not control.covers_source:
            payoffs += self._source_payoffs
        if control.source is not None:
            for walks, weights, points, times in self._visits:
                np.subtract.at(payoffs, walks, weights * control.source(points, times))
        return float((payoffs / scale).reshape(-1, _WALKS_PER_START).var(axis=1, ddof=1).mean())
