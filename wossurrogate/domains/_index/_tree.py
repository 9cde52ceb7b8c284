"""A bounding volume hierarchy (BVH) over facets, and its searches.

Its boxes are oriented, so they stay tight round long, slanted facets. It finds the nearest facet,
the crossings of a ray, and the contacts of a segment.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ..._kernels import borrowed, inlined, kernel
from .._geometry import Frame, Geometry
from .._simplices import in_space
from ._facets import (
    Vector,
    contact,
    crossing,
    facet_table,
    longest_edge_first,
    nearest_weights,
    squared_distance,
    turned,
)

# Columns of a box after its three axes: the middle and the half-width along each.
_MIDDLE = 9
_HALF_WIDTH = 12
# Nodes deeper than _UNEVEN_DEPTH are halved by count, which bounds the stack of a search.
_UNEVEN_DEPTH = 60
STACK_SIZE = 100
_LEAF_SIZE = 8
_FACETS_FOR_AXES = 48
# Rays along this direction meet no edge of any shape that was not built for the purpose.
OBLIQUE = np.array([0.5383216941470391, 0.3141927650381143, 0.7819463802571977])
# Points per call of a kernel, so that Ctrl-C is prompt.
_BATCH = 65536


class TreeGeometry(Geometry):
    """Exact distances from a search of the facet tree; inside by the even-odd rule.

    `facets` and `parts` are in the tree's order, and `order` holds their rows in the input.
    """

    def __init__(self, frame: Frame, vertices: Floats, facets: Integers, parts: Integers) -> None:
        self.frame = frame
        self.cost = 300.0
        self.vertices = np.array(vertices, dtype=np.float64, order="C")
        self.walk_vertices = frame.to_lanes(self.vertices).T
        self.tree, self.facets, self.order = build_tree(self.walk_vertices, facets.astype(np.int64))
        self.parts = parts[self.order].astype(np.intp)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self.radius(lanes, n, out)
        out[:n] *= np.where(self.encloses(lanes[:, :n]), 1.0, -1.0)

    def encloses(self, lanes: Floats) -> Booleans:
        return cast(self.tree, lanes.T)[0] % 2 == 1

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        out[:n] = nearest(self.tree, lanes[:, :n].T)[1]

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.project(lanes, nearest(self.tree, lanes[:, :n].T)[0])

    def project(self, lanes: Floats, chosen: Integers) -> tuple[Floats, Integers]:
        """`exits` for the first lanes, given the nearest facet of each."""
        points = np.empty((len(lanes), len(chosen)))
        _project(self.tree.table, self.vertices, self.facets, lanes, chosen, points)
        return points.T, self.parts[chosen]


@kernel
def _project(
    table: Floats, vertices: Floats, facets: Integers, lanes: Floats, chosen: Integers, out: Floats
) -> None:
    # Built from the user's corners, so a coordinate that they all share comes out exactly.
    dim = len(lanes)
    for i in range(len(chosen)):
        facet = chosen[i]
        point = (lanes[0, i], lanes[1, i], lanes[2, i] if dim == 3 else 0.0)
        second, apex = nearest_weights(table, facet, point)
        for axis in range(dim):
            a = vertices[facets[facet, 0], axis]
            b = vertices[facets[facet, 1], axis]
            c = vertices[facets[facet, dim - 1], axis]
            value = a + (second * (b - a) + apex * (c - a))
            out[axis, i] = min(max(value, min(a, b, c)), max(a, b, c))


class Tree(NamedTuple):
    """What the searches read. Facets are numbered in the order of the leaves."""

    table: Floats  # (m, ...), from `facet_table`
    boxes: Floats  # (nodes, 15)
    links: Integers  # (nodes, 2): a leaf's first facet and count, or the first child and 0


def build_tree(vertices: Floats, facets: Integers) -> tuple[Tree, Integers, Integers]:
    """The tree, its facets as rows of vertex indices, and the row of `facets` that each was."""
    points = in_space(vertices)
    facets = longest_edge_first(points, facets)
    corners = np.ascontiguousarray(points[facets])
    order = np.arange(len(facets), dtype=np.int64)
    boxes = np.empty((2 * len(facets), 15))
    links = np.zeros((2 * len(facets), 2), dtype=np.int64)
    links[0, 1] = len(facets)
    padding = 16 * np.finfo(np.float64).eps * float(np.abs(points).max())
    scratch = np.zeros(len(links), dtype=np.int64), np.empty((3, 3)), np.empty((len(facets), 3))
    count = _grow(corners, order, boxes, links, padding, *scratch)
    tree = Tree(facet_table(corners[order]), boxes[:count].copy(), links[:count].copy())
    return tree, np.ascontiguousarray(facets[order]), order


def tree_of(corners: Floats) -> tuple[Tree, Integers]:
    """A tree of loose facets of shape (m, 2 or 3, d), and the row that each of its own was."""
    vertices = corners.reshape(-1, corners.shape[2])
    tree, _, order = build_tree(vertices, np.arange(len(vertices)).reshape(corners.shape[:2]))
    return tree, order


@kernel
def _grow(
    corners: Floats,
    order: Integers,
    boxes: Floats,
    links: Integers,
    padding: float,
    depths: Integers,
    moments: Floats,
    middles: Floats,
) -> np.int64:
    """Fit and split every node in turn, reordering `order`. Returns the number of nodes."""
    # Literals would compile the callees twice.
    node = np.int64(0)
    count = np.int64(1)
    while node < count:
        first = links[node, 0]
        size = links[node, 1]
        _measure_moments(corners, order, first, size, moments)
        _principal_axes(moments, boxes, node)
        best = -1.0
        split_axis = 0
        split_at = 0.0
        for axis in range(3):
            x = boxes[node, 3 * axis]
            y = boxes[node, 3 * axis + 1]
            z = boxes[node, 3 * axis + 2]
            low = np.inf
            high = -np.inf
            lowest_middle = np.inf
            highest_middle = -np.inf
            for place in range(first, first + size):
                facet = order[place]
                least = np.inf
                most = -np.inf
                for k in range(corners.shape[1]):
                    at = x * corners[facet, k, 0] + y * corners[facet, k, 1]
                    at += z * corners[facet, k, 2]
                    least = min(least, at)
                    most = max(most, at)
                middle = middles[facet, axis] = (least + most) / 2
                low = min(low, least)
                high = max(high, most)
                lowest_middle = min(lowest_middle, middle)
                highest_middle = max(highest_middle, middle)
            boxes[node, _MIDDLE + axis] = (low + high) / 2
            boxes[node, _HALF_WIDTH + axis] = (high - low) / 2 + padding
            # An axis along which the facets themselves stretch does not separate them.
            merit = (highest_middle - lowest_middle) ** 2 / (high - low + padding)
            if merit > best:
                best = merit
                split_axis = axis
                split_at = (lowest_middle + highest_middle) / 2
        if size > _LEAF_SIZE:
            below = 0
            for place in range(first, first + size):
                if middles[order[place], split_axis] < split_at:
                    order[place], order[first + below] = order[first + below], order[place]
                    below += 1
            if below == 0 or below == size or depths[node] >= _UNEVEN_DEPTH:
                below = size // 2
            links[count, 0] = first
            links[count, 1] = below
            links[count + 1, 0] = first + below
            links[count + 1, 1] = size - below
            links[node, 0] = count
            links[node, 1] = 0
            depths[count] = depths[count + 1] = depths[node] + 1
            count += 2
        node += 1
    return count


@inlined
def _measure_moments(
    corners: Floats, order: Integers, first: int, size: int, moments: Floats
) -> None:
    """The covariance of the corners of an even sample of a node's facets."""
    anchor = order[first]
    stride = 1 + size // _FACETS_FOR_AXES
    for i in range(3):
        for j in range(i + 1):
            count = sum_i = sum_j = product = 0.0
            for place in range(first, first + size, stride):
                for k in range(corners.shape[1]):
                    a = corners[order[place], k, i] - corners[anchor, 0, i]
                    b = corners[order[place], k, j] - corners[anchor, 0, j]
                    count = count + 1
                    sum_i = sum_i + a
                    sum_j = sum_j + b
                    product = product + a * b
            moments[i, j] = moments[j, i] = product - sum_i * sum_j / count


@inlined
def _principal_axes(moments: Floats, boxes: Floats, node: int) -> None:
    """Jacobi rotations. The axes are orthonormal however far these have converged."""
    for entry in range(9):
        boxes[node, entry] = 1.0 if entry % 4 == 0 else 0.0
    for turn in range(12):
        p = turn % 3
        q = (turn + 1) % 3
        if abs(moments[p, q]) <= 1e-12 * (moments[p, p] + moments[q, q]):
            continue
        ratio = (moments[q, q] - moments[p, p]) / (2 * moments[p, q])
        if not abs(ratio) < 1e12:
            continue
        tangent = (1.0 if ratio >= 0 else -1.0) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
        cosine = 1 / np.sqrt(1 + tangent * tangent)
        sine = tangent * cosine
        for k in range(3):
            a = moments[k, p]
            b = moments[k, q]
            moments[k, p] = cosine * a - sine * b
            moments[k, q] = sine * a + cosine * b
        for k in range(3):
            a = moments[p, k]
            b = moments[q, k]
            moments[p, k] = cosine * a - sine * b
            moments[q, k] = sine * a + cosine * b
            a = boxes[node, 3 * p + k]
            b = boxes[node, 3 * q + k]
            boxes[node, 3 * p + k] = cosine * a - sine * b
            boxes[node, 3 * q + k] = sine * a + cosine * b


def nearest(
    tree: Tree, points: Floats, limit: float | Floats = np.inf, *, in_order: bool = False
) -> tuple[Integers, Floats]:
    """The facet nearest to each point and the distance to it; `limit` if none is that near.

    `in_order` is faster for points that follow each other closely, but gives only the distances.
    """
    lists, distances = list_facets(tree, points, limit, 1, in_order)
    return np.ascontiguousarray(lists[:, 1]), np.ascontiguousarray(distances[:, 0])


def list_facets(
    tree: Tree, points: Floats, limits: float | Floats, most: int, in_order: bool = False
) -> tuple[Integers, Floats]:
    """Up to `most` facets within each point's limit, and their distances.

    A row of the lists holds its count in column 0, and then the facets, nearest first. Column 0 of
    the distances holds the limit, which is lowered to the last distance if the list is full.
    """
    points = in_space(points)
    lists = np.zeros((len(points), 1 + most), dtype=np.int64)
    squares = np.zeros(lists.shape)
    squares[:, 0] = np.square(limits)
    no_floors = np.empty(0)
    for start in range(0, len(points), _BATCH):
        rows = slice(start, start + _BATCH)
        gather(tree, points[rows], no_floors, no_floors, in_order, lists[rows], squares[rows])
    return lists, np.sqrt(squares, out=squares)


@kernel
def gather(
    tree: Tree,
    points: Floats,
    floors: Floats,
    scales: Floats,
    in_order: bool,
    lists: Integers,
    squares: Floats,
) -> None:
    """`list_facets`, in squared distances. Nodes are opened depth first, the nearer child first.

    If there are `floors`, one for each node and then one for each facet, no distance counts as less
    than the floor times the point's scale.
    """
    table, boxes, links = borrowed(tree)
    most = lists.shape[1] - 1
    stack = np.empty(STACK_SIZE, np.int64)
    gaps = np.empty(STACK_SIZE)
    last = 0
    for i in range(len(points)):
        point = (points[i, 0], points[i, 1], points[i, 2])
        scale = scales[i] if len(floors) else 0.0
        limit = squares[i, 0]
        if in_order:
            limit = min(limit, squared_distance(table, last, point))
        stack[0] = 0
        gaps[0] = _floor(floors, 0, scale)
        top = 1
        count = 0
        while top > 0:
            top -= 1
            if gaps[top] >= limit:
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            for facet in range(first, first + size):
                square = squared_distance(table, facet, point)
                square = max(square, _floor(floors, len(links) + facet, scale))
                if square < limit:
                    count = min(count + 1, most)
                    _insert(lists, squares, i, count, facet, square)
                    limit = squares[i, count] if count == most else limit
                    last = facet
            if size == 0:
                left = max(squared_gap(boxes, first, point), _floor(floors, first, scale))
                right = max(squared_gap(boxes, first + 1, point), _floor(floors, first + 1, scale))
                stack[top] = first + (left < right)
                gaps[top] = max(left, right)
                stack[top + 1] = first + (left >= right)
                gaps[top + 1] = min(left, right)
                top += 2
        lists[i, 0] = count
        squares[i, 0] = limit


@inlined
def _floor(floors: Floats, place: int, scale: float) -> float:
    return (scale * floors[np.uint64(place)]) ** 2 if scale else 0.0


@inlined
def _insert(lists: Integers, squares: Floats, i: int, end: int, facet: int, square: float) -> None:
    """Put a facet into the sorted list i, which then ends at the column `end`."""
    while end > 1 and squares[i, end - 1] > square:
        squares[i, end] = squares[i, end - 1]
        lists[i, end] = lists[i, end - 1]
        end -= 1
    squares[i, end] = square
    lists[i, end] = facet


@inlined
def squared_gap(boxes: Floats, node: int, point: Vector) -> float:
    """The squared distance from a point to a node's box."""
    u, v, w = turned(boxes, node, point)
    u = max(abs(u - boxes[node, _MIDDLE]) - boxes[node, _HALF_WIDTH], 0.0)
    v = max(abs(v - boxes[node, _MIDDLE + 1]) - boxes[node, _HALF_WIDTH + 1], 0.0)
    w = max(abs(w - boxes[node, _MIDDLE + 2]) - boxes[node, _HALF_WIDTH + 2], 0.0)
    return u * u + v * v + w * w


@inlined
def _meets_box(
    boxes: Floats, node: int, start: Vector, step: Vector, end: float, margin: float
) -> bool:
    low = 0.0
    high = end
    start = turned(boxes, node, start)
    step = turned(boxes, node, step)
    for axis in range(3):
        offset = boxes[node, _MIDDLE + axis] - start[axis]
        inverse = 1.0 / step[axis]
        width = boxes[node, _HALF_WIDTH + axis] + margin
        # Parallel to a slab, these are infinite: of opposite signs inside it, and equal outside.
        first = (offset - width) * inverse
        second = (offset + width) * inverse
        low = max(low, min(first, second))
        high = min(high, max(first, second))
    return (low <= high) & (low < np.inf)


@inlined
def facets_along(
    tree: Tree, start: Vector, step: Vector, end: float, margin: float, found: Integers
) -> int:
    """List the facets of the leaves that start + t × step meets for t ≤ end, and count them.

    `found` is from `room_for_facets`. Its end serves as the stack.
    """
    count = 0
    bottom = top = len(tree.table)
    found[top] = 0
    while top >= bottom:
        node = found[top]
        top -= 1
        if _meets_box(tree.boxes, node, start, step, end, margin):
            first = tree.links[node, 0]
            size = tree.links[node, 1]
            for facet in range(first, first + size):
                found[count] = facet
                count += 1
            if size == 0:
                found[top + 1] = first
                found[top + 2] = first + 1
                top += 2
    return count


@inlined
def room_for_facets(tree: Tree) -> Integers:
    return np.empty(len(tree.table) + STACK_SIZE, np.int64)


def cast(
    tree: Tree, starts: Floats, directions: Floats | None = None, *, own: Integers | None = None
) -> tuple[Integers, Floats]:
    """How many facets, apart from its `own`, each ray crosses; and how far off the first is."""
    count, dim = starts.shape
    if directions is None:
        directions = np.broadcast_to(OBLIQUE[:dim], starts.shape)
    own = np.full(count, -1, dtype=np.int64) if own is None else own.astype(np.int64)
    starts = in_space(starts)
    directions = in_space(directions)
    hits = np.empty(count, dtype=np.int64)
    first = np.empty(count)
    for start in range(0, count, _BATCH):
        rows = slice(start, start + _BATCH)
        _cast(tree, starts[rows], directions[rows], own[rows], hits[rows], first[rows])
    return hits, first


@kernel
def _cast(
    tree: Tree, starts: Floats, directions: Floats, own: Integers, hits: Integers, first: Floats
) -> None:
    found = room_for_facets(tree)
    for i in range(len(starts)):
        start = (starts[i, 0], starts[i, 1], starts[i, 2])
        direction = (directions[i, 0], directions[i, 1], directions[i, 2])
        hits[i] = 0
        first[i] = np.inf
        for k in range(facets_along(borrowed(tree), start, direction, np.inf, 0.0, found)):
            t = crossing(tree.table, found[k], start, direction)
            if t < np.inf and found[k] != own[i]:
                hits[i] += 1
                first[i] = min(first[i], t)


def contacts(
    tree: Tree, starts: Floats, ends: Floats, thickness: float, margin: float
) -> Iterator[tuple[Integers, Integers, Floats]]:
    """Batches of segments, the facets that they meet, and the spans of `contact`."""
    steps = in_space(ends - starts)
    starts = in_space(starts)
    capacity = len(tree.table) + _BATCH
    done = 0
    while done < len(starts):
        pairs = np.empty((capacity, 2), dtype=np.int64)
        spans = np.empty((capacity, 2))
        done, count = _meet(tree, starts, steps, done, thickness, margin, pairs, spans)
        yield pairs[:count, 0], pairs[:count, 1], spans[:count]


def meetings(tree: Tree, starts: Floats, ends: Floats, thickness: float, margin: float) -> Integers:
    """All the `contacts` at once, as two rows: the segments, and the facets that they meet."""
    found = [pair[:2] for pair in contacts(tree, starts, ends, thickness, margin)]
    return np.concatenate([np.empty((2, 0), np.int64), *found], axis=1)


def near_segments(
    starts: Floats, ends: Floats, others: Floats, distance: float
) -> tuple[Integers, Integers]:
    """Rows of some segments and of `others`, of shape (m, 2, d): all pairs that are so near."""
    if not len(others):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    tree, order = tree_of(others[:, [0, 1, 1]])  # As triangles, they need not lie in a plane.
    rows, found = meetings(tree, starts, ends, distance, distance)
    return rows, order[found]


@kernel
def _meet(
    tree: Tree,
    starts: Floats,
    steps: Floats,
    done: int,
    thickness: float,
    margin: float,
    pairs: Integers,
    spans: Floats,
) -> tuple[int, int]:
    """Go on from segment `done` while there is room. Returns the segments and contacts so far."""
    found = room_for_facets(tree)
    padding = thickness + 2 * max(margin, 0.0)
    stop = min(done + _BATCH, len(starts))
    count = 0
    while done < stop and count + len(tree.table) <= len(pairs):
        start = (starts[done, 0], starts[done, 1], starts[done, 2])
        step = (steps[done, 0], steps[done, 1], steps[done, 2])
        for k in range(facets_along(borrowed(tree), start, step, 1.0, padding, found)):
            low, high = contact(tree.table, found[k], start, step, thickness, margin)
            if low <= high:
                pairs[count] = done, found[k]
                spans[count] = low, high
                count += 1
        done += 1
    return done, count
