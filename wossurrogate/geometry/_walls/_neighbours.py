"""An even grid whose cells list the facets round them, so that short moves need no tree search.

A list is sorted by distance from its cell's centre. It ends with a distance within which it is
complete, and the facet -1.
"""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import inlined
from .._facets._cell_lists import list_facets
from .._facets._table import Vector, in_space
from .._facets._tree import Tree

_N_CELLS = {2: 2048, 3: 8192}
# Steps beside walls are at most this share of the domain's diameter.
_LONGEST_STEP = 1 / 16
# Among many small facets a list reaches less than this many sides, and the tree is faster.
_CROWDED = 1.0


def neighbours(tree: Tree, points: Floats) -> tuple[Floats, Integers, Floats]:
    """For a grid over these points: its corner, side and shape; where lists start; and the lists.

    An entry of a list holds a distance and a facet, in 32 bits each.
    """
    corner = points.min(axis=0)
    extent = np.ptp(points, axis=0)
    diameter = float(np.linalg.norm(extent))
    dim = len(extent)
    side = (np.maximum(extent, diameter / 64).prod() / _N_CELLS[dim]) ** (1 / dim)
    shape = np.append(np.ceil(extent / side), [1] * (3 - dim)).astype(np.int64)
    corner = in_space(corner) - [0, 0, side / 2 * (dim == 2)]
    centres = corner + side * (np.indices(shape.tolist()).reshape(3, -1).T + 0.5)
    reach = np.full(len(centres), _LONGEST_STEP * diameter + side)
    facets, distances = list_facets(tree, centres, reach)
    is_crowded = distances[:, 0] < _CROWDED * side
    counts = np.where(is_crowded, 0, facets[:, 0])
    rows = np.arange(len(counts))
    is_used = np.arange(facets.shape[1]) <= counts[:, None]
    complete = np.where(is_crowded, 0.0, distances[:, 0])
    facets = np.roll(facets, -1, axis=1)
    distances = np.roll(distances, -1, axis=1)
    facets[rows, counts] = -1
    distances[rows, counts] = complete
    entries = np.empty((is_used.sum(), 2), np.float32)
    entries[:, 0] = distances[is_used] / side * (1 - 1e-6)
    entries.view(np.int32)[:, 1] = facets[is_used]
    firsts = np.cumsum(counts + 1) - (counts + 1)
    return np.hstack([corner, side, shape]), 2 * firsts, entries.view(np.float64).ravel()


@inlined
def locate(grid: Floats, firsts: Integers, point: Vector) -> tuple[int, float]:
    """Where the nearest cell's list starts, and the point's distance from its centre, in sides."""
    cell = 0.0
    square = 0.0
    for axis in range(3):
        place = (point[axis] - grid[axis]) * (1.0 / grid[3])
        index = min(np.floor(place), grid[4 + axis] - 1.0) if place > 0.0 else 0.0
        cell = cell * grid[4 + axis] + index
        square = square + (place - index - 0.5) ** 2
    return firsts[np.uint64(cell)], np.sqrt(square)
