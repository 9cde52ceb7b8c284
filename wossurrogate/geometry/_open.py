"""Unbounded domains in walk coordinates."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from .._arguments import Floats, Integers
from ._frame import Frame
from ._geometry import Geometry


class WholeSpaceGeometry(Geometry):
    """No boundary. No long step covers the data, within half the length from the origin."""

    def __init__(self, frame: Frame, length: float) -> None:
        self.frame = frame
        self._length = length
        self.cost = 0.5 * len(frame.origin)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        distances = np.sqrt(sum(row[:n] ** 2 for row in lanes))
        out[:n] = np.maximum(distances - self._length / 2, self._length / 3)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        if n:
            raise ValueError("The whole space has no boundary, and so no nearest boundary point.")
        return np.empty((0, len(lanes))), np.empty(0, np.intp)


class OutsideGeometry(Geometry):
    """The outside of an obstacle."""

    def __init__(self, obstacle: Geometry, max_shell: float) -> None:
        self.frame = obstacle.frame
        self.obstacle = obstacle
        self.max_shell = max_shell
        self.cost = obstacle.cost + 2.0
        self.call_cost = obstacle.call_cost

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self.obstacle.clearance(lanes, n, out)
        np.negative(out[:n], out=out[:n])

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self.obstacle.radius_outside(lanes, n, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.obstacle.exits(lanes, n)

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.obstacle.nearby(lanes, n)


class WalledOutsideGeometry(Geometry):
    """The outside of an obstacle within an infinite box, whose faces are the first parts.

    If the obstacle cuts a face, `around_cut` builds the same domain as a bounded Boolean.
    """

    def __init__(
        self, box: Geometry, outside: OutsideGeometry, around_cut: Callable[[], Geometry] | None
    ) -> None:
        self.frame = box.frame
        self.box = box
        self.outside = outside
        self.cost = box.cost + outside.cost
        self.call_cost = box.call_cost + outside.call_cost
        self.max_shell = outside.max_shell
        self._around_cut = None if around_cut is None else cache(around_cut)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        np.minimum(*self._clearances(lanes, n), out=out[:n])

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        to_faces = np.empty(n)
        self.box.radius(lanes, n, to_faces)
        self.outside.radius(lanes, n, out)
        np.minimum(out[:n], to_faces, out=out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        to_faces, to_obstacle = self._clearances(lanes, n)
        points, parts = self.box.exits(lanes, n)
        if len(rows := np.flatnonzero(to_obstacle < to_faces)):
            points[rows], own = self.outside.exits(lanes.take(rows, axis=1), len(rows))
            parts[rows] = own + 2 * len(lanes)
        if self._around_cut is not None:
            feet = self.frame.to_lanes(points)
            depths = -np.minimum(*self._clearances(feet, n))
            if len(rows := np.flatnonzero(depths > 1e-13 * np.abs(feet).max(axis=0))):
                found = self._around_cut().nearby(feet.take(rows, axis=1), len(rows))
                points[rows], parts[rows] = found
        return points, parts

    def _clearances(self, lanes: Floats, n: int) -> tuple[Floats, Floats]:
        to_faces = np.empty(n)
        to_obstacle = np.empty(n)
        self.box.clearance(lanes, n, to_faces)
        self.outside.clearance(lanes, n, to_obstacle)
        return to_faces, to_obstacle
