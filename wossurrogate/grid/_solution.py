"""Galerkin's solution v on one tree, and its residual."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from .._arguments import Floats, Integers
from ._assembly import Couplings, global_matrix
from ._elements import Blocks, LeafElements
from ._equation import Equation
from ._floating import FloatingBodies
from ._frontal import Factorisation
from ._interfaces import Sides
from ._short_walks import GridSamples
from ._splines import VALUE, Splines, jets
from ._surface import UnfitError
from ._tree import NONE, SKIN, CellTree, fragments_of, locate, pieces_at

# The solution is refined in passes if its level is over this many times its range.
_LEVEL_OVER_RANGE = 100
_MOST_PASSES = 3
_DRAWS_OF_SIGNS = 4
# Of a cell: the depth at which an interface's residual weighs in the indicator as a wall's does.
_DEPTH = 1 / 8


class Solution:
    """Assembles, factorises and solves the equations of these elements.

    `check` is told the bytes that the factors will take, and may raise. Bodies with no sink are
    looked for if one `may_float`. A transient gives the function that makes its shifted `matrix`,
    and may then set `factors` to None: they are found again for each solve.

    Attributes
    ----------
    values : ndarray
        v's coefficient at each node.
    load : ndarray
        The right-hand side, for the unknowns.
    from_penalty : ndarray
        The part of v's correction that needs no walks: A⁻¹ penalty(v − g, φᵢ).
    totals : ndarray
        v's integrals and fluxes, in the order of `Equation.total_rows`.
    """

    def __init__(
        self,
        equation: Equation,
        tree: CellTree,
        splines: Splines,
        elements: LeafElements,
        check: Callable[[float], None],
        may_float: bool,
        matrix: Callable[[], sparse.csr_array] | None = None,
    ) -> None:
        self.equation = equation
        self.tree = tree
        self.splines = splines
        self.penalties = elements.penalties
        self.errors = elements.errors
        self.terms = elements.terms
        self.compliances = np.ones(len(tree.piece_cell))
        self.compliances[elements.compliances.pieces] = elements.compliances.values

        self._matrix = matrix
        self._check = check
        assembled = matrix() if matrix else matrix_of(splines, elements.plain, self.penalties)
        self.floating = None
        if may_float:
            bodies = FloatingBodies(equation, splines, elements, assembled)
            self.floating = bodies if len(bodies.volumes) else None
        self.factors: Factorisation | None = self._factorised(assembled)
        self.held_bytes = self.factors.held_bytes
        del assembled

        # With a weak sink u is a large constant plus a little, and the matrix's rounding rivals
        # the sink. `imbalance` has no such rounding, so each further pass undoes most of it.
        self.values = np.zeros(splines.n_nodes)
        centre = splines.nodes.shape[1] // 2
        parts = [
            (1.0, elements.plain),
            (1.0, self.penalties),
            (equation.shift, elements.capacities),
        ]
        loads = np.sum([self.at_nodes(x.pieces, x.loads) for _, x in parts], axis=0)
        self.load = splines.prolongation.T @ loads
        for _ in range(_MOST_PASSES):
            self.values += self.solve(loads[:, None])[:, 0]
            typical = np.quantile(
                self.values[splines.nodes[elements.plain.pieces, centre]], [0.1, 0.9]
            )
            if np.abs(typical).max() <= _LEVEL_OVER_RANGE * np.ptp(typical):
                break
            loads = np.sum(
                [w * self.at_nodes(x.pieces, self.imbalance(x)) for w, x in parts], axis=0
            )

        penalty = -self.at_nodes(self.penalties.pieces, self.imbalance(self.penalties))
        self.from_penalty = self.solve(penalty[:, None])[:, 0]

        # The penalty's share of a flux is no error of v's: it makes the flux that of the equations.
        terms = self.terms
        nodes = splines.nodes[terms.pieces]
        sums = np.einsum("ti,ti->t", terms.weights, self.values[nodes])
        sums += np.einsum("ti,ti->t", terms.responses, self.from_penalty[nodes])
        sums += terms.constants
        self.totals = np.bincount(terms.totals, sums, equation.n_totals).astype(float)

    def _factorised(self, matrix: sparse.csr_array) -> Factorisation:
        factors = Factorisation(matrix, self.splines.supports, self.equation.is_symmetric)
        self._check(factors.peak_bytes)
        try:
            factors.factorise()
        except np.linalg.LinAlgError as error:
            raise UnfitError("its equations are singular") from error
        return factors

    def values_at(self, points: Floats) -> Floats:
        pieces = locate(self.tree, points, np.full(len(points), NONE))
        return jets(self.tree, self.splines.nodes, self.values, pieces, points)[:, VALUE]

    def at_nodes(self, pieces: Integers, loads: Floats) -> Floats:
        """Sum loads on the splines of pieces into their nodes."""
        nodes = self.splines.nodes[pieces].ravel()
        return np.bincount(nodes, loads.ravel(), self.splines.n_nodes).astype(float, copy=False)

    def solve(self, loads: Floats) -> Floats:
        """Coefficients at the nodes, for each column of loads at the nodes."""
        if self.floating is None:
            return self._solve(loads)
        return self.floating.solve(self._solve, loads)

    def _solve(self, loads: Floats) -> Floats:
        factors = self.factors
        if factors is None:
            assert self._matrix is not None
            factors = self._factorised(self._matrix())
        prolongation = self.splines.prolongation
        return prolongation @ factors.solve(prolongation.T @ loads)

    def imbalance(self, blocks: Blocks) -> Floats:
        """load − matrix · v, for each block."""
        nodes = self.splines.nodes
        local = self.values[nodes[blocks.columns]]
        levels = self.values[nodes[blocks.pieces, nodes.shape[1] // 2], None]
        products = np.einsum("pij,pj->pi", blocks.matrices, local - levels)
        return blocks.loads - levels * blocks.sinks - products

    def quadrature_error(self, rng: np.random.Generator) -> float:
        """The RMS that quadrature adds to v, from a few draws of its signs."""
        if not len(self.errors):
            return 0.0
        errors = self.imbalance(self.errors)
        signs = rng.choice([-1.0, 1.0], (_DRAWS_OF_SIGNS, len(errors), 1))
        loads = [self.at_nodes(self.errors.pieces, each * errors) for each in signs]
        pieces = self.tree.piece_start[self.tree.leaves]
        nodes = self.splines.nodes[pieces, self.splines.nodes.shape[1] // 2]
        effects = self.solve(np.transpose(loads))[nodes]
        return float(np.median(np.sqrt(np.mean(effects**2, axis=1))))

    def points(self, counts: Floats, rng: np.random.Generator) -> GridSamples:
        """Random points, weighted by volume or area.

        On average, each leaf has its count of them in its cell, and as many on its boundary. Their
        owners are the leaves' places in `tree.leaves`.
        """
        return GridSamples.joined(self._inside(counts, rng), self._on_boundary(counts, rng))

    def scatter(self, counts: Floats, rng: np.random.Generator) -> tuple[GridSamples, Floats]:
        """Such points, and the residual at each."""
        samples = self.points(counts, rng)
        nodes = self.splines.nodes
        return samples, residuals(self.equation, self.tree, nodes, self.values, samples)

    def _inside(self, counts: Floats, rng: np.random.Generator) -> GridSamples:
        tree = self.tree
        owners = repeated(counts, rng)
        cells = tree.leaves[owners]
        local = np.zeros((len(owners), 3))
        local[:, : tree.dim] = rng.random((len(owners), tree.dim))
        pieces = pieces_at(tree, cells, local)
        weights = tree.widths(cells) ** tree.dim / counts[owners]
        facets = np.full(len(owners), NONE)
        points = tree.points(cells, local)
        samples = GridSamples(owners, points, facets, weights, pieces, np.zeros(len(owners)))
        return samples.take(pieces != NONE)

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
        depths = _DEPTH * tree.widths(cells)
        return GridSamples(owners, points, facets, weights, tree.cut_piece[cuts], depths)


def matrix_of(splines: Splines, *blocks: Blocks) -> sparse.csr_array:
    return global_matrix(splines, [Couplings(x.pieces, x.columns, x.matrices) for x in blocks])


def residuals(
    equation: Equation, tree: CellTree, nodes: Integers, values: Floats, samples: GridSamples
) -> Floats:
    """The residual, at each sample, of the spline with these values at its nodes."""
    materials = tree.piece_material[samples.pieces]
    found = equation.data(samples.points, samples.facets, materials)
    for rows, pieces, points, forms in sampled_forms(equation, tree, samples, is_adjoint=False):
        found[rows] += np.einsum("ni,ni->n", forms, jets(tree, nodes, values, pieces, points))
    return found


def sampled_forms(
    equation: Equation, tree: CellTree, samples: GridSamples, is_adjoint: bool
) -> list[tuple[Integers | slice, Integers, Floats, Floats]]:
    """The terms of the samples' residuals, as rows, pieces, points and forms.

    Every sample has one on its own piece, and one on an interface has a second beyond it.
    """
    materials = tree.piece_material[samples.pieces]
    forms = equation.forms(samples.points, samples.facets, materials, is_adjoint)
    own = (slice(None), samples.pieces, samples.points, forms)
    if not equation.has_interfaces:
        return [own]
    rows = np.flatnonzero((samples.facets != NONE) & equation.is_interface[samples.facets])
    points = samples.points[rows]
    sides = Sides(equation, tree, points, samples.facets[rows], samples.depths[rows], is_adjoint)
    forms[rows], beyond = sides.residual_forms()
    return [own, (rows, sides.pieces[1], points, beyond)]


def repeated(counts: Floats, rng: np.random.Generator) -> Integers:
    """Each index, as often as its count on average: systematic sampling."""
    ends = np.floor(np.cumsum(counts) + rng.random()).astype(np.int64)
    return np.repeat(np.arange(len(counts)), np.diff(ends, prepend=0))
