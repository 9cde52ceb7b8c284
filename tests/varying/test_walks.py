"""Plain walks with variable coefficients, against manufactured solutions."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from varying_problems import ALL, Manufactured

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon
from wossurrogate.estimators import Solver
from wossurrogate.walks import BoundTooLowError, Walker, walk_problem
from wossurrogate.walks._majorants import MajorantTuning

SHEARED = [[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.7]]


def plain(problem, n_walks=20_000, **options):
    options = {"variance_reduction": False, "random_state": 0} | options
    return WoSEstimator(n_walks=n_walks, **options).fit(problem)


@pytest.mark.parametrize(
    ("dim", "varying", "covariance"),
    [
        *((2, (name,), None) for name in ALL),
        (1, ALL, None),
        (2, ALL, np.diag([3, 0.5])),
        (3, ALL, SHEARED),
        (5, ALL, None),
    ],
)
def test_values_are_unbiased(dim, varying, covariance):
    exact, domain = Manufactured(dim, varying, covariance), Box([-0.5] * dim, [0.7] * dim)
    X = np.array([[0.1] * dim, [0.4] * dim])
    u, std = plain(exact.problem(domain), 5000).predict(X, return_std=True)
    assert (np.abs(u - exact.u(X)) < 4 * std).all()
    assert std.max() < 0.02


@pytest.mark.parametrize(("dim", "covariance"), [(1, None), (2, [[2, 0.8], [0.8, 1]])])
def test_gradients_are_unbiased(dim, covariance):
    exact, X = Manufactured(dim, ALL, covariance), np.full((1, dim), 0.05)
    model = plain(exact.problem(Box([-0.2] * dim, [0.3] * dim)), 100_000)
    gradient, std = model.predict_gradient(X, return_std=True)
    assert (np.abs(gradient - exact.gradient(X)) < 4 * std).all()
    assert std.max() < 0.05


def test_functions_give_what_formulas_do_and_see_only_the_closed_domain():
    exact, seen = Manufactured(2), []
    domain = Polygon([[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]])

    def watched(name):
        def function(X):
            seen.append(X.copy())
            values = exact.function(name)(X)
            X[:] = np.nan
            return values

        return function

    functions = dict(zip(("diffusion_scale", "drift", "killing"), map(watched, ALL), strict=True))
    X = [[0.3, 0.4], [1e-5, 0.5]]
    by_formulas = plain(exact.problem(domain), 500).estimate(X)
    by_functions = plain(exact.problem(domain, **functions), 500).estimate(X)
    assert by_functions.value == pytest.approx(by_formulas.value, abs=1e-7)
    points = np.vstack(seen)
    assert points.min() > -1e-15
    assert points.max() < 1 + 1e-15
    assert points.min(axis=1).max() < 0.5 + 1e-15


def test_a_constant_source_is_divided_by_the_diffusivity():
    rod = EllipticProblem.convection_diffusion(Box([0], [1]), diffusivity="200*(1 + x)", source=200)
    u, std = plain(rod).predict([[0.5]], return_std=True)
    assert abs(u[0] - (np.log2(1.5) - 0.5)) < 4 * std[0] < 0.003


def test_strong_killing_does_not_widen_the_error_bar():
    rate = "1e8 * (1 + x)"
    problem = EllipticProblem.convection_diffusion(Box([0, 0], [1, 1]), reaction=rate, source=rate)
    u, std = plain(problem, 2000).predict([[0.5, 0.3]], return_std=True)
    assert abs(u[0] - 1) < 4 * std[0] < 0.1


def test_constant_coefficients_beside_a_varying_one():
    rod = EllipticProblem.convection_diffusion(
        Box([0], [1]), diffusivity="1 + 0*x", velocity=3, reaction=4, boundary="exp(-x)"
    )
    u, std = plain(rod).predict([[0.5]], return_std=True)
    assert abs(u[0] - np.exp(-0.5)) < 4 * std[0] < 0.015


def tuned(problem, **numbers):
    whitened = walk_problem(problem)
    return replace(
        whitened, majorants=replace(whitened.majorants, tuning=MajorantTuning(**numbers))
    )


@pytest.mark.parametrize("varying", ALL)
def test_a_low_majorant_is_raised_and_the_bits_do_not_depend_on_the_workers(varying):
    exact, X = Manufactured(2, (varying,)), np.array([[0.1, 0.2]])
    problem = exact.problem(Box([-1, -1], [1, 1]))
    walker = Walker(tuned(problem, margin=0.6), "points")
    with pytest.raises(BoundTooLowError):
        list(walker.run(walker.starts(X, 0), np.array([4000]), 10**5))
    model = plain(problem, 20_000)
    model._fitted_method.engine.solver.walker = walker
    u, std = model.predict(X, return_std=True)
    assert abs(u - exact.u(X)) < 4 * std
    assert model.set_params(n_jobs=2).predict(X) == u


def test_workers_get_the_raised_majorants():
    solver = Solver(Manufactured(2).problem(Box([-1, -1], [1, 1])))
    raised = solver.raised_at(np.array([0.1, 0.2]))
    first, own, sent = (
        each.walker.problem.majorants.cells.table
        for each in (solver, raised, pickle.loads(pickle.dumps(raised)))
    )
    assert np.array_equal(own, sent)
    assert not np.array_equal(own, first)


def test_local_majorants_shorten_the_walks():
    problem = EllipticProblem(Box([0, 0], [1, 1]), killing="5e3 * exp(-(x**2 + y**2) / 0.005)")

    def steps(**numbers):
        walker = Walker(tuned(problem, **numbers), "nothing")
        walks = walker.run(walker.starts(np.array([[0.5, 0.5]]), 0), np.array([500]), 10**6)
        list(walks)
        return walks.steps.mean()

    assert steps() < steps(most_grid_dimensions=1) / 10


def test_a_needle_in_a_formula_is_found():
    needle = "1e7 * exp(-((x - 0.31)**2 + (y - 0.17)**2) / 1e-8)"
    problem = EllipticProblem(Ball([0, 0], 1), killing=f"1 + x + {needle}")
    assert walk_problem(problem).majorants.largest_rate > np.sqrt(2e7)
