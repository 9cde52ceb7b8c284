"""Integrals of u over the domain or a part: what fluxes and means share, and the means.

With v the known part of u, which is its control variate and potential, a total is

    (the integral of v, by cubature) + (the integral of u − v, by one walk from each random start).

Each walk gives the term factor · (payoff − base) + extra. A `Sampler` draws starts and factors.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..domains import Charts, Cubature, Density, Part, Spots, measure_of
from ..walks import WalkProblem, Walks
from ._differences import Difference, Differences, depth_share
from ._engine import Answer, Engine
from ._floor import ADDED_WALKS
from ._method import Settings
from ._plumes import Plumes
from ._solver import Batch, Solver, Value

Integrand = Callable[[Floats, Integers], Floats]


@dataclass(frozen=True)
class TotalTuning:
    #: The cells of the starts' density: enough to follow a rim or a spot over several decades.
    n_cells: int = 2048
    #: Starts that show the typical factor, and those of them whose walks guess the payoff.
    n_trial_starts: int = 1024
    n_guess_starts: int = 64
    #: The cubature aims at this fraction of the walks' error, which adds 4% to the whole, ...
    cubature_fraction: float = 0.3
    #: ... with this many points, which take a few hundredths of a second, and so many a walk.
    free_points: int = 250_000
    points_per_walk: int = 16
    #: Spots get starts of their own if those would be this fraction of all.
    least_nearness: float = 0.1
    #: The relative error of the mass that the search gives a peak. In 5-d it may be off threefold.
    mass_error: float = 1.0
    #: Above this Biot number, h times u on the walls is noisier than a difference.
    most_biot: float = 100.0


TUNING = TotalTuning()


class Sampler(Protocol):
    def terms(self, solver: Solver, n: int, planned: int, rng: np.random.Generator) -> Difference:
        """The starts and factors of n walks, out of `planned` in all."""


@dataclass(frozen=True, eq=False, kw_only=True)
class WalkedIntegral(Value):
    """The mean of a sampler's terms. Its one point only stands for its row."""

    sampler: Sampler
    typical_factor: float = 1.0
    reported = slice(1, None)
    has_own_starts = starts_anywhere = True

    @property
    def n_samples(self) -> int:
        return 2

    def select(self, rows: slice | Integers) -> Self:
        return self

    def sample(
        self, solver: Solver, batch: Batch, check: Callable[[], None]
    ) -> tuple[Floats, Walks]:
        n = int(batch.span.counts[0])
        planned = int(batch.planned[0])
        rng = np.random.default_rng([batch.seed, int(batch.span.skipped[0])])
        terms = self.sampler.terms(solver, n, planned, rng)
        starts = solver.walker.starts(terms.starts, batch.seed, planned, batch.shell)
        starts.words[:n] = rng.integers(2**64, size=n, dtype=np.uint64)  # Starts may coincide.
        starts.finish(terms.factors == 0)
        walks = solver.walker.run(starts, np.ones(n, np.int64), batch.max_steps, check=check)
        payoffs = solver.payoffs(walks)
        return np.vstack([payoffs, terms.factors * (payoffs - terms.bases) + terms.extras]), walks

    def of_known(self, known: Any) -> Floats:
        return np.zeros(1)

    def sensitivity(self, problem: WalkProblem, radii: Floats) -> Floats:
        return np.array([[1.0], [self.typical_factor]])


@dataclass(frozen=True)
class InDomain:
    """Starts for the mean over the domain. With plumes, half of them are drawn from those."""

    plumes: Plumes | None
    volume: float

    def terms(self, solver: Solver, n: int, planned: int, rng: np.random.Generator) -> Difference:
        domain = solver.problem.domain
        points = np.array(domain.sample(n, rng))
        factors = np.ones(n)
        if self.plumes is not None:
            rows = np.flatnonzero(rng.random(n) < 0.5)
            drawn = self.plumes.draw(rng.random((len(rows), domain.dim + 1)))
            is_inside = domain.contains(drawn)
            points[rows[is_inside]] = drawn[is_inside]
            factors = 2 * self.discount(points)
            factors[rows[~is_inside]] = 0
        return Difference(starts=points, factors=factors, bases=np.zeros(n), extras=np.zeros(n))

    def discount(self, points: Floats) -> Floats:
        """The uniform density over the sum of it and the plumes'."""
        assert self.plumes is not None
        return 1 / (1 + self.volume * self.plumes.density(points))


@dataclass(frozen=True)
class NearSpots:
    """A further density of starts on a boundary of k dimensions, over the even one.

    At the distance r from the nearest spot, whose size is s, it is scale · s / (r + s)^(k+1).
    """

    spots: Spots
    scale: float = 1.0

    def excess(self, points: Floats, parts: Integers | None = None) -> Floats:
        from scipy.spatial import KDTree

        distances, nearest = KDTree(self.spots.centres).query(points)
        sizes = self.spots.sizes[nearest]
        return self.scale * sizes / (distances + sizes) ** points.shape[1]

    def discount(self, points: Floats) -> Floats:
        return 1 / (1 + self.excess(points))


@dataclass
class OnParts:
    """Starts for ∫ u over walls or, with `has_difference`, for the flux through any parts.

    Through a wall the walks' part of the flux is −h (u − v), and through the Dirichlet parts that
    are marked it is a difference quotient. `guess` is near the payoff from the walls.
    """

    density: Density
    has_difference: Booleans | None
    differences: Differences | None
    guess: float = 0.0

    def terms(self, solver: Solver, n: int, planned: int, rng: np.random.Generator) -> Difference:
        drawn = self.density.draw(n, rng)
        data = solver.problem.data.boundary
        # Draws that miss the parts keep the factor 0, and any start will do for them.
        starts = solver.walker.scales.points[:1].repeat(n, axis=0)
        factors, bases, extras = np.zeros((3, n))
        is_wall = data.is_wall[drawn.parts]

        on_wall = drawn.take(is_wall)
        rows = on_wall.queries
        starts[rows] = on_wall.points
        bases[rows] = self.guess
        factors[rows] = on_wall.jacobians
        if self.has_difference is not None and len(rows):
            factors[rows] *= -data.transfer(on_wall.points, on_wall.parts, np.zeros(len(rows)))

        fixed = drawn.take(~is_wall)
        if self.has_difference is not None and len(fixed):
            self.differences = self.differences or Differences(solver, self.has_difference)
            below = self.differences.at(fixed.points, fixed.parts, depth_share(planned), rng)
            rows = fixed.queries
            starts[rows] = below.starts
            bases[rows] = below.bases
            factors[rows] = fixed.jacobians * below.factors
            extras[rows] = fixed.jacobians * below.extras
        return Difference(starts=starts, factors=factors, bases=bases, extras=extras)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"differences": None}  # A worker makes them from its own solver.


class Total(ABC):
    """An integral over some charts, for one fitted problem.

    Attributes
    ----------
    engine : Engine
        What runs its walks.
    answer : Answer or None
        After `estimate`, the walks behind it, if it needed any.
    discount : callable or None
        Set if they start by importance, near narrow features. See `Value.discount`.
    """

    def __init__(self, engine: Engine, charts: Charts, part: Part | None) -> None:
        if not charts.measures.sum():
            raise _not_found(part)
        self.engine = engine
        self.answer: Answer | None = None
        self.discount: Callable[[Floats], Floats] | None = None
        self._charts = charts
        self._part = part
        self._rng = np.random.default_rng(engine.seed)
        problem = engine.solver.problem
        #: The conditions on u itself.
        self._data = problem.given.data.boundary
        self._control = engine.solver.control
        potential = problem.potential
        self._potentials = [] if potential is None else list(potential.split(self._rng))
        self._accuracy = 0.0 if potential is None else potential.accuracy
        self._known = self._potentials + ([] if self._control is None else [self._control])
        self._plumes = Plumes(problem)
        self._spots = self._plumes.spots(on_boundary=part is not None)

    @abstractmethod
    def estimate(self, settings: Settings) -> tuple[float, float]:
        """The total and its standard error."""

    def _walk(
        self, sampler: Sampler, typical_factor: float, settings: Settings, unit: float = 1.0
    ) -> tuple[float, float]:
        """The mean of the sampler's terms, and its error. `tol` is in the given unit of them."""
        quantity = WalkedIntegral(
            self.engine.scales.points[:1],
            sampler=sampler,
            typical_factor=typical_factor,
            discount=self.discount,
        )
        tol = None if settings.tol is None else settings.tol * unit
        self.answer = answer = self.engine.answer(quantity, settings.replace(tol=tol))
        floor = ADDED_WALKS * answer.tally.farthest[1, 0] / answer.tally.count[0]
        return answer.value.item(), math.hypot(answer.std.item(), floor)

    def _mean_at(self, starts: Floats, settings: Settings) -> float:
        """The mean payoff of one walk from each start, independent of the final walks."""
        payoffs = self.engine.mean_payoffs(Value(np.array(starts)), settings.replace(n_walks=1))
        return float(payoffs.mean())

    def _cubature(self, integrand: Integrand) -> Cubature:
        of_transfer = self.engine.solver.problem.features.spots("transfer")
        return Cubature(self._charts, integrand, self._rng, Spots.joined(self._spots, of_transfer))

    def _cubature_limits(self, settings: Settings, error: float) -> tuple[float, float]:
        """The error to aim at beside the walks' error, and the most points to spend on it."""
        count = settings.n_walks if self.answer is None else self.answer.tally.count[0]
        aim = TUNING.cubature_fraction * max(error, (settings.tol or 0.0) / 2)
        return aim, TUNING.free_points + TUNING.points_per_walk * float(count)

    def _measure(self, settings: Settings) -> tuple[float, float]:
        most = self._cubature_limits(settings, 0.0)[1]
        size, error = measure_of(self._charts, 1e-6, most)
        if not size:
            raise _not_found(self._part)
        return size, error

    def _mean(
        self,
        known: Integrand,
        rest: tuple[float, float],
        measure: tuple[float, float],
        settings: Settings,
    ) -> tuple[float, float]:
        """The mean of a known function plus that of the rest, each of which has its error."""
        rest_mean, rest_error = rest
        size, size_error = measure
        aim, most = self._cubature_limits(settings, rest_error)
        # With a rough mean taken out, the measure's own error hardly matters.
        rough = self._cubature(known).integral(np.inf, 0)[0] / size
        cubature = self._cubature(lambda *at: known(*at) - rough)
        excess, error = cubature.integral(max(aim, 1e-15 * abs(rough)) * size, most)
        excess = excess / size + rest_mean
        rounding = (1e-15 + self._accuracy) * (abs(rough) + abs(rest_mean))
        errors = rest_error, error / size, excess * size_error / size, rounding
        return rough + excess, math.hypot(*errors)


def _not_found(part: Part | None) -> ValueError:
    return ValueError(f"None of the part {part!r} was found on the boundary.")


class DomainMean(Total):
    def __init__(self, engine: Engine) -> None:
        domain = engine.solver.problem.given.domain
        if domain.is_open:
            raise ValueError(f"{domain!r} is unbounded, so u has no mean over it. Give a part.")
        super().__init__(engine, domain.inner_charts(), None)

    def estimate(self, settings: Settings) -> tuple[float, float]:
        measure = self._measure(settings)
        volume = measure[0]
        sampler = InDomain(self._plumes if self._plumes.is_narrow else None, volume)
        if sampler.plumes is not None:
            self.discount = sampler.discount
        rest, error = self._walk(sampler, 1.0 if sampler.plumes is None else 2.0, settings)
        smooth = self._known
        if sampler.plumes is not None and self._potentials:
            smooth = [] if self._control is None else [self._control]
            aim = self._cubature_limits(settings, error)[0]
            potential, noise = self._plumes.integral(self._potential, aim * volume, self._rng)
            rest += potential / volume
            error = math.hypot(error, noise / volume)

        def known(points: Floats, parts: Integers) -> Floats:
            times = np.zeros(len(parts))
            return sum((v(points, times) for v in smooth), times)

        return self._mean(known, (rest, error), measure, settings)

    def _potential(self, points: Floats) -> Floats:
        times = np.zeros(len(points))
        return sum((v(points, times) for v in self._potentials), times)


class PartTotal(Total):
    """A total over the parts whose indices are marked."""

    def __init__(self, engine: Engine, part: Part, is_chosen: Booleans) -> None:
        domain = engine.solver.problem.given.domain
        super().__init__(engine, domain.boundary_charts(is_chosen), part)
        self._is_chosen = is_chosen
        self._has_walls = bool((is_chosen & self._data.is_wall).any())
        #: What is taken from the payoffs on walls, and so belongs to the known part there.
        self._guess = 0.0

    def _density(self, scatter: Integrand) -> Density | None:
        """Starts in proportion to the scatter of their terms, and about as many again at spots.

        That is given for payoffs of one size, and at a spot they may be far larger.
        """
        nearness = 0.0
        if len(self._spots) and self._charts.dim:
            nearness = self._cubature(NearSpots(self._spots).excess).integral(np.inf, 0)[0]
        # A spot that lies on these parts gives about 2, and one that lies far from them next to 0.
        if nearness < TUNING.least_nearness:
            return self._cubature(scatter).density(TUNING.n_cells)
        near = NearSpots(self._spots, self._charts.measures.sum() / max(nearness, 1.0))
        self.discount = near.discount
        cubature = self._cubature(lambda *at: scatter(*at) * (1 + near.excess(*at)))
        return cubature.density(TUNING.n_cells)

    def _walk_on_parts(
        self, sampler: OnParts, settings: Settings, unit: float = 1.0
    ) -> tuple[float, float]:
        solver = self.engine.solver
        trial = sampler.terms(solver, TUNING.n_trial_starts, settings.n_walks, self._rng)
        starts = trial.starts[trial.factors != 0]
        factors = np.abs(trial.factors[trial.factors != 0])
        if not len(starts):
            return self._walk(sampler, 1.0, settings, unit)
        if self.discount is not None:
            # Starts near spots say nothing of the others.
            discounts = self.discount(starts)
            starts = starts[np.argsort(-discounts, kind="stable")]
            factors /= discounts
        if self._control is None and self._has_walls:
            self._guess = sampler.guess = self._mean_at(starts[: TUNING.n_guess_starts], settings)
        return self._walk(sampler, float(np.median(factors)), settings, unit)

    def _apart_from_peaks(self, integrand: Integrand, name: str) -> tuple[Integrand, float, float]:
        """The integrand less the data's peaks that cubature cannot follow, their mass, its error.

        Beyond three dimensions it splits no cells, so the search's own rough masses must do.
        """
        found = self.engine.solver.problem.features.peaks(name) if self._charts.dim > 3 else []
        peaks = [x for x in found if self._is_chosen[x.part] and not np.ptp(x.times)]

        def rest(points: Floats, parts: Integers) -> Floats:
            excess = sum(peak.excess(points, parts) for peak in peaks)
            return integrand(points, parts) - excess

        masses = [peak.mass for peak in peaks]
        return rest, sum(masses), TUNING.mass_error * math.hypot(*masses)

    def _known_on_parts(self, points: Floats, parts: Integers) -> Floats:
        """u where it is given, and on walls its known part."""
        times = np.zeros(len(parts))
        values = np.array(self._data(points.copy(), parts, times))
        rows = np.flatnonzero(np.isnan(values))
        if len(rows):
            values[rows] = self._guess + sum(v(points[rows], times[rows]) for v in self._known)
        return values


class PartMean(PartTotal):
    def estimate(self, settings: Settings) -> tuple[float, float]:
        measure = self._measure(settings)
        area = measure[0]
        walked = error = 0.0
        if self._has_walls:
            density = self._density(lambda _, parts: self._data.is_wall[parts].astype(np.float64))
            if density is not None:
                walked, error = self._walk_on_parts(OnParts(density, None, None), settings, area)
        known, mass, mass_error = self._apart_from_peaks(self._known_on_parts, "boundary")
        rest = (walked + mass) / area, math.hypot(error, mass_error) / area
        return self._mean(known, rest, measure, settings)


def mean_of(engine: Engine, part: Part | None) -> Total:
    if part is None:
        return DomainMean(engine)
    return PartMean(engine, part, engine.solver.problem.given.data.boundary.part_mask(part))
