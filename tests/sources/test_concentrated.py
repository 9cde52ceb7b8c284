"""Problems with point, Gaussian and region sources, against series and closed forms."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain
from scipy.special import k0, ndtr

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    GaussianSource,
    PointSource,
    RegionSource,
    WoSEstimator,
    load_problem,
)
from wossurrogate.domains import Ball, Box, Polygon

flow, SQUARE = EllipticProblem.convection_diffusion, Box([0, 0], [1, 1])
TRIANGLE = Polygon([(0.2, 0.2), (0.4, 0.2), (0.2, 0.5)])
# Each problem, a point, u there by series, and the relative error that the defaults reach.
REFERENCES = {
    "point": (
        flow(
            SQUARE,
            diffusivity=[1, 0.25],
            velocity=[3, 1],
            reaction=2,
            source=PointSource([0.3, 0.4]),
        ),
        [0.7, 0.6],
        0.1425332316,
        1e-8,
    ),
    "ball": (
        flow(Ball([0, 0, 0], 1), source=RegionSource(Ball([0.4, 0, 0], 0.2))),
        [0.5, 0, 0],
        0.4476232775,
        1e-7,
    ),
    "box in 6-d": (
        flow(
            Box([0] * 6, 1),
            velocity=[2, 0, 0, 0, 0, 0],
            reaction=1,
            source=RegionSource(Box([0.4] * 6, 0.6)),
        ),
        [0.7] + [0.5] * 5,
        4.531849104,
        1e-4,
    ),
    "triangle": (flow(SQUARE, source=RegionSource(TRIANGLE)), [0.7, 0.6], 0.03610005487, 1e-5),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values_with_and_without_a_control(name):
    problem, x, truth, accuracy = REFERENCES[name]
    u, std = WoSEstimator(random_state=0).fit(problem).predict([x], return_std=True)
    assert_agrees(u, np.hypot(std, 2e-10 * truth), truth, accuracy * truth)
    assert_agrees(*plain(problem).predict([x], return_std=True), truth, 0.03 * truth)


def in_disc(X, position):
    """Green's function of the unit disc, and its gradient."""
    offsets = X - position, X - position / (position @ position)
    near, far = ((each**2).sum(axis=1, keepdims=True) for each in offsets)
    values = np.log(far * (position @ position) / near)[:, 0] / (4 * np.pi)
    return values, (offsets[1] / far - offsets[0] / near) / (2 * np.pi)


@pytest.mark.parametrize("reduced", [True, False])
def test_a_list_is_summed_and_a_source_may_lie_beside_the_boundary(reduced):
    places, disc = np.array([[0.2, 0.1], [0, -0.999]]), Ball([0, 0], 1)
    sources = [GaussianSource(places[0], 0.01, 2), 1, PointSource(places[1], -500), "3"]
    model = WoSEstimator(n_walks=1024, variance_reduction=reduced, random_state=0)
    model.fit(flow(disc, source=sources))
    X = np.array([[0.5, 0.5], [-0.3, -0.8], [0.0, -0.9]])
    first, second = (in_disc(X, place) for place in places)
    values = 2 * first[0] - 500 * second[0] + 1 - (X**2).sum(axis=1)
    assert_agrees(*model.predict(X, return_std=True), values, 1e-6 if reduced else 0.05)
    slopes = 2 * first[1] - 500 * second[1] - 2 * X
    assert_agrees(*model.predict_gradient(X, return_std=True), slopes, 1e-4 if reduced else 1)


@pytest.mark.parametrize("reduced", [True, False])
def test_insulated_shores_mirror_a_source(reduced):
    problem = flow(SQUARE, reaction=4, boundary="insulated", source=PointSource([0.3, 0.01]))
    X, shifts = np.array([[0.7, 0.9], [0.5, 0.0]]), 2.0 * np.arange(-9, 10)
    across, up = (np.append(shifts + each, shifts - each) for each in (0.3, 0.01))
    truth = [k0(2 * np.hypot(x - across, y - up[:, None])).sum() / (2 * np.pi) for x, y in X]
    model = WoSEstimator(n_walks=512, variance_reduction=reduced, random_state=0).fit(problem)
    assert_agrees(*model.predict(X, return_std=True), truth, 0.02)


def test_what_reaches_past_the_boundary_is_lost():
    rod, x = Box([0], [1]), np.array([0.25, 0.7])
    model = WoSEstimator(random_state=0)
    half = model.fit(flow(rod, source=RegionSource(Box([-0.5], [0.5]), 4))).predict(x[:, None])
    np.testing.assert_allclose(half, [1.5 * 0.25 - 2 * 0.25**2, 0.5 * 0.3], rtol=1e-9)
    tail = model.fit(flow(rod, source=GaussianSource([0], 0.02))).predict(x[:, None])
    np.testing.assert_allclose(tail, 0.02 / np.sqrt(2 * np.pi) * (1 - x), rtol=1e-8)


def test_a_region_with_no_formula_is_sampled():
    problem, x, truth, _ = REFERENCES["ball"]
    region = Ball([0.4, 0, 0], 0.2) & Ball([0, 0, 0], 0.9)
    model = WoSEstimator(random_state=0).fit(flow(problem.domain, source=RegionSource(region)))
    u, std = model.predict([x, [-0.3, 0.4, 0]], return_std=True)
    assert_agrees(u, std, [truth, 0.02836649343], [0.003, 3e-4])


def test_a_source_that_is_on_until_a_horizon():
    problem = ExitFunctional(Box([0], [np.inf]), source=PointSource([0.5]), horizon=2)

    def spread(distance):  # ∫₀² of the heat kernel.
        z = distance / np.sqrt(2)
        return 2 * np.sqrt(2) * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))

    u, std = plain(problem).predict([[0.8]], return_std=True)
    assert_agrees(u, std, spread(0.3) - spread(1.3), 0.01)


def test_the_source_itself_is_refused_or_nan():
    model = WoSEstimator(n_walks=16).fit(flow(SQUARE, source=PointSource([0.3, 0.5])))
    grid = np.column_stack([np.linspace(0.1, 0.9, 9), np.full(9, 0.5)])
    with pytest.raises(ValueError, match=r"Row 2 .* is on PointSource.* is infinite"):
        model.predict(grid)
    assert list(np.flatnonzero(np.isnan(model.set_params(outside="nan").predict(grid)))) == [2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PointSource([2, 0.5]), "is outside the domain"),
        (lambda: PointSource([1, 0.5]), "is on the boundary"),
        (lambda: [1, PointSource([0.5])], r"source\[1\] .* is 1-d"),
        (lambda: GaussianSource([3, 0.5], 0.1), "widths outside"),
        (lambda: GaussianSource([0.5, 0.5], 0), "width must be greater than 0"),
        (lambda: RegionSource(Ball([3, 3], 1)), "lies outside"),
        (lambda: RegionSource(~Ball([3, 3], 1)), "bounded region"),
        (lambda: PointSource([[0.5, 0.5], [0.2, 0.2]]), "give a list of them"),
    ],
)
def test_bad_sources(make, message):
    with pytest.raises(ValueError, match=message):
        flow(SQUARE, source=make())


def test_files_and_pickles_keep_the_sources(tmp_path):
    (tmp_path / "chips.toml").write_text(
        """domain = {shape = "box", lower = [0, 0], upper = [1, 1]}
        equation.form = "poisson"
        equation.source = [
            "x", {position = [0.3, 0.4], strength = 2}, {position = [0.6, 0.6], width = 0.1},
            {region = {shape = "ball", center = [0.5, 0.2], radius = 0.1}, strength = 5},
        ]"""
    )
    problem = load_problem(tmp_path / "chips.toml")
    sources = PointSource([0.3, 0.4], 2), GaussianSource([0.6, 0.6], 0.1)
    assert repr(problem.source) == repr(("x", *sources, RegionSource(Ball([0.5, 0.2], 0.1), 5)))
    model = WoSEstimator(n_walks=64, random_state=0).fit(problem)
    assert pickle.loads(pickle.dumps(model)).predict([[0.5, 0.5]]) == model.predict([[0.5, 0.5]])
