"""The solids and regions that a file names, each as a domain. They are built when asked for."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from .._domain import Domain
from .._geometry import rows_by_label
from .._index._boxes import meeting
from .._mesh import FileStructure, mesh_from_file
from .._repair._closing import close_soup
from .._repair._solids import Solid, combine_solids, tight_fits, unite_solids
from ._elements import Elements, Section, composed
from ._outlines import polygon_from_segments, rim_if_flat
from ._units import ROUNDING


class FileSolid(NamedTuple):
    """The names of the regions that hold a solid, its boundary, and the body behind each facet."""

    names: tuple[str, ...]
    vertices: Floats
    corners: Integers
    bodies: Integers


def solids_of(elements: Elements) -> tuple[tuple, ...]:
    """Plain `FileSolid` tuples, as pickles hold them. A file with only one has no regions."""
    has_interior = elements.interior is not None
    elements = replace(elements.interior or elements, vertices=elements.vertices)
    names = [tuple(map(composed, filter(None, section.regions))) for section in elements.sections]
    numbers = {own: number for number, own in enumerate(dict.fromkeys(names))}
    labels = np.array([numbers[own] for own in names])[elements.section_of]
    bodies = elements.section_of * 0 if elements.body_of is None else elements.body_of
    solids = []
    for _, rows in rows_by_label(labels):
        used, corners = np.unique(elements.corners[rows], return_inverse=True)
        own = names[elements.section_of[rows[0]]]
        solids.append((own, elements.vertices[used], corners.reshape(len(rows), -1), bodies[rows]))
    return tuple(solids) if len(solids) > 1 or has_interior else ()


def region_of(stored: Sequence[tuple], name: str, dim: int, chord_error: float) -> Domain:
    """The union of the solids with this name.

    Of a shaft and its bore one is swollen, as in the whole domain, and then gives way to the other.
    """
    solids = [FileSolid(*solid) for solid in stored]
    chosen = [solid for solid in solids if name in solid.names]
    if dim == 2 or not chord_error:
        return _domain_of(chosen, dim)
    boxes = np.array([(x.vertices.min(axis=0), x.vertices.max(axis=0)) for x in solids])
    is_chosen = np.array([name in solid.names for solid in solids])
    near = np.unique(np.concatenate([meeting(boxes, box, chord_error) for box in boxes[is_chosen]]))
    is_chosen = is_chosen[near]
    closed = [Solid(*close_soup(_domain_of([solids[row]], 3).facets()[0])) for row in near]
    closed, fits = tight_fits(closed, chord_error)
    tolerance = ROUNDING * float(np.ptp(boxes[near].reshape(-1, 3), axis=0).max())

    def union(rows: Collection[int]) -> Solid:
        return unite_solids([closed[row] for row in rows], [-1] * len(rows), tolerance)

    region = union(np.flatnonzero(is_chosen).tolist())
    others = {kept for swollen, kept in fits if is_chosen[swollen] and not is_chosen[kept]}
    if others:
        region = combine_solids(region, "-", union(others), tolerance)
    mesh = mesh_from_file(region.vertices, region.faces, FileStructure())
    return mesh._standing_for_curves(chord_error)


def _domain_of(solids: Sequence[FileSolid], dim: int) -> Domain:
    whole = Elements.from_objects([(Section(), x.vertices, x.corners) for x in solids])
    bodies = np.concatenate([solid.bodies for solid in solids])
    bodies += whole.section_of * (bodies.max() + 1)
    if dim == 3:
        structure = FileStructure(objects=bodies, are_solids=bool(np.ptp(bodies)))
        return mesh_from_file(whole.vertices, whole.corners, structure)
    is_outline = whole.corners.shape[1] == 2
    sides = replace(whole, body_of=bodies) if is_outline else rim_if_flat(whole)
    return polygon_from_segments(sides, None, fill_holes=False)
