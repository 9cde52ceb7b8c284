"""Facets: the triangles of a mesh and the sides of a polygon, in one table.

A facet has its own axes: u along its longest edge, v towards the opposite corner (the apex), and
the normal h. The origin is the foot of the apex, so the facet is two right triangles that share
the leg u = 0. A polygon's side is a facet of height zero in the plane z = 0, with v along z.
Distances in these axes are short, free of branches, and stay accurate for needles and slivers.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._arguments import Floats, Integers
from ..._kernels import TRIANGLE_COLUMNS, inlined
from .._simplices import dots, lengths, side_lengths

Vector: TypeAlias = tuple[float, float, float]
# Columns of the table. Each half holds its base, and the cosine and sine of its base angle.
_U = 0
_V = 3
_NORMAL = 6
_ORIGIN = 9
_LEFT = 12
_RIGHT = 15
_HEIGHT = 18
_COLUMNS = 19
# The most by which single precision changes a distance, for points and triangles in a unit cube.
SINGLE_ERROR = 1e-6
_CACHE_LINE = 64


def longest_edge_first(vertices: Floats, facets: Integers) -> Integers:
    """The same facets, each rotated so that its first two corners span its longest edge."""
    if facets.shape[1] == 2:
        return facets
    first = side_lengths(vertices[facets]).argmax(axis=1)
    return np.take_along_axis(facets, (first[:, None] + np.arange(3)) % 3, axis=1)


def facet_table(corners: Floats) -> Floats:
    """One row for each facet, from corners of shape (m, 2 or 3, 3) with the longest edge first."""
    table = np.empty((len(corners), _COLUMNS))
    start = corners[:, 0]
    base = corners[:, 1] - corners[:, 0]
    length = lengths(base)
    u = _unit(base, np.array([1.0, 0.0, 0.0]))
    if corners.shape[1] == 2:
        v = np.broadcast_to([0.0, 0.0, 1.0], u.shape)
        left = length / 2
        height = np.zeros_like(length)
    else:
        apex = corners[:, 2] - start
        left = np.clip(dots(apex, u), 0, length)
        spare = np.cross(u, np.eye(3)[np.abs(u).argmin(axis=1)])
        v = apex
        for _ in range(2):  # For a sliver, one pass leaves v far from orthogonal.
            v = _unit(v - dots(v, u)[:, None] * u, _unit(spare, spare))
        v = np.where(np.abs(dots(v, u))[:, None] < 1e-12, v, _unit(spare, spare))
        height = np.maximum(dots(apex, v), 0)
    table[:, _ORIGIN:_LEFT] = start + left[:, None] * u
    table[:, _U:_V] = u
    table[:, _V:_NORMAL] = v
    table[:, _NORMAL:_ORIGIN] = np.cross(u, v)
    for column, half in ((_LEFT, left), (_RIGHT, length - left)):
        table[:, column] = half
        table[:, column + 1 : column + 3] = _unit(np.stack([half, height], axis=1), np.eye(2)[0])
    table[:, _HEIGHT] = height
    return table


def normals(table: Floats) -> Floats:
    """Unit normals, of shape (m, 3); to the right of a polygon's side."""
    return table[:, _NORMAL:_ORIGIN]


def single_table(table: Floats, centre: Floats, side: float) -> NDArray[np.float32]:
    """A flat copy of a table in single precision, for coordinates (x - centre) / side.

    A facet fills one cache line: u, v and h as affine maps, then both bases and the height.
    """
    memory = np.zeros(TRIANGLE_COLUMNS * (len(table) + 1), dtype=np.float32)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    rows = memory[start : start + TRIANGLE_COLUMNS * len(table)].reshape(-1, TRIANGLE_COLUMNS)
    axes = table[:, _U:_ORIGIN].reshape(-1, 3, 3)
    offsets = dots(axes, (centre - table[:, None, _ORIGIN:_LEFT]) / side)
    rows[:, :12] = np.concatenate([axes, offsets[..., None]], axis=2).reshape(-1, 12)
    rows[:, 12:15] = table[:, [_LEFT, _RIGHT, _HEIGHT]] / side
    return rows.ravel()


def _unit(vectors: Floats, fallback: Floats) -> Floats:
    size = lengths(vectors)[:, None]
    return np.where(size > 0, vectors / np.where(size > 0, size, 1), fallback)


@inlined
def turned(table: Floats, row: int, vector: Vector) -> Vector:
    """A vector in the three axes that a row starts with."""
    x, y, z = vector
    return (
        table[row, 0] * x + table[row, 1] * y + table[row, 2] * z,
        table[row, 3] * x + table[row, 4] * y + table[row, 5] * z,
        table[row, 6] * x + table[row, 7] * y + table[row, 8] * z,
    )


@inlined
def local(table: Floats, facet: int, point: Vector) -> Vector:
    """A point's u, v and h."""
    x = table[facet, _ORIGIN]
    y = table[facet, _ORIGIN + 1]
    z = table[facet, _ORIGIN + 2]
    return turned(table, facet, (point[0] - x, point[1] - y, point[2] - z))


@inlined
def _half(u: float) -> int:
    # Arithmetic, as a branch would be mispredicted half the time.
    return _LEFT + (_RIGHT - _LEFT) * (u >= 0.0)


@inlined
def _overhang(table: Floats, facet: int, u: float, v: float) -> tuple[float, float]:
    """The vector to (u, v) from the facet's nearest point, with u mirrored to be positive."""
    half = _half(u)
    below = min(v, 0.0)
    v = max(v, 0.0)
    cosine = table[facet, half + 1]
    sine = table[facet, half + 2]
    past = abs(u) - table[facet, half]
    above = v - table[facet, _HEIGHT]
    outward = max(sine * past + cosine * v, 0.0)
    uphill = min(sine * v - cosine * past, 0.0) + max(sine * above - cosine * abs(u), 0.0)
    return sine * outward - cosine * uphill, cosine * outward + sine * uphill + below


@inlined
def squared_distance(table: Floats, facet: int, point: Vector) -> float:
    """The exact squared distance from a point to a facet."""
    u, v, h = local(table, facet, point)
    sideways, upward = _overhang(table, facet, u, v)
    return h * h + sideways * sideways + upward * upward


@inlined
def squared_distance_in_plane(table: Floats, side: int, point: Vector) -> float:
    """`squared_distance` for a polygon's side, in a third of the time."""
    x = point[0] - table[side, _ORIGIN]
    y = point[1] - table[side, _ORIGIN + 1]
    cosine = table[side, _U]
    sine = table[side, _U + 1]
    past = max(abs(cosine * x + sine * y) - table[side, _LEFT], 0.0)
    across = sine * x - cosine * y
    return past * past + across * across


@inlined
def nearest_weights(table: Floats, facet: int, point: Vector) -> tuple[float, float]:
    """The weights of the second corner and of the apex in the facet's nearest point."""
    u, v, _ = local(table, facet, point)
    sideways, upward = _overhang(table, facet, u, v)
    u += sideways if u < 0.0 else -sideways
    left = table[facet, _LEFT]
    height = table[facet, _HEIGHT]
    length = left + table[facet, _RIGHT]
    apex = min(max((v - upward) / height, 0.0), 1.0) if height > 0.0 else 0.0
    second = (u + left * (1.0 - apex)) / length if length > 0.0 else 0.0
    return min(max(second, 0.0), 1.0 - apex), apex


@inlined
def crossing(table: Floats, facet: int, start: Vector, direction: Vector) -> float:
    """The t > 0 at which start + t * direction crosses the facet, or infinity."""
    u, v, h = local(table, facet, start)
    du, dv, dh = turned(table, facet, direction)
    t = -h / dh
    u = u + t * du
    v = v + t * dv
    half = _half(u)
    past = abs(u) - table[facet, half]
    outward = table[facet, half + 2] * past + table[facet, half + 1] * v
    return t if t > 0.0 and v >= 0.0 and past <= 0.0 and outward <= 0.0 else np.inf


@inlined
def _clip(span: tuple[float, float], value: float, slope: float) -> tuple[float, float]:
    """The part of a span of t on which value + t * slope <= 0; empty if it comes back reversed."""
    low, high = span
    if slope > 0.0:
        high = min(high, -value / slope)
    elif slope < 0.0:
        low = max(low, -value / slope)
    elif value > 0.0:
        low = np.inf
    return low, high


@inlined
def contact(
    table: Floats, facet: int, start: Vector, step: Vector, thickness: float, margin: float
) -> tuple[float, float]:
    """The span of t in [0, 1] that start + t * step spends in a thickened facet.

    The facet's edges are moved outwards by `margin`, which may be negative.
    """
    u, v, h = local(table, facet, start)
    du, dv, dh = turned(table, facet, step)
    span = _clip((0.0, 1.0), -v - margin, -dv)
    for half, sign in ((_LEFT, -1.0), (_RIGHT, 1.0)):
        past = sign * u - table[facet, half]
        cosine = table[facet, half + 1]
        sine = table[facet, half + 2]
        span = _clip(span, sign * h - thickness, sign * dh)
        span = _clip(span, past - margin, sign * du)
        span = _clip(span, sine * past + cosine * v - margin, sine * sign * du + cosine * dv)
    return span
