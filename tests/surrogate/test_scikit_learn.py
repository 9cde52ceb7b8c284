"""Surrogates and datasets work with scikit-learn's tools, and in other processes."""

import ctypes
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from manufactured import assert_agrees
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from wossurrogate import EllipticProblem, SurrogateRegressor, WoSEstimator, make_dataset
from wossurrogate.domains import Box

SQUARE = Box([0, 0], [1, 1])
SADDLE = EllipticProblem(SQUARE, boundary="x*y")
LOAD = """
import sys, joblib, numpy as np
from wossurrogate import ReluNetwork
surrogate, X = joblib.load("surrogate.joblib"), np.load("X.npy")
values = [surrogate.predict(X), ReluNetwork.load("network.npz")(X)]
np.save("u.npy", np.column_stack([*values, surrogate.predict_gradient(X)]))
assert str(surrogate.error_report_) == sys.argv[1]
assert np.isnan(surrogate.predict([[2, 2]]))
assert "torch" not in sys.modules
"""


@parametrize_with_checks([SurrogateRegressor(hidden_layer_sizes=(12,), max_iter=20)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_search_over_a_pipeline_finds_the_network_that_is_wide_enough():
    X, y = make_dataset(SADDLE, 300, boundary_layer=0.3, random_state=0)
    pipeline = make_pipeline(StandardScaler(), SurrogateRegressor(max_iter=100, random_state=0))
    grid = {"surrogateregressor__hidden_layer_sizes": [(1,), (16, 16)]}
    search = GridSearchCV(pipeline, grid, scoring="neg_max_error", cv=2).fit(X, y)
    assert search.best_index_ == 1
    assert -search.best_score_ < 0.12  # The best plane errs by 0.25.


def test_a_new_process_predicts_the_same_without_torch(tmp_path):
    problem = EllipticProblem(SQUARE, boundary=lambda X: X[:, 0] ** 2)
    surrogate = small().set_params(outside="nan").fit(problem)
    X = SQUARE.sample(100, random_state=0)
    joblib.dump(surrogate, tmp_path / "surrogate.joblib")
    surrogate.network_.save(tmp_path / "network.npz")
    np.save(tmp_path / "X.npy", X)
    command = [sys.executable, "-c", LOAD, str(surrogate.error_report_)]
    subprocess.run(command, cwd=tmp_path, check=True)
    u, gradient = surrogate.predict(X), surrogate.predict_gradient(X)
    np.testing.assert_array_equal(np.load(tmp_path / "u.npy"), np.column_stack([u, u, gradient]))


@pytest.mark.parametrize("foreign", [threading.Lock(), ctypes.pointer(ctypes.c_int())])
def test_a_function_that_cannot_be_stored_does_not_cost_the_network(tmp_path, foreign):
    problem = EllipticProblem(SQUARE, boundary=lambda X: X[:, 0] + bool(foreign))
    surrogate = small().set_params(estimator__problem=problem).fit()
    with pytest.warns(UserWarning, match="cannot be pickled"):
        loaded = joblib.load(*joblib.dump(surrogate, tmp_path / "surrogate.joblib"))
    assert loaded.predict([[0.2, 0.3]]) == surrogate.predict([[0.2, 0.3]])


def small():
    estimator = WoSEstimator(n_walks=8, variance_reduction=False)
    return SurrogateRegressor(estimator, max_iter=20, n_holdout=8, random_state=0)


def test_a_dataset_has_honest_labels_and_repeats():
    estimator = WoSEstimator(SADDLE, n_walks=2048, variance_reduction=False)
    X, y, std = make_dataset(estimator, 100, random_state=0, return_std=True)
    assert_agrees(y, std, X.prod(axis=1), largest_std=0.01)
    np.testing.assert_array_equal(make_dataset(estimator, 100, random_state=0)[1], y)
    assert not hasattr(estimator, "problem_")


def test_a_dataset_can_crowd_the_boundary():
    estimator = WoSEstimator(n_walks=2, variance_reduction=False).fit(SADDLE)
    uniform, crowded = (
        SQUARE.distance(make_dataset(estimator, 500, boundary_layer=share, random_state=0)[0])
        for share in (0, 1)
    )
    assert np.mean(uniform < 0.01) < 0.08 < 0.4 < np.mean(crowded < 0.01)
    assert crowded.min() > 0


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ((SQUARE, 5), {}, "needs a problem"),
        ((WoSEstimator(), 5), {}, "a WoSEstimator that has one"),
        ((SADDLE, 0), {}, "n_samples must be a whole number"),
        ((SADDLE, 10**9), {}, "n_samples must be at most"),
        ((SADDLE, 5), {"boundary_layer": 30}, "between 0 and 1; got 30"),
    ],
)
def test_bad_requests_for_a_dataset_are_explained(arguments, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_dataset(*arguments, **settings)
