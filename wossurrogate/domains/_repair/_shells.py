"""From the triangles that a user gives to a surface with one clear inside.

Its shells must neither cross nor coincide. Those that overlap or touch are united.
"""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import NoReturn

import numpy as np

from ..._arguments import Floats, Integers
from .._domain import as_bounds
from .._geometry import Frame
from .._index._boxes import hull_of, meeting
from .._index._facets import dots, lengths, measures, normals, shown
from .._index._tree import TreeGeometry, contacts
from ._closing import Edges, GapError, close_surface, components, fill_gaps
from ._solids import Solid, closed_shells, unite_fitted

# Faces touch if they are this fraction of the diagonal apart.
_TOUCHING = 1e-9
# A shell may dip into itself by this fraction of the diagonal: that is the rounding of a text file.
_SHALLOW = 1e-5
# Scans often have a few tangled triangles. Up to this fraction of the area they are only warned of.
_TOLERATED_AREA = 1e-3


class ClosedSurface:
    """Closed triangles, with the input row of each: -1 for one that fills a gap."""

    def __init__(self, vertices: Floats, faces: Integers, origins: Integers, edges: Edges) -> None:
        if not np.ptp(vertices, axis=0).all():
            raise ValueError("The mesh encloses no volume: its vertices all lie in one plane.")
        self.vertices = vertices
        self.faces = faces
        self.origins = origins
        self.edges = edges
        self.bounds = as_bounds([vertices.min(axis=0), vertices.max(axis=0)])
        self.areas = measures(vertices[faces] / np.ptp(self.bounds, axis=0).max())
        self.shells = components(len(faces), *(slots // 3 for slots in edges.slot_pairs()))

    @cached_property
    def geometry(self) -> TreeGeometry:
        frame = Frame(self.bounds.mean(axis=0))
        return TreeGeometry(frame, self.vertices, self.faces, np.zeros(len(self.faces), np.intp))

    @cached_property
    def smallest_shell(self) -> float:
        """The least diagonal of the box round a shell."""
        order = np.argsort(self.shells, kind="stable")
        starts = 3 * np.flatnonzero(np.diff(self.shells[order], prepend=-1))
        corners = self.vertices[self.faces[order].ravel()]
        extents = np.maximum.reduceat(corners, starts) - np.minimum.reduceat(corners, starts)
        return float(lengths(extents).min())

    def check(self) -> None:
        """Raise if a shell crosses itself, or plainly crosses another."""
        _check_branches(self.vertices, self.edges, self.shells)
        _check_contacts(self.geometry, self.faces, self.edges, self.shells, self.areas)


def repair(
    vertices: Floats,
    faces: Integers,
    objects: Integers | None,
    are_solids: bool,
    chord_error: float,
    fill_holes: bool,
) -> ClosedSurface:
    """Close the seams, and unite the shells that overlap or touch.

    `objects` numbers the object of a file that each face is from. If these `are_solids`, as in a
    CAD file, one that lies within another is buried in it, and is no cavity. Faces that were
    cut from curved ones are within `chord_error` of them.
    """
    try:
        whole = ClosedSurface(*close_surface(vertices, faces))
        whole.check()
    except GapError:
        if not fill_holes:
            raise
        vertices, faces, origins = fill_gaps(vertices, faces)
        objects = None if objects is None or (origins < 0).any() else objects[origins]
        try:
            filled = repair(vertices, faces, objects, are_solids, chord_error, fill_holes=False)
        except GapError as error:
            fix = "Filling could not close this gap: export the part again as a watertight solid."
            raise ValueError(f"{error.fault} {fix}") from None
        filled.origins = origins[filled.origins]
        return filled
    except ValueError:  # The shells may be sound one by one.
        shells = closed_shells(vertices, faces)
        if len(shells) < 2:
            raise
    else:
        if whole.shells.max() == 0 or not (are_solids or _shells_touch(whole)):
            return whole
        shells = closed_shells(vertices, faces)
        if len(shells) < 2:
            return whole
        united = _united(shells, objects, are_solids, chord_error)
        is_same = np.isclose(united.areas.sum(), whole.areas.sum(), rtol=1e-9, atol=0)
        return whole if is_same else united
    for shell in shells:
        ClosedSurface(*shell, Edges(shell.faces)).check()
    return _united(shells, objects, are_solids, chord_error)


def _united(
    shells: list[Solid], objects: Integers | None, are_solids: bool, chord_error: float
) -> ClosedSurface:
    smallest = min(float(lengths(np.ptp(shell.vertices, axis=0))) for shell in shells)
    tolerance = _touching_distance(np.vstack([shell.vertices for shell in shells]), smallest)
    united = unite_fitted(shells, objects, are_solids, tolerance, chord_error)
    surface = ClosedSurface(*close_surface(united.vertices, united.faces))
    surface.origins = united.labels[surface.origins]
    return surface


def _touching_distance(vertices: Floats, smallest: float) -> float:
    """How near shells must be to touch: what six printed digits or single precision can leave."""
    rounding = 1e-6 * float(lengths(np.ptp(vertices, axis=0)))
    if np.abs(vertices).max() < 1e38 and np.array_equal(vertices, vertices.astype(np.float32)):
        rounding = max(rounding, float(np.finfo(np.float32).eps * np.abs(vertices).max()))
    return min(rounding, 1e-3 * smallest)


def _shells_touch(surface: ClosedSurface) -> bool:
    """Whether an edge of one shell comes within the touching distance of another."""
    gap = _touching_distance(surface.vertices, surface.smallest_shell)
    exact = surface.geometry
    shells = surface.shells
    owners = np.empty(len(surface.edges.ends), dtype=np.int64)
    owners[surface.edges.of_slot] = shells.repeat(3)
    starts, ends = exact.walk_vertices[surface.edges.ends.T]
    # Most edges of the largest shell are far from all the others.
    boxes = np.sort(np.stack([starts, ends], axis=1), axis=1)
    near = meeting(boxes, hull_of(boxes[owners != np.bincount(shells).argmax()]), gap)
    found = contacts(exact.tree, starts[near], ends[near], gap, gap)
    return any((owners[near[i]] != shells[exact.order[j]]).any() for i, j, _ in found)


def _refuse(fault: str, point: Floats) -> NoReturn:
    raise ValueError(
        f"The mesh has no clear inside: {fault} at {shown(point)}. "
        "Export each part as a closed surface of its own."
    )


def _check_branches(vertices: Floats, edges: Edges, shells: Integers) -> None:
    """Where four or more faces meet, each shell must be closed by itself."""
    crowded = np.flatnonzero(edges.counts > 2)
    slots, places = edges.slots_of(crowded)
    pairs, counts = np.unique(np.stack([places, shells[slots // 3]]), axis=1, return_counts=True)
    for place in pairs[0, counts % 2 == 1][:1]:
        middle = vertices[edges.ends[crowded[place]]].mean(axis=0)
        _refuse("parts share a wall or pass through each other", middle)


def _check_contacts(
    surface: TreeGeometry, faces: Integers, edges: Edges, shells: Integers, areas: Floats
) -> None:
    """Look for edges that enter a face."""
    points = surface.walk_vertices
    order = surface.order
    diagonal = float(lengths(np.ptp(points, axis=0)))
    rounding = 16 * np.finfo(np.float64).eps * float(np.abs(surface.vertices).max())
    tolerance = max(_TOUCHING * diagonal, rounding)
    starts, ends = points[edges.ends.T]
    tangled = np.zeros(len(faces), dtype=bool)
    for edge, facet, span in contacts(surface.tree, starts, ends, tolerance, -4 * tolerance):
        slots, rows = edges.slots_of(edge)
        edge = edge[rows]
        facet = facet[rows]
        fraction = span[rows].mean(axis=1)
        face = slots // 3
        # The heights over the facet of the edge's two ends, then of its face's third corner.
        corners = points[faces[face, (slots + np.arange(3)[:, None]) % 3]]
        normal = normals(surface.tree.table)[facet]
        heights = dots(corners - points[surface.facets[facet, 0]], normal)
        depth = np.minimum(heights[:2].max(axis=0), -heights[:2].min(axis=0))
        coincides = np.abs(heights).max(axis=0) <= tolerance
        is_own = shells[face] == shells[order[facet]]
        crosses = depth > np.where(is_own, max(_SHALLOW * diagonal, tolerance), tolerance)
        faults = np.flatnonzero(coincides | crosses)
        if len(faults) == 0:
            continue
        worst = faults[is_own[faults].argmin()]
        start, end = surface.vertices[edges.ends[edge[worst]]]
        place = start + fraction[worst] * (end - start)
        if not is_own[worst]:
            _refuse("two parts " + ("share a wall" if coincides[worst] else "overlap"), place)
        tangled[face[faults]] = True
        if areas[tangled].sum() > _TOLERATED_AREA * areas.sum():
            raise ValueError(
                f"The mesh has no clear inside: its surface crosses or lies on itself at "
                f"{shown(place)}. Remove the self-intersections in a mesh editor."
            )
    if tangled.any():
        warnings.warn(
            f"{tangled.sum()} triangles of the mesh cross or lie on others, as at {shown(place)}. "
            "What they enclose twice counts as outside, so values near them are unreliable.",
            stacklevel=6,
        )
