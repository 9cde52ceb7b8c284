"""Chooses the few thousand rows of a second-order step from many, with the sup-error in view."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Floats
from .._labels import Labels, root_mean_square

_MOST_NOISY_ROWS = 8000
# A weight is this constant plus a running mean of the squared errors, relative to their own mean.
_PLAIN_WEIGHT = 0.5
_MEMORY = 0.7


class Rows(NamedTuple):
    """A least-squares problem: lower Σ (factors × (model(points) − values))²."""

    points: Floats
    values: Floats
    factors: Floats


class Pool:
    """Weighs each row by its noise and by its past errors, as in Lawson's minimax algorithm.

    With `weights` given, the labels' noise is unknown, and the fit is plain least squares.
    """

    def __init__(self, rng: np.random.Generator, weights: Floats | None = None) -> None:
        self._rng = rng
        self._weights = weights
        self._emphasis = np.zeros(0)

    def draw(self, labels: Labels, errors: Floats, n: int) -> Rows:
        """At least n rows. Between calls, `labels` may only grow at the end."""
        if self._weights is None:
            weights, is_needed = self._weigh(labels, errors)
        else:
            weights = self._weights
            is_needed = np.ones(len(errors), bool)
        # Noise averages out only over the rows that are used, so noisy ones all are, within reason.
        needed = self._sample(weights * is_needed, min(int(is_needed.sum()), _MOST_NOISY_ROWS))
        rest = self._sample(weights * ~is_needed, max(n - int(np.count_nonzero(needed)), n // 3))
        rows = np.flatnonzero(squares := needed + rest)
        factors = np.sqrt(squares[rows] / squares.sum())
        return Rows(labels.points[rows], labels.values[rows], factors)

    def _weigh(self, labels: Labels, errors: Floats) -> tuple[Floats, np.ndarray]:
        """The weights, and the rows whose noise is not small beside the model's error."""
        excess = labels.significant(errors)
        is_noisy = labels.std > 0
        usual = float(np.median(labels.std[is_noisy])) if is_noisy.any() else 0.0
        level = max(
            root_mean_square(excess), usual / 4, 1e-16 * np.abs(labels.values).max(), 1e-300
        )
        # A label's std goes with its value, so weights by that alone would bias the fit.
        noise = is_noisy * ((labels.std / level) ** 2 + (usual / level) ** 2) / 2
        surprise = (excess / level) ** 2 / (1 + noise)
        surprise /= max(surprise.mean(), 1.0)
        old = np.append(self._emphasis, surprise[len(self._emphasis) :])
        self._emphasis = _MEMORY * old + (1 - _MEMORY) * surprise
        weights = _PLAIN_WEIGHT / (1 + noise) + self._emphasis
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
