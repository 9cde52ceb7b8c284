"""Couples the splines of two materials across an interface, with any contact resistance Ω ≥ 0.

Let n point from material i to j, [u] = uᵢ − uⱼ, and q(u) = wᵢkᵢ∂ₙuᵢ + wⱼkⱼ∂ₙuⱼ with wᵢ + wⱼ = 1.
The solution has no *gap*, G(u) = [u] + Ω q(u). Nitsche's method for that condition (Hansbo and
Hansbo 2004; Juntunen and Stenberg 2009) adds to Galerkin's equations

    θ ∫ γ [u][w] − q(u)[w] − q(w)[u] − Ω q(u) q(w),    θ = 1/(1 + γΩ),

which does not lock as Ω → 0. A piece's *compliance* is a c with c ∫(k∂ₙu)² ≤ ∫k|∇u|² for all its
splines. The matrix is definite on pieces of any size, at any contrast, with

    wᵢ = cᵢ/(cᵢ + cⱼ),    γ = 4/(cᵢ + cⱼ).

The term θ²γ ∫ G(u) G(w) is held apart as the *penalty*, which the correction treats exactly.

With Nᵢ = −kᵢ∂uᵢ along i's outward normal, and the resistances ρᵢ = t/kᵢ of a depth t on each side,

    Tᵢ = (uⱼ − uᵢ + (Ω + ρⱼ) Nᵢ + ρⱼ Nⱼ) / (ρᵢ + Ω + ρⱼ)

is the flux that would flow into i between those two depths, less the one that does. It is 0 for
the solution, and is side i's residual, as H − k∂ₙu − αu is a wall's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ._equation import Equation
from ._moments import LeafBatch, Stiffness
from ._quadrature import Summing
from ._queries import locate
from ._splines import VALUE
from ._tree import CellTree

# γ times the sum of the compliances. Under 2 the matrix may be indefinite beside a Dirichlet part.
_PENALTY = 4.0
# Within a cell, resistances that differ by less than this fraction are replaced by their mean.
_ALIKE = 1e-3


class Weights(NamedTuple):
    """The module's wᵢ, θ and θγ."""

    own: Floats
    theta: Floats
    conductance: Floats

    @classmethod
    def of(cls, compliances: Floats, resistances: Floats) -> Weights:
        """From a row of compliances for each side."""
        own, other = compliances
        slack = (own + other) / _PENALTY
        conductance = 1 / (resistances + slack)
        return cls(own / (own + other), slack * conductance, conductance)


class InterfaceTerms:
    """The terms of each ordered pair of a batch's pieces that touch, in the first one's equations.

    Attributes
    ----------
    rows, others : ndarray of int
        The two pieces' rows in the batch.
    compliances : ndarray
        For every piece of the batch.
    plain, penalties : ndarray of shape (2, n_pairs, n, n)
        The matrices on the first piece's own splines, and on those of the other.
    """

    def __init__(self, batch: LeafBatch, stiffness: Stiffness) -> None:
        self._batch = batch
        cuts, beyond = _facing_cuts(batch)
        owners = batch.cut_owner[cuts]
        facets = batch.facets[cuts]
        resistances = batch.equation.resistances[
            np.minimum(facets, batch.tree.boundary.twins[facets])
        ]
        firsts, self._pair, reverse = _pairs(owners, beyond, resistances, len(batch.pieces))
        self.rows = owners[firsts]
        self.others = beyond[firsts]

        # With ψ for the splines beyond: ∫φφ, ∫φ k∂ₙφ, ∫(k∂ₙφ)(k∂ₙφ) and ∫(k∂ₙφ)(k∂ₙψ).
        surface = batch.surface[cuts] * batch.h[owners, None] ** (batch.dim - 1)
        self._normals = batch.normals[cuts, : batch.dim] / batch.h[owners, None]
        own_k = stiffness.tangent.take(owners)
        weighted = own_k.times(surface)
        mass = self._integrals(surface, np.ones((len(surface), 1)), batch.tables.mass[None])
        flux = self._integrals(weighted, self._normals, batch.tables.slope)
        squares = self._of_two_fluxes(own_k.times(weighted))
        products = self._of_two_fluxes(stiffness.tangent.take(beyond).times(weighted))
        self.compliances = self._compliances(stiffness, squares)

        areas = np.bincount(self._pair, surface[:, 0]) + 1e-300
        resistances = np.bincount(self._pair, surface[:, 0] * resistances) / areas
        weights = Weights.of(self.compliances[[self.rows, self.others]], resistances)
        own, theta, conductance, omega = (x[:, None, None] for x in (*weights, resistances))
        other = 1 - own
        transposed = flux.transpose(0, 2, 1)
        # ∫[u][w], ∫ q(u)[w] + q(w)[u] and ∫ q(u) q(w), for w on the first piece.
        jumps = np.array([mass, -mass])
        mixed = np.array([own * (flux + transposed), -other * flux[reverse] - own * transposed])
        fluxes = np.array([own * own * squares, own * other * products])
        self.penalties = theta * conductance * (jumps + omega * mixed + omega**2 * fluxes)
        self.plain = conductance * jumps - theta * (mixed + omega * fluxes) - self.penalties

    def _compliances(self, stiffness: Stiffness, squares: Floats) -> Floats:
        """1/c is the largest eigenvalue of A = K⁻¹ ∫(k∂ₙφ)(k∂ₙφ)ᵀ, which √tr(A²) bounds."""
        pieces, place = np.unique(self.rows, return_inverse=True)
        summed = Summing(place, len(pieces)) @ squares.reshape(len(squares), -1)
        ratios = np.linalg.solve(stiffness.definite(pieces), summed.reshape(-1, *squares.shape[1:]))
        rates = stiffness.conductance / self._batch.h ** (self._batch.dim - 1)
        rates[pieces] = np.maximum(rates[pieces], np.sqrt(np.einsum("pij,pji->p", ratios, ratios)))
        return 1 / rates

    def _integrals(self, moments: Floats, factors: Floats, products: Floats) -> Floats:
        """Each pair's Σ over its cuts and over k of factors[k] · moments @ products[k]."""
        moments = moments.take(self._batch.tables.used, axis=1)
        left = [Summing(self._pair, len(self.rows), each) @ moments for each in factors.T]
        n = 3**self._batch.dim
        return (np.hstack(left) @ products.reshape(-1, n * n)).reshape(-1, n, n)

    def _of_two_fluxes(self, moments: Floats) -> Floats:
        """∫ datum · ∂ₙφᵢ ∂ₙφⱼ."""
        first, second = np.triu_indices(self._batch.dim)
        factors = self._normals[:, first] * self._normals[:, second]
        return self._integrals(moments, factors, self._batch.tables.two_slopes)


def _pairs(
    owners: Integers, beyond: Integers, resistances: Floats, n_pieces: int
) -> tuple[Integers, Integers, Integers]:
    """Group cuts by their two pieces: each pair's first cut, each cut's pair, each pair's reverse.

    Under an anisotropic K, the grid's Ω depends on the normal, so unlike cuts are kept apart.
    """
    kinds = np.unique(np.round(np.log(resistances + 1e-300) / _ALIKE), return_inverse=True)[1]
    keys = (kinds * n_pieces + owners) * n_pieces + beyond
    reversed_keys = (kinds * n_pieces + beyond) * n_pieces + owners
    distinct, firsts, pair = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, pair, np.searchsorted(distinct, reversed_keys[firsts])


def _facing_cuts(batch: LeafBatch) -> tuple[Integers, Integers]:
    """The cuts on interfaces, and the row of the piece beyond each."""
    twins = batch.equation.surface.twins
    cells = batch.cells[batch.cut_owner]
    keys = cells * len(twins) + batch.facets
    cuts = np.flatnonzero(batch.equation.is_interface[batch.facets])
    wanted = cells[cuts] * len(twins) + twins[batch.facets[cuts]]
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    # A facet that only grazes a cell may have lost its twin's cut to rounding.
    has_twin = keys[found] == wanted
    return cuts[has_twin], batch.cut_owner[found[has_twin]]


class Sides:
    """The two sides of some points of interfaces. Arrays have the given facets' side first.

    Attributes
    ----------
    pieces : ndarray of shape (2, n)
    outflows : ndarray of shape (2, n, 5)
        The forms of N.
    layers : ndarray of shape (2, n)
        ρ, for the given depths.
    """

    def __init__(
        self,
        equation: Equation,
        tree: CellTree,
        points: Floats,
        facets: Integers,
        depths: Floats,
        is_adjoint: bool,
    ) -> None:
        self.facets = np.array([facets, equation.surface.twins[facets]])
        self.pieces = np.array([locate(tree, points, each) for each in self.facets])
        self.outflows = np.array(
            [equation.boundary_forms(points, each, is_adjoint) for each in self.facets]
        )
        self.layers = depths / [equation.diffusivity_on(points, each) for each in self.facets]
        self.resistances = equation.resistances[facets]

    def residual_forms(self) -> Floats:
        """The forms on the two sides whose sum is the first one's T."""
        beyond = self.layers[1]
        forms = self.outflows * np.array([self.resistances + beyond, beyond])[:, :, None]
        forms[:, :, VALUE] += [[-1.0], [1.0]]
        return forms / (self.layers.sum(axis=0) + self.resistances)[:, None]

    def residuals(self, jets: Floats) -> Floats:
        """Each side's T, from the jets of shape (2, n, 5) on both."""
        first = np.einsum("sni,sni->n", self.residual_forms(), jets)
        return np.array([first, np.einsum("sni,sni->n", self.outflows, jets) - first])

    def deposits(self, jets: Floats, residuals: Floats, compliances: Floats, own: Sides) -> Floats:
        """The terms of the residual R(φ) here that neither the penalty nor the walks supply.

        A walk starts on each side with the mass T, and stands for the adjoint solution z at its
        depth. R's terms in z and its flux follow from those two values. The result is a form on φ
        for each side, whose sum vanishes if φ meets the interface's conditions. `own` has the
        forms of the problem, not of its adjoint.
        """
        weights = Weights.of(compliances[self.pieces], self.resistances)
        side_weights = np.array([weights.own, 1 - weights.own])
        outflows = np.einsum("sni,sni->sn", own.outflows, jets)
        flux = side_weights[1] * outflows[1] - side_weights[0] * outflows[0]
        gap = jets[0, :, VALUE] - jets[1, :, VALUE] + self.resistances * flux
        gaps = np.array([gap, -gap])
        # The rest of θγ ∫ G(v) G(φ), beside the penalty. It cancels what would grow with Ω.
        rest = weights.conductance * (1 - weights.theta)
        forms = self.outflows * (residuals * self.layers)[:, :, None]
        forms += own.outflows * (side_weights * gaps * (1 - rest * self.resistances))[:, :, None]
        forms[:, :, VALUE] += residuals - side_weights[::-1] * outflows.sum(axis=0) + rest * gaps
        return forms
