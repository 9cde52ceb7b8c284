"""`fit(X, y)`: an ordinary regression, with some rows held out."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ._deadline import Deadline
from ._hyperparameters import Hyperparameters
from ._labeller import Labels
from ._report import ErrorReport, report_errors
from ._scaling import root_mean_square
from ._trainer import Trainer
from ._training_plan import plan_training

# One row in ten is held out, and one in ten validates.
_FEWEST_ROWS = 10
_MOST_SET_ASIDE = 10_000


def fit_rows(
    X: Floats,
    y: Floats,
    weights: Floats,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> tuple[Trainer, ErrorReport]:
    rows, weights = _distinct_rows(X, y, weights)
    n_validation = int(np.clip(len(rows) // _FEWEST_ROWS, 1, _MOST_SET_ASIDE))
    n_holdout = settings.n_holdout or n_validation
    if len(X) < _FEWEST_ROWS or len(rows) <= n_holdout + n_validation:
        raise ValueError(
            f"Too few rows to hold out {n_holdout} and train on the rest: got {len(X)} sample(s), "
            f"of which {len(rows)} are distinct and have weight. Give at least "
            f"{max(_FEWEST_ROWS, int(1.12 * n_holdout) + 2)} distinct rows"
            f"{', or lower n_holdout' if settings.n_holdout else ''}."
        )
    held, checked, used = np.split(
        rng.permutation(len(rows)), [n_holdout, n_holdout + n_validation]
    )

    sizes = plan_training(settings, X.shape[1], len(used))
    trainer = Trainer(X[rows[used]], y[rows[used]], sizes, settings, rng, weights[used])
    trainer.validate_on(X[rows[checked]], y[rows[checked]], weights[checked])
    for _ in trainer.train(sizes.n_steps, deadline.part(0.97)):
        pass

    points, values = X[rows[held]], y[rows[held]]
    errors = trainer.network()(points) - values
    # The labels' values serve only as the measure of the relative error, so they are weighted too.
    factors = np.sqrt(weights[held] / weights[held].mean())
    labels = Labels(points, values * factors, np.zeros(n_holdout))
    rms = root_mean_square(errors * factors)
    return trainer, report_errors(labels, errors, n_holdout, n_holdout, rms)


def _distinct_rows(X: Floats, y: Floats, weights: Floats) -> tuple[np.ndarray, Floats]:
    """One index for each distinct row that has weight, and the sum of its copies' weights.

    No copy of a held-out row is then trained on, and the order of the rows does not matter.
    """
    digests = np.zeros(len(X), np.uint64)
    for column in (*X.T, y):
        digests ^= (column + 0.0).view(np.uint64)  # The sum turns -0.0 into 0.0.
        for _ in range(2):
            digests ^= digests >> np.uint64(32)
            digests *= np.uint64(0x9E3779B97F4A7C15)
    _, rows, copies = np.unique(digests, return_index=True, return_inverse=True)
    totals = np.bincount(copies, np.ldexp(weights, -np.frexp(weights.max())[1])).astype(float)
    return rows[totals > 0], totals[totals > 0]
