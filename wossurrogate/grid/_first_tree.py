"""The first grid: uniform, but finer wherever a coarse one would be wrong with no sign of it.

Refinement follows the residual, and the residual says little of what is far smaller than a cell.
So cells start no larger than each patch of the boundary with a condition of its own, each narrow
feature of the data, and each neck.

A *neck* is a thin bridge between two bodies. A spline that spans both has one copy, and carries far
too much across it, while neither its residual nor short walks show the error. So for the support
about each cell with a re-entrant edge, pairs of walkers start on its boundary, and take mirror
steps of the cell's width within it. If a pair does not come in sight of each other, the support
has a neck.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arguments import Floats, Integers
from .._kernels import borrowed, inlined, kernel
from ..sampling import branch
from ._equation import Equation
from ._facets import UnfitError, Vector, dot, minus, moved, row
from ._queries import anchors, bounce, first_hit, strictly_inside, uniform_direction
from ._splines import Splines
from ._tree import (
    DEEPEST,
    NEAR,
    NONE,
    RUN,
    CellTree,
    cell_at,
    members,
    root_tree,
    split,
    split_around,
)

_TOO_MANY_FACETS = "it has thin walls with too many facets"
_TOO_FINE = "it has details under a ten-millionth of its size"
# Hundreds of facets that each run through every cell, as on a long tube, make each rung take a
# quarter of a minute. Whole walks are then the better choice.
_MOST_CUTS = 500_000
_MOST_CUTS_OF_A_FACET = 50
# A cell is split with its neighbours, so that the new splines reach across it.
_AROUND = [-1.0, 0.0, 1.0]
# Of eight pairs, some start on either side of a neck. One under about a hundredth of a cell in 2-d,
# or a tenth in 3-d, is not passed in 300 steps.
_N_PAIRS = 8
_MOST_STEPS = 300
_MOST_LEGS = 400
# Tests of a ray against a facet: some seconds' worth. Short walks would be as slow, so whole ones
# are then the better choice.
_MOST_TESTS = 2 * 10**9


def first_tree(
    equation: Equation, rng: np.random.Generator, check: Callable[[CellTree], None]
) -> CellTree:
    """`check` is shown the tree as it grows, and may raise."""
    tree = root_tree(equation.boundary)
    for _ in range(equation.first_level):
        tree = split(tree, tree.leaves)
        n_cuts = np.diff(tree.cut_start)[tree.leaves].sum()
        if n_cuts > max(_MOST_CUTS, _MOST_CUTS_OF_A_FACET * len(equation.areas)):
            raise UnfitError(_TOO_MANY_FACETS)
    patch_sizes = _patch_sizes(equation)
    tree = _about_features(tree, equation.first_level, *equation.narrow_features())

    untested = tree.leaves
    while len(untested):
        check(tree)
        widths = tree.widths(untested)
        cuts, owners = members(tree.cut_start, untested)
        is_coarse = np.zeros(len(untested), bool)
        is_coarse[owners[widths[owners] > patch_sizes[tree.cut_facet[cuts]]]] = True
        necks = _cells_with_necks(tree, untested[~is_coarse], rng)
        marked = np.concatenate([untested[is_coarse], necks])
        if (tree.level[marked] >= DEEPEST).any():
            raise UnfitError(_TOO_FINE)
        if not len(marked):
            break
        n_cells = len(tree.level)
        tree = split_around(tree, tree.centres(marked), tree.level[marked], _AROUND)
        untested = tree.leaves[tree.leaves >= n_cells]
    return tree


def _about_features(tree: CellTree, first_level: int, spots: Floats, radii: Floats) -> CellTree:
    """Split the cells about each spot, level by level, until they are no wider than it."""
    if (2 * radii < 0.5**DEEPEST).any():
        raise UnfitError(_TOO_FINE)
    levels = np.arange(first_level, DEEPEST)
    rows, columns = np.nonzero(0.5**levels > 2 * radii[:, None])
    return split_around(tree, spots[rows], levels[columns], _AROUND)


def _patch_sizes(equation: Equation) -> Floats:
    """For each facet, the extent of the connected facets that have its condition."""
    neighbours = equation.boundary.neighbours
    conditions = equation.condition_labels
    rows, sides = np.nonzero(conditions[neighbours] == conditions[:, None])
    links = np.ones(len(rows), bool), (rows, neighbours[rows, sides])
    graph = sparse.coo_array(links, shape=(len(conditions), len(conditions)))
    labels = connected_components(graph, directed=False)[1]
    lows = np.full((labels.max() + 1, 3), np.inf)
    highs = -lows
    np.minimum.at(lows, labels, equation.boundary.corners.min(axis=1))
    np.maximum.at(highs, labels, equation.boundary.corners.max(axis=1))
    return np.linalg.norm(highs - lows, axis=1)[labels]


def _cells_with_necks(tree: CellTree, leaves: Integers, rng: np.random.Generator) -> Integers:
    """Those of these leaves whose central spline spans a neck."""
    cuts = members(tree.cut_start, leaves)[0]
    is_reentrant = tree.boundary.reentrant_edges(1 - 1e-12).sum(axis=1) > 0
    pieces = np.unique(tree.cut_piece[cuts[is_reentrant[tree.cut_facet[cuts]]]])
    if not len(pieces):
        return pieces
    splines = Splines.on(tree)
    tested = splines.central_nodes[pieces]

    # A walker starts in any cut piece that has the node.
    candidates = np.flatnonzero(tree.is_cut(tree.piece_cell))
    candidates = candidates[np.isin(splines.nodes[candidates], tested).any(axis=1)]
    starts = strictly_inside(tree, anchors(tree, candidates), tree.piece_material[candidates])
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
            raise UnfitError(_TOO_MANY_FACETS)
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
        # The support reaches 1.5 cells from the centre, and a walker may stray one cell beyond it.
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
