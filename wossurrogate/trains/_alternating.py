"""A train that meets linear conditions at scattered places, by alternating least squares.

A train is linear in each core, so a sweep solves for one core at a time (Holtz, Rohwedder and
Schneider, 2012). The cores before and after it enter through their `_Products` at each place. The
solved core is then made orthonormal over the places, which keeps the next problem well
conditioned. To raise a rank it also gets random linear functions, which the next core may use.

With a few rows for each unknown, products of many factors would fit the rows' luck and be wild
between them. So a sweep may also pay λ‖v‖², in the tensor product of the axes' norms

    ‖f‖² = mean of f² + c f′² + ½c² f″²,

with each axis taken as [−1, 1]. That charges a term for each further axis that it depends on, and
is a quadratic form in each core. λ is the sum of squares that is left, over that of the values.

A train's `Shape` grows where that is likely to gain most. The *worth* of an axis or a bond is the
sum of squares that its last growth took off, for each unknown that it added. That is known once the
core c is solved with the normal matrix N: constraints Cc = 0 add (Cc)ᵀ (C N⁻¹ Cᵀ)⁻¹ Cc.

Sweeps converge only linearly. A small train is `polished` by steps of Gauss–Newton on all its cores
at once, whose Jacobian is the sweep's design matrices side by side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import cho_factor, cho_solve, null_space, solve_triangular

from .._arguments import Floats, Integers
from .._costs import MATRIX_ENTRY, least_squares
from ._algebra import flipped, mapped
from ._train import DEGREE, Axis, Train

# Relative to the mean of a normal matrix's diagonal, and so a little above its rounding.
_RIDGE = 1e-12
_ROWS_IN_A_BLOCK = 1024
# Marquardt's dampings, in the order in which a step tries them. The cores' gauge needs some.
_DAMPINGS = (1e-11, 1e-6, 1e-4, 1e-2)


@dataclass(frozen=True)
class SweepTuning:
    #: The factor by which a rank or a size grows, if that adds more than one.
    growth: float = 1.3
    #: It may do so several times at once, each with this fraction of the worth.
    repeats: tuple[float, ...] = (1.0, 0.25, 0.06)
    #: The factor on a bond's worth, as singular values fall more slowly than an axis's terms do.
    rank_preference: float = 3.0
    #: c in the norm.
    slope_weight: float = 0.3
    #: λ is lowered so that the norm costs at most this fraction of the sum of squares. The norm of
    #: a solution may itself grow exponentially with the axes.
    most_shrinkage: float = 0.1


_TUNING = SweepTuning()


class Shape(NamedTuple):
    """The m + 1 ranks of a train, of which the outer ones are 1, and the m sizes of its axes.

    Up to DEGREE + 1, a size is that of a space of polynomials. Above, it counts B-splines.
    """

    ranks: Integers
    sizes: Integers

    @classmethod
    def even(cls, rank: int, sizes: Integers) -> Shape:
        return cls(_attainable(np.array([1, *[rank] * (len(sizes) - 1), 1]), sizes), sizes)

    @property
    def core_sizes(self) -> Integers:
        return self.ranks[:-1] * self.sizes * self.ranks[1:]

    @property
    def n_unknowns(self) -> int:
        return int(self.core_sizes.sum())

    def sweep_cost(self, n_rows: int) -> float:
        """About the operations of `swept`."""
        products = MATRIX_ENTRY * n_rows * np.sum(100 + 6 * self.ranks[:-1] * self.ranks[1:])
        return 2 * float(products + sum(least_squares(n_rows, int(n)) for n in self.core_sizes))

    def grown(self, worths: Floats, factor: float, most_sizes: Integers) -> Shape:
        """With about `factor` times the unknowns. `worths` are the inner bonds', then the axes'."""
        n_bonds = len(self.sizes) - 1
        ranks = self.ranks.copy()
        sizes = self.sizes.copy()
        for index in np.argsort(-np.kron(_TUNING.repeats, worths), kind="stable") % len(worths):
            if index < n_bonds:
                ranks[index + 1] = _larger(ranks[index + 1])
            else:
                k = index - n_bonds
                sizes[k] = min(_larger(sizes[k]), most_sizes[k])
            shape = Shape(_attainable(ranks, sizes), sizes)
            if shape.n_unknowns >= factor * self.n_unknowns:
                break
        return shape


def _larger(count: int) -> int:
    return max(math.floor(_TUNING.growth * count), count + 1)


def _smaller(count: int) -> int:
    return max(min(math.ceil(count / _TUNING.growth), count - 1), 1)


def _attainable(ranks: Integers, sizes: Integers) -> Integers:
    """No rank exceeds a neighbour's times the size of the axis between them."""
    ranks = ranks.copy()
    for k, size in enumerate(sizes):
        ranks[k + 1] = min(ranks[k + 1], ranks[k] * size)
    for k, size in reversed(list(enumerate(sizes))):
        ranks[k] = min(ranks[k], ranks[k + 1] * size)
    return ranks


class Conditions(NamedTuple):
    """The form of v at each lane should be its value. See `_train` for forms and the metric."""

    lanes: Floats
    form: Floats
    metric: Floats
    values: Floats

    def flipped(self) -> Conditions:
        form = np.vstack([self.form[:1], self.form[-2:0:-1], self.form[-1:]])
        return Conditions(self.lanes[::-1], form, self.metric[::-1, ::-1], self.values)


class _Products(NamedTuple):
    """V and W of the first axes, of shape (n, 1, rank), and their ∂ᵢV along the second axis.

    Under a diagonal metric no derivative is kept.
    """

    value: Floats
    terms: Floats
    slopes: Floats

    @classmethod
    def of_no_axis(cls, n: int) -> _Products:
        return cls(np.ones((n, 1, 1)), np.zeros((n, 1, 1)), np.zeros((n, 0, 1)))

    def coupled(self, metric_row: Floats) -> Floats:
        """Σᵢ Mₖᵢ ∂ᵢV."""
        return metric_row[None, : self.slopes.shape[1]] @ self.slopes

    def advanced(self, k: int, splines: Floats, core: Floats, rows: Conditions) -> _Products:
        flat = core.transpose(1, 0, 2).reshape(core.shape[1], -1)
        plain, first, own = (
            (splines[:, order] @ flat).reshape(-1, len(core), core.shape[2]) for order in range(3)
        )
        terms = self.terms @ plain + self.value @ own
        slopes = self.slopes @ plain
        if np.triu(rows.metric, 1).any():
            terms += 2 * rows.form[-1, :, None, None] * self.coupled(rows.metric[k]) @ first
            slopes = np.concatenate([slopes, self.value @ first], axis=1)
        return _Products(self.value @ plain, terms, slopes)


class _AxisBasis(NamedTuple):
    """An axis's functions.

    Attributes
    ----------
    splines : ndarray
        Their `_splines` at the lanes.
    linear : ndarray
        Its columns are the coefficients of 1 and of the standardised coordinate.
    bending, norm : ndarray
        The quadratic forms of the penalty on their second derivative, and of their norm.
    newest : ndarray
        Its rows annul the coefficients of the functions that there were before the last growth.
    """

    splines: Floats
    linear: Floats
    bending: Floats
    norm: Floats
    newest: Floats


def constant_train(axes: tuple[Axis, ...]) -> Train:
    return Train(axes, tuple(np.ones((1, axis.size, 1)) for axis in axes))


def interpolated(train: Train, axes: tuple[Axis, ...]) -> Train:
    """About the same function, on other knots."""
    pairs = zip(train.axes, axes, strict=True)
    matrices: list[Floats] = [
        np.linalg.solve(new.design(new.nodes), old.design(new.nodes)).astype(float)
        for old, new in pairs
    ]
    return Train(axes, tuple(mapped(train.cores, matrices)))


def swept(
    train: Train,
    rows: Conditions,
    shape: Shape,
    rng: np.random.Generator,
    stiffness: float = 0.0,
    shrinks: bool = True,
) -> tuple[Train, Floats]:
    """The train after a sweep there and back, in which it grows to this shape; and its worths.

    Start low: products of many factors of high degree that are fitted to noise have tails so heavy
    that sweeps stall. Each core also pays `stiffness` × the mean square of v's second derivative
    along its axis, taken as [−1, 1], which settles what rows leave open. Only if it `shrinks` does
    it pay for its norm, which would keep out a narrow peak.
    """
    spaces, inverses, splines = _bases(train, rows, shape.sizes)
    bases = []
    for k, (axis, z) in enumerate(zip(train.axes, rows.lanes, strict=True)):
        linear = np.column_stack([np.ones(axis.size), (axis.nodes - z.mean()) / (z.std() or 1)])
        bend = _bending(axis) @ spaces[k]
        basis = _AxisBasis(
            splines=splines[k],
            linear=inverses[k] @ linear,
            bending=stiffness * bend.T @ bend,
            norm=shrinks * spaces[k].T @ _norm(axis, z) @ spaces[k],
            newest=null_space((inverses[k] @ _space(axis, _smaller(shape.sizes[k]))).T).T,
        )
        bases.append(basis)
    cores = flipped(mapped(train.cores, inverses))
    cores, _ = _sweep(cores, bases[::-1], rows.flipped(), shape.ranks[::-1], rng)
    cores, worths = _sweep(flipped(cores), bases, rows, shape.ranks, rng)
    return Train(train.axes, tuple(mapped(cores, spaces))), worths


def additive(axes: tuple[Axis, ...], rows: Conditions, sizes: Integers) -> Train:
    """The best sum of a function of each axis. It has rank 2, yet sweeps seldom find it."""
    spaces, _, splines = _bases(constant_train(axes), rows, sizes)
    design = np.hstack([rows.form[0, :, None] * each[:, 0] + each[:, 2] for each in splines])
    solution = cho_solve(cho_factor(_with_ridge(design.T @ design)), rows.values @ design)
    terms = np.split(solution, np.cumsum([space.shape[1] for space in spaces]))
    cores = []
    for space, term in zip(spaces, terms, strict=False):
        core = np.eye(2)[:, None].repeat(len(space), axis=1)
        core[1, :, 0] = space @ term
        cores.append(core)
    cores[0] = cores[0][1:]
    cores[-1] = cores[-1][:, :, :1]
    return Train(axes, tuple(cores))


def polished(train: Train, rows: Conditions, sizes: Integers) -> tuple[Train, float]:
    """The train after a step of Levenberg–Marquardt, and the factor on its sum of squares."""

    def misfits(one: Train) -> Floats:
        return rows.values - one.apply(rows.lanes, rows.form, rows.metric)

    spaces, inverses, splines = _bases(train, rows, sizes)
    cores = mapped(train.cores, inverses)
    rights = _right_products(cores, splines, rows)
    left = rights[0]
    designs = []
    for k, core in enumerate(cores):
        factors = _factors(k, left, rights.pop(), rows)
        designs.append((splines[k].mT @ factors).reshape(-1, core.size))
        left = left.advanced(k, splines[k], core, rows)
    jacobian = np.hstack(designs)
    normal = _with_ridge(jacobian.T @ jacobian)
    before = misfits(train)
    for damping in _DAMPINGS:
        damped = cho_factor(normal + damping * np.diag(np.diag(normal)))
        changes = np.split(cho_solve(damped, before @ jacobian), np.cumsum([c.size for c in cores]))
        moved = [core + _as_core(each, core) for core, each in zip(cores, changes, strict=False)]
        trial = Train(train.axes, tuple(mapped(moved, spaces)))
        factor = float(np.sum(misfits(trial) ** 2) / (before @ before + 1e-300))
        if factor < 1:
            return trial, factor
    return train, 1.0


def _bases(train: Train, rows: Conditions, sizes: Integers) -> tuple[list[Floats], ...]:
    """For each axis: its `_space`, a left inverse of that, and its functions' `_splines`."""
    spaces = [_space(axis, size) for axis, size in zip(train.axes, sizes, strict=True)]
    inverses = [np.linalg.pinv(space).astype(float) for space in spaces]
    splines = [_splines(axis, k, rows) @ spaces[k] for k, axis in enumerate(train.axes)]
    return spaces, inverses, splines


def _space(axis: Axis, size: int) -> Floats:
    """The coefficients of so many Chebyshev polynomials, or of coarser B-splines, as columns."""
    if size <= DEGREE + 1:
        values = chebvander(np.interp(axis.nodes, axis.nodes[[0, -1]], [-1, 1]), size - 1)
    elif size < axis.size:
        breaks = np.quantile(axis.knots[DEGREE:-DEGREE], np.linspace(0, 1, size - DEGREE + 1))
        values = Axis.on(breaks).design(axis.nodes)
    else:
        return np.eye(axis.size)
    return np.linalg.solve(axis.design(axis.nodes), values).astype(float)


def _bending(axis: Axis) -> Floats:
    """The matrix from coefficients to a vector whose length is about the RMS second derivative."""
    half = np.ptp(axis.knots) / 2
    roots = np.sqrt(np.gradient(axis.nodes) / (2 * half))
    return half**2 * roots[:, None] * axis.design(axis.nodes, 2)


def _norm(axis: Axis, places: Floats) -> Floats:
    """The quadratic form of the norm, as a mean over some of the places and all the nodes."""
    z = np.append(places[:: len(places) // 500 + 1], axis.nodes)
    weight = _TUNING.slope_weight * (np.ptp(axis.knots) / 2) ** 2
    designs = [axis.design(z, k) * math.sqrt(weight**k / math.factorial(k)) for k in range(3)]
    return np.vstack(designs).T @ np.vstack(designs) / len(z)


def _extended_norms(norms: Floats, core: Floats, norm: Floats) -> Floats:
    """From the inner products of the channels before a core, those of the channels after it."""
    return np.tensordot(core, norm @ np.tensordot(norms, core, 1), ([0, 1], [0, 1]))


def _sweep(
    cores: list[Floats],
    bases: list[_AxisBasis],
    rows: Conditions,
    ranks: Integers,
    rng: np.random.Generator,
) -> tuple[list[Floats], Floats]:
    """The cores after each has been solved in turn, and the worths of the bonds and the axes."""
    splines = [basis.splines for basis in bases]
    rights = _right_products(cores, splines, rows)
    left = rights[0]
    left_norms = np.ones((1, 1))
    right_norms = [left_norms]
    for core, basis in zip(cores[:0:-1], bases[:0:-1], strict=True):
        right_norms.append(_extended_norms(right_norms[-1], core.T, basis.norm))
    of_bonds = []
    of_axes = []
    for k, basis in enumerate(bases):
        factors = _factors(k, left, rights.pop(), rows)
        norm = np.kron(basis.norm, np.kron(left_norms, right_norms.pop()))
        core, root = _solved(cores[k], basis, factors, rows.values, norm)
        before, size, after = core.shape
        newest = np.kron(basis.newest, np.eye(before * after)).astype(float)
        of_axes.append(_added_by_constraints(newest, core, root) / max(len(newest), 1))
        cores[k] = core
        if k == len(cores) - 1:
            break
        features = (left.value.mT * splines[k][:, :1]).reshape(len(rows.values), -1)
        cores[k], rest = _orthonormal(core, basis.linear, features, ranks[k + 1], rng)
        weakest = np.kron(np.eye(size * before), np.linalg.svd(rest)[2][-1:])
        n_unknowns = len(weakest) + cores[k + 1][0].size
        of_bonds.append(_added_by_constraints(weakest, core, root) / n_unknowns)
        cores[k + 1] = np.tensordot(rest, cores[k + 1], 1)
        left = left.advanced(k, splines[k], cores[k], rows)
        left_norms = _extended_norms(left_norms, cores[k], basis.norm)
    return cores, np.append(_TUNING.rank_preference * np.array(of_bonds), of_axes)


def _added_by_constraints(constraints: Floats, core: Floats, root: Floats) -> float:
    """What they add to the core's least sum of squares, whose normal matrix is root rootᵀ."""
    normals = np.linalg.qr(solve_triangular(root, constraints.T, lower=True))[0]
    return float(np.sum((_as_unknowns(core) @ root @ normals) ** 2))


def _right_products(
    cores: list[Floats], splines: list[Floats], rows: Conditions
) -> list[_Products]:
    """Those of no axis, of the last, of the last two, and so on up to the second axis."""
    m = len(cores)
    backwards = rows.flipped()
    rights = [_Products.of_no_axis(len(rows.values))]
    for k in range(m - 1, 0, -1):
        rights.append(rights[-1].advanced(m - 1 - k, splines[k], cores[k].T, backwards))
    return rights


def _splines(axis: Axis, k: int, rows: Conditions) -> Floats:
    """B, B′ and aₖB′ + a_Δ Mₖₖ B″ at each lane, of shape (n, 3, size)."""
    plain, first, second = (axis.design(rows.lanes[k], order) for order in range(3))
    own = rows.form[1 + k, :, None] * first + rows.metric[k, k] * rows.form[-1, :, None] * second
    return np.stack([plain, first, own], axis=1)


def _factors(k: int, left: _Products, right: _Products, rows: Conditions) -> Floats:
    """What multiplies each of the three `_splines` and each entry of core k, at each lane."""
    both = left.value.mT * right.value
    plain = rows.form[0, :, None, None] * both
    plain += left.terms.mT * right.value + left.value.mT * right.terms
    first = np.zeros_like(both)
    if np.triu(rows.metric, 1).any():
        bending = 2 * rows.form[-1, :, None, None]
        plain += bending * left.slopes.mT @ (rows.metric[:k, :k:-1] @ right.slopes)
        first += bending * left.coupled(rows.metric[k]).mT * right.value
        first += bending * left.value.mT * right.coupled(rows.metric[k, ::-1])
    return np.stack([plain, first, both], axis=1).reshape(len(both), 3, -1)


def _solved(
    core: Floats, basis: _AxisBasis, factors: Floats, values: Floats, norm: Floats
) -> tuple[Floats, Floats]:
    """The best core, and the Cholesky factor of its normal matrix."""
    normal = np.zeros((core.size, core.size))
    right_side = np.zeros(core.size)
    for start in range(0, len(values), _ROWS_IN_A_BLOCK):
        block = slice(start, start + _ROWS_IN_A_BLOCK)
        design = (basis.splines[block].mT @ factors[block]).reshape(-1, core.size)
        normal += design.T @ design
        right_side += values[block] @ design
    old = _as_unknowns(core)
    total = float(values @ values)
    squares = max(total + float(old @ (normal @ old - 2 * right_side)), 0.0)
    size = max(total, float(old @ norm @ old) / _TUNING.most_shrinkage)
    normal += squares / (size or 1.0) * norm
    normal += np.kron(basis.bending, factors[:, 2].T @ factors[:, 2] / len(values))
    root = np.linalg.cholesky(_with_ridge(normal)).astype(float)
    return _as_core(cho_solve((root, True), right_side), core), root


def _as_unknowns(core: Floats) -> Floats:
    """A design matrix has its columns in the order of the splines first."""
    return core.transpose(1, 0, 2).ravel()


def _as_core(unknowns: Floats, like: Floats) -> Floats:
    return unknowns.reshape(like.shape[1], len(like), -1).transpose(1, 0, 2)


def _orthonormal(
    core: Floats, linear: Floats, features: Floats, rank: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A core of up to this rank with orthonormal products, and the matrix that restores the old."""
    n_old = core.shape[2]
    added = linear @ rng.standard_normal((len(core), 2, max(rank - n_old, 0)))
    grown = np.concatenate([core, added], axis=2)
    root = np.linalg.cholesky(_with_ridge(features.T @ features / len(features))).T
    columns, triangle = np.linalg.qr(root @ grown.reshape(len(root), -1))
    return solve_triangular(root, columns).reshape(*core.shape[:2], -1), triangle[:, :n_old]


def _with_ridge(matrix: Floats) -> Floats:
    return matrix + (_RIDGE * matrix.trace() / len(matrix) + 1e-300) * np.eye(len(matrix))
