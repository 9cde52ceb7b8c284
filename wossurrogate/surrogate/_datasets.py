"""Tables (X, y) in the user's hands: making one from a problem, and checking one that is given."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, Seed, as_count, as_floats, as_generator, as_number, brief
from ..domains import Domain
from ..estimators import Estimate, WoSEstimator, groups_of, refuse_scaled_rows
from ..problems import Problem, ProblemFamily
from ._labeller import Labeller, prepared_at, seeded
from ._labels import Labels, root_mean_square
from ._points import layer_points, random_values, uniform_points
from ._settings import MOST_POINTS, Deadline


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
    problem_or_estimator : problem, ProblemFamily or WoSEstimator
        A problem is solved by a default `WoSEstimator`. To choose the walks or `n_jobs`, give an
        estimator that holds a problem or is fitted on one. It is not changed. For a family, the
        rows share about √n_samples random values of the parameters, which follow the coordinates.
        For a `TransientProblem`, each row has a uniform time after its coordinates.
    n_samples : int
        The number of points.
    boundary_layer : float, default=0
        The fraction of the points that crowd towards the boundary, where a regressor's largest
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
    fraction = as_number("boundary_layer", boundary_layer, at_least=0)
    if n > MOST_POINTS:
        raise ValueError(f"n_samples must be at most {MOST_POINTS:.0e}; got {brief(n_samples)}.")
    if fraction > 1:
        raise ValueError(f"boundary_layer must be a fraction between 0 and 1; got {fraction:g}.")
    given: Any = problem_or_estimator
    estimator = given if isinstance(given, WoSEstimator) else WoSEstimator(given)
    subject = getattr(estimator, "problem_", estimator.problem)
    if not isinstance(subject, Problem | ProblemFamily):
        raise (ValueError if estimator is given else TypeError)(
            "make_dataset needs a problem, or a WoSEstimator that has one, such as "
            f"WoSEstimator(problem, n_walks=256); got {brief(given)}."
        )
    rng = as_generator(random_state)
    values = np.zeros((1, 0))
    if isinstance(subject, ProblemFamily):
        values = random_values(subject.bounds, math.isqrt(n - 1) + 1, rng)
    is_in_layer = rng.permutation(n) < round(fraction * n)
    blocks = []
    for own, marks in zip(values, np.array_split(is_in_layer, len(values)), strict=True):
        problem = prepared_at(subject, own, window)
        points = uniform_points(problem, len(marks) - marks.sum(), rng)
        if marks.any():
            points = np.vstack([points, layer_points(problem, marks.sum(), rng)])
        if problem.transient is not None:
            times = rng.uniform(0, problem.transient.duration, len(points))
            points = np.column_stack([points, times])
        blocks.append(np.hstack([points, np.tile(own, (len(points), 1))]))
    X = rng.permutation(np.vstack(blocks))
    labels = seeded(estimator, rng).fit(subject).estimate(X)
    return (X, labels.value, labels.std) if return_std else (X, labels.value)


def distinct_rows(X: Floats, y: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """One index for each distinct row that has weight, and the sum of its copies' weights.

    No copy of a held-out row is then trained on, and the order of the rows does not matter.
    """
    digests = np.zeros(len(X), np.uint64)
    for column in (*X.T, y):
        digests ^= (column + 0.0).view(np.uint64)  # The sum turns -0.0 into 0.0.
        for _ in range(2):  # Shifts and odd multipliers mix the bits into a hash of the row.
            digests ^= digests >> np.uint64(32)
            digests *= np.uint64(0x9E3779B97F4A7C15)
    _, rows, copies = np.unique(digests, return_index=True, return_inverse=True)
    # The weights are scaled by a power of 2, so that their sums cannot overflow.
    totals = np.bincount(copies, np.ldexp(weights, -np.frexp(weights.max())[1])).astype(float)
    return rows[totals > 0], totals[totals > 0]


def checked_weights(sample_weight: Any, n_rows: int) -> Floats:
    weights = as_floats("sample_weight", 1.0 if sample_weight is None else sample_weight)
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(
            f"sample_weight must have shape ({n_rows},), one weight for each row; "
            f"got shape {weights.shape}."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight must not be negative, nor all zero; got {brief(sample_weight)}."
        )
    return np.broadcast_to(weights, n_rows)


def refuse_other_solution(
    labeller: Labeller, X: Floats, y: Floats, deadline: Deadline, rng: np.random.Generator
) -> None:
    """Raise if y disagrees with walks: plainly, or at all if X bears a scaler's marks."""

    def label(rows: Floats) -> tuple[np.ndarray, Labels]:
        """The indices of the rows that there is time for, in a family at up to 8 values."""
        own = labeller
        chosen = np.arange(len(rows))
        if labeller.n_parameters:
            parameters = np.clip(rows[:, labeller.dim :], *labeller.bounds)
            rows = np.hstack([rows[:, : labeller.dim], parameters])
            groups = sorted(groups_of(parameters), key=lambda group: -len(group[1]))[:8]
            own = labeller.at(np.array([values for values, _ in groups]), deadline.part(0.3), rng)
            chosen = np.concatenate([indices for _, indices in groups[: len(own.members)]])
        chosen = rng.permutation(chosen)[:256]
        chosen = chosen[own.admits(rows[chosen])]
        labels = own.label(rows[chosen], 256, deadline.part(0.5), in_halves=True)
        return chosen[: len(labels)], labels

    def solve(rows: Floats) -> Estimate:
        chosen, labels = label(rows)
        value, std = np.full((2, len(rows)), np.nan)
        value[chosen] = labels.values
        std[chosen] = labels.std
        counts = np.zeros(len(rows), np.int64)
        return Estimate(value, std, counts, np.zeros(len(rows)), counts)

    refuse_scaled_rows(X, y, solve)
    chosen, labels = label(X)
    _refuse_wrong_level_or_slope(labels, y[chosen])


def _refuse_wrong_level_or_slope(labels: Labels, y: Floats) -> None:
    """Regress y − u on 1 and u, so that noise in y is no fault.

    An effect counts if it is a quarter of u's spread, and chance gives it once in a million times.
    """
    from scipy.stats import t

    if len(labels) < 4:
        return
    # Against one label, the noise that errors and values share would look like a wrong slope.
    errors = y - (labels.values + labels.noise)
    second = labels.values - labels.noise
    centred = second - second.mean()
    spread = max(root_mean_square(centred), 1e-3 * root_mean_square(second))
    if not spread:
        return
    design = np.column_stack([np.ones(len(errors)), centred / spread])
    effects = np.linalg.lstsq(design, errors)[0]
    n_free = len(errors) - 2
    scatter = root_mean_square(errors - design @ effects) / n_free**0.5
    sizes = np.abs(effects) * [1, root_mean_square(design[:, 1])]
    if sizes.max() > max(spread / 4, t.isf(1e-6, n_free) * scatter):
        worst = np.abs(errors).argmax()
        raise ValueError(
            f"y is not this problem's solution: at {labels.points[worst].round(6).tolist()} y is "
            f"{y[worst]:.4g}, and walks give {labels.values[worst]:.4g}. A surrogate that "
            "holds its problem learns from the problem, so X and y must be in its own units, with "
            "no scaler in front or on the target. To learn from X and y, leave the problem out."
        )
