"""`ExitFunctional`, against closed forms, series and published values."""

import numpy as np
import pytest
from manufactured import assert_agrees, full_coefficients, plain
from scipy.integrate import quad
from surfaces import box as box_surface

from wossurrogate import ExitFunctional, WoSEstimator
from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope, SignedDistance

SQUARE = Box([0, 0], [1, 1])
DOMAINS = {
    "interval": lambda: Box([0], [1]),
    "polygon": lambda: Polygon([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]),
    "triangle": lambda: Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]),
    "function": lambda: SignedDistance(lambda X: np.hypot(*X.T) - 0.5, [-0.5] * 2, [0.5] * 2),
    "difference": lambda: SQUARE - Ball([1, 1], 0.5),
    "mesh": lambda: Mesh(*box_surface()),
    "8-d ball": lambda: Ball(np.zeros(8), 0.7),
}


def timed_case(domain, horizon, **coefficients):
    """A functional whose value from time t on is w = cos(3t + k·x) + t. Gives w and ∇w at 0."""
    bare, k = (
        ExitFunctional(domain, horizon=horizon, **coefficients),
        np.linspace(2, -1, domain.dim),
    )

    def w(t, X):
        assert np.all((t >= 0) & (t <= (horizon or np.inf) * (1 + 1e-12)))
        return np.cos(3 * t + X @ k) + t

    def source(t, X):
        assert domain.contains(X).all()
        phase = 3 * t + X @ k
        change = 1 - (3 + bare.drift @ k) * np.sin(phase)
        return bare.killing * w(t, X) - change + k @ bare.covariance @ k / 2 * np.cos(phase)

    ending = {"horizon": horizon, "terminal": lambda X: w(horizon, X)} if horizon else {}
    problem = ExitFunctional(domain, boundary=w, source=source, **ending, **coefficients)
    return problem, lambda X: w(0, X), lambda X: -np.sin(X @ k)[:, None] * k


@pytest.mark.parametrize("horizon", [None, 0.03])
@pytest.mark.parametrize("name", DOMAINS)
def test_every_term_on_every_domain(name, horizon):
    domain = DOMAINS[name]()
    problem, solution, _ = timed_case(domain, horizon, **full_coefficients(domain))
    X = domain.sample(5, random_state=0)
    estimator = WoSEstimator(n_walks=4096, random_state=0).fit(problem)
    assert_agrees(*estimator.predict(X, return_std=True), solution(X), 0.02)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize("horizon", [None, 0.03])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_gradients(dim, horizon, reduced):
    domain = Box([0] * dim, [1] * dim)
    problem, _, gradient = timed_case(domain, horizon, **full_coefficients(domain))
    X = np.random.default_rng(0).uniform(0.25, 0.75, (3, dim))
    estimator = plain(problem, n_walks=2**14, variance_reduction=reduced)
    assert_agrees(*estimator.predict_gradient(X, return_std=True), gradient(X), 0.08)


@pytest.mark.parametrize("reduced", [False, True])
def test_siam_problem_8(reduced):
    problem = ExitFunctional(
        Box([-1, -1], [1, 1]),
        boundary={"x0_max": 5, "default": 0},
        sigma=2**0.5,
        horizon=0.4240113870336884,
    )
    estimator = plain(problem, n_walks=2**20, variance_reduction=reduced)
    assert_agrees(*estimator.predict([[0, 0]], return_std=True), 1, 2e-3)


@pytest.mark.parametrize("dim", [1, 2, 3, 10])
def test_moments_of_the_exit_time_from_off_the_centre(dim):
    x, ball = np.full((1, dim), 0.6 / dim**0.5), Ball(np.zeros(dim), 1)
    first = 0.64 / dim
    second = 0.64 * (dim + 4 - 0.36 * dim) / (dim**2 * (dim + 2))
    ways = [({"boundary": "t"}, first), ({"source": 1}, first)]
    ways += [({"boundary": "t*t"}, second), ({"source": "2*t"}, second)]
    for seed, (data, moment) in enumerate(ways):
        estimator = plain(ExitFunctional(ball, **data), n_walks=2**17 // dim, random_state=seed)
        assert_agrees(*estimator.predict(x, return_std=True), moment, 0.02 * moment)


def test_double_knock_out_call_and_its_delta_against_the_series():
    low, high, spot = np.log([80, 120, 100])
    rate, sigma, drift, maturity = 0.05, 0.2, 0.03, 0.5
    waves, tilt = np.pi * np.arange(1, 12) / (high - low), drift / sigma**2

    def overlap(y, k):
        return (np.exp(y) - 95) * np.exp(tilt * (y - spot)) * np.sin(k * (y - low))

    decay = np.exp(-(rate + (tilt**2 + waves**2) * sigma**2 / 2) * maturity) * 2 / (high - low)
    terms = decay * [quad(overlap, np.log(95), high, args=(k,))[0] for k in waves]
    price = terms @ np.sin(waves * (spot - low))
    slope = terms @ (waves * np.cos(waves * (spot - low))) - tilt * price

    option = ExitFunctional(
        Box([low], [high]),
        sigma=sigma,
        drift=drift,
        killing=rate,
        horizon=maturity,
        terminal="max(exp(x) - 95, 0)",
    )
    estimator = WoSEstimator(n_walks=2**19, random_state=0).fit(option)
    assert_agrees(*estimator.predict([[spot]], return_std=True), price, 0.007)
    assert_agrees(*estimator.predict_gradient([[spot]], return_std=True), slope, 0.15)


@pytest.mark.parametrize("reduced", [False, True])
def test_negative_killing_with_every_term(reduced):
    problem, solution, gradient = timed_case(SQUARE, 0.3, drift=[1, -2], killing=-5)
    X = SQUARE.sample(4, random_state=0)
    estimator = plain(problem, n_walks=2**13, variance_reduction=reduced)
    assert_agrees(*estimator.predict(X, return_std=True), solution(X), 0.03)
    assert_agrees(*estimator.predict_gradient(X, return_std=True), gradient(X), 1)


def test_a_constant_source_grows_under_negative_killing():
    problem = ExitFunctional(Box([-9], [9]), source=1, killing=-2, horizon=1)
    assert plain(problem).predict([[0]]) == pytest.approx(np.expm1(2) / 2)


def test_negative_killing_needs_a_horizon_that_bounds_the_growth():
    with pytest.raises(ValueError, match=r"got -0\.02.*needs an ExitFunctional with a horizon"):
        ExitFunctional(SQUARE, killing=-0.02)
    with pytest.raises(ValueError, match=r"exp\(730\).*same unit of time"):
        ExitFunctional(SQUARE, killing=-2, horizon=365)


@pytest.mark.parametrize("speed", [1e2, 1e4])
def test_strong_drift_needs_no_large_weights(speed):
    """The exit time is then inverse Gaussian, and this frequency resolves its spread."""
    frequency = speed**1.5
    problem = ExitFunctional(SQUARE, boundary=f"cos({frequency} * t)", drift=[speed, 0])
    expected = np.exp(0.5 * (speed - np.sqrt(speed**2 - 2j * frequency))).real
    assert_agrees(*plain(problem).predict([[0.5, 0.5]], return_std=True), expected, 0.015)


@pytest.mark.parametrize("source", [1e4, "1e4 + 0*t"])
def test_strong_killing_does_not_hide_the_source(source):
    problem = ExitFunctional(SQUARE, source=source, killing=1e4, horizon=1e-4)
    value, std = plain(problem).predict([[0.5, 0.5]], return_std=True)
    assert_agrees(value, std, 1 - np.exp(-1), 0.02)


@pytest.mark.parametrize("dim", [1, 3])
def test_walks_that_the_horizon_ends_have_brownian_motions_spread(dim):
    box = Box([-9] * dim, [9] * dim)
    problem = ExitFunctional(box, horizon=1, terminal=lambda X: (X**2).sum(axis=1))
    assert_agrees(*plain(problem, n_walks=2**15).predict([[0] * dim], True), dim, 0.02)
