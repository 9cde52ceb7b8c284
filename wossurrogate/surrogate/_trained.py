"""`method="train"` on a problem: label, train, and add points where the error is largest."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._arguments import Floats
from ..networks import ReluNetwork
from ._deadline import Deadline
from ._fit import Fit
from ._hyperparameters import TARGET_MARGIN, Hyperparameters
from ._label_plan import plan_for_training
from ._labeller import Labeller
from ._labels import Labels, joined, root_mean_square
from ._trainer import Trainer
from ._training_plan import TrainingPlan
from ._training_set import TrainingSet
from ._validation import Validation

# At these points of a training run, this share of the labels goes where the error is largest.
_REFINEMENTS = (0.15, 0.3, 0.45, 0.6)
_REFINED_SHARE = 0.06
# Shares of the time that is left.
_TIME_FOR_LABELS = 0.25
_TIME_FOR_REFINEMENT = 0.03
_MOST_ROUNDS = 7
_MOST_REPEATED_ROWS = 4000
_LARGEST_INTERIOR_SHARE = 0.5

#: A network's sup-error on fresh points, given a factor on the walks that may be spent on it.
SupError = Callable[[ReluNetwork, float, Deadline], float]


class Training:
    """Labels its points when it is made. `directions` are where the first layer starts."""

    def __init__(
        self,
        labeller: Labeller,
        sizes: TrainingPlan,
        directions: Floats,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        self._labeller = labeller
        self._sizes = sizes
        self._settings = settings
        self._plan = plan = plan_for_training(labeller, sizes, settings)
        self._deadline = deadline
        time = deadline.part(_TIME_FOR_LABELS)
        validation = Validation(labeller, *plan, time.part(0.1), rng)
        self._n_validated = len(validation.interior.values)
        self._n_refined = int(_REFINED_SHARE * plan.n_interior)
        n_first = plan.n_interior - self._n_validated - len(_REFINEMENTS) * self._n_refined
        self._set = TrainingSet(labeller, rng)
        rows = self._set.extend(n_first, plan.n_boundary, plan.n_walks, time.part(0.93))
        repeated = rows.points[: min(self._set.n_interior // 16 + 2, _MOST_REPEATED_ROWS)]
        second = labeller.label_until(time, repeated, plan.n_walks).values
        self._disagreement = rows.values[: len(second)] - second

        self._trainer = Trainer(rows.points, rows.values, sizes, settings, rng, None, directions)
        kinds = validation.interior, validation.boundary
        weights = np.concatenate([np.ones(len(k.values)) / max(len(k.values), 1) for k in kinds])
        self._trainer.validate_on(*joined(*kinds)[:2], weights)
        self._weigh(_LARGEST_INTERIOR_SHARE)

    def run(self) -> Fit:
        return self._result(self._train(self._sizes.n_steps, self._plan.n_walks, self._deadline))

    def run_to(self, target: float, sup_error: SupError) -> Fit:
        """Rounds of more labels and more steps, each judged on validation points of its own."""
        plan = self._plan
        n_walks = self._plan.n_walks
        deadline = self._deadline
        n_steps = self._settings.max_iter or self._sizes.n_steps // 4
        errors: list[float] = []
        while True:
            network = self._train(n_steps, n_walks, deadline.part(0.85))
            error = sup_error(network, 1.5 ** len(errors), deadline.part(0.5))
            if error < min(errors, default=math.inf):
                best = network
            errors.append(error)
            if error <= TARGET_MARGIN * target or (obstacle := _obstacle(errors, target, deadline)):
                break
            if n_walks is not None:
                n_walks = min(2 * n_walks, self._labeller.max_walks)
            n_new = plan.n_interior * (2 ** (len(errors) - 1) if n_walks is None else 1)
            self._add(self._set.extend(n_new, plan.n_boundary // 2, n_walks, deadline.part(0.25)))
            self._n_refined = int(_REFINED_SHARE * self._set.n_interior) + 1
            n_steps = self._settings.max_iter or 2 * n_steps
        if min(errors) <= target:
            return self._result(best)
        reached = f"the sup-error on validation points is {min(errors):.3g}, and {obstacle}"
        return self._result(best)._replace(shortfall=reached)

    def _result(self, network: ReluNetwork) -> Fit:
        n_samples = self._set.n_interior + self._n_validated
        return Fit(network, "train", self._trainer.history(), n_samples)

    def _train(self, n_steps: int, n_walks: int | None, deadline: Deadline) -> ReluNetwork:
        trainer = self._trainer
        due = list(_REFINEMENTS)
        n_boundary = int(_REFINED_SHARE * self._plan.n_boundary)
        for progress in trainer.train(n_steps, deadline.part(1)):
            self._rebalance()
            while due and progress >= due[0] and self._n_refined and deadline.left():
                del due[0]
                time = deadline.part(_TIME_FOR_REFINEMENT)
                network = trainer.network()
                self._add(self._set.refine(network, self._n_refined, n_boundary, n_walks, time))
        return trainer.network()

    def _add(self, new: Labels) -> None:
        self._trainer.add(new.points, new.values)
        self._rebalance()

    def _rebalance(self) -> None:
        """Draw interior rows as often as their errors are the network's rather than noise.

        In many dimensions the exact boundary values all but fix the solution, and noisy labels
        only perturb it. In few, the interior has shapes of its own and always keeps a large share.
        """
        errors = self._trainer.errors(np.arange(len(self._disagreement)))
        unit = root_mean_square(errors) or 1.0
        # Against two independent labels, only the network's error is common to both.
        products = (errors / unit) * ((errors + self._disagreement) / unit)
        signal = products.mean() - products.std() / np.sqrt(len(products))
        # The network has learned part of the first labels' noise, which hides some of its error.
        self._weigh(min(max(3 * signal, 4 / self._labeller.dim**2), _LARGEST_INTERIOR_SHARE))

    def _weigh(self, interior_share: float) -> None:
        is_interior = self._set.is_interior
        n_interior = self._set.n_interior
        on_boundary = (1 - interior_share) / max(len(is_interior) - n_interior, 1)
        self._trainer.weigh(np.where(is_interior, interior_share / n_interior, on_boundary))


def briefly_trained(
    rows: Labels,
    validation: Validation,
    sizes: TrainingPlan,
    directions: Floats,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> ReluNetwork:
    """A network from labels that are at hand, to judge whether a full training is worth it."""
    trainer = Trainer(rows.points, rows.values, sizes, settings, rng, None, directions)
    checked = joined(validation.interior, validation.boundary)
    trainer.validate_on(checked.points, checked.values, np.ones(len(checked.values)))
    for _ in trainer.train(sizes.n_steps, deadline):
        pass
    return trainer.network()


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
