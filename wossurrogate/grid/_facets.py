"""Each material's boundary as a closed surface of flat facets, and the geometry of one facet.

The grid is written once for 2-d and 3-d. Every point has three coordinates, of which z is 0 in
2-d, and a segment from a to b is the flat triangle (a, b, b). A facet's *planes* are four affine
functions n·x + c. The first is the height above the facet, which is positive outside the domain.
The others are the barycentric coordinates of x's projection.

Facets inscribed in a curved face lie all on one side of it, and have too little area. Both errors
are of second order in the facets' angle, and are removed here. The vertices move until the mean
gap of each facet is 0, and data on walls are scaled by the true area over the facet's. What is
left is a ripple about the face, whose size `ripples` gives for the error bar.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import inlined
from ..domains import Domain, Partition, centring_moves
from ..problems import PreparedProblem

Vector: TypeAlias = tuple[float, float, float]

# Barycentric points whose plain mean is exact for quadratics.
_GAUSS = (1 - 3**-0.5) / 2
_MEAN_RULES = {
    2: np.array([[_GAUSS, 1 - _GAUSS, 0], [1 - _GAUSS, _GAUSS, 0]]),
    3: (1 + 3 * np.eye(3)) / 6,
}
# The gap that facets may leave, as a fraction of the domain's size. Segments cost next to nothing.
_SAGS = {2: 1e-6, 3: 1e-4}
# The least and the most radians between facets that a reader has cut from one curved face.
_FLAT = 1e-4
_SHARPEST_CURVE = 0.55
# A facet's area is within this fraction of that of its true face.
_MOST_STRETCH = 0.05
# Neighbouring facets overlap by this much, so that no ray slips between them.
_OVERLAP = 1e-10
#: Six planes cut a triangle into a polygon with at most nine corners.
MOST_CORNERS = 9


class UnfitError(Exception):
    """The grid cannot solve this problem with an honest error bar. The message says why."""


@dataclass(frozen=True, eq=False)
class Facets:
    """In the user's coordinates, with three of them even in 2-d.

    Attributes
    ----------
    corners : ndarray of shape (m, 3, 3)
    parts : ndarray of int
        −1 on an interface.
    materials, twins : ndarray of int
        The material that a facet bounds. An interface has two facets, back to back, and each is the
        other's twin. Elsewhere the twin is −1.
    neighbours : ndarray of shape (m, d)
        The facet across the edge that starts at each corner; in 2-d, across the corner itself.
    areas : ndarray
        Those of the true faces that the facets stand for.
    ripples : ndarray
        How far each facet strays from its face, as a root mean square. It is 0 on flat faces.
    area_errors : ndarray
        The relative error of `areas`. It is θ²/24 where a reader has cut a curve, whose true face
        is no longer at hand, and otherwise 0.
    """

    corners: Floats
    parts: Integers
    materials: Integers
    twins: Integers
    neighbours: Integers
    areas: Floats
    ripples: Floats
    area_errors: Floats

    @cached_property
    def wavelength(self) -> float:
        """The ripple's: the mean diameter of the facets of curved faces, or 0 with none."""
        weights = self.areas * (self.ripples > 0)
        return float(weights @ _diameters(self.corners) / max(weights.sum(), 1e-300))

    @cached_property
    def relative_error(self) -> float:
        """In u far from the ripple: three times the 170 (ripple/wavelength)³ of a circle."""
        return 500 * (self.ripples.max() / self.wavelength) ** 3 if self.wavelength else 0.0


def facets_of(problem: PreparedProblem) -> Facets:
    try:
        if problem.materials is None:
            return _of_domain(problem.domain)
        return _of_partition(problem.materials.partition)
    except ValueError as error:
        raise UnfitError("its boundary cannot be triangulated") from error


def _of_domain(domain: Domain) -> Facets:
    dim = domain.dim
    corners, parts = domain.facets(sag=_SAGS[dim] * float(np.ptp(domain.bounds, axis=0).max()))
    vertices, faces = np.unique(corners.reshape(-1, dim) + 0.0, axis=0, return_inverse=True)
    faces = faces.reshape(-1, dim)
    is_proper = (faces != np.roll(faces, 1, axis=1)).all(axis=1)
    faces = faces[is_proper]
    parts = parts[is_proper]
    neighbours = _neighbours(faces, dim)
    corners, *errors = _centred(
        vertices, faces, neighbours, lambda x: domain.closest_points(x)[0], [domain]
    )
    return Facets(
        corners, parts, np.zeros_like(parts), np.full_like(parts, -1), neighbours, *errors
    )


def _of_partition(partition: Partition) -> Facets:
    given = partition.facets()
    shapes = given.shape.repeat(partition.domain.dim)
    corners, *errors = _centred(
        given.vertices,
        given.faces,
        given.neighbours,
        lambda x: partition.closest_points(x, shapes),
        [partition.domain, *partition.regions],
    )
    return Facets(corners, given.part, given.material, given.twin, given.neighbours, *errors)


def _centred(
    vertices: Floats,
    faces: Integers,
    neighbours: Integers,
    onto_faces: Callable[[Floats], Floats],
    shapes: list[Domain],
) -> tuple[Floats, Floats, Floats, Floats]:
    """The corners, areas, ripples and area errors of `Facets`.

    `onto_faces` gives the closest points of the true faces, for d points of each facet in turn.
    """
    dim = vertices.shape[1]
    vertices = np.pad(vertices, ((0, 0), (0, 3 - dim)))
    faces = faces[:, [0, 1, dim - 1]]
    corners = vertices[faces]
    vectors = area_vectors(corners, dim)
    areas = np.linalg.norm(vectors, axis=1)
    normals = vectors / np.maximum(areas, 1e-300)[:, None]
    gaps, stretches = _compare_with_faces(corners, normals, onto_faces, shapes[0])
    if gaps.any():
        at_corners = normals[:, None].repeat(dim, axis=1)
        vertices = vertices + centring_moves(faces[:, :dim], at_corners, areas, gaps, gaps == 0)
    areas *= stretches
    chord_error = max(shape.chord_error for shape in shapes)
    turns, widths = _turns_of_curves(chord_error, corners, normals, neighbours, areas)
    turns[gaps != 0] = 0.0
    # The gap is a parabola, whose spread about its mean is 0.45 of that mean.
    ripples = 0.45 * (np.abs(gaps) + turns * widths / 12)
    return vertices[faces], areas, ripples, turns**2 / 24


def _turns_of_curves(
    chord_error: float, corners: Floats, normals: Floats, neighbours: Integers, areas: Floats
) -> tuple[Floats, Floats]:
    """The angle θ by which a file's curved face turns across each facet, and the facet's width w.

    A chord lies θw/8 from its arc, so an edge that would put it further off is a true crease.
    """
    longest = _diameters(corners)
    widths = 2 * areas / np.maximum(longest, 1e-300) if neighbours.shape[1] == 3 else longest
    turns = np.linalg.norm(normals[neighbours] - normals[:, None], axis=2)
    is_curve = (turns < _SHARPEST_CURVE) & (turns * widths[:, None] / 8 < 2 * chord_error)
    turns = np.where(is_curve & (turns > _FLAT), turns, 0.0)
    return turns.max(axis=1), widths


def _diameters(corners: Floats) -> Floats:
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)


def _neighbours(faces: Integers, dim: int) -> Integers:
    """Each edge must be met once in each direction; in 2-d, each vertex once as either end."""
    if dim == 3:
        following = np.roll(faces, -1, axis=1)
        keys = faces * (faces.max() + 1) + following
        wanted = following * (faces.max() + 1) + faces
    else:
        keys = 2 * faces[:, :2] + [0, 1]
        wanted = 2 * faces[:, :2] + [1, 0]
    order = np.argsort(keys, axis=None)
    in_order = keys.ravel()[order]
    if (np.diff(in_order) == 0).any():
        raise UnfitError("its boundary touches itself")
    places = np.searchsorted(in_order, wanted).clip(max=len(order) - 1)
    if (in_order[places] != wanted).any():
        raise UnfitError("its facets do not form a closed surface")
    return order[places] // dim


def _compare_with_faces(
    corners: Floats, normals: Floats, onto_faces: Callable[[Floats], Floats], domain: Domain
) -> tuple[Floats, Floats]:
    """The mean height of the true face over each facet, and its area over the facet's.

    The closest points stretch an area by (1 + gap · curvature) cos, where the angle is between
    the normals. The first factor is how they stretch the simplex of the rule's points.
    """
    dim = domain.dim
    points = _MEAN_RULES[dim] @ corners
    closest = np.zeros_like(points)
    found = onto_faces(points[:, :, :dim].reshape(-1, dim))
    closest[:, :, :dim] = found.reshape(-1, dim, dim)
    distances = np.linalg.norm(closest - points, axis=2)
    rows = np.flatnonzero(distances.min(axis=1) > 10 * domain.rounding)

    offsets = closest[rows] - points[rows]
    images = area_vectors(closest[rows], dim)
    projected = np.abs(np.einsum("mki,mi->mk", offsets, images)) / distances[rows]
    sizes = np.linalg.norm(area_vectors(points[rows], dim), axis=1)
    ratios = projected.mean(axis=1) / np.maximum(sizes, 1e-300)

    gaps = np.zeros(len(corners))
    gaps[rows] = np.einsum("mki,mi->m", offsets, normals[rows]) / dim
    # Beside a crease the closest point may be on another face, which says nothing of this one.
    stretches = np.ones(len(corners))
    stretches[rows] = np.where(np.abs(ratios - 1) < _MOST_STRETCH, ratios, 1.0)
    return gaps, stretches


# One facet against a ray, a point or a cell.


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
