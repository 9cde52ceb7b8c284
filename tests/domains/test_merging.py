import operator
import pickle
from functools import reduce

import numpy as np
import pytest
import shapely
from shape_checks import (
    APPLY,
    LOGIC,
    assert_shares,
    assert_walkable,
    block,
    level,
    norms,
    parts_at,
    points_around,
)
from surfaces import box, revolved, rotation

from wossurrogate.domains import Ball, Box, Mesh, Polygon, SignedDistance


def random_box(dim, rng):
    corners = np.sort([rng.choice(5, 2, replace=False) for _ in range(dim)], axis=1).T
    voxels = np.zeros((6,) * dim, dtype=bool)
    voxels[tuple(slice(low + 1, high + 1) for low, high in corners.T)] = True
    return Box(*corners), voxels


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_flush_boxes_match_voxels(dim):
    rng = np.random.default_rng(dim)
    for _ in range(12):
        domain, voxels = random_box(dim, rng)
        for sign in rng.choice(list("||--&"), 6):
            box, other = random_box(dim, rng)
            result = LOGIC[sign](voxels, other)
            if result.any():
                domain, voxels = APPLY[sign](domain, box), result
            else:
                with pytest.raises(ValueError, match="is empty"):
                    APPLY[sign](domain, box)
        X = rng.uniform(-0.9, 4.9, (60, dim))
        inside = voxels[tuple(np.floor(X + 1).astype(int).T)]
        centers = np.argwhere(np.ones_like(voxels)) - 0.5
        gaps = np.linalg.norm(np.maximum(np.abs(X[:, None] - centers) - 0.5, 0), axis=2)
        nearest = np.where(voxels.ravel() != inside[:, None], gaps, np.inf).min(axis=1)
        area = sum(np.diff(voxels, axis=axis).sum() for axis in range(dim))

        assert (domain.contains(X) == inside).all()
        np.testing.assert_allclose(norms(domain.project(X) - X), nearest, atol=1e-6)
        assert (domain.distance(X) <= nearest + 1e-12).all()
        assert (domain.distance(X) >= nearest / 2).all()
        assert domain.area() == pytest.approx(area, rel=0.05)
    assert_walkable(domain, n=40)


def random_polygon(rng, turn):
    while True:
        corners = rng.integers(0, 5, (rng.integers(3, 6), 2))
        outline = shapely.Polygon(corners)
        if outline.is_valid and outline.area > 0:
            return Polygon(corners @ turn), outline


@pytest.mark.parametrize("angle", [0, 0.3])
def test_polygons_on_a_grid_match_point_by_point_logic(angle):
    rng = np.random.default_rng(0)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    X = rng.uniform(0, 4, (400, 2))
    for _ in range(30):
        domain, truth = random_polygon(rng, turn)
        for sign in rng.choice(list("||--&"), 4):
            polygon, outline = random_polygon(rng, turn)
            method = {"-": shapely.difference, "&": shapely.intersection, "|": shapely.union}[sign]
            pieces = shapely.get_parts(method(truth, outline, grid_size=2.0**-40))
            result = shapely.MultiPolygon([piece for piece in pieces if piece.area > 1e-9])
            if not result.is_empty:
                domain, truth = APPLY[sign](domain, polygon), result
        assert (domain.contains(X @ turn) == shapely.contains_xy(truth, *X.T)).all()
        # Rounding leaves shapely with slits and spikes of no width.
        for margin in (1e-9, -2e-9, 1e-9):
            truth = truth.buffer(margin, join_style="mitre", mitre_limit=1e3)
        nearest = shapely.distance(truth.boundary, shapely.points(X))
        np.testing.assert_allclose(norms(domain.project(X @ turn) - X @ turn), nearest, atol=1e-5)


L_SHAPES = {
    "difference": lambda: Box([0, 0], [2, 2]) - Box([1, 1], [2, 2]),
    "union": lambda: Box([0, 0], [2, 1]) | Box([0, 1], [1, 2]),
    "rounded": lambda: Box([0, 0], [2, sum([0.1] * 9) + 0.1]) | Box([0, 1 + 2e-16], [1, 2]),
    "polygon and box": lambda: Polygon([[0, 0], [2, 0], [2, 1], [0, 1]]) | Box([0, 1], [1, 2]),
    "three": lambda: (
        Box([0, 0], [1, 1]) | Box([1, 0], [2, 1]) | Polygon([[0, 1], [1, 1], [1, 2], [0, 2]])
    ),
}


@pytest.mark.parametrize("kind", L_SHAPES)
def test_every_l_shape_is_the_same(kind):
    domain = pickle.loads(pickle.dumps(L_SHAPES[kind]()))
    polygon = Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
    X = np.concatenate([points_around(polygon, 300), [[0.5, 1], [1, 0.5], [2, 1.5]]])
    assert (domain.contains(X) == polygon.contains(X)).all()
    np.testing.assert_allclose(domain.distance(X), polygon.distance(X), atol=1e-14)
    assert_shares(np.floor(domain.sample(3000, 0)).astype(int) @ [1, 2], [1, 1, 1])
    assert_shares((domain.sample_boundary(3000, 0).min(axis=1) < 1e-12).astype(int), [4, 4])
    assert_walkable(domain, n=40)


@pytest.mark.parametrize("dim", [10, 100])
def test_touching_boxes_in_high_dimensions(dim):
    step = np.eye(dim)[0]
    domain = Box(0, np.ones(dim)) | Box(step, 1 + step)
    assert domain.distance([0.5 + step / 2]) == 0.5
    assert_walkable(domain, n=12)


def test_merging_keeps_part_names_and_drops_buried_ones():
    union = Box([0, 0], [2, 1]) | Box([0, 1], [1, 2])
    assert parts_at(union, [0.1, 1.5]) == {"x0_min", "box_1", "box_1.x0_min"}
    assert parts_at(union, [1.5, 0.9]) == {"x1_max", "box_0", "box_0.x1_max"}
    assert "box_1.x1_min" not in union.parts
    house = Box([0, 0], [2, 1]) | Polygon([[0, 1], [2, 1], [1, 2]], name="roof")
    assert house.parts == ("x0_min", "x0_max", "x1_min", "outline", "roof")
    assert parts_at(house, [0.6, 1.5]) == {"outline", "roof"}
    assert parts_at(house, [1.9, 0.5]) == {"x0_max"}


def test_boxes_merge_past_other_shapes():
    plate, notch, hole = Box([0, 0], [4, 2]), Box([3, 1], [4, 2]), Ball([1, 1], 0.5)
    assert not (plate - hole - notch).contains([[4, 1.5]])
    assert not ((Ball([0, 0], 1) | plate) - notch).contains([[4, 1.5]])
    joined = (plate - hole) | (Box([4, 0], [8, 2]) - Ball([7, 1], 0.5))
    assert joined.distance([[4, 1]]) == 1
    assert not joined.contains([[1, 1], [7, 1]]).any()
    holes = Ball([0, 0], 5) - Box([0, 0], [1, 1]) - Box([1, 0], [2, 1])
    assert not holes.contains([[1, 0.5]])


def test_a_row_of_tenths_has_no_seams():
    row = reduce(operator.or_, [Box([0.1 * k, 0, 0], [0.1 * k + 0.1, 1, 1]) for k in range(30)])
    X = np.column_stack([np.arange(5, 26) / 10, np.full((21, 2), 0.5)])
    np.testing.assert_allclose(row.distance(X), 0.5)


def test_a_merged_face_keeps_its_exact_coordinate():
    domain = Box([0.1, 0.1], [0.7, 0.7]) - Box([0.3, 0.3], [0.7, 0.7])
    geometry = domain.geometry(np.array([[0.8, 0.2], [0.2, 0.8]]))
    exits = geometry.exits(geometry.frame.to_lanes(domain.sample(500, 0)), 500)[0]
    assert np.isin(exits, [0.1, 0.3, 0.7]).any(axis=1).all()


@pytest.mark.parametrize(
    ("build", "point", "distance"),
    [
        (lambda: Box([0, 0], [1, 1]) | block([1, 0], [2, 1]), [1, 0.5], 0.5),
        (lambda: Box([0, 0], [0.1 + 0.2, 1]) | block([0.3, 0], [2, 1]), [0.3, 0.5], 0.3),
        (lambda: Box([0, 0], [2, 2]) - block([1, 1], [2, 1.5]), [2, 1.25], 0.25),
        (lambda: Box(0, [1, 1, 1]) | block([0.99, 0.99, 1], [2, 2, 2]), [0.995, 0.995, 1], 0.005),
        (lambda: Box(0, [9, 9, 1]) | block([4, 4, 1], [4.002, 4.002, 9]), [4.001, 4.001, 1], 0.001),
        (
            lambda: Box(5e6, [5e6 + 1] * 2) | block([5e6 + 1, 5e6], [5e6 + 2] * 2),
            [5e6 + 1, 5e6 + 0.5],
            0.5,
        ),
        (
            lambda: (Mesh(*box()) - Ball([0, 0, 0], 0.3)) | Box([1, 0, 0], [2, 1, 1]),
            [1, 0.5, 0.5],
            0.5,
        ),
    ],
)
def test_a_shared_face_of_any_flat_shapes_is_merged(build, point, distance):
    assert build().distance([point]) == pytest.approx(distance)


def random_mix(rng, dim, n_shapes):
    """Flush flat shapes and balls in any expression, and a function that says what it holds."""
    if n_shapes == 1:
        shape = random_box(dim, rng)[0]
        kinds = shape, block(*shape.bounds), Ball(rng.uniform(0, 4, dim), rng.uniform(0.3, 1.3))
        shape = kinds[rng.integers(3)]
        return shape, lambda X: level(shape, X) < 0
    n_left = rng.integers(1, n_shapes)
    (a, in_a), (b, in_b) = (random_mix(rng, dim, n) for n in (n_left, n_shapes - n_left))
    sign = rng.choice(list("|||--&"))
    probes = rng.uniform(0, 4, (500, dim))
    if not LOGIC[sign](in_a(probes), in_b(probes)).any():
        return a, in_a
    return APPLY[sign](a, b), lambda X: LOGIC[sign](in_a(X), in_b(X))


@pytest.mark.parametrize(("dim", "n_cases"), [(2, 30), (3, 10)])
def test_flat_shapes_merge_wherever_balls_stand_between_them(dim, n_cases):
    rng = np.random.default_rng(0)
    for _ in range(n_cases):
        domain, holds = random_mix(rng, dim, 5)
        X = rng.uniform(-1, 5, (1000, dim))
        assert (domain.contains(X) == holds(X)).all()
        X[:, 0] = X[:, 0].round()
        is_deep = np.all([holds(X + 1e-4 * rng.normal(size=X.shape)) for _ in range(30)], axis=0)
        assert (domain.distance(X[is_deep]) > 1e-9).all()


@pytest.mark.parametrize("width", [1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_narrow_shared_strip_is_merged(dim, width):
    turn = rotation(dim)
    lower = np.array([1, 1 - width, 0.3])[:dim]
    domain = block(np.zeros(dim), np.ones(dim), turn) | block(lower, lower + 1, turn)
    middle = np.array([1, 1 - width / 2, 0.6])[:dim] @ turn
    assert domain.distance([middle]) == pytest.approx(width / 2, rel=1e-3)


@pytest.mark.parametrize("width", [1e-4, 1e-5])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_narrow_strip_shared_with_a_function_is_refused(dim, width):
    centre = np.array([1.5, 1.5 - width, 0.8])[:dim]
    cube = SignedDistance(lambda X: np.abs(X - centre).max(axis=1) - 0.5, centre - 1, centre + 1)
    with pytest.raises(ValueError, match="share a face"):
        _ = Box(0, np.ones(dim)) | cube


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("precision", "shift"), [("f8", 0), ("f4", 0), ("f8", 1e5)])
def test_turned_flush_solids_match_voxels(dim, precision, shift):
    rng, turn = np.random.default_rng(dim), rotation(dim)

    def random_solid():
        upright, voxels = random_box(dim, rng)
        if dim == 2 or rng.random() < 0.3:
            lower, upper = upright.bounds + shift * turn.sum(axis=1)
            return block(lower.astype("f8"), upper, turn), voxels
        vertices, faces = box(*upright.bounds)
        faces[::3] = faces[::3, ::-1]
        return Mesh((vertices @ turn + shift).astype(precision), faces), voxels

    for _ in range(3):
        domain, voxels = random_solid()
        for sign in rng.choice(list("|||-"), 3):
            solid, other = random_solid()
            if LOGIC[sign](voxels, other).any():
                domain, voxels = APPLY[sign](domain, solid), LOGIC[sign](voxels, other)
        # The middles of the voxels' faces across the first axis, where a false wall would stand.
        X = np.argwhere(voxels[1:] & voxels[:-1]) - 0.5 + np.eye(dim)[0] / 2
        assert (domain.distance(X @ turn + shift) > 0.49).all()
        X = np.argwhere(~voxels[1:] & ~voxels[:-1]) - 0.5 + np.eye(dim)[0] / 2
        assert not domain.contains(X @ turn + shift).any()


def test_merged_solids_keep_their_names_and_exact_faces():
    pin = Mesh(*revolved([(0, 0.3), (0.2, 0.3), (0.2, 1), (0, 1)], 16), name="pin")
    domain = pickle.loads(pickle.dumps(Box([-1, -1, 0], [1, 1, 0.1 + 0.2], name="base") | pin))
    assert parts_at(domain, [0, 0, 1.1]) == {"pin", "pin.patch_2", "patch_2"}
    assert parts_at(domain, [0.5, 0, 0.4]) == {"base", "base.x2_max", "x2_max"}
    assert "pin.patch_1" not in domain.parts  # The sole.
    assert domain.project([[0.7, 0.1, 0.29], [0.99, 0, 0.1]])[[0, 1], [2, 0]].tolist() == [
        0.1 + 0.2,
        1,
    ]
    assert_walkable(domain, n=30, ratio=5)
