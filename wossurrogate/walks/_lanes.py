"""Walks stored side by side, one to a column, so that kernels vectorise across them."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel


class Lanes:
    """Room for `capacity` walks, of which the first `n` are in use.

    Attributes
    ----------
    state : ndarray of shape (d + 2 + n_carried, capacity)
        All the rows below.
    position : ndarray of shape (d, capacity)
    radius, shell : ndarray of shape (capacity,)
        A walk ends when its radius is no larger than its shell.
    carried : ndarray of shape (n_carried, capacity)
        What the step law keeps for each walk.
    words : ndarray of uint64
        The random word of the step in hand; for start points, their keys.
    walks : ndarray of uint32
        The index of the walk in each lane.
    round : int
        The number of rounds completed.
    """

    def __init__(self, dim: int, n_carried: int, capacity: int) -> None:
        # An odd number of cache lines to a row keeps the rows out of each other's cache sets.
        self.capacity = 8 * ((capacity + 7) // 8 | 1)
        self.state = np.empty((dim + 2 + n_carried, self.capacity))
        self.position, self.carried = self.state[:dim], self.state[dim + 2 :]
        self.radius, self.shell = self.state[dim], self.state[dim + 1]
        self.words = np.empty(self.capacity, np.uint64)
        self.walks = np.empty(self.capacity, np.uint32)
        self.n = self.round = 0

    def blank(self, capacity: int) -> Lanes:
        """Empty lanes with the same rows."""
        return Lanes(len(self.position), len(self.carried), capacity)


@kernel
def gather(state: Floats, chosen: Integers, count: int, target: Floats, offset: int) -> None:
    """Copy the chosen columns of `state` to the columns of `target` from `offset` on."""
    for row in range(len(state)):
        source, out = state[row], target[row, offset:]
        for j in range(count):
            out[j] = source[chosen[j]]
