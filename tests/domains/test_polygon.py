import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain
from shape_checks import measure
from surfaces import L_SHAPE, rectangle, star

from wossurrogate import EllipticProblem
from wossurrogate.domains import Polygon

SQUARE = rectangle(0, 0, 4, 4)
GRID = np.stack(np.meshgrid(*[np.arange(-2, 11) / 4] * 2), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize(
    "vertices",
    [
        L_SHAPE,
        L_SHAPE[::-1],
        np.vstack([L_SHAPE, L_SHAPE[:1]]),
        np.repeat(L_SHAPE, 3, axis=0),
        np.insert(L_SHAPE, 1, [(0.5, 0), (1, 0), (1, 0), (1 + 2e-16, 0)], axis=0),
        L_SHAPE.astype(np.float32),
        L_SHAPE.astype(int).tolist(),
    ],
)
def test_every_spelling_of_the_l_shape(vertices):
    x, y = GRID.T
    inside = (GRID >= 0).all(axis=1) & (GRID <= 2).all(axis=1) & ((x <= 1) | (y <= 1))
    np.testing.assert_array_equal(Polygon(vertices).contains(GRID), inside)
    np.testing.assert_allclose(
        Polygon(vertices).distance([(0.75, 0.75), (1.5, 1.25), (3, -1), (1, 1)]),
        [0.125**0.5, 0.25, 2**0.5, 0],
    )


@pytest.mark.parametrize(
    ("vertices", "holes", "message"),
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], [], r"crosses itself at \(0.5, 0.5\)"),
        ([(0, 0), (1, 1), (2, 2), (2, 0), (1, 1), (0, 2)], [], r"crosses itself .* \(1, 1\)"),
        ([(0, 0), (2, 2), (2, 0), (1, 1), (0, 2)], [], "crosses itself"),
        (star(1000)[np.r_[:500, 502, 501, 500, 503:1000]], [], "crosses itself"),
        (np.vstack([SQUARE, SQUARE]), [], "runs along itself"),
        ([(0, 0), (1, 1), (2, 2)], [], "no area"),
        ([(0, 0), (1, 0), (1, 1), (1, 0)], [], "no area"),
        ([(0, 0), (1, 1), (1, 1)], [], "at least 3"),
        (np.empty((0, 2)), [], "at least 3"),
        ([(0, 0), (1, np.nan), (1, 0)], [], r"NaN at index \[1, 1\]"),
        (np.eye(3), [], r"shape \(n, 2\)"),
        (1e200 * SQUARE, [], "too large"),
        (1e-200 * SQUARE, [], "too small"),
        (SQUARE, [rectangle(1, 1, 2, 2), SQUARE + 5], r"holes\[1\].*\(5, 5\).*outside"),
        (SQUARE, [rectangle(-1, -1, 5, 5)], r"holes\[0\].*outside"),
        (SQUARE, [rectangle(1, 1, 3, 3), rectangle(1.5, 1.5, 2, 2)], r"holes\[1\].*another hole"),
        (SQUARE, [rectangle(3, 1, 5, 2)], r"holes\[0\] crosses the outline at \(4, [12]\)"),
        (SQUARE, [[(3, 2), (4, 1), (5, 2), (4, 3)]], "crosses"),
        (SQUARE, [rectangle(0, 1, 2, 2)], "runs along the outline"),
        (SQUARE, [rectangle(1, 1, 2, 2)] * 2, r"holes\[1\] runs along holes\[0\]"),
        (SQUARE, rectangle(1, 1, 2, 2), r"holes=\[hole\]"),
        (SQUARE, [[(1, 1), (2, np.inf), (2, 1)]], r"holes\[0\] contains infinity"),
    ],
)
def test_refusals_say_what_and_where(vertices, holes, message):
    with pytest.raises(ValueError, match=message):
        Polygon(vertices, holes)


def test_rings_may_touch_at_points():
    polygon = Polygon(SQUARE, [[(0, 2), (1, 1), (1, 3)], [(1, 2), (2, 1), (2, 3)]])
    assert polygon.contains([(0.5, 2), (1.5, 2), (1.1, 1.2)]).tolist() == [False, False, True]


@pytest.mark.parametrize("cuts", [1, 50])
def test_a_slit_is_boundary_and_the_line_past_its_tip_is_not(cuts):
    left = np.linspace((-1, 1), (-1, -1), cuts + 1)
    slit = Polygon([(1, -1), (1, 0), (0, 0), (1, 0), (1, 1), *left])
    past = np.outer(np.geomspace(1e-6, 0.4, 50), [-1, 0])
    geometry = slit.geometry()
    assert (measure(geometry.radius, geometry.frame.to_lanes(past)) > -0.1 * past[:, 0]).all()
    X = np.array([(0.5, 0.1), (0.5, -0.1), (-0.2, 0)])

    def root(X):
        return np.sqrt((np.hypot(*X.T) - X[:, 0]) / 2)

    value, std = plain(EllipticProblem(slit, boundary=root)).predict(X, return_std=True)
    assert_agrees(value, std, root(X), largest_std=0.01)


def test_values_by_part_on_an_annulus():
    angle = np.linspace(0, 2 * np.pi, 2000)
    circle = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    annulus = Polygon(2 * circle, [circle], name="wall")
    assert annulus.parts == ("outline", "hole_0", "wall")
    problem = EllipticProblem(annulus, boundary={"outline": 1, "hole_0": 0})
    X = annulus.sample(8, 0)
    value, std = plain(problem).predict(X, return_std=True)
    assert_agrees(value, std, np.log2(np.hypot(*X.T)), largest_std=0.01)


@pytest.mark.parametrize("cuts", [1, 20])
def test_exits_keep_a_level_side_exact_under_any_sigma(cuts):
    side = np.linspace((0.7, 0.1), (0.7, 0.9), cuts + 1)
    geometry = Polygon([(0.1, 0.5), *side]).geometry(np.array([[0.7, 0.3], [0.3, 0.7]]))
    lanes = geometry.frame.to_lanes(np.linspace((0.69999, 0.2), (0.69999, 0.8), 50))
    assert (geometry.exits(lanes, 50)[0][:, 0] == 0.7).all()


def test_the_input_is_copied_and_the_polygon_is_immutable():
    vertices = SQUARE.copy()
    polygon = Polygon(vertices)
    vertices *= 2
    np.testing.assert_array_equal(polygon.vertices, SQUARE)
    with pytest.raises(AttributeError, match="immutable"):
        polygon.holes = ()
    with pytest.raises(ValueError, match="read-only"):
        polygon.vertices[0] = 1


def test_islands_in_lakes_by_the_even_odd_rule():
    rings = [rectangle(1, 1, 3, 3), SQUARE[::-1], rectangle(1.5, 1.5, 2.5, 2.5), SQUARE + 4]
    polygon = pickle.loads(pickle.dumps(Polygon._from_rings(rings)))
    assert polygon.parts == ("outline", "hole_0")
    assert polygon.contains([(0.5, 2), (1.2, 2), (2, 2), (5, 5), (5, 2)]).tolist() == [
        1,
        0,
        1,
        1,
        0,
    ]
    for ring in polygon._rings:
        step = ring[1] - ring[0]
        assert polygon.contains([ring[0] + step / 2 + 0.01 * step[::-1] * [-1, 1]]).all()


def test_each_side_keeps_its_part_through_repeats_reversal_and_pickling():
    ring = [(0, 0), (0, 1), (0, 1), (1, 1), (1, 0)]
    groups = {"west": [0], "north": [1], "rest": [2, 3]}
    polygon = Polygon._from_rings([ring], [[0, 3, 1, 2, 3]], groups)
    probes = np.array([(0.1, 0.5), (0.5, 0.9), (0.9, 0.5), (0.5, 0.1)])
    for copy in (polygon, pickle.loads(pickle.dumps(polygon))):
        assert copy.parts == ("west", "north", "rest")
        assert copy.closest_points(probes)[1].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("closing", [[], ["ignored"]])
def test_sides_take_the_names_given(step, closing):
    outline, hole = [(0, 0), (4, 0), (4, 3), (0, 3), (0, 0)][::step], [(1, 1), (2, 1), (1, 2)]
    names = ["floor", "outlet", "roof", "inlet"][::step] + closing + ["pin", "pin", "back"]
    polygon = pickle.loads(pickle.dumps(Polygon(outline, [hole], parts=names)))
    X = np.array([(2, 0), (4, 1), (2, 3), (0, 1), (1.5, 1), (1, 1.5)], float)
    found = [polygon.parts[index] for index in polygon.closest_points(X)[1]]
    assert found == ["floor", "outlet", "roof", "inlet", "pin", "back"]
    assert "ignored" not in polygon.parts
    with pytest.raises(ValueError, match="each of the 7 sides"):
        Polygon(outline, [hole], parts=["a", "b"])
