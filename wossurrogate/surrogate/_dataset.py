"""Labelled points for any regressor."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from .._arguments import Floats, Seed, as_count, as_generator, as_number, brief
from ..domains import Domain
from ..estimators import WoSEstimator
from ..problems import Problem, ProblemFamily, problem_at, windowed
from ._hyperparameters import MOST_POINTS
from ._parameter_values import random_values
from ._points import layer_points


def make_dataset(
    problem_or_estimator: Problem | ProblemFamily | WoSEstimator,
    n_samples: int,
    *,
    boundary_layer: float = 0.0,
    window: Domain | ArrayLike | None = None,
    random_state: Seed = None,
    return_std: bool = False,
) -> tuple[Floats, ...]:
    """Draw points in a problem's domain and label them with walks.

    Parameters
    ----------
    problem_or_estimator : EllipticProblem, ExitFunctional, ProblemFamily or WoSEstimator
        A problem is solved by a default `WoSEstimator`. To choose the walks or `n_jobs`, give an
        estimator that holds a problem or is fitted on one. It is not changed. For a family, the
        rows share about √n_samples random values of the parameters, which follow the coordinates.
    n_samples : int
        The number of points.
    boundary_layer : float, default=0
        The share of the points that crowd towards the boundary, where a regressor's largest
        errors usually are. The rest are uniform, and the rows are in random order.
    window : Domain, or the lower and upper corners of a box, optional
        The points are drawn within it. An open domain needs one.
    random_state : int, Generator or RandomState, optional
        Seeds the points, and the walks too unless the estimator has a seed of its own.
    return_std : bool, default=False

    Returns
    -------
    X : ndarray of shape (n_samples, d)
    y : ndarray of shape (n_samples,)
    std : ndarray of shape (n_samples,)
        The standard error of y, if `return_std`.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem
    >>> from wossurrogate.domains import Box
    >>> saddle = EllipticProblem(Box([0, 0], [1, 1]), boundary="x * y")
    >>> X, y = make_dataset(saddle, 5, random_state=0)
    >>> X.shape, bool(np.allclose(y, X.prod(axis=1), atol=1e-6))
    ((5, 2), True)
    """
    n = as_count("n_samples", n_samples)
    share = as_number("boundary_layer", boundary_layer, at_least=0)
    if n > MOST_POINTS:
        raise ValueError(f"n_samples must be at most {MOST_POINTS:.0e}; got {brief(n_samples)}.")
    if share > 1:
        raise ValueError(f"boundary_layer must be a share between 0 and 1; got {share:g}.")
    given = problem_or_estimator
    rng = as_generator(random_state)
    estimator = given if isinstance(given, WoSEstimator) else None
    problem = given if estimator is None else getattr(estimator, "problem_", estimator.problem)
    if not isinstance(problem, Problem | ProblemFamily):
        raise (TypeError if estimator is None else ValueError)(
            "make_dataset needs a problem, or a WoSEstimator that has one, such as "
            f"WoSEstimator(problem, n_walks=256); got {brief(given)}."
        )
    n_layer = round(share * n)
    if isinstance(problem, ProblemFamily):
        values = random_values(problem.bounds, math.isqrt(n - 1) + 1, rng)
        blocks = []
        for own, rows in zip(values, np.array_split(rng.permutation(n), len(values)), strict=True):
            domain = windowed(problem_at(problem, own), window, required=True).domain
            points = _points(domain, len(rows), int(np.sum(rows < n_layer)), rng)
            blocks.append(np.hstack([points, np.tile(own, (len(rows), 1))]))
        X = rng.permutation(np.vstack(blocks))
    else:
        X = _points(windowed(problem, window, required=True).domain, n, n_layer, rng)
    solver = WoSEstimator() if estimator is None else clone(estimator)
    seed = rng.integers(2**63)
    if solver.random_state is None:
        solver.set_params(random_state=int(seed))
    labels = solver.fit(problem).estimate(X)
    return (X, labels.value, labels.std) if return_std else (X, labels.value)


def _points(domain: Domain, n: int, n_layer: int, rng: np.random.Generator) -> Floats:
    X = domain.sample(n - n_layer, rng)
    if n_layer:
        X = rng.permutation(np.vstack([X, layer_points(domain, n_layer, rng)]))
    return X
