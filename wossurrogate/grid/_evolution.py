"""A drive's solution at every time, on one grid, from steady solutions at a few real shifts.

Galerkin's equations are M v′ + A v = g(t) F. They are projected on the *rational Krylov space* of
the vectors ((A + sM)⁻¹M)ᵏ (A + sM)⁻¹F, for each shift s and a few k (Ruhe 1984; Druskin,
Knizhnerman and Zaslavsky 2009). That leaves some tens of modes, each of which follows g exactly.
The change that the last k makes is the error in time, and k grows until that is negligible.

The grid's own error is a sum over decay rates λ too: of terms in y(λ, t) in time, and of the same
terms in 1/(λ + s) at a shift. So weights with

    y(λ, t) ≈ Σⱼ ωⱼ(t) / (λ + sⱼ)    for all λ ≥ 0

turn the steady corrections at the shifts into the correction at t. Inverting a Laplace transform
from real shifts is ill posed, and least squares finds only the first digit. A correction needs no
more, and the bar from two grids holds what it misses. All shifts use the same random numbers, so
the weights do not magnify the noise.

With drift the rates are complex, and a front may pass a point too quickly for any real shift to
show it. So grids are refined by the residual in time itself, and with drift the bar adds what short
walks sum of that residual.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import gen_batches

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..sampling import Words
from ._correction import Corrected, CorrectedValues, Corrections, Places, Totals, corrected
from ._drives import DrivenEquation, History
from ._elements import LeafElements
from ._equation import value_of
from ._quadrature import Summing
from ._queries import locate
from ._refinement import Indicators
from ._short_walks import GridSamples
from ._solution import Solution, matrix_of, sampled_forms
from ._splines import Splines, forms_of_columns, value_forms
from ._tree import NONE, CellTree


@dataclass(frozen=True)
class _Reduction:
    #: The vectors for each shift that are tried in turn. Drift needs the last.
    depths: tuple[int, ...] = (5, 9, 15, 30)
    #: The error in time that will do, as a fraction of the solution's size.
    accuracy: float = 3e-6
    #: A vector is dropped if the earlier ones leave less than this fraction of it.
    independence: float = 1e-10
    #: Drift makes the modes all but parallel. A random change of this relative size parts them,
    #: and costs no more digits than it saves (Davies 2007).
    perturbation: float = 1e-9
    #: The times at which errors are judged.
    n_times: int = 64
    #: The weights ω are fitted at these rates for each shift, with this ridge.
    n_rates: int = 4
    ridge: float = 2e-3
    #: The step of a difference in time, as a fraction of the age.
    step: float = 1e-3
    #: The walks at a point that sum the residual in time.
    n_front_walks: int = 4
    #: A front has also gathered error on its way, up to about this many times their sum.
    front_factor: float = 3.0


_REDUCTION = _Reduction()
# Their terms then stay in the processor's cache.
_SAMPLES_AT_ONCE = 2**12


class Modes(NamedTuple):
    """The coefficients of a basis at t are the real part of `shapes` @ y(`rates`, t)."""

    rates: NDArray[np.complex128]
    shapes: NDArray[np.complex128]

    @classmethod
    def of(
        cls,
        stiffness: Floats,
        mass: Floats,
        load: Floats,
        shift: float,
        perturbation: float,
        n: int,
    ) -> Self:
        """On the first n vectors. It finds 1/(λ + shift), so that slow modes keep their digits."""
        shifted = (stiffness + shift * mass)[:n, :n]
        inverse = np.linalg.solve(shifted, mass[:n, :n])
        noise = np.random.default_rng(0).standard_normal((n, n)) / np.sqrt(max(n, 1))
        size = perturbation * np.abs(inverse).max(initial=0.0)
        times, vectors = np.linalg.eig(inverse + size * noise)
        amplitudes = np.linalg.solve(vectors, np.linalg.solve(shifted, load[:n]))
        # Rounding may give a mode that is far too fast to matter the wrong sign.
        times = np.where(times.real > 0, times, np.abs(times) + 1e-100)
        shapes = np.zeros((len(load), n), complex)
        shapes[:n] = vectors * (amplitudes / times)
        rates = 1 / times - shift
        return cls(np.maximum(rates.real, 0) + 1j * rates.imag, shapes)

    def coefficients(self, history: History, times: Floats) -> Floats:
        """With a row for each time. Not by BLAS, whose last bit depends on the row's place."""
        distinct, places = np.unique(history.snapped(times), return_inverse=True)
        responses = history.responses(self.rates, distinct)
        return np.einsum("tk,ik->ti", responses, self.shapes).real[places]

    def residual_weights(self, history: History, times: Floats) -> Floats:
        """g, the coefficients and their slopes: the weights of the `residual_terms`."""
        times = history.snapped(times)
        steps = _REDUCTION.step * history.ages(times)
        now, before, earlier = (self.coefficients(history, times - k * steps) for k in range(3))
        slopes = (3 * now - 4 * before + earlier) / (2 * steps[:, None])  # Of second order.
        return np.column_stack([history.at(times), now, slopes])


def residual_terms(
    equation: DrivenEquation, tree: CellTree, nodes: Integers, basis: Floats, samples: GridSamples
) -> Floats:
    """For each sample: the data, and for each function φ of the basis its form, and then −Cφ."""
    assert equation.capacity is not None
    materials = tree.piece_material[samples.pieces]
    forms = np.zeros((len(samples), basis.shape[1]))
    for rows, pieces, points, own in sampled_forms(equation, tree, samples, is_adjoint=False):
        forms[rows] += forms_of_columns(tree, nodes, basis, pieces, points, own)
    capacities = value_of(equation.capacity, samples.points, materials) * (samples.facets == NONE)
    stored = forms_of_columns(
        tree, nodes, basis, samples.pieces, samples.points, value_forms(-capacities)
    )
    data = equation.data(samples.points, samples.facets, materials)
    return np.column_stack([data, forms, stored])


def shift_weights(equation: DrivenEquation, times: Floats, order: int = 1) -> Floats:
    """ω, with a row for each time.

    The misfit is relative to 1/(λ + 1/t), which bounds y. A corner that no grid resolves has an
    error that grows with the shift, though it is over at once. So the misfit must also fall as
    (λ · age)^−order, and a ridge keeps the weights of shifts far above 1/age small.
    """
    history = equation.drive.history
    shifts = equation.shifts
    distinct, places = np.unique(history.snapped(times), return_inverse=True)
    ages = history.ages(distinct)[:, None]
    # Beyond 30 times the extreme shifts, every term has its limiting form.
    rates = np.geomspace(shifts[0] / 30, shifts[-1] * 30, _REDUCTION.n_rates * len(shifts))
    scales = (rates + 1 / distinct[:, None]) * (1 + rates * ages) ** order / np.sqrt(len(rates))
    ridges = _REDUCTION.ridge * (1 + shifts * ages) ** 1.5
    matrices = np.concatenate(
        [scales[:, :, None] / (rates[:, None] + shifts), ridges[:, None] * np.eye(len(shifts))], 1
    )
    orthogonal, triangular = np.linalg.qr(matrices)
    targets = scales * history.responses(rates, distinct).real
    targets = np.einsum("tl,tli->ti", targets, orthogonal[:, : len(rates)])
    return np.linalg.solve(triangular, targets[:, :, None])[places, :, 0]


class Evolution:
    """What a ladder needs of a `Solution`, for all of a drive's times at once.

    It tries no depth below the `least_depth` that a coarser grid has needed.

    Attributes
    ----------
    values, totals : ndarray
        At the time when v is largest.
    depth : int
        The vectors of each shift.
    """

    def __init__(
        self,
        equation: DrivenEquation,
        tree: CellTree,
        splines: Splines,
        elements: LeafElements,
        check: Callable[[float], None],
        least_depth: int,
    ) -> None:
        self.equation = equation
        self.tree = tree
        self.splines = splines
        self._mass = matrix_of(splines, elements.capacities)
        self._stiffness = matrix_of(splines, elements.plain, elements.penalties)
        blocks = elements.plain, elements.penalties
        sinks = np.sum([splines.at_nodes(each.pieces, each.sinks) for each in blocks], axis=0)
        self._sinks = splines.prolongation.T @ sinks
        self.held_bytes = 24.0 * self._mass.nnz  # An entry and a column, in each of the two.
        history = equation.drive.history
        times = equation.probe_times(_REDUCTION.n_times, np.random.default_rng(0))

        if not equation.is_symmetric:
            least_depth = _REDUCTION.depths[-1]
        for depth in (each for each in _REDUCTION.depths if each >= least_depth):
            self.depth = depth
            self._steady = []
            chains = []
            for shift in equation.shifts:
                matrix = partial(_shifted, self._stiffness, self._mass, shift)
                shifted = equation.shifted(shift)
                steady = Solution(shifted, tree, splines, elements, check, False, matrix)
                chains.append(self._chain(steady, depth))
                steady.factors = None  # Those of all the shifts would take most of the memory.
                self._steady.append(steady)
            basis, self._modes, self._fewer = self._reduced(np.array(chains))
            coefficients = self._modes.coefficients(history, times)
            errors = coefficients - self._fewer.coefficients(history, times)
            sizes = np.linalg.norm(coefficients, axis=1)
            if np.linalg.norm(errors, axis=1).max() <= _REDUCTION.accuracy * sizes.max():
                break

        self._basis = np.ascontiguousarray(splines.prolongation @ basis)
        self.values = self._basis @ coefficients[sizes.argmax()]
        self._weights = shift_weights(equation, times)
        self._residual_weights = self._modes.residual_weights(history, times)
        self.totals = self._weights[sizes.argmax()] @ [each.totals for each in self._steady]

    def _chain(self, steady: Solution, depth: int) -> Floats:
        """Arnoldi's vectors for one shift, as rows. They are orthonormal in M's diagonal."""
        weights = self._mass.diagonal()
        chain = np.zeros((depth, len(weights)))
        load = steady.load
        assert steady.factors is not None
        for k in range(depth):
            chain[k] = _new_direction(chain[:k], steady.factors.solve(load[:, None])[:, 0], weights)
            load = self._mass @ chain[k]
        return chain

    def _reduced(self, chains: Floats) -> tuple[Floats, Modes, Modes]:
        """The basis, the modes on it, and those without the last vector of each chain."""
        weights = self._mass.diagonal()
        vectors = chains.transpose(1, 0, 2).reshape(-1, len(weights))
        for k, vector in enumerate(vectors):
            vectors[k] = _new_direction(vectors[:k], vector, weights)
        is_kept = np.count_nonzero(vectors, axis=1) > 0
        basis = vectors[is_kept].T
        matrix = self._stiffness
        rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        stiffness = basis.T @ _product(*rows, self._sinks, np.ascontiguousarray(basis))
        mass = basis.T @ (self._mass @ basis)
        load = basis.T @ self._steady[0].load
        perturbation = 0.0 if self.equation.is_symmetric else _REDUCTION.perturbation
        projected = stiffness, mass, load, self.equation.shifts[0], perturbation
        n_fewer = int(is_kept[: -len(chains)].sum())
        return basis, Modes.of(*projected, basis.shape[1]), Modes.of(*projected, n_fewer)

    def total_roundings(self, values: Floats) -> Floats:
        return self._steady[0].total_roundings(values)

    def values_at(self, probes: Floats) -> Floats:
        points = np.ascontiguousarray(probes[:, :3])
        pieces = locate(self.tree, points)
        forms = value_forms(np.ones(len(points)))
        columns = forms_of_columns(
            self.tree, self.splines.nodes, self._basis, pieces, points, forms
        )
        coefficients = self._modes.coefficients(self.equation.drive.history, probes[:, 3])
        return np.einsum("ni,ni->n", columns, coefficients)

    def scatter(self, counts: Floats, rng: np.random.Generator) -> tuple[GridSamples, Floats]:
        """Random points, and the RMS over time of the residual at each."""
        samples = self._steady[0].points(counts, rng)
        misfits = np.empty(len(samples))
        for rows in gen_batches(len(samples), _SAMPLES_AT_ONCE):
            own = samples.take(rows)
            terms = residual_terms(self.equation, self.tree, self.splines.nodes, self._basis, own)
            misfits[rows] = np.sqrt(np.mean((terms @ self._residual_weights.T) ** 2, axis=1))
        return samples, misfits

    def quadrature_error(self, rng: np.random.Generator) -> float:
        """About the greatest over time. At a shift s it lies between constant and 1/s."""
        gains = np.abs(self._weights @ (self.equation.shifts[0] / self.equation.shifts))
        gain = max(gains.max(), np.abs(self._weights.sum(axis=1)).max())
        return self._steady[0].quadrature_error(rng) * gain

    def corrected(
        self,
        indicators: Indicators,
        n_batches: int,
        n_walkers: int,
        budget: float,
        rng: np.random.Generator,
    ) -> CorrectedEvolution:
        scales = np.sqrt(np.mean(self._weights**2, axis=0))
        shifts = corrected(self._steady, scales, indicators, n_batches, n_walkers, budget, rng)
        columns = np.column_stack([self._basis, *(each.values for each in shifts)])
        constants, linear = self._totals_of(columns)
        of_basis, of_shifts = np.hsplit(linear, [self._basis.shape[1]])
        rests = [each.totals for each in shifts] - constants - of_shifts.T
        return CorrectedEvolution(
            self.equation, shifts, self._basis, self._modes, self._fewer, constants, of_basis, rests
        )

    def _totals_of(self, columns: Floats) -> tuple[Floats, Floats]:
        """What the data add to the totals, and what each column of coefficients does.

        Nitsche's penalty can carry a tenth of a flux, which is too much for the weights ω. That
        part hardly depends on the shift, so the least one's stands for all.
        """
        steady = self._steady[0]
        nodes = self.splines.nodes
        blocks = steady.penalties
        products = np.dstack([-blocks.loads, blocks.matrices @ columns[nodes[blocks.columns]]])
        products = products.reshape(-1, 1 + columns.shape[1])
        from_penalty = steady.solve(
            Summing(nodes[blocks.pieces].ravel(), self.splines.n_nodes) @ products
        )

        terms = steady.terms
        of_penalty = steady.in_totals(terms.responses, from_penalty)
        constants = of_penalty[:, 0] + np.bincount(terms.totals, terms.constants, len(of_penalty))
        return constants, of_penalty[:, 1:] + steady.in_totals(terms.weights, columns)


def _shifted(stiffness: sparse.csr_array, mass: sparse.csr_array, shift: float) -> sparse.csr_array:
    return stiffness + shift * mass


@kernel
def _product(
    starts: Integers, columns: Integers, entries: Floats, sums: Floats, basis: Floats
) -> Floats:
    """A v as Σⱼ Aᵢⱼ (vⱼ − vᵢ) + vᵢ Σⱼ Aᵢⱼ, so that a good conductor's rounding is no false sink."""
    out = np.empty_like(basis)
    for i in range(len(basis)):
        own = basis[i]
        row = out[i]
        for k in range(len(own)):
            row[k] = sums[i] * own[k]
        for place in range(starts[i], starts[i + 1]):
            other = basis[columns[place]]
            entry = entries[place]
            for k in range(len(own)):
                row[k] += entry * (other[k] - own[k])
    return out


def _new_direction(earlier: Floats, vector: Floats, weights: Floats) -> Floats:
    """The unit vector that is orthogonal to the earlier rows, or 0: Gram–Schmidt, twice."""
    size = np.sqrt(weights @ vector**2)
    for _ in range(2):
        vector = vector - (earlier @ (weights * vector)) @ earlier
    rest = np.sqrt(weights @ vector**2)
    return vector / rest if rest > _REDUCTION.independence * size else np.zeros_like(vector)


@dataclass(frozen=True, eq=False)
class CorrectedEvolution:
    """It answers as a `Corrected` does, at rows that end with t, and is stored under these names.

    Attributes
    ----------
    shifts : list of Corrected
    basis : ndarray of shape (n_nodes, r)
    modes, fewer_modes : Modes
        On all of the basis, and on less of it.
    total_constants, basis_totals : ndarray of shape (n_totals,) and (n_totals, r)
        v's totals are g(t) times the first, plus the second times the basis's coefficients…
    total_rests : ndarray of shape (n_shifts, n_totals)
        …plus what those leave of each shift's totals, which is small and has the weights ω.
    """

    equation: DrivenEquation
    shifts: list[Corrected]
    basis: Floats
    modes: Modes
    fewer_modes: Modes
    total_constants: Floats
    basis_totals: Floats
    total_rests: Floats

    def _amplitudes(self, times: Floats) -> Floats:
        history = self.equation.drive.history
        return history.at(history.snapped(times))

    def _splines(
        self, rows: Floats, pieces: Integers, for_gradient: bool, *models: Modes
    ) -> list[Floats]:
        """Each model's v, of shape (n, c), at rows of the grid's coordinates."""
        points = np.ascontiguousarray(rows[:, :3])
        times = rows[:, 3]
        history = self.equation.drive.history
        columns = self.shifts[0].evaluated(self.basis, points, pieces, for_gradient)
        excess = self.equation.excess(points, for_gradient) * self._amplitudes(times)[:, None]
        return [
            np.einsum("nic,ni->nc", columns, modes.coefficients(history, times)) + excess
            for modes in models
        ]

    def smooth(self, rows: Floats) -> Floats:
        rows = self.equation.from_user(rows)
        pieces = self.shifts[0].pieces_at(np.ascontiguousarray(rows[:, :3]))
        return self._splines(rows, pieces, False, self.modes)[0][:, 0]

    def facet_errors(self, rows: Floats, for_gradient: bool) -> Floats:
        equation = self.equation
        if not equation.is_curved:
            return np.zeros((len(rows), 1))
        rows = equation.from_user(rows)
        points = np.ascontiguousarray(rows[:, :3])
        pieces = self.shifts[0].pieces_at(points)
        (gradients,) = self._splines(rows, pieces, True, self.modes)
        columns = np.column_stack([each.area_errors for each in self.shifts])
        errors = self.shifts[0].evaluated(columns, points, pieces, for_gradient)
        errors = np.einsum("nj,njc->nc", shift_weights(equation, rows[:, 3]), errors)
        return np.hypot(errors, equation.ripples(points, gradients, for_gradient))

    def answer(
        self, rows: Floats, keys: Words, n_walks: int, for_gradient: bool
    ) -> CorrectedValues:
        """Rows with one key must have one point, and share its walks."""
        keys, firsts, own = np.unique(keys, return_index=True, return_inverse=True)
        places = self.shifts[0].places(rows[firsts, :3])
        pieces = places.pieces[own]
        spline, rougher = self._splines(rows, pieces, for_gradient, self.modes, self.fewer_modes)
        batches = self._as_scatter(spline - rougher, 1).swapaxes(1, 2)
        short = np.zeros((len(rows), n_walks, spline.shape[1]))
        weights = shift_weights(self.equation, rows[:, 3])
        for shift, weight in zip(self.shifts, weights.T, strict=True):
            found = shift.corrections_at(places, keys, n_walks, for_gradient)
            batches += weight[:, None, None] * found.batches[own]
            short += weight[:, None, None] * found.short[own]
        answer = Corrections(batches, short, found.steps[own]).added_to(spline)
        if not self.equation.is_symmetric:
            answer.grid_variances[:] += self._at_fronts(places, keys, own, rows[:, 3], for_gradient)
        return answer

    def _at_fronts(
        self, places: Places, keys: Words, own: Integers, times: Floats, for_gradient: bool
    ) -> Floats:
        """The mean square of what a walk sums of the residual, by time and `own` place."""
        grid = self.shifts[-1]
        n_walks = _REDUCTION.n_front_walks
        sums = np.zeros((len(keys) * n_walks, 1 + 2 * self.basis.shape[1]))
        for samples in grid.backward_walks(places, keys, n_walks, False):
            terms = residual_terms(self.equation, grid.tree, grid.nodes, self.basis, samples)
            sums += Summing(samples.owners, len(sums), samples.weights) @ terms
        weights = self.modes.residual_weights(self.equation.drive.history, times)
        sums = np.einsum("nwi,ni->nw", sums.reshape(len(keys), n_walks, -1)[own], weights)
        squares = np.mean((_REDUCTION.front_factor * sums) ** 2, axis=1, keepdims=True)
        if for_gradient:  # The error's half wavelength is about a cell.
            widths = grid.tree.widths(grid.tree.piece_cell[places.pieces[own]])
            squares *= (np.pi * self.equation.slope_scale / widths[:, None]) ** 2
        return squares

    def _as_scatter(self, errors: Floats, run: int) -> Floats:
        """A last axis of batches, whose mean is 0 with these standard errors.

        Signs alternate in runs of this length, so that errors with other runs add in quadrature.
        """
        n_batches = self.shifts[0].corrections.shape[1]
        return errors[..., None] * np.sqrt(n_batches - 1) * (-1.0) ** (np.arange(n_batches) // run)

    def totals_at(self, time: float | None) -> Totals:
        """Two grids would agree on an error of the weights ω. So a second fit measures it."""
        times = np.array([time])
        history = self.equation.drive.history
        weights, rougher = (shift_weights(self.equation, times, order)[0] for order in (1, 0))
        full, fewer = (x.coefficients(history, times)[0] for x in (self.modes, self.fewer_modes))
        values = self._amplitudes(times) * self.total_constants + self.basis_totals @ full
        corrections = np.array([each.total_corrections for each in self.shifts])
        of_weights = (weights - rougher) @ (self.total_rests + corrections.mean(axis=2))
        scatter = self._as_scatter(self.basis_totals @ (full - fewer), 1)
        scatter += self._as_scatter(of_weights, 2)
        return Totals(
            values + weights @ self.total_rests,
            np.tensordot(weights, corrections, 1) + scatter,
            weights @ [each.total_area_errors for each in self.shifts],
        )
