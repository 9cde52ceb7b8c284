"""Rays and nearest points, against the facets near one cell."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Booleans, Floats
from .._kernels import inlined
from ._facets import Vector, closest_point, corner, covers, dot, height, minus, moved, normal
from ._tree import NONE, RUN, SKIN, CellTree

_DIAGONAL = (1.0, 1.0, 1.0)


def _even_directions(n: int) -> Floats:
    """For 2-d and 3-d: points of the circle, and of Fibonacci's spiral with their opposites."""
    steps = np.arange(n // 2) + 0.5
    heights = np.array([0 * steps, 2 * steps / n])
    angles = np.array([2 * np.pi * steps / n, np.pi * (3 - np.sqrt(5)) * steps])
    across = np.sqrt(1 - heights**2)
    half = np.stack([across * np.cos(angles), across * np.sin(angles), heights], axis=2)
    return np.concatenate([half, -half], axis=1)


# A table is several times quicker than a formula. Its second moments are right to 0.2%, and short
# walks need only find the first digit of an error.
_DIRECTIONS = _even_directions(1024)


@inlined
def uniform_direction(word: np.uint64, dim: int) -> Vector:
    """From the word's highest ten bits."""
    return corner(_DIRECTIONS, dim - 2, word >> np.uint64(54))


@inlined
def _run(tree: CellTree, first: int, end: int, a: Vector, b: Vector) -> tuple[int, int]:
    """The next run of the entries from `first` to `end` that may meet the box with the corners a
    and b, as a range. A short list is one run.
    """
    if end - first <= RUN:
        return first, end
    while first < end:
        run = first // RUN
        is_met = True
        for axis in range(3):
            is_met &= tree.run_boxes[run, 0, axis] <= max(a[axis], b[axis])
            is_met &= tree.run_boxes[run, 1, axis] >= min(a[axis], b[axis])
        if is_met:
            return first, min((run + 1) * RUN, end)
        first = (run + 1) * RUN
    return end, end


@inlined
def first_hit(
    tree: CellTree, cell: int, x: Vector, direction: Vector, length: float
) -> tuple[int, float]:
    """The facet through which a ray leaves the domain within `length`, and how far it has come."""
    planes = tree.boundary.planes
    hit = NONE
    stop = tree.near_start[cell]
    end = tree.near_start[cell + 1]
    while stop < end:
        start, stop = _run(tree, stop, end, x, moved(x, length, direction))
        for entry in range(start, stop):
            facet = tree.near_facet[entry]
            rate = dot(normal(planes, facet), direction)
            depth = -height(planes, facet, x)
            if (depth >= 0) & (depth < length * rate):
                t = depth / rate
                if covers(planes, facet, moved(x, t, direction)):
                    hit = facet
                    length = t
    return hit, length


@inlined
def bounce(
    planes: Floats, facet: int, x: Vector, direction: Vector, t: float
) -> tuple[Vector, Vector]:
    """The point just short of a hit at the distance t, and the mirrored direction."""
    outward = normal(planes, facet)
    rate = dot(outward, direction)
    return moved(x, max(t - SKIN / rate, 0.0), direction), moved(direction, -2 * rate, outward)


@inlined
def nearest_facet(
    tree: CellTree, is_wanted: Booleans, cell: int, x: Vector, least: float
) -> tuple[float, int, Vector]:
    """The distance, the nearest wanted facet within `least` or NONE, and its closest point.

    Facets that face away are across a gap, and are passed over.
    """
    planes = tree.boundary.planes
    nearest = NONE
    best = x
    stop = tree.near_start[cell]
    end = tree.near_start[cell + 1]
    while stop < end:
        start, stop = _run(tree, stop, end, moved(x, -least, _DIAGONAL), moved(x, least, _DIAGONAL))
        for entry in range(start, stop):
            facet = tree.near_facet[entry]
            if is_wanted[facet] and 0 <= -height(planes, facet, x) < least:
                point = closest_point(tree.boundary.corners, planes, facet, x)
                gap = minus(point, x)
                if dot(gap, gap) < least * least:
                    least = math.sqrt(dot(gap, gap))
                    nearest = facet
                    best = point
    return least, nearest, best
