"""A piecewise cubic on any tree reproduces cubics, is continuous, and is its ReLU network."""

import pickle

import numpy as np
import pytest

from wossurrogate.networks import Cube, PiecewiseCubic, SimplexTree, monomials, recentred


def graded_tree(dim, rng, n_rounds):
    """Refined about two points, so that each round brings ancestors."""
    tree = SimplexTree(dim)
    places = rng.random((2, dim))
    for _ in range(n_rounds):
        tree.bisect(tree.diamonds(tree.locate(places)[0]))
    near = places[0] + 10 ** rng.uniform(-4, 0, (1000, 1)) * rng.normal(size=(1000, dim))
    return tree, np.vstack([rng.random((500, dim)), near[((near > 0) & (near < 1)).all(axis=1)]])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_hats_interpolate_as_the_leaves_do(dim):
    rng = np.random.default_rng(dim)
    tree, z = graded_tree(dim, rng, 10 * dim)
    leaves, weights = tree.locate(z)
    corners = tree.corners[leaves]
    np.testing.assert_allclose(np.einsum("nc,nci->ni", weights, tree.positions[corners]), z)
    values = rng.normal(size=len(tree.lattice))
    vertices = np.arange(len(values))
    surpluses = values.copy()
    surpluses[3**dim :] -= values[np.array(tree.edge_ends(vertices[3**dim :]))].mean(axis=0)
    by_hats = tree.hat_network(vertices)(z) @ surpluses
    np.testing.assert_allclose(by_hats, np.sum(weights * values[corners], axis=1), atol=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_cubic_is_reproduced(dim):
    rng = np.random.default_rng(dim)
    tree, z = graded_tree(dim, rng, 4 * dim)
    factors = monomials(dim, 3)
    cubic = rng.normal(size=len(factors))
    cubics = recentred(np.tile(cubic, (len(tree.lattice), 1, 1)), tree.positions, 3)
    model = PiecewiseCubic.blending(Cube(np.zeros(dim), 1.0), tree, cubics)
    exact = np.column_stack([np.ones(len(z)), z])[:, factors].prod(axis=2) @ cubic
    np.testing.assert_allclose(model(z), exact, atol=1e-13)
    # It has no surplus, so its network needs only the first hats.
    network = model.pruned(1e-12).network()
    np.testing.assert_allclose(network(z), exact, atol=1e-11)
    assert network.width < 150


@pytest.mark.parametrize(("dim", "n_outputs"), [(1, 1), (2, 3), (3, 1)])
def test_the_network_and_a_stored_copy_have_the_same_values_and_gradients(dim, n_outputs):
    rng = np.random.default_rng(dim)
    tree, z = graded_tree(dim, rng, 6 * dim)
    cube = Cube.around(np.array([[100.0] * dim, [104.0] * dim]))
    cubics = rng.normal(size=(len(tree.lattice), n_outputs, len(monomials(dim, 3))))
    whole = PiecewiseCubic.blending(cube, tree, cubics)
    model = whole.pruned(0.5)
    round_points = 100 + rng.integers(0, 5, (50, dim))
    beyond = rng.uniform(90, 110, (50, dim))
    X = np.vstack([100 + 4 * z, round_points, beyond])
    network = model.network()
    np.testing.assert_allclose(network(X), model(X), atol=1e-10)
    np.testing.assert_allclose(network.gradient(X), model.gradient(X), atol=1e-5)
    assert 0.1 < np.abs(model(X) - whole(X)).max() < 0.6
    assert 0.5 * model.n_weights < network.n_nonzero < 1.2 * model.n_weights < 1.2 * whole.n_weights
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model))(X), model(X))
