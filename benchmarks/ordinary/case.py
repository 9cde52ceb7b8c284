"""One problem of steady heat conduction, in SI units and °C, with piecewise constant data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wossurrogate import EllipticProblem, Neumann, Robin, WoSEstimator

from .shapes import Circle, Placement, Sheet, Solid

N_POINTS = 10_000
# Points keep this far from round faces, as a mesh of curved elements does not quite reach them.
CURVE_MARGIN = 1e-3


class Held(NamedTuple):
    """The Dirichlet condition u = ambient + rise."""

    rise: float


class Wall(NamedTuple):
    """The condition K ∂u/∂n = h (ambient − u) + flux."""

    h: float = 0.0
    flux: float = 0.0


class Total(NamedTuple):
    """The estimator's method, "flux" or "mean", and its part. None is the whole domain."""

    method: str
    part: str | None = None


@dataclass(frozen=True)
class Case:
    """−K Δu = source, which is confined to the heater if there is one."""

    kind: str
    seed: int
    description: str
    shape: Sheet | Solid
    place: Placement
    conductivity: float
    ambient: float
    conditions: dict[str, Held | Wall]
    source: float
    heater: Circle | None
    total: Total

    def pose(self) -> EllipticProblem:
        """A new problem on a new domain, which shares no index with an earlier one."""
        return EllipticProblem.convection_diffusion(
            self.shape.domain(self.place),
            diffusivity=self.conductivity,
            source=self._source(),
            boundary={part: self._boundary(given) for part, given in self.conditions.items()},
        )

    @cached_property
    def problem(self) -> EllipticProblem:
        return self.pose()

    @cached_property
    def local_points(self) -> np.ndarray:
        """Uniform points in the shape's own coordinates, which no change of a sampler can move."""
        rng = np.random.default_rng(self.seed)
        points = np.empty((0, self.shape.dim))
        while len(points) < N_POINTS:
            tried = rng.uniform(*self.shape.bounds, (N_POINTS, self.shape.dim))
            tried = tried[self.shape.distance_to_curves(tried) > CURVE_MARGIN]
            points = np.vstack([points, tried[self.problem.domain.contains(self.place(tried))]])
        return points[:N_POINTS]

    @property
    def points(self) -> np.ndarray:
        return self.place(self.local_points)

    def ask_total(self, model: WoSEstimator) -> tuple[float, float]:
        """The total and its standard error."""
        return getattr(model, self.total.method)(self.total.part, return_std=True)

    def _source(self) -> float | str:
        if self.heater is None:
            return self.source
        x, y = self.place(self.heater.centre)
        radius = self.place.size * self.heater.radius
        return f"where(hypot(x - {x}, y - {y}) < {radius}, {self.source}, 0)"

    def _boundary(self, condition: Held | Wall) -> Any:
        if isinstance(condition, Held):
            return self.ambient + condition.rise
        if condition.h:
            return Robin(condition.h, ambient=self.ambient, flux=condition.flux)
        return Neumann(condition.flux) if condition.flux else "insulated"
