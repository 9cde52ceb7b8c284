"""Free-space potentials, against cubature of the fundamental solution and the equation itself."""

import numpy as np
import pytest
from scipy.special import roots_hermitenorm, roots_legendre

from wossurrogate import GaussianSource, PointSource, RegionSource
from wossurrogate.controls._free_space import FreeSpace
from wossurrogate.controls._remainder import Potential, spreading_term_of, term_of
from wossurrogate.domains import Ball, Box, Polygon

COEFFICIENTS = [(0, 0), (0, 3), (2, 0), (2, 1.5), (1e-4, 1e-7), (30, 0), (0, 400)]
TRIANGLE = np.array([[0.1, 0.1], [0.4, 0.15], [0.2, 0.4]])


def sigma_of(kind, dim):
    diagonal = np.diag(np.linspace(1.2, 0.7, dim))
    return {"scalar": 0.8 * np.eye(dim), "diagonal": diagonal, "full": diagonal + 0.2}[kind]


def potential_of(source, sigma, speed, killing, horizon=None):
    space = FreeSpace.of(sigma, speed * np.cos(np.arange(len(sigma))), killing)
    term = (term_of if horizon is None else spreading_term_of)(source, space)
    return Potential(space, [term], horizon)


def product_rule(nodes, weights, dim):
    index = np.indices([len(nodes)] * dim).reshape(dim, -1).T
    return nodes[index], weights[index].prod(axis=1) / weights.sum() ** dim


def source_and_cubature(kind, dim):
    """A source of strength 1 within [0, 0.5]^d, and points and weights that stand for it."""
    centre = np.full(dim, 0.25)
    if kind == "gaussian":
        points, weights = product_rule(*roots_hermitenorm(16), dim)
        return GaussianSource(centre, 0.02), centre + 0.02 * points, weights
    points, weights = product_rule(*roots_legendre(32), dim)
    if kind == "box":
        half = np.linspace(0.2, 0.05, dim)
        return RegionSource(Box(centre - half, centre + half)), centre + half * points, weights
    s, t = (points[:, :2].T + 1) / 2
    if kind == "triangle":
        a, b, c = TRIANGLE
        points = a + s[:, None] * (b - a + t[:, None] * (c - b))
        return RegionSource(Polygon(TRIANGLE)), points, 2 * s * weights
    directions = np.column_stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
    if dim == 3:
        directions = np.hstack([directions * np.sqrt(1 - points[:, 2:] ** 2), points[:, 2:]])
    points = centre + 0.15 * s[:, None] * directions
    return RegionSource(Ball(centre, 0.15)), points, dim * s ** (dim - 1) * weights


SHAPES = [
    *(("gaussian", dim, "scalar") for dim in (1, 2, 3)),
    *(("gaussian", dim, "full") for dim in (2, 3)),
    *(("box", dim, "diagonal") for dim in (1, 2, 3)),
    *(("ball", dim, "scalar") for dim in (2, 3)),
    ("ball", 2, "full"),
    ("box", 2, "full"),
    ("triangle", 2, "full"),
]


@pytest.mark.parametrize(("kind", "dim", "sigma"), SHAPES)
def test_from_outside_a_source_is_a_sum_of_points(kind, dim, sigma):
    source, nodes, weights = source_and_cubature(kind, dim)
    X = np.array([[0.9, 0.3, 0.5], [-0.6, -0.2, 0.7], [-4.0, -2.0, 1.0]])[:, :dim]
    for speed, killing in COEFFICIENTS:
        coefficients = sigma_of(sigma, dim), speed, killing
        potential = potential_of(source, *coefficients)
        point = potential_of(PointSource(np.zeros(dim)), *coefficients)
        values = [weights @ point(x - nodes) for x in X]
        np.testing.assert_allclose(potential(X), values, rtol=1e-10, atol=1e-20)
        gradients = np.array([weights @ point.gradient(x - nodes) for x in X])
        size = np.abs(gradients).max(axis=1) + 1e-2 * np.abs(values) + 1e-12
        assert (np.abs(potential.gradient(X) - gradients).max(axis=1) < 1e-9 * size).all()


def derivative(function, x, direction, step=1e-4):
    values = function(x + step * np.outer([-2, -1, 1, 2], direction))
    return np.array([1, -8, 8, -1]) @ values / (12 * step)


@pytest.mark.parametrize("horizon", [None, 0.02])
@pytest.mark.parametrize(("kind", "dim", "sigma"), SHAPES)
def test_inside_a_source_the_potential_solves_the_equation(kind, dim, sigma, horizon):
    source, sigma = source_and_cubature(kind, dim)[0], sigma_of(sigma, dim)
    if horizon and spreading_term_of(source, FreeSpace.of(sigma, np.zeros(dim), 0)) is None:
        return
    x, axes = np.array([0.26, 0.22, 0.24])[:dim], np.eye(dim)
    f = 1 / 0.0425 if kind == "triangle" else source.density(x[None])[0]
    for speed, killing in [*COEFFICIENTS, *([(1, -5)] if horizon else [])]:
        u = potential_of(source, sigma, speed, killing, horizon)
        gradient = u.gradient(x[None])[0]
        slopes = [derivative(u, x, axis) for axis in axes]
        np.testing.assert_allclose(gradient, slopes, atol=1e-7 * f)
        hessian = np.array([derivative(u.gradient, x, axis) for axis in axes])
        residual = (sigma @ sigma.T * hessian).sum() / 2 - killing * u(x[None])[0] + f
        residual += speed * np.cos(np.arange(dim)) @ gradient
        if horizon:
            residual += derivative(lambda t, u=u: u(np.tile(x, (4, 1)), t[:, 0]), 0, [1])
        assert abs(residual) < 1e-6 * f


@pytest.mark.parametrize(("speed", "killing"), COEFFICIENTS)
def test_a_rectangle_is_the_same_as_a_polygon_even_on_its_outline(speed, killing):
    box, corners = Box([0, 0], [0.4, 0.2]), [[0, 0], [0.4, 0], [0.4, 0.2], [0, 0.2]]
    X = np.array([[0, 0], [0.1, 0.2], [0.1, 0.2 + 1e-9], [0.4 - 1e-5, 0.1], [0.7, 0], [0.2, 0.1]])
    first, second = (
        potential_of(RegionSource(shape), np.diag([1, 0.5]), speed, killing)
        for shape in (box, Polygon(corners))
    )
    for one, other in ((first(X), second(X)), (first.gradient(X), second.gradient(X))):
        assert np.abs(one - other).max() < 1e-11 * np.abs(one).max()


@pytest.mark.parametrize("ratio", [1 + 1e-13, 15])
def test_an_ellipse_is_smooth_across_its_outline(ratio):
    disc = RegionSource(Ball([0, 0], 0.3))
    ellipse, angles = potential_of(disc, np.diag([ratio, 1]), 2, 1), np.linspace(0, 3, 7)
    rim = 0.3 * np.column_stack([np.cos(angles), np.sin(angles)])
    for step in (-1e-7, 1e-7, 1e-12):
        predicted = ellipse(rim) + step * (ellipse.gradient(rim) * rim).sum(axis=1)
        np.testing.assert_allclose(ellipse(rim * (1 + step)), predicted, rtol=1e-11)
    if ratio < 2:
        X = rim * np.array([0, 0.5, 0.999, 1, 1.001, 2, 9])[:, None]
        np.testing.assert_allclose(ellipse(X), potential_of(disc, np.eye(2), 2, 1)(X), rtol=1e-11)


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_a_sampled_region_is_unbiased_inside_and_out(dim):
    box = Box(np.zeros(dim), np.linspace(0.3, 0.2, dim))
    disguised = box & Ball(np.zeros(dim), 5)
    exact, sampled = (
        potential_of(RegionSource(shape), sigma_of("diagonal", dim), 2, 1)
        for shape in (box, disguised)
    )
    assert sampled.is_random
    assert not exact.is_random
    for place in (0.1, 0.199, 0.5):
        X = np.full((4000, dim), place)
        draws = np.column_stack([sampled(X), sampled.gradient(X)])
        errors = draws.mean(axis=0) - np.append(exact(X[:1]), exact.gradient(X[:1]))
        assert (np.abs(errors) < 4 * draws.std(axis=0) / np.sqrt(len(X))).all()
