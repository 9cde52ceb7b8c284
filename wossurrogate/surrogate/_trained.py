"""Trains a dense ReLU network by stochastic gradient descent. Importing this module imports torch.

The network is float32 tensors, with the backward pass written out: on networks this small,
autograd's bookkeeping and fresh buffers would cost more than the sums. What is validated and kept
is a running average of the weights, which carries less of the batches' noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from joblib import cpu_count
from sklearn.utils import gen_batches

from .._arguments import Floats, Integers, brief
from ..estimators import worker_count
from ..networks import ReluNetwork
from ._fit import Candidate, History, StagingRule
from ._labeller import Labeller
from ._labels import Labels, diverged, refuse_overflow, root_mean_square
from ._points import LOW_DIMENSION
from ._settings import Deadline, Hyperparameters
from ._soap import Soap, matrices
from ._sources import LabelBudget, RowSource


@dataclass(frozen=True)
class TrainingPlan:
    hidden: tuple[int, ...]
    batch: int
    n_steps: int
    #: The peak of the learning rate, and a further factor on that of the first layer.
    rate: float
    first_factor: float
    #: The rate rises over this many steps, while SOAP learns its bases, and then falls to 0.
    warm_up: int = 50
    #: Validation looks this many times, at least `fewest_steps` apart.
    n_checks: int = 50
    fewest_steps: int = 20
    #: At these fractions of a stage, this fraction of its labels go where the error is largest.
    refinements: tuple[float, ...] = (0.15, 0.3, 0.45, 0.6)
    refined: float = 0.06
    #: A second thread pays for itself above this many multiplications in a forward pass.
    products_per_thread: int = 8_000_000

    @classmethod
    def of(
        cls, settings: Hyperparameters, dim: int, n_parameters: int = 0, n_rows: int | None = None
    ) -> TrainingPlan:
        """For this many training rows, or for a problem, which has as many as are wanted."""
        # Few dimensions need depth, for corners and layers; many need kinks along every direction.
        hidden: tuple[int, ...]
        n_columns = dim + n_parameters
        if dim <= LOW_DIMENSION:
            hidden = (64, 64, 64)
            batch = 512
            n_steps = 4000 * min(max(n_columns, 2), 6)
        else:
            hidden = (min(26 * n_columns, 768), 32, 32)
            batch = 1024
            n_steps = int(np.clip(60_000 / n_columns**0.5, 6000, 2000 * n_columns))
        if n_rows is not None:
            hidden = (min(hidden[0], max(n_rows // 20, 64)), *hidden[1:])
            batch = int(np.clip(n_rows // 4, 32, batch))
            n_steps = int(np.clip(30 * n_rows**0.5, 300, n_steps))
        hidden = settings.hidden_layer_sizes or hidden
        n_steps = settings.max_iter or n_steps
        # Each step moves every weight by about the rate, so layers with many inputs need less.
        n_weights = np.median(np.multiply(hidden, (n_columns, *hidden[:-1])))
        rate = 2e-2 * min(1.0, 64 / math.sqrt(n_weights))
        # With many inputs gradient noise adds up in each unit, but a short run needs large steps.
        damping = float(np.clip(max(15 / n_columns, (300 / n_steps) ** 0.5), 0.3, 1))
        return cls(hidden, batch, n_steps, rate * damping, damping)

    @property
    def effort(self) -> float:
        """Relative to a default training, whose batches hold four million rows in all."""
        return min(self.n_steps * self.batch / 4e6, 1.0)

    @property
    def has_linear_term(self) -> bool:
        """A linear term rides through the layers on two units, which narrow ones cannot spare."""
        return min(self.hidden) >= 8

    def budget(self, labeller: Labeller) -> LabelBudget:
        """A short training has no use for many labels, nor the accuracy to need precise ones."""
        n_drawn = self.n_steps * self.batch
        is_large = labeller.dim > LOW_DIMENSION or labeller.n_parameters > 0
        n_interior = min(max(n_drawn // 50, 500), 100_000 if is_large else 20_000)
        most_boundary = (20_000 if is_large else 10_000) * labeller.dim
        return LabelBudget(
            seconds=self.effort * (90 if is_large else 20),
            report_seconds=25 if is_large else 8,
            n_interior=(n_interior, n_interior),
            n_boundary=min(max(n_drawn // 20, 256), most_boundary),
            fewest_walks=16,
            finest=3e-4,
            coarsest=math.inf,
            refined=(self.refined, self.refined),
            growth=2,
        )


class Scaling(NamedTuple):
    """With z = (x − centre) × stretch, u = level + slope·z + size × (the fitted function of z)."""

    centre: Floats
    stretch: Floats
    level: float
    slope: Floats
    size: float

    @classmethod
    def of(cls, labels: Labels, linear: bool) -> Scaling:
        """Means of 0 and variances of 1. The slope is fitted if `linear`, and otherwise 0."""
        points = labels.points
        refuse_overflow(np.abs(points).sum(axis=0), np.abs(labels.values).sum())
        sample = labels.take(slice(None, None, len(labels) // 50_000 + 1))
        centre = sample.points.mean(axis=0)
        level = float(sample.values.mean())
        spread = np.array([root_mean_square(column - column.mean()) for column in points.T])
        varies = np.ptp(points, axis=0) > 0
        stretch = np.divide(1.0, spread, out=np.zeros_like(spread), where=varies)
        slope = np.zeros(len(centre))
        if linear and len(points) >= 2 * len(centre):
            inputs = (sample.points - centre) * stretch
            slope = np.linalg.lstsq(inputs, sample.values - level, rcond=1e-6)[0]
        trend = points @ (slope * stretch) - centre @ (slope * stretch)
        return cls(centre, stretch, level, slope, root_mean_square(labels.values - level - trend))

    def scaled_directions(self, directions: Floats) -> Floats:
        """Unit rows w such that w·z is a multiple of direction·x, up to a constant."""
        rows = directions / np.where(self.stretch > 0, self.stretch, np.inf)
        return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


class TrainedLearner:
    """A `Learner`. Half of its first layer starts along any `directions`, given as rows."""

    method = "train"
    rule = StagingRule(7, greatest_gain=3.0, least_gain=0.05, patience=2, fewest_stages=3)

    def __init__(
        self,
        plan: TrainingPlan,
        directions: Floats,
        settings: Hyperparameters,
        rng: np.random.Generator,
    ) -> None:
        self.history = History()
        self._plan = plan
        self._directions = directions
        self._settings = settings
        self._rng = rng
        self._device = checked_device(settings.device)
        self._n_stages = 0

    def improve(self, source: RowSource, target: float | None, deadline: Deadline) -> Candidate:
        """Towards a target, the steps start at a quarter of the plan's, and double each stage."""
        source.extend(deadline.part(0.25), len(self._plan.refinements) * self._plan.refined)
        if not self._n_stages:
            self._start(source)
        n_steps = self._plan.n_steps
        if target is not None and self._settings.max_iter is None:
            n_steps = n_steps // 4 * 2**self._n_stages
        self._take_rows(source)
        due = list(self._plan.refinements)
        for progress in self._train(source, n_steps, deadline.part(1)):
            while due and progress >= due[0] and deadline.left():
                del due[0]
                source.refine(self._network(), deadline.part(0.03))
            self._take_rows(source)
        self._n_stages += 1
        network = self._network()
        return Candidate(network, lambda: network)

    def _start(self, source: RowSource) -> None:
        plan = self._plan
        rows = source.rows
        if source.weights is not None:  # Rows of next to no weight must not set the units.
            rows = rows.take(_systematic_rows(source.weights, len(rows), 0.5))
        self._scaling = Scaling.of(rows, plan.has_linear_term)
        self._table = self._as_table(source.rows)
        directions = self._scaling.scaled_directions(self._directions)
        self._model = DenseModel(plan, self._table, directions, self._rng)
        self._optimiser = Soap(self._model.weights, self._model.gradient, self._model.shapes)
        self._average = self._model.weights.clone()
        self._kept = self._model.weights.clone()

    def _take_rows(self, source: RowSource) -> None:
        """Append the source's new rows, and ask how often to draw each."""
        if len(source.rows) > len(self._table):
            new = source.rows.take(slice(len(self._table), None))
            self._table = torch.cat([self._table, self._as_table(new)])
        self._frequencies = source.frequencies(self._network())

    def _train(self, source: RowSource, n_steps: int, deadline: Deadline) -> Iterator[float]:
        """Take the learning rate up and down to zero, yielding the progress at each check."""
        from tqdm.auto import tqdm

        plan = self._plan
        peak = plan.rate / 2 if self._n_stages else plan.rate
        n_checks = max(min(plan.n_checks, n_steps // plan.fewest_steps), 1)
        batches = self._batches(min(n_steps // n_checks, 200))
        validation = self._as_table(source.validation)
        step = n_checked = 0
        progress = 0.0
        lowest = math.inf
        losses = []
        hidden = not self._settings.verbose
        with (
            tqdm(total=n_steps, desc="training", unit=" steps", disable=hidden) as bar,
            self._torch(),
        ):
            while progress < 1:
                step += 1
                errors = self._model.backpropagate(next(batches))
                losses.append(errors @ errors)
                rate = peak * min(step / min(plan.warm_up, n_steps / 4), 1) * (1 - progress)
                self._optimiser.step(rate, plan.first_factor)
                self._average.lerp_(self._model.weights, min(50 / step, 1))
                # The clock takes over the schedule once the steps lag 5% of the time behind it.
                by_clock = (deadline.fraction_used() - 0.05) / 0.95
                progress = max(step / n_steps, min(by_clock, step / plan.fewest_steps))
                if progress * n_checks >= n_checked + 1:
                    n_checked = int(progress * n_checks)
                    lowest = self._check(losses, validation, source.validation_weights, lowest)
                    bar.update(len(losses))
                    losses = []
                    yield progress

    def _check(
        self, losses: list[torch.Tensor], validation: torch.Tensor, weights: Floats, lowest: float
    ) -> float:
        """Record the losses, keep the weights unless they overfit, and return the lowest loss."""
        training = float(torch.stack(losses).mean()) / self._plan.batch
        if not (math.isfinite(training) and self._average.isfinite().all()):
            raise diverged(
                f"the loss is {training} after {self.history.n_steps + len(losses)} steps"
            )
        loss = float(
            np.average(self._model.errors(self._average, validation) ** 2, weights=weights)
        )
        # Later weights win a near tie, which noise in the validation labels would decide.
        if not loss > lowest * (1 + min(len(weights) ** -0.5, 0.1)):
            self._kept.copy_(self._average)
        unit = self._scaling.size * self._scaling.size
        self.history.note(len(losses), unit * training, unit * loss)
        return min(loss, lowest)

    def _batches(self, steps_per_draw: int) -> Iterator[torch.Tensor]:
        n = steps_per_draw * self._plan.batch
        while True:
            rows = self._rng.permutation(_systematic_rows(self._frequencies, n, self._rng.random()))
            for batch in torch.from_numpy(rows).to(self._device).split(self._plan.batch):
                yield self._table.index_select(0, batch)

    def _as_table(self, labels: Labels) -> torch.Tensor:
        """Rows of z, then 1 for the biases, then the value to be learned."""
        centre, stretch, level, slope, size = self._scaling
        table = np.ones((len(labels), len(centre) + 2), np.float32)
        for rows in gen_batches(len(labels), 50_000):
            table[rows, :-2] = inputs = (labels.points[rows] - centre) * stretch
            table[rows, -1] = (labels.values[rows] - level - inputs @ slope) / (size or 1)
        refuse_overflow(table)
        return torch.tensor(table, device=self._device)

    def _network(self) -> ReluNetwork:
        """The weights that were kept, from raw x to raw u."""
        centre, stretch, level, slope, size = self._scaling
        layers = [
            layer.numpy() for layer in matrices(self._kept.cpu().double(), self._model.shapes)
        ]
        depth = len(self._plan.hidden) + 1
        weights = [layer[:, :-1] for layer in layers[:depth]]
        biases = [layer[:, -1] for layer in layers[:depth]]
        weights[-1] = size * weights[-1]
        biases[-1] = size * biases[-1] + level
        if self._plan.has_linear_term:
            _pass_linear_term(weights, biases, slope + size * layers[-1][0, :-1])
            biases[-1] += size * layers[-1][0, -1]
        weights[0] = weights[0] * stretch
        biases[0] = biases[0] - weights[0] @ centre
        refuse_overflow(*weights, *biases)
        return ReluNetwork(weights, biases)

    @contextmanager
    def _torch(self) -> Iterator[None]:
        """Our own thread count, and no half precision, whatever the caller has asked of torch."""
        useful = len(self._kept) * self._plan.batch // self._plan.products_per_thread + 1
        before = torch.get_num_threads()
        torch.set_num_threads(min(worker_count(self._settings.n_jobs), cpu_count(), useful))
        try:
            with torch.autocast(self._device.type, enabled=False):
                yield
        finally:
            torch.set_num_threads(before)


def _systematic_rows(weights: Floats, n: int, offset: float) -> Integers:
    """n rows, each about as often as its weight asks, for an offset in [0, 1)."""
    cumulative = np.cumsum(weights / weights.max())
    return np.searchsorted(cumulative[:-1], (np.arange(n) + offset) * (cumulative[-1] / n), "right")


def _pass_linear_term(weights: list[Floats], biases: list[Floats], slope: Floats) -> None:
    """Add s = slope·z to the output, passing it through each layer as relu(s) and relu(−s)."""
    signs = np.array([1.0, -1.0])
    length = root_mean_square(slope) or 1.0
    weights[0] = np.vstack([weights[0], np.outer(signs, slope / length)])
    for k in range(1, len(weights) - 1):
        weights[k] = np.pad(weights[k], (0, 2))
        weights[k][-2:, -2:] = np.outer(signs, signs)
    weights[-1] = np.hstack([weights[-1], length * signs[None]])
    biases[:-1] = [np.pad(bias, (0, 2)) for bias in biases[:-1]]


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


class DenseModel:
    """ReLU layers, plus any linear term. Biases are each matrix's last column.

    The first layer's kinks start among the rows of `table`, which hold z, 1 and the value.
    """

    def __init__(
        self, plan: TrainingPlan, table: torch.Tensor, directions: Floats, rng: np.random.Generator
    ) -> None:
        dim = table.shape[1] - 2
        self._has_linear_term = plan.has_linear_term
        widths = [size - 2 if plan.has_linear_term else size for size in plan.hidden]
        sample = table[rng.integers(len(table), size=4096), :dim].cpu().numpy()
        start = [_first_layer(widths[0], sample, directions, rng)]
        for n_inputs, n_outputs in pairwise(widths):
            weight = rng.normal(scale=n_inputs**-0.5, size=(n_outputs, n_inputs))
            start.append(np.pad(weight, ((0, 0), (0, 1))))
        start.append(np.zeros((1, widths[-1] + 1)))
        if self._has_linear_term:
            start.append(np.zeros((1, dim + 1)))

        self.shapes = [(len(matrix), matrix.shape[1]) for matrix in start]
        self.weights = table.new_tensor(np.concatenate([matrix.ravel() for matrix in start]))
        self.gradient = torch.zeros_like(self.weights)
        self._layers = matrices(self.weights, self.shapes)
        self._gradients = matrices(self.gradient, self.shapes)
        self._activations = [table.new_ones(width + 1, plan.batch) for width in widths]
        self._adjoints = [table.new_empty(width, plan.batch) for width in widths]

    def backpropagate(self, batch: torch.Tensor) -> torch.Tensor:
        """Set `gradient` to that of half the mean squared error, and return the errors."""
        inputs = [batch[:, :-1].T, *self._activations]
        errors = self._forward(self._layers, inputs) - batch[:, -1]
        adjoint = errors / len(batch)
        if self._has_linear_term:
            torch.mm(adjoint, inputs[0].T, out=self._gradients[-1])
        for k in range(len(inputs) - 1, 0, -1):
            torch.mm(adjoint, inputs[k].T, out=self._gradients[k])
            adjoint = torch.mm(self._layers[k][:, :-1].T, adjoint, out=self._adjoints[k - 1])
            adjoint.mul_(inputs[k][:-1].sign_())  # ReLU's slope. These units are not read again.
        torch.mm(adjoint, inputs[0].T, out=self._gradients[0])
        return errors[0]

    def errors(self, weights: torch.Tensor, table: torch.Tensor) -> Floats:
        """Prediction less value at each row, for the network with these flat weights."""
        layers = matrices(weights, self.shapes)
        errors = []
        for rows in table.split(self._activations[0].shape[1]):
            inputs = [rows[:, :-1].T, *self._activations]
            if len(rows) < inputs[1].shape[1]:
                inputs[1:] = [rows.new_ones(len(full), len(rows)) for full in self._activations]
            errors.append(self._forward(layers, inputs)[0] - rows[:, -1])
        return torch.cat(errors).cpu().numpy().astype(np.float64)

    def _forward(self, layers: list[torch.Tensor], inputs: list[torch.Tensor]) -> torch.Tensor:
        for k in range(len(inputs) - 1):
            torch.mm(layers[k], inputs[k], out=inputs[k + 1][:-1]).relu_()
        output = layers[len(inputs) - 1] @ inputs[-1]
        return output.addmm_(layers[-1], inputs[0]) if self._has_linear_term else output


def _first_layer(
    width: int, sample: Floats, directions: Floats, rng: np.random.Generator
) -> Floats:
    """Units that each read one direction or one axis, with kinks at its evenly spaced quantiles.

    Training then starts from a basis of additive splines and turns the units from there, which
    ends several times lower than a start from random directions.
    """
    dim = sample.shape[1]
    n_directed = width // 2 if len(directions) else 0
    layer = np.zeros((width, dim + 1))
    groups = np.split(np.arange(width), [n_directed])
    for rows, group in zip((directions, rng.permutation(np.eye(dim))), groups, strict=True):
        for row, units in zip(rows, np.array_split(group, len(rows) or 1), strict=False):
            kinks = np.quantile(sample @ row, np.linspace(0, 1, len(units) + 2)[1:-1])
            signs = rng.choice([-1.0, 1.0], len(units))
            layer[units, :-1] = np.outer(signs, row)
            layer[units, -1] = -signs * kinks
    return layer
