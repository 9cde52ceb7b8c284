"""Corrects Galerkin's solution v by short walks, with their long-range part solved on the grid.

Let S[w] be the expected sum of w's residual along a short walk, and let

    R(w) = ∫ r w + ∫_walls ρ w − ∫_Dirichlet (g − v) k ∂ₙw

be v's residual against w. What a walk leaves of the error, u − v − S[v], has been smoothed by the
walk, so the splines φᵢ can carry it:

    u(x) ≈ v(x) + S[v](x) + Σ cᵢ φᵢ(x),    A c = b,    bᵢ = R(φᵢ) + R(S*[φᵢ]),

where S* is the sum for the adjoint problem with no data. A is factorised already.

- *Backward* walks from x give S[v](x).
- R(φᵢ) is Nitsche's penalty on v − g, as v solves Galerkin's equations.
- *Forward* walks give R(S*[φᵢ]) for every i at once. They start from v's residual, and deposit the
  residuals of the splines that they meet. The noise is so a product of two residuals, and does not
  grow as the Biot number falls. A misfit in g is a dipole: a walk from a depth δ with the mass
  (g − v) k dA/δ, and the opposite mass on the boundary. An interface starts a walk on each side.

Forward walks run in batches, whose scatter is the noise of c. The same walks give each total's
part of S[v], so that its noise cancels against that of c.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.utils import gen_batches

from .._arguments import Floats, Integers
from ..sampling import Words
from ._equation import Equation
from ._interfaces import Sides
from ._quadrature import Summing
from ._queries import locate, strictly_inside
from ._refinement import Indicators
from ._short_walks import GridSamples, Law, ShortWalks, dipole_depths, law_of
from ._solution import Solution, repeated, residuals, sampled_forms
from ._splines import GRADIENT, VALUE, deposit, forms_of_columns, jets
from ._tree import NONE, CellTree, cells_at

#: The `ddof` for n batches. Student's t has the variance (n − 1)/(n − 3), which this brings to 1.
STUDENT = 3
# A dipole's walk ends within this fraction of its first depth.
_DIPOLE_SHELL = 1 / 64
# Each leaf offers this many points of its residual to each batch, at least.
_LEAST_CANDIDATES = 0.5
# Points on each leaf's boundary, for the error that the facets' areas cause.
_POINTS_FOR_AREAS = 8.0
# Batches run together up to this many leaves in all: a small one's calls cost more than its walks.
_LEAVES_AT_ONCE = 2**15


class CorrectedValues(NamedTuple):
    """Corrected values or gradients, with one column for each component."""

    values: Floats
    corrections: Floats
    #: Of Σ cᵢ φᵢ, from the scatter of the batches of forward walks.
    grid_variances: Floats
    #: Of one backward walk.
    walk_variances: Floats
    #: The square of those walks' mean.
    short_squares: Floats
    #: In proportion to what their variance is expected to be, from what the grid knows.
    expected_variances: Floats
    steps: Integers
    n_walks: int


class Corrections(NamedTuple):
    """Those of values or gradients at n points. The last axis is the component."""

    #: Σ cᵢ φᵢ, of shape (n, n_batches, c).
    batches: Floats
    #: S[v], of shape (n, n_walks, c).
    short: Floats
    steps: Integers

    def added_to(self, spline: Floats, local_squares: Floats | None = None) -> CorrectedValues:
        """From v and the `local_squares` of `Indicators` at the points.

        Without those, the variance of the forward walks stands in: it is large in the same places.
        """
        short = self.short.mean(axis=1)
        corrections = self.batches.mean(axis=1) + short
        grid_variances = self.batches.var(axis=1, ddof=STUDENT) / self.batches.shape[1]
        return CorrectedValues(
            spline + corrections,
            corrections,
            grid_variances,
            self.short.var(axis=1, ddof=1),
            short**2,
            grid_variances if local_squares is None else local_squares,
            self.steps,
            self.short.shape[1],
        )


class Places(NamedTuple):
    """Points in the grid's coordinates, their pieces, and where their walks start.

    A point may lie just beyond the facets of a curved face. Splines are read there all the same.
    """

    points: Floats
    pieces: Integers
    starts: Floats


class Totals(NamedTuple):
    """A row for each total: v's, each batch's correction, and what errors of area add."""

    values: Floats
    corrections: Floats
    area_errors: Floats


@dataclass(frozen=True, eq=False)
class Corrected:
    """A grid's spline and its correction: all that is kept of it, and stored under these names.

    Attributes
    ----------
    values : ndarray of shape (n_nodes,)
        v's coefficients.
    corrections : ndarray of shape (n_nodes, n_batches)
        c, from each batch.
    totals, total_corrections : ndarray of shape (n_totals,) and (n_totals, n_batches)
        v's totals, in the order of `Equation.total_rows`, and each batch's correction of them.
    area_errors, total_area_errors : ndarray of shape (n_nodes,) and (n_totals,)
        What the facets' errors of area add to u and to the totals.
    local_squares : ndarray of shape (n_nodes,)
        Those of `Indicators`.
    budget : float
        The steps of a walk on the coarsest leaves.
    """

    equation: Equation
    tree: CellTree
    nodes: Integers
    values: Floats
    corrections: Floats
    totals: Floats
    total_corrections: Floats
    area_errors: Floats
    total_area_errors: Floats
    local_squares: Floats
    budget: float

    @cached_property
    def _law(self) -> Law:
        return law_of(self.equation, self.tree, self.budget, is_adjoint=False)

    def totals_at(self, time: float | None) -> Totals:
        """They are the same at any time."""
        return Totals(self.totals, self.total_corrections, self.total_area_errors)

    def _materials_at(self, points: Floats) -> Integers:
        """By the true shapes, in the cells that an interface may cut. Elsewhere NONE."""
        materials = np.full(len(points), NONE)
        if self.equation.has_interfaces:
            rows = np.flatnonzero(self.tree.is_cut(cells_at(self.tree, points)))
            materials[rows] = self.equation.materials_at(points[rows])
        return materials

    def pieces_at(self, points: Floats) -> Integers:
        return locate(self.tree, points, materials=self._materials_at(points))

    def places(self, points: Floats) -> Places:
        materials = self._materials_at(points)
        starts = strictly_inside(self.tree, points, materials)
        return Places(points, locate(self.tree, starts, materials=materials), starts)

    def evaluated(
        self, columns: Floats, points: Floats, pieces: Integers, for_gradient: bool
    ) -> Floats:
        """The values (n, m, 1), or the user's gradients (n, m, d), of m columns of coefficients."""
        units = np.eye(5)[GRADIENT if for_gradient else [VALUE]]
        forms = (np.tile(unit, (len(points), 1)) for unit in units[: self.tree.dim])
        found = np.dstack(
            [forms_of_columns(self.tree, self.nodes, columns, pieces, points, x) for x in forms]
        )
        return self.equation.gradients_to_user(found) if for_gradient else found

    def smooth(self, points: Floats) -> Floats:
        """v, in the user's coordinates. Without S[v], Σ cᵢ φᵢ would add more spikes than digits."""
        points = self.equation.from_user(points)
        values = jets(self.tree, self.nodes, self.values, self.pieces_at(points), points)
        return (values[:, VALUE, None] + self.equation.excess(points, False))[:, 0]

    def facet_errors(self, points: Floats, for_gradient: bool) -> Floats:
        """The error from facets in place of curved faces, which no finer grid would lessen.

        The points are the user's, and the result has a column for each component.
        """
        equation = self.equation
        if not equation.is_curved:
            return np.zeros((len(points), 1))
        points = equation.from_user(points)
        pieces = self.pieces_at(points)
        gradients = jets(self.tree, self.nodes, self.values, pieces, points)[:, GRADIENT]
        ripples = equation.ripples(points, equation.gradients_to_user(gradients), for_gradient)
        errors = self.evaluated(self.area_errors[:, None], points, pieces, for_gradient)
        return np.hypot(errors[:, 0], ripples)

    def answer(
        self, points: Floats, keys: Words, n_walks: int, for_gradient: bool
    ) -> CorrectedValues:
        """At points in the grid's coordinates. Gradients come in the user's."""
        places = self.places(points)
        spline = self.evaluated(self.values[:, None], points, places.pieces, for_gradient)[:, 0]
        spline += self.equation.excess(points, for_gradient)
        squares = self.evaluated(self.local_squares[:, None], points, places.pieces, False)[:, 0]
        return self.corrections_at(places, keys, n_walks, for_gradient).added_to(spline, squares)

    def backward_walks(
        self, places: Places, keys: Words, n_walks: int, for_gradient: bool
    ) -> ShortWalks:
        materials = self.tree.piece_material[places.pieces]
        return ShortWalks(
            self.tree, self._law, places.starts, materials, keys, n_walks, for_gradient=for_gradient
        )

    def corrections_at(
        self, places: Places, keys: Words, n_walks: int, for_gradient: bool
    ) -> Corrections:
        walks = self.backward_walks(places, keys, n_walks, for_gradient)
        sums = np.zeros(len(keys) * n_walks)
        for samples in walks:
            terms = residuals(self.equation, self.tree, self.nodes, self.values, samples)
            np.add.at(sums, samples.owners, samples.weights * terms)
        if for_gradient:
            sums = self.equation.gradients_to_user(sums[:, None] * walks.scores)
        batches = self.evaluated(self.corrections, places.points, places.pieces, for_gradient)
        return Corrections(batches, sums.reshape(len(keys), n_walks, -1), walks.steps)


class _ForwardSums(NamedTuple):
    """A row for each batch: R(S*[φᵢ]), each total's ∫S[v], and S[v]'s mean on floating bodies."""

    loads: Floats
    totals: Floats
    levels: Floats

    @classmethod
    def zeros(cls, solution: Solution, n_batches: int) -> _ForwardSums:
        n_bodies = 0 if solution.floating is None else len(solution.floating.volumes)
        sizes = solution.splines.n_nodes, len(solution.totals), n_bodies
        return cls._make(np.zeros((n_batches, size)) for size in sizes)


def corrected(
    solutions: Sequence[Solution],
    scales: Sequence[float],
    indicators: Indicators,
    n_batches: int,
    n_walkers: int,
    budget: float,
    rng: np.random.Generator,
) -> list[Corrected]:
    """Solve A c = b for each of `n_batches` batches of `n_walkers` forward walks.

    The solutions share a tree, and their equations differ only in the reaction, which is greatest
    in the last. They also share all random numbers, so that most of the noise cancels in a
    difference of them. Their residuals attract walkers in proportion to `scales`.
    """
    laws = [law_of(each.equation, each.tree, budget, is_adjoint=True) for each in solutions]
    sums = [_ForwardSums.zeros(each, n_batches) for each in solutions]
    for group in gen_batches(n_batches, max(_LEAVES_AT_ONCE // len(indicators.weighted), 1)):
        size = group.stop - group.start
        starts = _draw_starts(solutions, scales, indicators, laws[-1], size, n_walkers, rng)
        seed = rng.integers(2**63)
        for solution, law, own in zip(solutions, laws, sums, strict=True):
            rows = _ForwardSums._make(each[group] for each in own)
            _walk_forward(solution, law, starts, rows, np.random.default_rng(seed))
    seed = rng.integers(2**63)
    return [
        _solve_batches(solution, own, indicators, budget, np.random.default_rng(seed))
        for solution, own in zip(solutions, sums, strict=True)
    ]


def _solve_batches(
    solution: Solution,
    sums: _ForwardSums,
    indicators: Indicators,
    budget: float,
    rng: np.random.Generator,
) -> Corrected:
    terms = solution.terms
    loads, short_totals, levels = sums
    n_batches, n_totals = short_totals.shape

    # The sample of each piece's error of quadrature joins the batches with random signs that sum
    # to 0. It adds its variance to their scatter, and nothing to their mean.
    pieces, errors = solution.sampled_errors()
    signs = _balanced_signs(len(errors), n_batches, rng)
    for load, own_signs in zip(loads, signs.T, strict=True):
        load += solution.splines.at_nodes(pieces, own_signs[:, None] * errors)
    area_load, area_totals = _area_error(solution, rng)
    solved = solution.solve(np.vstack([area_load, loads]).T)
    from_areas = solved[:, 0].copy()
    from_walks = solved[:, 1:]
    if solution.floating is not None:
        from_walks -= solution.floating.constants @ levels.T
    corrections = solution.from_penalty[:, None] + from_walks

    # The totals' own errors of quadrature join the batches in the same way.
    local = solution.values[solution.splines.nodes[terms.pieces]]
    errors = terms.errors + np.einsum("ti,ti->t", terms.error_weights, local)
    spread = np.sqrt(np.bincount(terms.totals, errors**2, n_totals))
    spread = spread[:, None] * _balanced_signs(n_totals, n_batches, rng)
    changes = solution.in_totals(terms.responses, solved)
    total_corrections = changes[:, 1:] + short_totals.T + spread
    return Corrected(
        solution.equation,
        solution.tree,
        solution.splines.nodes,
        solution.values,
        corrections,
        solution.totals,
        total_corrections,
        from_areas,
        area_totals + changes[:, 0],
        indicators.local_squares,
        budget,
    )


def _area_error(solution: Solution, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The load, and the direct change in the fluxes, from the inflow on the excess of area."""
    equation = solution.equation
    splines = solution.splines
    tree = solution.tree
    errors = equation.surface.area_errors * ~equation.is_dirichlet
    if not errors.any():
        return np.zeros(splines.n_nodes), np.zeros(equation.n_totals)
    samples = solution.points(np.full(len(tree.leaves), _POINTS_FOR_AREAS), rng)
    samples = samples.take(samples.is_on(errors > 0))
    derivatives = jets(tree, splines.nodes, solution.values, samples.pieces, samples.points)
    inflows = equation.boundary_data(samples.points, samples.facets)
    inflows -= equation.transfers(samples.points, samples.facets) * derivatives[:, VALUE]
    outflows = equation.boundary_forms(samples.points, samples.facets, is_adjoint=False)
    inflows -= equation.is_interface[samples.facets] * np.einsum("ni,ni->n", outflows, derivatives)

    masses = samples.weights * errors[samples.facets] * inflows
    fluxes = equation.total_rows(equation.surface.parts[samples.facets])[1]
    totals = Summing(fluxes, equation.n_totals, equation.flux_scale) @ masses
    return splines.of_masses(tree, samples.pieces, samples.points, masses), totals


def _balanced_signs(n: int, n_batches: int, rng: np.random.Generator) -> Floats:
    """Rows of ±√(n_batches − 1), whose mean is 0 with a standard error of 1."""
    signs = np.tile([1.0, -1.0], (n, n_batches // 2))
    return np.sqrt(n_batches - 1) * rng.permuted(signs, axis=1)


def _walk_forward(
    solution: Solution,
    law: Law,
    starts: GridSamples,
    sums: _ForwardSums,
    rng: np.random.Generator,
) -> None:
    """Add to the sums. The starts' owners are their batches."""
    equation = solution.equation
    tree = solution.tree
    nodes = solution.splines.nodes
    floating = solution.floating
    loads, totals, levels = sums

    def add(samples: GridSamples) -> None:
        """With the masses in their weights, and their batches as owners."""
        for rows, pieces, points, forms in sampled_forms(equation, tree, samples, is_adjoint=True):
            forms *= samples.weights[rows, None]
            deposit(tree, nodes, loads, samples.owners[rows], pieces, points, forms)
        _add_to_totals(equation, tree, samples, totals)
        if floating is not None:
            times = equation.volume_scale * samples.weights * (samples.facets == NONE)
            in_bodies = floating.constants[nodes[samples.pieces, 0]] / floating.volumes
            np.add.at(levels, samples.owners, times[:, None] * in_bodies)

    is_paired = starts.is_on(equation.is_interface)
    pairs = _start_pairs(solution, starts.take(is_paired), loads)
    starts = starts.take(~is_paired)
    starts = starts.replace(weights=starts.weights * _masses(solution, starts))
    dipoles = starts.take(starts.depths > 0)
    add(dipoles.replace(weights=-dipoles.weights))  # Their halves on the boundary.

    starts = GridSamples.joined(starts, pairs)
    points = starts.points - starts.depths[:, None] * equation.normals[starts.facets]
    keys = rng.integers(2**64, size=len(points), dtype=np.uint64)
    shells = np.where(starts.depths > 0, _DIPOLE_SHELL * starts.depths, 1.0)
    materials = tree.piece_material[starts.pieces]
    for samples in ShortWalks(tree, law, points, materials, keys, shells=shells):
        weights = samples.weights * starts.weights[samples.owners]
        add(samples.replace(owners=starts.owners[samples.owners], weights=weights))


def _masses(solution: Solution, starts: GridSamples) -> Floats:
    """For a unit of volume or area: the residual, times k/δ on a Dirichlet part."""
    equation = solution.equation
    masses = residuals(equation, solution.tree, solution.splines.nodes, solution.values, starts)
    rows = np.flatnonzero(starts.is_on(equation.is_dirichlet))
    masses[rows] *= equation.diffusivity_on(starts.points[rows], starts.facets[rows])
    masses[rows] /= starts.depths[rows]
    return masses


def _start_pairs(solution: Solution, starts: GridSamples, loads: Floats) -> GridSamples:
    """The two walkers of each start on an interface. It adds `Sides.deposits` to the loads."""
    if not len(starts):
        return starts
    tree = solution.tree
    nodes = solution.splines.nodes
    place = (solution.equation, tree, starts.points, starts.facets, starts.depths)
    sides = Sides(*place, is_adjoint=False)
    adjoint = Sides(*place, is_adjoint=True)
    found = np.array([jets(tree, nodes, solution.values, x, starts.points) for x in sides.pieces])
    masses = sides.residuals(found)
    forms = adjoint.deposits(found, masses, solution.compliances, sides)
    # Both twins are sampled, so each start stands for half.
    weights = starts.weights / 2
    walkers = []
    for side, pieces in enumerate(sides.pieces):
        weighted = forms[side] * weights[:, None]
        deposit(tree, nodes, loads, starts.owners, pieces, starts.points, weighted)
        own = weights * masses[side]
        walkers.append(starts.replace(facets=sides.facets[side], pieces=pieces, weights=own))
    return GridSamples.joined(*walkers)


def _draw_starts(
    solutions: Sequence[Solution],
    scales: Sequence[float],
    indicators: Indicators,
    law: Law,
    n_batches: int,
    n_walkers: int,
    rng: np.random.Generator,
) -> GridSamples:
    """Points weighted by the volume or area that they stand for, with the depths of dipoles.

    They are drawn from candidates, each in proportion to its mass times the scatter of what it will
    deposit. That of a dipole goes as the root of its depth, as most of those walks end or cross at
    once. The starts' owners are their batches, and no two batches draw from the same candidate.
    """
    equation = solutions[0].equation
    tree = solutions[0].tree
    errors = np.sqrt(indicators.weighted)
    counts = np.maximum(_LEAST_CANDIDATES, n_walkers * errors / max(errors.sum(), 1e-300))
    candidates = solutions[0].points(n_batches * counts, rng)
    widths = tree.widths(tree.leaves)[candidates.owners]
    # Dealt in turn, so that each batch has some of every leaf.
    batches = np.arange(len(candidates)) % n_batches
    candidates = candidates.replace(owners=batches, depths=_depths(equation, tree, law, candidates))
    scatters = widths ** (indicators.power / 2)
    scatters *= np.where(candidates.depths > 0, np.sqrt(candidates.depths / widths), 1.0)

    def sizes_of(starts: GridSamples) -> Floats:
        return np.dot(scales, [np.abs(_masses(each, starts)) for each in solutions])

    # On an interface, it is the mean size of the two sides.
    sizes = sizes_of(candidates)
    paired = np.flatnonzero(candidates.is_on(equation.is_interface))
    twins = equation.surface.twins[candidates.facets[paired]]
    pieces = locate(tree, candidates.points[paired], twins)
    sizes[paired] += sizes_of(candidates.take(paired).replace(facets=twins, pieces=pieces))
    sizes[paired] /= 2

    counts = candidates.weights * sizes * scatters
    counts *= n_batches * n_walkers / max(counts.sum(), 1e-300)
    order = np.argsort(batches.astype(np.uint8), kind="stable")
    drawn = order[repeated(counts[order], rng)]
    weights = n_batches * candidates.weights[drawn] / counts[drawn]
    return candidates.take(drawn).replace(weights=weights)


def _depths(equation: Equation, tree: CellTree, law: Law, starts: GridSamples) -> Floats:
    """Of the dipoles on Dirichlet parts, and on interfaces, where both sides must have room."""
    labels = np.where(equation.is_interface, equation.condition_labels, equation.surface.parts)
    depths = np.zeros(len(starts))
    rows = np.flatnonzero(starts.is_on(equation.is_dirichlet | equation.is_interface))
    depths[rows] = dipole_depths(tree, law, labels, starts.points[rows], starts.facets[rows])
    rows = np.flatnonzero(starts.is_on(equation.is_interface))
    twins = equation.surface.twins[starts.facets[rows]]
    beyond = dipole_depths(tree, law, labels, starts.points[rows], twins)
    depths[rows] = np.minimum(depths[rows], beyond)
    return depths


def _add_to_totals(
    equation: Equation, tree: CellTree, samples: GridSamples, totals: Floats
) -> None:
    """By symmetry, ∫S[v] over a set is the forward walks' weighted time in it."""

    def add(batches: Integers, columns: Integers, amounts: Floats) -> None:
        places = batches * totals.shape[1] + columns
        totals[:] += np.bincount(places, amounts, totals.size).reshape(totals.shape)

    is_inside = samples.facets == NONE
    times = equation.volume_scale * samples.weights * is_inside
    add(samples.owners, tree.piece_material[samples.pieces], times)
    samples = samples.take(~is_inside)
    is_dirichlet = equation.is_dirichlet[samples.facets]
    means, fluxes = equation.total_rows(equation.surface.parts[samples.facets])
    areas = np.where(is_dirichlet, 0.0, equation.stretch[samples.facets])
    losses = np.where(is_dirichlet, 1.0, equation.transfers(samples.points, samples.facets))
    add(samples.owners, means, samples.weights * areas)
    add(samples.owners, fluxes, -equation.flux_scale * samples.weights * losses)
