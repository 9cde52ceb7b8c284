"""Tensor-product B-splines of degree 7 on a square grid in the plane."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._arguments import Floats
from .._kernels import kernel

#: The B-splines that meet in one cell.
ORDER = 8
#: Column k holds the powers of t in the B-spline of node k − 3, on the cell 0 ≤ t ≤ 1.
PIECES = np.array(
    [
        [
            math.comb(ORDER - 1, power)
            * sum(
                (-1) ** j * math.comb(ORDER, j) * (ORDER - 1 - k - j) ** (ORDER - 1 - power)
                for j in range(ORDER - k)
            )
            for k in range(ORDER)
        ]
        for power in range(ORDER)
    ]
) / math.factorial(ORDER - 1)
# In the units of `Program.size`, one product of a function of each axis.
_SIZE = 160


def differentiated(order: int, spacing: float) -> Floats:
    """`PIECES` for a derivative of the B-splines."""
    return np.pad(polyder(PIECES, order), [(0, order), (0, 0)]) / spacing**order


class Spline(NamedTuple):
    """Σ coefficients[i, j] a_i(y₀) b_j(y₁), summed over `terms`, which are the pieces of a and b.

    Node (0, 0) is at `corner`. It stands wherever a `Program` of one polynomial does.
    """

    coefficients: Floats
    corner: Floats
    spacing: float
    terms: Sequence[tuple[Floats, Floats]] = ((PIECES, PIECES),)

    @property
    def size(self) -> int:
        return _SIZE * len(self.terms)

    def __call__(self, lanes: Floats) -> Floats:
        out = np.zeros((1, lanes.shape[1]))
        self.add_to(lanes, out)
        return out

    def add_to(self, lanes: Floats, out: Floats) -> None:
        places = (lanes - self.corner[:, None]) / self.spacing
        for first, second in self.terms:
            _add(self.coefficients, first, second, places, out[0])


@kernel
def _add(coefficients: Floats, first: Floats, second: Floats, places: Floats, out: Floats) -> None:
    a = np.empty(ORDER)
    b = np.empty(ORDER)
    n_rows, n_columns = coefficients.shape
    flat = coefficients.reshape(-1)
    for point in range(len(out)):
        x = places[0, point]
        y = places[1, point]
        row = int(min(max(x, 3.0), n_rows - 5.0))
        column = int(min(max(y, 3.0), n_columns - 5.0))
        x = x - row
        y = y - column
        for k in range(ORDER):
            along = across = 0.0
            for power in range(ORDER - 1, -1, -1):
                along = along * x + first[power, k]
                across = across * y + second[power, k]
            a[k] = along
            b[k] = across
        total = 0.0
        start = np.uint64((row - 3) * n_columns + column - 3)
        for j in range(ORDER):
            partial = 0.0
            for i in range(ORDER):
                partial += a[i] * flat[start + np.uint64(i * n_columns + j)]
            total += b[j] * partial
        out[point] += total
