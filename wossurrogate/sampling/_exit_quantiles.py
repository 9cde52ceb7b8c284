"""Quantiles of the unit ball's exit time ζ, from the eigenfunction series of its tail."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats
from ._times import exponential_means

#: Beyond this dimension the series cancels too much at small times.
MOST_DIMENSIONS = 6


def exit_time_quantiles(dim: int, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """The times t with P(ζ < t) = below, and those with P(ζ > t) = above, for chances ≥ 1e-10."""
    from scipy.special import jv

    rates = 1 / exponential_means(dim)
    order = dim / 2 - 1
    zeros = np.sqrt(2 * rates)
    weights = (zeros / 2) ** (order - 1) / (math.gamma(order + 1) * jv(order + 1, zeros))

    def log_odds(times: Floats) -> tuple[Floats, Floats]:
        """log(P(ζ < t) / P(ζ > t)) and its derivative."""
        terms = weights * np.exp(-np.minimum(np.multiply.outer(times, rates), 700))
        tail = np.minimum(terms.sum(axis=-1), 1 - 1e-15)
        return np.log((1 - tail) / tail), (terms * rates).sum(axis=-1) / (tail * (1 - tail))

    wanted = np.stack([np.log(below / (1 - below)), np.log((1 - above) / above)])
    coarse = np.geomspace(0.012, 40 / rates[0], 2000)
    times = np.interp(wanted, np.maximum.accumulate(log_odds(coarse)[0]), coarse)
    for _ in range(2):
        value, slope = log_odds(times)
        times += (wanted - value) / slope
    return times[0], times[1]
