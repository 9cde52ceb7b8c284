"""The walk, clock and Monte Carlo networks obey their lemmas and match the estimator."""

import math

import numpy as np
import pytest

from wossurrogate import EllipticProblem, ExitFunctional, ModifiedWoSEstimator, ReluNetwork
from wossurrogate.domains import Ball, Box, Polygon, Polytope
from wossurrogate.theory import (
    ErrorBounds,
    Regularity,
    clock_network,
    distance_network,
    formula_network,
    monte_carlo_network,
    walk_network,
)

SQUARE, BOX = Box([0, 0], [1, 1]), Box([0, -1, 2], [3, 2, 4])
TRIANGLE = Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 2])
SHEAR = [[1.2, 0.3], [-0.2, 0.7]]
DIAMETER, DISTANCE, X = math.sqrt(22), distance_network(BOX), BOX.sample(200, random_state=0)


def fitted(problem, **settings):
    defaults = {"n_walks": 5, "n_steps": 8, "extension": "given", "random_state": 0}
    return ModifiedWoSEstimator(**defaults | settings).fit(problem)


def product_size(tolerance):
    """κ₁ + κ₂ log₂(1/ε) + κ₃ (log₂ diam)⁺."""
    return 6 + 0.5 * math.log2(1 / tolerance) + math.log2(DIAMETER)


def walk_by_hand(directions, exit_times):
    position, clock = X, 0.0
    for direction, exit_time in zip(directions, exit_times, strict=True):
        radius = BOX.distance(position)
        position, clock = position + radius[:, None] * direction, clock + radius**2 * exit_time
    return position, clock


@pytest.mark.parametrize("k", [0, 1, 2, 20])
def test_walk_network_obeys_its_lemma(k):
    draws = fitted(EllipticProblem(BOX), n_steps=20).draws()
    network = walk_network(DISTANCE, draws.directions[0, :k])
    position, _ = walk_by_hand(draws.directions[0, :k], draws.exit_times[0, :k])
    np.testing.assert_allclose(network(X), position, atol=1e-11)
    assert network.depth == k * (DISTANCE.depth - 1) + 1
    assert network.width <= (2 * 3 + DISTANCE.width if k else 3)


@pytest.mark.parametrize("k", [0, 1, 20])
@pytest.mark.parametrize("tolerance", [1, 1e-2, 1e-8])
def test_clock_network_obeys_its_lemma(k, tolerance):
    draws = fitted(EllipticProblem(BOX), n_steps=20).draws()
    steps = draws.directions[0, :k], draws.exit_times[0, :k]
    network = clock_network(DISTANCE, *steps, diameter=DIAMETER, tolerance=tolerance)
    error = np.abs(network(X) - walk_by_hand(*steps)[1]).max()
    assert tolerance * steps[1].sum() / 50 <= error <= tolerance * steps[1].sum()
    assert network.depth <= (product_size(tolerance) + k * (DISTANCE.depth - 1) if k else 1)
    assert network.width <= 3 + k * max(product_size(tolerance), 6 + DISTANCE.width)


@pytest.mark.parametrize(("n", "M"), [(1, 1), (7, 12)])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-8])
def test_monte_carlo_network_obeys_its_lemma(n, M, tolerance):
    text, lipschitz = "min(2*t, 1) + abs(x - y) - z", 2
    estimator = fitted(ExitFunctional(BOX, boundary=text), n_walks=n, n_steps=M)
    h, draws = formula_network(text, BOX, 1, max_time=1), estimator.draws()
    network = monte_carlo_network(DISTANCE, draws, h, diameter=DIAMETER, tolerance=tolerance)
    error = np.abs(network(X) - estimator.predict(X)).max()
    assert 0 < error <= tolerance * lipschitz * draws.exit_times.sum() / n

    product, walk = product_size(tolerance), 6 + DISTANCE.width
    depth = h.depth + product + M * (DISTANCE.depth - 1)
    width = n * max(h.width, 3 + walk + M * max(product, walk))
    assert network.depth <= depth
    assert network.width <= width
    assert network.n_parameters <= depth * width * (width + 1)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-8])
def test_monte_carlo_network_takes_a_source(tolerance):
    text = "max(1 - t, 0) + x"
    estimator = fitted(ExitFunctional(BOX, boundary="y", source=text))
    h0, h1 = (formula_network(f, BOX, 1, max_time=1) for f in ("y", text))
    draws = estimator.draws()
    network = monte_carlo_network(
        DISTANCE, draws, h0, h1, diameter=DIAMETER, tolerance=tolerance, source_bound=4
    )
    times = draws.exit_times.sum(axis=1).mean() + draws.occupation_times.mean()
    stated = tolerance * 8 / 3 * (1 + 4 + DIAMETER**2 * times / 4)
    assert 0 < np.abs(network(X) - estimator.predict(X)).max() <= stated


def test_exact_inputs_give_the_estimator_to_rounding():
    box = Box(np.zeros(10), 1)
    problem = EllipticProblem(box, boundary="max(x0, x1) - abs(x9 - 0.3)")
    estimator, points = fitted(problem, n_steps=50), box.sample(50, random_state=0)
    np.testing.assert_allclose(
        estimator.to_network()(points), estimator.predict(points), atol=1e-10
    )


HAT = ReluNetwork([[[1, -1], [2, 1]], [[1, -0.5]]], [[0, -1], [0.2]])
PENTAGON = Polygon([(0, 0), (2, 0), (3, 1), (1, 2), (0, 1)])
CASES = {
    "constant source": (EllipticProblem.poisson(SQUARE, source=3), {"extension": "project"}),
    "killing": (EllipticProblem(BOX, boundary=1, killing=2), {"extension": "project"}),
    "interval": (EllipticProblem(Box(-1, 2), boundary="x", source="x**2", drift=0.7), {}),
    "everything": (
        EllipticProblem(
            TRIANGLE, boundary="x*y", source="1 + exp(-x)", sigma=SHEAR, drift=[1, -0.3], killing=1
        ),
        {},
    ),
    "small sigma": (EllipticProblem(SQUARE, source="x*y", sigma=[0.1, 0.05], killing=0.01), {}),
    "large sigma": (ExitFunctional(SQUARE, boundary="900*t", source="900*x", sigma=30), {}),
    "functional": (
        ExitFunctional(SQUARE, boundary="t**2 + x", source="exp(-t) * y", drift=[0, 2], killing=1),
        {},
    ),
    "ball": (EllipticProblem(Ball([1, 2, 3], 2), boundary="x*z", source=1, sigma=2), {}),
    "cut disc": (EllipticProblem(Ball([0, 0], 1) & Box([-2, 0], [2, 2]), boundary="x"), {}),
    "flush boxes": (EllipticProblem(SQUARE & Box([0.5, 0], [2, 1]), boundary="x"), {}),
    "ellipse": (
        EllipticProblem(Ball([0, 0], 1), boundary="x", source="y", sigma=SHEAR),
        {"distance": distance_network(Ball([0, 0], 1), 1e-2)},
    ),
    "polygon": (EllipticProblem(PENTAGON, source=1), {"distance": distance_network(PENTAGON)}),
    "signed radius": (
        EllipticProblem(SQUARE, boundary="x", killing=1),
        {"distance": formula_network("min(x, y, 1 - x, 1 - y) - 0.05", SQUARE, 1)},
    ),
    "network data": (EllipticProblem(SQUARE, boundary=HAT, source=HAT, drift=[1, 0]), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_network_equals_predict_within_its_tolerance(case):
    problem, settings = CASES[case]
    estimator, domain = fitted(problem, **settings), problem.domain
    points = np.vstack([domain.sample(60, random_state=0), domain.sample_boundary(10, 0)])
    expected = estimator.predict(points)
    for tolerance in (1e-2, 1e-6):
        assert np.abs(estimator.to_network(tolerance)(points) - expected).max() <= tolerance


@pytest.mark.parametrize("side", [1e-3, 1e5])
def test_default_tolerance_follows_the_size_of_the_data(side):
    box = Box([0, 0], side)
    estimator, points = fitted(EllipticProblem(box, source=1)), box.sample(50, random_state=0)
    expected = estimator.predict(points)
    assert np.abs(estimator.to_network()(points) - expected).max() <= 1e-4 * expected.max()


@pytest.mark.parametrize(
    ("case", "n_steps"),
    [("killing", 1), ("killing", 40), ("constant source", 9), ("signed radius", 25)],
)
def test_size_is_known_before_building(case, n_steps):
    estimator = fitted(CASES[case][0], n_walks=3, n_steps=n_steps)
    size, network = estimator.network_size(0.1), estimator.to_network(0.1)
    assert (size.depth, size.width) == (network.depth, network.width)
    assert size.n_parameters == network.n_parameters
    assert size.n_weights == sum(weight.nnz for weight in network.weights)
    arrays = [a for w in network.weights for a in (w.data, w.indices, w.indptr)]
    assert size.n_bytes == sum(array.nbytes for array in (*arrays, *network.biases))


def test_a_planned_network_has_a_size_and_is_refused():
    problem = ExitFunctional(SQUARE, boundary="min(t, 1)")
    plan = ErrorBounds(problem, boundary=Regularity(1, 0, time_lipschitz=1)).plan_network(0.1)
    estimator = fitted(problem, n_walks=plan.n_walks, n_steps=plan.n_steps)
    size = estimator.network_size(0.05)
    assert 0 < size.depth - 3 * plan.n_steps < 50
    assert size.n_weights > plan.n_walks * plan.n_steps
    with pytest.raises(ValueError, match=r"too large to build: NetworkSize\(depth="):
        estimator.to_network(0.05)
    with pytest.raises(ValueError, match="not meant to be run"):
        estimator.predict([[0.5, 0.5]])
    with pytest.raises(ValueError, match="held at once"):
        estimator.draws()


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (EllipticProblem(SQUARE, boundary="x"), {"extension": "project"}, 'extension="given"'),
        (EllipticProblem(SQUARE, boundary=1, drift=[1, 0]), {"extension": "project"}, "jump"),
        (EllipticProblem(SQUARE, boundary={"x0_min": 1, "default": 0}), {}, "part to part"),
        (EllipticProblem(SQUARE, source=lambda X: X[:, 0]), {}, "source is the Python function"),
        (EllipticProblem(SQUARE, boundary="sin(x)"), {}, "boundary has no network"),
        (EllipticProblem(SQUARE), {"distance": SQUARE.distance}, "must be a ReluNetwork"),
        (EllipticProblem(PENTAGON), {}, "distance_network"),
        (EllipticProblem(Ball([0, 0], 1), sigma=SHEAR), {}, "distance_network"),
        (EllipticProblem(SQUARE, boundary="exp(30*(x*x - x*x))"), {}, "lost in rounding"),
    ],
)
def test_what_cannot_be_built_is_explained(problem, settings, message):
    estimator = fitted(problem, **settings)
    with pytest.raises(ValueError, match=message):
        estimator.to_network()


def test_limit_and_lemma_hypotheses_are_enforced():
    with pytest.raises(ValueError, match="max_weights=100 "):
        fitted(EllipticProblem(SQUARE, boundary="x")).to_network(max_weights=100)
    sizes = {"diameter": 1, "tolerance": 0.1}
    with pytest.raises(ValueError, match="unit vectors"):
        clock_network(DISTANCE, [[1, 1, 0]], [1], **sizes)
    with pytest.raises(ValueError, match="not be negative"):
        clock_network(DISTANCE, [[1, 0, 0]], [-1], **sizes)
    with pytest.raises(ValueError, match=r"directions must have shape \(k, 3\)"):
        walk_network(DISTANCE, [[1, 0]])
    with pytest.raises(ValueError, match="hidden layer"):
        walk_network(ReluNetwork([[[1]]], [[0]]), [[1]])
