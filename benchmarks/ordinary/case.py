"""One problem of heat conduction, in SI units and °C, with piecewise constant data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wossurrogate import EllipticProblem, Material, Neumann, Robin, TransientProblem, WoSEstimator

from .shapes import Circle, Placement, Point, Region, Sheet, Solid, region_domain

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
    """The "flux" or "mean" of a part, where None is the whole domain; or a "material"'s mean."""

    method: str
    part: str | None = None


class Insert(NamedTuple):
    """A material. Its conductivity and capacity are multiples of those of the case.

    Its surface has a contact `resistance`, which adds to that of the material beyond.
    """

    name: str
    region: Region
    conductivity: float
    capacity: float
    source: float
    resistance: float


class Initial(NamedTuple):
    """u = ambient + level + bump · exp(−|ξ − centre|² / width²), in the shape's coordinates ξ."""

    level: float
    bump: float
    centre: Point
    width: float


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

    inserts = ()

    def pose(self) -> EllipticProblem | TransientProblem:
        """A new problem on a new domain, which shares no index with an earlier one."""
        domain = self.shape.domain(self.place)
        return EllipticProblem.convection_diffusion(domain, **self._arguments())

    @cached_property
    def problem(self) -> EllipticProblem | TransientProblem:
        return self.pose()

    @cached_property
    def local_points(self) -> np.ndarray:
        """Uniform points in the shape's own coordinates, which no change of a sampler can move."""
        rng = np.random.default_rng(self.seed)
        points = np.empty((0, self.shape.dim))
        while len(points) < N_POINTS:
            tried = rng.uniform(*self.shape.bounds, (N_POINTS, self.shape.dim))
            tried = tried[self._distance_to_curves(tried) > CURVE_MARGIN]
            points = np.vstack([points, tried[self.problem.domain.contains(self.place(tried))]])
        return points[:N_POINTS]

    @property
    def points(self) -> np.ndarray:
        return self.place(self.local_points)

    def ask_total(self, model: WoSEstimator, **when: Any) -> tuple[Any, Any]:
        """The total and its standard error."""
        method, part = self.total
        if method == "material":
            return model.mean(material=part, return_std=True, **when)
        return getattr(model, method)(part, return_std=True, **when)

    def _distance_to_curves(self, points: np.ndarray) -> np.ndarray:
        circles = [each.region for each in self.inserts if isinstance(each.region, Circle)]
        distances = [circle.distance(points) for circle in circles]
        return np.min([self.shape.distance_to_curves(points), *distances], axis=0)

    def _arguments(self) -> dict[str, Any]:
        return {
            "diffusivity": self.conductivity,
            "source": self._source(),
            "boundary": {part: self._boundary(given) for part, given in self.conditions.items()},
        }

    def _datum(self, load: float, base: float = 0.0) -> float | str:
        """What the problem is given for a load, on top of a `base` that is always there."""
        return base + load

    def _source(self) -> float | str:
        source = self._datum(self.source)
        if self.heater is None:
            return source
        x, y = self.place(self.heater.centre)
        radius = self.place.size * self.heater.radius
        return f"where(hypot(x - {x}, y - {y}) < {radius}, {source}, 0)"

    def _boundary(self, condition: Held | Wall) -> Any:
        if isinstance(condition, Held):
            return self._datum(condition.rise, self.ambient)
        flux = self._datum(condition.flux)
        if condition.h:
            return Robin(condition.h, ambient=self.ambient, flux=flux)
        return Neumann(flux) if condition.flux else "insulated"


@dataclass(frozen=True, kw_only=True)
class Composite(Case):
    """Several materials. Later inserts win, and `touching` has the pairs with an interface."""

    inserts: tuple[Insert, ...] = ()
    touching: tuple[tuple[str, str], ...] = ()

    def _arguments(self) -> dict[str, Any]:
        own = {"default": 0.0} | {insert.name: insert.resistance for insert in self.inserts}
        contacts = {(a, b): own[a] + own[b] for a, b in self.touching if own[a] + own[b]}
        materials = {insert.name: self._material(insert) for insert in self.inserts}
        return super()._arguments() | {"materials": materials or None, "contacts": contacts or None}

    def _material(self, insert: Insert, **more: float) -> Material:
        return Material(
            region_domain(insert.region, self.place),
            diffusivity=insert.conductivity * self.conductivity,
            source=self._datum(insert.source),
            **more,
        )


@dataclass(frozen=True, kw_only=True)
class Transient(Composite):
    """The loads are on from t = 0, and go off or on again at each of the `switches`.

    The points are 1,000 places at each of the `times`, the latest first.
    """

    capacity: float
    initial: Initial
    times: tuple[float, ...]
    switches: tuple[float, ...]

    def pose(self) -> TransientProblem:
        return TransientProblem(
            self.shape.domain(self.place),
            duration=max(self.times),
            capacity=self.capacity,
            initial=self._initial(),
            **self._arguments(),
        )

    @cached_property
    def local_points(self) -> np.ndarray:
        return super().local_points[: N_POINTS // 10]

    @property
    def points(self) -> np.ndarray:
        places = self.place(self.local_points)
        return np.vstack([np.insert(places, self.shape.dim, t, axis=1) for t in self.times])

    def ask_total(self, model: WoSEstimator) -> tuple[Any, Any]:
        return super().ask_total(model, time=list(self.times))

    def _material(self, insert: Insert) -> Material:
        return super()._material(insert, capacity=insert.capacity * self.capacity)

    def _datum(self, load: float, base: float = 0.0) -> float | str:
        if not (load and self.switches):
            return base + load
        off, *on_again = self.switches
        is_on = " or ".join([f"t < {off}", *(f"t > {t}" for t in on_again)])
        return f"{base} + {load} * ({is_on})"

    def _initial(self) -> float | str:
        level, bump, centre, width = self.initial
        if not bump:
            return self.ambient + level
        x, y = self.place(centre)
        squared = f"((x - {x})**2 + (y - {y})**2) / {(self.place.size * width) ** 2}"
        return f"{self.ambient + level} + {bump} * exp(-{squared})"
