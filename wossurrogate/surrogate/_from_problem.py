"""`fit(problem)`: label, train, refine where the error is largest, and measure."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..networks import ReluNetwork
from ..problems import Problem
from ._deadline import Deadline
from ._holdout import measure
from ._hyperparameters import Hyperparameters
from ._jumps import find_jump
from ._label_plan import plan_labels
from ._labeller import Labeller, fitted_clone
from ._report import ErrorReport
from ._trainer import checked_device
from ._training_plan import plan_training
from ._training_set import TrainingSet

# At these points of a training run, this share of the labels goes where the error is largest.
_REFINEMENTS, _REFINED_SHARE = (0.15, 0.3, 0.45, 0.6), 0.06
# Shares of the time that is left.
_TIME_BEFORE_HOLDOUT, _TIME_FOR_LABELS, _TIME_FOR_REFINEMENT = 0.82, 0.25, 0.03
_MOST_ROUNDS = 7
# Rounds aim under the target, as the held-out points will not be the validation points.
_MARGIN = 0.85


class ProblemFit:
    """One fit. `run` returns the network and its report; the counts are then in the attributes."""

    def __init__(
        self, problem: Problem, estimator: Any, settings: Hyperparameters, rng: np.random.Generator
    ) -> None:
        checked_device(settings.device)  # Before the labels are paid for.
        self._settings = settings
        # Each round towards a target error needs more precise labels to measure it.
        self._growth = 1.0
        self._rng, self._holdout_rng = rng.spawn(2)
        self.labeller = Labeller(fitted_clone(estimator, problem, settings.n_jobs, rng), rng)
        self._sizes = plan_training(settings, problem.domain.dim)
        self._budget = plan_labels(self.labeller, estimator, self._sizes, settings, rng)
        self._jump = find_jump(problem, rng)

    def run(self, deadline: Deadline) -> tuple[ReluNetwork, ErrorReport]:
        budget, training = self._budget, deadline.part(_TIME_BEFORE_HOLDOUT)
        self._n_refined = int(_REFINED_SHARE * budget.n_interior)
        self.training_set = TrainingSet(
            self.labeller,
            budget.n_interior - len(_REFINEMENTS) * self._n_refined,
            budget.n_boundary,
            budget.n_walks,
            self._sizes,
            self._settings,
            training.part(_TIME_FOR_LABELS),
            self._rng,
        )
        if self._settings.target_error is None:
            network = self._train(self._sizes.n_steps, budget.n_walks, training)
        else:
            network = self._train_to(self._settings.target_error, training)
        walks = budget.holdout_walks * self._growth
        return network, self._measure(network, walks, deadline.part(0.95), self._holdout_rng)

    def _train(self, n_steps: int, n_walks: int | None, deadline: Deadline) -> ReluNetwork:
        training_set, due = self.training_set, list(_REFINEMENTS)
        n_boundary = int(_REFINED_SHARE * self._budget.n_boundary)
        for progress in training_set.trainer.train(n_steps, deadline.part(1)):
            training_set.rebalance()
            while due and progress >= due[0] and self._n_refined and deadline.left():
                del due[0]
                time = deadline.part(_TIME_FOR_REFINEMENT)
                training_set.refine(self._n_refined, n_boundary, n_walks, time)
        return training_set.trainer.network()

    def _train_to(self, target: float, deadline: Deadline) -> ReluNetwork:
        """Rounds of more labels and more steps, each judged on validation points of its own."""
        budget, n_walks = self._budget, self._budget.n_walks
        n_steps = self._settings.max_iter or self._sizes.n_steps // 4
        if self._jump is not None and self._jump.size / 2 > target:
            _warn(target, f"the boundary data jump by {self._jump.size:.3g}", "Smooth the data")
            return self._train(self._sizes.n_steps, n_walks, deadline)

        errors: list[float] = []
        while True:
            network = self._train(n_steps, n_walks, deadline.part(0.85))
            error = self._measure(
                network, budget.holdout_walks * self._growth, deadline.part(0.5), self._rng
            ).sup
            if error < min(errors, default=math.inf):
                best = network
            errors.append(error)
            if error <= _MARGIN * target or (obstacle := _obstacle(errors, target, deadline)):
                break
            self._growth *= 1.5
            if n_walks is not None:
                n_walks = min(2 * n_walks, self.labeller.max_walks)
            n_new = budget.n_interior * (2 ** (len(errors) - 1) if n_walks is None else 1)
            self.training_set.extend(n_new, budget.n_boundary // 2, n_walks, deadline.part(0.25))
            self._n_refined = int(_REFINED_SHARE * self.training_set.n_interior) + 1
            n_steps = self._settings.max_iter or 2 * n_steps
        if min(errors) > target:
            reached = f"the sup-error on validation points is {min(errors):.3g}, and {obstacle}"
            _warn(target, reached, "Raise max_time, max_iter, n_samples or hidden_layer_sizes")
        return best

    def _measure(
        self, network: ReluNetwork, n_walks: float, deadline: Deadline, rng: np.random.Generator
    ) -> ErrorReport:
        n_points = self._settings.n_holdout
        return measure(network, self.labeller, n_points, self._jump, n_walks, deadline, rng)


def _obstacle(errors: list[float], target: float, deadline: Deadline) -> str | None:
    """Why another round is not worth running, if it is not."""
    rounds_left = _MOST_ROUNDS - len(errors)
    if deadline.share_used() > 0.8:
        return "max_time is used up"
    if not rounds_left:
        return f"all {_MOST_ROUNDS} rounds are used up"
    if len(errors) >= 3 and min(errors[-2:]) > 0.95 * min(errors[:-2]):
        return "it has stopped falling"
    if len(errors) >= 3 and min(errors) > target * 3**rounds_left:
        return "it falls too slowly to get there"
    return None


def _warn(target: float, reason: str, fix: str) -> None:
    message = f"target_error={target:g} was not reached: {reason}. {fix}, or raise target_error."
    warnings.warn(message, ConvergenceWarning, stacklevel=6)
