"""The change of coordinates and clock that turns any constant σ into the identity."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from .._arguments import Floats
from ..domains import Domain
from ..geometry import Geometry
from ..problems import (
    ExitFunctional,
    Problem,
    data_reach,
    windowed,
)
from ._bounds import Bounds
from ._coefficients import WalkCoefficients
from ._walls import Walls

_ROUNDING = 64 * np.finfo(np.float64).eps
# In an open domain, the longest step in diameters of the window.
_LONGEST_STEP = 2.0**44


@dataclass(frozen=True, eq=False)
class WalkProblem:
    """A problem for the generator ½Δ + drift·∇ - killing, in walk coordinates and walk time.

    Walk time is `time_scale` times the user's. `diameter` bounds every distance in the domain or,
    if that is open, in its window. `data_reach` is in such diameters. Coefficients that vary are
    in `majorants`, and `drift` and `killing` are then 0.
    """

    domain: Domain
    geometry: Geometry
    is_timed: bool
    drift: Floats
    killing: float
    time_scale: float
    horizon: float
    diameter: float
    largest_radius: float
    can_escape: bool = False
    is_confined: bool = True
    data_reach: float = 0.0
    majorants: Bounds | None = None
    walls: Walls | None = None

    @property
    def bounds(self) -> Bounds | None:
        return self.majorants

    @property
    def dim(self) -> int:
        return len(self.drift)

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self.drift))

    @property
    def screening(self) -> float:
        """κ = √(|drift|² + 2·killing), the inverse of the length over which the two act.

        Negative killing, which only a horizon allows, screens nothing and is left out.
        """
        return math.hypot(self.speed, math.sqrt(2 * max(self.killing, 0.0)))

    def raised_at(self, point: Floats) -> WalkProblem:
        """The problem with higher bounds on its coefficients, after a walk broke one here."""
        assert self.majorants is not None
        return replace(self, majorants=self.majorants.raised_at(point))

    @property
    def diffusivity_varies(self) -> bool:
        return (
            self.majorants is not None and self.majorants.coefficients.given.diffusivity is not None
        )

    def relative_diffusivity(self, points: Floats) -> Floats | float:
        """The factor by which the diffusivity at users' points exceeds ½σσᵀ."""
        return (
            1.0
            if self.majorants is None or not len(points)
            else self.majorants.coefficients.diffusivity(points)
        )

    def room_at(self, points: Floats, reach: Floats | float) -> Floats:
        """`distances`, but passing the walls as far as a step of this reach may."""
        room = self.distances(points)
        if self.walls is not None:
            lanes = self.geometry.frame.to_lanes(points)
            reaches = np.full(len(room), reach)
            self.walls.widen(lanes, room.copy(), reaches, self.walls.edge, room)
        return room

    def distances(self, points: Floats) -> Floats:
        """Bounds on the distance to the boundary, in walk coordinates, from users' points."""
        radius = np.empty(len(points))
        self.geometry.radius(self.geometry.frame.to_lanes(points), len(points), radius)
        return np.maximum(radius, 0.0, out=radius)


_known: WeakKeyDictionary[Problem, WalkProblem] = WeakKeyDictionary()


def walk_problem(problem: Problem) -> WalkProblem:
    """The problem in walk coordinates. It is kept, with its index, as long as the problem is."""
    if problem not in _known:
        whitened = _whiten(windowed(problem))
        boundary = problem.data.boundary
        walls = Walls(whitened, boundary) if boundary.walls else None
        _known[problem] = replace(whitened, walls=walls)
    return _known[problem]


def _whiten(problem: Problem) -> WalkProblem:
    domain = problem.domain
    horizon = getattr(problem, "horizon", None)
    matrix, scale = _symmetric_factor(problem.sigma)
    geometry = domain.geometry(matrix)
    frame = geometry.frame
    inverse = geometry.frame.inverse
    diameter = float(np.linalg.norm(np.abs(inverse) @ (domain.bounds[1] - domain.bounds[0])))
    far = problem.data.far
    drift = problem.drift
    killing = problem.killing
    bounds = None
    if (varying := problem.data.varying) is not None:
        bounds = Bounds(WalkCoefficients(varying, geometry, scale**2), domain, frame)
        drift = np.zeros(domain.dim)
        killing = 0.0
    return WalkProblem(
        domain=domain,
        geometry=geometry,
        is_timed=isinstance(problem, ExitFunctional),
        drift=inverse @ drift / scale**2,
        killing=killing / scale**2,
        majorants=bounds,
        time_scale=scale**2,
        horizon=math.inf if horizon is None else horizon * scale**2,
        diameter=diameter,
        largest_radius=diameter * (_LONGEST_STEP if domain.is_open else 0.5),
        can_escape=far is not None and far.can_escape,
        is_confined=not domain.is_open or (far is not None and far.confining_axis is not None),
        data_reach=0.0 if far is None else data_reach(problem),
    )


def _symmetric_factor(sigma: Floats) -> tuple[Floats, float]:
    """S with largest eigenvalue 1, and s, such that (sS)² = σσᵀ.

    Only σσᵀ matters, and this root leaves a box a box whenever σσᵀ is diagonal.
    """
    lengths = np.linalg.norm(sigma, axis=1)
    rows = sigma / lengths[:, None]
    if np.abs(rows @ rows.T - np.eye(len(sigma))).max() <= _ROUNDING:
        ratios = lengths / lengths.max()
        return np.diag(np.where(ratios < 1 - _ROUNDING, ratios, 1.0)), float(lengths.max())
    axes, stretches, _ = np.linalg.svd(sigma)
    matrix = (axes * (stretches / stretches[0])) @ axes.T
    return (matrix + matrix.T) / 2, float(stretches[0])
