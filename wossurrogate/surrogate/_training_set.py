"""The training set of a problem: labelled interior points, and exact ones on the boundary."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..domains import nearest_boundary
from ._deadline import Deadline
from ._hyperparameters import Hyperparameters
from ._labeller import Labeller, Labels, joined, twins
from ._points import (
    boundary_data,
    boundary_points,
    deep_points,
    interior_points_near,
    layer_points,
    scatter,
)
from ._scaling import root_mean_square
from ._trainer import Trainer
from ._training_plan import LOW_DIMENSION, TrainingPlan

_MOST_ROWS_INSPECTED = 50_000
_MOST_VALIDATION_ROWS = 2000
_MOST_REPEATED_ROWS = 4000
_LARGEST_INTERIOR_SHARE = 0.5


class TrainingSet:
    """Feeds a trainer, and adds points where its error is largest.

    It starts with `n_interior` and `n_boundary` points. `n_walks` is as in `Labeller.label`.
    """

    def __init__(
        self,
        labeller: Labeller,
        n_interior: int,
        n_boundary: int,
        n_walks: int | None,
        sizes: TrainingPlan,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        self._labeller, self._rng, self._domain = labeller, rng, labeller.problem.domain
        boundary = self._exact(*boundary_points(self._domain, n_boundary, rng))
        interior = labeller.label_until(deadline.part(0.93), self._spread(n_interior), n_walks)
        checked, used = zip(*(self._split(labels) for labels in (interior, boundary)), strict=True)
        self.rows = joined(*used)
        self._is_interior = np.arange(len(self.rows.values)) < len(used[0].values)
        self.n_interior = len(interior.values)
        repeated = used[0].points[: min(len(used[0].values) // 16 + 2, _MOST_REPEATED_ROWS)]
        second = labeller.label_until(deadline, twins(repeated), n_walks).values
        self._disagreement = used[0].values[: len(second)] - second

        self.trainer = Trainer(self.rows.points, self.rows.values, sizes, settings, rng)
        weights = np.concatenate([np.full(len(c.values), 1 / len(c.values)) for c in checked])
        self.trainer.validate_on(*joined(*checked)[:2], weights)
        self._weigh(_LARGEST_INTERIOR_SHARE)

    def rebalance(self) -> None:
        """Draw interior rows as often as their errors are the network's rather than noise.

        In many dimensions the exact boundary values all but fix the solution, and noisy labels
        only perturb it. In few, the interior has shapes of its own and always keeps a large share.
        """
        errors = self.trainer.errors(np.arange(len(self._disagreement)))
        unit = root_mean_square(errors) or 1.0
        # Against two independent labels, only the network's error is common to both.
        products = (errors / unit) * ((errors + self._disagreement) / unit)
        signal = products.mean() - products.std() / np.sqrt(len(products))
        # The network has learned part of the first labels' noise, which hides some of its error.
        self._weigh(min(max(3 * signal, 4 / self._domain.dim**2), _LARGEST_INTERIOR_SHARE))

    def refine(
        self, n_interior: int, n_boundary: int, n_walks: int | None, deadline: Deadline
    ) -> None:
        """Add points around the rows with the largest errors."""
        rows = self._inspect(np.arange(len(self._is_interior)), _MOST_ROWS_INSPECTED)
        excess = np.maximum(np.abs(self.trainer.errors(rows)) - 2.5 * self.rows.std[rows], 0)
        inner = self._parents(rows, excess, n_interior)
        outer = self._parents(rows, excess * ~self._is_interior[rows], n_boundary)
        inner = interior_points_near(self._domain, inner, self._rng)
        outer, parts = nearest_boundary(self._domain, scatter(self._domain, outer, self._rng))
        self._add(self._labeller.label_until(deadline, inner, n_walks), self._exact(outer, parts))

    def extend(
        self, n_interior: int, n_boundary: int, n_walks: int | None, deadline: Deadline
    ) -> None:
        """Add points all over the domain."""
        boundary = self._exact(*boundary_points(self._domain, n_boundary, self._rng))
        self._add(self._labeller.label_until(deadline, self._spread(n_interior), n_walks), boundary)

    def _spread(self, n: int) -> Floats:
        """Interior points in random order, so that any leading part covers the domain."""
        domain, rng = self._domain, self._rng
        n_layer, n_deep = n // 5 + 1, n // (10 if domain.dim <= LOW_DIMENSION else 3) + 1
        uniform = domain.sample(max(n - n_layer - n_deep, 1), rng)
        layers = layer_points(domain, n_layer, rng), deep_points(domain, n_deep, rng)
        return rng.permutation(np.vstack([uniform, *layers]))

    def _exact(self, points: Floats, parts: np.ndarray) -> Labels:
        values = boundary_data(self._labeller.problem, points, parts)
        return Labels(points, values, np.zeros(len(values)))

    def _split(self, labels: Labels) -> tuple[Labels, Labels]:
        """Validation rows and training rows."""
        order = self._rng.permutation(len(labels.values))
        n = min(len(order) // 16 + 1, _MOST_VALIDATION_ROWS)
        return labels.take(order[:n]), labels.take(order[n:])

    def _inspect(self, rows: np.ndarray, most: int) -> np.ndarray:
        return rows if len(rows) <= most else self._rng.choice(rows, most, replace=False)

    def _parents(self, rows: np.ndarray, excess: Floats, n: int) -> Floats:
        chances = (excess / (excess.max() or 1.0)) ** 3 + 1e-12
        return self.rows.points[self._rng.choice(rows, n, p=chances / chances.sum())]

    def _add(self, interior: Labels, boundary: Labels) -> None:
        new = joined(interior, boundary)
        is_interior = np.arange(len(new.values)) < len(interior.values)
        self.rows = joined(self.rows, new)
        self._is_interior = np.append(self._is_interior, is_interior)
        self.n_interior += len(interior.values)
        self.trainer.add(new.points, new.values)
        self.rebalance()

    def _weigh(self, interior_share: float) -> None:
        n_interior = int(self._is_interior.sum())
        on_boundary = (1 - interior_share) / (len(self._is_interior) - n_interior)
        self.trainer.weigh(np.where(self._is_interior, interior_share / n_interior, on_boundary))
