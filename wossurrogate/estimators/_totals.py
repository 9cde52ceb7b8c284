"""Fluxes and means. What is known of u is integrated by cubature, and walks supply the rest."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..controls import ControlVariate
from ..domains import (
    Charts,
    Cubature,
    Density,
    boundary_charts,
    inner_charts,
    measure_of,
    part_mask,
)
from ..problems import Problem
from ..walks import WalkProblem, Walks
from ._differences import Difference, Differences, depth_share
from ._enclosure import Enclosure
from ._engine import Answer, Engine
from ._floor import ADDED_WALKS
from ._method import Settings
from ._solver import Batch, Solver, Value

_CELLS_FOR_STARTS = 2048
_N_TRIAL_STARTS = 1024
_N_GUESS_STARTS = 64
# The cubature aims at this share of the walks' error, with this many points and so many a walk.
_CUBATURE_SHARE = 0.3
_FREE_POINTS = 250_000
_POINTS_PER_WALK = 16
# Above this Biot number, h times u on the walls is noisier than a difference under a value.
_MOST_BIOT = 100
# The cubature splits no cells in more dimensions.
_MOST_GRADED_DIM = 3


@dataclass(frozen=True, eq=False)
class Total(Value):
    """An integral of what the walks estimate, less `guess`: over the domain or the chosen parts.

    Its one point only stands for its row. Over the domain it is a mean.
    """

    is_chosen: Booleans | None = None
    is_flux: bool = False
    density: Density | None = None
    enclosure: Enclosure | None = None
    guess: float = 0.0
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
        walker = solver.walker
        rng = np.random.default_rng([batch.seed, int(batch.span.skipped[0])])
        points, factors, bases, extras = self.terms(solver, n, planned, rng)
        starts = walker.starts(points, batch.seed, planned, batch.shell)
        starts.words[:n] = rng.integers(2**64, size=n, dtype=np.uint64)  # Starts may coincide.
        starts.finish(factors == 0)
        walks = walker.run(starts, np.ones(n, np.int64), batch.max_steps, check=check)
        payoffs = solver.payoffs(walks)
        return np.vstack([payoffs, factors * (payoffs - bases) + extras]), walks

    def terms(self, solver: Solver, n: int, planned: int, rng: np.random.Generator) -> Difference:
        if self.enclosure is not None:
            return self.enclosure.terms(n, rng)
        if self.density is None:
            points = solver.walker.problem.domain.sample(n, rng)
            return Difference(points, np.ones(n), np.full(n, self.guess), np.zeros(n))
        rows, points, weights, parts = self.density.draw(n, rng)
        terms = Difference(self.points.repeat(n, axis=0), *np.zeros((3, n)))
        data = solver.problem.data.boundary
        if (on := data.is_wall[parts]).any():
            losses = -data.transfer(points[on], parts[on], np.zeros(on.sum()))
            terms.starts[rows[on]] = points[on]
            terms.bases[rows[on]] = self.guess
            terms.factors[rows[on]] = weights[on] * (losses if self.is_flux else 1.0)
        if self.is_flux and (on := ~on).any():
            own = self.differences(solver).at(points[on], parts[on], depth_share(planned), rng)
            own = own._replace(factors=weights[on] * own.factors, extras=weights[on] * own.extras)
            for target, values in zip(terms, own, strict=True):
                target[rows[on]] = values
        return terms

    def differences(self, solver: Solver) -> Differences:
        if "differences" not in self._made:
            assert self.is_chosen is not None
            has_value = self.is_chosen & ~solver.problem.data.boundary.is_wall
            self._made["differences"] = Differences(solver, has_value)
        return self._made["differences"]

    def of_control(self, control: ControlVariate) -> Floats:
        return np.zeros(1)

    def sensitivity(self, problem: WalkProblem, radii: Floats) -> Floats:
        return np.array([[1.0], [self.typical_factor]])

    @cached_property
    def _made(self) -> dict[str, Differences]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_made"}


class Totals:
    """The flux through a part, or the mean over a part or the domain, of one fitted problem."""

    def __init__(
        self, problem: Problem, engine: Engine, part: Any, is_flux: bool, seed: int
    ) -> None:
        domain = problem.domain
        self._data = problem.data.boundary
        self._part = part
        self._rng = np.random.default_rng(seed)
        if part is None and not is_flux and domain.is_open:
            raise ValueError(f"{domain!r} is unbounded, so u has no mean over it. Give a part.")
        chosen = part_mask(domain, part) if is_flux or part is not None else None
        control = engine.solver.control
        self._enclosure = None
        has_source = engine.solver.problem.data.source.constant != 0
        if is_flux and chosen is not None and not has_source:
            # The flux through a wall with no h is given.
            is_given = self._data.is_wall & (self._data.constant_transfers == 0)
            if not is_given[chosen].all():
                self._enclosure = Enclosure.around(engine.solver.walker.problem, chosen)
        self._sign = 1.0
        is_direct = is_flux and not self._enclosure
        if is_direct and chosen is not None and _is_balanced(problem, engine.solver, chosen):
            self._sign = -1.0
            chosen = part_mask(domain, None) & ~chosen
        self._charts: Charts = (
            inner_charts(domain) if chosen is None else boundary_charts(domain, chosen)
        )
        if is_direct and chosen is not None and control and len(control.jumps):
            # Around a jump the control's flux has no integral, though its two sides cancel.
            is_on_part = chosen[domain.closest_points(control.jumps)[1]].any()
            engine = engine.without_control if is_on_part else engine
        self.engine = engine
        self._total = Total(engine.scales.points[:1], chosen, is_flux)
        potential = engine.solver.problem.data.potential
        known = [engine.solver.control, *(potential.split(self._rng) if potential else ())]
        self._known = [each for each in known if each is not None]

    def estimate(self, settings: Settings) -> tuple[float, float, Answer | None]:
        """The total, its standard error, and the walks behind it if it needs any."""
        charts = self._charts
        is_flux = self._total.is_flux
        size = 1.0 if is_flux else measure_of(charts, 1e-3, _FREE_POINTS)[0]
        if not size or not charts.measures.sum():
            raise ValueError(f"None of the part {self._part!r} was found on the boundary.")
        # Over the domain, walks give a mean, and over a part an integral.
        scale = 1.0 if self._total.is_chosen is None else size
        walked = error = 0.0
        if (answer := self._walk(settings, scale)) is not None:
            farthest = ADDED_WALKS * answer.tally.farthest[1, 0] / answer.tally.count[0]
            walked = answer.value.item()
            error = math.hypot(answer.std.item(), farthest)
        count = settings.n_walks if answer is None else answer.tally.count[0]
        aim = _CUBATURE_SHARE * max(error / scale, (settings.tol or 0.0) / 2) * size
        most = _FREE_POINTS + _POINTS_PER_WALK * float(count)
        if is_flux:
            known, noise = self._flux_of_known(aim, 4 * most)
            total = self._sign * (known + walked) + 0.0
            return total, math.hypot(error, noise, charts.relative_error * total), answer
        # With a rough mean taken out, the measure's own error hardly matters.
        rough = Cubature(charts, self._known_value, self._rng).integral(np.inf, 0)[0] / size
        rest = self._cubature(lambda *at: self._known_value(*at) - rough)
        known, noise = rest.integral(max(aim, 1e-15 * abs(rough) * size), most)
        size, doubt = measure_of(charts, 1e-6, most)
        rest_of_mean = known / size + walked / (1.0 if self._total.is_chosen is None else size)
        errors = error / scale, noise / size, doubt / size * rest_of_mean, 1e-15 * rough
        return rough + rest_of_mean, math.hypot(*errors), answer

    def _cubature(self, integrand: Callable[[Floats, Integers], Floats]) -> Cubature:
        """One whose cells are graded towards the data's narrow features, which probes may miss."""
        from scipy.spatial import KDTree

        dim = self._charts.dim
        followed = integrand
        cubature = Cubature(self._charts, lambda *at: followed(*at), self._rng)
        features = [
            each for each in self.engine.error_bars.features if each.contribution.is_on_boundary
        ]
        if features and self._total.is_chosen is not None and 0 < dim <= _MOST_GRADED_DIM:
            trees = [(KDTree(each.points), each.width) for each in features]

            def nearness(points: Floats, _: Integers) -> Floats:
                return np.sum([(tree.query(points)[0] + width) ** -dim for tree, width in trees], 0)

            cubature.integral(np.inf, 0)  # The integrand has the first choice of cells.
            followed = nearness
            cubature.density(_CELLS_FOR_STARTS)
            followed = integrand
        return cubature

    def _flux_of_known(self, aim: float, most: float) -> tuple[float, float]:
        if self._enclosure is None:
            return self._cubature(self._known_flux).integral(aim, most)
        # A potential is not harmonic, so its flux is taken on the parts themselves.
        control = self.engine.solver.control
        found = [] if control is None else [self._enclosure.flux_of(control, aim, self._rng)]
        if potentials := [each for each in self._known if each is not control]:
            cubature = Cubature(self._charts, partial(self._slopes, potentials), self._rng)
            found.append(cubature.integral(aim, most))
        values, errors = np.reshape(found, (-1, 2)).T
        return float(values.sum()), math.hypot(*errors)

    def _walk(self, settings: Settings, scale: float) -> Answer | None:
        total = self._total
        solver = self.engine.solver
        few = replace(settings, n_walks=1)

        def guess_at(starts: Floats) -> float:
            return float(self.engine.mean_payoffs(Value(np.array(starts)), few).mean())

        if self._enclosure is not None:
            enclosure = self._enclosure.with_guesses(guess_at, self._rng)
            total = self._change(enclosure=enclosure, typical_factor=2 * abs(enclosure.factor))
        elif (chosen := total.is_chosen) is not None:
            spread = partial(self._spread, share=depth_share(settings.n_walks))
            density = Cubature(self._charts, spread, self._rng).density(_CELLS_FOR_STARTS)
            if density is None:
                return None
            total = self._change(density=density)
            if total.is_flux and (chosen & ~self._data.is_wall).any():
                total.differences(solver).refuse_jumps(self._data, density, self._rng)
            trial = total.terms(solver, _N_TRIAL_STARTS, settings.n_walks, self._rng)
            sizes = np.abs(trial.factors[trial.factors != 0])
            total = self._change(typical_factor=float(np.median(sizes)) if len(sizes) else 1.0)
            if solver.control is None and (chosen & self._data.is_wall).any():
                starts = trial.starts[trial.factors != 0][:_N_GUESS_STARTS]
                total = self._change(guess=guess_at(starts))
        return self.engine.answer(
            total, replace(settings, tol=settings.tol and settings.tol * scale)
        )

    def _change(self, **changes: Any) -> Total:
        made = self._total._made
        self._total = replace(self._total, **changes)
        self._total._made.update(made)
        return self._total

    def _spread(self, points: Floats, parts: Integers, share: float) -> Floats:
        """About the scatter of a walk's term from each point."""
        is_wall = self._data.is_wall[parts]
        if not self._total.is_flux:
            return is_wall.astype(np.float64)
        spread = self._data.transfer(points, parts, np.zeros(len(parts)))
        if (rows := ~is_wall).any():
            differences = self._total.differences(self.engine.solver)
            spread[rows] = differences.spread(points[rows], parts[rows], share)
        return spread

    def _known_value(self, points: Floats, parts: Integers) -> Floats:
        times = np.zeros(len(parts))
        values = np.full(len(parts), np.nan)
        if self._total.is_chosen is not None:
            values = np.array(self._data(points.copy(), parts, times))
        if len(rows := np.flatnonzero(np.isnan(values))):
            values[rows] = self._total.guess + sum(
                v(points[rows], times[rows]) for v in self._known
            )
        return values

    def _known_flux(self, points: Floats, parts: Integers) -> Floats:
        values = np.zeros(len(parts))
        is_wall = self._data.is_wall[parts]
        if is_wall.any():
            at = points[is_wall], parts[is_wall], np.zeros(is_wall.sum())
            values[is_wall] = self._data.inflow(*at, at[0])
            transfers = self._data.transfer(*at)
            values[is_wall] -= transfers * self._known_value(*at[:2]) if transfers.any() else 0.0
        if self._known and (rows := ~is_wall).any():
            values[rows] = self._slopes(self._known, points[rows], parts[rows])
        return values

    def _slopes(self, functions: list[Any], points: Floats, parts: Integers) -> Floats:
        """n·K∇ of their sum."""
        conormals = self._total.differences(self.engine.solver).conormals(points, parts)
        gradients = sum(v.gradient(points, np.zeros(len(parts))) for v in functions)
        return (conormals * gradients).sum(axis=1)


def _is_balanced(problem: Problem, solver: Solver, chosen: Booleans) -> bool:
    """Whether all that enters through the one value leaves through walls, where it is surer."""
    data = problem.data
    walk = solver.walker.problem
    if walk.walls is None or walk.screening or walk.is_timed or problem.domain.is_open:
        return False
    if data.varying is not None and (data.varying.drift or data.varying.killing):
        return False
    if walk.walls.biot > _MOST_BIOT or not 0 < walk.walls.dirichlet_fraction < 1:
        return False
    is_lone = len(data.boundary.fields) == 1 and (chosen != data.boundary.is_wall).all()
    is_lone &= np.isfinite(data.boundary.constant_transfers).all()  # Cubature may miss a spot of h.
    return bool(is_lone and data.source.constant == 0 and not data.concentrated)
