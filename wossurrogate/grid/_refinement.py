"""Where to refine a grid.

A leaf's error indicator is  η² = h²∫r²/16k + h∫ρ²/4k + (4k/h)∫(g − v)²,  with r and ρ the
residuals inside and on walls. That estimates the error's energy. Values matter more than slopes
here, so with Dirichlet parts or point sources η² is weighted by h. In 3-d a point source or a jump
in g would still take every cell, and the weight is h². The leaves that hold most of the sum are
refined (Dörfler 1996).
"""

from __future__ import annotations

import itertools

import numpy as np

from .._arguments import Floats, Integers
from ._equation import value_of
from ._solution import Solution
from ._splines import VALUE, jets
from ._tree import NONE, CellTree, refined

_POINTS_FOR_INDICATOR = 8
# A misfit of this fraction of the solution's range is taken for a jump in g.
_JUMP = 0.1


def estimate_errors(solution: Solution, rng: np.random.Generator) -> None:
    """Set `indicators`, η² h^`power` for each octant of each leaf, and v's `range`."""
    tree = solution.tree
    counts = np.full(len(tree.leaves), float(_POINTS_FOR_INDICATOR))
    samples, misfits = solution.scatter(counts, rng)
    cells = tree.leaves[samples.owners]
    h = tree.widths(cells)
    k = value_of(solution.equation.diffusivity, samples.points, tree.piece_material[samples.pieces])
    is_inside = samples.facets == NONE
    is_dirichlet = ~is_inside & solution.equation.is_dirichlet[samples.facets]
    factors = np.select([is_inside, is_dirichlet], [h * h / (16 * k), 4 * k / h], h / (4 * k))

    upper = samples.points / h[:, None] - tree.position[cells] > 0.5
    octants = 8 * samples.owners + upper @ [1, 2, 4]
    energies = factors * samples.weights * misfits**2
    values = jets(tree, solution.splines.nodes, solution.values, samples.pieces, samples.points)
    solution.range = float(np.ptp(values[:, VALUE]))
    has_jump = np.abs(misfits[is_dirichlet]).max(initial=0.0) > _JUMP * solution.range
    has_points = solution.equation.bumps is not None
    is_singular = tree.dim == 3 and (has_jump or has_points)
    solution.power = 2 if is_singular else int(is_dirichlet.any() or has_points)
    energies *= h**solution.power
    solution.indicators = np.bincount(octants, energies, 8 * len(counts)).reshape(-1, 8)


def refined_tree(solution: Solution, marked_share: float, limits: tuple[float, float]) -> CellTree:
    """Refine the leaves that hold `marked_share` of the indicators, within these shares of all.

    A new spline needs three small cells along each axis. So all the cells about the leaf's
    worst corner are split.
    """
    tree = solution.tree
    indicators = solution.indicators.sum(axis=1)
    order = np.argsort(-indicators, kind="stable")
    count = 1 + np.searchsorted(np.cumsum(indicators[order]), marked_share * indicators.sum())
    fewest, most = np.multiply(limits, len(order))
    marked = order[: int(np.clip(count, fewest, most)) + 1]
    octants = np.argmax(solution.indicators[marked], axis=1)
    corners = (octants[:, None] >> np.arange(3)) & 1  # Bit k of an octant is its side on axis k.
    return split_around(tree, tree.leaves[marked], corners, [-0.5, 0.5])


def split_around(tree: CellTree, cells: Integers, local: Floats, offsets: list[float]) -> CellTree:
    """Split the cells of each one's level that lie at these offsets from its local point."""
    axes = [offsets] * tree.dim + [[0.0]] * (3 - tree.dim)
    shifts = np.array(list(itertools.product(*axes)))
    local = (local[:, None] + shifts).reshape(-1, 3)
    cells = cells.repeat(len(shifts))
    points = tree.points(cells, local)
    is_in_root = ((points >= 0) & (points < 1)).all(axis=1)
    return refined(tree, points[is_in_root], tree.level[cells[is_in_root]] + 1)
