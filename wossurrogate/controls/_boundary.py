"""What the fit asks of the domain and of g, in the equation's coordinates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..problems import EllipticProblem
from ._equation import Equation


class Samples(NamedTuple):
    """Boundary points of shape (n, d), and g there."""

    points: Floats
    values: Floats

    @property
    def lanes(self) -> Floats:
        return np.array(self.points.T, order="C")

    def take(self, rows: Integers | Booleans) -> Samples:
        return Samples(self.points[rows], self.values[rows])

    @classmethod
    def joined(cls, *several: Samples) -> Samples:
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def ring(count: int) -> Floats:
    """Evenly spaced unit vectors in the plane."""
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


class Boundary:
    """A problem's boundary. Points are arrays whose last axis holds the coordinates.

    Attributes
    ----------
    resolution : float
        Points closer than this may differ by rounding alone.
    """

    def __init__(self, problem: EllipticProblem, equation: Equation, rng: np.random.Generator):
        self.equation, self.domain, self.rng = equation, problem.domain, rng
        self._data, self._geometry = problem._boundary, problem._whitened.geometry
        self._offset = self._geometry.frame.to_lanes(equation.origin[None])
        stretch = np.abs(equation.frame.inverse).sum(axis=1).max() / equation.length
        self.resolution = float(1e-13 + 4 * stretch * self.domain._rounding)

    def samples(self, user_points: Floats, parts: Integers) -> Samples:
        points = self.equation.to_lanes(user_points).T
        try:
            with np.errstate(all="ignore"):
                return Samples(points, np.array(self._data(user_points, parts)))
        except (ValueError, ArithmeticError):
            # Walks never end exactly on a convex corner, so g may be undefined there, as y/(x + y)
            # is. A fault anywhere else comes up again just beside it.
            beside = self._project(self._just_inside(points))
        return Samples(points, np.array(self._data(*beside)))

    def uniform(self, count: int) -> Samples:
        return self.samples(*self.domain._sample_boundary(count, self.rng))

    def landmarks(self, count: int) -> Samples:
        """The points nearest to random ones: corners and small holes, which have little area."""
        if self.equation.dim > 3:
            points = self.domain._sample(count, self.rng)
        else:
            lower, upper = self.domain.bounds
            points = lower + (upper - lower) * self.rng.uniform(-0.1, 1.1, (count, len(lower)))
        return self.nearest(self.equation.to_lanes(points).T)

    def nearest(self, points: Floats) -> Samples:
        """Boundary points near these, nearly always the nearest, in one flat list."""
        if not points.size:
            return Samples(np.empty((0, self.equation.dim)), np.empty(0))
        return self.samples(*self._project(points))

    def around(self, centres: Floats, scales: Floats, each: int) -> Samples:
        """Boundary points near each centre, from well within its scale to a little beyond."""
        count, dim = centres.shape
        spread = scales[:, None] * np.exp(self.rng.uniform(-1.0, 1.0, (count, each)))
        steps = (
            self.rng.standard_normal((count, each, dim)) * (spread * np.sqrt(2 / dim))[..., None]
        )
        return self.nearest(centres[:, None] + steps)

    def depth(self, points: Floats) -> Floats:
        """How far outside the domain each point is at least; negative inside."""
        lanes = self._to_walk_lanes(points)
        out = np.empty(lanes.shape[1])
        if len(out):
            self._geometry.clearance(lanes, len(out), out)
        return (out / -self.equation.length).reshape(points.shape[:-1])

    def outward(self, points: Floats, scales: Floats) -> Floats:
        """Unit normals at boundary points, blurred over the scales; at a corner, its bisector.

        Where no direction stands out, as on a slit, the result is arbitrary or zero.
        """
        dim = self.equation.dim
        probes = ring(24) if dim == 2 else np.vstack([np.eye(dim), -np.eye(dim)])
        slopes = self.depth(points[:, None] + scales[:, None, None] * probes) @ probes
        return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)

    def corners(self, points: Floats, scales: Floats) -> tuple[Integers, Samples]:
        """In the plane, which of the points have a corner within their scale, and those corners.

        A corner is the nearest boundary point for a whole wedge, so two probes land on it.
        """
        probes = ring(20)
        landed = self.nearest(points[:, None] + scales[:, None, None] * probes)
        grouped = landed.points.reshape(len(points), len(probes), 2)
        gaps = np.abs(grouped - np.roll(grouped, 1, axis=1)).max(axis=2)
        distances = np.linalg.norm(grouped - points[:, None], axis=2)
        distances[gaps > self.resolution] = np.inf
        rows = np.flatnonzero(distances.min(axis=1) <= scales)
        return rows, landed.take(rows * len(probes) + distances[rows].argmin(axis=1))

    def _just_inside(self, points: Floats) -> Floats:
        steps = self.rng.standard_normal((4, self.equation.dim))
        steps *= 2 * self.resolution / np.linalg.norm(steps, axis=1, keepdims=True)
        steps = np.vstack([steps, -steps])
        return points + steps[self.depth(points[:, None] + steps).argmin(axis=1)]

    def _project(self, points: Floats) -> tuple[Floats, Integers]:
        lanes = self._to_walk_lanes(points)
        return self._geometry.nearby(lanes, lanes.shape[1])

    def _to_walk_lanes(self, points: Floats) -> Floats:
        flat = points.reshape(-1, self.equation.dim)
        return np.add(flat.T * self.equation.length, self._offset, order="C")
