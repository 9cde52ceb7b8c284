"""The facets that surround a cell's centre.

A row of lists holds its count in column 0, and then the facets, nearest first.
"""

from __future__ import annotations

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ..._kernels import kernel
from ._table import in_space, local, normals, squared_distance
from ._tree import Tree
from ._tree_search import squared_gap, stacks

LONGEST_LIST = 63


def list_facets(tree: Tree, centres: Floats, limits: Floats) -> tuple[Integers, Floats]:
    """The facets within each limit, and their distances.

    Column 0 of the distances holds the limit, which is lowered if the list is full.
    """
    lists = np.zeros((len(centres), LONGEST_LIST + 1), dtype=np.int64)
    squares = np.zeros(lists.shape)
    _gather(tree, in_space(centres), limits**2, lists, squares, *stacks())
    return lists, np.sqrt(squares, out=squares)


def are_flat(
    tree: Tree, vertices: Floats, facets: Integers, lists: Integers, tolerance: float
) -> Booleans:
    """Whether each list is whole, and lies in the plane of its first facet. Vertices are 3-d."""
    is_flat = lists[:, 0] < LONGEST_LIST
    _find_bends(tree.table, normals(tree.table), vertices, facets, lists, tolerance, is_flat)
    return is_flat


@kernel
def _find_bends(
    table: Floats,
    normal: Floats,
    vertices: Floats,
    facets: Integers,
    lists: Integers,
    tolerance: float,
    is_flat: Booleans,
) -> None:
    for i in range(len(lists)):
        first = lists[i, 1]
        rank = 2
        while is_flat[i] and rank <= lists[i, 0]:
            other = lists[i, rank]
            for k in range(facets.shape[1]):
                vertex = facets[other, k]
                corner = (vertices[vertex, 0], vertices[vertex, 1], vertices[vertex, 2])
                is_flat[i] &= abs(local(table, first, corner)[2]) <= tolerance
            # A polygon's slit goes out and back, and past its tip the line is no boundary.
            alignment = normal[first, 0] * normal[other, 0] + normal[first, 1] * normal[other, 1]
            is_flat[i] &= facets.shape[1] == 3 or alignment > 0.0
            rank += 1


@kernel
def _gather(
    tree: Tree,
    centres: Floats,
    limits: Floats,
    lists: Integers,
    squares: Floats,
    stack: Integers,
    gaps: Floats,
) -> None:
    table, boxes, links = tree
    for i in range(len(centres)):
        point = (centres[i, 0], centres[i, 1], centres[i, 2])
        stack[0] = 0
        gaps[0] = 0.0
        top = 1
        limit = limits[i]
        count = 0
        while top > 0:
            top -= 1
            if gaps[top] >= limit:
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            for facet in range(first, first + size):
                square = squared_distance(table, facet, point)
                if square < limit:
                    place = count = min(count + 1, LONGEST_LIST)
                    while place > 1 and squares[i, place - 1] > square:
                        squares[i, place] = squares[i, place - 1]
                        lists[i, place] = lists[i, place - 1]
                        place -= 1
                    squares[i, place] = square
                    lists[i, place] = facet
                    if count == LONGEST_LIST:
                        limit = squares[i, count]
            if size == 0:
                left = squared_gap(boxes, first, point)
                right = squared_gap(boxes, first + 1, point)
                stack[top] = first + (left < right)
                gaps[top] = max(left, right)
                stack[top + 1] = first + (left >= right)
                gaps[top + 1] = min(left, right)
                top += 2
        lists[i, 0] = count
        squares[i, 0] = limit
