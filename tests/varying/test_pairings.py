"""Variable coefficients with walls and with concentrated sources."""

import numpy as np
import pytest
from varying_problems import ALL, Manufactured

from wossurrogate import (
    EllipticProblem,
    GaussianSource,
    Neumann,
    PointSource,
    ProblemFamily,
    RegionSource,
    Robin,
    SurrogateRegressor,
    WoSEstimator,
)
from wossurrogate.domains import Ball, Box

posed = EllipticProblem.convection_diffusion


def fitted(problem, n_walks, control=False):
    return WoSEstimator(n_walks=n_walks, variance_reduction=control, random_state=0).fit(problem)


def test_walls_with_every_term():
    """The second point is on a wall."""
    exact, X = Manufactured(2, ALL, np.eye(2) + 0.3), np.array([[0.2, 0.5], [0, 0.3]])
    domain = Box([0, 0], [0.6, 0.6])
    problem = exact.problem(domain, boundary=exact.walls(domain, ["x0_max", "x1_min", "x1_max"]))
    u, std = fitted(problem, 2000).predict(X, return_std=True)
    assert (np.abs(u - exact.u(X)) < 4 * std).all()
    assert std.max() < 0.03


@pytest.mark.parametrize(
    ("wall", "slope"), [(Neumann(100), 1), (Robin(100, ambient=1), 1 / (1 + np.log(4) / 3))]
)
def test_a_walls_data_are_divided_by_the_diffusivity_there(wall, slope):
    rod = posed(Box([0], [1]), diffusivity="100*(1 + 3*x)", boundary={"x0_min": 0, "x0_max": wall})
    model, X = fitted(rod, 5000), np.array([[0.5], [1.0]])
    u, std = model.predict(X, return_std=True)
    assert (np.abs(u - slope * np.log1p(3 * X[:, 0]) / 3) < 4 * std).all()
    assert std.max() < 0.01


def test_the_control_fits_walls_and_gives_gradients_on_them():
    exact, domain = Manufactured(2, ALL, np.eye(2) + 0.3), Box([0, 0], [0.5, 0.6])
    problem = exact.problem(domain, boundary=exact.walls(domain, ["x0_max", "x1_min", "x1_max"]))
    model, X = fitted(problem, 256, control=True), np.array([[0.2, 0.5], [0, 0.3]])
    u, std = model.predict(X, return_std=True)
    gradient, gradient_std = model.predict_gradient(X, return_std=True)
    # The wall's data are good to 1e-9, as their normals are differences.
    assert (np.abs(u - exact.u(X)) < 4 * std + 1e-8).all()
    assert (np.abs(gradient - exact.gradient(X)) < 4 * gradient_std + 1e-8).all()
    assert max(std.max(), gradient_std.max() / 100) < 1e-6


def test_coefficients_see_nothing_beyond_a_wall():
    def checked(X):
        assert np.linalg.norm(X, axis=1).max() < 1 + 1e-14
        return 2 + X[:, 0]

    problem = posed(
        Ball([0, 0], 1),
        diffusivity=checked,
        velocity=lambda X: X * checked(X)[:, None],
        reaction=checked,
        source=checked,
        boundary=Robin(50, ambient=1),
    )
    model = fitted(problem, 8)
    u, std = model.predict([[0, 1]], return_std=True)
    assert abs(u - 1) < 4 * std + 1e-12
    model.predict_gradient([[0, 1]])


def test_a_point_source_in_a_graded_ball():
    """With K = (1 + x/2)², w = u √K solves Laplace's equation."""
    source = PointSource([0.4, 0, 0], 3)
    problem = posed(Ball([0, 0, 0], 1), diffusivity="(1 + x/2)**2", source=source)
    X = np.array([[0.41, 0, 0], [-0.3, 0.4, 0]])
    near, far = (np.linalg.norm(X - [x, 0, 0], axis=1) for x in (0.4, 2.5))
    exact = 3 * (1 / near - 2.5 / far) / (4 * np.pi * 1.2 * (1 + X[:, 0] / 2))
    for control, most in ((False, 2e-3), (True, 6e-4)):
        u, std = fitted(problem, 4096, control).predict(X, return_std=True)
        assert (np.abs(u - exact) < 4 * std).all()
        assert std.max() < most


def test_broad_and_narrow_sources_together():
    """With K = (1 + x/2)², w = u √K solves −Δw = f/√K, and the sources are nearly points to it."""
    broad = RegionSource(Box([0.5, 0.5], [1.3, 0.9]), -0.5)
    sources = [GaussianSource([0.3, 0.4], 1e-3, 2), PointSource([0.8, 0.2]), broad, "y"]
    square, X = Box([0, 0], [1, 1]), np.array([[0.3, 0.401], [0.7, 0.7]])
    u, std = fitted(posed(square, diffusivity="(1 + x/2)**2", source=sources), 4000).predict(
        X, True
    )
    scaled = [
        GaussianSource([0.3, 0.4], 1e-3, 2 / 1.15),
        PointSource([0.8, 0.2], 1 / 1.4),
        "(y - (x > 0.5 < y < 0.9) * 0.5 / 0.32) / (1 + x/2)",
    ]
    w, w_std = fitted(posed(square, source=scaled), 20_000).predict(X, True)
    assert (np.abs(u * (1 + X[:, 0] / 2) - w) < 4 * np.hypot(1.4 * std, w_std)).all()
    assert np.hypot(std, w_std).max() < 3e-3


def test_a_flux_and_a_mean():
    boundary = {"x0_min": 0, "x0_max": 1, "default": "insulated"}
    slab = posed(Box([0, 0], [1, 1]), diffusivity="100*(1 + 3*x)", boundary=boundary)
    model = fitted(slab, 512, control=True)
    (flux, flux_std), (mean, mean_std) = model.flux("x0_max", True), model.mean(None, True)
    assert abs(flux - 300 / np.log(4)) < 4 * flux_std < 1e-2
    assert abs(mean - (4 / 3 - 1 / np.log(4))) < 4 * mean_std < 1e-6


def graded(slope):
    return posed(Box([0], [1]), diffusivity=f"1 + {slope}*x", boundary="x")


@pytest.mark.filterwarnings("error")
def test_a_family_and_a_surrogate():
    family = WoSEstimator(random_state=0).fit(ProblemFamily(graded, slope=(1, 3)))
    assert family.predict([[0.5, 1], [0.5, 3]]) == pytest.approx(
        np.log([1.5, 2.5]) / np.log([2, 4])
    )
    network = SurrogateRegressor(graded(1), method="compile", n_samples=200, n_holdout=50)
    network.set_params(max_iter=5, random_state=0).fit()
    assert network.predict([[0.5]]) == pytest.approx(np.log2(1.5), abs=1e-3)
