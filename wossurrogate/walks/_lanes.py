"""Walks stored side by side, one to a column, so that kernels vectorise across them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..sampling import Words

#: What kernels see of some lanes: the state, words, counters and walk indices.
LaneArrays = tuple[Floats, Words, Words, Integers]


class Lanes:
    """Room for `capacity` walks, of which the first `n` are in use.

    `lanes[name]` is the row of that name, of shape (capacity,). The step law chooses the names.

    Attributes
    ----------
    state : ndarray of shape (d + 2 + len(names), capacity)
        The position, the radius, the shell, and then the named rows.
    position : ndarray of shape (d, capacity)
    radius, shell : ndarray of shape (capacity,)
        A walk is finished when its radius is no larger than its shell.
    words : ndarray of uint64
        The random word of the step in hand; for start points, their keys.
    counters : ndarray of uint64
        Each walk's place in its random stream.
    walks : ndarray of uint32
        The index of the walk in each lane.
    scratch : ndarray of shape (capacity,)
        For a step law's use within one step.
    contacts : ndarray
        Its first `n_contacts[0]` rows record contacts with walls that are yet to be handed over.
    round : int
        The number of rounds completed.
    """

    def __init__(self, dim: int, names: Iterable[str], capacity: int) -> None:
        self.dim = dim
        self._rows = {name: dim + 2 + k for k, name in enumerate(names)}
        # An odd number of cache lines to a row keeps the rows out of each other's cache sets.
        self.capacity = 8 * ((capacity + 7) // 8 | 1)
        self.state = _aligned(dim + 2 + len(self._rows), self.capacity)
        self.position = self.state[:dim]
        self.radius = self.state[dim]
        self.shell = self.state[dim + 1]
        self.words, self.counters = _aligned(2, self.capacity).view(np.uint64)
        self.walks = np.empty(self.capacity, np.uint32)
        self.scratch = np.empty(self.capacity)
        self.contacts = np.empty((0, 0))
        self.n_contacts = np.zeros(1, np.int64)
        self.n = self.round = 0

    def __getitem__(self, name: str) -> Floats:
        return self.state[self._rows[name]]

    def __contains__(self, name: str) -> bool:
        return name in self._rows

    @property
    def arrays(self) -> LaneArrays:
        return self.state, self.words, self.counters, self.walks

    def finish(self, where: Booleans) -> None:
        """End these of the first n walks after this round, however far from the boundary."""
        np.copyto(self.shell[: self.n], np.inf, where=where)

    def blank(self, capacity: int) -> Lanes:
        """Empty lanes with the same rows."""
        return Lanes(self.dim, self._rows, capacity)


def _aligned(n_rows: int, capacity: int) -> Floats:
    """Rows that start on a cache line, so that no vector load spans two."""
    memory = np.empty(n_rows * capacity + 8)
    skipped = -memory.ctypes.data % 64 // 8
    return memory[skipped : skipped + n_rows * capacity].reshape(n_rows, capacity)
