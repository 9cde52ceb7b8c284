"""Integrals of piecewise constant data are right within their errors, on every kind of chart."""

import numpy as np
import pytest
from surfaces import box, revolved, rotation

from wossurrogate.domains import (
    Ball,
    Box,
    Cubature,
    Mesh,
    Polygon,
    SignedDistance,
    Spots,
    measure_of,
)

CUBE = Box(0, [1, 1, 1])
TURN = rotation(3)
L_SHAPE = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])


def boundary(domain, part=None):
    return domain.boundary_charts(domain.part_mask(part))


def sphere_function():
    return SignedDistance(lambda X: np.linalg.norm(X, axis=1) - 1, -1, [1, 1, 1])


def on_sphere(p):
    return np.append(p, np.sqrt(1.2 - p @ p)) / np.sqrt(1.2)


# Two-dimensional charts, and their point at two coordinates from 0.25 to 0.75. A ball of radius r
# about it cuts out the area π r², on a sphere too.
SURFACES = {
    "box": lambda: (boundary(CUBE), lambda p: np.append(p, 1)),
    "mesh": lambda: (boundary(Mesh(box()[0] @ TURN, box()[1])), lambda p: np.append(p, 1) @ TURN),
    "slivers": lambda: (
        boundary(Mesh(*revolved([(0, 0), (1, 0), (1, 1), (0, 1)], 200))),
        lambda p: np.append(p - 0.4, 1),
    ),
    "ball": lambda: (boundary(Ball([0, 0, 0], 1)), on_sphere),
    "function": lambda: (boundary(sphere_function()), on_sphere),
    "boolean": lambda: (boundary(CUBE - Ball([0, 0, 0], 0.3)), lambda p: np.append(p, 1)),
    "inside a polygon": lambda: (L_SHAPE.inner_charts(), lambda p: p),
}


def assert_honest(results, truths, largest_relative_error):
    values, errors = np.transpose(results)
    scores = (values - truths) / errors
    assert np.abs(scores).max() < 4
    assert 0.2 < np.sqrt(np.mean(scores**2)) < 1.6
    assert np.max(errors / truths) < largest_relative_error


def disc(centre, radius):
    return lambda X, _: 1.0 * (np.linalg.norm(X - centre, axis=1) < radius)


@pytest.mark.parametrize("name", SURFACES)
def test_a_small_disc_is_found_from_one_point_in_it(name):
    charts, place = SURFACES[name]()
    rng = np.random.default_rng(0)
    radii = np.geomspace(1e-5, 0.1, 6)
    results = []
    for radius in radii:
        centre = place(rng.uniform(0.25, 0.75, 2))
        guess = centre + 0.4 * radius * rng.uniform(-1, 1, len(centre))
        spots = Spots(guess[None], radius * rng.uniform(0.1, 2, 1))
        results.append(Cubature(charts, disc(centre, radius), rng, spots).integral(0, 0))
    assert_honest(results, np.pi * radii**2, 1e-2)


@pytest.mark.parametrize("name", ["box", "mesh"])
def test_a_long_strip_is_followed_to_its_corners(name):
    charts, place = SURFACES[name]()
    turn = TURN if name == "mesh" else np.eye(3)
    rng = np.random.default_rng(1)
    results = []
    for seed in range(6):
        centre = place(rng.uniform(0.25, 0.75, 2))
        axes = (rotation(2, seed) if seed % 2 else np.eye(2)) @ turn[:2]

        def strip(X, _, centre=centre, axes=axes):
            is_within = (np.abs((X - centre) @ axes.T) < [0.2, 0.002]).all(axis=1)
            return 1.0 * (is_within & (np.abs((X - centre) @ turn[2]) < 1e-9))

        spots = Spots(centre[None], np.array([0.002]))
        results.append(Cubature(charts, strip, rng, spots).integral(0, 0))
    assert_honest(results, 0.4 * 0.004, 1e-2)


def test_starts_are_drawn_on_a_small_disc():
    centre = np.array([0.37, 0.41, 1])
    spots = Spots(centre[None], np.array([1e-4]))
    rng = np.random.default_rng(0)
    density = Cubature(boundary(CUBE), disc(centre, 1e-4), rng, spots).density(2048)
    drawn = density.draw(4000, rng)
    terms = drawn.jacobians * disc(centre, 1e-4)(drawn.points, drawn.parts)
    assert terms.mean() == pytest.approx(np.pi * 1e-8, rel=0.03)


def test_a_singular_end_is_integrated_within_the_error():
    charts = boundary(Box([0, 0], [1, 1]), "x1_min")
    results = [
        Cubature(charts, lambda X, _: (X[:, 0] + 1e-300) ** -0.5, rng).integral(0, 20_000)
        for rng in map(np.random.default_rng, range(8))
    ]
    assert_honest(results, 2, 1e-5)


def lens(distance):
    height = 1 - distance / 2
    union = Ball([0, 0, 0], 1) | Ball([distance, 0, 0], 1)
    return union.inner_charts(), 2 * np.pi * (4 - height**2 * (3 - height)) / 3


def cavity(radius):
    return (CUBE - Ball([0.37, 0.41, 0.6], radius)).inner_charts(), 1 - 4 * np.pi * radius**3 / 3


def dip(depth):
    dented = CUBE - Ball([0.37, 0.41, 2 - depth], 1)
    return boundary(dented, "x2_max"), 1 - np.pi * depth * (2 - depth)


def bore(width):
    drilled = CUBE - Ball([0, 0, 0], 0.1) - Box([0.37, 0.41, -1], [0.37 + width, 0.41 + width, 2])
    return boundary(drilled, "x2_max"), 1 - width**2


@pytest.mark.parametrize(
    ("make", "sizes"),
    [
        (lens, [0.3, 0.9, 1.4, 1.99]),
        (cavity, [1e-3, 1e-2, 0.03, 0.2]),
        (dip, [1e-7, 1e-5, 1e-3, 0.01]),
        (bore, [1e-5, 1e-4, 1e-3, 1e-2]),
    ],
)
def test_the_measure_of_a_boolean_counts_its_smallest_cuts(make, sizes):
    for charts, truth in map(make, sizes):
        value, error = measure_of(charts, 0, 60_000)
        assert abs(value - truth) < 4 * error + 1e-14
        assert error < 2e-3 * truth


def test_flat_shapes_have_exact_measures():
    cut = CUBE - Mesh(*box((0.2, 0.2, 0.5), (0.2001, 0.7, 2)))
    assert cut.volume == pytest.approx(1 - 0.25e-4, rel=1e-14)
    assert cut.area("x2_max") == pytest.approx(1 - 0.5e-4, rel=1e-14)
