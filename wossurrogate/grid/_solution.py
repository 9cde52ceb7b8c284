"""Galerkin's solution v on one tree, its residual, and where to refine it.

A leaf's error indicator is  η² = h²∫r²/16k + h∫ρ²/4k + (4k/h)∫(g − v)²,  with r and ρ the
residuals inside and on walls. That estimates the error's energy. Values matter more than slopes
here, so with Dirichlet parts or point sources η² is weighted by h. In 3-d a point source or a jump
in g would still take every cell, and the weight is h². The leaves that hold most of the sum are
refined (Dörfler 1996).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arguments import Floats, Integers
from ._elements import Blocks, LeafElements
from ._equation import Equation, value_of
from ._frontal import Factorisation
from ._short_walks import GridSamples
from ._splines import VALUE, Splines, jets
from ._surface import UnfitError
from ._tree import NONE, SKIN, CellTree, fragments_of, pieces_at, refined

_POINTS_FOR_INDICATOR = 8
# A misfit of this fraction of the solution's range is taken for a jump in g.
_JUMP = 0.1
# The solution is refined in passes if its level is over this many times its range.
_LEVEL_OVER_RANGE = 100
_MOST_PASSES = 3
_DRAWS_OF_SIGNS = 4


class Solution:
    """Assembles, factorises and solves the equations of these elements.

    `check` is told the bytes that the factors will take, and may raise. The first grid is also
    checked for a unique solution.

    Attributes
    ----------
    values : ndarray
        v's coefficient at each node.
    from_penalty : ndarray
        The part of v's correction that needs no walks: A⁻¹ penalty(v − g, φᵢ).
    totals : ndarray
        v's integrals and fluxes, in the order of `total_rows`.
    """

    def __init__(
        self,
        equation: Equation,
        tree: CellTree,
        splines: Splines,
        elements: LeafElements,
        check: Callable[[float], None],
        is_first: bool,
    ) -> None:
        self.equation = equation
        self.tree = tree
        self.splines = splines
        self.penalties = elements.penalties
        self.errors = elements.errors
        self.terms = elements.terms

        prolongation = splines.prolongation
        matrix = self._matrix(elements.plain) + self._matrix(elements.penalties)
        matrix = prolongation.T.tocsr() @ (matrix @ prolongation)
        if is_first and not _has_sinks(matrix):
            raise UnfitError("a piece of it has next to no sink")
        self.factors = Factorisation(matrix, splines.supports, equation.is_symmetric)
        check(self.factors.peak_bytes)
        try:
            self.factors.factorise()
        except np.linalg.LinAlgError as error:
            raise UnfitError("its equations are singular") from error
        # With a weak sink u is a large constant plus a little, and the matrix's rounding rivals
        # the sink. `imbalance` has no such rounding, so each further pass undoes most of it.
        self.values = np.zeros(splines.n_nodes)
        centre = splines.nodes.shape[1] // 2
        for _ in range(_MOST_PASSES):
            loads = self.at_nodes(elements.plain.pieces, self.imbalance(elements.plain))
            loads += self.at_nodes(self.penalties.pieces, self.imbalance(self.penalties))
            self.values += self.solve(loads[:, None])[:, 0]
            typical = np.quantile(
                self.values[splines.nodes[elements.plain.pieces, centre]], [0.1, 0.9]
            )
            if np.abs(typical).max() <= _LEVEL_OVER_RANGE * np.ptp(typical):
                break

        penalty = -self.at_nodes(self.penalties.pieces, self.imbalance(self.penalties))
        self.from_penalty = self.solve(penalty[:, None])[:, 0]

        # The penalty's share of a flux is no error of v's: it makes the flux that of the equations.
        terms = self.terms
        nodes = splines.nodes[terms.pieces]
        sums = np.einsum("ti,ti->t", terms.weights, self.values[nodes])
        sums += np.einsum("ti,ti->t", terms.responses, self.from_penalty[nodes])
        self.totals = np.bincount(terms.totals, terms.constants + sums).astype(float)

    def _matrix(self, blocks: Blocks) -> sparse.csr_array:
        """The global matrix: the blocks' rows are stacked, and then summed by node."""
        nodes = self.splines.nodes[blocks.pieces].astype(np.int32)
        n_nodes = self.splines.n_nodes
        n = nodes.shape[1]
        rows = np.arange(nodes.size + 1, dtype=np.int32)
        columns = nodes.repeat(n, axis=0).ravel()
        stacked = sparse.csr_array(
            (blocks.matrices.ravel(), columns, rows * n), (nodes.size, n_nodes)
        )
        summing = sparse.csc_array(
            (np.ones(nodes.size), nodes.ravel(), rows), (n_nodes, nodes.size)
        )
        return summing.tocsr() @ stacked

    def at_nodes(self, pieces: Integers, loads: Floats) -> Floats:
        """Sum loads on the splines of pieces into their nodes."""
        nodes = self.splines.nodes[pieces].ravel()
        return np.bincount(nodes, loads.ravel(), self.splines.n_nodes).astype(float, copy=False)

    def solve(self, loads: Floats) -> Floats:
        """Coefficients at the nodes, for each column of loads at the nodes."""
        prolongation = self.splines.prolongation
        return prolongation @ self.factors.solve(prolongation.T @ loads)

    def imbalance(self, blocks: Blocks) -> Floats:
        """load − matrix · v, for each block."""
        local = self.values[self.splines.nodes[blocks.pieces]]
        levels = local[:, local.shape[1] // 2, None]
        products = np.einsum("pij,pj->pi", blocks.matrices, local - levels)
        return blocks.loads - levels * blocks.sinks - products

    def quadrature_error(self, rng: np.random.Generator) -> float:
        """The RMS that quadrature adds to v, over v's range, from a few draws of its signs."""
        if not len(self.errors):
            return 0.0
        errors = self.imbalance(self.errors)
        signs = rng.choice([-1.0, 1.0], (_DRAWS_OF_SIGNS, len(errors), 1))
        loads = [self.at_nodes(self.errors.pieces, each * errors) for each in signs]
        pieces = self.tree.piece_start[self.tree.leaves]
        nodes = self.splines.nodes[pieces, self.splines.nodes.shape[1] // 2]
        effects = self.solve(np.transpose(loads))[nodes]
        return float(np.median(np.sqrt(np.mean(effects**2, axis=1))) / max(self.range, 1e-100))

    def scatter(self, counts: Floats, rng: np.random.Generator) -> tuple[GridSamples, Floats]:
        """Random points weighted by volume or area, and the residual at each.

        On average, each leaf has its count of them in its cell, and as many on its boundary. Their
        owners are the leaves' places in `tree.leaves`.
        """
        samples = GridSamples.joined(self._inside(counts, rng), self._on_boundary(counts, rng))
        return samples, residuals(
            self.equation, self.tree, self.splines.nodes, self.values, samples
        )

    def _inside(self, counts: Floats, rng: np.random.Generator) -> GridSamples:
        tree = self.tree
        owners = repeated(counts, rng)
        cells = tree.leaves[owners]
        local = np.zeros((len(owners), 3))
        local[:, : tree.dim] = rng.random((len(owners), tree.dim))
        pieces = pieces_at(tree, cells, local)
        weights = tree.widths(cells) ** tree.dim / counts[owners]
        facets = np.full(len(owners), NONE)
        return GridSamples(owners, tree.points(cells, local), facets, weights, pieces).take(
            pieces != NONE
        )

    @cached_property
    def _fragments(self) -> tuple[Integers, Integers, Integers, Floats]:
        return fragments_of(self.tree, self.tree.leaves)

    def _on_boundary(self, counts: Floats, rng: np.random.Generator) -> GridSamples:
        tree = self.tree
        fragments, cuts, owners, areas = self._fragments
        totals = np.bincount(owners, areas, len(counts))
        densities = counts / np.maximum(totals, 1e-300)

        drawn = repeated(areas * densities[owners], rng)
        owners = owners[drawn]
        cuts = cuts[drawn]
        cells = tree.leaves[owners]
        barycentric = rng.dirichlet(np.ones(tree.dim), len(drawn))
        local = np.einsum("nk,nki->ni", barycentric, tree.fragments[fragments[drawn], : tree.dim])
        facets = tree.cut_facet[cuts]
        points = tree.points(cells, local) - SKIN * self.equation.normals[facets]
        weights = tree.widths(cells) ** (tree.dim - 1) / densities[owners]
        return GridSamples(owners, points, facets, weights, tree.cut_piece[cuts])

    def estimate_errors(self, rng: np.random.Generator) -> None:
        """Set `indicators`, η² h^`power` for each octant of each leaf, and v's `range`."""
        tree = self.tree
        counts = np.full(len(tree.leaves), float(_POINTS_FOR_INDICATOR))
        samples, misfits = self.scatter(counts, rng)
        cells = tree.leaves[samples.owners]
        h = tree.widths(cells)
        k = value_of(self.equation.diffusivity, samples.points)
        is_inside = samples.facets == NONE
        is_dirichlet = ~is_inside & self.equation.is_dirichlet[samples.facets]
        factors = np.select([is_inside, is_dirichlet], [h * h / (16 * k), 4 * k / h], h / (4 * k))

        upper = samples.points / h[:, None] - tree.position[cells] > 0.5
        octants = 8 * samples.owners + upper @ [1, 2, 4]
        energies = factors * samples.weights * misfits**2
        values = jets(tree, self.splines.nodes, self.values, samples.pieces, samples.points)
        self.range = float(np.ptp(values[:, VALUE]))
        has_jump = np.abs(misfits[is_dirichlet]).max(initial=0.0) > _JUMP * self.range
        has_points = self.equation.bumps is not None
        is_singular = tree.dim == 3 and (has_jump or has_points)
        self.power = 2 if is_singular else int(is_dirichlet.any() or has_points)
        energies *= h**self.power
        self.indicators = np.bincount(octants, energies, 8 * len(counts)).reshape(-1, 8)

    def refined_tree(self, marked_share: float, limits: tuple[float, float]) -> CellTree:
        """Refine the leaves that hold `marked_share` of the indicators, within these shares of all.

        A new spline needs three small cells along each axis. So all the cells about the leaf's
        worst corner are split.
        """
        tree = self.tree
        indicators = self.indicators.sum(axis=1)
        order = np.argsort(-indicators, kind="stable")
        count = 1 + np.searchsorted(np.cumsum(indicators[order]), marked_share * indicators.sum())
        fewest, most = np.multiply(limits, len(order))
        marked = order[: int(np.clip(count, fewest, most)) + 1]
        octants = np.argmax(self.indicators[marked], axis=1)
        corners = (
            octants[:, None] >> np.arange(3)
        ) & 1  # Bit k of an octant is its side on axis k.
        return split_around(tree, tree.leaves[marked], corners, [-0.5, 0.5])


def _has_sinks(matrix: sparse.csr_array) -> bool:
    """Whether no connected part has constants in its null space: |1ᵀA1| > 10⁻¹² trace A."""
    labels = connected_components(matrix, directed=False)[1]
    losses = np.bincount(labels, matrix.sum(axis=1))
    return bool((np.abs(losses) > 1e-12 * np.bincount(labels, matrix.diagonal())).all())


def split_around(tree: CellTree, cells: Integers, local: Floats, offsets: list[float]) -> CellTree:
    """Split the cells of each one's level that lie at these offsets from its local point."""
    axes = [offsets] * tree.dim + [[0.0]] * (3 - tree.dim)
    shifts = np.array(list(itertools.product(*axes)))
    local = (local[:, None] + shifts).reshape(-1, 3)
    cells = cells.repeat(len(shifts))
    points = tree.points(cells, local)
    is_in_root = ((points >= 0) & (points < 1)).all(axis=1)
    return refined(tree, points[is_in_root], tree.level[cells[is_in_root]] + 1)


def residuals(
    equation: Equation, tree: CellTree, nodes: Integers, values: Floats, samples: GridSamples
) -> Floats:
    """The residual, at each sample, of the spline with these values at its nodes."""
    forms = equation.forms(samples.points, samples.facets)
    derivatives = jets(tree, nodes, values, samples.pieces, samples.points)
    return equation.data(samples.points, samples.facets) + np.einsum("ni,ni->n", forms, derivatives)


def repeated(counts: Floats, rng: np.random.Generator) -> Integers:
    """Each index, as often as its count on average: systematic sampling."""
    ends = np.floor(np.cumsum(counts) + rng.random()).astype(np.int64)
    return np.repeat(np.arange(len(counts)), np.diff(ends, prepend=0))
