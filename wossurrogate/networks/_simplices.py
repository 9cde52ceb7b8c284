"""A tree of simplices in the unit cube, whose piecewise linear functions are small ReLU networks.

The cube's d! Kuhn simplices are bisected by Maubach's rule (1995): at the depth n, the simplex
(x₀, …, x_d) is cut at the middle z of the edge x₀x_k, with k = d − n mod d, into

    (x₀, …, x_{k−1}, z, x_{k+1}, …)  and  (x₁, …, x_k, z, x_{k+1}, …).

A vertex a has a *half-width* h, the largest power of 2 that divides all its coordinates. Those
that are odd multiples of h form the set O, and the rest E. The simplices that a cuts make up its
*diamond*, on which its hierarchical hat is

    relu(1 − max_O Δ − max_E Δ),    with Δⱼ = |xⱼ − aⱼ| / h.

The mesh is conforming if each vertex's *parents*, which complete its diamond, are vertices too.
They are a ± h eⱼ for j in E. If E is empty, a is the centre of a cube, and they are the d corners
of that cube that have exactly one coordinate odd in units of 2h.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy

from .._arguments import Booleans, Floats, Integers
from .._kernels import kernel
from ._network import ReluNetwork

#: Vertices lie on a lattice of 2²⁰ steps a side, so that three coordinates pack into one integer.
LEVELS = 20
_SIDE = 1 << LEVELS
_NO_KEY = -1


class SimplexTree:
    """It starts with 3ᵈ vertices, and only grows: vertices and nodes keep their indices.

    Attributes
    ----------
    lattice : ndarray of shape (n_vertices, d)
        The vertices' coordinates, in steps of the lattice.
    corners : ndarray of shape (n_nodes, d + 1)
        Each simplex's vertices. A child has its parent's, but for the one that z replaces.
    depths : ndarray of shape (n_nodes,)
    """

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self._shifts = (LEVELS + 1) * np.arange(dim)
        self.lattice = _SIDE // 2 * np.array(list(itertools.product(range(3), repeat=dim)))
        self._index_vertices()
        # From the origin, a root's path takes the axis j as its step number ranks[j].
        ranks = np.array(list(itertools.permutations(range(dim))))
        paths = _SIDE * (ranks[:, None] < np.arange(dim + 1)[:, None])
        self._roots = np.zeros(dim**dim, np.int64)
        self._roots[ranks @ dim ** np.arange(dim)] = np.arange(len(ranks))
        self.corners = np.zeros((0, dim + 1), np.int32)
        self.depths = np.zeros(0, np.int8)
        #: Which of its corners is each node's x₀, x₁, ….
        self._orders = np.zeros((0, dim + 1), np.int8)
        #: Each node's first child or 0, and which of its corners are x₀ and x_k.
        self._cuts = np.zeros((0, 3), np.int32)
        self._middles = np.zeros(0, np.int64)
        orders = np.tile(np.arange(dim + 1), (len(ranks), 1))
        self._append(self._find(self._keys_of(paths)), orders, np.zeros(len(ranks), int))
        self._cut_at_vertices()

    @classmethod
    def with_vertices(cls, lattice: Integers) -> SimplexTree:
        """The tree whose `lattice` this is."""
        tree = cls(lattice.shape[1])
        tree.lattice = np.array(lattice, np.int64)
        tree._index_vertices()
        tree._cut_at_vertices()
        return tree

    @property
    def positions(self) -> Floats:
        return self.lattice / _SIDE

    @property
    def is_leaf(self) -> Booleans:
        return self._cuts[:, 0] == 0

    def widths(self, nodes: Integers) -> Floats:
        """The side of the least cube of the lattice that holds each node."""
        return 0.5 ** (self.depths[nodes] // self.dim).astype(float)

    def diamonds(self, leaves: Integers) -> Integers:
        """A number that leaves share if one vertex would cut them. It is negative if none can."""
        return self._middles[leaves]

    def bisect(self, diamonds: Integers) -> None:
        """Add these diamonds' vertices, and their ancestors."""
        new = keys = np.unique(diamonds)
        while len(keys):
            keys = np.setdiff1d(self._keys_of(_parents(self._lattice_of(keys))), new)
            keys = keys[self._find(keys) < 0]
            new = np.append(new, keys)
        self.lattice = np.vstack([self.lattice, self._lattice_of(new)])
        self._index_vertices()
        self._cut_at_vertices()

    def half_widths(self, vertices: Integers) -> Floats:
        return _half_widths(self.lattice[vertices])[:, 0] / _SIDE

    def edge_ends(self, vertices: Integers) -> tuple[Integers, Integers]:
        """The ends of the edge that each vertex halves. The first 3ᵈ vertices have none."""
        lattice = self.lattice[vertices]
        step = _half_diagonals(lattice)
        return self._find(self._keys_of(lattice - step)), self._find(self._keys_of(lattice + step))

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """The leaf that holds each point of the cube, and the point's weights on its corners."""
        leaves = np.empty(len(points), np.int32)
        weights = np.empty((len(points), self.dim + 1))
        _descend(self._roots, self._cuts, np.require(points, float, ["C", "W"]), leaves, weights)
        return leaves, weights

    def generations(self, first: int) -> list[Integers]:
        """The vertices from this one on, in groups whose edges end at those of earlier groups."""
        vertices = np.arange(max(first, 3**self.dim), len(self.lattice))
        half_widths = self.half_widths(vertices)
        return [vertices[half_widths == each] for each in np.unique(half_widths)[::-1]]

    def hat_network(self, vertices: Integers) -> ReluNetwork:
        """Three hidden layers from a point of the cube to these vertices' hats.

        The first 3ᵈ hats, with h = ½ at the cube's corners too, each vanish at the others' peaks.
        The first layer holds ±w for linear forms w, which vertices share. The second holds each
        |w|, as max(|s|, |t|) = (|s + t| + |s − t|)/2, and for a centre relu(|r| − max(|s|, |t|)).
        """
        sparse = scipy.sparse
        lattice = self.lattice[vertices]
        half_widths = _half_widths(lattice)
        is_odd = lattice // half_widths % 2 == 1
        is_odd[~is_odd.any(axis=1)] = True
        forms, maxima, thirds = _linear_forms(lattice, is_odd)
        centres = np.flatnonzero(np.diff(thirds.indptr))
        normals = sparse.csr_array(forms[:, :-1].astype(float))
        offsets = forms[:, -1] / _SIDE
        magnitudes = sparse.vstack([sparse.eye_array(len(forms)), (thirds - maxima)[centres]])
        hats = sparse.hstack([maxima, sparse.eye_array(len(is_odd), format="csc")[:, centres]])
        widths = half_widths[:, 0] / _SIDE
        weights = [
            sparse.vstack([normals, -normals]),
            sparse.hstack([magnitudes, magnitudes]),
            -hats,
            sparse.diags_array(1 / widths),
        ]
        biases = [np.append(-offsets, offsets), np.zeros(hats.shape[1]), widths, 0 * widths]
        return ReluNetwork(weights, biases)

    def _keys_of(self, lattice: Integers) -> Integers:
        return (lattice << self._shifts).sum(axis=-1)

    def _lattice_of(self, keys: Integers) -> Integers:
        return (keys[:, None] >> self._shifts) & (2 * _SIDE - 1)

    def _index_vertices(self) -> None:
        self._keys = self._keys_of(self.lattice)
        self._by_key = np.argsort(self._keys)
        self._sorted_keys = self._keys[self._by_key]

    def _find(self, keys: Integers) -> Integers:
        """The vertex with each key, or −1."""
        places = np.searchsorted(self._sorted_keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._sorted_keys[places] == keys, self._by_key[places], -1)

    def _append(self, corners: Integers, orders: Integers, depths: Integers) -> None:
        rows = np.arange(len(corners))
        first = orders[:, 0]
        second = orders[rows, self.dim - depths % self.dim]
        start = self._keys[corners[rows, first]]
        middles = start + (self._keys[corners[rows, second]] - start) // 2
        cuts = np.column_stack([0 * rows, first, second])
        self.corners = np.vstack([self.corners, corners], dtype=np.int32)
        self.depths = np.concatenate([self.depths, depths], dtype=np.int8)
        self._orders = np.vstack([self._orders, orders], dtype=np.int8)
        self._cuts = np.vstack([self._cuts, cuts], dtype=np.int32)
        self._middles = np.append(
            self._middles, np.where(depths < self.dim * LEVELS, middles, _NO_KEY)
        )

    def _cut_at_vertices(self) -> None:
        """Cut each leaf whose z is a vertex, and then its children."""
        nodes = np.flatnonzero(self.is_leaf)
        while True:
            middles = self._find(self._middles[nodes])
            nodes = nodes[middles >= 0]
            middles = middles[middles >= 0]
            if not len(nodes):
                return
            rows = np.arange(len(nodes))
            corners = self.corners[nodes].repeat(2, axis=0)
            corners[2 * rows, self._cuts[nodes, 2]] = middles
            corners[2 * rows + 1, self._cuts[nodes, 1]] = middles
            k = self.dim - self.depths[nodes, None] % self.dim
            places = np.arange(self.dim + 1)
            rotated = np.where(places <= k, (places + 1) % (k + 1), places)
            orders = self._orders[nodes].repeat(2, axis=0)
            orders[1::2] = np.take_along_axis(orders[1::2], rotated, axis=1)
            n_nodes = len(self.depths)
            self._cuts[nodes, 0] = n_nodes + 2 * rows
            self._append(corners, orders, self.depths[nodes].repeat(2) + 1)
            nodes = np.arange(n_nodes, len(self.depths))


def _half_widths(lattice: Integers) -> Integers:
    """As a column. It is half the side at the cube's corners."""
    bits = np.bitwise_or.reduce(lattice, axis=1, keepdims=True) | _SIDE // 2
    return bits & -bits


def _half_diagonals(lattice: Integers) -> Integers:
    """From each vertex to the end of its edge whose coordinates in O are odd in units of 2h."""
    half_widths = _half_widths(lattice)
    return half_widths * np.array([0, 1, 0, -1])[lattice // half_widths % 4]


def _parents(lattice: Integers) -> Integers:
    """Those of all these vertices that are in the cube, with repeats."""
    dim = lattice.shape[1]
    diagonals = _half_diagonals(lattice)
    is_centre = diagonals.all(axis=1)
    found = []
    for axis, unit in enumerate(np.eye(dim, dtype=np.int64)):
        found.append((lattice + diagonals * (2 * unit - 1))[is_centre])
        own = lattice[diagonals[:, axis] == 0]
        step = _half_widths(own) * unit
        found += [own - step, own + step]
    parents = np.vstack(found)
    return parents[((parents >= 0) & (parents <= _SIDE)).all(axis=1)]


def _linear_forms(lattice: Integers, is_odd: Booleans) -> tuple[Integers, Any, Any]:
    """Rows (n, c) of forms w = n·x − c, and two matrices from all |w| to the vertices.

    The first gives h (max_O Δ + max_E Δ) over at most two axes each, and the second any third's hΔ.
    """
    n_vertices, dim = lattice.shape
    units = np.eye(dim, dtype=np.int64)
    terms = []
    for pattern in np.unique(is_odd, axis=0):
        rows = np.flatnonzero((is_odd == pattern).all(axis=1))
        for axes in (units[pattern], units[~pattern]):
            if len(axes) == 1:
                terms.append((rows, axes[0], 1.0))
            elif len(axes):
                terms += [(rows, axes[0] + axes[1], 0.5), (rows, axes[0] - axes[1], 0.5)]
            if len(axes) == 3:
                terms.append((rows + n_vertices, axes[2], 1.0))
    tables = [
        np.column_stack([np.tile(normal, (len(rows), 1)), lattice[rows % n_vertices] @ normal])
        for rows, normal, _ in terms
    ]
    forms, columns = np.unique(np.vstack(tables), axis=0, return_inverse=True)
    entries = np.concatenate([np.full(len(rows), entry) for rows, _, entry in terms])
    places = np.concatenate([rows for rows, _, _ in terms]), columns.ravel()
    matrix = scipy.sparse.csr_array((entries, places), shape=(2 * n_vertices, len(forms)))
    return forms, matrix[:n_vertices], matrix[n_vertices:]


@kernel
def _descend(
    roots: Integers, cuts: Integers, points: Floats, leaves: Integers, weights: Floats
) -> None:
    """A point goes to the child that keeps its heavier end; z takes twice the other's weight."""
    n_points, dim = points.shape
    for point in range(n_points):
        # In a root, the weights are the gaps between 1, the falling coordinates and 0.
        weights[point, 0] = 1.0
        code = 0
        for axis in range(dim - 1, -1, -1):
            rank = 0
            for other in range(dim):
                gap = points[point, other] - points[point, axis]
                rank += (gap > 0) | ((gap == 0) & (other < axis))
            weights[point, rank + 1] = points[point, axis]
            code = code * dim + rank
        for corner in range(dim):
            weights[point, corner] -= weights[point, corner + 1]
        leaves[point] = roots[code]
    # Several points take each step side by side, so that their loads overlap.
    for first in range(0, n_points, 16):
        is_moving = True
        while is_moving:
            is_moving = False
            for point in range(first, min(first + 16, n_points)):
                node = np.uint32(leaves[point])
                child = cuts[node, 0]
                if child:
                    one = weights[point, np.uint32(cuts[node, 1])]
                    other = weights[point, np.uint32(cuts[node, 2])]
                    side = np.uint32(other > one)
                    weights[point, np.uint32(cuts[node, 1 + side])] = abs(one - other)
                    weights[point, np.uint32(cuts[node, 2 - side])] = 2 * min(one, other)
                    leaves[point] = child + side
                    is_moving = True
