"""The linear programs that place a polytope, and show that it is one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arguments import Floats

EMPTY_POLYTOPE = (
    "A x <= b is empty: no point meets every inequality. Check the signs: x >= 1 is -x <= -1."
)
_UNBOUNDED = "A x <= b is unbounded{}. Add rows that close it: a polytope needs at least d + 1."
_EPSILON = float(np.finfo(np.float64).eps)


def largest_ball(normals: Floats, offsets: Floats) -> tuple[Floats, float]:
    """The centre and radius of the largest ball within the planes, whose normals have length 1."""
    count, dim = normals.shape
    center = np.zeros(dim)
    sizes = np.sort(np.abs(offsets[offsets != 0]))
    unit = first_unit = float(sizes[len(sizes) // 2]) if len(sizes) else 1.0
    rows = np.column_stack([normals, np.ones(count)])
    goal = -np.eye(dim + 1)[-1]
    # The solver's tolerances are absolute, so it is run again in units of the last answer.
    for _ in range(12):
        result = _minimize(goal, rows, (offsets - normals @ center) / unit)
        if result.status != 0:
            raise ValueError(_UNBOUNDED.format(""))
        center = center + unit * result.x[:-1]
        radius = float(np.min(offsets - normals @ center))
        if abs(radius) > 1e-3 * unit or unit < _EPSILON * first_unit:
            break
        unit *= 1e-3
    slacks = offsets - normals @ center
    noise = 16 * _EPSILON * (np.linalg.norm(center) + np.abs(offsets[np.argmin(slacks)]))
    if abs(radius) <= max(noise, unit * 1e-3):
        raise ValueError(
            "A x <= b is flat: it has no inside, as when two rows make an equality. Drop a "
            "coordinate for each equality, or move the faces apart."
        )
    if radius < 0:
        raise ValueError(EMPTY_POLYTOPE)
    return center, radius


def bounding_box(normals: Floats, offsets: Floats) -> Floats:
    """The corners of the least box around a polytope that holds the unit ball."""
    from scipy import sparse

    dim = normals.shape[1]
    goals = np.concatenate([np.eye(dim), -np.eye(dim)])
    # Small programs are solved side by side as one, since each call costs milliseconds.
    batch = max(1, 2000 // normals.size)
    extremes = []
    for start in range(0, 2 * dim, batch):
        some = goals[start : start + batch]
        rows = sparse.block_diag([sparse.coo_array(normals)] * len(some))
        result = _minimize(some.ravel(), rows, np.tile(offsets, len(some)))
        if result.status != 0:
            raise ValueError(_UNBOUNDED.format(_open_direction(normals, offsets, some)))
        extremes.append(result.x.reshape(-1, dim)[some != 0])
    return np.concatenate(extremes).reshape(2, dim)


def _open_direction(normals: Floats, offsets: Floats, goals: Floats) -> str:
    for goal in goals:
        if _minimize(goal, normals, offsets).status != 0:
            return (
                f": x{np.argmax(goal != 0)} has no {'lower' if goal.sum() > 0 else 'upper'} limit"
            )
    return ""


def _minimize(goal: Floats, rows: Any, limits: Floats) -> Any:
    from scipy.optimize import linprog

    return linprog(goal, A_ub=rows, b_ub=limits, bounds=(None, None), options={"presolve": False})
