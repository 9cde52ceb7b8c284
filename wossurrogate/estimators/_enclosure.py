"""The flux through whole bodies, from the means of u on two concentric spheres around them.

Between spheres with no boundary between them, the mean of a harmonic function is A + B φ(radius),
where φ is the fundamental solution, and B is the flux. That needs no difference quotient, and keeps
away from the edges at which the flux density is infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import roots_legendre

from .._arguments import Booleans, Floats
from ..domains import (
    Ball,
    Cubature,
    boundary_charts,
    boundary_pieces,
    obstacle_of,
    outer_box,
    part_mask,
)
from ..geometry import Frame
from ..walks import WalkProblem, enclosing_sphere
from ._differences import Difference

# Around a lone obstacle, the radii over its own. In that shell any two spheres would do.
_INNER = 1.02
_OUTER = 1e3
_SMOOTH = (4.0, 16.0)
_N_SAMPLES = 4096
_N_DIRECTIONS = 2**14
# By dimension, no point of the unit sphere is further than this from one of the directions.
_COVERING = {2: 2e-4, 3: 0.022}
# A thinner shell, as a share of its radius, gives no less variance than a difference.
_THINNEST = 0.02
_LEAST_SHARE = 0.01
_ORDERS = (12, 24, 48, 96, 192)
_MOST_POINTS = 1e6
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Two radii about a centre, in walk coordinates. `guesses` are near the walks' means there.

    The flux is `strength` times B. A smooth function is integrated on the `smooth_radii`.
    """

    frame: Frame
    centre: Floats
    radii: tuple[float, float]
    smooth_radii: tuple[float, float]
    strength: float
    guesses: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def around(cls, problem: WalkProblem, is_chosen: Booleans) -> Self | None:
        """Spheres that part the chosen parts from the others, if any are found."""
        dim = problem.dim
        frame = problem.geometry.frame
        if problem.screening or problem.is_timed or problem.majorants is not None or dim == 1:
            return None
        area = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        strength = problem.time_scale / 2 * float(np.linalg.det(frame.matrix)) * area
        domain = problem.domain
        every = part_mask(problem.domain, None)
        is_alone = obstacle_of(domain) is not None and outer_box(domain) is None
        if is_alone and is_chosen[every].all():
            centre, radius = enclosing_sphere(problem)
            smooth = _SMOOTH[0] * radius, _SMOOTH[1] * radius
            return cls(frame, centre, (_INNER * radius, _OUTER * radius), smooth, strength)
        if dim not in _COVERING:
            return None
        lanes, is_own = _boundary_points(problem, is_chosen)
        for sign, is_within in ((1, is_own), (-1, ~is_own))[: 1 + (not is_alone)]:
            if is_within.any() and (shell := _shell(problem, lanes, is_within)):
                centre, inner, outer = shell
                smooth = (2 * inner + outer) / 3, (inner + 2 * outer) / 3
                return cls(frame, centre, (inner, outer), smooth, sign * strength)
        return None

    @property
    def factor(self) -> float:
        """The flux over the difference of the two means."""
        return self._factor(self.radii)

    def with_guesses(
        self, mean_payoff: Callable[[Floats], float], rng: np.random.Generator
    ) -> Self:
        inner, outer = (
            mean_payoff(self._on(radius, self._units(64, rng))) for radius in self.radii
        )
        return replace(self, guesses=(inner, outer))

    def terms(self, n: int, rng: np.random.Generator) -> Difference:
        """The outer sphere gets fewer walks, as fewer of them come back to the boundary."""
        ratio = (self.radii[0] / self.radii[1]) ** (len(self.centre) / 2 - 1)
        share = max(ratio / (1 + ratio), _LEAST_SHARE)
        is_outer = rng.random(n) < share
        return Difference(
            self._on(np.where(is_outer, *self.radii[::-1]), self._units(n, rng)),
            self.factor * np.where(is_outer, -1 / share, 1 / (1 - share)),
            np.where(is_outer, *self.guesses[::-1]),
            np.full(n, self.factor * (self.guesses[0] - self.guesses[1])),
        )

    def flux_of(
        self, function: Callable[[Floats], Floats], aim: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """The flux of a function that is harmonic in the domain, and its error."""
        dim = len(self.centre)
        factor = self._factor(self.smooth_radii)

        def differences(units: Floats) -> Floats:
            inner, outer = (function(self._on(radius, units)) for radius in self.smooth_radii)
            return factor * (inner - outer)

        if dim > 3:
            sphere = boundary_charts(Ball(np.zeros(dim), 1), np.ones(1, bool))
            area = float(sphere.measures.sum())
            cubature = Cubature(sphere, lambda units, _: differences(units.T) / area, rng)
            return cubature.integral(aim, _MOST_POINTS)
        # Product rules converge geometrically, so each is far nearer the truth than the one before.
        before = math.inf
        for order in _ORDERS:
            heights, weights = roots_legendre(order) if dim == 3 else (np.zeros(1), np.full(1, 2.0))
            angles = np.linspace(0, 2 * np.pi, 2 * order ** (4 - dim), endpoint=False)
            ring = np.array([np.cos(angles), np.sin(angles)])[:, None]
            units = np.vstack(
                [ring * np.sqrt(1 - heights**2)[:, None], [heights[:, None] + 0 * angles]]
            )
            values = differences(units[:dim].reshape(dim, -1)).reshape(len(heights), -1)
            value = float(weights @ values.mean(axis=1)) / 2
            error = abs(value - before) + _ROUNDING * np.abs(values).max()
            before = value
            if error <= aim:
                break
        return value, error

    def _factor(self, radii: tuple[float, float]) -> float:
        (inner, outer) = radii
        power = 2 - len(self.centre)
        rise = (outer**power - inner**power) / power if power else math.log(outer / inner)
        return self.strength / rise

    def _units(self, n: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((len(self.centre), n))
        return normal / np.linalg.norm(normal, axis=0)

    def _on(self, radii: Floats | float, units: Floats) -> Floats:
        lanes = np.ascontiguousarray(self.centre[:, None] + radii * units)
        return self.frame.to_points(lanes, units.shape[1])


def _boundary_points(problem: WalkProblem, is_chosen: Booleans) -> tuple[Floats, Booleans]:
    """Lanes on every piece of the boundary, however small, and whether each is on a chosen part."""
    domain = problem.domain
    rng = np.random.default_rng(0)
    found = [domain.draw_boundary(_N_SAMPLES, rng), domain.landmarks(rng)]
    shape = obstacle_of(domain) or domain
    if hasattr(shape, "vertices"):
        pieces = boundary_pieces(domain)
        found.append((pieces.centres[pieces.areas < np.inf], pieces.parts[pieces.areas < np.inf]))
    points = np.vstack([each[0] for each in found])
    parts = np.hstack([each[1] for each in found])
    return problem.geometry.frame.to_lanes(points), is_chosen[parts]


def _shell(
    problem: WalkProblem, lanes: Floats, is_within: Booleans
) -> tuple[Floats, float, float] | None:
    """A centre and two radii between the marked points and the others.

    Balls that hold no boundary cover the shell, so no edge between the points reaches into it.
    """
    centre = (lanes[:, is_within].min(axis=1) + lanes[:, is_within].max(axis=1)) / 2
    distances = np.linalg.norm(lanes - centre[:, None], axis=0)
    inner = distances[is_within].max()
    outer = distances[~is_within].min(initial=3 * inner)
    if outer < (1 + 2 * _THINNEST) * inner:
        return None
    middle = (inner + outer) / 2
    dim = problem.dim
    turns = np.arange(_N_DIRECTIONS) + 0.5
    angles = 2 * np.pi * turns * (1 / _N_DIRECTIONS if dim == 2 else (math.sqrt(5) - 1) / 2)
    heights = (2 * turns / _N_DIRECTIONS - 1) * (dim == 3)
    units = np.vstack([np.sqrt(1 - heights**2) * [np.cos(angles), np.sin(angles)], heights])[:dim]
    clearance = np.empty(_N_DIRECTIONS)
    problem.geometry.clearance(centre[:, None] + middle * units, _N_DIRECTIONS, clearance)
    half = min(clearance.min() - _COVERING[dim] * middle, (outer - inner) / 2)
    return (centre, middle - half, middle + half) if half > _THINNEST * middle else None
