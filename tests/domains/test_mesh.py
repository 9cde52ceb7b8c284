import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain
from surfaces import TETRAHEDRON_FACES, box, joined, revolved, rotation, soup, subdivided, torus

from wossurrogate import EllipticProblem
from wossurrogate.domains import Box, Mesh
from wossurrogate.domains._mesh import CoarseningRule, coarsened

VERTICES, FACES = box()
GRID = np.stack(np.meshgrid(*[np.arange(-2, 7) / 4] * 3), axis=-1).reshape(-1, 3)


def with_t_junctions(levels=2):
    top = VERTICES, FACES[10:]
    for _ in range(levels):
        top = subdivided(*top)
    return joined((VERTICES, FACES[:10]), top)


def jittered(vertices, faces, size):
    return vertices + np.random.default_rng(0).uniform(-size, size, vertices.shape), faces


MIDDLE_OF_EDGE_01 = np.vstack([VERTICES, (0, 0, 0.5)])
CUBES = {
    "plain": (VERTICES, FACES),
    "all normals inward": (VERTICES, FACES[:, ::-1]),
    "half the normals inward": (VERTICES, np.vstack([FACES[::2], FACES[1::2, ::-1]])),
    "duplicated vertices": soup(VERTICES, FACES),
    "a stray vertex": (np.vstack([VERTICES, (9, 9, 9)]), FACES),
    "repeated triangles": (VERTICES, np.vstack([FACES, FACES[:3], FACES[5:6, ::-1]])),
    "everything twice": joined(box(), box()),
    "collapsed triangles": (VERTICES, np.vstack([FACES, (0, 0, 7), (3, 3, 3)])),
    "a zero-area triangle on an edge": (MIDDLE_OF_EDGE_01, np.vstack([FACES, (0, 8, 1)])),
    "a zero-area triangle inside": (
        np.vstack([VERTICES, (0.5, 0.5, 0.5)]),
        np.vstack([FACES, (0, 8, 7)]),
    ),
    "a zero-area triangle as filler": (
        MIDDLE_OF_EDGE_01,
        np.vstack([FACES[1:], (0, 8, 3), (8, 1, 3), (0, 1, 8)]),
    ),
    "T-junctions": with_t_junctions(),
    "indices as floats": (VERTICES, FACES.astype(float)),
}


@pytest.mark.parametrize("name", CUBES)
def test_flaws_do_not_change_the_cube(name):
    """The grid has points on faces, edges and vertices, and in faces' planes beside them."""
    mesh, cube = Mesh(*CUBES[name]), Box([0, 0, 0], [1, 1, 1])
    np.testing.assert_array_equal(mesh.bounds, cube.bounds)
    np.testing.assert_array_equal(mesh.contains(GRID), cube.contains(GRID))
    np.testing.assert_allclose(mesh.distance(GRID), cube.distance(GRID), atol=1e-15)
    assert mesh.area() == pytest.approx(6)
    centres = 0.5 + np.vstack([-np.eye(3), np.eye(3)[::-1]]) / 2
    assert mesh.closest_points(centres)[1].tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("surface", [soup(VERTICES, FACES), with_t_junctions(3)])
@pytest.mark.parametrize("error", [1e-15, 1e-10, 1e-6])
def test_seams_open_by_rounding_are_closed(surface, error):
    turn = rotation(3)
    mesh = Mesh(*jittered(surface[0] @ turn, surface[1], error))
    X = np.random.default_rng(1).uniform(-0.5, 1.5, (500, 3))
    np.testing.assert_array_equal(mesh.contains(X @ turn), (np.abs(X - 0.5) < 0.5).all(axis=1))
    assert len(mesh.parts) == 6
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(mesh)).faces, mesh.faces)


def test_single_precision_far_from_the_origin_is_closed():
    vertices, faces = with_t_junctions()
    mesh = Mesh((vertices @ rotation(3) + 1000).astype(np.float32), faces)
    assert mesh.area() == pytest.approx(6, rel=1e-3)


def test_closing_seams_spares_a_thin_wall():
    mesh = Mesh(*jittered(*soup(*box(upper=(1, 1, 1e-7))), 1e-14))
    X = [(0.3, 0.6, z) for z in (-1e-9, 1e-9, 0.99e-7, 1.01e-7)]
    assert mesh.contains(X).tolist() == [False, True, True, False]


def test_points_by_a_sharp_tetrahedrons_edges_and_tips():
    vertices = np.array([(0, 0, 0), (1, 0.01, 0), (1, -0.01, 0), (1, 0, 0.002)]) @ rotation(3)
    mesh, rng = Mesh(vertices, TETRAHEDRON_FACES), np.random.default_rng(0)
    edge = vertices[rng.integers(4, size=(2, 4000))]
    X = edge[0] + rng.random((4000, 1)) * (edge[1] - edge[0]) + 1e-9 * rng.normal(size=(4000, 3))
    weights = np.linalg.solve((vertices[1:] - vertices[0]).T, (X - vertices[0]).T)
    least = np.minimum(weights.min(axis=0), 1 - weights.sum(axis=0))
    X, inside = X[np.abs(least) > 1e-11], least[np.abs(least) > 1e-11] > 0
    assert 100 < inside.sum() < 1000
    np.testing.assert_array_equal(mesh.contains(X), inside)
    geometry, clearance = mesh.geometry(), np.empty(len(X))
    geometry.clearance(geometry.frame.to_lanes(X), len(X), clearance)
    np.testing.assert_array_equal(clearance > 0, inside)


@pytest.mark.parametrize("order", [1, -1])
def test_a_cavity_with_an_island_either_way_round(order):
    cavity, island = box((0.2,) * 3, (0.8,) * 3), box((0.4,) * 3, (0.6,) * 3)
    mesh = Mesh(*joined(box(), (cavity[0], cavity[1][:, ::order]), island))
    assert mesh.contains([(x, 0.5, 0.5) for x in (-0.1, 0.1, 0.3, 0.5)]).tolist() == [0, 1, 0, 1]
    assert mesh.smallest_length == pytest.approx(0.2 * 3**0.5)


def test_parts_that_share_whole_triangles_are_merged():
    cells = [np.array(cell) for cell in np.ndindex(3, 3, 3)]
    mesh = Mesh(*joined(*(box(cell, cell + 1) for cell in cells)))
    np.testing.assert_allclose(mesh.distance([(1.5, 1.5, 1.5), (1, 1, 0.5)]), [1.5, 0.5])
    assert len(mesh.parts) == 6


@pytest.mark.parametrize("corner", [(1, 1, 0), (1, 1, 1), (1, 1, 0.5)])
def test_parts_may_touch_along_an_edge_or_at_a_point(corner):
    mesh = Mesh(*joined(box(), box(corner, np.add(corner, 1))))
    X = [(0.5, 0.5, 0.5), np.add(corner, 0.5), (1.5, 0.5, 0.5)]
    assert mesh.contains(X).tolist() == [True, True, False]


def test_a_tip_may_rest_on_a_face():
    spike = np.array([(0.3, 0.6, 1), (0, 0, 2), (1, 0, 2), (0, 1, 2)]), TETRAHEDRON_FACES
    mesh = Mesh(*joined(box(), spike))
    assert mesh.contains([(0.3, 0.6, 0.99), (0.3, 0.59, 1.1)]).all()


@pytest.mark.parametrize(
    ("surface", "message"),
    [
        ((VERTICES, FACES[:10]), r"4 open edges, one of them from \(., ., 1\) .* fill_holes=True"),
        (subdivided(VERTICES, FACES[:10]), "8 open edges"),
        (jittered(*soup(VERTICES, FACES[:10]), 1e-7), "4 open edges"),
        (
            joined((VERTICES, FACES[:10]), (np.add(VERTICES, (0, 0, 1e-4)), FACES[10:])),
            "8 open edges",
        ),
        ((VERTICES, FACES[:1]), "3 open edges"),
        ((VERTICES, [(0, 1, 2), (2, 1, 0)]), "3 open edges"),
        ((VERTICES, [(0, 0, 1)]), "no volume"),
        ((VERTICES[:4], TETRAHEDRON_FACES), "no volume"),
        ((VERTICES, np.vstack([FACES, (0, 1, 7), (0, 7, 6)])), "3 faces meet"),
        ((np.vstack([VERTICES[:7], (0.3, 0.4, -1)]), FACES), "crosses or lies on itself"),
        ((VERTICES, FACES + 1), r"faces\[2\] is \[5, 7, 8\].*subtract 1"),
        ((VERTICES, FACES - 1), r"faces\[0\]"),
        ((VERTICES, FACES + 0.5), "whole numbers"),
        ((VERTICES, [(0, 1, 3, 2)]), "Split each face"),
        ((VERTICES, np.empty((0, 3))), r"shape \(m, 3\)"),
        ((VERTICES[:, :2], FACES), "use Polygon"),
        ((np.where(VERTICES, np.nan, 0), FACES), r"vertices contains NaN at index \[1, 2\]"),
        ((1e200 * VERTICES, FACES), "too large"),
        ((VERTICES, FACES, ["a", "b"]), "each of the 12 faces"),
        ((VERTICES, FACES, ["a"] * 11 + [None]), "each of the 12 faces"),
        ((VERTICES, FACES, None, -1), "crease_angle"),
        ((VERTICES, FACES, None, 200), "crease_angle"),
    ],
)
def test_refusals_say_what_and_where(surface, message):
    with pytest.raises(ValueError, match=message):
        Mesh(*surface)


def test_a_few_tangled_triangles_are_warned_of():
    vertices, faces = torus(240)
    vertices[0] = (vertices[2] + vertices[123] + vertices[122]) / 3 + (0.003, 0, 0)
    vertices[1] -= (0.01, 0, 0)
    vertices[121] += (0.02, 0, 0)
    with pytest.warns(UserWarning, match="cross or lie on others"):
        assert Mesh(vertices, faces).contains([(-1, 0, 0)]).all()


def test_patches_are_cut_at_creases_and_ordered_by_area():
    washer = revolved([(1, 0), (3, 0), (3, 0.5), (1, 0.5)], 12)
    shuffled = np.random.default_rng(0).permutation(washer[1])
    probes = np.array([(2, 0, 0), (2, 0, 0.5), (3, 0, 0.25), (1, 0, 0.25)])
    for mesh in (Mesh(*washer), Mesh(washer[0].astype(np.float32), shuffled)):
        assert mesh.parts == ("patch_0", "patch_1", "patch_2", "patch_3")
        assert mesh.closest_points(probes)[1].tolist() == [0, 1, 2, 3]
    assert len(Mesh(*washer, crease_angle=29).parts) == 26
    assert Mesh(*washer, crease_angle=180, name="all").parts == ("patch_0", "all")


def test_labels_follow_their_faces_through_repair_and_pickling():
    vertices, faces = with_t_junctions()
    labels = ["ghost", *["walls"] * 10, *["lid"] * 32]
    mesh = pickle.loads(pickle.dumps(Mesh(vertices, np.vstack([(0, 0, 0), faces]), labels)))
    assert mesh.parts == ("lid", "walls")
    is_lid = (mesh.vertices[mesh.faces, 2] == 1).all(axis=1)
    np.testing.assert_array_equal(mesh.face_parts == 0, is_lid)
    assert Mesh(VERTICES, FACES, [10] * 6 + [2] * 6).parts == ("2", "10")


def test_one_hot_face_gives_a_sixth_at_the_centre():
    problem = EllipticProblem(Mesh(VERTICES, FACES), boundary={"patch_3": 1, "default": 0})
    value, std = plain(problem, n_walks=20_000).predict([(0.5, 0.5, 0.5)], return_std=True)
    assert_agrees(value, std, 1 / 6, largest_std=0.003)


def readily_coarsened(profile):
    mesh = Mesh(*revolved(profile, 400))
    rule = CoarseningRule(fewest_slivers=100, tolerance=1e-3)
    mesh._coarse = coarsened(mesh._exact, rule)
    return mesh


@pytest.mark.parametrize("matrix", [None, np.array([[0.6, 0.2, 0], [0.2, 0.6, 0], [0, 0, 1]])])
def test_slivers_are_measured_through_a_coarser_surface(matrix):
    pipe = readily_coarsened([(0.1, 0), (0.2, 0), (0.2, 1), (0.1, 1)])
    assert len(pipe._coarse[0].faces) < len(pipe.faces) / 4
    geometry, rng = pipe.geometry(matrix), np.random.default_rng(0)
    offsets = 10.0 ** rng.uniform(-6, -1, (3000, 1)) * rng.normal(size=(3000, 3))
    lanes = geometry.frame.to_lanes(pipe.sample_boundary(3000, rng) + offsets)
    fine, (exact, bound) = pipe._exact_in(geometry.frame), np.empty((2, 3000))
    fine.clearance(lanes, 3000, exact)
    geometry.clearance(lanes, 3000, bound)
    assert 0.15 < (bound / exact).min() <= (bound / exact).max() <= 1 + 1e-9
    outside = lanes.compress(exact < 0, axis=1)
    geometry.clearance_outside(outside, outside.shape[1], bound)
    ratios = bound[: outside.shape[1]] / exact[exact < 0]
    assert 0.15 < ratios.min() <= ratios.max() <= 1 + 1e-9
    np.testing.assert_allclose(geometry.exits(lanes, 3000)[0], fine.exits(lanes, 3000)[0])


def test_a_wire_that_coarsening_would_remove_is_kept():
    profile = [(0, 0), (0.2, 0), (0.2, 1), (1e-4, 1), (1e-4, 1.5), (0, 1.5)]
    geometry, out = readily_coarsened(profile).geometry(), np.empty(1)
    geometry.radius(geometry.frame.to_lanes(np.array([[0.01, 0, 1.4]])), 1, out)
    assert out[0] < 0.01
