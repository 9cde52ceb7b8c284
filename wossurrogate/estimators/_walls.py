"""What `fit` and `predict` check when a problem has walls, or walks that may be long."""

from __future__ import annotations

import warnings

import numpy as np

from .._arguments import Booleans, Floats, brief
from ..problems import no_unique_solution
from ..walks import Walker, WalkProblem, piece_without_sink, reach_for

# Walks are called long from this many steps, if those of one point also take this many seconds.
_LONG_STEPS = 10_000
_LONG_SECONDS = 10.0
_VERY_LONG_STEPS = 500_000
_LONGEST_OVER_MEAN = 4.0
_SMALL_OPENING = 0.02
_STRONG_DRIFT = 4.0
_STRONG_COEFFICIENTS = 30.0


def refuse_without_sink(problem: WalkProblem) -> None:
    if (point := piece_without_sink(problem)) is not None:
        raise ValueError(no_unique_solution(f"The piece of the domain around {brief(point)}"))


def warn_of_long_walks(walker: Walker, n_walks: int) -> None:
    problem = walker.problem
    walls = walker.problem.walls
    if walls is None and problem.bounds is None:
        return
    steps = walker.steps_per_walk * (float(reach_for(1) / reach_for(n_walks)) if walls else 1)
    seconds = 1e-9 * n_walks * walker.cost(steps)
    if walker.law.kernels is None or (walls and problem.geometry.compiled_radius is None):
        seconds += 1e-9 * _LONGEST_OVER_MEAN * steps * walker.round_cost
    if steps < _LONG_STEPS or (seconds < _LONG_SECONDS and steps < _VERY_LONG_STEPS):
        return
    if (bounds := problem.bounds) and (
        walls is None or bounds.largest_rate * problem.diameter > _STRONG_COEFFICIENTS
    ):
        cause = (
            f"the variable {bounds.coefficients.given.names} keeps steps as short as "
            f"{1 / bounds.largest_rate:.1g}, or holds walks back from the boundary"
        )
    elif walls is None or problem.speed * problem.diameter > _STRONG_DRIFT:
        cause = "the drift holds them against a wall, away from where they can end"
    elif walls.absorbing_share > _SMALL_OPENING:
        cause = "the way to the parts with a value is long, or lined with fine detail"
    elif walls.biot > 0:
        cause = f"the walls absorb weakly: the Biot number is about {walls.biot:.1g}"
    elif problem.killing > 0 and not walls.data.fields:
        cause = "only killing ends them, and it is weak"
    else:
        cause = "they can end only on a very small part of the boundary"
    warnings.warn(
        f"Walks will be long, about {float(f'{steps:.1g}'):,.0f} steps or more, because {cause}. "
        f"{n_walks:,} of them take roughly {float(f'{seconds:.1g}'):,.0f} s for each point on one "
        "core. Try fewer walks first, set n_jobs=-1, or ask for one mean in place of many points.",
        UserWarning,
        stacklevel=4,
    )


def onto_walls(
    problem: WalkProblem, points: Floats, on_boundary: Booleans
) -> tuple[Floats, Booleans]:
    """The points with those on the boundary put exactly there, and which of them are on walls."""
    on_wall = np.zeros(len(points), bool)
    if problem.walls is not None and on_boundary.any():
        points = points.astype(np.float64)
        points[on_boundary], parts = problem.domain.closest_points(points[on_boundary])
        on_wall[on_boundary] = problem.walls.data.is_wall[parts]
        # Where a wall meets a part with a value, the value holds.
        on_wall[on_wall] = ~_is_at(problem, points[on_wall], problem.walls.longest)
    return points, on_wall


def on_reentrant_edges(
    problem: WalkProblem, points: Floats, on_wall: Booleans, refuse: bool
) -> Booleans:
    """The points on walls at which the gradient may be infinite."""
    found = on_wall.copy()
    if on_wall.any():
        found[on_wall] = _is_at(problem, points[on_wall], 0.0)
    if refuse and found.any():
        row = int(np.argmax(found))
        raise ValueError(
            f"Row {row} of X, {brief(points[row])}, is on a re-entrant edge of a wall, where the "
            "gradient is infinite. Move the point. outside='nan' gives NaN there."
        )
    return found


def _is_at(problem: WalkProblem, points: Floats, edge: float) -> Booleans:
    assert problem.walls is not None
    scales = problem.walls.scales(problem.geometry.frame.to_lanes(points), edge)
    return scales <= problem.walls.tolerance
