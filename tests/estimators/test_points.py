"""Points on, near and outside the boundary, and settings that make no sense."""

import numpy as np
import pytest
from manufactured import plain
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from wossurrogate import EllipticProblem, ExitFunctional, WoSEstimator
from wossurrogate.domains import Ball, Box
from wossurrogate.estimators import _points

DISC = EllipticProblem(Ball([0, 0], 1), boundary="x", source=1)
RIM = np.column_stack([np.cos(np.arange(50.0)), np.sin(np.arange(50.0))])


def test_boundary_points_get_the_data_with_no_error():
    result = plain(DISC).estimate(RIM)
    np.testing.assert_allclose(result.value, RIM[:, 0], atol=1e-15)
    assert not result.std.any()
    assert not result.n_walks.any()
    timed = plain(ExitFunctional(DISC.domain, boundary="x + t"))
    np.testing.assert_allclose(timed.predict(RIM), RIM[:, 0], atol=1e-15)


@pytest.mark.parametrize("widened", [False, True])
def test_float32_rounding_is_forgiven(widened):
    single = RIM.astype(np.float32)
    value = plain(DISC, n_walks=16).predict(single.astype(np.float64) if widened else single)
    np.testing.assert_allclose(value, RIM[:, 0], atol=1e-5)


@pytest.mark.parametrize("shell", [None, 1e-3])
def test_a_point_just_inside_is_never_snapped(shell):
    problem = EllipticProblem(Box([0, 0], [1, 1]), boundary={"x0_min": 1, "default": 0})
    result = plain(problem, shell=shell, n_walks=1024).estimate([[1e-9, 1e-9]])
    assert abs(result.value - 0.5) < 4 * result.std < 0.07


def test_outside_points_raise_or_give_nan():
    X = [[0, 0], [1, 0], [1.001, 0], [3, 3]]
    with pytest.raises(ValueError, match=r"2 of 4 points .* row 2: \[1.001, 0.0\].*no scaler"):
        plain(DISC).predict(X)
    estimator = plain(DISC, outside="nan")
    for array in estimator.predict(X, return_std=True):
        assert np.isnan(array).tolist() == [False, False, True, True]
    assert np.isnan(estimator.predict_gradient(X)).all(axis=1).tolist() == [False, True, True, True]


def test_a_gradient_on_the_boundary_is_refused():
    with pytest.raises(ValueError, match=r"1 of 2 points are on the boundary.* row 1"):
        plain(DISC).predict_gradient([[0, 0], [1, 0]])


def test_no_rows_and_one_walk():
    assert plain(DISC).predict(np.empty((0, 2))).shape == (0,)
    assert plain(DISC).predict_gradient(np.empty((0, 2))).shape == (0, 2)
    value, std = plain(DISC, n_walks=1).predict([[0, 0]], return_std=True)
    assert abs(value - 0.5) < 2 * std


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([[0, 0, 0]], "3 features, but WoSEstimator is expecting 2"),
        ([0, 0], "2D array"),
        ([[0, 0], [0, np.nan]], r"NaN at index \[1, 1\]"),
        ([["a", "b"]], "could not convert"),
    ],
)
def test_bad_points(X, message):
    with pytest.raises(ValueError, match=message):
        plain(DISC).predict(X)


@pytest.mark.parametrize(
    "setting",
    [
        {"n_walks": 0},
        {"n_walks": 2.5},
        {"n_walks": 1e13},
        {"tol": 0},
        {"max_walks": 10, "tol": 1},
        {"shell": -1},
        {"max_steps": 0},
        {"variance_reduction": "no"},
        {"outside": "clip"},
        {"n_jobs": 0},
        {"random_state": -1},
        {"verbose": "yes"},
    ],
    ids=str,
)
def test_bad_settings_are_named_by_fit(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        WoSEstimator(**setting).fit(DISC)


def test_a_missing_problem_shows_both_forms():
    with pytest.raises(ValueError, match=r"fit\(problem\) or WoSEstimator\(problem\).fit\(\)"):
        WoSEstimator().fit(RIM)
    with pytest.raises(NotFittedError):
        WoSEstimator(DISC).predict(RIM)


def test_many_rows_go_in_blocks_with_one_warning(monkeypatch):
    X, estimator = np.vstack([0.9 * RIM, 2 * RIM, RIM]), plain(DISC, max_steps=3, outside="nan")
    with pytest.warns(ConvergenceWarning) as whole:
        expected = estimator.predict(X, return_std=True)
    monkeypatch.setattr(_points, "_MOST_ROWS", 7)
    with pytest.warns(ConvergenceWarning) as in_blocks:
        np.testing.assert_allclose(estimator.predict(X, return_std=True), expected, rtol=1e-12)
    assert [str(each.message) for each in in_blocks] == [str(whole[0].message)]
    assert in_blocks[0].filename == __file__
