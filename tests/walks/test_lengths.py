"""Walks take long steps where a reflection is exact, and long walks are foreseen."""

import numpy as np
import pytest
from manufactured import assert_agrees
from walled_problems import SHAPES

from wossurrogate import EllipticProblem, ExitFunctional, Neumann, Robin, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.estimators import Solver
from wossurrogate.walks import Walker, walk_problem

posed = EllipticProblem.convection_diffusion


def plain(problem, x, n_walks):
    model = WoSEstimator(n_walks=n_walks, variance_reduction=False, random_state=0)
    return model.fit(problem).estimate([x])


def short_steps(problem, x):
    """The mean steps of walks that read the walls' data at points, as those with a control do."""
    walker = Walker(walk_problem(problem), "nothing", wall_need="points")
    walks = walker.run(walker.starts(np.array([x]), 0, 8192), np.array([1024]), 10**6)
    list(walks)
    return walks.steps.mean()


TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
# Each has a base, a top at the given height above it, and sides that are parallel to that height.
PRISMS = {
    "box": lambda: (Box([0, 0], [0.2, 1]), "x1_min", "x1_max", 1, [0.1, 0.7], 0.7),
    "turned polygon": lambda: (
        Polygon([(0, 0), (0.2, 0), (0.2, 1), (0, 1)] @ TURN, parts=["base", "a", "top", "a"]),
        *("base", "top", 1, [0.1, 0.7] @ TURN, 0.7),
    ),
    "joined boxes": lambda: (
        Box([0, 0, 0], [1, 0.2, 1]) | Box([0, 0, 0], [0.2, 1, 1]),
        *("x2_min", "x2_max", 1, [0.8, 0.1, 0.7], 0.7),
    ),
}


@pytest.mark.parametrize("name", PRISMS)
def test_long_steps_between_neumann_walls_are_exact(name):
    domain, base, top, height, x, z = PRISMS[name]()
    problem = posed(domain, source=2, boundary={base: 1, top: Neumann(3), "default": "insulated"})
    found = plain(problem, x, 10_000)
    assert_agrees(found.value, found.std, 1 + (3 + 2 * height) * z - z**2, 0.05)
    assert found.mean_steps[0] < short_steps(problem, x) * (0.8 if domain.dim == 3 else 0.25)


def test_long_steps_in_a_mesh():
    prism = SHAPES["prism"]()[0]
    problem = posed(prism, source=2, boundary={"base": 0, "rest": "insulated"})
    found = plain(problem, [0.9, 0.2, 0.7], 8192)
    assert_agrees(found.value, found.std, 0.49, 0.006)
    assert found.mean_steps[0] < 0.8 * short_steps(problem, [0.9, 0.2, 0.7])


def test_long_steps_stop_short_of_oblique_corners_and_round_holes():
    """Re z^(3/2) has no flux through two sides at 120°, nor x + a²x/r² through a circle."""

    def in_wedge(X):
        return ((X[:, 0] + 1j * X[:, 1]) ** 1.5).real

    def past_hole(X):
        return X[:, 0] * (1 + 0.04 / (X**2).sum(axis=1))

    wedge = Polygon([(-0.5, 0.75**0.5), (0, 0), (1, 0), (1, 1)], parts=[*"aabb"])
    plate = Box([-1, 0], [1, 1]) - Ball([0, 0], 0.2, name="hole")
    walls = {"hole": "insulated", "x1_min": "insulated", "default": past_hole}
    for problem, u, x in (
        (posed(wedge, boundary={"a": "insulated", "b": in_wedge}), in_wedge, [0.2, 0.0]),
        (posed(plate, boundary=walls), past_hole, [0.21, 0.0]),
    ):
        found = plain(problem, x, 30_000)
        assert_agrees(found.value, found.std, u(np.array([x])), 0.006)


def test_long_steps_with_a_clock():
    problem = ExitFunctional(
        Box([0], [1]), covariance=2, boundary=Neumann(1), terminal="(x - 0.5)**2", horizon=3
    )
    found = plain(problem, [0.9], 20_000)
    assert_agrees(found.value, found.std, 0.16 + 6, 0.02)
    assert found.mean_steps[0] < 100


def test_nafems_t4_as_a_polygon_runs_in_compiled_rounds():
    plate = Polygon([(0, 0), (0.6, 0), (0.6, 1), (0, 1)], parts=["hot", "cool", "cool", "left"])
    problem = posed(
        plate, diffusivity=52, boundary={"hot": 100, "left": "insulated", "cool": Robin(750)}
    )
    assert Solver(problem).walker.law.mirror is not None
    found = plain(problem, [0.6, 0.2], 100_000)
    assert_agrees(found.value, found.std, 18.2537565, 0.1)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"reaction": 0.1, "boundary": "insulated", "source": "x"}, "only killing"),
        ({"diffusivity": "5.5 + 4.5 * tanh((x - 0.5) / 1e-3)", "boundary": "x"}, "diffusivity"),
        ({"diffusivity": "1 + 30 * exp(-((x - 0.5) / 0.01)**2)", "boundary": "x"}, "diffusivity"),
    ],
)
def test_long_walks_are_foreseen_and_break_no_majorant(terms, cause):
    walker = Walker(walk_problem(posed(Box([0, 0], [1, 1]), **terms)), "nothing")
    forecast = walker.forecast(256)
    starts = walker.starts(walker.problem.domain.sample(256, 1), 0)
    walks = walker.run(starts, np.ones(256, np.int64), 10**7)
    list(walks)
    assert walks.steps.mean() > 2000
    assert 1 / 3 < forecast.steps / walks.steps.mean() < 3
    assert cause in forecast.cause
