"""A tree of oriented boxes over facets. Oriented boxes stay tight round long, slanted facets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import inlined, kernel
from ._table import facet_table, in_space, longest_edge_first

# Columns of a box after its three axes: the middle and the half-width along each.
MIDDLE = 9
HALF_WIDTH = 12
# Nodes deeper than _UNEVEN_DEPTH are halved by count, which bounds the stack of a search.
_UNEVEN_DEPTH = 60
STACK_SIZE = 100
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
    boxes = np.empty((2 * len(facets), 15))
    links = np.zeros((2 * len(facets), 2), dtype=np.int64)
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
            boxes[node, MIDDLE + axis] = (low + high) / 2
            boxes[node, HALF_WIDTH + axis] = (high - low) / 2 + padding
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
