"""Cuts closed surfaces along one another, so that they meet only in common vertices and edges.

1. Each pair of triangles of different surfaces that touch gives a *cut*: the segment in which they
   meet. Pairs in one plane give none, as the rim of a flush face is the cut of the face beside it.
2. Points within the tolerance become one vertex. Cuts gain a vertex where they cross, and then each
   side or cut is split at every vertex within the tolerance of it. In 2-d only this step is needed.
3. The sides and cuts of a triangle form a plane graph, whose cells are triangulated.

This is a mesh arrangement, as in Q. Zhou, E. Grinspun, D. Zorin and A. Jacobson, "Mesh arrangements
for solid geometry", ACM Trans. Graph. 35 (2016). A tolerance takes the place of exact arithmetic,
so that faces which differ by rounding are flush. Features of just that size can defeat it: the
caller must check that the result is closed, and otherwise try another tolerance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ._geometry import rows_by_label
from ._index._boxes import hull_of, meeting
from ._index._tree import Tree, meetings, near_segments
from ._simplices import (
    box_round,
    dots,
    first_equal_row,
    following,
    in_space,
    is_proper,
    left_loops,
    lengths,
    measures,
    side_lengths,
    signed_area,
    unit,
    unit_normals,
    welded,
)

# Points are welded and edges split within these fractions of the tolerance in turn. A node thus
# joins the edges that it lies on before it moves, and edges that overlap bend together.
_STAGES = (1e-3, 0.1, 1.0)


@dataclass(frozen=True, eq=False)
class _Arrows(Record):
    """Directed segments between numbered points, each a side of a facet or a cut across it."""

    facets: Integers
    starts: Integers
    ends: Integers
    is_cut: Booleans

    def keys(self) -> Integers:
        return _keys(self.starts, self.ends)


class Overlay:
    """Facets of shape (m, d, d), given each one's surface and a tree for each surface.

    No tolerance may exceed `widest`.
    """

    def __init__(
        self, corners: Floats, surfaces: Integers, trees: Sequence[Tree], widest: float
    ) -> None:
        self._corners = corners
        faces = first_equal_row(corners.reshape(-1, corners.shape[1])).reshape(len(corners), -1)
        # A copy of an earlier surface's facet needs no cutting.
        self._is_kept = surfaces[first_equal_row(np.sort(faces, axis=1))] == surfaces
        self._pairs = _touching_pairs(corners, surfaces, self._is_kept, trees, 2 * widest)

    def flush_gap(self, most: float) -> float:
        """The widest gap between facets that lie in one plane to within `most`."""
        gaps = np.abs(_heights(self._corners, self._pairs)).max(axis=2).min(axis=1)
        return float(gaps[gaps <= most].max(initial=0))

    def cut(self, tolerance: float) -> tuple[Floats, Integers, Integers]:
        """The vertices, the facets, and the row of the input that each is a piece of.

        Of flush faces there may be several copies, one from each surface.
        """
        dim = self._corners.shape[1]
        points = self._corners.reshape(-1, dim)
        faces = welded(points, np.arange(len(points)), tolerance).reshape(-1, dim)
        rows = np.flatnonzero(self._is_kept & is_proper(faces))
        if dim == 3:
            return self._cut_triangles(points, faces, rows, tolerance)
        sides = _Arrows(rows, faces[rows, 0], faces[rows, 1], np.zeros(len(rows), bool))
        is_near = np.isin(rows, self._pairs)
        points, sides = _noded(points, sides, is_near, is_near, tolerance)
        return points, np.column_stack([sides.starts, sides.ends]), sides.facets

    def _cut_triangles(
        self, points: Floats, faces: Integers, rows: Integers, tolerance: float
    ) -> tuple[Floats, Integers, Integers]:
        corners = points[faces]
        is_sliver = 2 * measures(corners) <= tolerance * side_lengths(corners).max(axis=1)
        pairs = self._pairs[~is_sliver[self._pairs].any(axis=1)]
        cuts, owners = _cuts(corners, pairs, tolerance)
        ends = len(points) + np.arange(2 * len(cuts)).reshape(-1, 2).repeat(2, axis=0)
        arrows = _Arrows(
            np.append(rows.repeat(3), owners),
            np.append(faces[rows], ends[:, 0]),
            np.append(following(faces[rows]), ends[:, 1]),
            np.repeat([False, True], [3 * len(rows), len(ends)]),
        )
        is_near = np.isin(arrows.facets, self._pairs) | is_sliver[arrows.facets]
        points = np.vstack([points, cuts.reshape(-1, 3)])
        points, arrows = _noded(points, arrows, arrows.is_cut, is_near, tolerance)
        graphs = _plane_graphs(arrows)
        ties = _ties(graphs)
        if len(ties):
            arrows = _Arrows.joined(arrows, ties)
            is_near = np.isin(arrows.facets, ties.facets)
            points, arrows = _noded(points, arrows, is_near, is_near, tolerance)
            graphs = _plane_graphs(arrows)
        return points, *_triangles(points, graphs, self._corners, tolerance)


def _heights(corners: Floats, pairs: Integers) -> Floats:
    """Of shape (n, 2, d): those of the corners of each facet of a pair over the other's plane."""
    both = corners[pairs]
    return dots(both - both[:, ::-1, :1], unit_normals(corners)[pairs][:, ::-1, None])


def _keys(starts: Integers, ends: Integers) -> Integers:
    """One number for each edge, whichever way it runs."""
    return np.minimum(starts, ends) << 32 | np.maximum(starts, ends)


def _touching_pairs(
    corners: Floats, surfaces: Integers, is_kept: Booleans, trees: Sequence[Tree], tolerance: float
) -> Integers:
    """Pairs of facets of different surfaces, of which one has a side that comes near the other."""
    dim = corners.shape[1]
    boxes = box_round(corners)
    keys = []
    for surface, own in rows_by_label(surfaces):
        others = meeting(boxes, hull_of(boxes[own]), tolerance)
        others = others[is_kept[others] & (surfaces[others] != surface)]
        starts = corners[others].reshape(-1, dim)
        ends = following(corners[others]).reshape(-1, dim)
        sides, facets = meetings(trees[surface], starts, ends, tolerance, tolerance)
        keys.append(_keys(others[sides // dim], own[facets]))
    pairs = np.column_stack(np.divmod(np.unique(np.concatenate(keys)), 1 << 32))
    return pairs[is_kept[pairs].all(axis=1)]


def _cuts(corners: Floats, pairs: Integers, tolerance: float) -> tuple[Floats, Integers]:
    """The ends of the segments in which pairs of triangles meet, and those pairs.

    One triangle, the blade, meets the other's plane in a segment, which is clipped to that other.
    The blade is the one with a side in the other's plane, or else the smaller.
    """
    both = corners[pairs]
    normals = unit_normals(corners)[pairs]
    heights = _heights(corners, pairs)
    heights[np.abs(heights) <= tolerance] = 0.0
    n_level = (heights == 0).sum(axis=2)
    is_apart = (np.abs(np.sign(heights).sum(axis=2)) == 3) | (n_level == 3)
    rows = np.flatnonzero(~is_apart.any(axis=1))
    sizes = lengths(np.ptp(both, axis=2))
    has_side = n_level == 2
    is_second = np.where(
        has_side[:, 0] == has_side[:, 1], sizes[:, 1] < sizes[:, 0], has_side[:, 1]
    )
    blades = is_second[rows].astype(np.intp)

    ends = _level_segments(both[rows, blades], heights[rows, blades])
    ends, is_met = _clipped(ends, both[rows, 1 - blades], normals[rows, 1 - blades], tolerance)
    return ends[is_met], pairs[rows[is_met]]


def _level_segments(corners: Floats, heights: Floats) -> Floats:
    """The ends of the segment of each triangle where the height is 0. They may be one point."""
    is_crossed = heights * following(heights) < 0
    drops = heights - following(heights)
    fractions = np.divide(heights, drops, np.zeros_like(heights), where=is_crossed)
    points = corners + fractions[:, :, None] * (following(corners) - corners)
    is_end = is_crossed | (heights == 0)
    chosen = np.column_stack([is_end.argmax(axis=1), 2 - is_end[:, ::-1].argmax(axis=1)])
    return np.take_along_axis(points, chosen[:, :, None], axis=1)


def _clipped(
    ends: Floats, corners: Floats, normals: Floats, tolerance: float
) -> tuple[Floats, Booleans]:
    """The part of each segment within a triangle in its plane, and whether there is any."""
    inwards = unit(np.cross(normals[:, None], following(corners) - corners))
    depths = dots(ends[:, :, None] - corners[:, None], inwards[:, None])
    depths[np.abs(depths) <= tolerance] = 0.0
    first, second = depths.swapaxes(0, 1)
    fractions = np.divide(first, first - second, np.zeros_like(first), where=first != second)
    low = np.where(first < 0, fractions, 0.0).max(axis=1)
    high = np.where(second < 0, fractions, 1.0).min(axis=1)
    steps = ends[:, 1] - ends[:, 0]
    is_met = (depths.max(axis=1) >= 0).all(axis=1) & ((low - high) * lengths(steps) <= tolerance)
    # The tolerance must not carry a point beyond a sharp corner.
    clipped = ends[:, :1] + np.column_stack([low, high])[:, :, None] * steps[:, None]
    is_met &= (clipped >= corners.min(axis=1, keepdims=True) - 2 * tolerance).all(axis=(1, 2))
    is_met &= (clipped <= corners.max(axis=1, keepdims=True) + 2 * tolerance).all(axis=(1, 2))
    return clipped, is_met


def _noded(
    points: Floats, arrows: _Arrows, may_cross: Booleans, is_near: Booleans, tolerance: float
) -> tuple[Floats, _Arrows]:
    """More points, and the arrows split at those on them. Only the marked arrows are searched."""
    crossings = _crossings(points, _edges_of(arrows.take(may_cross)), tolerance)
    new = len(points) + np.arange(len(crossings))
    nodes = np.unique(np.concatenate([arrows.starts[is_near], arrows.ends[is_near], new]))
    points = np.vstack([points, crossings])
    near = np.unique(arrows.facets[is_near])
    for fraction in _STAGES:
        targets = welded(points, nodes, fraction * tolerance)
        arrows = arrows.replace(starts=targets[arrows.starts], ends=targets[arrows.ends])
        arrows = arrows.take(arrows.starts != arrows.ends)
        nodes = np.unique(targets[nodes])
        edges = _edges_of(arrows.take(np.isin(arrows.facets, near)))
        arrows = _split(points, arrows, edges, nodes, fraction * tolerance)
    return points, arrows


def _edges_of(arrows: _Arrows) -> Integers:
    """The distinct edges of some length, in order, each with its lower vertex first."""
    keys = np.unique(arrows.keys()[arrows.starts != arrows.ends])
    return np.column_stack(np.divmod(keys, 1 << 32))


def _crossings(points: Floats, edges: Integers, tolerance: float) -> Floats:
    """Where two edges cross, with the ends of each clear of the other's line."""
    i, j = near_segments(points[edges[:, 0]], points[edges[:, 1]], points[edges], tolerance)
    first = in_space(points[edges[i[i < j]]])
    second = in_space(points[edges[j[i < j]]])
    directions = [unit(ends[:, 1] - ends[:, 0]) for ends in (first, second)]
    normals = unit(np.cross(directions[0], directions[1]))
    from_second = dots(first - second[:, :1], np.cross(normals, directions[1])[:, None])
    from_first = dots(second - first[:, :1], np.cross(normals, directions[0])[:, None])
    is_crossing = np.abs(dots(second[:, 0] - first[:, 0], normals)) <= tolerance
    for offsets in (from_first, from_second):
        is_crossing &= (offsets.min(axis=1) < -tolerance) & (offsets.max(axis=1) > tolerance)
    fractions = from_second[is_crossing, :1] / -np.diff(from_second[is_crossing])
    starts, ends = points[edges[i[i < j][is_crossing]]].swapaxes(0, 1)
    return starts + fractions * (ends - starts)


def _split(
    points: Floats, arrows: _Arrows, edges: Integers, nodes: Integers, tolerance: float
) -> _Arrows:
    """The arrows, with those along the given edges split at the nodes that lie on them."""
    found, rows = near_segments(points[nodes], points[nodes], points[edges], tolerance)
    nodes = nodes[found]
    starts, ends = points[edges[rows]].swapaxes(0, 1)
    offsets = points[nodes] - starts
    steps = ends - starts
    fractions = dots(offsets, steps) / dots(steps, steps)
    is_on = (fractions > 0) & (fractions < 1) & (edges[rows] != nodes[:, None]).all(axis=1)
    is_on &= lengths(offsets - fractions[:, None] * steps) <= tolerance
    keys = _keys(*edges[rows[is_on]].T)
    order = np.lexsort([fractions[is_on], keys])
    inner = np.append(nodes[is_on][order], -1)

    # Arrow a becomes counts[a] + 1 pieces, which follow the edge from its lower vertex.
    first = np.searchsorted(keys[order], arrows.keys())
    counts = np.searchsorted(keys[order], arrows.keys(), "right") - first
    owners = np.repeat(np.arange(len(arrows)), counts + 1)
    ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
    pieces = arrows.take(owners)
    places = first[owners] + ranks
    lower = np.where(ranks == 0, np.minimum(pieces.starts, pieces.ends), inner[places - 1])
    upper = np.where(ranks == counts[owners], np.maximum(pieces.starts, pieces.ends), inner[places])
    is_forwards = pieces.starts < pieces.ends
    return pieces.replace(
        starts=np.where(is_forwards, lower, upper), ends=np.where(is_forwards, upper, lower)
    )


def _plane_graphs(arrows: _Arrows) -> _Arrows:
    """Facet by facet: the sides that do not cancel, and each cut inside it in both directions."""
    firsts = first_equal_row(np.column_stack([arrows.keys(), arrows.facets]))
    rows, edges = np.unique(firsts, return_inverse=True)
    directions = np.sign(arrows.ends - arrows.starts)
    net = np.bincount(edges, np.where(arrows.is_cut, 0, directions)) * directions[rows]
    is_inner = np.bincount(edges, ~arrows.is_cut) == 0
    distinct = arrows.take(rows).replace(is_cut=is_inner)
    backwards = distinct.replace(starts=distinct.ends, ends=distinct.starts)
    graphs = _Arrows.joined(
        distinct.take(is_inner | (net > 0)), backwards.take(is_inner | (net < 0))
    )
    return graphs.take(np.argsort(graphs.facets, kind="stable"))


def _ties(graphs: _Arrows) -> _Arrows:
    """Cuts from each loose end to the vertices on its facet's sides.

    An edge that merely rests on a face leaves loose ends, and triangulation would drop it.
    """
    firsts = first_equal_row(np.column_stack([graphs.starts, graphs.facets]))
    loose = np.flatnonzero((np.bincount(firsts)[firsts] == 1) & graphs.is_cut)
    rim = np.flatnonzero(np.isin(graphs.facets, graphs.facets[loose]) & ~graphs.is_cut)
    i, j = np.nonzero(graphs.facets[loose, None] == graphs.facets[rim])
    return graphs.take(loose[i]).replace(ends=graphs.starts[rim[j]])


def _triangles(
    points: Floats, graphs: _Arrows, corners: Floats, tolerance: float
) -> tuple[Integers, Integers]:
    """Triangles that fill the cells of each facet's graph, and the facet of each."""
    is_whole = np.bincount(graphs.facets)[graphs.facets] == 3
    # A whole facet's sides are in their order, though each may have been turned.
    whole = graphs.take(is_whole)
    starts = whole.starts.reshape(-1, 3)
    first, second = starts[:, 0], whole.ends[::3]
    faces = [np.column_stack([first, second, starts.sum(axis=1) - first - second])]
    origins = [whole.facets[::3]]

    divided = graphs.take(~is_whole)
    normals = unit_normals(corners)
    along = unit(corners[:, 1] - corners[:, 0])
    frames = np.stack([along, np.cross(normals, along)], axis=2)
    for facet, rows in rows_by_label(divided.facets) if len(divided) else ():
        graph = divided.take(rows)
        starts, ends = (points[[graph.starts, graph.ends]] - corners[facet, 0]) @ frames[facet]
        loops = left_loops(graph.starts, graph.ends, ends - starts)
        faces.append(graph.starts[_filled(starts, graph.starts, loops, tolerance)])
        origins.append(np.full(len(faces[-1]), facet))
    triangles = np.concatenate(faces)
    is_kept = is_proper(triangles)
    return triangles[is_kept], np.concatenate(origins)[is_kept]


def _filled(
    places: Floats, vertices: Integers, loops: list[list[int]], tolerance: float
) -> Integers:
    """Triangles in the loops, as rows of `places`. A clockwise loop is a hole in another."""
    from manifold3d import CrossSection, triangulate

    areas = [signed_area(places[loop]) for loop in loops]
    by_size = np.argsort(areas).tolist()
    cells = {index: [loops[index]] for index in by_size if areas[index] > tolerance**2}
    for index in by_size[: len(loops) - len(cells)]:
        hole = loops[index]
        for host in list(cells):
            is_apart = not np.isin(vertices[hole], vertices[loops[host]]).any()
            if is_apart and CrossSection([places[loops[host]]]).winding_number(places[hole[:1]])[0]:
                cells[host].append(hole)
                break
        else:
            cells[index] = [hole]
    triangles = [np.empty((0, 3), np.intp)]
    for rings in cells.values():
        local = triangulate([places[ring] for ring in rings], tolerance / 4, allow_convex=False)
        triangles.append(np.concatenate(rings)[np.array(local, np.intp).reshape(-1, 3)])
    return np.concatenate(triangles)
