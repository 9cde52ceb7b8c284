"""Walks between walls reproduce known solutions, and their bias has the stated order."""

import numpy as np
import pytest
from manufactured import assert_agrees
from walled_problems import SHAPES, Wave

from wossurrogate import EllipticProblem, ExitFunctional, Neumann, PointSource, Robin, WoSEstimator
from wossurrogate.domains import Ball, Box, Frame, Polygon
from wossurrogate.estimators import Solver

poisson = EllipticProblem.poisson


def plain(problem, n_walks, **settings):
    settings = {"variance_reduction": False, "random_state": 0} | settings
    return WoSEstimator(n_walks=n_walks, **settings).fit(problem)


def with_ratio(problem, x, ratio, n_walks):
    """The mean and standard error of plain walks whose steps beside walls are `ratio` times ℓ."""
    solver = Solver(problem)
    starts = solver.walker.starts(np.array([x], float), 0)
    starts["step_ratio"][:] = starts["final_ratio"][:] = ratio
    solver.walker.law.measure(starts)
    payoffs = solver.payoffs(solver.walker.run(starts, np.array([n_walks]), 10**6))
    return payoffs.mean(keepdims=True), payoffs.std(keepdims=True) / n_walks**0.5


@pytest.mark.parametrize("name", SHAPES)
def test_every_term_on_every_shape(name):
    domain, values, x = SHAPES[name]()
    # With fewer walks, the simplex's far corners make most of its error bar.
    u, n_walks = Wave(domain.dim), {"distance function": 128, "simplex": 2048}.get(name, 512)
    problem = u.problem(domain, values, "2 + 4 * x0**2", killing=6)
    assert_agrees(*plain(problem, n_walks).predict([x], return_std=True), u([x]), 2 / n_walks**0.5)


@pytest.mark.parametrize("name", SHAPES)
def test_reflected_moves_stay_inside_and_keep_their_length(name):
    domain, rng = SHAPES[name]()[0], np.random.default_rng(0)
    frame = Frame(np.zeros(domain.dim))
    starts = frame.to_lanes(domain.sample(500, rng))
    moves = rng.normal(0, 0.03 if name == "distance function" else 0.4, starts.shape)
    ends, rays, legs = np.empty(starts.shape), np.arange(500), np.zeros(500)
    for contacts in domain.surface(frame).reflect(starts, moves, ends, rays):
        assert domain.distance(contacts.points.T).max() < 1e-6
        legs[contacts.rays] += np.linalg.norm(contacts.points - starts[:, contacts.rays], axis=0)
        starts = starts.copy()
        starts[:, contacts.rays] = contacts.points
    assert legs.any()
    assert domain.contains(ends.T).all()
    lengths = legs + np.linalg.norm(ends - starts, axis=0)
    np.testing.assert_allclose(lengths, np.linalg.norm(moves, axis=0), atol=1e-9)


@pytest.mark.parametrize("name", ["box", "ellipsoid", "polygon", "hole"])
def test_values_and_gradients_on_walls_with_a_control(name):
    domain, values, _ = SHAPES[name]()
    u = Wave(domain.dim)
    X = domain.sample_boundary(3, 0, part=domain.parts[-1 if name != "polygon" else 0])
    model = WoSEstimator(n_walks=256, random_state=0).fit(u.problem(domain, values, 2, killing=3))
    assert_agrees(*model.predict(X, return_std=True), u(X), 1e-3)
    assert_agrees(*model.predict_gradient(X, return_std=True), u.gradient(X), 3e-2)


def test_plain_gradients_on_a_wall():
    rod = poisson(Box([0], [1]), boundary={"x0_min": 0, "x0_max": Robin(1, flux=2)})
    assert_agrees(*plain(rod, 30_000).predict_gradient([[1], [0.99]], return_std=True), 1, 0.2)


def test_the_bias_falls_as_the_square_of_the_step_ratio():
    problem = EllipticProblem(
        Box([-1], [1]), covariance=2, killing=16, boundary=Neumann(4 * np.sinh(4))
    )
    errors = []
    for ratio in (0.6, 0.3):
        (value,), (std,) = with_ratio(problem, [1], ratio, 400_000)
        errors.append(value - np.cosh(4))
        assert std < 0.1 * abs(errors[-1])
    assert 3 < errors[0] / errors[1] < 5.2


@pytest.mark.parametrize(
    ("wall", "terms", "truth"),
    [
        (Robin(2), {}, 0.999 / 3),
        ("insulated", {"velocity": [1]}, (np.e - 1.001) / 1.001),
        ("insulated", {"diffusivity": "exp(-x)"}, np.e - 1.001),
    ],
)
def test_a_source_in_a_skin_under_a_wall_has_no_bias_of_first_order(wall, terms, truth):
    problem = EllipticProblem.convection_diffusion(
        Box([0], [1]),
        source="1000 * exp(-1000 * x)",
        boundary={"x0_min": wall, "x0_max": 0},
        **terms,
    )
    assert_agrees(*with_ratio(problem, [0], 0.2, 250_000), truth, 0.012 * truth)


def test_a_thin_reacting_coat_on_a_wall():
    problem = EllipticProblem.convection_diffusion(
        Box([0], [1]),
        reaction="where(x < 0.002, 100, 0)",
        boundary={"x0_min": "insulated", "x0_max": 1},
    )
    truth = 1 / (np.cosh(0.02) + 9.98 * np.sinh(0.02))
    assert_agrees(*plain(problem, 512).predict([[0]], return_std=True), truth, 0.02)


def test_no_walk_tunnels_through_a_slot():
    walls = {"x0_min": 0, "x0_max": 1, "default": "insulated"}
    for top in (1, 2):  # Merged into one shape, and not.
        problem = poisson(Box([0, 0], [1, 1]) - Box([0.49, 0.2], [0.51, top]), boundary=walls)
        assert_agrees(
            *plain(problem, 2048).predict([[0.45, 0.9]], return_std=True), 0.04701288, 6e-3
        )


def test_a_reentrant_corner():
    def u(X):
        angles = np.arctan2(X[:, 1], X[:, 0]) % (2 * np.pi)
        return np.hypot(*X.T) ** (2 / 3) * np.cos(2 / 3 * angles)

    outline = [(0, -1), (0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1)]
    domain = Polygon(outline, parts=["notch"] * 2 + ["outer"] * 4)
    model = plain(poisson(domain, boundary={"notch": "insulated", "outer": u}), 30_000)
    X = np.array([[0.03, 0.0]])
    assert_agrees(*model.predict(X, return_std=True), u(X), 5e-3)
    with pytest.raises(ValueError, match="re-entrant edge"):
        model.predict_gradient([[0, 0]])


def test_nafems_t4_to_seven_digits():
    walls = {"x1_min": 100, "x0_min": "insulated", "default": Robin(750)}
    plate = EllipticProblem.convection_diffusion(
        Box([0, 0], [0.6, 1]), diffusivity=52, boundary=walls
    )
    model = WoSEstimator(n_walks=1024, random_state=0).fit(plate)
    values, std = model.predict([[0.6, 0.2], [0.3, 0.5], [0.6, 0]], return_std=True)
    np.testing.assert_allclose(values, [18.2537565, 28.3199597, 100], rtol=2e-7)
    assert std[2] == 0 < std[0] < 3e-6
    np.testing.assert_allclose(model.flux("x1_min"), 10287.949, rtol=1e-5)


@pytest.mark.parametrize("variance_reduction", [False, True])
@pytest.mark.parametrize("source", [1.5, "1.5 + 0 * t * x"])
def test_timed_walks(source, variance_reduction):
    """u(s, x) = e^{-s/2} cos x + 3 solves ∂u/∂s + ½u″ − u/2 + 1.5 = −e^{-s/2} 3cos x/2."""
    rate = 0.5 + 0.5  # Of the mode cos x, under ½u″ and the killing.
    mode = f"exp({rate} * (t - 0.8))"
    walls = {
        "x0_min": "insulated",
        "x0_max": Robin(2, f"3 + {mode} * cos(1)", f"-{mode} * sin(1) / 2"),
    }
    problem = ExitFunctional(
        Box([0], [1]),
        boundary=walls,
        killing=0.5,
        source=source,
        horizon=0.8,
        terminal="3 + cos(x)",
    )
    X = np.array([[0.0], [0.9]])
    model = plain(problem, 4096, variance_reduction=variance_reduction)
    assert_agrees(*model.predict(X, return_std=True), 3 + np.exp(-0.8) * np.cos(X[:, 0]), 0.03)


@pytest.mark.parametrize(
    ("wall", "truth", "largest_std"),
    [
        (Neumann("where(t < 1e-4, 1, 0)"), 0.01595769, 1e-3),
        (Robin("where(t < 1e-4, 3, 0)", 1), 0.04612891, 3e-3),
    ],
)
def test_a_pulse_on_a_wall_just_after_the_start(wall, truth, largest_std):
    """The truths are a half-line's."""
    problem = ExitFunctional(Box([0], [5]), sigma=1, boundary=wall, horizon=1)
    assert_agrees(*plain(problem, 4096).predict([[0]], return_std=True), truth, largest_std)


@pytest.mark.filterwarnings("ignore:.*too narrow")
def test_a_flash_at_the_horizon_is_not_paid_for_a_whole_step():
    flash = Neumann("where(t > 0.9999, 1e4, 0)")
    model = plain(ExitFunctional(Box([0], [1]), sigma=1, boundary=flash, horizon=1), 16384)
    assert model.mean() == pytest.approx(2, abs=0.6)  # Four times its scatter over seeds.


def test_timed_walks_in_a_ball_with_no_horizon():
    """The discounted time in a ball with a Robin wall, with t in the data to keep the clock."""
    problem = ExitFunctional(Ball([0, 0, 0], 1), boundary=Robin(1, "0 * t"), source="1 + 0 * t")
    assert_agrees(*plain(problem, 2048).predict([[0, 0, 0.5]], return_std=True), 0.25 + 1 / 3, 0.01)


@pytest.mark.parametrize("variance_reduction", [False, True])
def test_a_point_source_between_walls(variance_reduction):
    problem = poisson(
        Ball([0, 0, 0], 1), source=PointSource([0, 0, 0], 4 * np.pi), boundary=Robin(2)
    )
    model = plain(problem, 1024, variance_reduction=variance_reduction)
    assert_agrees(*model.predict([[0.5, 0, 0]], return_std=True), 1.5, 0.02)
