"""Points and rays on a tree: the piece that holds a point, and the facets that are near it."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import borrowed, inlined, kernel
from ._facets import Vector, closest_point, corner, covers, dot, height, minus, moved, normal, row
from ._tree import NONE, RUN, SKIN, CellTree, cell_at, cut_of, in_root, piece_at, point_on_cut

_DIAGONAL = (1.0, 1.0, 1.0)


def _even_directions(n: int) -> Floats:
    """For 2-d and 3-d: points of the circle, and of Fibonacci's spiral with their opposites."""
    steps = np.arange(n // 2) + 0.5
    heights = np.array([0 * steps, 2 * steps / n])
    angles = np.array([2 * np.pi * steps / n, np.pi * (3 - np.sqrt(5)) * steps])
    across = np.sqrt(1 - heights**2)
    half = np.stack([across * np.cos(angles), across * np.sin(angles), heights], axis=2)
    return np.concatenate([half, -half], axis=1)


# A table is several times quicker than a formula. Its second moments are right to 0.2%, and short
# walks need only find the first digit of an error.
_DIRECTIONS = _even_directions(1024)


@inlined
def uniform_direction(word: np.uint64, dim: int) -> Vector:
    """From the word's highest ten bits."""
    return corner(_DIRECTIONS, dim - 2, word >> np.uint64(54))


@inlined
def _run(tree: CellTree, first: int, end: int, a: Vector, b: Vector) -> tuple[int, int]:
    """The next run of the entries from `first` to `end` that may meet the box with the corners a
    and b, as a range. A short list is one run.
    """
    if end - first <= RUN:
        return first, end
    while first < end:
        run = first // RUN
        is_met = True
        for axis in range(3):
            is_met &= tree.run_boxes[run, 0, axis] <= max(a[axis], b[axis])
            is_met &= tree.run_boxes[run, 1, axis] >= min(a[axis], b[axis])
        if is_met:
            return first, min((run + 1) * RUN, end)
        first = (run + 1) * RUN
    return end, end


@inlined
def first_hit(
    tree: CellTree, cell: int, x: Vector, direction: Vector, length: float
) -> tuple[int, float]:
    """The facet through which a ray leaves the domain within `length`, and how far it has come."""
    planes = tree.boundary.planes
    hit = NONE
    stop = tree.near_start[cell]
    end = tree.near_start[cell + 1]
    while stop < end:
        start, stop = _run(tree, stop, end, x, moved(x, length, direction))
        for entry in range(start, stop):
            facet = tree.near_facet[entry]
            rate = dot(normal(planes, facet), direction)
            depth = -height(planes, facet, x)
            if (depth >= 0) & (depth < length * rate):
                t = depth / rate
                if covers(planes, facet, moved(x, t, direction)):
                    hit = facet
                    length = t
    return hit, length


@inlined
def bounce(
    planes: Floats, facet: int, x: Vector, direction: Vector, t: float
) -> tuple[Vector, Vector]:
    """The point just short of a hit at the distance t, and the mirrored direction."""
    outward = normal(planes, facet)
    rate = dot(outward, direction)
    return moved(x, max(t - SKIN / rate, 0.0), direction), moved(direction, -2 * rate, outward)


@inlined
def nearest_facet(
    tree: CellTree, is_wanted: Booleans, cell: int, x: Vector, least: float
) -> tuple[float, int, Vector]:
    """The distance, the nearest wanted facet within `least` or NONE, and its closest point.

    Facets that face away are across a gap, and are passed over.
    """
    planes = tree.boundary.planes
    nearest = NONE
    best = x
    stop = tree.near_start[cell]
    end = tree.near_start[cell + 1]
    while stop < end:
        start, stop = _run(tree, stop, end, moved(x, -least, _DIAGONAL), moved(x, least, _DIAGONAL))
        for entry in range(start, stop):
            facet = tree.near_facet[entry]
            if is_wanted[facet] and 0 <= -height(planes, facet, x) < least:
                point = closest_point(tree.boundary.corners, planes, facet, x)
                gap = minus(point, x)
                if dot(gap, gap) < least * least:
                    least = math.sqrt(dot(gap, gap))
                    nearest = facet
                    best = point
    return least, nearest, best


@kernel
def closest_points(tree: CellTree, facets: Integers, points: Floats) -> Floats:
    closest = np.empty_like(points)
    for i, facet in enumerate(facets):
        point = closest_point(tree.boundary.corners, tree.boundary.planes, facet, row(points, i))
        closest[i, 0], closest[i, 1], closest[i, 2] = point
    return closest


# Locating points.


@inlined
def cell_near(tree: CellTree, guess: int, x: Vector) -> int:
    """`cell_at`, which is quick if the guess is a leaf that holds x."""
    scale = float(1 << tree.level[guess])
    is_right = tree.is_leaf[guess]
    for axis in range(3):
        is_right &= int(x[axis] * scale) == tree.position[guess, axis]
    return guess if is_right else cell_at(tree.children, x)


@inlined
def piece_of(tree: CellTree, cell: int, material: int) -> int:
    """The cell's first piece of this material, or else its last piece."""
    piece = tree.piece_start[cell]
    while piece + 1 < tree.piece_start[cell + 1] and tree.piece_material[piece] != material:
        piece += 1
    return piece


@kernel
def pieces_at(tree: CellTree, cells: Integers, local: Floats) -> Integers:
    """The piece, or NONE, at each point in its cell's unit coordinates."""
    tree = borrowed(tree)
    pieces = np.empty(len(cells), np.int64)
    for i, cell in enumerate(cells):
        pieces[i] = piece_at(tree, cell, in_root(tree, cell, row(local, i)))
    return pieces


def locate(
    tree: CellTree,
    points: Floats,
    facets: Integers | None = None,
    materials: Integers | None = None,
) -> Integers:
    """The leaf's piece at each point, which is on its facet or, if that is NONE, inside.

    Where a point's material is known, and not NONE, that mostly spares a search.
    """
    if facets is None:
        facets = np.full(len(points), NONE)
    if materials is None:
        materials = np.full(len(points), NONE)
    return _locate(tree, points, facets, materials)


@kernel
def _locate(tree: CellTree, points: Floats, facets: Integers, materials: Integers) -> Integers:
    tree = borrowed(tree)
    pieces = np.empty(len(points), np.int64)
    cell = 0
    for i, facet in enumerate(facets):
        x = row(points, i)
        cell = cell_near(tree, cell, x)
        pieces[i] = tree.piece_start[cell]
        if tree.is_leaf[cell] and tree.piece_start[cell + 1] == pieces[i] + 1:
            continue
        material = materials[i] if facet == NONE else tree.boundary.materials[facet]
        count = _count_pieces(tree, cell, material)
        if tree.is_leaf[cell] and count == 1:
            pieces[i] = piece_of(tree, cell, material)
        else:
            pieces[i] = _choose_piece(tree, cell, x, facet, material if count else NONE)
    return pieces


@inlined
def _count_pieces(tree: CellTree, cell: int, material: int) -> int:
    count = 0
    for piece in range(tree.piece_start[cell], tree.piece_start[cell + 1]):
        count += tree.piece_material[piece] == material
    return count


@inlined
def _is_of(tree: CellTree, piece: int, material: int) -> bool:
    """Whether there is such a piece, and it is of this material. NONE stands for any material."""
    return piece != NONE and (material == NONE or tree.piece_material[piece] == material)


@inlined
def is_in_material(tree: CellTree, x: Vector, material: int) -> bool:
    """For any point, even one beyond the root cell."""
    if min(x) < 0 or max(x) >= 1:
        return False
    cell = cell_at(tree.children, x)
    return bool(tree.is_leaf[cell]) and _is_of(tree, piece_at(tree, cell, x), material)


@kernel
def _choose_piece(tree: CellTree, cell: int, x: Vector, facet: int, material: int) -> int:
    if tree.is_leaf[cell]:
        cut = cut_of(tree, cell, facet)
        piece = piece_at(tree, cell, x) if cut == NONE else int(tree.cut_piece[cut])
        if _is_of(tree, piece, material):
            return piece
    # The point lies just beyond the facets, by rounding or because they stand for a curved face.
    cut, point = _nearest_cut(tree, cell, x, material)
    leaf = cell_at(tree.children, point)
    own = cut_of(tree, leaf, tree.cut_facet[cut])
    return int(piece_of(tree, leaf, material) if own == NONE else tree.cut_piece[own])


@kernel
def _nearest_cut(tree: CellTree, cell: int, x: Vector, material: int) -> tuple[int, Vector]:
    """Of those that bound the material, and its closest point."""
    best = tree.cut_start[cell]
    best_point = x
    least = math.inf
    for cut in range(tree.cut_start[cell], tree.cut_start[cell + 1]):
        point = closest_point(tree.boundary.corners, tree.boundary.planes, tree.cut_facet[cut], x)
        gap = minus(point, x)
        if dot(gap, gap) < least and _is_of(tree, tree.cut_piece[cut], material):
            least = dot(gap, gap)
            best = cut
            best_point = point
    return best, best_point


@kernel
def strictly_inside(tree: CellTree, points: Floats, materials: Integers) -> Floats:
    """The points, with those on their material's facets or just beyond moved to just within."""
    tree = borrowed(tree)
    inside = points.copy()
    for i in range(len(points)):
        x = row(points, i)
        cell = cell_at(tree.children, x)
        if tree.cut_start[cell] == tree.cut_start[cell + 1]:
            continue
        material = materials[i] if _count_pieces(tree, cell, materials[i]) else NONE
        cut, point = _nearest_cut(tree, cell, x, material)
        gap = minus(point, x)
        is_clear = tree.is_leaf[cell] and dot(gap, gap) > SKIN**2
        if not (is_clear and _is_of(tree, piece_at(tree, cell, x), material)):
            # A little along the facet first, away from its edges.
            point = moved(point, 1e-6, minus(point_on_cut(tree, cell, cut)[0], point))
            point = moved(point, -SKIN, normal(tree.boundary.planes, tree.cut_facet[cut]))
            inside[i, 0], inside[i, 1], inside[i, 2] = point
    return inside


@kernel
def anchors(tree: CellTree, pieces: Integers) -> Floats:
    """A point of each piece: the centre of a whole cell, or else one of its boundary."""
    tree = borrowed(tree)
    points = np.empty((len(pieces), 3))
    for i, piece in enumerate(pieces):
        cell = tree.piece_cell[piece]
        best = in_root(tree, cell, (0.5, 0.5, 0.5))
        largest = -math.inf
        for cut in range(tree.cut_start[cell], tree.cut_start[cell + 1]):
            point, size = point_on_cut(tree, cell, cut)
            if tree.cut_piece[cut] == piece and size > largest:
                largest = size
                best = point
        points[i, 0], points[i, 1], points[i, 2] = best
    return points
