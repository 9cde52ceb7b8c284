"""A surrogate that holds its problem is the same model in `fit()` and in scikit-learn's tools."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import HalvingGridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

from wossurrogate import EllipticProblem, ProblemFamily, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Box
from wossurrogate.surrogate import _labeller

ROD = EllipticProblem(Box([0], [1]), boundary="x", killing=2)
X = ROD.domain.sample(24, random_state=0)
Y = np.sinh(2 * X[:, 0]) / np.sinh(2)
QUICK = {"method": "compile", "max_iter": 8, "n_holdout": 4, "n_samples": 100, "random_state": 0}


def test_every_way_to_fit_gives_the_network_that_is_shipped():
    shipped = SurrogateRegressor(**QUICK).fit(ROD).predict(X)
    noisy = Y + np.random.default_rng(0).normal(size=24)
    for holder, arguments in [(ROD, ()), (ROD, (X[:1],)), (WoSEstimator(ROD), (X, noisy))]:
        surrogate = clone(SurrogateRegressor(holder, **QUICK))
        np.testing.assert_array_equal(surrogate.fit(*arguments).predict(X), shipped)
    scores = cross_validate(surrogate, X, Y, scoring="neg_max_error", cv=2)["test_score"]
    assert -scores.min() == np.abs(shipped - Y).max()


def test_a_halving_search_over_the_walks_of_a_bare_problem():
    grid = {"estimator__n_walks": [2, 4, 2048], "estimator__variance_reduction": [False]}
    search = HalvingGridSearchCV(
        SurrogateRegressor(ROD, **QUICK | {"max_iter": 24}), grid, cv=2, random_state=0
    )
    search.set_params(scoring="neg_max_error").fit(X, Y)
    assert search.best_estimator_.estimator.n_walks == 2048


def test_rows_of_another_problem_are_refused_and_the_last_fit_stays():
    surrogate = SurrogateRegressor(ROD, **QUICK)
    with pytest.raises(ValueError, match=r"outside the domain.*no scaler"):
        make_pipeline(StandardScaler(), surrogate).fit(X, Y)
    with pytest.raises(ValueError, match="y is not this problem's solution"):
        TransformedTargetRegressor(surrogate, transformer=StandardScaler()).fit(X, Y)
    before = surrogate.fit().predict(X)
    with pytest.raises(ValueError, match="y is not this problem's solution"):
        surrogate.fit(X, 1.5 * Y - 0.5 * Y.mean())
    np.testing.assert_array_equal(surrogate.predict(X), before)


def test_columns_in_another_order_are_refused():
    surrogate = SurrogateRegressor(EllipticProblem(Box([0, 0], [1, 1])))
    with pytest.raises(ValueError, match="read by position"):
        surrogate.fit(pd.DataFrame([[0.1, 0.2]], columns=["y", "x"]))


def test_a_typed_n_walks_is_obeyed_even_if_it_is_the_default(monkeypatch):
    counts, label = [], _labeller.label_points

    def spy(*arguments):
        counts.extend((found := label(*arguments)).n_walks)
        return found

    monkeypatch.setattr(_labeller, "label_points", spy)
    for walks, n_obeyed in ({}, 0), ({"n_walks": 4096}, 80):
        SurrogateRegressor(WoSEstimator(ROD, **walks), **QUICK).fit()
        assert n_obeyed <= counts.count(4096) <= 2 * n_obeyed


def test_training_is_the_same_under_autocast_and_strict_floating_point_flags():
    surrogate = SurrogateRegressor(ROD, **QUICK | {"method": "train", "hidden_layer_sizes": 8})
    expected = surrogate.fit().predict(X)
    with torch.autocast("cpu"), np.errstate(all="raise"):
        surrogate.fit()
    np.testing.assert_array_equal(surrogate.predict(X), expected)


def test_outside_nan_warns_where_no_domain_is_known():
    surrogate = SurrogateRegressor(outside="nan", max_iter=1).fit(X, Y)
    with pytest.warns(UserWarning, match="outside='nan' has no effect"):
        assert np.isfinite(surrogate.predict([[5.0]]))


def test_a_scaler_that_moves_the_points_only_slightly_is_refused():
    rows = np.random.default_rng(0).uniform(0.03, 0.96, (60, 1))
    values = np.sinh(2 * rows[:, 0]) / np.sinh(2)
    with pytest.raises(ValueError, match="X looks scaled"):
        make_pipeline(MinMaxScaler(), SurrogateRegressor(ROD, **QUICK)).fit(rows, values)
    grid = np.linspace(0, 1, 30)[:, None]  # It has the same marks, and y agrees.
    surrogate = SurrogateRegressor(ROD, **QUICK).fit(grid, np.sinh(2 * grid[:, 0]) / np.sinh(2))
    assert surrogate.predict(rows) == pytest.approx(values, abs=1.1 * surrogate.sup_error_)


def test_fits_that_overlap_in_threads_agree_and_leave_the_process_as_it_was():
    family = ProblemFamily(lambda a: EllipticProblem(Box([0], [1]), boundary=f"{a} * x"), a=(1, 2))

    def predictions(seed):
        surrogate = SurrogateRegressor(family, **QUICK | {"random_state": seed}, n_jobs=2)
        return surrogate.fit().predict([[0.5, 1.5]])[0]

    alone = predictions(0)
    with threadpool_limits(2, "blas"):
        before = threadpool_info(), list(warnings.filters)
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(predictions, [0, 0]))
        assert (threadpool_info(), warnings.filters) == before
    assert together[0] == together[1] == alone == pytest.approx(0.75, abs=1e-4)
