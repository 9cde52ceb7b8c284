"""A quadtree or octree over the unit cube, and the pieces into which the boundary cuts its cells.

The cells ignore the shape. A *piece* is a connected part of a material within one cell, so the two
sides of a slot are different pieces, however narrow it is. A *cut* is the part of one facet within
one cell, and is held as *fragments*: triangles, or one segment, in the cell's own unit coordinates.

Cuts that share an edge bound the same piece. To join the rest, a segment is cast from one point of
the cell to each such patch: two crossings in a row with material between them bound one piece.

Cells are only ever added, so the numbers of cells, cuts and pieces hold through a refinement.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import borrowed, inlined, kernel
from ._facets import (
    MOST_CORNERS,
    Vector,
    area_vectors,
    clip,
    corner,
    covers,
    dot,
    height,
    meets_box,
    minus,
    moved,
    normal,
    row,
)

#: Below cells of 2⁻²⁴, rounding would show in the cuts.
DEEPEST = 24
#: A cell lists the facets within this fraction of its width, which a walk's step cannot exceed.
NEAR = 0.25
#: Points that must be inside keep this far from the facets.
SKIN = 1e-12
NONE = -1
#: The lists of near facets are cut into *runs* of this many, which a search passes over by their
#: boxes. Facets with close numbers mostly lie close together.
RUN = 16

_WIDTHS = np.array([0.5**level for level in range(DEEPEST + 1)])
# Points that line up with no ordinary shape: one of the unit cell, and one of a triangle.
_GENERIC = (0.4142135623, 0.5773502692, 0.4487989505)
_OFF_CENTRE = (0.3183, 0.3010)


class FacetedBoundary(NamedTuple):
    """A closed surface for each material, as in `Facets`."""

    corners: Floats
    planes: Floats
    neighbours: Integers
    materials: Integers
    twins: Integers
    dim: int

    def reentrant_edges(self, most_cosine: float) -> Booleans:
        """Whether each neighbour rises above the facet's plane, and turns by more than an angle."""
        normals = self.planes[:, 0, :3]
        centres = self.corners.mean(axis=1)[self.neighbours]
        heights = np.einsum("mki,mi->mk", centres, normals) + self.planes[:, :1, 3]
        cosines = np.einsum("mki,mi->mk", normals[self.neighbours], normals)
        return (heights > 1e-13) & (cosines < most_cosine)


class CellTree(NamedTuple):
    """Each `…_start` has one more entry than its owners: theirs run from it to the next."""

    boundary: FacetedBoundary
    # Cells. Only those that hold some of the domain exist.
    level: Integers
    #: A cell's lowest corner, in widths of its own level.
    position: Integers
    children: Integers
    is_leaf: Booleans
    near_start: Integers
    near_facet: Integers
    #: Of shape (n_runs, 2, 3): a box round each run's facets, as far as they are near their cells.
    run_boxes: Floats
    cut_start: Integers
    piece_start: Integers
    # Cuts, in the order of their facets within a cell.
    cut_facet: Integers
    cut_piece: Integers
    fragment_start: Integers
    fragments: Floats
    # Pieces.
    piece_cell: Integers
    piece_parent: Integers
    piece_material: Integers

    @property
    def dim(self) -> int:
        return self.boundary.dim

    @property
    def leaves(self) -> Integers:
        return np.flatnonzero(self.is_leaf)

    def widths(self, cells: Integers) -> Floats:
        return _WIDTHS[self.level[cells]]

    def points(self, cells: Integers, local: Floats) -> Floats:
        """From the cells' unit coordinates to the root's."""
        return (self.position.take(cells, axis=0) + local) * self.widths(cells)[:, None]

    def centres(self, cells: Integers) -> Floats:
        return self.points(cells, np.where(np.arange(3) < self.dim, 0.5, 0.0))

    def is_cut(self, cells: Integers) -> Booleans:
        return self.cut_start[cells + 1] > self.cut_start[cells]


def members(starts: Integers, owners: Integers) -> tuple[Integers, Integers]:
    """All that these owners have in a `…_start` array, and each one's place among `owners`."""
    counts = starts[owners + 1] - starts[owners]
    places = np.repeat(np.arange(len(owners)), counts)
    offsets = starts[owners] - (np.cumsum(counts) - counts)
    return np.arange(len(places)) + offsets[places], places


def root_tree(boundary: FacetedBoundary) -> CellTree:
    """One cell, whose single piece stands for all of the domain."""
    facets = np.arange(len(boundary.corners))
    return CellTree(
        boundary,
        level=np.zeros(1, np.int64),
        position=np.zeros((1, 3), np.int64),
        children=np.full((1, 8), NONE),
        is_leaf=np.ones(1, bool),
        near_start=np.array([0, len(facets)]),
        near_facet=facets,
        run_boxes=np.empty((0, 2, 3)),
        cut_start=np.array([0, len(facets)]),
        piece_start=np.array([0, 1]),
        cut_facet=facets.copy(),
        cut_piece=np.zeros_like(facets),
        fragment_start=np.arange(len(facets) + 1),
        fragments=boundary.corners.copy(),
        piece_cell=np.zeros(1, np.int64),
        piece_parent=np.array([NONE]),
        piece_material=np.zeros(1, np.int64),
    )


def split_around(
    tree: CellTree, points: Floats, levels: Integers, offsets: list[float]
) -> CellTree:
    """Split the cells of each point's level that lie at these offsets from it, in their widths."""
    axes = [offsets] * tree.dim + [[0.0]] * (3 - tree.dim)
    shifts = np.array(list(itertools.product(*axes)))
    points = (points[:, None] + shifts * 0.5 ** levels[:, None, None]).reshape(-1, 3)
    levels = np.minimum(levels, DEEPEST - 1).repeat(len(shifts))
    rows = np.flatnonzero(((points >= 0) & (points < 1)).all(axis=1))
    while True:
        cells = cells_at(tree, points[rows])
        is_coarse = tree.is_leaf[cells] & (tree.level[cells] <= levels[rows])
        if not is_coarse.any():
            return tree
        rows = rows[is_coarse]
        tree = split(tree, np.unique(cells[is_coarse]))


def split(tree: CellTree, leaves: Integers) -> CellTree:
    """The tree with the children of these leaves."""
    octants = np.array(list(itertools.product((0, 1), repeat=3)))[: 2**tree.dim, ::-1]
    parent = np.repeat(leaves, len(octants))
    octant = np.tile(np.arange(len(octants)), len(leaves))
    level = tree.level[parent] + 1
    position = 2 * tree.position[parent] + octants[octant]

    # Each child tries the facets that are near its parent.
    entries, child = members(tree.near_start, parent)
    facet = tree.near_facet[entries]
    n_fragments = _count_fragments(tree.boundary, level, position, child, facet)
    is_cut = n_fragments > 0

    # A child that no facet cuts is all material or all void.
    n_cuts = np.bincount(child[is_cut], minlength=len(parent))
    whole_piece = _pieces_at_centres(tree, parent, position, n_cuts)
    exists = (n_cuts > 0) | (whole_piece != NONE)
    is_near = (n_fragments >= 0) & exists[child]
    n_near = np.bincount(child[is_near], minlength=len(parent))
    fragments = _make_fragments(
        tree.boundary, level, position, child[is_cut], facet[is_cut], n_fragments[is_cut].sum()
    )

    n_old = len(tree.level)
    n_new = np.count_nonzero(exists)
    children = np.vstack([tree.children, np.full((n_new, 8), NONE)])
    children[parent[exists], octant[exists]] = n_old + np.arange(n_new)
    is_leaf = np.concatenate([tree.is_leaf, np.ones(n_new, bool)])
    is_leaf[leaves] = False
    grown = tree._replace(
        level=np.concatenate([tree.level, level[exists]]),
        position=np.vstack([tree.position, position[exists]]),
        children=children,
        is_leaf=is_leaf,
        near_start=_extended(tree.near_start, n_near[exists]),
        near_facet=np.concatenate([tree.near_facet, facet[is_near]]),
        cut_start=_extended(tree.cut_start, n_cuts[exists]),
        cut_facet=np.concatenate([tree.cut_facet, facet[is_cut]]),
        fragment_start=_extended(tree.fragment_start, n_fragments[is_cut]),
        fragments=np.concatenate([tree.fragments, fragments]),
    )
    grown = grown._replace(run_boxes=_run_boxes(grown, n_old))
    n_pieces, cut_piece, piece_parent = _find_pieces(grown, parent[exists], whole_piece[exists])
    piece_cell = np.repeat(n_old + np.arange(n_new), n_pieces)
    materials = np.concatenate([tree.piece_material, tree.piece_material[piece_parent]])
    materials[cut_piece] = tree.boundary.materials[facet[is_cut]]
    return grown._replace(
        piece_start=_extended(tree.piece_start, n_pieces),
        cut_piece=np.concatenate([tree.cut_piece, cut_piece]),
        piece_cell=np.concatenate([tree.piece_cell, piece_cell]),
        piece_parent=np.concatenate([tree.piece_parent, piece_parent]),
        piece_material=materials,
    )


def _extended(starts: Integers, counts: Integers) -> Integers:
    return np.concatenate([starts, starts[-1] + np.cumsum(counts)])


def fragments_of(tree: CellTree, cells: Integers) -> tuple[Integers, Integers, Integers, Floats]:
    """The cells' fragments, with each one's cut, its cell's place, and its area in that cell."""
    cuts, places = members(tree.cut_start, cells)
    fragments, owners = members(tree.fragment_start, cuts)
    areas = np.linalg.norm(area_vectors(tree.fragments.take(fragments, axis=0), tree.dim), axis=1)
    return fragments, cuts[owners], places[owners], areas


# Clipping.


@inlined
def _load(polygons: Floats, corners: Floats, facet: int, level: int, position: Integers) -> bool:
    """Put a facet into polygons[0] in a cell's coordinates. False if it is plainly not near."""
    scale = float(1 << level)
    for axis in range(3):
        lowest = math.inf
        highest = -math.inf
        for k in range(3):
            x = corners[facet, k, axis] * scale - position[axis]
            polygons[0, k, axis] = x
            lowest = min(lowest, x)
            highest = max(highest, x)
        if lowest > 1 + NEAR or highest < -NEAR:
            return False
    return True


@kernel
def _count_fragments(
    boundary: FacetedBoundary,
    level: Integers,
    position: Integers,
    cells: Integers,
    facets: Integers,
) -> Integers:
    """For each pair of a cell and a facet; −1 if the facet is not even near."""
    corners, position = borrowed((boundary.corners, position))
    dim = boundary.dim
    polygons = np.empty((2, MOST_CORNERS, 3))
    counts = np.full(len(cells), NONE)
    for i, cell in enumerate(cells):
        if not _load(polygons, corners, facets[i], level[cell], position[cell]):
            continue
        n_corners = clip(polygons, dim, 0.0)
        if n_corners >= 3:
            counts[i] = n_corners - 2 if dim == 3 else 1
            continue
        _load(polygons, corners, facets[i], level[cell], position[cell])
        if clip(polygons, dim, NEAR) > 0:
            counts[i] = 0
    return counts


@kernel
def _make_fragments(
    boundary: FacetedBoundary,
    level: Integers,
    position: Integers,
    cells: Integers,
    facets: Integers,
    n: int,
) -> Floats:
    corners, position = borrowed((boundary.corners, position))
    polygons = np.empty((2, MOST_CORNERS, 3))
    fragments = np.empty((n, 3, 3))
    count = 0
    for i, cell in enumerate(cells):
        _load(polygons, corners, facets[i], level[cell], position[cell])
        n_corners = clip(polygons, boundary.dim, 0.0)
        if boundary.dim == 3:
            for k in range(1, n_corners - 1):
                _copy_triangle(polygons, (0, k, k + 1), fragments, count)
                count += 1
            continue
        # What is left of a segment runs between the extreme corners.
        along = minus(corner(corners, facets[i], 1), corner(corners, facets[i], 0))
        first = 0
        last = 0
        for k in range(n_corners):
            place = dot(corner(polygons, 0, k), along)
            if place < dot(corner(polygons, 0, first), along):
                first = k
            if place > dot(corner(polygons, 0, last), along):
                last = k
        _copy_triangle(polygons, (first, last, last), fragments, count)
        count += 1
    return fragments


@kernel
def _run_boxes(tree: CellTree, first_cell: int) -> Floats:
    """With those of the cells from `first_cell` on. A short list is given all of space."""
    tree = borrowed(tree)
    boxes = np.empty((len(tree.near_facet) // RUN + 1, 2, 3))
    for run in range(len(boxes)):
        for axis in range(3):
            is_old = run < len(tree.run_boxes)
            boxes[run, 0, axis] = tree.run_boxes[run, 0, axis] if is_old else math.inf
            boxes[run, 1, axis] = tree.run_boxes[run, 1, axis] if is_old else -math.inf
    polygons = np.empty((2, MOST_CORNERS, 3))
    for cell in range(first_cell, len(tree.level)):
        start = tree.near_start[cell]
        end = tree.near_start[cell + 1]
        for entry in range(start, end):
            if end - start <= 2 * RUN:
                _enlarge(boxes, entry // RUN, (0.0, 0.0, 0.0), math.inf)
                continue
            facet = tree.near_facet[entry]
            _load(polygons, tree.boundary.corners, facet, tree.level[cell], tree.position[cell])
            for k in range(clip(polygons, tree.boundary.dim, NEAR)):
                _enlarge(boxes, entry // RUN, in_root(tree, cell, corner(polygons, 0, k)), 1e-9)
    return boxes


@inlined
def _enlarge(boxes: Floats, run: int, x: Vector, margin: float) -> None:
    for axis in range(3):
        boxes[run, 0, axis] = min(boxes[run, 0, axis], x[axis] - margin)
        boxes[run, 1, axis] = max(boxes[run, 1, axis], x[axis] + margin)


@inlined
def _copy_triangle(polygons: Floats, chosen: tuple[int, ...], fragments: Floats, i: int) -> None:
    for k in range(3):
        for axis in range(3):
            fragments[i, k, axis] = polygons[0, chosen[k], axis]


# Finding pieces.


@inlined
def find_root(links: Integers, i: int) -> int:
    """The representative of i's set, in a union–find forest."""
    while links[i] != i:
        links[i] = links[links[i]]
        i = links[i]
    return i


@inlined
def unite(links: Integers, i: int, j: int) -> None:
    """The least member of a set represents it."""
    first = find_root(links, i)
    second = find_root(links, j)
    links[max(first, second)] = min(first, second)


@inlined
def cut_of(tree: CellTree, cell: int, facet: int) -> int:
    """The facet's cut in this cell, or NONE."""
    low = tree.cut_start[cell]
    end = tree.cut_start[cell + 1]
    high = end
    while low < high:
        middle = (low + high) // 2
        if tree.cut_facet[middle] < facet:
            low = middle + 1
        else:
            high = middle
    return low if low < end and tree.cut_facet[low] == facet else NONE


@inlined
def in_root(tree: CellTree, cell: int, local: Vector) -> Vector:
    """From a cell's unit coordinates to the root's."""
    width = 1.0 / (1 << tree.level[cell])
    return (
        (tree.position[cell, 0] + local[0]) * width,
        (tree.position[cell, 1] + local[1]) * width,
        (tree.position[cell, 2] + local[2]) * width if tree.boundary.dim == 3 else 0.0,
    )


@inlined
def point_on_cut(tree: CellTree, cell: int, cut: int) -> tuple[Vector, float]:
    """A point well inside the cut's largest fragment, and a measure of that one's size."""
    best = (0.0, 0.0, 0.0)
    largest = -1.0
    for fragment in range(tree.fragment_start[cut], tree.fragment_start[cut + 1]):
        origin = corner(tree.fragments, fragment, 0)
        u = minus(corner(tree.fragments, fragment, 1), origin)
        v = minus(corner(tree.fragments, fragment, 2), origin)
        size = dot(u, u) if tree.boundary.dim == 2 else dot(u, u) * dot(v, v) - dot(u, v) ** 2
        if size > largest:
            largest = size
            best = moved(moved(origin, _OFF_CENTRE[0], u), _OFF_CENTRE[1], v)
    return in_root(tree, cell, best), largest


@inlined
def _crossing(tree: CellTree, cut: int, start: Vector, move: Vector) -> tuple[float, bool]:
    """The t at which start + t · move meets the cut's facet, or ∞; and whether it leaves there."""
    planes = tree.boundary.planes
    facet = tree.cut_facet[cut]
    rate = dot(normal(planes, facet), move)
    t = -height(planes, facet, start) / rate
    if not (0 <= t < 2 and covers(planes, facet, moved(start, t, move))):
        return math.inf, False
    # The two sides of a slit coincide: the segment leaves by one before it enters by the other.
    return (t - 1e-12 if rate > 0 else t), rate > 0


@kernel
def _join_cuts(tree: CellTree, cell: int, links: Integers) -> None:
    """Unite the cell's cuts, numbered from 0, that bound one piece. The last link is spare."""
    first = tree.cut_start[cell]
    n = tree.cut_start[cell + 1] - first
    corners = tree.boundary.corners
    dim = tree.boundary.dim
    low = in_root(tree, cell, (0.0, 0.0, 0.0))
    width = 1.0 / (1 << tree.level[cell])
    for i in range(n + 1):
        links[i] = i
    for i in range(n):
        facet = tree.cut_facet[first + i]
        for k in range(dim):
            start = corner(corners, facet, k)
            end = corner(corners, facet, (k + 1) % 3) if dim == 3 else start
            other = cut_of(tree, cell, tree.boundary.neighbours[facet, k])
            if other > first + i and meets_box(start, end, low, width):
                unite(links, i, other - first)
    for i in range(n):
        if find_root(links, i) != 0:
            _join_patches(tree, cell, links)
            return


@kernel
def _join_patches(tree: CellTree, cell: int, links: Integers) -> None:
    first = tree.cut_start[cell]
    n = tree.cut_start[cell + 1] - first
    # Each patch is aimed at through its largest cut.
    sizes = np.full(n, -1.0)
    aims = np.full(n, NONE)
    for i in range(n):
        patch = find_root(links, i)
        size = point_on_cut(tree, cell, first + i)[1]
        if size > sizes[patch]:
            sizes[patch] = size
            aims[patch] = i

    start = in_root(tree, cell, _GENERIC)
    times = np.empty(n)
    is_leaving = np.empty(n, np.bool_)
    for aim in aims[aims != NONE]:
        move = minus(point_on_cut(tree, cell, first + aim)[0], start)
        for i in range(n):
            times[i], is_leaving[i] = _crossing(tree, first + i, start, move)
        previous = n  # The spare link stands for the start.
        while True:
            crossed = np.argmin(times)
            if times[crossed] > 1 + 1e-9:  # Beyond the aim, which is at 1 but for rounding.
                break
            if is_leaving[crossed]:
                unite(links, previous, crossed)
            previous = crossed
            times[crossed] = math.inf


@kernel
def _find_pieces(
    tree: CellTree, parents: Integers, whole_piece: Integers
) -> tuple[Integers, Integers, Integers]:
    """For the newest cells: how many pieces each has, their cuts' pieces, the pieces' parents."""
    tree = borrowed(tree)
    first_cell = len(tree.level) - len(parents)
    first_cut = tree.cut_start[first_cell]
    first_piece = len(tree.piece_cell)
    n_cuts = len(tree.cut_facet) - first_cut
    n_pieces = np.zeros(len(parents), np.int64)
    cut_piece = np.empty(n_cuts, np.int64)
    piece_parent = np.empty(n_cuts + len(parents), np.int64)
    links = np.empty(n_cuts + 1, np.int64)
    count = 0
    for i, parent in enumerate(parents):
        cell = first_cell + i
        start = tree.cut_start[cell]
        before = count
        if whole_piece[i] != NONE:
            piece_parent[count] = whole_piece[i]
            count += 1
        else:
            _join_cuts(tree, cell, links)
        for cut in range(start, tree.cut_start[cell + 1]):
            root = start + find_root(links, cut - start)
            if root == cut:
                piece_parent[count] = tree.cut_piece[cut_of(tree, parent, tree.cut_facet[cut])]
                cut_piece[cut - first_cut] = first_piece + count
                count += 1
            else:
                cut_piece[cut - first_cut] = cut_piece[root - first_cut]
        n_pieces[i] = count - before
    return n_pieces, cut_piece, piece_parent[:count]


# Locating points.


@inlined
def piece_at(tree: CellTree, cell: int, x: Vector) -> int:
    """The cell's piece that holds x, or NONE."""
    if tree.cut_start[cell] == tree.cut_start[cell + 1]:
        return tree.piece_start[cell]
    return _first_piece_crossed(tree, cell, x)


@kernel
def _first_piece_crossed(tree: CellTree, cell: int, x: Vector) -> int:
    """The piece that the first crossing on the way to a cut leaves, or NONE if it enters one."""
    first = tree.cut_start[cell]
    end = tree.cut_start[cell + 1]
    piece = tree.piece_start[cell]
    for aim in range(first, end):
        move = minus(point_on_cut(tree, cell, aim)[0], x)
        soonest = math.inf
        for cut in range(first, end):
            t, is_leaving = _crossing(tree, cut, x, move)
            if t < soonest:
                soonest = t
                piece = tree.cut_piece[cut] if is_leaving else NONE
        if soonest <= 1 + 1e-6:  # Otherwise the aim was a sliver, or was seen edge on.
            break
    return piece


@kernel
def _pieces_at_centres(
    tree: CellTree, parents: Integers, position: Integers, n_cuts: Integers
) -> Integers:
    """The parent's piece that holds each child with no cut."""
    tree = borrowed(tree)
    pieces = np.full(len(parents), NONE)
    for i, parent in enumerate(parents):
        if n_cuts[i] == 0:
            centre = (
                (position[i, 0] % 2 + _GENERIC[0]) / 2,
                (position[i, 1] % 2 + _GENERIC[1]) / 2,
                (position[i, 2] % 2 + _GENERIC[2]) / 2,
            )
            pieces[i] = piece_at(tree, parent, in_root(tree, parent, centre))
    return pieces


@inlined
def descend(children: Integers, i: int, j: int, k: int, level: int) -> int:
    """The cell at this position on this level or, if there is none, its deepest ancestor."""
    cell = 0
    for shift in range(level - 1, -1, -1):
        octant = (i >> shift & 1) + 2 * (j >> shift & 1) + 4 * (k >> shift & 1)
        child = children[cell, octant]
        if child == NONE:
            break
        cell = child
    return cell


@inlined
def cell_at(children: Integers, x: Vector) -> int:
    """The deepest cell that holds x. It is a leaf, unless x is outside the domain."""
    scale = float(1 << DEEPEST)
    return descend(children, int(x[0] * scale), int(x[1] * scale), int(x[2] * scale), DEEPEST)


@kernel
def cells_at(tree: CellTree, points: Floats) -> Integers:
    cells = np.empty(len(points), np.int64)
    for i in range(len(points)):
        cells[i] = cell_at(tree.children, row(points, i))
    return cells
