import operator
import pickle
from functools import cache, reduce

import numpy as np
import pytest
from scipy.spatial import cKDTree
from shape_checks import (
    APPLY,
    LOGIC,
    assert_on_boundary,
    assert_shares,
    assert_uniform,
    assert_walkable,
    block,
    frame_matrices,
    norms,
    parts_at,
    points_around,
    points_near_boundary,
)
from surfaces import rotation, torus

from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope, SignedDistance


def random_shape(kind, dim, rng):
    center, size = rng.uniform(-0.5, 0.5, dim), rng.uniform(0.5, 0.9)
    if kind == "ball":
        return Ball(center, size)
    if kind == "function":
        return SignedDistance(lambda X: (norms(X - center) - size) / 2, center - 1, center + 1)
    if kind == "mesh":
        vertices, faces = torus(12)
        return Mesh(center + size * vertices @ rotation(3), faces)
    if kind == "polygon":
        angles = np.arange(10) * np.pi / 5 + rng.random()
        star = np.column_stack([np.cos(angles), np.sin(angles)]) * np.tile([[1.3], [0.6]], (5, 1))
        return Polygon(center + size * star)
    corners = center - size * rng.uniform(0.6, 1, dim), center + size * rng.uniform(0.6, 1, dim)
    return Box(*corners) if kind == "box" else block(*corners, rotation(dim, rng.integers(99)))


@pytest.mark.parametrize(
    ("dim", "expression"),
    [
        (2, "ball | ball - ball"),
        (2, "box - ball | polytope"),
        (2, "polygon & ball | box"),
        (2, "polygon | function - polytope"),
        (3, "box & ball - polytope"),
        (3, "ball | box | polytope"),
        (3, "mesh | function - box"),
        (3, "ball - mesh & polytope"),
    ],
)
def test_queries_match_brute_force(dim, expression):
    rng = np.random.default_rng(3)
    words = expression.split()
    shapes = [random_shape(kind, dim, rng) for kind in words[::2]]

    def fold(table, values):
        return table[words[3]](table[words[1]](values[0], values[1]), values[2])

    def inside(X):
        return fold(LOGIC, [shape.contains(X) for shape in shapes])

    domain = fold(APPLY, shapes)
    surfaces = np.concatenate([shape.sample_boundary(4000 * dim, 0) for shape in shapes])
    steps = 1e-7 * rng.normal(size=surfaces.shape)
    boundary = surfaces[inside(surfaces + steps) != inside(surfaces - steps)]
    X = points_around(domain, 150)
    nearest = cKDTree(boundary).query(X)[0]
    feet = domain.project(X)

    assert (domain.contains(X) == inside(X)).all()
    assert (domain.distance(X) <= nearest + 1e-12).all()
    assert_on_boundary(domain, feet)
    assert cKDTree(boundary).query(feet)[0].max() < (0.02 if dim == 2 else 0.2)
    assert (norms(feet - X) <= 1.01 * nearest + 1e-3).all()  # From afar, the search is local.
    assert_walkable(domain, n=40, ratio=30)


@pytest.mark.parametrize("dim", [1, 2, 3, 10, 100])
@pytest.mark.parametrize(("size", "shift"), [(1e-6, 0.0), (1e6, 0.0), (100.0, 5e6)])
def test_a_shell_at_any_size_and_place(dim, size, shift):
    center = np.full(dim, shift)
    shell = Ball(center, 2 * size) - Ball(center, size)
    assert_walkable(shell, n=20)
    radii = norms(shell.sample(1000, 0) - center) / size
    assert_uniform((radii**dim - 1) / (2.0**dim - 1))


def test_nested_expressions_follow_their_brackets():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, (2000, 2))

    def build(depth):
        if depth == 0:
            shape = random_shape(rng.choice(["ball", "box", "polygon"]), 2, rng)
            return shape, shape.contains(X)
        (a, in_a), (b, in_b) = build(depth - 1), build(rng.integers(depth))
        sign = rng.choice([x for x in LOGIC if LOGIC[x](in_a, in_b).any()])
        return APPLY[sign](a, b), LOGIC[sign](in_a, in_b)

    for _ in range(12):
        domain, expected = build(3)
        assert (domain.contains(X) == expected).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_exits_beside_a_crease_are_close_and_on_the_right_shape(dim):
    shift = np.eye(dim)[0] * 0.9
    domain = Ball(-shift, 1, name="left") | Ball(shift, 1, name="right")
    X = np.eye(dim)[1] * np.sqrt(0.19) + 1e-5 * np.random.default_rng(0).normal(size=(500, dim))
    X = X[domain.contains(X)]
    for matrix in frame_matrices(dim, ratio=5):
        geometry = domain.geometry(matrix)
        exits, parts = geometry.exits(geometry.frame.to_lanes(X), len(X))
        assert_on_boundary(domain, exits)
        assert norms(exits - X).max() < 3e-4
        np.testing.assert_allclose(norms(exits - np.outer(2 * parts - 1, shift)), 1, atol=1e-14)
        alone = [geometry.exits(geometry.frame.to_lanes(x[None]), 1)[0][0] for x in X[:20]]
        assert (exits[:20] == alone).all()


def test_exits_where_three_shapes_meet():
    centers = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [-0.5, -(0.75**0.5), 0]])
    domain = reduce(operator.or_, [Ball(center, 1.1) for center in centers])
    X = [0, 0, 0.21**0.5] + 1e-6 * np.random.default_rng(0).normal(size=(300, 3))
    feet = domain.project(X)
    assert_on_boundary(domain, feet)
    assert norms(feet - X).max() < 1e-5


def test_a_buried_surface_is_not_boundary():
    domain = Box([0, 0], [2, 1]) | Ball([2, 0.5], 0.4)
    X = np.array([[2.0, 0.5], [1.6, 0.5]])
    np.testing.assert_allclose(domain.distance(X), [0.4, 0.4])
    np.testing.assert_allclose(norms(domain.project(X) - X), [0.4, 0.5])


def test_samples_of_a_union_are_uniform():
    domain = Box([0, 0], [2, 2]) | Ball([2, 1], 0.5)
    X = domain.sample(8000, 0)
    in_ball = norms(X - [2, 1]) < 0.5
    assert_shares(in_ball + 1 * (X[:, 0] > 2), [4 - np.pi / 8, np.pi / 8, np.pi / 8])
    assert_shares(domain.draw_boundary(8000, np.random.default_rng(0))[1], [2, 1, 2, 2, np.pi / 2])
    assert np.exp(domain.log_area()) == pytest.approx(7 + np.pi / 2, rel=0.02)


def test_a_common_floor_is_allowed_and_counted_once():
    domain = Box([0, 0], [2, 1]) | block([1, 0], [3, 2])
    assert_shares((domain.sample_boundary(8000, 0)[:, 1] == 0).astype(int), [7, 3])
    assert_walkable(domain)


def test_samples_of_the_hollow_box():
    inner = 0.25**0.1
    domain = Box(-np.ones(10), np.ones(10)) - Box(np.full(10, -inner), np.full(10, inner))
    assert_uniform((np.abs(domain.sample(3000, 0)).max(axis=1) ** 10 - 0.25) / 0.75)
    is_outer = np.abs(domain.sample_boundary(3000, 0)).max(axis=1) == 1
    assert_shares(is_outer.astype(int), [inner**9, 1])


def test_samples_where_rejection_fails():
    orthant = Ball(np.zeros(20), 1) & Box(np.zeros(20), np.ones(20))
    X = orthant.sample(1000, 0)
    assert X.min() > 0
    assert_uniform(norms(X) ** 20)


def test_a_cut_by_a_far_larger_shape():
    half = Ball([0, 0], 1, name="arc") & Box([0, -1e4], [1e4, 1e4])
    parts = half.draw_boundary(3000, np.random.default_rng(0))[1]
    assert_shares(parts, [np.pi, 2])


@cache
def perforated_plate():
    plate = Box([0, 0], [20, 10])
    for index, center in enumerate(np.ndindex(20, 10)):
        plate = plate - Ball(np.add(center, 0.5), 0.3, name=f"hole_{index}")
    return plate


def test_a_plate_with_200_holes():
    plate = pickle.loads(pickle.dumps(perforated_plate()))
    X = plate.sample(500, 0)
    to_holes, to_rim = norms(X % 1 - 0.5) - 0.3, Box([0, 0], [20, 10]).distance(X)
    np.testing.assert_allclose(plate.distance(X), np.minimum(to_holes, to_rim), atol=1e-13)
    assert parts_at(plate, [19.5, 9.4]) == {"hole_199"}
    assert repr(plate) == "<Boolean of 201 shapes in 2-d>"
    assert len(points_near_boundary(plate, 100, 1e-4)) > 20
    assert_walkable(plate, n=20, ratio=5)


def test_limit_on_nesting():
    domain = Ball([0, 0], 1)
    with pytest.raises(ValueError, match="nested 50 deep"):  # noqa: PT012
        for radius in range(2, 60):
            domain = Ball([0, 0], radius) - domain


@pytest.mark.parametrize(
    "build",
    [
        lambda: Ball([0, 0], 1) - Ball([0, 0], 2),
        lambda: Ball([0, 0], 1) - Ball([0, 0], 1),
        lambda: Ball([0, 0, 0], 1) - Box([-1, -1, -1], [1, 1, 1]),
        lambda: Ball([0, 0], 1) & Ball([1.5, 1.5], 1),
        lambda: Ball([0, 0], 1) & Ball([2**0.5, 2**0.5], 1),
        lambda: Box([0, 0], [1, 1]) & Box([1, 0], [2, 1]),
        lambda: Box([0, 0], [1, 1]) & Box([3, 0], [4, 1]),
        lambda: Box(0, np.ones(10)) - Box(0, np.ones(10)),
        lambda: Box([0, 0], [1, 1]) - block([0, 0], [1, 1]),
        lambda: Polygon([[0, 0], [1, 0], [0, 1]]) - Box([0, 0], [1, 1]),
    ],
)
def test_an_empty_result_is_refused(build):
    with pytest.raises(ValueError, match="is empty"):
        build()


def test_slivers_are_not_empty():
    ring = Ball([0, 0], 1) - Ball([0, 0], 1 - 1e-4)
    corners = Box([-1, -1], [1, 1]) - Ball([0, 0], 2**0.5 - 1e-6)
    lens = Ball([0, 0, 0], 1) & Ball([2 - 1e-5, 0, 0], 1)
    for domain in (ring, corners, lens):
        assert domain.contains(domain.sample(20, 0)).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: Box([0], [1]) | Ball([2], 1),
        lambda: Box(0, np.ones(10)) | block(np.eye(10)[0], 1 + np.eye(10)[0]),
        lambda: (Box([-2, -2], [2, 2]) - Ball([0, 0], 1)) | Ball([0, 0], 1),
        lambda: (
            Box([1, -1], [2, 1]) | SignedDistance(lambda X: (abs(X).max(1) - 1) / 9, -1, [1, 1])
        ),
    ],
)
def test_a_shared_face_that_cannot_be_merged_is_refused(build):
    with pytest.raises(ValueError, match=r"share a face near .* Overlap them"):
        build()


def cylinder(X):
    return np.maximum(np.hypot(X[:, 0], X[:, 2] - 1) - 1, np.abs(X[:, 1]) - 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Ball([0, 0], 1) | Ball([2, 0], 1),
        lambda: Box([-1, -1], [1, 1]) - Ball([0, 0], 1),
        lambda: Box([0, 0], [1, 1]) - block([1, 0], [2, 1]),
        lambda: Box([0, 0], [1, 1]) & block([0, 0], [2, 1]),
        lambda: Box([0, 0, 0], [1, 1, 1]) | block([1, 1, 0], [2, 2, 1]),
        lambda: Box([0, 0], [2, 1]) | Polytope([[1, -1], [-1, -1], [0, 1]], [0, -2, 2]),
        lambda: Box([-2, -2, -1], [2, 2, 0]) | SignedDistance(cylinder, [-1, -1, 0], [1, 1, 2]),
    ],
)
def test_shapes_that_only_touch_are_allowed(build):
    assert_walkable(build(), n=20, ratio=5)


def test_part_names():
    plate, hole = Box([0, 0], [4, 4]), Box([1, 1], [2, 2])
    assert (plate - Ball([3, 3], 0.5, name="pipe")).parts == (*plate.parts, "pipe")
    assert parts_at(plate - hole, [0.1, 3]) == {"x0_min", "box_0", "box_0.x0_min"}
    assert parts_at(plate - hole, [0.9, 1.5]) == {"box_1", "box_1.x0_min"}
    fin = plate | Box([3, 1], [6, 2], name="fin")
    assert parts_at(fin, [5.9, 1.5]) == {"fin", "fin.x0_max"}
    assert (Ball([0, 0], 2) - Ball([0, 0], 1)).parts == ("sphere", "ball_0", "ball_1")
    twins = plate - Ball([1, 1], 0.5, name="pipe") - Ball([3, 3], 0.5, name="pipe")
    assert parts_at(twins, [1, 1.1]) == parts_at(twins, [3, 3.1]) == {"pipe"}
    taken = Ball([0, 0], 3) - Ball([1, 0], 0.5) - Ball([-1, 0], 0.5, name="ball_1")
    assert parts_at(taken, [1, 0.1]) == {"ball_2"}


def test_repr_and_pickle():
    domain = Ball([0], 3) - (Ball([0], 2) - Box([0], [1]))
    loaded = pickle.loads(pickle.dumps(domain))
    assert repr(loaded) == (
        "Ball(center=[0.0], radius=3.0) - "
        "(Ball(center=[0.0], radius=2.0) - Box(lower=[0.0], upper=[1.0]))"
    )
    assert loaded.parts == domain.parts
    assert loaded.contains([[0.5], [1.5], [2.5]]).tolist() == [True, False, True]


def test_operands_must_be_domains_of_one_dimension():
    with pytest.raises(ValueError, match="same dimension; got 2 and 3"):
        Ball([0, 0], 1) | Ball([0, 0, 0], 1)
    with pytest.raises(TypeError, match="needs two domains"):
        Ball([0, 0], 1) - 1
