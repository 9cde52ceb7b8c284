"""What "auto" means for the labels of a problem. Seconds are nominal: see `Labeller.cost`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._hyperparameters import Hyperparameters
from ._labeller import Labeller
from ._points import LOW_DIMENSION
from ._training_plan import TrainingPlan

_FEWEST_POINTS = 500
_MOST_BOUNDARY_COORDINATES = 20_000_000
# Nominal seconds of walks, up to 3-d and above or for a family: about as long as the fitting takes.
_TRAINING_SECONDS = (20, 90)
_COMPILING_SECONDS = (3, 10)
_HOLDOUT_SECONDS = {"train": (8, 25), "compile": (3, 4)}
# Far along the data's ridges a control variate is poor, and a search needs more walks.
_RIDGE_SECONDS = 10
# Labels need be no more precise than these shares of the solution's range.
_FINEST_FOR_TRAINING = 3e-4
_FINEST_FOR_COMPILING = 3e-6
# A second-order fit takes only a few thousand rows at a time. If labels would be noisier than this
# share of the range, it is better served by no more rows than that, each with more walks.
_COARSEST_FOR_MANY_ROWS = 1e-4
_ROWS_AT_A_TIME = 4000


class LabelPlan(NamedTuple):
    """`n_walks` is for each training label, or None for the estimator's own settings."""

    n_interior: int
    n_boundary: int
    n_walks: int | None


def plan_for_training(
    labeller: Labeller, sizes: TrainingPlan, settings: Hyperparameters
) -> LabelPlan:
    # A short training has no use for many labels, nor the accuracy to need precise ones.
    n_drawn = sizes.n_steps * sizes.batch
    is_large = _is_large(labeller)
    n_walks = _TRAINING_SECONDS[is_large] * sizes.effort / labeller.cost
    most_points = min(100_000 if is_large else 20_000, max(n_drawn // 50, _FEWEST_POINTS))
    n_boundary = min(max(n_drawn // 20, 256), (20_000 if is_large else 10_000) * labeller.dim)
    enough = _walks_for(labeller, _FINEST_FOR_TRAINING)
    return _plan(labeller, settings, n_walks, most_points, n_boundary, 16, enough)


def plan_for_compiling(labeller: Labeller, effort: float, settings: Hyperparameters) -> LabelPlan:
    is_large = _is_large(labeller)
    share = max(effort, 0.1)
    n_walks = _COMPILING_SECONDS[is_large] * effort / labeller.cost
    most_points = share * (40_000 if labeller.family else 20_000)
    if not settings.has_own_walks:
        affordable = n_walks / _walks_for(labeller, _COARSEST_FOR_MANY_ROWS)
        most_points = np.clip(affordable, share * _ROWS_AT_A_TIME * (1 + is_large), most_points)
    n_boundary = int(share * 10_000 * (1 + is_large))
    enough = _walks_for(labeller, _FINEST_FOR_COMPILING)
    return _plan(labeller, settings, n_walks, int(most_points), n_boundary, 8, enough)


def holdout_walks(
    labeller: Labeller, method: str, effort: float, settings: Hyperparameters
) -> float:
    share = effort**0.5 * max((settings.n_holdout or 0) / 1000, 1)
    least = _RIDGE_SECONDS if len(labeller.ridges) else 0
    return share * max(_HOLDOUT_SECONDS[method][_is_large(labeller)], least) / labeller.cost


def _plan(
    labeller: Labeller,
    settings: Hyperparameters,
    n_walks: float,
    most_points: int,
    n_boundary: int,
    fewest_walks: int,
    enough_walks: float,
) -> LabelPlan:
    """Share `n_walks` between the points."""
    each = None
    if not settings.has_own_walks:
        affordable = min(n_walks / (settings.n_samples or most_points), labeller.max_walks)
        each = int(max(min(enough_walks, affordable), fewest_walks))
    n_interior = np.clip(n_walks / (each or labeller.own_walks()), _FEWEST_POINTS, most_points)
    n_coordinates = min(_MOST_BOUNDARY_COORDINATES, 1e6 * (settings.max_time or np.inf))
    n_boundary = int(min(n_boundary, n_coordinates / labeller.dim + 256))
    return LabelPlan(settings.n_samples or int(n_interior), n_boundary, each)


def _walks_for(labeller: Labeller, share: float) -> float:
    """The walks that bring a label's noise down to this share of the solution's range."""
    return max(min(labeller.deviation / (share * labeller.span or np.inf), 1e6) ** 2, 1.0)


def _is_large(labeller: Labeller) -> bool:
    return labeller.dim > LOW_DIMENSION or labeller.family is not None
