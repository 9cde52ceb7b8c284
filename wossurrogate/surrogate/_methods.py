"""Which learners each `method` runs on a problem or on rows, and how "auto" chooses among them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Floats
from ..estimators import WoSEstimator, warn_user
from ..problems import Problem, ProblemFamily
from ._faces import faces_of
from ._fit import Fit, LabelSource, fit_surrogate
from ._labeller import Labeller
from ._labels import Labels, root_mean_square
from ._points import LOW_DIMENSION, training_values
from ._report import ErrorReport, measure, report_errors
from ._ridges import RidgeLearner, directions_of
from ._settings import Deadline, Hyperparameters
from ._smooth import SMOOTH, BestModel, smooth_budget
from ._solution import SolutionSource
from ._sources import ProblemSource, RowSource, distinct_rows
from ._tanh import TanhLearner
from ._tensor_train import fit_train
from ._tree import TreeLearner


@dataclass(frozen=True)
class MethodTuning:
    #: Labels are many, so the estimator seeks a control as hard as for a point of this many walks.
    walks_for_control: int = 2**18
    #: With little time, above 3-d, it has this many: the default ones earn a train some seconds.
    walks_for_quick_control: int = 512
    #: Far along the data's ridges a control is poor, and the report needs these nominal seconds.
    ridge_seconds: float = 10.0
    #: Training gets no sup-error below these fractions of u's range, with 1, 2, 3 or more columns.
    beyond_training: tuple[float, ...] = (2e-5, 2e-4, 3e-4, 5e-4)
    #: With fewer seconds than this left, importing torch would take most of them.
    least_training_seconds: float = 4.0
    #: Full training gains less than `most_gain` over a trial of a tenth of its steps, and less than
    #: `least_lead` where the labels' noise limits the error.
    most_gain: float = 5.0
    least_lead: float = 1.5
    #: Of a user's rows, one in ten is held out and one in ten validates, up to this many.
    most_set_aside: int = 10_000
    #: A smooth model has too few parameters to gain from more rows than this.
    most_compiled_rows: int = 30_000


_TUNING = MethodTuning()


def labeller_for(
    subject: Problem | ProblemFamily,
    estimator: WoSEstimator,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> tuple[Labeller, float]:
    """The labeller of a fit, and the fit's effort as a fraction of a default one's."""
    is_family = isinstance(subject, ProblemFamily)
    dim = subject.dim if isinstance(subject, ProblemFamily) else subject.domain.dim
    bounds = subject.bounds if isinstance(subject, ProblemFamily) else np.zeros((2, 0))
    estimator = clone(estimator).set_params(problem=None, outside="raise")
    if settings.n_jobs is not None:
        estimator.set_params(n_jobs=settings.n_jobs)
    if settings.method == "train":
        from ._trained import TrainingPlan

        effort = TrainingPlan.of(settings, dim, bounds.shape[1]).effort
    else:
        effort = min((settings.max_iter or np.inf) / SMOOTH.full_steps, 1.0)
        # Where a grid may serve, it is quicker than a long search for a control.
        is_free = not (settings.has_own_walks or is_family or _may_have_grid(subject))
        if effort == 1 and deadline.left() > 10 and is_free:
            estimator.set_params(n_walks=_TUNING.walks_for_control)
    if dim > LOW_DIMENSION and deadline.left() <= 10 and not settings.has_own_walks:
        estimator.set_params(n_walks=_TUNING.walks_for_quick_control)
    values = training_values(bounds, effort, rng) if is_family else np.zeros((1, 0))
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
    compiling_rng, training_rng, report_rng = rng.spawn(3)
    fitting = deadline.part(0.82)
    labeller.ridges, subspace = directions_of(labeller, effort, rng)
    settings = _without_hopeless_target(settings, labeller)
    if settings.method == "train":
        fit = _train_on_problem(labeller, settings, fitting, training_rng)
    elif solution := SolutionSource.of(labeller, effort, settings, fitting, compiling_rng):
        learner = TreeLearner(settings.max_iter, effort, settings.verbose, compiling_rng)
        fit = fit_surrogate(learner, solution, settings.target_error, fitting.part(0.6))
    else:
        time = fitting.part(0.7 if settings.method == "auto" else 1)
        with_faces = labeller.among(labeller.members)
        with_faces.faces = faces_of(labeller, compiling_rng)
        budget = smooth_budget(labeller, effort)
        source = ProblemSource(with_faces, budget, settings, time, compiling_rng)
        fit = _compile(source, settings, effort, time, compiling_rng, subspace)
        if settings.method == "auto":
            fit = _unless_training_is_better(fit, labeller, settings, fitting, training_rng)
    report = _report(fit, effort, settings, deadline.part(0.95), report_rng)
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
    extremes = X[np.append(X.argmin(axis=0), X.argmax(axis=0))]

    def part(chosen: np.ndarray) -> tuple[Labels, Floats]:
        labels = Labels.exact(X[rows[chosen]], y[rows[chosen]])
        return labels, weights[chosen] / weights[chosen].mean()

    fitting = deadline.part(0.97)
    fits = []
    if settings.method != "train":
        source = RowSource(*part(used[: _TUNING.most_compiled_rows]), *part(checked), extremes)
        time = fitting.part(0.5 if settings.method == "auto" else 1)
        fits.append(_compile(source, settings, 1.0, time, rng, np.eye(X.shape[1])))
    if settings.method != "compile":
        from ._trained import TrainedLearner, TrainingPlan

        source = RowSource(*part(used), *part(checked), extremes)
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


def _compile(
    source: LabelSource,
    settings: Hyperparameters,
    effort: float,
    deadline: Deadline,
    rng: np.random.Generator,
    subspace: Floats,
) -> Fit:
    """The first smooth model that solves the problem, or else the best of them."""
    target = settings.target_error
    best = BestModel(settings.max_iter)
    # A user's own count of samples is labelled in full, whichever model takes it.
    simple = RidgeLearner(best, 0.0 if settings.n_samples else 0.85, rng)
    fit = fit_surrogate(simple, source, target, deadline)
    if fit.best.is_exact:
        return fit
    train = None
    if subspace.shape[1] > LOW_DIMENSION and not settings.n_samples:
        train = fit_train(source, target, effort, deadline, rng)
    if train is not None and train.best.is_exact:
        return train
    general = TanhLearner(best, effort, settings.verbose, rng, subspace)
    fit = fit_surrogate(general, source, target, deadline)
    if train is None:
        return fit
    train = train._replace(shortfall=fit.shortfall)
    return min(fit, train, key=lambda one: source.score(one.best.predict, search=True).loss)


def _train_on_problem(
    labeller: Labeller, settings: Hyperparameters, deadline: Deadline, rng: np.random.Generator
) -> Fit:
    from ._trained import TrainedLearner, TrainingPlan

    plan = TrainingPlan.of(settings, labeller.dim, labeller.n_columns - labeller.dim)
    source = ProblemSource(labeller, plan.budget(labeller), settings, deadline, rng)
    learner = TrainedLearner(plan, labeller.ridges, settings, rng)
    return fit_surrogate(learner, source, settings.target_error, deadline)


def _unless_training_is_better(
    compiled: Fit,
    labeller: Labeller,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Fit:
    """Train briefly on the labels at hand, and in full if that comes near the compiled network."""
    source = compiled.source
    assert isinstance(source, ProblemSource)
    if compiled.best.is_exact or (settings.target_error and not compiled.shortfall):
        return compiled
    ours = source.score(compiled.best.network, search=True)
    finest = _TUNING.beyond_training[min(labeller.n_columns, 4) - 1] * source.span
    if ours.error <= finest or deadline.left() < _TUNING.least_training_seconds:
        return compiled
    from ._trained import TrainedLearner, TrainingPlan

    plan = TrainingPlan.of(settings, labeller.dim, labeller.n_columns - labeller.dim)
    learner = TrainedLearner(
        replace(plan, n_steps=plan.n_steps // 10), labeller.ridges, settings, rng
    )
    trial = fit_surrogate(learner, source.frozen(), None, deadline.part(0.2))
    theirs = source.score(trial.best.network, search=True)
    # Noise in the labels may hide some of the lead, so it need be clear in only one measure.
    leads = np.divide([theirs.sup, theirs.rms], [ours.sup, ours.rms])
    if leads.max() > _TUNING.most_gain and leads.min() > _TUNING.least_lead:
        return compiled
    trained = _train_on_problem(labeller, settings, deadline, rng)
    theirs = source.score(trained.best.network, search=True)
    # Noise leaves a sup-error below a few times the RMS error unresolved.
    is_no_worse = ours.sup <= 1.1 * max(theirs.sup, theirs.rms) and ours.rms <= 1.1 * theirs.rms
    return compiled if is_no_worse else trained


def _report(
    fit: Fit, effort: float, settings: Hyperparameters, deadline: Deadline, rng: np.random.Generator
) -> ErrorReport:
    """A model with a bound on its error stands in for the walks, and adds that bound."""
    assert isinstance(fit.source, ProblemSource)
    labeller = fit.source.labeller
    guide = None
    if isinstance(fit.source, SolutionSource):
        labeller, guide = fit.source.judge(rng)
    seconds = fit.source.budget.report_seconds
    if len(labeller.ridges):
        seconds = max(seconds, _TUNING.ridge_seconds)
    if settings.target_error is not None:
        seconds *= 3  # A fit that was driven further needs more precise labels to measure it.
    n_walks = seconds * effort**0.5 * max((settings.n_holdout or 0) / 1000, 1) / labeller.cost
    bound = fit.best.bound
    if bound is not None:
        labeller = labeller.knowing(fit.best.predict)
    model = fit.best.model or fit.best.network
    report = measure(model, labeller, settings.n_holdout, n_walks, effort, deadline, rng, guide)
    if bound is None:
        return report
    sup = report.sup + bound
    return replace(report, sup=sup, sup_away_from_jump=sup, model_bound=bound)


def _without_hopeless_target(settings: Hyperparameters, labeller: Labeller) -> Hyperparameters:
    """A network is continuous, so it errs by at least half of any jump in the data."""
    jump = max(member.largest_jump for member in labeller.members)
    if settings.target_error is None or jump <= 2 * settings.target_error:
        return settings
    _warn(settings, f"the boundary data jump by {jump:.3g}", "Smooth the data")
    return replace(settings, target_error=None)


def _warn(settings: Hyperparameters, reason: str, fix: str) -> None:
    missed = f"target_error={settings.target_error:g} was not reached"
    warn_user(ConvergenceWarning(f"{missed}: {reason}. {fix}, or raise target_error."))
