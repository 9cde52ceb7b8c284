"""A continuous, piecewise cubic function on a tree of simplices, and its ReLU network.

With φₐ the piecewise linear function that is 1 at the vertex a and 0 at all others, and qₐ a cubic,

    u(z) = Σ φₐ(z) pₐ(z),    where pₐ(z) = qₐ(z) + ⅓ (a − z)·∇qₐ(z).

If all qₐ are one cubic then so is u, as Σ φₐ(z) (a − z) = 0. Yet pₐ is only a quadratic: it has
qₐ's terms of degree j about a, times 1 − j/3. Collecting the powers of z gives

    u = Q + Σᵢ zᵢ (Qᵢ + Σⱼ zⱼ Qᵢⱼ),    j ≥ i,

where each Q is piecewise linear, and so exactly a sum of the tree's hats. The whole network thus
needs only 2, 5 or 9 of Yarotsky's products for each output, in 1-d, 2-d or 3-d. The hats'
coefficients are those of the *surpluses*: each pₐ less the mean of those at the ends of its edge.

Polynomials have the shape (n_vertices, n_outputs, n_terms), with a term for each of `monomials`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from .._storage import stored
from ._arithmetic import product_network
from ._calculus import affine_network, compose, identity_network, parallel, rectified
from ._network import ReluNetwork
from ._simplices import SimplexTree

# The products' error in the gradient, as a fraction of u's range over the cube's side.
_SLOPE_ERROR = 1e-7
# Each layer of a product uses up one bit of its factors.
_MOST_LAYERS = 50
# The cube overlaps the bounds by these fractions of its side. They are incommensurate, so that no
# round point, such as the centre, lies on a kink, where a network's gradient is not defined.
_OVERLAPS = 1e-7 * np.sqrt([2, 3, 5])
_ENLARGEMENT = 1 + 5e-7
_BLOCK = 2**14
# Upper estimates: in 1-d, 2-d and 3-d; and with the identities that run beside a product.
_WEIGHTS_OF_A_HAT = (9, 7, 7)
_WEIGHTS_OF_A_PRODUCT = 700


def monomials(dim: int, degree: int) -> Integers:
    """Each as `degree` indices into (1, z₁, …, z_d). Those of lower degree come first."""
    return np.array(list(itertools.combinations_with_replacement(range(dim + 1), degree)))


def recentred(polynomials: Floats, steps: Floats, degree: int) -> Floats:
    """The same polynomials about centres that are moved by these steps, one for each."""
    factors = [tuple(row) for row in monomials(steps.shape[1], degree).tolist()]
    moved = np.zeros(polynomials.T.shape)
    for term, own in zip(polynomials.T, factors, strict=True):
        # Each factor z becomes z + step.
        for kept in itertools.product(*({0, index} for index in own)):
            replaced = [steps[:, i - 1] for i, k in zip(own, kept, strict=True) if i != k]
            moved[factors.index(tuple(sorted(kept)))] += math.prod(replaced, start=term)
    return moved.T


def inherited(tree: SimplexTree, polynomials: Floats, vertices: Integers, degree: int) -> Floats:
    """About each vertex, the mean of the polynomials at the ends of the edge that it halves."""
    ends = np.concatenate(tree.edge_ends(vertices))
    positions = tree.positions
    both = recentred(polynomials[ends], positions[np.tile(vertices, 2)] - positions[ends], degree)
    return (both[: len(vertices)] + both[len(vertices) :]) / 2


class Cube(NamedTuple):
    """The tree's coordinates are z = (x − origin) / side."""

    origin: Floats
    side: float

    @classmethod
    def around(cls, bounds: Floats) -> Cube:
        size = float(np.ptp(bounds, axis=0).max())
        return cls(bounds[0] - size * _OVERLAPS[: bounds.shape[1]], size * _ENLARGEMENT)

    def scaled(self, points: Floats) -> Floats:
        """z, or the closest point of the cube."""
        return np.clip((points - self.origin) / self.side, 0.0, 1.0)


class PiecewiseCubic:
    """Σ φₐ pₐ, given each pₐ about its vertex. Beyond the cube it keeps its value on the faces.

    As for a `ReluNetwork`, results have an axis for the outputs only if there are several.
    """

    def __init__(self, cube: Cube, tree: SimplexTree, quadratics: Floats) -> None:
        self.cube = cube
        self.tree = tree
        self._quadratics = np.require(quadratics, float, ["C", "W"])
        self._positions = tree.positions
        self.n_outputs = quadratics.shape[1]

    @classmethod
    def blending(cls, cube: Cube, tree: SimplexTree, cubics: Floats) -> Self:
        """From each qₐ about its vertex."""
        degrees = np.count_nonzero(monomials(tree.dim, 2), axis=1)
        return cls(cube, tree, cubics[:, :, : len(degrees)] * (1 - degrees / 3))

    def __call__(self, points: Floats) -> Floats:
        values = np.empty((len(points), self.n_outputs))
        for start in range(0, len(points), _BLOCK):
            z = self.cube.scaled(points[start : start + _BLOCK])
            values[start : start + _BLOCK] = self.in_leaves(z, *self.tree.locate(z))
        return values[:, 0] if self.n_outputs == 1 else values

    def in_leaves(self, z: Floats, leaves: Integers, weights: Floats) -> Floats:
        """The values at points that the tree has located, of shape (n, n_outputs)."""
        z = np.require(z, float, ["C", "W"])
        return _blend(self.tree.corners, self._positions, self._quadratics, z, leaves, weights)

    def gradient(self, points: Floats) -> Floats:
        """Σ (pₐ ∇φₐ + φₐ ∇pₐ), with the coordinates along the last axis."""
        blocks = np.array_split(points, len(points) * self.n_outputs // _BLOCK + 1)
        slopes = np.concatenate([self._gradient(block) for block in blocks])
        return slopes[:, 0] if self.n_outputs == 1 else slopes

    def _gradient(self, points: Floats) -> Floats:
        z = self.cube.scaled(points)
        leaves, weights = self.tree.locate(z)
        corners = self.tree.corners[leaves]
        offsets = z[:, None] - self._positions[corners]
        steps = offsets.reshape(-1, self.tree.dim)
        about_z = recentred(self._quadratics[corners.ravel()], steps, 2)
        about_z = about_z.reshape(*corners.shape, *self._quadratics.shape[1:])
        edges = offsets[:, :1] - offsets[:, 1:]
        rises = about_z[:, 1:, :, 0] - about_z[:, :1, :, 0]
        slopes = np.linalg.solve(edges, rises).transpose(0, 2, 1)
        slopes += np.einsum("nc,ncmi->nmi", weights, about_z[..., 1 : self.tree.dim + 1])
        return slopes / self.cube.side * ((z > 0) & (z < 1))[:, None]

    def bounds(self) -> Floats:
        """On the size of each output, all over the cube."""
        tree = self.tree
        leaves = np.flatnonzero(tree.is_leaf)
        radii = np.zeros(len(self._quadratics))
        np.maximum.at(radii, tree.corners[leaves], tree.widths(leaves)[:, None])
        powers = radii[:, None] ** np.count_nonzero(monomials(tree.dim, 2), axis=1)
        return np.einsum("amt,at->am", np.abs(self._quadratics), powers).max(axis=0)

    def pruned(self, tolerance: float) -> PiecewiseCubic:
        """The function with no surplus wherever that changes an output by less than about this."""
        tree = self.tree
        degrees = np.count_nonzero(monomials(tree.dim, 2), axis=1)
        quadratics = self._quadratics.copy()
        for vertices in tree.generations(0):
            own = quadratics[vertices]
            means = inherited(tree, quadratics, vertices, 2)
            changes = np.abs(own - means) @ (tree.half_widths(vertices[:1]) / 2) ** degrees
            quadratics[vertices] = np.where(changes[:, :, None] < tolerance, means, own)
        return PiecewiseCubic(self.cube, tree, quadratics)

    @cached_property
    def _surpluses(self) -> Floats:
        """Each about its vertex."""
        later = np.arange(3**self.tree.dim, len(self._quadratics))
        surpluses = self._quadratics.copy()
        surpluses[later] -= inherited(self.tree, self._quadratics, later, 2)
        return surpluses

    @property
    def n_weights(self) -> int:
        """About those of `network`: for the surpluses, their hats, and the products."""
        n_terms = self._quadratics.shape[2]
        is_used = np.asarray(self._surpluses.any(axis=2))
        of_hats = _WEIGHTS_OF_A_HAT[self.tree.dim - 1] * is_used.any(axis=1).sum()
        of_products = _WEIGHTS_OF_A_PRODUCT * (n_terms - 1) * self.n_outputs
        return int(n_terms * is_used.sum() + of_hats + of_products)

    def network(self) -> ReluNetwork:
        """The same function, but for rounding."""
        tree = self.tree
        dim = tree.dim
        n_outputs = self.n_outputs
        levels = self._quadratics[:, :, 0].mean(axis=0)
        totals = recentred(self._quadratics, -self._positions, 2)
        surpluses = recentred(self._surpluses, -self._positions, 2)
        totals[:, :, 0] -= levels
        surpluses[: 3**dim, :, 0] -= levels
        size = float(np.ptp(self._quadratics[:, :, 0], axis=0).max() or np.abs(totals).max() or 1)
        # From here on a column is one Q, and the outputs' Qs of one monomial are side by side.
        bounds = 1.01 * np.abs(totals).max(axis=0).T.ravel() / size + _SLOPE_ERROR
        surpluses = surpluses.transpose(0, 2, 1).reshape(len(surpluses), -1) / size
        used = np.union1d(0, np.flatnonzero(surpluses.any(axis=1)))
        slopes = np.abs(surpluses[used] / tree.half_widths(used)[:, None]).max(axis=0)
        steepest = np.maximum(slopes, bounds).reshape(-1, n_outputs).max(axis=0)
        n_layers = np.minimum(np.ceil(np.log2(steepest / _SLOPE_ERROR)), _MOST_LAYERS)

        # Each Q is one unit, Q / bound + 1, so that its many weights are not repeated.
        sums = rectified(affine_network((surpluses[used] / bounds).T, np.ones(len(bounds))))
        fields = compose(affine_network(np.diag(bounds), -bounds), sums, tree.hat_network(used))
        # The inputs of both steps are z, and then the Qs. The first turns Qᵢ into Qᵢ + Σⱼ zⱼ Qᵢⱼ.
        second = monomials(dim, 2)[dim + 1 :]
        inner = [(i, j - 1, dim + 1 + k) for k, (i, j) in enumerate(second)]
        outer = [(0, i, 1 + i) for i in range(dim)]
        by_monomial = bounds.reshape(-1, n_outputs)
        outer_bounds = by_monomial[: dim + 1] + by_monomial[dim + 1 :].sum(axis=0)
        return compose(
            affine_network(size * np.eye(n_outputs, dim + n_outputs, dim), levels),
            _adding_products(dim, outer, 1, outer_bounds, n_layers),
            _adding_products(dim, inner, dim + 1, by_monomial, n_layers),
            parallel(identity_network(dim), fields),
            affine_network(np.vstack([np.eye(dim), np.eye(dim)])),
            self._scaling_network(),
        )

    def _scaling_network(self) -> ReluNetwork:
        """`Cube.scaled`, as relu(1 − relu(1 − z))."""
        eye = np.eye(self.tree.dim)
        ones = np.ones(self.tree.dim)
        origin, side = self.cube
        return ReluNetwork([-eye / side, -eye, eye], [1 + origin / side, ones, 0 * ones])

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.cube._asdict() | {"lattice": self.tree.lattice, "quadratics": self._quadratics}
        return stored(self, "wossurrogate.networks", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        tree = SimplexTree.with_vertices(state["lattice"])
        return cls(Cube(state["origin"], state["side"]), tree, state["quadratics"])


def _adding_products(
    dim: int, terms: Sequence[tuple[int, int, int]], n_kept: int, bounds: Floats, n_layers: Floats
) -> ReluNetwork:
    """From z and a table of Qs within `bounds`, to z and the table's leading rows.

    For each term (i, j, k), row i gains zⱼ times row k. Each column has its own `n_layers`.
    """
    places = dim + np.arange(bounds.size).reshape(bounds.shape)
    kept = list(range(dim + places[:n_kept].size))
    inputs = kept.copy()
    targets = kept.copy()
    products = []
    for (i, j, k), column in itertools.product(terms, range(bounds.shape[1])):
        bound = bounds[k, column]
        inputs += [j, places[k, column]]
        targets.append(places[i, column])
        products.append(product_network((1.0, bound), bound * 0.25 ** n_layers[column]))
    return compose(
        affine_network(np.eye(len(kept))[:, targets]),
        parallel(identity_network(len(kept)), *products),
        affine_network(np.eye(dim + bounds.size)[inputs]),
    )


@kernel
def _blend(
    corners: Integers,
    positions: Floats,
    quadratics: Floats,
    points: Floats,
    leaves: Integers,
    weights: Floats,
) -> Floats:
    n_points, dim = points.shape
    values = np.zeros((n_points, quadratics.shape[1]))
    offsets = np.empty(dim)
    for point in range(n_points):
        for corner in range(dim + 1):
            vertex = np.uint32(corners[np.uint32(leaves[point]), corner])
            for i in range(dim):
                offsets[i] = points[point, i] - positions[vertex, i]
            for output in range(quadratics.shape[1]):
                value = quadratics[vertex, output, 0]
                term = dim + 1
                for i in range(dim):
                    slope = quadratics[vertex, output, 1 + i]
                    for j in range(i, dim):
                        slope += quadratics[vertex, output, term] * offsets[j]
                        term += 1
                    value += slope * offsets[i]
                values[point, output] += weights[point, corner] * value
    return values
