import itertools
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats
from shape_checks import (
    assert_on_boundary,
    assert_shares,
    assert_uniform,
    assert_walkable,
    frame_matrices,
    measure,
    norms,
    parts_at,
    points_around,
)
from surfaces import rotation

from wossurrogate.domains import Box, Polytope


@cache
def simplex(dim, size=1.0, shift=0.0):
    A = np.vstack([-np.eye(dim), np.ones(dim)])
    return Polytope(A, np.append(np.zeros(dim), size) + A.sum(axis=1) * shift)


def turned_box(half_widths):
    axes = rotation(len(half_widths))
    return Polytope(np.vstack([axes, -axes]), np.tile(half_widths, 2)), axes


def nearest_by_enumeration(A, b, x):
    """The nearest boundary point is the foot on the meeting of some faces: try them all."""
    best = np.inf
    for count in range(1, len(x) + 1):
        for rows in map(list, itertools.combinations(range(len(b)), count)):
            foot = x + np.linalg.lstsq(A[rows], b[rows] - A[rows] @ x)[0]
            if abs((A @ foot - b).max()) < 1e-10:
                best = min(best, np.linalg.norm(foot - x))
    return best


@pytest.mark.parametrize(("dim", "seed"), [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (4, 0)])
def test_queries_match_enumeration(dim, seed):
    rng = np.random.default_rng(seed)
    A = np.vstack([-np.eye(dim), np.ones(dim), rng.normal(size=(3, dim))])
    b = rng.uniform(0.2, 1, len(A))
    polytope = Polytope(A, b)
    X = np.concatenate([points_around(polytope, 25), polytope.sample(5, 0)])
    nearest = [nearest_by_enumeration(A, b, x) for x in X]
    np.testing.assert_allclose(polytope.distance(X), nearest, atol=1e-12)
    np.testing.assert_allclose(norms(polytope.project(X) - X), nearest, atol=1e-12)
    assert (polytope.contains(X) == (b >= X @ A.T).all(axis=1)).all()
    assert_on_boundary(polytope, polytope.project(X))


def test_a_turned_box_agrees_with_box_from_outside():
    polytope, axes = turned_box(np.linspace(1, 2, 30))
    X = np.random.default_rng(0).normal(size=(100, 30)) * np.geomspace(0.1, 100, 100)[:, None]
    box = Box(-np.linspace(1, 2, 30), np.linspace(1, 2, 30))
    np.testing.assert_allclose(polytope.project(X) @ axes.T, box.project(X @ axes.T), atol=1e-11)
    np.testing.assert_allclose(polytope.bounds[1], np.abs(axes.T) @ box.upper, rtol=1e-10)


def test_a_vertex_where_many_faces_meet():
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    sides = np.column_stack([np.cos(angles), np.sin(angles), np.full(40, 0.1)])
    cone = Polytope(np.vstack([sides, [0, 0, -1]]), np.append(np.zeros(40), 1))
    X = np.random.default_rng(0).uniform([-1, -1, 1], [1, 1, 2], (200, 3))
    np.testing.assert_allclose(cone.project(X), 0, atol=1e-13)


def test_clearance_does_not_vanish_beyond_a_sharp_tip():
    wedge = Polytope([[1e-3, 1], [1e-3, -1], [-1, 0]], [0, 0, 1])
    geometry = wedge.geometry()
    lanes = geometry.frame.to_lanes(np.array([[1e-3, 0.0], [0.5, 0.0]]))
    np.testing.assert_allclose(measure(geometry.clearance, lanes), [-1e-3, -0.5])


@pytest.mark.parametrize("dim", [1, 2, 3, 10])
@pytest.mark.parametrize(("size", "shift"), [(1.0, 0.0), (1e-6, 0.0), (1e6, 0.0), (100.0, 5e6)])
def test_walkable_at_any_size_and_place(dim, size, shift):
    polytope = simplex(dim, size, shift)
    np.testing.assert_allclose(polytope.bounds - shift, [[0] * dim, [size] * dim], atol=1e-9 * size)
    assert_walkable(polytope, n=40)


def test_walkable_in_100_dimensions():
    assert_walkable(simplex(100), n=12)


def test_exits_on_a_level_face_are_exact():
    polytope = Polytope([[-1, 0], [0, -10], [1, 1]], [-0.1, -3, 1.7])
    geometry = polytope.geometry(frame_matrices(2, ratio=3)[2])
    exits, faces = geometry.exits(geometry.frame.to_lanes(polytope.sample(200, 0)), 200)
    assert set(exits[faces == 0, 0]) == {0.1}
    assert set(exits[faces == 1, 1]) == {0.3}


@pytest.mark.parametrize("dim", [2, 3, 10, 100])
def test_simplex_samples_are_uniform_and_uncorrelated(dim):
    X = simplex(dim).sample(2000, 0)
    assert_uniform(X.sum(axis=1) ** dim)
    assert_uniform(X[:, 0], stats.beta(1, dim).cdf)
    assert abs(np.mean([np.corrcoef(x[1:], x[:-1])[0, 1] for x in X.T])) < 0.05
    points, faces = simplex(dim).draw_boundary(2000, np.random.default_rng(0))
    assert_shares((faces == dim).astype(int), [dim, dim**0.5])
    assert_uniform(points[faces < dim].sum(axis=1) ** (dim - 1))


@pytest.mark.parametrize("half_widths", [[1, 2, 4], [1, 2, 3, 4, 5], [1e-5, 2e-5, 1, 1, 1e3]])
def test_samples_of_a_turned_box_are_uniform(half_widths):
    polytope, axes = turned_box(half_widths)
    for column in (polytope.sample(2000, 0) @ axes.T / half_widths).T:
        assert_uniform(column / 2 + 0.5)
    faces = polytope.draw_boundary(4000, np.random.default_rng(0))[1]
    assert_shares(faces % len(half_widths), 1 / np.array(half_widths))
    area = np.prod(2.0 * np.array(half_widths)) * np.sum(1 / np.array(half_widths))
    if min(half_widths) == 1:
        assert np.exp(polytope.log_area()) == pytest.approx(area, rel=0.1 * (len(axes) > 3) + 1e-12)


def test_repeated_redundant_and_zero_rows_are_ordinary():
    A = [[-1, 0], [0, -1], [1, 1], [3, 3], [1, 0], [0, 0], [1, 2], [1e-9, 0]]
    triangle = Polytope(A, [0, 0, 1, 3, 1, 0, 1e30, 1], name="wall")
    np.testing.assert_allclose(triangle.bounds, [[0, 0], [1, 1]], atol=1e-15)
    assert triangle.area() == pytest.approx(2 + 2**0.5)
    assert parts_at(triangle, [0.45, 0.45]) == {"face_2", "face_3", "wall"}
    assert pickle.loads(pickle.dumps(triangle)).parts == triangle.parts


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        ([[1], [-1]], [0, -1], "is empty"),
        ([[1], [-1]], [0, -1e-12], "is empty"),
        ([[1], [-1], [0]], [1, 1, -1], "is empty.*Row 2"),
        ([[1, 1], [-1, -1], [-1, 0], [0, -1]], [1, -1, 0, 0], "is flat"),
        ([[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0, 1, 1], "is flat"),
        ([[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0, 0, 0], "is flat"),
        ([[-1, 0], [0, -1]], [0, 0], "unbounded"),
        ([[1, 0], [-1, 0], [0, -1]], [1, 1, 0], "unbounded: x1 has no upper limit"),
        ([[0, 0]], [1], "unbounded"),
        ([[1, 0], [0, 1]], [1, 1, 1], r"shapes \(2, 2\) and \(3,\)"),
        ([1, -1], [1, 1], "A must have shape"),
        ([[1], [np.nan]], [1, 1], "A contains NaN"),
    ],
)
def test_bad_input(A, b, message):
    with pytest.raises(ValueError, match=message):
        Polytope(A, b)
