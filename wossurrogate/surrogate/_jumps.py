"""Finds a jump in the boundary data, which no continuous network can follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..domains import nearest_boundary, rounding_of
from ..problems import Problem, data_of
from ._points import boundary_data, boundary_points, scatter

_N_PAIRS, _N_BISECTED, _N_HALVINGS = 8192, 128, 60
# Relative to the domain's size, and to the range of the data.
_SAME_PLACE, _SMALLEST_JUMP = 1e-11, 2e-3


class Jump(NamedTuple):
    """Two boundary points a rounding error apart, of shape (2, d), and the data there."""

    points: Floats
    values: Floats

    @property
    def size(self) -> float:
        return float(np.ptp(self.values))


def find_jump(problem: Problem, rng: np.random.Generator) -> Jump | None:
    """The largest jump that bisection finds between nearby boundary points."""
    if data_of(problem).boundary.constant is not None:
        return None
    domain = problem.domain
    first = boundary_points(domain, _N_PAIRS, rng)
    second = nearest_boundary(domain, scatter(domain, first[0], rng))
    ends = np.stack([first[0], second[0]])
    values = np.stack([boundary_data(problem, *first), boundary_data(problem, *second)])
    smallest = max(_SMALLEST_JUMP * np.ptp(values), 1e-12 * np.abs(values).max())
    same_place = max(_SAME_PLACE * np.ptp(domain.bounds, axis=0).max(), 16 * rounding_of(domain))

    steepness = np.ptp(values, axis=0) / np.sqrt(_gaps(ends) + same_place)
    steepest = np.argsort(-steepness, kind="stable")[:_N_BISECTED]
    ends, values = ends[:, steepest], values[:, steepest]
    for _ in range(_N_HALVINGS):
        pairs = np.flatnonzero((np.ptp(values, axis=0) > smallest) & (_gaps(ends) > same_place))
        if not len(pairs):
            break
        middles, parts = nearest_boundary(domain, ends[:, pairs].mean(axis=0))
        between = boundary_data(problem, middles, parts)
        replaced = np.abs(values[:, pairs] - between).argmin(axis=0)
        ends[replaced, pairs], values[replaced, pairs] = middles, between
    sizes = np.where(_gaps(ends) <= same_place, np.ptp(values, axis=0), 0.0)
    largest = sizes.argmax()
    return Jump(ends[:, largest], values[:, largest]) if sizes[largest] > smallest else None


def _gaps(ends: Floats) -> Floats:
    return np.linalg.norm(ends[1] - ends[0], axis=1)
