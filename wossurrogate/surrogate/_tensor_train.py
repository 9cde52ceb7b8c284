"""On a box above 3-d: a tensor train that is solved for, with no labels, and then compiled.

Labels only judge it. Its ranks, and the network's sawtooth layers, are then cut back as far as
leaves that error about the same.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arguments import Floats
from .._costs import SECOND
from ..controls import solve_as_train
from ..networks import ReluNetwork, affine_network, compose
from ..trains import TrainOfPoints, train_network
from ._fit import TARGET_MARGIN, Candidate, Fit, History, LabelSource, StagingRule
from ._labels import Labels, root_mean_square
from ._points import deep_points
from ._search import search_boundary, special_points
from ._settings import Deadline
from ._sources import ProblemSource


@dataclass(frozen=True)
class TrainLearnerTuning:
    #: The most nominal seconds of a default solve. Smooth data take very few.
    seconds: float = 20.0
    #: The network's distance from the train, as a fraction of u's range, if no target asks for
    #: less. A tenth of it would take twice the weights.
    finest: float = 5e-5
    #: The points at which that distance is measured: deep inside, and at corners and edges each.
    n_probes: int = 3000
    #: No other model is tried if the sup-error is below this fraction of the range, as above 3-d
    #: those that are fitted to labels come no closer.
    good_enough: float = 1e-3


_TUNING = TrainLearnerTuning()


class TrainLearner:
    """A `Learner` of one stage, for a train that is already solved."""

    method = "compile"
    rule = StagingRule()

    def __init__(self, solution: TrainOfPoints, rng: np.random.Generator) -> None:
        self.history = History()
        self._solution = solution
        self._rng = rng

    def improve(self, source: LabelSource, target: float | None, deadline: Deadline) -> Candidate:
        """The candidate `is_exact` if it meets the target, or with none if no model does better."""
        assert isinstance(source, ProblemSource)
        solution = self._solution
        score = source.score(solution, search=True)
        training = root_mean_square(source.rows.errors(solution))
        self.history.note(1, training * training, score.mean_square)
        tolerance = max(score.sup / 8, _TUNING.finest * source.span, 1e-300)
        is_enough = score.error <= _TUNING.good_enough * source.span
        if target is not None:
            is_enough = score.error <= 0.6 * TARGET_MARGIN * target
            tolerance = max(target, score.sup) / 4
        build = partial(self._network, source, tolerance)
        return Candidate(solution, build, is_exact=is_enough)

    def _network(self, source: ProblemSource, tolerance: float) -> ReluNetwork:
        """Within about the tolerance of the train. A search finds corners that probes miss."""
        solution = self._solution
        labeller = source.labeller
        n = _TUNING.n_probes
        checked = source.validation.points
        points = np.vstack(
            [
                checked[:: len(checked) // n + 1],
                labeller.interior(deep_points, n, self._rng),
                special_points(labeller, n, self._rng),
            ]
        )

        def gaps(labels: Labels) -> Floats:
            return np.abs(network(labels.points) - solution(labels.points))

        for _ in range(3):
            lanes = solution.lanes(points)
            train = solution.train.within(tolerance / 2, lanes)
            inputs = affine_network(solution.matrix, solution.shift)
            network = compose(train_network(train, lanes, tolerance), inputs)
            starts = Labels.exact(points[-n:], np.zeros(n))
            found = search_boundary(gaps, labeller, starts, n, Deadline(), self._rng)
            if gaps(found).max(initial=0.0) <= 2 * tolerance:
                break
            points = np.vstack([found.points, points])
        return network


def fit_train(
    source: LabelSource,
    target: float | None,
    effort: float,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Fit | None:
    """None unless this is one problem of a kind that has a train, and there is time to solve it."""
    if not isinstance(source, ProblemSource) or source.labeller.family is not None:
        return None
    seconds = min(effort * _TUNING.seconds, deadline.left() / 3)
    solution = solve_as_train(source.labeller.members[0].problem, seconds * SECOND, rng)
    if solution is None:
        return None
    learner = TrainLearner(solution, rng)
    return Fit(learner.improve(source, target, deadline), learner, source)
