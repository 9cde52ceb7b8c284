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
        triangles[face] = polygons[face][_cut_concave(_flattened(vertices[polygons[face]]))]
    return triangles


def _flattened(corners: Floats) -> Floats:
    """A face's corners in the nearest coordinate plane, anticlockwise."""
    spokes = corners - corners[0]
    normal = np.cross(spokes[:-1], spokes[1:]).sum(axis=0)
    axis = int(np.argmax(np.abs(normal)))
    plane = [(axis + 1) % 3, (axis + 2) % 3]
    return spokes[:, plane if normal[axis] > 0 else plane[::-1]]


def _cut_concave(points: Floats) -> Integers:
    from manifold3d import triangulate

    if len(points) > MAX_CONCAVE_CORNERS:
        raise ValueError(
            f"a face that is not convex has {len(points)} corners, and the limit is "
            f"{MAX_CONCAVE_CORNERS}. Export the mesh as triangles."
        )
    triangles = np.array(triangulate([points], allow_convex=False), np.intp)
    spokes = points[triangles[:, 1:]] - points[triangles[:, :1]]
    if len(points) > 4 and np.linalg.det(spokes).min() < -1e-9 * np.ptp(points) ** 2:
        raise ValueError("a face's edges cross each other. Export the mesh as triangles.")
    return triangles
