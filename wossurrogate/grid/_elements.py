"""Galerkin's equations on the pieces of leaves, with Dirichlet values imposed by Nitsche's method.

    ∫ k∇u·∇w + (v·∇u + c u − f) w  +  ∫_walls (α u − H) w
        − ∫_Dirichlet k ∂ₙu w + k ∂ₙw (u − g)  +  penalty(u − g, w)  =  0.

On each piece, penalty(u, w) = 2 ℓ(u)ᵀ K⁻¹ ℓ(w) + (4k/h + |v|) ∫ u w, where K is the piece's
stiffness matrix and ℓ(u)ᵢ = ∫ k u ∂ₙφᵢ. This lifted penalty (Lehrenfeld 2016) keeps the matrix
definite on a piece of any size and shape, with no constant to tune. `_interfaces` has the terms
between materials.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ._equation import Equation
from ._interfaces import InterfaceTerms
from ._moments import DataSizes, LeafBatch, Moments, Stiffness
from ._quadrature import Summing
from ._tree import CellTree

# A batch's moments then stay in the processor's cache.
_CUTS_AT_ONCE = {2: 8192, 3: 1536}


@dataclass(frozen=True, eq=False)
class Blocks(Record):
    """Terms of the equations, matrix · coefficients = load, on the splines of some pieces.

    The coefficients are those of `columns`: the same pieces, but across an interface.
    """

    pieces: Integers
    columns: Integers
    matrices: Floats
    loads: Floats
    #: matrix · 1, without the rounding of the terms that vanish on constants.
    sinks: Floats


@dataclass(frozen=True, eq=False)
class PieceValues(Record):
    pieces: Integers
    values: Floats


@dataclass(frozen=True, eq=False)
class TotalTerms(Record):
    """Terms of the totals, in the user's units. One is constant + weights · a piece's coefficients.

    `totals` says to which it belongs; see `Equation.total_rows`. A correction of the solution adds
    `responses` · its coefficients. The last two make a sample of the quadrature's error.
    """

    pieces: Integers
    totals: Integers
    constants: Floats
    weights: Floats
    responses: Floats
    errors: Floats
    error_weights: Floats


class LeafElements(NamedTuple):
    """The equations are `plain` + `penalties`. `errors` is a sample of their quadrature error."""

    plain: Blocks
    penalties: Blocks
    errors: Blocks
    terms: TotalTerms
    #: Those of `_interfaces`, if there are any interfaces.
    compliances: PieceValues
    #: ∫ C φᵢ φⱼ, if the problem has a capacity C, and a sample of its error.
    capacities: Blocks
    capacity_errors: Blocks

    def on_leaves(self, tree: CellTree) -> LeafElements:
        return LeafElements._make(x.take(tree.is_leaf[tree.piece_cell[x.pieces]]) for x in self)

    def extended(self, batches: Iterable[LeafElements]) -> LeafElements:
        """With the batches' rows. The arrays grow in place, so that no matrix is held twice."""
        tables = [{name: array.copy() for name, array in vars(kind).items()} for kind in self]
        sizes = [len(kind) for kind in self]
        for batch in batches:
            for k, kind in enumerate(batch):
                end = sizes[k] + len(kind)
                for name, array in tables[k].items():
                    if end > len(array):
                        array.resize((end + end // 8, *array.shape[1:]), refcheck=False)
                    array[sizes[k] : end] = getattr(kind, name)
                sizes[k] = end
        return LeafElements._make(
            kind.replace(**table).take(slice(size))
            for kind, table, size in zip(self, tables, sizes, strict=True)
        )

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for kind in self for array in vars(kind).values())


def assemble(
    equation: Equation, tree: CellTree, leaves: Integers, accuracy: float, rng: np.random.Generator
) -> Iterator[LeafElements]:
    """The elements of these leaves, in batches.

    No stratum of a quadrature errs by more than `accuracy` times the integral of its datum's size.
    """
    sizes = DataSizes(tree)
    n_cuts = tree.cut_start[leaves + 1] - tree.cut_start[leaves]
    batch_numbers = np.cumsum(1 + n_cuts) // _CUTS_AT_ONCE[tree.dim]
    for each in np.split(leaves, 1 + np.flatnonzero(np.diff(batch_numbers))):
        yield _elements(LeafBatch(equation, tree, each, sizes, accuracy, rng))


class _BoundaryData(NamedTuple):
    """The moments of α, H and g on a batch's cuts. Each is 0 where it does not apply."""

    transfers: Moments
    inflows: Moments
    values: Moments


def _elements(batch: LeafBatch) -> LeafElements:
    equation = batch.equation
    dim = batch.dim
    is_wall = ~equation.is_dirichlet
    boundary = _BoundaryData(
        batch.on_cuts(equation.transfers, equation.constant_transfers, is_wall),
        batch.on_cuts(equation.boundary_data, equation.constant_data, is_wall),
        batch.on_cuts(equation.boundary_data, equation.constant_data, ~is_wall),
    )
    stiffness = Stiffness(batch)
    nitsche = _Nitsche(batch, boundary.values, stiffness)
    # A wall's α and H enter the equations just as c and f do.
    on_walls = Summing(batch.cut_owner, len(batch.pieces), batch.h[batch.cut_owner] ** (dim - 1))
    mass = batch.of_rate(equation.reaction, dim) + boundary.transfers.summed(on_walls)
    sources = batch.of_source(equation.source, dim) + boundary.inflows.summed(on_walls)
    coefficients = [stiffness.moments, mass]
    if not equation.is_symmetric:
        coefficients += [batch.of_rate(v, dim - 1, is_positive=False) for v in equation.velocity]

    plain = _plain_blocks(batch, coefficients, sources, nitsche)
    held = batch.pieces[nitsche.rows]
    penalties = Blocks(held, held, nitsche.penalty, nitsche.penalty_loads, nitsche.penalty.sum(2))
    compliances = PieceValues(batch.pieces[:0], np.empty(0))
    if equation.is_interface[batch.facets].any():
        contacts = InterfaceTerms(batch, stiffness)
        plain = Blocks.joined(plain, _between(batch, contacts, contacts.plain))
        penalties = Blocks.joined(penalties, _between(batch, contacts, contacts.penalties))
        compliances = PieceValues(batch.pieces, contacts.compliances)
    errors = _error_blocks(batch, coefficients, sources, nitsche)
    terms = _terms(batch, boundary, nitsche)
    return LeafElements(plain, penalties, errors, terms, compliances, *_capacities(batch))


def _plain_blocks(
    batch: LeafBatch, coefficients: list[Moments], sources: Moments, nitsche: _Nitsche
) -> Blocks:
    matrices = _matrices(batch, [each.value for each in coefficients])
    matrices[nitsche.rows] -= nitsche.flux + nitsche.flux.transpose(0, 2, 1)
    loads = sources.value @ batch.tables.load
    loads[nitsche.rows] -= nitsche.value_lift
    sinks = coefficients[1].value @ batch.tables.load
    sinks[nitsche.rows] -= nitsche.flux.sum(axis=1)
    return Blocks(batch.pieces, batch.pieces, matrices, loads, sinks)


def _error_blocks(
    batch: LeafBatch, coefficients: list[Moments], sources: Moments, nitsche: _Nitsche
) -> Blocks:
    """Only for the pieces whose quadrature has any error."""
    loads = np.zeros((len(batch.pieces), 3**batch.dim))
    if not sources.is_exact:
        loads += sources.error @ batch.tables.load
    loads[nitsche.rows] += nitsche.load_errors
    is_inexact = loads.any(axis=1)
    for each in coefficients:
        is_inexact |= each.inexact_rows
    matrices = _matrices(batch, [each.error[is_inexact] for each in coefficients])
    pieces = batch.pieces[is_inexact]
    return Blocks(pieces, pieces, matrices, loads[is_inexact], matrices.sum(axis=2))


def _capacities(batch: LeafBatch) -> tuple[Blocks, Blocks]:
    def blocks(pieces: Integers, moments: Floats) -> Blocks:
        sinks = moments @ batch.tables.load
        matrices = batch.tables.symmetric(mass=moments)
        return Blocks(pieces, pieces, matrices, np.zeros_like(sinks), sinks)

    if batch.equation.capacity is None:
        none = blocks(batch.pieces[:0], batch.volume[:0])
        return none, none
    found = batch.of_rate(batch.equation.capacity, batch.dim)
    rows = found.inexact_rows
    return blocks(batch.pieces, found.value), blocks(batch.pieces[rows], found.error[rows])


def _between(batch: LeafBatch, contacts: InterfaceTerms, matrices: Floats) -> Blocks:
    """A pair's two blocks have no load, and together no sink."""
    pieces = batch.pieces[np.tile(contacts.rows, 2)]
    columns = batch.pieces[np.append(contacts.rows, contacts.others)]
    zeros = np.zeros((len(pieces), 3**batch.dim))
    return Blocks(pieces, columns, np.concatenate(matrices), zeros, zeros)


def _matrices(batch: LeafBatch, moments: list[Floats]) -> Floats:
    """From the moments of k, of c and, if there is a drift, of each component of v."""
    stiffness, mass, *flows = moments
    matrices = batch.tables.symmetric(stiffness, mass if mass.any() else None)
    if flows:
        matrices += batch.tables.convective(flows)
    return matrices


def _terms(batch: LeafBatch, boundary: _BoundaryData, nitsche: _Nitsche) -> TotalTerms:
    """The totals' terms, summed over the cuts of one part in each piece."""
    equation = batch.equation
    load = batch.tables.load
    mean_rows, flux_rows = equation.total_rows(equation.surface.parts[batch.facets])
    keys = batch.cut_owner * equation.n_totals + mean_rows
    keys, firsts, group = np.unique(keys, return_index=True, return_inverse=True)
    owners = batch.cut_owner[firsts]
    is_dirichlet = equation.is_dirichlet[batch.facets[firsts]]
    areas = batch.h[batch.cut_owner] ** (batch.dim - 1)

    # ∫u over a part: the data's on a Dirichlet part, and the solution's on a wall.
    grouping = Summing(group, len(keys), areas * equation.stretch[batch.facets])
    weights = (grouping @ batch.surface) @ load * ~is_dirichlet[:, None]
    given = boundary.values.summed(grouping)
    pieces = batch.pieces[owners]
    constants = given.value[:, 0]
    errors = given.error[:, 0]
    no_error = np.zeros_like(weights)
    means = TotalTerms(pieces, mean_rows[firsts], constants, weights, weights, errors, no_error)

    # The flux: ∫(H − α u) through a wall, and see `_Nitsche` for a Dirichlet part.
    grouping = Summing(group, len(keys), areas * equation.flux_scale)
    given = boundary.inflows.summed(grouping)
    lost = boundary.transfers.summed(grouping)
    weights = -lost.value @ load
    held_constants, held_weights, held_responses = nitsche.fluxes(group, owners, is_dirichlet)
    fluxes = TotalTerms(
        pieces,
        flux_rows[firsts],
        given.value[:, 0] + equation.flux_scale * held_constants,
        weights + equation.flux_scale * held_weights,
        weights + equation.flux_scale * held_responses,
        given.error[:, 0],
        no_error if lost.is_exact else -lost.error @ load,
    )

    # ∫u over each material.
    weights = batch.volume @ load * (equation.volume_scale * batch.h[:, None] ** batch.dim)
    zeros = np.zeros(len(weights))
    volume = TotalTerms(
        batch.pieces, batch.materials, zeros, weights, weights, zeros, np.zeros_like(weights)
    )
    return TotalTerms.joined(volume, means, fluxes)


class _Nitsche:
    """The terms on the pieces, numbered `rows` in the batch, that have Dirichlet cuts.

    Attributes
    ----------
    flux : ndarray
        ∫ k φᵢ ∂ₙφⱼ.
    value_lift : ndarray
        ℓ(g).
    penalty, penalty_loads : ndarray
        penalty(φⱼ, φᵢ) and penalty(g, φᵢ).
    load_errors : ndarray
        A sample of the error of quadrature in penalty(g, φᵢ) − ℓ(g)ᵢ.
    """

    def __init__(self, batch: LeafBatch, values: Moments, stiffness: Stiffness) -> None:
        self._tables = table = batch.tables
        self._cuts = cuts = np.flatnonzero(batch.equation.is_dirichlet[batch.facets])
        self.rows, owners = np.unique(batch.cut_owner[cuts], return_inverse=True)
        self._surface = batch.surface[cuts]
        self._values = values.value[cuts]

        # Each cut's k, and its scale for n, for v·n, and for the penalty's 4k/h + |v|.
        conductance = stiffness.conductance[self.rows]
        areas = batch.h[self.rows][owners] ** (batch.dim - 1)
        velocities = batch.equation.velocity_at(batch.anchors[self.rows])[owners]
        self._diffusivity = stiffness.tangent.take(batch.cut_owner[cuts])
        self._conormals = (areas / batch.h[self.rows][owners])[:, None] * batch.normals[cuts]
        self._outflows = areas * np.einsum("ni,ni->n", velocities, batch.normals[cuts])
        self._factors = 4 * conductance[owners] + areas * np.linalg.norm(velocities, axis=1)

        n_rows = len(self.rows)
        weighted = self._diffusivity.times(self._surface)
        conormals = self._conormals.T[: batch.dim]
        self.flux = table.convective([Summing(owners, n_rows, x) @ weighted for x in conormals])

        self._lifted = np.linalg.solve(stiffness.definite(self.rows), self.flux.transpose(0, 2, 1))
        scaling = Summing(owners, n_rows, self._factors)
        mass = table.symmetric(mass=scaling @ self._surface)
        self.penalty = 2 * self.flux @ self._lifted + mass

        def lift_and_penalty(moments: Floats) -> tuple[Floats, Floats]:
            lift = self._lift(moments, owners, n_rows)
            lifted = np.einsum("ri,rij->rj", lift, self._lifted)
            return lift, 2 * lifted + scaling @ moments @ table.load

        self.value_lift, self.penalty_loads = lift_and_penalty(self._values)
        lift, penalty = lift_and_penalty(values.error[cuts])
        self.load_errors = penalty - lift

    def _lift(self, moments: Floats, owners: Integers, n_owners: int) -> Floats:
        """ℓ of the datum with these moments on the Dirichlet cuts, summed for each owner."""
        moments = self._diffusivity.times(moments)
        lift = np.zeros((n_owners, self._tables.load.shape[1]))
        for conormal, table in zip(self._conormals.T, self._tables.load_slope, strict=False):
            lift += Summing(owners, n_owners, conormal) @ (moments @ table)
        return lift

    def fluxes(
        self, group: Integers, owners: Integers, is_dirichlet: Booleans
    ) -> tuple[Floats, Floats, Floats]:
        """The constants, weights and responses of the flux through each group of cuts.

        With z the adjoint solution that is 1 on the part, the flux of an error is
        ∫(g − u) v·n − R(z). The grid's part of z has the load F(w) = ∫(v·n w − k ∂ₙw) +
        penalty(w, 1), so a correction adds −F of itself. The walks that end there add the rest.
        """
        group = group[self._cuts]
        integrals = self._surface @ self._tables.load
        slopes = self._lift(self._surface, group, len(owners))
        outflow = Summing(group, len(owners), self._outflows)
        weights = slopes - outflow @ integrals
        responses = weights - Summing(group, len(owners), self._factors) @ integrals
        lifted = self._lifted[np.searchsorted(self.rows, owners[is_dirichlet])]
        responses[is_dirichlet] -= 2 * np.einsum("gi,gij->gj", slopes[is_dirichlet], lifted)
        return outflow @ self._values[:, 0], weights, responses
