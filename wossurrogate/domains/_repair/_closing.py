"""Turns a soup of triangles into a closed surface, or says where it is open."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ...geometry import build_tree, contacts, dots, lengths, shown
from ._edges import Edges, components, first_equal_row

# Seams are closed at the first of these shares of the diagonal that suffices, to spare thin
# features. The last covers text files with six digits.
_SEAM_WIDTHS = (1e-12, 1e-9, 1e-7, 1e-6, 1e-5)
# Single precision far from the origin rounds more coarsely, and is allowed up to this share.
_WIDEST_SEAM = 1e-3
# Each round halves the T-junctions along an edge.
_SPLITTING_ROUNDS = 40
_FEW_EDGES = 10_000


class GapError(ValueError):
    """A surface is open."""


def close_surface(vertices: Floats, faces: Integers) -> tuple[Floats, Integers, Integers, Edges]:
    """The vertices and faces of a closed surface, the input row of each face, and the edges."""
    soup, fault = _sewn(vertices, faces)
    if len(soup.edges.open) or len(soup.faces) == 0:
        _refuse(vertices, *fault)
    used, compact = np.unique(soup.faces, return_inverse=True)
    compact = compact.reshape(-1, 3)
    edges = soup.edges if len(used) == len(vertices) else Edges(compact)
    return vertices[used], compact, soup.origins, edges


def close_seams(vertices: Floats, faces: Integers) -> tuple[Integers, Integers, Integers]:
    """The faces of a surface that may stay open, the input row of each, and its open edges."""
    soup = _sewn(vertices, faces)[0]
    return soup.faces, soup.origins, soup.open_edges()[0]


def _sewn(vertices: Floats, faces: Integers) -> tuple[_Soup, tuple[Integers, Integers]]:
    """The triangles with their seams closed, and the fewest open edges seen on the way."""
    soup = _Soup(vertices, faces)
    fault = soup.open_edges()
    for width in soup.seam_widths():
        if len(soup.edges.open) == 0:
            break
        soup.weld(width)
        # While most edges are open, the seams are wider than this, and splitting is wasted.
        if len(soup.edges.open) < max(_FEW_EDGES, len(soup.faces)) or width >= soup.widest:
            soup.split_at_junctions(width)
        fault = min(fault, soup.open_edges(), key=lambda found: len(found[0]) or np.inf)
    return soup, fault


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
    raise GapError(
        f"The mesh is not closed: it has {len(ends)} open edges, one of them {place}. "
        "Give fill_holes=True to close the gaps, or export the part again as a watertight solid."
    )


class _Soup:
    """Triangles under repair: distinct, with the input row of each and how often it was given."""

    def __init__(self, vertices: Floats, faces: Integers) -> None:
        self.vertices = vertices
        faces = first_equal_row(vertices)[faces]
        corners = vertices[faces]
        sides = np.roll(corners, -1, axis=1) - corners
        longest = lengths(sides).max(axis=1)
        rounding = 4 * np.finfo(np.float64).eps * np.abs(corners).max(axis=(1, 2))
        solid = lengths(np.cross(sides[:, 0], sides[:, 1])) > rounding * longest
        self._replace(faces[solid], np.flatnonzero(solid), np.ones(solid.sum(), np.int64))

    def open_edges(self) -> tuple[Integers, Integers]:
        """The ends of the open edges, and how many faces meet at each."""
        return self.edges.ends[self.edges.open], self.edges.counts[self.edges.open]

    def seam_widths(self) -> list[float]:
        if len(self.edges.open) == 0:
            return []
        used = self.vertices[np.unique(self.faces)]
        diagonal = float(lengths(np.ptp(used, axis=0)))
        reach = float(np.abs(used).max())
        is_single = reach < 1e38 and np.array_equal(used, used.astype(np.float32))
        rounding = 4 * reach * float(np.finfo(np.float32 if is_single else np.float64).eps)
        widths = [share * diagonal for share in _SEAM_WIDTHS]
        if rounding > widths[-1]:
            widths.append(min(rounding, _WIDEST_SEAM * diagonal))
        self.widest = widths[-1]
        return widths

    def weld(self, width: float) -> None:
        """Merge the ends of open edges that are within `width` of each other."""
        from scipy.spatial import KDTree

        loose = np.unique(self.open_edges()[0])
        pairs = KDTree(self.vertices[loose]).query_pairs(width, output_type="ndarray")
        if len(pairs):
            cluster = components(len(loose), *pairs.T)
            target = np.arange(len(self.vertices))
            target[loose] = loose[first_equal_row(cluster[:, None])]
            self._replace(target[self.faces], self.origins, self.copies)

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
        tree, _, order = build_tree(points, ends[:, [0, 1, 1]])
        found = [pair[:2] for pair in contacts(tree, points, points, width, width)]
        vertex, edge = np.concatenate(found, axis=1)
        edge = order[edge]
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
        keep = (copies > 0) & (faces != np.roll(faces, 1, axis=1)).all(axis=1)
        self.faces = faces[keep]
        self.origins = origins[keep]
        self.copies = copies[keep]
        self.edges = Edges(self.faces)
        if (self.edges.counts[self.edges.open] > 1).any():
            keep = ~self._shared_walls()
            edges = Edges(self.faces[keep])
            if (edges.counts[edges.open] == 1).sum() <= (self.edges.counts == 1).sum():
                self.faces = self.faces[keep]
                self.origins = self.origins[keep]
                self.copies = self.copies[keep]
                self.edges = edges

    def _shared_walls(self) -> Booleans:
        """Repeated faces that branch off the surface: two touching parts each gave the wall."""
        repeated = self.copies > self.copies.min()
        slots = np.flatnonzero(np.repeat(repeated, 3))
        edges = self.edges.of_slot[slots]
        count = len(self.faces)
        sheet = components(count + len(self.edges.ends), slots // 3, count + edges)[:count]
        branching = slots[(self.edges.counts[edges] % 2 == 1) & (self.edges.counts[edges] > 1)]
        return repeated & np.isin(sheet, sheet[branching // 3])
