"""Picks lanes out of a block without a branch for each."""

from __future__ import annotations

import numpy as np
from numba.cpython.unsafe import numbers

from .._arguments import Floats, Integers
from .._kernels import Kernel, kernel

#: Kernels of several passes work on this many lanes at a time, which stay in the fastest cache.
TILE = 1024

_trailing_zeros: Kernel = numbers.trailing_zeros


@kernel
def find_at_most(values: Floats, limits: Floats, n: int, found: Integers) -> np.int64:
    """List in order the lanes whose value is at most its limit, or is NaN, and count them."""
    count = np.uint64(0)
    n_whole = n - n % 64
    for start in range(0, n_whole, 64):
        mask = np.uint64(0)
        for bit in range(64):
            lane = np.uint64(start + bit)
            mask |= np.uint64(not values[lane] > limits[lane]) << np.uint64(bit)
        while mask:
            found[count] = np.uint64(start) + _trailing_zeros(mask)
            count += np.uint64(1)
            mask &= mask - np.uint64(1)
    for i in range(n_whole, n):
        if not values[i] > limits[i]:
            found[count] = i
            count += np.uint64(1)
    return np.int64(count)
