"""The collocation control: its functions, and the digits that it gains."""

import joblib
import numpy as np
import pytest
from scipy.special import i0
from varying_problems import ALL, Manufactured

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.controls._basis import FitOperator
from wossurrogate.controls._collocation import Bumps, Chebyshev
from wossurrogate.controls._poles import Dipoles, Monopoles
from wossurrogate.domains import Ball, Box
from wossurrogate.problems import prepare

SQUARE = Box([0, 0], [1, 1])
posed = EllipticProblem.convection_diffusion


def solved(problem, X, **options):
    model = WoSEstimator(**{"n_walks": 1024, "random_state": 0} | options).fit(problem)
    return model, *model.predict(X, return_std=True)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_forms_are_the_derivatives(dim):
    rng, domain = np.random.default_rng(0), Box([0] * dim, [1, 2, 3][:dim])
    problem = EllipticProblem(domain, covariance=np.eye(dim) + 0.4, killing="x")
    operator = FitOperator.around(prepare(problem), domain.sample_boundary(50, 0))
    kinds = [[], [Monopoles, Dipoles], [Monopoles]][dim - 1]
    poles = [kind.at(operator, 2 + rng.random((3, dim)), np.ones(3)) for kind in kinds]
    poles.append(Bumps(operator, rng.normal(size=(3, dim)), np.full(3, 0.7)))
    lanes, step = operator.to_lanes(domain.sample(70, 0)), 1e-4
    for bare in (Chebyshev.on_box(operator, domain.bounds, 8 * dim**2), *poles):
        basis = bare.combined(rng.normal(size=bare.size))

        def at(lanes, row=0, basis=basis):
            return basis.apply(lanes, np.outer(np.eye(dim + 2)[row], np.ones(70)))[0]

        ahead, behind = (
            [at(lanes + sign * e[:, None]) for e in step * np.eye(dim)] for sign in (1, -1)
        )
        slopes = np.subtract(ahead, behind) / (2 * step)
        laplacian = (np.add(ahead, behind) - 2 * at(lanes)).sum(axis=0) / step**2
        for row, expected in enumerate([*slopes, laplacian], start=1):
            assert at(lanes, row) == pytest.approx(
                expected, abs=1e-5 * np.abs([*slopes, laplacian]).max()
            )


def test_killing_that_grows_outwards():
    X = np.array([[0, 0], [0.5, 0], [0, 0.99]])
    _, u, std = solved(
        posed(Ball([0, 0], 1), reaction="100*(x**2 + y**2)", boundary=1), X, tol=1e-7
    )
    assert (np.abs(u - i0(5 * (X**2).sum(axis=1)) / i0(5)) < 4 * std).all()
    assert std.max() < 2e-7


def test_a_conductivity_contrast_of_100():
    bump = "1 + 99*exp(-((x - 0.4)**2 + (y - 0.5)**2) / 0.04)"
    _, u, std = solved(posed(SQUARE, diffusivity=bump, boundary="x"), [[0.7, 0.6]])
    assert abs(u[0] - 0.32829128) < 4 * std[0] < 1e-4  # By scikit-fem, of degree 4 on 60² cells.


@pytest.mark.parametrize(
    ("dim", "covariance", "as_functions", "most"),
    [(1, None, True, 1e-10), (2, [[2, 0.8], [0.8, 1]], True, 1e-8), (3, None, False, 1e-5)],
)
def test_values_and_gradients_with_every_term(dim, covariance, as_functions, most, tmp_path):
    exact, domain = Manufactured(dim, ALL, covariance), Box([-0.3] * dim, [0.5] * dim)
    X = domain.sample(3, 0)
    model, u, std = solved(exact.problem(domain, as_functions), X, n_walks=256)
    assert (np.abs(u - exact.u(X)) < 4 * std).all()
    assert std.max() < most
    gradient, gradient_std = model.predict_gradient(X, return_std=True)
    assert (np.abs(gradient - exact.gradient(X)) < 4 * gradient_std).all()
    assert gradient_std.max() < 1e3 * most
    joblib.dump(model, tmp_path / "model.joblib")
    assert np.array_equal(joblib.load(tmp_path / "model.joblib", mmap_mode="r").predict(X), u)


def test_a_hole_and_a_jump_in_the_boundary_values(tmp_path):
    """The control has poles, bumps and angles. Plain walks check it."""
    boundary = {"x0_min": 1, "default": 0}
    domain = SQUARE - Ball([0.6, 0.5], 0.15)
    problem = posed(domain, diffusivity="1 + 3*x*y", velocity=["5*y", 0], boundary=boundary)
    model, u, std = solved(problem, X := [[0.3, 0.4], [0.02, 0.03]])
    _, plain, plain_std = solved(problem, X, variance_reduction=False, n_walks=50_000)
    assert (np.abs(u - plain) < 4 * plain_std).all()
    assert std.max() < 3e-4
    joblib.dump(model, tmp_path / "model.joblib")
    assert np.array_equal(joblib.load(tmp_path / "model.joblib").predict(X), u)


def test_a_fit_that_resolves_nothing_is_dropped():
    problem = posed(SQUARE, velocity=["300*(1 + y)", 0], boundary="y*(1 - x)")
    assert (
        WoSEstimator(n_walks=16, random_state=0).fit(problem)._fitted_method.engine.solver.control
        is None
    )


def test_a_gaussian_source_gets_four_digits():
    source = "100 * exp(-200 * ((x - 0.5)**2 + (y - 0.5)**2))"
    problem = posed(SQUARE, source=source, diffusivity="1 + x")
    model, u, std = solved(problem, X := [[0.4, 0.6]], n_walks=4096, max_steps=10**6)
    assert std < 1e-4 * u
    plain, plain_std = model.set_params(variance_reduction=False).predict(X, return_std=True)
    assert abs(u - plain) < 4 * plain_std
