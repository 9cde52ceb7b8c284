"""Where, when and with what weight walks are paid each field of a problem."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..walks import Walker, step_ratio
from ._solver import Solver

# Of a hundred walks, the longest lasts about four times the time in which they decay by a factor
# of e. Fewer than one in a million lasts four times as long again.
_DECAY_TIMES = 4.0
_LATEST = 4.0
_MOST_PILOT_STEPS = 4096


class Contribution(NamedTuple):
    """One kind of `Samples`, over one span of time. Its field is NaN where it is not paid.

    Attributes
    ----------
    field : str
        The `Samples.field`.
    is_on_boundary : bool
    times : tuple of two floats
    decay_rate : float
        The rate at which the share of walks that are still under way falls with time.
    is_late : bool
        Whether only rare walks last until these times.
    sample_weight, total_weight : float
        For a field of which a walk sums many samples: the most that it collects in one visit to a
        place, and what it typically collects in all, per unit of the field. Both are 0 for a field
        that is paid once, at the walk's end.
    """

    field: str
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
    scales = solver.walker.scales
    horizon = getattr(solver.problem, "horizon", None)
    longest = solver.walker.attempt(_longest_walk) if solver.walker.problem.is_timed else 0.0
    longest = min(longest, horizon or math.inf)
    early = min(scales.lifetime, longest)
    latest = min(horizon or math.inf, _LATEST * longest)
    when = (0.0, early), _DECAY_TIMES / longest if 0 < longest < (horizon or math.inf) else 0.0

    listed = [Contribution("boundary", True, *when)]
    crossings = 1.0
    if solver.walker.problem.walls is not None:
        # A walk takes about 1/θ² steps to cross the length on which a wall's data act.
        crossings = max(solver.walker.steps_per_walk * float(step_ratio(1)) ** 2, 1.0)
        listed.append(Contribution("wall", True, *when, False, 1.0, crossings))
    if solver.constant_source != 0:
        total = crossings * scales.lifetime
        listed.append(Contribution("source", False, *when, False, scales.longest_step, total))
    late = [each._replace(times=(early, latest), is_late=True) for each in listed if latest > early]
    if horizon is not None:
        listed.append(Contribution("terminal", False, (horizon, horizon), when[1]))
    return listed + late


def _longest_walk(walker: Walker) -> float:
    """The time that the longest of some timed walks from all over the domain lasts.

    It is infinite if one reaches the horizon.
    """
    longest = 0.0
    starts = walker.starts(walker.scales.points, 0)
    for samples in walker.run(starts, np.ones(starts.n, np.int64), _MOST_PILOT_STEPS):
        if samples.field == "terminal" and len(samples.walks):
            return math.inf
        if samples.times is not None:
            longest = samples.times.max(initial=longest)
    return float(longest)
