"""Families and time on a fixed domain, as a few modes on one tree; and materials."""

import pickle

import numpy as np
import pytest
from scipy.special import erfc

from wossurrogate import (
    EllipticProblem,
    Material,
    Neumann,
    ProblemFamily,
    Robin,
    SurrogateRegressor,
    TransientProblem,
    make_dataset,
)
from wossurrogate.domains import Ball, Box

ROD = Box([0], [1])


def fitted(problem, **settings):
    surrogate = SurrogateRegressor(problem, **{"n_holdout": 100, "random_state": 0, **settings})
    assert surrogate.fit().method_ == "compile"
    assert surrogate.network_.n_nonzero < 400_000
    return surrogate


def rows(domain, *ranges, n=20_000):
    """A fifth of the parameters are at the ends of their ranges."""
    rng = np.random.default_rng(1)
    fractions = rng.uniform(-0.125, 1.125, (n, len(ranges))).clip(0, 1)
    low, high = np.transpose(ranges)
    return np.hstack([domain.sample(n, rng), low + fractions * (high - low)])


def test_a_family_is_precise_and_is_its_network():
    """A heated disc, cooled through a film: u = ambient + q/(2h) + q (1 − r²)/4."""
    disc = Ball([0, 0], 1)

    def cooled(h, q):
        return EllipticProblem.convection_diffusion(disc, source=q, boundary=Robin(h, ambient=20))

    def solution(X):
        x, y, h, q = X.T
        return 20 + q / (2 * h) + q * (1 - x**2 - y**2) / 4

    surrogate = fitted(ProblemFamily(cooled, h=(0.2, 10), q=(-1, 1)), n_holdout=24)
    X = rows(disc, (0.2, 10), (-1, 1))
    error = np.abs(surrogate.predict(X) - solution(X)).max()
    assert max(error, surrogate.sup_error_) < 1e-6
    slopes = [(solution(X + step) - solution(X - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(surrogate.predict_gradient(X), np.transpose(slopes), atol=2e-3)
    np.testing.assert_allclose(surrogate.network_(X[:300]), surrogate.predict(X[:300]), 0, 1e-6)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(surrogate)).predict(X), surrogate.predict(X)
    )


def test_a_family_over_a_material_s_diffusivity():
    def layers(k):
        foam = Material(Box([0.5], [2]), diffusivity=k)
        return EllipticProblem.convection_diffusion(ROD, materials={"foam": foam}, boundary="x")

    surrogate = fitted(ProblemFamily(layers, k=(0.1, 3)), n_holdout=16)
    x, k = rows(ROD, (0.1, 3)).T
    u = np.where(x < 0.5, k * x, k / 2 + x - 0.5) * 2 / (1 + k)
    assert np.abs(surrogate.predict(np.column_stack([x, k])) - u).max() < 1e-5


def test_time_and_a_parameter():
    def cooling(rate):
        return TransientProblem(
            ROD, duration=0.5, diffusivity=rate, initial="sin(pi*x) + sin(5*pi*x)"
        )

    surrogate = fitted(ProblemFamily(cooling, rate=(0.5, 2)))
    X = rows(ROD, (0, 0.5), (0.5, 2))
    X[::2, 1] *= X[::2, 1] ** 3
    x, t, rate = X.T
    u = sum(np.sin(k * x) * np.exp(-(k**2) * rate * t) for k in (np.pi, 5 * np.pi))
    error = np.abs(surrogate.predict(X) - u).max()
    assert 0.7 * error < surrogate.sup_error_ < 2 * error < 2e-4
    assert np.abs(surrogate.network_(X[:300]) - surrogate.predict(X[:300])).max() < error / 10
    with pytest.raises(ValueError, match=r"t, the column after .* between 0 and 0.5; got 0.6"):
        surrogate.predict([[0.5, 0.6, 1]])
    assert np.isnan(surrogate.set_params(outside="nan").predict([[0.5, -0.1, 1]]))


def test_a_brief_smooth_pulse_is_learned():
    """Its effect is gone a hundredth of the duration later."""
    source = "1000 * sin(pi*x0) * exp(-((t - 0.37) / 0.002)**2)"
    problem = TransientProblem(ROD, duration=1, diffusivity=100, source=source)
    surrogate = fitted(problem, method="compile", max_iter=60, n_holdout=16)
    t = np.linspace(0.36, 0.39, 200)
    half = 100 * np.pi**2 * 0.001
    s = (t - 0.37) / 0.002
    u = np.sqrt(np.pi) * np.exp(half**2 - 2 * half * s) * erfc(half - s)
    error = np.abs(surrogate.predict(np.column_stack([0 * t + 0.5, t])) - u).max()
    assert 0.3 * error < surrogate.sup_error_ < 1e-3


def test_a_jump_in_time_is_named_and_the_rest_is_precise():
    """One end is raised by 1 at the start, and lowered again at t = 0.01."""
    ends = {"x0_min": "t < 0.01", "x0_max": 0}
    problem = TransientProblem(ROD, duration=0.02, boundary=ends)
    X, y = make_dataset(problem, 50, random_state=0)
    surrogate = SurrogateRegressor(problem, n_holdout=100, random_state=0).fit(X, y)
    report = surrogate.error_report_
    assert report.sup >= report.jump / 2 == 0.5
    X = rows(ROD, (0, 0.02))
    X = X[X[:, 1] % 0.01 > 2.01e-4]
    x, t = X.T
    u = erfc(x / np.sqrt(4 * t)) - erfc(x / np.sqrt(4 * np.maximum(t - 0.01, 1e-300))) * (t > 0.01)
    error = np.abs(surrogate.predict(X) - u).max()
    assert 0.7 * error < report.sup_away_from_jump < 3 * error < 1e-3


@pytest.mark.parametrize("resistance", [0, 0.5])
def test_two_layers_with_only_fluxes(resistance):
    """A unit flux crosses a wall. u kinks between its layers, and jumps by any resistance."""
    wall = Box([0, 0], [1, 0.2])
    problem = EllipticProblem.convection_diffusion(
        wall,
        materials={"foam": Material(Box([0.4, -1], [2, 1]), diffusivity=0.25)},
        contacts={("foam", "default"): resistance},
        boundary={"x0_min": Neumann(1), "x0_max": Neumann(-1), "default": "insulated"},
    )
    surrogate = fitted(problem, method="compile", max_iter=60)
    X = wall.sample(20_000, 0)
    x = X[:, 0]
    u = 1.04 + 0.6 * resistance - np.where(x < 0.4, x, 0.4 + resistance + 4 * (x - 0.4))
    report = surrogate.error_report_
    error = np.abs(surrogate.predict(X) - u)[np.abs(x - 0.4) >= report.jump_radius].max()
    assert report.jump == pytest.approx(resistance, abs=1e-3)
    assert 0.8 * error < report.sup_away_from_jump < 3e-3
    assert report.sup >= 0.45 * resistance
