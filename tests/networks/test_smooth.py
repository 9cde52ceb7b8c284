"""Networks of smooth functions compile to a tolerance, and the sparse kernel changes no value."""

import numpy as np
import pytest
import torch

from wossurrogate import ReluNetwork
from wossurrogate.networks import SmoothLayer, SmoothNetwork, identity

RNG = np.random.default_rng(0)
CURVES = [np.tanh, np.sin, np.square, identity, lambda t: np.arcsinh(1e4 * t)]
FIRST = SmoothLayer(RNG.normal(size=(5, 2)), RNG.normal(size=5), CURVES, 0.1)
SECOND = SmoothLayer(RNG.normal(size=(3, 5)) / 5, RNG.normal(size=3), [np.tanh] * 3, 0.1)
SMOOTH = SmoothNetwork([FIRST, SECOND], np.array([1.0, -2, 3]), 7.0)
SAMPLE, X = RNG.uniform(-1, 1, (2, 4000, 2))


def exact(X):
    for layer in SMOOTH.layers:
        arguments = (X @ layer.weight.T + layer.bias).T
        X = np.column_stack([f(t) for f, t in zip(layer.curves, arguments, strict=True)])
    return X @ SMOOTH.weight + SMOOTH.bias


def test_the_tolerance_is_met_and_the_size_grows_as_its_cube_root():
    networks = {tolerance: SMOOTH.compile(SAMPLE, tolerance) for tolerance in (1e-4, 1e-7)}
    for tolerance, network in networks.items():
        assert 0.05 * tolerance < np.abs(network(X) - exact(X)).max() < 2 * tolerance
    assert 7 < networks[1e-7].width / networks[1e-4].width < 12


def test_the_kernel_agrees_with_dense_layers_and_with_torch():
    network = SMOOTH.compile(SAMPLE, 1e-3)
    dense = ReluNetwork([weight.toarray() for weight in network.weights], network.biases)
    assert network(X[:77]) == pytest.approx(dense(X[:77]), abs=1e-9)
    assert network(X[:77])[70] == network(X[70:71])
    by_torch = network.to_torch()(torch.tensor(X[:5])).detach().numpy().ravel()
    assert by_torch == pytest.approx(dense(X[:5]), abs=1e-9)
