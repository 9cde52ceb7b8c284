"""Finds jumps in the boundary data, which no continuous network can follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ._points import boundary_points, scatter

#: A point is beside a jump within about this share of the domain's size.
JUMP_RADIUS = 0.01
_N_PAIRS = 8192
_N_BISECTED = 128
# Relative to the domain's size, and to the range of the data.
_SAME_PLACE = 1e-11
_SMALLEST_JUMP = 2e-3


class Jump(NamedTuple):
    """Two boundary points a rounding error apart, of shape (2, d), and the data there.

    Differences below `smallest` do not count as jumps in these data.
    """

    points: Floats
    values: Floats
    smallest: float

    @property
    def size(self) -> float:
        return float(np.ptp(self.values))


def find_jump(problem, rng: np.random.Generator) -> Jump | None:
    """The largest jump that bisection finds between nearby boundary points."""
    domain = problem.domain
    if problem.problem.data.boundary.constant is not None:
        return None
    first = boundary_points(domain, _N_PAIRS, rng)
    second = domain.closest_points(scatter(domain, first[0], rng))
    values = np.stack([problem.boundary_data(*first), problem.boundary_data(*second)])
    if not (known := np.isfinite(values).all(axis=0)).any():
        return None
    ends = np.stack([first[0], second[0]])[:, known]
    values = values[:, known]
    smallest = max(_SMALLEST_JUMP * np.ptp(values), 1e-12 * np.abs(values).max())
    same_place = max(_SAME_PLACE * np.ptp(domain.bounds, axis=0).max(), 16 * domain.rounding)

    steepness = np.ptp(values, axis=0) / np.sqrt(_gaps(ends) + same_place)
    steepest = np.argsort(-steepness, kind="stable")[:_N_BISECTED]
    ends = ends[:, steepest]
    values = values[:, steepest]
    sizes = _bisect(problem, domain, ends, values, smallest, same_place)
    largest = sizes.argmax()
    return Jump(ends[:, largest], values[:, largest], smallest) if sizes[largest] else None


def near_jump(problem, points: Floats) -> Floats:
    """The size of the jump within about `JUMP_RADIUS` of each point, or 0 if there is none."""
    domain = problem.domain
    jump = problem.jump
    radius = JUMP_RADIUS * np.ptp(domain.bounds, axis=0).max()
    sizes = np.zeros(len(points))
    rows = np.flatnonzero(domain.signed_distance_bound(points) < radius)
    if not len(rows):
        return sizes
    # The lowest and the highest data around each point are the ends to bisect between.
    ends = np.zeros((2, len(rows), domain.dim))
    values = np.full((2, len(rows)), np.inf)
    values[1] = -np.inf
    for step in radius * np.vstack([np.zeros(domain.dim), np.eye(domain.dim), -np.eye(domain.dim)]):
        feet, parts = domain.closest_points(points[rows] + step)
        data = problem.boundary_data(feet, parts)
        for side, is_beyond in enumerate([data < values[0], data > values[1]]):
            ends[side, is_beyond] = feet[is_beyond]
            values[side, is_beyond] = data[is_beyond]
    values[:, ~np.isfinite(values[0])] = 0.0
    sizes[rows] = _bisect(problem, domain, ends, values, jump.smallest, 1e-4 * radius)
    return sizes


def _bisect(
    problem, domain: Domain, ends: Floats, values: Floats, smallest: float, gap: float
) -> Floats:
    """Narrow each pair of ends in place, and return the differences that remain at this gap."""
    for _ in range(60):
        pairs = np.flatnonzero((np.ptp(values, axis=0) > smallest) & (_gaps(ends) > gap))
        if not len(pairs):
            break
        middles, parts = domain.closest_points(ends[:, pairs].mean(axis=0))
        between = problem.boundary_data(middles, parts)
        replaced = np.abs(values[:, pairs] - between).argmin(axis=0)
        ends[replaced, pairs] = middles
        values[replaced, pairs] = between
    sizes = np.ptp(values, axis=0)
    return np.where((_gaps(ends) <= gap) & (sizes > smallest), sizes, 0.0)


def _gaps(ends: Floats) -> Floats:
    return np.linalg.norm(ends[1] - ends[0], axis=1)
