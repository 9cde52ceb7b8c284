"""Each material's boundary as a closed surface of flat facets, with no bias from curved faces.

Facets inscribed in a curved face lie all on one side of it, and have too little area. Both errors
are of second order in the facets' angle, and are removed here. The vertices move until the mean
gap of each facet is 0, and data on walls are scaled by the true area over the facet's. What is
left is a ripple about the face, whose size `ripples` gives for the error bar.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arguments import Floats, Integers
from ..domains import Domain, Partition, centring_moves
from ..problems import PreparedProblem
from ._facets import area_vectors

# Barycentric points whose plain mean is exact for quadratics.
_GAUSS = (1 - 3**-0.5) / 2
_MEAN_RULES = {
    2: np.array([[_GAUSS, 1 - _GAUSS, 0], [1 - _GAUSS, _GAUSS, 0]]),
    3: (1 + 3 * np.eye(3)) / 6,
}
# The gap that facets may leave, as a fraction of the domain's size. Segments cost next to nothing.
_SAGS = {2: 1e-6, 3: 1e-4}
# Radians between facets that a reader has cut from one curved face.
_FLAT = 1e-4
_SHARPEST_CURVE = 0.55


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
        edges = np.linalg.norm(self.corners - np.roll(self.corners, 1, axis=1), axis=2)
        return float(weights @ edges.max(axis=1) / max(weights.sum(), 1e-300))

    @cached_property
    def relative_error(self) -> float:
        """What the ripple leaves in u far from it: 170 (ripple/wavelength)³ on a circle."""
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
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    widths = 2 * areas / np.maximum(longest, 1e-300) if neighbours.shape[1] == 3 else longest
    turns = np.linalg.norm(normals[neighbours] - normals[:, None], axis=2)
    is_curve = (turns < _SHARPEST_CURVE) & (turns * widths[:, None] / 8 < 2 * chord_error)
    turns = np.where(is_curve & (turns > _FLAT), turns, 0.0)
    return turns.max(axis=1), widths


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
    stretches[rows] = np.where(np.abs(ratios - 1) < 0.05, ratios, 1.0)
    return gaps, stretches


def patches(neighbours: Integers, labels: Integers) -> Integers:
    """Number the connected sets of facets that have one label."""
    rows, sides = np.nonzero(labels[neighbours] == labels[:, None])
    links = np.ones(len(rows), bool), (rows, neighbours[rows, sides])
    graph = sparse.coo_array(links, shape=(len(labels), len(labels)))
    return connected_components(graph, directed=False)[1]
