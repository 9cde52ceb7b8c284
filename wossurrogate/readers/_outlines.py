"""Polygons from loose segments, the curves of a drawing, or a flat mesh."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from .._arguments import Floats, Integers, brief
from .._optional import import_extra
from ..domains import (
    Polygon,
    close_seams,
    first_equal_row,
    polygon_from_rings,
    rings_of_segments,
    with_aliases,
)
from ._cells import boundary_of
from ._elements import Elements, Section

# As a share of the outline's size: what six printed digits or single precision can leave.
_ROUNDING = 1e-6
# Ends are joined at the first of these shares that suffices. Drawings are often that careless.
_SEAM_WIDTHS = (1e-9, _ROUNDING, 1e-5, 1e-4)
# A line is stray if its ends are this share of its length from every other loose end.
_APART = 0.05

# A ring's vertices, and the section of the side that leaves each.
Ring = tuple[Floats, Integers]


def flat_axis(elements: Elements) -> int | None:
    """The coordinate that does not vary, if any. Programs with y upwards draw in x and z."""
    is_used = np.bincount(elements.corners.ravel(), minlength=len(elements.vertices)) > 0
    extent = np.ptp(elements.vertices[is_used], axis=0)
    flat = np.flatnonzero(extent <= _ROUNDING * extent.max())
    return int(flat[-1]) if len(flat) else None


def rim_if_flat(mesh: Elements) -> Elements:
    """The outline of a flat mesh of triangles. Any other, such as a closed foil, stays."""
    if (axis := flat_axis(mesh)) is None:
        return mesh
    # Beside one stray vertex far away, a solid would seem flat too.
    corners = mesh.vertices[mesh.corners]
    if np.ptp(corners[..., axis]) > 1e-3 * np.median(np.ptp(corners, axis=1).max(axis=1)):
        return mesh
    faces, origins, open_edges = close_seams(mesh.vertices, mesh.corners)
    if len(open_edges) == 0:
        return mesh
    sides, owners = boundary_of(faces, mesh.vertices, 2)
    return replace(mesh, corners=sides, section_of=mesh.section_of[origins[owners]])


def polygon_from_segments(elements: Elements, name: str | None, fill_holes: bool) -> Polygon:
    """Chain segments, given in any order and direction, into rings."""
    axis = flat_axis(elements) if len(elements.corners) else 2
    if axis is None:
        raise ValueError(
            "the file has polylines and no faces, but x, y and z all vary. Give a 2-d outline, "
            "or a surface."
        )
    ends = np.delete(elements.vertices[elements.corners.ravel()], axis, axis=1)
    vertices, inverse = np.unique(ends, axis=0, return_inverse=True)
    elements = replace(elements, vertices=vertices, corners=inverse.reshape(-1, 2))
    rings, rest = _closed_curves(elements)
    rest = _chained(rest, fill_holes)
    rings += [
        (vertices[corners], rest.section_of[sides])
        for corners, sides in rings_of_segments(rest.corners)
    ]
    if not rings:
        raise ValueError("there is no closed outline.")
    try:
        return _named_polygon(rings, rest, name)
    except ValueError:
        united = None if elements.curve_of is None else _united(rings)
        if united is None:
            raise
    return _named_polygon(united, rest, name)


def _closed_curves(elements: Elements) -> tuple[list[Ring], Elements]:
    """A drawing's distinct closed curves, which may share sides, and all other segments."""
    if elements.curve_of is None:
        return [], elements
    rings = {}
    others = [np.empty(0, np.intp)]
    everything = np.arange(len(elements.corners))
    for rows in np.split(everything, np.flatnonzero(np.diff(elements.curve_of)) + 1):
        starts, ends = elements.corners[rows].T
        if len(set(starts)) > 2 and starts[0] == ends[-1]:
            rings[frozenset(starts)] = elements.vertices[starts], elements.section_of[rows]
        else:
            others.append(rows)
    return list(rings.values()), elements.rows(np.concatenate(others))


def _distinct(elements: Elements) -> Elements:
    segments = elements.corners
    is_first = first_equal_row(np.sort(segments, axis=1)) == np.arange(len(segments))
    return elements.rows(np.flatnonzero(is_first & (segments[:, 0] != segments[:, 1])))


def _loose_ends(elements: Elements) -> Integers:
    return np.flatnonzero(np.bincount(elements.corners.ravel()) % 2)


def _chained(elements: Elements, fill_holes: bool) -> Elements:
    """Segments without loose ends. Those that only rounding keeps apart are joined."""
    from scipy.spatial import KDTree

    elements, vertices = _distinct(elements), elements.vertices
    for share in _SEAM_WIDTHS[: 2 if elements.curve_of is None else None]:
        loose = _loose_ends(elements)
        renamed = np.arange(len(vertices))
        reach = share * np.ptp(vertices, axis=0).max()
        for first, second in sorted(KDTree(vertices[loose]).query_pairs(reach)):
            renamed[loose[second]] = renamed[loose[first]]
        elements = _distinct(replace(elements, corners=renamed[elements.corners]))
    if elements.curve_of is not None and len(_loose_ends(elements)):
        elements = _without_stray_lines(elements)
    loose = _loose_ends(elements)
    if len(loose) == 0:
        return elements
    if fill_holes and (np.bincount(elements.corners.ravel())[loose] == 1).all():
        return _filled(elements, loose)
    section = elements.sections[elements.section_of[(elements.corners == loose[0]).any(axis=1)][0]]
    where = section.group or section.owner
    raise ValueError(
        f"the outline is not closed: it has {len(loose)} loose ends or branches, one at "
        f"{brief(vertices[loose[0]])}{f', in {where!r}' if where else ''}. Close the gap there, "
        "give fill_holes=True to join loose ends, or choose layers with feature=."
    )


def _without_stray_lines(elements: Elements) -> Elements:
    """Pass over single straight lines that join nothing, as centre lines and leaders do."""
    from scipy.spatial import KDTree

    loose = _loose_ends(elements)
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


def _united(rings: list[Ring]) -> list[Ring] | None:
    """The rings of the union of shapes that overlap or touch. One within another is its hole."""
    shapely = import_extra("shapely", "cad", "Uniting shapes")
    shapes = np.array([shapely.Polygon(points) for points, _ in rings if len(points) > 2])
    if len(shapes) < len(rings) or not shapely.is_valid(shapes).all():
        return None
    tree = shapely.STRtree(shapes)
    whole = shapely.Polygon()
    areas = shapely.area(shapes)
    depths = np.zeros(len(shapes), np.intp)
    for inner, outer in sorted(tree.query(shapes, "within").T, key=lambda pair: -areas[pair[0]]):
        if areas[outer] > (1 + _SEAM_WIDTHS[-1]) * areas[inner]:  # Else it is drawn twice.
            depths[inner] = max(depths[inner], depths[outer] + 1)
    for depth in np.unique(depths):
        level = shapely.union_all(shapes[depths == depth])
        whole = whole - level if depth % 2 else whole | level
    if tree.query(shapes, "overlaps").size:
        warnings.warn(
            "Closed shapes of the drawing overlap, and are united. To cut one from another, load "
            "each with feature=, and write a - b.",
            stacklevel=2,
        )
    sides = np.vstack([np.stack([x, np.roll(x, -1, axis=0)], axis=1) for x, _ in rings])
    originals = shapely.STRtree(shapely.linestrings(sides))
    united = []
    sections = np.concatenate([own for _, own in rings])
    for ring in shapely.get_rings(shapely.get_parts(whole)):
        points = shapely.get_coordinates(ring)
        nearest = originals.nearest(shapely.points((points[:-1] + points[1:]) / 2))
        united.append((points[:-1], sections[nearest]))
    return united or None


def _named_polygon(rings: list[Ring], elements: Elements, name: str | None) -> Polygon:
    outlines = [points for points, _ in rings]
    sections = np.concatenate([own for _, own in rings])
    elements = replace(elements, section_of=sections)
    labels = elements.labels()
    aliases = elements.aliases()
    if labels is None:
        plain = polygon_from_rings(outlines, name=None if aliases else name)
        if not aliases:
            return plain
        middles = np.vstack([(x + np.roll(x, -1, axis=0)) / 2 for x in outlines])
        labels = list(plain.part_groups()), plain.closest_points(middles)[1]
    names, part_of = labels
    pairs, indices = np.unique(np.column_stack([part_of, sections]), axis=0, return_inverse=True)
    groups = {names[x]: np.flatnonzero(pairs[:, 0] == x).tolist() for x in np.unique(part_of)}
    parts = np.split(indices.ravel(), np.cumsum([len(x) for x in outlines])[:-1])
    return polygon_from_rings(
        outlines, parts, with_aliases(groups, aliases, pairs[:, 1], name), name
    )
