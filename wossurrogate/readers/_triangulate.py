"""Cuts a file's polygonal faces into triangles.

A fan from one corner, which mesh libraries use, spills out of a face that is not convex, and
walks would stop on the spilt part.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers

MAX_CONCAVE_CORNERS = 10_000


def triangulate(vertices: Floats, indices: Integers, sizes: Integers) -> tuple[Integers, Integers]:
    """Triangles of shape (m, 3), in the faces' order, and the face that each one came from.

    `indices` lists the corners of all faces, and `sizes` how many each face has.
    """
    if len(sizes) == 0:
        raise ValueError("there are no faces, only points. Give a closed surface.")
    if sizes.min() < 3:
        raise ValueError(f"face {np.argmin(sizes)} has {sizes.min()} corners; it needs at least 3.")
    starts = np.cumsum(sizes) - sizes
    first_triangle = starts - 2 * np.arange(len(sizes))
    triangles = np.empty((int(np.sum(sizes - 2)), 3), np.intp)
    for size in np.unique(sizes):
        faces = np.flatnonzero(sizes == size)
        polygons = indices[starts[faces, None] + np.arange(size)]
        rows = first_triangle[faces, None] + np.arange(size - 2)
        triangles[rows] = polygons[:, None] if size == 3 else _cut(vertices, polygons)
    return triangles, np.repeat(np.arange(len(sizes)), sizes - 2)


def _cut(vertices: Floats, polygons: Integers) -> Integers:
    """Polygons of shape (n, k) as triangles of shape (n, k - 2, 3)."""
    size = polygons.shape[1]
    second = np.arange(1, size - 1)
    fan = np.column_stack([np.zeros_like(second), second, second + 1])
    triangles = polygons[:, fan]
    pending = np.arange(len(polygons))
    for apex in (0, 1):  # One of these two suits any quadrilateral.
        turned = np.roll(polygons[pending], -apex, axis=1)
        spokes = vertices[turned[:, 1:]] - vertices[turned[:, :1]]
        areas = np.cross(spokes[:, :-1], spokes[:, 1:])
        fits = (np.einsum("nti,ni->nt", areas, areas.sum(axis=1)) > 0).all(axis=1)
        triangles[pending[fits]] = turned[fits][:, fan]
        pending = pending[~fits]
    for face in pending:
        triangles[face] = polygons[face][_clip_ears(_flattened(vertices[polygons[face]]))]
    return triangles


def _flattened(corners: Floats) -> Floats:
    """A face's corners in the nearest coordinate plane, anticlockwise."""
    spokes = corners - corners[0]
    normal = np.cross(spokes[:-1], spokes[1:]).sum(axis=0)
    axis = int(np.argmax(np.abs(normal)))
    plane = [(axis + 1) % 3, (axis + 2) % 3]
    return spokes[:, plane if normal[axis] > 0 else plane[::-1]]


def _clip_ears(points: Floats) -> Integers:
    if len(points) > MAX_CONCAVE_CORNERS:
        raise ValueError(
            f"a face that is not convex has {len(points)} corners, and the limit is "
            f"{MAX_CONCAVE_CORNERS}. Export the mesh as triangles."
        )
    slack = 1e-14 * np.ptp(points) ** 2
    left, triangles = list(range(len(points))), []
    cursor = misses = 0
    while len(left) > 3 and misses < len(left):
        cursor %= len(left)
        ear = [left[cursor - 1], left[cursor], left[(cursor + 1) % len(left)]]
        if _is_ear(points[ear], points, slack):
            triangles.append(ear)
            del left[cursor]
            misses = 0
        else:
            misses += 1
        cursor += 1
    # Where no ear is left, the rest has no area unless the face crosses itself.
    rest = [[left[0], left[index], left[index + 1]] for index in range(1, len(left) - 1)]
    if len(left) > 4 and any(_side(*points[triangle]) < -slack for triangle in rest):
        raise ValueError("a face's edges cross each other. Export the mesh as triangles.")
    return np.array(triangles + rest)


def _is_ear(ear: Floats, points: Floats, slack: float) -> bool:
    a, b, c = ear
    if _side(a, b, c) <= slack:
        return False
    sides = [_side(a, b, points), _side(b, c, points), _side(c, a, points)]
    touched = points[np.min(sides, axis=0) >= -slack]
    # A face with a hole passes twice through the ends of the cut that leads to it.
    return bool((touched[:, None] == ear).all(axis=2).any(axis=1).all())


def _side(start: Floats, end: Floats, points: Floats) -> Floats:
    """Positive for points on the left of the line from `start` to `end`."""
    edge, offset = end - start, points - start
    return edge[0] * offset[..., 1] - edge[1] * offset[..., 0]
