"""The grid against closed forms, and against finite elements of high order."""

import pickle

import numpy as np
import pytest
from on_grid import assert_field, assert_total, on_grid
from scipy.special import erf, exp1

from wossurrogate import EllipticProblem, GaussianSource, Neumann, PointSource, Robin, load_domain
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.grid import Ladder, Tuning
from wossurrogate.problems import prepare

SQUARE = Box([0, 0], [1, 1])
CUBE = Box([0, 0, 0], [1, 1, 1])
DISC = Ball([0, 0], 1, name="rim")
ALONG_X = {"x0_min": 0, "x0_max": 1, "default": "insulated"}
heat = EllipticProblem.convection_diffusion


def radii(X):
    return np.linalg.norm(X, axis=1)


def test_a_curved_wall_at_a_small_biot_number_has_no_bias_from_its_facets():
    model = on_grid(heat(Ball([0, 0, 0], 1, name="skin"), source=6, boundary=Robin(0.01, 20)))
    X = model.problem_.domain.sample(300, 0)
    assert_field(model.predict(X, True), 221 - radii(X) ** 2, 1e-4)
    assert_total(model.mean(return_std=True), 220.4, 1e-6)
    assert_total(model.mean("skin", return_std=True), 220, 1e-6)
    assert_total(model.flux("skin", True), -8 * np.pi, 1e-5)


def test_a_small_hole_with_a_value_its_flux_and_gradients():
    ring = DISC - Ball([0, 0], 1e-3, name="wire")
    model = on_grid(EllipticProblem.poisson(ring, boundary={"wire": 1, "rim": 0}))
    X = ring.sample(300, 0)
    assert_field(model.predict(X, True), np.log(radii(X)) / np.log(1e-3), 1e-3)
    assert_field(model.predict_gradient(X, True), X / radii(X)[:, None] ** 2 / np.log(1e-3), 0.02)
    assert_total(model.flux("wire", True), -2 * np.pi / np.log(1e-3), 1e-3)


@pytest.mark.parametrize(("domain", "peclet"), [(SQUARE, 300), (CUBE, 5)])
def test_drift(domain, peclet):
    velocity = peclet * np.eye(domain.dim)[0]
    model = on_grid(heat(domain, velocity=velocity, boundary=ALONG_X))
    X = domain.sample(1000, 0)
    tail = np.exp(-peclet)
    assert_field(model.predict(X, True), (np.exp(peclet * (X[:, 0] - 1)) - tail) / (1 - tail), 1e-3)
    assert_total(model.flux("x0_max", True), peclet / (1 - tail), 1e-4)
    model.set_params(tol=5e-4 / peclet)
    assert_total(model.mean(return_std=True), 1 / peclet - tail / (1 - tail), 1e-3)


def test_a_full_tensor_with_a_wall():
    wall = Neumann("-0.5 * sin(3*x)")  # n·K∇u on y = 0, for u = y sin 3x.
    problem = heat(
        SQUARE,
        diffusivity=[[2, 0.7], [0.7, 0.5]],
        source="18 * y * sin(3*x) - 4.2 * cos(3*x)",
        boundary={"x1_min": wall, "default": "y * sin(3*x)"},
    )
    model = on_grid(problem)
    X = SQUARE.sample(300, 0)
    x, y = X.T
    assert_field(model.predict(X, True), y * np.sin(3 * x), 1e-3)
    slopes = np.column_stack([3 * y * np.cos(3 * x), np.sin(3 * x)])
    assert_field(model.predict_gradient(X, True), slopes, 0.03)
    assert_total(model.flux("x1_min", True), (np.cos(3) - 1) / 6, 1e-4)
    assert_total(model.mean("x1_max", return_std=True), (1 - np.cos(3)) / 3, 1e-4)


def test_every_coefficient_varies():
    u = "sin(4*x) * cos(3*y)"
    source = (
        f"(25 * (1 + x*y) + 10*x) * {u} + 76*y * cos(4*x) * cos(3*y)"
        " + (63*x - 15*y) * sin(4*x) * sin(3*y)"
    )
    problem = heat(
        SQUARE,
        diffusivity="1 + x*y",
        velocity=["20*y", "5*y - 20*x"],
        reaction="10*x",
        source=source,
        boundary={"x1_min": Robin("1 + x", ambient="sin(4*x)"), "default": u},
    )
    model = on_grid(problem)
    X = SQUARE.sample(500, 0)
    assert_field(model.predict(X, True), np.sin(4 * X[:, 0]) * np.cos(3 * X[:, 1]), 1e-3)
    assert_total(model.mean(return_std=True), (1 - np.cos(4)) * np.sin(3) / 12, 3e-3)


def test_the_flux_through_a_graded_material():
    model = on_grid(heat(SQUARE, diffusivity="exp(3*x)", boundary=ALONG_X))
    assert_total(model.flux("x0_max", True), -3 / np.expm1(-3), 1e-3)


def test_a_source_with_a_jump():
    model = on_grid(EllipticProblem.poisson(DISC, source="where(hypot(x, y) < 0.3, 4, 0)"))
    X = DISC.sample(500, 0)
    r = radii(X)
    exact = np.maximum(0.09 - r**2, 0) - 0.18 * np.log(np.maximum(r, 0.3))
    assert_field(model.predict(X, True), exact, 3e-4)
    assert_total(model.flux("rim", True), -0.36 * np.pi, 1e-3)


def test_a_point_source_is_right_within_its_bump_too():
    model = on_grid(EllipticProblem.poisson(DISC, source=PointSource([0, 0], 2 * np.pi)))
    X = np.random.default_rng(0).normal(size=(100, 2)) * np.geomspace(1e-5, 0.2, 100)[:, None]
    assert_field(model.predict(X, True), -np.log(radii(X)), 0.05)
    slopes, std = model.predict_gradient(X, True)
    assert (np.abs(slopes + X / radii(X)[:, None] ** 2) < 6 * std).all()


@pytest.mark.parametrize(
    "source",
    [GaussianSource([0, 0], 0.002), lambda X: np.exp(-(radii(X) ** 2) / 8e-6) / (8e-6 * np.pi)],
)
def test_a_narrow_source(source):
    model = on_grid(EllipticProblem.poisson(DISC, source=source))
    X = DISC.sample(300, 0)
    r = radii(X)
    assert_field(model.predict(X, True), -(np.log(r) + exp1(r**2 / 8e-6) / 2) / 2 / np.pi, 1e-3)


def test_a_narrow_source_in_3d():
    ball = Ball([0, 0, 0], 1)
    model = on_grid(EllipticProblem.poisson(ball, source=GaussianSource([0, 0, 0], 0.003)))
    X = ball.sample(300, 0)
    exact = (erf(radii(X) / 0.003 / 2**0.5) / radii(X) - 1) / (4 * np.pi)
    assert_field(model.predict(X, True), exact, 1e-3)


def test_a_footprint_far_smaller_than_a_cell():
    spot = Neumann("where(abs(x - 0.37) < 0.001 and abs(y - 0.41) < 0.001, 2.5e6, 0)")
    model = on_grid(heat(CUBE, boundary={"x2_min": 20, "x2_max": spot, "default": "insulated"}))
    assert_total(model.flux("x2_min", True), -10, 3e-3)
    assert_total(model.mean("x2_max", return_std=True), 30, 3e-3)


def turned(points):
    angle = 0.6
    return np.array(points) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
def test_the_sides_of_a_slot_are_apart(gap):
    """u = x on one prong's far side, and −x on the other's, which a shared spline would blur."""
    fork = [(-1, -1), (1, -1), (1, 4), (gap, 4), (gap, 0), (-gap, 0), (-gap, 4), (-1, 4)]
    labels = ["side", "side", "hot", "side", "side", "side", "cold", "side"]
    shape = Polygon(turned(fork), parts=labels)
    model = on_grid(heat(shape, boundary={"hot": Neumann(1), "cold": 0, "side": "insulated"}))
    # Far from the root each prong carries the whole flow, so u falls by 1 in a unit of length.
    u, std = model.predict(turned([(-2 * gap, 3), (2 * gap, 3), (0.5, 3.5)]), True)
    assert abs(u[0] - 1) < 4 * std[0] + 1e-3
    assert abs(u[2] - u[1] - 0.5) < 4 * std[1:].sum() + 1e-3
    assert u[1] > 7
    assert std.max() < 0.02


def test_a_neck_far_narrower_than_a_cell():
    """Two squares that meet at a gap of width w have the resistance 2 + (2/π) log(1/sin(πw/2))."""
    w = 1e-4
    wall = 1e-7
    lower = [(-1, 0), (-wall, 0), (0, 0.5 - w / 2), (wall, 0), (1, 0)]
    shape = Polygon(
        turned(lower + [(-x, 1 - y) for x, y in lower]),
        parts=["side"] * 4 + ["hot"] + ["side"] * 4 + ["cold"],
    )
    model = on_grid(heat(shape, boundary={"hot": 1, "cold": 0, "side": "insulated"}))
    resistance = 2 - 2 / np.pi * np.log(np.sin(np.pi * w / 2))
    assert_total(model.set_params(tol=5e-3 / resistance).flux("hot", True), 1 / resistance, 1e-2)


def test_a_fork_against_finite_elements():
    """NGSolve's values, extrapolated from orders 4 and 5 on a graded mesh."""
    fork = Box([0, 0, 0], [8.5, 10, 36]) - Box([4, -1, 8], [4.5, 11, 37], name="slot")
    tips = Robin("0.001 * (x > 4.25)", flux="x < 4.25")
    model = on_grid(heat(fork, boundary={"x2_max": tips, "default": Robin(0.001)}))
    u, std = model.predict([[2, 5, 30]], True)
    assert abs(u[0] - 32.8557) < 4 * np.hypot(std[0], 2e-4) < 0.1
    assert_total(model.mean(return_std=True), 20.1189, 1e-4)


@pytest.mark.parametrize("biot", [1e-4, 1e-7])
def test_a_weak_sink_is_not_lost_to_rounding(biot):
    walls = {"x0_min": Neumann(1), "x0_max": Robin(biot), "default": "insulated"}
    X = SQUARE.sample(100, 0)
    found = on_grid(heat(SQUARE, boundary=walls)).predict(X, True)
    assert_field(found, 1 / biot + 1 - X[:, 0], 2e-3)


def test_std_holds_the_error_of_a_curve_that_a_reader_has_cut(tmp_path):
    """At a small Biot number, u's level is the heat over h times the perimeter."""
    path = tmp_path / "disc.svg"
    path.write_text('<svg xmlns="http://www.w3.org/2000/svg"><circle r="1"/></svg>')
    disc = pickle.loads(pickle.dumps(load_domain(path).with_parts(rim="outline")))
    model = on_grid(heat(disc, source=4, boundary=Robin(1e-3)))
    X = disc.sample(100, 0)
    assert_field(model.predict(X, True), 2001 - radii(X) ** 2, 0.1)
    assert_total(model.mean(return_std=True), 2000.5, 1e-4)


def test_slivers_beside_a_jump_in_3d_do_not_stall_the_ladder():
    problem = EllipticProblem(CUBE, boundary={"x2_max": 1, "default": 0})
    ladder = Ladder.of(prepare(problem), 1, Tuning())
    assert ladder.has_rung(3)
    assert ladder.rungs[3].errors[0] < ladder.rungs[0].errors[0] / 2.3


def test_points_beside_a_jump_in_3d_meet_tol_by_whole_walks():
    model = on_grid(EllipticProblem(CUBE, boundary={"x2_max": 1, "default": 0}), tol=0.04)
    result = model.estimate([[1e-3, 0.5, 1 - 1e-3], [0.3, 0.4, 0.7]])
    assert result.std.max() <= 0.04
    assert (np.abs(result.value - [0.5, 0.3207096414]) < 4 * result.std).all()
    assert result.n_walks[0] > 2048 > result.n_walks[1]


def test_zero_data_need_no_climb():
    model = on_grid(EllipticProblem(SQUARE))
    assert model.predict([[0.3, 0.4]]) == 0
    assert len(model._fitted_method._ladder.rungs) == 2


@pytest.mark.parametrize(("x", "y", "r"), [(0.63, 0.37, 0.031), (0.3, 0.7, 0.11)])
def test_no_corner_of_a_turned_heater_is_lost(x, y, r):
    model = on_grid(heat(SQUARE, source=f"abs(x - {x}) + abs(y - {y}) < {r}"))
    assert_total(model.flux(None, return_std=True), -2 * r**2, 5e-5)


def test_a_reaction_that_jumps_across_the_walls():
    boundary = {"x0_max": Neumann(1), "default": "insulated"}
    model = on_grid(heat(SQUARE, reaction="4 * (x < 0.613)", boundary=boundary))
    exact = 1 / (2 * np.tanh(2 * 0.613)) + 1 - 0.613
    assert_total(model.mean("x0_max", return_std=True), exact, 2e-5)


def test_the_bar_holds_a_layer_in_the_diffusivity_that_no_cell_resolves():
    model = on_grid(
        heat(SQUARE, diffusivity="5.5 + 4.5 * tanh((x - 0.37) / 1e-3)", boundary=ALONG_X)
    )
    resistance = 0.37 + 0.63 / 10 - 1e-3 * 0.45 * np.log(10)
    assert_total(model.flux("x0_max", return_std=True), 1 / resistance, 3e-3)


def test_a_jet_with_a_sharp_side():
    jet = "20 * (y < 0.55)"
    model = on_grid(heat(SQUARE, velocity=[jet, 0], source=jet, boundary=ALONG_X))
    X = SQUARE.sample(200, 0)
    assert_field(model.predict(X, True), X[:, 0], 1e-4)
    assert_total(model.flux("x0_max", return_std=True), 1, 1e-4)
