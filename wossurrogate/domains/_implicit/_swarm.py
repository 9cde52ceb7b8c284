"""Markov chains in a region that is known only by its clearance, for when rejection fails."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arguments import Floats
from ...geometry import Clearance

_SIZE = 256
_SURVIVORS = 64


class Swarm(NamedTuple):
    """Points that are close to uniform in a region, and an estimate of its volume."""

    points: Floats
    log_volume: float
    step_sizes: Floats


def find_swarm(clearance: Clearance, bounds: Floats, noise: float) -> Swarm | None:
    """Climb from the bounding box into the region, or return None if it seems to be empty.

    This is subset simulation: each level keeps the deepest quarter of the points, copies them and
    stirs the copies. A 100-d ball, 1e-70 of its box, takes about 120 levels.
    """
    rng = np.random.default_rng(0)
    dim = bounds.shape[1]
    points = rng.uniform(bounds[0], bounds[1], (_SIZE, dim))
    log_volume = float(np.log(bounds[1] - bounds[0]).sum())
    step_sizes = np.array([0.5, 1 / dim, 1 / dim, 1 / dim])
    for _ in range(100 + 10 * dim):
        values = clearance(points)
        level, top = np.sort(values)[[-_SURVIVORS, -1]]
        is_last = level > noise
        # The depth still to be gained is about d times the spread of the best values.
        if top <= noise and (top - level <= noise or top + 100 * dim * (top - level) <= noise):
            return None
        level = noise if is_last else level
        survivors = points[values >= level]
        log_volume += math.log(len(survivors) / _SIZE)
        # Moves tuned to the few survivors themselves would favour them, and bias the volume.
        others = points[np.argsort(values)[:-_SURVIVORS]]
        chains = _Chains(clearance, bounds, others, step_sizes)
        points = np.resize(survivors, (_SIZE, dim))
        if is_last:
            return Swarm(chains.stir(points, level, rng, 12), log_volume, step_sizes)
        points = chains.stir(points, level, rng, 2)
    return None


def sample_from_swarm(
    swarm: Swarm, clearance: Clearance, bounds: Floats, n: int, rng: np.random.Generator
) -> Floats:
    """n points, each the end of its own chain from a member of the swarm."""
    chains = _Chains(clearance, bounds, swarm.points, swarm.step_sizes.copy())
    points = swarm.points[rng.integers(_SIZE, size=max(n, 32))]
    blocks = np.array_split(points, math.ceil(len(points) / max(_SIZE, 2**16 // bounds.shape[1])))
    return np.concatenate([chains.stir(block, 0.0, rng, 12) for block in blocks])[:n]


class _Chains:
    """Four Metropolis moves that keep the uniform law, and suit round, boxy and other regions."""

    def __init__(
        self, clearance: Clearance, bounds: Floats, typical: Floats, step_sizes: Floats
    ) -> None:
        self._signed_distance = clearance
        self._bounds = bounds
        self._step_sizes = step_sizes
        self._center = typical.mean(axis=0)
        spread = np.maximum(typical.std(axis=0), 1e-14 * (bounds[1] - bounds[0]))
        # Noise in the spread would turn a ball's rotations into poor ones.
        self._spread = spread if spread.max() > 2 * spread.min() else spread.mean()

    def stir(self, points: Floats, level: float, rng: np.random.Generator, effort: int) -> Floats:
        """Move points within {clearance >= level} until squared jumps sum to `effort` variances."""
        points = points.copy()
        moves = (self._turn, self._stretch, self._shift, self._redraw)
        travel = 0.0
        for count in range(1, effort**2 + 8):
            for kind, move in enumerate(moves):
                trial = move(points, self._step_sizes[kind], rng)
                is_taken = self._signed_distance(trial) >= level
                is_taken &= ((trial >= self._bounds[0]) & (trial <= self._bounds[1])).all(axis=1)
                jumps = (trial[is_taken] - points[is_taken]) / self._spread
                points[is_taken] = trial[is_taken]
                travel += float(np.vdot(jumps, jumps)) / points.size
                rate = np.count_nonzero(jumps.any(axis=1)) / len(points)
                self._step_sizes[kind] = min(self._step_sizes[kind] * math.exp(rate - 0.3), 1.0)
            if travel >= effort and count >= effort:
                break
        return points

    def _turn(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        arms = (points - self._center) / self._spread
        lengths = np.maximum(np.linalg.norm(arms, axis=1, keepdims=True), 1e-100)
        turned = rng.standard_normal(arms.shape) * (size / math.sqrt(arms.shape[1]))
        turned += arms * (math.sqrt(1 - size**2) / lengths)
        turned *= lengths / np.linalg.norm(turned, axis=1, keepdims=True)
        return self._center + self._spread * turned

    def _stretch(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        growth = size * rng.standard_normal((len(points), 1))
        is_allowed = points.shape[1] * growth > -rng.standard_exponential(growth.shape)
        return points + (points - self._center) * (np.expm1(growth) * is_allowed)

    def _shift(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        return points + 4 * size * self._spread * (rng.random(points.shape) - 0.5)

    def _redraw(self, points: Floats, size: float, rng: np.random.Generator) -> Floats:
        dim = points.shape[1]
        axes = rng.permutation(dim)[: max(1, round(size * dim))]
        trial = points.copy()
        trial[:, axes] = rng.uniform(
            self._bounds[0, axes], self._bounds[1, axes], (len(points), len(axes))
        )
        return trial
