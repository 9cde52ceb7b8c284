"""Polygons from loose segments, from flat meshes, and from shapes that touch or overlap."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers, brief
from ..._optional import import_extra
from .._faceted import with_aliases
from .._polygon import Polygon, polygon_from_rings
from .._repair._closing import close_seams, components, first_equal_row, rings_of_segments
from ._cells import boundary_of
from ._elements import Elements, Section, aliases_of, labels_of
from ._units import ROUNDING

# Ends are joined at the first of these fractions of the size that suffices: in a mesh, and in a
# drawing, which is often that careless.
_MESH_SEAMS = (1e-9, ROUNDING)
DRAWING_SEAMS = (*_MESH_SEAMS, 1e-5, 1e-4)
# A line is stray if its ends are this fraction of its length from every other loose end.
_APART = 0.05
# Two meshes of one curve leave gaps whose mean width is under this fraction of their longest
# side, if a circle has ten sides or more.
_SLIVER = 0.1


class Ring(NamedTuple):
    """Vertices, and the section of the side that leaves each."""

    points: Floats
    sections: Integers


def flat_axis(points: Floats) -> int | None:
    """The coordinate that does not vary, if any. Programs with y upwards draw in x and z."""
    extent = np.ptp(points, axis=0)
    flat = np.flatnonzero(extent <= ROUNDING * extent.max())
    return int(flat[-1]) if len(flat) else None


def plane_axes(points: Floats) -> Integers:
    """The two coordinates in which an outline lies."""
    axis = flat_axis(points)
    if axis is None:
        raise ValueError(
            "the file has lines or curves, but x, y and z all vary. Give a 2-d outline, or only a "
            "surface."
        )
    return np.delete(np.arange(3), axis)


def rim_if_flat(mesh: Elements) -> Elements:
    """The outline of a flat mesh of triangles. Any other, such as a closed foil, stays."""
    is_used = np.bincount(mesh.corners.ravel(), minlength=len(mesh.vertices)) > 0
    axis = flat_axis(mesh.vertices[is_used])
    if axis is None:
        return mesh
    corners = mesh.vertices[mesh.corners]
    # Beside one stray vertex far away, a solid would seem flat too.
    if np.ptp(corners[..., axis]) > 1e-3 * np.median(np.ptp(corners, axis=1).max(axis=1)):
        return mesh
    faces, origins, open_edges = close_seams(mesh.vertices, mesh.corners)
    if len(open_edges) == 0:
        return mesh
    sides, owners, bodies = boundary_of(faces, mesh.vertices, 2)
    return replace(mesh, corners=sides, section_of=mesh.section_of[origins[owners]], body_of=bodies)


def polygon_from_segments(elements: Elements, name: str | None, fill_holes: bool) -> Polygon:
    """Chain segments, given in any order and direction, into rings. Bodies are united."""
    ends = elements.vertices[elements.corners.ravel()]
    vertices, inverse = np.unique(ends[:, plane_axes(ends)], axis=0, return_inverse=True)
    elements = replace(elements, vertices=vertices, corners=inverse.reshape(-1, 2))
    bodies = elements.body_of
    if bodies is not None and (np.ptp(bodies) > 0 or _near_pairs(vertices, ROUNDING).size):
        return named_polygon(_united_bodies(elements, bodies), elements.sections, name)
    if bodies is not None:
        elements = _without_shared_sides(elements)
    rings, sections = chained_rings(joined(elements, _MESH_SEAMS), fill_holes)
    return named_polygon(rings, sections, name)


def _near_pairs(points: Floats, fraction: float, rows: Integers | None = None) -> Integers:
    """The pairs among `rows`, or all, that are within this fraction of the size of each other."""
    from scipy.spatial import KDTree

    rows = np.arange(len(points)) if rows is None else rows
    width = fraction * np.ptp(points, axis=0).max()
    return rows[KDTree(points[rows]).query_pairs(width, output_type="ndarray")]


def _welded(elements: Elements, pairs: Integers) -> Elements:
    clusters = components(len(elements.vertices), *pairs.T)
    return replace(elements, corners=first_equal_row(clusters[:, None])[elements.corners])


def _without_shared_sides(elements: Elements) -> Elements:
    """A side that two cells each give with nodes of their own is no boundary."""
    firsts = first_equal_row(np.sort(elements.corners, axis=1))
    is_side = elements.corners[:, 0] != elements.corners[:, 1]
    return elements.rows(np.flatnonzero(is_side & (np.bincount(firsts)[firsts] == 1)))


def _distinct(elements: Elements) -> Elements:
    segments = elements.corners
    is_first = first_equal_row(np.sort(segments, axis=1)) == np.arange(len(segments))
    return elements.rows(np.flatnonzero(is_first & (segments[:, 0] != segments[:, 1])))


def _loose_ends(elements: Elements) -> Integers:
    return np.flatnonzero(np.bincount(elements.corners.ravel()) % 2)


def joined(elements: Elements, seams: Sequence[float]) -> Elements:
    """The distinct segments, with loose ends joined across each of these gaps in turn."""
    elements = _distinct(elements)
    for fraction in seams:
        pairs = _near_pairs(elements.vertices, fraction, _loose_ends(elements))
        elements = _distinct(_welded(elements, pairs))
    return elements


def chained_rings(elements: Elements, fill_holes: bool) -> tuple[list[Ring], Sequence[Section]]:
    """The rings that segments form, and the sections, which gain one if gaps are filled."""
    loose = _loose_ends(elements)
    branches = loose[np.bincount(elements.corners.ravel())[loose] > 1]
    if len(loose) and fill_holes and len(branches) == 0:
        elements = _filled(elements, loose)
    elif len(loose):
        vertex = [*branches, *loose][0]
        section = elements.sections[elements.section_of[(elements.corners == vertex).any(1)][0]]
        place = brief(elements.vertices[vertex])
        if section.group or section.owner:
            place += f", in {section.group or section.owner!r}"
        if len(branches):
            raise ValueError(
                f"the outline branches at {place}, so it has no clear inside. Delete the line that "
                "ends there, close each shape by itself, or choose layers with feature=."
            )
        raise ValueError(
            f"the outline is not closed: it has {len(loose)} loose ends, one at {place}. Close the "
            "gap there, give fill_holes=True to join loose ends, or choose layers with feature=."
        )
    rings = [
        Ring(elements.vertices[corners], elements.section_of[sides])
        for corners, sides in rings_of_segments(elements.corners)
    ]
    return rings, elements.sections


def without_stray_lines(elements: Elements) -> Elements:
    """Pass over single straight lines that join nothing, as centre lines and leaders do."""
    from scipy.spatial import KDTree

    loose = _loose_ends(elements)
    if len(loose) == 0:
        return elements
    vertices = elements.vertices
    gaps = np.zeros(len(vertices))
    gaps[loose] = KDTree(vertices[loose]).query(vertices[loose], k=2)[0][:, 1]
    gaps[np.bincount(elements.corners.ravel(), minlength=len(vertices)) > 1] = 0
    starts, ends = vertices[elements.corners.T]
    is_stray = gaps[elements.corners].min(axis=1) > _APART * np.linalg.norm(ends - starts, axis=1)
    if is_stray.any():
        warnings.warn(
            f"Passed over {is_stray.sum()} straight line(s) that join nothing, as the one from "
            f"{brief(starts[is_stray][0])} to {brief(ends[is_stray][0])}.",
            stacklevel=2,
        )
    return elements.rows(np.flatnonzero(~is_stray))


def _filled(elements: Elements, loose: Integers) -> Elements:
    """Join loose ends by straight sides, the nearest pairs first."""
    from scipy.spatial import KDTree

    sides = np.empty((0, 2), np.intp)
    while len(loose):
        gaps, nearest = KDTree(elements.vertices[loose]).query(elements.vertices[loose], k=2)
        is_free = np.ones(len(loose), dtype=bool)
        for pair in nearest[np.argsort(gaps[:, 1], kind="stable")]:
            if is_free[pair].all():
                is_free[pair] = False
                sides = np.vstack([sides, loose[pair]])
        loose = loose[is_free]
    length = np.linalg.norm(np.subtract(*elements.vertices[sides.T]), axis=1).sum()
    warnings.warn(
        f"Filled {len(sides)} gap{'s' * (len(sides) > 1)} with a length of {length:.6g}. The new "
        "sides are the part 'filled'.",
        stacklevel=2,
    )
    section_of = np.append(elements.section_of, np.full(len(sides), len(elements.sections)))
    sections = [*elements.sections, Section("filled")]
    return Elements(elements.vertices, np.vstack([elements.corners, sides]), section_of, sections)


def import_shapely() -> Any:
    return import_extra("shapely", "geo", "Reading maps, drawings and 2-d meshes in pieces")


def polygons_in(shape: Any) -> list[Any]:
    """The polygons in one of shapely's shapes, without its lines and points."""
    if hasattr(shape, "geoms"):
        return [polygon for member in shape.geoms for polygon in polygons_in(member)]
    return [shape] if shape.area > 0 else []


def snapped(shapes: Any, slack: float) -> Any:
    """Polygons whose outlines coincide exactly wherever they come within `slack` of each other.

    Otherwise their union or difference would keep a hairline of gap or of skin between them.
    """
    shapely = import_shapely()
    shapes = np.array(shapes)
    # A small or thin shape must not collapse.
    slacks = np.minimum(slack, 0.1 * shapely.area(shapes) / shapely.length(shapes))
    outlines = shapely.boundary(shapes)
    own, other = shapely.STRtree(outlines).query(outlines, "dwithin", slacks)
    is_pair = own != other
    own = own[is_pair]
    other = other[is_pair]
    for index, neighbour in zip(own.tolist(), other.tolist(), strict=True):
        width = min(slacks[index], slacks[neighbour])
        outline = shapes[index].boundary
        shapely.prepare(outline)
        points = shapely.points(shapely.get_coordinates(shapes[neighbour]))
        targets = shapely.multipoints(points[shapely.dwithin(outline, points, width)])
        moved = shapely.snap(shapes[index], targets, width)
        shapes[index] = shapely.MultiPolygon(polygons_in(shapely.make_valid(moved)))
    return shapes


def rings_round(shape: Any, sides: Floats, section_of: Integers) -> list[Ring]:
    """A shape's rings. Each side takes the section of the nearest of the original `sides`."""
    shapely = import_shapely()
    originals = shapely.STRtree(shapely.linestrings(sides))
    rings = []
    for ring in shapely.get_rings(polygons_in(shape) or [shapely.Polygon()]):
        points = shapely.get_coordinates(ring)
        nearest = originals.nearest(shapely.points((points[:-1] + points[1:]) / 2))
        rings.append(Ring(points[:-1], section_of[nearest]))
    return rings


def _united_bodies(elements: Elements, bodies: Integers) -> list[Ring]:
    """The outline of a 2-d mesh whose bodies may touch or overlap, each with nodes of its own."""
    shapely = import_shapely()
    elements = _welded(elements, _near_pairs(elements.vertices, ROUNDING / 1000))
    shapes = []
    for rows in np.split(np.arange(len(bodies)), np.flatnonzero(np.diff(bodies)) + 1):
        own = _without_shared_sides(elements.rows(rows))
        shape = shapely.build_area(shapely.multilinestrings(own.vertices[own.corners]))
        if not (shape.is_valid and shape.area > 0):
            place = brief(elements.vertices[elements.corners[rows[0], 0]])
            raise ValueError(f"the cells of the body at {place} overlap. Mesh it again.")
        shapes.append(shape)
    size = np.ptp(elements.vertices, axis=0).max()
    whole = shapely.union_all(snapped(shapes, ROUNDING * size))
    sides = elements.vertices[elements.corners]
    gaps = polygons_in(whole.envelope.buffer(size) - whole)
    slivers = [gap for gap in gaps if _is_sliver(gap)]
    slivers = [x for x in slivers if np.ptp(rings_round(x, sides, bodies)[0].sections) > 0]
    if slivers:
        warnings.warn(
            f"The mesh's bodies do not share their nodes, and leave {len(slivers)} slivers between "
            f"them, with an area of {shapely.area(slivers).sum():.3g}. These are filled.",
            stacklevel=2,
        )
    return rings_round(shapely.union_all([whole, *slivers]), sides, elements.section_of)


def _is_sliver(gap: Any) -> bool:
    longest = np.linalg.norm(np.diff(gap.exterior.coords, axis=0), axis=1).max()
    return bool(2 * gap.area / gap.length < _SLIVER * longest and not gap.interiors)


def named_polygon(rings: Sequence[Ring], sections: Sequence[Section], name: str | None) -> Polygon:
    """The polygon, with the sections' names as its parts, or with the usual ones."""
    if not rings:
        raise ValueError("there is no closed outline.")
    outlines = [ring.points for ring in rings]
    section_of = np.concatenate([ring.sections for ring in rings])
    labels = labels_of(sections, section_of)
    aliases = aliases_of(sections, section_of)
    if labels is None and not aliases:
        return polygon_from_rings(outlines, name=name)
    plain = polygon_from_rings(outlines)
    ring_of = np.repeat([own[0] for own in plain._edge_parts], [len(x) for x in outlines])
    names, part_of = labels or (list(plain.parts), ring_of)
    keys = np.column_stack([part_of, section_of, ring_of])
    pairs, indices = np.unique(keys, axis=0, return_inverse=True)
    groups = {names[x]: np.flatnonzero(pairs[:, 0] == x).tolist() for x in np.unique(part_of)}
    parts = np.split(indices.ravel(), np.cumsum([len(x) for x in outlines])[:-1])
    groups = with_aliases(groups, aliases, pairs[:, 1], name)
    holes = {x: own for x, own in plain.part_groups().items() if own != (0,) and x not in groups}
    groups = with_aliases(groups, holes, pairs[:, 2], name)
    return polygon_from_rings(outlines, parts, groups, name)
