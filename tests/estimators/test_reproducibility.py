"""The same numbers whatever runs the walks, and stopping when asked to."""

import _thread
import dataclasses
import threading

import joblib
import numpy as np
import pytest
from manufactured import plain

from wossurrogate import EllipticProblem, ExitFunctional, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon

L_SHAPE = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
TERMS = {"sigma": [[1, 0.3], [0, 0.8]], "drift": [2, -1], "killing": 1}
EQUATION = EllipticProblem(L_SHAPE, boundary=lambda X: X[:, 0] ** 2, source="sin(3*x*y)", **TERMS)
FUNCTIONAL = ExitFunctional(L_SHAPE, boundary="x + t", source="y*t", **TERMS)
ESTIMATORS = {
    "plain": WoSEstimator(EQUATION, variance_reduction=False, random_state=0),
    "control": WoSEstimator(EQUATION, n_walks=2048, random_state=0),
    "quasi-random": WoSEstimator(FUNCTIONAL, n_walks=5000, random_state=0),
    "heat": WoSEstimator(
        dataclasses.replace(FUNCTIONAL, horizon=0.3), n_walks=1024, random_state=0
    ),
    "tol": WoSEstimator(FUNCTIONAL, n_walks=64, tol=0.01, random_state=0),
}
X = L_SHAPE.sample(60, random_state=0)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_same_bits_for_any_workers_and_the_same_values_for_any_batch(name):
    estimator = ESTIMATORS[name].set_params(n_jobs=None).fit()
    expected = np.array(estimator.predict(X, return_std=True))
    np.testing.assert_array_equal(estimator.set_params(n_jobs=3).fit().predict(X, True), expected)
    with joblib.parallel_config(backend="loky"):
        np.testing.assert_array_equal(estimator.set_params(n_jobs=2).predict(X, True), expected)
    for rows in (np.arange(60)[::-1], [7], [5, 40, 5]):
        np.testing.assert_allclose(estimator.predict(X[rows], True), expected[:, rows], rtol=1e-9)


@pytest.mark.parametrize("name", ["plain", "quasi-random"])
def test_gradients_are_reproducible_too(name):
    estimator = ESTIMATORS[name].set_params(n_jobs=None).fit()
    expected = np.array(estimator.predict_gradient(X, return_std=True))
    estimator.set_params(n_jobs=2)
    np.testing.assert_array_equal(estimator.predict_gradient(X, True), expected)
    np.testing.assert_allclose(estimator.predict_gradient(X[::-7], True), expected[:, ::-7], 1e-9)


def test_one_point_is_shared_between_threads():
    threads = set()

    def boundary(X):
        threads.add(threading.get_ident())
        return X[:, 0]

    estimator = plain(EllipticProblem(Box([0, 0], [1, 1]), boundary=boundary), n_walks=2**22)
    expected = estimator.predict([[0.3, 0.4]], return_std=True)
    threads.clear()
    with joblib.parallel_config(n_jobs=2):
        assert estimator.predict([[0.3, 0.4]], return_std=True) == expected
    assert len(threads) == 2


def test_fit_fixes_the_seed():
    first, second = (plain(EQUATION, n_walks=16, random_state=None) for _ in range(2))
    np.testing.assert_array_equal(first.predict(X), first.predict(X))
    assert np.all(first.predict(X) != second.predict(X))


@pytest.mark.parametrize("name", ["plain", "quasi-random"])
@pytest.mark.parametrize("bump", [{"killing": 1.0001}, {"drift": [2.0001, -1]}], ids=str)
def test_a_bumped_parameter_reuses_the_noise(name, bump):
    estimator = ESTIMATORS[name]
    value, std = estimator.fit().predict(X, return_std=True)
    bumped = estimator.fit(dataclasses.replace(estimator.problem, **bump)).predict(X)
    assert 0 < np.median(np.abs(bumped - value) / std) < 0.1


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_every_thread(n_jobs):
    calls = []

    def boundary(X):
        calls.append(len(X))
        if len(calls) == 5:
            _thread.interrupt_main()
        return X[:, 0]

    problem = EllipticProblem(Ball([0] * 20, 1), boundary=boundary)
    estimator = plain(problem, n_walks=10**10, n_jobs=n_jobs)
    with pytest.raises(KeyboardInterrupt):
        estimator.predict([[0] * 20])
    seen = len(calls)
    assert estimator.set_params(n_walks=16).predict([[0] * 20]).shape == (1,)
    assert len(calls) <= seen + 1 + n_jobs


def test_an_error_in_a_thread_reaches_the_caller_with_the_field_named():
    problem = EllipticProblem(L_SHAPE, boundary="1 / (hypot(x - 1, y - 1) > 1e-4)")
    with pytest.raises(ValueError, match="boundary returned infinity at the point"):
        plain(problem, n_walks=10**9, n_jobs=2).predict([[0.99, 0.99]])


def test_verbose_shows_progress_on_standard_error(capsys):
    plain(EQUATION, n_walks=16).predict(X)
    assert capsys.readouterr() == ("", "")
    plain(EQUATION, n_walks=16, verbose=1).predict(X)
    out, err = capsys.readouterr()
    assert out == ""
    assert "960/960" in err


def test_error_floors_do_not_depend_on_how_rows_are_shared_between_threads(monkeypatch):
    # Few walks meet the hot side, so the floors make most of these error bars.
    problem = EllipticProblem(Box([0, 0], [1, 1]), boundary={"x0_min": 1, "default": 0})
    X = problem.domain.sample(500, random_state=0)
    estimator = WoSEstimator(n_walks=8, variance_reduction=False, random_state=0).fit(problem)
    whole = estimator.predict(X, return_std=True)
    monkeypatch.setattr("wossurrogate.estimators._parallel._ROWS_IN_A_RANGE", 7)
    assert np.array_equal(estimator.set_params(n_jobs=2).predict(X, return_std=True), whole)
