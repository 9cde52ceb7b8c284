"""Runs the walks that some interior points need, and turns them into values and error bars."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..problems import EllipticProblem, Problem
from ..sampling import quasi_group_sizes
from ..walks import walk_problem
from ._batches import cut_walks
from ._error_bars import ErrorBars
from ._parallel import Shipment, progress_bar, run_in_order
from ._scales import Scales
from ._settings import Settings
from ._solver import Batch, Solver
from ._survey import FEWEST_POINTS, MOST_POINTS
from ._tally import Tally

# A pilot has at least this share of the walks that it plans, so it has seen their rare events.
_PILOT_SHARE = 1 / 16
_SMALLEST_PILOT = 256
# The survey of the data meets rarer features than the walks of a point do.
_SURVEYED_PER_WALK = 16
# Added to the seed, these give streams that are independent of the final walks.
_CENTRE_STREAM, _CONTROL_STREAM, _FIRST_PILOT_STREAM = 1, 2, 3


class Request(NamedTuple):
    """Interior points, the radii of their first spheres, and payoff guesses for a gradient."""

    points: Floats
    radii: Floats
    centres: Floats | None

    def select(self, rows: slice | Integers) -> Request:
        centres = None if self.centres is None else self.centres[rows]
        return Request(self.points[rows], self.radii[rows], centres)


class Answer(NamedTuple):
    """Arrays of shape (1, n) for values and (d, n) for gradients, with the walks behind them."""

    value: Floats
    std: Floats
    tally: Tally
    radii: Floats


class Engine:
    """Everything that `fit` sets up. Parts are built on first use, so loading calls no field."""

    def __init__(self, solver: Solver, seed: int, n_surveyed: int) -> None:
        self.solver, self._seed, self._shipment = solver, seed, Shipment(solver)
        self.n_surveyed = n_surveyed

    @classmethod
    def set_up(cls, problem: Problem, seed: int, settings: Settings) -> Engine:
        wanted = MOST_POINTS if settings.tol else _SURVEYED_PER_WALK * settings.n_walks
        engine = cls(Solver(problem), seed, min(wanted, MOST_POINTS))
        if settings.variance_reduction and isinstance(problem, EllipticProblem):
            engine = engine._with_control(problem, settings)
        # Both are made now, so that a fault in the user's functions shows in `fit`.
        _ = engine.scales.steps_per_walk, engine.error_bars
        return engine

    def _with_control(self, problem: EllipticProblem, settings: Settings) -> Engine:
        """An engine with the best control variate, or this one if none pays."""
        from ..controls import fit_control

        error_bars = ErrorBars(self.solver, self.scales, FEWEST_POINTS)
        if error_bars.looks_constant:
            return self
        n_walks = settings.n_walks
        if settings.tol is not None:
            n_walks = max(n_walks, int(min(error_bars.typical_deviation / settings.tol, 1e9) ** 2))
        rng = np.random.default_rng(self._seed + _CONTROL_STREAM)
        control = fit_control(
            problem,
            n_walks=n_walks,
            steps_per_walk=self.scales.steps_per_walk,
            rng=rng,
            has_tolerance=settings.tol is not None,
        )
        if control is None:
            return self
        engine = Engine(Solver(problem, control), self._seed, self.n_surveyed)
        engine.scales = self.scales
        return engine

    @cached_property
    def without_control(self) -> Engine:
        if self.solver.control is None:
            return self
        return Engine(Solver(self.solver.problem), self._seed, self.n_surveyed)

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.solver.problem)

    @cached_property
    def error_bars(self) -> ErrorBars:
        return ErrorBars(self.solver, self.scales, self.n_surveyed)

    def answer(self, points: Floats, settings: Settings, gradient: bool) -> Answer:
        """The solution or its gradient at a block of interior points."""
        frame, control = walk_problem(self.solver.problem).geometry.frame, self.solver.control
        request = Request(points, self.solver.radii(frame.to_lanes(points)), None)
        counts = np.full(len(points), settings.n_walks)
        if gradient:
            few = np.full(len(points), min(max(settings.n_walks // 16, 16), 4096))
            guesses = self._walk(request, few, settings, _CENTRE_STREAM, "centring")
            request = request._replace(centres=guesses.mean[0])
        if settings.tol is not None:
            counts = self._plan(request, settings, settings.tol)
        tally = self._walk(request, counts, settings, 0, "walking")

        sampling = self.error_bars.sampling(points, request.radii, tally)
        std = np.hypot(sampling, self.error_bars.rounding(request.radii, tally))
        wanted = slice(int(gradient), None)
        value = tally.mean[wanted].copy()
        if control is not None:
            value += control.gradient(points).T if gradient else control(points)
        return Answer(value, std[wanted], tally, request.radii)

    def _plan(self, request: Request, settings: Settings, tol: float) -> Integers:
        """The walks that each point needs, from pilots that are then thrown away.

        A count that depended on the final walks themselves would bias their mean.
        """
        n_points, wanted = len(request.points), slice(int(request.centres is not None), None)
        counts, rows = np.empty(n_points, np.int64), np.arange(n_points)
        pilots = np.full(n_points, max(_SMALLEST_PILOT, int(settings.n_walks * _PILOT_SHARE)))
        stream = _FIRST_PILOT_STREAM
        while len(rows):
            part = request.select(rows)
            tally = self._walk(part, pilots, settings, stream, "planning")
            std = self.error_bars.sampling(part.points, part.radii, tally)[wanted].max(axis=0)
            # No count gets below the rounding error, so none is spent on trying.
            aim = np.maximum(tol, self.error_bars.rounding(part.radii, tally)[wanted].max(axis=0))
            needed = pilots * (np.minimum(std, 1e9 * aim) / aim) ** 2
            needed *= 1 + np.sqrt(2 / tally.groups)  # The pilot's own error in the variance.
            # With fewer walks than the pilot, the floor for what they miss may itself exceed tol.
            least = np.minimum(pilots, 4 * self.error_bars.typical_deviation / tol)
            needed = np.maximum(needed, least)
            counts[rows] = np.ceil(np.clip(needed, settings.n_walks, settings.max_walks))
            enough = counts[rows] * _PILOT_SHARE
            again = pilots < enough / 2
            pilots = np.minimum(enough, pilots / _PILOT_SHARE)[again].astype(np.int64)
            rows, stream = rows[again], stream + 1
        return counts

    def _walk(
        self, request: Request, counts: Integers, settings: Settings, stream: int, label: str
    ) -> Tally:
        dim, gradient = request.points.shape[1], request.centres is not None
        shells = self.scales.shells(request.radii, counts, settings.shell)
        sizes = np.ones_like(counts)
        # What a control leaves over oscillates, and even spacing gains no more than it costs.
        if settings.variance_reduction and self.solver.control is None:
            sizes = quasi_group_sizes(counts, dim)
        cuts = cut_walks(counts, sizes, dim, self.scales.steps_per_walk, own_starts=gradient)
        batches = (
            Batch(
                cut,
                request.points[cut.points],
                shells[cut.points],
                request.select(cut.points).centres,
                self._seed + stream,
                settings.max_steps,
            )
            for cut in cuts
        )
        tally = Tally.empty(1 + dim * gradient, len(counts))
        with (
            progress_bar(settings.verbose, int(counts.sum()), label) as report,
            run_in_order(Solver.run, self._shipment, batches, settings.n_jobs) as results,
        ):
            for first, part in results:
                tally.absorb(first, part)
                report(int(part.count.sum()))
        return tally
