"""The boundary of a mesh of cells, as Gmsh, VTK and meshio give it.

A facet bounds the mesh if only one cell has it. Cells of a higher order are curved: each edge
from a to b bulges by B = x(1/2) - (a + b) / 2, and a facet with the barycentric coordinates λ is

    x(λ) = Σ λ_i p_i + 4 Σ_{i<j} λ_i λ_j B_ij.

It is cut into n pieces along each edge, which leaves it within |B| / n² of that.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers, brief
from .._index._tree import build_tree, cast
from .._simplices import (
    components,
    crosses,
    diagonal_of,
    dots,
    first_equal_row,
    following,
    side_lengths,
    unit_normals,
)
from ._elements import (
    MAX_TRIANGLES,
    OUTLINE_TOLERANCE,
    ROUNDING,
    SOLID_TOLERANCE,
    Elements,
    Feature,
    Section,
    Sizing,
    check_mesh,
    listed,
    pick_feature,
    refuse_more,
)
from ._surfaces import triangulate


class _Shape(NamedTuple):
    """A kind of cell. Each digit is a corner, and the corners come before the other nodes.

    Those on the edges are next, in one of the `edge_orders`: VTK's, or Gmsh's.
    """

    dim: int
    n_corners: int | None
    edge_orders: tuple[str, ...] = ()


_SHAPES = {
    "vertex": _Shape(0, 1),
    "line": _Shape(1, 2, ("01",)),
    "triangle": _Shape(2, 3, ("01 12 20",)),
    "quad": _Shape(2, 4, ("01 12 23 30",)),
    "polygon": _Shape(2, None),
    "tetra": _Shape(3, 4, ("01 12 20 03 13 23", "01 12 20 03 23 13")),
    "pyramid": _Shape(3, 5, ("01 12 23 30 04 14 24 34", "01 03 04 12 14 23 24 34")),
    "wedge": _Shape(3, 6, ("01 12 20 34 45 53 03 14 25", "01 02 03 12 14 25 34 35 45")),
    "hexahedron": _Shape(
        3,
        8,
        (
            "01 12 23 30 45 56 67 74 04 15 26 37",
            "01 12 23 30 45 56 67 74 04 15 37 26",  # Lagrange cells before VTK 9.
            "01 03 04 12 15 23 26 37 45 47 56 67",
        ),
    ),
}
# The faces of a solid cell, by its number of corners.
_FACES = {
    4: "021 013 123 032",
    5: "0321 014 124 234 304",
    6: "021 345 0143 1254 2035",
    8: "0321 4567 0154 1265 2376 3047",
}
# Arrays in which programs number the groups of cells.
_GROUP_ARRAYS = "gmsh:physical", "part", "cellentityids", "modelfaceid", "medit:ref", "materialids"

# Two meshes of one curved face are apart by between these fractions of a triangle's longest side.
_SLIVER_DEPTHS = 1e-4, 0.1

# The names of the groups that hold a cell.
_Names = tuple[str, ...]


class CellBlock(NamedTuple):
    """Cells of one shape and size, as rows of nodes, and the rows that are in each group."""

    shape: str
    nodes: Integers
    groups: Sequence[tuple[str, Integers]]

    @property
    def dim(self) -> int:
        return _SHAPES[self.shape].dim

    @property
    def corners(self) -> Integers:
        return self.nodes[:, : _SHAPES[self.shape].n_corners]


class CellMesh(NamedTuple):
    points: Floats
    blocks: Sequence[CellBlock]


def block_with_arrays(
    shape: str, nodes: Integers, arrays: Mapping[str, Any], fields: Mapping[str, Any]
) -> CellBlock:
    """Cells whose groups are numbered in one of their `arrays`.

    An entry of `fields` that is a number and a dimension names that group, as meshio has it.
    """
    if shape in ("pixel", "voxel"):  # These list their corners row by row.
        nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
        shape = "quad" if shape == "pixel" else "hexahedron"
    if shape not in _SHAPES:
        raise ValueError(f"cells of the type {shape} are not read. Export tetrahedra.")
    if nodes.shape[1] < (_SHAPES[shape].n_corners or 3):
        raise ValueError(f"the file is damaged: a {shape} has {nodes.shape[1]} nodes.")
    arrays = {key.lower(): values for key, values in arrays.items()}
    key = next(filter(arrays.__contains__, _GROUP_ARRAYS), None)
    if key is None:
        return CellBlock(shape, nodes, [])
    pairs = {name: np.ravel(pair) for name, pair in fields.items() if np.size(pair) == 2}
    names = {pair[0]: name for name, pair in pairs.items() if pair[1] == _SHAPES[shape].dim}
    numbers = np.ravel(arrays[key]).astype(np.intp)
    first = 1 if key == "gmsh:physical" else 0
    groups = [
        (names.get(number, str(number)), np.flatnonzero(numbers == number))
        for number in np.unique(numbers[numbers >= first]).tolist()
    ]
    return CellBlock(shape, nodes, groups)


def from_meshio(mesh: Any) -> CellMesh:
    blocks = []
    for index, cells in enumerate(mesh.cells):
        shape = re.sub(r"^vtk_lagrange_|(?<=tetra)hedron$|rilateral$|\d+$", "", cells.type.lower())
        arrays = {key: values[index] for key, values in mesh.cell_data.items()}
        block = block_with_arrays(shape, np.asarray(cells.data, np.intp), arrays, mesh.field_data)
        sets = [
            (name, np.asarray(rows[index], np.intp))
            for name, rows in mesh.cell_sets.items()
            if not name.startswith("gmsh:") and rows[index] is not None
        ]
        blocks.append(block._replace(groups=[*block.groups, *sets]))
    points = np.asarray(mesh.points, np.float64)
    return CellMesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks)


def boundary_elements(mesh: CellMesh, feature: Feature | None, sizing: Sizing) -> Elements:
    """The boundary of the cells of the highest dimension, or a curved surface's own cells.

    Groups of one dimension less name the parts. `feature` picks among the others.
    """
    blocks = _checked_blocks(mesh)
    dim = max(block.dim for block in blocks)
    cells, groups = _chosen_cells(*_distinct_cells(blocks, dim), feature)
    spread = np.ptp(mesh.points[np.unique(cells[cells >= 0])], axis=0)
    if dim == 1 or (dim == 2 and spread.min() > ROUNDING * spread.max()):
        points, corners, rows = _simplices(mesh.points, cells, blocks, sizing)
        return _in_sections(points, corners, rows, [Section("", "".join(x[:1]), x) for x in groups])

    facets, owners, bodies = boundary_of(cells, mesh.points, dim)
    tags = _tags_of(facets, *_distinct_cells(blocks, dim - 1))
    is_several = len(set(groups)) > 1
    sections = [
        Section("", "".join(own[:1]), own + groups[row] if is_several else own)
        for own, row in zip(tags, owners.tolist(), strict=True)
    ]
    # The regions' facets follow the boundary's, so that curved ones are cut alike.
    n_outer = len(facets)
    for name in sorted(set().union(*set(groups))) if is_several else ():
        own, _, own_bodies = boundary_of(cells[[name in x for x in groups]], mesh.points, dim)
        facets = _stacked([facets, own])
        bodies = np.append(bodies, own_bodies)
        sections += [Section(regions=(name,))] * len(own)
    points, corners, rows = _simplices(mesh.points, facets, blocks, sizing)
    whole = replace(_in_sections(points, corners, rows, sections), body_of=bodies[rows])
    outer = whole.rows(np.flatnonzero(rows < n_outer))
    are_several = bool(np.ptp(bodies[:n_outer]) > 0)
    if are_several and dim == 3:
        _refuse_slivers(points, outer.corners, bodies[rows[rows < n_outer]])
    interior = whole.rows(np.flatnonzero(rows >= n_outer)) if is_several else None
    return replace(outer, are_solids=are_several, interior=interior)


def _in_sections(
    points: Floats, corners: Integers, rows: Integers, sections: list[Section]
) -> Elements:
    """Simplices that are pieces of the facets in `rows`, given the section of each facet."""
    numbers = {section: index for index, section in enumerate(dict.fromkeys(sections))}
    return Elements(points, corners, np.array([numbers[x] for x in sections])[rows], list(numbers))


def _checked_blocks(mesh: CellMesh) -> list[CellBlock]:
    blocks = [block for block in mesh.blocks if len(block.nodes) and block.dim > 0]
    if not blocks:
        raise ValueError(
            "the mesh has no cells. Gmsh saves only those in physical groups, if there are any."
        )
    for block in blocks:
        check_mesh(mesh.points, block.nodes)
    return blocks


def boundary_of(cells: Integers, points: Floats, dim: int) -> tuple[Integers, Integers, Integers]:
    """The facets that only one cell has, that cell, and its body. Rows are padded with -1.

    A body is a set of cells that share nodes. The facets come body after body.
    """
    sizes = (cells >= 0).sum(axis=1)
    blocks = []
    owners = []
    for size in np.unique(sizes).tolist():
        rows = np.flatnonzero(sizes == size)
        if dim == 3:
            patterns = [list(map(int, face)) for face in _FACES[size].split()]
        else:
            patterns = [[corner, (corner + 1) % size] for corner in range(size)]
        blocks += [cells[rows[:, None], pattern] for pattern in patterns]
        owners += [rows] * len(patterns)
    facets = _stacked(blocks)
    firsts = first_equal_row(np.sort(facets, axis=1))
    outer = np.flatnonzero(np.bincount(firsts)[firsts] == 1)
    if len(outer) == 0:
        raise ValueError("the cells have no boundary: they cover each other. Delete the copies.")
    bodies = components(len(points), cells[:, 0].repeat(sizes), cells[cells >= 0])
    outer = outer[np.argsort(bodies[facets[outer, 0]], kind="stable")]
    facets = facets[outer]
    owner = np.concatenate(owners)[outer]
    if dim == 3:  # Programs differ in the order of a cell's corners.
        corners = points[facets[:, :3]]
        inner = points[cells[owner]].mean(axis=1, where=(cells[owner] >= 0)[..., None])
        faces_in = dots(crosses(corners), inner - corners[:, 0]) > 0
        facets[faces_in, :3] = facets[faces_in, 2::-1]
    return facets, owner, bodies[facets[:, 0]]


def _refuse_slivers(points: Floats, triangles: Integers, bodies: Integers) -> None:
    """Two meshes of one curved face weave through each other, and leave slivers of boundary.

    Their sign is a body that another lies just before in some places, and just behind in others.
    """
    corners = points[triangles]
    centres = corners.mean(axis=1)
    normals = unit_normals(corners)
    longest = side_lengths(corners).max(axis=1)
    low, high = np.outer(_SLIVER_DEPTHS, longest)
    # A single cell has at most 12 triangles, and no curved face.
    for body in np.flatnonzero(np.bincount(bodies) > 12):
        own = np.flatnonzero(bodies == body)
        # Only triangles near the body matter.
        lower = corners[own].min(axis=(0, 1)) - high[own].max()
        upper = corners[own].max(axis=(0, 1)) + high[own].max()
        is_near = np.abs(centres.clip(lower, upper) - centres).max(axis=1) < longest
        is_near[own] = False
        if not is_near.any():
            continue
        tree = build_tree(points, triangles[is_near])[0]
        depths = [cast(tree, centres[own], sign * normals[own])[1] for sign in (-1, 1)]
        behind, before = (own[(low[own] < x) & (x < high[own])] for x in depths)
        if min(len(behind), len(before)) >= 3:
            raise ValueError(
                f"two bodies were meshed apart along a curved face, and leave slivers, as at "
                f"{brief(centres[before[0]])}. Mesh them together, after Gmsh's BooleanFragments."
            )


def _stacked(blocks: list[Integers]) -> Integers:
    width = max(block.shape[1] for block in blocks)
    return np.vstack(
        [np.pad(x, [(0, 0), (0, width - x.shape[1])], constant_values=-1) for x in blocks]
    )


def _distinct_cells(blocks: list[CellBlock], dim: int) -> tuple[Integers, list[_Names]]:
    """The cells of one dimension and their groups. Gmsh 2 repeats a cell for each group."""
    blocks = [block for block in blocks if block.dim == dim]
    cells = _stacked([block.corners for block in blocks] or [np.empty((0, 2), np.intp)])
    firsts = first_equal_row(np.sort(cells, axis=1))
    groups: list[_Names] = [()] * len(cells)
    start = 0
    for block in blocks:
        for name, rows in block.groups:
            for row in firsts[start + rows].tolist():
                if name not in groups[row]:
                    groups[row] += (name,)
        start += len(block.nodes)
    distinct = np.unique(firsts)
    return cells[distinct], [groups[row] for row in distinct.tolist()]


def _chosen_cells(
    cells: Integers, groups: list[_Names], feature: Feature | None
) -> tuple[Integers, list[_Names]]:
    if feature is None:
        return cells, groups
    names = sorted({name for group in groups for name in group}) or [""]
    chosen = {names[pick_feature(one, [[name] for name in names])] for one in listed(feature)}
    kept = [row for row, group in enumerate(groups) if chosen.intersection(group or [""])]
    return cells[kept], [groups[row] for row in kept]


def _tags_of(facets: Integers, tagged: Integers, tags: list[_Names]) -> list[_Names]:
    """For each facet, the groups of the cell in `tagged` that has the same corners."""
    firsts = first_equal_row(np.sort(_stacked([tagged, facets]), axis=1))[len(tagged) :]
    return [tags[first] if first < len(tags) else () for first in firsts.tolist()]


def _simplices(
    points: Floats, facets: Integers, blocks: list[CellBlock], sizing: Sizing
) -> tuple[Floats, Integers, Integers]:
    """Vertices, and segments or triangles that follow the facets, with the facet of each."""
    sizes = (facets >= 0).sum(axis=1)
    is_outline = facets.shape[1] == 2
    if is_outline:
        corners = facets
        rows: Integers = np.arange(len(facets))
    else:
        # Two cells must cut the face between them along one diagonal.
        lowest = np.where(facets >= 0, facets, len(points)).argmin(axis=1)
        turned = (lowest[:, None] + np.arange(facets.shape[1])) % sizes[:, None]
        indices = np.take_along_axis(facets, turned, axis=1)[facets >= 0]
        corners, rows = triangulate(points, indices, sizes)
    curved = [_edge_bulges(points, x) for x in blocks if x.nodes.shape != x.corners.shape]
    if not curved:
        return points, corners, rows

    known = np.vstack([edges for edges, _ in curved])
    vectors = np.vstack([*(bulges for _, bulges in curved), np.zeros(3)])

    def bulges_round(polygons: Integers) -> tuple[Floats, Any]:
        """The bulge from each corner to the next, and whether that is an edge of a cell."""
        edges = np.stack([polygons, following(polygons)], axis=2).reshape(-1, 2)
        found = first_equal_row(np.sort(np.vstack([known, edges]), axis=1))[len(known) :]
        found = found.reshape(polygons.shape)
        return vectors[np.minimum(found, len(known))], found < len(known)

    bulges, is_edge = bulges_round(corners)
    # A quadrilateral's centre lies off its corners' mean by half the sum of its edges' bulges.
    for side in range(corners.shape[1]):
        halves = np.flatnonzero(~is_edge[:, side] & (sizes[rows] == 4))
        bulges[halves, side] = bulges_round(facets[rows[halves], :4])[0].sum(axis=1) / 2
    size = diagonal_of(points[np.unique(corners)])
    tolerance = sizing.chord_error(None, size, OUTLINE_TOLERANCE if is_outline else SOLID_TOLERANCE)
    n = max(1, int(np.ceil(np.sqrt(np.linalg.norm(bulges, axis=2).max() / tolerance))))
    refuse_more(len(corners) * n ** (corners.shape[1] - 1), MAX_TRIANGLES, "facets")
    vertices, pieces = _subdivided(points[corners], bulges, n)
    return vertices, pieces, rows.repeat(len(pieces) // len(rows))


def _edge_bulges(points: Floats, block: CellBlock) -> tuple[Integers, Floats]:
    """The ends and the bulge of each edge of cells of a higher order.

    Neither the order nor the convention need be stated. The right ones give the least bulges,
    as any others take nodes from elsewhere in the cell.
    """
    first = block.corners.shape[1]

    def under(nodes: Integers, edge_order: str, order: int) -> tuple[Integers, Floats]:
        ends = nodes[:, [list(map(int, edge)) for edge in edge_order.split()]]
        inner = nodes[:, first : first + ends.shape[1] * (order - 1)].reshape(*ends.shape[:2], -1)
        along = np.concatenate([ends[..., :1], inner, ends[..., 1:]], axis=2)
        # Lagrange's weights for the middle of equally spaced nodes.
        weights = np.linalg.inv(np.vander(np.linspace(-1, 1, order + 1)))[-1]
        bulges = weights @ points[along] - points[ends].mean(axis=2)
        return ends.reshape(-1, 2), bulges.reshape(-1, 3)

    edge_orders = _SHAPES[block.shape].edge_orders
    highest = 1 + (block.nodes.shape[1] - first) // len(edge_orders[0].split())
    if highest < 2:
        raise ValueError(f"a {block.shape} of {block.nodes.shape[1]} nodes is not read.")
    choices = itertools.product(edge_orders, range(2, min(highest, 10) + 1))
    best = min(choices, key=lambda choice: np.abs(under(block.nodes[:100], *choice)[1]).sum())
    return under(block.nodes, *best)


def _subdivided(corners: Floats, bulges: Floats, n: int) -> tuple[Floats, Integers]:
    """Curved segments or triangles, each cut into n or n² straight ones."""
    if corners.shape[1] == 2:
        weights = np.column_stack([np.arange(n, -1, -1), np.arange(n + 1)]) / n
        pieces = np.column_stack([np.arange(n), np.arange(1, n + 1)])
        bulges = bulges / 2  # The one edge is listed in both directions.
    else:
        lattice = [(i, j) for i in range(n + 1) for j in range(n + 1 - i)]
        number = {node: index for index, node in enumerate(lattice)}
        weights = np.array([(n - i - j, i, j) for i, j in lattice]) / n
        upright = [((i, j), (i + 1, j), (i, j + 1)) for i, j in lattice if i + j < n]
        upended = [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in lattice if i + j < n - 1]
        pieces = np.array([list(map(number.get, piece)) for piece in upright + upended])
    vertices = weights @ corners + 4 * (weights * np.roll(weights, -1, axis=1)) @ bulges
    starts = len(weights) * np.arange(len(corners))
    return vertices.reshape(-1, 3), (starts[:, None, None] + pieces).reshape(-1, pieces.shape[1])
