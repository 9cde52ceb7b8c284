"""Balls in any dimension."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, as_floats, as_number, frozen
from ..geometry import EllipsoidGeometry, Frame, Geometry, SphereGeometry
from ._domain import Domain, as_name


class Ball(Domain):
    """The points within `radius` of `center`, in any dimension.

    Parameters
    ----------
    center : array-like of shape (d,)
    radius : float
    name : str, optional
        The name of the boundary, which is otherwise `sphere`.

    Examples
    --------
    >>> Ball([0, 0], 2).project([[0, 0.5]])
    array([[0., 2.]])
    """

    def __init__(self, center: ArrayLike, radius: float, *, name: str | None = None) -> None:
        self.center = frozen(np.atleast_1d(as_floats("center", center)))
        if self.center.ndim != 1 or self.center.size == 0:
            raise ValueError(
                f"center must be one point, such as [0, 0]; got shape {self.center.shape}."
            )
        self.radius = as_number("radius", radius, above=0)
        bounds = [self.center - self.radius, self.center + self.radius]
        self._define(bounds, [as_name(name) or "sphere"], name)

    def _arguments(self) -> dict[str, Any]:
        return {"center": self.center, "radius": self.radius, "name": self.name}

    def _build_geometry(self, frame: Frame) -> Geometry:
        kind = SphereGeometry if frame.is_isotropic else EllipsoidGeometry
        return kind(np.array(self.center), self.radius, frame)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        radii = self.radius * rng.random((n, 1)) ** (1 / self.dim)
        return self.center + radii * random_directions(n, self.dim, rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return self.center + self.radius * random_directions(n, self.dim, rng), np.zeros(n, np.intp)

    @property
    def smallest_length(self) -> float:
        return self.radius

    def _log_volume(self) -> float:
        return self.dim * math.log(self.radius * math.sqrt(math.pi)) - math.lgamma(self.dim / 2 + 1)

    def log_area(self) -> float:
        return self._log_volume() + math.log(self.dim / self.radius)


def random_directions(n: int, dim: int, rng: np.random.Generator) -> Floats:
    """n points drawn uniformly from the unit sphere."""
    normal = rng.standard_normal((n, dim))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)
