"""The training loop: batches, the learning rate, and the choice of the weights to keep."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from joblib import cpu_count

from .._arguments import Floats, brief
from ..estimators import worker_count
from ..networks import ReluNetwork
from ._deadline import Deadline
from ._fit import History
from ._hyperparameters import Hyperparameters
from ._learner import Check, Learner
from ._scaling import Scaling, diverged, has_linear_term, refuse_overflow, scaled_directions
from ._training_plan import TrainingPlan

_PEAK_RATE = 2e-2
_WARM_UP_STEPS = 50
_FEWEST_STEPS = 20
_N_CHECKS = 50
_MOST_STEPS_PER_DRAW = 200
# The clock takes over the schedule once the steps lag this share of the time behind it.
_LAG = 0.05
# A second thread pays for itself above this many multiplications in a forward pass.
_PRODUCTS_PER_THREAD = 8_000_000


class Trainer:
    """Fits a network to rows that may grow, and be weighted anew, between checks."""

    def __init__(
        self,
        points: Floats,
        values: Floats,
        sizes: TrainingPlan,
        settings: Hyperparameters,
        rng: np.random.Generator,
        weights: Floats | None,
        directions: Floats,
    ) -> None:
        self._rng = rng
        self._sizes = sizes
        self._verbose = settings.verbose
        self._device = checked_device(settings.device)
        self.weigh(np.ones(len(points)) if weights is None else weights)
        rows = slice(None) if weights is None else self._systematic_rows(len(points), 0.5)
        self._scaling = Scaling.of(points[rows], values[rows], has_linear_term(sizes.hidden))
        self._table = self._as_table(points, values)
        scaled = scaled_directions(directions, self._scaling.stretch)
        self.learner = Learner(sizes, self._table, scaled, rng)
        useful = len(self.learner.average) * sizes.batch // _PRODUCTS_PER_THREAD + 1
        self._n_threads = min(worker_count(settings.n_jobs), cpu_count(), useful)

    def add(self, points: Floats, values: Floats) -> None:
        """Append rows. They are drawn once `weigh` has given them weights."""
        self._table = torch.cat([self._table, self._as_table(points, values)])

    def weigh(self, weights: Floats) -> None:
        """Set how often each row is drawn, relative to the others."""
        self._cumulative = np.cumsum(weights / weights.max())

    def validate_on(self, points: Floats, values: Floats, weights: Floats) -> None:
        weights = weights / weights.max()
        self._validation = self._as_table(points, values), weights / weights.sum()

    def errors(self, rows: np.ndarray) -> Floats:
        """The present error at these training rows, in the units of u."""
        with torch.autocast(self._device.type, enabled=False):
            return self._scaling.size * self.learner.errors(self._table[rows])

    def network(self) -> ReluNetwork:
        weights, biases = self._scaling.layers(*self.learner.kept_arrays())
        refuse_overflow(*weights, *biases)
        return ReluNetwork(weights, biases)

    def history(self) -> History:
        unit = self._scaling.size * self._scaling.size
        checks = self.learner.checks
        return History(
            [check.n_steps for check in checks],
            [unit * check.training_loss for check in checks],
            [unit * check.validation_loss for check in checks],
        )

    def train(self, n_steps: int, deadline: Deadline) -> Iterator[float]:
        """Take the learning rate up and down to zero, yielding the progress at each check.

        Later calls are gentler.
        """
        from tqdm.auto import tqdm

        peak = _PEAK_RATE / (2 if self.learner.n_steps else 1)
        step = 0
        progress = 0.0
        lowest = math.inf
        checks = 0
        losses = []
        n_checks = max(min(_N_CHECKS, n_steps // _FEWEST_STEPS), 1)
        batches = self._batches(min(n_steps // n_checks, _MOST_STEPS_PER_DRAW))
        bar = tqdm(total=n_steps, desc="training", unit=" steps", disable=not self._verbose)
        # The caller may have asked torch for half precision, which the buffers here do not have.
        with bar, _threads(self._n_threads), torch.autocast(self._device.type, enabled=False):
            while progress < 1:
                step += 1
                rate = peak * min(step / min(_WARM_UP_STEPS, n_steps / 4), 1) * (1 - progress)
                losses.append(self.learner.step(next(batches), rate, memory=max(step / 50, 1)))
                by_clock = (deadline.share_used() - _LAG) / (1 - _LAG)
                progress = max(step / n_steps, min(by_clock, step / _FEWEST_STEPS))
                if progress * n_checks >= checks + 1:
                    checks = int(progress * n_checks)
                    lowest = self._check(float(torch.stack(losses).mean()), lowest)
                    bar.update(len(losses))
                    losses = []
                    yield progress

    def _check(self, squared_errors: float, lowest: float) -> float:
        """Record the losses, keep the weights unless they overfit, and return the lowest loss."""
        learner = self.learner
        (table, weights) = self._validation
        if not (math.isfinite(squared_errors) and learner.average.isfinite().all()):
            raise diverged(f"the loss is {squared_errors} after {learner.n_steps} steps")
        loss = float(np.sum(weights * learner.errors(table) ** 2))
        # Later weights win a near tie, which noise in the validation labels would decide.
        if not loss > lowest * (1 + min(len(weights) ** -0.5, 0.1)):
            learner.keep()
        learner.checks.append(Check(learner.n_steps, squared_errors / self._sizes.batch, loss))
        return min(loss, lowest)

    def _batches(self, steps_per_draw: int) -> Iterator[torch.Tensor]:
        """Systematic sampling: each draw holds every row about as often as its weight asks."""
        n = steps_per_draw * self._sizes.batch
        while True:
            rows = self._rng.permutation(self._systematic_rows(n, self._rng.random()))
            for batch in torch.from_numpy(rows).to(self._device).split(self._sizes.batch):
                yield self._table.index_select(0, batch)

    def _systematic_rows(self, n: int, offset: float) -> np.ndarray:
        """n rows, each about as often as its weight asks, for an offset in [0, 1)."""
        marks = (np.arange(n) + offset) * (self._cumulative[-1] / n)
        return np.searchsorted(self._cumulative[:-1], marks, "right")

    def _as_table(self, points: Floats, values: Floats) -> torch.Tensor:
        refuse_overflow(table := self._scaling.table(points, values))
        return torch.tensor(table, device=self._device)


def checked_device(device: object) -> torch.device:
    try:
        found = torch.device(device)  # type: ignore[call-overload]
        torch.zeros(1, device=found).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device must be one that this torch can use, such as 'cpu'; got {brief(device)} "
            f"({str(error).splitlines()[0][:200]})."
        ) from None
    return found


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
