"""A domain divided among materials, and the closed surface of each.

The surfaces of the domain and of the regions are cut along one another. Each facet of the result
has one material on either side, found by casting rays from just before and behind it. It is kept
if the two differ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ._ball import Ball
from ._box import Box, Rectilinear
from ._domain import Domain
from ._index._tree import Tree, cast, nearest, tree_of
from ._partition_overlay import Overlay
from ._simplices import (
    compacted,
    dots,
    enclosed_volume,
    first_equal_row,
    following,
    in_space,
    measures,
    off_centre,
    shown,
    unit,
    unit_normals,
)

OUTSIDE = -1


@dataclass(frozen=True)
class PartitionRule:
    """The tuned numbers by which the materials' surfaces are joined."""

    #: Faces are flush within a fraction of the domain's size. For boxes and balls it is what single
    #: precision leaves of one number. Outlines are also turned, and a file's solids are united.
    flush: float = 2e-7
    flush_of_outlines: float = 3e-6
    flush_of_solids: float = 1e-5
    #: The tolerance is at most this fraction of the mean thickness of any region.
    of_thickness: float = 0.03
    #: It is this many times the widest gap between flush faces, and this fraction of the size or
    #: more. The less it is, the fewer features are of just that size.
    of_gap: float = 10.0
    least: float = 1e-10
    #: The multiples of the tolerance that are tried, until the surfaces close.
    retries: tuple[float, ...] = (1.0, 2.0, 0.5, 1.4, 0.7, 3.0, 0.3, 0.2)
    #: The default sag in 2-d and 3-d, as a fraction of the size. Segments cost next to nothing.
    sags: tuple[float, float] = (1e-6, 1e-4)
    #: An interface that bends by more radians than this has a crease, and is no faceted curve.
    crease: float = 0.55


_RULE = PartitionRule()


class _TangleError(Exception):
    """The materials' surfaces do not close. The argument is a point where they fail to."""


@dataclass(frozen=True, eq=False)
class MaterialFacets:
    """The closed surface of every material, facing out of it, welded and with no T-junction.

    Attributes
    ----------
    vertices : ndarray of shape (n, d)
    faces : ndarray of shape (m, d)
        Oriented as in `Domain.facets`. In 1-d a facet is a point, and only `normals` orients it.
    normals : ndarray of shape (m, d)
    material, other : ndarray of int
        The material that a facet bounds, and that beyond it: -1 on the domain's boundary.
    part : ndarray of int
        The domain's part index, or -1 on an interface.
    twin : ndarray of int
        The facet of `other` with the same vertices in reverse order, or -1.
    shape : ndarray of int
        Whose surface the facet is on: 0 for the domain, and k for the region of material k.
    """

    vertices: Floats
    faces: Integers
    normals: Floats
    material: Integers
    other: Integers
    part: Integers
    twin: Integers
    shape: Integers

    @cached_property
    def corners(self) -> Floats:
        """Of shape (m, d, d)."""
        return self.vertices[self.faces]

    @cached_property
    def areas(self) -> Floats:
        return np.ones(len(self.faces)) if self.faces.shape[1] == 1 else measures(self.corners)

    @cached_property
    def neighbours(self) -> Integers:
        """The next facet of the same material across the edge that starts at each corner.

        In 2-d it is across the corner itself. Where a material touches itself, it is the facet
        that bounds the same sector, so the two sectors are not joined.
        """
        return self._fans.partners.reshape(self.faces.shape) // self.faces.shape[1]

    @cached_property
    def _fans(self) -> _Fans:
        return _fans_of(self)


class Junction(NamedTuple):
    """A point in 2-d, or an edge in 3-d, where an interface ends, branches or has a crease.

    The sectors are in their order round it, and their angles sum to 2π. A sector outside the domain
    has the material -1. `parts[i]` is that of the facet between sectors i - 1 and i, or -1.
    """

    corners: Floats
    angles: Floats
    materials: Integers
    parts: Integers


class Partition:
    """A bounded domain in up to 3-d, divided among materials.

    Material k is what `regions[k - 1]` holds of the domain, less what later regions hold. Material
    0 is the rest. A region is a name in `domain.regions`, or a shape, which may reach beyond the
    domain and be unbounded.
    """

    def __init__(self, domain: Domain, regions: Sequence[Domain | str]) -> None:
        if domain.is_open or domain.dim > 3:
            raise ValueError(f"Materials need a bounded domain in up to 3-d; got {domain!r}.")
        self.domain = domain
        self.regions = tuple(domain.region(x) if isinstance(x, str) else x for x in regions)
        for region in self.regions:
            if region.dim != domain.dim:
                raise ValueError(f"The domain is {domain.dim}-d, but the region {region!r} is not.")
        self._size = float(np.ptp(domain.bounds, axis=0).max())
        self._facets: dict[float, MaterialFacets] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.domain, self.regions)

    def __deepcopy__(self, memo: dict[int, Any]) -> Partition:
        return self

    @property
    def n_materials(self) -> int:
        return len(self.regions) + 1

    @cached_property
    def _shapes(self) -> list[Domain]:
        """The domain, and the regions cut off far from it if they are unbounded."""
        shapes = [self.domain]
        for region in self.regions:
            if region.is_open:
                both = np.vstack([self.domain.bounds, region.core])
                region &= Box(both.min(axis=0) - self._size, both.max(axis=0) + self._size)
            shapes.append(region)
        return shapes

    @cached_property
    def _flush(self) -> float:
        leaves = [leaf for shape in self._shapes for leaf in shape.shapes()]
        if all(isinstance(leaf, Ball | Rectilinear) for leaf in leaves):
            return _RULE.flush * self._size
        is_solid = self.domain.dim == 3
        return (_RULE.flush_of_solids if is_solid else _RULE.flush_of_outlines) * self._size

    def facets(self, sag: float | None = None) -> MaterialFacets:
        """The materials' surfaces. It raises a ValueError if a shape cannot be triangulated."""
        if sag is None or self.domain.dim == 1:
            sag = _RULE.sags[self.domain.dim == 3] * self._size
        if sag not in self._facets:
            build = _points_between if self.domain.dim == 1 else _facets_between
            self._facets[sag] = build(self._shapes, sag, self._flush)
        return self._facets[sag]

    def material_at(self, points: Floats) -> Integers:
        """The material at each point of the domain. On an interface it is the later one."""
        materials = np.zeros(len(points), np.intp)
        is_doubtful = np.zeros(len(points), bool)
        margin = self._flush
        for material, region in enumerate(self.regions, start=1):
            lower, upper = region.bounds + np.array([[-margin], [margin]])
            rows = np.flatnonzero(((points >= lower) & (points <= upper)).all(axis=1))
            depths = region.signed_distance_bound(points[rows])
            materials[rows[depths >= -region.rounding]] = material
            is_doubtful[rows[np.abs(depths) <= margin]] = True
        # Between flush faces the regions leave gaps and slivers, which the facets do not have.
        if is_doubtful.any():
            facets = self.facets()
            closest = self._nearest_facets(points[is_doubtful])
            sides = np.array([facets.material[closest], facets.other[closest]])
            found = materials[is_doubtful]
            materials[is_doubtful] = np.where(
                (sides == found).any(axis=0), found, sides.max(axis=0)
            )
        return materials

    def _nearest_facets(self, points: Floats) -> Integers:
        if self.domain.dim == 1:
            return np.abs(points - self.facets().corners[:, 0, 0]).argmin(axis=1)
        tree, order = self._tree
        return order[nearest(tree, points)[0]]

    @cached_property
    def _tree(self) -> tuple[Tree, Integers]:
        return tree_of(self.facets().corners)

    def closest_points(self, points: Floats, shapes: Integers) -> Floats:
        """The nearest points of the true surfaces, for points on facets with these `shape`s."""
        closest = points.copy()
        for index, shape in enumerate(self._shapes):
            if not all(leaf.has_flat_faces for leaf in shape.shapes()) and index in shapes:
                closest[shapes == index] = shape.closest_points(points[shapes == index])[0]
        return closest

    @cached_property
    def volumes(self) -> Floats:
        """Of each material. It is exactly 0 for one that has none of the domain."""
        facets = self.facets()
        dim = self.domain.dim
        # The mean over these points of a facet is exact for the quadratic gap to a curved face.
        rule = (1 - (dim + 1) ** -0.5) / dim + (dim + 1) ** -0.5 * np.eye(dim)
        points = (rule @ facets.corners).reshape(-1, dim)
        closest = self.closest_points(points, facets.shape.repeat(dim))
        gaps = dots((closest - points).reshape(-1, dim, dim).mean(axis=1), facets.normals)
        heights = dots(facets.corners[:, 0] - self.domain.bounds.mean(axis=0), facets.normals)
        cones = facets.areas * (heights / dim + gaps)
        return np.bincount(facets.material, cones, self.n_materials).astype(np.float64)

    @cached_property
    def contact_areas(self) -> Floats:
        """A symmetric matrix: the area of the facets between each pair of materials."""
        facets = self.facets()
        areas = np.zeros((self.n_materials, self.n_materials + 1))
        np.add.at(areas, (facets.material, facets.other), facets.areas)
        return areas[:, :OUTSIDE]

    @cached_property
    def junctions(self) -> list[Junction]:
        return [] if self.domain.dim == 1 else _junctions(self.facets())


def _points_between(shapes: Sequence[Domain], sag: float, flush: float) -> MaterialFacets:
    """The facets in 1-d: the ends of the intervals of each material."""
    ends = [np.unique(shape.boundary_pieces().centres) for shape in shapes]
    tolerance = min(flush, _RULE.of_thickness * min(np.diff(own).min() for own in ends))
    places = ends[0]
    owners = np.zeros(len(places), np.intp)
    for index, own in enumerate(ends):
        new = own[np.abs(own[:, None] - places).min(axis=1) > tolerance]
        places = np.append(places, new)
        owners = np.append(owners, np.full(len(new), index))
    order = np.argsort(places)
    vertices = places[order, None]
    middles = (vertices[1:] + vertices[:-1]) / 2
    materials = _winners(np.array([shape.contains(middles) for shape in shapes]))
    behind = np.append(OUTSIDE, materials)
    before = np.append(materials, OUTSIDE)
    parts = shapes[0].closest_points(vertices)[1]
    faces = np.arange(len(vertices))[:, None]
    return _two_sided(vertices, faces, np.ones(faces.shape), behind, before, parts, owners[order])


def _winners(is_inside: np.ndarray) -> Integers:
    """The material at points, from whether each is inside each shape: a row for each shape."""
    return np.where(is_inside[0], len(is_inside) - 1 - is_inside[::-1].argmax(axis=0), OUTSIDE)


def _facets_between(shapes: Sequence[Domain], sag: float, flush: float) -> MaterialFacets:
    trees = []
    surfaces = []
    for index, shape in enumerate(shapes):
        corners, parts = shape.facets(sag)
        tree, order = tree_of(corners)
        trees.append(tree)
        surfaces.append((corners[order], parts[order], np.full(len(order), index)))
    thickness = min(2 * enclosed_volume(own) / measures(own).sum() for own, _, _ in surfaces)
    flush = min(flush, _RULE.of_thickness * thickness)
    corners, parts, owners = map(np.concatenate, zip(*surfaces, strict=True))
    overlay = Overlay(corners, owners, trees, max(_RULE.retries) * flush)
    least = _RULE.least * np.ptp(shapes[0].bounds, axis=0).max() + 100 * shapes[0].rounding
    tolerance = min(_RULE.of_gap * overlay.flush_gap(flush) + least, flush)
    for factor in _RULE.retries:
        vertices, faces, rows = overlay.cut(factor * tolerance)
        normals = unit_normals(corners)[rows]
        sides = _sides(vertices[faces], factor * tolerance * normals, owners[rows], trees)
        facets = _two_sided(vertices, faces, normals, *sides, parts[rows], owners[rows])
        try:
            facets.neighbours  # noqa: B018  Only closed surfaces have them.
        except _TangleError as error:
            (place,) = error.args
        else:
            return facets
    raise ValueError(
        f"The surfaces of the regions and the domain all but coincide near {shown(place)}, and "
        "cannot be joined there. Make them flush, or let the regions overlap clearly."
    )


def _sides(
    corners: Floats, steps: Floats, owners: Integers, trees: Sequence[Tree]
) -> tuple[Integers, Integers]:
    """The materials a step behind each facet and a step before it. `owners` are their shapes."""
    points = off_centre(corners)
    probes = np.vstack([points - steps, points + steps])
    is_inside = np.array([cast(tree, probes)[0] % 2 == 1 for tree in trees])
    is_inside = is_inside.reshape(len(trees), 2, -1)
    is_inside[owners, :, np.arange(len(owners))] = [True, False]
    behind = _winners(is_inside[:, 0])
    before = _winners(is_inside[:, 1])
    # Of flush facets, that of the first shape is kept.
    is_first = (is_inside[:, 0] != is_inside[:, 1]).argmax(axis=0) == owners
    return behind, np.where(is_first, before, behind)


def _two_sided(
    vertices: Floats,
    faces: Integers,
    normals: Floats,
    behind: Integers,
    before: Integers,
    parts: Integers,
    shapes: Integers,
) -> MaterialFacets:
    """A facet for each side of the faces that has a material, unless the other side has it too."""
    material = np.append(behind, before)
    other = np.append(before, behind)
    kept = np.flatnonzero((material != other) & (material != OUTSIDE))
    kept = kept[np.argsort(material[kept], kind="stable")]
    numbers = np.full(len(material), -1)
    numbers[kept] = np.arange(len(kept))
    return MaterialFacets(
        *compacted(vertices, np.vstack([faces, faces[:, ::-1]])[kept]),
        normals=np.vstack([normals, -normals])[kept],
        material=material[kept],
        other=other[kept],
        part=np.where(other[kept] == OUTSIDE, parts[kept % len(faces)], -1),
        twin=np.roll(numbers, len(faces))[kept],
        shape=shapes[kept % len(faces)],
    )


class _Fans(NamedTuple):
    """The facets round each *ridge*: a vertex in 2-d, an edge in 3-d.

    Slot d f + k is facet f at its ridge k. Going anticlockwise, one slot opens each sector of a
    material, and its partner closes it.
    """

    #: The vertices of each slot's ridge, in rising order.
    ridges: Integers
    angles: Floats
    is_opening: np.ndarray
    partners: Integers


def _fans_of(facets: MaterialFacets) -> _Fans:
    faces = facets.faces
    dim = faces.shape[1]
    vertices = in_space(facets.vertices)
    if dim == 2:
        ridges = faces.reshape(-1, 1)
        is_opening = np.tile([True, False], len(faces))
        axes = np.broadcast_to([0.0, 0.0, 1.0], (len(ridges), 3))
    else:
        ridges = np.sort(np.stack([faces, following(faces)], axis=2).reshape(-1, 2))
        is_opening = faces.ravel() != ridges[:, 0]
        axes = unit(vertices[ridges[:, 1]] - vertices[ridges[:, 0]])
    # A facet leaves its ridge at a right angle to its normal, which even a sliver has exactly.
    normals = in_space(facets.normals).repeat(dim, axis=0)
    spokes = np.cross(axes, normals) * np.where(is_opening, 1, -1)[:, None]
    numbers = first_equal_row(ridges)
    angles = np.arctan2(
        dots(np.cross(spokes[numbers], spokes), axes), dots(spokes[numbers], spokes)
    )

    # Round a ridge, a material's slots open and close by turns. A last opening wraps round.
    groups = first_equal_row(np.column_stack([numbers, facets.material.repeat(dim)]))
    order = np.lexsort([angles, groups])
    ordered = groups[order]
    is_last = ordered != np.append(ordered[1:], -1)
    nexts = order[np.where(is_last, np.searchsorted(ordered, ordered), np.arange(len(order)) + 1)]
    is_wrong = is_opening[order] == is_opening[nexts]
    if is_wrong.any():
        raise _TangleError(facets.vertices[ridges[order[is_wrong.argmax()]]].mean(axis=0))
    partners = np.empty(len(order), np.intp)
    opens = is_opening[order]
    partners[order[opens]] = nexts[opens]
    partners[nexts[opens]] = order[opens]
    return _Fans(ridges, angles, is_opening, partners)


def _junctions(facets: MaterialFacets) -> list[Junction]:
    fans = facets._fans
    dim = facets.faces.shape[1]
    is_outer = facets.other.repeat(dim) == OUTSIDE
    numbers = first_equal_row(fans.ridges)
    # Each sector starts at one slot: a material's at its opening, the outside's at a closing.
    slots = np.flatnonzero(np.isin(numbers, numbers[~is_outer]) & (fans.is_opening | is_outer))
    slots = slots[np.lexsort([fans.angles[slots], numbers[slots]])]
    _, firsts, counts = np.unique(numbers[slots], return_index=True, return_counts=True)
    bends = np.abs(fans.angles[slots[firsts + 1]] - fans.angles[slots[firsts]] - np.pi)
    is_junction = (counts > 2) | (bends > _RULE.crease)
    junctions = []
    for first, count in zip(firsts[is_junction], counts[is_junction], strict=True):
        own = slots[first : first + count]
        angles = fans.angles[own]
        junction = Junction(
            corners=facets.vertices[fans.ridges[own[0]]],
            angles=np.diff(angles, append=angles[0] + 2 * np.pi),
            materials=np.where(fans.is_opening[own], facets.material[own // dim], OUTSIDE),
            parts=facets.part[own // dim],
        )
        junctions.append(junction)
    return junctions
