"""Fluxes and means against closed forms, and against the balance that they must obey."""

import numpy as np
import pytest
from manufactured import assert_agrees
from walled_problems import SHAPES, Wave, outward_normals

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    GaussianSource,
    Neumann,
    PointSource,
    RegionSource,
    Robin,
    WoSEstimator,
)
from wossurrogate.domains import Ball, Box

poisson = EllipticProblem.poisson


def fitted(problem, n_walks=1024, **settings):
    return WoSEstimator(n_walks=n_walks, random_state=0, **settings).fit(problem)


def assert_total(total, truth, largest_std):
    assert_agrees([total[0]], [total[1]], truth, largest_std)


def test_an_eccentric_pipe():
    pipe = Ball([0, 0], 1, name="outer") - Ball([0.4, 0], 0.3, name="inner")
    model = fitted(poisson(pipe, boundary={"outer": 0, "inner": 1}))
    for part, sign in (("outer", -1), ("inner", 1)):
        assert_total(model.flux(part, return_std=True), sign * 2 * np.pi / np.arccosh(1.55), 1e-4)
    assert model.mean("inner") == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    ("variance_reduction", "n_walks", "error"), [(True, 1024, 1e-5), (False, 2**19, 8e-3)]
)
def test_parts_that_meet(variance_reduction, n_walks, error):
    model = fitted(
        poisson(Box([0, 0], [2, 1]), source=1), n_walks, variance_reduction=variance_reduction
    )
    assert_total(model.flux("x0_min", return_std=True), -0.2704154070, error)
    assert_total(model.mean(return_std=True), 0.1143408386 / 2, error / 40)


@pytest.mark.parametrize(
    "name", ["interval", "box 6-d", "simplex", "prism", "merged boxes", "union"]
)
def test_every_term(name):
    """The truth is a mean over uniform points, and its own error is counted."""
    domain, (part,), _ = SHAPES[name]()
    u, wall = (
        Wave(domain.dim),
        domain.parts[1 if name in ("prism", "interval") else 2 - (name == "union")],
    )
    problem = u.problem(domain, [part], 3, killing=3)
    model = fitted(problem, 256, variance_reduction=name in ("interval", "simplex"))

    def check(total, samples, size=1.0):
        noise = size * samples.std() / len(samples) ** 0.5
        assert_total((total[0], np.hypot(total[1], noise) + 1e-8), size * samples.mean(), 5 * size)

    check(model.mean(return_std=True), u(domain.sample(20_000, 0)))
    for each in (part, wall):
        X = domain.sample_boundary(1000, 0, part=each)
        conormals = outward_normals(domain, X) @ problem.covariance / 2
        check(model.flux(each, True), (conormals * u.gradient(X)).sum(axis=1), domain.area(each))
    check(model.mean(wall, return_std=True), u(X))


def test_a_source_in_a_layer_thinner_than_the_difference():
    problem = poisson(Box([0], [1]), source="exp(-x / 0.004) / 0.004")
    model = fitted(problem, 20_000, variance_reduction=False)
    assert_total(model.flux("x0_min", return_std=True), -0.996, 0.15)


def test_a_reacting_coat_thinner_than_the_difference():
    problem = EllipticProblem.convection_diffusion(
        Box([0], [1]), reaction="where(x < 0.002, 400, 0)", boundary={"x0_min": 1, "x0_max": 0}
    )
    model = fitted(problem, 2**18, variance_reduction=False)
    assert_total(model.flux("x0_min", return_std=True), 1.79787, 0.25)


def test_the_flux_just_after_a_value_has_changed():
    problem = ExitFunctional(Box([0], [5]), sigma=1, boundary="where(t < 1e-4, 1, 0)", horizon=1)
    model = fitted(problem, 8192, variance_reduction=False)
    assert_total(model.flux("x0_min", return_std=True), (2e-4 * np.pi) ** -0.5, 4)


@pytest.mark.parametrize(("variance_reduction", "error"), [(True, 1e-6), (False, 0.03)])
def test_the_flux_through_a_lone_value_comes_from_the_walls(variance_reduction, error):
    walls = {"x0_min": 1, "x0_max": Robin(1, flux=3), "default": "insulated"}
    problem = EllipticProblem.convection_diffusion(
        Box([0, 0], [1, 0.5]), diffusivity="1 + x", boundary=walls
    )
    model = fitted(problem, 256, variance_reduction=variance_reduction)
    assert_total(model.flux("x0_min", return_std=True), -1 / (1 + np.log(2)), error)


@pytest.mark.parametrize("width", [1e-3, 1e-4])
def test_totals_find_a_spot_that_the_survey_found(width):
    """At the larger width, the fit of a control meets values that dwarf all of its pilot's."""
    spot = f"exp(-((y - 0.37)**2 + (z - 0.61)**2) / {width**2}) / {np.pi * width**2}"
    cube, rest = Box([0, 0, 0], [1, 1, 1]), {"default": "insulated"}
    model = fitted(poisson(cube, boundary={"x0_max": spot} | rest))
    assert_total(model.mean("x0_max", return_std=True), 1, 1e-5)
    model = fitted(poisson(cube, boundary={"x0_max": Neumann(spot), "x0_min": 0} | rest), 16)
    assert_total(model.flux("x0_min", return_std=True), -1, 1e-5)


def test_tol_and_the_heat_balance():
    problem = poisson(
        Box([0, 0], [1, 1], name="all"), boundary={"x0_min": Neumann(3), "all": Robin(4, 20)}
    )
    model = fitted(problem, 64, tol=0.1, variance_reduction=False)
    assert model.flux("x0_min") == pytest.approx(3, rel=1e-14)
    assert_total(model.set_params(tol=3).flux("all", return_std=True), 0, 4)
    assert 0.05 < model.set_params(tol=0.1).mean("x0_min", return_std=True)[1] < 0.13


@pytest.mark.parametrize("dim", [2, 3])
def test_an_infinite_flux_is_refused_with_the_place(dim):
    model = fitted(poisson(Box([0] * dim, [1] * dim), boundary={"x0_max": 1, "default": 0}), 16)
    with pytest.raises(ValueError, match=r"infinite.*jumps from 1 to 0 at \[1\.0, "):
        model.flux("x0_max")
    assert np.isfinite(model.flux("x0_min"))
    with pytest.raises(ValueError, match=r"got 'left'. The choices are"):
        model.flux("left")


@pytest.mark.parametrize("variance_reduction", [True, False])
@pytest.mark.parametrize(
    "source",
    [
        PointSource([0.37, 0.52]),
        GaussianSource([0.37, 0.52], 1e-3),
        RegionSource(Box([0.37, 0.52], [0.372, 0.521])),
    ],
    ids=lambda source: type(source).__name__,
)
def test_the_mean_of_a_source_that_hardly_spreads(source, variance_reduction):
    square = Box([0, 0], [1, 1])
    killed = EllipticProblem.convection_diffusion(
        square, diffusivity=1e-9, reaction=0.1, source=source
    )
    brief = ExitFunctional(square, sigma=1e-4, horizon=2, source=source)
    for problem, truth in ((killed, 10), (brief, 2)):
        model = fitted(problem, variance_reduction=variance_reduction)
        assert_total(model.mean(return_std=True), truth, 2e-3 * truth)


def test_the_mean_of_a_plume_along_an_insulated_wall():
    """Half of its potential lies beyond the wall, and the walks must bring that back."""
    problem = EllipticProblem.convection_diffusion(
        Box([0, 0], [1, 1]),
        diffusivity=1e-5,
        velocity=[0.01, 0],
        reaction=0.5,
        source=PointSource([0.3, 1e-4]),
        boundary={"x1_min": "insulated", "default": 0},
    )
    assert_total(fitted(problem, variance_reduction=False).mean(return_std=True), 2, 0.15)
