"""Galerkin's solution v on one tree, and its residual."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arguments import Floats, Integers
from ._elements import Blocks, LeafElements
from ._equation import Equation
from ._facets import UnfitError
from ._frontal import Factorisation
from ._interfaces import Sides
from ._quadrature import Summing
from ._queries import locate, pieces_at
from ._short_walks import GridSamples
from ._splines import VALUE, Splines, global_matrix, jets
from ._tree import NONE, SKIN, CellTree, fragments_of

# Passes refine the solution until one changes it by under these fractions of its range and level.
_SETTLED = 1e-7, 1e-13
_MOST_PASSES = 8
# Enough to tell the size of quadrature's error to a factor of two.
_DRAWS_OF_SIGNS = 4
# Of a cell: the depth at which an interface's residual weighs in the indicator as a wall's does.
_DEPTH = 1 / 8
# A sink below this fraction of the matrix's trace is lost in its rounding.
_WEAKEST_SINK = 1e-12
# The relative rounding error of v's coefficients.
_ROUNDING = 2 * float(np.finfo(np.float64).eps)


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
        self._errors = elements.errors
        self._capacity_errors = elements.capacity_errors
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

        self._find_values(elements)
        penalty = -splines.at_nodes(self.penalties.pieces, self.imbalance(self.penalties))
        self.from_penalty = self.solve(penalty[:, None])[:, 0]
        # The penalty's part of a flux is no error of v's: it makes the flux that of the equations.
        terms = self.terms
        self.totals = Summing(terms.totals, equation.n_totals) @ terms.constants
        self.totals += self.in_totals(terms.weights, self.values)
        self.totals += self.in_totals(terms.responses, self.from_penalty)

    def _find_values(self, elements: LeafElements) -> None:
        """By iterative refinement.

        With a weak sink, or in a good conductor among poor ones, u is a constant plus a little, and
        the matrix's rounding rivals the losses that set the constant. `imbalance` has no such
        rounding, so each further pass undoes most of it.
        """
        splines = self.splines
        steady = elements.plain, elements.penalties
        capacities = elements.capacities
        loads = np.sum([splines.at_nodes(each.pieces, each.loads) for each in steady], axis=0)
        self.load = splines.prolongation.T @ loads
        self.values = np.zeros(splines.n_nodes)
        central_nodes = splines.central_nodes[elements.plain.pieces]
        for _ in range(_MOST_PASSES):
            change = self.solve(loads[:, None])[:, 0]
            self.values += change
            values = self.values[central_nodes]
            allowed = np.dot(_SETTLED, [np.ptp(values), np.abs(values).max()])
            if np.abs(change[central_nodes]).max() <= allowed:
                break
            loads = self.equation.shift * splines.at_nodes(
                capacities.pieces, self.imbalance(capacities)
            )
            loads += sum(splines.at_nodes(each.pieces, self.imbalance(each)) for each in steady)

    def _factorised(self, matrix: sparse.csr_array) -> Factorisation:
        factors = Factorisation(matrix, self.splines.supports, self.equation.is_symmetric)
        self._check(factors.peak_bytes)
        try:
            factors.factorise()
        except np.linalg.LinAlgError as error:
            raise UnfitError("its equations are singular") from error
        return factors

    def values_at(self, points: Floats) -> Floats:
        pieces = locate(self.tree, points)
        return jets(self.tree, self.splines.nodes, self.values, pieces, points)[:, VALUE]

    def in_totals(self, factors: Floats, coefficients: Floats) -> Floats:
        """What coefficients at the nodes, or columns of them, add to each total.

        The factors are the `weights` or the `responses` of its terms.
        """
        nodes = self.splines.nodes[self.terms.pieces]
        starts = nodes.shape[1] * np.arange(len(nodes) + 1)
        shape = len(nodes), self.splines.n_nodes
        by_term = sparse.csr_array((factors.ravel(), nodes.ravel(), starts), shape)
        return Summing(self.terms.totals, self.equation.n_totals) @ (by_term @ coefficients)

    def total_roundings(self, values: Floats) -> Floats:
        """For v with these coefficients. In a good conductor a flux rests on their last digits."""
        return _ROUNDING * self.in_totals(np.abs(self.terms.weights), np.abs(values))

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
        local = self.values[self.splines.nodes[blocks.columns]]
        levels = self.values[self.splines.central_nodes[blocks.pieces], None]
        products = np.einsum("pij,pj->pi", blocks.matrices, local - levels)
        return blocks.loads - levels * blocks.sinks - products

    def sampled_errors(self) -> tuple[Integers, Floats]:
        """Some pieces, and for each a sample of the error that quadrature leaves in its load."""
        of_capacity = self.equation.shift * self.imbalance(self._capacity_errors)
        pieces = np.append(self._errors.pieces, self._capacity_errors.pieces)
        return pieces, np.vstack([self.imbalance(self._errors), of_capacity])

    def quadrature_error(self, rng: np.random.Generator) -> float:
        """The RMS that quadrature adds to v, from a few draws of its signs."""
        pieces, errors = self.sampled_errors()
        if not len(pieces):
            return 0.0
        signs = rng.choice([-1.0, 1.0], (_DRAWS_OF_SIGNS, len(errors), 1))
        loads = [self.splines.at_nodes(pieces, each * errors) for each in signs]
        nodes = self.splines.central_nodes[self.tree.piece_start[self.tree.leaves]]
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
    return global_matrix(splines, [(x.pieces, x.columns, x.matrices) for x in blocks])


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
    rows = np.flatnonzero(samples.is_on(equation.is_interface))
    points = samples.points[rows]
    sides = Sides(equation, tree, points, samples.facets[rows], samples.depths[rows], is_adjoint)
    forms[rows], beyond = sides.residual_forms()
    return [own, (rows, sides.pieces[1], points, beyond)]


def repeated(counts: Floats, rng: np.random.Generator) -> Integers:
    """Each index, as often as its count on average: systematic sampling."""
    ends = np.floor(np.cumsum(counts) + rng.random()).astype(np.int64)
    return np.repeat(np.arange(len(counts)), np.diff(ends, prepend=0))


class FloatingBodies:
    """The solution of mean zero, on each body that has only fluxes on its boundary and no killing.

    The matrix of such a *floating* body has the constants in its null space. Doubling one diagonal
    entry, in place, makes it definite, and changes no solution whose load sums to 0. So a uniform
    source first takes the load's sum away, and the mean is subtracted afterwards.

    Attributes
    ----------
    constants : ndarray of shape (n_nodes, n_bodies)
        The function that is 1 on each.
    means : ndarray of shape (n_nodes, n_bodies)
        The mean of each node's spline over each.
    volumes : ndarray
        The user's.
    """

    def __init__(
        self, equation: Equation, splines: Splines, elements: LeafElements, matrix: sparse.csr_array
    ) -> None:
        labels = connected_components(matrix, directed=False)[1]
        diagonal = matrix.diagonal()
        losses = np.bincount(labels, matrix.sum(axis=1))
        bodies = np.flatnonzero(np.abs(losses) <= _WEAKEST_SINK * np.bincount(labels, diagonal))
        is_within = labels[:, None] == bodies
        self.constants = splines.prolongation @ is_within.astype(float)

        blocks = elements.plain, elements.penalties
        sinks = sum(splines.at_nodes(each.pieces, np.abs(each.sinks)) for each in blocks)
        if (sinks @ self.constants).any():
            raise UnfitError("a piece of it has next to no sink")
        if len(bodies) and not equation.problem.floating:
            raise UnfitError("a piece of it has no sink")

        terms = elements.terms.take(elements.terms.totals < equation.n_materials)
        integrals = splines.at_nodes(terms.pieces, terms.weights)[:, None] * self.constants
        self.volumes = integrals.sum(axis=0)
        self.means = integrals / self.volumes
        for pinned in np.argmax(diagonal[:, None] * is_within, axis=0):
            matrix[pinned, pinned] *= 2

    def solve(self, solve: Callable[[Floats], Floats], loads: Floats) -> Floats:
        values = solve(loads - self.means @ (self.constants.T @ loads))
        return values - self.constants @ (self.means.T @ values)
