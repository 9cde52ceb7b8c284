"""Standard errors that also allow for what the walks have not seen.

An outcome that n walks all miss may still have a probability of a few in n. Its payoff is known
from a survey of the data, so the standard error is kept above that payoff's excess over n.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._compile import kernel
from ..problems import ExitFunctional
from ..walks._law import Samples
from ._scales import Scales
from ._solver import Solver
from ._tally import Tally

_N_BOUNDARY_POINTS = 1024
_ROUNDING = 8 * np.finfo(np.float64).eps
# A variance is not trusted if fewer walks than this carry it.
_FEWEST_CARRIERS = 4


class ErrorBars:
    """Surveys the data that the walks are paid, which also tries out the user's functions.

    Attributes
    ----------
    typical_deviation : float
        A rough standard deviation of one walk's payoff.
    is_trivial : bool
        Whether every walk is certain to be paid the same.
    looks_constant : bool
        Whether the survey found nothing that could make one walk differ from another.
    """

    def __init__(self, solver: Solver, scales: Scales) -> None:
        self._solver, self._scales = solver, scales
        problem, rng = solver.problem, np.random.default_rng(0)
        dim, frame = problem.domain.dim, problem._whitened.geometry.frame
        # With as many points as coordinates, X[0] would pass for X[:, 0].
        inner = scales.points[: len(scales.points) - (dim == len(scales.points))]
        outer, parts = problem.domain._sample_boundary(
            _N_BOUNDARY_POINTS + (dim == _N_BOUNDARY_POINTS), rng
        )

        # A functional's data are discounted here. An equation's weights are bounded per point.
        rate = problem.killing if isinstance(problem, ExitFunctional) else 0.0

        def survey(field: Any, points: Floats, parts: Integers | None = None) -> Floats:
            times = scales.lifetime * rng.random(len(points))
            samples = Samples(field, np.arange(len(points)), None, points.copy(), times, parts)
            return solver.field(samples) * np.exp(
                -rate * (horizon if field == "terminal" else times)
            )

        horizon: Any = getattr(problem, "horizon", None)
        values, source = survey("boundary", outer, parts), survey("source", inner)
        constants = [field.constant for field in problem._boundary.fields]
        if horizon is not None:
            outer, values = np.vstack([outer, inner]), np.append(values, survey("terminal", inner))
        order = np.argsort(values)
        self._places = np.ascontiguousarray(frame.to_lanes(outer[order]).T)
        self._values = values[order]

        # A part too small for the survey to meet, or a spike of the residual, still counts.
        if solver.control is None:
            unseen = [constant for constant in constants if constant is not None]
        else:
            unseen = list(np.median(values) + solver.control.reach * np.array([-1, 1]))
        known = np.concatenate([values, unseen, [0.0] if problem.killing > 0 else []])
        self._low, self._high = known.min(), known.max()
        self._source_swing = np.ptp(source) * scales.lifetime
        self._source_size = np.abs(source).max() * scales.lifetime
        self.typical_deviation = float((self._high - self._low + self._source_size) / 4)
        self.looks_constant = solver.control is None and self.typical_deviation == 0
        terminal = problem._terminal.constant if isinstance(problem, ExitFunctional) else 0.0
        are_numbers = None not in (*constants, terminal, solver.constant_source)
        self.is_trivial = self.looks_constant and are_numbers

    def sampling(self, points: Floats, radii: Floats, tally: Tally) -> Floats:
        """The part that more walks would shrink, of shape (k, n)."""
        std, n = tally.standard_error, tally.count
        weight = self._solver.law.largest_weight(radii)
        low, high = weight * self._low, weight * self._high
        middle = np.clip(tally.mean[0], tally.paid_low, tally.paid_high)
        source = self._source_swing + weight * self._source_size
        floor = (np.maximum(high - middle, middle - low) + source) / n

        # Where many walks carry the variance, only data that a walk could reach count.
        trusted = ~rests_on_few_walks(tally)
        excess = np.maximum(high - tally.paid_high, tally.paid_low - low)
        floor[trusted] = 0.0
        rows = np.flatnonzero(trusted & (excess > n * std[0]))
        if len(rows):
            whitened = self._solver.problem._whitened
            # Walks also die out along a channel, over a few of its widths.
            decay = math.hypot(whitened.screening, 0.5 / self._scales.depth)
            floor[rows] = _reachable_excess(
                self._places, self._values, whitened.geometry.frame.to_lanes(points[rows]),
                weight[rows], n[rows], tally.paid_low[rows], tally.paid_high[rows],
                whitened.drift, decay, whitened.horizon,
            ) / n[rows]  # fmt: skip
        return np.maximum(std, floor * self._sensitivity(radii, len(std)))

    def rounding(self, radii: Floats, tally: Tally) -> Floats:
        """The part that no number of walks would shrink, of shape (k, n)."""
        if self.is_trivial:
            return np.zeros_like(tally.mean)
        floor = _ROUNDING * np.abs(tally.mean[0])
        if (control := self._solver.control) is not None:
            floor += control.rounding_at(self._solver.law.largest_weight(radii))
        return floor * self._sensitivity(radii, len(tally.mean))

    def _sensitivity(self, radii: Floats, k: int) -> Floats:
        """How far an error in the payoff moves the payoff, and each component of the gradient."""
        if k == 1:
            return np.ones((1, 1))
        whitened = self._solver.problem._whitened
        stretch = np.linalg.norm(whitened.geometry.frame.inverse, axis=1)[:, None]
        inverse_length = 1 / np.minimum(radii, math.sqrt(whitened.horizon))
        scale = math.sqrt(whitened.dim) * inverse_length + math.sqrt(2 * whitened.killing)
        return np.vstack([np.ones(len(radii)), stretch * scale])


def rests_on_few_walks(tally: Tally) -> Booleans:
    """Whether each point's sample variance is zero, or comes from a handful of its walks."""
    farthest = np.maximum(tally.high[0] - tally.mean[0], tally.mean[0] - tally.low[0])
    fewest = np.minimum(_FEWEST_CARRIERS, tally.count / 8)
    return (tally.spread[0] == 0) | (tally.spread[0] < np.sqrt(fewest) * farthest)


@kernel
def _reachable_excess(
    places: Floats,
    sorted_values: Floats,
    starts: Floats,
    weights: Floats,
    counts: Integers,
    lows: Floats,
    highs: Floats,
    drift: Floats,
    decay: float,
    horizon: float,
) -> Floats:
    """How far the payoffs seen fall short of the data within reach of each start.

    A place at offset z gets a share of about exp(drift·z - decay·|z|) of the walks' weight.
    """
    out, n_places = np.zeros(len(weights)), len(places)
    for point in range(len(weights)):
        budget = math.log(10.0 * counts[point]) - math.log(max(weights[point], 1e-300))
        stride = max(1, n_places // (4 * counts[point]))
        for side in range(2):
            for rank in range(0, n_places, stride):
                place = n_places - 1 - rank if side else rank
                payoff = weights[point] * sorted_values[place]
                excess = payoff - highs[point] if side else lows[point] - payoff
                if excess <= out[point]:
                    break
                along = square = speed = 0.0
                for row in range(len(drift)):
                    offset = places[place, row] - starts[row, point]
                    along += drift[row] * offset
                    square += offset * offset
                    speed += drift[row] * drift[row]
                cost = decay * math.sqrt(square) - along
                if horizon < math.inf:
                    beyond = max(math.sqrt(square) - math.sqrt(speed) * horizon, 0.0)
                    cost = max(cost, beyond * beyond / (2.0 * horizon))
                if cost <= budget:
                    out[point] = excess
                    break
    return out
