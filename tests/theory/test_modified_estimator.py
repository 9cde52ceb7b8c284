"""ModifiedWoSEstimator is the paper's formula, and converges to the right answer."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, manufactured, plain
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator

from wossurrogate import EllipticProblem, ExitFunctional, ModifiedWoSEstimator
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.theory import _walks, distance_network

SQUARE = Box([0, 0], [1, 1])
X = SQUARE.sample(7, random_state=0)
DRIFT, KILLING = np.array([2.0, -1.0]), 1.5
PROBLEM = EllipticProblem(SQUARE, boundary="x*y + 1", source="3 - x", drift=DRIFT, killing=KILLING)


def fitted(problem=PROBLEM, **settings):
    return ModifiedWoSEstimator(**{"random_state": 0, **settings}).fit(problem)


def walk(x, draws, distance):
    """Yield each step's positions, clocks and radii, for all the paths from x."""
    position, clock = np.tile(x, (len(draws.directions), 1)), np.zeros(len(draws.directions))
    for k in range(draws.directions.shape[1]):
        radius = distance(position)
        yield position, clock, radius
        position = position + radius[:, None] * draws.directions[:, k]
        clock = clock + radius**2 * draws.exit_times[:, k]
    yield position, clock, None


def papers_formula(x, draws, h0, h1, distance):
    *steps, (end, time, _) = walk(x, draws, distance)
    total = h0(time, end)
    for k, (position, clock, radius) in enumerate(steps):
        when = clock + radius**2 * draws.occupation_times[:, k]
        where = position + radius[:, None] * draws.occupation_places[:, k]
        total = total + radius**2 * h1(when, where) / len(x)
    return total


def half_distance(X):
    return np.maximum(SQUARE.distance(X) / 2 - 0.01, 0)


@pytest.mark.parametrize("n_walks", [3, 5000])
@pytest.mark.parametrize("distance", [None, half_distance, distance_network(SQUARE)])
def test_functional_is_the_papers_formula(n_walks, distance):
    def h0(t, X):
        return np.cos(t) + X[:, 0]

    def h1(t, X):
        return t * X[:, 1] + 1

    problem = ExitFunctional(SQUARE, boundary=h0, source=h1)
    estimator = fitted(problem, n_walks=n_walks, n_steps=6, distance=distance, extension="given")
    points = SQUARE.sample(20, random_state=1)
    draws, radius = estimator.draws(), distance or SQUARE.distance
    walks = np.array([papers_formula(x, draws, h0, h1, radius) for x in points])
    value, std = estimator.predict(points, return_std=True)
    np.testing.assert_allclose(value, walks.mean(axis=1), rtol=1e-12)
    np.testing.assert_allclose(std, walks.std(axis=1, ddof=1) / np.sqrt(n_walks), rtol=1e-8)


@pytest.mark.parametrize("extension", ["given", "project"])
def test_elliptic_problem_goes_through_the_girsanov_transform(extension):
    def weight(t, X):
        return np.exp(X @ DRIFT - (KILLING + DRIFT @ DRIFT / 2) * t)

    def h0(t, X):
        X = SQUARE.project(X) if extension == "project" else X
        return weight(t, X) * (X[:, 0] * X[:, 1] + 1)

    def h1(t, X):
        return weight(t, X) * (3 - X[:, 0])

    estimator = fitted(n_walks=50, n_steps=4, extension=extension)
    w = [papers_formula(x, estimator.draws(), h0, h1, SQUARE.distance).mean() for x in X]
    np.testing.assert_allclose(estimator.predict(X), np.exp(-X @ DRIFT) * w, rtol=1e-12)


def test_three_routes_agree():
    written_out = ExitFunctional(
        SQUARE, boundary="exp(-1.5*t) * (x*y + 1)", source="exp(-1.5*t) * (3 - x)", drift=DRIFT
    )
    routes = [
        plain(PROBLEM, n_walks=30_000),
        plain(written_out, n_walks=30_000, random_state=1),
        fitted(n_walks=30_000, n_steps=30),
        fitted(written_out, n_walks=20_000, n_steps=30, random_state=1),
    ]
    (tilted, tilted_std), *others = (route.predict(X[:3], return_std=True) for route in routes)
    for value, std in others:
        assert std.max() < 0.01
        assert (np.abs(value - tilted) < 4 * np.hypot(std, tilted_std)).all()


@pytest.mark.parametrize(
    "domain",
    [Box(2, 3), Ball([1, 0, 0], 2), Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])],
    ids=["interval", "ball", "L-shape"],
)
def test_manufactured_solution_with_a_full_sigma(domain):
    """The data are NaN off the boundary and outside the domain, so any stray call fails."""
    case, point = manufactured(domain), domain.sample(1, random_state=1)
    value, std = fitted(case.problem, n_walks=3000, n_steps=90).predict(point, return_std=True)
    assert_agrees(value, std, case.solution(point), largest_std=0.06)


def test_walks_have_brownian_motions_law():
    """By Itô's formula, E h₀ + ∫ h₁ = h₀(0, x) for any M if h₁ = −(∂ₜ + ½Δ) h₀."""
    problem = ExitFunctional(
        SQUARE, boundary="exp(-9*t) * cos(5*x) * y", source="21.5 * exp(-9*t) * cos(5*x) * y"
    )
    estimator = fitted(problem, n_walks=50_000, n_steps=2, extension="given")
    value, std = estimator.predict([[0.55, 0.5]], return_std=True)
    assert_agrees(value, std, np.cos(2.75) * 0.5, largest_std=0.003)


def test_walks_and_clocks_are_lipschitz_in_the_start():
    draws = fitted(n_walks=200, n_steps=6).draws()
    x, y = np.array([0.4, 0.3]), np.array([0.401, 0.299])
    gap, diameter = np.linalg.norm(x - y), np.sqrt(2)
    pairs = zip(walk(x, draws, SQUARE.distance), walk(y, draws, SQUARE.distance), strict=True)
    for k, ((here, clock, _), (there, other, _)) in enumerate(pairs):
        assert np.linalg.norm(here - there, axis=1).max() <= 2**k * gap * (1 + 1e-9)
        stated = 2 * diameter * (draws.exit_times[:, :k] @ 2.0 ** np.arange(k)) * gap
        assert (np.abs(clock - other) <= stated).all()
    timed = fitted(
        ExitFunctional(SQUARE, boundary="t + x"), n_walks=200, n_steps=6, extension="given"
    )
    slope = 2**6 * (1 + 2 * diameter * draws.exit_times.sum(axis=1).mean())
    assert 0 < abs(np.diff(timed.predict([x, y]))[0]) <= slope * gap


def test_boundary_parts_and_boundary_points():
    problem = EllipticProblem(SQUARE, boundary={"x0_max": 4, "default": 0})
    for extension in ("project", "given"):
        estimator = fitted(problem, n_walks=4000, n_steps=30, extension=extension)
        value, std = estimator.predict([[0.5, 0.5], [1, 0.3], [0.2, 0]], return_std=True)
        assert_agrees(value[:1], std[:1], 1.0, largest_std=0.03)
        assert (value[1:].tolist(), std[1:].tolist()) == ([4, 0], [0, 0])
    assert estimator.predict(np.empty((0, 2))).shape == (0,)
    assert fitted(n_walks=1).predict(X[:1], return_std=True)[1] == np.inf


def test_bits_do_not_depend_on_workers_batches_or_kept_draws(monkeypatch):
    points, settings = SQUARE.sample(40, random_state=2), {"n_walks": 4200, "n_steps": 3}
    serial = fitted(**settings).predict(points)
    np.testing.assert_array_equal(fitted(n_jobs=2, **settings).predict(points), serial)
    np.testing.assert_allclose(fitted(**settings).predict(points[::-3]), serial[::-3], rtol=1e-14)
    as_a_worker_gets_it = pickle.loads(pickle.dumps(fitted(**settings)._fitted_solver))
    np.testing.assert_array_equal(as_a_worker_gets_it.tally(points, None).mean[0], serial)
    monkeypatch.setattr(_walks, "_MOST_BYTES_KEPT", 0)
    np.testing.assert_array_equal(fitted(**settings).predict(points), serial)


def test_more_steps_extend_the_same_walks():
    estimator = fitted(n_walks=9, n_steps=3, random_state=None)
    short = estimator.draws()
    for few, more in zip(short, estimator.set_params(n_steps=5).draws(), strict=True):
        np.testing.assert_array_equal(few, more[:, :3])
    assert not np.array_equal(short.directions, clone(estimator).fit(PROBLEM).draws().directions)


def test_pickle_keeps_the_seed_and_a_lambda():
    estimator = fitted(n_steps=5, distance=lambda X: half_distance(X), random_state=None)
    expected, payload = estimator.predict(X), pickle.dumps(estimator)
    assert len(payload) < 5000
    np.testing.assert_array_equal(pickle.loads(payload).predict(X), expected)


def test_strong_drift_is_flagged():
    with pytest.warns(UserWarning, match="Girsanov weights span"):
        fitted(EllipticProblem(SQUARE, boundary=1, drift=[8, 0]))


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        (PROBLEM, {"n_walks": 0}, "n_walks"),
        (PROBLEM, {"n_steps": 2.5}, "n_steps"),
        (PROBLEM, {"extension": "nearest"}, "extension"),
        (PROBLEM, {"n_jobs": 0}, "n_jobs"),
        (PROBLEM, {"distance": lambda X: 1.1 * SQUARE.distance(X)}, "never exceeds"),
        (PROBLEM, {"distance": lambda X: -SQUARE.distance(X)}, "not positive"),
        (PROBLEM, {"distance": lambda X: X[0]}, "distance returned shape"),
        (PROBLEM, {"distance": distance_network(Box(0, 1))}, "distance must have 2 input"),
        (EllipticProblem(SQUARE, source=lambda X: X[0]), {}, "source returned shape"),
        (EllipticProblem(SQUARE, drift=[1e3, 0]), {}, "drift is too strong"),
        (ExitFunctional(SQUARE, horizon=1), {}, "horizon"),
    ],
)
def test_fit_names_what_is_wrong(problem, settings, message):
    with pytest.raises(ValueError, match=message):
        fitted(problem, **settings)


def test_predict_names_what_is_wrong():
    with pytest.raises(ValueError, match=r"1 of 2 points are outside.*row 1"):
        fitted().predict([[0.5, 0.5], [2, 0]])

    def too_long_at_the_centre(X):
        return np.where((X == 0.5).all(axis=1), 0.9, half_distance(X))

    with pytest.raises(ValueError, match="out of the domain"):
        fitted(distance=too_long_at_the_centre, n_steps=2).predict([[0.5, 0.5]])


class AnyWidth(ModifiedWoSEstimator):
    """Solves a problem on a box that holds whatever X it is given."""

    def fit(self, X=None, y=None):
        shape = getattr(X, "shape", None) or np.asarray(X).shape
        dim = max(shape[1], 1) if len(shape) == 2 else 1
        given, self.problem = self.problem, EllipticProblem(Box([-1e4] * dim, 1e4), boundary="x0")
        try:
            return super().fit(X, y)
        finally:
            self.problem = given


def test_scikit_learn_checks():
    check_estimator(AnyWidth(n_walks=4, n_steps=2, random_state=0), on_skip=None)
