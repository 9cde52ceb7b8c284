"""A functional's domain in the coordinates of its equation. A *place* is a row of those."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._arguments import Floats, Integers
from ...domains import Ball, Domain, shapes_of
from ...problems import ExitFunctional
from ...walks import Walker
from .._equation import Equation
from ._kinks import Planes

_N_FIRST = 192
_MOST_BALLS = 4


class Space:
    """What the fit asks of the domain.

    Attributes
    ----------
    equation : Equation
    span : float
        The horizon in the equation's time.
    duration : float
        In the user's time, how long walks typically last without the horizon.
    spread : float
        How far a walk diffuses before it ends.
    window : Domain
        Where `inner` places lie.
    """

    def __init__(self, problem: ExitFunctional, walker: Walker, rng: np.random.Generator) -> None:
        assert problem.horizon is not None
        self.problem = problem
        self.horizon = problem.horizon
        self.rng = rng
        self.window: Domain = problem.domain
        self.has_boundary = bool(self.window.part_groups())
        self._geometry = walker.problem.geometry
        points = self.window.sample(_N_FIRST, rng)
        if not self.window.is_open:
            points = self._geometry.nearby(self._geometry.frame.to_lanes(points), _N_FIRST)[0]
        self.equation = Equation.of(problem, points)
        typical = self.horizon if self.window.is_open else walker.scales.duration
        # Between walls a walk may last for any time.
        self.duration = typical if walker.problem.walls is None else self.horizon
        self.span = self.horizon / self.equation.source_scale
        self.spread = math.sqrt(min(self.horizon, typical) / self.equation.source_scale)

    def points(self, places: Floats) -> Floats:
        lanes = np.multiply(places.T, self.equation.length, order="C")
        return self.equation.frame.to_points(lanes, len(places))

    def places(self, points: Floats) -> Floats:
        return self.equation.to_lanes(points).T

    def inner(self, count: int) -> Floats:
        """Places spread over the window."""
        places = self.places(self.window.sample(count, self.rng))
        if self.equation.dim <= 3:
            return places
        # In many dimensions nearly all of those are beside the boundary, where few users ask.
        drawn = places + self.rng.random((count, 1)) * (places.mean(axis=0) - places)
        return np.where(self.clearance(drawn)[:, None] > 0, drawn, places)

    def clearance(self, places: Floats) -> Floats:
        """A signed bound on the distance to the boundary, positive inside."""
        out = np.full(len(places), np.inf)
        if len(places) and self.has_boundary:
            self._geometry.clearance(self._walk_lanes(places), len(places), out)
        return out / self.equation.length

    def terminal(self, places: Floats) -> Floats:
        return self.problem.data.terminal(self.points(places)) if len(places) else np.empty(0)

    def project(self, places: Floats) -> tuple[Floats, Integers]:
        """Users' boundary points near the places, with their parts: none in the whole space."""
        if not len(places) or not self.has_boundary:
            return places[:0], np.empty(0, np.int64)
        return self._geometry.nearby(self._walk_lanes(places), len(places))

    def tangents(self, places: Floats) -> Planes:
        """The boundary's plane nearest to each place, with the outward normal, or else with 0."""
        feet = self.places(self.project(places)[0]) if self.has_boundary else places
        normals = (feet - places) * np.sign(self.clearance(places))[:, None]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        return Planes(feet, normals, np.zeros(len(feet), np.int64))

    def outermost(self, faces: Planes) -> tuple[Planes, Integers]:
        """Those with all of the domain behind them, moved out beyond rounding, and their rows."""
        equation = self.equation
        domain = self.problem.domain
        slack = np.abs(equation.frame.inverse).sum() * domain.rounding / equation.length
        limits = equation.support(faces.normals, np.clip(domain.whole.bounds, -1e100, 1e100))
        beyond = limits + 4 * slack + 1e-13 - (faces.normals * faces.points).sum(axis=1)
        rows = np.flatnonzero((beyond < 1e-6) & faces.normals.any(axis=1))
        moved = faces._replace(points=faces.points + beyond[:, None] * faces.normals)
        return moved.take(rows), rows

    def spheres(self) -> Iterator[tuple[Floats, float, float]]:
        """The centre and radius of a few round boundaries, and 1 if the domain is inside, or −1."""
        if not self.equation.frame.is_isotropic or self.equation.dim == 1:
            return
        balls = [shape for shape in shapes_of(self.problem.domain) if isinstance(shape, Ball)]
        for ball in balls[:_MOST_BALLS]:
            centre = self.places(ball.center[None])
            radius = ball.radius / self.equation.length
            is_inside = np.linalg.norm(self.inner(32) - centre, axis=1) < radius
            yield centre[0], radius, 1.0 if is_inside.any() else -1.0

    def _walk_lanes(self, places: Floats) -> Floats:
        return self._geometry.frame.to_lanes(self.points(places))
