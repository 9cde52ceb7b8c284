"""Finds pieces of a walled domain in which nothing ever ends a walk."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ._lanes import Lanes
from ._problem import WalkProblem
from ._walker import Walker

_N_STARTS = 256
_MOST_LANDMARKS = 256
# The walks of all the starts that are still in doubt, and their steps, in each round of the search.
_ROUNDS = ((512, 128), (512, 1024), (512, 8192))
_MOST_RECORDS = 64


def piece_without_sink(problem: WalkProblem) -> Floats | None:
    """A point of a piece of the domain that has no value, no h and no killing, if there is one.

    Walks start all over the domain. A start has a sink if one of its walks loses weight, or comes
    within a ball of a walk whose start has one.
    """
    from scipy.spatial import KDTree

    walls = problem.walls
    rng = np.random.default_rng(0)
    if walls is None or problem.killing > 0 or problem.horizon < np.inf or walls.surface.is_convex:
        return None
    if problem.can_escape or (problem.majorants and problem.majorants.coefficients.given.killing):
        return None
    # Drift can keep walks from a sink for a very long time, but cannot close the way.
    walker = Walker(
        replace(problem, drift=0 * problem.drift, is_timed=False, majorants=None),
        "nothing",
        None,
        "nothing",
    )
    landmarks, parts = problem.domain.landmarks(rng)
    landmarks = rng.permutation(landmarks[walls.data.is_wall[parts]])[:_MOST_LANDMARKS]
    points = np.vstack([problem.domain.sample(_N_STARTS, rng), landmarks])
    has_sink = np.zeros(len(points), bool)
    records = np.empty((0, problem.dim + 2))
    for seed, (n_walks, n_steps) in enumerate(_ROUNDS):
        rows = np.flatnonzero(~has_sink)
        owners = np.repeat(rows, -(-n_walks // len(rows)))
        is_absorbed, found = _explore(walker, points, owners, n_steps, seed)
        has_sink[owners[is_absorbed]] = True
        records = np.vstack([records, found])
        places = records[:, :-2]
        gaps = records[:, -2]
        starts = records[:, -1].astype(np.intp)
        while has_sink.any() and not has_sink.all():
            known = has_sink[starts]
            if not known.any():
                break
            distances, nearest = KDTree(places[known]).query(places[~known])
            linked = starts[~known][distances < gaps[~known] + gaps[known][nearest]]
            if not len(linked):
                break
            has_sink[linked] = True
        if has_sink.all():
            return None
    return points[np.argmin(has_sink)]


def _explore(
    walker: Walker, points: Floats, owners: Integers, n_steps: int, seed: int
) -> tuple[Booleans, Floats]:
    """Which walks lose weight, and rows of a place, its gap and its start."""
    rows, counts = np.unique(owners, return_counts=True)
    is_absorbed = np.ones(len(owners), bool)
    records = [np.empty((0, points.shape[1] + 2))]

    def watch(lanes: Lanes) -> None:
        n = lanes.n
        walks = lanes.walks[: lanes.n]
        if lanes.round == 1 or lanes.round % (n_steps // _MOST_RECORDS) == 0:
            records.append(np.vstack([lanes.position[:, :n], lanes["gap"][:n], owners[walks]]).T)
        if lanes.round == n_steps:
            is_absorbed[walks] = lanes["weight"][:n] != 1

    for _ in walker.run(walker.starts(points[rows], seed), counts, n_steps, watch=watch):
        pass
    return is_absorbed, np.vstack(records)
