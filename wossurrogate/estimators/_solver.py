"""A worker's job: a solver turns walks into payoffs, a quantity weights them, a tally sums them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..controls import Control, Potential, remainder_of, restore_control, without_spots
from ..problems import Peak, PreparedProblem, Problem, prepare, refuse_materials_and_time
from ..sampling import ABSENT, point_keys
from ..walks import (
    BoundTooLowError,
    Samples,
    Walker,
    WalkProblem,
    Walks,
    WallNeed,
    need_of,
    walk_problem,
)
from ._parallel import WalkRange

# A gradient's guess of the payoff takes this fraction of the walks, within these limits.
_GUESS_FRACTION = 1 / 16
_GUESS_WALKS = (16, 4096)
# A step of radius R goes against the drift with a chance of exp(-2 × speed × R): none beyond this.
_AGAINST_DRIFT = 20.0


class Solver:
    """A problem less its control variate v: walks estimate u - v.

    Attributes
    ----------
    problem : PreparedProblem
        What remains of the given one without the potential of its concentrated sources and, if
        `lacks_spots`, of the narrow peaks in its source and its walls' fluxes.
    """

    def __init__(
        self,
        given: Problem | PreparedProblem,
        control: Control | None = None,
        subtract_spots: bool = False,
    ) -> None:
        self.given = prepare(given)
        refuse_materials_and_time(self.given.given, "This method")
        spotless = without_spots(self.given) if subtract_spots else None
        self.lacks_spots = spotless is not None
        self.problem = problem = spotless or remainder_of(self.given)
        self.control = control
        self.broken: tuple[Floats, ...] = ()
        #: The source that is left for the walks, if it is the same everywhere.
        self.constant_source = problem.data.source.constant
        if control is not None and control.covers_source:
            self.constant_source = 0.0
        elif control is not None and control.source is not None:
            self.constant_source = None

    @cached_property
    def walker(self) -> Walker:
        inflows = self.problem.data.boundary.constant_inflows
        wall_need: WallNeed = "parts" if inflows.any() else "nothing"
        if self.control is not None or np.isnan(inflows).any():
            wall_need = "points" if self.control is None else "misfits"
        return Walker(walk_problem(self.problem), need_of(self.constant_source), None, wall_need)

    def with_control(self, control: Control | None) -> Solver:
        return Solver(self.given, control, self.lacks_spots)

    def raised_at(self, point: Floats) -> Solver:
        """The solver to start again with, after a walk broke a coefficient's bound here."""
        solver = self.with_control(self.control)
        solver.walker = self.walker.raised_at(point)
        solver.broken = (*self.broken, point)
        return solver

    def field(self, samples: Samples) -> Floats:
        """The data at the samples, less those of the control variate."""
        problem = self.problem
        control = self.control
        points = samples.points
        if samples.field == "source" and self.constant_source is not None:
            return np.full(len(samples.walks), self.constant_source)
        if samples.field == "wall":
            return self._inflow(samples)
        assert points is not None
        # The control goes first, as a user's function may write on its argument.
        if samples.field == "boundary":
            assert samples.parts is not None
            known = None if control is None else control(points, samples.times)
            values = problem.data.boundary(points, samples.parts, samples.times)
        elif samples.field == "source":
            modelled = None if control is None else control.source
            known = None if modelled is None else modelled(points, samples.times)
            values = problem.data.source(points, samples.times)
        else:
            times = np.full(len(points), problem.horizon)
            known = None if control is None else control(points, times)
            values = problem.data.terminal(points)
        return values if known is None else values - known

    def misfit_on(self, peak: Peak) -> float:
        """The mean size of what walks are paid on a peak of the source or of a wall's flux."""
        rows = peak.sample.points
        parts = peak.sample.labels
        assert parts is not None
        if peak.name == "wall":
            values = self.wall_payoffs(rows[:, :-1].copy(), parts, rows[:, -1])
        else:
            walks = np.arange(len(rows))
            values = self.field(Samples("source", walks, None, rows[:, :-1].copy(), rows[:, -1]))
        return float(np.abs(values).mean())

    def wall_payoffs(self, points: Floats, parts: Integers, times: Floats) -> Floats:
        """About what a walk collects in one visit to each boundary point; NaN off the walls."""
        problem = self.walker.problem
        values = np.full(len(parts), np.nan)
        assert problem.walls is not None
        if len(rows := np.flatnonzero(problem.walls.data.is_wall[parts])):
            _, conormals, lengths = problem.walls.conditions_at(points[rows], parts[rows])
            contacts = Samples(
                "wall", rows, None, points[rows], times[rows], parts[rows], conormals
            )
            values[rows] = lengths * self._inflow(contacts)
        return values

    def _inflow(self, samples: Samples) -> Floats:
        boundary = self.problem.data.boundary
        assert samples.parts is not None
        if samples.points is None or samples.conormals is None:
            return boundary.constant_inflows[samples.parts]
        values = boundary.inflow(samples.points, samples.parts, samples.times, samples.conormals)
        if self.control is not None:
            transfers = boundary.transfer(samples.points, samples.parts, samples.times)
            values -= self.control.inflow(
                samples.points, samples.times, transfers, samples.conormals
            )
        return values

    def payoffs(self, walks: Walks) -> Floats:
        """The sum of each walk's samples."""
        totals = np.zeros(len(walks.steps))
        fraction = 1.0 if self.control is None else self.control.source_fraction
        for samples in walks:
            if samples.field == "source" and fraction < 1:
                samples = _thinned(samples, fraction)
            if len(samples.walks):
                weights = ABSENT if samples.weights is None else samples.weights
                _add_products(totals, samples.walks, weights, self.field(samples))
        return totals

    def __reduce__(self) -> tuple[Any, ...]:
        state = None if self.control is None else self.control.to_state()
        return rebuild, (self.given, state, self.lacks_spots, self.broken)


def _thinned(samples: Samples, fraction: float) -> Samples:
    """Russian roulette by a hash of each point, so that a walk's fate is the same in any batch."""
    assert samples.points is not None
    assert samples.weights is not None
    kept = np.flatnonzero(point_keys(0, samples.points[:, :2]) < fraction * 2.0**64)
    times = None if samples.times is None else samples.times[kept]
    weights = samples.weights[kept] / fraction
    return Samples("source", samples.walks[kept], weights, samples.points[kept], times)


def rebuild(
    problem: PreparedProblem,
    control_state: dict[str, Any] | None,
    lacks_spots: bool,
    broken: tuple[Floats, ...] = (),
) -> Solver:
    solver = Solver(problem, None, lacks_spots)
    if control_state is not None:
        solver = solver.with_control(restore_control(solver.problem, control_state))
    return reduce(Solver.raised_at, broken, solver)


@kernel
def _add_products(totals: Floats, walks: Integers, weights: Floats, values: Floats) -> None:
    for i in range(len(walks)):
        totals[walks[i]] += weights[i] * values[i] if len(weights) else values[i]


class Batch(NamedTuple):
    """Some of the walks of a quantity, whose rows get `planned` walks over all batches."""

    quantity: Value
    span: WalkRange
    planned: Integers
    seed: int
    shell: float | None
    max_steps: int


def run_batch(
    solver: Solver, batch: Batch, check: Callable[[], None]
) -> tuple[int, Tally | BoundTooLowError]:
    """The batch's first row, and the statistics of its walks.

    A broken bound is returned, as joblib would raise whichever came first in time.
    """
    span = batch.span
    try:
        samples, walks = batch.quantity.sample(solver, batch, check)
    except BoundTooLowError as error:
        return span.rows.start, error
    tally = Tally.of(span.counts.copy(), samples, walks.steps, walks.truncated, span.group_sizes)
    return span.rows.start, tally


@dataclass(frozen=True, eq=False)
class Value:
    """u at interior points, one in each row. Other quantities extend it.

    Each walk gives `n_samples` numbers: its payoff first, and the `reported` ones among them.
    """

    points: Floats
    #: If walks start by importance near some places: how much less a payoff there counts.
    discount: Callable[[Floats], Floats] | None = field(default=None, kw_only=True)
    reported: ClassVar[slice] = slice(0, None)
    #: Whether each walk has a start of its own, which takes memory.
    has_own_starts: ClassVar[bool] = False
    #: Whether a row's walks start all over the domain, and not at its point.
    starts_anywhere: ClassVar[bool] = False

    @property
    def n_samples(self) -> int:
        return 1

    def select(self, rows: slice | Integers) -> Self:
        return replace(self, points=self.points[rows])

    def prepared(self, mean_payoffs: Callable[[Value, int], Floats], n_walks: int) -> Self:
        """The quantity with whatever it learns from separate walks."""
        return self

    def sample(
        self, solver: Solver, batch: Batch, check: Callable[[], None]
    ) -> tuple[Floats, Walks]:
        """Samples of shape (n_samples, walks), and the walks."""
        walks = self._walks(solver, batch, check=check)
        return solver.payoffs(walks)[None], walks

    def of_known(self, known: Control | Potential) -> Floats:
        """The reported numbers of a known function."""
        return known(self.points)

    def sensitivity(self, problem: WalkProblem, radii: Floats) -> Floats:
        """How far an error in the payoff moves each of the samples."""
        return np.ones((1, 1))

    def _walks(self, solver: Solver, batch: Batch, **options: Any) -> Walks:
        span = batch.span
        starts = solver.walker.starts(self.points, batch.seed, batch.planned, batch.shell)
        return solver.walker.run(
            starts,
            span.counts,
            batch.max_steps,
            skipped=span.skipped,
            group_sizes=span.group_sizes,
            **options,
        )


@dataclass(frozen=True, eq=False)
class Gradient(Value):
    """∇u in the user's coordinates. `guesses` of the payoffs are subtracted to cut the variance."""

    guesses: Floats = field(default_factory=lambda: np.empty(0))
    reported = slice(1, None)
    has_own_starts = True

    @property
    def n_samples(self) -> int:
        return 1 + self.points.shape[1]

    def select(self, rows: slice | Integers) -> Self:
        return replace(self, points=self.points[rows], guesses=self.guesses[rows])

    def prepared(self, mean_payoffs: Callable[[Value, int], Floats], n_walks: int) -> Self:
        few = int(np.clip(n_walks * _GUESS_FRACTION, *_GUESS_WALKS))
        return replace(self, guesses=mean_payoffs(Value(self.points), few))

    def sample(
        self, solver: Solver, batch: Batch, check: Callable[[], None]
    ) -> tuple[Floats, Walks]:
        walks = self._walks(solver, batch, check=check, differentiate=True)
        payoffs = solver.payoffs(walks)
        step = walks.first_step
        guesses = np.repeat(self.guesses, batch.span.counts)
        problem = solver.walker.problem
        source = step.source
        gradients = step.exit_factor * (payoffs - step.survival * guesses)
        gradients += step.wall_gradients(solver.field, payoffs)
        # With a constant source and no drift this term has mean zero.
        matters = solver.constant_source is None or problem.speed > 0 or step.killing is not None
        if matters and len(source.walks):
            assert source.weights is not None
            killing = solver.problem.killing if step.killing is None else step.killing
            rates = solver.field(source) - killing * guesses[source.walks]
            terms = np.zeros(len(payoffs))
            terms[source.walks] = source.weights * rates
            gradients += step.source_factor * terms
        if not (frame := problem.geometry.frame).is_isotropic:
            gradients = np.einsum("ij,jn->in", frame.inverse, gradients)
        return np.vstack([payoffs, gradients]), walks

    def of_known(self, known: Control | Potential) -> Floats:
        return known.gradient(self.points).T

    def sensitivity(self, problem: WalkProblem, radii: Floats) -> Floats:
        stretch = np.linalg.norm(problem.geometry.frame.inverse, axis=1)[:, None]
        inverse_length = 1 / np.minimum(radii, math.sqrt(problem.horizon))
        scale = math.sqrt(problem.dim) * inverse_length + math.sqrt(2 * abs(problem.killing))
        # A rare first step against the drift weighs twice its speed, if any step can be one.
        scale += np.minimum(2 * problem.speed, _AGAINST_DRIFT * inverse_length)
        if problem.majorants is not None:
            scale += math.sqrt(problem.dim) * problem.majorants.largest_rate
        return np.vstack([np.ones(len(radii)), stretch * scale])


@dataclass
class Tally:
    """Statistics of k quantities at n points: the payoff, then any components of its gradient.

    `spread` is the root of the summed squared deviations. Unlike their sum, it does not underflow
    under strong killing.
    `group_spread` is `spread` with each walk replaced by the mean of its quasi-random group.
    """

    count: Integers  # (n,)
    groups: Integers
    steps: Integers
    truncated: Integers
    mean: Floats  # (k, n)
    spread: Floats
    group_spread: Floats
    low: Floats
    high: Floats

    @classmethod
    def empty(cls, k: int, n: int) -> Tally:
        count, groups, steps, truncated = np.zeros((4, n), np.int64)
        mean, spread, group_spread = np.zeros((3, k, n))
        low = np.full((k, n), np.inf)
        high = np.full((k, n), -np.inf)
        return cls(count, groups, steps, truncated, mean, spread, group_spread, low, high)

    @classmethod
    def of(
        cls,
        counts: Integers,
        samples: Floats,
        steps: Integers,
        truncated: list[Integers],
        group_sizes: Integers | None = None,
    ) -> Tally:
        """Summarise samples of shape (k, walks), in which each point has `counts` walks in a row.

        The default is independent walks.
        """
        firsts = np.cumsum(counts) - counts
        mean, spread, low, high = _summarise(samples, firsts, counts)
        sizes = np.ones(len(counts), np.int64) if group_sizes is None else np.array(group_sizes)
        group_spread = spread
        if (sizes > 1).any():
            group_spread = _spread_of_groups(samples, counts, sizes, mean, spread)
        cut_short = np.zeros(len(counts), np.int64)
        for walks in truncated:
            np.add.at(cut_short, np.searchsorted(firsts, walks, side="right") - 1, 1)
        groups = -(-counts // sizes)
        total_steps = np.add.reduceat(steps, firsts, dtype=np.int64)
        return cls(counts, groups, total_steps, cut_short, mean, spread, group_spread, low, high)

    def take(self, rows: Integers) -> Tally:
        """The statistics of some of the points."""
        return Tally(*(column[..., rows] for column in vars(self).values()))

    def absorb(self, first: int, other: Tally) -> None:
        """Add further walks at the points from `first` on."""
        at = slice(first, first + len(other.count))
        before = self.count[at]
        fraction = other.count / (before + other.count)
        gap = other.mean - self.mean[:, at]
        self.mean[:, at] += gap * fraction
        between = gap * np.sqrt(before * fraction)
        for mine, theirs in ((self.spread, other.spread), (self.group_spread, other.group_spread)):
            mine[:, at] = np.hypot(np.hypot(mine[:, at], theirs), between)
        self.groups[at] += other.groups
        self.count[at] += other.count
        self.steps[at] += other.steps
        self.truncated[at] += other.truncated
        self.low[:, at] = np.minimum(self.low[:, at], other.low)
        self.high[:, at] = np.maximum(self.high[:, at], other.high)

    @property
    def farthest(self) -> Floats:
        """The largest deviation of one walk from the mean."""
        return np.maximum(self.high - self.mean, self.mean - self.low)

    @property
    def standard_error(self) -> Floats:
        std = self.spread / np.sqrt(self.count * np.maximum(self.count - 1.0, 1.0))
        if (grouped := self.groups < self.count).any():
            count = self.count[grouped]
            # With two groups fewer in the divisor, the error over std has a variance of 1.
            divisor = np.sqrt(count * (self.groups[grouped] - 3.0))
            std[:, grouped] = self.group_spread[:, grouped] / divisor
        return std


def _spread_of_groups(
    samples: Floats, counts: Integers, sizes: Integers, means: Floats, spreads: Floats
) -> Floats:
    """√Σ n (the group's mean − the point's)², over each point's groups of n ≤ `sizes` walks."""
    groups = -(-counts // sizes)
    first_groups = np.cumsum(groups) - groups
    points = np.repeat(np.arange(len(counts)), groups)
    firsts = (np.cumsum(counts) - counts)[points]
    firsts += (np.arange(len(points)) - first_groups[points]) * sizes[points]
    lengths = np.diff(firsts, append=counts.sum())
    gaps = np.add.reduceat(samples, firsts, axis=1) / lengths - means[:, points]
    # In units of the spread, the squares do not underflow.
    gaps /= np.where(spreads > 0, spreads, np.inf)[:, points]
    return spreads * np.sqrt(np.add.reduceat(lengths * gaps**2, first_groups, axis=1))


@kernel
def _summarise(samples: Floats, firsts: Integers, counts: Integers) -> Floats:
    out = np.empty((4, len(samples), len(counts)))
    for row in range(len(samples)):
        for point in range(len(counts)):
            run = samples[row, firsts[point] :]
            n = counts[point]
            scale = 1.0
            total, squares, low, high = _sums_about_first(run, n, scale)
            if high > low and not 1e-100 < high - low < 1e100:
                scale = max(high - low, 1e-300)
                total, squares, low, high = _sums_about_first(run, n, 1.0 / scale)
            out[0, row, point] = run[0] + scale * (total / n)
            out[1, row, point] = scale * math.sqrt(max(squares - total * total / n, 0.0))
            out[2, row, point] = low
            out[3, row, point] = high
    return out


@kernel
def _sums_about_first(run: Floats, n: int, factor: float) -> tuple[float, float, float, float]:
    first = low = high = run[0]
    total = squares = 0.0
    for i in range(n):
        value = run[i]
        deviation = (value - first) * factor
        total += deviation
        squares += deviation * deviation
        low = value if value < low else low
        high = value if value > high else high
    return total, squares, low, high
