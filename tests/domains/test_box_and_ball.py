import copy
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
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
    points_near_boundary,
)

from wossurrogate.domains import Ball, Box

DIMS = [1, 2, 3, 10, 100]
PLACES = [(1.0, 0.0), (1e-6, 0.0), (1e6, 0.0), (100.0, 5e6)]


def uneven_box(dim, size=1.0, shift=0.0):
    return Box(np.full(dim, shift + 0.1 * size), shift + size * np.linspace(0.7, 1.9, dim))


@pytest.mark.parametrize("dim", DIMS)
def test_box_queries_match_a_face_by_face_search(dim):
    box = uneven_box(dim)
    X = np.concatenate([points_around(box, 1100), box.sample(200, 0)])
    nearest = np.full(len(X), np.inf)
    for side, axis in np.ndindex(2, dim):
        feet = np.clip(X, box.lower, box.upper)
        feet[:, axis] = box.bounds[side, axis]
        nearest = np.minimum(nearest, norms(feet - X))
    np.testing.assert_allclose(box.distance(X), nearest, rtol=1e-13)
    np.testing.assert_allclose(norms(box.project(X) - X), nearest, rtol=1e-13)
    assert (box.contains(X) == ((box.lower <= X) & (box.upper >= X)).all(axis=1)).all()


@pytest.mark.parametrize("dim", DIMS)
def test_ball_queries(dim):
    ball = Ball(np.arange(dim), 2)
    X = np.concatenate([points_around(ball, 1100), ball.sample(200, 0), [ball.center]])
    signed = 2 - norms(X - ball.center)
    np.testing.assert_allclose(ball.distance(X), np.abs(signed), atol=1e-13)
    np.testing.assert_allclose(norms(ball.project(X) - X), np.abs(signed), atol=1e-12)
    assert (ball.contains(X) == (signed >= 0)).all()
    assert_on_boundary(ball, ball.project(X))


@pytest.mark.parametrize("dim", DIMS)
@pytest.mark.parametrize(("size", "shift"), PLACES)
def test_walkable_at_any_size_and_place(dim, size, shift):
    assert_walkable(uneven_box(dim, size, shift), n=40)
    assert_walkable(Ball(np.full(dim, shift), size), n=40)


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_box_exits_are_nearest_and_exactly_on_their_face(dim):
    box = uneven_box(dim)
    for matrix in frame_matrices(dim):
        geometry = box.geometry(matrix)
        lanes = geometry.frame.to_lanes(box.sample(1500, 0))
        exits, faces = geometry.exits(lanes, 1500)
        assert (exits[np.arange(1500), faces // 2] == box.bounds[faces % 2, faces // 2]).all()
        assert ((exits >= box.lower) & (exits <= box.upper)).all()
        moves = norms((geometry.frame.to_lanes(exits) - lanes).T)
        np.testing.assert_allclose(moves, measure(geometry.radius, lanes), atol=1e-9)


@pytest.mark.parametrize("ratio", [3, 1e3, 1e6])
def test_ellipse_exits_and_bounds_match_a_dense_outline(ratio):
    ball = Ball([0, 0], 1)
    geometry = ball.geometry(np.diag([1, 1 / ratio]))
    tips = np.geomspace(1e-8, np.pi / 2, 5000)
    angles = np.concatenate([tips, np.linspace(0, np.pi / 2, 5000)])
    outline = np.column_stack([np.sin(angles), ratio * np.cos(angles)])
    rng = np.random.default_rng(0)
    lanes = outline[::50] + rng.normal(size=(200, 2)) * 10 ** rng.uniform(-4, 0, (200, 1))
    lanes = np.abs(np.concatenate([lanes, [[0, 0], [0, ratio / 2], [0, ratio - 0.1 / ratio]]]))
    exits = geometry.exits(lanes.T.copy(), len(lanes))[0]
    moves = norms(exits * [1, ratio] - lanes)
    assert_on_boundary(ball, exits)
    assert (moves <= cdist(lanes, outline).min(axis=1) + 1e-14 * ratio).all()
    shares = np.abs(measure(geometry.clearance, lanes.T)) / moves
    assert 0.3 < shares.min() <= shares.max() < 1 + 1e-10 * ratio


@pytest.mark.parametrize("dim", [3, 10])
def test_ellipsoid_radius_is_tight_near_the_surface(dim):
    ball = Ball(np.ones(dim), 2)
    for matrix in frame_matrices(dim):
        geometry = ball.geometry(matrix)
        lanes = geometry.frame.to_lanes(points_near_boundary(ball, 500, 1e-6))
        exits = geometry.exits(lanes, lanes.shape[1])[0]
        moves = norms((geometry.frame.to_lanes(exits) - lanes).T)
        np.testing.assert_allclose(measure(geometry.radius, lanes), moves, rtol=0.02)


@pytest.mark.parametrize("dim", [2, 3, 100])
def test_samples_are_uniform(dim):
    ball, box = Ball(np.zeros(dim), 3), uneven_box(dim)
    assert_uniform((norms(ball.sample(4000, 0)) / 3) ** dim)
    heights = ball.sample_boundary(4000, 0)[:, 0] / 6 + 0.5
    assert_uniform(heights, stats.beta((dim - 1) / 2, (dim - 1) / 2).cdf)
    assert_uniform((box.sample(4000, 0)[:, -1] - 0.1) / 1.8)
    faces = box.closest_points(box.sample_boundary(8000, 0))[1]
    assert_shares(faces, np.repeat(1 / (box.upper - box.lower), 2))
    assert box.sample(0).shape == ball.sample_boundary(0).shape == (0, dim)


def test_areas():
    assert Box([0, 0, 0], [1, 2, 3]).area() == pytest.approx(22)
    assert Ball([0, 0, 0], 2).area() == pytest.approx(16 * np.pi)
    assert Ball(0, 5).area() == pytest.approx(2)


def test_parts_and_names():
    assert Box([0, 0], [1, 1]).parts == ("x0_min", "x0_max", "x1_min", "x1_max")
    assert parts_at(Box([0, 0], [1, 1], name="pipe"), [0.5, 0.9]) == {"x1_max", "pipe"}
    assert Ball([0, 0], 1).parts == ("sphere",)
    assert Ball([0, 0], 1, name="pipe").parts == ("pipe",)


def test_shapes_are_immutable_and_keep_their_own_copy():
    corner = np.ones(2)
    box = Box(0, corner)
    corner[0] = 5
    assert box.upper.tolist() == [1, 1]
    with pytest.raises(AttributeError, match="immutable"):
        box.upper = corner
    with pytest.raises(ValueError, match="read-only"):
        box.bounds[0, 0] = 3
    assert copy.deepcopy(box) is box


def test_repr_and_pickle():
    box, ball = Box([0, 0], [2, 1]), Ball([1], 2, name="rod")
    assert repr(pickle.loads(pickle.dumps(box))) == "Box(lower=[0.0, 0.0], upper=[2.0, 1.0])"
    assert repr(pickle.loads(pickle.dumps(ball))) == "Ball(center=[1.0], radius=2.0, name='rod')"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([0, 1], [1, 1]), "on axis 1"),
        (lambda: Box([0, 0], [1, 1, 1]), r"shapes \(2,\) and \(3,\)"),
        (lambda: Box([], []), "two corners"),
        (lambda: Box([0, np.nan], [1, 1]), "lower contains NaN"),
        (lambda: Box([0, 0], [1, np.nan]), "upper contains NaN"),
        (lambda: Box(0, 1e200), "too large"),
        (lambda: Box(0, 1, name="default"), "name cannot be"),
        (lambda: Box(0, 1, name="x0_min"), "already one part"),
        (lambda: Ball([0, 0], 0), "radius must be greater than 0"),
        (lambda: Ball([0, 0], [1, 2]), "radius must be a number"),
        (lambda: Ball([[0, 0]], 1), "center must be one point"),
        (lambda: Ball([1e20, 0], 1), "too small for its place"),
        (lambda: Ball([0, 0], 1).distance([0, 0]), r"shape \(n, 2\)"),
        (lambda: Ball([0, 0], 1).sample(-1), "n must be"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_name_must_be_text():
    with pytest.raises(TypeError, match="name must be text"):
        Ball([0], 1, name=3)
