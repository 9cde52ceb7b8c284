"""Integrals over the pieces and cuts of cells, as moments of Legendre polynomials.

Every integral of the method is that of a datum times a polynomial of degree 4 in each coordinate.
So it follows from the *moments* ∫ datum · Pᵢ(x) Pⱼ(y) Pₖ(z), in the cell's unit coordinates.

The moments of 1 are exact. On a cut they come from Gauss's rule. Pᵢ has the antiderivative
(Pᵢ₊₁ − Pᵢ₋₁)/(4i + 2), which is 0 at both ends of [0, 1], so the divergence theorem turns a piece's
moments into those of its cuts, with nothing from the cell's sides. Only the volume needs the sides.

Data that vary are integrated by `adaptive_masses`, which halves the strata that a jump crosses. In
each stratum a quadratic interpolant is integrated exactly, and what it misses by two independent
sets of random points. So there is no bias, and their half-difference is a sample of the error.

That sample all but surely misses the tip of a corner that enters a stratum between its points. The
corner is wider further out, so the datum is also read around each stratum.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import TypeAlias

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.special import roots_jacobi

from .._arguments import Floats, Integers
from .._kernels import inlined, kernel
from .._records import Record
from ._splines import POWERS

#: Moments run to this degree along each axis. That of (i, j, k) is in column i + 6j + 36k.
DEGREE = 5
#: The 7 × 7 points of a triangle are exact to the total degree 5 + 4 + 4.
SURFACE_ORDER = 7

_DEGREES = np.arange(DEGREE + 1)
_IDENTITY = np.eye(DEGREE + 1)
# A stratum is rough if its data leave their multilinear interpolant by this fraction of their
# range there. A jump does so by a half.
_ROUGH = 0.2
# In a smooth one, the quadratic interpolant leaves about this fraction of that.
_SMOOTH = 0.1
# A value around a stratum shows a jump if it is this many times its range beyond that range, which
# is more than a quadratic gives. The tip that may then lie in it fills up to this fraction of it.
_JUMP_AROUND = 10.0
_TIP = 1 / 16
# Halving ends before a level would take over a second, or its strata be lost in rounding.
_MOST_STRATA = 200_000
_LEAST_WIDTH = 1e-9


#: The divergence theorem's terms: a normal's axis, a cut's moment, the piece's moment, a factor.
DivergenceTerms: TypeAlias = tuple[Integers, Integers, Integers, Floats]


class Tables:
    """What turns moments into integrals of splines on the unit cell, by a product on the right.

    Attributes
    ----------
    used : ndarray of int
        The moments of degree 4 or less. The tables of two splines have only their rows.
    mass, stiffness : ndarray of shape (len(used), n²)
        ∫ φᵢ φⱼ and ∫ ∇φᵢ·∇φⱼ, for the n = 3ᵈ splines.
    slope : ndarray of shape (d, len(used), n²)
        ∫ φᵢ ∂φⱼ along each axis.
    load, load_slope : ndarray of shape (n_moments, n) and (d, n_moments, n)
        ∫ φⱼ and ∫ ∂φⱼ.
    divergence : DivergenceTerms
    times_t : list of sparse matrices
        For each axis, the moments of (2x − 1) · datum from those of the datum.
    """

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self.used = np.flatnonzero(_tensor([_DEGREES < DEGREE] * dim))
        mass = self._products(None, None)
        slope = np.array([self._products(None, axis) for axis in range(dim)])
        stiffness = np.sum([self._products(axis, axis) for axis in range(dim)], axis=0)
        self.mass = mass[self.used].reshape(len(self.used), -1)
        self.stiffness = stiffness[self.used].reshape(len(self.used), -1)
        self.slope = slope[:, self.used].reshape(dim, len(self.used), -1)
        self.load = mass.sum(axis=1)
        self.load_slope = slope.sum(axis=2)
        self.divergence = _divergence_terms(dim)
        # t Pᵢ = ((i + 1) Pᵢ₊₁ + i Pᵢ₋₁)/(2i + 1).
        by_t = (np.diag(_DEGREES[1:], -1) + np.diag(_DEGREES[1:], 1)) / (2 * _DEGREES + 1)
        self.times_t = [
            sparse.csr_array(_tensor([by_t if i == axis else _IDENTITY for i in range(dim)]))
            for axis in range(dim)
        ]

    def _products(self, first: int | None, second: int | None) -> Floats:
        """∫ ∂φᵢ ∂φⱼ, with the derivatives along these axes, or none. Of shape (n_moments, n, n)."""
        nodes, weights = legendre.leggauss(DEGREE + 1)
        # Row l of `project` gives a polynomial's coefficient of Pₗ from its values at the nodes.
        project = legendre.legvander(nodes, DEGREE).T * weights * (_DEGREES[:, None] + 0.5)
        powers = np.vander((nodes + 1) / 2, 3, increasing=True)
        values = powers @ POWERS.T
        slopes = powers[:, :2] @ (POWERS[:, 1:] * [1, 2]).T
        factors = []
        for axis in range(self._dim):
            left = slopes if axis == first else values
            right = slopes if axis == second else values
            factors.append(np.einsum("lq,qi,qj->lij", project, left, right))
        return _tensor(factors)

    @cached_property
    def two_slopes(self) -> Floats:
        """For each pair of axes a ≤ b, ∫ ∂ₐφᵢ ∂ᵦφⱼ, plus its transpose if they differ."""
        found = []
        for a, b in itertools.combinations_with_replacement(range(self._dim), 2):
            table = self._products(a, b)[self.used]
            found.append(table if a == b else table + table.transpose(0, 2, 1))
        return np.array(found)

    def symmetric(self, stiffness: Floats | None = None, mass: Floats | None = None) -> Floats:
        """∫ k ∇φᵢ·∇φⱼ + c φᵢ φⱼ, of shape (m, n, n), from the moments of k and of c."""
        columns, places = self._distinct[0]
        distinct: Floats | float = 0.0
        for moments, table in (stiffness, self.stiffness), (mass, self.mass):
            if moments is not None:
                distinct += moments.take(self.used, axis=1) @ table.take(columns, axis=1)
        return np.take(distinct, places, axis=1)

    def convective(self, flows: Sequence[Floats]) -> Floats:
        """∫ φᵢ v·∇φⱼ, of shape (m, n, n), from the moments of each component of v."""
        matrices: Floats | float = 0.0
        for moments, table, (columns, places) in zip(
            flows, self.slope, self._distinct[1:], strict=True
        ):
            distinct = moments.take(self.used, axis=1) @ table.take(columns, axis=1)
            matrices += distinct.take(places, axis=1)
        return np.asarray(matrices)

    @cached_property
    def _distinct(self) -> list[tuple[Integers, Integers]]:
        """The distinct columns of the symmetric tables and of each slope, and each entry's place.

        Two splines may swap their factors along an axis, unless only one is differentiated there.
        So in 3-d 216 or 324 of the 729 entries are distinct.
        """
        dim = self._dim
        n = 3**dim
        strides = 3 ** np.arange(dim)
        first, second = np.indices((n, n))[..., None] // strides % 3
        found: list[tuple[Integers, Integers]] = []
        for axis in range(-1, dim):
            is_swapped = (first > second) & (np.arange(dim) != axis)
            rows = np.where(is_swapped, second, first) @ strides
            columns = np.where(is_swapped, first, second) @ strides
            distinct, places = np.unique(rows * n + columns, return_inverse=True)
            found.append((distinct, places.reshape(n, n)))
        return found


tables = cache(Tables)


def _tensor(factors: list[np.ndarray]) -> Floats:
    """The product of one factor for each axis, in which x's index runs fastest."""
    return reduce(np.kron, factors[::-1])


def _divergence_terms(dim: int) -> DivergenceTerms:
    """Each moment is integrated along its first axis of degree 1 to 4."""
    antiderivative = np.zeros((DEGREE + 1, DEGREE + 1))
    for i in range(1, DEGREE):
        antiderivative[i + 1, i] = 1 / (4 * i + 2)
        antiderivative[i - 1, i] = -1 / (4 * i + 2)
    passed_over = np.diag(_DEGREES % DEGREE == 0).astype(float)
    table = np.array(
        [
            _tensor([passed_over] * axis + [antiderivative] + [_IDENTITY] * (dim - 1 - axis))
            for axis in range(dim)
        ]
    )
    axes, sources, targets = (each.astype(np.uint32) for each in np.nonzero(table))
    return axes, sources, targets, table[axes, sources, targets]


class Summing:
    """The matrix that adds each row, times its weight, to its owner's. It serves only for `@`."""

    def __init__(self, owners: Integers, n_owners: int, weights: Floats | float = 1.0) -> None:
        self._owners = owners
        self._n_owners = n_owners
        self._weights = np.full(len(owners), weights, float)

    def __matmul__(self, rows: Floats) -> Floats:
        if rows.ndim == 1:
            return np.bincount(self._owners, self._weights * rows, self._n_owners).astype(float)
        sums = np.zeros((self._n_owners, rows.shape[1]))
        if len(rows):
            _add_rows(sums, self._owners, self._weights, np.ascontiguousarray(rows))
        return sums


@kernel
def _add_rows(sums: Floats, owners: Integers, weights: Floats, rows: Floats) -> None:
    for i, owner in enumerate(owners):
        if weights[i] != 0:
            for j in range(rows.shape[1]):
                sums[owner, j] += weights[i] * rows[i, j]


@kernel
def piece_moments(
    surface: Floats, normals: Floats, owners: Integers, n_pieces: int, terms: DivergenceTerms
) -> Floats:
    """From the moments of the pieces' cuts. Those of degrees 0 and 5 alone are left at 0."""
    axes, sources, targets, factors = terms
    volume = np.zeros((n_pieces, surface.shape[1]))
    for cut, owner in enumerate(owners):
        for i, factor in enumerate(factors):
            volume[owner, targets[i]] += factor * normals[cut, axes[i]] * surface[cut, sources[i]]
    return volume


@inlined
def _legendre(x: float) -> tuple[float, float, float, float, float, float]:
    t = 2 * x - 1
    second = 1.5 * t * t - 0.5
    third = (5 * t * second - 2 * t) * (1 / 3)
    fourth = (7 * t * third - 3 * second) * 0.25
    return 1.0, t, second, third, fourth, (9 * t * fourth - 4 * third) * 0.2


@kernel
def moments(points: Floats, weights: Floats, owners: Integers, n_owners: int, dim: int) -> Floats:
    """Each owner's Σ weight · Pᵢ(x) Pⱼ(y) Pₖ(z)."""
    out = np.zeros((n_owners, 6**dim))
    plane = np.empty(36)
    for n, owner in enumerate(owners):
        if weights[n] == 0:
            continue
        along_x = _legendre(points[n, 0])
        along_y = _legendre(points[n, 1])
        along_z = _legendre(points[n, 2])
        for j in range(6):
            for i in range(6):
                plane[i + 6 * j] = along_x[i] * along_y[j]
        for k in range(out.shape[1] // 36):
            factor = weights[n] * along_z[k]
            for i in range(36):
                out[owner, 36 * k + i] += factor * plane[i]
    return out


@cache
def simplex_rule(dim: int) -> tuple[Floats, Floats]:
    """Gauss's barycentric points on a fragment, and weights that sum to 1."""
    nodes, weights = legendre.leggauss(SURFACE_ORDER)
    if dim == 2:
        return on_simplex((nodes[:, None] + 1) / 2)[0], weights / 2
    outer, outer_weights = roots_jacobi(SURFACE_ORDER, 0, 1)
    parameters = (np.array(list(itertools.product(outer, nodes))) + 1) / 2
    return on_simplex(parameters)[0], np.outer(outer_weights, weights).ravel() / 4


def on_simplex(parameters: Floats) -> tuple[Floats, Floats]:
    """Barycentric coordinates from the unit interval or square, and the map's relative density."""
    s = parameters[:, 0]
    if parameters.shape[1] == 1:
        return np.column_stack([1 - s, s, np.zeros_like(s)]), np.ones_like(s)
    t = parameters[:, 1]
    return np.column_stack([1 - s, s * (1 - t), s * t]), 2 * s


@kernel
def fragment_moments(
    fragments: Floats,
    areas: Floats,
    owners: Integers,
    n_owners: int,
    rule: tuple[Floats, Floats],
    dim: int,
) -> Floats:
    """The moments of 1 over each owner's fragments."""
    # Whole vectors of eight points, of which the spare ones have no weight.
    weights = np.zeros((len(rule[1]) + 7) // 8 * 8)
    barycentric = np.zeros((3, len(weights)))
    for q, weight in enumerate(rule[1]):
        weights[q] = weight
        for k in range(3):
            barycentric[k, q] = rule[0][q, k]
    out = np.zeros((n_owners, 6**dim))
    n_points = len(weights)
    along = np.empty((3, 6, n_points))
    plane = np.empty((36, n_points))
    sums = np.empty((out.shape[1] // 36, 36))
    # The loops run along the points, and the sum over them is one product of matrices.
    for n, owner in enumerate(owners):
        for axis in range(3):
            a, b, c = fragments[n, 0, axis], fragments[n, 1, axis], fragments[n, 2, axis]
            for q in range(n_points):
                x = a * barycentric[0, q] + b * barycentric[1, q] + c * barycentric[2, q]
                scale = weights[q] if axis == 2 else 1.0
                values = _legendre(x)
                along[axis, 0, q] = scale
                along[axis, 1, q] = scale * values[1]
                along[axis, 2, q] = scale * values[2]
                along[axis, 3, q] = scale * values[3]
                along[axis, 4, q] = scale * values[4]
                along[axis, 5, q] = scale * values[5]
        for j in range(6):
            for i in range(6):
                for q in range(n_points):
                    plane[i + 6 * j, q] = along[0, i, q] * along[1, j, q]
        np.dot(along[2, : len(sums)], plane.T, sums)
        for k in range(len(sums)):
            for i in range(36):
                out[owner, 36 * k + i] += areas[n] * sums[k, i]
    return out


def quintic_terms(fragments: Floats, areas: Floats, normals: Floats, dim: int) -> Floats:
    """Each fragment's terms in its piece's moments P₅(x), P₅(y) and P₅(z)."""
    barycentric, weights = simplex_rule(dim)
    antiderivative = legendre.Legendre.basis(DEGREE, domain=[0, 1]).integ(lbnd=0)
    means = weights @ antiderivative(barycentric @ fragments[:, :, :dim])
    return means * normals[:, :dim] * areas[:, None]


def volume_terms(fragments: Floats, areas: Floats, normals: Floats, dim: int) -> Floats:
    """Each fragment's term in its piece's volume, which lacks only 1 if the piece holds the origin.

    The divergence of (x − 1, 0, 0) gives ∫(x − 1) nₓ plus the piece's area on the side x = 0. That
    of (y − 1, 0) on that side gives ∫(y − 1) ν_y along its edges there, plus its length on the line
    x = y = 0, which is Σ (z − 1) sign n_z over its ends, plus 1 if it holds the origin.
    """
    signs = np.sign(normals)
    starts = fragments[:, :dim]
    ends = np.roll(starts, -1, axis=1)
    terms = (starts[:, :, 0].mean(axis=1) - 1) * normals[:, 0] * areas
    if dim == 2:
        return terms + np.sum((starts[:, :, 0] == 0) * (starts[:, :, 1] - 1), axis=1) * signs[:, 1]
    on_side = (starts[:, :, 0] == 0) & (ends[:, :, 0] == 0)
    heights = np.abs(ends[:, :, 2] - starts[:, :, 2])
    along_edges = ((starts[:, :, 1] + ends[:, :, 1]) / 2 - 1) * heights * signs[:, 1:2]
    at_ends = sum((each[:, :, 1] == 0) * (each[:, :, 2] - 1) for each in (starts, ends))
    return terms + np.sum(on_side * (along_edges + at_ends * signs[:, 2:]), axis=1)


@dataclass(frozen=True, eq=False)
class Masses(Record):
    """Points in their owners' unit boxes, whose masses stand for a datum there.

    The masses times the `signs` stand for a sample of the quadrature's error.
    """

    owners: Integers
    points: Floats
    masses: Floats
    signs: Floats


def adaptive_masses(
    datum: Callable[[Integers, Floats], Floats],
    measures: Floats,
    n_axes: int,
    order: int,
    tolerance: float,
    rng: np.random.Generator,
    around: Callable[[Integers, Floats], Floats] | None = None,
    largest: float = np.inf,
) -> Masses:
    """For a datum of (owners, points), with Gauss's rule of this order in each stratum.

    A stratum is halved while its measure times its error, which if rough is its range, exceeds the
    tolerance. If the datum may jump, `around` must continue it beyond its owners' boxes, and
    `largest` is about its greatest size.
    """
    octants = _lattice((0.0, 0.5), n_axes)
    owners = np.arange(len(measures))
    lows = np.zeros((len(owners), n_axes))
    width = 1.0
    found = []
    while len(owners):
        values = _sampled(datum, owners, lows, width * _lattice((0.0, 0.5, 1.0), n_axes))
        sizes = measures[owners] * width**n_axes
        errors = _errors(values, n_axes)
        if around is not None:
            may_matter = _TIP * max(largest, errors.max()) * sizes > tolerance
            rows = np.flatnonzero(may_matter & (errors * sizes <= tolerance))
            outer = _sampled(around, owners[rows], lows[rows], width * _surroundings(n_axes))
            jumps = _jumps_around(values[rows], outer)
            errors[rows] = np.maximum(errors[rows], _TIP * jumps)
            largest = jumps.max(initial=0.0)  # The halves of smooth data then need no such test.
        is_halved = errors * sizes > tolerance
        if np.count_nonzero(is_halved) * len(octants) > _MOST_STRATA or width < _LEAST_WIDTH:
            is_halved[:] = False

        found.append(_Strata(owners, lows, np.full(len(owners), width), values).take(~is_halved))
        lows = (lows[is_halved, None] + width * octants).reshape(-1, n_axes)
        owners = owners[is_halved].repeat(len(octants))
        width /= 2
    return _Strata.joined(*found).masses(datum, order, rng)


def _sampled(
    datum: Callable[[Integers, Floats], Floats], owners: Integers, lows: Floats, offsets: Floats
) -> Floats:
    """A row for each stratum, of the datum at these offsets from its lowest corner."""
    if not len(owners):
        return np.empty((0, len(offsets)))
    points = (lows[:, None] + offsets).reshape(-1, lows.shape[1])
    return datum(owners.repeat(len(offsets)), points).reshape(len(owners), -1)


@cache
def _surroundings(n_axes: int) -> Floats:
    """Points about the unit box, half its width apart.

    In the plane, two rings meet any corner of 30° or more. In space, where points are dear, one
    layer over each face meets those of a cube.
    """
    points = _lattice((-1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0), n_axes)
    distances = np.maximum(np.abs(points - 0.5) - 0.5, 0.0).sum(axis=1)
    return points[distances > 0 if n_axes == 2 else distances == 0.5]


def _jumps_around(values: Floats, outer: Floats) -> Floats:
    """For each row, how far its outer values lie beyond the others, if that shows a jump."""
    values = np.ascontiguousarray(values.T)
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    excess = np.maximum(outer.max(axis=1) - highest, lowest - outer.min(axis=1))
    return np.where(excess > _JUMP_AROUND * (highest - lowest), excess, 0.0)


@cache
def _multilinear(n_axes: int) -> Floats:
    """Takes values on the lattice to those of the multilinear function with the same corners."""
    return _tensor([np.array([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]])] * n_axes)


def _errors(values: Floats, n_axes: int) -> Floats:
    """What a quadratic through each row of values may miss."""
    values = np.ascontiguousarray(values.T)  # NumPy is slow to reduce short rows.
    ranges = np.ptp(values, axis=0)
    bends = np.abs(values - _multilinear(n_axes) @ values).max(axis=0)
    return np.where(bends > _ROUGH * ranges, ranges, _SMOOTH * bends)


@dataclass(frozen=True, eq=False)
class _Strata(Record):
    """Boxes within their owners' unit boxes, and the datum on the lattice {0, ½, 1}ᵐ of each."""

    owners: Integers
    lows: Floats
    widths: Floats
    values: Floats

    def masses(
        self, datum: Callable[[Integers, Floats], Floats], order: int, rng: np.random.Generator
    ) -> Masses:
        """Gauss's points for the interpolant, and two random sets for what it misses."""
        n_axes = self.lows.shape[1]
        points, weights = _gauss_rule(order, n_axes)
        used = self.take(self.values.any(axis=1))
        gauss = used._placed(points, used.values @ weights, np.zeros(len(points)))

        octants = np.tile(_lattice((0.0, 0.5), n_axes), (2, 1))
        points = octants + rng.random((len(self), *octants.shape)) / 2
        signs = np.repeat([1.0, -1.0], len(octants) // 2)
        random = self._placed(points, np.full(points.shape[:2], 1 / len(octants)), signs)
        misses = datum(random.owners, random.points) - _interpolate(self.values, points).ravel()
        return Masses.joined(gauss, random.replace(masses=random.masses * misses).take(misses != 0))

    def _placed(self, points: Floats, masses: Floats, signs: Floats) -> Masses:
        """From points and masses in each stratum's own unit box."""
        n_axes = self.lows.shape[1]
        return Masses(
            self.owners.repeat(len(signs)),
            (self.lows[:, None] + self.widths[:, None, None] * points).reshape(-1, n_axes),
            (masses * self.widths[:, None] ** n_axes).ravel(),
            np.tile(signs, len(self)),
        )


@cache
def _gauss_rule(order: int, n_axes: int) -> tuple[Floats, Floats]:
    """Its points, and the matrix that takes values on the lattice to the masses at them."""
    nodes, weights = legendre.leggauss(order)
    points = _lattice(tuple((nodes + 1) / 2), n_axes)
    basis = _interpolate(np.eye(3**n_axes), np.tile(points, (3**n_axes, 1, 1)))
    return points, basis * _lattice(tuple(weights / 2), n_axes).prod(axis=1)


@kernel
def _interpolate(values: Floats, points: Floats) -> Floats:
    """Each row's quadratic through its values on the lattice {0, ½, 1}ᵐ, at points (n, q, m)."""
    out = np.empty(points.shape[:2])
    work = np.empty(values.shape[1])
    for n in range(len(points)):
        is_constant = True
        for i in range(len(work)):
            is_constant &= values[n, i] == values[n, 0]
        for q in range(points.shape[1]):
            for i in range(len(work)):
                work[i] = values[n, i]
            size = len(work)
            for axis in range(0 if is_constant else points.shape[2]):
                x = points[n, q, axis]
                size //= 3
                for i in range(size):
                    ends = (1 - 2 * x) * ((1 - x) * work[i] - x * work[i + 2 * size])
                    work[i] = ends + 4 * x * (1 - x) * work[i + size]
            out[n, q] = work[0]
    return out


@cache
def _lattice(ticks: tuple[float, ...], n_axes: int) -> Floats:
    return np.array(list(itertools.product(ticks, repeat=n_axes)))
