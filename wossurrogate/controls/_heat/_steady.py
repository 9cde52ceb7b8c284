"""Whether a functional's data depend on time. If not, an elliptic control solves its equation."""

from __future__ import annotations

import numpy as np

from ...problems import ExitFunctional
from ...walks import Walker

_N_PROBES = 64


def changes_in_time(
    problem: ExitFunctional, walker: Walker, rng: np.random.Generator
) -> tuple[bool, bool]:
    """Whether the boundary data do, and whether the source does.

    For functions it is a guess from a few places and times. A wrong one is no bias: a control
    stands for the source exactly only if that is a formula, which shows its t.
    """
    data = problem.data
    times = walker.scales.lifetime * rng.random(_N_PROBES)
    (outer, parts) = problem.domain.draw_boundary(_N_PROBES, rng)
    inner = walker.scales.points
    on_boundary = False
    if len(outer):
        before, after = (data.boundary(outer.copy(), parts, factor * times) for factor in (0, 1))
        on_boundary = not np.array_equal(before, after, equal_nan=True)
    if data.source.formula is not None:
        return on_boundary, data.source.formula.has_time
    before, after = (data.source(inner[:_N_PROBES].copy(), factor * times) for factor in (0, 1))
    return on_boundary, not np.array_equal(before, after)
