"""What "auto" means for the labels of a problem. Seconds are nominal: see `Labeller.cost`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..estimators import WoSEstimator
from ._hyperparameters import Hyperparameters
from ._labeller import Labeller
from ._points import boundary_data, boundary_points
from ._training_plan import LOW_DIMENSION, TrainingPlan

_FEWEST_WALKS, _FEWEST_POINTS = 16, 500
# Labels need be no more precise than this share of the solution's range.
_FINEST_NOISE = 3e-4
_MOST_BOUNDARY_COORDINATES = 20_000_000
# Nominal seconds, up to 3-d and above: about as long as the default training takes.
_LABEL_SECONDS, _HOLDOUT_SECONDS = (20, 90), (8, 25)


class LabelPlan(NamedTuple):
    """`n_walks` is for each training label, or None for the estimator's own settings."""

    n_interior: int
    n_boundary: int
    n_walks: int | None
    holdout_walks: float


def plan_labels(
    labeller: Labeller,
    estimator: WoSEstimator | None,
    sizes: TrainingPlan,
    settings: Hyperparameters,
    rng: np.random.Generator,
) -> LabelPlan:
    problem, dim = labeller.problem, labeller.problem.domain.dim
    is_high = dim > LOW_DIMENSION
    # A short training has no use for many labels, nor the accuracy to need precise ones.
    n_drawn = sizes.n_steps * sizes.batch
    effort = min(n_drawn / 4e6, 1.0)
    n_walks_in_all = _LABEL_SECONDS[is_high] * effort / labeller.cost
    most_points = min(100_000 if is_high else 20_000, max(n_drawn // 50, _FEWEST_POINTS))

    is_default = estimator is None or (
        settings.n_samples is None
        and estimator.tol is None
        and estimator.n_walks == WoSEstimator().n_walks
    )
    n_walks = None
    if is_default:
        span = np.ptp(boundary_data(problem, *boundary_points(problem.domain, 256, rng)))
        finest = _FINEST_NOISE * max(span, labeller.span)
        enough = min(labeller.deviation / finest, 1e3) ** 2 if finest else np.inf
        affordable = n_walks_in_all / (settings.n_samples or most_points)
        n_walks = int(max(min(enough, affordable), _FEWEST_WALKS))
    n_interior = n_walks_in_all / (n_walks or labeller.own_walks())

    n_boundary = min(max(n_drawn // 20, 256), (20_000 if is_high else 10_000) * dim)
    n_coordinates = min(_MOST_BOUNDARY_COORDINATES, 1e6 * (settings.max_time or np.inf))
    share = effort**0.5 * max((settings.n_holdout or 0) / 1000, 1)
    return LabelPlan(
        n_interior=settings.n_samples or int(np.clip(n_interior, _FEWEST_POINTS, most_points)),
        n_boundary=int(min(n_boundary, n_coordinates / dim + 256)),
        n_walks=n_walks,
        holdout_walks=share * _HOLDOUT_SECONDS[is_high] / labeller.cost,
    )
