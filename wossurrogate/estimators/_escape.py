"""The chance that a walk gets away from a wall or out of a narrow place, by multilevel splitting.

Walks are stopped at a distance that a fair fraction of them reaches, and as many start again from
where those got to. The product of the fractions measures a chance far below one in their number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from ..sampling import point_keys
from ..walks import Lanes, Walker

#: Chances are given for a distance, its half, its quarter and so on, down to rounding.
N_DISTANCES = 48


@dataclass(frozen=True)
class Splitting:
    #: The walks from each point at every stage. They give a stage's fraction to about a tenth.
    n_walks: int = 128
    #: A stage ends after this many steps, and one more for each dimension, wherever its walks are.
    steps_in_a_stage: int = 8
    most_stages: int = 256
    #: A stage's shell over its typical radius. About this fraction of the survivors is lost to it.
    shell: float = 1e-3
    #: The bound lies this many standard deviations above the logarithm of the estimate.
    confidence: float = 2.0
    #: No number of walks makes a smaller chance matter.
    least_chance: float = 1e-20


TUNING = Splitting()


def escape_chances(points: Floats, distance: float, least: Floats, walker: Walker) -> Floats:
    """For each point, a likely bound on the chance of getting `distance` × 2⁻ᵏ away, in column k.

    A point is followed no further once its chance is below its `least`.
    """
    problem = walker.problem
    distances = distance * 0.5 ** np.arange(N_DISTANCES)
    chances = np.ones((len(points), N_DISTANCES))
    rows = np.arange(len(points))
    origins = problem.geometry.frame.to_lanes(points)[:, :, None]
    offsets = np.zeros((problem.dim, len(points), TUNING.n_walks))
    weights = np.full(offsets.shape[1:], 1 / TUNING.n_walks)
    variances = np.zeros(len(points))
    # A walk moves about this many times as far as its distance from a wall changes.
    stride = max(math.sqrt(problem.dim) / 2, 1.0)
    for stage in range(TUNING.most_stages):
        positions = np.ascontiguousarray((origins[:, rows] + offsets).reshape(problem.dim, -1))
        n = weights.size
        starts = walker.starts(problem.geometry.frame.to_points(positions, n), 0, shell=np.zeros(n))
        labels = np.repeat(points[rows], TUNING.n_walks, axis=0), np.arange(n) % TUNING.n_walks
        starts.words[:n] = point_keys(stage, np.column_stack(labels))
        radii = starts.radius[:n].reshape(weights.shape)
        starts.shell[:n] = np.repeat(TUNING.shell * radii.mean(axis=1), TUNING.n_walks)
        # Walks that are stuck in a dead end have little weight, and must not hold the level back.
        ahead = np.linalg.norm(offsets, axis=0) + stride * radii.mean(axis=1, keepdims=True)
        levels = np.minimum(np.average(ahead, 1, weights * radii + 1e-300), distance)
        offsets, radii = _stage(walker, starts, offsets, levels)

        # A walk's prospects grow with its radius.
        prospects = weights * radii
        prospects /= np.maximum(prospects.sum(axis=1, keepdims=True), 1e-300)
        variances[rows] += np.maximum((prospects**2).sum(axis=1) - 1 / TUNING.n_walks, 0.0)
        # One more than the survivors is counted, so that the chance is never 0.
        chance = (weights * (radii > 0)).sum(axis=1) + np.median(weights, axis=1)
        chance *= np.exp(TUNING.confidence * np.sqrt(variances[rows]))
        is_beyond = distances >= levels[:, None]
        chances[rows] = np.where(is_beyond, np.minimum(chance, 1.0)[:, None], chances[rows])
        goes_on = (
            radii.any(axis=1)
            & (levels < distance)
            & (chance > np.maximum(least[rows], TUNING.least_chance))
        )
        rows = rows[goes_on]
        if not len(rows):
            break
        offsets, weights = _split(offsets[:, goes_on], weights[goes_on], prospects[goes_on])
    return chances


def _stage(walker: Walker, starts: Lanes, offsets: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Each walk's offset and radius when it first passes its level, or after a few steps.

    The radius is 0 if it has ended by then.
    """
    n = starts.n
    shape = offsets.shape
    offsets = offsets.reshape(shape[0], n).copy()
    radii = starts.radius[:n].copy()
    origins = starts.position[:, :n] - offsets
    squares = np.repeat(levels**2, TUNING.n_walks)
    has_passed = np.einsum("ij,ij->j", offsets, offsets) >= squares

    def watch(lanes: Lanes) -> None:
        _follow(lanes.state, lanes.walks[: lanes.n], origins, squares, offsets, radii, has_passed)

    n_steps = TUNING.steps_in_a_stage + shape[0]
    for _ in walker.run(starts, np.ones(n, np.int64), n_steps, watch=watch):
        pass
    shells = starts.shell[:n]
    radii = np.where(has_passed | (radii > shells), np.maximum(radii, shells), 0.0)
    return offsets.reshape(shape), radii.reshape(shape[1:])


@kernel
def _follow(
    state: Floats,
    walks: Integers,
    origins: Floats,
    squares: Floats,
    offsets: Floats,
    radii: Floats,
    has_passed: Booleans,
) -> None:
    """Note where each walk is, and finish those that have passed their level."""
    dim = len(origins)
    for lane, walk in enumerate(walks):
        if not has_passed[walk]:
            square = 0.0
            for axis in range(dim):
                offsets[axis, walk] = state[axis, lane] - origins[axis, walk]
                square += offsets[axis, walk] ** 2
            has_passed[walk] = square >= squares[walk]
            radii[walk] = state[dim, lane]
        if has_passed[walk]:
            state[dim + 1, lane] = np.inf


def _split(offsets: Floats, weights: Floats, prospects: Floats) -> tuple[Floats, Floats]:
    """As many walks again, drawn from the survivors with weights that keep every mean.

    Half of the draws follow the prospects. The others are shared equally among the directions taken
    so far, so that the walks do not all follow a channel to its dead end.
    """
    dim, n_points, _ = offsets.shape
    directions = np.argmax(np.concatenate([offsets, -offsets]), axis=0)
    directions += 2 * dim * np.arange(n_points)[:, None]
    totals = np.bincount(directions.ravel(), prospects.ravel())[directions]
    balanced = prospects / np.maximum(totals, 1e-300)
    expected = TUNING.n_walks * (prospects + balanced / balanced.sum(axis=1, keepdims=True)) / 2
    copies = np.diff(np.rint(np.cumsum(expected, axis=1)), prepend=0).astype(np.int64)
    parents = np.repeat(np.arange(weights.size), copies.ravel()).reshape(weights.shape)
    return offsets.reshape(dim, -1)[:, parents], weights.flat[parents] / expected.flat[parents]
