"""What walks could be paid, and where: each field less the control variate, at many places.

A field is surveyed at a uniform sample, and on the narrow peaks that `problem.features` has found
in the data. `_floor` turns the places into the floor of an error bar.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..domains import Windowed
from ..problems import Peak
from ..search import Probes, ignoring_undefined
from ..walks import Samples, Walker, step_ratio
from ._solver import Solver


@dataclass(frozen=True)
class SurveyTuning:
    #: The uniform sample has this many points for each walk, so it meets rarer features, ...
    points_per_walk: int = 16
    #: ... within these limits. The least is enough to plan a control variate.
    fewest_points: int = 1024
    most_points: int = 65_536
    #: It holds no more numbers than this, and far fewer where each point takes a search.
    most_coordinates: int = 2**18
    #: Of those points, the floor weighs this many at each extreme, and this many of the others.
    n_extremes: int = 256
    n_others: int = 1536
    #: A part is tiny below this fraction of the parts' mean area. Its landmarks may then draw far
    #: more walks than their area would.
    tiny_part: float = 0.05
    #: A ball of this many times the measure of one place holds some place, all but surely.
    cells: float = 8.0
    #: Of a hundred walks, the longest lasts about this many times the time in which they decay by a
    #: factor of e. Fewer than one in a million lasts as many times longer again.
    decay_times: float = 4.0
    most_pilot_steps: int = 4096


TUNING = SurveyTuning()

# For each field, the data whose narrow peaks may show in it.
_DATA = {
    "boundary": ("boundary",),
    "wall": ("wall", "transfer"),
    "source": ("source", "concentrated", "diffusivity", "drift", "killing"),
    "terminal": ("terminal",),
}


def survey_size(n_walks: int, has_tolerance: bool) -> int:
    wanted = TUNING.most_points if has_tolerance else TUNING.points_per_walk * n_walks
    return min(wanted, TUNING.most_points)


class Contribution(NamedTuple):
    """One kind of `Samples`, over one span of time. Its field is NaN where it is not paid.

    Attributes
    ----------
    field : str
        The `Samples.field`.
    is_on_boundary : bool
    times : tuple of two floats
    decay_rate : float
        The rate at which the fraction of walks that are still under way falls with time.
    is_late : bool
        Whether only rare walks last until these times.
    sample_weight, total_weight : float
        For a field of which a walk sums many samples: the most that it collects in one visit to a
        place, and what it typically collects in all, per unit of the field. Both are 0 for a field
        that is paid once, at the walk's end.
    """

    field: Literal["boundary", "source", "terminal", "wall"]
    is_on_boundary: bool
    times: tuple[float, float]
    decay_rate: float
    is_late: bool = False
    sample_weight: float = 0.0
    total_weight: float = 0.0

    @property
    def is_summed(self) -> bool:
        return self.total_weight > 0


def contributions(solver: Solver) -> list[Contribution]:
    """All that a walk may be paid, with the late times last."""
    walker = solver.walker
    scales = walker.scales
    horizon = solver.problem.horizon or math.inf
    longest = min(walker.attempt(_longest_walk), horizon) if walker.problem.is_timed else 0.0
    early = 0.0, min(scales.lifetime, longest)
    late = early[1], min(horizon, TUNING.decay_times * longest)
    decay_rate = TUNING.decay_times / longest if 0 < longest < horizon else 0.0

    listed = [Contribution("boundary", True, early, decay_rate)]
    crossings = 1.0
    if walker.problem.walls is not None:
        # A walk takes about 1/θ² steps to cross the length on which a wall's data act.
        crossings = max(walker.steps_per_walk * float(step_ratio(1)) ** 2, 1.0)
        weights = 1.0, crossings
        listed.append(Contribution("wall", True, early, decay_rate, False, *weights))
    if solver.constant_source != 0:
        weights = scales.longest_step, crossings * scales.lifetime
        listed.append(Contribution("source", False, early, decay_rate, False, *weights))
    later = [each._replace(times=late, is_late=True) for each in listed if late[1] > late[0]]
    if horizon < math.inf:
        listed.append(Contribution("terminal", False, (horizon, horizon), decay_rate))
    return listed + later


def _longest_walk(walker: Walker) -> float:
    """The time that the longest of some timed walks from all over the domain lasts.

    It is infinite if one reaches the horizon.
    """
    longest = 0.0
    starts = walker.starts(walker.scales.points, 0)
    for samples in walker.run(starts, np.ones(starts.n, np.int64), TUNING.most_pilot_steps):
        if samples.field == "terminal" and len(samples.walks):
            return math.inf
        if samples.times is not None:
            longest = samples.times.max(initial=longest)
    return float(longest)


class Survey(NamedTuple):
    """One field, less the control variate, at some places in rising order of its values.

    Attributes
    ----------
    points : ndarray of shape (m, d)
        In the user's units.
    values, delays : ndarray of shape (m,)
        What a walk is paid there, and minus the logarithm of the fraction that lasts until then.
    log_measures : ndarray of shape (m,)
        Of the area or volume that each place stands for, in walk coordinates. It is infinite for
        one whose chance of a visit is unrelated to its area.
    spacings : ndarray of shape (m,)
        How far from each place like values may lie, in walk coordinates.
    log_total : float
        Of the area or volume of all places that are paid.
    is_uniform : bool
        False for places on narrow features.
    peaks : tuple of Peak
        Those of the features that are the data's own, and that no potential has taken out.
    """

    contribution: Contribution
    points: Floats
    values: Floats
    delays: Floats
    log_measures: Floats
    spacings: Floats
    log_total: float
    is_uniform: bool
    peaks: tuple[Peak, ...] = ()


def survey(solver: Solver, n_points: int, search: bool) -> tuple[list[Survey], list[str]]:
    """The surveys of each field, and the named parts that were not found.

    This is also where the user's functions are first tried out.
    """
    problem = solver.problem
    domain = problem.domain
    rng = np.random.default_rng(0)
    per_point = domain.dim if domain.has_exact_area else 8 * domain.dim**2
    n = min(n_points, TUNING.most_coordinates // per_point)
    # With as many points as coordinates, X[0] would pass for X[:, 0].
    n = max(n, TUNING.fewest_points, domain.dim + 1)

    outer = domain.probe_boundary(n, rng)
    outer = outer.take(np.argsort(~outer.is_landmark, kind="stable"))
    part_ranks = np.unique(outer.parts, return_inverse=True)[1]
    areas = np.bincount(part_ranks, outer.weights)
    is_tiny = outer.is_landmark & (areas[part_ranks] * len(areas) < TUNING.tiny_part)
    inner = solver.walker.scales.points
    if solver.constant_source is None or problem.horizon is not None:
        inner = np.vstack([inner, domain.sample(n, rng)])
    n_first = TUNING.n_others + int(outer.is_landmark.sum())

    surveys: list[Survey] = []
    for contribution in contributions(solver):
        surveyor = _Surveyor(solver, contribution, n_first, search, rng)
        # Hardly any walk lasts until the late times, and the data need not be defined there.
        with ignoring_undefined() if contribution.is_late else nullcontext():
            if contribution.is_on_boundary:
                surveys += surveyor.surveys(outer.points, outer.parts, is_tiny)
            else:
                none = np.zeros(len(inner), np.intp)
                surveys += surveyor.surveys(inner, none, none.astype(bool))

    boundary = problem.data.boundary
    parts = outer.parts
    if isinstance(domain, Windowed) and boundary.names_apart_from(parts):
        parts = np.append(parts, domain.parts_anywhere(n, rng))
    return surveys, boundary.names_apart_from(parts)


@dataclass(frozen=True)
class _Surveyor:
    """Looks at one contribution. Its rows are coordinates followed by a time."""

    solver: Solver
    contribution: Contribution
    #: So many of the first points are kept whatever their values.
    n_first: int
    searches: bool
    rng: np.random.Generator

    def surveys(self, points: Floats, parts: Integers, is_tiny: Booleans) -> list[Survey]:
        """That of a uniform sample, and then those of any narrow features."""
        rows = np.empty((len(points), points.shape[1] + 1), order="F")
        rows[:, :-1] = points
        rows[:, -1] = self._random_times(len(points))
        sample = self._paid_at(rows, parts)
        is_paid = ~np.isnan(sample.values)
        if not is_paid.any():
            return []
        if not is_paid.all():
            sample = sample.take(is_paid)
            is_tiny = is_tiny[is_paid]
        log_each = self._log_region - math.log(len(points))
        log_total = log_each + math.log(len(sample))
        kept, counts = _extremes_and_first(sample.values, self.n_first)
        uniform = self._survey_of(
            sample.take(kept).replace(log_measures=log_each + np.log(counts)), log_total, True
        )
        uniform.log_measures[is_tiny[kept]] = np.inf
        found = [uniform]
        if self.searches and (self._dim > 0 or np.ptp(self.contribution.times)):
            with ignoring_undefined():
                found += self._on_peaks(float(np.median(uniform.values)), log_total)
        return found

    def _on_peaks(self, level: float, log_total: float) -> Iterator[Survey]:
        last = self.contribution.times[1]
        features = self.solver.problem.features
        peaks = []
        pieces = []
        for name in _DATA[self.contribution.field]:
            for peak in features.peaks(name, last or None):
                places = self._during_span(peak)
                if len(places):
                    pieces.append(places)
                    if not self._is_subtracted(peak):
                        peaks.append(peak)
        if pieces:
            merged = _merged(Probes.joined(*pieces), level)
            yield self._survey_of(merged, log_total, False)._replace(peaks=tuple(peaks))

    def _is_subtracted(self, peak: Peak) -> bool:
        potential = self.solver.problem.potential
        if potential is None or peak.name not in ("source", "wall", "concentrated"):
            return False
        low, high = peak.bounds + peak.width * np.array([[-1], [1]])
        return bool(((low <= potential.centres) & (potential.centres <= high)).all(axis=1).any())

    def _during_span(self, peak: Peak) -> Probes:
        """What is paid at the places of a peak that lie within the contribution's times."""
        first, last = self.contribution.times
        sample = peak.sample.take(np.isfinite(peak.sample.values))
        assert sample.log_measures is not None
        rows = sample.points.copy()
        log_measures = sample.log_measures
        if np.ptp(peak.times) and last > first:  # It was searched from 0 until `last`.
            log_measures = log_measures + math.log(last / (last - first))
        else:
            rows[:, -1] = self._random_times(len(rows))
        is_during = (first <= rows[:, -1]) & (rows[:, -1] <= last)
        places = self._paid_at(rows[is_during], sample.take(is_during).labels)
        return places.replace(log_measures=log_measures[is_during]).defined()

    def _paid_at(self, rows: Floats, parts: Integers | None) -> Probes:
        """The field at some rows, or NaN where it is not paid. It is discounted to time 0."""
        assert parts is not None
        if not len(rows):
            return Probes(rows, np.empty(0), parts)
        field = self.contribution.field
        walker = self.solver.walker
        points = np.array(rows[:, :-1], order="F")
        times = rows[:, -1].copy()
        if field == "wall":
            values = self.solver.wall_payoffs(points, parts, times)
        else:
            samples = Samples(field, np.arange(len(rows)), None, points, times, parts)
            values = self.solver.field(samples)
        if field == "source":
            values = values * walker.scales.source_factors(rows[:, :-1])
            control = self.solver.control
            if control is not None and control.peaks_at_boundary:
                # The floor's Green's function is that of free space. The true one falls to 0 there.
                room = walker.problem.room_at(rows[:, :-1], step_ratio(1))
                values = values * np.minimum(room / walker.scales.depth, 1.0)
        if walker.problem.is_timed:
            values = values * np.exp(-self.solver.problem.killing * rows[:, -1])
        return Probes(rows, values, parts)

    def _survey_of(self, places: Probes, log_total: float, is_uniform: bool) -> Survey:
        assert places.log_measures is not None
        frame = self.solver.walker.problem.geometry.frame
        log_stretch = float(np.linalg.slogdet(frame.inverse)[1])
        log_measures = places.log_measures + log_stretch
        k = max(self._dim, 1)
        log_unit_ball = k / 2 * math.log(math.pi) - math.lgamma(k / 2 + 1)
        spacings = np.exp((log_measures + math.log(TUNING.cells) - log_unit_ball) / k)
        return Survey(
            contribution=self.contribution,
            points=places.points[:, :-1],
            values=places.values,
            delays=np.maximum(self.contribution.decay_rate * places.points[:, -1] - 1, 0.0),
            log_measures=log_measures,
            spacings=spacings if self._dim else np.zeros(len(places)),
            log_total=log_total + log_stretch,
            is_uniform=is_uniform,
        )

    def _random_times(self, n: int) -> Floats:
        first, last = self.contribution.times
        return self.rng.uniform(first, last, n) if last else np.zeros(n)

    @property
    def _dim(self) -> int:
        return self.solver.problem.domain.dim - self.contribution.is_on_boundary

    @property
    def _log_region(self) -> float:
        """The logarithm of about the area or volume, with any places that are not paid."""
        domain = self.solver.problem.domain
        scales = self.solver.walker.scales
        is_on_boundary = self.contribution.is_on_boundary
        if is_on_boundary and domain.has_exact_area:
            return domain.log_area()
        extent = np.ptp(domain.bounds, axis=0)
        if not domain.has_exact_area and not domain.is_open:
            # In many dimensions a shape fills next to none of its bounding box. A uniform point
            # has no more entropy than a normal one of the same variances, which bounds the volume.
            extent = np.minimum(extent, math.sqrt(2 * math.pi * math.e) * scales.points.std(axis=0))
        of_box = float(np.log(extent).sum())
        if is_on_boundary:
            return of_box + math.log((2 / extent).sum())
        if not domain.has_exact_area or domain.is_open:
            return of_box
        return min(of_box, domain.log_area() + math.log(2 * scales.depth))


def _merged(places: Probes, level: float) -> Probes:
    """Runs of like values, for each of which the one furthest from the level stands."""
    assert places.log_measures is not None
    order = np.argsort(places.values, kind="stable")
    firsts = np.unique(np.linspace(0, len(order), TUNING.n_extremes, endpoint=False).astype(int))
    lasts = np.append(firsts[1:], len(order)) - 1
    chosen = order[np.where(places.values[order[firsts]] < level, firsts, lasts)]
    log_measures = np.logaddexp.reduceat(places.log_measures[order], firsts)
    return places.take(chosen).replace(log_measures=log_measures)


def _extremes_and_first(values: Floats, n_first: int) -> tuple[Integers, Floats]:
    """The rows to keep, in rising order of their values, and how many rows each stands for."""
    is_first = np.arange(len(values)) < n_first
    is_extreme = np.zeros(len(values), bool)
    if not is_first.all():
        ends = [TUNING.n_extremes, len(values) - 1 - TUNING.n_extremes]
        low, high = np.partition(values, ends)[ends]
        is_extreme = (values < low) | (values > high)
    rows = np.flatnonzero(is_first | is_extreme)
    rows = rows[np.argsort(values[rows], kind="stable")]
    each = (~is_extreme).sum() / max((is_first & ~is_extreme).sum(), 1)
    return rows, np.where(is_extreme[rows], 1.0, each)
