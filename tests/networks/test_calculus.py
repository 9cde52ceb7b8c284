"""The calculus realises what it says, at the size it says."""

import numpy as np
import pytest

from wossurrogate.networks import (
    ReluNetwork,
    affine_network,
    compose,
    identity_network,
    linear_combination,
    parallel,
    stack,
)

RNG = np.random.default_rng(0)


def random_network(*sizes):
    weights = [RNG.normal(size=shape) for shape in zip(sizes[1:], sizes, strict=False)]
    return ReluNetwork(weights, [RNG.normal(size=size) for size in sizes[1:]])


F, G, H = random_network(3, 7, 5, 2), random_network(3, 2), random_network(2, 9, 3)
X = RNG.normal(size=(50, 3))


@pytest.mark.parametrize("depth", [1, 2, 5])
def test_identity_is_exact_at_any_depth(depth):
    network = identity_network(3, depth)
    np.testing.assert_array_equal(network(X), X)
    assert (network.depth, network.width) == (depth, 3 if depth == 1 else 6)


def test_affine_network():
    np.testing.assert_allclose(affine_network([[1, 2, 3]], [4])(X), X @ [1, 2, 3] + 4)


def test_composition_merges_the_layers_that_meet():
    network = compose(G, H, F)
    np.testing.assert_allclose(network(X), G(H(F(X))), atol=1e-12)
    assert network.layer_sizes == (3, 7, 5, 9, 2)
    assert network.n_parameters == 7 * 4 + 5 * 8 + 9 * 6 + 2 * 10


def test_parallel_networks_are_levelled_by_identities():
    network = parallel(F, G, H)
    inputs = np.hstack([X, -X, X[:, :2]])
    np.testing.assert_allclose(network(inputs), np.hstack([F(X), G(-X), H(X[:, :2])]), atol=1e-12)
    assert network.layer_sizes == (8, 7 + 4 + 9, 5 + 4 + 6, 7)


def test_stack_and_linear_combination_share_their_input():
    np.testing.assert_allclose(stack(F, G)(X), np.hstack([F(X), G(X)]), atol=1e-12)
    total = linear_combination([F, G], [2, -3])
    np.testing.assert_allclose(total(X), 2 * F(X) - 3 * G(X), atol=1e-12)
    assert total.layer_sizes == (3, 11, 9, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: compose(F, G), ValueError, "applies g first"),
        (lambda: compose(), ValueError, "at least one"),
        (lambda: parallel(F, np.sin), TypeError, "ReluNetwork"),
        (lambda: stack(F, H), ValueError, "same number of inputs"),
        (lambda: linear_combination([F, H], [1, 1]), ValueError, "same number of outputs"),
        (lambda: linear_combination([F, G], [1]), ValueError, "coefficients"),
        (lambda: identity_network(2, 0), ValueError, "depth"),
    ],
)
def test_mismatches_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
