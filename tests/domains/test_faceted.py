"""What polygons and meshes share, against brute force."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import assert_solves
from scipy import stats
from surfaces import (
    L_SHAPE,
    TETRAHEDRON_FACES,
    around,
    box,
    brute_contains,
    brute_distance,
    corners_of,
    joined,
    rectangle,
    revolved,
    rotation,
    star,
    torus,
)

from wossurrogate.domains import Ball, Mesh, Polygon
from wossurrogate.domains._index._octree import CellRule, IndexedGeometry

SHAPES = {
    "L with a hole": lambda: Polygon(L_SHAPE, [rectangle(0.3, 0.3, 0.6, 0.8)]),
    "star": lambda: Polygon(star(300), [0.3 * star(40)]),
    "spikes": lambda: Polygon(star(600, roughness=1.0)),
    "pinhole": lambda: Polygon(star(50), [0.1 + 1e-6 * star(200)]),
    "far star": lambda: Polygon(50 * star(100) + [5e6, 4e6]),
    "tiny star": lambda: Polygon(1e-6 * star(100)),
    "torus": lambda: Mesh(*torus()),
    "tube of needles": lambda: Mesh(*revolved([(0.8, 0), (1, 0), (1, 9), (0.8, 9)], 90)),
    "cone of fans": lambda: Mesh(*revolved([(0, 0), (1, 0), (0, 2)], 200)),
    "cavity": lambda: Mesh(*joined(box(), box((0.3, 0.3, 0.3), (0.6, 0.7, 0.999)))),
    "slanted plate": lambda: Mesh(box(upper=(1, 2, 1e-3))[0] @ rotation(3), box()[1]),
    "far cube": lambda: Mesh(box()[0] @ rotation(3) + 4.5e6, box()[1]),
    "huge cube": lambda: Mesh(*box(upper=(1e6, 2e6, 3e6))),
}


@cache
def shape(name):
    return SHAPES[name]()


def rounding(domain):
    return 1e-14 * np.abs(domain.bounds).max()


def check_queries(domain, X):
    corners = corners_of(domain)
    truth, projected = brute_distance(corners, X), domain.project(X)
    close = {"rtol": 1e-12, "atol": rounding(domain)}
    np.testing.assert_allclose(domain.distance(X), truth, **close)
    np.testing.assert_allclose(np.linalg.norm(projected - X, axis=1), truth, **close)
    assert brute_distance(corners, projected).max() <= rounding(domain)
    assert domain.contains(projected).all()
    clear = truth > rounding(domain)
    np.testing.assert_array_equal(domain.contains(X)[clear], brute_contains(corners, X)[clear])


def check_geometry(domain, matrix, X):
    geometry, n = domain.geometry(matrix), len(X)
    frame, slack = geometry.frame, 100 * rounding(domain)
    corners = (corners_of(domain) - frame.origin) @ frame.inverse
    lanes = np.hstack([frame.to_lanes(X), np.full((domain.dim, 3), np.nan)])
    points = lanes[:, :n].T
    truth, radius, clearance = brute_distance(corners, points), np.full(n + 3, 7.0), np.zeros(n)
    geometry.radius(lanes, n, radius)
    geometry.clearance(lanes, n, clearance)
    assert (radius[n:] == 7).all()
    for bound in (radius[:n], np.abs(clearance)):
        assert (bound <= truth * (1 + 1e-12) + slack).all()
        assert (bound >= 0.05 * truth - slack).all()
        assert np.median(bound / truth) > 0.95
    clear = truth > slack
    for is_inside in (clearance > 0, geometry.encloses(lanes[:, :n].copy())):
        np.testing.assert_array_equal(is_inside[clear], brute_contains(corners, points)[clear])
    exits = frame.to_lanes(geometry.exits(lanes, n)[0]).T
    np.testing.assert_allclose(np.linalg.norm(exits - points, axis=1), truth, 1e-12, slack)


def stretch(dim, least, seed):
    turn = rotation(dim, seed)
    return turn @ np.diag(np.geomspace(1, least, dim)) @ turn.T


@pytest.mark.parametrize("name", SHAPES)
def test_queries_agree_with_brute_force(name):
    check_queries(shape(name), around(shape(name), 200))


@pytest.mark.parametrize("name", ["star", "cavity"])
def test_contains_gives_a_large_batch_what_it_gives_a_small_one(name):
    X = np.vstack([around(shape(name), 500), shape(name).sample_boundary(100, 0)])
    cut = Ball(shape(name).bounds[1], 0.45 * np.ptp(shape(name).bounds))
    for domain in (SHAPES[name](), SHAPES[name]() - cut, ~SHAPES[name]()):
        expected = domain.signed_distance_bound(X) >= -domain.rounding
        np.testing.assert_array_equal(domain.contains(X), expected)
        np.testing.assert_array_equal(domain.contains(np.tile(X, (220, 1)))[-len(X) :], expected)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("least", [1, 0.2])
def test_walks_get_safe_and_tight_bounds(name, least):
    domain = shape(name)
    X = np.vstack([around(domain, 300), domain.sample(100, 0)])
    check_geometry(domain, None if least == 1 else stretch(domain.dim, least, 1), X)


@pytest.mark.parametrize("name", ["spikes", "torus"])
def test_bounds_hold_when_the_index_runs_out_of_cells(name):
    domain = SHAPES[name]()
    domain._isotropic_geometry = IndexedGeometry(domain._exact, rule=CellRule(most_cells=100))
    check_geometry(domain, None, around(shape(name), 400))


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.integers(0, 10**6), st.integers(5, 70), st.floats(0.02, 1), st.booleans())
def test_random_shapes_under_random_sigma(seed, size, least, is_flat):
    rng = np.random.default_rng(seed)
    if is_flat:
        domain = Polygon(star(size, rng.random(), seed) * 10 ** rng.uniform(-6, 6))
    else:
        domain = Mesh(rng.normal(size=(4, 3)) * 10 ** rng.uniform(-2, 0, 3), TETRAHEDRON_FACES)
    X = around(domain, 200, seed)
    check_queries(domain, X)
    check_geometry(domain, stretch(domain.dim, least, seed), X)


@pytest.mark.parametrize("name", ["L with a hole", "star", "torus", "cavity"])
def test_a_lane_does_not_depend_on_the_others(name):
    geometry = shape(name).geometry()
    lanes = geometry.frame.to_lanes(around(shape(name), 3000))

    def answers(columns):
        some, out = np.ascontiguousarray(lanes[:, columns]), np.empty((2, len(columns)))
        geometry.radius(some, len(columns), out[0])
        geometry.clearance(some, len(columns), out[1])
        return np.column_stack([out.T, *geometry.exits(some, len(columns))])

    order = np.random.default_rng(0).permutation(3000)
    whole = answers(np.arange(3000))
    for count in (0, 1, 7, 3000):
        np.testing.assert_array_equal(answers(order[:count]), whole[order[:count]])


@pytest.mark.parametrize(
    "name",
    ["L with a hole", "star", "far star", "tiny star", "torus", "cavity", "far cube", "huge cube"],
)
def test_manufactured_solution(name):
    assert_solves(shape(name), n_points=6, n_walks=2048)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("thickness", [0.5, 1e-7])
def test_samples_are_uniform_however_little_of_the_bounds_is_filled(dim, thickness):
    sides, turn = np.array([thickness, 1, 2][:dim]), rotation(dim, 3)
    if dim == 2:
        domain = Polygon(rectangle(0, 0, *sides) @ turn)
    else:
        domain = Mesh(box(upper=sides)[0] @ turn, box()[1])
    X = domain.sample(4000, random_state=0)
    assert X.shape == (4000, dim)
    assert domain.contains(X).all()
    for coordinate in (X @ turn.T / sides).T:
        assert stats.kstest(coordinate, "uniform").pvalue > 1e-3


def test_distant_pieces_are_sampled_by_volume_and_by_area():
    domain = Mesh(*joined(box(), box((100, 100, 100), (102, 102, 102))))
    for points, share in (
        (domain.sample(8000, 0), 1 / 9),
        (domain.sample_boundary(8000, 0), 1 / 5),
    ):
        assert abs((points[:, 0] < 50).mean() - share) < 4 * np.sqrt(share * (1 - share) / 8000)


def test_boundary_samples_are_uniform_on_a_face_and_know_their_part():
    cube = Mesh(*box(), parts=np.repeat(list("abcdef"), 2))
    points, parts = cube.draw_boundary(6000, np.random.default_rng(0))
    np.testing.assert_array_equal(points[np.arange(6000), parts // 2], parts % 2)
    for coordinate in points[parts == 0, 1:].T:
        assert stats.kstest(coordinate, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", ["L with a hole", "star", "cavity"])
def test_pickles_and_empty_input(name):
    domain = shape(name)
    copy, X = pickle.loads(pickle.dumps(domain)), around(domain, 50)
    assert (copy.parts, repr(copy)) == (domain.parts, repr(domain))
    np.testing.assert_array_equal(copy.project(X), domain.project(X))
    np.testing.assert_array_equal(copy.sample(5, 0), domain.sample(5, 0))
    for result in (domain.sample(0), domain.sample_boundary(0), domain.project(X[:0])):
        assert result.shape == (0, domain.dim)
    assert domain.contains(X[:0]).shape == domain.distance(X[:0]).shape == (0,)
