"""Narrow peaks of a source or of a wall's flux, which walks would miss, get the right values."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain
from scipy.special import erf

from wossurrogate import EllipticProblem, ExitFunctional, Neumann, RegionSource, Robin
from wossurrogate.domains import Ball, Box, Polygon

poisson = EllipticProblem.poisson
BALL = Ball([0, 0, 0], 1)
SQUARE = Box([0, 0], [1, 1])
WIDTH = 0.003
RADII = np.array([0.5, 0.01, 0.002])
X = np.outer(RADII, [1, 0, 0])


def needle(X):
    return np.exp(-(X**2).sum(axis=1) / (2 * WIDTH**2)) / (2 * np.pi * WIDTH**2) ** 1.5


def assert_right(estimate, truth, relative_std):
    value, std = np.reshape(estimate, (2, -1))
    assert_agrees(value / truth, std / np.abs(truth), 1, relative_std)


@pytest.mark.parametrize("reduced", [True, False])
@pytest.mark.parametrize(
    "source",
    [needle, f"exp(-(x*x + y*y + z*z) / {2 * WIDTH**2}) / {(2 * np.pi * WIDTH**2) ** 1.5}"],
    ids=["function", "formula"],
)
def test_a_gaussian_needle(source, reduced):
    model = plain(poisson(BALL, source=source), variance_reduction=reduced)
    truth = (erf(RADII / (np.sqrt(2) * WIDTH)) / RADII - 1) / (4 * np.pi)
    estimate = model.predict(X, return_std=True)
    assert_right(estimate, truth, 0.005)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), estimate[0])


def test_the_gradient_in_and_around_a_small_heater():
    heater = f"(x*x + y*y + z*z < {WIDTH**2}) / {4 / 3 * np.pi * WIDTH**3}"
    slope, std = plain(poisson(BALL, source=heater)).predict_gradient(X, return_std=True)
    truth = -(np.minimum(RADII / WIDTH, 1) ** 3) / (4 * np.pi * RADII**2)
    assert_right((slope[:, 0], std[:, 0]), truth, 0.02)


@pytest.mark.parametrize(
    "pose",
    [
        lambda f: ExitFunctional(
            SQUARE, source=f, horizon=0.1, drift=[1, 0], sigma=np.diag([1, 2])
        ),
        lambda f: EllipticProblem.convection_diffusion(SQUARE, source=f, diffusivity="1 + x"),
    ],
    ids=["horizon", "variable coefficients"],
)
def test_a_heater_in_a_formula_acts_as_its_region_does(pose):
    points = [[0.5, 0.5], [0.3005, 0.4]]
    formula = "where(abs(x - 0.3) < 0.001 and abs(y - 0.4) < 0.002, 125000, 0)"
    region = RegionSource(Box([0.299, 0.398], [0.301, 0.402]))
    value, std = plain(pose(formula), n_walks=512).predict(points, return_std=True)
    truth, noise = plain(pose(region), n_walks=512, random_state=1).predict(points, True)
    assert_right((value, np.hypot(std, noise)), truth, 0.06)


def test_a_hot_footprint_on_a_half_space():
    half_space = Box([-np.inf, -np.inf, 0], [np.inf] * 3)
    problem = poisson(half_space, boundary=Neumann("1e3 * (hypot(x - 3, y) < 0.001)"))
    depths = np.array([0, 0.001, 1])
    points = np.column_stack([np.full(3, 3), np.zeros(3), depths])
    estimate = plain(problem, n_walks=256).predict(points, return_std=True)
    assert_right(estimate, 1e3 * (np.hypot(depths, 0.001) - depths), 0.06)


@pytest.mark.parametrize(
    ("cooling", "reduced", "relative_std"),
    [(0, False, 1e-4), (Robin(2), True, 1e-3), (Robin(2), False, 0.06)],
    ids=str,
)
def test_all_that_enters_through_small_discs_leaves(cooling, reduced, relative_std):
    discs = " + ".join(f"(hypot(y - {y}, z - 0.3) < 0.001) / {np.pi * 1e-6}" for y in (0.2, 0.7))
    boundary = {"x0_min": cooling, "x0_max": Neumann(discs), "default": "insulated"}
    problem = poisson(Box([0, 0, 0], [1, 1, 1]), boundary=boundary)
    model = plain(problem, n_walks=1024, variance_reduction=reduced)
    assert_right(model.flux("x0_min", return_std=True), -2, relative_std)


@pytest.mark.parametrize(
    "heater",
    [
        {"source": "1e9 * (x > 0.999 and y < 0.001 and z < 0.001)"},
        {"x0_max": Neumann("1e6 * (abs(y - 0.004) < 5e-4 and abs(z - 0.4) < 5e-4)")},
    ],
    ids=["in a corner", "beside an edge"],
)
def test_insulated_walls_beside_a_heater_lose_none_of_its_heat(heater):
    walls = {
        "x0_min": Robin(2),
        "x0_max": heater.get("x0_max", "insulated"),
        "default": "insulated",
    }
    problem = poisson(Box([0, 0, 0], [1, 1, 1]), source=heater.get("source", 0), boundary=walls)
    assert_right(plain(problem, n_walks=1024).flux("x0_min", return_std=True), -1, 0.05)


def test_the_mean_under_a_horizon_of_a_small_region_with_no_formula():
    triangle = RegionSource(Polygon([[0, 0], [0.002, 0], [0, 0.002]]))
    problem = ExitFunctional(Box([-2, -2], [2, 2]), horizon=0.1, source=triangle)
    assert_right(plain(problem, n_walks=16).mean(return_std=True), 0.1 / 16, 0.01)


def test_a_point_in_a_functions_bump_that_no_search_found_is_refused():
    problem = poisson(BALL, source=lambda X: 1e12 * (np.linalg.norm(X - 0.3, axis=1) < 1e-4))
    with pytest.raises(ValueError, match=r"source is 1e\+12 at \[0.3, 0.3, 0.3\], but 0 wherever"):
        plain(problem).predict([[0.5, 0, 0], [0.3, 0.3, 0.3]])


def test_the_level_of_the_data_does_not_widen_the_error_bar_of_a_total():
    def mean_on_heated_face(level):
        heated = Neumann("500 * (abs(y - 0.3) < 0.001)")
        boundary = {"x0_min": level, "x0_max": heated, "default": "insulated"}
        return plain(poisson(SQUARE, boundary=boundary), n_walks=1024).mean(
            "x0_max", return_std=True
        )

    for level in (0, 3000):
        value, std = mean_on_heated_face(level)
        assert_right((value - level, std), 1, 0.06)


def test_a_footprint_in_more_dimensions_than_cubature_follows():
    footprint = " * ".join(f"(abs(x{i} - 0.37) < 0.02)" for i in range(4)) + " / 0.04**4"
    boundary = {"x4_min": 0, "x4_max": Neumann(footprint), "default": "insulated"}
    model = plain(poisson(Box([0] * 5, [1] * 5), boundary=boundary), n_walks=16)
    assert_right(model.flux("x4_max", return_std=True), 1, 1.5)
    assert_right(model.flux("x4_min", return_std=True), -1, 1.5)
