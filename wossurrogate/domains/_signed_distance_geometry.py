"""A signed distance function in walk coordinates."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from ._crossings import Clearance, find_crossings
from ._frame import Frame, affine
from ._geometry import Geometry

_NEWTON_ROUNDS = 40


class SignedDistanceGeometry(Geometry):
    """The function's own value is the clearance, as a frame never shortens a distance.

    `anchors` are points inside, towards which a lane is led if the function's slope is no guide.
    """

    def __init__(
        self, clearance: Clearance, bounds: Floats, anchors: Floats, noise: float, frame: Frame
    ) -> None:
        self.frame, self._clearance, self._noise = frame, clearance, noise
        self._bounds, self._anchors = bounds, anchors
        self._size = float(np.linalg.norm(bounds[1] - bounds[0]))
        self._covariance = frame.matrix @ frame.matrix
        self._aside = np.random.default_rng(0).uniform(-8, 8, len(frame.origin))

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        out[:n] = self._clearance(self.frame.to_points(lanes, n))

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        """Newton's steps towards the zero set, until one lands on it or crosses it."""
        points = self.frame.to_points(lanes, n)
        values = self._clearance(points)
        rows = np.flatnonzero(np.abs(values) > self._noise / 4)
        here, values = _take(points, rows), values[rows]
        for _ in range(_NEWTON_ROUNDS):
            if len(rows) == 0:
                break
            there = here + self._newton_steps(here, values)
            found = self._clearance(there)
            is_open = np.abs(found) > self._noise / 4
            over = np.flatnonzero(is_open & ((found > 0) != (values > 0)))
            if len(over):
                ends = _take(there, over), _take(here, over), (found[over], values[over])
                there[over], is_open[over] = find_crossings(self._clearance, *ends, self._noise), 0
            points[rows] = there
            left = np.flatnonzero(is_open)
            rows, here, values = rows[left], _take(there, left), found[left]
        if len(rows):
            points[rows] = self._cross_blindly(here, values)
        return np.clip(points, *self._bounds, out=points), np.zeros(n, np.intp)

    def _newton_steps(self, points: Floats, values: Floats) -> Floats:
        """Steps to the zero of the function's tangent plane, shortest in walk coordinates."""
        steps = np.sqrt(self._noise * np.maximum(np.abs(values), 1e3 * self._noise))
        # Taken a little aside, the slope belongs to one face where several are equally near.
        aside = (points.T + self._aside[:, None] * steps).T
        base = self._clearance(aside)
        slopes = np.empty((points.shape[1], len(points)))
        for axis, column in enumerate(aside.T):
            start = column.copy()
            column += steps
            slopes[axis] = (self._clearance(aside) - base) / (column - start)
            column[:] = start
        directions = affine(self._covariance, np.zeros(len(slopes)), slopes, len(points))
        rates, lengths = sum(directions * slopes), np.sqrt(sum(directions * directions))
        # A step along a nearly flat slope goes no further than across the bounds.
        least = np.abs(values) * lengths / (self._size + np.abs(values)) + 1e-200
        return (directions * (-values / np.maximum(rates, least))).T

    def _cross_blindly(self, points: Floats, values: Floats) -> Floats:
        """A zero between each point and the nearest anchor or, from inside, the nearest bound."""
        squares = np.array([sum((points - anchor).T ** 2) for anchor in self._anchors])
        ends = self._anchors[squares.argmin(axis=0)]
        inside = np.flatnonzero(values > 0)
        gaps = np.hstack([points[inside] - self._bounds[0], self._bounds[1] - points[inside]])
        side, axis = np.divmod(gaps.argmin(axis=1), points.shape[1])
        ends[inside] = points[inside]
        ends[inside, axis] = self._bounds[side, axis] + (2 * side - 1) * 1e-3 * self._size
        both = values, self._clearance(ends)
        return find_crossings(self._clearance, points, ends, both, self._noise)


def _take(points: Floats, rows: Integers) -> Floats:
    """These rows, still with contiguous columns."""
    return points.T.take(rows, axis=1).T
