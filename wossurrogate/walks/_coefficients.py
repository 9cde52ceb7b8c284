"""Varying coefficients as a walk sees them: in its coordinates, and divided by k."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats
from ..formulas import Program
from ..geometry import Geometry
from ..problems import VaryingCoefficients

# The nominal operations, for each coordinate, of calling the functions for one event.
_FUNCTION_COST = 50.0


class Operator(NamedTuple):
    """At n points, the equation is k (½Δu + advection·∇u − killing u) + f = 0, in walk time."""

    diffusivity: Floats
    advection: Floats  # (d, n)
    killing: Floats


class WalkCoefficients:
    """k, b and r of ½∇·(k∇u) + b·∇u − ru, at users' points. Directions are in walk coordinates."""

    def __init__(self, given: VaryingCoefficients, geometry: Geometry, time_scale: float) -> None:
        self.given = given
        self._geometry = geometry
        self._time_scale = time_scale
        self._frame = geometry.frame
        self._least_stretch = float(np.linalg.norm(self._frame.matrix, -2))

    @cached_property
    def program(self) -> Program | None:
        """`along` for compiled code, at walk coordinates, if there are only formulas."""
        return self.given.along_ray(self._frame.origin, self._frame.matrix, self._time_scale)

    @property
    def cost(self) -> float:
        """The nominal operations of `along` for one point."""
        if self.program is None:
            return _FUNCTION_COST * len(self._frame.origin)
        return self.program.cost

    def diffusivity(self, points: Floats) -> Floats:
        field = self.given.diffusivity
        return np.ones(len(points)) if field is None else field(points)

    def operator(self, points: Floats) -> Operator:
        (_, drift, killing) = self.given
        (k, steepness) = self._with_log_gradient(points)
        advection = steepness / 2
        scale = 1 / (self._time_scale * k)
        if drift is not None:
            advection += self._mapped(self._frame.inverse, drift(points)) * scale
        return Operator(k, advection, (0.0 if killing is None else killing(points)) * scale)

    def along(self, lanes: Floats, directions: Floats, counted: Booleans) -> Floats:
        """Rows of ξ·∇log k, ξ·b/k, div b/k where it is counted, and r/k, at walk coordinates."""
        (diffusivity, drift, killing) = self.given
        rows = np.zeros((4, n := len(counted)))
        points = self._frame.to_points(lanes, n)
        if drift is not None:
            vectors = self._mapped(self._frame.inverse, drift(points))
            np.einsum("in,in->n", directions, vectors, out=rows[1])
            if len(some := np.flatnonzero(counted)):
                room = self._least_stretch * self._room(lanes.take(some, axis=1))
                rows[2, some] = drift.divergence(points[some], room)
        if killing is not None:
            rows[3] = killing(points)
        rows[1:] /= self._time_scale
        if diffusivity is not None:
            headings = self._mapped(self._frame.matrix, directions)
            k, rows[0] = diffusivity.with_slope(points, headings, self._room(lanes))
            rows /= k
        return rows

    def sizes(self, points: Floats) -> Floats:
        """|∇log k|, |b|/k, |div b|/k and r/k, of shape (4, n)."""
        (_, drift, killing) = self.given
        (k, steepness) = self._with_log_gradient(points)
        sizes = np.zeros((4, len(points)))
        with np.errstate(over="ignore"):
            sizes[0] = np.linalg.norm(steepness, axis=0)
            if drift is not None:
                sizes[1] = np.linalg.norm(self._mapped(self._frame.inverse, drift(points)), axis=0)
                room = self._least_stretch * self._room(self._frame.to_lanes(points))
                sizes[2] = np.abs(drift.divergence(points, room))
            if killing is not None:
                sizes[3] = killing(points)
            sizes[1:] /= self._time_scale * k
        return sizes

    def _with_log_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        if self.given.diffusivity is None:
            return np.ones(len(points)), np.zeros(points.T.shape)
        k, gradients = self.given.diffusivity.with_gradient(points)
        return k, self._mapped(self._frame.matrix, gradients / k)

    def _room(self, lanes: Floats) -> Floats:
        self._geometry.clearance(lanes, lanes.shape[1], room := np.empty(lanes.shape[1]))
        return room

    def _mapped(self, matrix: Floats, vectors: Floats) -> Floats:
        return vectors if self._frame.is_isotropic else np.einsum("ij,jn->in", matrix, vectors)
