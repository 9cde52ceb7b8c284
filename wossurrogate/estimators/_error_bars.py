"""Standard errors that also allow for what the walks have not seen.

An outcome that n walks all miss may still have a probability of a few in n. Its payoff is known
from a survey of the data, so the standard error is kept above that payoff's excess over n.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Booleans, Floats
from ..problems import ExitFunctional, data_of
from ..walks import Scales, walk_problem
from ._solver import Solver
from ._survey import survey
from ._tally import Tally

_ROUNDING = 8 * np.finfo(np.float64).eps
# A variance is not trusted below this effective count of walks, or from this many or fewer.
_LEAST_EFFECTIVE_COUNT, _FEWEST_WALKS = 4, 8


class ErrorBars:
    """The floors under the standard errors of one solver, from a survey at `n_points` points.

    Attributes
    ----------
    typical_deviation : float
        A rough standard deviation of one walk's payoff.
    is_trivial : bool
        Whether every walk is certain to be paid the same.
    looks_constant : bool
        Whether the survey found nothing that could make one walk differ from another.
    unfound_parts : list of str
        The parts that have a boundary value of their own, and that the survey did not meet.
    """

    def __init__(self, solver: Solver, scales: Scales, n_points: int) -> None:
        self._solver, self._scales = solver, scales
        problem, control = solver.problem, solver.control
        surveys, self.unfound_parts = survey(solver, scales, n_points)
        self._end_surveys = [each for each in surveys if each.field != "source"]
        sources = [each for each in surveys if each.field == "source"]

        # Every walk collects the median source as it goes. A peak of it comes in one sample.
        median_source = float(np.median(sources[0].values)) if sources else 0.0
        self._median_source_payoff = abs(median_source) * scales.lifetime
        self._source_surveys = [
            each._replace(values=(each.values - median_source) * scales.longest_step)
            for each in sources
        ]

        self._reach = 0.0 if control is None else control.reach

        level = np.median(self._end_surveys[0].values)
        others = [level - self._reach, level + self._reach, 0.0 if problem.killing else level]
        known = np.concatenate([*(each.values for each in self._end_surveys), others])
        self._low, self._high = float(known.min()), float(known.max())
        sizes = [float(np.abs(each.values).max()) for each in sources]
        self._largest_source = max(sizes, default=0.0) * scales.lifetime
        self.typical_deviation = (self._high - self._low + self._largest_source) / 4
        self.looks_constant = control is None and self.typical_deviation == 0
        constants = [field.constant for field in data_of(problem).boundary.fields]
        terminal = (
            data_of(problem).terminal.constant if isinstance(problem, ExitFunctional) else 0.0
        )
        are_numbers = None not in (*constants, terminal, solver.constant_source)
        self.is_trivial = self.looks_constant and are_numbers

    def sampling(self, points: Floats, radii: Floats, tally: Tally, sensitivity: Floats) -> Floats:
        """The part that more walks would shrink, of shape (k, n)."""
        std, n = tally.standard_error, tally.count
        weight, unreliable = (
            self._solver.walker.law.largest_weight(radii),
            variance_unreliable(tally),
        )
        # With few effective walks, the sample minimum and maximum are unreliable; use the mean.
        middle = np.clip(tally.mean[0], tally.boundary_low, tally.boundary_high)
        low = np.where(unreliable, middle, tally.boundary_low)
        high = np.where(unreliable, middle, tally.boundary_high)
        source_payoff = np.where(unreliable, 0.0, tally.largest_source)

        unseen = weight * (self._reach + self._median_source_payoff)
        unseen = unreliable * (unseen + np.abs(middle) * bool(self._solver.problem.killing))
        covered = n * (std / sensitivity).min(axis=0)
        whitened, whole = walk_problem(self._solver.problem), np.ones(len(n))
        for surveys, factor, seen in (
            (self._end_surveys, weight, (low, high)),
            (self._source_surveys, whole, (-source_payoff, source_payoff)),
        ):
            for each in surveys:
                most = np.maximum(
                    factor * each.values[-1] - seen[1], seen[0] - factor * each.values[0]
                )
                matters = most > np.maximum(unseen, covered)
                if len(rows := np.flatnonzero(matters & (unreliable | (not each.is_late)))):
                    starts = whitened.geometry.frame.to_lanes(points[rows])
                    arguments = starts, factor[rows], n[rows], (seen[0][rows], seen[1][rows])
                    shortfall = each.shortfall(whitened, self._scales.depth, *arguments)
                    unseen[rows] = np.maximum(unseen[rows], shortfall)
        # A trusted scatter of about the same size is itself made by such outcomes.
        floor = unseen / n - np.where(unreliable, 0.0, std[0])
        return np.maximum(std, floor * sensitivity)

    def rounding(self, radii: Floats, tally: Tally) -> Floats:
        """The part that no number of walks would shrink, for the payoff at each point."""
        if self.is_trivial:
            return np.zeros(len(radii))
        floor = _ROUNDING * np.abs(tally.mean[0])
        if (control := self._solver.control) is not None:
            floor += control.rounding_at(self._solver.walker.law.largest_weight(radii))
        return floor

    def surprise(self, tally: Tally) -> float:
        """The most by which a walk was paid beyond the survey, if that is far beyond; else 0."""
        paid = max(tally.boundary_high.max() - self._high, self._low - tally.boundary_low.min())
        # A long walk collects a few dozen times the typical source payoff.
        beyond = float(max(paid, tally.largest_source.max() - 50 * self._largest_source))
        control = self._solver.control
        rounding = _ROUNDING * max(-self._low, self._high) + (control.rounding if control else 0.0)
        return beyond if beyond > 100 * (4 * self.typical_deviation + rounding) else 0.0


def variance_unreliable(tally: Tally) -> Booleans:
    """Whether each point's sample variance is zero, or comes from a handful of its walks."""
    farthest = np.maximum(tally.high[0] - tally.mean[0], tally.mean[0] - tally.low[0])
    fewest = np.minimum(_LEAST_EFFECTIVE_COUNT, tally.count / _FEWEST_WALKS)
    is_reliable = (tally.spread[0] > 0) & (tally.spread[0] >= np.sqrt(fewest) * farthest)
    return ~is_reliable | (tally.count <= _FEWEST_WALKS)
