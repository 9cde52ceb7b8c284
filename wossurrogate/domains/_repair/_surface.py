"""From the triangles that a user gives to a surface with one clear inside."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._arguments import Floats, Integers
from ...geometry import Frame, TreeGeometry, lengths, measures
from .._domain import as_bounds
from ._assembly import closed_shells, unite_fitted
from ._closing import GapError, close_surface
from ._edges import Edges, components
from ._filling import fill_gaps
from ._shell_checks import check_crossings, shells_touch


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
        check_crossings(self.geometry, self.faces, self.edges, self.shells, self.areas)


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
    whole = fault = None
    try:
        whole = ClosedSurface(*close_surface(vertices, faces))
        whole.check()
        if whole.shells.max() == 0:
            return whole
        reach = _touching_distance(whole.vertices, whole.smallest_shell)
        if not are_solids and not shells_touch(whole.geometry, whole.edges, whole.shells, reach):
            return whole
    except GapError:
        if not fill_holes:
            raise
        vertices, faces, origins = fill_gaps(vertices, faces)
        objects = None if objects is None or (origins < 0).any() else objects[origins]
        filled = repair(vertices, faces, objects, are_solids, chord_error, fill_holes=False)
        filled.origins = origins[filled.origins]
        return filled
    except ValueError as error:
        whole = None
        fault = error

    shells = closed_shells(vertices, faces)
    if len(shells) < 2:
        if whole is None:
            raise fault or AssertionError
        return whole
    for shell in shells if fault else ():
        ClosedSurface(*shell, Edges(shell.faces)).check()
    smallest = min(float(lengths(np.ptp(shell.vertices, axis=0))) for shell in shells)
    reach = _touching_distance(vertices[np.unique(faces)], smallest)
    united = unite_fitted(shells, objects, are_solids, reach, chord_error)
    surface = ClosedSurface(*close_surface(united.vertices, united.faces))
    surface.origins = united.labels[surface.origins]
    is_same = whole and np.isclose(surface.areas.sum(), whole.areas.sum(), rtol=1e-9, atol=0)
    return whole if whole and is_same else surface


def _touching_distance(vertices: Floats, smallest: float) -> float:
    """How near shells must be to touch: what six printed digits or single precision can leave."""
    rounding = 1e-6 * float(lengths(np.ptp(vertices, axis=0)))
    if np.abs(vertices).max() < 1e38 and np.array_equal(vertices, vertices.astype(np.float32)):
        rounding = max(rounding, float(np.finfo(np.float32).eps * np.abs(vertices).max()))
    return min(rounding, 1e-3 * smallest)
