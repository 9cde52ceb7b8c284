"""A kernel's numbers as one array, so that kernels of one job have one signature."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats
from ._compile import inlined


class BoundKernel(NamedTuple):
    """A kernel that returns nothing, and the numbers that it takes as one array."""

    kernel: Any
    parameters: Floats


def packed(*tables: Any) -> Floats:
    """Arrays of floats or of 64-bit integers, with one or two axes, as one array of parameters."""
    flat = [np.ascontiguousarray(table).reshape(-1).view(np.float64) for table in tables]
    firsts = 3 * len(tables) + np.cumsum([0, *map(len, flat[:-1])])
    shapes = [np.atleast_2d(table).shape for table in tables]
    return np.concatenate([np.column_stack([firsts, shapes]).ravel(), *flat], dtype=np.float64)


@inlined
def packed_row(parameters: Floats, k: int) -> Floats:
    """The k-th of the `packed` arrays, flat. Integers are still to be viewed as such."""
    first = int(parameters[3 * k])
    return parameters[first : first + int(parameters[3 * k + 1] * parameters[3 * k + 2])]


@inlined
def packed_table(parameters: Floats, k: int) -> Floats:
    shape = int(parameters[3 * k + 1]), int(parameters[3 * k + 2])
    return packed_row(parameters, k).reshape(shape)
