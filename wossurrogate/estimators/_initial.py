"""A transient problem's totals at time 0, which are integrals of its data."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Part
from ..problems import PreparedProblem


def initial_mean(
    problem: PreparedProblem, part: Part | None, material: int | None
) -> tuple[float, float]:
    """The mean and its error. On a part with a value, that value holds from the start."""
    assert problem.transient is not None
    initial = problem.transient.initial
    boundary = problem.data.boundary
    is_chosen = None if part is None else boundary.part_mask(part)
    if initial.constant is not None and (is_chosen is None or boundary.is_wall[is_chosen].all()):
        return initial.constant, 0.0

    def is_counted(points: Floats, _: Integers) -> Floats:
        if material is None:
            return np.ones(len(points))
        return 1.0 * (problem.partition.material_at(points) == material)

    def u(points: Floats, parts: Integers) -> Floats:
        values = initial(points.copy())
        if is_chosen is not None:
            values = np.where(boundary.is_wall[parts], values, boundary(points.copy(), parts))
        return values * is_counted(points, parts)

    size, size_error, _ = problem.integral(is_counted, is_chosen)
    total, error, _ = problem.integral(u, is_chosen)
    return total / size, float(np.hypot(error, size_error * total / size)) / size


def initial_flux(problem: PreparedProblem, part: Part) -> tuple[float, float]:
    """Through walls, H − h u. Through a part with a value it is finite only by chance."""
    assert problem.transient is not None
    initial = problem.transient.initial
    boundary = problem.data.boundary
    is_chosen = boundary.part_mask(part)
    values = boundary.constants(np.flatnonzero(is_chosen & ~boundary.is_wall))
    if not np.all(values == initial.constant):
        raise ValueError(
            f"The flux through {part!r} may be infinite at time 0, where its value meets the "
            "initial one. Give times above 0."
        )
    is_chosen &= boundary.is_wall
    if not is_chosen.any():
        return 0.0, 0.0

    def inflow(points: Floats, parts: Integers) -> Floats:
        losses = boundary.transfer(points.copy(), parts) * initial(points.copy())
        return boundary.inflow(points.copy(), parts, None, points) - losses

    return problem.integral(inflow, is_chosen)[:2]
