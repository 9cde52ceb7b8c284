"""The train as the estimator's control, against closed forms and plain walks."""

import dataclasses

import joblib
import numpy as np
import pytest
from cubes import chance_of_top, exit_time

from benchmarks.ordinary.many_dimensions import Operator, draw, manufactured, products
from wossurrogate import EllipticProblem, ExitFunctional, Neumann, Robin, WoSEstimator
from wossurrogate.controls._trains import _is_too_rough
from wossurrogate.domains import Ball, Box, Polytope
from wossurrogate.estimators import walk_seconds
from wossurrogate.problems import prepare

OPERATOR = Operator(np.array([0.6, 1, 1.5, 0.8, 1.2]), np.array([1, -0.5, 0, 0.3, 0.8]), 1.5)
BOX = Box([-1, -0.7, 0, -1, -1], [1, 1, 1.5, 0.8, 1])
BALL = Ball([0.5, 0, 0, 1, 0], 1.2)


def fitted(problem, n_walks=512):
    """With the control that 4,096 walks earn."""
    return WoSEstimator(n_walks=4096, random_state=0).fit(problem).set_params(n_walks=n_walks)


def assert_honest(value, std, truth, largest_std, least_rms=0.25):
    scores = (value - truth) / std
    assert np.median(std) < largest_std
    assert np.abs(scores).max() < 4.5
    assert least_rms < np.sqrt(np.mean(scores**2)) < 1.3


def test_values_gradients_and_files_on_a_box(tmp_path):
    case = products(BOX, OPERATOR, np.random.default_rng(0))
    model = fitted(case.problem)
    X = BOX.sample(100, 0)
    value, std = model.predict(X, return_std=True)
    assert_honest(value, std, case.exact(X), 1e-5)
    assert_honest(
        *model.predict_gradient(X[:40], return_std=True), case.gradient(X[:40]), 1e-3, 0.2
    )
    joblib.dump(model, tmp_path / "model.joblib")
    loaded = joblib.load(tmp_path / "model.joblib", mmap_mode="r")
    np.testing.assert_array_equal(loaded.predict(X[7:9]), value[7:9])


@pytest.mark.parametrize(
    "domain",
    [BALL, Polytope(np.vstack([-np.eye(5), np.ones(5)]), [0] * 5 + [2])],
    ids=["ball", "simplex"],
)
def test_least_squares_on_other_shapes(domain):
    case = manufactured(domain, OPERATOR, np.random.default_rng(0))
    X = domain.sample(100, 0)
    assert_honest(*fitted(case.problem).predict(X, return_std=True), case.exact(X), 1.5e-3)


def test_least_squares_with_a_full_sigma():
    sigma = np.eye(4) + 0.3 * np.tri(4, k=-1)
    wave = np.array([1.0, -0.8, 0.6, 0.9])

    def exact(X):
        return np.sin(X @ wave) + X.prod(axis=1)

    def source(X):
        covariance = sigma @ sigma.T
        pairs = zip(*np.triu_indices(4, 1), strict=True)
        mixed = sum(covariance[i, j] * np.delete(X, [i, j], 1).prod(axis=1) for i, j in pairs)
        return wave @ covariance @ wave / 2 * np.sin(X @ wave) - mixed

    problem = EllipticProblem(Box([-1] * 4, [1] * 4), boundary=exact, source=source, sigma=sigma)
    X = problem.domain.sample(100, 0)
    assert_honest(*fitted(problem).predict(X, return_std=True), exact(X), 2e-4)


def test_walls_of_both_kinds():
    """u = sin(x0 + x1 + x2) + x3 x4, and K = diag(0.32, 0.5, 2, 0.5, 0.5)."""
    angle = "(x0 + x1 + x2)"
    u = f"sin{angle} + x3 * x4"
    problem = EllipticProblem(
        BOX,
        boundary={
            "x0_min": Neumann(f"-0.32 * cos{angle}"),
            "x2_max": Robin(3, ambient=u, flux=f"2 * cos{angle}"),
            "default": u,
        },
        source=f"2.82 * sin{angle} - 0.5 * cos{angle}",
        sigma=np.diag([0.8, 1, 2, 1, 1]),
        drift=[0.5, 0, 0, 0, 0],
    )
    X = BOX.sample(60, 0)
    exact = np.sin(X[:, :3].sum(axis=1)) + X[:, 3] * X[:, 4]
    assert_honest(*fitted(problem).predict(X, return_std=True), exact, 1e-5)


def test_a_horizon_with_data_that_vary_in_time_and_negative_killing():
    angle = "(x0 + x3 - x4 + 3 * t)"
    problem = ExitFunctional(
        BOX,
        boundary=f"sin{angle} + x1 * x2",
        source=f"0.235 * sin{angle} - 3.5 * cos{angle} - 0.5 * x1 * x2 + 0.5 * x2",
        terminal="sin(x0 + x3 - x4 + 1.2) + x1 * x2",
        sigma=0.7,
        drift=OPERATOR.drift,
        killing=-0.5,
        horizon=0.4,
    )
    X = BOX.sample(60, 0)
    exact = np.sin(X[:, 0] + X[:, 3] - X[:, 4]) + X[:, 1] * X[:, 2]
    assert_honest(*fitted(problem).predict(X, return_std=True), exact, 1e-5)


@pytest.mark.parametrize(
    ("data", "exact", "largest_std"),
    [
        ({"source": 1}, exit_time, 1e-6),
        ({"boundary": {"x0_max": 1, "default": 0}}, chance_of_top, 2e-3),
    ],
    ids=["exit time", "jump"],
)
def test_solutions_that_are_singular_at_edges(data, exact, largest_std):
    problem = EllipticProblem(Box([0] * 6, [1] * 6), **data)
    X = problem.domain.sample(60, 0)
    assert_honest(*fitted(problem).predict(X, return_std=True), exact(X), largest_std, 0.1)


def test_boundary_data_are_read_on_the_boundary_alone():
    def boundary(X):
        assert BOX.distance(X).max() < 1e-12
        return np.sqrt((X**2).sum(axis=1) + X[:, 0] * X[:, 1] + 4)

    model = fitted(EllipticProblem(BOX, boundary=boundary, killing=1))
    assert np.median(model.predict(BOX.sample(10, 0), return_std=True)[1]) < 2e-5


@pytest.mark.parametrize(
    ("domain", "largest_std"), [(BOX, 1e-5), (BALL, 2e-3)], ids=["box", "ball"]
)
def test_strong_drift_and_killing(domain, largest_std):
    operator = OPERATOR._replace(drift=15 * OPERATOR.drift, killing=30)
    case = manufactured(domain, operator, np.random.default_rng(1))
    X = domain.sample(80, 0)
    assert_honest(*fitted(case.problem).predict(X, True), case.exact(X), largest_std)


def test_layers_that_strong_drift_leaves_at_the_faces():
    case = products(BOX, OPERATOR._replace(drift=6 * OPERATOR.drift), np.random.default_rng(1))
    X = BOX.sample(60, 0)
    assert_honest(*fitted(case.problem).predict(X, True), case.exact(X), 1e-5)


def test_a_robin_ball():
    case = manufactured(BALL, OPERATOR, np.random.default_rng(2))

    def flux(X):
        conormals = (X - BALL.center) / BALL.radius * OPERATOR.variances / 2
        return (conormals * case.gradient(X)).sum(axis=1)

    problem = dataclasses.replace(case.problem, boundary=Robin(4, case.exact, flux))
    X = BALL.sample(40, 0)
    assert_honest(*fitted(problem, 128).predict(X, True), case.exact(X), 4e-3)


def test_a_box_with_drift_into_its_walls():
    case = manufactured(BOX, OPERATOR._replace(drift=3 * OPERATOR.drift), np.random.default_rng(3))
    walls = {
        "x0_max": Neumann(lambda X: 0.3 * case.gradient(X)[:, 0]),
        "x1_min": Robin(0.5, case.exact, lambda X: -0.5 * case.gradient(X)[:, 1]),
        "default": case.exact,
    }
    model = fitted(dataclasses.replace(case.problem, boundary=walls), 128)
    X = BOX.sample(40, 0)
    assert_honest(*model.predict(X, True), case.exact(X), 1e-5)


def test_a_horizon_with_a_moving_wave_under_a_rational_envelope():
    """u(t, x) = v(x − ct), where v solves the steady problem with the drift less c."""
    speed = np.array([1.0, 0.5, -1, 0, 2])
    moving = OPERATOR._replace(drift=OPERATOR.drift - speed)
    case = manufactured(BOX, moving, np.random.default_rng(4))
    problem = ExitFunctional(
        BOX,
        boundary=lambda t, X: case.exact(X - np.outer(t, speed)),
        source=lambda t, X: case.problem.source(X - np.outer(t, speed)),
        terminal=lambda X: case.exact(X - 0.3 * speed),
        covariance=OPERATOR.variances,
        drift=OPERATOR.drift,
        killing=OPERATOR.killing,
        horizon=0.3,
    )
    X = BOX.sample(60, 0)
    assert_honest(*fitted(problem).predict(X, True), case.exact(X), 1e-4)


def test_a_pole_beside_a_corner_that_cross_approximation_must_find():
    pole = BOX.bounds[1] + 0.15

    def exact(X):
        return ((X - pole) ** 2).sum(axis=1) ** -1.5

    X = np.vstack([BOX.sample(50, 0), BOX.bounds[1] - np.random.default_rng(0).random((20, 5)) / 3])
    model = fitted(ExitFunctional(BOX, boundary=lambda t, X: exact(X)))
    assert_honest(*model.predict(X, True), exact(X), 1e-5, 0.1)


def test_the_tips_of_a_simplex_stall_no_fit_and_spoil_no_error_bar():
    case = draw("simplices", 1)
    simplex = case.problem.domain
    inner = simplex.sample(60, 0)
    tips = np.diag(simplex.b[-1] / simplex.A[-1])
    X = np.vstack([inner, 0.9 * tips + 0.1 * inner.mean(axis=0)])
    value, std = fitted(case.problem).predict(X, return_std=True)
    plain = WoSEstimator(n_walks=512, variance_reduction=False).fit(case.problem)
    assert_honest(value, std, case.exact(X), np.median(plain.predict(inner, True)[1]) / 12)


@pytest.mark.parametrize(
    ("boundary", "is_rough"),
    [
        ("sin(1e4 * (x0 + x3))", True),
        ("sin(10 * (x0 + x3))", False),
        ("x0 > x1", False),
        (1, False),
    ],
)
def test_only_noise_is_too_rough(boundary, is_rough):
    problem = EllipticProblem(Box([0] * 6, [1] * 6), boundary=boundary)
    assert _is_too_rough(prepare(problem)) == is_rough


def test_a_cube_with_a_source_gains_digits():
    cube = Box([0] * 3, [1] * 3)
    model = fitted(EllipticProblem.poisson(cube, source=1))
    value, std = model.predict([[0.5] * 3], return_std=True)
    assert abs(value[0] - 0.0562128298) < 4 * std[0] < 1e-6


def test_a_cube_with_a_hot_face_keeps_its_cheap_control():
    problem = EllipticProblem(Box([0] * 3, [1] * 3), boundary={"x0_min": 1, "default": 0})
    plain = WoSEstimator(variance_reduction=False).fit(problem)
    assert walk_seconds(fitted(problem)) < 2.5 * walk_seconds(plain)
