"""Trains as networks, and as the surrogate above 3-d."""

import numpy as np
import pytest
from cubes import survivals

from benchmarks.ordinary.many_dimensions import Operator, largest_error, products
from wossurrogate import EllipticProblem, ExitFunctional, SurrogateRegressor, WoSEstimator
from wossurrogate.controls import solve_as_train
from wossurrogate.domains import Ball, Box
from wossurrogate.problems import prepare
from wossurrogate.trains import Axis, Train, train_network


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_a_network_meets_its_tolerance(tolerance):
    rng = np.random.default_rng(0)
    axes = tuple(Axis.on(np.linspace(-1, 2, cells + 1)) for cells in (1, 3, 2, 1))
    shapes = zip([1, 2, 3, 2], [axis.size for axis in axes], [2, 3, 2, 1], strict=True)
    train = Train(axes, tuple(rng.normal(size=shape) for shape in shapes))
    sample, fresh = np.clip(rng.uniform(-1.5, 2.5, (2, 4, 3000)), -1, 2)
    error = np.abs(train_network(train, sample, tolerance)(fresh.T) - train(fresh)).max()
    assert tolerance / 100 < error < 2 * tolerance


def test_a_surrogate_is_precise_and_knows_its_largest_error():
    operator = Operator(np.linspace(0.6, 1.5, 6), np.linspace(-1, 1, 6), 1.5)
    case = products(Box([-1] * 6, [1, 1, 0.7, 1, 1.2, 1]), operator, np.random.default_rng(0))
    model = SurrogateRegressor(case.problem, random_state=0).fit()
    X = case.problem.domain.sample(1000, 0)
    np.testing.assert_array_equal(model.predict(X), model.network_(X))
    largest = largest_error(case, model.network_, np.random.default_rng(0))
    assert largest < 3e-4 * np.ptp(case.exact(X))
    assert 0.8 < model.sup_error_ / largest < 3


def test_under_a_horizon_the_train_is_the_value_at_the_start():
    problem = ExitFunctional(Box([0] * 4, [1] * 4), sigma=2, horizon=0.02, terminal=1)
    solution = solve_as_train(prepare(problem), 2e9, np.random.default_rng(0))
    X = problem.domain.sample(200, 0)
    exact = survivals(X, np.array([0.08])).prod(axis=0)[:, 0]
    np.testing.assert_allclose(solution(X), exact, atol=1e-4)


def test_a_residual_at_the_boundary_does_not_hide_that_a_committor_is_exact():
    shell = Ball([0] * 10, 2, name="outer") - Ball([0] * 10, 1, name="inner")
    problem = EllipticProblem(shell, boundary={"inner": 0, "outer": 1})
    walks = WoSEstimator(problem, n_walks=8, variance_reduction=False)
    model = SurrogateRegressor(walks, n_samples=500, random_state=0).fit()
    radii = np.linspace(1, 2, 200)
    errors = model.network_(np.outer(radii, np.eye(10)[0])) - (1 - radii**-8) / (1 - 2.0**-8)
    assert np.abs(errors).max() < model.sup_error_ < 1e-3
