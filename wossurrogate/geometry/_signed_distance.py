"""A signed distance function in walk coordinates."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Integers
from ._crossings import Clearance, find_crossings
from ._frame import Frame, affine
from ._geometry import Geometry

_NEWTON_ROUNDS = 40
_SLIDING_ROUNDS = 25
_BLOCK = 2**16
# Within this share of the bounds, the boundary around a lane is as good as flat.
_LOCAL = 1e-2


class SignedDistanceGeometry(Geometry):
    """The function's own value is the clearance, as a frame never shortens a distance.

    `anchors` are points inside, towards which a lane is led if the function's slope is no guide.
    """

    def __init__(
        self, clearance: Clearance, bounds: Floats, anchors: Floats, noise: float, frame: Frame
    ) -> None:
        self.frame = frame
        self._clearance = clearance
        self._noise = noise
        self.cost = 10.0 * len(frame.origin)
        self.call_cost = 3e5 * len(frame.origin)
        self._bounds = bounds
        self._anchors = anchors
        self._size = float(np.linalg.norm(bounds[1] - bounds[0]))
        self._covariance = frame.matrix @ frame.matrix
        self._aside = np.random.default_rng(0).uniform(-8, 8, len(frame.origin))

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        out[:n] = self._clearance(self.frame.to_points(lanes, n))

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        feet, parts = self.nearby(lanes, n)
        points = self.frame.to_points(lanes, n)
        is_far = sum((feet - points).T ** 2) > (_LOCAL * self._size) ** 2
        is_beyond = ((points < self._bounds[0]) | (points > self._bounds[1])).any(axis=1)
        far = np.flatnonzero(is_far | is_beyond)
        if len(far):
            feet[far] = self._slide(_take(feet, far), _take(points, far))
        return feet, parts

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self._land(self.frame.to_points(lanes, n)), np.zeros(n, np.intp)

    def _slide(self, feet: Floats, points: Floats) -> Floats:
        """Move feet along the boundary towards the points, as an inexact function leads astray."""
        rows = np.arange(len(feet))
        pull = np.ones(len(feet))
        for _ in range(_SLIDING_ROUNDS):
            here = _take(feet, rows)
            goals = _take(points, rows)
            arms = (goals - here).T
            slopes = self._slopes(here, np.full(len(rows), self._size / 100))
            normals = self._times(self._covariance, slopes)
            along = arms - normals * (sum(arms * slopes) / (sum(normals * slopes) + 1e-200))
            squares = self._walk_squares(arms)
            left = np.flatnonzero((self._walk_squares(along) > 1e-10 * squares) & (pull > 1e-3))
            if len(left) == 0:
                break
            rows = rows[left]
            pull = pull[left]
            squares = squares[left]
            trial = self._land(_take(here, left) + (pull * along[:, left]).T)
            is_nearer = self._walk_squares((_take(goals, left) - trial).T) < squares
            feet[rows[is_nearer]] = trial[is_nearer]
            pull *= np.where(is_nearer, 1.1, 0.4)
        return feet

    @staticmethod
    def _times(matrix: Floats, vectors: Floats) -> Floats:
        return affine(
            matrix, np.zeros(len(matrix)), np.ascontiguousarray(vectors), vectors.shape[1]
        )

    def _walk_squares(self, vectors: Floats) -> Floats:
        return np.asarray(sum(np.square(self._times(self.frame.inverse, vectors))))

    def _land(self, points: Floats) -> Floats:
        """Newton's steps towards the zero set, in place, until one lands on it or crosses it."""
        values = self._clearance(points)
        rows = np.flatnonzero(np.abs(values) > self._noise / 4)
        here = _take(points, rows)
        values = values[rows]
        for _ in range(_NEWTON_ROUNDS):
            if len(rows) == 0:
                break
            there = here + self._newton_steps(here, values)
            found = self._clearance(there)
            is_open = np.abs(found) > self._noise / 4
            over = np.flatnonzero(is_open & ((found > 0) != (values > 0)))
            if len(over):
                ends = _take(there, over), _take(here, over), (found[over], values[over])
                there[over] = find_crossings(self._clearance, *ends, self._noise)
                is_open[over] = 0
            points[rows] = there
            left = np.flatnonzero(is_open)
            rows = rows[left]
            here = _take(there, left)
            values = found[left]
        if len(rows):
            points[rows] = self._cross_blindly(here, values)
        return np.clip(points, *self._bounds, out=points)

    def _slopes(self, points: Floats, values: Floats) -> Floats:
        """The gradients by finite differences, of shape (d, n)."""
        steps = np.sqrt(self._noise * np.maximum(np.abs(values), 1e3 * self._noise))
        # Taken a little aside, the slope belongs to one face where several are equally near.
        aside = points.T + self._aside[:, None] * steps
        base = self._clearance(aside.T)
        moved = aside + steps
        dim, n = aside.shape
        slopes = np.empty((dim, n))
        batch = max(1, _BLOCK // aside.size)
        for start in range(0, dim, batch):
            axes = np.arange(start, min(start + batch, dim))
            probes = np.repeat(aside[:, None], len(axes), axis=1)
            probes[axes, axes - start] = moved[axes]
            slopes[axes] = self._clearance(probes.reshape(dim, -1).T).reshape(-1, n) - base
        slopes /= moved - aside
        return slopes

    def _newton_steps(self, points: Floats, values: Floats) -> Floats:
        """Steps to the zero of the function's tangent plane, shortest in walk coordinates."""
        slopes = self._slopes(points, values)
        directions = self._times(self._covariance, slopes)
        rates = sum(directions * slopes)
        lengths = np.sqrt(sum(directions * directions))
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
