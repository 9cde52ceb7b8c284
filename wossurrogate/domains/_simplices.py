"""Arithmetic on segments and triangles, and on the graphs that their vertices form.

*Corners* have the shape (m, d, d): the d vertices of each of m facets. A facet faces out to the
right of a segment, and by the right-hand rule from a triangle.
"""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Booleans, Floats, Integers

# Barycentric weights whose ratios are irrational, so the point lines up with no ordinary shape.
_OFF_CENTRE = np.array([0.3141592654, 0.3678794412, 0.3179612934])
# Centring leaves alone a direction that has under this fraction of the weight. Where faces are
# nearly tangent, a small gap would otherwise ask for a long move along them.
_FIRM = 0.05


def in_space(points: Floats) -> Floats:
    """A new array of the points with three coordinates; z = 0 for points in the plane."""
    padded = np.zeros((*points.shape[:-1], 3))
    padded[..., : points.shape[-1]] = points
    return padded


def dots(first: Floats, second: Floats) -> Floats:
    """Dot products along the last axis."""
    return np.einsum("...i,...i->...", first, second)


def lengths(vectors: Floats) -> Floats:
    """Norms along the last axis."""
    return np.sqrt(dots(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    """Directions along the last axis. A zero vector stays zero."""
    return vectors / np.maximum(lengths(vectors), 1e-300)[..., None]


def box_round(points: Floats) -> Floats:
    """The lower and upper corners round points, or round each facet: of shape (..., 2, d)."""
    return np.stack([points.min(axis=-2), points.max(axis=-2)], axis=-2)


def diagonal_of(points: Floats) -> float:
    """The length of the diagonal of the box round points."""
    return float(lengths(np.ptp(points, axis=0)))


def are_single(points: Floats) -> bool:
    """Whether single precision holds every coordinate, which was then probably rounded to it."""
    return bool(np.abs(points).max() < 1e38) and np.array_equal(points, points.astype(np.float32))


def shown(point: Floats) -> str:
    """A point for an error message, without the noise of its last digits."""
    return f"({', '.join(f'{coordinate + 0.0:.11g}' for coordinate in point)})"


def following(corners: np.ndarray) -> np.ndarray:
    """For each corner of each facet, as a point or an index, the next one round it."""
    return np.roll(corners, -1, axis=1)


def side_lengths(corners: Floats) -> Floats:
    """The length from each corner to the next."""
    return lengths(following(corners) - corners)


def crosses(corners: Floats) -> Floats:
    """Outward normals, as long as a segment or as twice the area of a triangle."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[1] == 2:
        return first[:, ::-1] * [1, -1]
    return np.cross(first, corners[:, 2] - corners[:, 0])


def unit_normals(corners: Floats) -> Floats:
    return unit(crosses(corners))


def measures(corners: Floats) -> Floats:
    """The lengths of segments or the areas of triangles."""
    return lengths(crosses(corners)) / (corners.shape[1] - 1)


def enclosed_volume(corners: Floats) -> float:
    """The volume within facets, by the divergence theorem. It is negative if they face inwards."""
    return float(np.linalg.det(corners - corners[0, 0]).sum()) / math.factorial(corners.shape[1])


def signed_area(ring: Floats) -> float:
    """The area inside a ring of points in the plane, positive if it runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def ring_sides(ring: Floats) -> Floats:
    """The corners of the segments round a ring of points."""
    return np.stack([ring, np.roll(ring, -1, axis=0)], axis=1)


def off_centre(corners: Floats) -> Floats:
    """A point of each facet from which to cast rays. Other facets often touch its very centre."""
    weights = _OFF_CENTRE[: corners.shape[1]]
    return weights / weights.sum() @ corners


def is_proper(faces: Integers) -> Booleans:
    """Which faces have no vertex twice."""
    return (faces != following(faces)).all(axis=1)


def compacted(vertices: Floats, faces: Integers) -> tuple[Floats, Integers]:
    """The same faces, without the vertices that none of them has."""
    used, renumbered = np.unique(faces, return_inverse=True)
    return vertices[used], renumbered.reshape(faces.shape)


def components(count: int, first: Integers, second: Integers) -> Integers:
    """A label for each of `count` items, equal for those that the pairs connect."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def first_equal_row(rows: np.ndarray) -> Integers:
    """For each row, the index of the first row that equals it."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    is_first = np.ones(len(rows), dtype=bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    firsts = np.empty(len(rows), dtype=np.int64)
    firsts[order] = order[is_first][np.cumsum(is_first) - 1]
    return firsts


def near_pairs(points: Floats, distance: float) -> Integers:
    """The rows, of shape (k, 2), of the points that are within this distance of each other."""
    from scipy.spatial import KDTree

    return KDTree(points).query_pairs(distance, output_type="ndarray")


def welded(points: Floats, rows: Integers, distance: float) -> Integers:
    """For each point, the first that it is linked to by steps within this distance.

    Only the points in `rows`, which must rise, take part. Any other stands for itself.
    """
    distinct, copies = np.unique(first_equal_row(points[rows]), return_inverse=True)
    clusters = components(len(distinct), *near_pairs(points[rows[distinct]], distance).T)
    targets = np.arange(len(points))
    targets[rows] = rows[distinct[first_equal_row(clusters[:, None])][copies]]
    return targets


def left_loops(starts: Integers, ends: Integers, steps: Floats) -> list[list[int]]:
    """The rows of each loop that arrows between numbered points of a plane form.

    `steps` are their vectors. Where several meet, the sharpest left turn keeps loops uncrossed.
    """
    if not np.array_equal(np.sort(starts), np.sort(ends)):
        raise ValueError("The outlines do not close.")
    angles = np.arctan2(steps[:, 1], steps[:, 0]).tolist()
    tails = starts.tolist()
    heads = ends.tolist()
    leaving: dict[int, list[int]] = {}
    for arrow, tail in enumerate(tails):
        leaving.setdefault(tail, []).append(arrow)

    def turn(arrow: int, onto: int) -> float:
        if heads[onto] == tails[arrow]:  # The way back is the last resort.
            return -np.inf
        return (angles[onto] - angles[arrow] + np.pi) % (2 * np.pi)

    successors = {}
    for arrow, head in enumerate(heads):
        successors[arrow] = max((turn(arrow, onto), onto) for onto in leaving[head])[1]
        leaving[head].remove(successors[arrow])
    loops = []
    while successors:
        last, arrow = successors.popitem()
        loops.append([last])
        while arrow != last:
            loops[-1].append(arrow)
            arrow = successors.pop(arrow)
    return loops


def centring_moves(
    faces: Integers, normals: Floats, areas: Floats, gaps: Floats, is_flat: Booleans
) -> Floats:
    """Moves that take facets, inscribed in curved faces, as much outside those as inside.

    A vertex's move m minimises Σ area (n·m − gap)² over the curved facets round it, where a gap is
    the mean height of the true face over the facet. It keeps within the plane of every flat facet
    there. There is a normal for each corner, and a move for each vertex up to the last in `faces`.
    """

    def summed(values: Floats, weights: Floats) -> Floats:
        sums = np.zeros((faces.max() + 1, *values.shape[2:]))
        np.add.at(sums, faces, np.einsum("f...,f->f...", values, weights))
        return sums

    outer = normals[..., None] * normals[..., None, :]
    planes = summed(outer, is_flat.astype(float))
    within = np.eye(3) - np.linalg.pinv(planes, rtol=1e-8, hermitian=True) @ planes
    weights = np.where(is_flat, 0, areas)
    matrices = summed(outer, weights)
    values, axes = np.linalg.eigh(within @ matrices @ within)
    is_firm = values > _FIRM * np.trace(matrices, axis1=1, axis2=2)[:, None]
    targets = np.einsum("via,vi->va", axes, summed(normals, weights * gaps))
    return np.einsum("via,va->vi", axes, targets / np.where(is_firm, values, np.inf))
