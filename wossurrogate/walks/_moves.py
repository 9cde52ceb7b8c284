"""Jumps to the surface of each lane's sphere."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._arguments import Floats
from .._kernels import BoundKernel, kernel, use_widest_vectors
from ..sampling import (
    add_tilted_1d,
    add_tilted_2d,
    add_tilted_3d,
    add_tilted_any,
    add_uniform,
    direction_2d,
    direction_3d,
)
from ._lanes import LaneArrays, Lanes

_NO_PARAMETERS = np.empty(0)


def jump_kernel(dim: int, drift: Floats | None = None) -> BoundKernel:
    """Moves each lane by its radius, in a direction that is uniform or tilted by the drift."""
    if drift is None:
        return BoundKernel({2: _jump_2d, 3: _jump_3d}.get(dim, _jump_uniform), _NO_PARAMETERS)
    speed = math.hypot(*drift)
    tilted = {1: _jump_tilted_1d, 2: _jump_tilted_2d, 3: _jump_tilted_3d}.get(dim, _jump_tilted)
    return BoundKernel(tilted, np.append(drift / speed, speed))


def jump(lanes: Lanes, drift: Floats | None = None) -> None:
    run_kernels([jump_kernel(lanes.dim, drift)], lanes, lanes)


def run_kernels(kernels: list[BoundKernel], lanes: Lanes, visits: Lanes) -> None:
    n_visits = np.array([visits.n])
    for each, parameters in kernels:
        each(lanes.arrays, lanes.dim, lanes.n, parameters, visits.arrays, n_visits)
    visits.n = int(n_visits[0])


def directions(lanes: Lanes, drift: Floats | None = None) -> Floats:
    """The directions, of shape (d, n), in which `jump` would move the lanes."""
    dim = len(lanes.position)
    n = lanes.n
    moved = Lanes(dim, (), n)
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
