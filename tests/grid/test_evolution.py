"""Transient problems on the grid, against series and layered slabs."""

import pickle

import numpy as np
import pytest
from on_grid import assert_field
from scipy.interpolate import RegularGridInterpolator
from scipy.special import erfc, erfcx, exp1
from slabs import Slab

from wossurrogate import Material, Neumann, PointSource, Robin, TransientProblem, WoSEstimator
from wossurrogate.domains import Box
from wossurrogate.grid._drives import History

SQUARE = Box([0, 0], [1, 1])
INSULATED = {"default": "insulated"}
POINTS = SQUARE.sample(100, random_state=0)


def fit(problem, **settings):
    model = WoSEstimator(random_state=0, **settings).fit(problem)
    assert model.method_.startswith("grid")
    return model


def rows(times, points=POINTS):
    return np.column_stack([np.tile(points, (len(times), 1)), np.repeat(times, len(points))])


def assert_totals(found, exact, most_std):
    values, std = found
    assert np.abs((values - exact) / std).max() < 4
    assert std.max() < most_std


def test_a_square_cools_from_values_that_do_not_meet_the_boundary():
    times = np.geomspace(0.003, 0.3, 8)
    n = np.pi * np.arange(1, 400, 2)
    decays = np.exp(-np.outer(times, n**2))
    x, y = (4 / n * decays @ np.sin(np.outer(n, each)) for each in POINTS.T)
    mean = decays @ (8 / n**2)
    model = fit(TransientProblem(SQUARE, duration=0.3, initial=1))
    assert_field(model.predict(rows(times), return_std=True), (x * y).ravel(), 1e-3)
    assert_totals(model.mean(time=times, return_std=True), mean**2, 2e-5)
    flux = -4 * mean * decays.sum(axis=1)
    assert_totals(model.flux("x0_min", time=times, return_std=True), flux, 0.02)


def test_initial_values_that_vary_and_their_gradient():
    slab = Slab([(1, 1, 1, 0)], (5, 5))
    times = np.geomspace(0.005, 0.5, 6)
    problem = TransientProblem(
        SQUARE, duration=0.5, initial="20 + exp(-30 * (x - 0.3)**2) * y", boundary=Robin(5, 20)
    )
    along_x = slab.decay(times, np.exp(-30 * (slab.x - 0.3) ** 2))
    along_y = slab.decay(times, slab.x)

    def exact(points):
        return 20 + (slab.at(along_x, points[:, 0]) * slab.at(along_y, points[:, 1])).ravel()

    model = fit(problem)
    assert_field(model.predict(rows(times), return_std=True), exact(POINTS), 1e-4)
    slopes = [(exact(POINTS + step) - exact(POINTS - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_field(model.predict_gradient(rows(times), return_std=True), np.transpose(slopes), 0.02)


@pytest.fixture(scope="module")
def layered():
    """A heated conductor, a contact, a thin insulator and a cooled body."""
    heater = Material(Box([0, 0], [0.3, 1]), diffusivity=100, capacity=2, source="50 * (t < 0.4)")
    problem = TransientProblem(
        SQUARE,
        duration=1,
        capacity=3,
        boundary={"x0_max": Robin(10)} | INSULATED,
        materials={
            "heater": heater,
            "film": Material(Box([0.3, 0], [0.32, 1]), diffusivity=0.1, capacity=1),
        },
        contacts={("heater", "film"): 0.01},
    )
    slab = Slab([(0.3, 100, 2, 0.01), (0.02, 0.1, 1, 0), (0.68, 1, 3, 0)], (0, 10))
    source = 50.0 * (slab.layer == 0)
    return fit(problem), slab, lambda t: slab.step(t, source) - slab.step(t - 0.4, source)


def test_layers_with_a_source_that_is_switched_off(layered):
    model, slab, cells = layered
    times = np.array([0.01, 0.1, 0.4, np.nextafter(0.4, 1), 0.401, 0.42, 1])
    exact = slab.at(cells(times), POINTS[:, 0]).ravel()
    assert_field(model.predict(rows(times), return_std=True), exact, 2e-3)
    means = cells(times)[:, slab.layer == 0].mean(axis=1)
    assert_totals(model.mean(material="heater", time=times, return_std=True), means, 1e-3)


def test_a_value_is_the_same_alone_in_parallel_and_when_stored(layered):
    model = layered[0]
    X = rows([0.2, 0.401, 0.9])
    values = model.predict(X)
    assert np.array_equal(model.predict(X[::37]), values[::37])
    copy = pickle.loads(pickle.dumps(model)).set_params(n_jobs=2)
    assert np.array_equal(copy.predict(X), values)


def test_a_boundary_value_that_oscillates():
    problem = TransientProblem(
        SQUARE, duration=1, boundary={"x0_min": "sin(20 * t)", "x0_max": 0} | INSULATED
    )
    times = np.linspace(0.03, 1, 9)
    x = POINTS[:, 0]
    root = np.sqrt(20j)
    periodic = np.outer(np.exp(20j * times), np.sinh(root * (1 - x)) / np.sinh(root)).imag
    n = np.pi * np.arange(1, 100)
    start = 40 * n / (n**4 + 400) * np.exp(-np.outer(times, n**2)) @ np.sin(np.outer(n, x))
    assert_field(
        fit(problem).predict(rows(times), return_std=True), (periodic + start).ravel(), 1e-3
    )


def test_an_insulated_body_holds_all_that_two_heaters_have_given_it():
    boundary = {"x0_min": Neumann("6 * (t < 2)"), "x1_max": Neumann("2 * t * x")} | INSULATED
    model = fit(TransientProblem(SQUARE, duration=5, capacity=4, initial=20, boundary=boundary))
    times = np.array([0.5, 2, 3, 5])
    energy = 6 * np.minimum(times, 2) + times**2 / 2
    assert_totals(model.mean(time=times, return_std=True), 20 + energy / 4, 1e-4)
    assert_totals(model.flux(None, time=times, return_std=True), [6.5, 8, 3, 5], 1e-4)


def test_a_front_that_drift_carries_is_within_the_bar():
    v = 200
    strip = Box([0, 0], [1.5, 0.3])
    problem = TransientProblem(
        strip, duration=0.005, velocity=[v, 0], boundary={"x0_min": 1} | INSULATED
    )
    X = rows(np.geomspace(2e-4, 0.004, 12), strip.sample(300, random_state=0))
    x, _, t = X.T
    ahead = (x + v * t) / (2 * t**0.5)
    exact = (erfc((x - v * t) / (2 * t**0.5)) + np.exp(v * x - ahead**2) * erfcx(ahead)) / 2
    assert_field(fit(problem).predict(X, return_std=True), exact, 2e-3)


def test_a_point_source_spreads_as_the_exponential_integral():
    problem = TransientProblem(SQUARE, duration=0.002, source=PointSource([0.5, 0.5], 3))
    radii = np.geomspace(1e-5, 0.2, 30)
    X = rows([2e-4, 0.002], 0.5 + np.outer(radii, [0.6, 0.8]))
    exact = 3 * exp1(np.tile(radii, 2) ** 2 / (4 * X[:, 2])) / (4 * np.pi)
    assert_field(fit(problem).predict(X, return_std=True), exact, 0.005 * exact.max())


def test_a_mode_follows_a_broken_line_exactly():
    history = History(np.array([0, 1, 1, 3.0]), np.array([0, 2, 0, 0.0]), impulse=0.5)
    rate = 0.7 + 2j
    times = np.array([0.001, 1, 2.5])
    ends = np.minimum(times, 1)
    ramp = 2 * (rate * ends - 1 + np.exp(-rate * ends)) / rate**2
    exact = 0.5 * np.exp(-rate * times) + ramp * np.exp(-rate * (times - ends))
    assert np.allclose(history.responses(np.array([rate]), times)[:, 0], exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("inflow", "heat"),
    [
        ("1e7 * (t < 1e-7)", 1),
        ("1e6 * exp(-t / 1e-6)", 1),
        ("1 + 1e6 * exp(-t / 1e-6)", 2),
        ("exp(-((t - 0.3) / 2e-5)**2) / 2e-5 / sqrt(pi)", 1),
        (lambda t, X: 1e4 * ((t > 0.3) & (t < 0.3001)), 1),
        ("1 + 250 * (abs(y - 0.43) < 0.002) * (t < 0.5)", 1.5),
        (0, 0),
    ],
)
def test_no_heat_is_lost_from_a_flash_or_a_spot(inflow, heat):
    boundary = {"x0_min": Neumann(inflow)} | INSULATED
    model = fit(TransientProblem(SQUARE, duration=1, initial=20, boundary=boundary))
    value, std = model.mean(time=1, return_std=True)
    assert abs(value - 20 - heat) <= 4 * std < 1e-3


def test_a_time_just_after_a_switch_is_not_taken_for_one_before_it():
    model = fit(TransientProblem(SQUARE, duration=1, boundary={"x0_min": "t > 0.4"} | INSULATED))
    assert model.predict(np.float32([[1e-4, 0.5, 0.4]])) == 0
    with pytest.raises(ValueError, match="too soon after the start or a switch"):
        model.predict([[1e-6, 0.5, 0.4 + 1e-10]])


def test_in_one_dimension_the_bar_holds_the_tails_of_a_pulse():
    pulse = Neumann("exp(-((t - 0.3) / 1e-3)**2) / 1e-3 / sqrt(pi)")
    boundary = {"x0_min": pulse} | INSULATED
    rod = TransientProblem(Box([0], [1]), duration=1, diffusivity=5, boundary=boundary)
    value, std = WoSEstimator().fit(rod).mean(time=1, return_std=True)
    assert abs(value - 1) < 3 * std < 1e-4


def test_a_near_perfect_conductor_reaches_its_steady_state():
    metal = {"metal": Material(Box([0.4, 0], [0.6, 1]), diffusivity=1e12)}
    boundary = {"x0_min": 0, "x0_max": 1} | INSULATED
    model = fit(TransientProblem(SQUARE, duration=3, boundary=boundary, materials=metal))
    assert_totals(model.flux("x0_max", time=[3], return_std=True), 1 / 0.8, 1e-4)


def test_a_duty_cycle_may_switch_at_the_very_end():
    model = fit(TransientProblem(SQUARE, duration=100, source="t % 20 < 5", boundary="insulated"))
    assert_totals(model.mean(time=[100], return_std=True), 25, 1e-4)


def test_a_power_map_need_not_reach_beyond_its_chip():
    ticks = np.linspace(0.3, 0.6, 4)
    power = RegularGridInterpolator((ticks, ticks), np.outer(ticks, np.ones(4)))
    chip = Material(Box([0.3, 0.3], [0.6, 0.6]), source=lambda t, X: power(X) * (t < 0.5))
    model = fit(
        TransientProblem(SQUARE, duration=1, boundary="insulated", materials={"chip": chip})
    )
    assert_totals(model.mean(time=[1], return_std=True), 0.5 * 0.45 * 0.09, 1e-6)


def test_a_capacity_that_jumps_across_the_walls():
    problem = TransientProblem(
        Box([0, 0], [1, 0.03]),
        duration=1,
        diffusivity=100,
        capacity="1 + 9 * (x < 0.45)",
        source="t < 0.2",
        boundary="insulated",
    )
    assert_totals(fit(problem).mean(time=[1], return_std=True), 0.2 / 5.05, 1e-6)


def test_a_faint_small_spot_of_a_function_has_its_own_history():
    def source(t, X):
        return 1 + X[:, 0] + 2 * (t > 0.6) * (np.hypot(X[:, 0] - 0.3, X[:, 1] - 0.7) < 0.012)

    model = fit(TransientProblem(SQUARE, duration=1, boundary="insulated", source=source))
    assert_totals(model.mean(time=[1], return_std=True), 1.5 + 0.8 * np.pi * 0.012**2, 1e-5)


def test_the_flux_just_after_a_ramp_ends():
    """Each kink of g starts a layer, whose flux is 2 √(t/π) for a unit change of slope."""
    boundary = {"x0_max": "min(t / 0.2, 1)", "default": "insulated"}
    model = fit(TransientProblem(SQUARE, duration=1, boundary=boundary))
    delay = 1e-6
    rates = (np.pi * (np.arange(20) + 0.5)) ** 2
    of_unit_ramp = 1 - np.sum(2 / rates * np.exp(-rates * (0.2 + delay)))
    exact = 5 * (of_unit_ramp - 2 * np.sqrt(delay / np.pi))
    assert_totals(model.flux("x0_max", time=[0.2 + delay], return_std=True), exact, 0.05 * exact)
