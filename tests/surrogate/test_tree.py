"""Up to 3-d the default is a tree of cubics: precise on any shape, honest at its worst point."""

import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sklearn.exceptions import ConvergenceWarning

from wossurrogate import EllipticProblem, Neumann, PointSource, SurrogateRegressor, WoSEstimator
from wossurrogate.domains import Ball, Box, Mesh, Polygon
from wossurrogate.estimators._choice import grid_method
from wossurrogate.surrogate._labeller import Labeller
from wossurrogate.surrogate._settings import Deadline

SQUARE = Box([0, 0], [1, 1])


def fitted(problem, **settings):
    surrogate = SurrogateRegressor(problem, **{"n_holdout": 200, "random_state": 3, **settings})
    assert surrogate.fit().method_ == "compile"
    assert surrogate.network_.n_nonzero < 400_000
    return surrogate


def dense_points(domain, corners=()):
    rng = np.random.default_rng(1)
    edge = domain.sample_boundary(10_000, rng)
    centres = np.vstack([edge, *(np.tile(corner, (1000, 1)) for corner in corners)])
    steps = 10 ** rng.uniform(-6, -1, (len(centres), 1)) * rng.normal(size=centres.shape)
    clouds = centres + steps
    return np.vstack([domain.sample(10_000, rng), edge, clouds[domain.contains(clouds)]])


def test_a_star_of_forty_corners_is_learned_with_its_gradient():
    angles = np.arange(40) * np.pi / 20
    radii = np.where(np.arange(40) % 2, 0.6, 1.0)
    corners = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    star = Polygon(corners + 50)
    surrogate = fitted(EllipticProblem(star, boundary="98 + exp(2*(x-50)) * sin(2*(y-50))"))
    X = dense_points(star, corners + 50)
    wave = np.exp(2 * (X - 50) @ [1, 1j])
    largest = np.abs(surrogate.predict(X) - 98 - wave.imag).max()
    report = surrogate.error_report_
    assert largest < 2e-5 * np.ptp(wave.imag)
    assert 0.8 < report.sup / largest < 2
    assert report.relative_sup == pytest.approx(report.sup / np.ptp(wave.imag), rel=0.1)

    gradient = surrogate.predict_gradient(X)
    errors = (gradient - 2 * np.column_stack([wave.imag, wave.real]))[:10_000]
    assert report.gradient_rms == pytest.approx(np.sqrt(2 * np.mean(errors**2)), rel=0.4)
    assert report.relative_gradient_rms < 1e-3
    np.testing.assert_allclose(surrogate.network_(X[::50]), surrogate.predict(X[::50]), 0, 1e-10)
    np.testing.assert_allclose(surrogate.network_.gradient(X[::50]), gradient[::50], 0, 1e-5)
    copy = pickle.loads(pickle.dumps(surrogate))
    np.testing.assert_array_equal(copy.predict(X), surrogate.predict(X))


def test_a_grid_teaches_it_and_walks_judge_it(monkeypatch):
    """u = Im √z, over an edge that is insulated to the left of 0."""
    half = Polygon([(-1, 0), (0, 0), (1, 0), (1, 1), (-1, 1)], parts=["wall", *["held"] * 4])
    data = "sqrt(abs(hypot(x, y) - x) / 2)"
    problem = EllipticProblem(half, boundary={"wall": Neumann(0), "held": data})
    monkeypatch.setattr("wossurrogate.estimators._wos.fit_method", grid_method)
    surrogate = fitted(problem)
    X = dense_points(half, [(0, 0)])
    errors = np.abs(surrogate.predict(X) - np.sqrt(np.abs(np.hypot(*X.T) - X[:, 0]) / 2))
    assert np.sqrt(np.mean(errors[:10_000] ** 2)) < 1e-4
    assert 0.8 * errors.max() < surrogate.sup_error_ < 5e-3


def test_a_point_source_and_a_window_end_the_refinement():
    disc = Ball([0, 0], 1)
    problem = EllipticProblem.poisson(disc, source=PointSource([0, 0], 2 * np.pi))
    window = Ball([0.5, 0], 0.7)
    surrogate = fitted(problem, window=window, target_error=3e-3)
    X = dense_points(disc & window, [(0.01, 0)])
    X = X[np.hypot(*X.T) > surrogate.error_report_.source_radius]
    assert np.abs(surrogate.predict(X) + np.log(np.hypot(*X.T))).max() < 3e-3
    assert surrogate.network_.n_nonzero < 30_000


def test_a_jump_ends_the_refinement():
    problem = EllipticProblem(Box([-1, 0], [1, 1]), boundary="where(x < 0.1, 1, 0)")
    surrogate = fitted(problem)
    report = surrogate.error_report_
    assert report.sup_away_from_jump < 1e-3 < 0.5 <= report.sup
    # So close to the jump, u is the angle about it.
    assert surrogate.predict([[0.098, 0.002]]) == pytest.approx(0.75, abs=0.01)
    assert surrogate.network_.n_nonzero < 150_000


def test_it_keeps_to_the_range_of_data_that_jump_at_the_corners_of_a_pad():
    pad = Box([0.35, 0.3, 0.2], [0.65, 0.7, 0.4])
    turn = Rotation.from_rotvec([0.3, 0.5, -0.4]).as_matrix()
    corners, _ = (Box([0, 0, 0], [1, 1, 0.3]) | pad).facets()
    labels = np.where((corners[:, :, 2] > 0.39).all(axis=1), "hot", "cold")
    vertices, faces = np.unique(corners.reshape(-1, 3).round(9), axis=0, return_inverse=True)
    part = Mesh(vertices @ turn, faces.reshape(-1, 3), parts=labels)
    problem = EllipticProblem(part, boundary={"hot": 1, "cold": 0})
    surrogate = fitted(problem, method="compile", max_iter=40)
    u = surrogate.predict(dense_points(part, part.vertices))
    assert -0.25 < u.min() < u.max() < 1.25
    assert surrogate.error_report_.sup_away_from_jump < 0.3


def test_a_target_sets_the_size_in_three_dimensions():
    ball = Ball([0, 0, 0], 1)
    problem = EllipticProblem(ball, boundary="1 / sqrt((x - 1.5)**2 + y**2 + z**2)")
    X = dense_points(ball)
    u = 1 / np.linalg.norm(X - [1.5, 0, 0], axis=1)
    coarse, fine = (fitted(problem, target_error=target) for target in (1e-2, 2e-4))
    assert np.abs(fine.predict(X) - u).max() < 2e-4 < np.abs(coarse.predict(X) - u).max() < 1e-2
    assert coarse.network_.n_nonzero < fine.network_.n_nonzero


def test_a_target_beyond_the_labels_is_not_chased():
    rod = EllipticProblem(Box([0], [1]), boundary="x", killing=2)
    with pytest.warns(ConvergenceWarning, match="1e-18 was not reached"):
        surrogate = fitted(rod, target_error=1e-18)
    assert surrogate.sup_error_ < 1e-6


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_the_unit_of_u_does_not_matter(unit):
    rod = EllipticProblem(Box([0], [1]), boundary=f"{unit} * x", killing=2)
    X = np.linspace(0, 1, 101)[:, None]
    u = fitted(rod, method="compile", n_holdout=16).predict(X) / unit
    np.testing.assert_allclose(u, np.sinh(2 * X[:, 0]) / np.sinh(2), rtol=0, atol=1e-5)


def test_sifting_keeps_its_first_round_if_time_then_runs_out():
    rng = np.random.default_rng(0)
    flat = EllipticProblem(SQUARE, boundary=1)
    labeller = Labeller(flat, None, WoSEstimator(), np.zeros((1, 0)), Deadline(), rng)
    deadline = Deadline()

    def predict(X):
        deadline.seconds = 0.0
        labeller.counter.quickest_call = 1.0
        return 1 + X[:, 0]

    X = SQUARE.sample(40, rng)
    worst = labeller.sifted(X, predict, deadline, rng).points
    np.testing.assert_array_equal(worst[0], X[X[:, 0].argmax()])
