"""Standard errors that also allow for what the walks have not seen.

An outcome that n walks all miss may still have a probability of a few in n. So the variance is
taken as if two more walks had been paid the most extreme payoff within reach: the largest seen, or
the excess over it of one that a survey of the data predicts. For an outcome met k times this gives
√(k + 2) in place of √k, and 1.96 of that covers a Poisson count 93% of the time or more.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._arguments import Floats, Integers
from ._escape import escape_chances
from ._method import Settings
from ._outcomes import (
    ESCAPE_MARGIN,
    MOST_WALKS,
    Outcomes,
    Starts,
    Transport,
    allow_for_long_walks,
    raise_floors,
)
from ._parallel import run_over_rows
from ._quantities import Value
from ._solver import Solver
from ._survey import Survey, survey
from ._tally import Tally

_ROUNDING = 8 * np.finfo(np.float64).eps
# The scatter of the other walks covers an unseen outcome of up to this many times its size.
_COVERED = 0.6
# A narrow feature dominates an error bar if it is this many times all the rest.
_DOMINANT = 3.0
# The chance of escape is measured where the floor is this many times the scatter, for starts within
# this share of the depth from a wall. With fewer walks than this it would cost more than they do.
_WORTH_MEASURING = 3.0
_NEAR_A_WALL = 0.125
_FEWEST_TO_MEASURE = 128
_MEASURED_COORDINATES = 1024
_LEAST_CHANCE = 1e-20
# Within this share of the depth from a wall, u may be so steep that a point's rounding matters.
_STEEP = 0.01
# In an open domain, the chance of never returning over a start's radius, in smallest lengths.
_ESCAPES = 10.0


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
        scales = solver.walker.scales
        problem = solver.walker.problem
        surveys, self.unfound_parts = survey(solver, n_points, search)
        uniform = [each for each in surveys if each.width is None]
        self.features = [each for each in surveys if each.width is not None]

        summed = [each for each in uniform if each.payment.is_summed and not each.payment.is_late]
        self._medians = {each.payment.field: float(np.median(each.values)) for each in summed}
        # What a walk collects from them in a unit of walk time.
        collected = sum(
            self._medians[each.payment.field] * each.payment.total_weight for each in summed
        )
        self._rate = collected / (scales.lifetime * problem.time_scale)
        self._uniform = [self._outcomes(each) for each in uniform]
        self._narrow = [self._outcomes(each) for each in self.features]
        duration = min(scales.duration * problem.time_scale, problem.horizon)
        layer = 1 / problem.screening if problem.screening else math.inf
        # In many dimensions few walks last long enough to travel as far as the depth.
        clear = min(
            scales.depth, 3 * scales.depth / problem.dim**0.5, layer, problem.horizon**0.5 / 2
        )
        # Walks die out along a channel over a few of its widths, unless its walls reflect them.
        absorbs = problem.is_confined and not problem.walls
        lengths = scales.depth, problem.diameter, clear, absorbs * 0.5 / scales.depth
        killing = max(problem.killing, 0.0)
        self._transport = Transport(
            problem.dim,
            problem.speed,
            killing,
            problem.horizon,
            duration,
            *lengths,
            bool(problem.walls),
        )

        low, high, collected = self._extremes(uniform)
        ends = [each.values for each in uniform if not each.payment.is_summed] or [np.zeros(1)]
        self._ends = min(each[0] for each in ends), max(each[-1] for each in ends)
        self.typical_deviation = (high - low + collected) / 4
        low, high, collected = self._extremes(surveys)
        # A long walk collects a few dozen times the usual.
        self._low = low - 50 * collected
        self._high = high + 50 * collected
        self.looks_constant = solver.control is None and self._low == self._high
        data = solver.problem.data
        constants = [field.constant for field in (*data.boundary.fields, data.terminal)]
        are_numbers = None not in (*constants, solver.constant_source)
        are_numbers &= not np.isnan(data.boundary.constant_inflows).any()
        self.is_trivial = self.looks_constant and are_numbers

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
        seen = MOST_WALKS * tally.farthest[0]
        scatter = tally.count * (std / sensitivity).min(axis=0)
        least = seen + _COVERED * scatter
        starts = self._starts(quantity, radii, tally)
        find_floors = partial(self._floors, n_jobs=settings.n_jobs)
        floors, dominant = find_floors(starts, least, scatter)
        if settings.wants_relative_accuracy and not quantity.starts_anywhere:
            distance = self._transport.escape_distance
            rest = np.maximum(seen, scatter)
            is_near = (radii < _NEAR_A_WALL * distance) & (tally.count >= _FEWEST_TO_MEASURE)
            loose = np.flatnonzero(is_near & (floors > _WORTH_MEASURING * rest))
            at_once = max(_MEASURED_COORDINATES // len(starts.positions), 1)
            for first in range(0, len(loose), at_once):
                rows = loose[first : first + at_once]
                idle = least[rows] / (floors[rows] * tally.count[rows] * ESCAPE_MARGIN)
                idle = np.maximum(idle, _LEAST_CHANCE)
                measure = partial(escape_chances, quantity.points[rows], distance, idle)
                escapes = self._solver.walker.attempt(measure)
                some = Starts._make([*(np.take(each, rows, -1) for each in starts[:-1]), escapes])
                floors[rows], dominant[rows] = find_floors(some, least[rows], scatter[rows])
        floors = seen + (floors - least)
        return np.hypot(std, floors * sensitivity / tally.count), dominant

    def rounding(self, quantity: Value, radii: Floats, tally: Tally) -> Floats:
        """The part of the payoff's error that no number of walks would shrink."""
        if self.is_trivial:
            return np.zeros(len(radii))
        floor = _ROUNDING * np.abs(tally.mean[0])
        walker = self._solver.walker
        if (control := self._solver.control) is None:
            return floor
        if quantity.starts_anywhere:
            return floor + control.rounding
        if len(rows := np.flatnonzero(radii < _STEEP * self._transport.depth)):
            extents = np.ptp(walker.problem.domain.bounds, axis=0)
            floor[rows] += _ROUNDING * (np.abs(control.gradient(quantity.points[rows])) @ extents)
        floor += control.local_rounding(quantity.points)
        return floor + control.rounding_at(walker.law.largest_weight(radii))

    def surprise(self, tally: Tally) -> float:
        """The most by which a walk was paid beyond the survey, if that is far beyond; else 0."""
        if self._solver.problem.domain.is_open:
            return 0.0  # The survey saw only a window.
        beyond = float(max(tally.high[0].max() - self._high, self._low - tally.low[0].min()))
        control = self._solver.control
        rounding = _ROUNDING * max(-self._low, self._high) + (control.rounding if control else 0.0)
        return beyond if beyond > 100 * (4 * self.typical_deviation + rounding) else 0.0

    def _floors(
        self, starts: Starts, least: Floats, scatter: Floats, n_jobs: int | None
    ) -> tuple[Floats, Integers]:
        """The most by which unseen outcomes move each sum of payoffs, and the dominant features."""
        floors = least.copy()
        dominant = np.full(len(least), -1)
        if self._solver.walker.problem.can_escape:
            # A walk that escapes is paid nothing. From near the boundary, few do.
            nearness = _ESCAPES * starts.radii / self._solver.walker.scales.smallest
            expected = np.minimum(starts.counts * np.where(starts.radii, nearness, 1), MOST_WALKS)
            floors = np.maximum(floors, expected * np.maximum(starts.lows, -starts.highs))
        if self._rate or self._transport.killing:
            values = np.clip(starts.means, *self._ends)
            allow_for_long_walks(values, self._rate, self._transport, starts, floors)

        def allow_for(outcomes: Outcomes) -> None:
            task = partial(raise_floors, outcomes, self._transport, starts, floors)
            run_over_rows(task, len(floors), n_jobs)

        for outcomes in self._uniform:
            allow_for(outcomes)
        to_dominate = _DOMINANT * np.maximum(floors, scatter)
        for index, outcomes in enumerate(self._narrow):
            allow_for(outcomes)
            dominant[floors > to_dominate] = index
            to_dominate = np.maximum(to_dominate, floors)
        return floors, dominant

    def _outcomes(self, survey: Survey) -> Outcomes:
        """Every walk collects a summed field's median as it goes. A peak comes in one visit."""
        problem = self._solver.walker.problem
        scales = self._solver.walker.scales
        payment = survey.payment
        values = survey.values
        visit_length = 0.0
        visits = payment.total_weight / payment.sample_weight if payment.is_summed else 1.0
        if payment.is_summed:
            values = (values - self._medians.get(payment.field, 0.0)) * payment.sample_weight
            visit_length = math.sqrt(scales.longest_step * problem.time_scale)
            if payment.is_on_boundary and problem.walls:
                visit_length = min(visit_length, problem.walls.longest)
        return Outcomes(
            places=np.ascontiguousarray(problem.geometry.frame.to_lanes(survey.points).T),
            values=values,
            delays=survey.delays,
            log_measures=survey.log_measures,
            spacings=survey.spacings,
            drift=problem.drift,
            is_uniform=survey.width is None,
            is_on_boundary=payment.is_on_boundary,
            rate=0.0 if payment.is_summed else self._rate,
            visit_length=visit_length,
            even_log_density=math.log(visits) - survey.log_total,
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
        counts = tally.count.astype(np.float64)
        seen = (tally.low[0], tally.mean[0], tally.high[0])
        return Starts(positions, radii, weights, counts, *seen, np.empty((n, 0)))

    def _extremes(self, surveys: list[Survey]) -> tuple[float, float, float]:
        """The least and most that a walk is paid at its end, and what it typically collects."""
        solver = self._solver
        ends = [each.values for each in surveys if not each.payment.is_summed] or [np.zeros(1)]
        level = np.median(ends[0])
        reach = 0.0 if solver.control is None else solver.control.reach
        loses_walks = solver.problem.killing or solver.walker.problem.can_escape
        loses_walks = loses_walks or solver.problem.data.boundary.constant_transfers.any()
        others = [level - reach, level + reach, 0.0 if loses_walks else level]
        known = np.concatenate([*ends, others])
        collected = max([0, *(np.abs(x.values).max() * x.payment.total_weight for x in surveys)])
        return float(known.min()), float(known.max()), float(collected)
