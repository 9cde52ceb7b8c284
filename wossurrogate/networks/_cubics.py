"""A continuous, piecewise cubic function on a tree of simplices, and its ReLU network.

With φₐ the piecewise linear function that is 1 at the vertex a and 0 at all others, and qₐ a cubic,

    u(z) = Σ φₐ(z) pₐ(z),    where pₐ(z) = qₐ(z) + ⅓ (a − z)·∇qₐ(z).

If all qₐ are one cubic then so is u, as Σ φₐ(z) (a − z) = 0. Yet pₐ is only a quadratic: it has
qₐ's terms of degree j about a, times 1 − j/3. Collecting the powers of z gives

    u = Q + Σᵢ zᵢ (Qᵢ + Σⱼ zⱼ Qᵢⱼ),    j ≥ i,

where each Q is piecewise linear, and so exactly a sum of the tree's hats. The whole network thus
needs only 2, 5 or 9 of Yarotsky's products, in 1-d, 2-d or 3-d.

A polynomial is a row of coefficients, one for each of `monomials`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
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


def monomials(dim: int, degree: int) -> Integers:
    """Each as `degree` indices into (1, z₁, …, z_d). Those of lower degree come first."""
    return np.array(list(itertools.combinations_with_replacement(range(dim + 1), degree)))


def recentred(polynomials: Floats, steps: Floats, degree: int) -> Floats:
    """The same polynomials about centres that are moved by these steps, one for each."""
    factors = [tuple(row) for row in monomials(steps.shape[1], degree).tolist()]
    moved = np.zeros((len(factors), len(steps)))
    for term, own in zip(polynomials.T, factors, strict=True):
        # Each factor z becomes z + step.
        for kept in itertools.product(*({0, index} for index in own)):
            replaced = [steps[:, i - 1] for i, k in zip(own, kept, strict=True) if i != k]
            moved[factors.index(tuple(sorted(kept)))] += math.prod(replaced, start=term)
    return moved.T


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
    """Σ φₐ pₐ, given each pₐ about its vertex. Beyond the cube it keeps its value on the faces."""

    def __init__(self, cube: Cube, tree: SimplexTree, quadratics: Floats) -> None:
        self.cube = cube
        self.tree = tree
        self._quadratics = np.require(quadratics, float, ["C", "W"])
        self._positions = tree.positions

    @classmethod
    def blending(cls, cube: Cube, tree: SimplexTree, cubics: Floats) -> Self:
        """From each qₐ about its vertex."""
        degrees = np.count_nonzero(monomials(tree.dim, 2), axis=1)
        return cls(cube, tree, cubics[:, : len(degrees)] * (1 - degrees / 3))

    def __call__(self, points: Floats) -> Floats:
        values = np.empty(len(points))
        for start in range(0, len(points), _BLOCK):
            z = self.cube.scaled(points[start : start + _BLOCK])
            values[start : start + _BLOCK] = self.in_leaves(z, *self.tree.locate(z))
        return values

    def in_leaves(self, z: Floats, leaves: Integers, weights: Floats) -> Floats:
        """The values at points that the tree has located."""
        z = np.require(z, float, ["C", "W"])
        return _blend(self.tree.corners, self._positions, self._quadratics, z, leaves, weights)

    def gradient(self, points: Floats) -> Floats:
        """Σ (pₐ ∇φₐ + φₐ ∇pₐ), of shape (n, d)."""
        blocks = np.array_split(points, len(points) // _BLOCK + 1)
        return np.vstack([self._gradient(block) for block in blocks])

    def _gradient(self, points: Floats) -> Floats:
        z = self.cube.scaled(points)
        leaves, weights = self.tree.locate(z)
        corners = self.tree.corners[leaves]
        offsets = z[:, None] - self._positions[corners]
        steps = offsets.reshape(-1, self.tree.dim)
        about_z = recentred(self._quadratics[corners.ravel()], steps, 2)
        about_z = about_z.reshape(*corners.shape, self._quadratics.shape[1])
        edges = offsets[:, :1] - offsets[:, 1:]
        rises = about_z[:, 1:, :1] - about_z[:, :1, :1]
        slopes = np.linalg.solve(edges, rises)[:, :, 0]
        slopes += np.einsum("nc,nci->ni", weights, about_z[:, :, 1 : self.tree.dim + 1])
        return slopes / self.cube.side * ((z > 0) & (z < 1))

    def network(self) -> ReluNetwork:
        """The same function, but for rounding."""
        tree = self.tree
        dim = tree.dim
        level = self._quadratics[:, 0].mean()
        about_origin = recentred(self._quadratics, -self._positions, 2)
        about_origin[:, 0] -= level
        size = float(np.ptp(self._quadratics[:, 0]) or np.abs(about_origin).max() or 1.0)
        about_origin /= size
        bounds = 1.01 * np.abs(about_origin).max(axis=0) + _SLOPE_ERROR
        surpluses = tree.surpluses(about_origin)
        half_widths = tree.half_widths(np.arange(len(surpluses)))
        steepest = max(np.abs(surpluses / half_widths[:, None]).max(), bounds.max())
        n_layers = min(math.ceil(math.log2(steepest / _SLOPE_ERROR)), _MOST_LAYERS)

        # Each Q is one unit, Q / bound + 1, so that its many weights are not repeated.
        sums = rectified(affine_network((surpluses / bounds).T, np.ones(len(bounds))))
        fields = compose(affine_network(np.diag(bounds), -bounds), sums, tree.hat_network())
        copies = affine_network(np.vstack([np.eye(dim), np.eye(dim)]))
        # The inputs of both steps are z, and then the Qs in the order of their monomials.
        second = monomials(dim, 2)[dim + 1 :]
        inner = [(dim + i, j - 1, 2 * dim + 1 + k) for k, (i, j) in enumerate(second)]
        outer = [(dim, i, dim + 1 + i) for i in range(dim)]
        inner_bounds = np.append(np.ones(dim), bounds)
        outer_bounds = inner_bounds[: 2 * dim + 1] + bounds[dim + 1 :].sum()
        return compose(
            affine_network(size * np.eye(1, dim + 1, dim), [level]),
            _adding_products(outer, dim + 1, outer_bounds, n_layers),
            _adding_products(inner, 2 * dim + 1, inner_bounds, n_layers),
            parallel(identity_network(dim), fields),
            copies,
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
    terms: Sequence[tuple[int, int, int]], n_kept: int, bounds: Floats, n_layers: int
) -> ReluNetwork:
    """The leading inputs, with input j × input k added to number i, for each term (i, j, k).

    Input j is at most 1 in size, and input k at most its bound.
    """
    targets, firsts, seconds = np.transpose(terms)
    chosen = np.append(np.arange(n_kept), np.column_stack([firsts, seconds]))
    products = [product_network((1.0, bounds[k]), bounds[k] * 0.25**n_layers) for k in seconds]
    totals = np.eye(n_kept)[:, np.append(np.arange(n_kept), targets)]
    return compose(
        affine_network(totals),
        parallel(identity_network(n_kept), *products),
        affine_network(np.eye(len(bounds))[chosen]),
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
    values = np.zeros(n_points)
    for point in range(n_points):
        for corner in range(dim + 1):
            vertex = np.uint32(corners[np.uint32(leaves[point]), corner])
            value = quadratics[vertex, 0]
            term = dim + 1
            for i in range(dim):
                slope = quadratics[vertex, 1 + i]
                for j in range(i, dim):
                    slope += quadratics[vertex, term] * (points[point, j] - positions[vertex, j])
                    term += 1
                value += slope * (points[point, i] - positions[vertex, i])
            values[point] += weights[point, corner] * value
    return values
