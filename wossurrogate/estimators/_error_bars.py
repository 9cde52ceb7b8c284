"""Standard errors that also allow for what the walks have not seen.

An outcome that n walks all miss may still have a probability of a few in n. Its payoff is known
from a survey of the data, so the standard error is kept above that payoff's excess over n.
"""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Booleans, Floats
from ..problems import ExitFunctional, data_of
from ..walks import walk_problem
from ._scales import Scales
from ._solver import Solver
from ._survey import survey
from ._tally import Tally

_ROUNDING = 8 * np.finfo(np.float64).eps
# A variance is not trusted if fewer walks than this carry it, or if there are no more than this.
_FEWEST_CARRIERS, _FEWEST_WALKS = 4, 8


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
        self._paid = [each for each in surveys if each.field != "source"]
        sources = [each for each in surveys if each.field == "source"]

        # The usual source is earned by every walk as it goes. A peak of it comes in one sample.
        usual = float(np.median(sources[0].values)) if sources else 0.0
        self._usual_earning = abs(usual) * scales.lifetime
        self._earned = [
            each._replace(values=(each.values - usual) * scales.longest_step) for each in sources
        ]

        self._reach = 0.0 if control is None else control.reach

        level = np.median(self._paid[0].values)
        others = [level - self._reach, level + self._reach, 0.0 if problem.killing else level]
        known = np.concatenate([*(each.values for each in self._paid), others])
        self._low, self._high = float(known.min()), float(known.max())
        sizes = [float(np.abs(each.values).max()) for each in sources]
        self._most_earned = max(sizes, default=0.0) * scales.lifetime
        self.typical_deviation = (self._high - self._low + self._most_earned) / 4
        self.looks_constant = control is None and self.typical_deviation == 0
        constants = [field.constant for field in data_of(problem).boundary.fields]
        terminal = (
            data_of(problem).terminal.constant if isinstance(problem, ExitFunctional) else 0.0
        )
        are_numbers = None not in (*constants, terminal, solver.constant_source)
        self.is_trivial = self.looks_constant and are_numbers

    def sampling(self, points: Floats, radii: Floats, tally: Tally) -> Floats:
        """The part that more walks would shrink, of shape (k, n)."""
        std, n = tally.standard_error, tally.count
        weight, doubtful = self._solver.law.largest_weight(radii), rests_on_few_walks(tally)
        # The extremes of a handful of walks vouch for nothing: only their mean has been seen.
        middle = np.clip(tally.mean[0], tally.paid_low, tally.paid_high)
        low = np.where(doubtful, middle, tally.paid_low)
        high = np.where(doubtful, middle, tally.paid_high)
        earned = np.where(doubtful, 0.0, tally.most_earned)

        unseen = weight * (self._reach + self._usual_earning)
        unseen = doubtful * (unseen + np.abs(middle) * (self._solver.problem.killing > 0))
        sensitivity = self._sensitivity(radii, len(std))
        covered = n * (std / sensitivity).min(axis=0)
        whitened, whole = walk_problem(self._solver.problem), np.ones(len(n))
        for surveys, factor, seen in (
            (self._paid, weight, (low, high)),
            (self._earned, whole, (-earned, earned)),
        ):
            for each in surveys:
                most = np.maximum(
                    factor * each.values[-1] - seen[1], seen[0] - factor * each.values[0]
                )
                matters = most > np.maximum(unseen, covered)
                if len(rows := np.flatnonzero(matters & (doubtful | (not each.is_late)))):
                    starts = whitened.geometry.frame.to_lanes(points[rows])
                    arguments = starts, factor[rows], n[rows], (seen[0][rows], seen[1][rows])
                    shortfall = each.shortfall(whitened, self._scales.depth, *arguments)
                    unseen[rows] = np.maximum(unseen[rows], shortfall)
        # A trusted scatter of about the same size is itself made by such outcomes.
        floor = unseen / n - np.where(doubtful, 0.0, std[0])
        return np.maximum(std, floor * sensitivity)

    def rounding(self, radii: Floats, tally: Tally) -> Floats:
        """The part that no number of walks would shrink, of shape (k, n)."""
        if self.is_trivial:
            return np.zeros_like(tally.mean)
        floor = _ROUNDING * np.abs(tally.mean[0])
        if (control := self._solver.control) is not None:
            floor += control.rounding_at(self._solver.law.largest_weight(radii))
        return floor * self._sensitivity(radii, len(tally.mean))

    def surprise(self, tally: Tally) -> float:
        """The most by which a walk was paid beyond the survey, if that is far beyond; else 0."""
        paid = max(tally.paid_high.max() - self._high, self._low - tally.paid_low.min())
        # A long walk earns a few dozen times the usual.
        beyond = float(max(paid, tally.most_earned.max() - 50 * self._most_earned))
        control = self._solver.control
        rounding = _ROUNDING * max(-self._low, self._high) + (control.rounding if control else 0.0)
        return beyond if beyond > 100 * (4 * self.typical_deviation + rounding) else 0.0

    def _sensitivity(self, radii: Floats, k: int) -> Floats:
        """How far an error in the payoff moves the payoff, and each component of the gradient."""
        if k == 1:
            return np.ones((1, 1))
        whitened = walk_problem(self._solver.problem)
        stretch = np.linalg.norm(whitened.geometry.frame.inverse, axis=1)[:, None]
        inverse_length = 1 / np.minimum(radii, math.sqrt(whitened.horizon))
        scale = math.sqrt(whitened.dim) * inverse_length + math.sqrt(2 * whitened.killing)
        return np.vstack([np.ones(len(radii)), stretch * scale])


def rests_on_few_walks(tally: Tally) -> Booleans:
    """Whether each point's sample variance is zero, or comes from a handful of its walks."""
    farthest = np.maximum(tally.high[0] - tally.mean[0], tally.mean[0] - tally.low[0])
    fewest = np.minimum(_FEWEST_CARRIERS, tally.count / _FEWEST_WALKS)
    is_carried = (tally.spread[0] > 0) & (tally.spread[0] >= np.sqrt(fewest) * farthest)
    return ~is_carried | (tally.count <= _FEWEST_WALKS)
