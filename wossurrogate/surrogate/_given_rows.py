"""Checks the X and y that scikit-learn's tools hand to a surrogate that holds its problem."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ._deadline import Deadline
from ._labeller import Labeller
from ._labels import root_mean_square

_FEWEST_ROWS = 4
_MOST_ROWS = 256
_MOST_MEMBERS = 8
_N_WALKS = 128
# y is refused if it is off by this share of u's spread, and noise is this unlikely to be the cause.
_PLAINLY_WRONG = 0.25
_CHANCE = 1e-6


def refuse_other_solution(
    labeller: Labeller, X: Floats, y: Floats, rng: np.random.Generator
) -> None:
    """Raise if y's level or slope against the solution is wrong. Noise in y is no fault."""
    from scipy.stats import t

    order = rng.permutation(len(X))
    if labeller.family is not None:
        X = np.hstack(
            [X[:, : labeller.dim], np.clip(X[:, labeller.dim :], *labeller.family.bounds)]
        )
        values, owners = np.unique(X[order, labeller.dim :], axis=0, return_inverse=True)
        chosen = rng.permutation(len(values))[:_MOST_MEMBERS]
        labeller = labeller.at(values[chosen], Deadline(None), rng)
        order = order[np.isin(owners.ravel(), chosen)]
    X = X[order[:_MOST_ROWS]]
    y = y[order[:_MOST_ROWS]]
    inside = labeller.apply(lambda member, points: member.admits(points), X)
    if inside.sum() < _FEWEST_ROWS:
        return
    # Against one label, the noise that errors and values share would look like a wrong slope.
    first, second = (labeller.label(X[inside], _N_WALKS) for _ in range(2))
    errors = y[inside] - first.values
    centred = second.values - second.values.mean()
    spread = max(root_mean_square(centred), 1e-3 * root_mean_square(second.values))
    if not spread:
        return
    design = np.column_stack([np.ones(len(errors)), centred / spread])
    effects = np.linalg.lstsq(design, errors)[0]
    n_free = len(errors) - 2
    scatter = root_mean_square(errors - design @ effects) / n_free**0.5
    sizes = np.abs(effects) * [1, root_mean_square(design[:, 1])]
    if sizes.max() > max(_PLAINLY_WRONG * spread, t.isf(_CHANCE, n_free) * scatter):
        worst = np.abs(errors).argmax()
        raise ValueError(
            f"y is not this problem's solution: at {X[inside][worst].round(6).tolist()} y is "
            f"{y[inside][worst]:.4g}, and walks give {first.values[worst]:.4g}. A surrogate that "
            "holds its problem learns from the problem, so X and y must be in its own units, with "
            "no scaler in front or on the target. To learn from X and y, leave the problem out."
        )
