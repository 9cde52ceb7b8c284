"""Sorts points into those that a method must solve, those that have a given value, and the rest."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Booleans, Floats, brief
from ..domains import Domain
from ..problems import PointSource, Problem
from ..walks import WalkProblem, walk_problem

_COORDINATES_IN_A_BLOCK = 2**20
_MOST_ROWS = 2**17


class Location(NamedTuple):
    """Masks over the rows. A row in neither is outside."""

    inside: Booleans
    on_boundary: Booleans


def blocks(points: NDArray[Any]) -> list[slice]:
    """Slices of rows that are small enough to copy freely."""
    size = min(max(_COORDINATES_IN_A_BLOCK // points.shape[1], 1), _MOST_ROWS)
    return [slice(start, start + size) for start in range(0, len(points), size)]


def locate(domain: Domain, X: NDArray[Any], *, refuse_outside: bool) -> Location:
    """Locate float32 or float64 rows. Those outside by mere rounding are on the boundary."""
    inside, on_boundary = np.empty((2, len(X)), bool)
    for rows in blocks(X):
        points = X[rows].astype(np.float64)
        depth = domain.signed_distance_bound(points)
        inside[rows] = depth > domain.rounding
        near = ~inside[rows]
        near[near] = -depth[near] <= _slack(domain, points[near], X.dtype == np.float32)
        on_boundary[rows] = near
    outside = ~(inside | on_boundary)
    if refuse_outside and outside.any():
        raise _outside_error(domain, X, outside)
    return Location(inside, on_boundary)


def are_in(domain: Domain, X: NDArray[Any], refuse_outside: bool) -> Booleans:
    """Which rows are inside or on the boundary. It is quicker than `locate`, needing few depths."""
    is_in = np.concatenate([domain.contains(X[rows]) for rows in blocks(X)] or [np.ones(0, bool)])
    is_in[~is_in] = np.logical_or(*locate(domain, X[~is_in], refuse_outside=False))
    if refuse_outside and not is_in.all():
        raise _outside_error(domain, X, ~is_in)
    return is_in


def _outside_error(domain: Domain, X: NDArray[Any], is_outside: Booleans) -> ValueError:
    first = int(np.argmax(is_outside))
    return ValueError(
        f"{is_outside.sum()} of {len(X)} points are outside the domain, whose bounds are "
        f"{brief(domain.bounds)}. The first is row {first}: {brief(X[first])}. X must be in "
        "the domain's own coordinates, with no scaler in front. For a grid, "
        "outside='nan' gives NaN at such points."
    )


def _slack(domain: Domain, points: Floats, is_single: bool) -> Floats:
    """How far outside rounding may have put each point."""
    size = float(np.linalg.norm(np.ptp(domain.core, axis=0)))
    extent = float(np.linalg.norm(np.abs(domain.core).max(axis=0)))
    single: Any = float(np.finfo(np.float32).eps) * extent
    if not is_single:
        # Rows that were float32 before they were widened, unless that is too coarse to forgive.
        with np.errstate(over="ignore"):
            was_single = (points.astype(np.float32) == points).all(axis=1)
        single = np.where(was_single, min(single, 1e-6 * size), 0.0)
    return np.maximum(single, max(4 * domain.rounding, 1e-11 * size))


class SortedRows(NamedTuple):
    """The rows of X, which of them a method must solve, and u where the data give it, else NaN."""

    rows: Floats
    is_unknown: Booleans
    given: Floats


def sort_rows(problem: Problem, X: NDArray[Any], *, gradient: bool, refuse: bool) -> SortedRows:
    """`sort_points`, for rows that end with a time if the problem is transient."""
    transient = problem.data.transient
    dim = problem.domain.dim
    points, (inside, is_given) = sort_points(problem, X[:, :dim], gradient=gradient, refuse=refuse)
    given = np.full(len(X), np.nan)
    if transient is None:
        if not gradient:
            given[is_given] = boundary_values(problem, points[is_given])
        return SortedRows(points, inside, given)
    times = checked_times(problem, X[:, dim], "t, the last column of X,", refuse)
    at_start = inside & (times == 0)
    if gradient and refuse and at_start.any():
        raise ValueError(
            f"Row {np.argmax(at_start)} of X has t = 0, where the gradient is that of initial. "
            "Give times above 0. outside='nan' gives NaN for such rows."
        )
    if not gradient:
        is_given &= times >= 0
        given[is_given] = boundary_values(problem, points[is_given], times[is_given])
        if at_start.any():
            given[at_start] = transient.initial(points[at_start].astype(np.float64))
    return SortedRows(np.column_stack([points, times]), inside & (times > 0), given)


def checked_times(problem: Problem, times: NDArray[Any], name: str, refuse: bool) -> Floats:
    """Those that rounding has put beyond the duration are moved back, and the rest are NaN."""
    assert problem.data.transient is not None
    duration = problem.data.transient.duration
    checked = np.clip(times.astype(np.float64), 0, duration)
    is_beyond = np.abs(times - checked) > 4 * np.finfo(times.dtype).eps * duration
    if refuse and is_beyond.any():
        raise ValueError(
            f"{name} must lie between 0 and the duration, {duration:g}; got "
            f"{times[is_beyond][0]:g}. For later times, give the problem a longer duration."
        )
    return np.where(is_beyond, np.nan, checked)


def sort_points(
    problem: Problem, X: NDArray[Any], *, gradient: bool, refuse: bool
) -> tuple[Floats, Location]:
    """The points, with those on walls put exactly there, and where they are.

    `inside` marks those to solve, which include walls, and `on_boundary` those on Dirichlet parts.
    Rows at which the quantity has no finite value are in neither, or are refused.
    """
    inside, on_boundary = locate(problem.domain, X, refuse_outside=refuse)
    if problem.data.boundary.walls and on_boundary.any():
        whitened = walk_problem(problem)
        assert whitened.walls is not None
        X = X.astype(np.float64)
        X[on_boundary], parts = problem.domain.closest_points(X[on_boundary])
        on_wall = on_boundary.copy()
        on_wall[on_boundary] = whitened.walls.data.is_wall[parts]
        # Where a wall meets a Dirichlet part, the value holds.
        on_wall &= ~_where_steps_vanish(whitened, X, on_wall, whitened.walls.longest)
        on_boundary &= ~on_wall
        if gradient:
            on_wall &= ~_on_reentrant_edges(whitened, X, on_wall, refuse)
        inside |= on_wall
    inside &= ~on_point_sources(problem, X, gradient, refuse)
    if gradient and refuse and on_boundary.any():
        first = int(np.argmax(on_boundary))
        raise ValueError(
            f"{on_boundary.sum()} of {len(X)} points are on the boundary, where no walk can "
            f"measure a gradient. The first is row {first}: {brief(X[first])}. For a flux, move "
            "them inside by about a thousandth of the domain's size. outside='nan' gives NaN "
            "for them."
        )
    return X, Location(inside, on_boundary)


def _on_reentrant_edges(
    problem: WalkProblem, points: Floats, on_wall: Booleans, refuse: bool
) -> Booleans:
    """The points on walls at which the gradient may be infinite."""
    found = _where_steps_vanish(problem, points, on_wall, 0.0)
    if refuse and found.any():
        row = int(np.argmax(found))
        raise ValueError(
            f"Row {row} of X, {brief(points[row])}, is on a re-entrant edge of a wall, where the "
            "gradient is infinite. Move the point. outside='nan' gives NaN there."
        )
    return found


def _where_steps_vanish(
    problem: WalkProblem, points: Floats, on_wall: Booleans, edge: float
) -> Booleans:
    """The points on walls from which no step fits, if one at a re-entrant edge may be `edge`."""
    assert problem.walls is not None
    found = on_wall.copy()
    if on_wall.any():
        lanes = problem.geometry.frame.to_lanes(points[on_wall])
        found[on_wall] = problem.walls.scales(lanes, edge) <= problem.walls.tolerance
    return found


def on_point_sources(problem: Problem, X: NDArray[Any], gradient: bool, refuse: bool) -> Booleans:
    """The rows at which a point source leaves the quantity without a finite value."""
    found = np.zeros(len(X), bool)
    if problem.domain.dim == 1 and not gradient:
        return found
    for source in problem.data.concentrated:
        if isinstance(source, PointSource) and source.strength:
            # A grid's points miss a round number by the rounding of their own type.
            slack = 2 * np.finfo(X.dtype).eps * np.abs(source.position)
            here = (np.abs(X - source.position) <= slack + problem.domain.rounding).all(axis=1)
            if refuse and here.any():
                row = int(np.argmax(here))
                raise ValueError(
                    f"Row {row} of X, {brief(X[row])}, is on {source!r}, where u "
                    f"{'has no gradient' if gradient else 'is infinite'}. Move the point, or give "
                    "the source a size with GaussianSource. For a grid, outside='nan' gives NaN "
                    "there."
                )
            found |= here
    return found


def boundary_values(problem: Problem, points: Floats, times: Floats | None = None) -> Floats:
    """The data at the boundary points nearest to these, by default at time 0."""
    times = np.zeros(len(points)) if times is None else times
    values = np.empty(len(points))
    for rows in blocks(points):
        nearest, parts = problem.domain.closest_points(points[rows].astype(np.float64))
        walls = walk_problem(problem).walls if problem.data.boundary.walls else None
        if walls is not None:
            nearest, parts = walls.onto_dirichlet(nearest, parts)
        values[rows] = problem.data.boundary(nearest, parts, times[rows])
    return values
