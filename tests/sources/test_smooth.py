"""The spline control for a source in the plane that no polynomial fits."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.controls._spline import TUNING, extended
from wossurrogate.domains import Ball, Box


def test_a_narrow_bump_to_ten_digits():
    square = "100 * ((x - 0.5)**2 + (y - 0.5)**2)"
    problem = EllipticProblem.poisson(
        Box([0, 0], [1, 1]),
        boundary=f"exp(-{square})",
        source=f"400 * (1 - {square}) * exp(-{square})",
    )
    model, X = WoSEstimator(n_walks=256, random_state=0).fit(problem), problem.domain.sample(20, 0)
    u, std = model.predict(X, return_std=True)
    assert_agrees(u, std, np.exp(-100 * ((X - 0.5) ** 2).sum(axis=1)), 1e-10)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X), u)


def test_a_function_is_called_only_inside_with_every_coefficient():
    ring, wave = Ball([0, 0], 1) - Ball([0.3, 0], 0.2), np.array([9.0, -7.0])
    K, velocity = np.array([[1, 0.2], [0.2, 0.5]]), np.array([3.0, 1.0])

    def source(X):
        assert ring.contains(X).all()
        return (wave @ K @ wave + 2) * np.sin(X @ wave) + velocity @ wave * np.cos(X @ wave)

    problem = EllipticProblem.convection_diffusion(
        ring,
        diffusivity=K,
        velocity=velocity,
        reaction=2,
        boundary=lambda X: np.sin(X @ wave),
        source=source,
    )
    model, X = WoSEstimator(n_walks=512, random_state=0).fit(problem), ring.sample(10, 0)
    assert_agrees(*model.predict(X, return_std=True), np.sin(X @ wave), 1e-5)
    slopes = np.outer(np.cos(X @ wave), wave)
    assert_agrees(*model.predict_gradient(X, return_std=True), slopes, 1e-2)


@pytest.mark.parametrize("power", [1, 2])
def test_the_extension_continues_a_function_and_then_fades(power):
    x, y = np.indices((200, 200)) - 100.0
    is_inside = np.abs(x) ** power + np.abs(y) ** power < 60**power
    truth = np.sin(x / 40) * np.cos(y / 50)
    whole = extended(truth * is_inside, is_inside)
    beyond = (np.abs(x) ** power + np.abs(y) ** power) ** (1 / power) - 60
    assert np.abs(whole - truth)[beyond < 2].max() < 1e-7
    assert not whole[beyond > 1.5 * TUNING.band].any()
