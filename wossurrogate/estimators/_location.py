"""Sorts points into those inside, on the boundary and outside."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Booleans, Floats, brief
from ..domains import Domain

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
        clearance = domain.signed_distance_bound(points)
        inside[rows] = clearance > domain.rounding
        near = ~inside[rows]
        near[near] = -clearance[near] <= _slack(domain, points[near], X.dtype == np.float32)
        on_boundary[rows] = near
    outside = ~(inside | on_boundary)
    if refuse_outside and outside.any():
        first = int(np.argmax(outside))
        raise ValueError(
            f"{outside.sum()} of {len(X)} points are outside the domain, whose bounds are "
            f"{brief(domain.bounds)}. The first is row {first}: {brief(X[first])}. X must be in "
            "the domain's own coordinates, with no scaler in front. For a grid, "
            "outside='nan' gives NaN at such points."
        )
    return Location(inside, on_boundary)


def _slack(domain: Domain, points: Floats, is_single: bool) -> Floats:
    """How far outside rounding may have put each point."""
    size = float(np.linalg.norm(np.ptp(domain.core, axis=0)))
    reach = float(np.linalg.norm(np.abs(domain.core).max(axis=0)))
    single: Any = float(np.finfo(np.float32).eps) * reach
    if not is_single:
        # Rows that were float32 before they were widened, unless that is too coarse to forgive.
        with np.errstate(over="ignore"):
            was_single = (points.astype(np.float32) == points).all(axis=1)
        single = np.where(was_single, min(single, 1e-6 * size), 0.0)
    return np.maximum(single, max(4 * domain.rounding, 1e-11 * size))
