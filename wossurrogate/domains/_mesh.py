"""Solids bounded by triangles."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, as_floats, as_number, brief, frozen
from ..geometry import dots, lengths
from ._domain import as_bounds, as_name
from ._faceted import FacetedDomain
from ._repair._closing import close_surface
from ._repair._edges import Edges, components
from ._repair._shell_checks import check_shells

# A 12-sided prism bends by just 30 degrees, and must not fall to pieces by rounding.
_ANGLE_ROUNDING = 0.01


class Mesh(FacetedDomain):
    """The solid inside a closed surface of triangles.

    Faces may point either way. Duplicated vertices, repeated or zero-area triangles, T-junctions
    and seams that are open by rounding are repaired. A shell inside another bounds a cavity.
    A surface with a gap, or with parts that overlap, is refused.

    Parameters
    ----------
    vertices : array-like of shape (n, 3)
    faces : array-like of shape (m, 3)
        The vertex indices of each triangle, counted from 0.
    parts : array-like of shape (m,), optional
        The name, or number, of the part of the boundary that each face belongs to.
    crease_angle : float, default=30
        Without `parts`, the boundary is cut into patches at the edges where it bends by more
        than this many degrees.
    name : str, optional
        A name for the whole boundary.

    Attributes
    ----------
    vertices : ndarray of shape (n', 3)
    faces : ndarray of shape (m', 3)
        The surface after repair.
    parts : tuple of str
        The labels given, sorted; or ``"patch_0"``, ``"patch_1"``, ..., largest first.
    face_parts : ndarray of shape (m',)
        For each of `faces`, the index of its name in `parts`.

    References
    ----------
    R. Sawhney and K. Crane, "Monte Carlo geometry processing", ACM Trans. Graph. 39 (2020).

    Examples
    --------
    >>> corners = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    >>> Mesh(corners, [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]).parts
    ('patch_0', 'patch_1', 'patch_2', 'patch_3')
    """

    def __init__(
        self,
        vertices: ArrayLike,
        faces: ArrayLike,
        parts: ArrayLike | None = None,
        crease_angle: float = 30,
        *,
        name: str | None = None,
    ) -> None:
        as_name(name)
        points = _as_vertices(vertices)
        triangles = _as_faces(faces, len(points))
        labels = None if parts is None else _as_labels(parts, len(triangles))
        self.crease_angle = as_number("crease_angle", crease_angle, at_least=0)
        if self.crease_angle > 180:
            raise ValueError(f"crease_angle must be at most 180 degrees; got {crease_angle}.")

        points, triangles, origins, edges = close_surface(points, triangles)
        if not np.ptp(points, axis=0).all():
            raise ValueError("The mesh encloses no volume: its vertices all lie in one plane.")
        bounds = as_bounds([points.min(axis=0), points.max(axis=0)])
        corners = (points[triangles] - bounds.mean(axis=0)) / np.ptp(bounds, axis=0).max()
        crosses = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = lengths(crosses)
        if labels is None:
            patches = _patches(triangles, crosses, edges, self.crease_angle)
            face_parts = _largest_first(patches, areas, corners.mean(axis=1))
            names = [f"patch_{index}" for index in range(face_parts.max() + 1)]
            self._labels = None
        else:
            self._labels, face_parts = np.unique(labels[origins], return_inverse=True)
            names = [str(label) for label in self._labels]

        self._set_surface(bounds, points, triangles, face_parts)
        shells = components(len(triangles), *(slots // 3 for slots in edges.slot_pairs()))
        check_shells(self._surface, triangles, edges, shells, areas)
        self._smallest_piece = _least_diagonal(points, triangles, shells)
        self.vertices, self.faces = frozen(points), frozen(triangles)
        self.face_parts = frozen(face_parts)
        self._define(bounds, names, name)

    def _arguments(self) -> dict[str, Any]:
        return {
            "vertices": self.vertices,
            "faces": self.faces,
            "parts": None if self._labels is None else self._labels[self.face_parts],
            "crease_angle": self.crease_angle,
            "name": self.name,
        }

    def _summary(self) -> dict[str, str]:
        return {key: text for key, text in super()._summary().items() if key != "crease_angle"}


def _as_vertices(value: ArrayLike) -> Floats:
    vertices = as_floats("vertices", value)
    if vertices.ndim != 2 or vertices.shape[1] != 3 or len(vertices) == 0:
        hint = " For a region of the plane use Polygon." if vertices.shape[-1:] == (2,) else ""
        raise ValueError(f"vertices must have shape (n, 3); got shape {vertices.shape}.{hint}")
    bounds = np.array([vertices.min(axis=0), vertices.max(axis=0)])
    if (bounds[0] < bounds[1]).all():  # A flat sheet is better told that it is open.
        as_bounds(bounds)
    return vertices


def _as_faces(value: ArrayLike, vertex_count: int) -> Integers:
    faces = as_floats("faces", value)
    if faces.ndim != 2 or faces.shape[1] != 3 or len(faces) == 0:
        hint = " Split each face into triangles." if faces.ndim == 2 and faces.shape[1] > 3 else ""
        raise ValueError(
            f"faces must have shape (m, 3), three vertex indices for each triangle; got shape "
            f"{faces.shape}.{hint}"
        )
    wrong = ((faces < 0) | (faces >= vertex_count) | (faces != np.rint(faces))).any(axis=1)
    if wrong.any():
        row = int(wrong.argmax())
        indices = ", ".join(f"{index:.15g}" for index in faces[row])
        hint = " They seem to count from 1: subtract 1." if faces.min() == 1 else ""
        raise ValueError(
            f"faces[{row}] is [{indices}], but the indices of {vertex_count} vertices are whole "
            f"numbers from 0 to {vertex_count - 1}.{hint}"
        )
    return faces.astype(np.int64)


def _as_labels(value: ArrayLike, face_count: int) -> np.ndarray:
    labels = np.asarray(value)
    if labels.dtype.kind == "O" and labels.ndim == 1:
        labels = np.array(labels.tolist())
    if labels.shape != (face_count,) or labels.dtype.kind not in "USiub":
        raise ValueError(
            f"parts must hold one name or whole number for each of the {face_count} faces; got "
            f"{brief(value)}."
        )
    return labels.astype(str) if labels.dtype.kind == "S" else labels


def _least_diagonal(vertices: Floats, faces: Integers, shells: Integers) -> float:
    order = np.argsort(shells, kind="stable")
    starts = 3 * np.flatnonzero(np.diff(shells[order], prepend=-1))
    corners = vertices[faces[order].ravel()]
    extents = np.maximum.reduceat(corners, starts) - np.minimum.reduceat(corners, starts)
    return float(lengths(extents).min())


def _patches(faces: Integers, crosses: Floats, edges: Edges, crease_angle: float) -> Integers:
    """A label for each face, the same across every edge that is not a crease."""
    first, second = edges.slot_pairs()
    # Faces that agree in orientation run along their common edge in opposite directions.
    agreement = np.where(faces.ravel()[first] == faces.ravel()[second], -1.0, 1.0)
    first, second = first // 3, second // 3
    sizes, cosine = lengths(crosses), np.cos(np.radians(min(crease_angle + _ANGLE_ROUNDING, 180)))
    alignment = agreement * dots(crosses[first], crosses[second])
    smooth = alignment >= cosine * sizes[first] * sizes[second]
    return components(len(faces), first[smooth], second[smooth])


def _largest_first(patches: Integers, areas: Floats, centroids: Floats) -> Integers:
    """Renumber patches by area, and equal ones by x, y, then z, whatever the order of faces."""
    totals = np.bincount(patches, areas)
    weights = areas / np.maximum(totals, np.finfo(np.float64).tiny)[patches]
    centres = np.array([np.bincount(patches, weights * along) for along in centroids.T], float)
    keys = [_ranks(along, 1e-5) for along in centres[::-1]]
    order = np.lexsort([*keys, _ranks(-np.log(totals + np.finfo(np.float64).tiny), 1e-4)])
    return np.argsort(order)[patches]


def _ranks(values: Floats, tolerance: float) -> Integers:
    """The rank of each value, equal for neighbours that differ by rounding."""
    order = np.argsort(values)
    ranks = np.empty(len(values), dtype=np.int64)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > tolerance)
    return ranks
