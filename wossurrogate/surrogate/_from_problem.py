"""`fit(problem)`: label, fit by one method or both, choose, and measure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from ..estimators import WoSEstimator, warn_user
from ..networks import ReluNetwork
from ..problems import Problem, ProblemFamily
from ._compiled import Compilation, compiling_effort
from ._deadline import Deadline
from ._directions import directions_of
from ._fit import Fit
from ._holdout import measure
from ._hyperparameters import Hyperparameters
from ._label_plan import holdout_walks
from ._labeller import Labeller
from ._parameter_values import training_values
from ._report import ErrorReport, widened
from ._training_plan import plan_training

# Shares of the time that is left.
_TIME_FOR_MEMBERS = 0.2
_TIME_BEFORE_HOLDOUT = 0.82
_TIME_FOR_COMPILING = 0.7
# The estimator looks for a control variate as hard as for a point with this many walks.
_WALKS_FOR_CONTROL = 2**18
# Gradient descent gets no sup-error below these shares of u's range: with 1, 2, 3 or more columns.
_BEYOND_TRAINING = (2e-5, 2e-4, 3e-4, 5e-4)
# Full training gains less than this factor over a trial with this share of its steps.
_TRIAL_SHARE = 0.1
_MOST_GAIN = 5
# Where the labels' noise limits the error, it gains less than this.
_LEAST_LEAD = 1.5
# With fewer seconds than this left, importing torch would take most of them.
_LEAST_TRAINING_SECONDS = 4


class ProblemFit:
    """One fit. Making it sets up the estimators, and `run` does the rest."""

    def __init__(
        self,
        subject: Problem | ProblemFamily,
        estimator: WoSEstimator,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        self._settings = settings
        self._deadline = deadline
        self._rng, self._training_rng, self._holdout_rng = rng.spawn(3)
        is_family = isinstance(subject, ProblemFamily)
        dim = subject.dim if isinstance(subject, ProblemFamily) else subject.domain.dim
        bounds = subject.bounds if isinstance(subject, ProblemFamily) else np.zeros((2, 0))
        self._sizes = plan_training(settings, dim, None, bounds.shape[1])
        is_trained = settings.method == "train"
        self._effort = self._sizes.effort if is_trained else compiling_effort(settings)

        estimator = clone(estimator).set_params(problem=None, outside="raise")
        if settings.n_jobs is not None:
            estimator.set_params(n_jobs=settings.n_jobs)
        is_thorough = self._effort == 1 and deadline.left() > 10
        if is_thorough and not (settings.has_own_walks or is_family or is_trained):
            estimator.set_params(n_walks=_WALKS_FOR_CONTROL)
        values = training_values(bounds, self._effort, rng) if is_family else np.zeros((1, 0))
        self.labeller = Labeller(
            subject, settings.window, estimator, values, deadline.part(_TIME_FOR_MEMBERS), rng
        )

    def run(self) -> tuple[Fit, ErrorReport]:
        settings = self._settings
        fitting = self._deadline.part(_TIME_BEFORE_HOLDOUT)
        self._directions = directions_of(self.labeller, self._effort, self._rng)
        self.labeller.ridges = self._directions.ridges
        target = settings.target_error
        jumps = (m.jump for m in self.labeller.members)
        if target and (jump := max(j.size if j else 0 for j in jumps)) > 2 * target:
            _warn(target, f"the boundary data jump by {jump:.3g}", "Smooth the data")
            self._settings = settings = replace(settings, target_error=None)
        fit = self._train(fitting) if settings.method == "train" else self._best(fitting)
        if target and fit.shortfall:
            remedies = "max_iter, n_samples or hidden_layer_sizes"
            remedies = remedies if fit.method == "train" else "n_samples or the labels' walks"
            _warn(target, fit.shortfall, f"Raise max_time, {remedies}")
        # A fit that was driven further needs more precise labels to measure it.
        growth = 1 if settings.target_error is None else 3
        if fit.solution is not None:
            self.labeller = self.labeller.knowing(fit.solution[0])
        report = self._measure(
            fit.network, fit.method, growth, self._deadline.part(0.95), self._holdout_rng
        )
        return fit, report if fit.solution is None else widened(report, fit.solution[1])

    def _best(self, deadline: Deadline) -> Fit:
        """The compiled network, unless "auto" finds that training does better."""
        settings = self._settings
        labeller = self.labeller
        time = deadline.part(_TIME_FOR_COMPILING if settings.method == "auto" else 1)
        compilation = Compilation(labeller, self._directions, settings, time, self._rng)
        compiled = compilation.run()
        score = compilation.validation.searched_score
        has_met_target = settings.target_error is not None and not compiled.shortfall
        if settings.method == "compile" or compilation.is_exact or has_met_target:
            return compiled
        ours = score(compiled.network)
        finest = _BEYOND_TRAINING[min(compiled.network.n_inputs, 4) - 1] * labeller.span
        if max(ours.sup, 3 * ours.rms) <= finest or deadline.left() < _LEAST_TRAINING_SECONDS:
            return compiled
        from ._trained import briefly_trained

        short = self._sizes._replace(n_steps=int(_TRIAL_SHARE * self._sizes.n_steps))
        data = (compilation.rows, compilation.validation)
        ridges = self._directions.ridges
        trial = score(
            briefly_trained(*data, short, ridges, settings, deadline.part(0.2), self._rng)
        )
        # Noise in the labels may hide some of the lead, so it need be clear in only one measure.
        leads = np.divide(trial, ours)
        if leads.max() > _MOST_GAIN and leads.min() > _LEAST_LEAD:
            return compiled
        trained = self._train(deadline)
        theirs = score(trained.network)
        # Noise leaves a sup-error below a few times the RMS error unresolved.
        is_no_worse = ours.sup <= 1.1 * max(theirs.sup, theirs.rms) and ours.rms <= 1.1 * theirs.rms
        return compiled if is_no_worse else trained

    def _train(self, deadline: Deadline) -> Fit:
        from ._trained import Training

        settings = self._settings
        rng = self._training_rng
        training = Training(
            self.labeller, self._sizes, self._directions.ridges, settings, deadline, rng
        )

        def sup_error(network: ReluNetwork, growth: float, time: Deadline) -> float:
            return self._measure(network, "train", growth, time, rng).sup

        if settings.target_error is None:
            return training.run()
        return training.run_to(settings.target_error, sup_error)

    def _measure(
        self,
        network: ReluNetwork,
        method: str,
        growth: float,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> ErrorReport:
        labeller = self.labeller
        settings = self._settings
        effort = self._effort
        n_walks = growth * holdout_walks(labeller, method, effort, settings)
        return measure(network, labeller, settings.n_holdout, n_walks, effort, deadline, rng)


def _warn(target: float, reason: str, fix: str) -> None:
    message = f"target_error={target:g} was not reached: {reason}. {fix}, or raise target_error."
    warn_user(ConvergenceWarning(message))
