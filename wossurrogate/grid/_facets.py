"""One segment or triangle against a ray, a point or a cell.

The grid is written once for 2-d and 3-d. Every point has three coordinates, of which z is 0 in
2-d, and a segment from a to b is the flat triangle (a, b, b).

A facet's *planes* are four affine functions n·x + c. The first is the height above the facet,
which is positive outside the domain. The others are the barycentric coordinates of x's projection.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from .._arguments import Floats
from .._kernels import inlined

Vector: TypeAlias = tuple[float, float, float]

# Neighbouring facets overlap by this much, so that no ray slips between them.
_OVERLAP = 1e-10
#: Six planes cut a triangle into a polygon with at most nine corners.
MOST_CORNERS = 9


def area_vectors(corners: Floats, dim: int) -> Floats:
    """The outward normal times the area, for corners of shape (m, 3, 3)."""
    first = corners[:, 1] - corners[:, 0]
    if dim == 2:
        return np.cross(first, [0.0, 0.0, 1.0])
    return np.cross(first, corners[:, 2] - corners[:, 0]) / 2


def planes_of(corners: Floats, dim: int) -> Floats:
    """Of shape (m, 4, 4). Those of a facet with no area hold no point."""
    vectors = area_vectors(corners, dim)
    areas = np.linalg.norm(vectors, axis=1)
    is_proper = areas > 0
    corners = corners[is_proper]
    normals = vectors[is_proper] / areas[is_proper, None]

    if dim == 2:
        along = (corners[:, 1] - corners[:, 0]) / areas[is_proper, None] ** 2
        slopes = np.stack([normals, -along, along, along], axis=1)
        zeros = corners[:, [0, 1, 0, 0]]
    else:
        opposite_edges = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
        inward = np.cross(normals[:, None], opposite_edges) / (2 * areas[is_proper, None, None])
        slopes = np.concatenate([normals[:, None], inward], axis=1)
        zeros = corners[:, [0, 1, 2, 0]]

    planes = np.zeros((len(areas), 4, 4))
    planes[:, 1:, 3] = -1.0
    planes[is_proper, :, :3] = slopes
    planes[is_proper, :, 3] = -np.einsum("mij,mij->mi", slopes, zeros)
    return planes


@inlined
def row(array: Floats, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@inlined
def corner(corners: Floats, facet: int, k: int) -> Vector:
    return corners[facet, k, 0], corners[facet, k, 1], corners[facet, k, 2]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def moved(x: Vector, length: float, direction: Vector) -> Vector:
    """x + length · direction."""
    return x[0] + length * direction[0], x[1] + length * direction[1], x[2] + length * direction[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def normal(planes: Floats, facet: int) -> Vector:
    return corner(planes, facet, 0)


@inlined
def height(planes: Floats, facet: int, x: Vector) -> float:
    return dot(normal(planes, facet), x) + planes[facet, 0, 3]


@inlined
def covers(planes: Floats, facet: int, x: Vector) -> bool:
    """Whether x's projection lies on the facet."""
    least = dot(corner(planes, facet, 1), x) + planes[facet, 1, 3]
    least = min(least, dot(corner(planes, facet, 2), x) + planes[facet, 2, 3])
    least = min(least, dot(corner(planes, facet, 3), x) + planes[facet, 3, 3])
    return least >= -_OVERLAP


@inlined
def closest_on_edge(start: Vector, end: Vector, x: Vector) -> Vector:
    edge = minus(end, start)
    along = dot(minus(x, start), edge) / (dot(edge, edge) + 1e-300)
    return moved(start, min(max(along, 0.0), 1.0), edge)


@inlined
def closest_point(corners: Floats, planes: Floats, facet: int, x: Vector) -> Vector:
    if covers(planes, facet, x):
        return moved(x, -height(planes, facet, x), normal(planes, facet))
    best = x
    least = math.inf
    for k in range(3):
        point = closest_on_edge(corner(corners, facet, k), corner(corners, facet, (k + 1) % 3), x)
        gap = minus(point, x)
        if dot(gap, gap) < least:
            least = dot(gap, gap)
            best = point
    return best


@inlined
def meets_box(start: Vector, end: Vector, low: Vector, width: float) -> bool:
    """Whether a segment meets the cube with this lowest corner."""
    enter = 0.0
    leave = 1.0
    for axis in range(3):
        below = low[axis] - start[axis]
        change = end[axis] - start[axis]
        if change != 0:
            enter = max(enter, min(below / change, (below + width) / change))
            leave = min(leave, max(below / change, (below + width) / change))
        elif below > 0 or below + width < 0:
            return False
    return enter <= leave


@inlined
def clip(polygons: Floats, dim: int, margin: float) -> int:
    """Cut the triangle in polygons[0] to [−margin, 1 + margin]ᵈ, and count the corners left.

    This is Sutherland and Hodgman's algorithm, with polygons[1] as scratch. A corner that a side
    of the box has cut lies on that side exactly.
    """
    n = 3
    for axis in range(dim):
        n = _cut(polygons, 0, n, axis, -margin, 1.0)
        n = _cut(polygons, 1, n, axis, 1.0 + margin, -1.0)
    return n


@inlined
def _cut(polygons: Floats, source: int, n: int, axis: int, level: float, sign: float) -> int:
    """Write the part of one polygon with sign · (x[axis] − level) ≥ 0 into the other."""
    target = 1 - source
    count = 0
    for k in range(n):
        following = k + 1 if k + 1 < n else 0
        here = sign * (polygons[source, k, axis] - level)
        there = sign * (polygons[source, following, axis] - level)
        if here >= 0 and count < MOST_CORNERS:
            for j in range(3):
                polygons[target, count, j] = polygons[source, k, j]
            count += 1
        if (here >= 0) != (there >= 0) and count < MOST_CORNERS:
            fraction = here / (here - there)
            for j in range(3):
                start = polygons[source, k, j]
                end = polygons[source, following, j]
                polygons[target, count, j] = start + fraction * (end - start)
            polygons[target, count, axis] = level
            count += 1
    return count
