"""Least squares for nearly dependent columns, and the choice of a few columns among many.

Matrices are stored transposed: `columns[j]` holds function j at every row.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtpqrt
from threadpoolctl import ThreadpoolController

from .._arguments import Floats, Integers

# The normal equations resolve no smaller fraction of a column's, or the values', sum of squares.
_RESOLUTION = 1e-13
# The same, of the sum of squares that a column would have if it were 1 at every row.
_FLOOR = 1e-18


def least_squares(system: Floats, ridges: Floats) -> tuple[Floats, Floats]:
    """The c that minimises |c @ system[:-1] − system[-1]|² + |ridges × c|². It overwrites `system`.

    The ridges keep the coefficients, and so the cancellation between terms, small. With the values
    as its last column, QR also gives the second result: the residual's norm if only the first k
    columns were used, for each k from 0.
    """
    triangle = np.diag(np.append(ridges, 0.0)).T
    block = min(32, len(system))
    factor = dtpqrt(0, block, triangle, system.T, overwrite_a=1, overwrite_b=1)[0]
    residuals = np.hypot.accumulate(np.abs(factor[::-1, -1]))[::-1]
    if not len(ridges):
        return ridges, residuals
    return solve_triangular(factor[:-1, :-1], factor[:-1, -1], check_finite=False), residuals


def select_columns(
    columns: Floats,
    values: Floats,
    groups: Integers,
    group_costs: Floats,
    column_cost: float,
    cost_range: tuple[float, float],
    most: int,
) -> Integers:
    """Forward selection: the columns, in rising order, that about minimise cost × residual².

    The cost starts at the low end of its range. Each column adds `column_cost`, and the first one
    of a group adds that group's cost. Each step takes the column that removes most of the residual
    for its cost, and is a step of a pivoted Cholesky factorisation. Columns reach about 1.
    """
    gram = columns @ columns.T
    products = columns @ values
    norms = np.diag(gram).copy()
    ridge = _RESOLUTION * norms + _FLOOR * len(values)
    prices = group_costs[groups] + column_cost
    factor = np.empty((most, len(columns)))
    residual = float(values @ values)
    least = _RESOLUTION * residual
    cost, highest_cost = cost_range
    chosen = []
    losses = [cost * residual]
    for step in range(min(most, len(columns))):
        gains = products**2 / (np.maximum(norms, 0.0) + ridge)
        best = int(np.argmax(gains / np.sqrt(prices)))
        if residual <= least or gains[best] <= least / most or cost > highest_cost:
            break
        pivot = np.sqrt(max(norms[best], 0.0) + ridge[best])
        factor[step] = (gram[best] - factor[:step, best] @ factor[:step]) / pivot
        products -= factor[step] * (products[best] / pivot)
        norms -= factor[step] ** 2
        residual -= gains[best]
        cost += prices[best]
        prices[groups == groups[best]] = column_cost
        ridge[best] = np.inf
        chosen.append(best)
        losses.append(cost * max(residual, least))
    return np.sort(np.array(chosen[: np.argmin(losses)], np.int64))


class _OneBlasThread:
    """BLAS rounds differently with more threads. Its limit is global, so users are counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
