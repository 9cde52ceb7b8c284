"""Shapes that barely overlap: walks cross at full stride, or the Boolean is refused."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain
from shape_checks import block, measure
from surfaces import around, box, brute_distance, corners_of, joined, rectangle, revolved, rotation

from wossurrogate import EllipticProblem, Neumann
from wossurrogate._storage import restore
from wossurrogate.domains import Ball, Box, Mesh, Polygon, SignedDistance

THIN = 1e-5
TURN = rotation(3)


def turned(vertices, faces, shift=0.0):
    return Mesh(vertices @ TURN + shift, faces)


def cylinder(radius, bottom, top):
    return revolved([(0, bottom), (radius, bottom), (radius, top), (0, top)], 24)


# Each is a Boolean, and the same domain as one shape.
SAME = {
    "L": lambda: (
        Box([0, 0], [2, 1]) | block([0, 1 - THIN], [1, 2]),
        Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]),
    ),
    "inside a subtracted Boolean": lambda: (
        Box([-1, -1], [4, 4]) - (Box([0, 0], [3, 2]) - block([1, 1], [2, 2 + THIN])),
        Polygon(
            rectangle(-1, -1, 4, 4),
            [[(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)]],
        ),
    ),
    "plug": lambda: (
        (Box([-1, -1], [3, 3]) - block([0, 0], [2, 2])) | block([-THIN] * 2, [2 + THIN] * 2),
        Polygon(rectangle(-1, -1, 3, 3)),
    ),
    "a hole through the overlap": lambda: (
        (Box([0, 0], [3, 1]) | block([0, 1 - THIN], [3, 2])) - block([1, 0.5], [1.2, 1.5]),
        Polygon(rectangle(0, 0, 3, 2), [rectangle(1, 0.5, 1.2, 1.5)]),
    ),
    "a hole in one side": lambda: (
        (block([0, 0], [3, 1]) - block([1, 0.5], [2, 1.5])) | Box([0, 1 - THIN], [3, 2]),
        Polygon(rectangle(0, 0, 3, 2), [rectangle(1, 0.5, 2, 1 - THIN)]),
    ),
    "merged boxes": lambda: (
        (Box(0, [1, 1, 1]) | Box([1, 0, 0], [2, 1, 0.5])) | block([0.5, 0, 0.5 - THIN], [2, 1, 1]),
        Mesh(*box(upper=(2, 1, 1))),
    ),
    "far meshes": lambda: (
        turned(*box(), 4.5e6) | turned(*box((0, 0, 1 - THIN), (1, 1, 2)), 4.5e6),
        turned(*box(upper=(1, 1, 2)), 4.5e6),
    ),
    "stepped shaft": lambda: (
        turned(*cylinder(1, -1, 0)) | turned(*cylinder(0.6, -THIN, 1)),
        turned(*revolved([(0, -1), (1, -1), (1, 0), (0.6, 0), (0.6, 1), (0, 1)], 24)),
    ),
}


def radii_and_distances(domain, whole, least):
    """At points on and round the buried faces, and at any distance from the boundary."""
    X = np.vstack([leaf.shape.sample_boundary(150, 0) for leaf in domain._leaves])
    X = np.vstack([X, whole.sample(1000, 0)])
    X = np.vstack([X, X + 0.01 * np.random.default_rng(0).normal(size=X.shape), around(whole, 200)])
    X = X[whole.contains(X) & (whole.distance(X) > 1e-7)]
    axes = rotation(domain.dim, 1)
    geometry = domain.geometry(axes * np.geomspace(1, least, domain.dim) @ axes.T)
    frame, lanes = geometry.frame, geometry.frame.to_lanes(X)
    truth = brute_distance((corners_of(whole) - frame.origin) @ frame.inverse, lanes.T)
    return measure(geometry.radius, lanes), truth


@pytest.mark.parametrize("least", [1, 0.3])
@pytest.mark.parametrize("name", SAME)
def test_radii_are_safe_and_large(name, least):
    domain, whole = SAME[name]()
    radii, truth = radii_and_distances(pickle.loads(pickle.dumps(domain)), whole, least)
    assert (radii <= truth + 1e-14 * np.abs(whole.bounds).max()).all()
    assert np.quantile((radii / truth)[truth > 1e-3], 0.05) > 0.3


def test_an_overlap_is_remembered_when_shapes_are_added_in_front():
    joined_thinly = (Box([0, 0], [1, 1]) | block([1 - THIN, 0], [2, 1])) - Ball([0, 0], 0.1)
    geometry = (Ball([1, 0], 0.2) | joined_thinly).geometry()
    assert measure(geometry.radius, geometry.frame.to_lanes(np.array([[1, 0.6]]))) > 0.39


@pytest.mark.parametrize("overlap", [0, THIN])
@pytest.mark.parametrize("dim", [2, 3])
def test_shapes_merge_past_a_hole_through_their_common_face(dim, overlap):
    step, centre = np.eye(dim)[0], np.array([1, 0.5, 0.5])[:dim]
    drilled = Box(0, np.ones(dim)) - Ball(centre, 0.2, name="hole")
    domain = drilled | block((1 - overlap) * step, 1 + step)
    beside = centre + 0.35 * np.eye(dim)[1]
    assert domain.distance([beside]) == pytest.approx(0.15)
    assert domain.contains([centre + 0.1 * step, centre - 0.1 * step]).tolist() == [True, False]
    half_ball = {2: np.pi * 0.2**2 / 2, 3: 2 * np.pi * 0.2**3 / 3}[dim]
    assert domain.volume == pytest.approx(2 - half_ball, rel=1e-4)

    # u = x. The hole's lid is a face of the block, which is in the chain twice.
    walls = {f"face_{dim}": Neumann(-1), "x1_min": Neumann(0), "default": "x"}
    X = np.array([beside, centre + 0.05 * step])
    model = plain(EllipticProblem.poisson(domain, boundary=walls), n_walks=1000)
    assert_agrees(*model.predict(X, return_std=True), X[:, 0], 0.02)


def test_stored_overlaps_are_merged_when_they_are_loaded():
    shapes = [Box([0, 0], [1, 1]), block([1 - THIN, 0], [2, 1]), block([2 - THIN, 0], [3, 1])]
    state = (shapes[0] | shapes[1] | shapes[2]).__reduce__()[1][2]
    del state["thinnest"]
    state["chain"] = [("|", shape, 4 * k + np.arange(4)) for k, shape in enumerate(shapes)]
    state["overlaps"] = [(0, 1, THIN / 2), (1, 2, THIN / 2)]
    domain = restore(2, "wossurrogate.domains:Boolean", state)
    np.testing.assert_allclose(domain.distance([[1, 0.5], [2, 0.5]]), 0.5)


def test_walks_cross_in_few_steps_whatever_the_shell():
    domain = Box([0, 0], [1, 1]) | block([1 - THIN, 0], [2, 1])
    problem = EllipticProblem.poisson(domain, boundary="x == 0 or x == 2")
    result = plain(problem, n_walks=20_000, shell=1e-3).estimate([[1, 0.5]])
    assert_agrees(result.value, result.std, 0.1097697994142071, 3e-3)
    assert result.mean_steps < 30


def square_function(overlap):
    centre = np.array([1.5 - overlap, 0.5])
    return SignedDistance(lambda X: np.abs(X - centre).max(axis=1) - 0.5, centre - 1, centre + 1)


def test_a_function_may_overlap_by_less_than_the_shell():
    domain = Box([0, 0], [1, 1]) | square_function(5e-3) | Box([1.5, 0], [2, 1])
    assert 5e-6 < domain.geometry().max_shell < 5e-4
    problem = EllipticProblem.poisson(domain, boundary="x < 1e-9 or x > 2 - 1e-9")
    value, std = plain(problem, n_walks=2000, shell=5e-3).predict([[1, 0.5]], return_std=True)
    assert_agrees(value, std, 0.1097697994142071, 0.01)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Box([0, 0], [1, 1]) | square_function(THIN),
        lambda: (Box([-2, -2], [2, 2]) - Ball([0, 0], 1)) | Ball([0, 0], 1 + THIN),
        lambda: Box([0, 0], [1, 1]) | Ball([0.5, -1e6], 1e6 + THIN),
        lambda: Box(0, np.ones(5)) | block((1 - THIN) * np.eye(5)[0], 1 + np.eye(5)[0]),
    ],
)
def test_an_overlap_that_would_trap_walks_is_refused(build):
    with pytest.raises(ValueError, match=r"only about 1e-05 near .* Overlap them further, by 0\."):
        build()


def test_a_function_may_lie_just_under_a_common_wall():
    under = SignedDistance(lambda X: np.abs(X - [1, 0.5]).max(axis=1) - 0.5 + THIN, 0, [2, 1])
    assert (Box([0, 0], [1, 1]) | under).contains([[1.2, 0.5]])


@pytest.mark.parametrize("corner", [(0.2, 0.7, 0), (0.83, 0.41, 0)])
def test_a_tiny_foot_on_a_floor_is_merged(corner):
    table = Mesh(*joined(box((0, 0, 0.004), (1, 1, 1)), box(corner, np.add(corner, 0.002))))
    domain = Box([-1, -1, -1], [2, 2, 0]) | table
    assert domain.distance([np.add(corner, (0.001, 0.001, 0))]) == pytest.approx(0.001)
