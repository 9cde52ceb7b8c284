"""What the fit asks of the domain and of g, in the equation's coordinates."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..domains import (
    Domain,
    SignedDistance,
    outer_box,
    shapes_of,
)
from ..problems import EllipticProblem
from ..walks import walk_problem
from ._equation import Equation

_N_EVEN = 192
_N_LANDMARKS = 64
# As shares of the length of the steps beside a wall: how far its samples are moved off edges, and
# how near a pole may come. Such steps would turn a finer misfit into noise.
_ASIDE = 1e-4
_NEAREST_POLE = 1e-3
# How far along infinite faces a fit looks, in sizes of the window. In a slab walks do not go far.
_FARTHEST = 1e3
_FARTHEST_IF_CONFINED = 4.0


class BoundaryPoints(NamedTuple):
    """Boundary points of shape (n, d), and what a solution v must equal there.

    Without walls `weights` has no columns, and that is v = g. With walls it is
    weights[0] · v + weights[1:] · ∇v = values, scaled so that a misfit moves u by about as much.
    """

    points: Floats
    values: Floats
    weights: Floats

    @property
    def lanes(self) -> Floats:
        return np.array(self.points.T, order="C")

    @property
    def is_wall(self) -> Booleans:
        return (self.weights[:, :1] != 1).any(axis=1) | self.weights[:, 1:].any(axis=1)

    def take(self, rows: Integers | Booleans) -> BoundaryPoints:
        return BoundaryPoints(self.points[rows], self.values[rows], self.weights[rows])

    def left_sides(
        self, function: Callable[[Floats], Floats], slopes: Callable[[Floats, Floats], Floats]
    ) -> Floats:
        """The conditions' left sides for one or many functions; points are on the last axis."""
        lanes = self.lanes
        sides = function(lanes)
        if len(rows := np.flatnonzero(self.is_wall)):
            directions = np.array(self.weights[rows, 1:].T, order="C")
            sides *= self.weights[:, 0]
            sides[..., rows] += slopes(lanes.take(rows, axis=1), directions)
        return sides

    @classmethod
    def joined(cls, *several: BoundaryPoints) -> BoundaryPoints:
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def ring(count: int) -> Floats:
    """Evenly spaced unit vectors in the plane."""
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


class Boundary:
    """A problem's boundary. Points are arrays whose last axis holds the coordinates.

    Attributes
    ----------
    equation : Equation
    resolution : float
        Points closer than this may differ by rounding alone.
    sources : ndarray of shape (k, d)
        The centres of the concentrated sources.
    spread : BoundaryPoints
        Points from all over the boundary, with corners and small holes among them.
    """

    def __init__(self, problem: EllipticProblem, rng: np.random.Generator) -> None:
        self.domain = problem.domain
        self.rng = rng
        self._data: Any = problem.data.boundary
        self._geometry = walk_problem(problem).geometry
        self.walls = walk_problem(problem).walls
        # Exactly even samples of a distance function's boundary are dear, and not needed here.
        self._is_implicit = _has_distance_function(self.domain)
        if self._is_implicit:
            inside = self._geometry.frame.to_lanes(self.domain.sample(_N_EVEN, rng))
            points, parts = self._geometry.nearby(inside, _N_EVEN)
        else:
            points, parts = self.domain.draw_boundary(_N_EVEN, rng)
        self.equation = equation = Equation.of(problem, points)
        self._offset = self._geometry.frame.to_lanes(equation.origin[None])
        stretch = np.abs(equation.frame.inverse).sum(axis=1).max() / equation.length
        self.resolution = float(1e-13 + 4 * stretch * self.domain.rounding)
        self._farthest = _FARTHEST_IF_CONFINED if walk_problem(problem).is_confined else _FARTHEST
        potential = problem.data.potential
        centres = np.empty((0, equation.dim)) if potential is None else potential.centres
        self.sources = equation.to_lanes(centres).T
        even = self._with_far_points(self.samples(points, parts))
        self.spread = BoundaryPoints.joined(even, self._small_features())
        if not self._is_implicit:
            points, parts = self.domain.landmarks(rng)
            rows = rng.permutation(len(parts))[:_N_LANDMARKS]
            self.spread = BoundaryPoints.joined(
                self.spread, self.samples(points[rows], parts[rows])
            )

    def samples(self, user_points: Floats, parts: Integers) -> BoundaryPoints:
        if self.walls is None:
            return self._values(user_points, parts)
        is_wall = self.walls.data.is_wall[parts]
        user_points = user_points.copy()
        parts = parts.copy()
        user_points[is_wall], parts[is_wall] = self._off_edges(user_points[is_wall])
        given = self._values(user_points, parts)
        is_wall = self.walls.data.is_wall[parts]
        weights = np.zeros((len(parts), 1 + self.equation.dim))
        weights[:, 0] = 1.0
        at = (user_points[is_wall], parts[is_wall])
        if is_wall.any():
            _, given.values[is_wall], weights[is_wall] = self.on_walls(
                *at, *self.walls.conditions_at(*at)[1:]
            )
        return given._replace(weights=weights)

    def on_walls(
        self, user_points: Floats, parts: Integers, conormals: Floats, factors: Floats
    ) -> BoundaryPoints:
        """The walls' conditions, each times its factor."""
        data = self._data
        equation = self.equation
        directions = conormals @ equation.frame.inverse / equation.length
        weights = np.column_stack([data.transfer(user_points, parts), directions])
        values = factors * data.inflow(user_points, parts, None, conormals)
        return BoundaryPoints(equation.to_lanes(user_points).T, values, factors[:, None] * weights)

    def with_values(self, data: Callable[[Floats, Integers], Floats] | None = None) -> Boundary:
        """The same boundary with no walls, and with other values or else g, which is 0 on walls."""
        other = copy(self)
        other.walls = None
        other._data = data or (lambda *at: np.nan_to_num(self._data(*at)))
        return other

    def _off_edges(self, user_points: Floats) -> tuple[Floats, Integers]:
        """Boundary points a little aside. Projections land on edges, where a wall has no normal."""
        assert self.walls is not None
        lanes = self._geometry.frame.to_lanes(user_points)
        if not len(user_points):
            return user_points, np.empty(0, np.intp)
        moves = _ASIDE * self.walls.scales(lanes) * self.rng.standard_normal(lanes.shape)
        return self._geometry.nearby(self.walls.surface.fold(lanes, moves), len(user_points))

    def _values(self, user_points: Floats, parts: Integers) -> BoundaryPoints:
        points = self.equation.to_lanes(user_points).T
        no_weights = np.empty((len(parts), 0))
        try:
            with np.errstate(all="ignore"):
                return BoundaryPoints(points, np.array(self._data(user_points, parts)), no_weights)
        except (ValueError, ArithmeticError):
            # Walks never end exactly on a convex corner, so g may be undefined there, as y/(x + y)
            # is. A fault anywhere else comes up again just beside it.
            beside = self._project(self._just_inside(points))
        return BoundaryPoints(points, np.array(self._data(*beside)), no_weights)

    def uniform(self, count: int) -> BoundaryPoints:
        """Fresh points, spread evenly or nearly so."""
        if self._is_implicit:
            centres = self.rng.choice(self.spread.points, count)
            return self.around(centres, np.full(count, 0.2), each=1)
        return self._with_far_points(self.samples(*self.domain.draw_boundary(count, self.rng)))

    def nearest(self, points: Floats) -> BoundaryPoints:
        """Boundary points near these, nearly always the nearest, in one flat list."""
        if not points.size:
            return self.spread.take(np.empty(0, np.intp))
        return self.samples(*self._project(points))

    def around(self, centres: Floats, scales: Floats, each: int) -> BoundaryPoints:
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

    def least_depths(self, points: Floats) -> Floats | float:
        """How far outside poles at these points must be."""
        if self.walls is None or not len(points):
            return 0.0
        return _NEAREST_POLE * self.walls.scales(self._to_walk_lanes(points)) / self.equation.length

    def outward(self, points: Floats, scales: Floats) -> Floats:
        """Unit normals at boundary points, blurred over the scales; at a corner, its bisector.

        Where no direction stands out, as on a slit, the result is arbitrary or zero.
        """
        dim = self.equation.dim
        probes = ring(24) if dim == 2 else np.vstack([np.eye(dim), -np.eye(dim)])
        slopes = self.depth(points[:, None] + scales[:, None, None] * probes) @ probes
        return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)

    def corners(self, points: Floats, scales: Floats) -> tuple[Integers, BoundaryPoints]:
        """In the plane, which of the points have a corner within their scale, and those corners.

        A corner is the nearest boundary point for a whole wedge, so two probes land on it.
        """
        probes = ring(20)
        landed = self.with_values().nearest(points[:, None] + scales[:, None, None] * probes)
        grouped = landed.points.reshape(len(points), len(probes), 2)
        gaps = np.abs(grouped - np.roll(grouped, 1, axis=1)).max(axis=2)
        distances = np.linalg.norm(grouped - points[:, None], axis=2)
        distances[gaps > self.resolution] = np.inf
        rows = np.flatnonzero(distances.min(axis=1) <= scales)
        return rows, landed.take(rows * len(probes) + distances[rows].argmin(axis=1))

    def _with_far_points(self, even: BoundaryPoints) -> BoundaryPoints:
        """Infinite faces get a quarter as many points again, at every scale beyond the window."""
        if outer_box(self.domain) is None:
            return even
        some = even.points[: len(even.points) // 4]
        far = self.nearest(some * self._farthest ** self.rng.random((len(some), 1)) ** 2)
        return BoundaryPoints.joined(even, far)

    def _small_features(self) -> BoundaryPoints:
        """The points nearest to random ones: corners and small holes, which have little area."""
        if self.equation.dim > 3:
            points = self.domain.sample(_N_LANDMARKS, self.rng)
        else:
            lower, upper = self.domain.bounds
            shares = self.rng.uniform(-0.1, 1.1, (_N_LANDMARKS, len(lower)))
            points = lower + (upper - lower) * shares
        return self.nearest(self.equation.to_lanes(points).T)

    def _just_inside(self, points: Floats) -> Floats:
        """Each point moved by about the resolution, whichever way leads deepest."""
        inner = self.equation.to_lanes(self.domain.sample(64, self.rng)).T
        # Random directions would miss a sharp tip, from which the nearest inner points are in view.
        nearest = np.argsort((inner**2).sum(axis=1) - 2 * points @ inner.T, axis=1)[:, :4]
        random = self.rng.standard_normal((len(points), 3, self.equation.dim))
        steps = np.hstack([inner[nearest] - points[:, None], random, -random])
        steps *= 2 * self.resolution / (np.linalg.norm(steps, axis=2, keepdims=True) + 1e-300)
        moved = points[:, None] + steps
        return moved[np.arange(len(points)), self.depth(moved).argmin(axis=1)]

    def _project(self, points: Floats) -> tuple[Floats, Integers]:
        lanes = self._to_walk_lanes(points)
        return self._geometry.nearby(lanes, lanes.shape[1])

    def _to_walk_lanes(self, points: Floats) -> Floats:
        flat = points.reshape(-1, self.equation.dim)
        return np.add(flat.T * self.equation.length, self._offset, order="C")


def _has_distance_function(domain: Domain) -> bool:
    return any(isinstance(shape, SignedDistance) for shape in shapes_of(domain))
