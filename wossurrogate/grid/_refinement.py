"""Where to refine a grid, and what its error bar will be, from samples of its residual.

A leaf's error indicator is  η² = h²∫r²/16k + h∫ρ²/4k + (4k/h)∫(g − v)²,  with r and ρ the
residuals inside and on walls. That estimates the error's energy, so Σ η²/k is about ∫|∇e|², and
Σ η²h²/k about ∫e². The noise of short walks is in proportion, which gives a forecast of the bar.

Values matter more than slopes here, so with Dirichlet parts or point sources η² is weighted by h.
In 3-d a point source or a jump in g would still take every cell, and the weight is h². The leaves
that hold most of the sum are refined (Dörfler 1996).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import borrowed, kernel
from ._equation import Equation, value_of
from ._facets import row
from ._queries import nearest_facet
from ._short_walks import GridSamples
from ._splines import VALUE, Splines, jets
from ._tree import NEAR, NONE, CellTree, split_around


@dataclass(frozen=True)
class Marking:
    """Set on the first hundred seeds of `benchmarks/ordinary`."""

    #: Samples in each leaf, and as many on its boundary.
    n_samples: float = 8.0
    #: An error beside a Dirichlet part fills little of its cell, so `errors` gives it this weight.
    dirichlet_weight: float = 1 / 16
    #: A misfit of this fraction of the solution's range is taken for a jump in g.
    jump: float = 0.1
    #: The leaves with this fraction of the indicators are marked, which halves the error…
    marked_share: float = 0.9
    #: …but this fraction of all at least, so that one singular point cannot stall the rest, and
    #: at most, so that a rung does not overshoot the aim by far.
    marked_leaves: tuple[float, float] = (0.03, 0.15)
    #: On a small grid a rung costs the same whatever it adds, so it marks this many at least.
    least_marked: int = 40
    #: A leaf is split twice if its indicator is this many times the least that is marked.
    twice_marked: float = 30.0


@dataclass(frozen=True, eq=False)
class Indicators:
    """What samples of the residual say of a solution's error.

    Attributes
    ----------
    weighted : ndarray
        η² h^`power`, for each leaf.
    worst : ndarray of shape (n_leaves, 3)
        Each leaf's sample with the most of that.
    local_squares : ndarray of shape (n_nodes,)
        A spline that is about e² at each point: Σ η²/(k hᵈ⁻²) over the cells round it.
    range : float
        v's, over the samples.
    errors : tuple of two floats
        The roots of the means of η²h²/k and of η²/k over the domain, in the user's units.
    variation : float
        1 − least k/greatest k within a piece, on average over the error's energy.
    """

    weighted: Floats
    power: int
    worst: Floats
    local_squares: Floats
    range: float
    errors: tuple[float, float]
    variation: float


class Approximate(Protocol):
    """A `Solution`, or the `Evolution` of a transient."""

    tree: CellTree
    splines: Splines
    values: Floats

    @property
    def equation(self) -> Equation: ...

    def scatter(self, counts: Floats, rng: np.random.Generator) -> tuple[GridSamples, Floats]: ...


def estimate_errors(
    solution: Approximate, marking: Marking, rng: np.random.Generator
) -> Indicators:
    tree = solution.tree
    equation = solution.equation
    leaves = tree.leaves
    samples, misfits = solution.scatter(np.full(len(leaves), marking.n_samples), rng)
    h = tree.widths(leaves)[samples.owners]
    k = value_of(equation.diffusivity, samples.points, tree.piece_material[samples.pieces])
    is_inside = samples.facets == NONE
    is_dirichlet = samples.is_on(equation.is_dirichlet)
    scales = _scales(tree, equation.is_dirichlet, leaves[samples.owners], samples.points, is_inside)
    factors = np.select([is_inside, is_dirichlet], [scales**2 / (16 * k), 4 * k / h], h / (4 * k))
    # Each sample's term in its leaf's η²/k.
    energies = factors * samples.weights * misfits**2 / k

    # The forecasts give less weight to errors on a Dirichlet part, or beside one.
    squares = energies * np.where(is_dirichlet, marking.dirichlet_weight, 1.0)
    local_squares = _spread(solution, samples, squares * (scales / h**2) ** 2)
    squares[scales < h] *= marking.dirichlet_weight
    squares *= equation.volume_scale / equation.volumes.sum()
    errors = math.sqrt(squares @ scales**2), equation.slope_scale * math.sqrt(squares.sum())

    values = jets(tree, solution.splines.nodes, solution.values, samples.pieces, samples.points)
    spread = float(np.ptp(values[:, VALUE]))
    has_jump = np.abs(misfits[is_dirichlet]).max(initial=0.0) > marking.jump * spread
    power = _power_of_h(equation, bool(is_dirichlet.any()), has_jump)
    energies *= h**power
    weighted = np.bincount(samples.owners, energies, len(leaves)).astype(float)
    worst = _worst_points(tree, samples, energies)
    return Indicators(
        weighted, power, worst, local_squares, spread, errors, _variation(samples, k, energies)
    )


def _variation(samples: GridSamples, k: Floats, energies: Floats) -> float:
    least = np.full(samples.pieces.max() + 1, np.inf)
    greatest = np.zeros_like(least)
    np.minimum.at(least, samples.pieces, k)
    np.maximum.at(greatest, samples.pieces, k)
    variations = 1 - least[samples.pieces] / greatest[samples.pieces]
    return float(variations @ energies / max(energies.sum(), 1e-300))


def _power_of_h(equation: Equation, has_dirichlet: bool, has_jump: bool) -> int:
    """That by which η² is weighted."""
    has_points = equation.bumps is not None
    if equation.dim == 3 and (has_jump or has_points):
        return 2
    return 1 if has_dirichlet or has_points else 0


def _worst_points(tree: CellTree, samples: GridSamples, energies: Floats) -> Floats:
    """Each leaf's sample with the most energy, or its centre if it has none."""
    worst = tree.centres(tree.leaves)
    largest = np.zeros(len(worst))
    np.maximum.at(largest, samples.owners, energies)
    rows = np.flatnonzero(energies == largest[samples.owners])
    worst[samples.owners[rows]] = samples.points[rows]
    return worst


@kernel
def _scales(
    tree: CellTree, is_dirichlet: Booleans, cells: Integers, points: Floats, is_inside: Booleans
) -> Floats:
    """The h of each sample. Inside, it is at most four times the way to a Dirichlet part.

    The error vanishes there (Hardy's inequality), so a sliver's wild residual does little harm.
    """
    tree = borrowed(tree)
    scales = np.empty(len(cells))
    for i, cell in enumerate(cells):
        distance = NEAR / (1 << tree.level[cell])
        if is_inside[i]:
            distance = nearest_facet(tree, is_dirichlet, cell, row(points, i), distance)[0]
        scales[i] = distance / NEAR
    return scales


def _spread(solution: Approximate, samples: GridSamples, masses: Floats) -> Floats:
    """The nodes' coefficients of Σ φᵢ(x) hᵢ⁴⁻ᵈ Σ mass · φᵢ(sample).

    hᵢ is the spline's own width, which beside a coarser leaf is more than the cell's.
    """
    splines = solution.splines
    sums = splines.of_masses(solution.tree, samples.pieces, samples.points, masses)
    widths = (splines.supports[:, 1, 0] - splines.supports[:, 0, 0]) / 3
    sizes = widths ** (4 - solution.tree.dim) * (splines.prolongation.T @ sums)
    return splines.prolongation @ sizes


def refined_tree(
    tree: CellTree, indicators: Indicators, marking: Marking, fraction: float = 1.0
) -> CellTree:
    """The tree with the worst leaves split: a `fraction` of the usual number.

    A new spline needs three small cells along each axis. So all the cells are split about the
    corner that is nearest to a marked leaf's worst sample.
    """
    order = np.argsort(-indicators.weighted, kind="stable")
    sizes = indicators.weighted[order]
    count = 1 + np.searchsorted(np.cumsum(sizes), marking.marked_share * sizes.sum())
    count = np.clip(count, *np.multiply(marking.marked_leaves, len(order)))
    count = min(max(int(fraction * count) + 1, marking.least_marked), len(order))
    n_twice = np.count_nonzero(sizes > marking.twice_marked * sizes[count - 1])

    marked = np.concatenate([order[:count], order[:n_twice]])
    levels = tree.level[tree.leaves[marked]]
    levels[count:] += 1
    return split_around(tree, indicators.worst[marked], levels, [-0.5, 0.5])
