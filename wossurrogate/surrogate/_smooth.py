"""Fits smooth models by second-order steps, keeps the best, and compiles it to a ReLU network.

With r the weighted residuals and J their Jacobian, a step of Levenberg–Marquardt with geodesic
acceleration (Transtrum and Sethna, 2012) is v + a/2, where

    (JᵀJ + λI) v = −Jᵀr,    (JᵀJ + λI) a = −Jᵀr″,

and r″ is r's second derivative along v, by a difference. Each run of steps sees a few thousand
rows, weighted by their past errors as in Lawson's minimax algorithm, and any rows of the equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from .._arguments import Booleans, Floats
from ..networks import ReluNetwork, SmoothNetwork
from ..problems import PreparedProblem
from ._fit import TARGET_MARGIN, Candidate, History, LabelSource, Score
from ._labeller import Labeller
from ._labels import Labels, Predictor, Scaling, root_mean_square
from ._points import LOW_DIMENSION
from ._settings import Deadline
from ._sources import LabelBudget, ProblemSource


@dataclass(frozen=True)
class SmoothTuning:
    #: The steps of a default fit. A smaller `max_iter` shrinks the labels and the model with it.
    full_steps: int = 250
    #: λ, relative to the mean of JᵀJ's diagonal: the least above rounding, the first, and the most.
    damping: tuple[float, float, float] = (1e-14, 1e-2, 1e4)
    #: The fraction of v over which r″ is differenced, and the largest |a/2| / |v| that is trusted.
    probe: float = 0.1
    most_acceleration: float = 0.75
    #: Noise averages out only over the rows that are used, so up to this many noisy ones are.
    most_noisy_rows: int = 8000
    #: A row's weight is `plain_weight` plus a running mean of its squared error, relative to all.
    plain_weight: float = 0.5
    memory: float = 0.7
    #: Fractions of u's range: the error below which more fitting is not worth its time, and the
    #: finest tolerance of a network for which no target asks.
    fine_enough: float = 6e-6
    finest_tolerance: float = 3e-7
    #: Beyond these sizes a network takes more than about 20 µs a point.
    most_nonzero: int = 50_000
    widest: int = 4096


SMOOTH = SmoothTuning()


def smooth_budget(labeller: Labeller, effort: float) -> LabelBudget:
    """A step takes a few thousand rows, so it is better served by those few being precise."""
    scale = max(effort, 0.1)
    is_large = labeller.dim > LOW_DIMENSION or labeller.family is not None
    most_points = 40_000 if labeller.family else 20_000
    return LabelBudget(
        seconds=effort * (10 if is_large else 3),
        report_seconds=4 if is_large else 3,
        n_interior=(scale * (8000 if is_large else 4000), scale * most_points),
        n_boundary=int(scale * (20_000 if is_large else 10_000)),
        fewest_walks=8,
        finest=3e-6,
        coarsest=1e-4,
        refined=(0.012, 0.024),
        growth=4,
    )


def goal_of(source: LabelSource, target: float | None) -> float:
    """The error at which to stop. Under a target it leaves room for compiling and for a search."""
    return SMOOTH.fine_enough * source.span if target is None else 0.6 * TARGET_MARGIN * target


class SmoothModel(Protocol):
    """A function of points that is smooth in its parameters. Its values are in `units`."""

    parameters: Floats
    units: Scaling

    def inputs(self, points: Floats) -> Floats:
        """What does not depend on the parameters, with one column for each point."""

    def values(self, parameters: Floats, inputs: Floats) -> Floats: ...

    def jacobian(self, inputs: Floats) -> Floats:
        """The values' derivatives, with one row for each parameter."""

    def network(self) -> SmoothNetwork: ...


def predictor(model: SmoothModel) -> Predictor:
    """u at any rows, by the model's present parameters."""
    parameters = model.parameters

    def predict(points: Floats) -> Floats:
        blocks = np.array_split(points, len(points) // 4096 + 1)
        values = np.concatenate([model.values(parameters, model.inputs(b)) for b in blocks])
        return model.units.level + model.units.size * values

    return predict


class BestModel:
    """Keeps the best of the models that it is shown, and the history of them all."""

    def __init__(self, most_steps: int | None) -> None:
        self.history = History(most_steps or math.inf)
        self.score = Score(math.inf, math.inf)
        self._predict: Predictor = lambda points: np.zeros(len(points))
        self._smooth = SmoothNetwork([], np.zeros(0), 0.0)

    def consider(self, model: SmoothModel, n_steps: int, source: LabelSource) -> Score:
        predict = predictor(model)
        score = source.score(predict)
        if score.loss <= self.score.loss or not self.history.steps:
            self.keep(model, score)
        training = root_mean_square(source.rows.errors(predict))
        self.history.note(n_steps, training * training, score.mean_square)
        return score

    def keep(self, model: SmoothModel, score: Score) -> None:
        self.score = score
        self._predict = predictor(model)
        self._smooth = model.network()

    def candidate(self, source: LabelSource, target: float | None) -> Candidate:
        build = partial(_network, self._smooth, self._predict, self.score, source, target)
        return Candidate(self._predict, build)


def _network(
    smooth: SmoothNetwork,
    predict: Predictor,
    score: Score,
    source: LabelSource,
    target: float | None,
) -> ReluNetwork:
    """The model as a network. In many dimensions, a search finds corners that the rows miss."""

    def gaps(labels: Labels) -> Floats:
        return np.abs(network(labels.points) - predict(labels.points))

    points = source.region()
    network = _compiled(smooth, points, score, source.span, target)
    if isinstance(source, ProblemSource) and source.labeller.dim > LOW_DIMENSION:
        for _ in range(3):
            found = source.search(gaps, 5000)
            if gaps(found).max(initial=0) <= 5 * gaps(source.validation).max():
                break
            points = np.vstack([points, found.points])
            network = _compiled(smooth, points, score, source.span, target)
    return network


def _compiled(
    smooth: SmoothNetwork, points: Floats, score: Score, span: float, target: float | None
) -> ReluNetwork:
    """To a tolerance that adds little to the model's error, and is relaxed if that is too large."""
    tolerance = max(min(score.sup / 4, 1.5 * score.rms), SMOOTH.finest_tolerance * span)
    needed = math.inf if target is None else max(target, score.sup) / 6
    tolerance = max(min(tolerance, needed), 1e-300)
    while True:
        network = smooth.compile(points, tolerance)
        is_small = network.n_nonzero <= SMOOTH.most_nonzero and network.width <= SMOOTH.widest
        if is_small or 3 * tolerance > min(needed, max(score.sup, 1e-5 * span)):
            return network
        tolerance *= 3


class WeightedRows(NamedTuple):
    """A least-squares problem: lower Σ (factors × (model(points) − values))²."""

    points: Floats
    values: Floats
    factors: Floats


class RowSampler:
    """Chooses and weighs the rows of a run of steps, by their noise and their past errors.

    Where the source has weights of its own, the noise is unknown, and the fit is least squares.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._emphasis = np.zeros(0)

    def draw(self, source: LabelSource, model: SmoothModel, n: int) -> WeightedRows:
        """At least n rows."""
        labels = source.rows
        if source.weights is None:
            weights, is_needed = self._weigh(labels, labels.errors(predictor(model)))
        else:
            weights = source.weights
            is_needed = np.ones(len(labels), bool)
        needed = self._sample(weights * is_needed, SMOOTH.most_noisy_rows)
        rest = self._sample(weights * ~is_needed, max(n - int(np.count_nonzero(needed)), n // 3))
        squares = needed + rest
        rows = np.flatnonzero(squares)
        factors = np.sqrt(squares[rows] / squares.sum())
        return WeightedRows(labels.points[rows], labels.values[rows], factors)

    def _weigh(self, labels: Labels, errors: Floats) -> tuple[Floats, Booleans]:
        """The weights, and the rows whose noise is not small beside the model's error."""
        excess = labels.significant(errors)
        is_noisy = labels.std > 0
        usual = float(np.median(labels.std[is_noisy])) if is_noisy.any() else 0.0
        rounding = max(1e-16 * np.abs(labels.values).max(), 1e-300)
        level = max(root_mean_square(excess), usual / 4, rounding)
        # A label's std goes with its value, so weights by that alone would bias the fit.
        noise = is_noisy * ((labels.std / level) ** 2 + (usual / level) ** 2) / 2
        surprise = (excess / level) ** 2 / (1 + noise)
        surprise /= max(surprise.mean(), 1.0)
        old = np.append(self._emphasis, surprise[len(self._emphasis) :])
        self._emphasis = SMOOTH.memory * old + (1 - SMOOTH.memory) * surprise
        weights = SMOOTH.plain_weight / (1 + noise) + self._emphasis
        # Exact rows are on the boundary and free, and must not crowd out a few interior ones.
        weights[is_noisy] *= max(np.sum(~is_noisy) / (4 * is_noisy.sum() + 1), 1.0)
        return weights, is_noisy & (usual > level / 2)

    def _sample(self, weights: Floats, n: int) -> Floats:
        """Weights of which only n are not 0, with the same means (Duffield's priority sampling)."""
        if n >= np.count_nonzero(weights):
            return weights
        priorities = weights / (1 - self._rng.random(len(weights)))
        threshold = np.partition(priorities, -n - 1)[-n - 1]
        return np.where(priorities > threshold, np.maximum(weights, threshold), 0.0)


class EquationRows:
    """At n points, the operator by central differences, and the `values` that it should take.

    Both are multiplied by a bound on the mean time to leave the domain. By the maximum principle,
    a function then errs by at most its largest residual plus its largest error on the boundary.
    """

    def __init__(self, problem: PreparedProblem, centres: Floats) -> None:
        domain = problem.domain
        widths = np.ptp(domain.bounds, axis=0)
        length = 1e-4 * widths.max()  # Of the differences. Models hold outside the domain too.
        speed = float(np.linalg.norm(problem.drift))
        # A walk leaves the domain before it leaves the narrowest slab, whatever the drift.
        slabs = widths**2 / (4 * np.diag(problem.covariance))
        time = 1 / max(1 / slabs.min(), problem.killing)
        # ½ tr(σσᵀD²u) is half the sum of the second derivatives along σ's columns.
        step = length * domain.dim**0.5 / np.linalg.norm(problem.sigma)
        lapse = length / (speed or 1.0)
        ahead = np.vstack([step * problem.sigma.T, lapse * problem.drift])
        side = np.full(domain.dim, 0.5 / step**2)
        slope = 0.5 / lapse if speed else 0.0
        weights = np.hstack([side, slope, side, -slope, -2 * side.sum() - problem.killing])
        offsets = np.vstack([ahead, -ahead, np.zeros(domain.dim)])
        self._weights = time * weights
        self.points = (centres[:, None] + offsets).reshape(-1, domain.dim)
        self.values = -time * problem.data.source(centres.copy())

    @staticmethod
    def determine(problem: PreparedProblem) -> bool:
        """Whether such rows and the Dirichlet values determine the solution."""
        data = problem.data
        has_other_data = data.boundary.walls or data.concentrated or data.varying
        return not (problem.is_timed or problem.window is not None or has_other_data)

    def operator(self, values: Floats) -> Floats:
        """From a last axis over `points` to one over the n centres."""
        return values.reshape(*values.shape[:-1], -1, len(self._weights)) @ self._weights

    def residuals(self, predict: Predictor) -> Floats:
        return self.operator(predict(self.points)) - self.values


class LevenbergMarquardt:
    """Moves a model's parameters. The damping carries over from one set of rows to the next.

    A step that lowers the sum of squares by less than the fraction `stalled` ends a run.
    """

    def __init__(self, damping: float = SMOOTH.damping[1], stalled: float = 1e-5) -> None:
        self._damping = damping
        self._stalled = stalled

    def run(
        self,
        model: SmoothModel,
        rows: WeightedRows,
        n_steps: int,
        deadline: Deadline,
        equation: EquationRows | None = None,
    ) -> int:
        """Take at most `n_steps`, and return how many."""
        residuals, jacobian_of = _least_squares(model, rows, equation)
        current = residuals(model.parameters)
        self._damping = min(self._damping, SMOOTH.damping[1])
        for count in range(1, n_steps + 1):
            loss = current @ current
            current = self._step(model, residuals, jacobian_of(), current)
            if not current @ current < (1 - self._stalled) * loss or not deadline.left():
                return count
        return n_steps

    def _step(
        self,
        model: SmoothModel,
        residuals: Callable[[Floats], Floats],
        jacobian: Floats,
        current: Floats,
    ) -> Floats:
        """Raise the damping until a step lowers the loss. Returns the residuals after it."""
        least, _, most = SMOOTH.damping
        probe = SMOOTH.probe
        normal = jacobian @ jacobian.T
        gradient = jacobian @ current
        loss = current @ current
        while self._damping < most:
            solve = _damped_solver(normal, self._damping)
            if solve is not None:
                velocity = -solve(gradient)
                slope = (residuals(model.parameters + probe * velocity) - current) / probe
                bend = -solve(jacobian @ (slope - velocity @ jacobian)) / probe
                moved = model.parameters + velocity + bend
                is_short = bend @ bend <= SMOOTH.most_acceleration**2 * (velocity @ velocity)
                trial = residuals(moved) if is_short else current
                if trial @ trial < loss:
                    model.parameters = moved
                    self._damping = max(self._damping / 3, least)
                    return trial
            self._damping *= 2.5
            if not loss > 1e-30:  # Nothing but rounding is left.
                break
        return current


def _least_squares(
    model: SmoothModel, rows: WeightedRows, equation: EquationRows | None
) -> tuple[Callable[[Floats], Floats], Callable[[], Floats]]:
    """The residuals for any parameters, and their Jacobian at the model's own."""
    inputs = model.inputs(rows.points)
    level = model.units.level
    size = model.units.size or 1.0
    targets = (rows.values - level) / size
    if equation is not None:
        stencils = model.inputs(equation.points)
        factor = len(equation.values) ** -0.5
        wanted = -equation.residuals(lambda points: np.full(len(points), level)) / size

    def residuals(parameters: Floats) -> Floats:
        plain = rows.factors * (model.values(parameters, inputs) - targets)
        if equation is None:
            return plain
        applied = equation.operator(model.values(parameters, stencils))
        return np.append(plain, factor * (applied - wanted))

    def jacobian() -> Floats:
        plain = model.jacobian(inputs)
        plain *= rows.factors
        if equation is None:
            return plain
        blocks = np.array_split(np.arange(len(wanted)), stencils.shape[1] // 2048 + 1)
        each = stencils.reshape(len(stencils), len(wanted), -1)
        found = (model.jacobian(each[:, b].reshape(len(each), -1)) for b in blocks)
        return np.hstack([plain, *(factor * equation.operator(block) for block in found)])

    return residuals, jacobian


def _damped_solver(normal: Floats, damping: float) -> Callable[[Floats], Floats] | None:
    """Solves with a relative ridge on the diagonal; None if rounding leaves that indefinite."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    matrix = normal.copy()
    matrix.flat[:: len(matrix) + 1] += damping * normal.trace() / len(normal)
    factor, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    return None if failed else lambda right_side: dpotrs(factor, right_side, lower=True)[0]
