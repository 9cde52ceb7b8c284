"""A train that meets linear conditions at scattered places, by alternating least squares.

A train is linear in each core, so a sweep solves for one core at a time (Holtz, Rohwedder and
Schneider, 2012). The cores before and after it enter through their `_Products` at each place. The
solved core is then made orthonormal over the places, which keeps the next problem well
conditioned. To raise a rank it also gets random linear functions, which the next core may use.

Sweeps converge only linearly. A small train is `polished` by steps of Gauss–Newton on all its cores
at once, whose Jacobian is the sweep's design matrices side by side.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from .._arguments import Floats, Integers
from .._costs import MATRIX_ENTRY, least_squares
from ._algebra import flipped, mapped
from ._train import DEGREE, Axis, Train

# Relative to the mean of a normal matrix's diagonal, and so a little above its rounding.
_RIDGE = 1e-12
_ROWS_IN_A_BLOCK = 1024
# Marquardt's dampings, in the order in which a step tries them. The cores' gauge needs some.
_DAMPINGS = (1e-11, 1e-6, 1e-4, 1e-2)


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
    """An axis's functions: their `_splines` at the lanes, and a penalty on their coefficients.

    The columns of `linear` are the coefficients of 1 and of the standardised coordinate.
    """

    splines: Floats
    linear: Floats
    penalty: Floats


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


def sweep_cost(n_axes: int, rank: int, degree: int, n_rows: int) -> float:
    """About the operations of `swept`."""
    products = MATRIX_ENTRY * n_rows * (100 + 6 * rank**2)
    return 2 * n_axes * (least_squares(n_rows, (degree + 1) * rank**2) + products)


def swept(
    train: Train,
    rows: Conditions,
    rank: int,
    degree: int | Integers,
    rng: np.random.Generator,
    stiffness: float = 0.0,
) -> Train:
    """The train after a sweep forwards, in which its ranks grow to `rank`, and one back.

    Its factors are polynomials of this degree, or one for each axis; on an axis with several cells
    they are any splines. Start low: products of many factors of high degree that are fitted to
    noise have tails so heavy that sweeps stall. Each core also pays `stiffness` × the mean square
    of v's second derivative along its axis, taken as [−1, 1], which settles what rows leave open.
    """
    spaces, inverses, splines = _bases(train, rows, degree)
    cores = mapped(train.cores, inverses)
    linear = [
        inverse @ np.column_stack([np.ones(axis.size), (axis.nodes - z.mean()) / (z.std() or 1)])
        for inverse, axis, z in zip(inverses, train.axes, rows.lanes, strict=True)
    ]
    bends = [_bending(axis) @ space for axis, space in zip(train.axes, spaces, strict=True)]
    bases = [
        _AxisBasis(own, line, stiffness * bend.T @ bend)
        for own, line, bend in zip(splines, linear, bends, strict=True)
    ]
    cores = _sweep(cores, bases, rows, rank, rng)
    cores = _sweep(flipped(cores), bases[::-1], rows.flipped(), rank, rng)
    return Train(train.axes, tuple(mapped(flipped(cores), spaces)))


def additive(axes: tuple[Axis, ...], rows: Conditions, degree: int | Integers) -> Train:
    """The best sum of a function of each axis. It has rank 2, yet sweeps seldom find it."""
    spaces, _, splines = _bases(constant_train(axes), rows, degree)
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


def polished(train: Train, rows: Conditions, degree: int | Integers) -> tuple[Train, float]:
    """The train after a step of Levenberg–Marquardt, and the factor on its sum of squares."""

    def misfits(one: Train) -> Floats:
        return rows.values - one.apply(rows.lanes, rows.form, rows.metric)

    spaces, inverses, splines = _bases(train, rows, degree)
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


def _bases(train: Train, rows: Conditions, degree: int | Integers) -> tuple[list[Floats], ...]:
    """For each axis: its `_space`, a left inverse of that, and its functions' `_splines`."""
    degrees = np.broadcast_to(degree, len(train.axes))
    spaces = [_space(axis, own) for axis, own in zip(train.axes, degrees, strict=True)]
    inverses = [np.linalg.pinv(space).astype(float) for space in spaces]
    splines = [_splines(axis, k, rows) @ spaces[k] for k, axis in enumerate(train.axes)]
    return spaces, inverses, splines


def _space(axis: Axis, degree: int) -> Floats:
    """The coefficients of the Chebyshev polynomials up to this degree, as columns."""
    if axis.size > DEGREE + 1:
        return np.eye(axis.size)
    scaled = np.interp(axis.nodes, axis.nodes[[0, -1]], [-1, 1])
    return np.linalg.solve(axis.design(axis.nodes), chebvander(scaled, degree)).astype(float)


def _bending(axis: Axis) -> Floats:
    """The matrix from coefficients to a vector whose length is about the RMS second derivative."""
    half = np.ptp(axis.knots) / 2
    roots = np.sqrt(np.gradient(axis.nodes) / (2 * half))
    return half**2 * roots[:, None] * axis.design(axis.nodes, 2)


def _sweep(
    cores: list[Floats],
    bases: list[_AxisBasis],
    rows: Conditions,
    rank: int,
    rng: np.random.Generator,
) -> list[Floats]:
    splines = [basis.splines for basis in bases]
    m = len(cores)
    rights = _right_products(cores, splines, rows)
    left = rights[0]
    for k in range(m):
        factors = _factors(k, left, rights.pop(), rows)
        cores[k] = _solved(cores[k], bases[k], factors, rows.values)
        if k < m - 1:
            features = (left.value.mT * splines[k][:, :1]).reshape(len(rows.values), -1)
            cores[k], rest = _orthonormal(cores[k], bases[k].linear, features, rank, rng)
            cores[k + 1] = np.tensordot(rest, cores[k + 1], 1)
            left = left.advanced(k, splines[k], cores[k], rows)
    return cores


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


def _solved(core: Floats, basis: _AxisBasis, factors: Floats, values: Floats) -> Floats:
    normal = np.zeros((core.size, core.size))
    if basis.penalty.any():
        normal += np.kron(basis.penalty, factors[:, 2].T @ factors[:, 2] / len(values))
    right_side = np.zeros(core.size)
    for start in range(0, len(values), _ROWS_IN_A_BLOCK):
        block = slice(start, start + _ROWS_IN_A_BLOCK)
        design = (basis.splines[block].mT @ factors[block]).reshape(-1, core.size)
        normal += design.T @ design
        right_side += values[block] @ design
    return _as_core(cho_solve(cho_factor(_with_ridge(normal)), right_side), core)


def _as_core(unknowns: Floats, like: Floats) -> Floats:
    """A design matrix has its columns in the order of the splines first."""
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
