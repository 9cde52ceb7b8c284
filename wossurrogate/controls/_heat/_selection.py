"""Forward selection: of many columns, the few that repay their evaluation."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ._terms import POWER_COST

# The normal equations resolve no smaller share of a column's, or the values', sum of squares.
_RESOLUTION = 1e-13
# Columns reach about 1. One that is tiny at every sample may be large between them.
_FLOOR = 1e-18
# Whatever they gain, the columns make a walk no more than this many times slower.
_SLOWEST = 10.0


def select_columns(
    columns: Floats, values: Floats, terms: Integers, costs: Floats, walk_cost: float, most: int
) -> Integers:
    """The columns, in rising order, that about minimise (walk's cost + theirs) × squared residual.

    Column j belongs to the term `terms[j]`, which costs `costs[terms[j]]` once for all its columns.
    Each step takes the column that removes most of the residual for its cost, and is a step of a
    pivoted Cholesky factorisation.
    """
    gram = columns @ columns.T
    products = columns @ values
    norms = np.diag(gram).copy()
    ridge = _RESOLUTION * norms + _FLOOR * len(values)
    prices = costs[terms] + POWER_COST
    factor = np.empty((most, len(columns)))
    residual = float(values @ values)
    least = _RESOLUTION * residual
    cost = walk_cost
    chosen = []
    losses = [cost * residual]
    for step in range(min(most, len(columns))):
        gains = products**2 / (np.maximum(norms, 0.0) + ridge)
        best = int(np.argmax(gains / np.sqrt(prices)))
        if residual <= least or gains[best] <= least / most or cost > _SLOWEST * walk_cost:
            break
        pivot = np.sqrt(max(norms[best], 0.0) + ridge[best])
        factor[step] = (gram[best] - factor[:step, best] @ factor[:step]) / pivot
        products -= factor[step] * (products[best] / pivot)
        norms -= factor[step] ** 2
        residual = residual - gains[best]
        cost = cost + prices[best]
        prices[terms == terms[best]] = POWER_COST
        ridge[best] = np.inf
        chosen.append(best)
        losses.append(cost * max(residual, least))
    return np.sort(np.array(chosen[: np.argmin(losses)], np.int64))
