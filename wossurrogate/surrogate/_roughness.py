"""Finds where a network probably errs most, without running a walk."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ..networks import ReluNetwork
from ._points import deep_points

# The stencil's steps, relative to the domain's size.
_STEPS = (0.02, 0.06, 0.12)
_CANDIDATES_PER_POINT = 200


def rough_points(
    network: ReluNetwork, domain: Domain, n: int, n_evaluations: float, rng: np.random.Generator
) -> Floats:
    """The n of many random points at which the network is least like a cubic polynomial.

    Inside the domain the solution is smooth, so a bump in the network is most likely an error.
    """
    affordable = n_evaluations / (4 * domain.dim)
    n_each = int(max(min(_CANDIDATES_PER_POINT * n, affordable), 2 * n) / len(_STEPS)) + 4
    found = []
    for step, share in zip(_STEPS, np.array_split(np.arange(n), len(_STEPS)), strict=True):
        deep = deep_points(domain, n_each // 3, rng)
        points = np.vstack([domain.sample(n_each - len(deep), rng), deep])
        steps = np.minimum(step * np.ptp(domain.bounds, axis=0).max(), domain.distance(points) / 2)
        order = np.argsort(-np.abs(_fourth_differences(network, points, steps)), kind="stable")
        found.append(points[order[: len(share)]])
    return np.vstack(found)


def _fourth_differences(network: ReluNetwork, points: Floats, steps: Floats) -> Floats:
    """Summed over the axes."""
    total = 6 * points.shape[1] * network(points)
    for axis in np.eye(points.shape[1]):
        for multiple, weight in ((-2, 1), (-1, -4), (1, -4), (2, 1)):
            total += weight * network(points + np.outer(multiple * steps, axis))
    return total
