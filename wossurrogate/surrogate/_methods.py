"""Which learners each `method` runs on a problem or on rows, and how "auto" chooses among them.

`fit_problem` compiles or trains, and then measures the result. Two things shrink its stages:

- The *effort* is the work relative to a default fit's, as `max_iter` sets it. Labels, models and
  searches scale with it. It owes nothing to the clock, so that a seed repeats its network.
- Under `max_time`, `deadline.part(f)` gives a stage the fraction f of the time that is then left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Floats
from ..estimators import WoSEstimator, warn_user
from ..networks import ReluNetwork
from ..problems import Problem, ProblemFamily
from ._coordinates import Coordinates, coordinates_of_data
from ._datasets import distinct_rows
from ._fit import Fit, fit_surrogate
from ._labeller import Labeller, n_coordinates, parameter_bounds
from ._labels import Labels, root_mean_square
from ._measure import measure
from ._points import LOW_DIMENSION, first_values, training_values
from ._report import ErrorReport, report_errors
from ._settings import Deadline, Hyperparameters
from ._sources import ProblemSource, RowSource, SolutionSource
from ._tensor_train import TrainLearner, train_budget
from ._tree import TreeLearner


@dataclass(frozen=True)
class MethodTuning:
    #: The steps of a default compiling. A smaller `max_iter` shrinks the labels and the model too.
    full_steps: int = 250
    #: Up to 3-d, the estimator seeks a control as hard as for a point of this many walks.
    walks_for_control: int = 2**18
    #: A fit is hurried if `max_time` leaves it no more seconds than this.
    hurried_seconds: float = 10.0
    #: Above 3-d a hurried fit claims only this many, as by default the estimator would spend some
    #: seconds on a tensor train for its control.
    walks_for_quick_control: int = 512
    #: The fraction of `max_time` that the fit may use. The report has the rest.
    for_fitting: float = 0.82
    #: The report's nominal seconds of walks for a tree, whose search needs none.
    tree_report_seconds: float = 0.4
    #: A model's bound stands in for walks if it is below the noise of this fraction of them.
    walks_of_a_label: float = 0.01
    #: Training gets no RMS error below these fractions of u's range, with 1, 2, 3 or more columns.
    beyond_training: tuple[float, ...] = (2e-6, 2e-5, 3e-5, 1e-4)
    #: Training needs many more members than modes do, so it is tried against them only if their
    #: RMS error is above this fraction of u's range.
    poor_modes: float = 3e-3
    #: With fewer seconds than this left, importing torch would take most of them.
    least_training_seconds: float = 4.0
    #: Full training gains less than `most_gain` over a trial of a tenth of its steps, and less than
    #: `least_lead` where the labels' noise limits the error, as it does above 3-d.
    most_gain: float = 5.0
    least_lead: float = 1.5
    #: A compiled network is kept unless sup × RMS error is this many times a trained one's.
    preference: float = 1.2
    #: Of a user's rows, one in ten is held out and one in ten validates, up to this many.
    most_set_aside: int = 10_000
    #: A network that is compiled from rows holds for this fraction of their range beyond them.
    margin: float = 0.03


_TUNING = MethodTuning()


def labeller_for(
    subject: Problem | ProblemFamily,
    estimator: WoSEstimator,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> tuple[Labeller, float]:
    """The labeller of a fit, at the `first_values`, and its effort beside a default fit's."""
    dim = n_coordinates(subject)
    bounds = parameter_bounds(subject)
    estimator = clone(estimator).set_params(problem=None, outside="raise")
    if estimator.random_state is None:  # Members with one seed have grids that err alike.
        estimator.set_params(random_state=int(rng.integers(2**63)))
    if settings.n_jobs is not None:
        estimator.set_params(n_jobs=settings.n_jobs)
    is_hurried = deadline.left() <= _TUNING.hurried_seconds
    if settings.method == "train":
        from ._trained import TrainingPlan

        effort = TrainingPlan.of(settings, dim, bounds.shape[1]).effort
    else:
        effort = min((settings.max_iter or np.inf) / _TUNING.full_steps, 1.0)
        # Where a grid may serve, it is quicker than a long search for a control.
        needs_control = dim <= LOW_DIMENSION and not (bounds.size or _may_have_grid(subject))
        if needs_control and effort == 1 and not (is_hurried or settings.has_own_walks):
            estimator.set_params(n_walks=_TUNING.walks_for_control)
    if dim > LOW_DIMENSION and is_hurried and not settings.has_own_walks:
        estimator.set_params(n_walks=_TUNING.walks_for_quick_control)
    values = first_values(bounds)
    return Labeller(subject, settings.window, estimator, values, deadline.part(0.25), rng), effort


def _may_have_grid(subject: Problem | ProblemFamily) -> bool:
    if isinstance(subject, ProblemFamily):
        return False
    return subject.domain.dim in (2, 3) and not (subject.domain.is_open or subject.is_timed)


def fit_problem(
    labeller: Labeller,
    effort: float,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> tuple[Fit, ErrorReport]:
    """Fit a network by the settings' method, and measure its errors on fresh points."""
    compiling_rng, training_rng, report_rng = rng.spawn(3)
    fitting = deadline.part(_TUNING.for_fitting)
    coordinates = None
    if labeller.dim > LOW_DIMENSION and not labeller.n_parameters:
        coordinates = coordinates_of_data(labeller.members[0], effort, rng)
    if coordinates is not None:
        labeller.directions = coordinates.matrix[: coordinates.n_linear]
    settings = _without_hopeless_target(settings, labeller)
    if settings.method == "train":
        spread = _with_more_members(labeller, effort, fitting, rng)
        fit = _train_on_problem(spread, settings, fitting, training_rng)
    else:
        time = fitting.part(0.7 if settings.method == "auto" else 1)
        fit = _compile(labeller, coordinates, effort, settings, time, compiling_rng)
        if settings.method == "auto":
            fit = _unless_training_is_better(fit, labeller, settings, fitting, training_rng)
    report = _report(fit, effort, settings, deadline.part(0.95), report_rng)
    _warn_if_target_is_missed(fit, report, settings)
    return fit, report


def fit_rows(
    X: Floats,
    y: Floats,
    weights: Floats,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> tuple[Fit, ErrorReport]:
    """An ordinary regression, with some rows held out."""
    rows, weights = distinct_rows(X, y, weights)
    n_checked = int(np.clip(len(rows) // 10, 1, _TUNING.most_set_aside))
    n_held = settings.n_holdout or n_checked
    if len(X) < 10 or len(rows) <= n_held + n_checked:
        raise ValueError(
            f"Too few rows to hold out {n_held} and train on the rest: got {len(X)} sample(s), "
            f"of which {len(rows)} are distinct and have weight. Give at least "
            f"{max(10, int(1.12 * n_held) + 2)} distinct rows"
            f"{', or lower n_holdout' if settings.n_holdout else ''}."
        )
    held, checked, used = np.split(rng.permutation(len(rows)), [n_held, n_held + n_checked])
    margins = _TUNING.margin * np.ptp(X, axis=0)
    bounds = np.array([X.min(axis=0) - margins, X.max(axis=0) + margins])

    def part(chosen: np.ndarray) -> tuple[Labels, Floats]:
        labels = Labels.exact(X[rows[chosen]], y[rows[chosen]])
        return labels, weights[chosen] / weights[chosen].mean()

    fitting = deadline.part(0.97)
    fits = []
    source = RowSource(*part(used), *part(checked), bounds)
    if settings.method != "train":
        time = fitting.part(0.5 if settings.method == "auto" else 1)
        fits.append(fit_surrogate(TrainLearner(None, 1.0, settings, rng), source, None, time))
    if settings.method != "compile":
        from ._trained import TrainedLearner, TrainingPlan

        plan = TrainingPlan.of(settings, X.shape[1], n_rows=len(used))
        fits.append(
            fit_surrogate(TrainedLearner(plan, X[:0], settings, rng), source, None, fitting)
        )
    fit = min(fits, key=lambda one: source.score(one.best.network).rms)

    labels, own_weights = part(held)
    errors = labels.errors(fit.best.network)
    rms = root_mean_square(errors * np.sqrt(own_weights))
    span = float(np.ptp(labels.values))
    # The labels' values serve only as the measure of the relative error, so they are weighted too.
    labels = labels.replace(values=labels.values * np.sqrt(own_weights))
    return fit, report_errors(
        labels, errors, np.abs(errors), n_held, n_held, rms, solution_range=span
    )


def _with_more_members(
    labeller: Labeller, effort: float, deadline: Deadline, rng: np.random.Generator
) -> Labeller:
    """A labeller whose members cover the ranges of any parameters."""
    if not labeller.n_parameters:
        return labeller
    values = training_values(labeller.bounds, labeller.n_times, effort, rng)
    return labeller.piloted_at(values, deadline.part(0.25), rng)


def _compile(
    labeller: Labeller,
    coordinates: Coordinates | None,
    effort: float,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Fit:
    """A tree if there is a smooth solution to fit it to, and else a tensor train."""
    solution = SolutionSource.of(labeller, effort, settings, deadline, rng)
    if solution is not None:
        tree = TreeLearner(settings.max_iter, effort, settings.verbose, rng)
        return fit_surrogate(tree, solution, settings.target_error, deadline)
    labeller = _with_more_members(labeller, effort, deadline, rng)
    source = ProblemSource(labeller, train_budget(labeller, effort), settings, deadline, rng)
    learner = TrainLearner(coordinates, effort, settings, rng)
    return fit_surrogate(learner, source, settings.target_error, deadline)


def _train_on_problem(
    labeller: Labeller, settings: Hyperparameters, deadline: Deadline, rng: np.random.Generator
) -> Fit:
    from ._trained import TrainedLearner, TrainingPlan

    plan = TrainingPlan.of(settings, labeller.dim, labeller.n_parameters)
    source = ProblemSource(labeller, plan.budget(labeller), settings, deadline, rng)
    learner = TrainedLearner(plan, labeller.directions, settings, rng)
    return fit_surrogate(learner, source, settings.target_error, deadline)


def _unless_training_is_better(
    compiled: Fit,
    labeller: Labeller,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Fit:
    """Train if that might better the compiled network, and keep the one that validates better."""
    is_met = compiled.best.is_exact or (settings.target_error and not compiled.shortfall)
    if is_met or deadline.left() < _TUNING.least_training_seconds:
        return compiled
    source = compiled.source
    if isinstance(source, ProblemSource):
        if not _trial_comes_close(compiled.best.network, source, settings, deadline, rng):
            return compiled
        trained = _train_on_problem(source.labeller, settings, deadline, rng)
    else:
        assert isinstance(source, SolutionSource)
        if source.modes.error <= _TUNING.poor_modes * source.span:
            return compiled
        labeller = _with_more_members(labeller, 1.0, deadline, rng)
        trained = _train_on_problem(labeller, settings, deadline, rng)
        source = trained.source
    ours = source.score(compiled.best.model or compiled.best.network, search=True)
    theirs = source.score(trained.best.network, search=True)
    # Noise leaves a sup-error below a few times the RMS error unresolved.
    is_no_worse = (
        ours.sup * ours.rms <= _TUNING.preference * max(theirs.sup, theirs.rms) * theirs.rms
    )
    return compiled if is_no_worse else trained


def _trial_comes_close(
    network: ReluNetwork,
    source: ProblemSource,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> bool:
    """Whether a brief training on the labels at hand shows that a full one might beat this."""
    labeller = source.labeller
    errors = source.validation.significant(source.validation.errors(network))
    finest = _TUNING.beyond_training[min(labeller.n_columns, 4) - 1] * source.span
    if root_mean_square(errors) <= finest:
        return False
    from ._trained import TrainedLearner, TrainingPlan

    plan = TrainingPlan.of(settings, labeller.dim, labeller.n_parameters)
    plan = replace(plan, n_steps=plan.n_steps // 10)
    learner = TrainedLearner(plan, labeller.directions, settings, rng)
    trial = fit_surrogate(learner, source.frozen(), None, deadline.part(0.2))
    ours, theirs = (source.score(each, search=True) for each in (network, trial.best.network))
    # Noise in the labels may hide some of the lead in the RMS error.
    sup_lead, rms_lead = np.divide(theirs, ours)
    gains_little = sup_lead > _TUNING.most_gain or labeller.dim > LOW_DIMENSION
    return bool(rms_lead <= (_TUNING.least_lead if gains_little else _TUNING.most_gain))


def _report(
    fit: Fit, effort: float, settings: Hyperparameters, deadline: Deadline, rng: np.random.Generator
) -> ErrorReport:
    """Measure the fit, with as many walks as its source's nominal seconds pay for.

    If a model's own error has a bound that is below the noise of those walks, the model gives the
    labels instead, and the bound is added to the sup-error.
    """
    assert isinstance(fit.source, ProblemSource | SolutionSource)
    labeller = fit.source.labeller
    seconds = _TUNING.tree_report_seconds
    if isinstance(fit.source, ProblemSource):
        seconds = fit.source.budget.report_seconds
    if settings.target_error is not None:
        seconds *= 3  # A fit that was driven further needs more precise labels to measure it.
    n_thousands = max((settings.n_holdout or 0) / 1000, 1)  # The seconds are for 1000 points.
    n_walks = seconds * effort**0.5 * n_thousands / labeller.cost
    bound = fit.best.bound
    noise = labeller.deviation / (_TUNING.walks_of_a_label * n_walks) ** 0.5
    is_bounded = bound is not None and bound < noise
    if is_bounded:
        labeller = labeller.knowing(fit.best.predict)
    model = fit.best.model or fit.best.network
    guide = None if is_bounded else fit.best.guide
    report = measure(model, labeller, settings.n_holdout, n_walks, effort, deadline, rng, guide)
    if bound is None or not is_bounded:
        return report
    sup = report.sup + bound
    return replace(report, sup=sup, sup_away_from_jump=sup, model_bound=bound)


def _without_hopeless_target(settings: Hyperparameters, labeller: Labeller) -> Hyperparameters:
    """A network is continuous, so it errs by at least half of any jump."""
    if settings.target_error is None:
        return settings
    jump = labeller.members[0].largest_jump
    if jump <= 2 * settings.target_error:
        return settings
    _warn(settings, f"the solution jumps by {jump:.3g}", "Smooth the data")
    return replace(settings, target_error=None)


def _warn_if_target_is_missed(fit: Fit, report: ErrorReport, settings: Hyperparameters) -> None:
    shortfall = fit.shortfall
    # The labels' noise may add up to about a quarter to the report's figure.
    is_over = report.sup > 1.25 * (settings.target_error or np.inf) and not report.noise_dominates
    if is_over and not shortfall:
        shortfall = f"validation points met it, but the report's search found {report.sup:.3g}"
    if shortfall:
        remedies = "n_samples or the labels' walks"
        if fit.learner.method == "train":
            remedies = "max_iter, n_samples or hidden_layer_sizes"
        _warn(settings, shortfall, f"Raise max_time, {remedies}")


def _warn(settings: Hyperparameters, reason: str, fix: str) -> None:
    missed = f"target_error={settings.target_error:g} was not reached"
    warn_user(ConvergenceWarning(f"{missed}: {reason}. {fix}, or raise target_error."))
