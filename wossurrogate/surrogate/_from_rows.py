"""`fit(X, y)`: an ordinary regression, with some rows held out."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ._deadline import Deadline
from ._fit import Fit
from ._hyperparameters import Hyperparameters
from ._labels import Labels, Predictor, root_mean_square
from ._report import ErrorReport, report_errors
from ._scaling import Scaling
from ._smooth import MOST_QUADRATIC_COLUMNS, Descent, Pool, QuadraticModel, TanhModel
from ._smooth_fit import FINE_ENOUGH, SmoothFit
from ._training_plan import plan_training
from ._validation import Score

# One row in ten is held out, and one in ten validates.
_FEWEST_ROWS = 10
_MOST_SET_ASIDE = 10_000
# The rows, parameters and nominal seconds of a smooth model.
_MOST_COMPILED = 30_000
_MOST_PARAMETERS = 400
_SECONDS = 8

Weighted = tuple[Labels, Floats]


def fit_rows(
    X: Floats,
    y: Floats,
    weights: Floats,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> tuple[Fit, ErrorReport]:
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

    def part(chosen: np.ndarray) -> Weighted:
        labels = Labels(X[rows[chosen]], y[rows[chosen]], np.zeros(len(chosen)))
        return labels, weights[chosen] / weights[chosen].mean()

    fitting = deadline.part(0.97)
    fits = []
    if settings.method != "train":
        time = fitting.part(0.5 if settings.method == "auto" else 1)
        compilation = _Compilation(part(used[:_MOST_COMPILED]), part(checked), settings, rng)
        fits.append(compilation.run(X, time))
    if settings.method != "compile":
        fits.append(_train(part(used), part(checked), settings, fitting, rng))
    fit = min(fits, key=lambda one: _score(*part(checked), one.network).rms)

    labels, shares = part(held)
    errors = labels.errors(fit.network)
    rms = _score(labels, shares, fit.network).rms
    # The labels' values serve only as the measure of the relative error, so they are weighted too.
    labels = labels._replace(values=labels.values * np.sqrt(shares))
    return fit, report_errors(labels, errors, n_holdout, n_holdout, rms)


def _train(
    training: Weighted,
    validation: Weighted,
    settings: Hyperparameters,
    deadline: Deadline,
    rng: np.random.Generator,
) -> Fit:
    from ._trainer import Trainer

    ((points, values, _), weights) = training
    (checked, shares) = validation
    sizes = plan_training(settings, points.shape[1], len(points))
    trainer = Trainer(points, values, sizes, settings, rng, weights, points[:0])
    trainer.validate_on(checked.points, checked.values, shares)
    for _ in trainer.train(sizes.n_steps, deadline.part(1)):
        pass
    return Fit(trainer.network(), "train", trainer.history())


class _Compilation(SmoothFit):
    """A quadratic, then a tanh model, by plain least squares: the noise in y is unknown."""

    def __init__(
        self,
        training: Weighted,
        validation: Weighted,
        settings: Hyperparameters,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(Pool(rng, training[1]), settings.max_iter, settings.verbose)
        self._rows = training[0]
        self._validation = validation
        self._rng = rng

    @property
    def rows(self) -> Labels:
        return self._rows

    def _score(self, predict: Predictor) -> tuple[Score, float]:
        rms = _score(*self._validation, predict).rms
        return Score(rms, rms), float(np.square(rms))

    def run(self, region: Floats, deadline: Deadline) -> Fit:
        rows = self._rows
        units = Scaling.of(rows.points, rows.values, False)
        span = float(np.ptp(rows.values))
        quadratic = QuadraticModel(units) if region.shape[1] <= MOST_QUADRATIC_COLUMNS else None
        if quadratic and len(quadratic.parameters) < len(rows.values) / 2:
            drawn = self._pool.draw(rows, rows.values, 0)
            self._consider(quadratic, Descent(1e-11, 0.1).run(quadratic, drawn, 3, deadline))
        if self.score.rms > FINE_ENOUGH * span:
            size = min(len(rows.values) // 4, _MOST_PARAMETERS)
            model = TanhModel.of_size(size, units, None, [], rows.points, self._rng)
            self._descend(model, _SECONDS, (FINE_ENOUGH * span,) * 2, deadline)
        ends = np.append(region.argmin(axis=0), region.argmax(axis=0))
        points = np.vstack([rows.points, region[ends]])
        return Fit(self._compiled(points, span, None), "compile", self.history)


def _score(labels: Labels, weights: Floats, predict: Predictor) -> Score:
    errors = labels.errors(predict)
    return Score(float(np.abs(errors).max()), root_mean_square(errors * np.sqrt(weights)))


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
