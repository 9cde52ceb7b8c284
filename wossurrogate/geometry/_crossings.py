"""Where segments cross the zero set of a function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arguments import Floats

# Maps points of shape (n, d) to a signed bound on their distance to a boundary, positive inside.
Clearance = Callable[[Floats], Floats]

_MAX_ROUNDS = 200


def find_crossings(
    clearance: Clearance, starts: Floats, ends: Floats, values: tuple[Floats, Floats], noise: float
) -> Floats:
    """A zero on each segment, given `values` of opposite signs at its start and end.

    Secant steps, with a bisection every third round so that kinks and plateaus cannot stall it.
    Each row is solved on its own, so its result does not depend on the others.
    """
    out = np.empty_like(starts)
    rows = np.arange(len(starts))
    at_start, at_end = values
    for count in range(_MAX_ROUNDS):
        share = np.full(len(rows), 0.5)
        if count % 3 != 2:
            np.divide(at_start, at_start - at_end, out=share, where=at_start != at_end)
        trial = starts + share[:, None] * (ends - starts)
        value = clearance(trial)
        out[rows] = trial
        is_open = (np.abs(value) > noise / 8) & (np.abs(ends - starts).max(axis=1) > noise / 8)
        if not is_open.any():
            break
        # The trial becomes the start; the end is whichever old point is on the other side.
        has_crossed = (value > 0) != (at_start > 0)
        ends = np.where(has_crossed[:, None], starts, ends)[is_open]
        # Anderson and Björck's damping of an end that stays put, which keeps the order above one.
        damping = 1 - value / np.where(at_start == 0, np.inf, at_start)
        at_end = np.where(has_crossed, at_start, at_end * np.where(damping > 0, damping, 0.5))
        rows, starts, at_start, at_end = (x[is_open] for x in (rows, trial, value, at_end))
    return out
