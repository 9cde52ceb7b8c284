"""Naming pieces of a boundary: areas, samples, facets, pickles and solutions all agree."""

import pickle

import numpy as np
import pytest

from wossurrogate import EllipticProblem, Neumann, WoSEstimator
from wossurrogate.domains import Ball, Box, Mesh, Polygon, Polytope, SignedDistance

SQUARE = Box([0, 0], [4, 2])
BOARD = Box([0, 0, 0], [4, 4, 1])
CHIP = Box([1, 1, 1], [2, 3, 2])
CORNERS = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
TETRAHEDRON = Mesh(CORNERS, [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])
# |x - 2| + |y - 2| <= 1, about the board's top.
SLANTS = [[1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0], [0, 0, 1], [0, 0, -1]]
DIAMOND = Polytope(SLANTS, [5, 1, 1, -3, 2, -0.5])
PIECES = {
    "flush with a side": (SQUARE, Box([1, 2], [2.5, 3]), 1.5),
    "round a corner": (SQUARE, Ball([0, 0], 1), 2),
    "a half-plane": (SQUARE, Box([3, -np.inf], [np.inf, np.inf]), 4),
    "a slanted side": (Polygon([(0, 0), (4, 0), (0, 3)]), Box([2, 0.1], [9, 9]), 2.5 - 1 / 6),
    "flush with a face": (BOARD, CHIP, 2),
    "flush with an edge": (BOARD, Box([0, 0, 1], [1, 4, 2]), 4),
    "slanted cuts": (BOARD, DIAMOND, 2),
    "a frame": (BOARD, CHIP - Box([1.25, 1.5, 0], [1.75, 2.5, 3]), 1.5),
    "a mesh": (TETRAHEDRON, Box([-1, -1, 0.5], [2, 2, 2]), (1 + 3**0.5 / 2) / 4),
    "merged boxes": (BOARD | CHIP, Box([0, 0, 1.5], [4, 4, 3]), 5),
    "beside a hole": (SQUARE - Ball([3, 1], 0.5), Box([1, 2], [2.5, 3]), 1.5),
    "an obstacle": (~BOARD, CHIP, 2),
}


@pytest.mark.parametrize("case", PIECES)
def test_a_domain_selects_exactly_the_piece_within_it(case):
    before, selector, area = PIECES[case]
    domain = pickle.loads(pickle.dumps(before.with_parts(piece=selector)))
    assert set(domain.parts) == {*before.parts, "piece"}
    assert domain.area("piece") == pytest.approx(area, rel=1e-4 if "hole" in case else 1e-12)
    for part in before.part_groups():
        assert domain.area(part) == pytest.approx(before.area(part), rel=1e-4)
    points = domain.sample_boundary(200, 0, part="piece")
    assert selector.signed_distance_bound(points).min() > -1e-12
    is_chosen = domain.part_mask("piece")
    assert is_chosen[domain.closest_points(points)[1]].all()
    corners, parts = domain.facets()
    edges = np.diff(corners[is_chosen[parts]], axis=1)
    sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / (domain.dim - 1)
    assert sizes.sum() == pytest.approx(area, rel=1e-9)


def test_whole_faces_are_taken_from_any_shape_and_leave_it_as_it_is():
    cube = Box(np.zeros(5), 1).with_parts(ends=["x0_min", "x4_max"], top=Box([0, 0, 0, 0, 1], 2))
    assert isinstance(cube, Box)
    assert (cube.area("ends"), cube.area("top"), cube.area(["ends", "x1_min"])) == (2, 1, 3)
    plate = (SQUARE - Ball([1, 1], 0.5) - Ball([3, 1], 0.25)).with_parts(pin=Ball([3, 1], 0.6))
    assert plate.area("pin") == pytest.approx(np.pi / 2, rel=1e-4)
    rod = Box([0], [1]).with_parts(tip=Box([0.5], [2]))
    assert rod.part_groups()["tip"] == rod.part_groups()["x0_max"]
    disc = SignedDistance(lambda X: np.hypot(*X.T) - 1, [-2, -2], [2, 2])
    assert disc.with_parts(rim=Box([-3, -3], [3, 3])).part_mask("rim").all()
    assert "ends" not in Box(np.zeros(5), 1).parts


def test_parts_outlast_further_cuts_and_booleans():
    board = BOARD.with_parts(left="x0_min", chip=CHIP, both=["chip", Box([3, 3, 1], [4, 4, 2])])
    later = board - Box([1, 1, -1], [2, 2, 2])
    assert [later.area(x) for x in ("left", "chip", "both")] == pytest.approx([4, 1, 2])
    assert later.chosen_parts == ("left", "chip", "both")
    ground = Box([-np.inf, -5], [np.inf, np.inf]) - SQUARE
    ground = ground.with_parts(floor="x1_min", lid=Box([1, 2], [2, 3])) - Ball([9, 0], 1)
    assert ground.area("floor") == np.inf
    assert ground.area("lid") == pytest.approx(1, rel=1e-4)
    assert ground.parts[-1] == "infinity"


@pytest.mark.parametrize(
    ("domain", "parts", "message"),
    [
        (SQUARE, {"a": Box([1, 0.5], [2, 1])}, "'a'.*holds none of the boundary"),
        (SQUARE, {"a": Box([4, 2], [5, 3])}, "holds none"),
        (SQUARE - Ball([0, 0], 1), {"a": Box([-1, -1], [0.2, 0.2])}, "holds none"),
        (SQUARE, {"a": "x0_mim"}, "Did you mean 'x0_min'"),
        (SQUARE, {"a": []}, "give a part's name"),
        (SQUARE, {"a": BOARD}, "a 2-d domain"),
        (SQUARE, {"default": "x0_min"}, "cannot be the name"),
        (Ball([0, 0], 1), {"a": Box([0.999, -1e-4], [2, 1e-4])}, "face of Ball.*cannot be cut"),
        (BOARD, {"a": Ball([1, 2, 1], 1e-3)}, "Ball.*cannot be cut"),
        (Box(np.zeros(4), 1), {"a": Box(np.zeros(4), 0.5)}, "cannot be cut"),
        (Box([-np.inf, 0], np.inf), {"a": SQUARE}, "infinite face"),
    ],
)
def test_what_cannot_be_selected_is_refused(domain, parts, message):
    with pytest.raises(ValueError, match=message):
        domain.with_parts(**parts)


def test_a_newer_part_wins_but_may_not_hide_a_value():
    domain = SQUARE.with_parts(corner=Ball([0, 0], 1), ends=["x0_min", "x0_max"])
    boundary = {"corner": 1, "x1_min": 2, "ends": 3, "default": 4}
    model = WoSEstimator().fit(EllipticProblem(domain, boundary=boundary))
    assert model.predict([[0.5, 0], [2, 0], [0, 0.5], [2, 2]]).tolist() == [1, 2, 3, 4]
    assert model.mean("default") == pytest.approx(4)
    assert model.mean(["x0_max", "default"]) == pytest.approx(22 / 6)
    with pytest.raises(ValueError, match="both 'x0_min' and 'ends'"):
        EllipticProblem(domain, boundary={"x0_min": 0, "ends": 1, "default": 0})
    with pytest.raises(ValueError, match="Did you mean 'corner'"):
        EllipticProblem(domain, boundary={"Corners": 0, "default": 0})


@pytest.mark.parametrize("dim", [2, 3])
def test_a_strip_heater_has_the_cosine_series(dim):
    """A flow of 3 enters through x < 1 on top of a plate that is held at 0 below."""
    plate = Box(np.zeros(dim), [4, 1, 1][:dim])
    plate = plate.with_parts(heater=Box([0, 1, 0][:dim], [1, 2, 1][:dim]))
    boundary = {"heater": Neumann(total=3), "x1_min": 0, "default": "insulated"}
    problem = pickle.loads(pickle.dumps(EllipticProblem.poisson(plate, boundary=boundary)))
    assert problem.boundary["heater"] == Neumann(total=3)
    model = WoSEstimator(n_walks=2000, random_state=0).fit(problem)
    k = np.pi / 4 * np.arange(1, 10_000)
    value, std = model.mean("heater", return_std=True)
    assert abs(value - 0.75 - 1.5 * np.sum(np.sin(k) ** 2 * np.tanh(k) / k**3)) < 4 * std < 0.4
    assert model.flux("heater") == pytest.approx(3)
    assert model.flux(["heater", "default"]) == pytest.approx(3)


def test_a_total_is_spread_over_what_the_part_keeps():
    domain = SQUARE.with_parts(pad=Box([1, 2], [2, 3]))
    walls = {"x1_max": Neumann(total=6), "pad": 0, "default": Neumann(total=4)}
    inflows = EllipticProblem(domain, boundary=walls).data.boundary.constant_inflows
    parts = domain.closest_points(np.array([[3, 2], [0, 1.0]]))[1]
    assert inflows[parts] == pytest.approx([2, 0.5])
    with pytest.raises(ValueError, match="flux or total"):
        Neumann(1, total=2)
    with pytest.raises(ValueError, match="finite area"):
        EllipticProblem(Box([-np.inf, 0], np.inf), killing=1, boundary=Neumann(total=1))
