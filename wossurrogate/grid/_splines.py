"""Truncated hierarchical quadratic B-splines on the tree, with a copy for each side of a slot.

On a piece, a function is Σ cₐ bₐ over the 3ᵈ B-splines of its cell's level that do not vanish
there. Pieces of adjacent cells are *linked* if material joins them, and linked pieces share the
coefficients of their common splines. So a *node* is one connected component of a spline's support,
and a slot that divides the support gives two nodes.

A node whose component runs on into a coarser leaf *hangs*: its coefficient follows from those of
the parent piece, by the two-scale relation. Every other node on a leaf is an unknown. That is the
truncated basis of Giannelli, Jüttler and Speleers (2012), and `prolongation` maps the unknowns
to all the nodes.

A matrix is assembled from those of the pieces by sparse products, each formed row by row in a dense
accumulator (Gustavson 1978). SciPy's take twice as long: they make a pass to count, and need every
piece's columns spelt out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from .._arguments import Booleans, Floats, Integers
from .._kernels import borrowed, inlined, kernel
from ._facets import Vector
from ._tree import NONE, CellTree, cut_of, descend, find_root, in_root, piece_at, unite

#: The columns of a *jet*: a function, its three derivatives and its Laplacian. A *form* is a row
#: of weights on them.
VALUE = 0
GRADIENT = slice(1, 4)
LAPLACIAN = 4

#: The three B-splines on [0, 1], as coefficients of 1, x and x².
POWERS = np.array([[0.5, -1.0, 0.5], [0.5, 1.0, -1.0], [0.0, 0.0, 0.5]])

_STRIDES = np.array([1, 3, 9])
# Along each axis, which of the three each of a piece's splines is.
_OFFSETS = np.arange(27) // _STRIDES[:, None] % 3


@dataclass(frozen=True, eq=False)
class Splines:
    """The space on one tree.

    Attributes
    ----------
    nodes : ndarray of shape (n_pieces, 3ᵈ)
        The node of each piece's splines, where that of (i, j, k) is in column i + 3j + 9k.
    prolongation : sparse matrix of shape (n_nodes, n_unknowns)
    supports : ndarray of shape (n_unknowns, 2, d)
        The corners of a box round each unknown's support.
    """

    nodes: Integers
    prolongation: sparse.csr_array
    supports: Floats

    @classmethod
    def on(cls, tree: CellTree) -> Self:
        nodes, pairs, hangs = _find_nodes(tree)
        is_unknown = np.zeros(len(pairs), bool)
        is_unknown[nodes[tree.is_leaf[tree.piece_cell]]] = True
        is_unknown &= ~hangs
        pieces, columns = np.divmod(pairs[is_unknown], nodes.shape[1])
        cells = tree.piece_cell[pieces]
        lowest = tree.position[cells, : tree.dim] + _OFFSETS.T[columns, : tree.dim] - 2
        supports = np.stack([lowest, lowest + 3], 1) * tree.widths(cells)[:, None, None]

        room = 8 * len(pairs)  # A first guess at its entries.
        while (arrays := _prolongation(tree, nodes, pairs, hangs, is_unknown, room)) is None:
            room *= 2
        return cls(nodes, sparse.csr_array(arrays, (len(pairs), len(pieces))), supports)

    @property
    def n_nodes(self) -> int:
        return self.prolongation.shape[0]

    @property
    def central_nodes(self) -> Integers:
        """That of the spline which is centred on each piece's cell."""
        return self.nodes[:, self.nodes.shape[1] // 2]

    def at_nodes(self, pieces: Integers, loads: Floats) -> Floats:
        """Sum loads on the splines of these pieces into their nodes."""
        sums = np.bincount(self.nodes[pieces].ravel(), loads.ravel(), self.n_nodes)
        return sums.astype(float, copy=False)

    def of_masses(self, tree: CellTree, pieces: Integers, points: Floats, masses: Floats) -> Floats:
        """Σ mass · φ(point), for the spline φ of each node."""
        sums = np.zeros((1, self.n_nodes))
        deposit(tree, self.nodes, sums, np.zeros_like(pieces), pieces, points, value_forms(masses))
        return sums[0]


@kernel
def _find_nodes(tree: CellTree) -> tuple[Integers, Integers, Booleans]:
    """Each pair (piece, spline)'s node; one pair of each node; and whether each node hangs."""
    tree = borrowed(tree)
    dim = tree.boundary.dim
    n_splines = 3**dim
    links = np.arange(len(tree.piece_cell) * n_splines)
    is_open = np.zeros(len(links), np.bool_)
    for cell in range(1, len(tree.level)):
        for axis in range(dim):
            for side in range(2):
                neighbour = _neighbour(tree, cell, axis, side)
                if neighbour == NONE:
                    _mark_open(tree, cell, axis, side, is_open)
                elif side == 1:
                    _link(tree, cell, neighbour, axis, links)

    nodes = np.empty(len(links), np.int64)
    pairs = np.empty(len(links), np.int64)
    hangs = np.zeros(len(links), np.bool_)
    count = 0
    for pair in range(len(links)):
        root = find_root(links, pair)
        if root == pair:
            nodes[pair] = count
            pairs[count] = pair
            count += 1
        nodes[pair] = nodes[root]
        hangs[nodes[pair]] |= is_open[pair]
    return nodes.reshape(-1, n_splines), pairs[:count], hangs[:count]


@kernel
def _prolongation(
    tree: CellTree,
    nodes: Integers,
    pairs: Integers,
    hangs: Booleans,
    is_unknown: Booleans,
    room: int,
) -> tuple[Floats, Integers, Integers] | None:
    """Its entries, columns and rows' starts, or None if they do not fit in `room`.

    A hanging node's row is a sum of its parents', which have lower numbers and may hang too.
    """
    tree = borrowed(tree)
    entries = np.empty(room)
    columns = np.empty(room, np.int32)
    starts = np.zeros(len(pairs) + 1, np.int32)
    places = np.full(len(pairs), NONE)
    n_unknowns = 0
    end = 0
    for node, pair in enumerate(pairs):
        if end + n_unknowns >= room:
            return None
        if is_unknown[node]:
            entries[end] = 1.0
            columns[end] = n_unknowns
            n_unknowns += 1
            end += 1
        piece, spline = divmod(pair, nodes.shape[1])
        for corner in range(2**tree.boundary.dim if hangs[node] else 0):
            other, weight = _parent_spline(tree, tree.piece_cell[piece], spline, corner)
            parent = nodes[tree.piece_parent[piece], other]
            for entry in range(starts[parent], starts[parent + 1]):
                column = columns[entry]
                if places[column] < starts[node]:
                    places[column] = end
                    entries[end] = 0.0
                    columns[end] = column
                    end += 1
                entries[places[column]] += weight * entries[entry]
        starts[node + 1] = end
    return entries[:end], columns[:end], starts


@inlined
def _parent_spline(tree: CellTree, cell: int, spline: int, corner: int) -> tuple[int, float]:
    """One of the 2ᵈ splines of the parent cell that hold this one, and its weight.

    Along an axis, the four splines of the two halves are (3a + b, a + 3b, 3b + c, b + 3c)/4.
    """
    other = 0
    weight = 1.0
    stride = 1
    for axis in range(tree.boundary.dim):
        place = tree.position[cell, axis] % 2 + spline % 3
        side = corner >> axis & 1
        other += stride * (place // 2 + side)
        weight *= 0.75 if side == place % 2 else 0.25
        spline //= 3
        stride *= 3
    return other, weight


@inlined
def _neighbour(tree: CellTree, cell: int, axis: int, side: int) -> int:
    """The cell of the same level across a face, or NONE."""
    step = 2 * side - 1
    level = tree.level[cell]
    if not 0 <= tree.position[cell, axis] + step < 1 << level:
        return NONE
    i = tree.position[cell, 0] + (step if axis == 0 else 0)
    j = tree.position[cell, 1] + (step if axis == 1 else 0)
    k = tree.position[cell, 2] + (step if axis == 2 else 0)
    found = descend(tree.children, i, j, k, level)
    return found if tree.level[found] == level else NONE


@inlined
def _on_face(tree: CellTree, cell: int, axis: int, side: int) -> Vector:
    """A point of a face that lines up with no ordinary shape."""
    local = (
        float(side) if axis == 0 else 0.4712,
        float(side) if axis == 1 else 0.5236,
        float(side) if axis == 2 else 0.4472,
    )
    return in_root(tree, cell, local)


@inlined
def _link(tree: CellTree, cell: int, upper: int, axis: int, links: Integers) -> None:
    """Link the pieces of a cell and of its upper neighbour that share a facet, or all the face."""
    last = (NONE, NONE)
    for cut in range(tree.cut_start[cell], tree.cut_start[cell + 1]):
        other = cut_of(tree, upper, tree.cut_facet[cut])
        if other != NONE and (tree.cut_piece[cut], tree.cut_piece[other]) != last:
            last = (int(tree.cut_piece[cut]), int(tree.cut_piece[other]))
            _share_splines(links, last[0], last[1], axis, tree.boundary.dim)
    if last[0] == NONE:
        point = _on_face(tree, cell, axis, 1)
        below = piece_at(tree, cell, point)
        above = piece_at(tree, upper, point)
        if below != NONE and above != NONE:
            _share_splines(links, below, above, axis, tree.boundary.dim)


@inlined
def _share_splines(links: Integers, below: int, above: int, axis: int, dim: int) -> None:
    n_splines = 9 if dim == 2 else 27
    stride = _STRIDES[axis]
    for column in range(n_splines):
        if _OFFSETS[axis, column] > 0:
            unite(links, below * n_splines + column, above * n_splines + column - stride)


@inlined
def _mark_open(tree: CellTree, cell: int, axis: int, side: int, is_open: Booleans) -> None:
    """Mark the splines that material carries across a face, beyond which this level has no cell."""
    is_cut = False
    for cut in range(tree.cut_start[cell], tree.cut_start[cell + 1]):
        touches = False
        for fragment in range(tree.fragment_start[cut], tree.fragment_start[cut + 1]):
            for k in range(3):
                touches |= tree.fragments[fragment, k, axis] == side
        if touches:
            is_cut = True
            _mark_splines(is_open, tree.cut_piece[cut], axis, side, tree.boundary.dim)
    piece = NONE if is_cut else piece_at(tree, cell, _on_face(tree, cell, axis, side))
    if piece != NONE:
        _mark_splines(is_open, piece, axis, side, tree.boundary.dim)


@inlined
def _mark_splines(is_open: Booleans, piece: int, axis: int, side: int, dim: int) -> None:
    n_splines = 9 if dim == 2 else 27
    for column in range(n_splines):
        # The first spline ends at the upper face, and the last starts at the lower one.
        if _OFFSETS[axis, column] != 2 - 2 * side:
            is_open[piece * n_splines + column] = True


# Evaluation.


def value_forms(factors: Floats) -> Floats:
    """Those that give the value times each factor."""
    forms = np.zeros((len(factors), 5))
    forms[:, VALUE] = factors
    return forms


@inlined
def _along(x: float, scale: float) -> tuple[Vector, Vector, Vector]:
    """The three splines at x in the unit cell, and their two derivatives on a cell of 1/scale."""
    values = (0.5 * (1 - x) ** 2, 0.5 + x * (1 - x), 0.5 * x * x)
    slopes = ((x - 1) * scale, (1 - 2 * x) * scale, x * scale)
    curvatures = (scale * scale, -2 * scale * scale, scale * scale)
    return values, slopes, curvatures


@inlined
def _factors(tree: CellTree, piece: int, points: Floats, i: int) -> tuple[tuple[Vector, ...], ...]:
    """`_along` for each axis. In 2-d the one factor along z is 1."""
    cell = tree.piece_cell[piece]
    scale = float(1 << tree.level[cell])
    x = _along(points[i, 0] * scale - tree.position[cell, 0], scale)
    y = _along(points[i, 1] * scale - tree.position[cell, 1], scale)
    if tree.boundary.dim == 2:
        return x, y, ((1.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    return x, y, _along(points[i, 2] * scale - tree.position[cell, 2], scale)


@kernel
def jets(
    tree: CellTree, nodes: Integers, values: Floats, pieces: Integers, points: Floats
) -> Floats:
    """The jets, of shape (n, 5), of the function with these values at the nodes."""
    tree = borrowed(tree)
    out = np.empty((len(pieces), 5))
    for i, piece in enumerate(pieces):
        x, y, z = _factors(tree, piece, points, i)
        value = dx = dy = dz = laplacian = 0.0
        for k in range(nodes.shape[1] // 9):
            # The same four sums over the layer k.
            layer = layer_dx = layer_dy = layer_laplacian = 0.0
            for j in range(3):
                line = line_dx = line_dxx = 0.0
                for m in range(3):
                    coefficient = values[np.uint64(nodes[piece, m + 3 * j + 9 * k])]
                    line += coefficient * x[0][m]
                    line_dx += coefficient * x[1][m]
                    line_dxx += coefficient * x[2][m]
                layer += line * y[0][j]
                layer_dx += line_dx * y[0][j]
                layer_dy += line * y[1][j]
                layer_laplacian += line_dxx * y[0][j] + line * y[2][j]
            value += layer * z[0][k]
            dx += layer_dx * z[0][k]
            dy += layer_dy * z[0][k]
            dz += layer * z[1][k]
            laplacian += layer_laplacian * z[0][k] + layer * z[2][k]
        out[i, 0], out[i, 1], out[i, 2], out[i, 3], out[i, 4] = value, dx, dy, dz, laplacian
    return out


@inlined
def _forms_of_splines(
    tree: CellTree, piece: int, points: Floats, forms: Floats, i: int, out: Floats
) -> None:
    """Write row i's form of each of the piece's splines."""
    x, y, z = _factors(tree, piece, points, i)
    for k in range(len(out) // 9):
        layer = forms[i, 0] * z[0][k] + forms[i, 3] * z[1][k] + forms[i, 4] * z[2][k]
        layer_dx = forms[i, 1] * z[0][k]
        layer_dy = forms[i, 2] * z[0][k]
        layer_laplacian = forms[i, 4] * z[0][k]
        for j in range(3):
            line = layer * y[0][j] + layer_dy * y[1][j] + layer_laplacian * y[2][j]
            line_dx = layer_dx * y[0][j]
            line_dxx = layer_laplacian * y[0][j]
            for m in range(3):
                out[m + 3 * j + 9 * k] = line * x[0][m] + line_dx * x[1][m] + line_dxx * x[2][m]


@kernel
def deposit(
    tree: CellTree,
    nodes: Integers,
    totals: Floats,
    rows: Integers,
    pieces: Integers,
    points: Floats,
    forms: Floats,
) -> None:
    """`jets` transposed: add each point's form of each spline to its row of totals by node."""
    tree, totals = borrowed((tree, totals))
    terms = np.empty(nodes.shape[1])
    for i, piece in enumerate(pieces):
        _forms_of_splines(tree, piece, points, forms, i, borrowed(terms))
        for spline in range(len(terms)):
            totals[np.uint64(rows[i]), np.uint64(nodes[piece, spline])] += terms[spline]


@kernel
def forms_of_columns(
    tree: CellTree,
    nodes: Integers,
    columns: Floats,
    pieces: Integers,
    points: Floats,
    forms: Floats,
) -> Floats:
    """Each point's form of the m functions whose coefficients are the columns. Of shape (n, m)."""
    tree = borrowed(tree)
    out = np.zeros((len(pieces), columns.shape[1]))
    terms = np.empty(nodes.shape[1])
    for i, piece in enumerate(pieces):
        _forms_of_splines(tree, piece, points, forms, i, borrowed(terms))
        for spline in range(len(terms)):
            node = np.uint64(nodes[piece, spline])
            term = terms[spline]
            for column in range(columns.shape[1]):
                out[i, column] += term * columns[node, column]
    return out


# Assembly.


class _Rows(NamedTuple):
    """A sparse matrix whose rows may share their columns: row r's begin at column_starts[r]."""

    starts: Integers
    column_starts: Integers
    columns: Integers
    entries: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> _Rows:
        starts = matrix.indptr.astype(np.int64)
        return cls(starts, starts, matrix.indices.astype(np.uint32), matrix.data)

    @classmethod
    def zeros(cls, n_rows: int) -> _Rows:
        starts = np.zeros(n_rows + 1, np.int64)
        return cls(starts, starts, np.empty(0, np.uint32), np.empty(0))


def global_matrix(
    splines: Splines, couplings: Sequence[tuple[Integers, Integers, Floats]]
) -> sparse.csr_array:
    """Pᵀ A P, with A the sum of the couplings by node, and P the splines' prolongation.

    Each has rows, columns and matrices: matrices[m, i, j] couples test spline i of the piece
    rows[m] to spline j of the piece columns[m].
    """
    n_nodes, size = splines.prolongation.shape
    n = splines.nodes.shape[1]
    # A spline meets 5ᵈ others on its own level, which is under five times the n of a piece.
    guess = 5 * n * n_nodes
    nodes = splines.nodes.astype(np.uint32).ravel()
    matrix = _Rows.zeros(n_nodes)
    for rows, columns, matrices in sorted(couplings, key=lambda each: len(each[0])):
        if len(rows):
            starts = n * np.arange(n * len(rows) + 1)
            stacked = _Rows(starts, n * columns.repeat(n), nodes, matrices.ravel())
            summing = _Rows(*_by_node(splines.nodes[rows].ravel(), n_nodes))
            matrix = _product(summing, stacked, matrix, n_nodes, guess)
    matrix = _product(matrix, _Rows.of(splines.prolongation), _Rows.zeros(n_nodes), size, guess)
    restriction = _Rows.of(splines.prolongation.T.tocsr())
    matrix = _product(restriction, matrix, _Rows.zeros(size), size, guess)
    arrays = matrix.entries, matrix.columns.view(np.int32), matrix.starts.astype(np.int32)
    return sparse.csr_array(arrays, (size, size))


@kernel
def _by_node(nodes: Integers, n_nodes: int) -> tuple[Integers, Integers, Integers, Floats]:
    """The `_Rows` that have a 1 in the row nodes[j] of each column j."""
    starts = np.zeros(n_nodes + 2, np.int64)
    for node in nodes:
        starts[node + 2] += 1
    for node in range(n_nodes):
        starts[node + 2] += starts[node + 1]
    columns = np.empty(len(nodes), np.uint32)
    for column, node in enumerate(nodes):
        columns[starts[node + 1]] = column
        starts[node + 1] += 1
    return starts[:-1], starts[:-1], columns, np.ones(len(nodes))


def _product(left: _Rows, right: _Rows, addend: _Rows, n_columns: int, guess: int) -> _Rows:
    """left @ right + addend, where `guess` is at its number of entries."""
    starts = np.zeros_like(left.starts)
    room = guess + n_columns + 1
    while True:
        out = _Rows(starts, starts, np.empty(room, np.uint32), np.empty(room))
        if _multiply(left, right, addend, n_columns, out):
            return _Rows(starts, starts, out.columns[: starts[-1]], out.entries[: starts[-1]])
        room *= 2


@kernel
def _multiply(left: _Rows, right: _Rows, addend: _Rows, n_columns: int, out: _Rows) -> bool:
    """False if `out` has too little room."""
    left, right, addend, out = borrowed((left, right, addend, out))
    sums = np.zeros(n_columns)
    last_row = np.full(n_columns, -1, np.int32)
    end = 0
    for row in range(len(left.starts) - 1):
        if end + n_columns >= len(out.columns):
            return False
        end = _add_row(addend, row, 1.0, row, sums, last_row, out.columns, end)
        for entry in range(left.starts[row], left.starts[row + 1]):
            inner = left.columns[entry]
            end = _add_row(right, inner, left.entries[entry], row, sums, last_row, out.columns, end)
        for place in range(np.uint64(out.starts[row]), np.uint64(end)):
            out.entries[place] = sums[out.columns[place]]
            sums[out.columns[place]] = 0.0
        out.starts[row + 1] = end
    return True


@inlined
def _add_row(
    matrix: _Rows,
    source: int,
    factor: float,
    row: int,
    sums: Floats,
    last_row: Integers,
    met: Integers,
    end: int,
) -> int:
    """Add a multiple of one row to `sums`, and the columns that are new in this `row` to `met`.

    The loop has no branch, and its indices are unsigned so that none is tested for a sign.
    """
    first = np.uint64(matrix.starts[source])
    first_column = np.uint64(matrix.column_starts[source])
    for k in range(np.uint64(matrix.starts[source + 1]) - first):
        column = matrix.columns[first_column + k]
        sums[column] += factor * matrix.entries[first + k]
        met[np.uint64(end)] = column
        end += last_row[column] != row
        last_row[column] = row
    return end
