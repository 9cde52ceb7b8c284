"""`sample_exits` against closed forms."""

import pickle

import joblib
import numpy as np
import pytest
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from known_solutions.horizons import band, heated_ball
from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    Exits,
    Material,
    PointSource,
    ProblemFamily,
    Robin,
    TransientProblem,
    WoSEstimator,
)
from wossurrogate.domains import Ball, Box, Outside

INTERVAL = Box([0], [1])
SQUARE = Box([0, 0], [1, 1])


def drawn(problem, X, n=20_000, **settings):
    settings = {"variance_reduction": False, "random_state": 0} | settings
    return WoSEstimator(**settings).fit(problem).sample_exits(X, n)


def assert_mean(draws, truth):
    std = draws.std(axis=-1) / np.sqrt(draws.shape[-1])
    assert np.all(np.abs(draws.mean(axis=-1) - truth) < 4 * std)


def test_the_joint_law_of_time_and_place_on_a_half_plane():
    """The time is inverse Gaussian, and given that, the place along the edge is normal."""
    covariance = np.array([[2.0, 0.6], [0.6, 0.5]])
    problem = EllipticProblem(
        Box([0, -np.inf], [np.inf, np.inf]), covariance=covariance, drift=[-1.5, 0.4], killing=3
    )
    exits = drawn(problem, [[0.8, 1.0]])
    time = exits.time[0]
    shape = 0.8**2 / 2
    assert stats.kstest(time, stats.invgauss(0.8 / 1.5 / shape, scale=shape).cdf).pvalue > 1e-3
    mean = 1.0 + 0.4 * time + 0.3 * (1.5 * time - 0.8)
    scores = (exits.point[0, :, 1] - mean) / np.sqrt(0.32 * time)
    for half in (time < 0.2, time >= 0.2):
        assert stats.kstest(scores[half], "norm").pvalue > 1e-3
    np.testing.assert_allclose(exits.point[0, :, 0], 0, atol=1e-12)
    np.testing.assert_array_equal(exits.weight, np.exp(-3 * exits.time))
    assert (exits.part == "x0_min").all()


def test_moments_in_a_ten_dimensional_ball():
    X = np.outer([0, 0.6], np.eye(10)[0])
    exits = drawn(EllipticProblem(Ball(np.zeros(10), 1)), X, 5000)
    assert exits.point.shape == (2, 5000, 10)
    assert_mean(exits.time, (1 - X[:, 0] ** 2) / 10)
    assert_mean(np.exp(2 * exits.point[..., 0] - 2 * exits.time), np.exp(2 * X[:, 0]))


@pytest.mark.parametrize("settings", [{}, {"tol": 1e-3}], ids=["control", "grid"])
def test_weights_give_the_solution_whichever_method_was_fitted(settings):
    problem = EllipticProblem(
        SQUARE,
        boundary={"x0_max": "y", "x1_min": "insulated", "default": 0},
        drift=[1, 0.5],
        killing=2,
    )
    model = WoSEstimator(random_state=0, **settings).fit(problem)
    assert model.method_.startswith("grid") or not settings
    exits = model.sample_exits([[0.6, 0.3], [0.5, 0]], 10_000)
    assert set(exits.part.ravel()) == {"x0_min", "x0_max", "x1_max"}
    payoffs = exits.weight * (exits.part == "x0_max") * exits.point[..., 1]
    assert_mean(payoffs, model.predict([[0.6, 0.3], [0.5, 0]]))


def test_a_horizon_stops_paths_inside_even_under_negative_killing():
    problem = ExitFunctional(INTERVAL, drift=0.7, killing=-2, horizon=0.2)
    exits = drawn(problem, [[0.4]])
    is_late = exits.part == "horizon"
    np.testing.assert_array_equal(is_late, exits.time == 0.2)
    x = np.array([0.4])
    assert_mean(exits.time > 0.05, band(x, (0, 1), [(1, 0, 0, 1)], 0.05, 0.035))
    upper = exits.weight * is_late * (exits.point[..., 0] > 0.6)
    assert_mean(upper, np.exp(0.4) * band(x, (0, 1), [(1, 0, 0.6, 1)], 0.2, 0.14))


def test_robin_walls_stop_paths():
    ball, solution = heated_ball(3, 0.15, h=2)
    X = np.array([[0.5, 0, 0], [0, 1, 0]])
    exits = drawn(EllipticProblem.poisson(ball.domain, boundary=Robin(2)), X, 4000)
    assert_mean(exits.time < 0.15, solution(X))
    assert_mean(exits.time, (1 - (X**2).sum(axis=1)) / 6 + 1 / 6)
    assert_mean(exits.point[..., 0], 2 / 3 * X[:, 0])
    np.testing.assert_allclose(np.linalg.norm(exits.point, axis=2), 1)
    assert (exits.weight == 1).all()


@pytest.mark.parametrize("h", [3, lambda X: 3 + 0 * X[:, 0]], ids=["number", "function"])
def test_a_robin_wall_competes_with_a_dirichlet_part(h):
    """The chance of the wall is x h/(1 + h)."""
    problem = EllipticProblem.poisson(INTERVAL, boundary={"x0_min": 0, "x0_max": Robin(h)})
    assert_mean(drawn(problem, [[0.6]]).part == "x0_max", 0.45)


def test_paths_escape_from_a_sphere():
    exits = drawn(EllipticProblem(Outside(Ball([0, 0, 0], 1)), killing=0.5), [[2, 0, 0]], 10_000)
    assert_mean(exits.time < 3, special.erfc(1 / np.sqrt(6)) / 2)
    assert_mean(exits.weight, np.exp(-1) / 2)
    escapes = exits.part == "infinity"
    assert_mean(escapes, 0.5)
    np.testing.assert_array_equal(escapes, np.isinf(exits.time))
    np.testing.assert_array_equal(escapes, np.isnan(exits.point).all(axis=2))


def test_parts_have_the_names_that_the_problem_uses():
    plate = (SQUARE - Ball([0.5, 0.5], 0.1, name="pin")).with_parts(sides=["x0_min", "x0_max"])
    problem = EllipticProblem(plate, boundary={"x1_min": 1, "default": 0})
    exits = drawn(problem, [[0.3, 0.3]], 500)
    assert set(exits.part[0]) == {"pin", "sides", "x1_min", "x1_max"}
    np.testing.assert_allclose(np.hypot(*(exits.point[exits.part == "pin"] - 0.5).T), 0.1)


def test_starts_on_the_boundary_outside_and_on_a_point_source():
    problem = EllipticProblem(SQUARE, source=PointSource([0.5, 0.5]), killing=1)
    X = [[1, 0.3], [2, 2], [0.5, 0.5]]
    exits = drawn(problem, X, 3, outside="nan")
    np.testing.assert_array_equal(exits.time[:2], [[0] * 3, [np.nan] * 3])
    np.testing.assert_array_equal(exits.weight[:2], [[1] * 3, [np.nan] * 3])
    np.testing.assert_array_equal(exits.point[:2, 0], [[1, 0.3], [np.nan] * 2])
    assert exits.part[:2, 0].tolist() == ["x0_max", ""]
    assert (exits.time[2] > 0).all()
    with pytest.raises(ValueError, match="outside the domain"):
        drawn(problem, X)
    assert drawn(problem, np.empty((0, 2)), 5).point.shape == (0, 5, 2)


def test_the_same_bits_for_any_workers_and_new_draws_for_a_repeated_row():
    problem = EllipticProblem(SQUARE, boundary={"x0_min": Robin(2), "default": 0})
    X = [[0.2, 0.5], [0.7, 0.7], [0.2, 0.5]]
    model = WoSEstimator(variance_reduction=False, random_state=0).fit(problem)
    exits = model.sample_exits(X, 100_000)
    with joblib.parallel_config(n_jobs=2):
        again = pickle.loads(pickle.dumps(model.sample_exits(X, 100_000)))
    for name, array in vars(exits).items():
        np.testing.assert_array_equal(getattr(again, name), array)
        assert not array.flags.writeable
    np.testing.assert_allclose(model.sample_exits(X[1:2], 100_000).time[0], exits.time[1], 1e-9)
    assert abs(np.corrcoef(exits.time[0], exits.time[2])[0, 1]) < 0.015
    assert repr(exits) == "Exits(100000 draws from each of 3 point(s) in 2-d)"


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (EllipticProblem(SQUARE, drift=["y", 0]), "constant coefficients.*drift"),
        (EllipticProblem(SQUARE, boundary="insulated", killing=1), "paths that stop"),
        (EllipticProblem(Outside(Ball([2, 2], 1)), killing=1), "neither stop nor escape"),
        (ProblemFamily(lambda r: EllipticProblem(SQUARE, killing=r), r=(0, 1)), "ProblemFamily"),
        (TransientProblem(INTERVAL, duration=1, initial=1), "TransientProblem"),
        (
            EllipticProblem.convection_diffusion(
                INTERVAL, source=1, materials={"core": Material(Box([0.2], [0.7]), diffusivity=5)}
            ),
            "has materials",
        ),
    ],
    ids=["varying", "insulated", "recurrent", "family", "transient", "materials"],
)
def test_pairings_that_cannot_work_are_refused(problem, message):
    model = WoSEstimator(variance_reduction=False).fit(problem)
    with pytest.raises(ValueError, match=message):
        model.sample_exits(np.full((1, model.n_features_in_), 0.5), 10)


def test_bad_input_and_walks_that_are_cut_short():
    with pytest.raises(NotFittedError):
        WoSEstimator().sample_exits([[0.5]], 1)
    with pytest.raises(ValueError, match="n must be"):
        drawn(EllipticProblem(INTERVAL), [[0.5]], 0)
    with pytest.raises(ValueError, match="one shape"):
        Exits(*np.zeros((4, 2, 3)))
    with pytest.warns(ConvergenceWarning, match="max_steps=2"):
        drawn(EllipticProblem(SQUARE), [[0.5, 0.5]], 100, max_steps=2)
