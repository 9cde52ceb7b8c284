"""Particular solutions, and the polynomials that stand for a source."""

import numpy as np
import pytest
from manufactured import assert_agrees

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.controls._rows import Boundary
from wossurrogate.controls._sources import particular_solutions
from wossurrogate.controls._stages import Budget, Effort, StoppingRule
from wossurrogate.domains import Ball, Box
from wossurrogate.problems import prepare
from wossurrogate.walks import Walker, walk_problem

BOX = Box([1, -2, 0], [3, -1, 1.5])
SIGMA = [[1, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0.4, 1.2]]


def particular_controls(problem):
    walker = Walker(walk_problem(problem), "points")
    budget = Budget(walker, Effort(1e6, 30, False, np.inf), StoppingRule())
    return particular_solutions(
        Boundary(prepare(problem), walker, np.random.default_rng(0)), budget
    )


def implied_source(problem, control, X, step=1e-5):
    """r v − b·∇v − ½ tr(σσᵀD²v), by differences of the gradient."""
    total = problem.killing * control(X) - control.gradient(X) @ problem.drift
    for shift, row in zip(step * np.eye(X.shape[1]), problem.covariance, strict=True):
        total -= (control.gradient(X + shift) - control.gradient(X - shift)) @ row / (4 * step)
    return total


@pytest.mark.parametrize("source", [2.5, "x*y**2 - sqrt(2)*(z - pi)/3 + -x"])
@pytest.mark.parametrize("speed", [0, 1e-8, 0.7, 1e4])
@pytest.mark.parametrize("killing", [0, 1e-10, 1, 1e6])
def test_a_polynomial_source_is_covered_by_a_small_solution(source, speed, killing):
    drift = speed * np.array([0.6, -0.7, 0.2])
    problem = EllipticProblem(BOX, source=source, sigma=SIGMA, drift=drift, killing=killing)
    (control,) = particular_controls(problem)
    X = BOX.sample(50, random_state=1)
    wanted = problem.data.source(X)
    assert control.covers_source
    assert control.source is None
    np.testing.assert_allclose(implied_source(problem, control, X), wanted, atol=1e-7)
    # f/r solves a constant source too, but would cancel ten digits at r = 1e-10.
    assert np.abs(control(X)).max() < 30 * np.abs(wanted).max() / max(1, speed, killing)


@pytest.mark.parametrize("source", ["abs(x - 2)", "x**0.5", "1/x", "2**x", "x**-1", "x*(y > -1.5)"])
def test_other_formulas_are_only_modelled(source):
    problem = EllipticProblem(BOX, source=source, sigma=SIGMA, drift=[0.1, 0, 0], killing=0.2)
    X = BOX.sample(50, random_state=1)
    controls = list(particular_controls(problem))
    assert controls
    for control in controls:
        assert not control.covers_source
        np.testing.assert_allclose(
            implied_source(problem, control, X), control.source(X), atol=1e-6
        )


def test_a_long_formula_is_expanded_without_recursing_too_deep():
    problem = EllipticProblem(BOX, source=" + ".join(["x"] * 1500))
    control, X = next(particular_controls(problem)), BOX.sample(5, random_state=0)
    np.testing.assert_allclose(implied_source(problem, control, X), 1500 * X[:, 0], rtol=1e-7)


def test_a_bump_that_the_probes_miss_still_counts():
    radius, height = 0.01, 1e3

    def source(X):
        return 4 + height * (np.hypot(X[:, 0], X[:, 1]) < radius)

    estimator = WoSEstimator(n_walks=2**17, random_state=1)
    estimator.fit(EllipticProblem.poisson(Ball([0, 0], 1), source=source))
    control = estimator._fitted_method.engine.solver.control
    assert control.source(np.zeros((1, 2))) == pytest.approx(4)
    from_bump = height * radius**2 * (0.25 - np.log(radius) / 2)
    value, std = estimator.predict([[0, 0]], return_std=True)
    assert_agrees(value, std, 1 + from_bump, largest_std=from_bump / 8)
