"""Finds where a trained network probably errs most, without running a walk."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ..networks import ReluNetwork
from ._labeller import Labeller
from ._points import deep_points

# The stencil's steps, relative to the domain's size.
_STEPS = (0.02, 0.06, 0.12)
_CANDIDATES_PER_POINT = 400


def rough_points(
    network: ReluNetwork, labeller: Labeller, n: int, n_evaluations: float, rng: np.random.Generator
) -> Floats:
    """The n of many random rows at which the network is least like a cubic polynomial.

    Inside the domain the solution is smooth, so a bump in the network is most likely an error.
    """
    affordable = n_evaluations / (4 * labeller.dim)
    n_each = int(max(min(_CANDIDATES_PER_POINT * n, affordable), 2 * n) / len(_STEPS)) + 4
    size = labeller.members[0].size
    found = []
    for step, share in zip(_STEPS, np.array_split(np.arange(n), len(_STEPS)), strict=True):
        deep = labeller.interior(deep_points, n_each // 3, rng)
        rows = np.vstack([labeller.interior(Domain.sample, n_each - len(deep), rng), deep])
        depths = labeller.apply(lambda member, points: member.domain.distance(points), rows)
        steps = np.minimum(step * size, depths / 2)
        roughness = np.abs(_fourth_differences(network, rows, steps, labeller.dim))
        found.append(rows[np.argsort(-roughness, kind="stable")[: len(share)]])
    return np.vstack(found)


def _fourth_differences(network: ReluNetwork, rows: Floats, steps: Floats, dim: int) -> Floats:
    """Summed over the coordinates' axes."""
    total = 6 * dim * network(rows)
    for axis in np.eye(dim, rows.shape[1]):
        for multiple, weight in ((-2, 1), (-1, -4), (1, -4), (2, 1)):
            total += weight * network(rows + np.outer(multiple * steps, axis))
    return total
