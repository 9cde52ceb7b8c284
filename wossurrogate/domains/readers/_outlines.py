"""Polygons from loose segments, flat meshes, shapes that touch or overlap, and tables."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers, brief
from ..._optional import import_extra
from ...tables import RING_LABELS, PointTable, counted, plain_name
from .._closing import close_seams, rings_of_segments
from .._faceted import with_aliases
from .._polygon import Polygon, polygon_from_rings
from .._simplices import first_equal_row, is_proper, measures, near_pairs, welded
from ._cells import boundary_of
from ._elements import ROUNDING, Elements, Section, aliases_of, composed, folded, labels_of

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
    if bodies is not None:
        width = ROUNDING * np.ptp(vertices, axis=0).max()
        if np.ptp(bodies) > 0 or len(near_pairs(vertices, width)):
            return named_polygon(_united_bodies(elements, bodies), elements.sections, name)
        elements = _without_shared_sides(elements)
    rings, sections = chained_rings(joined(elements, _MESH_SEAMS), fill_holes)
    return named_polygon(rings, sections, name)


def _welded(elements: Elements, rows: Integers, fraction: float) -> Elements:
    """With those of the vertices in `rows` made one that are within this fraction of the size."""
    width = fraction * np.ptp(elements.vertices, axis=0).max()
    return replace(elements, corners=welded(elements.vertices, rows, width)[elements.corners])


def _without_shared_sides(elements: Elements) -> Elements:
    """A side that two cells each give with nodes of their own is no boundary."""
    firsts = first_equal_row(np.sort(elements.corners, axis=1))
    is_single = np.bincount(firsts)[firsts] == 1
    return elements.rows(np.flatnonzero(is_single & is_proper(elements.corners)))


def _distinct(elements: Elements) -> Elements:
    segments = elements.corners
    is_first = first_equal_row(np.sort(segments, axis=1)) == np.arange(len(segments))
    return elements.rows(np.flatnonzero(is_first & is_proper(segments)))


def _loose_ends(elements: Elements) -> Integers:
    return np.flatnonzero(np.bincount(elements.corners.ravel()) % 2)


def joined(elements: Elements, seams: Sequence[float]) -> Elements:
    """The distinct segments, with loose ends joined across each of these gaps in turn."""
    elements = _distinct(elements)
    for fraction in seams:
        elements = _distinct(_welded(elements, _loose_ends(elements), fraction))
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
    length = measures(elements.vertices[sides]).sum()
    warnings.warn(
        f"Filled {counted(len(sides), 'gap')} with a length of {length:.6g}. The new "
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
    elements = _welded(elements, np.arange(len(elements.vertices)), _MESH_SEAMS[0])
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


# Tables of vertices.


def polygon_from_table(table: PointTable, scale: float, name: str | None) -> Polygon:
    """A ring ends where it returns to its first vertex, or where a ``ring`` column changes.

    A ``part`` column names the side that starts at each vertex.
    """
    texts = {plain_name(key): cells for key, cells in table.columns if cells.dtype.kind == "T"}
    changes: list[int] = []
    for key in RING_LABELS & set(texts):
        changes += (np.flatnonzero(texts[key][1:] != texts[key][:-1]) + 1).tolist()
    rings = _split_rings(table.points, sorted(set(changes)))
    for rows in rings:
        if len(rows) < 3:
            raise ValueError(
                f"the ring that starts at line {table.lines[rows[0]]} has fewer than 3 vertices."
            )
        _refuse_unclosed_hole(table.points[rows], table.lines[rows])
    outlines = [scale * table.points[rows] for rows in rings]
    if not any(texts.get("part", ())):
        return polygon_from_rings(outlines, name=name)
    names, part_of = _part_names(texts["part"].tolist())
    used = np.unique(part_of[np.concatenate(rings)])
    groups = {names[part]: (index,) for index, part in enumerate(used)}
    parts = [np.searchsorted(used, part_of[rows]) for rows in rings]
    return polygon_from_rings(outlines, parts, groups, name)


def _part_names(cells: list[str]) -> tuple[list[str], Integers]:
    """The names, and each cell's index among them. "Wall." among several "wall" is a slip."""
    labels = ["unnamed" if cell in ("", "default") else composed(cell) for cell in cells]
    keys = {label: folded(label).rstrip(".") for label in set(labels)}
    commonest: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        commonest.setdefault(keys[label], label)
    distinct, part_of = np.unique([keys[label] for label in labels], return_inverse=True)
    return [commonest[key] for key in distinct], part_of


def _split_rings(points: Floats, changes: list[int]) -> list[Integers]:
    """The rows of each ring, without the repeat that closes it."""
    identity = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    rings = []
    for rows in np.split(np.arange(len(points)), changes):
        rows = rows[np.append(np.diff(identity[rows]) != 0, True)]
        vertices = identity[rows].tolist()
        start = 0
        while start < len(rows):
            try:
                end = vertices.index(vertices[start], start + 1)
            except ValueError:
                end = len(rows)
            rings.append(rows[start:end])
            start = end + 1
    return rings


def _refuse_unclosed_hole(ring: Floats, lines: Integers) -> None:
    """A blank row means nothing here, but some programs use one to start a hole."""
    cuts = [0, *(np.flatnonzero(np.diff(lines) > 1) + 1), len(ring)]
    if len(cuts) == 2 or np.diff(cuts).min() < 3:
        return
    low = ring[: cuts[1]].min(axis=0)
    high = ring[: cuts[1]].max(axis=0)
    for start, end in pairwise(cuts[1:]):
        if ((ring[start:end] > low) & (ring[start:end] < high)).all():
            raise ValueError(
                f"line {lines[start]} follows a blank row and may start a hole. If so, repeat each "
                "ring's first vertex at its end, or add a column called ring. If not, delete the "
                "blank row."
            )


# Airfoil tables: a free title, rows of x and y, and often a note below them.

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_ROW = re.compile(rf"\s*({_NUMBER})(?:\s*[,;]\s*|\s+)({_NUMBER})\s*")
# What may be a damaged row, and is never taken for a title or a note.
_BAD_ROW = re.compile(r"\s*([-+]?\d*\.\d+(e[-+]?\d+)?(\s|[,;]|$)|nan\b|n/a\b|#N/A)", re.IGNORECASE)
_COLUMN_NAMES = re.compile(r"\W*(y|lat|north|n\b)\S*[\s,;]+(x|lon|east|e\b)", re.IGNORECASE)
# The program MSES has the four bounds of its grid below the title.
_GRID_BOUNDS = re.compile(rf"\s*({_NUMBER}\s+){{3}}{_NUMBER}\s*$")
_FEWEST_ROWS = 7
_MOST_ROWS = 100_000
# Both surfaces begin and end within this fraction of the chord of its ends.
_NEAR_END = 0.05


def airfoil_outline(text: str) -> Floats | None:
    """The vertices, if the text has Selig's layout or Lednicer's.

    Selig's goes from the tail round the nose and back. Lednicer's gives the numbers of points
    on the two surfaces, and then each surface from the nose.
    """
    found = _rows_of_two(text)
    if found is None:
        return None
    points, has_title = found
    if (lednicer := _lednicer_outline(points[0], points[1:], has_title)) is not None:
        return lednicer
    nose = int(np.argmin(points[:, 0]))
    is_selig = _spans(points[nose::-1], points) and _spans(points[nose:], points)
    has_holes = len(np.unique(points, axis=0)) < len(points) - 2
    return points if is_selig and not has_holes else None


def _rows_of_two(text: str) -> tuple[Floats, bool] | None:
    """The text's one run of rows of two numbers, if it has such, and whether a title is above."""
    if text.count("\n") > _MOST_ROWS:
        return None
    lines = list(filter(str.strip, text.split("\n")))
    rows = list(map(_ROW.fullmatch, lines))
    filled = [index for index, row in enumerate(rows) if row]
    if len(filled) < _FEWEST_ROWS or filled[-1] - filled[0] + 1 != len(filled):
        return None
    head = list(dropwhile(_GRID_BOUNDS.match, reversed(lines[: filled[0]])))
    tail = lines[filled[-1] + 1 :]
    if any(map(_BAD_ROW.match, head + tail)) or any(map(_COLUMN_NAMES.match, head)):
        return None
    cells = np.array([row.groups() for row in filter(None, rows)])
    points = np.strings.replace(np.strings.lower(cells), "d", "e").astype(np.float64)
    return (points, bool(head)) if np.isfinite(points).all() else None


def _lednicer_outline(counts: Floats, rest: Floats, has_title: bool) -> Floats | None:
    if not ((counts >= 2) & (counts % 1 == 0)).all():
        return None
    upper, lower = np.split(rest, [np.argmin(np.diff(rest[:, 0])) + 1])
    if not _spans(upper, rest):
        return None
    is_counted = counts.tolist() == [len(upper), len(lower)]
    if is_counted and _spans(lower, rest):
        return np.vstack([upper[::-1], lower])
    is_no_point = is_counted or counts[1] > rest[:, 1].max() + np.ptp(rest[:, 0])
    if is_no_point and has_title and counts.min() >= _FEWEST_ROWS:
        raise ValueError(
            f"the first row seems to count the points of an airfoil's two surfaces, as "
            f"{counts[0]:g} and {counts[1]:g}, but {len(upper)} and {len(lower)} follow, or they "
            "do not run from nose to tail. Correct it."
        )
    return None


def _spans(surface: Floats, whole: Floats) -> bool:
    """Whether a surface runs from the nose to the tail."""
    x = surface[:, 0]
    low = whole[:, 0].min()
    high = whole[:, 0].max()
    slack = _NEAR_END * (high - low)
    return bool(x[0] <= low + slack and x[-1] >= high - slack and (np.diff(x) >= -slack).all())
