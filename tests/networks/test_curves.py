"""Smooth functions compile to a tolerance, and the sparse kernel changes no value."""

import numpy as np
import pytest
import torch

from wossurrogate import ReluNetwork
from wossurrogate.networks import curves_network

CURVES = [np.tanh, np.sin, np.square, lambda t: np.arcsinh(1e4 * t)]
X = np.random.default_rng(0).uniform(-2, 3, (4000, 4))


def compiled(tolerance):
    return curves_network(CURVES, np.full(4, -2.0), np.full(4, 3.0), np.full(4, tolerance))


def test_the_tolerance_is_met_and_the_size_grows_as_its_cube_root():
    exact = np.column_stack([curve(x) for curve, x in zip(CURVES, X.T, strict=True)])
    networks = {tolerance: compiled(tolerance) for tolerance in (1e-4, 1e-7)}
    for tolerance, network in networks.items():
        assert 0.05 * tolerance < np.abs(network(X) - exact).max() < 1.1 * tolerance
    assert 7 < networks[1e-7].width / networks[1e-4].width < 12


def test_the_kernel_agrees_with_dense_layers_and_with_torch():
    network = compiled(1e-3)
    dense = ReluNetwork([weight.toarray() for weight in network.weights], network.biases)
    assert network(X[:77]) == pytest.approx(dense(X[:77]), abs=1e-9)
    assert (network(X[:77])[70] == network(X[70:71])).all()
    by_torch = network.to_torch()(torch.tensor(X[:5])).detach().numpy()
    assert by_torch == pytest.approx(dense(X[:5]), abs=1e-9)
