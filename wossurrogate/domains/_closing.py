"""Turns a soup of triangles into a closed surface, says where it is open, or covers its gaps."""

from __future__ import annotations

import warnings
from collections import defaultdict
from typing import NoReturn

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..tables import counted
from ._index._tree import near_segments
from ._simplices import (
    are_single,
    compacted,
    components,
    diagonal_of,
    dots,
    first_equal_row,
    following,
    is_proper,
    lengths,
    measures,
    shown,
    side_lengths,
    welded,
)

# Seams are closed at the first of these fractions of the diagonal that suffices, to spare thin
# features. The last covers text files with six digits.
_SEAM_WIDTHS = (1e-12, 1e-9, 1e-7, 1e-6, 1e-5)
# Single precision far from the origin rounds more coarsely, and is allowed up to this fraction.
_WIDEST_SEAM = 1e-3
# Each round halves the T-junctions along an edge.
_SPLITTING_ROUNDS = 40
_FEW_EDGES = 10_000
# Rims lie in one plane if they leave it by less than this fraction of the larger one's size.
_FLATNESS = 1e-4


class Edges:
    """The edges of triangles. Slot 3 f + k is the side of face f from its corner k to the next.

    Attributes
    ----------
    ends : ndarray of shape (e, 2)
        Vertex indices, the smaller first.
    counts : ndarray of shape (e,)
        How many faces meet at each edge.
    of_slot : ndarray of shape (3 m,)
        The edge of each slot.
    """

    def __init__(self, faces: Integers) -> None:
        starts = faces.ravel()
        stops = following(faces).ravel()
        low = np.minimum(starts, stops)
        high = np.maximum(starts, stops)
        keys = low * (high.max(initial=0) + 1) + high
        self._slots = np.argsort(keys, kind="stable")
        is_first = np.diff(keys[self._slots], prepend=-1) != 0
        self._first = np.flatnonzero(is_first)
        self.counts = np.diff(self._first, append=len(keys))
        self.of_slot = np.empty(len(keys), dtype=np.int64)
        self.of_slot[self._slots] = np.cumsum(is_first) - 1
        self.ends = np.stack([low, high], axis=1)[self._slots[self._first]]

    @property
    def open(self) -> Integers:
        """The edges with an odd number of faces. A closed surface has none."""
        return np.flatnonzero(self.counts % 2)

    def slot_pairs(self) -> tuple[Integers, Integers]:
        """The two slots of each edge at which just two faces meet."""
        first = self._first[self.counts == 2]
        return self._slots[first], self._slots[first + 1]

    def slots_of(self, edges: Integers) -> tuple[Integers, Integers]:
        """Every slot of the given edges, and for each its place in `edges`."""
        counts = self.counts[edges]
        places = np.repeat(np.arange(len(edges)), counts)
        ranks = np.arange(len(places)) - (np.cumsum(counts) - counts)[places]
        return self._slots[self._first[edges][places] + ranks], places


def rings_of_segments(segments: Integers) -> list[tuple[list[int], list[int]]]:
    """Each ring's vertices and the segment that leaves each. Every vertex has even degree."""
    pairs = segments.tolist()
    unused = {index for index, (start, end) in enumerate(pairs) if start != end}
    touching = defaultdict(list)
    for index in sorted(unused, reverse=True):
        for vertex in pairs[index]:
            touching[vertex].append(index)
    rings = []
    for vertex, _ in pairs:
        path: dict[int, int] = {}  # From each vertex passed to the segment that left it.
        while touching[vertex]:
            side = touching[vertex].pop()
            if side not in unused:
                continue
            unused.remove(side)
            path[vertex] = side
            vertex = sum(pairs[side]) - vertex
            if vertex in path:
                loop = []
                while vertex in path:
                    loop.append(path.popitem())
                rings.append(([step[0] for step in loop[::-1]], [step[1] for step in loop[::-1]]))
    return rings


class GapError(ValueError):
    """A surface is open. `fault` says where."""

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return (
            f"{self.fault} Give fill_holes=True to close the gaps, or export the part again as a "
            "watertight solid."
        )


def close_surface(vertices: Floats, faces: Integers) -> tuple[Floats, Integers, Integers, Edges]:
    """The vertices and faces of a closed surface, the input row of each face, and the edges."""
    soup, fault = _sewn(vertices, faces)
    if len(soup.edges.open) or len(soup.faces) == 0:
        _refuse(vertices, *fault)
    used, faces = compacted(vertices, soup.faces)
    return used, faces, soup.origins, soup.edges if len(used) == len(vertices) else Edges(faces)


def close_soup(corners: Floats) -> tuple[Floats, Integers, Integers]:
    """`close_surface` for corners of shape (m, 3, 3). Faces keep their orientation."""
    return close_surface(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))[:3]


def close_seams(vertices: Floats, faces: Integers) -> tuple[Integers, Integers, Integers]:
    """The faces of a surface that may stay open, the input row of each, and its open edges."""
    soup = _sewn(vertices, faces)[0]
    return soup.faces, soup.origins, soup.open_edges()[0]


def _sewn(vertices: Floats, faces: Integers) -> tuple[_Soup, tuple[Integers, Integers]]:
    """The triangles with their seams closed, and the fewest open edges seen on the way."""
    soup = _Soup(vertices, faces)
    fault = soup.open_edges()
    widths = _seam_widths(vertices[np.unique(soup.faces)]) if len(soup.edges.open) else []
    for width in widths:
        if len(soup.edges.open) == 0:
            break
        soup.weld(width)
        # While most edges are open, the seams are wider than this, and splitting is wasted.
        if len(soup.edges.open) < max(_FEW_EDGES, len(soup.faces)) or width >= widths[-1]:
            soup.split_at_junctions(width)
        fault = min(fault, soup.open_edges(), key=lambda found: len(found[0]) or np.inf)
    return soup, fault


def _seam_widths(vertices: Floats) -> list[float]:
    diagonal = diagonal_of(vertices)
    widths = [fraction * diagonal for fraction in _SEAM_WIDTHS]
    spacing = np.finfo(np.float32 if are_single(vertices) else np.float64).eps
    rounding = 4 * float(np.abs(vertices).max()) * float(spacing)
    if rounding > widths[-1]:
        widths.append(min(rounding, _WIDEST_SEAM * diagonal))
    return widths


def _refuse(vertices: Floats, ends: Integers, counts: Integers) -> NoReturn:
    if len(ends) == 0:
        raise ValueError("The mesh encloses no volume: its triangles all have zero area.")
    edge = counts.argmin()
    place = f"from {shown(vertices[ends[edge, 0]])} to {shown(vertices[ends[edge, 1]])}"
    if counts[edge] > 1:
        raise ValueError(
            f"The mesh has no clear inside: {counts[edge]} faces meet at the edge {place}, one of "
            f"{len(ends)} such edges. Remove the inner walls and fins."
        )
    raise GapError(f"The mesh is not closed: it has {len(ends)} open edges, one of them {place}.")


class _Soup:
    """Triangles under repair: distinct, with the input row of each and how often it was given."""

    def __init__(self, vertices: Floats, faces: Integers) -> None:
        self.vertices = vertices
        faces = first_equal_row(vertices)[faces]
        corners = vertices[faces]
        rounding = 4 * np.finfo(np.float64).eps * np.abs(corners).max(axis=(1, 2))
        solid = 2 * measures(corners) > rounding * side_lengths(corners).max(axis=1)
        self._replace(faces[solid], np.flatnonzero(solid), np.ones(solid.sum(), np.int64))

    def open_edges(self) -> tuple[Integers, Integers]:
        """The ends of the open edges, and how many faces meet at each."""
        return self.edges.ends[self.edges.open], self.edges.counts[self.edges.open]

    def weld(self, width: float) -> None:
        """Merge the ends of open edges that are within `width` of each other."""
        faces = welded(self.vertices, np.unique(self.open_edges()[0]), width)[self.faces]
        if not np.array_equal(faces, self.faces):
            self._replace(faces, self.origins, self.copies)

    def split_at_junctions(self, width: float) -> None:
        """Split faces where the end of one open edge lies on another: a T-junction."""
        for _ in range(_SPLITTING_ROUNDS):
            if len(self.edges.open) == 0:
                return
            junctions = self._junctions(width)[self.edges.of_slot].reshape(-1, 3)
            split = np.flatnonzero(junctions.max(axis=1) >= 0)
            if len(split) == 0:
                return
            side = junctions[split].argmax(axis=1)
            faces = self.faces.copy()
            halves = self.faces[split]
            faces[split, side] = junctions[split, side]
            halves[np.arange(len(split)), (side + 1) % 3] = junctions[split, side]
            rows = np.concatenate([np.arange(len(faces)), split])
            self._replace(np.concatenate([faces, halves]), self.origins[rows], self.copies[rows])

    def _junctions(self, width: float) -> Integers:
        """For each edge, the loose vertex on it that is nearest to its middle, or -1."""
        open_edges = self.edges.open
        loose, ends = np.unique(self.edges.ends[open_edges], return_inverse=True)
        ends = ends.reshape(-1, 2)
        points = self.vertices[loose] - self.vertices[loose[0]]
        vertex, edge = near_segments(points, points, points[ends], width)
        start = points[ends[edge, 0]]
        step = points[ends[edge, 1]] - points[ends[edge, 0]]
        off_middle = np.abs(dots(points[vertex] - start, step) / lengths(step) - lengths(step) / 2)
        is_end = (ends[edge] == vertex[:, None]).any(axis=1)
        inner = np.flatnonzero((off_middle < lengths(step) / 2) & ~is_end)
        inner = inner[np.argsort(off_middle[inner], kind="stable")]
        best = inner[np.unique(edge[inner], return_index=True)[1]]
        junctions = np.full(len(self.edges.ends), -1)
        junctions[open_edges[edge[best]]] = loose[vertex[best]]
        return junctions

    def _replace(self, faces: Integers, origins: Integers, copies: Integers) -> None:
        """Adopt these faces, less those that have collapsed, repeats and shared walls."""
        firsts = first_equal_row(np.sort(faces, axis=1))
        copies = np.bincount(firsts, copies, minlength=len(faces)).astype(np.int64)
        rows = np.flatnonzero((copies > 0) & is_proper(faces))
        self.edges = Edges(faces[rows])
        if (self.edges.counts[self.edges.open] > 1).any():
            fewer = rows[~_shared_walls(self.edges, copies[rows])]
            edges = Edges(faces[fewer])
            if (edges.counts == 1).sum() <= (self.edges.counts == 1).sum():  # No gap has opened.
                rows = fewer
                self.edges = edges
        self.faces = faces[rows]
        self.origins = origins[rows]
        self.copies = copies[rows]


def _shared_walls(edges: Edges, copies: Integers) -> Booleans:
    """Repeated faces that branch off the surface: two touching parts each gave the wall."""
    repeated = copies > copies.min()
    slots = np.flatnonzero(np.repeat(repeated, 3))
    own = edges.of_slot[slots]
    count = len(copies)
    sheet = components(count + len(edges.ends), slots // 3, count + own)[:count]
    branching = slots[(edges.counts[own] % 2 == 1) & (edges.counts[own] > 1)]
    return repeated & np.isin(sheet, sheet[branching // 3])


def fill_gaps(vertices: Floats, faces: Integers) -> tuple[Floats, Integers, Integers]:
    """The vertices and faces without gaps, and the input row of each face: -1 for a new one."""
    faces, origins, ends = close_seams(vertices, faces)
    rims = [np.array(corners) for corners, _ in rings_of_segments(ends)]
    rims.sort(key=lambda rim: -np.linalg.norm(_vector_area(vertices[rim])))
    centres = np.array([vertices[rim].mean(axis=0) for rim in rims])
    points = np.concatenate([vertices, centres])
    covers = []
    is_open = np.ones(len(rims), dtype=bool)
    for index, rim in enumerate(rims):
        if not is_open[index]:
            continue
        is_open[index] = False
        size = np.ptp(vertices[rim], axis=0).max()
        near = np.flatnonzero(is_open & (np.abs(centres - centres[index]) <= size).all(axis=1))
        triangles, islands = _flat_cover(vertices, rim, [rims[other] for other in near])
        is_open[near[islands]] = False
        if triangles is None:  # The rim has no plane in which it is a simple polygon.
            triangles = np.stack([rim, np.roll(rim, 1), 0 * rim + len(vertices) + index], axis=1)
        covers.append(triangles)
    new = np.concatenate(covers)
    area = measures(points[new]).sum()
    whole = measures(points[faces]).sum()
    warnings.warn(
        f"Filled {counted(len(covers), 'hole')} with an area of {area:.6g}, "
        f"{area / (area + whole):.2%} of the surface. The new faces are the part 'filled'.",
        stacklevel=5,
    )
    return points, np.concatenate([faces, new]), np.append(origins, np.full(len(new), -1))


def _vector_area(ring: Floats) -> Floats:
    return np.cross(ring[:-1] - ring[0], ring[1:] - ring[0]).sum(axis=0)


def _flat_cover(
    vertices: Floats, rim: Integers, others: list[Integers]
) -> tuple[Integers | None, list[int]]:
    """Triangles in the rim's mean plane, and which other rims they surround, as at a pipe's end."""
    from manifold3d import CrossSection, triangulate

    corners = vertices[rim]
    axes = np.linalg.svd(_vector_area(corners)[None])[2][[1, 2, 0]]
    size = np.ptp(corners, axis=0).max()

    def anticlockwise(ring: Integers) -> tuple[Integers, Floats]:
        local = (vertices[ring] - corners[0]) @ axes.T / size
        step = 1 if _vector_area(local)[2] > 0 else -1
        return ring[::step], local[::step]

    rim, outline = anticlockwise(rim)
    rings = [rim]
    places = [outline[:, :2]]
    islands = []
    for index, other in enumerate(others if np.abs(outline[:, 2]).max() < _FLATNESS else ()):
        ring, local = anticlockwise(other)
        is_level = np.abs(local[:, 2]).max() < _FLATNESS
        if is_level and all(CrossSection(places).winding_number(local[:, :2].copy())):
            rings = [*rings, ring[::-1]]
            places = [*places, local[::-1, :2].copy()]
            islands.append(index)
    triangles = np.array(triangulate(places, allow_convex=False), np.intp)
    flat = np.concatenate(places)[triangles]
    if len(triangles) == 0 or np.linalg.det(flat[:, 1:] - flat[:, :1]).min() < -1e-12:
        return None, []
    return np.concatenate(rings)[triangles], islands
