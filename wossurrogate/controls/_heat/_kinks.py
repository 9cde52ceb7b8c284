"""Finds where data jump or kink, from their values alone, so formulas and functions fare alike.

On a grid of step h, the fourth difference is about hᵐ across a jump in the m-th derivative, and h⁴
elsewhere. Zooming in on the largest one finds the place, and its rate of decay tells m.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers

_GRID = np.linspace(-1.0, 1.0, 33)
# Each round keeps one stencil: 4 of the 32 intervals.
_ZOOM = 8.0
_MOST_ROUNDS = 17
# The rate of decay is measured over these rounds, at steps of about 1e-2 to 1e-4 of the segment.
_FIRST_JUDGED = 1
_LAST_JUDGED = 3
_HIGHEST_POWER = 2
# Of the values' size. It allows for cancellation, as in exp(x) − 100.
_NOISE = 1e-11
_UNDERFLOW = 1e-290
# A sphere whose radius is more than this many times the extent of its points is a plane.
_FLATTEST = 20.0
# A plane is put through points this share of the segment apart.
_TANGENT_STEP = 1e-3


class Planes(NamedTuple):
    """Tangent planes, by a point and a unit normal, and the lowest power of a ramp on each."""

    points: Floats
    normals: Floats
    powers: Integers

    @classmethod
    def none(cls, dim: int) -> Planes:
        return cls(np.empty((0, dim)), np.empty((0, dim)), np.empty(0, np.int64))

    @classmethod
    def joined(cls, *several: Planes) -> Planes:
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def take(self, rows: Integers | Booleans) -> Planes:
        return Planes._make(field[rows] for field in self)

    def turned(self, signs: Floats | float) -> Planes:
        return self._replace(normals=signs * self.normals)

    def feet(self, places: Floats) -> Floats:
        """The point of each plane that is nearest to its place."""
        heights = ((places - self.points) * self.normals).sum(axis=1, keepdims=True)
        return places - heights * self.normals

    def sphere(self) -> tuple[Floats, float] | None:
        """The centre and radius of one that holds all the points, if there are enough to tell."""
        count, dim = self.points.shape
        if dim == 1 or count < dim + 3:
            return None
        offsets = self.points - self.points.mean(axis=0)
        rows = np.column_stack([2 * offsets, np.ones(count)])
        centre = np.linalg.lstsq(rows, (offsets**2).sum(axis=1))[0][:-1]
        radii = np.linalg.norm(offsets - centre, axis=1)
        size = np.abs(offsets).max()
        is_round = np.ptp(radii) < 1e-6 * size and radii[0] < _FLATTEST * size
        return (self.points.mean(axis=0) + centre, float(radii[0])) if is_round else None

    def distinct(self, most: int) -> tuple[Planes, Integers]:
        """The first few different planes, the most often found first, and how often each was."""
        sides = np.sign(self.normals @ np.cos(np.arange(self.normals.shape[1])))[:, None]
        levels = (self.normals * self.points).sum(axis=1, keepdims=True)
        keys = np.round(sides * np.hstack([self.normals, levels]), 5) + 0.0
        _, rows, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        order = np.lexsort((rows, -counts))[:most]
        return self.take(rows[order]), counts[order]


def kinks_on_segments(
    function: Callable[[Floats], Floats], centres: Floats, halves: Floats
) -> tuple[Booleans, Floats, Integers]:
    """On each segment centre ± half: whether there is a kink, the strongest one, and its power."""
    centres = centres.copy()
    halves = halves.copy()
    strengths = np.zeros((_MOST_ROUNDS, len(centres)))
    noise = np.ones(len(centres))
    rows = np.arange(len(centres))
    for step in range(_MOST_ROUNDS):
        if not len(rows):
            break
        grid = centres[rows, None] + _GRID[:, None] * halves[rows, None]
        values = function(grid.reshape(-1, grid.shape[2])).reshape(grid.shape[:2])
        if step == 0:
            noise = _NOISE * np.abs(values).max(axis=1) + _UNDERFLOW
        differences = np.abs(np.diff(values, 4, axis=1))
        strengths[step, rows] = differences.max(axis=1)
        is_clear = strengths[step, rows] > noise[rows]
        rows = rows[is_clear]
        centres[rows] += _GRID[differences[is_clear].argmax(axis=1) + 2, None] * halves[rows]
        halves[rows] /= _ZOOM
    first, last = np.maximum(strengths[[_FIRST_JUDGED, _LAST_JUDGED]], noise)
    decay = np.log(first / last) / np.log(_ZOOM) / (_LAST_JUDGED - _FIRST_JUDGED)
    powers = np.maximum(np.rint(decay), 0).astype(np.int64)
    return (strengths[_LAST_JUDGED] > noise) & (powers <= _HIGHEST_POWER), centres, powers


def find_kinks(
    function: Callable[[Floats], Floats],
    centres: Floats,
    radii: Floats,
    directions: Floats,
    most: int,
) -> Planes:
    """Planes along which the function jumps or kinks. It is called only within the balls."""
    dim = centres.shape[1]
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    halves = 0.9 * radii[:, None] * directions
    found, points, powers = kinks_on_segments(function, centres, halves)
    rows = np.flatnonzero(found)[:most]
    planes = Planes(points[rows], directions[rows], powers[rows])
    if dim == 1 or not len(rows):
        return planes

    # Parallel segments on either side meet the same surface, and their crossings give its slopes.
    across = np.linalg.svd(planes.normals[:, None])[2][:, 1:]
    steps = _TANGENT_STEP * radii[rows, None, None]
    beside = planes.points[:, None] + steps * np.hstack([across, -across])
    short = np.repeat(halves[rows] / 20, 2 * (dim - 1), axis=0)
    found, crossings, _ = kinks_on_segments(function, beside.reshape(-1, dim), short)
    ahead, behind = np.split(crossings.reshape(beside.shape), 2, axis=1)
    normals = np.linalg.svd(ahead - behind)[2][:, -1]
    return planes._replace(normals=normals).take(
        np.flatnonzero(found.reshape(len(rows), -1).all(1))
    )
