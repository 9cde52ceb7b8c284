"""Walks stored side by side, one to a column, so that kernels vectorise across them."""

from __future__ import annotations

import numpy as np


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
    counters : ndarray of uint64
        Each walk's place in its random stream.
    walks : ndarray of uint32
        The index of the walk in each lane.
    scratch : ndarray of shape (capacity,)
        For a step law's use within one step.
    round : int
        The number of rounds completed.
    """

    def __init__(self, dim: int, n_carried: int, capacity: int) -> None:
        # An odd number of cache lines to a row keeps the rows out of each other's cache sets.
        self.capacity = 8 * ((capacity + 7) // 8 | 1)
        self.state = np.empty((dim + 2 + n_carried, self.capacity))
        self.position, self.carried = self.state[:dim], self.state[dim + 2 :]
        self.radius, self.shell = self.state[dim], self.state[dim + 1]
        self.words, self.counters = np.empty((2, self.capacity), np.uint64)
        self.walks = np.empty(self.capacity, np.uint32)
        self.scratch = np.empty(self.capacity)
        self.n = self.round = 0

    def blank(self, capacity: int) -> Lanes:
        """Empty lanes with the same rows."""
        return Lanes(len(self.position), len(self.carried), capacity)
