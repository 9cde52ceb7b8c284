"""Labelled points for any regressor."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats, Seed, as_count, as_generator, as_number, brief
from ..estimators import WoSEstimator
from ..problems import Problem
from ._hyperparameters import MOST_POINTS
from ._labeller import fitted_clone
from ._points import layer_points


def make_dataset(
    problem_or_estimator: Problem | WoSEstimator,
    n_samples: int,
    *,
    boundary_layer: float = 0.0,
    random_state: Seed = None,
    return_std: bool = False,
) -> tuple[Floats, ...]:
    """Draw points in a problem's domain and label them with walks.

    Parameters
    ----------
    problem_or_estimator : EllipticProblem, ExitFunctional or WoSEstimator
        A problem is solved by a default `WoSEstimator`. To choose the walks or `n_jobs`, give an
        estimator that holds a problem or is fitted on one. It is not changed.
    n_samples : int
        The number of points.
    boundary_layer : float, default=0
        The share of the points that crowd towards the boundary, where a regressor's largest
        errors usually are. The rest are uniform, and the rows are in random order.
    random_state : int, Generator or RandomState, optional
        Seeds the points, and the walks too unless the estimator has a seed of its own.
    return_std : bool, default=False

    Returns
    -------
    X : ndarray of shape (n_samples, d)
    y : ndarray of shape (n_samples,)
    std : ndarray of shape (n_samples,)
        The standard error of y, if `return_std`.
    """
    n = as_count("n_samples", n_samples)
    share = as_number("boundary_layer", boundary_layer, at_least=0)
    if n > MOST_POINTS:
        raise ValueError(f"n_samples must be at most {MOST_POINTS:.0e}; got {brief(n_samples)}.")
    if share > 1:
        raise ValueError(f"boundary_layer must be a share between 0 and 1; got {share:g}.")
    given, rng = problem_or_estimator, as_generator(random_state)
    estimator = given if isinstance(given, WoSEstimator) else None
    problem = given if estimator is None else getattr(estimator, "problem_", estimator.problem)
    if not isinstance(problem, Problem):
        raise (TypeError if estimator is None else ValueError)(
            "make_dataset needs a problem, or a WoSEstimator that has one, such as "
            f"WoSEstimator(problem, n_walks=256); got {brief(given)}."
        )
    n_layer = round(share * n)
    X = problem.domain.sample(n - n_layer, rng)
    if n_layer:
        X = rng.permutation(np.vstack([X, layer_points(problem.domain, n_layer, rng)]))
    labels = fitted_clone(estimator, problem, None, rng).estimate(X)
    return (X, labels.value, labels.std) if return_std else (X, labels.value)
