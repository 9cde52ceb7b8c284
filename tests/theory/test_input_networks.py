"""The networks that the paper assumes as given: distances and formulas."""

import numpy as np
import pytest

from wossurrogate.domains import Ball, Box, Polygon, Polytope
from wossurrogate.formulas._formula import Formula
from wossurrogate.theory import distance_network, formula_network

RNG = np.random.default_rng(0)
REGION = Box([-1, 0.5], [2, 1.5])


@pytest.mark.parametrize(
    "domain",
    [
        Box(-1, 3),
        Box([0, -1, 5], [1, 1, 8]),
        Box(np.zeros(10), np.arange(1, 11)),
        Polytope(RNG.normal(size=(23, 3)), RNG.uniform(1, 2, 23)),
        Polygon([(0, 0), (2, 0), (3, 1), (1, 2), (0, 1)]),
    ],
    ids=["interval", "box", "10-d box", "polytope", "polygon"],
)
def test_distance_is_exact_for_flat_faces_and_zero_outside(domain):
    network, inside = distance_network(domain), domain.sample(300, random_state=0)
    np.testing.assert_allclose(network(inside), domain.distance(inside), atol=1e-13)
    around = inside + np.ptp(domain.bounds, axis=0) * RNG.normal(size=inside.shape)
    assert network(around[~domain.contains(around)]).max() < 1e-13


@pytest.mark.parametrize(
    "domain",
    [Ball([3], 2), Ball([1, -1], 2), Ball(np.ones(7), 2), Ball([0, 0], 2) & Box([-1, -3], [3, 1])],
    ids=["1-d", "2-d", "7-d", "cut disc"],
)
@pytest.mark.parametrize("tolerance", [0.05, 1e-8])
def test_a_ball_gets_a_beta_delta_distance(domain, tolerance):
    X = domain.sample(2000, random_state=0)
    X[::2] += RNG.random((1000, 1)) * (X[1::2] - X[::2])
    network, true = distance_network(domain, tolerance), domain.distance(X)
    radii = network(X)
    assert (radii <= true + 1e-14).all()
    assert (radii >= np.maximum(true - tolerance - 1e-14, 0)).all()
    assert (radii >= true / 2)[true >= 2 * tolerance].all()
    assert np.linalg.norm(network.gradient(X), axis=1).max() <= 1 + 1e-12


def test_a_domain_that_is_not_convex_has_no_distance_network():
    with pytest.raises(ValueError, match="no distance network"):
        distance_network(REGION - Ball([0, 1], 0.2))


def error_of(text, tolerance):
    inputs = np.column_stack([RNG.uniform(0, 3, 1500), REGION.sample(1500, random_state=0)])
    inputs[:4] = [[0, -1, 0.5], [3, 2, 1.5], [0, 2, 1.5], [3, -1, 1.5]]
    network = formula_network(text, REGION, tolerance, max_time=3)
    return np.abs(network(inputs) - Formula("f", text, 2, True)(inputs[:, 1:], inputs[:, 0])).max()


@pytest.mark.parametrize(
    "text", ["3", "sqrt(2)*x - y/4 + pi", "abs(x - t) + max(x, y, 1)", "-min(x, 2*abs(y - 1), +t)"]
)
def test_piecewise_linear_formulas_are_exact(text):
    assert error_of(text, 1.0) < 1e-14


@pytest.mark.parametrize(
    "text",
    [
        "x*y",
        "x**2 - y**2 + x**0",
        "100 * (x - y)**7 * t",
        "exp(-2*t) * (1 + x)",
        "exp(-x**2 - y**2) / 0.01",
        "2**(x*y) + e**t",
        "max(x*y, exp(x) - 3) - abs(t**3 - 5)",
        "(-2)**2 * x**2",
    ],
)
@pytest.mark.parametrize("tolerance", [0.5, 1e-3, 1e-7])
def test_formulas_keep_their_tolerance(text, tolerance):
    assert tolerance / 1000 < error_of(text, tolerance) <= tolerance


def test_long_sums_need_no_recursion():
    domain = Box(np.zeros(3), 1)
    network = formula_network(" + ".join(["x", "2*y", "z"] * 500), domain, 1e-3)
    assert network([[1, 1, 0.5]])[0] == pytest.approx(1750)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 + sin(x)", "no network for 'sin\\(x\\)'"),
        ("1/x", "no network"),
        ("x**0.5", "no network"),
        ("x**65", "no network"),
        ("x > 0", "no network"),
        ("t", "unknown name"),
        ("exp(1000*x)", "too large"),
        ("exp(20*x)", "lost in rounding"),
        ("x" + "*y" * 150, "nests more than"),
    ],
)
def test_what_has_no_network_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        formula_network(text, REGION, 1e-3)
