"""Sums the pieces' matrices into that of the splines' unknowns.

Each step is a sparse product, formed row by row in a dense accumulator (Gustavson 1978). SciPy's
takes twice as long: it makes a pass to count, and needs every piece's columns spelt out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arguments import Floats, Integers
from .._kernels import borrowed, inlined, kernel
from ._splines import Splines


class Couplings(NamedTuple):
    """matrices[m, i, j] couples test spline i of the piece rows[m] to spline j of columns[m]."""

    rows: Integers
    columns: Integers
    matrices: Floats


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


def global_matrix(splines: Splines, couplings: Sequence[Couplings]) -> sparse.csr_array:
    """Pᵀ A P, with A the sum of the couplings by node, and P the splines' prolongation."""
    n_nodes, size = splines.prolongation.shape
    n = splines.nodes.shape[1]
    # A spline meets 5ᵈ others on its own level, which is under five times the n of a piece.
    guess = 5 * n * n_nodes
    nodes = splines.nodes.astype(np.uint32).ravel()
    matrix = _Rows.zeros(n_nodes)
    for rows, columns, matrices in sorted(couplings, key=lambda each: len(each.rows)):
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
