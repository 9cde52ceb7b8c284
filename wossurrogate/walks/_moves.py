"""Jumps to the surface of each lane's sphere."""

from __future__ import annotations

from .._arguments import Floats
from .._compile import kernel
from ..sampling import Words, add_tilted, add_uniform, direction_2d, direction_3d
from ._lanes import Lanes


def jump(lanes: Lanes, drift: Floats | None = None) -> None:
    """Move each lane by its radius, in a direction that is uniform or tilted by the drift."""
    arrays = lanes.position, lanes.radius, lanes.words, lanes.n
    if drift is not None:
        add_tilted(*arrays, drift)
    else:
        _UNIFORM_JUMPS.get(len(lanes.position), add_uniform)(*arrays)


def directions(lanes: Lanes, drift: Floats | None = None) -> Floats:
    """The directions, of shape (d, n), in which `jump` would move the lanes."""
    dim, n = len(lanes.position), lanes.n
    moved = Lanes(dim, 0, n)
    moved.n, moved.position[:], moved.words[:n] = n, 0.0, lanes.words[:n]
    moved.radius[:n] = 1.0 if drift is None else lanes.radius[:n]
    jump(moved, drift)
    return moved.position[:, :n] / moved.radius[:n]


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
