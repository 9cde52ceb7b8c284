"""Walks side by side, one to a column, so that kernels vectorise across them, and their jumps."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import BoundKernel, kernel, use_widest_vectors
from ..sampling import (
    Words,
    add_tilted_1d,
    add_tilted_2d,
    add_tilted_3d,
    add_tilted_any,
    add_uniform,
    branch_words,
    direction_2d,
    direction_3d,
    uniform_directions,
)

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
        self.state = aligned_rows(dim + 2 + len(self._rows), self.capacity)
        self.position = self.state[:dim]
        self.radius = self.state[dim]
        self.shell = self.state[dim + 1]
        self.words, self.counters = aligned_rows(2, self.capacity).view(np.uint64)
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


def aligned_rows(n_rows: int, capacity: int) -> Floats:
    """Rows that start on a cache line, so that no vector load spans two."""
    memory = np.empty(n_rows * capacity + 8)
    skipped = -memory.ctypes.data % 64 // 8
    return memory[skipped : skipped + n_rows * capacity].reshape(n_rows, capacity)


def branched(words: Words, tag: int) -> Words:
    """A copy of the words, each replaced by this branch of it."""
    words = words.copy()
    branch_words(words, len(words), tag)
    return words


def unit_vectors(words: Words, dim: int) -> Floats:
    """A uniform direction for each word, in an array of shape (d, n)."""
    vectors = np.empty((dim, len(words)))
    uniform_directions(words, len(words), vectors)
    return vectors


def jump_kernel(dim: int, drift: Floats | None = None) -> BoundKernel:
    """Moves each lane by its radius, in a direction that is uniform or tilted by the drift."""
    if drift is None:
        return BoundKernel({2: _jump_2d, 3: _jump_3d}.get(dim, _jump_uniform), np.empty(0))
    speed = math.hypot(*drift)
    tilted = {1: _jump_tilted_1d, 2: _jump_tilted_2d, 3: _jump_tilted_3d}.get(dim, _jump_tilted)
    return BoundKernel(tilted, np.append(drift / speed, speed))


def jump(lanes: Lanes, drift: Floats | None = None) -> None:
    """Move each lane to the surface of its sphere."""
    run_kernels([jump_kernel(lanes.dim, drift)], lanes, lanes)


def run_kernels(kernels: list[BoundKernel], lanes: Lanes, visits: Lanes) -> None:
    n_visits = np.array([visits.n])
    for each, parameters in kernels:
        each(lanes.arrays, lanes.dim, lanes.n, parameters, visits.arrays, n_visits)
    visits.n = int(n_visits[0])


def directions(lanes: Lanes, drift: Floats | None = None) -> Floats:
    """The directions, of shape (d, n), in which `jump` would move the lanes."""
    n = lanes.n
    moved = Lanes(lanes.dim, (), n)
    moved.n = n
    moved.position[:] = 0.0
    moved.words[:n] = lanes.words[:n]
    moved.radius[:n] = 1.0 if drift is None else lanes.radius[:n]
    jump(moved, drift)
    return moved.position[:, :n] / moved.radius[:n]


@kernel
def advance(position: Floats, drift: Floats, elapsed: Floats, n: int) -> None:
    """Carry each lane along the drift for its elapsed time."""
    for row in range(len(position)):
        x = position[row]
        speed = drift[row]
        for i in range(n):
            x[i] += speed * elapsed[i]


@kernel
def _jump_2d(lanes: LaneArrays, dim: int, n: int, _: Floats, __: Any, ___: Any) -> None:
    use_widest_vectors()
    x = lanes[0][0]
    y = lanes[0][1]
    radius = lanes[0][2]
    words = lanes[1]
    for i in range(n):
        dx, dy = direction_2d(words[i])
        length = radius[i]
        x[i] += length * dx
        y[i] += length * dy


@kernel
def _jump_3d(lanes: LaneArrays, dim: int, n: int, _: Floats, __: Any, ___: Any) -> None:
    use_widest_vectors()
    x = lanes[0][0]
    y = lanes[0][1]
    z = lanes[0][2]
    radius = lanes[0][3]
    words = lanes[1]
    for i in range(n):
        dx, dy, dz = direction_3d(words[i])
        length = radius[i]
        x[i] += length * dx
        y[i] += length * dy
        z[i] += length * dz


@kernel
def _jump_uniform(lanes: LaneArrays, dim: int, n: int, _: Floats, __: Any, ___: Any) -> None:
    add_uniform(lanes[0][:dim], lanes[0][dim], lanes[1], n)


@kernel
def _jump_tilted_1d(lanes: LaneArrays, dim: int, n: int, drift: Floats, _: Any, __: Any) -> None:
    add_tilted_1d(lanes[0][:dim], lanes[0][dim], lanes[1], n, drift[dim], drift[:dim])


@kernel
def _jump_tilted_2d(lanes: LaneArrays, dim: int, n: int, drift: Floats, _: Any, __: Any) -> None:
    add_tilted_2d(lanes[0][:dim], lanes[0][dim], lanes[1], n, drift[dim], drift[:dim])


@kernel
def _jump_tilted_3d(lanes: LaneArrays, dim: int, n: int, drift: Floats, _: Any, __: Any) -> None:
    add_tilted_3d(lanes[0][:dim], lanes[0][dim], lanes[1], n, drift[dim], drift[:dim])


@kernel
def _jump_tilted(lanes: LaneArrays, dim: int, n: int, drift: Floats, _: Any, __: Any) -> None:
    add_tilted_any(lanes[0][:dim], lanes[0][dim], lanes[1], n, drift[dim], drift[:dim])
