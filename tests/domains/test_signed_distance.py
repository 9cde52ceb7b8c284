import pickle
from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats
from shape_checks import (
    assert_shares,
    assert_uniform,
    assert_walkable,
    norms,
    points_around,
)

from wossurrogate.domains import Ball, Box, SignedDistance


@cache
def ball(dim, size=1.0, shift=0.0, slope=1.0):
    corner = np.full(dim, size)
    return SignedDistance(
        lambda X: slope * (norms(X - shift) - size), shift - corner, shift + corner
    )


def square(X):
    return np.abs(X).max(axis=1) - 1


@pytest.mark.parametrize("dim", [1, 2, 3, 10])
@pytest.mark.parametrize("slope", [1.0, 0.1])
def test_a_ball_agrees_with_ball(dim, slope):
    domain, exact = ball(dim, slope=slope), Ball(np.zeros(dim), 1)
    X = np.concatenate([exact.sample(200, 0), Box(*exact.bounds).sample(200, 0)])
    assert (domain.contains(X) == exact.contains(X)).all()
    np.testing.assert_allclose(domain.distance(X), slope * exact.distance(X), atol=1e-14)
    np.testing.assert_allclose(domain.project(X), exact.project(X), atol=1e-4)
    far = np.concatenate([points_around(domain, 200), np.zeros((1, dim))])
    assert (domain.distance(far) <= exact.distance(far) + 1e-14).all()
    feet = domain.project(far)
    np.testing.assert_allclose(norms(feet), 1, atol=1e-13)
    np.testing.assert_allclose(norms(feet - far), exact.distance(far), atol=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("size", "shift"), [(1.0, 0.0), (1e-6, 0.0), (1e6, 0.0), (100.0, 5e6)])
def test_walkable_at_any_size_and_place(dim, size, shift):
    assert_walkable(ball(dim, size, shift), n=40)


def test_walkable_in_100_dimensions():
    assert_walkable(ball(100), n=12)


def test_projection_picks_one_of_several_equally_near_faces():
    domain = SignedDistance(square, [-2, -2], [2, 2])
    X = np.array([[0, 0], [0.5, 0.5], [-0.5, 0.5], [1.5, 1.5], [1, 1]])
    np.testing.assert_allclose(norms(domain.project(X) - X), [1, 0.5, 0.5, 0.5**0.5, 0], atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda X: np.clip(norms(X) - 1, -0.05, 0.05),
        lambda X: np.tanh(norms(X) - 1),
        lambda X: (norms(X) ** 2 - 1) / 6,
        lambda X: (norms(X.astype(np.float32)) - 1)[:, None],
    ],
)
def test_poor_but_legal_functions_project_onto_their_zero_set(function):
    domain = SignedDistance(function, [-2, -2], [2, 2])
    feet = domain.project(np.concatenate([points_around(domain, 300), [[0, 0]]]))
    np.testing.assert_allclose(norms(feet), 1, atol=1e-6)
    assert domain.contains(feet).all()


def test_the_function_sees_only_its_own_copy_of_points_within_the_bounds():
    def function(X):
        assert np.abs(X).max() <= 1
        X **= 2
        return np.sqrt(X.sum(axis=1)) - 1

    domain = SignedDistance(function, [-1, -1], [1, 1])
    X = np.asfortranarray([[0.5, 0.0], [3.0, 0.0]])
    np.testing.assert_allclose(domain.project(X), [[1, 0], [1, 0]], atol=1e-5)
    assert X.tolist() == [[0.5, 0], [3, 0]]


@pytest.mark.parametrize("dim", [2, 3, 100])
def test_samples_of_a_ball_are_uniform(dim):
    X = ball(dim).sample(1500, 0)
    assert_uniform(norms(X) ** dim)
    assert_uniform(X[:, 0] / 2 + 0.5, stats.beta((dim + 1) / 2, (dim + 1) / 2).cdf)
    assert norms(X.mean(axis=0)[None]) < 3 / np.sqrt(len(X))
    rim = ball(dim).sample_boundary(400, 0)
    assert_uniform(rim[:, 0] / 2 + 0.5, stats.beta((dim - 1) / 2, (dim - 1) / 2).cdf)
    exact = Ball(np.zeros(dim), 1).log_area()
    assert ball(dim).log_area() == pytest.approx(exact, abs=0.1 if dim < 100 else 8)


def test_boundary_samples_are_even_where_the_slope_is_not():
    ellipse = SignedDistance(lambda X: norms(X / [4, 1]) - 1, [-4, -1], [4, 1])
    x, y = np.abs(ellipse.sample_boundary(5000, 0)).T
    angles = np.linspace(0, np.pi / 2, 2000)
    arc = integrate.cumulative_trapezoid(np.hypot(4 * np.sin(angles), np.cos(angles)), initial=0)
    assert_uniform(np.interp(np.arctan2(y, x / 4), angles, arc / arc[-1]))


def test_separate_pieces_are_sampled_by_their_size():
    domain = SignedDistance(
        lambda X: np.minimum(norms(X - [3, 0]) - 2, norms(X + 2) - 1), [-3, -3], [5, 2]
    )
    assert_shares((domain.sample(3000, 0)[:, 0] > 0).astype(int), [1, 4])
    assert_shares((domain.sample_boundary(3000, 0)[:, 0] > 0).astype(int), [1, 2])


def test_a_speck_in_loose_bounds_is_found():
    speck = SignedDistance(lambda X: norms(X - 0.3) - 1e-4, [-1, -1, -1], [1, 1, 1])
    assert_uniform((norms(speck.sample(1000, 0) - 0.3) / 1e-4) ** 3)


def test_a_lambda_is_pickled_and_not_called_on_loading():
    loaded = pickle.loads(pickle.dumps(ball(2)))
    assert loaded._function._function is None
    assert repr(loaded) == repr(ball(2))
    assert loaded.distance([[0.25, 0]]) == 0.75
    assert (loaded.sample(5, 0) == ball(2).sample(5, 0)).all()


@pytest.mark.parametrize(
    ("function", "dim", "message"),
    [
        (lambda X: norms(X) ** 2 - 1, 2, "not 1-Lipschitz"),
        (lambda X: 1.01 * (norms(X) - 1), 3, "not 1-Lipschitz: its slope is 1.01"),
        (lambda X: 1.2 * (np.abs(X).max(axis=1) - 1.9), 100, "not 1-Lipschitz"),
        (lambda X: 0.01 * np.sign(norms(X) - 1), 2, "not 1-Lipschitz"),
        (lambda X: np.linalg.norm(X) - 1, 2, r"must return shape \(4,\)"),
        (lambda X: np.hypot(X[0], X[1]) - 1, 2, r"Write X\[:, 0\]"),
        (lambda X: norms(X) < 1, 2, "got bool"),
        (lambda X: np.where(X[:, 0] > 1.5, np.nan, norms(X) - 1), 2, "NaN at"),
        (lambda X: norms(X) + 1, 3, "nowhere negative"),
        (norms, 2, "nowhere negative"),
        (lambda X: 1 - norms(X), 2, "negative inside, not outside"),
        (lambda X: norms(X - [0.7, 1.001, 0]) - 1, 3, r"reaches past upper\[1\]"),
        (lambda X: norms(X) - 2.01, 20, "reaches past"),
    ],
)
def test_bad_functions(function, dim, message):
    with pytest.raises(ValueError, match=message):
        SignedDistance(function, np.full(dim, -2), np.full(dim, 2))


def test_function_must_be_callable():
    with pytest.raises(TypeError, match="function must be a Python function"):
        SignedDistance("x**2 - 1", [-1], [1])
