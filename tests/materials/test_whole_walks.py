"""Plain walks across interfaces, and a transient as an exit functional at each time."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfc

from known_solutions.layers import coated_core
from wossurrogate import (
    EllipticProblem,
    Material,
    Neumann,
    PointSource,
    Robin,
    TransientProblem,
    WoSEstimator,
)
from wossurrogate.domains import Ball, Box

SQUARE = Box([0, 0], [1, 1])
SIDES = {"x0_min": 0, "x0_max": 1, "default": "insulated"}
FIBRE = {"fibre": Material(Ball([0.5, 0.5], 0.4), diffusivity=0.001)}
steady = EllipticProblem.convection_diffusion


def plain(problem, **settings):
    settings = {"n_walks": 1024, "variance_reduction": False, "random_state": 0} | settings
    return WoSEstimator(**settings).fit(problem)


def assert_close(found, truth, widest):
    value, std = found
    assert np.all(np.abs(value - truth) <= 3.5 * std)
    assert np.max(std) <= widest * np.abs(truth).max()


@pytest.fixture(scope="module")
def fibre():
    return plain(steady(SQUARE, boundary=SIDES, materials=FIBRE))


def test_a_fibre_against_finite_elements(fibre):
    assert_close(fibre.predict([[0.75, 0.6], [0.9, 0.9]], True), [0.83145818, 0.94380252], 0.02)
    assert_close(fibre.mean(material="fibre", return_std=True), 0.5, 0.04)


def test_four_quadrants_against_finite_elements():
    lows = np.array([[0.5, 0.5], [0, 0.5], [0, 0], [0.5, 0]])
    materials = {f"q{i}": Material(Box(x, x + 0.5), diffusivity=10**i) for i, x in enumerate(lows)}
    model = plain(steady(SQUARE, boundary=SIDES, materials=materials))
    assert_close(model.predict([[0.25, 0.25]], True), 0.448799, 0.04)


def test_a_contact_resistance_in_three_dimensions():
    problem, solution = coated_core(3, 0.6, 0.1, 1.0)
    X = np.array([[0.55, 0, 0]])
    assert_close(plain(problem, n_walks=512).predict(X, True), solution(X), 0.08)


def test_a_tensor_with_killing_and_data_that_vary():
    """u = x + 1 on the left, and it has half that slope and is higher by ΩK on the right."""
    right = Material(Box([0.5, 0], [1, 1]), diffusivity=[8, 2], reaction=0, source=0)
    problem = steady(
        SQUARE,
        diffusivity=[4, 1],
        reaction=20,
        source="20 * (x + 1)",
        materials={"right": right},
        contacts={("right", "default"): 0.25},
        boundary={
            "x0_min": Neumann(total=-4),
            "x0_max": Robin("20 + y", ambient=2.75, flux=4),
            "default": "where(x < 0.5, x + 1, x / 2 + 2.25)",
        },
    )
    model = plain(problem)
    assert_close(model.predict([[0, 0.5], [0.45, 0.5], [0.5, 0.5]], True), [1, 1.45, 2.5], 0.03)
    assert_close(model.mean("x0_max", return_std=True), 2.75, 0.03)
    assert_close(model.flux("x0_max", return_std=True), 4, 0.5)
    assert_allclose(model.flux("x0_min"), -4)


def test_a_row_depends_on_no_other_and_tol_is_met(fibre):
    X = np.array([[0.95, 0.5], [0.9, 0.1]])
    copy = pickle.loads(pickle.dumps(fibre)).set_params(n_jobs=2)
    assert_array_equal(copy.predict(X[1:]), fibre.predict(X)[1:])
    result = copy.set_params(tol=0.004).estimate(X[1:])
    assert result.std[0] <= 0.004
    assert result.n_walks[0] > 1024


def test_an_event_that_no_walk_meets_is_in_std():
    spot = {"spot": Material(Ball([0.5, 0.5], 0.05), diffusivity=0.1, source=1)}
    model = plain(steady(SQUARE, materials=spot), n_walks=16)
    u, std = model.predict([[0.001, 0.5]], return_std=True)
    assert u[0] == 0
    assert std[0] > 1e-5  # About the true value.


def test_what_plain_walks_refuse(fibre):
    def with_fibre(**arguments):
        return plain(steady(SQUARE, materials=FIBRE, **arguments))

    for ask, message in [
        (lambda: fibre.predict_gradient([[0.5, 0.5]]), "give no gradient"),
        (lambda: fibre.flux("x0_max"), "no flux through a part with a value"),
        (lambda: fibre.sample_exits([[0.5, 0.5]], 1), "materials"),
        (lambda: with_fibre(velocity=[1, 0]), "cannot take a velocity"),
        (lambda: with_fibre(reaction="x"), "reaction that varies"),
        (lambda: with_fibre(source=PointSource([0.5, 0.5])), "concentrated source"),
        (lambda: with_fibre(boundary="insulated"), "no unique solution"),
        (lambda: plain(TransientProblem(SQUARE, duration=1, capacity="1 + x")), "vary"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_a_half_line_whose_end_is_held_for_a_while():
    problem = TransientProblem(
        Box([0], [np.inf]), duration=3, diffusivity=2, capacity=8, boundary="t < 2"
    )
    model = plain(problem, n_walks=4096)
    X = np.array([[0.5, 1], [0.5, 3], [0, 1], [0, 3], [1, 0]])
    truth = [erfc(0.5), erfc(0.5 / 3**0.5) - erfc(0.5), 1, 0, 0]
    assert_close(model.predict(X, return_std=True), truth, 0.01)


@pytest.mark.parametrize("as_function", [False, True])
def test_walls_and_sources_in_time_above_three_dimensions(as_function):
    """u = t (1 + x₀), with a capacity of 3."""
    source = (lambda t, X: 3 * (1 + X[:, 0])) if as_function else "3 * (1 + x0)"
    ambient = (lambda t, X: 3 * t) if as_function else "3 * t"
    h = (lambda X: np.full(len(X), 2.0)) if as_function else 2
    walls = {"x0_min": Neumann(total="-2 * t"), "x0_max": Robin(h, ambient)}
    problem = TransientProblem(
        Box([0] * 4, [1] * 4),
        duration=0.2,
        diffusivity=2,
        capacity=3,
        source=source,
        boundary=walls | {"default": "t * (1 + x0)"},
    )
    model = plain(problem)
    X = np.array([[0.1, 0.5, 0.5, 0.5, 0.1], [0.9, 0.5, 0.5, 0.5, 0.2]])
    assert_close(model.predict(X, return_std=True), [0.11, 0.38], 0.03)
    assert_close(model.mean(time=[0, 0.2], return_std=True), [0, 0.3], 0.03)
    assert_close(model.predict_gradient(X[1:], return_std=True), [[0.2, 0, 0, 0]], 0.5)
