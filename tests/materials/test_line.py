"""Spectral elements in 1-d, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import fresnel

from known_solutions.layers import warming_wall
from wossurrogate import (
    EllipticProblem,
    GaussianSource,
    Material,
    Neumann,
    PointSource,
    ProblemFamily,
    Robin,
    TransientProblem,
    WoSEstimator,
)
from wossurrogate.domains import Box

ROD = Box([0], [1])
HALF = Box([0.5], [2])
steady = EllipticProblem.convection_diffusion


def assert_within_bars(found, truth, widest):
    value, std = found
    assert np.all(np.abs(value - truth) <= 2 * std + 1e-13 * np.abs(truth))
    assert np.max(std) <= widest * np.abs(truth).max()


def wall(foam=0.04):
    return steady(
        Box([0], [0.32]),
        diffusivity=0.7,
        materials={
            "brick": Material(Box([0.12], [0.32]), diffusivity=1.4),
            "foam": Material(Box([0.02], [0.12]), diffusivity=foam),
        },
        contacts={("foam", "brick"): 0.01},
        boundary={"x0_min": Robin(8, 20), "x0_max": Robin(25, -5)},
    )


def test_the_composite_wall():
    resistances = np.cumsum([1 / 8, 0.02 / 0.7, 0.1 / 0.04, 0.01, 0.2 / 1.4, 1 / 25])
    flux = 25 / resistances[-1]
    u = 20 - flux * resistances[:-1]
    model = pickle.loads(pickle.dumps(WoSEstimator().fit(wall())))
    X = [[0], [0.02], [0.12], [0.12 + 1e-15], [0.32]]
    assert model.method_ == "spectral elements"
    assert_within_bars(model.predict(X, return_std=True), u, 1e-11)
    assert_within_bars(model.flux("x0_min", return_std=True), flux, 1e-11)
    assert_within_bars(model.mean(material="foam", return_std=True), u[1:3].mean(), 1e-11)
    assert_allclose(model.predict_gradient(X)[:, 0], -flux / np.array([0.7, 0.04, 0.04, 1.4, 1.4]))
    assert_allclose(model.minimum().value, u[-1])
    with pytest.raises(ValueError, match="Did you mean 'foam'"):
        model.mean(material="fome")
    with pytest.raises(ValueError, match="part or material, not both"):
        model.mean("x0_min", material="foam")
    with pytest.raises(ValueError, match="needs a TransientProblem"):
        model.mean(time=1)


def test_a_family_over_a_materials_diffusivity():
    model = WoSEstimator().fit(ProblemFamily(wall, foam=(0.02, 0.1)))
    total = 1 / 8 + 0.02 / 0.7 + 0.1 / 0.05 + 0.01 + 0.2 / 1.4 + 1 / 25
    assert_allclose(model.predict([[0, 0.05]]), 20 - 25 / 8 / total)
    slope = -25 / 8 / total**2 * 0.1 / 0.05**2
    assert_allclose(model.predict_gradient([[0, 0.05]])[0, 1], slope, rtol=1e-5)


x = np.array([0.1, 0.3, 0.45, 0.7, 0.999, 1 - 1e-5])


def of_a_point(place):
    return np.minimum(x, place) * (1 - np.maximum(x, place))


@pytest.mark.parametrize(
    ("arguments", "truth"),
    [
        ({"source": PointSource([0.3], 2)}, 2 * of_a_point(0.3)),
        ({"source": GaussianSource([0.6], 1e-6)}, of_a_point(0.6)),
        ({"source": "1e4 * (abs(x - 0.25) < 5e-5)"}, of_a_point(0.25)),
        ({"source": "2 * (x < 0.25)"}, (1 - x) / 16 - np.maximum(0.25 - x, 0) ** 2),
        ({"velocity": 1e4, "boundary": "x"}, np.exp(1e4 * (x - 1))),
        ({"reaction": 1e8, "boundary": "x"}, np.exp(1e4 * (x - 1))),
        ({"diffusivity": "1 + x", "boundary": "x"}, np.log2(1 + x)),
    ],
)
def test_narrow_sources_layers_and_variable_coefficients(arguments, truth):
    model = WoSEstimator().fit(steady(ROD, materials={"same": Material(HALF)}, **arguments))
    assert_within_bars(model.predict(x[:, None], return_std=True), truth, 1e-7)


def test_a_huge_contrast_and_a_weak_sink_lose_no_digits():
    foil = {"foil": Material(Box([0.5], [0.5001]), diffusivity=1e9)}
    ends = {"x0_min": Neumann(1), "x0_max": Robin(1e-7)}
    model = WoSEstimator().fit(steady(ROD, materials=foil, boundary=ends))
    assert_within_bars(model.predict([[0]], return_std=True), 1e7 + 0.9999, 1e-11)


def test_each_floating_piece_has_the_mean_zero():
    two = Box([0], [1], name="rod") | Box([2], [3], name="held")
    ends = {"rod.x0_min": Neumann(-2), "held": 5, "default": "insulated"}
    model = WoSEstimator().fit(steady(two, source=2, boundary=ends))
    assert_allclose(model.predict([[0], [1], [2.5]]), [-2 / 3, 1 / 3, 5.25])
    with pytest.raises(ValueError, match=r"around \[[01].*imbalance is 1:"):
        WoSEstimator().fit(steady(two, source=3, boundary=ends))


@pytest.fixture(scope="module")
def warmed():
    problem, solution = warming_wall(1, 0.3, 20, 0.2, 0.1, until=0.4)
    return WoSEstimator().fit(problem), solution


def test_a_coated_wall_that_is_heated_for_a_while(warmed):
    model, solution = warmed
    times = [1e-5, 1e-3, 0.1, 0.4, 0.40001, 1]
    X = np.array([[place, time] for place in (0, 0.3, 0.31, 0.8) for time in times])
    assert_within_bars(model.predict(X, return_std=True), solution(X), 1e-5)
    assert_within_bars(model.mean("x0_min", True, time=times), solution(X[:6]), 1e-5)
    assert_allclose(model.flux("x0_min", time=[0, 0.2, 0.6]), [1, 1, 0], atol=1e-9)
    step = np.array([1e-5, 0])
    slopes = (solution(X[-3:] + step) - solution(X[-3:] - step)) / 2e-5
    assert_allclose(model.predict_gradient(X[-3:]), slopes[:, None], rtol=1e-5)
    first, second = model.maximum(time=[0, 0.4])
    assert first.value == 0
    assert_allclose([second.value, *second.point], [solution(X[3:4])[0], 0], atol=1e-7)


def test_times_are_checked(warmed):
    model = pickle.loads(pickle.dumps(warmed[0]))
    for ask, message in [
        (lambda: model.predict([[0.5]]), "each coordinate, then t"),
        (lambda: model.predict([[0.5, 1.1]]), "between 0 and the duration, 1; got 1.1"),
        (lambda: model.predict(pd.DataFrame({"t": [0.1], "x": [0.2]})), "read by position"),
        (lambda: model.predict_gradient([[0.5, 0]]), "has t = 0"),
        (model.mean, "needs time="),
        (model.maximum, "needs time="),
        (lambda: model.flux("x0_min", time=-1), "time must lie between"),
        (lambda: model.sample_exits([[0.5, 0.5]], 1), "TransientProblem"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
    model.set_params(outside="nan")
    assert_array_equal(model.predict([[0.5, 0], [1, 2], [0.5, -1]]), [0, np.nan, np.nan])
    with pytest.raises(ValueError, match="plain walks cannot take a TransientProblem"):
        model.set_params(variance_reduction=False).predict([[0.5, 0.5]])


def test_smooth_data_in_time_with_drift_and_a_varying_capacity():
    u = "sin(9 * t) * x**2 + exp(x)"
    source = "(1 + x) * 9 * cos(9 * t) * x**2 + (6 * x - 2) * sin(9 * t) + 2 * exp(x)"
    problem = TransientProblem(
        ROD, duration=2, capacity="1 + x", velocity=3, source=source, boundary=u, initial="exp(x)"
    )
    model = WoSEstimator().fit(problem)
    X = np.random.default_rng(0).random((50, 2)) * [1, 2]
    truth = np.sin(9 * X[:, 1]) * X[:, 0] ** 2 + np.exp(X[:, 0])
    assert_within_bars(model.predict(X, return_std=True), truth, 1e-4)
    assert_within_bars(model.mean(time=0, return_std=True), np.e - 1, 1e-6)


def test_a_brief_pulse_is_not_stepped_over():
    pulse = "exp(-((t - 0.61) / 1e-4) ** 2) / 1e-4"
    model = WoSEstimator().fit(TransientProblem(ROD, duration=1, source=pulse, boundary=Neumann()))
    assert_allclose(model.mean(time=[0.6, 1]), [0, np.sqrt(np.pi)], atol=1e-5)


def test_a_family_of_transients_has_time_before_its_parameters():
    def rod(k):
        return TransientProblem(ROD, duration=0.1, diffusivity=k, initial="sin(pi * x)")

    model = WoSEstimator().fit(ProblemFamily(rod, k=(1, 2)))
    assert model.n_features_in_ == 3
    assert_allclose(model.predict([[0.5, 0.1, 1.5]]), np.exp(-0.15 * np.pi**2))


@pytest.mark.parametrize("centre", [0.31, 0.63])
def test_a_faint_narrow_strip_of_a_function_is_not_missed(centre):
    problem = EllipticProblem.convection_diffusion(
        Box([0], [1]),
        boundary={"x0_min": 0, "x0_max": "insulated"},
        source=lambda X: 1 + X[:, 0] + 2 * (np.abs(X[:, 0] - centre) < 0.004),
        materials={"a": Material(Box([0], [0.2]), diffusivity=3)},
    )
    value, std = WoSEstimator().fit(problem).flux("x0_min", return_std=True)
    assert abs(value + 1.516) < 4 * std < 1e-8


def test_the_bar_holds_where_data_change_faster_than_any_step():
    rate = 1e5
    source = f"1 + sin(pi / 2 * {rate} * t**2)"
    problem = TransientProblem(Box([0], [1]), duration=1, source=source, boundary="insulated")
    times = np.linspace(0.3, 1, 2000)
    means, std = WoSEstimator().fit(problem).mean(time=times, return_std=True)
    exact = times + fresnel(rate**0.5 * times)[0] / rate**0.5
    assert np.abs((means - exact) / std).max() < 3
    assert std.max() < 0.05
