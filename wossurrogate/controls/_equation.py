"""The equation in the coordinates that exact solutions are written in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import Floats
from ..domains import Ball
from ..geometry import Frame
from ..problems import Problem
from ..walks import walk_problem


@dataclass(frozen=True, eq=False)
class Equation:
    """½Δv + drift·∇v − killing·v + source_scale·f = 0 in y, with x = origin + length·matrix @ y.

    Most of the boundary has |y| near 1 or below. For certain, the domain has |y| ≤ radius and
    |y_i| ≤ extents[i]; of an open domain, that holds for its window. Pickles hold the fields by
    name.
    """

    origin: Floats
    matrix: Floats
    length: float
    drift: Floats
    killing: float
    source_scale: float
    radius: float
    extents: Floats
    is_open: bool = False

    @classmethod
    def of(cls, problem: Problem, boundary_points: Floats) -> Equation:
        whitened = walk_problem(problem)
        domain = problem.domain
        frame = whitened.geometry.frame
        lanes = frame.to_lanes(boundary_points)
        # In many dimensions a shape such as the simplex sits far from the middle of its box.
        if domain.dim > 3 and (lanes.mean(axis=1) ** 2).sum() > lanes.var(axis=1).sum():
            frame = Frame(boundary_points.mean(axis=0), frame.matrix)
            lanes = frame.to_lanes(boundary_points)
        half_widths = np.abs(domain.bounds - frame.origin).max(axis=0)
        extents = (np.abs(frame.inverse) * half_widths).sum(axis=1)
        radius = float(np.linalg.norm(extents))
        if isinstance(domain, Ball):
            radius = min(radius, domain.radius * float(np.linalg.norm(frame.inverse, 2)))
        length = max(float(np.linalg.norm(lanes, axis=0).max()), radius / 16)
        return cls(
            origin=frame.origin,
            matrix=frame.matrix,
            length=length,
            drift=whitened.drift * length,
            killing=whitened.killing * length**2,
            source_scale=length**2 / whitened.time_scale,
            radius=radius / length,
            extents=extents / length,
            is_open=domain.is_open,
        )

    @property
    def dim(self) -> int:
        return len(self.origin)

    @cached_property
    def speed(self) -> float:
        return float(np.linalg.norm(self.drift))

    @cached_property
    def kappa(self) -> float:
        """√(|drift|² + 2·killing), or 0 if its effect is below rounding."""
        kappa = math.hypot(self.speed, math.sqrt(2 * self.killing))
        return kappa if kappa > 1e-18 else 0.0

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.origin, self.matrix)

    def to_lanes(self, points: Floats) -> Floats:
        """Users' points (n, d) as lanes of y, of shape (d, n)."""
        lanes = self.frame.to_lanes(points)
        lanes *= 1 / self.length
        return lanes

    def to_user_gradients(self, gradients: Floats) -> Floats:
        """Gradients in y, of shape (d, n), as gradients in x, of shape (n, d)."""
        return np.einsum("ij,in->nj", self.frame.inverse / self.length, gradients)

    def face_normals(self) -> Floats:
        """The 2d outward unit normals, in y, of a box with the user's axes."""
        normals = self.matrix / np.linalg.norm(self.matrix, axis=1, keepdims=True)
        return np.vstack([normals, -normals])

    def support(self, directions: Floats, bounds: Floats) -> Floats:
        """For each row k, the largest k·y over a box in the user's coordinates."""
        slopes = directions @ self.frame.inverse / self.length
        lower, upper = bounds - self.origin
        return np.maximum(slopes * lower, slopes * upper).sum(axis=1)

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
