"""Each arithmetic network keeps its stated error and size."""

import math

import numpy as np
import pytest

from wossurrogate.networks import (
    exp_network,
    maximum_network,
    minimum_network,
    norm_network,
    product_network,
    square_network,
)

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("bound", [1e-3, 1, 37.5])
@pytest.mark.parametrize("tolerance", [1, 1e-3, 1e-9])
def test_product_obeys_the_lemma(bound, tolerance):
    network = product_network(bound, tolerance)
    pairs = np.vstack([RNG.uniform(-bound, bound, (5000, 2)), [[bound, bound], [-bound, bound]]])
    error = np.abs(network(pairs) - pairs.prod(axis=1)).max()
    assert min(tolerance, bound**2) / 8 < error <= tolerance
    size = 6 + 0.5 * math.log2(1 / tolerance) + max(math.log2(bound), 0)
    assert max(network.depth + 4, network.width) <= size


def test_product_takes_a_bound_for_each_factor():
    pairs = RNG.uniform(-1, 1, (5000, 2)) * [1e4, 1e-4]
    network = product_network((1e4, 1e-4), 1e-6)
    assert np.abs(network(pairs) - pairs.prod(axis=1)).max() <= 1e-6
    assert network.depth == product_network(1, 1e-6).depth


@pytest.mark.parametrize("tolerance", [10, 1e-2, 1e-8])
def test_square_errs_upwards_only(tolerance):
    x = np.linspace(-3, 3, 4001)
    values = square_network(3, tolerance)(x[:, None])
    assert (values >= x**2 - 1e-14).all()
    assert (values <= np.minimum(x**2 + tolerance, 9) + 1e-14).all()


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (-1e4, 0), (2, 2.001), (-30, 5), (-9, -8)])
@pytest.mark.parametrize("tolerance", [0.3, 1e-4, 1e-7, 1e-11])
def test_exponential_keeps_its_tolerance(low, high, tolerance):
    x = np.r_[RNG.uniform(max(low, high - 30), high, 1000), np.linspace(low, high, 50)]
    network = exp_network(low, high, tolerance)
    assert np.abs(network(x[:, None]) - np.exp(x)).max() <= tolerance
    assert network([[high + 5]])[0] == pytest.approx(math.exp(high))
    assert network.n_nonzero < 6000


@pytest.mark.parametrize("size", [1, 2, 3, 7, 16])
def test_extremes_are_exact(size):
    X = RNG.normal(size=(200, size))
    np.testing.assert_allclose(maximum_network(size)(X), X.max(axis=1), atol=1e-14)
    np.testing.assert_allclose(minimum_network(size)(X), X.min(axis=1), atol=1e-14)
    assert maximum_network(size).depth == math.ceil(math.log2(size)) + 1


@pytest.mark.parametrize("size", [1, 2, 3, 10])
@pytest.mark.parametrize("tolerance", [0.5, 1e-3, 1e-10])
def test_norm_has_its_relative_error_at_every_scale(size, tolerance):
    X = np.vstack([RNG.normal(size=(2000, size)), np.eye(size)])
    X *= 10.0 ** RNG.uniform(-8, 8, (len(X), 1))
    ratio = norm_network(size, tolerance)(X) / np.linalg.norm(X, axis=1)
    assert ratio.min() >= 1 - tolerance
    assert ratio.max() <= 1 + 1e-14


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: product_network(0, 1e-3), "bound"),
        (lambda: product_network(1e200, 1e-3), "bound"),
        (lambda: square_network(1, 0), "tolerance"),
        (lambda: exp_network(1, 0, 1e-3), "high"),
        (lambda: exp_network(0, 1e3, 1e-3), "high"),
        (lambda: maximum_network(0), "size"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        call()
