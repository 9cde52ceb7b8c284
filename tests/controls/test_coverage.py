"""With a control, errors are far smaller and the error bars still mean what they say."""

import numpy as np
import pytest
from manufactured import assert_agrees, plain

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box, Mesh, Polygon

N_POINTS, N_WALKS = 500, 512
L_SHAPE = EllipticProblem(
    Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]), boundary="x**2"
)
HOLED = Polygon([[0, 0], [3, 0], [3.5, 1.5], [2, 2.5], [0, 2]], [[[1, 0.8], [2, 0.7], [1.6, 1.5]]])


def egg():
    from scipy.spatial import ConvexHull

    points = Ball([0, 0, 0], 1).sample_boundary(150, random_state=0)
    return Mesh(points * (1 + 0.3 * points[:, :1] * points[:, 1:2]), ConvexHull(points).simplices)


def reduced(problem, seed=1, **settings):
    return WoSEstimator(**{"n_walks": N_WALKS, "random_state": seed, **settings}).fit(problem)


def assert_covers(errors, std, least_median=0.3):
    scores = errors / std
    assert np.mean(np.abs(scores) <= 1.96) >= 0.92
    # Exact error bars give 0.67. With so few walks, the floor for unseen spikes often applies.
    assert np.median(np.abs(scores)) > least_median
    assert np.abs(scores.mean(axis=0)).max() * np.sqrt(len(scores)) < 4


@pytest.mark.parametrize(
    ("build", "least_gain"),
    [
        (lambda: L_SHAPE, 1e6),
        (
            lambda: EllipticProblem(
                HOLED, boundary="sin(2*x) + x*y**2", drift=[1.5, -1], killing=2, source=1
            ),
            1e3,
        ),
        (lambda: EllipticProblem(egg(), boundary="sin(2*x)*y + z**2"), 1e3),
        (lambda: EllipticProblem(Box([0] * 10, [1] * 10), boundary="sin(x0 + x1)*x2 + x9**2"), 5),
        (lambda: EllipticProblem(HOLED, boundary="x > 1.4"), 1e3),
        (lambda: EllipticProblem(Box([0] * 3, [1] * 3), boundary={"x0_min": 1, "default": 0}), 4),
    ],
    ids=["l_shape", "hole", "mesh", "10d", "jump", "jump_3d"],
)
def test_two_controls_and_plain_walks_agree_within_their_error_bars(build, least_gain):
    problem = build()
    X = problem.domain.sample(
        N_POINTS if problem.domain.dim < 10 else N_POINTS // 2, random_state=0
    )
    first, second = reduced(problem, seed=1), reduced(problem, seed=2)
    value, std = first.predict(X, return_std=True)
    other, other_std = second.predict(X, return_std=True)
    assert_covers(value - other, np.hypot(std, other_std))

    rough, rough_std = plain(problem, n_walks=N_WALKS).predict(X[:100], return_std=True)
    assert np.mean(rough_std**2) > least_gain * np.mean(std[:100] ** 2)
    assert abs(np.sum(rough - value[:100])) < 4 * np.linalg.norm([rough_std, std[:100]])

    X = X[: len(X) // problem.domain.dim]
    slope, std = first.predict_gradient(X, return_std=True)
    other, other_std = second.predict_gradient(X, return_std=True)
    # The floor for rare outcomes can make the bars of gradients three times the scatter.
    assert_covers(slope - other, np.hypot(std, other_std), least_median=0.15)


def test_values_and_gradients_cover_the_series_for_one_hot_side():
    square = Box([0, 0], [1, 1])
    X = square.sample(N_POINTS, random_state=0) * [0.98, 1] + [0.02, 0]
    k = np.pi * np.arange(1, 2000, 2)
    near, far = np.exp(-k * X[:, :1]), np.exp(k * (X[:, :1] - 2))
    weights, sines = 4 / k / -np.expm1(-2 * k), np.sin(k * X[:, 1:])
    exact = (near - far) * sines @ weights
    slopes = [-(near + far) * sines, (near - far) * np.cos(k * X[:, 1:])] @ (k * weights)

    estimator = reduced(EllipticProblem(square, boundary={"x0_min": 1, "default": 0}))
    value, std = estimator.predict(X, return_std=True)
    assert std.max() < 1e-7
    assert_covers(value - exact, std)
    gradient, std = estimator.predict_gradient(X, return_std=True)
    assert_covers(gradient - slopes.T, std)


@pytest.mark.parametrize(
    ("problem", "point", "published"),
    [
        (L_SHAPE, [0.99, 0.99], 1.0267919261073),
        (EllipticProblem.poisson(Box([0, 0], [1, 1]), source=1), [0.5, 0.5], 0.07367135328151382),
        (EllipticProblem.poisson(Box([0] * 3, [1] * 3), source=1), [0.5] * 3, 0.05621282982943536),
        (
            EllipticProblem(Box([-5, -0.5], [5, 0.5]), boundary="abs(x) == 5"),
            [0, 0],
            3.8375879792512261e-7,
        ),
        (
            EllipticProblem.convection_diffusion(
                Box([0, 0], [1, 1]),
                diffusivity=0.01,
                velocity=[1, 0],
                boundary={"x0_min": "sin(pi*y)", "default": 0},
            ),
            [0.99, 0.5],
            0.5739906758259871,
        ),
    ],
    ids=["l_shape", "square", "cube", "siam_10", "boundary_layer"],
)
def test_published_values_to_five_digits_of_the_data(problem, point, published):
    value, std = reduced(problem, n_walks=4096).predict([point], return_std=True)
    assert_agrees(value, std, published, largest_std=min(1e-5, published / 10))


def test_a_jump_at_a_re_entrant_corner_leaves_no_spike():
    estimator = reduced(EllipticProblem(L_SHAPE.domain, boundary="x > y"), n_walks=4096)
    value, std = estimator.predict([[0.999, 0.999], [0.5, 0.5]], return_std=True)
    assert_agrees(value, std, 0.5, largest_std=1e-6)
