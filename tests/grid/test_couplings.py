"""Several materials, and bodies with only fluxes, on the grid."""

import pickle

import numpy as np
import pytest
from on_grid import assert_field, assert_total
from scipy.stats import special_ortho_group

from wossurrogate import EllipticProblem, Material, Neumann, Robin, WoSEstimator, grid
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.grid._interfaces import Sides
from wossurrogate.problems import prepare
from wossurrogate.sampling import point_keys

pose = EllipticProblem.convection_diffusion
SQUARE = Box([0, 0], [1, 1])
ACROSS = {"x0_min": 0, "x0_max": 1, "default": "insulated"}


def fit(problem, **settings):
    model = WoSEstimator(random_state=0, **settings).fit(problem)
    assert model.method_.startswith("grid")
    return model


@pytest.mark.parametrize(("k", "flux"), [(10, 2.42904219), (1e3, 3.09574126), (1e-3, 0.32302441)])
def test_the_flux_past_a_fibre_is_that_of_finite_elements(k, flux):
    fibre = Material(Ball([0.5, 0.5], 0.4), diffusivity=k)
    model = fit(pose(SQUARE, boundary=ACROSS, materials={"fibre": fibre}))
    assert_total(model.flux("x0_max", return_std=True), flux, 2e-5)


def test_a_near_perfect_conductor_leaks_nothing_by_rounding():
    metal = Material(Box([0.4, 0], [0.6, 1]), diffusivity=1e12)
    model = fit(pose(SQUARE, boundary=ACROSS, materials={"metal": metal}))
    assert_total(model.flux("x0_max", return_std=True), 1 / 0.8, 1e-5)


def test_the_bar_of_a_flux_into_a_near_perfect_conductor_holds_its_rounding():
    electrode = Material(Box([0.5, 0], [1, 1]), diffusivity=1e12)
    model = fit(pose(SQUARE, boundary=ACROSS, materials={"electrode": electrode}))
    assert_total(model.flux("x0_max", return_std=True), 2, 0.05)
    assert_total(model.flux("x0_min", return_std=True), -2, 1e-5)


def test_four_quadrants_have_the_flux_of_mortola_and_steffe():
    materials = {
        "upper left": Material(Box([0, 0.5], [0.5, 1]), diffusivity=10),
        "lower left": Material(Box([0, 0], [0.5, 0.5]), diffusivity=100),
        "lower right": Material(Box([0.5, 0], [1, 0.5]), diffusivity=1000),
    }
    model = fit(pose(SQUARE, boundary=ACROSS, materials=materials))
    assert_total(model.flux("x0_max", return_std=True), 9100**0.5, 1e-4)


def test_no_heat_passes_through_a_vertex_in_3d():
    """The flux is NGSolve's, graded towards the inner edges. Orders 3 and 4 differ by 1e-3."""
    materials = {
        "near": Material(Box([0, 0, 0], [0.5, 0.5, 0.5]), diffusivity=1000),
        "far": Material(Box([0.5, 0.5, 0.5], [1, 1, 1]), diffusivity=1000),
    }
    model = fit(pose(Box([0, 0, 0], [1, 1, 1]), boundary=ACROSS, materials=materials))
    assert_total(model.flux("x0_max", return_std=True), 2.635, 1e-2)


def coated_disc(k, resistance):
    """A disc of radius 1/2 in the field x: u = a x inside, and x + b x/r² outside."""
    a, b = np.linalg.solve([[k, 4], [1 + 2 * resistance * k, -4]], [1, 1])
    problem = pose(
        Box([-1, -1], [1, 1]),
        boundary=f"x + {b} * x / (x*x + y*y)",
        materials={"disc": Material(Ball([0, 0], 0.5), diffusivity=k)},
        contacts={("disc", "default"): resistance},
    )
    return problem, a, b


@pytest.mark.parametrize(("k", "resistance"), [(30, 1e-7), (0.02, 0.01), (5, 0.3), (100, 1e5)])
def test_any_contact_resistance_gives_the_right_field_on_both_sides(k, resistance):
    problem, a, b = coated_disc(k, resistance)
    # The last points are nearer to the circle than its facets are.
    angles = np.linspace(0, 1, 40)
    radii = 0.5 + 1e-8 * (-1) ** np.arange(40)
    near = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    X = np.vstack([problem.domain.sample(500, random_state=0), near])
    squares = np.sum(X**2, axis=1)
    exact = X[:, 0] * np.where(squares < 0.25, a, 1 + b / squares)
    assert_field(fit(problem).predict(X, return_std=True), exact, 3e-4)


@pytest.mark.parametrize(("k", "resistance"), [(30, 0.0), (3, 0.05)])
def test_walks_find_the_error_beside_an_interface(k, resistance):
    problem, a, b = coated_disc(k, resistance)
    X = (Ball([0, 0], 0.56) - Ball([0, 0], 0.44)).sample(400, random_state=0)
    squares = np.sum(X**2, axis=1)
    ladder = grid.Ladder.of(prepare(problem), 0, grid.Tuning(least_walkers=6000))
    assert ladder.has_rung(0)
    first = ladder._builder.corrected(0)
    found = first.answer(ladder.equation.from_user(X), point_keys(0, X), 128, False)
    errors = X[:, 0] * np.where(squares < 0.25, a, 1 + b / squares) - first.smooth(X)
    assert 0.8 < errors @ found.corrections[:, 0] / (errors @ errors) < 1.2


def test_a_contact_under_an_anisotropic_diffusivity_at_a_corner():
    # Shrinking x by 4 makes K isotropic, and the resistance of the upright sides 4 times as great.
    def solve(stretch, k, materials, contacts):
        lower = np.array([0.3 / stretch, 0.3])
        upper = np.array([0.7 / stretch, 0.6])
        inner = Material(Box(lower, upper), diffusivity=np.multiply(10, k), source=9)
        problem = pose(
            Box([0, 0], [1 / stretch, 1]),
            diffusivity=k,
            materials=materials | {"inner": inner},
            contacts=contacts,
        )
        return fit(problem).mean(material="inner", return_std=True)

    beside = Material(Box([-1, 0.3], [1, 0.6]))
    contacts = {("inner", "default"): 0.05, ("inner", "beside"): 0.05 * 4}
    exact, exact_std = solve(4, 1, {"beside": beside}, contacts)
    value, std = solve(1, [16, 1], {}, {("inner", "default"): 0.05})
    assert abs(value - exact) < 4 * np.hypot(std, exact_std) < 2e-3 * exact


def test_the_curvature_of_a_diffusivity_counts_in_cut_cells():
    materials = {"same": Material(Ball([0.5, 0.5], 0.3))}
    problem = pose(SQUARE, diffusivity="exp(3 * x)", boundary=ACROSS, materials=materials)
    assert_total(fit(problem).flux("x0_max", return_std=True), -3 / np.expm1(-3), 2e-5)


@pytest.mark.parametrize("k", [1e-3, 300])
def test_a_turned_layer_far_thinner_than_a_cell(k):
    turn = special_ortho_group.rvs(2, random_state=1)
    thickness = 1e-3

    def strip(start, end, **parts):
        corners = np.array([(start, 0), (end, 0), (end, 0.5), (start, 0.5)])
        return Polygon(corners @ turn.T, **parts)

    domain = strip(0, 1, parts=["side", "right", "side", "left"])
    problem = pose(
        domain,
        source=2,
        boundary={"left": "insulated", "side": "insulated", "right": Robin(4, 20)},
        materials={"layer": Material(strip(0.4, 0.4 + thickness), diffusivity=k)},
    )
    X = domain.sample(300, random_state=0)
    x = X @ turn[:, 0]
    in_layer = (0.4 + thickness) ** 2 - x.clip(0.4, 0.4 + thickness) ** 2
    exact = 20.5 + 1 - x**2 + (1 / k - 1) * in_layer
    assert_field(fit(problem).predict(X, return_std=True), exact, 1e-4)


def test_a_coated_sphere_with_killing_and_its_stored_copy():
    core = Material(Ball([0, 0, 0], 0.5), diffusivity=10, source=6, reaction=0)
    problem = pose(
        Ball([0, 0, 0], 1),
        reaction=4,
        materials={"core": core},
        contacts={("core", "default"): 0.05},
    )
    model = fit(problem)
    X = [[0, 0, 0], [0.75, 0, 0]]
    values, std = model.predict(X, return_std=True)
    assert_field((values, std), [0.2911662, 0.06390008], 3e-4)
    assert_total(model.flux(None, return_std=True), -2.311455, 1e-4)
    assert_total(model.mean(material="core", return_std=True), 0.2911662 - 0.015, 1e-3)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X), values)


def test_drift_carries_u_through_a_contact():
    # In each half u = A + B exp(v x/k), and the flux k u′ is the same on both sides of x = 1/2.
    v, k, resistance = 3.0, 4.0, 0.2
    left = np.expm1(v / 2) / (v * np.exp(v / 2))
    right = np.expm1(v / (2 * k)) / v
    flux = 1 / (left + resistance + right)
    problem = pose(
        SQUARE,
        velocity=[v, 0],
        boundary=ACROSS,
        materials={"right": Material(Box([0.5, 0], [1, 1]), diffusivity=k)},
        contacts={("right", "default"): resistance},
    )
    X = SQUARE.sample(300, random_state=0)
    x = X[:, 0]
    beyond = left + resistance + np.expm1(v * (x - 0.5) / k) / v
    exact = flux * np.where(x < 0.5, np.expm1(v * x) / (v * np.exp(v / 2)), beyond)
    assert_field(fit(problem).predict(X, return_std=True), exact, 1e-4)


def test_a_body_with_only_fluxes_has_mean_zero_beside_one_that_is_held():
    held = Box([2, 0], [3, 1], name="held")
    boundary = {"held": 7, "default": Neumann("3 * (x >= 1 - 1e-12) * (1 + cos(pi * y))")}
    problem = EllipticProblem.poisson(SQUARE | held, source="-6 * x * (x < 1.5)", boundary=boundary)
    X = problem.domain.sample(400, random_state=0)
    x, y = X.T
    wave = 3 * np.cosh(np.pi * x) * np.cos(np.pi * y) / (np.pi * np.sinh(np.pi))
    exact = np.where(x < 1.5, x**3 - 0.25 + wave, 7)
    assert_field(fit(problem).predict(X, return_std=True), exact, 2e-3)


def test_a_pair_of_walkers_deposits_nothing_on_a_function_that_meets_the_conditions():
    rng = np.random.default_rng(0)
    k = np.array([[3.0], [0.2]])
    sides = object.__new__(Sides)
    sides.pieces = np.array([[0], [1]])
    sides.outflows = np.zeros((2, 1, 5))
    sides.outflows[:, :, 1] = k * [[-1], [1]]
    sides.layers = 0.1 / k
    sides.resistances = np.array([0.7])
    jets = rng.normal(size=(2, 1, 5))
    forms = sides.deposits(jets, sides.residuals(jets), np.array([0.3, 1.1]), sides)
    # The flux k u′ is 1 on both sides, and u jumps by the resistance.
    exact = np.array([[[5, 1 / 3, 0, 0, 0]], [[5.7, 5, 0, 0, 0]]])
    assert abs(np.sum(forms * exact)) < 1e-12 < np.abs(forms).max()
