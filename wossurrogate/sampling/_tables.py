"""Piecewise polynomials on (0, ∞), indexed by the bits of the argument so that no log is taken."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from .._kernels import evaluate_four_quintics, from_bits, kernel, to_bits
from ._elementary import MANTISSA_BITS, ONE_BITS, TILE

_CELL_BITS = 5
_CELLS_PER_OCTAVE = 2**_CELL_BITS
_CELL_SHIFT = MANTISSA_BITS - np.uint64(_CELL_BITS)
_WITHIN_CELL = np.uint64(2 ** int(_CELL_SHIFT) - 1)
N_TERMS = 6
_NODES = (1 - np.cos(np.pi * (np.arange(N_TERMS) + 0.5) / N_TERMS)) / 2
_NODE_POWERS = _NODES[:, None] ** np.arange(N_TERMS + 1)
_TO_COEFFICIENTS = np.linalg.inv(_NODE_POWERS[:, :-1]).T


class Table(NamedTuple):
    """Quintics on 32 cells an octave, good to about 1e-12. It is constant beyond its ends."""

    coefficients: Floats
    lowest: float
    highest: float

    def __call__(self, x: Floats) -> Floats:
        values = np.array(x, dtype=np.float64, order="C")
        look_up(self, values.reshape(-1), values.size)
        return values


class Grid:
    """The nodes, of shape (cells, 6), at which tables on [2**first, 2**last) take their values."""

    def __init__(self, first: int, last: int) -> None:
        octaves = 2.0 ** np.arange(first, last)
        self._widths = np.repeat(octaves / _CELLS_PER_OCTAVE, _CELLS_PER_OCTAVE)[:, None]
        starts = np.outer(octaves, 1 + np.arange(_CELLS_PER_OCTAVE) / _CELLS_PER_OCTAVE)
        self.nodes = starts.reshape(-1, 1) + self._widths * _NODES
        self._range = 2.0**first, float(np.nextafter(2.0**last, 0))

    def table(self, values: Floats) -> Table:
        return Table(_interpolate(values), *self._range)

    def integrate(self, values: Floats) -> Floats:
        """The integral from 0 to each node, of a function that is ∝ x below the grid."""
        terms = self._widths * _interpolate(values) / np.arange(1, N_TERMS + 1)
        below = values[0, 0] / self.nodes[0, 0] * self._range[0] ** 2 / 2
        before = np.cumsum(np.append(below, terms.sum(axis=1)[:-1]))
        return before[:, None] + np.einsum("ck,nk->cn", terms, _NODE_POWERS[:, 1:])

    def solve(self, increasing: Callable[[Floats], Floats], targets: Floats) -> Floats:
        """Where a positive, smooth, increasing function takes the target values."""
        log_x = np.log(self.nodes.ravel())
        log_y = np.log(increasing(self.nodes.ravel()))
        wanted = np.log(targets)
        slopes = np.interp(wanted, log_y, np.gradient(log_x, log_y))
        x = np.exp(np.interp(wanted, log_y, log_x))
        for _ in range(4):
            x *= (targets / increasing(x)) ** slopes
        return x


def _interpolate(values: Floats) -> Floats:
    # Fitting differences keeps the ill-conditioned monomial basis from amplifying rounding.
    coefficients = np.einsum("cn,nk->ck", values - values[:, :1], _TO_COEFFICIENTS, order="C")
    coefficients[:, 0] += values[:, 0]
    return coefficients


@kernel
def look_up(table: Table, values: Floats, n: int) -> None:
    """Replace values[:n] by the table's values there."""
    terms, lowest, highest = table
    rows = np.zeros(min(n, TILE) + 4, np.uint64)
    rest = np.zeros(4)
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        x = values[start:]
        for i in range(size):
            above = x[i] if x[i] > lowest else lowest
            bits = to_bits(above if above < highest else highest)
            rows[i] = ((bits - to_bits(lowest)) >> _CELL_SHIFT) * np.uint64(N_TERMS)
            x[i] = from_bits(((bits & _WITHIN_CELL) << np.uint64(_CELL_BITS)) | ONE_BITS) - 1.0
        n_whole = size - size % 4
        for i in range(0, n_whole, 4):
            evaluate_four_quintics(terms, rows, i, x, i)
        if n_whole < size:
            for i in range(size - n_whole):
                rest[i] = x[n_whole + i]
            evaluate_four_quintics(terms, rows, n_whole, rest, 0)
            for i in range(size - n_whole):
                x[n_whole + i] = rest[i]
