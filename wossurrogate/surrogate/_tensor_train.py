"""Fits a tensor train to labels by alternating least squares, and compiles it.

It starts as a sum of functions of one axis each, and each step is a sweep on a sample of the rows.
Above 3-d, rows of the equation join them if the equation and the Dirichlet data determine u, so
that the labels' noise sets no limit. A step raises those ranks and those numbers of B-splines that
gained most when they were last raised. Trains in different `Coordinates` take turns.

On a box with a diagonal σ a train is also solved for directly, and labels only judge it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from .._costs import SECOND, least_squares
from ..controls import solve_as_train
from ..networks import ReluNetwork, affine_network, compose
from ..problems import PreparedProblem
from ..trains import (
    DEGREE,
    Axis,
    Conditions,
    Shape,
    Train,
    additive,
    constant_train,
    interpolated,
    polished,
    swept,
    train_network,
)
from ._coordinates import Coordinates
from ._fit import TARGET_MARGIN, Candidate, History, StagingRule
from ._labeller import Labeller
from ._labels import Labels, Predictor, refuse_overflow, root_mean_square
from ._points import LOW_DIMENSION, deep_points, layer_points, uniform_points
from ._search import special_points
from ._settings import Deadline, Hyperparameters
from ._sources import LabelBudget, ProblemSource, RowSource


@dataclass(frozen=True)
class TrainLearnerTuning:
    #: The nominal seconds of a default fit's sweeps, and the factor for each further stage.
    seconds: float = 30.0
    more_seconds: float = 2.5
    #: These fractions of the labels are kept back: at first above 3-d, as the equation may make
    #: them needless; and then for where the error is largest.
    reserves: tuple[float, float] = (0.85, 0.15)
    #: A step has so many rows for each unknown, and some more. Noise averages out only over the
    #: rows that are used, so without the equation it has at least the last number.
    rows_per_unknown: float = 2.5
    least_rows: tuple[int, int] = (1000, 20_000)
    #: Each B-spline has so many more, lest one that holds little of the volume get none.
    rows_per_spline: int = 150
    #: The first step fits a sum of functions of one axis each, with these numbers of B-splines.
    first_sizes: tuple[int, ...] = (3, 6, 10, 16, 24, 36, 54, 80, 120)
    #: From this size on it stops at one that is not the best: without the equation, as there may
    #: then be narrow peaks, and with it.
    patient_sizes: tuple[int, int] = (36, 10)
    #: A step multiplies the unknowns by about this. No axis has more B-splines than the second.
    growth: float = 1.4
    most_size: int = 160
    #: With up to so many unknowns, up to so many steps of Gauss–Newton follow, while each leaves
    #: less than this fraction of the sum of squares.
    polishing: tuple[int, int, float] = (1200, 6, 0.7)
    #: A second derivative of this many times u's deviation costs as much as a typical row's error.
    curvature: float = 5.0
    #: A train has stalled once this many steps have taken less than this fraction off its error.
    patience: int = 5
    least_gain: float = 0.08
    #: Not with fewer unknowns, as a narrow feature gains nothing until it is nearly resolved.
    fewest_unknowns: int = 300
    #: While another errs this many times less, it gets only the second fraction of that one's work.
    clear_lead: float = 5.0
    trailing_work: float = 0.5
    #: The fraction of the rows that are the equation's, and their weight, in durations of a walk's
    #: step from the deepest point. A residual that changes its sign moves u by less than that.
    equation_fraction: float = 0.25
    equation_weight: float = 0.5
    #: Above 3-d a few corners have errors so large that least squares would serve them alone.
    #: Beyond this multiple of the typical error, a row's loss grows only linearly (Huber, 1964).
    outlier: float = 1.0
    #: Fractions of u's range: the RMS error that leaves nothing to gain, and the sup-error below
    #: which no train that is fitted would better one that was solved for.
    exact: float = 2e-8
    good_enough: float = 1e-3
    #: The network's least distance from the train, as a fraction of that range, unless a target
    #: asks for less. With over so many products it is the second, as a tenth doubles the weights.
    finest: tuple[float, float] = (1e-7, 5e-5)
    few_products: int = 500
    #: The points of each kind at which that distance is measured.
    n_probes: int = 3000
    #: The fraction of the validation points, by depth, that tells how errors go with residuals.
    deep_fraction: float = 0.08


_TUNING = TrainLearnerTuning()


def train_budget(labeller: Labeller, effort: float) -> LabelBudget:
    """A step takes only some of the rows, so it is better served by those being precise."""
    scale = max(effort, 0.1)
    is_large = labeller.n_columns > LOW_DIMENSION or labeller.n_parameters > 0
    return LabelBudget(
        seconds=effort * (10 if is_large else 3),
        report_seconds=4 if is_large else 3,
        n_interior=(scale * (8000 if is_large else 4000), scale * 40_000),
        n_boundary=int(scale * (50_000 if labeller.dim > LOW_DIMENSION else 10_000)),
        fewest_walks=8,
        finest=3e-6,
        coarsest=1e-4,
        refined=(0.012, 0.01),
        growth=4,
    )


@dataclass(frozen=True)
class TrainModel:
    """level + size × train(z), as a function of rows."""

    train: Train
    coordinates: Coordinates
    level: float = 0.0
    size: float = 1.0

    def __call__(self, points: Floats) -> Floats:
        return self.level + self.size * self.train(self.coordinates.lanes(points))

    def network(self, points: Floats, tolerance: float) -> ReluNetwork:
        """Within about the tolerance, on the region of these points."""
        lanes = self.coordinates.lanes(points)
        tolerance /= self.size
        train = self.train.within(tolerance / 2, lanes)
        # u may change by some tens of its size while a length doubles.
        inputs = self.coordinates.network(tolerance / 100)
        outputs = affine_network([[self.size]], [self.level])
        return compose(outputs, train_network(train, lanes, tolerance), inputs)


class EquationRows(NamedTuple):
    """Interior points, and the times that turn residuals into errors of u."""

    problem: PreparedProblem
    points: Floats
    weights: Floats

    @classmethod
    def draw(cls, labeller: Labeller, n: int, rng: np.random.Generator) -> EquationRows:
        """A residual counts for the time that walks spend near it: less beside the boundary."""
        problem = labeller.members[0].problem
        even = labeller.interior(uniform_points, n // 2, rng)
        outer = [labeller.interior(draw, n // 4, rng) for draw in (deep_points, layer_points)]
        far = labeller.inwards(labeller.far_along_directions(n // 4, rng), rng)
        special = labeller.inwards(special_points(labeller, n // 8, rng), rng)
        rows = np.vstack([even, *outer, far, special])
        depths = problem.domain.distance(rows)
        time = 1 / (problem.covariance.trace() / depths.max() ** 2 + problem.killing)
        weights = time * np.sqrt(np.minimum(depths / depths[: n // 2].mean(), 2.0))
        return cls(problem, rows, weights)

    def conditions(self, model: TrainModel) -> Conditions:
        """On the model's train, with no weights."""
        form, metric = model.coordinates.operator(self.problem, self.points)
        source = self.problem.data.source(self.points.copy())
        values = (source - self.problem.killing * model.level) / model.size
        return Conditions(model.coordinates.lanes(self.points), form, metric, values)

    def residuals(self, model: TrainModel) -> Floats:
        lanes, form, metric, values = self.conditions(model)
        return model.size * (model.train.apply(lanes, form, metric) - values)

    def largest_effect(self, model: TrainModel) -> float:
        """The most that the model's residual moves u: its largest size times the mean exit time.

        Whatever the drift, a walk soon leaves the narrowest slab. Green's function vanishes at the
        boundary like the depth, so in a thin layer there a residual counts in proportion to that.
        """
        problem = self.problem
        variances = np.diag(problem.covariance)
        rate = np.max(4 * variances / np.ptp(problem.domain.bounds, axis=0) ** 2)
        time = 1 / max(rate, problem.killing)
        depths = problem.domain.distance(self.points)
        layer = min(np.median(depths), math.sqrt(time * variances.min()) / 2)
        return float(time * np.abs(np.minimum(depths / layer, 1) * self.residuals(model)).max())


def _corrected(model: TrainModel, problem: PreparedProblem, labels: Labels) -> Predictor:
    """The model less the multiple of its residual that best explains its errors at deep labels.

    Where an error is a wave, its residual is a multiple of it, so the two peak together. Beside
    the boundary a residual moves u only by about depth² times itself.
    """
    depths = problem.domain.distance(labels.points)
    deep = np.quantile(depths, 1 - _TUNING.deep_fraction) or depths.max()
    labels = labels.take(depths >= deep)

    def residuals(points: Floats) -> Floats:
        weights = np.minimum(problem.domain.distance(points) / deep, 1.0) ** 2
        return weights * EquationRows(problem, points, weights).residuals(model)

    known = residuals(labels.points)
    multiple = known @ labels.errors(model) / (known @ known or 1.0)
    return lambda points: model(points) - multiple * residuals(points)


def _has_equation(source: RowSource) -> bool:
    """Whether `EquationRows` and the Dirichlet values determine u, above 3-d. They miss peaks."""
    if not isinstance(source, ProblemSource) or source.labeller.dim <= LOW_DIMENSION:
        return False
    member = source.labeller.members[0]
    problem = member.problem
    data = problem.data
    if source.labeller.n_parameters or problem.is_timed or problem.window is not None:
        return False
    return not (data.boundary.walls or data.concentrated or data.varying or len(member.peaks))


class TrainLearner:
    """A `Learner` whose steps are sweeps. It also tries any `coordinates` that it is given."""

    method = "compile"
    rule = StagingRule(most_stages=4, greatest_gain=4.0, least_gain=0.15)

    def __init__(
        self,
        coordinates: Coordinates | None,
        effort: float,
        settings: Hyperparameters,
        rng: np.random.Generator,
    ) -> None:
        self.history = History(settings.max_iter or math.inf)
        self._coordinates = coordinates
        self._effort = effort
        self._seconds = _TUNING.seconds * effort
        self._verbose = settings.verbose
        self._reserves = (0.0, 0.0) if settings.n_samples else _TUNING.reserves
        self._rng = rng
        self._fitters: list[_Fitter] = []
        self._solved: list[TrainModel] = []
        self._n_stages = 0

    def improve(self, source: RowSource, target: float | None, deadline: Deadline) -> Candidate:
        """The candidate `is_exact` if more labels or steps could not better it."""
        goal = _TUNING.exact * source.span if target is None else TARGET_MARGIN * target / 20
        if self._n_stages:
            self._seconds *= _TUNING.more_seconds
        elif isinstance(source, ProblemSource) and source.labeller.dim > LOW_DIMENSION:
            simple = self._without_many_labels(source, goal, target, deadline)
            if simple is not None:
                return replace(self._candidate(simple, source, target), is_exact=True)
        if self._n_stages or not _has_equation(source):
            source.extend(deadline.part(0.25), self._reserves[1])
        self._n_stages += 1
        fitted = self._race(source, goal, self._seconds, deadline)
        models = [fitted.best, *self._solved]
        best = min(models, key=lambda model: source.score(model, search=len(models) > 1).loss)
        return self._candidate(best, source, target)

    def _without_many_labels(
        self, source: ProblemSource, goal: float, target: float | None, deadline: Deadline
    ) -> TrainModel | None:
        """A sum of functions of one axis each, or a direct solve, if that is good enough."""
        labeller = source.labeller
        source.extend(deadline.part(0.1), self._reserves[0])
        enough = _TUNING.good_enough * source.span if target is None else 10 * goal
        if _has_equation(source):
            fitted = self._race(source, goal, 0.0, deadline)
            if fitted.errors[-1] <= max(goal, enough / 1000):
                return fitted.best
        if labeller.n_parameters:
            return None
        operations = min(self._seconds, deadline.left() / 3) * SECOND
        found = solve_as_train(labeller.members[0].problem, operations, self._rng)
        if found is None:
            return None
        ends = np.array([axis.knots[[0, -1]] for axis in found.train.axes])
        model = TrainModel(found.train, Coordinates(found.matrix, found.shift, len(ends), ends))
        self._solved.append(model)
        self._note(model, source)
        return model if source.score(model, search=True).error <= enough else None

    def _race(self, source: RowSource, goal: float, seconds: float, deadline: Deadline) -> _Fitter:
        """Step the train that has had the least work, until these nominal seconds are spent."""
        from tqdm.auto import tqdm

        history = self.history
        self._fitters = self._fitters or self._start(source)
        for fitter in self._fitters:
            fitter.restart()
        left = seconds * SECOND
        with tqdm(desc="fitting", unit=" sweeps", disable=not self._verbose) as bar:
            while True:
                allowed = min(left, deadline.left() * SECOND / 2)
                active = [one for one in self._fitters if self._may_win(one, goal, allowed)]
                if not active or (self._leader.spent and history.n_steps >= history.most_steps):
                    break
                fitter = min(active, key=lambda one: one.spent)
                cost = fitter.step()
                left -= cost
                self._note(self._leader.best, source)
                if cost > 0.005 * self._seconds * SECOND and deadline.left():
                    source.refine(self._leader.best, deadline.part(0.02))
                bar.update()
        return self._leader

    @property
    def _leader(self) -> _Fitter:
        return min(self._fitters, key=lambda one: one.errors[-1])

    def _may_win(self, fitter: _Fitter, goal: float, operations: float) -> bool:
        leader = self._leader
        is_behind = fitter.errors[-1] > _TUNING.clear_lead * leader.errors[-1]
        has_had_its_turn = is_behind and fitter.spent >= _TUNING.trailing_work * leader.spent
        if leader.errors[-1] <= goal or has_had_its_turn:
            return False
        return not fitter.spent or (not fitter.has_stalled and fitter.can_grow(operations))

    def _start(self, source: RowSource) -> list[_Fitter]:
        bounds = source.bounds
        refuse_overflow(np.abs(bounds).sum(), np.abs(source.rows.values).sum())
        order = list(range(bounds.shape[1]))
        checked = None
        if isinstance(source, ProblemSource):
            labeller = source.labeller
            # The outer cores are the smallest, so they go to coordinates, which need most knots.
            order.append(order.pop(labeller.dim - 1))
            if _has_equation(source):
                checked = EquationRows.draw(labeller, _TUNING.least_rows[0], self._rng)
        choices = filter(None, [self._coordinates, Coordinates.along_columns(bounds, order)])
        return [_Fitter(source, each, checked, self._rng) for each in choices]

    def _note(self, model: TrainModel, source: RowSource) -> None:
        rows = source.rows.take(slice(None, None, len(source.rows) // 2000 + 1))
        errors = [root_mean_square(labels.errors(model)) for labels in (rows, source.validation)]
        self.history.note(1, *np.square(errors).tolist())

    def _candidate(self, model: TrainModel, source: RowSource, target: float | None) -> Candidate:
        """With the network's tolerance a small part of the model's error."""
        error = source.score(model, search=True).sup
        bound = None
        guide: Predictor = model
        if isinstance(source, ProblemSource) and _has_equation(source):
            rows = EquationRows.draw(source.labeller, _TUNING.n_probes, self._rng)
            # After the maximum principle, but no proof: the residual is only sampled.
            bound = error + rows.largest_effect(model)
            guide = _corrected(model, rows.problem, source.validation)
        rms = root_mean_square(source.validation.significant(source.validation.errors(model)))
        n_products = sum(core[:, 0].size for core in model.train.cores)
        finest = _TUNING.finest[n_products > _TUNING.few_products] * source.span
        tolerance = max(min(error / 8, rms), finest)
        if target is not None:
            tolerance = max(target, error) / 4
        tolerance += 1e-14 * (abs(model.level) + model.size)
        build = partial(self._network, model, source, tolerance)
        return Candidate(model, build, bound=bound, guide=guide)

    def _network(self, model: TrainModel, source: RowSource, tolerance: float) -> ReluNetwork:
        """Within about the tolerance of the train. A search finds corners that probes miss."""
        n = _TUNING.n_probes
        points = self._rng.permutation(source.rows.points)[: 3 * n]
        points = np.vstack([points, source.validation.points[:n]])
        if not isinstance(source, ProblemSource):
            return model.network(points, tolerance)

        def gaps(labels: Labels) -> Floats:
            return np.abs(network(labels.points) - model(labels.points))

        points = np.vstack([points, special_points(source.labeller, n // 3, self._rng)])
        for _ in range(3):
            network = model.network(points, tolerance)
            found = source.search(gaps, int(n * max(self._effort, 0.2)))
            if gaps(found).max(initial=0.0) <= 2 * tolerance:
                break
            points = np.vstack([found.points, points])
        return network


class _Fitter:
    """A train in one set of coordinates. `errors` has the least so far, after each step.

    The `checked` rows of the equation judge it, if there are any.
    """

    def __init__(
        self,
        source: RowSource,
        coordinates: Coordinates,
        checked: EquationRows | None,
        rng: np.random.Generator,
    ) -> None:
        self._source = source
        self._checked = checked
        self._rng = rng
        values = source.rows.values
        level = float(values.mean())
        train = constant_train(tuple(Axis.on(ends) for ends in coordinates.ends))
        size = root_mean_square(values - level) or abs(level) or 1.0
        self.best = self._model = TrainModel(train, coordinates, level, size)
        self.errors = [math.inf]
        self.spent = 0.0
        self._shape = self._next_shape = Shape.even(2, np.full(len(train.axes), 2))
        self._places = [np.unique(z) for z in coordinates.lanes(source.rows.points[:50_000])]
        self._most_sizes = np.minimum([len(z) for z in self._places], _TUNING.most_size)
        if isinstance(source, ProblemSource):
            labeller = source.labeller
            # A family's few members must settle the factors of all its parameters.
            shared = 1 + (len(labeller.members) / 1.5) ** (1 / max(labeller.n_parameters, 1))
            is_parameter = coordinates.matrix[: len(self._places), labeller.dim :].any(axis=1)
            self._most_sizes = np.where(is_parameter, round(shared), _TUNING.most_size)

    def restart(self) -> None:
        """Forget any stall, and judge on the source's present validation rows."""
        self.errors = [self._error(self.best) if self.spent else math.inf]

    @property
    def has_stalled(self) -> bool:
        if self._shape.n_unknowns < _TUNING.fewest_unknowns:
            return False
        earlier = self.errors[: -_TUNING.patience]
        return bool(earlier) and self.errors[-1] > (1 - _TUNING.least_gain) * earlier[-1]

    def can_grow(self, operations: float) -> bool:
        """Whether the rows and these operations allow a larger train."""
        shape = self._next_shape
        most = len(self._source.rows) if self._checked is None else math.inf
        is_affordable = shape.sweep_cost(self._n_rows(shape)) <= operations
        return is_affordable and self._shape.n_unknowns < shape.n_unknowns <= most

    def step(self) -> float:
        """Returns what it cost."""
        before = self.spent
        if self.spent:
            self._sweep()
        else:
            self._fit_sum()
        error = self._error(self._model)
        if error < self.errors[-1]:
            self.best = self._model
        self.errors.append(min(error, self.errors[-1]))
        return self.spent - before

    def _fit_sum(self) -> None:
        """Start from the sum of functions of one axis each whose error times its size is least."""
        n_axes = len(self._places)
        most = min(_TUNING.polishing[0], len(self._source.rows) / 2) / n_axes
        patient_size = _TUNING.patient_sizes[self._checked is not None]
        least_loss = math.inf
        for size in [size for size in _TUNING.first_sizes if size <= most] or [2]:
            shape = Shape.even(1, np.minimum(size, self._most_sizes))
            rows = self._conditions(self._n_rows(shape))
            model = replace(self._model, train=additive(self._axes(shape), rows, shape.sizes))
            self.spent += shape.sweep_cost(len(rows.values))
            self.spent += least_squares(len(rows.values), shape.n_unknowns)
            error = self._error(model)
            if error * size < least_loss:
                least_loss = error * size
                self._model = model
                self._shape = Shape.even(2, shape.sizes)
            elif size >= patient_size:
                break
            # The bound from the largest residual is far above the error, so this goes further.
            if error <= _TUNING.exact * self._source.span / 10:
                break
        # No worths are known yet, so everything grows.
        self._next_shape = Shape.even(3, np.minimum(self._shape.sizes + 1, self._most_sizes))

    def _sweep(self) -> None:
        shape = self._shape = self._next_shape
        rows = self._conditions(self._n_rows(shape))
        stiffness = (self.errors[-1] / self._model.size / _TUNING.curvature) ** 2
        train = interpolated(self._model.train, self._axes(shape))
        train, worths = swept(train, rows, shape, self._rng, stiffness, self._checked is not None)
        cost = shape.sweep_cost(self._n_rows(shape))
        self.spent += cost
        most_unknowns, most_steps, least_factor = _TUNING.polishing
        for _ in range(most_steps if shape.n_unknowns <= most_unknowns and self._checked else 0):
            train, factor = polished(train, rows, shape.sizes)
            self.spent += cost / 2 + least_squares(len(rows.values), shape.n_unknowns)
            if factor > least_factor:
                break
        self._model = replace(self._model, train=train)
        self._next_shape = shape.grown(worths, _TUNING.growth, self._most_sizes)

    def _axes(self, shape: Shape) -> tuple[Axis, ...]:
        return tuple(map(_axis, self._model.coordinates.ends, self._places, shape.sizes))

    def _n_rows(self, shape: Shape) -> int:
        n = int(_TUNING.rows_per_unknown * shape.n_unknowns) + _TUNING.least_rows[0]
        n += _TUNING.rows_per_spline * int(shape.sizes.max())
        if self._checked is not None:
            return n
        return min(max(n, _TUNING.least_rows[1]), len(self._source.rows))

    def _error(self, model: TrainModel) -> float:
        """An RMS error, which ranks models rightly also where the labels' noise outweighs it."""
        labels = self._source.validation
        errors = labels.errors(model)
        if self._checked is not None:
            residuals = (
                _TUNING.equation_weight * self._checked.weights * self._checked.residuals(model)
            )
            return _typical(np.append(errors[labels.std == 0], residuals))
        roots = np.sqrt(self._source.validation_weights / self._source.validation_weights.mean())
        total = root_mean_square(roots * errors)
        fraction = root_mean_square(roots * labels.noise) / (total or 1.0)
        return total * math.sqrt(max(1 - fraction**2, 0.1))

    def _conditions(self, n: int) -> Conditions:
        """About n rows. Each label is weighted by its noise, beside the model's own error."""
        source = self._source
        model = self._model
        labels = source.rows
        weights = source.weights
        if weights is None:
            is_noisy = labels.std > 0
            level = min(self.errors[-1], model.size) + 1e-300
            if self._checked is not None and self.errors[-1] == math.inf:
                level *= 1e-9  # The first sum may be exact, so no noise must enter it.
            # A label's std goes with its value, so weights by that alone would bias the fit.
            usual = np.median(labels.std[is_noisy]) if is_noisy.any() else 0.0
            weights = 1 / (1 + is_noisy * ((labels.std / level) ** 2 + (usual / level) ** 2) / 2)
        is_useful = weights > (0.0 if self._checked is None else 0.01)
        chosen = self._rng.permutation(np.flatnonzero(is_useful))
        n_equations = 0 if self._checked is None else int(_TUNING.equation_fraction * n)
        chosen = chosen[: n - n_equations]
        lanes = model.coordinates.lanes(labels.points[chosen])
        form = np.outer(np.eye(len(lanes) + 2)[0], np.ones(len(chosen)))
        values = (labels.values[chosen] - model.level) / model.size
        roots = np.sqrt(weights[chosen])
        if self._checked is None:
            return Conditions(lanes, roots * form, np.eye(len(lanes)), roots * values)

        assert isinstance(source, ProblemSource)
        equation = EquationRows.draw(source.labeller, n_equations, self._rng)
        inner = equation.conditions(model)
        lanes = np.hstack([lanes, inner.lanes])
        form = np.hstack([form, inner.form])
        values = np.append(values, inner.values)
        roots = np.append(roots, _TUNING.equation_weight * equation.weights)
        if self.errors[-1] < math.inf:
            misfits = roots * np.abs(model.train.apply(lanes, form, inner.metric) - values)
            roots /= np.sqrt(1 + misfits / (_TUNING.outlier * _typical(misfits) + 1e-300))
        return Conditions(lanes, roots * form, inner.metric, roots * values)


def _typical(errors: Floats) -> float:
    """The RMS of all but the largest hundredth, which a few corners would decide."""
    return root_mean_square(np.minimum(np.abs(errors), np.quantile(np.abs(errors), 0.99)))


def _axis(ends: Floats, places: Floats, size: int) -> Axis:
    """With this many B-splines, if a polynomial has fewer. Its cells crowd as the places do."""
    z = np.linspace(ends[0], ends[1], 1025)
    measures = np.searchsorted(places, z) / len(places) + np.linspace(0, 1, len(z))
    marks = np.linspace(measures[0], measures[-1], max(size - DEGREE, 1) + 1)
    return Axis.on(np.interp(marks, measures, z))
