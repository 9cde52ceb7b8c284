"""Rare lifetimes and narrow features: the value is right, or `std` covers it and is not huge."""

import warnings

import numpy as np
import pytest
from manufactured import plain

from wossurrogate import EllipticProblem, ExitFunctional, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.estimators import Solver
from wossurrogate.estimators._floor import escape_chances

BALL, SQUARE = Ball([0, 0, 0], 1), Box([0, 0], [1, 1])
CHANNEL = Box([-1, -0.5], [0, 0.5]) | Box([0, -5e-4], [8e-3, 5e-4])


def test_a_controls_misfit_is_no_feature_of_the_data():
    angle = np.linspace(0, 2 * np.pi, 160, endpoint=False)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    bays = 1 + 0.12 * np.sin(3 * angle + 1) + 0.07 * np.cos(5 * angle) + 0.03 * np.sin(9 * angle)
    lake = Polygon(circle * bays[:, None] * [5, 2.6], [circle[::4] * [0.6, 0.35] + [0.6, 0.7]])
    source = "20 * exp(-((x + 3)**2 + (y + 0.3)**2) / 0.3)"
    problem = EllipticProblem.convection_diffusion(
        lake, diffusivity=0.25, velocity=[1, 0.15], reaction=0.15, source=source
    )
    model = WoSEstimator(n_walks=32, random_state=0).fit(problem)
    with warnings.catch_warnings(action="error"):
        assert model.predict(lake.sample(3000, 0), return_std=True)[1].max() < 0.1


def assert_covered(estimator, X, truth, largest_std):
    value, std = estimator.predict(X, return_std=True)
    scores = np.abs(value - truth) / std
    assert np.mean(scores < 1.96) >= 0.9
    assert scores.max() < 6
    assert np.all(std < largest_std)


def test_a_channel_beside_a_room():
    """Deep in the channel the room no longer matters, and must not widen the error bar."""
    estimator = plain(ExitFunctional(CHANNEL, covariance=2, source=1), random_state=1)
    assert_covered(estimator, [[2e-3, 0], [6e-3, 0]], [2.725e-7, 1.2476e-7], [2e-5, 5e-9])


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_rare_short_walks_before_an_outlet(tol):
    problem = EllipticProblem.convection_diffusion(
        Box([0, -2], [1, 2]), diffusivity=1e-4, velocity=[1, 0], source=1
    )
    x = 1 - np.linspace(5e-4, 12e-4, 30)
    X, truth = np.column_stack([x, 0 * x]), x - np.exp(1e4 * (x - 1))
    assert_covered(plain(problem, tol=tol), X, truth, 2e-3)


def test_a_gradient_before_an_outlet():
    problem = EllipticProblem.convection_diffusion(
        Box([0, -2], [1, 2]), diffusivity=1e-4, velocity=[1, 0], source=1
    )
    x = 1 - np.linspace(5e-4, 12e-4, 40)
    slope, std = plain(problem, n_walks=1024).predict_gradient(np.column_stack([x, 0 * x]), True)
    scores = np.abs(slope[:, 0] - 1 + 1e4 * np.exp(1e4 * (x - 1))) / std[:, 0]
    assert np.mean(scores < 1.96) >= 0.9
    assert scores.max() < 6


def test_rare_long_walks_from_a_wall_in_ten_dimensions():
    gaps = np.logspace(-8, -2, 7)
    X, truth = np.outer(1 - gaps, np.eye(10)[0]), gaps * (2 - gaps) / 10
    estimator = plain(ExitFunctional(Ball(np.zeros(10), 1), source=1), n_walks=1024)
    assert_covered(estimator, X, truth, 300 * truth)


def test_splitting_bounds_a_chance_of_one_in_a_million():
    """On a line, a walk from a gap gets a distance away with probability gap / (gap + distance)."""
    walker, gaps = Solver(EllipticProblem(Box([0], [2]))).walker, np.linspace(1e-6, 2e-6, 50)
    chances = escape_chances(gaps[:, None], 0.5, np.zeros(50), walker)
    for column, distance in ((0, 0.5), (8, 0.5 / 256)):
        ratios = chances[:, column] * distance / gaps
        assert np.mean(ratios > 0.5) > 0.9
        assert np.median(ratios) < 10


def test_a_tiny_hot_disc_among_data_that_vary():
    radius = 1e-3
    hot = f"x + where(hypot(x, y) < {radius} and z > 0, 1e4, 0)"
    estimator = WoSEstimator(EllipticProblem(BALL, boundary=hot), random_state=0).fit()
    assert_covered(estimator, [[0, 0, 0]], 1e4 * radius**2 / 4, 0.1)
    estimator.set_params(n_walks=4096).fit()
    with pytest.warns(UserWarning, match=r"boundary has a feature near \(.*, 1\)"):
        assert_covered(estimator, [[0, 0, 0]], 1e4 * radius**2 / 4, 0.1)


def test_a_brief_pulse_is_named_by_its_time():
    """Its payoff is the chance of lasting until then."""
    problem = ExitFunctional(Box([0], [1]), source="where(abs(t - 0.1) < 5e-8, 1e7, 0)")
    with pytest.warns(UserWarning, match="at t = 0.1 that is too narrow.*Raise n_walks"):
        assert_covered(plain(problem), [[0.5]], 0.7723, 30)


def test_a_functions_peak_is_climbed_from_its_foot():
    def spike(X):
        return 1e-4 / (1e-12 + (X[:, 0] - 0.3) ** 2 + X[:, 1] ** 2)

    with pytest.warns(UserWarning, match=r"boundary has a feature near \(0\.(3|29999)\d*, 0\)"):
        plain(EllipticProblem(SQUARE, boundary=spike), n_walks=64).predict([[0.5, 0.5]])


def test_only_failures_out_of_range_are_passed_over_at_times_that_walks_hardly_reach():
    def table(error):
        def boundary(t, X):
            if t.max() > 2.5:
                raise error
            return X[:, 0]

        return ExitFunctional(Box([0], [1]), boundary=boundary)

    assert plain(table(IndexError), n_walks=256).predict([[0.5]]) == pytest.approx(0.5, abs=0.15)
    with pytest.raises(NameError):
        plain(table(NameError))
