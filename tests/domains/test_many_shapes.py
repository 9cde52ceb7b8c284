"""Booleans of many shapes, which are indexed, against their shapes one by one."""

import pickle

import numpy as np
import pytest
from manufactured import assert_agrees, plain
from shape_checks import APPLY, LOGIC, block, parts_at
from surfaces import rotation

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball, Box
from wossurrogate.domains._index._boxes import BoxIndex


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
@pytest.mark.parametrize("is_square", [True, False])
def test_the_index_agrees_with_brute_force(dim, is_square):
    rng = np.random.default_rng(dim)
    scales = 10.0 ** rng.integers(-4, 1, (200, 1))  # Clusters within clusters.
    centres, halves = scales * rng.normal(size=(200, dim)), scales * rng.random((200, dim)) / 20
    radii = is_square * halves[:, 0] * rng.integers(2, size=200)
    X = 10.0 ** rng.integers(-4, 2, (3000, 1)) * rng.normal(size=(3000, dim))
    gaps = np.abs(X[:, None] - centres) - halves
    outside = np.linalg.norm(np.maximum(gaps, 0), 2 if is_square else np.inf, axis=2)
    truth = outside + np.minimum(gaps.max(axis=2), 0) - radii

    index = BoxIndex(np.stack([centres - halves, centres + halves], axis=1), is_square, radii)
    distances, boxes = index.nearest(np.ascontiguousarray(X.T), len(X))
    np.testing.assert_allclose(distances, truth.min(axis=1), rtol=1e-9, atol=1e-15)
    np.testing.assert_array_equal(boxes, truth.argmin(axis=1))


SHAPES = {
    "balls": lambda centre, name: Ball(centre, 0.06, name=name),
    "boxes": lambda centre, name: Box(centre - 0.04, centre + 0.04, name=name),
    "turned": lambda centre, name: block(centre @ TURN.T - 0.04, centre @ TURN.T + 0.04, TURN),
}
TURN = rotation(2)


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("sigma", [1, [[1, 0.4], [0, 0.5]]])
def test_walks_among_many_holes(kind, sigma):
    centres = (np.argwhere(np.ones((5, 5))) + 0.1) / 4.5
    centres += np.random.default_rng(0).normal(0, 0.04, centres.shape)
    holes = [SHAPES[kind](centre, f"hole {index}") for index, centre in enumerate(centres)]
    domain = Box([0, 0], [1, 1])
    for hole in holes:
        domain -= hole
    assert kind == "turned" or len(domain._clustered.chain) < 10
    X = np.random.default_rng(1).random((2000, 2))
    is_cut = np.any([hole.contains(X) for hole in holes], axis=0)
    np.testing.assert_array_equal(domain.contains(X), ~is_cut)
    assert domain.distance(domain.project(X[:200])).max() < 1e-14
    assert kind == "turned" or "hole 12" in parts_at(domain, centres[12] + [0.03, 0])

    X = X[~is_cut][:8]
    problem = EllipticProblem(pickle.loads(pickle.dumps(domain)), boundary="x + 2*y", sigma=sigma)
    assert_agrees(*plain(problem).predict(X, return_std=True), X @ [1, 2], 0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_many_flush_boxes_match_voxels(dim):
    rng, side = np.random.default_rng(dim), {2: 24, 3: 10}[dim]
    domain, voxels = Box(0, [side] * dim), np.ones([side] * dim, dtype=bool)
    for sign in rng.choice(list("---|"), 70):
        lower = rng.integers(side - 1, size=dim)
        upper, cut = lower + rng.integers(1, 3, dim), np.zeros_like(voxels)
        cut[tuple(map(slice, lower, upper))] = True
        domain, voxels = APPLY[sign](domain, Box(lower, upper)), LOGIC[sign](voxels, cut)
    X = np.argwhere(voxels | True) + 0.5
    np.testing.assert_array_equal(domain.contains(X), voxels.ravel())
    faces = sum(np.diff(np.pad(voxels, 1), axis=axis).sum() for axis in range(dim))
    assert domain.area() == pytest.approx(faces)
    X = domain.sample(500, 0)
    geometry, radii = domain.geometry(), np.empty(500)
    geometry.radius(geometry.frame.to_lanes(X), 500, radii)
    np.testing.assert_allclose(radii, np.linalg.norm(domain.project(X) - X, axis=1), atol=1e-13)


def test_a_long_chain_is_checked_where_each_shape_is_added():
    long = Box([0, 0], [20, 2])
    for x in range(1, 15):
        long -= Ball([x, 1], 0.2)
    long |= block([18, 1.9999], [19, 3])
    long = long - Box([0, 0], [0.5, 2]) - Box([16, 1], [17, 2])
    assert long.bounds.tolist() == [[0.5, 0], [20, 3]]
    assert len(long.shapes()) == 15
    assert long.distance([[18.5, 2]]) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="share a face"):
        _ = long | Ball([3, 1], 0.2)
    with pytest.raises(ValueError, match="is empty"):
        _ = long - Ball([0, 0], 50)
