"""Standard errors that also allow for what the walks have not seen.

An outcome that n walks all miss may still have a probability of a few in n. So the variance is
taken as if two more walks had been paid the most extreme payoff within reach: the largest seen, or
the excess over it of one that a survey of the data predicts (see `_floor`). With s the scatter's
standard error,

    std² = s² + ((√2 · largest deviation seen + unseen shift) / n)².

For an outcome met k times this gives √(k + 2) in place of √k, and 1.96 of that covers a Poisson
count 93% of the time or more.

Beside walls, s also holds the bias of the mirror step, which is of order θ² for the step ratio θ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from .._arguments import Floats, Integers
from ..problems import PreparedProblem
from ..search import ignoring_undefined
from ..walks import Walker, step_ratio
from ._floor import (
    ADDED_WALKS,
    ESCAPE_MARGIN,
    Outcomes,
    Starts,
    Transport,
    allow_for_long_walks,
    escape_chances,
    raise_floors,
)
from ._method import Settings
from ._parallel import run_over_rows
from ._solver import Solver, Tally, Value
from ._survey import Survey, survey

_ROUNDING = 8 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class ErrorBarTuning:
    """Set on the calibration sweep: for coverage first, and then for narrow bars."""

    #: The scatter of the other walks covers an unseen shift of up to this many times its size.
    covered: float = 0.6
    #: A narrow feature dominates an error bar if it is this many times all the rest.
    dominant: float = 3.0
    #: The chance of escape is measured where the floor is this many times the scatter, ...
    worth_measuring: float = 3.0
    #: ... for starts within this fraction of the escape distance from the boundary, ...
    near_boundary: float = 0.125
    #: ... and from this many walks on. With fewer it would cost more than they do.
    fewest_to_measure: int = 128
    #: The coordinates of the starts that are measured at once, which bounds the memory.
    measured_coordinates: int = 1024
    #: Within this fraction of the depth from the boundary, a point's rounding may matter.
    steep_layer: float = 0.01
    #: In an open domain, the chance of never returning over (first radius / smallest length).
    escape_factor: float = 10.0
    #: A long walk collects this many times the usual from a source or from walls.
    long_walk: float = 50.0
    #: A payoff this many times the surveyed range beyond it shows that the survey missed something.
    surprising: float = 100.0
    #: Below this fraction of the data's size, it is only a control's misfit at a corner.
    harmless: float = 1e-4
    #: The mirror step's bias, over θ² times one walk's deviation: a third of the scatter's error.
    wall_bias: float = 0.7
    #: Where all walks were paid alike, the terminal data are read at this many points, spread so
    #: many times more widely than free paths end.
    n_wide_points: int = 512
    widths: tuple[float, ...] = (3.0, 8.0)


TUNING = ErrorBarTuning()


class ErrorBars:
    """The standard errors of one solver, from a survey at `n_points` points and maybe a search.

    Attributes
    ----------
    features : list of Survey
        What the search found.
    typical_deviation : float
        A rough standard deviation of one walk's payoff.
    is_trivial : bool
        Whether every walk is certain to be paid the same.
    looks_constant : bool
        Whether the survey found nothing that could make one walk differ from another.
    unfound_parts : list of str
        The parts that have a boundary value of their own, and that the survey did not meet.
    """

    def __init__(self, solver: Solver, n_points: int, search: bool = True) -> None:
        self._solver = solver
        self._transport = _transport_of(solver.walker)
        surveys, self.unfound_parts = survey(solver, n_points, search)
        uniform = [each for each in surveys if each.is_uniform]
        self.features = [each for each in surveys if not each.is_uniform]

        self._medians, self._rate = _steady_income(solver.walker, uniform)
        self._surveys = uniform + self.features
        self._undiscounted = [self._outcomes(each) for each in self._surveys]
        ends = np.concatenate(_end_values(uniform))
        self._usual_end = np.median(ends)
        self._end_range = ends.min(), ends.max()

        low, high, collected = _payoff_range(solver, uniform)
        self.typical_deviation = (high - low + collected) / 4
        low, high, collected = _payoff_range(solver, surveys)
        self._low = low - TUNING.long_walk * collected
        self._high = high + TUNING.long_walk * collected
        self.looks_constant = solver.control is None and self._low == self._high
        self.is_trivial = self.looks_constant and _data_are_numbers(solver)

    def sampling(
        self,
        quantity: Value,
        radii: Floats,
        tally: Tally,
        sensitivity: Floats,
        settings: Settings,
    ) -> tuple[Floats, Integers]:
        """The part that more walks would shrink, of shape (k, n), and each row's dominant feature.

        That is the index in `features` of one that makes most of the error bar, or else -1. For
        relative accuracy, further walks are spent on lowering floors that are far too high.
        """
        std = tally.standard_error
        # All of these are errors of the sum of the payoffs, not of their mean.
        scatter = tally.count * (std / sensitivity).min(axis=0)
        starts = self._starts(quantity, radii, tally)
        outcomes = self._undiscounted
        if quantity.discount is not None:
            outcomes, starts = self._discounted(quantity.discount, starts, tally, sensitivity[1])
        seen = ADDED_WALKS * np.maximum(starts.highs - starts.means, starts.means - starts.lows)
        covered = seen + TUNING.covered * scatter  # A floor adds only what it has beyond this.
        find_floors = partial(self._floors, outcomes, n_jobs=settings.n_jobs)
        floors, dominant = find_floors(starts, covered, scatter)

        # Where the modelled floor is most of the bar, the chance of escape is measured to lower it.
        is_loose = floors > TUNING.worth_measuring * np.maximum(seen, scatter)
        is_loose &= radii < TUNING.near_boundary * self._transport.escape_distance
        is_loose &= tally.count >= TUNING.fewest_to_measure
        is_loose &= settings.wants_relative_accuracy and not quantity.starts_anywhere
        loose = np.flatnonzero(is_loose)
        at_once = max(TUNING.measured_coordinates // self._transport.dim, 1)
        for first in range(0, len(loose), at_once):
            rows = loose[first : first + at_once]
            # Below this chance of escape, the floor would be covered anyway.
            enough = covered[rows] / (floors[rows] * tally.count[rows] * ESCAPE_MARGIN)
            distance = self._transport.escape_distance
            measure = partial(escape_chances, quantity.points[rows], distance, enough)
            some = Starts._make(np.take(column, rows, axis=-1) for column in starts)
            some = some._replace(escapes=self._solver.walker.attempt(measure).T.copy())
            floors[rows], dominant[rows] = find_floors(some, covered[rows], scatter[rows])

        problem = self._solver.problem
        if problem.horizon and problem.domain.is_open and not quantity.starts_anywhere:
            for row in np.flatnonzero(starts.lows == starts.highs):
                unseen = _beyond_the_walks(problem, quantity.points[row], tally.count[row])
                floors[row] = max(floors[row], unseen)
        if self._transport.has_walls:
            deviations = std * np.sqrt(tally.count)
            std = np.hypot(std, TUNING.wall_bias * step_ratio(tally.count) ** 2 * deviations)
        shifts = seen + (floors - covered)
        return np.hypot(std, shifts * sensitivity / tally.count), dominant

    def _discounted(
        self, discount: Callable[[Floats], Floats], starts: Starts, tally: Tally, factor: Floats
    ) -> tuple[list[Outcomes], Starts]:
        """Outcomes and starts for a total whose walks start by importance, else with this factor.

        Where starts crowd, a place is met more often and its payoff's excess over the usual one
        counts for less. What has been seen is judged by the terms, and not by the payoffs.
        """
        usual = np.asarray(np.clip(self._usual_end, starts.lows, starts.highs))
        outcomes = [self._outcomes(each, discount, usual.item()) for each in self._surveys]
        seen = tally.farthest[1] / factor
        return outcomes, starts._replace(lows=usual - seen, means=usual, highs=usual + seen)

    def rounding(self, quantity: Value, radii: Floats, tally: Tally) -> Floats:
        """The part of the payoff's error that no number of walks would shrink."""
        if self.is_trivial:
            return np.zeros(len(radii))
        error = _ROUNDING * np.abs(tally.mean[0])
        walker = self._solver.walker
        control = self._solver.control
        if control is None:
            return error
        if quantity.starts_anywhere:
            return error + control.rounding
        rows = np.flatnonzero(radii < TUNING.steep_layer * self._transport.depth)
        if len(rows):
            extents = np.ptp(walker.problem.domain.bounds, axis=0)
            error[rows] += _ROUNDING * (np.abs(control.gradient(quantity.points[rows])) @ extents)
        error += control.local_rounding(quantity.points)
        return error + control.rounding_at(walker.law.largest_weight(radii))

    def surprise(self, tally: Tally) -> float:
        """The most by which a walk was paid beyond the survey, if that is far beyond; else 0."""
        if self._solver.problem.domain.is_open:
            return 0.0  # The survey saw only a window.
        beyond = float(max(tally.high[0].max() - self._high, self._low - tally.low[0].min()))
        control = self._solver.control
        usual = 4 * self.typical_deviation + _ROUNDING * max(-self._low, self._high)
        # A survey of a peak may fall well short of its summit.
        least = max(TUNING.surprising * usual, self._high - self._low)
        if control is not None and control.verdict is not None:
            least = max(least, TUNING.harmless * control.verdict.scale)
        return beyond if beyond > least else 0.0

    def _floors(
        self,
        outcomes: list[Outcomes],
        starts: Starts,
        least: Floats,
        scatter: Floats,
        n_jobs: int | None,
    ) -> tuple[Floats, Integers]:
        """The most by which unseen outcomes move each sum of payoffs, and the dominant features."""
        floors = least.copy()
        walker = self._solver.walker
        if walker.problem.can_escape:
            # A walk that escapes is paid nothing. From near the boundary, few do.
            chances = TUNING.escape_factor * starts.radii / walker.scales.smallest
            expected = np.minimum(starts.counts * np.where(starts.radii, chances, 1), ADDED_WALKS)
            floors = np.maximum(floors, expected * np.maximum(starts.lows, -starts.highs))
        if self._rate or self._transport.killing:
            values = np.clip(starts.means, *self._end_range)
            allow_for_long_walks(values, self._rate, self._transport, starts, floors)

        def allow_for(some: Outcomes) -> None:
            task = partial(raise_floors, some, self._transport, starts, floors)
            run_over_rows(task, len(floors), n_jobs)

        n_uniform = len(outcomes) - len(self.features)
        for uniform in outcomes[:n_uniform]:
            allow_for(uniform)
        dominant = np.full(len(floors), -1)
        to_dominate = TUNING.dominant * np.maximum(floors, scatter)
        for index, feature in enumerate(outcomes[n_uniform:]):
            allow_for(feature)
            dominant[floors > to_dominate] = index
            to_dominate = np.maximum(to_dominate, floors)
        return floors, dominant

    def _outcomes(
        self, survey: Survey, discount: Callable[[Floats], Floats] | None = None, usual: float = 0.0
    ) -> Outcomes:
        """The survey in walk coordinates, with the payoff of one visit to each place.

        For a field that walks sum, that is (value − median) × the weight of one sample: the median
        is collected everywhere, and is in `rate`.
        """
        problem = self._solver.walker.problem
        contribution = survey.contribution
        values = survey.values
        visit_length = 0.0
        visits = 1.0
        if contribution.is_summed:
            values = values - self._medians.get(contribution.field, 0.0)
            values *= contribution.sample_weight
            visits = contribution.total_weight / contribution.sample_weight
            visit_length = math.sqrt(self._solver.walker.scales.longest_step * problem.time_scale)
            if contribution.is_on_boundary and problem.walls:
                visit_length = min(visit_length, problem.walls.longest)
        discounts = np.ones(len(values))
        if discount is not None:
            discounts = discount(survey.points)
            level = 0.0 if contribution.is_summed else usual
            values = level + (values - level) * discounts
        order = np.argsort(values, kind="stable")
        return Outcomes(
            places=np.ascontiguousarray(problem.geometry.frame.to_lanes(survey.points[order]).T),
            values=values[order],
            delays=survey.delays[order],
            fractions=np.exp(survey.log_measures[order] - survey.log_total) / discounts[order],
            log_total=survey.log_total,
            spacings=survey.spacings[order],
            drift=problem.drift,
            is_uniform=survey.is_uniform,
            is_on_boundary=contribution.is_on_boundary,
            rate=0.0 if contribution.is_summed else self._rate,
            visit_length=visit_length,
            log_visits=math.log(visits),
        )

    def _starts(self, quantity: Value, radii: Floats, tally: Tally) -> Starts:
        walker = self._solver.walker
        n = len(tally.count)
        positions = np.empty((0, n))
        weights = np.ones(n)
        if quantity.starts_anywhere:
            radii = np.zeros(n)
        else:
            positions = walker.problem.geometry.frame.to_lanes(quantity.points)
            # A functional's surveys are discounted already.
            if not walker.problem.is_timed:
                weights = np.maximum(walker.law.largest_weight(radii), 1e-300)
        return Starts(
            positions=positions,
            radii=radii,
            largest_weights=weights,
            counts=tally.count.astype(np.float64),
            lows=np.ascontiguousarray(tally.low[0]),
            means=np.ascontiguousarray(tally.mean[0]),
            highs=np.ascontiguousarray(tally.high[0]),
            escapes=np.empty((0, n)),
        )


def _transport_of(walker: Walker) -> Transport:
    problem = walker.problem
    scales = walker.scales
    layer = 1 / problem.screening if problem.screening else math.inf
    # In many dimensions few walks last long enough to travel as far as the depth.
    travelled = scales.depth * min(1.0, 3 / math.sqrt(problem.dim))
    return Transport(
        dim=problem.dim,
        speed=problem.speed,
        killing=max(problem.killing, 0.0),
        horizon=problem.horizon,
        duration=min(scales.duration * problem.time_scale, problem.horizon),
        depth=scales.depth,
        diameter=problem.diameter,
        escape_distance=min(travelled, layer, math.sqrt(problem.horizon) / 2),
        has_walls=bool(problem.walls),
    )


def _steady_income(walker: Walker, uniform: list[Survey]) -> tuple[dict[str, float], float]:
    """The median of each field that walks sum, and what those pay in a unit of walk time."""
    medians: dict[str, float] = {}
    collected = 0.0
    for each in uniform:
        contribution = each.contribution
        if contribution.is_summed and not contribution.is_late:
            medians[contribution.field] = float(np.median(each.values))
            collected += medians[contribution.field] * contribution.total_weight
    return medians, collected / (walker.scales.lifetime * walker.problem.time_scale)


def _end_values(surveys: list[Survey]) -> list[Floats]:
    """The values of the fields that end a walk, or 0 if there is none."""
    return [each.values for each in surveys if not each.contribution.is_summed] or [np.zeros(1)]


def _payoff_range(solver: Solver, surveys: list[Survey]) -> tuple[float, float, float]:
    """The least and most that a walk is paid at its end, and the most it typically collects."""
    ends = _end_values(surveys)
    level = np.median(ends[0])
    misfit = 0.0 if solver.control is None else solver.control.largest_misfit
    lost = level if solver.problem.conserves_weight else 0.0
    known = np.concatenate([*ends, [level - misfit, level + misfit, lost]])
    sums = [np.abs(each.values).max() * each.contribution.total_weight for each in surveys]
    return float(known.min()), float(known.max()), float(max(sums, default=0.0))


def _data_are_numbers(solver: Solver) -> bool:
    data = solver.problem.data
    constants = [field.constant for field in (*data.boundary.fields, data.terminal)]
    if None in (*constants, solver.constant_source):
        return False
    return not np.isnan(data.boundary.constant_inflows).any()


def _beyond_the_walks(problem: PreparedProblem, point: Floats, n_walks: int) -> float:
    """What terminal data that no walk has met may add to the payoffs' sum, in an open domain.

    They may lie beyond the survey's window. If a fraction p of a sample that is w times too wide
    meets them, they are taken for a half-space at the distance −w Φ⁻¹(p).
    """
    assert problem.horizon is not None
    n = TUNING.n_wide_points
    z = np.random.default_rng(0).standard_normal((n, len(point)))
    moves = math.sqrt(problem.horizon) * z @ problem.sigma.T
    for width in TUNING.widths:
        ends = point + problem.drift * problem.horizon + width * moves
        ends = ends[problem.domain.contains(ends)]
        excess = np.zeros(0)
        with ignoring_undefined():
            values = problem.data.terminal(ends)
            excess = np.abs(values - np.median(values)) if len(ends) else excess
        excess = excess[excess > 0]
        if len(excess):
            fraction = min((len(excess) + 2 * math.sqrt(len(excess)) + 2) / len(ends), 0.5)
            expected = min(n_walks * ndtr(width * ndtri(fraction)), ADDED_WALKS)
            return (
                expected * float(np.median(excess)) * math.exp(-problem.killing * problem.horizon)
            )
    return 0.0
