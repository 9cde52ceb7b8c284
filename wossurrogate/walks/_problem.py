"""A problem in the coordinates and the clock that turn its constant σ into the identity."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._arguments import Floats
from ..domains import Domain, Geometry
from ..problems import Operator, PreparedProblem, Problem, prepare
from ._majorants import Majorants, WalkCoefficients

if TYPE_CHECKING:
    from ._walls import Walls

# In an open domain, the longest step in diameters of the window.
_LONGEST_STEP = 2.0**44


@dataclass(frozen=True, eq=False)
class WalkProblem:
    """A problem for the generator ½Δ + drift·∇ - killing, in walk coordinates and walk time.

    Attributes
    ----------
    horizon : float
        In walk time, and infinite if there is none.
    diameter : float
        A bound on every distance in the domain or, if that is open, in its window.
    data_reach : float
        In such diameters, how far the source and the faces' fluxes add anything to u.
    majorants : Majorants or None
        The coefficients that vary, if any does. `drift` and `killing` are then 0.
    """

    domain: Domain
    geometry: Geometry
    operator: Operator
    is_timed: bool
    horizon: float
    diameter: float
    can_escape: bool
    is_confined: bool
    data_reach: float
    majorants: Majorants | None
    walls: Walls | None = None

    @classmethod
    def of(cls, problem: PreparedProblem) -> WalkProblem:
        from ._walls import Walls, WallTuning

        domain = problem.domain
        operator = problem.operator
        geometry = domain.geometry(operator.matrix)
        majorants = None
        if problem.data.varying is not None:
            coefficients = WalkCoefficients(problem.data.varying, geometry, operator.time_scale)
            majorants = Majorants(coefficients, domain, geometry.frame, problem.features)
        sides = np.abs(geometry.frame.inverse) @ np.ptp(domain.bounds, axis=0)
        whitened = cls(
            domain,
            geometry,
            operator,
            problem.is_timed,
            horizon=math.inf if problem.horizon is None else problem.horizon * operator.time_scale,
            diameter=float(np.linalg.norm(sides)),
            can_escape=problem.can_escape,
            is_confined=problem.is_confined,
            data_reach=problem.data_reach,
            majorants=majorants,
        )
        if not problem.data.boundary.walls:
            return whitened
        return replace(whitened, walls=Walls(whitened, problem, WallTuning()))

    @property
    def dim(self) -> int:
        return self.operator.dim

    @property
    def drift(self) -> Floats:
        return self.operator.drift

    @property
    def killing(self) -> float:
        return self.operator.killing

    @property
    def time_scale(self) -> float:
        """Walk time over the user's."""
        return self.operator.time_scale

    @property
    def speed(self) -> float:
        return self.operator.speed

    @property
    def screening(self) -> float:
        """κ = √(|drift|² + 2·killing)."""
        return self.operator.kappa

    @property
    def largest_radius(self) -> float:
        return self.diameter * (_LONGEST_STEP if self.domain.is_open else 0.5)

    @property
    def diffusivity_varies(self) -> bool:
        majorants = self.majorants
        return majorants is not None and majorants.coefficients.given.diffusivity is not None

    def raised_at(self, point: Floats) -> WalkProblem:
        """The problem with higher majorants, after a walk broke one here."""
        assert self.majorants is not None
        return replace(self, majorants=self.majorants.raised_at(point))

    def relative_diffusivity(self, points: Floats) -> Floats | float:
        """The factor by which the diffusivity at users' points exceeds ½σσᵀ."""
        if self.majorants is None or not len(points):
            return 1.0
        return self.majorants.coefficients.diffusivity(points)

    def distances(self, points: Floats) -> Floats:
        """Bounds on the distance to the boundary, in walk coordinates, from users' points."""
        radius = np.empty(len(points))
        self.geometry.radius(self.geometry.frame.to_lanes(points), len(points), radius)
        return np.maximum(radius, 0.0, out=radius)

    def room_at(self, points: Floats, step_ratio: Floats | float) -> Floats:
        """`distances`, but passing the walls as far as a step with this θ may."""
        gaps = self.distances(points)
        if self.walls is None:
            return gaps
        ratios = np.full(len(gaps), step_ratio)
        return self.walls.limit.radii(self.geometry.frame.to_lanes(points), gaps, ratios)


def walk_problem(problem: Problem | PreparedProblem) -> WalkProblem:
    """The problem in walk coordinates. It is kept, with its index, as long as the problem is."""
    return prepare(problem).derived(WalkProblem.of)
