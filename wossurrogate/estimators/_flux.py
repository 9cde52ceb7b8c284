"""The flux through a part, in the first of three ways that applies.

1. *Enclosed*. Between two concentric spheres with no boundary between them, the mean of a harmonic
   function is A + B φ(radius), where φ is the fundamental solution and B gives the flux. That needs
   no difference quotient, and keeps away from the edges at which the flux density is infinite.
2. *Balanced*. All that enters through a lone Dirichlet part leaves through the walls.
3. *Direct*. Through a wall the flux is given in terms of u, and through a Dirichlet part it is a
   difference quotient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import roots_legendre

from .._arguments import Booleans, Floats, Integers
from ..domains import Ball, Cubature, Frame, Part, obstacle_of, outer_box
from ..walks import WalkProblem, enclosing_sphere
from ._differences import Difference, Differences, depth_share, with_bias
from ._engine import Engine
from ._method import Settings
from ._solver import Solver
from ._totals import TUNING, OnParts, PartTotal, Total

# For a shell's test of being empty: directions, and by dimension how far they are at most from any
# point of the unit sphere.
_N_DIRECTIONS = 2**14
_COVERING = {2: 2e-4, 3: 0.022}
_ROUNDING = 1e-14


@dataclass(frozen=True)
class EnclosureTuning:
    #: Around a lone obstacle, the radii over its own. The wider the shell, the less the variance.
    radii: tuple[float, float] = (1.02, 1e3)
    #: The same for a known function, whose mean converges faster further out.
    smooth_radii: tuple[float, float] = (4.0, 16.0)
    #: A thinner shell, as a fraction of its radius, gives no less variance than a difference.
    thinnest: float = 0.02
    #: The outer sphere gets at least this fraction of the walks, so its variance is measured.
    least_outer: float = 0.01
    #: Boundary points that propose a shell, which is then proven empty.
    n_probes: int = 4096
    #: Of the product rules on a sphere, and beyond 3-d the most points of a cubature.
    orders: tuple[int, ...] = (12, 24, 48, 96, 192)
    most_points: float = 1e6


SHELLS = EnclosureTuning()


def flux_through(engine: Engine, part: Part) -> Total:
    solver = engine.solver
    is_chosen = solver.problem.given.data.boundary.part_mask(part)
    data = solver.problem.data
    is_given = data.boundary.is_wall & (data.boundary.constant_transfers == 0)
    if data.source.constant == 0 and not is_given[is_chosen].all():
        enclosure = Enclosure.around(solver.walker.problem, is_chosen)
        if enclosure is not None:
            return EnclosedFlux(engine, part, is_chosen, enclosure)
    if _is_balanced(solver, is_chosen):
        return BalancedFlux(engine, part, is_chosen)
    return DirectFlux(engine, part, is_chosen)


def _is_balanced(solver: Solver, is_chosen: Booleans) -> bool:
    """Whether all that enters through the chosen parts leaves through walls, where it is surer."""
    data = solver.problem.given.data
    problem = solver.walker.problem
    walls = problem.walls
    if walls is None or problem.screening or problem.is_timed or problem.domain.is_open:
        return False
    if data.varying is not None and (data.varying.drift or data.varying.killing):
        return False
    if data.source.constant != 0 or data.concentrated:
        return False
    if walls.biot > TUNING.most_biot or not 0 < walls.dirichlet_fraction < 1:
        return False
    is_lone = len(data.boundary.fields) == 1 and (is_chosen != data.boundary.is_wall).all()
    # A spot of h may have any Biot number.
    return bool(is_lone and np.isfinite(data.boundary.constant_transfers).all())


class _Flux(PartTotal):
    @cached_property
    def _has_difference(self) -> Booleans:
        return self._is_chosen & ~self._data.is_wall

    @cached_property
    def _differences(self) -> Differences:
        return Differences(self.engine.solver, self._has_difference)

    def _slopes(self, points: Floats, parts: Integers, of_control: bool = True) -> Floats:
        """n·K∇ of the potentials and, if wanted, of the control variate."""
        zeros = np.zeros(len(parts))
        conormals = self._differences.conormals(points, parts)
        slopes = sum(
            ((conormals * v.gradient(points)).sum(axis=1) for v in self._potentials), zeros
        )
        if of_control and self._control is not None:
            slopes = slopes + self._control.inflow(points, None, zeros, conormals)
        return slopes

    def _sum(self, *terms: tuple[float, float]) -> tuple[float, float]:
        """Of values with independent errors. Those of the charts and the potential count too."""
        total = sum(value for value, _ in terms) + 0.0
        size = sum(abs(value) for value, _ in terms)
        errors = [error for _, error in terms]
        return total, math.hypot(
            *errors, self._charts.relative_error * total, self._accuracy * size
        )


class DirectFlux(_Flux):
    def __init__(self, engine: Engine, part: Part, is_chosen: Booleans) -> None:
        control = engine.solver.control
        if control is not None and len(control.jumps):
            # Around a jump the control's flux has no integral, though its two sides cancel.
            parts = engine.solver.problem.domain.closest_points(control.jumps)[1]
            engine = engine.without_control if is_chosen[parts].any() else engine
        super().__init__(engine, part, is_chosen)

    def estimate(self, settings: Settings) -> tuple[float, float]:
        walked = 0.0, 0.0
        density = self._density(partial(self._scatter, share=depth_share(settings.n_walks)))
        if density is not None:
            sampler = OnParts(density, self._has_difference, None)
            if self._has_difference.any():
                self._differences.refuse_jumps()
                sampler.differences = self._differences
            walked = self._walk_on_parts(sampler, settings)
            if self._has_difference.any():
                walked = walked[0], with_bias(walked[1])
        aim, most = self._cubature_limits(settings, walked[1])
        known, mass, error = self._apart_from_peaks(self._known_flux, "wall")
        return self._sum(walked, (mass, error), self._cubature(known).integral(aim, 4 * most))

    def _scatter(self, points: Floats, parts: Integers, share: float) -> Floats:
        """About that of a walk's term from each point, for payoffs of size 1."""
        scatter = self._data.transfer(points, parts, np.zeros(len(parts)))
        rows = ~self._data.is_wall[parts]
        if rows.any():
            scatter[rows] = self._differences.spread(points[rows], parts[rows], share)
        return scatter

    def _known_flux(self, points: Floats, parts: Integers) -> Floats:
        """On walls inflow − h v, and elsewhere n·K∇v, for the known part v of u."""
        values = np.zeros(len(parts))
        is_wall = self._data.is_wall[parts]
        if is_wall.any():
            at = points[is_wall], parts[is_wall]
            times = np.zeros(is_wall.sum())
            values[is_wall] = self._data.inflow(*at, times, at[0])  # No conormal is read.
            transfers = self._data.transfer(*at, times)
            if transfers.any():
                values[is_wall] -= transfers * self._known_on_parts(*at)
        if self._known and not is_wall.all():
            values[~is_wall] = self._slopes(points[~is_wall], parts[~is_wall])
        return values


class BalancedFlux(DirectFlux):
    """Minus the flux through all the other parts."""

    def __init__(self, engine: Engine, part: Part, is_chosen: Booleans) -> None:
        every = engine.solver.problem.given.domain.part_mask(None)
        super().__init__(engine, part, every & ~is_chosen)

    def estimate(self, settings: Settings) -> tuple[float, float]:
        outflow, error = super().estimate(settings)
        return 0.0 - outflow, error


class EnclosedFlux(_Flux):
    def __init__(
        self, engine: Engine, part: Part, is_chosen: Booleans, enclosure: Enclosure
    ) -> None:
        super().__init__(engine, part, is_chosen)
        self._enclosure = enclosure

    def estimate(self, settings: Settings) -> tuple[float, float]:
        mean_at = partial(self._mean_at, settings=settings)
        enclosure = self._enclosure.with_guesses(mean_at, self._rng)
        terms = [self._walk(enclosure, 2 * abs(enclosure.factor), settings)]
        aim, most = self._cubature_limits(settings, terms[0][1])
        if self._control is not None:
            terms.append(enclosure.flux_of(self._control, aim, self._rng))
        if self._potentials:
            # A potential is not harmonic, so its flux is taken on the parts themselves.
            cubature = self._cubature(partial(self._slopes, of_control=False))
            terms.append(cubature.integral(aim, 4 * most))
        return self._sum(*terms)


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
        every = domain.part_mask(None)
        is_alone = obstacle_of(domain) is not None and outer_box(domain) is None
        if is_alone and is_chosen[every].all():
            centre, radius = enclosing_sphere(problem)
            inner, outer = radius * np.array(SHELLS.radii)
            near, far = radius * np.array(SHELLS.smooth_radii)
            return cls(frame, centre, (inner, outer), (near, far), strength)
        if dim not in _COVERING:
            return None
        lanes, is_own = _boundary_points(problem, is_chosen)
        # The shell may hold the chosen parts or, in a bounded domain, all the others.
        choices = [(1, is_own)] if is_alone else [(1, is_own), (-1, ~is_own)]
        for sign, is_within in choices:
            shell = _shell(problem, lanes, is_within) if is_within.any() else None
            if shell is not None:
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
            mean_payoff(self._on(radius, self._units(TUNING.n_guess_starts, rng)))
            for radius in self.radii
        )
        return replace(self, guesses=(inner, outer))

    def terms(self, solver: Solver, n: int, planned: int, rng: np.random.Generator) -> Difference:
        """The outer sphere gets fewer walks, as fewer of them come back to the boundary."""
        ratio = (self.radii[0] / self.radii[1]) ** (len(self.centre) / 2 - 1)
        chance = max(ratio / (1 + ratio), SHELLS.least_outer)
        is_outer = rng.random(n) < chance
        return Difference(
            starts=self._on(np.where(is_outer, *self.radii[::-1]), self._units(n, rng)),
            factors=self.factor * np.where(is_outer, -1 / chance, 1 / (1 - chance)),
            bases=np.where(is_outer, *self.guesses[::-1]),
            extras=np.full(n, self.factor * (self.guesses[0] - self.guesses[1])),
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
            sphere = Ball(np.zeros(dim), 1).boundary_charts(np.ones(1, bool))
            area = float(sphere.measures.sum())
            cubature = Cubature(sphere, lambda units, _: differences(units.T) / area, rng)
            return cubature.integral(aim, SHELLS.most_points)
        # Product rules converge geometrically, so each is far nearer the truth than the one before.
        before = math.inf
        for order in SHELLS.orders:
            units, weights = _product_rule(order, dim)
            values = differences(units)
            value = float(weights @ values)
            error = abs(value - before) + _ROUNDING * np.abs(values).max()
            before = value
            if error <= aim:
                break
        return value, error

    def _factor(self, radii: tuple[float, float]) -> float:
        inner, outer = radii
        power = 2 - len(self.centre)
        rise = (outer**power - inner**power) / power if power else math.log(outer / inner)
        return self.strength / rise

    def _units(self, n: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((len(self.centre), n))
        return normal / np.linalg.norm(normal, axis=0)

    def _on(self, radii: Floats | float, units: Floats) -> Floats:
        lanes = np.ascontiguousarray(self.centre[:, None] + radii * units)
        return self.frame.to_points(lanes, units.shape[1])


def _product_rule(order: int, dim: int) -> tuple[Floats, Floats]:
    """Points (d, n) of the unit sphere and weights that sum to 1."""
    if dim == 2:
        angles = np.linspace(0, 2 * np.pi, 2 * order**2, endpoint=False)
        return np.array([np.cos(angles), np.sin(angles)]), np.full(len(angles), 1 / len(angles))
    heights, weights = roots_legendre(order)
    angles = np.linspace(0, 2 * np.pi, 2 * order, endpoint=False)
    units = _unit_vectors(heights.repeat(len(angles)), np.tile(angles, order))
    return units, weights.repeat(len(angles)) / (2 * len(angles))


def _even_directions(dim: int) -> Floats:
    """Of shape (d, n): round the circle, or along Fibonacci's spiral."""
    steps = np.arange(_N_DIRECTIONS) + 0.5
    if dim == 2:
        return _unit_vectors(np.zeros(_N_DIRECTIONS), 2 * np.pi * steps / _N_DIRECTIONS)[:2]
    return _unit_vectors(2 * steps / _N_DIRECTIONS - 1, np.pi * (math.sqrt(5) - 1) * steps)


def _unit_vectors(heights: Floats, angles: Floats) -> Floats:
    across = np.sqrt(1 - heights**2)
    return np.array([across * np.cos(angles), across * np.sin(angles), heights])


def _boundary_points(problem: WalkProblem, is_chosen: Booleans) -> tuple[Floats, Booleans]:
    """Lanes on every piece of the boundary, however small, and whether each is on a chosen part."""
    domain = problem.domain
    rng = np.random.default_rng(0)
    probes = domain.probe_boundary(SHELLS.n_probes, rng)
    found = [(probes.points, probes.parts)]
    if hasattr(obstacle_of(domain) or domain, "vertices"):
        pieces = domain.boundary_pieces()
        is_finite = pieces.areas < np.inf
        found.append((pieces.centres[is_finite], pieces.parts[is_finite]))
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
    if outer < (1 + 2 * SHELLS.thinnest) * inner:
        return None
    middle = (inner + outer) / 2
    dim = problem.dim
    units = _even_directions(dim)
    clearance = np.empty(_N_DIRECTIONS)
    problem.geometry.clearance(centre[:, None] + middle * units, _N_DIRECTIONS, clearance)
    half = min(clearance.min() - _COVERING[dim] * middle, (outer - inner) / 2)
    return (centre, middle - half, middle + half) if half > SHELLS.thinnest * middle else None
