"""The points on which models are compared. For a family they have parameters of their own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..domains import Domain
from ._deadline import Deadline
from ._labeller import Labeller
from ._labels import Labels, Predictor, joined, rms_less_noise, root_mean_square
from ._parameter_values import random_values
from ._points import deep_points
from ._search import search_boundary
from ._training_set import allowing_for_jumps

_MOST_ROWS = 2000
_MOST_MEMBERS = 16
_BOUNDARY_TRIES = 6000
# About the ratio of the sup error to the RMS error, so that both count alike.
_RMS_WEIGHT = 5


class Score(NamedTuple):
    """Errors beyond the labels' noise, and away from jumps in the data."""

    sup: float
    rms: float

    @property
    def loss(self) -> float:
        return self.sup + _RMS_WEIGHT * self.rms


class Validation:
    """`n_interior` and `n_boundary` are those of the training set, of which this is a share."""

    def __init__(
        self,
        labeller: Labeller,
        n_interior: int,
        n_boundary: int,
        n_walks: int | None,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        if labeller.family is not None:
            count = min(len(labeller.members) // 4 + 1, _MOST_MEMBERS)
            values = random_values(labeller.family.bounds, count, rng)
            labeller = labeller.at(values, deadline.part(0.5), rng)
        n = min(n_interior // 10 + 2, _MOST_ROWS)
        n = int(np.clip(labeller.walks_within(deadline) / (n_walks or labeller.own_walks()), 2, n))
        draws = (Domain.sample, n - n // 4), (deep_points, n // 4)
        rows = np.vstack([labeller.interior(draw, count, rng) for draw, count in draws if count])
        interior, self._noise = labeller.label_in_halves(rows, n_walks)
        interior = labeller.tightened(interior, self._noise, n_walks)
        boundary = labeller.boundary(min(n_boundary // 16 + 1, _MOST_ROWS), rng)
        self.interior, self.boundary = (
            allowing_for_jumps(labeller, x) for x in (interior, boundary)
        )
        self._is_away = self.interior.std == interior.std
        self._labeller = labeller
        self._rng = rng

    def score(self, predict: Predictor, others: Labels | None = None) -> Score:
        """`others` count towards the sup error only."""
        labels = joined(self.interior, self.boundary, *([] if others is None else [others]))
        errors = labels.errors(predict)
        rms = rms_less_noise(errors[: len(self._noise)][self._is_away], self._noise[self._is_away])
        # Among thousands of noisy labels, some are three standard errors off.
        sup = labels._replace(std=1.5 * labels.std).significant(errors).max()
        return Score(float(sup), rms)

    def searched_score(self, predict: Predictor) -> Score:
        def sizes(labels: Labels) -> np.ndarray:
            return allowing_for_jumps(self._labeller, labels).significant(labels.errors(predict))

        found = search_boundary(sizes, self._labeller, self.boundary, _BOUNDARY_TRIES, self._rng)
        return self.score(predict, allowing_for_jumps(self._labeller, found))

    def explains(self, predict: Predictor, tolerance: float) -> bool:
        """Whether noise and this tolerance can account for the RMS errors."""
        inside = rms_less_noise(self.interior.errors(predict), self._noise, optimistic=True)
        return max(inside, root_mean_square(self.boundary.errors(predict))) <= tolerance

    def mean_square(self, predict: Predictor) -> float:
        return float(np.square(root_mean_square(self.interior.errors(predict))))
