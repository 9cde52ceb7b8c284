import numpy as np
import pytest
from manufactured import assert_agrees, assert_solves, plain
from shape_checks import block, norms
from surfaces import box, revolved, rotation

from wossurrogate import EllipticProblem, ExitFunctional
from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope, SignedDistance


def simplex(dim):
    return Polytope(np.vstack([-np.eye(dim), np.ones(dim)]), np.append(np.zeros(dim), 1))


def torus(X):
    return np.hypot(np.hypot(X[:, 0], X[:, 1]) - 1, X[:, 2]) - 0.5


def cube_mesh():
    return Mesh(*box())


DOMAINS = {
    "interval": lambda: Box(0, 2),
    "box": lambda: Box([0, 0, 0], [1, 2, 1]),
    "10-d box": lambda: Box(0, np.ones(10)),
    "tiny ball": lambda: Ball([0, 0], 1e-6),
    "10-d ball": lambda: Ball(np.ones(10), 1e6),
    "simplex": lambda: simplex(3),
    "10-d simplex": lambda: simplex(10),
    "torus": lambda: SignedDistance(torus, [-1.5, -1.5, -0.5], [1.5, 1.5, 0.5]),
    "half distance": lambda: SignedDistance(lambda X: (norms(X) - 1) / 2, [-1, -1], [1, 1]),
    "far plate": lambda: Box([5e6, 5e6], [5e6 + 100, 5e6 + 60]) - Ball([5e6 + 90, 5e6 + 30], 20),
    "lens": lambda: Ball([0, 0, 0], 1) & Ball([1, 0, 0], 1),
    "touching balls": lambda: Ball([0, 0], 1) | Ball([2, 0], 1),
    "mixed": lambda: (
        (Box([0, 0], [1, 1]) | Ball([1, 1], 0.5)) - (simplex(2) & Ball([0.5, 0.5], 0.3))
    ),
    "flush boxes": lambda: Box(0, [1, 1, 1]) | Box([1, 0, 0], [2, 0.5, 0.5]),
    "drilled mesh": lambda: (
        (cube_mesh() | Ball([1, 1, 1], 0.6)) - block([-1, 0.2, 0.2], [2, 0.5, 0.5])
    ),
    "house": lambda: Box([0, 0], [2, 1]) | Polygon([[0, 1], [2, 1], [1, 2]]),
}


@pytest.mark.parametrize("kind", DOMAINS)
def test_manufactured_solution(kind):
    assert_solves(DOMAINS[kind](), n_points=6, n_walks=2048)


def test_a_ball_under_an_axis_ratio_of_1000():
    sigma = rotation(2) * [1, 1e-3]
    problem = EllipticProblem(Ball([0, 0], 1), source=1, sigma=sigma)
    X = np.array([[0, 0], [0.3, 0.5], *(0.999 * rotation(2).T)])
    result = plain(problem, n_walks=2048).estimate(X)
    assert_agrees(result.value, result.std, (1 - norms(X) ** 2) / np.sum(sigma**2), 0.03)
    assert result.mean_steps.max() < 100


@pytest.mark.parametrize(
    "build",
    [
        cube_mesh,
        lambda: Box(0, [1, 1, 1]),
        lambda: Polytope(np.vstack([np.eye(3), -np.eye(3)]), [1, 1, 1, 0, 0, 0]),
        lambda: SignedDistance(lambda X: np.abs(X - 0.5).max(axis=1) - 0.5, 0, [1, 1, 1]),
        lambda: Box(0, [1, 1, 0.5]) | Box([0, 0, 0.5], 1),
        lambda: cube_mesh() & Ball([0, 0, 0], 2),
    ],
)
def test_every_cube_has_the_same_torsion(build):
    estimator = plain(EllipticProblem.poisson(build(), source=1), n_walks=20_000)
    assert_agrees(*estimator.predict([[0.5] * 3], return_std=True), 0.05621282982943536, 2.5e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]),
        lambda: Box([0, 0], [2, 2]) - Box([1, 1], [2, 2]),
        lambda: Box([0, 0], [2, 2]) - Box([1, 1], [3, 3]),
        lambda: Box([0, 0], [2, 1]) | Box([0, 1], [1, 2]),
        lambda: Box([0, 0], [2, 1]) | Polygon([(0, 1), (1, 1), (1, 2), (0, 2)]),
        lambda: Box([0, 0], [2, 1]) | block([0, 1 - 1e-5], [1, 2]),
    ],
)
def test_every_l_shape_gives_the_value_of_gopal_and_trefethen(build):
    estimator = plain(EllipticProblem.poisson(build(), boundary="x**2"), n_walks=100_000)
    assert_agrees(*estimator.predict([[0.99, 0.99]], return_std=True), 1.0267919261073, 1.5e-3)


def test_the_committor_by_part():
    shell = Ball(np.zeros(10), 2, name="product") - Ball(np.zeros(10), 1, name="reactant")
    problem = EllipticProblem(shell, boundary={"reactant": 0, "product": 1})
    radii = np.array([1.02, 1.1, 1.3])
    value, std = plain(problem).predict(np.outer(radii, np.eye(10)[3]), return_std=True)
    assert_agrees(value, std, (1 - radii**-8) / (1 - 2.0**-8), 0.01)


def test_values_by_part_for_a_functional():
    """x² - t is a martingale, and is written out for the faces x = 0 and x = 1."""
    boundary = {"patch_0": "-t", "patch_5": lambda t, X: 1 - t, "default": "x**2 - t"}
    X = np.array([[0.2, 0.5, 0.5], [0.7, 0.4, 0.6]])
    estimator = plain(ExitFunctional(cube_mesh(), boundary=boundary), n_walks=8192)
    assert_agrees(*estimator.predict(X, return_std=True), X[:, 0] ** 2, 0.005)


def test_a_bore_gets_its_own_value():
    pipe = Mesh(*revolved([(1, -20), (2, -20), (2, 20), (1, 20)], 400))
    problem = EllipticProblem(pipe, boundary={"patch_1": 100, "default": 0})
    radii = np.array([1.1, 1.5, 1.9])
    value, std = plain(problem).predict(np.outer(radii, [0.6, 0.8, 0]), return_std=True)
    assert_agrees(value, std, 100 * np.log2(2 / radii), 1)


def test_values_by_part_in_merged_boxes():
    domain = Box([0, 0], [1, 1]) | Box([1, 0], [2, 1], name="right")
    boundary = {"x0_min": 1, "right.x0_max": 1, "default": 0}
    estimator = plain(EllipticProblem.poisson(domain, boundary=boundary), n_walks=20_000)
    assert_agrees(*estimator.predict([[1, 0.5]], return_std=True), 0.1097697994142071, 3e-3)
