"""Checks that a closed surface has one clear inside: its shells neither cross nor coincide."""

from __future__ import annotations

import warnings
from typing import NoReturn

import numpy as np

from ..._arguments import Floats, Integers
from ...geometry import TreeGeometry, contacts, dots, lengths, normals, shown
from ._edges import Edges

# Faces touch if they are this share of the diagonal apart.
_TOUCHING = 1e-9
# A shell may dip into itself by this share of the diagonal: that is the rounding of a text file.
_SHALLOW = 1e-5
# Scans often have a few tangled triangles. Up to this share of the area they are only warned of.
_TOLERATED_AREA = 1e-3


def check_crossings(
    surface: TreeGeometry, faces: Integers, edges: Edges, shells: Integers, areas: Floats
) -> None:
    """Raise if a shell crosses itself, or plainly crosses another."""
    _check_branches(surface.vertices, edges, shells)
    _check_contacts(surface, faces, edges, shells, areas)


def shells_touch(surface: TreeGeometry, edges: Edges, shells: Integers, reach: float) -> bool:
    """Whether an edge of one shell comes within `reach` of another."""
    owners = np.empty(len(edges.ends), dtype=np.int64)
    owners[edges.of_slot] = shells.repeat(3)
    starts, ends = surface.walk_vertices[edges.ends.T]
    # Most edges of the largest shell are far from all the others.
    rest = np.vstack([starts, ends])[np.tile(owners != np.bincount(shells).argmax(), 2)]
    is_near = np.maximum(starts, ends) >= rest.min(axis=0, initial=np.inf) - reach
    is_near &= np.minimum(starts, ends) <= rest.max(axis=0, initial=-np.inf) + reach
    near = np.flatnonzero(is_near.all(axis=1))
    found = contacts(surface.tree, starts[near], ends[near], reach, reach)
    return any((owners[near[i]] != shells[surface.order[j]]).any() for i, j, _ in found)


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
        heights = dots(
            corners - points[surface.facets[facet, 0]], normals(surface.tree.table)[facet]
        )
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
            stacklevel=7,
        )
