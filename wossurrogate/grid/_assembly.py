"""Sums the pieces' matrices into that of the splines' unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arguments import Floats, Integers
from ._splines import Splines


class Couplings(NamedTuple):
    """matrices[m, i, j] couples test spline i of the piece rows[m] to spline j of columns[m]."""

    rows: Integers
    columns: Integers
    matrices: Floats


def global_matrix(splines: Splines, couplings: Sequence[Couplings]) -> sparse.csr_array:
    """Pᵀ A P, with A the sum of the couplings by node, and P the splines' prolongation."""
    matrix = _by_node(splines, couplings[0])
    for each in couplings[1:]:
        matrix += _by_node(splines, each)
    prolongation = splines.prolongation
    return prolongation.T.tocsr() @ (matrix @ prolongation)


def _by_node(splines: Splines, couplings: Couplings) -> sparse.csr_array:
    """The matrices' rows are stacked, and then summed by node."""
    nodes = splines.nodes[couplings.rows].astype(np.int32)
    n = nodes.shape[1]
    rows = np.arange(nodes.size + 1, dtype=np.int32)
    columns = splines.nodes[couplings.columns].astype(np.int32).repeat(n, axis=0).ravel()
    shape = (nodes.size, splines.n_nodes)
    stacked = sparse.csr_array((couplings.matrices.ravel(), columns, rows * n), shape)
    summing = sparse.csc_array((np.ones(nodes.size), nodes.ravel(), rows), shape[::-1])
    return summing.tocsr() @ stacked
