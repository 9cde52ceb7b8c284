"""Solids bounded by triangles.

Where a surface is cut into very many slivers, a cell of the index would have to list hundreds of
them, although they are all but one plane. Steps then measure a coarser surface that lies close.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, as_floats, as_number, brief, frozen
from ._closing import Edges
from ._domain import as_bounds, as_name
from ._faceted import FacetedDomain, FacetSurface, as_labels, is_numbered_face, with_aliases
from ._geometry import Frame, Geometry, ShapePlace, Surface
from ._index._facets import normals
from ._index._octree import IndexedGeometry
from ._index._tree import OBLIQUE, TreeGeometry, cast, nearest
from ._simplices import (
    box_round,
    components,
    crosses,
    diagonal_of,
    dots,
    lengths,
    measures,
    off_centre,
    side_lengths,
    unit_normals,
)
from ._solids import ClosedSurface, FileStructure, Solid, oriented_alike, repair

# A 12-sided prism bends by just 30 degrees, and must not fall to pieces by rounding.
_ANGLE_ROUNDING = 0.01
# The height of a triangle that has no direction, as a fraction of the size.
_THIN = 1e-9


class Mesh(FacetedDomain):
    """The solid inside a closed surface of triangles.

    Faces may point either way. Duplicated vertices, repeated or zero-area triangles, T-junctions
    and seams that are open by rounding are repaired. A shell inside another bounds a cavity.
    Closed parts that overlap or touch are united. A surface with a gap is refused.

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
    fill_holes : bool, default=False
        Close any gaps, with a warning that gives their number and area. The new faces are the
        part ``"filled"``.

    Attributes
    ----------
    vertices : ndarray of shape (n', 3)
    faces : ndarray of shape (m', 3)
        The surface after repair.
    parts : tuple of str
        The labels given, sorted; or ``"patch_0"``, ``"patch_1"``, ..., largest first. Separate
        bodies are also ``"body_0"``, ``"body_1"``, ..., unless one name already covers just that.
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
        fill_holes: bool = False,
    ) -> None:
        self._build(vertices, faces, parts, crease_angle, name, fill_holes, FileStructure())

    def _build(
        self,
        vertices: ArrayLike,
        faces: ArrayLike,
        parts: ArrayLike | None,
        crease_angle: float,
        name: str | None,
        fill_holes: bool,
        structure: FileStructure,
    ) -> None:
        as_name(name)
        points = _as_vertices(vertices)
        triangles = _as_faces(faces, len(points))
        labels = None if parts is None else as_labels(parts, len(triangles), "faces")
        angle = as_number("crease_angle", crease_angle, at_least=0)
        if angle > 180:
            raise ValueError(f"crease_angle must be at most 180 degrees; got {crease_angle}.")
        if not isinstance(fill_holes, bool | np.bool_):
            raise TypeError(f"fill_holes must be True or False; got {brief(fill_holes)}.")

        surface = repair(points, triangles, structure, fill_holes)
        is_given = surface.origins >= 0
        if labels is None:
            patches = _largest_first(_patches(surface, angle), surface)[is_given]
            own = np.unique(patches, return_inverse=True)[1]
            names = [f"patch_{index}" for index in range(own.max() + 1)]
        else:
            distinct, own = np.unique(labels[surface.origins[is_given]], return_inverse=True)
            names = [str(label) for label in distinct]
        if not is_given.all() and "filled" not in names:
            names.append("filled")
        face_parts = np.full(len(is_given), 0 if is_given.all() else names.index("filled"))
        face_parts[is_given] = own
        sections = None
        if structure.aliases and structure.sections is not None:
            sections = np.where(is_given, structure.sections[surface.origins], -1)
        self._set_up(surface, face_parts, names, structure.aliases, angle, name, sections)

    def _set_up(
        self,
        surface: ClosedSurface,
        face_parts: Integers,
        names: list[str],
        aliases: Mapping[str, Sequence[int]],
        crease_angle: float,
        name: str | None,
        sections: Integers | None = None,
    ) -> None:
        # Each part has an index for each body, and each section of a file, that it lies on.
        bodies = _largest_first(surface.shells, surface)
        columns = [face_parts, bodies, np.zeros_like(bodies) if sections is None else sections + 1]
        keys = np.ravel_multi_index(columns, [column.max() + 1 for column in columns])
        _, first, indices = np.unique(keys, return_index=True, return_inverse=True)
        groups: dict[str, list[int]] = {part: [] for part in names}
        of_body: dict[int, list[int]] = {}
        for index, face in enumerate(first):
            groups[names[face_parts[face]]].append(index)
            of_body.setdefault(bodies[face], []).append(index)
        groups = with_aliases(groups, aliases, columns[2][first] - 1, name)
        # In a CAD file a body keeps its number, whatever its faces and solids are called.
        is_cad = any(map(is_numbered_face, aliases))
        covered = {tuple(groups[part]) for part in (names if is_cad else groups)}
        for body, group in sorted(of_body.items()):
            if len(of_body) > 1 and tuple(group) not in covered and f"body_{body}" != name:
                groups.setdefault(f"body_{body}", group)

        self._exact = surface.geometry
        self._smallest_piece = surface.smallest_shell
        self._exact.parts[:] = indices[self._exact.order]
        self.vertices = frozen(surface.vertices)
        self.faces = frozen(surface.faces)
        self.face_parts = frozen(face_parts)
        self.crease_angle = crease_angle
        self._names = names
        self._aliases = dict(aliases)
        self._sections = sections
        self._define(surface.bounds, groups, name)

    @cached_property
    def _coarse(self) -> tuple[Solid, float] | None:
        return coarsened(self._exact)

    def _build_geometry(self, frame: Frame) -> Geometry:
        if self._coarse is None:
            return super()._build_geometry(frame)
        solid, margin = self._coarse
        coarse = IndexedGeometry(TreeGeometry(frame, *solid), effort=len(self.faces) // 6)
        margin = (margin + self.rounding) * float(np.linalg.norm(frame.inverse, 2))
        return CoarsenedGeometry(self._exact_in(frame), coarse, margin)

    def _build_surface(self, place: ShapePlace) -> Surface:
        return FacetSurface(*fewest_facets(self._exact, self.rounding), place)

    def _arguments(self) -> dict[str, Any]:
        surface = {"vertices": self.vertices, "faces": self.faces, "face_parts": self.face_parts}
        naming = {"names": self._names, "aliases": self._aliases, "name": self.name}
        return {**surface, **naming, "sections": self._sections, "crease_angle": self.crease_angle}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        if "names" not in state:  # Format version 1 holds the arguments.
            return cls(**state)
        mesh = cls.__new__(cls)
        rest = dict(state)
        vertices = rest.pop("vertices")
        faces = rest.pop("faces")
        mesh._set_up(ClosedSurface(vertices, faces, np.arange(len(faces)), Edges(faces)), **rest)
        return mesh

    def _summary(self) -> dict[str, str]:
        shown = ("vertices", "faces", "name")
        return {key: text for key, text in super()._summary().items() if key in shown}

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        exact = self._exact
        faces, sheets = oriented_alike(self.faces, Edges(self.faces))
        # A ray from each sheet's largest face tells which side is outside.
        corners = exact.walk_vertices[faces]
        order = np.argsort(-measures(corners))
        largest = order[np.unique(sheets[order], return_index=True)[1]]
        outward = unit_normals(corners[largest]) + OBLIQUE / 2
        rows = np.argsort(exact.order)
        crossings = cast(exact.tree, off_centre(corners[largest]), outward, own=rows[largest])[0]
        faces = np.where(crossings[sheets, None] % 2 == 1, faces[:, ::-1], faces)
        return self.vertices[faces], exact.parts[rows]


def mesh_from_file(
    vertices: Floats,
    faces: Integers,
    structure: FileStructure,
    parts: ArrayLike | None = None,
    crease_angle: float = 30,
    name: str | None = None,
    fill_holes: bool = False,
) -> Mesh:
    """`Mesh`, for a reader that knows more of the faces."""
    mesh = Mesh.__new__(Mesh)
    mesh._build(vertices, faces, parts, crease_angle, name, fill_holes, structure)
    return mesh


def closed_mesh(vertices: Floats, faces: Integers, parts: Integers) -> Mesh:
    """A mesh of triangles that need no repair or check, with these part indices."""
    mesh = Mesh.__new__(Mesh)
    surface = ClosedSurface(vertices, faces, parts, Edges(faces))
    mesh._set_up(surface, parts, [f"face_{part}" for part in range(parts.max() + 1)], {}, 30, None)
    return mesh


def _as_vertices(value: ArrayLike) -> Floats:
    vertices = as_floats("vertices", value)
    if vertices.ndim != 2 or vertices.shape[1] != 3 or len(vertices) == 0:
        hint = " For a region of the plane use Polygon." if vertices.shape[-1:] == (2,) else ""
        raise ValueError(f"vertices must have shape (n, 3); got shape {vertices.shape}.{hint}")
    bounds = box_round(vertices)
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


def _patches(surface: ClosedSurface, crease_angle: float) -> Integers:
    """A label for each face, the same across every edge that is not a crease or a filled rim."""
    corners = _scaled_corners(surface)
    faces = surface.faces
    outward = crosses(corners)
    first, second = surface.edges.slot_pairs()
    # Faces that agree in orientation run along their common edge in opposite directions.
    agreement = np.where(faces.ravel()[first] == faces.ravel()[second], -1.0, 1.0)
    first = first // 3
    second = second // 3
    sizes = lengths(outward)
    cosine = np.cos(np.radians(min(crease_angle + _ANGLE_ROUNDING, 180)))
    alignment = agreement * dots(outward[first], outward[second])
    smooth = alignment >= cosine * sizes[first] * sizes[second]
    smooth &= (surface.origins[first] < 0) == (surface.origins[second] < 0)
    # Uniting parts can leave faces as thin as rounding. A patch of only these joins a neighbour.
    is_wide = sizes >= _THIN * side_lengths(corners).max(axis=1)
    while True:
        patches = components(len(faces), first[smooth], second[smooth])
        sides = patches[np.array([first, second])]
        is_thin = (np.bincount(patches, is_wide)[sides] == 0) & (sides[0] != sides[1])
        rims = np.flatnonzero(is_thin[0] != is_thin[1])
        if not len(rims):
            return patches
        thin = np.where(is_thin[0], sides[0], sides[1])[rims]
        smooth[rims[np.unique(thin, return_index=True)[1]]] = True


def _scaled_corners(surface: ClosedSurface) -> Floats:
    bounds = surface.bounds
    return (surface.vertices[surface.faces] - bounds.mean(axis=0)) / np.ptp(bounds, axis=0).max()


def _largest_first(patches: Integers, surface: ClosedSurface) -> Integers:
    """Renumber patches by area, and equal ones by x, y, then z, whatever the order of faces."""
    totals = np.bincount(patches, surface.areas)
    centroids = _scaled_corners(surface).mean(axis=1)
    weights = surface.areas / np.maximum(totals, np.finfo(np.float64).tiny)[patches]
    centres = np.array([np.bincount(patches, weights * along) for along in centroids.T], float)
    # Centres and areas that differ by the rounding of a file count as equal.
    keys = [_ranks(along, 1e-5) for along in centres[::-1]]
    order = np.lexsort([*keys, _ranks(-np.log(totals + np.finfo(np.float64).tiny), 1e-4)])
    return np.argsort(order)[patches]


def _ranks(values: Floats, tolerance: float) -> Integers:
    """The rank of each value, equal for neighbours that differ by rounding."""
    order = np.argsort(values)
    ranks = np.empty(len(values), dtype=np.int64)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > tolerance)
    return ranks


@dataclass(frozen=True)
class CoarseningRule:
    """The tuned numbers by which a mesh is given fewer triangles."""

    # Steps try it on this many triangles that are this many times longer than wide.
    fewest_slivers: int = 20_000
    sliver_aspect: float = 200
    # As a fraction of the diagonal: well below the usual shell, so that few steps need the slivers.
    tolerance: float = 3e-6
    # Distances are measured at corners and centres, and may be this many times larger between them.
    safety: float = 2.0
    # Within this many margins, what is left of the coarse distance is too small a part of it.
    near: float = 1.75
    # Reflections try it on this many triangles, if so many have each direction on average.
    fewest_to_merge: int = 256
    triangles_in_a_plane: int = 8
    # Either must leave under this fraction of the triangles, within so many tolerances.
    worthwhile: float = 0.4
    largest_error: float = 8.0


_RULE = CoarseningRule()


def coarsened(fine: TreeGeometry, rule: CoarseningRule = _RULE) -> tuple[Solid, float] | None:
    """For a surface of slivers, a coarser one and a bound on the distance between the two."""
    corners = fine.walk_vertices[fine.facets]
    bases = lengths(corners[:, 1] - corners[:, 0])
    if (bases**2 > 2 * rule.sliver_aspect * measures(corners)).sum() < rule.fewest_slivers:
        return None
    del corners
    tolerance = rule.tolerance * diagonal_of(fine.vertices)
    found = _simplified(fine, np.zeros_like(fine.parts), tolerance)
    return None if found is None else (found[0], rule.safety * max(found[1], tolerance / 2))


def fewest_facets(fine: TreeGeometry, rounding: float) -> Solid:
    """The same surface and parts to within rounding, with as few triangles as its planes allow."""
    given = Solid(fine.vertices, fine.facets, fine.parts)
    n_directions = len(np.unique(np.abs(normals(fine.tree.table) @ OBLIQUE).round(9)))
    if len(fine.facets) < max(_RULE.fewest_to_merge, n_directions * _RULE.triangles_in_a_plane):
        return given
    found = _simplified(fine, fine.parts, rounding)
    if found is None:
        return given
    before, after = (
        np.bincount(each.labels, measures(each.corners), fine.parts.max() + 1)
        for each in (given, found[0])
    )
    return found[0] if np.allclose(before, after, 1e-9, 0) else given


def _simplified(
    fine: TreeGeometry, labels: Integers, tolerance: float
) -> tuple[Solid, float] | None:
    """manifold3d's simplification and its distance from the surface, if it helps and is close."""
    solid = Solid(fine.vertices, oriented_alike(fine.facets, Edges(fine.facets))[0], labels)
    try:
        few = Solid.of(solid.manifold(np.zeros(3)).simplify(tolerance))
    except ValueError:  # Shells meet at an edge.
        return None
    if not 0 < len(few.faces) < _RULE.worthwhile * len(labels):
        return None
    # The library removes features that are thinner than the tolerance, however long they are.
    coarse = TreeGeometry(fine.frame, *few)
    error = max(_furthest(coarse, fine), _furthest(fine, coarse))
    return (few, error) if error <= _RULE.largest_error * tolerance else None


def _furthest(surface: TreeGeometry, other: TreeGeometry) -> float:
    """The largest distance from a surface to the other's corners and centres."""
    points = np.vstack([other.walk_vertices, other.walk_vertices[other.facets].mean(axis=1)])
    return float(nearest(surface.tree, points, in_order=True)[1].max())


class CoarsenedGeometry(Geometry):
    """Each surface is within `margin` of the other. Only lanes that near ask the fine one."""

    def __init__(self, fine: TreeGeometry, coarse: Geometry, margin: float) -> None:
        self.frame = fine.frame
        self.cost = coarse.cost + 0.5 * fine.cost
        self._fine = fine
        self._coarse = coarse
        self._margin = margin

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.radius(lanes, n, out)
        self._tighten(lanes, out[:n])

    def clearance_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.clearance_outside(lanes, n, out)
        out[self._tighten(lanes, out[:n])] *= -1.0

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self._coarse.clearance(lanes, n, out)
        near = self._tighten(lanes, out[:n])
        out[near] *= np.where(self._fine.encloses(lanes[:, near]), 1.0, -1.0)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        rough = np.empty(n)
        self._coarse.radius(lanes, n, rough)
        return self._fine.project(lanes, self._nearest(lanes[:, :n].T, rough)[0])

    def _tighten(self, lanes: Floats, out: Floats) -> Integers:
        """Make bounds for the fine surface. Returns the lanes that get its unsigned distance."""
        near = np.flatnonzero(np.abs(out) < _RULE.near * self._margin)
        rough = np.abs(out[near])
        out -= np.copysign(self._margin, out)
        if len(near):
            out[near] = self._nearest(lanes[:, near].T, rough)[1]
        return near

    def _nearest(self, points: Floats, rough: Floats) -> tuple[Integers, Floats]:
        """A search that knows about how far to look takes half the time.

        The coarse bound is nearly always within 2% of its distance. A miss returns the limit.
        """
        limits = 1.02 * rough + self._margin
        facets, distances = nearest(self._fine.tree, points, limits)
        missed = np.flatnonzero(distances > 0.999 * limits)
        if len(missed):
            facets[missed], distances[missed] = nearest(self._fine.tree, points[missed])
        return facets, distances
