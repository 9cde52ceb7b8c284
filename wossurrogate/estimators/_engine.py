"""Runs the walks that some interior points need, and turns them into values and error bars."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..controls import Potential, fit_control
from ..sampling import point_keys, quasi_group_sizes
from ..walks import BoundTooLowError, Scales
from ._error_bars import ErrorBars
from ._method import Settings
from ._parallel import Broadcast, StoppedError, progress_bar, run_in_order, split_walks
from ._solver import Batch, Solver, Tally, Value, run_batch
from ._survey import TUNING as SURVEY

# Added to the seed, these give streams that are independent of the final walks. Each replicate of a
# call has its own run of them.
_STREAMS_IN_A_REPLICATE = 64
_FINAL_STREAM = 0
_GUESS_STREAM = 1
_CONTROL_STREAM = 2
_FIRST_PILOT_STREAM = 3
_DRAWS_IN_A_BLOCK = 2**14


@dataclass(frozen=True)
class Planning:
    """How `tol` becomes a number of walks, and when a peak is left to the control."""

    #: A pilot has about this fraction of the walks that it plans, so it has seen their rare events.
    pilot_fraction: float = 1 / 16
    #: Enough for a variance that is good to a tenth.
    smallest_pilot: int = 256
    #: For payoffs that no walk has met, `std` keeps a floor of about this many deviations over n.
    floor_in_deviations: float = 6.0
    #: A random potential's error is kept to this fraction of `tol`, which adds 5% to the whole.
    potential_fraction: float = 1 / 3
    #: A control resolves a peak if it leaves this fraction of it, as sampling the peak would of u.
    resolved: float = 1e-3


PLANNING = Planning()


class Answer(NamedTuple):
    """Arrays of shape (1, n) for values and (d, n) for gradients, with the walks behind them."""

    #: The quantity's rows that are answered: all, unless the call was stopped.
    rows: Integers
    value: Floats
    std: Floats
    tally: Tally
    radii: Floats
    #: For each row, the narrow feature that makes most of its `std`, or -1.
    features: Integers


class Engine:
    """Everything that `fit` sets up. Parts are built on first use, so loading calls no field."""

    def __init__(self, solver: Solver, seed: int, n_surveyed: int) -> None:
        self.solver = solver
        self.seed = seed
        self._broadcast = Broadcast(solver)
        self.n_surveyed = n_surveyed

    @cached_property
    def first_look(self) -> ErrorBars:
        """From a small survey and no search: enough to plan a control variate."""
        return ErrorBars(self.solver, SURVEY.fewest_points, search=False)

    def with_control(
        self, n_walks: int, tol: float | None, most_operations: float = np.inf
    ) -> Engine:
        """An engine with the best control variate, or this one if none pays."""
        if self.solver.lacks_spots:
            # The data's narrow peaks were taken out, to be sampled apart. Try with them left in.
            # A control that fits the data's peaks themselves leaves less noise than sampling them.
            whole = Engine(Solver(self.solver.given), self.seed, self.n_surveyed)
            fitted = whole.with_control(n_walks, tol, most_operations)
            if all(
                fitted.solver.misfit_on(peak) < PLANNING.resolved * whole.solver.misfit_on(peak)
                for peak in self.solver.problem.potential.peaks
            ):
                return fitted
        if tol is not None:
            n_walks = max(n_walks, int(min(self.first_look.typical_deviation / tol, 1e9) ** 2))
        rng = np.random.default_rng(self.seed + _CONTROL_STREAM)
        control = fit_control(
            self.solver.problem,
            n_walks=n_walks,
            steps_per_walk=self.steps_per_walk,
            rng=rng,
            has_tolerance=tol is not None,
            max_operations=most_operations,
        )
        if control is None:
            return self
        engine = Engine(self.solver.with_control(control), self.seed, self.n_surveyed)
        engine.steps_per_walk = self.steps_per_walk
        return engine

    @cached_property
    def without_control(self) -> Engine:
        if self.solver.control is None:
            return self
        return Engine(Solver(self.solver.given, subtract_spots=True), self.seed, self.n_surveyed)

    @property
    def scales(self) -> Scales:
        return self.solver.walker.scales

    @cached_property
    def steps_per_walk(self) -> float:
        return self.without_control.solver.walker.steps_per_walk

    @property
    def walk_cost(self) -> float:
        """The operations of one walk, with the control's."""
        steps = self.steps_per_walk
        control = self.solver.control
        return self.solver.walker.cost(steps) + (control.cost(steps / 4) if control else 0.0)

    @cached_property
    def error_bars(self) -> ErrorBars:
        return ErrorBars(self.solver, self.n_surveyed)

    def max_steps(self, settings: Settings) -> int:
        """The user's limit, or one that no walk reaches unless something is wrong."""
        if settings.max_steps is not None:
            return settings.max_steps
        problem = self.solver.walker.problem
        may_be_long = problem.walls or problem.majorants
        return min((1_000_000 if may_be_long else 10_000) * (problem.dim + 8), 10**9)

    def answer(self, quantity: Value, settings: Settings) -> Answer:
        """The quantity at each of its rows, with its standard error.

        Walks estimate u less the control and less the potential of any concentrated sources. Both
        are added back here.
        """

        def mean_payoffs(other: Value, n_walks: int) -> Floats:
            return self.mean_payoffs(other, settings.replace(n_walks=n_walks))

        quantity = quantity.prepared(mean_payoffs, settings.n_walks)
        radii = self.solver.walker.radii(quantity.points, settings.n_walks)
        counts = np.full(len(radii), settings.n_walks)
        if settings.tol is not None:
            counts = self._plan(quantity, radii, settings, settings.tol)
        tally = self._walk(quantity, counts, settings, _FINAL_STREAM, "walking")
        rows = np.flatnonzero(tally.count == counts)
        if len(rows) < len(counts):
            quantity = quantity.select(rows)
            tally = tally.take(rows)
            radii = radii[rows]
        if not len(rows):
            return Answer(rows, tally.mean, tally.mean, tally, radii, rows)
        value = tally.mean[quantity.reported].copy()
        if self.solver.control is not None:
            value += quantity.of_known(self.solver.control)
        sampling, rounding, features = self._errors(quantity, radii, tally, settings)
        std = np.hypot(sampling, rounding)
        potential = self.solver.problem.potential
        if potential is not None and not quantity.starts_anywhere:
            seed = self._seed_of(_FINAL_STREAM, settings)
            value, std = _add_potential(potential, quantity, (value, std), settings, seed)
        return Answer(rows, value, std, tally, radii, features)

    def mean_payoffs(self, quantity: Value, settings: Settings) -> Floats:
        """Each row's mean payoff, from walks that are independent of the final ones."""
        counts = np.full(len(quantity.points), settings.n_walks)
        return self._walk(quantity, counts, settings, _GUESS_STREAM, "centring").mean[0]

    def _seed_of(self, stream: int, settings: Settings) -> int:
        return (self.seed + _STREAMS_IN_A_REPLICATE * settings.replicate + stream) % 2**64

    def _errors(
        self, quantity: Value, radii: Floats, tally: Tally, settings: Settings
    ) -> tuple[Floats, Floats, Integers]:
        """The reported numbers' errors from sampling and from rounding, and `Answer.features`."""
        bars = self.error_bars
        sensitivity = quantity.sensitivity(self.solver.walker.problem, radii)
        sampling, features = bars.sampling(quantity, radii, tally, sensitivity, settings)
        rounding = bars.rounding(quantity, radii, tally) * sensitivity
        return sampling[quantity.reported], rounding[quantity.reported], features

    def _plan(self, quantity: Value, radii: Floats, settings: Settings, tol: float) -> Integers:
        """The walks that each point needs, from ever larger pilots that are then thrown away.

        A count that depended on the final walks themselves would bias their mean.
        """
        fraction = PLANNING.pilot_fraction
        counts = np.full(len(radii), settings.n_walks)
        rows = np.arange(len(radii))
        pilots = np.full(len(rows), max(PLANNING.smallest_pilot, int(settings.n_walks * fraction)))
        stream = _FIRST_PILOT_STREAM
        while len(rows):
            part = quantity.select(rows)
            tally = self._walk(part, pilots, settings, stream, "planning")
            if (tally.count < pilots).any():  # The call was stopped.
                break
            needed = self._walks_needed(part, radii[rows], tally, settings, tol)
            counts[rows] = np.ceil(np.clip(needed, settings.n_walks, settings.max_walks))
            wanted = counts[rows] * fraction
            is_short = pilots < wanted / 2
            pilots = np.minimum(wanted, pilots / fraction)[is_short].astype(np.int64)
            rows = rows[is_short]
            stream += 1
        return counts

    def _walks_needed(
        self, quantity: Value, radii: Floats, pilot: Tally, settings: Settings, tol: float
    ) -> Floats:
        """n = pilot walks × (std / tol)², or more where the floor of so few walks would count."""
        std, rounding, _ = self._errors(quantity, radii, pilot, settings)
        # No count gets below the rounding error, so none is spent on trying.
        aim = np.maximum(tol, rounding.max(axis=0))
        needed = pilot.count * (np.minimum(std.max(axis=0), 1e9 * aim) / aim) ** 2
        needed *= 1 + np.sqrt(2 / pilot.groups)  # The pilot's own error in the variance.
        # With fewer walks than the pilot had, a floor of payoff / n weighs more than it did there.
        # Then n solves needed / n + (payoff / (n aim))² = 1.
        payoff = 2 * pilot.farthest[quantity.reported].max(axis=0)
        with_floor = needed / 2 + np.hypot(needed / 2, np.minimum(payoff, 1e9 * aim) / aim)
        unseen = PLANNING.floor_in_deviations * self.error_bars.typical_deviation / tol
        return np.maximum(needed, np.minimum(np.maximum(with_floor, unseen), pilot.count))

    def _walk(
        self, quantity: Value, counts: Integers, settings: Settings, stream: int, label: str
    ) -> Tally:
        """Run the walks. If one finds a coefficient above its bound, all start again.

        The bound is then higher, for this call alone.
        """
        broadcast = self._broadcast
        while True:
            try:
                return self._run(broadcast, quantity, counts, settings, stream, label)
            except BoundTooLowError as error:
                broadcast = Broadcast(broadcast.value.raised_at(error.point))

    def _run(
        self,
        broadcast: Broadcast,
        quantity: Value,
        counts: Integers,
        settings: Settings,
        stream: int,
        label: str,
    ) -> Tally:
        dim = quantity.points.shape[1]
        sizes = np.ones_like(counts)
        # Walks run in quasi-random groups of these sizes, and 1 means independent walks. Groups
        # gain nothing on a control's misfit, which oscillates. Beside walls they could take the
        # error below the bias of the mirror step.
        walker = self.solver.walker
        if settings.variance_reduction and self.solver.control is None and not walker.problem.walls:
            sizes = quasi_group_sizes(counts, dim)
        seed = self._seed_of(stream, settings)
        limits = settings.shell, self.max_steps(settings)
        batches = (
            Batch(quantity.select(span.rows), span, counts[span.rows], seed, *limits)
            for span in split_walks(
                counts,
                sizes,
                dim,
                self.steps_per_walk,
                quantity.has_own_starts,
                walker.fewest_walks,
            )
        )
        cost = counts.sum() * self.walk_cost
        tally = Tally.empty(quantity.n_samples, len(counts))
        with (
            suppress(StoppedError),
            progress_bar(settings.verbose, int(counts.sum()), label) as report,
            run_in_order(
                run_batch, broadcast, batches, settings.n_jobs, settings.should_stop, cost
            ) as results,
        ):
            for first, part in results:
                if isinstance(part, BoundTooLowError):
                    raise part
                tally.absorb(first, part)
                report(int(part.count.sum()))
        return tally


def _add_potential(
    potential: Potential,
    quantity: Value,
    estimate: tuple[Floats, Floats],
    settings: Settings,
    seed: int,
) -> tuple[Floats, Floats]:
    """The value and standard error of the quantity, from those for the remainder."""
    value, std = estimate
    exact, random = potential.split(np.random.default_rng(point_keys(seed, quantity.points[:1])))
    known = quantity.of_known(exact).reshape(value.shape)
    if potential.is_random:
        fewest = np.full(value.shape[1], PLANNING.smallest_pilot)
        counts = np.maximum(fewest, settings.n_walks)
        if settings.tol is not None:
            pilot = _drawn(random, quantity, fewest)[1].max(axis=0)
            needed = fewest * (pilot / (PLANNING.potential_fraction * settings.tol)) ** 2
            counts = np.maximum(counts, np.minimum(needed, settings.max_walks).astype(np.int64))
        mean, noise = _drawn(random, quantity, counts)
        known += mean
        std = np.hypot(std, noise)
    rounding = potential.accuracy * (np.abs(known) + np.abs(value)).max(axis=0)
    return value + known, np.hypot(std, rounding)


def _drawn(random: Potential, quantity: Value, counts: Integers) -> tuple[Floats, Floats]:
    """The mean of so many estimates for each row, and its standard error."""
    ends = np.cumsum(counts)
    tally = None
    for start in range(0, ends[-1], _DRAWS_IN_A_BLOCK):
        draws = np.arange(start, min(start + _DRAWS_IN_A_BLOCK, ends[-1]))
        rows = np.searchsorted(ends, draws, side="right")
        samples = np.array(quantity.select(rows).of_known(random), order="C", ndmin=2)
        tally = tally or Tally.empty(len(samples), len(counts))
        tally.absorb(rows[0], Tally.of(np.bincount(rows - rows[0]), samples, draws, []))
    assert tally is not None
    return tally.mean, tally.standard_error
