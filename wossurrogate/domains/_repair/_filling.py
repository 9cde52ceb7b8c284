"""Covers the gaps of a surface with new triangles."""

from __future__ import annotations

import warnings

import numpy as np

from ..._arguments import Floats, Integers
from ...geometry import measures
from ._closing import close_seams
from ._edges import rings_of_segments

# Rims lie in one plane if they leave it by less than this share of the larger one's size.
_FLATNESS = 1e-4


def fill_gaps(vertices: Floats, faces: Integers) -> tuple[Floats, Integers, Integers]:
    """The vertices and faces without gaps, and the input row of each face: -1 for a new one."""
    faces, origins, ends = close_seams(vertices, faces)
    rims = [np.array(corners) for corners, _ in rings_of_segments(ends)]
    rims.sort(key=lambda rim: -np.linalg.norm(_vector_area(vertices[rim])))
    centres = np.array([vertices[rim].mean(axis=0) for rim in rims])
    points = np.concatenate([vertices, centres])
    covers = []
    is_open = np.ones(len(rims), dtype=bool)
    for index, rim in enumerate(rims):
        if not is_open[index]:
            continue
        is_open[index] = False
        low = vertices[rim].min(axis=0)
        high = vertices[rim].max(axis=0)
        near = np.flatnonzero(
            is_open & (np.abs(centres - centres[index]) <= (high - low).max()).all(1)
        )
        triangles, islands = _flat_cover(vertices, rim, [rims[other] for other in near])
        is_open[near[islands]] = False
        if triangles is None:  # The rim has no plane in which it is a simple polygon.
            triangles = np.stack([rim, np.roll(rim, 1), 0 * rim + len(vertices) + index], axis=1)
        covers.append(triangles)
    new = np.concatenate(covers)
    area = measures(points[new]).sum()
    whole = measures(points[faces]).sum()
    warnings.warn(
        f"Filled {len(covers)} hole{'s' * (len(covers) > 1)} with an area of {area:.6g}, "
        f"{area / (area + whole):.2%} of the surface. The new faces are the part 'filled'.",
        stacklevel=5,
    )
    return points, np.concatenate([faces, new]), np.append(origins, np.full(len(new), -1))


def _vector_area(ring: Floats) -> Floats:
    return np.cross(ring[:-1] - ring[0], ring[1:] - ring[0]).sum(axis=0)


def _flat_cover(
    vertices: Floats, rim: Integers, others: list[Integers]
) -> tuple[Integers | None, list[int]]:
    """Triangles in the rim's mean plane, and which other rims they surround, as at a pipe's end."""
    from manifold3d import CrossSection, triangulate

    corners = vertices[rim]
    axes = np.linalg.svd(_vector_area(corners)[None])[2][[1, 2, 0]]
    size = np.ptp(corners, axis=0).max()

    def anticlockwise(ring: Integers) -> tuple[Integers, Floats]:
        local = (vertices[ring] - corners[0]) @ axes.T / size
        step = 1 if _vector_area(local)[2] > 0 else -1
        return ring[::step], local[::step]

    rim, outline = anticlockwise(rim)
    rings = [rim]
    places = [outline[:, :2]]
    islands = []
    for index, other in enumerate(others if np.abs(outline[:, 2]).max() < _FLATNESS else ()):
        ring, local = anticlockwise(other)
        is_level = np.abs(local[:, 2]).max() < _FLATNESS
        if is_level and all(CrossSection(places).winding_number(local[:, :2].copy())):
            rings = [*rings, ring[::-1]]
            places = [*places, local[::-1, :2].copy()]
            islands.append(index)
    triangles = np.array(triangulate(places, allow_convex=False), np.intp)
    flat = np.concatenate(places)[triangles]
    if len(triangles) == 0 or np.linalg.det(flat[:, 1:] - flat[:, :1]).min() < -1e-12:
        return None, []
    return np.concatenate(rings)[triangles], islands
