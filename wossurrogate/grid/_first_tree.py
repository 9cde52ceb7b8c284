"""The first grid: uniform, but finer wherever a coarse one would be wrong with no sign of it.

Refinement follows the residual, and the residual says little of what is far smaller than a cell.
So cells start no larger than each patch of the boundary with a condition of its own, each narrow
feature of the data, and each neck.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arguments import Floats
from ._equation import Equation
from ._necks import cells_with_necks
from ._refinement import centres, split_around
from ._surface import UnfitError, patches
from ._tree import DEEPEST, CellTree, members, root_tree, split

_TOO_FINE = "it has details under a ten-millionth of its size"
# Hundreds of facets that each run through every cell, as on a long tube, make each rung take a
# quarter of a minute. Whole walks are then the better choice.
_MOST_CUTS = 500_000
_MOST_CUTS_OF_A_FACET = 50
# A cell is split with its neighbours, so that the new splines reach across it.
_AROUND = [-1.0, 0.0, 1.0]


def first_tree(
    equation: Equation, rng: np.random.Generator, check: Callable[[CellTree], None]
) -> CellTree:
    """`check` is shown the tree as it grows, and may raise."""
    tree = root_tree(equation.boundary)
    for _ in range(equation.first_level):
        tree = split(tree, tree.leaves)
        n_cuts = np.diff(tree.cut_start)[tree.leaves].sum()
        if n_cuts > max(_MOST_CUTS, _MOST_CUTS_OF_A_FACET * len(equation.areas)):
            raise UnfitError("it has thin walls with too many facets")
    patch_sizes = _patch_sizes(equation)
    tree = _about_features(tree, equation.first_level, *equation.narrow_features())

    untested = tree.leaves
    while len(untested):
        check(tree)
        widths = tree.widths(untested)
        cuts, owners = members(tree.cut_start, untested)
        is_coarse = np.zeros(len(untested), bool)
        is_coarse[owners[widths[owners] > patch_sizes[tree.cut_facet[cuts]]]] = True
        necks = cells_with_necks(tree, untested[~is_coarse], rng)
        marked = np.concatenate([untested[is_coarse], necks])
        if (tree.level[marked] >= DEEPEST).any():
            raise UnfitError(_TOO_FINE)
        if not len(marked):
            break
        n_cells = len(tree.level)
        tree = split_around(tree, centres(tree, marked), tree.level[marked], _AROUND)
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
    labels = patches(equation.boundary.neighbours, equation.condition_labels)
    lows = np.full((labels.max() + 1, 3), np.inf)
    highs = -lows
    np.minimum.at(lows, labels, equation.boundary.corners.min(axis=1))
    np.maximum.at(highs, labels, equation.boundary.corners.max(axis=1))
    return np.linalg.norm(highs - lows, axis=1)[labels]
