"""`fit(X, y)` is an ordinary regressor with an honest held-out error."""

import numpy as np
import pytest

from wossurrogate import EllipticProblem, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Box
from wossurrogate.surrogate._soap import Soap

X = np.random.default_rng(0).random((200, 2))
Y = np.sin(3 * X[:, 0]) * X[:, 1]


def wave(X):
    return np.sin(3 * X[:, 0]) * X[:, -1]


@pytest.mark.parametrize(
    ("n", "dim", "max_iter", "share"),
    [(200, 1, "auto", 0.01), (200, 2, "auto", 0.04), (4000, 50, 600, 0.2), (10**6, 2, 300, 0.01)],
)
def test_it_learns_from_few_or_many_rows(n, dim, max_iter, share):
    rng = np.random.default_rng(0)
    rows, fresh = rng.random((n, dim)), rng.random((30_000, dim))
    surrogate = SurrogateRegressor(max_iter=max_iter, random_state=0).fit(rows, wave(rows))
    errors, report = np.abs(surrogate.predict(fresh) - wave(fresh)), surrogate.error_report_
    assert np.sqrt(np.mean(errors**2)) < share * wave(fresh).std()
    assert report.n_points == min(n // 10, 10_000)
    assert np.mean(errors > report.sup) < 2 * report.uncovered_fraction
    actual = surrogate.predict(report.points) - wave(report.points)
    assert report.sup == pytest.approx(np.abs(actual).max())


def test_several_outputs_keep_their_own_units():
    surrogate = SurrogateRegressor(method="compile", max_iter=40, random_state=0)
    outputs = np.column_stack([Y, 1e6 * X[:, 0] ** 2, X[:, 1]])
    surrogate.fit(X, outputs)
    assert (np.abs(surrogate.predict(X) - outputs) < [0.01, 1e3, 1e-3]).all()
    np.testing.assert_allclose(surrogate.predict_gradient(X)[:, 2] - [0, 1], 0, atol=0.01)
    assert surrogate.network_.n_outputs == len(surrogate.error_report_) == 3
    assert max(report.relative_sup for report in surrogate.error_report_) < 0.01


def test_extreme_units_are_learned():
    settings = {"max_iter": 200, "hidden_layer_sizes": (16, 16), "random_state": 0}
    moved = X * [1e-30, 1e3] + [0, 1e6]
    surrogate = SurrogateRegressor(**settings).fit(moved, 1e100 * (Y + 50))
    assert np.std(surrogate.predict(moved) / 1e100 - 50 - Y) < 0.1 * Y.std()


def test_held_out_rows_and_their_copies_are_never_learned():
    noise = np.random.default_rng(1).normal(size=200)
    rows = np.random.default_rng(2).random((200, 30))
    surrogate = SurrogateRegressor(max_iter=100, random_state=0)
    surrogate.fit(np.tile(rows, (8, 1)), np.tile(noise, 8))
    assert surrogate.loss_curve_[-1] < 0.1  # It has the training rows by heart.
    assert surrogate.error_report_.rms > 0.7


def test_weights_set_the_mean_of_conflicting_labels():
    rows, labels = (
        np.tile(np.random.default_rng(0).random((2000, 1)), (2, 1)),
        np.arange(4000) // 2000,
    )
    surrogate = SurrogateRegressor(max_iter=100, hidden_layer_sizes=4, random_state=0)
    surrogate.fit(rows, labels, sample_weight=1 + 3 * labels)
    assert surrogate.predict(rows).mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, np.where(Y > 0.5, np.nan, Y)), "y contains NaN"),
        ((X[:9], Y[:9]), "Too few rows.*got 9 sample.*at least 10"),
        ((X[[0, 1] * 20], Y[[0, 1] * 20]), "of which 2 are distinct"),
        ((X,), r"Call fit\(problem\).*or fit\(X, y\)"),
        ((X, Y, -np.ones(200)), "sample_weight must not be negative"),
        ((X, Y, np.ones(3)), r"sample_weight must have shape \(200,\)"),
        ((X, 1.7e308 * Y), "Training diverged: the data are too large"),
        ((EllipticProblem(Box([0], [1])), Y), "makes its own labels"),
    ],
)
def test_bad_data_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        SurrogateRegressor(max_iter=1).fit(*arguments)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimator": WoSEstimator()}, "no use for estimator"),
        ({"target_error": 0.1}, "no use for target_error"),
        ({"n_samples": 100}, "no use for n_samples"),
        ({"n_holdout": 190}, "Too few rows to hold out 190.*or lower n_holdout"),
    ],
)
def test_settings_that_rows_cannot_honour_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        SurrogateRegressor(**settings).fit(X, Y)


def test_a_wrong_width_is_explained():
    with pytest.raises(
        ValueError, match=r"X has 3 features, but SurrogateRegressor is expecting 2"
    ):
        SurrogateRegressor(max_iter=1).fit(X, Y).predict([[1, 2, 3]])


def test_a_diverged_run_raises_and_keeps_the_last_fit(monkeypatch):
    surrogate = SurrogateRegressor(max_iter=40, random_state=0).fit(X, Y)
    before = surrogate.predict(X)
    step = Soap.step
    monkeypatch.setattr(Soap, "step", lambda self, rate, factor: step(self, 1e22 * rate, factor))
    with pytest.raises(ValueError, match="Training diverged: the loss is"):
        surrogate.fit(X[:, :1], Y)
    np.testing.assert_array_equal(surrogate.predict(X), before)


def test_rows_of_next_to_no_weight_spoil_neither_the_scaling_nor_the_rms_error():
    X = np.random.default_rng(0).random((500, 2))
    clean, is_bad = X[:, 0] * X[:, 1], np.arange(500) < 100
    surrogate = SurrogateRegressor(max_iter=300, random_state=0)
    surrogate.fit(X, clean + 100 * is_bad, sample_weight=np.where(is_bad, 1e-12, 1))
    assert np.abs(surrogate.predict(X) - clean).max() < 0.03
    assert surrogate.error_report_.rms < 0.01 < 99 < surrogate.sup_error_
