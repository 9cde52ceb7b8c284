"""Walks of one step to the horizon, against closed forms and whole walks."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
from manufactured import plain
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning

from benchmarks.options import Option, peer
from known_solutions.horizons import band, option
from wossurrogate import ExitFunctional, WoSEstimator
from wossurrogate.domains import Box, Polytope
from wossurrogate.sampling import Bridges, net_points, point_keys, to_normals

ONE_STEP = "walks of one step on Sobol' points"


def space(dim):
    return Box([-np.inf] * dim, [np.inf] * dim)


def fitted(problem, **settings):
    model = WoSEstimator(random_state=0, **settings).fit(problem)
    assert model.method_.endswith("of one step on Sobol' points")
    return model


def assert_honest(value, std, truth, largest_std):
    scores = np.abs(value - truth) / std
    assert np.median(std) < largest_std
    assert np.mean(scores < 1.96) > 0.9
    assert 0.2 < np.median(scores) < scores.max() < 5


def geometric_call(dim, strike=1.0):
    """The problem, and its solution with the slope along each axis."""
    volatilities = np.linspace(0.15, 0.4, dim)
    problem = option(
        space(dim), volatilities, 0.03, 1, lambda X: np.maximum(np.exp(X.mean(1)) - strike, 0), 0.4
    )
    deviation = np.sqrt(problem.covariance.mean())

    def solution(X):
        mean = X.mean(axis=1) + problem.drift.mean()
        score = (mean - np.log(strike)) / deviation
        asset = np.exp(mean + deviation**2 / 2 - 0.03) * special.ndtr(score + deviation)
        return asset - strike * np.exp(-0.03) * special.ndtr(score), asset / dim

    return problem, solution


def test_nets_are_stratified_in_blocks_of_any_size():
    whole = net_points(7, 5, 4096, 0, 8192)
    np.testing.assert_array_equal(net_points(7, 5, 4096, 5120, 2048), whole[:, 5120:7168])
    for net in np.split(whole, 2, axis=1):
        assert (np.sort((net * 4096).astype(int)) == np.arange(4096)).all()
        assert len(np.unique((net[:2] * 64).astype(int), axis=1).T) == 4096
    assert stats.kstest(net_points(7, 1, 4, 0, 8192)[0, ::4], "uniform").pvalue > 1e-3
    expected = special.ndtri(whole)
    to_normals(whole)
    np.testing.assert_allclose(whole, expected, atol=1e-10)


def test_bridges_in_a_wedge_of_sixty_degrees():
    """Its six images give the chance. The product of the two faces' chances is a quarter off."""
    normals = np.array([[0, 1], [np.sqrt(0.75), -0.5]])
    start, end = np.array([[0.9, 0.4], [1.2, 0.9]])
    turns = np.exp(2j * np.pi * np.arange(3) / 3)
    images = np.abs(complex(*end) - np.outer([complex(*start), complex(*start).conjugate()], turns))
    densities = np.exp(-(images**2) / 2)
    exact = (densities[0] - densities[1]).sum() / densities[0, 0]
    n = 200_000
    heights = [np.repeat(normals @ each, n).reshape(2, n) for each in (start, end)]
    words = point_keys(0, np.arange(n, dtype=float)[:, None])
    bridges = Bridges(normals @ normals.T)
    chances = bridges.survival(*heights, np.full(n, 1.0), words)
    std = chances.std() / np.sqrt(n)
    assert abs(chances.mean() - exact) < 4 * std
    assert abs(bridges.rough_survival(*heights)[0] - exact) > 30 * std


@pytest.mark.parametrize("dim", [3, 10])
def test_values_and_gradients_of_a_geometric_basket(dim):
    problem, solution = geometric_call(dim)
    X = np.random.default_rng(0).normal(0, 0.3, (100, dim))
    model = fitted(problem)
    assert model.method_ == ONE_STEP
    value, slope = solution(X)
    assert_honest(*model.predict(X, return_std=True), value, 1.5e-4)
    assert_honest(*model.predict_gradient(X, return_std=True), slope[:, None], 3e-3)


def test_far_out_of_the_money_the_error_bar_still_covers():
    problem, solution = geometric_call(5)
    X = np.linspace(-0.6, -2, 40)[:, None] + np.zeros(5)
    value, std = fitted(problem).predict(X, return_std=True)
    assert np.all(np.abs(value - solution(X)[0]) < 4 * std)
    assert np.all(std[:15] < 0.02 * value[:15])


def test_rare_events_in_several_directions():
    problem = ExitFunctional(space(5), horizon=1, terminal=lambda X: X.max(axis=1) > 0)
    X = np.linspace(-2, -8, 60)[:, None] + np.zeros(5)
    value, std = fitted(problem).predict(X, return_std=True)
    assert np.all(np.abs(value + np.expm1(5 * special.log_ndtr(-X[:, 0]))) < 4 * std)


def test_a_large_payoff_that_no_walk_meets_is_in_the_error_bar():
    problem = ExitFunctional(space(6), horizon=1, terminal="x0 + 1e5 * (x3 > 4.6)")
    X = np.random.default_rng(0).normal(0, 0.01, (20, 6))
    value, std = fitted(problem).predict(X, return_std=True)
    assert np.all(np.abs(value - X[:, 0] - 1e5 * special.ndtr(X[:, 3] - 4.6)) < 3 * std)


@pytest.mark.parametrize("width", [0.03, 0.1, 0.2, 0.4])
def test_a_narrow_peak_on_a_slope_is_in_the_error_bar(width):
    bump = f"exp(-(x0**2 + x1**2 + x2**2 + x3**2 + x4**2 + x5**2) / {2 * width**2})"
    height = (1 + width**-2) ** 3
    problem = ExitFunctional(space(6), horizon=1, terminal=f"x0 + {height} * {bump}")
    X = np.random.default_rng(0).normal(0, 0.5, (20, 6))
    exact = X[:, 0] + np.exp(-(X**2).sum(axis=1) / (2 + 2 * width**2))
    with warnings.catch_warnings(action="ignore"):
        value, std = WoSEstimator(random_state=0).fit(problem).predict(X, return_std=True)
    assert np.all(np.abs(value - exact) < 4 * std)


def test_correlated_barriers_against_images():
    """At the correlation −½ the quadrant is a wedge of 60°. The payoff is harmonic in it."""
    covariance = np.eye(4)
    covariance[0, 1] = covariance[1, 0] = -0.5
    domain = Box([0, 0, -np.inf, -np.inf], [np.inf] * 4)
    problem = ExitFunctional(
        domain, covariance=covariance, killing=0.5, horizon=1, terminal="x0 * x1 * (x0 + x1)"
    )
    X = np.random.default_rng(0).uniform(0.05, 1.5, (100, 4))
    exact = np.exp(-0.5) * X[:, 0] * X[:, 1] * (X[:, 0] + X[:, 1])
    model = fitted(problem)
    assert_honest(*model.predict(X, return_std=True), exact, 2e-2)
    X[:10, 0] = 1e-10
    x, y = X[:, :2].T
    slopes = np.exp(-0.5) * np.column_stack([y * (2 * x + y), x * (x + 2 * y), 0 * x, 0 * x])
    assert_honest(*model.predict_gradient(X, return_std=True), slopes, 5e-2)


def test_a_rebate_and_a_source_in_a_turned_slab():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    domain = Polytope(np.vstack([turn, -turn]), [1, 9, 9, 9, 0, 9, 9, 9])
    covariance = turn.T @ np.diag([1, 0.5, 0.7, 1.2]) @ turn
    problem = ExitFunctional(
        domain,
        covariance=covariance,
        drift=0.6 * turn[0],
        killing=2,
        boundary=3,
        source=1,
        horizon=0.2,
        terminal=1,
    )
    x = np.linspace(0.02, 0.98, 60)
    nodes, weights = special.roots_sh_legendre(200)

    def solution(x):
        times = np.append(0.2 * nodes**2, 0.2)
        lasting = [np.exp(-2 * t) * band(x, (0, 1), [(1, 0, 0, 1)], t, 0.6 * t, 2) for t in times]
        return 3 - np.append(5 * 0.4 * nodes * weights, 2) @ lasting

    model = fitted(problem)
    X = np.outer(x, turn[0])
    assert_honest(*model.predict(X, return_std=True), solution(x), 4e-3)
    slopes = np.outer(solution(x + 1e-5) - solution(x - 1e-5), turn[0]) / 2e-5
    assert_honest(*model.predict_gradient(X, return_std=True), slopes, 2e-2)


@pytest.mark.parametrize("kind", ["basket call", "best-of call, up and out"])
def test_it_agrees_with_whole_walks_and_beats_sobol_points_at_any_spots(kind):
    market = Option.draw(kind, 4, 0)
    stds = []
    for spots in (np.ones(4), np.array([180, 4500, 35, 0.2])):
        problem = market._replace(spots=spots).problem()
        value, std = fitted(problem, n_walks=2**16).predict([np.log(spots)], return_std=True)
        stds.append(std[0])
    walked, wide = plain(problem, n_walks=2**16).predict([np.log(spots)], return_std=True)
    assert abs(value - walked) < 4 * wide
    assert 0.5 < stds[0] / stds[1] < 2
    assert max(stds) < peer(market, 2**16, 0)[1]


def test_each_point_takes_a_control_only_where_it_holds():
    """The control of this spread option is fitted near equal prices."""
    problem = option(space(2), [0.2, 0.25], 0.05, 0.5, "max(exp(x) - exp(y) - 5, 0)", 0.5)
    model = fitted(problem)
    X = np.log([[5.2, 0.3], [4500, 4400]])
    value, std = model.predict(X, return_std=True)
    walked, wide = plain(problem, n_walks=2**16).predict(X, return_std=True)
    assert np.all(np.abs(value - walked) < 4 * wide)
    assert np.all(std < wide / 4)
    assert model.estimate(X).mean_steps[1] == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), value)


def test_the_same_bits_for_any_workers_and_the_same_values_for_any_batch():
    market = Option.draw("basket call, corridor", 4, 0)
    model = fitted(market.problem(), n_walks=100_000)
    X = np.log(market.spots) + np.linspace(-0.3, 0.3, 7)[:, None]
    expected = np.array(model.predict(X, return_std=True))
    copy = pickle.loads(pickle.dumps(model)).set_params(n_jobs=2)
    np.testing.assert_array_equal(copy.predict(X, True), expected)
    np.testing.assert_allclose(model.predict(X[[5, 2]], True), expected[:, [5, 2]], rtol=1e-9)


def test_tol_is_met_or_warned_of():
    problem, solution = geometric_call(4)
    X = np.linspace(-0.2, 0.2, 5)[:, None] + np.zeros(4)
    result = fitted(problem, tol=1e-5).estimate(X)
    assert np.all(np.abs(result.value - solution(X)[0]) < 4 * result.std)
    assert np.all(result.std < 1.5e-5)
    assert np.all(result.n_walks < 2e5)
    with pytest.warns(ConvergenceWarning, match="max_walks=20000"):
        fitted(problem, tol=1e-9, max_walks=20_000).predict(X[:1])


def test_whole_walks_give_what_one_step_cannot():
    cube = Box([0] * 4, [1] * 4)
    problem = option(cube, 0.3, 0.0, 0.2, 1, 0.3)
    model = fitted(problem, n_walks=512)
    X = np.full((1, 4), 0.4)
    mean, std = model.mean(return_std=True)
    values = model.predict(cube.sample(300, 0))
    assert abs(mean - values.mean()) < 4 * np.hypot(std, values.std() / np.sqrt(300))
    assert model.set_params(n_walks=64).estimate(X).mean_steps > 1
    assert model.set_params(variance_reduction=False).estimate(X).method == "walks"
    for change in ({"horizon": 50}, {"boundary": "x0"}, {"boundary": "insulated"}):
        other = WoSEstimator(n_walks=512).fit(dataclasses.replace(problem, **change))
        assert "one step" not in other.method_


def test_a_rare_payoff_where_all_assets_rise_together_is_within_the_bar():
    problem = ExitFunctional(
        Box([-10] * 4, [10] * 4),
        sigma=1,
        horizon=1,
        terminal=lambda X: X[:, 0] + 1e6 * (X.min(axis=1) > 1.8),
    )
    value, std = WoSEstimator(random_state=0).fit(problem).predict([[0] * 4], return_std=True)
    assert abs(value[0] - 1e6 * special.ndtr(-1.8) ** 4) < 3 * std[0]


def test_plain_walks_allow_for_a_payoff_beyond_the_window_that_none_meets():
    space = Box([-np.inf] * 8, [np.inf] * 8)
    problem = ExitFunctional(space, sigma=1, horizon=1, terminal=lambda X: X.sum(axis=1) > 0)
    distances = np.array([5.0, 10.0])
    X = np.outer(-distances / 8**0.5, np.ones(8)) + 40 * np.array([1, -1] * 4)
    model = WoSEstimator(variance_reduction=False, random_state=0).fit(problem)
    values, std = model.predict(X, return_std=True)
    assert (np.abs(values - special.ndtr(-distances)) < 3 * std).all()
    assert std.max() < 1e-3
