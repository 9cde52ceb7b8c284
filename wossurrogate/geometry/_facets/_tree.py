"""A tree of oriented boxes over facets. Oriented boxes stay tight round long, slanted facets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ..._compile import inlined, kernel
from ._table import facet_table, in_space, longest_edge_first

# Columns of a box after its three axes: the middle and the half-width along each.
MIDDLE, HALF_WIDTH = 9, 12
# Nodes deeper than _UNEVEN_DEPTH are halved by count, which bounds the stack of a search.
_UNEVEN_DEPTH, STACK_SIZE = 60, 100
_LEAF_SIZE = 8
_FACETS_FOR_AXES = 48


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
    boxes, links = np.empty((2 * len(facets), 15)), np.zeros((2 * len(facets), 2), dtype=np.int64)
    links[0, 1] = len(facets)
    padding = 16 * np.finfo(np.float64).eps * float(np.abs(points).max())
    scratch = np.zeros(len(links), dtype=np.int64), np.empty((3, 3)), np.empty((len(facets), 3))
    count = _grow(corners, order, boxes, links, padding, *scratch)
    tree = Tree(facet_table(corners[order]), boxes[:count].copy(), links[:count].copy())
    return tree, np.ascontiguousarray(facets[order]), order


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
    node, count = np.int64(0), np.int64(1)  # Literals would compile the callees twice.
    while node < count:
        first, size = links[node, 0], links[node, 1]
        _measure_moments(corners, order, first, size, moments)
        _principal_axes(moments, boxes, node)
        best, split_axis, split_at = -1.0, 0, 0.0
        for axis in range(3):
            x, y, z = boxes[node, 3 * axis], boxes[node, 3 * axis + 1], boxes[node, 3 * axis + 2]
            low, high, lowest_middle, highest_middle = np.inf, -np.inf, np.inf, -np.inf
            for place in range(first, first + size):
                facet, least, most = order[place], np.inf, -np.inf
                for k in range(corners.shape[1]):
                    at = x * corners[facet, k, 0] + y * corners[facet, k, 1]
                    at += z * corners[facet, k, 2]
                    least, most = min(least, at), max(most, at)
                middle = middles[facet, axis] = (least + most) / 2
                low, high = min(low, least), max(high, most)
                lowest_middle = min(lowest_middle, middle)
                highest_middle = max(highest_middle, middle)
            boxes[node, MIDDLE + axis] = (low + high) / 2
            boxes[node, HALF_WIDTH + axis] = (high - low) / 2 + padding
            # An axis along which the facets themselves stretch does not separate them.
            merit = (highest_middle - lowest_middle) ** 2 / (high - low + padding)
            if merit > best:
                best, split_axis, split_at = merit, axis, (lowest_middle + highest_middle) / 2
        if size > _LEAF_SIZE:
            below = 0
            for place in range(first, first + size):
                if middles[order[place], split_axis] < split_at:
                    order[place], order[first + below] = order[first + below], order[place]
                    below += 1
            if below == 0 or below == size or depths[node] >= _UNEVEN_DEPTH:
                below = size // 2
            links[count, 0], links[count, 1] = first, below
            links[count + 1, 0], links[count + 1, 1] = first + below, size - below
            links[node, 0], links[node, 1] = count, 0
            depths[count] = depths[count + 1] = depths[node] + 1
            count += 2
        node += 1
    return count


@inlined
def _measure_moments(
    corners: Floats, order: Integers, first: int, size: int, moments: Floats
) -> None:
    """The covariance of the corners of an even sample of a node's facets."""
    anchor, stride = order[first], 1 + size // _FACETS_FOR_AXES
    for i in range(3):
        for j in range(i + 1):
            count = sum_i = sum_j = product = 0.0
            for place in range(first, first + size, stride):
                for k in range(corners.shape[1]):
                    a = corners[order[place], k, i] - corners[anchor, 0, i]
                    b = corners[order[place], k, j] - corners[anchor, 0, j]
                    count, sum_i, sum_j, product = count + 1, sum_i + a, sum_j + b, product + a * b
            moments[i, j] = moments[j, i] = product - sum_i * sum_j / count


@inlined
def _principal_axes(moments: Floats, boxes: Floats, node: int) -> None:
    """Jacobi rotations. The axes are orthonormal however far these have converged."""
    for entry in range(9):
        boxes[node, entry] = 1.0 if entry % 4 == 0 else 0.0
    for turn in range(12):
        p, q = turn % 3, (turn + 1) % 3
        if abs(moments[p, q]) <= 1e-12 * (moments[p, p] + moments[q, q]):
            continue
        ratio = (moments[q, q] - moments[p, p]) / (2 * moments[p, q])
        if not abs(ratio) < 1e12:
            continue
        tangent = (1.0 if ratio >= 0 else -1.0) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
        cosine = 1 / np.sqrt(1 + tangent * tangent)
        sine = tangent * cosine
        for k in range(3):
            a, b = moments[k, p], moments[k, q]
            moments[k, p], moments[k, q] = cosine * a - sine * b, sine * a + cosine * b
        for k in range(3):
            a, b = moments[p, k], moments[q, k]
            moments[p, k], moments[q, k] = cosine * a - sine * b, sine * a + cosine * b
            a, b = boxes[node, 3 * p + k], boxes[node, 3 * q + k]
            boxes[node, 3 * p + k] = cosine * a - sine * b
            boxes[node, 3 * q + k] = sine * a + cosine * b
