"""Varying coefficients as a walk sees them: in its coordinates, and divided by k."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats
from ..geometry import Frame
from ..problems import Program, VaryingCoefficients

# The nominal operations, for each coordinate, of the five calls of a function for one derivative.
_FUNCTION_COST = 100.0


class Operator(NamedTuple):
    """At n points, the equation is k (½Δu + advection·∇u − killing u) + f = 0, in walk time."""

    diffusivity: Floats
    advection: Floats  # (d, n)
    killing: Floats


class WalkCoefficients:
    """k, b and r of ½∇·(k∇u) + b·∇u − ru, at users' points. Directions are in walk coordinates."""

    def __init__(self, given: VaryingCoefficients, frame: Frame, time_scale: float) -> None:
        self.given, self._frame, self._time_scale = given, frame, time_scale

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
        (_, drift, killing), (k, steepness) = self.given, self._with_log_gradient(points)
        advection, scale = steepness / 2, 1 / (self._time_scale * k)
        if drift is not None:
            advection += self._mapped(self._frame.inverse, drift(points)) * scale
        return Operator(k, advection, (0.0 if killing is None else killing(points)) * scale)

    def along(self, points: Floats, directions: Floats, counted: Booleans) -> Floats:
        """Rows of ξ·∇log k, ξ·b/k, div b/k where it is counted, and r/k."""
        (diffusivity, drift, killing), rows = self.given, np.zeros((4, len(points)))
        if drift is not None:
            vectors = self._mapped(self._frame.inverse, drift(points))
            rows[1] = np.einsum("in,in->n", directions, vectors)
            rows[2] = drift.divergence_where(points, counted)
        if killing is not None:
            rows[3] = killing(points)
        rows[1:] /= self._time_scale
        if diffusivity is not None:
            headings = self._mapped(self._frame.matrix, directions)
            k, rows[0] = diffusivity.with_slope(points, headings)
            rows /= k
        return rows

    def sizes(self, points: Floats) -> Floats:
        """|∇log k|, |b|/k, |div b|/k and r/k, of shape (4, n)."""
        (_, drift, killing), (k, steepness) = self.given, self._with_log_gradient(points)
        sizes = np.zeros((4, len(points)))
        with np.errstate(over="ignore"):
            sizes[0] = np.linalg.norm(steepness, axis=0)
            if drift is not None:
                sizes[1] = np.linalg.norm(self._mapped(self._frame.inverse, drift(points)), axis=0)
                sizes[2] = np.abs(drift.divergence(points))
            if killing is not None:
                sizes[3] = killing(points)
            sizes[1:] /= self._time_scale * k
        return sizes

    def _with_log_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        if self.given.diffusivity is None:
            return np.ones(len(points)), np.zeros(points.T.shape)
        k, gradients = self.given.diffusivity.with_gradient(points)
        return k, self._mapped(self._frame.matrix, gradients / k)

    def _mapped(self, matrix: Floats, vectors: Floats) -> Floats:
        return vectors if self._frame.is_isotropic else np.einsum("ij,jn->in", matrix, vectors)
