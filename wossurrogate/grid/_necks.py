"""Finds necks: passages so narrow that splines would carry far too much across them.

Copies of splines deal with slots, but a spline that spans two bodies and a thin bridge between
them has one copy, and neither its residual nor short walks show the error. So for the support
about each cell with a re-entrant edge, pairs of walkers start on its boundary, and take mirror
steps of the cell's width within it. If a pair does not come in sight of each other, the support
has a neck, and must be refined.
"""

from __future__ import annotations

import math

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import borrowed, inlined, kernel
from ..sampling import branch
from ._facets import Vector, dot, minus, moved, row
from ._rays import bounce, first_hit, uniform_direction
from ._splines import Splines
from ._surface import UnfitError
from ._tree import NEAR, NONE, RUN, CellTree, anchors, cell_at, members, strictly_inside

# Of eight pairs, some start on either side of a neck. One under about a hundredth of a cell in 2-d,
# or a tenth in 3-d, is not passed in 300 steps.
_N_PAIRS = 8
_MOST_STEPS = 300
_MOST_LEGS = 400
# Some seconds' worth. Short walks would be as slow, so whole ones are then the better choice.
_MOST_TESTS = 2 * 10**9


def cells_with_necks(tree: CellTree, leaves: Integers, rng: np.random.Generator) -> Integers:
    """Those of these leaves whose central spline spans a neck."""
    cuts = members(tree.cut_start, leaves)[0]
    is_reentrant = tree.boundary.reentrant_edges(1 - 1e-12).sum(axis=1) > 0
    pieces = np.unique(tree.cut_piece[cuts[is_reentrant[tree.cut_facet[cuts]]]])
    if not len(pieces):
        return pieces
    splines = Splines.on(tree)
    tested = splines.nodes[pieces, splines.nodes.shape[1] // 2]

    # A walker starts in any cut piece that has the node.
    candidates = np.flatnonzero(tree.is_cut(tree.piece_cell))
    candidates = candidates[np.isin(splines.nodes[candidates], tested).any(axis=1)]
    starts = strictly_inside(tree, anchors(tree, candidates))
    nodes = splines.nodes[candidates].ravel()
    order = np.argsort(nodes, kind="stable")
    first = np.searchsorted(nodes[order], tested)
    end = np.searchsorted(nodes[order], tested, side="right")
    drawn = rng.integers(first[:, None, None], end[:, None, None], (len(pieces), _N_PAIRS, 2))
    pairs = order[drawn] // splines.nodes.shape[1]

    cells = tree.piece_cell[pieces]
    keys = rng.integers(2**64, size=len(cells), dtype=np.uint64)
    have_met = np.empty(len(cells), bool)
    tests = np.zeros(1, np.int64)
    for i, cell in enumerate(cells):
        have_met[i] = _all_meet(tree, cell, starts, pairs[i], keys[i], tests)
        if tests[0] > _MOST_TESTS:
            raise UnfitError("it has thin walls with too many facets")
    return np.unique(cells[~have_met])


@kernel
def _all_meet(
    tree: CellTree, cell: int, starts: Floats, pairs: Integers, key: np.uint64, tests: Integers
) -> bool:
    """`tests` counts those of a ray against a facet or a run's box, roughly."""
    tree, tests = borrowed((tree, tests))
    for pair in range(len(pairs)):
        first = row(starts, pairs[pair, 0])
        second = row(starts, pairs[pair, 1])
        if not _meet(tree, cell, first, second, branch(key, pair), tests):
            return False
    return True


@inlined
def _meet(
    tree: CellTree, cell: int, first: Vector, second: Vector, key: np.uint64, tests: Integers
) -> bool:
    scale = float(1 << tree.level[cell])
    for step in range(2 * _MOST_STEPS):
        line = minus(second, first)
        distance = math.sqrt(dot(line, line))
        towards = moved((0.0, 0.0, 0.0), 1 / distance, line)
        if distance == 0 or not _travel(tree, first, towards, distance, 0, tests)[1]:
            return True
        direction = uniform_direction(branch(key, step), tree.boundary.dim)
        end = _travel(tree, first, direction, 1 / scale, _MOST_LEGS, tests)[0]
        # A walker may stray one cell beyond the support.
        stray = 0.0
        for axis in range(tree.boundary.dim):
            stray = max(stray, abs(end[axis] * scale - tree.position[cell, axis] - 0.5))
        if stray < 2.5:
            first = end
        first, second = second, first
    return False


@kernel
def _travel(
    tree: CellTree, x: Vector, direction: Vector, length: float, most_hits: int, tests: Integers
) -> tuple[Vector, int]:
    """Where a ray ends, and its hits. Each leg stays near the cell that it starts in."""
    start = x
    n_hits = 0
    for _ in range(_MOST_LEGS):
        cell = cell_at(tree.children, x)
        if not tree.is_leaf[cell]:
            return start, 1
        tests[0] += RUN + (tree.near_start[cell + 1] - tree.near_start[cell]) // RUN
        facet, t = first_hit(tree, cell, x, direction, min(length, NEAR / (1 << tree.level[cell])))
        length -= t
        if facet == NONE:
            x = moved(x, t, direction)
        else:
            n_hits += 1
            x, direction = bounce(tree.boundary.planes, facet, x, direction, t)
        if length <= 0 or n_hits > most_hits:
            break
    return x, n_hits
