"""The parts of training and measuring that have an answer of their own."""

import numpy as np
import pytest
import torch

from wossurrogate import EllipticProblem, ReluNetwork, WoSEstimator
from wossurrogate.domains import Box
from wossurrogate.problems import prepare
from wossurrogate.surrogate._labeller import Labeller
from wossurrogate.surrogate._labels import rms_less_noise
from wossurrogate.surrogate._points import deep_points
from wossurrogate.surrogate._search import rough_points
from wossurrogate.surrogate._settings import Deadline
from wossurrogate.surrogate._soap import Soap, matrices
from wossurrogate.surrogate._trained import DenseModel, TrainingPlan


@pytest.mark.parametrize("hidden", [(5,), (12, 9, 10)])
def test_the_written_out_backward_pass_agrees_with_autograd(hidden):
    rng = np.random.default_rng(0)
    table = torch.tensor(rng.normal(size=(40, 5)))
    table[:, -2] = 1
    model = DenseModel(TrainingPlan(hidden, 40, 1, 1.0, 1.0), table, np.eye(3)[:1], rng)
    model.weights.copy_(torch.tensor(rng.normal(size=len(model.weights))))
    model.backpropagate(table)

    weights = model.weights.clone().requires_grad_()
    layers, values = matrices(weights, model.shapes), table[:, :-1].T
    for layer in layers[: len(hidden)]:
        values = torch.vstack([(layer @ values).relu(), torch.ones(1, 40)])
    output = layers[len(hidden)] @ values
    output += sum(linear @ table[:, :-1].T for linear in layers[len(hidden) + 1 :])
    ((output - table[:, -1]).square().mean() / 2).backward()
    np.testing.assert_allclose(model.gradient, weights.grad, atol=1e-10)


def test_soap_solves_an_ill_conditioned_problem_that_adam_does_not():
    rng = np.random.default_rng(0)
    left, right = (
        torch.tensor(np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.geomspace(1, 0.03, 8))
        for _ in range(2)
    )
    ours, theirs = (torch.ones(64, dtype=torch.float64) for _ in range(2))
    ours.grad, theirs.grad = torch.zeros_like(ours), torch.zeros_like(theirs)
    soap, mean, square = Soap(ours, ours.grad, [(8, 8)]), 0, 0
    for step in range(1, 401):
        for weights in (ours, theirs):
            weights.grad.copy_((left @ left.T @ weights.view(8, 8) @ right @ right.T).ravel())
        rate = 0.05 * (1 - step / 400)
        soap.step(rate, 1.0)
        mean, square = 0.9 * mean + 0.1 * theirs.grad, 0.98 * square + 0.02 * theirs.grad**2
        theirs -= rate * mean / square.sqrt()
    assert ours.norm() < theirs.norm() / 4


def test_deep_points_reach_the_middle_of_a_box_in_fifty_dimensions():
    box = Box([0] * 50, [1] * 50)
    depths = box.distance(
        deep_points(prepare(EllipticProblem(box)), 1000, np.random.default_rng(0))
    )
    assert depths.min() > 0
    assert np.mean(depths > 0.4) > 0.04


def test_rough_points_find_a_small_bump_on_a_large_slope():
    kinks = np.array([0, 0.68, 0.7, 0.72])
    network = ReluNetwork([np.ones((4, 1)), [[100, 1, -2, 1]]], [-kinks, [0]])
    rng, problem = np.random.default_rng(0), EllipticProblem(Box([0], [1]))
    labeller = Labeller(problem, None, WoSEstimator(), np.zeros((1, 0)), Deadline(None), rng)
    found = rough_points(network, labeller, 6, np.inf, rng)
    # A wide stencil may touch the bump from beside it, but most points are on it.
    assert np.median(np.abs(found - 0.7)) < 0.02
    assert np.abs(found - 0.7).min() < 0.002


def test_the_rms_is_freed_of_noise_but_never_below_its_resolution():
    error, first, second = np.random.default_rng(0).normal(size=(3, 20_000))
    noise, sample = first + second, first - second
    assert rms_less_noise(error + noise, sample) == pytest.approx(1, abs=0.06)
    assert 0.1 < rms_less_noise(noise, sample) < 0.35
