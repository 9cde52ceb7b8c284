"""Jumps to the surface of each lane's sphere."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from .._compile import kernel
from ..sampling._ball import TILE
from ..sampling._directions import (
    direction_2d,
    direction_3d,
    tilted_directions,
    uniform_directions,
)
from ..sampling._stream import Words
from ._lanes import Lanes


def jump(lanes: Lanes, drift: Floats | None = None) -> None:
    """Move each lane by its radius, in a direction that is uniform or tilted by the drift."""
    arrays = lanes.position, lanes.radius, lanes.words, lanes.n
    if drift is not None:
        _jump_tilted(*arrays, drift)
    else:
        _UNIFORM_JUMPS.get(len(lanes.position), _jump_uniform)(*arrays)


def directions(lanes: Lanes, drift: Floats | None = None) -> Floats:
    """The directions, of shape (d, n), in which `jump` would move the lanes."""
    out = np.empty((len(lanes.position), lanes.n))
    if drift is None:
        uniform_directions(lanes.words, lanes.n, out)
    else:
        tilted_directions(lanes.words, lanes.radius, lanes.n, drift, out)
    return out


@kernel
def advance(position: Floats, drift: Floats, elapsed: Floats, n: int) -> None:
    """Carry each lane along the drift for its elapsed time."""
    for row in range(len(position)):
        x, speed = position[row], drift[row]
        for i in range(n):
            x[i] += speed * elapsed[i]


@kernel
def _jump_2d(position: Floats, radius: Floats, words: Words, n: int) -> None:
    x, y = position[0], position[1]
    for i in range(n):
        dx, dy = direction_2d(words[i])
        length = radius[i]
        x[i] += length * dx
        y[i] += length * dy


@kernel
def _jump_3d(position: Floats, radius: Floats, words: Words, n: int) -> None:
    x, y, z = position[0], position[1], position[2]
    for i in range(n):
        dx, dy, dz = direction_3d(words[i])
        length = radius[i]
        x[i] += length * dx
        y[i] += length * dy
        z[i] += length * dz


_UNIFORM_JUMPS = {2: _jump_2d, 3: _jump_3d}


@kernel
def _jump_uniform(position: Floats, radius: Floats, words: Words, n: int) -> None:
    tile = np.empty((len(position), min(TILE, n) + 8))
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        uniform_directions(words[start:], size, tile)
        _add(position, start, size, radius[start:], tile)


@kernel
def _jump_tilted(position: Floats, radius: Floats, words: Words, n: int, drift: Floats) -> None:
    tile = np.empty((len(position), min(TILE, n) + 8))
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        tilted_directions(words[start:], radius[start:], size, drift, tile)
        _add(position, start, size, radius[start:], tile)


@kernel
def _add(position: Floats, start: int, size: int, lengths: Floats, unit: Floats) -> None:
    for row in range(len(position)):
        x, step = position[row, start:], unit[row]
        for i in range(size):
            x[i] += lengths[i] * step[i]
