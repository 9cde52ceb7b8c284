"""Functionals with a control variate, against series and closed forms."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain

from known_solutions.horizons import (
    brick,
    growing_bump,
    heated_ball,
    insulated_patch,
    knock_out,
    option,
    two_asset_product,
)
from wossurrogate import ExitFunctional, Neumann, PointSource, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon

SQUARE, SPOT = Box([0, 0], [1, 1]), np.log(100)
BARRIERS = np.log([80, 130])


def fitted(problem, **settings):
    return WoSEstimator(random_state=0, **settings).fit(problem)


@pytest.mark.parametrize(
    ("solved", "x", "value", "largest_std"),
    [
        (growing_bump(2, -3, 0.1), [0.6, 0.5], 0.1920524778, 2e-5),
        (knock_out(*BARRIERS, 0.25, 0.05, 0.5), [SPOT], 3.699198672, 1e-6),
        (knock_out(*BARRIERS, 0.25, -0.02, 0.5), [SPOT], 3.255879555, 1e-6),
        (heated_ball(2, 0.05), [0.5, 0], 0.1644576252, 2e-6),
    ],
    ids=["negative killing", "call", "call at a negative rate", "hot disc"],
)
def test_series_values_with_and_without_the_control(solved, x, value, largest_std):
    exact = solved.solution(np.array([x]))
    assert exact == pytest.approx(value, rel=1e-9)
    assert_agrees(*fitted(solved.problem).predict([x], True), exact, largest_std)
    assert_agrees(*plain(solved.problem, n_walks=2**16).predict([x], True), exact, value / 100)


@pytest.mark.parametrize("kind", ["call", "put", "digital"])
@pytest.mark.parametrize("low", [-np.inf, np.log(90)], ids=["no barrier", "barrier"])
def test_options_on_an_infinite_box_are_exact_however_far_out(low, kind):
    problem, solution = knock_out(low, np.inf, 0.3, 0.04, 0.25, kind)
    X, estimator = np.log([[91], [100], [130], [1e4], [1e9]]), fitted(problem, n_walks=256)
    value, std = estimator.predict(X, return_std=True)
    assert np.all(np.abs(value - solution(X)) <= 4 * std)
    assert np.all(std < 1e-8 * np.exp(X[:, 0]))
    slopes = (solution(X + 1e-5) - solution(X - 1e-5)) / 2e-5
    np.testing.assert_allclose(estimator.predict_gradient(X[:3])[:, 0], slopes[:3], 1e-5)


@pytest.mark.parametrize(
    ("end", "terminal", "solution"),
    [
        (np.inf, "exp(40*x)", lambda x: np.exp(40 * x + 8)),
        (3, "exp(8*x)", lambda x: np.exp(8 * x + 0.32)),
        (np.inf, "exp(12.5*x*x)", lambda x: np.exp(x * x / 0.06) / 0.75**0.5),
    ],
)
def test_data_that_are_huge_elsewhere_cost_no_digits(end, terminal, solution):
    problem, X = (
        ExitFunctional(Box([-end], [end]), horizon=0.01, terminal=terminal),
        [[-0.2], [0.1]],
    )
    exact = solution(np.ravel(X))
    assert_agrees(*fitted(problem).predict(X, return_std=True), exact, 2e-3 * exact)


def test_error_bars_cover_two_correlated_assets():
    """A fit on the ends of walks alone leaves spikes that few walks meet."""
    problem, solution = two_asset_product([0.2, 0.3], 0.03, 0.5, 0.5)
    X = np.random.default_rng(0).uniform(np.log(85), np.log(140), (400, 2))
    value, std = fitted(problem).set_params(n_walks=1024).predict(X, return_std=True)
    scores = np.abs(value - solution(X)) / std
    assert np.mean(scores < 1.96) > 0.92
    assert 0.3 < np.median(scores) < scores.max() < 5
    assert np.median(std) < np.median(plain(problem, n_walks=1024).predict(X[:40], True)[1]) / 30


def test_a_basket_of_ten_in_the_whole_space():
    def payoff(X):
        return np.maximum(np.exp(X).mean(axis=1) - 100, 0)

    basket = option(Box([-np.inf] * 10, [np.inf] * 10), 0.25, 0.05, 0.5, payoff, 0.3)
    X = np.full((1, 10), SPOT)
    (value, std), (other, wide) = (
        each.predict(X, return_std=True) for each in (fitted(basket), plain(basket, n_walks=2**16))
    )
    assert std < wide / 2
    assert_agrees(value, np.hypot(std, wide), other, 0.05)


@pytest.mark.parametrize(
    ("solved", "largest_std"),
    [
        (brick(np.array([1, 1.5, 2]), np.zeros(3), 1, 0.05), 1e-5),
        (heated_ball(5, 0.03), 1e-5),
        (heated_ball(2, 0.05, h=3), 1e-4),
        (insulated_patch(np.array([0.3]), 0.02), 1e-6),
    ],
    ids=["brick", "5-d ball", "Robin disc", "insulated rod"],
)
def test_edges_round_boundaries_and_walls(solved, largest_std):
    X = solved.problem.domain.sample(6, random_state=0)
    estimator = fitted(solved.problem, n_walks=1024)
    assert_agrees(*estimator.predict(X, True), solved.solution(X), largest_std)


def test_a_flux_that_changes_in_time():
    """u = exp(x + s) after a time s."""
    boundary = {"x0_min": "exp(0.2 - t)", "x0_max": Neumann("exp(1.2 - t)")}
    problem = ExitFunctional(
        Box([0], [1]), covariance=2, boundary=boundary, horizon=0.2, terminal="exp(x)"
    )
    X = np.array([[0.2], [0.9], [1]])
    assert_agrees(*fitted(problem, n_walks=1024).predict(X, True), np.exp(X[:, 0] + 0.2), 1e-6)


def test_a_boundary_value_that_is_switched_off():
    """The chance of leaving a half-line before time 0.1."""
    from scipy.special import erfc

    problem = ExitFunctional(Box([0], [np.inf]), boundary="t < 0.1", horizon=0.3)
    X = np.array([[0.05], [0.3], [0.8]])
    assert_agrees(*fitted(problem).predict(X, True), erfc(X[:, 0] / 0.2**0.5), 1e-8)


def test_the_data_see_only_their_own_places_and_times():
    """u = t x² + sin(y), and everything is a function."""
    triangle = Polygon([(0, 0), (1, 0), (0.3, 0.9)])

    def solution(t, X):
        assert triangle.contains(X).all()
        assert np.all((t >= 0) & (t <= 0.05))
        return t * X[:, 0] ** 2 + np.sin(X[:, 1])

    problem = ExitFunctional(
        triangle,
        boundary=solution,
        source=lambda t, X: 0 * solution(t, X) + np.sin(X[:, 1]) / 2 - X[:, 0] ** 2 - t,
        horizon=0.05,
        terminal=lambda X: solution(0.05, X),
    )
    X = triangle.sample(6, random_state=0)
    assert_agrees(*fitted(problem).predict(X, True), solution(0, X), 1e-6)


def test_a_point_source_under_negative_killing():
    problem = ExitFunctional(Box([0], [1]), source=PointSource([0.3]), killing=-3, horizon=0.4)
    X, waves = np.array([[0.1], [0.6]]), np.pi * np.arange(1, 60)
    rates = waves**2 / 2 - 3
    late = 2 * np.sin(0.3 * waves) * np.sin(X * waves) * np.exp(-0.4 * rates) / rates
    k, (low, high) = np.sqrt(6), np.sort([X[:, 0], [0.3, 0.3]], axis=0)
    steady = 2 * np.sin(k * low) * np.sin(k * (1 - high)) / (k * np.sin(k))
    assert_agrees(*fitted(problem).predict(X, True), steady - late.sum(axis=1), 1e-6)


@pytest.mark.parametrize("horizon", [None, 20])
@pytest.mark.parametrize("source", [1, lambda t, X: 1 + 0 * t], ids=["number", "function"])
def test_data_without_time_get_the_elliptic_control_and_store_it(source, horizon):
    estimator = fitted(ExitFunctional(SQUARE, covariance=2, source=source, horizon=horizon))
    expected = estimator.predict([[0.5, 0.5]], return_std=True)
    assert_agrees(*expected, 0.07367135328151382, 1e-6)
    assert pickle.loads(pickle.dumps(estimator)).predict([[0.5, 0.5]], True) == expected


def test_a_source_that_only_seems_steady_is_no_bias():
    """It stops after the times that the fit looks at."""
    interval, X = Box([-1], [1]), np.array([[0.0]])
    problem = ExitFunctional(interval, source=lambda t, X: t < 1.1)
    waves = np.pi * (np.arange(40) + 0.5)
    exact = 1 - (4 * np.sin(waves) / waves**3 * np.exp(-1.1 * waves**2 / 2)).sum()
    assert_agrees(*fitted(problem).predict(X, True), exact, 0.02)


def test_a_stored_control_gives_the_same_bits():
    problem = ExitFunctional(Ball([0, 0], 1), boundary="x + t", source="t*y", horizon=0.02)
    estimator, X = fitted(problem, n_walks=1024), [[0.5, 0.6], [0, 0.9]]
    assert estimator._fitted_method.engine.solver.control.bases[-1].size > 10
    restored = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(restored.predict(X, True), estimator.predict(X, True))
    np.testing.assert_array_equal(restored.predict_gradient(X), estimator.predict_gradient(X))


@pytest.mark.parametrize("seed", range(1, 5))
def test_data_that_grow_beyond_the_window_are_fitted_where_walks_reach_them(seed):
    problem = ExitFunctional(Box([-np.inf], [np.inf]), horizon=0.01, terminal="exp(12.5*x*x)")
    exact = np.exp(0.04 / 0.06) / 0.75**0.5
    assert_agrees(
        *WoSEstimator(random_state=seed).fit(problem).predict([[-0.2]], True), exact, 4e-3
    )
