"""Wall data that vary within a step, as a control's misfit always does, bias no estimate."""

import numpy as np
import pytest
from manufactured import assert_agrees
from scipy.special import erfcx

from known_solutions.walls import cooled_strip, hot_pipe, robin_patch, warmed_ball
from wossurrogate import EllipticProblem, ExitFunctional, Neumann, Robin, WoSEstimator
from wossurrogate.domains import Ball, Box


def fitted(problem, n_walks, seed=0, **settings):
    return WoSEstimator(n_walks=n_walks, random_state=seed, **settings).fit(problem)


def plain(problem, n_walks):
    return fitted(problem, n_walks, variance_reduction=False)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_small_patch_of_large_h_shortens_only_the_steps_near_it(as_function):
    patch = robin_patch(np.array([0.37, 0.41]), 0.05, 300, as_function)
    model = plain(patch.problem, 4096)
    found = model.estimate([[0.37, 0.41, 1]])
    assert_agrees(found.value, found.std, 0.0217, 0.003)
    assert found.mean_steps[0] < 600
    flux, std = model.flux("x2_max", return_std=True)
    assert abs(flux + 0.556) < min(4 * std, 0.07)


def test_a_brief_pulse_of_large_h():
    """The truth is a half-line's."""
    wall = Robin("where(t < 1e-4, 200, 0)", ambient=1)
    problem = ExitFunctional(Box([0], [5]), covariance=2, boundary=wall, horizon=1)
    found = plain(problem, 4096).estimate([[0]])
    assert_agrees(found.value, found.std, 1 - erfcx(2), 0.01)
    assert found.mean_steps[0] < 1000


@pytest.mark.parametrize(("dim", "h"), [(3, 0), (2, 4)])
def test_a_control_under_a_horizon_in_a_ball(dim, h):
    ball = warmed_ball(dim, 0.5, h)
    X = np.outer([0.3, 0.5, 0.9, 1], np.eye(dim)[0])
    assert_agrees(*fitted(ball.problem, 4096).predict(X, return_std=True), ball.value(X), 1e-4)


def test_the_flux_of_a_pipe_under_a_short_horizon():
    pipe = hot_pipe(2, 0.2, 0.01)
    assert pipe.flux == pytest.approx(9.915, abs=1e-4)
    found = [fitted(pipe.problem, 4096, seed).flux("pipe", return_std=True) for seed in range(3)]
    assert_agrees(*np.transpose(found), pipe.flux, 0.05)


def test_gradients_on_walls_with_a_control():
    strip = cooled_strip(0.1, 5)
    X = np.array([[0.02, 0.1], [0.05, 0.1], [0.3, 0.1], [0.9, 0.099], [0.3, 0], [1, 0.1]])
    found = fitted(strip.problem, 4096).predict_gradient(X, return_std=True)
    assert_agrees(*found, strip.gradient(X), 1e-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_plain_gradients_beside_a_ripple_shorter_than_a_step(dim):
    """u = cos(kx) cosh(ky) / (k sinh k), whose flux through the top is cos kx."""
    k = 20 * np.pi
    top = Neumann(f"cos({k} * x0)")
    problem = EllipticProblem.poisson(
        Box([0] * dim, [1] * dim), boundary={"x1_max": top, "x1_min": 0, "default": "insulated"}
    )
    X = np.array([[0, 1, 0], [0.525, 1, 0.5], [0.51, 0.99, 0.98]])[:, :dim]
    truth = np.zeros(X.shape)
    slopes = np.exp(1j * k * X[:, 0] + k * (X[:, 1] - 1))
    truth[:, :2] = np.column_stack([-slopes.imag, slopes.real])
    assert_agrees(*plain(problem, 8192).predict_gradient(X, return_std=True), truth, 0.15)


def test_a_ripple_of_a_hundred_waves_round_a_robin_disc():
    problem = EllipticProblem.poisson(Ball([0, 0], 1), boundary=Robin(1, "cos(100*arctan2(y, x))"))
    assert_agrees(*plain(problem, 16_384).predict([[1, 0]], return_std=True), 1 / 101, 1.5e-3)
