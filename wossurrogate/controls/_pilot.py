"""A few rough walks from all over the domain, on which any control can be tried.

The walks are run once. What they meet is kept as `Rows`, so a walk's payoff under a control is the
sum of its rows' misfits, plus what is left of the source at its visits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from .._arguments import Floats, Integers
from .._records import Record
from ..walks import Walker
from ._control import Control
from ._rows import Rows, Sampler


@dataclass(frozen=True)
class PilotTuning:
    #: The walks from each start, whose scatter gives the variance there.
    walks_per_start: int = 4
    #: In distances to the boundary. A control is judged by ratios of variances, which a thick shell
    #: and an early stop hardly change.
    shell: float = 0.02


TUNING = PilotTuning()


@dataclass(frozen=True, eq=False)
class Encounters(Record):
    """All of some walks' `Samples` of one field."""

    walks: Integers
    weights: Floats
    points: Floats | None
    times: Floats | None
    parts: Integers | None
    conormals: Floats | None


def rough_walks(walker: Walker, points: Floats, seed: int, max_steps: int) -> dict[str, Encounters]:
    """By field, what a few walks from each point meet."""
    shells = None
    if walker.problem.walls is None:
        radii = walker.radii(points)
        shells = TUNING.shell * np.minimum(radii, walker.scales.smallest)
    starts = walker.starts(points, seed, shell=shells)
    blocks: dict[str, list[Encounters]] = {}
    for samples in walker.run(starts, np.full(len(points), TUNING.walks_per_start), max_steps):
        if not len(samples.walks):
            continue
        weights = np.ones(len(samples.walks)) if samples.weights is None else samples.weights
        where = samples.points, samples.times, samples.parts, samples.conormals
        block = Encounters(samples.walks.astype(np.intp), weights, *where)
        # The walks go on to overwrite their arrays, and `take` copies them.
        blocks.setdefault(samples.field, []).append(block.take(np.arange(len(block))))
    return {field: Encounters.joined(*several) for field, several in blocks.items()}


class Pilot:
    """Payoffs are divided by the sampler's level at each walk's start.

    Attributes
    ----------
    rows : Rows
        The walks' ends and their contacts with walls, each with its walk's weight there.
    scale : float
        The largest payoff.
    lasting : float
        The mean weight with which walks reach the horizon.
    visits_per_walk, contacts_per_walk : float
        How often a walk of at most `max_steps` samples the source, and how often it meets a wall.
    """

    def __init__(self, sampler: Sampler, n_walks: int, max_steps: int) -> None:
        self.sampler = sampler
        self.max_steps = max_steps
        starts = sampler.inner(n_walks // TUNING.walks_per_start)
        self._levels = np.repeat(sampler.levels(starts), TUNING.walks_per_start)
        count = len(self._levels)
        points = sampler.operator.to_points(starts)
        seed = int(sampler.rng.integers(2**63))
        met = sampler.walker.attempt(
            partial(rough_walks, points=points, seed=seed, max_steps=max_steps)
        )
        self.lasting = met["terminal"].weights.sum() / count if "terminal" in met else 0.0
        self.contacts_per_walk = len(met.get("wall", ())) / count

        self._visits = met.pop("source", None)
        self.visits_per_walk = len(self._visits or ()) / count
        self._source_payoffs = self._given_source_payoffs()

        several = [sampler.dirichlet_rows(*sampler.project(starts[:0]))]
        owners: list[Integers] = [np.empty(0, np.intp)]
        for field, encounters in met.items():
            rows, walks = self._rows_of(field, encounters)
            several.append(rows)
            owners.append(walks)
        self.rows = Rows.joined(*several)
        n_rows = len(self.rows)
        entries = np.ones(n_rows), (np.concatenate(owners), np.arange(n_rows))
        self._sums_by_walk = csr_array(entries, shape=(count, n_rows))
        payoffs = np.append(self._sums_by_walk @ self.rows.values, self._source_payoffs)
        self.scale = float(np.abs(payoffs).max())

    def deviations(self, terms: Floats) -> Floats:
        """Each walk's sum of terms, which run over `rows`, about its mean."""
        return self._about_means(self._sums_by_walk @ terms)

    def source_deviations(self, control: Control) -> Floats:
        """The same for what the control leaves of the source."""
        if control.covers_source:
            return np.zeros(len(self._levels))
        payoffs = self._source_payoffs
        visits = self._visits
        if control.source is not None and visits is not None and visits.points is not None:
            payoffs = payoffs - self._over_visits(control.source(visits.points, visits.times))
        # Roulette on a walk's many samples divides their variance by about the fraction kept.
        return self._about_means(payoffs) / control.source_fraction**0.5

    def _rows_of(self, field: str, met: Encounters) -> tuple[Rows, Integers]:
        sampler = self.sampler
        if field == "boundary" and sampler.walls is not None:
            # A walk that is cut short beside a wall has no value there.
            met = met.take(~sampler.problem.data.boundary.is_wall[met.parts])
        assert met.points is not None
        if met.parts is None:
            rows = sampler.terminal_rows(met.points)
        elif met.conormals is None:
            rows = sampler.dirichlet_rows(met.points, met.parts, met.times)
        else:
            rows = sampler.wall_rows(met.points, met.parts, met.times, met.conormals)
        return rows.weighted(met.weights / self._levels[met.walks]), met.walks

    def _given_source_payoffs(self) -> Floats:
        source = self.sampler.problem.data.source
        if self._visits is None:
            return np.zeros(len(self._levels))
        if self._visits.points is None:
            return self._over_visits(source.constant or 0.0)
        return self._over_visits(source(self._visits.points.copy(), self._visits.times))

    def _over_visits(self, values: Floats | float) -> Floats:
        assert self._visits is not None
        terms = self._visits.weights * values
        return np.bincount(self._visits.walks, terms, len(self._levels)) / self._levels

    def _about_means(self, payoffs: Floats) -> Floats:
        """Less the mean at each start, and scaled so that their mean square is the variance."""
        if self.sampler.walls is not None and self.sampler.problem.horizon is None:
            return payoffs  # Roulette, later in these walks, turns their mean into variance.
        grouped = payoffs.reshape(-1, TUNING.walks_per_start)
        deviations = (grouped - grouped.mean(axis=1, keepdims=True)).ravel()
        return deviations * np.sqrt(TUNING.walks_per_start / (TUNING.walks_per_start - 1))
