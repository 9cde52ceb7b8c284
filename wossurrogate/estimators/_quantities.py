"""What is estimated. A quantity says where walks start and how their payoffs are weighted."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from .._arguments import Floats, Integers
from ..walks import BoundTooLowError, WalkProblem, Walks
from ._batches import WalkRange
from ._solver import Solver
from ._tally import Tally

if TYPE_CHECKING:
    from ..controls import ControlVariate

# A gradient's guess of the payoff takes this share of the walks, within these limits.
_GUESS_SHARE = 1 / 16
_GUESS_WALKS = (16, 4096)
# A step of radius R goes against the drift with a chance of exp(-2 × speed × R): none beyond this.
_AGAINST_DRIFT = 20.0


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

    def of_control(self, control: ControlVariate) -> Floats:
        """The control variate's share of the reported numbers."""
        return control(self.points)

    def sensitivity(self, problem: WalkProblem, radii: Floats) -> Floats:
        """How far an error in the payoff moves each of the samples."""
        return np.ones((1, 1))

    def _walks(self, solver: Solver, batch: Batch, **options: Any) -> Walks:
        span = batch.span
        walker = solver.walker
        starts = walker.starts(self.points, batch.seed, batch.planned, batch.shell)
        options |= {"skipped": span.skipped, "group_sizes": span.group_sizes}
        return walker.run(starts, span.counts, batch.max_steps, **options)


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
        few = int(np.clip(n_walks * _GUESS_SHARE, *_GUESS_WALKS))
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

    def of_control(self, control: ControlVariate) -> Floats:
        return control.gradient(self.points).T

    def sensitivity(self, problem: WalkProblem, radii: Floats) -> Floats:
        stretch = np.linalg.norm(problem.geometry.frame.inverse, axis=1)[:, None]
        inverse_length = 1 / np.minimum(radii, math.sqrt(problem.horizon))
        scale = math.sqrt(problem.dim) * inverse_length + math.sqrt(2 * abs(problem.killing))
        # A rare first step against the drift weighs twice its speed, if any step can be one.
        scale += np.minimum(2 * problem.speed, _AGAINST_DRIFT * inverse_length)
        if problem.majorants is not None:
            scale += math.sqrt(problem.dim) * problem.majorants.largest_rate
        return np.vstack([np.ones(len(radii)), stretch * scale])
