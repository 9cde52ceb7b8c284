"""Values and gradients with a full σ, drift, killing and a source together, at every scale."""

import numpy as np
import pytest
from manufactured import assert_agrees, assert_solves, full_coefficients, manufactured, plain

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon, Polytope

SQUARE = Box([0, 0], [1, 1])
L_SHAPE = np.array([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
SHAPES = {
    "box": lambda d: Box(np.zeros(d), np.linspace(1, 2, d)),
    "ball": lambda d: Ball(np.ones(d), 1.5),
    "simplex": lambda d: Polytope(np.vstack([-np.eye(d), np.ones(d)]), np.append(np.zeros(d), 1)),
}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_at_random_points(shape, dim):
    assert_solves(SHAPES[shape](dim), 4, 16_384)


@pytest.mark.parametrize("dim", [1, 2, 3, 10, 100])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_in_every_dimension(shape, dim):
    """In many dimensions a random point is near a wall, where no term has the time to act.

    So the walks start at the centre, and drift and killing are scaled to their lifetime.
    """
    domain = SHAPES[shape](dim)
    X, sigma = domain.sample(64, 0).mean(axis=0)[None], full_coefficients(domain)["sigma"]
    lifetime = plain(EllipticProblem(domain, source=1, sigma=sigma), n_walks=4).predict(X)[0]
    bare = manufactured(domain, level=0)
    slope = bare.gradient(X)[0]
    drift = slope / np.linalg.norm(slope) / np.sqrt(lifetime)
    # The drift adds about this much to u. Where u is -2 × that, the terms of f all have one sign.
    effect = lifetime * (drift @ slope)
    level = -2 * effect - bare.solution(X)[0]
    case = manufactured(domain, level, sigma=sigma, drift=drift, killing=1 / lifetime)
    value, std = plain(case.problem, n_walks={10: 1024, 100: 128}.get(dim, 16_384)).predict(X, True)
    assert_agrees(value, std, case.solution(X), largest_std=effect / 6)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize(
    "domain",
    [
        Box([0, 0], [1e-6, 2e-6]),
        Ball([0, 0, 0], 1e6),
        Polygon(1e-6 * L_SHAPE),
        Polygon(50 * L_SHAPE + 5e6),
        Box([0, 0], [1000, 1]),
    ],
    ids=["tiny box", "huge ball", "tiny polygon", "far polygon", "thin box"],
)
def test_any_size_and_place_with_default_settings(domain, reduced):
    case, X = manufactured(domain), domain.sample(8, random_state=0)
    estimator = WoSEstimator(variance_reduction=reduced, random_state=0).fit(case.problem)
    assert_agrees(*estimator.predict(X, return_std=True), case.solution(X), 0.03)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize(("speed", "killing"), [(1e2, 0), (7e3, 0), (0, 1e6), (7e3, 1e6), (7e3, 1)])
def test_strong_drift_and_killing_with_default_settings(speed, killing, reduced):
    case = manufactured(SQUARE, drift=[0.8 * speed, -0.6 * speed], killing=killing)
    X = np.vstack([SQUARE.sample(5, random_state=0), [[1 - 1e-4, 0.5], [1e-3, 0.5]]])
    estimator = WoSEstimator(variance_reduction=reduced, random_state=0).fit(case.problem)
    assert_agrees(*estimator.predict(X, return_std=True), case.solution(X), 0.05)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.parametrize(("speed", "killing"), [(7e3, 0), (0, 1e6), (1e3, 1e6)])
def test_boundary_layers_are_resolved(speed, killing, reduced):
    rate = speed + np.sqrt(speed**2 + 2 * killing)
    problem = EllipticProblem(SQUARE, boundary=f"exp(-{rate}*x)", drift=[speed, 0], killing=killing)
    depths = np.array([0.1, 1, 2])
    X = np.column_stack([depths / rate, np.full(3, 0.5)])
    estimator = WoSEstimator(n_walks=2**15, variance_reduction=reduced, random_state=0).fit(problem)
    assert_agrees(*estimator.predict(X, return_std=True), np.exp(-depths), 3e-3)


GRADIENT_TERMS = {
    "nothing": lambda terms: {"sigma": 1},
    "drift": lambda terms: {"drift": terms["drift"]},
    "killing": lambda terms: {"killing": terms["killing"]},
    "everything": lambda terms: terms,
}


@pytest.mark.parametrize("terms", GRADIENT_TERMS)
@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_gradients(dim, terms):
    domain = SHAPES["box"](dim)
    case = manufactured(domain, **GRADIENT_TERMS[terms](full_coefficients(domain)))
    X = domain.bounds[1] * np.random.default_rng(0).uniform(0.25, 0.75, (3, dim))
    estimator = plain(case.problem, n_walks=2**16 // dim)
    assert_agrees(*estimator.predict_gradient(X, return_std=True), case.gradient(X), 0.055)


@pytest.mark.parametrize(("drift", "killing"), [(0, 0), (0, 3), (2, 0), (2, 3)])
def test_gradients_with_a_constant_source(drift, killing):
    """A number takes a shortcut, which must agree with the sampling of a formula."""
    interval, X = Box([-1], [1]), [[-0.6], [0.1], [0.7]]
    results = [
        plain(
            EllipticProblem(interval, source=source, drift=drift, killing=killing),
            n_walks=2**16,
            random_state=seed,
        ).predict_gradient(X, return_std=True)
        for seed, source in enumerate([1, "1 + 0*x"])
    ]
    (number, number_std), (formula, formula_std) = results
    assert_agrees(number, np.hypot(number_std, formula_std), formula, 0.02)


def test_a_constant_has_no_gradient_although_drift_and_killing_weigh_each_direction():
    problem = EllipticProblem(Box([-1], [1]), boundary=10, source=60, drift=3, killing=6)
    slope, std = plain(problem).predict_gradient([[0.0], [0.4]], return_std=True)
    assert np.all(np.abs(slope) <= 4 * std)
    assert std.max() < 0.1
