"""Turns walks into payoffs: all that a worker needs, and the work of one batch."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel
from ..problems import EllipticProblem, ExitFunctional, Problem, data_of
from ..sampling import Stream, point_keys
from ..walks import FirstStep, Lanes, Samples, SourceNeed, SphereLaw, TimedLaw, Walks, walk_problem
from ._batches import Cut
from ._parallel import Interruption
from ._tally import Tally

if TYPE_CHECKING:
    from ..controls import Control


class Batch(NamedTuple):
    """Some walks from some points. `centres` are guesses of the payoff, given for a gradient."""

    cut: Cut
    points: Floats
    shells: Floats
    centres: Floats | None
    seed: int
    max_steps: int


class Solver:
    """A problem less its control variate v: walks estimate u - v."""

    def __init__(self, problem: Problem, control: Control | None = None) -> None:
        self.problem, self.control = problem, control
        #: The source that is left for the walks, if it is the same everywhere.
        self.constant_source = data_of(problem).source.constant
        if control is not None and control.covers_source:
            self.constant_source = 0.0
        elif control is not None and control.source is not None:
            self.constant_source = None

    @cached_property
    def law(self) -> SphereLaw | TimedLaw:
        need: SourceNeed = "time" if self.constant_source else "nothing"
        kind = TimedLaw if isinstance(self.problem, ExitFunctional) else SphereLaw
        return kind(walk_problem(self.problem), "points" if self.constant_source is None else need)

    def radii(self, position: Floats) -> Floats:
        """The radius of the first sphere around each lane."""
        radius = np.empty(position.shape[1])
        walk_problem(self.problem).geometry.radius(position, len(radius), radius)
        return np.maximum(radius, 0.0, out=radius)

    def starts(self, points: Floats, shells: Floats, seed: int) -> Lanes:
        position = walk_problem(self.problem).geometry.frame.to_lanes(points)
        return self.law.starts(position, self.radii(position), shells, point_keys(seed, points))

    def field(self, samples: Samples) -> Floats:
        """The data at the samples, less the control variate's share."""
        problem, control, points = self.problem, self.control, samples.points
        if samples.field == "source" and self.constant_source is not None:
            return np.full(len(samples.walks), self.constant_source)
        assert points is not None
        # The control goes first, as a user's function may write on its argument.
        if samples.field == "boundary":
            assert samples.parts is not None
            known = None if control is None else control(points)
            values = data_of(problem).boundary(points, samples.parts, samples.times)
        elif samples.field == "source":
            known = None if control is None or control.source is None else control.source(points)
            values = data_of(problem).source(points, samples.times)
        else:
            assert isinstance(problem, ExitFunctional)
            known, values = None, data_of(problem).terminal(points)
        return values if known is None else values - known

    def run(self, batch: Batch, interruption: Interruption) -> tuple[int, Tally]:
        """The batch's first point, and the statistics of its walks."""
        cut, geometry = batch.cut, walk_problem(self.problem).geometry
        counts = cut.counts.copy()
        starts = self.starts(batch.points, batch.shells, batch.seed)
        stream = Stream(starts.words, counts, cut.skipped, cut.group_sizes)
        launches = counts
        if batch.centres is not None:
            starts = _one_start_per_walk(starts, counts)
            launches = np.ones(starts.n, np.int64)
            stream.draw(stream.counters, starts.n, starts.words)
            first_step = self.law.first_step(starts)
            geometry.radius(starts.position, starts.n, starts.radius)
        walks = Walks(
            geometry, self.law, starts, launches, batch.max_steps, interruption.check, stream
        )
        payoffs, paid = self.pay(walks)
        samples = payoffs[None]
        if batch.centres is not None:
            gradients = self._gradients(first_step, payoffs, np.repeat(batch.centres, counts))
            samples = np.vstack([samples, gradients])
        tally = Tally.of(counts, samples, paid, walks.steps, walks.truncated, cut.group_sizes)
        return cut.points.start, tally

    def pay(self, walks: Walks) -> tuple[Floats, Floats | None]:
        """Each walk's payoff and, if there is a source, that payoff without it."""
        paid = np.empty(len(walks.steps))
        earned = None if self.constant_source == 0 else np.zeros(len(paid))
        for samples in walks:
            if not len(samples.walks):
                continue
            values = self.field(samples)
            if samples.field == "source":
                _add_products(earned, samples.walks, samples.weights, values)
            else:
                weights = samples.weights
                _assign(paid, samples.walks, values if weights is None else values * weights)
        return (paid, None) if earned is None else (np.add(earned, paid, out=earned), paid)

    def _gradients(self, step: FirstStep, payoffs: Floats, centres: Floats) -> Floats:
        """Each walk's estimate of the gradient in the user's coordinates, of shape (d, n)."""
        whitened, source = walk_problem(self.problem), step.source
        gradients = step.exit_factor * (payoffs - step.survival * centres)
        # With a constant source and no drift this term has mean zero.
        if (self.constant_source is None or whitened.speed > 0) and len(source.walks):
            assert source.weights is not None
            rates = self.field(source) - self.problem.killing * centres[source.walks]
            terms = np.zeros(len(payoffs))
            terms[source.walks] = source.weights * rates
            gradients += step.source_factor * terms
        frame = whitened.geometry.frame
        return gradients if frame.is_isotropic else np.einsum("ij,jn->in", frame.inverse, gradients)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (self.problem, None if self.control is None else self.control.to_state())


def rebuild(problem: Problem, control_state: dict[str, Any] | None) -> Solver:
    if control_state is None:
        return Solver(problem)
    from ..controls import Control

    assert isinstance(problem, EllipticProblem)
    return Solver(problem, Control.from_state(problem, control_state))


def _one_start_per_walk(starts: Lanes, counts: Integers) -> Lanes:
    n = int(counts.sum())
    lanes = starts.blank(n)
    lanes.n, lanes.state[:, :n] = n, np.repeat(starts.state[:, : starts.n], counts, axis=1)
    return lanes


@kernel
def _assign(totals: Floats, walks: Integers, values: Floats) -> None:
    for i in range(len(walks)):
        totals[walks[i]] = values[i]


@kernel
def _add_products(totals: Floats, walks: Integers, weights: Floats, values: Floats) -> None:
    for i in range(len(walks)):
        totals[walks[i]] += weights[i] * values[i]
