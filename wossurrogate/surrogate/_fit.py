"""The one loop that fits a surrogate, and what it asks of learners and of their labels.

A *learner* fits one kind of model, and pulls the labels that it wants from a *source*: a problem,
which labels any point, or a user's rows. Without a target the fit is one stage. With one, each
stage is judged on validation points, and the next gets more labels and more effort.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from .._arguments import Floats
from ..networks import ReluNetwork
from ._labels import Labels, Predictor
from ._settings import Deadline

#: Fits aim at this fraction of `target_error`, as the report has other points than validation.
TARGET_MARGIN = 0.85


class Score(NamedTuple):
    """A predictor's errors on validation points, beyond the labels' noise and away from jumps."""

    sup: float
    rms: float

    @property
    def error(self) -> float:
        """An estimate of the sup-error. Noise can hide `sup`, which is rarely below 3 `rms`."""
        return max(self.sup, 3 * self.rms)

    @property
    def loss(self) -> float:
        """What models are ranked by. `sup` is typically 5 `rms`, so both count alike."""
        return self.sup + 5 * self.rms


class LabelSource(Protocol):
    """Labels to fit, and `validation` labels. `span` is about the range of u."""

    validation: Labels
    span: float

    def enlarge(self, target: float, deadline: Deadline) -> None:
        """Begin a new stage, whose labels are more precise if their error hides the target."""

    def score(self, predict: Predictor, search: bool = False) -> Score:
        """With `search`, larger errors are also searched for."""


class Differentiable(Protocol):
    """A function of rows, of shape (n, d). Its gradient has that shape."""

    def __call__(self, points: Floats, /) -> Floats: ...

    def gradient(self, points: Floats, /) -> Floats: ...


@dataclass(frozen=True)
class Candidate:
    """A fitted function. Its network is built only if it is asked for.

    One that `is_exact` cannot be bettered. A `bound` on its sup-error holds by the maximum
    principle, so that it may stand in for walks. A `model` is the network in a quicker form.
    A `guide` is closer to u than the network is, and shows a search where to spend its walks.
    """

    predict: Predictor
    build: Callable[[], ReluNetwork]
    is_exact: bool = False
    bound: float | None = None
    model: Differentiable | None = None
    guide: Predictor | None = None

    @cached_property
    def network(self) -> ReluNetwork:
        return self.build()


@dataclass
class History:
    """Mean squared errors against the labels, in the units of u², after some of the steps."""

    most_steps: float = float("inf")
    steps: list[int] = field(default_factory=list)
    training: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)

    def note(self, n_more_steps: int, training: float, validation: float) -> None:
        self.steps.append(self.n_steps + n_more_steps)
        self.training.append(training)
        self.validation.append(validation)

    @property
    def n_steps(self) -> int:
        return self.steps[-1] if self.steps else 0


@dataclass(frozen=True)
class StagingRule:
    """When more stages are not worth running towards a target."""

    most_stages: int = 1
    #: No stage is expected to divide the error by more than this.
    greatest_gain: float = 1.0
    #: Progress has stalled if the last `patience` stages took less than this fraction off.
    least_gain: float = 0.0
    patience: int = 1
    #: The error says nothing of what the learner can reach until this many stages have run.
    fewest_stages: int = 1

    def obstacle(self, errors: list[float], target: float) -> str | None:
        """Why to stop, given the error after each stage; or None, to go on."""
        stages_left = self.most_stages - len(errors)
        earlier = min(errors[: -self.patience], default=float("inf"))
        if not stages_left:
            return f"all {self.most_stages} rounds are used up"
        if len(errors) < self.fewest_stages:
            return None
        if min(errors) > (1 - self.least_gain) * earlier:
            return "it has stopped falling"
        if min(errors) > target * self.greatest_gain**stages_left:
            return "it falls too slowly to get there"
        return None


class Learner(Protocol):
    """Fits one kind of model. `method` is the name that users know it by."""

    method: str
    rule: StagingRule
    history: History

    def improve(self, source: Any, target: float | None, deadline: Deadline) -> Candidate:
        """Run one stage on its kind of source. Each later call has more effort."""


class Fit(NamedTuple):
    """`shortfall` says why the target was not reached, if it was not."""

    best: Candidate
    learner: Learner
    source: LabelSource
    shortfall: str | None = None


def fit_surrogate(
    learner: Learner, source: LabelSource, target: float | None, deadline: Deadline
) -> Fit:
    """Run stages until the sup-error on validation points meets the target, or cannot."""
    errors: list[float] = []
    while True:
        candidate = learner.improve(source, target, deadline)
        if target is None or candidate.is_exact:
            return Fit(candidate, learner, source)
        errors.append(source.score(candidate.predict, search=True).error)
        if not errors[-1] > min(errors):  # The best so far; or the only one, if errors are NaN.
            fit = Fit(candidate, learner, source)
        if errors[-1] <= TARGET_MARGIN * target:
            return fit
        obstacle = _obstacle(learner, errors, target, deadline)
        if obstacle is not None:
            break
        source.enlarge(target, deadline)
    if min(errors) <= target:
        return fit
    reached = f"the sup-error on validation points is {min(errors):.3g}"
    return fit._replace(shortfall=f"{reached}, and {obstacle}")


def _obstacle(learner: Learner, errors: list[float], target: float, time: Deadline) -> str | None:
    if time.fraction_used() > 0.8:  # What is left is too short for another stage.
        return "max_time is used up"
    if learner.history.n_steps >= learner.history.most_steps:
        return "max_iter is used up"
    return learner.rule.obstacle(errors, target)
