"""The searches, on functions whose jumps, peaks and level sets are known."""

import math

import numpy as np
import pytest

from wossurrogate.domains import Box, Polygon
from wossurrogate.search import (
    Probes,
    climb,
    find_kinks,
    interval_search,
    locate_jumps,
    maximise,
    probe_of,
    random_steps,
)


def on_boundary(domain, function):
    def probe(points):
        points, parts = domain.closest_points(points)
        return Probes(points, function(points, parts), parts)

    return probe


def test_a_small_jump_on_a_slope_is_located_to_rounding():
    probe = probe_of(lambda X: 5 * X[:, 0] + 1e-3 * (X[:, 0] > 0.3))
    starts, ends = np.array([[[0.0], [0.5]], [[1.0], [0.9]]])
    jumps = locate_jumps(probe, probe(starts), probe(ends), 1e-15, 1e-6)
    assert jumps.rows.tolist() == [0]
    assert jumps.first.points[0] == pytest.approx(0.3, abs=1e-15)
    assert jumps.sizes == pytest.approx(1e-3)


@pytest.mark.parametrize("function", [np.cbrt, np.abs, lambda x: np.tanh(1e7 * x)])
def test_what_is_continuous_is_no_jump(function):
    probe = probe_of(lambda X: function(X[:, 0]))
    assert not len(
        locate_jumps(probe, probe(-np.ones((1, 1))), probe(np.full((1, 1), 0.7)), 1e-14, 1e-6)
    )


@pytest.mark.parametrize(
    "domain",
    [Box([0, 0], [1, 1]), Box([0, 0, 0], [1, 1, 1]), Polygon([[0, 0], [1, -0.1], [1, 0.1]])],
    ids=["square", "cube", "wedge"],
)
def test_a_jump_at_a_corner_is_found_and_a_slope_round_it_is_none(domain):
    rng = np.random.default_rng(0)
    starts, ends = rng.uniform(0.05, 0.1, (2, 50, domain.dim))
    starts[:, 1] = -0.05
    ends[:, 0] = 0.07 if isinstance(domain, Polygon) else -0.05
    probe = on_boundary(domain, lambda X, parts: X.sum(axis=1) + (X[:, 1] > 0))
    jumps = locate_jumps(probe, probe(starts), probe(ends), 1e-14, 1e-6)
    assert len(jumps) >= 45
    assert np.abs(jumps.first.points[:, 1]).max() < 1e-12
    probe = on_boundary(domain, lambda X, parts: X[:, 0] - 3 * X[:, 1])
    assert not len(locate_jumps(probe, probe(starts), probe(ends), 1e-14, 1e-6))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_kink_has_its_plane_and_its_order(order):
    normal = np.array([2, -1, 2]) / 3

    def ramp(X):
        heights = X @ normal - 0.1
        return np.sin(X[:, 0]) + (heights > 0) * heights**order

    directions = np.random.default_rng(0).normal(size=(20, 3))
    kinks = find_kinks(ramp, np.zeros((20, 3)), np.ones(20), directions, 20)
    assert len(kinks) >= 10
    assert (kinks.orders == order).all()
    assert kinks.points @ normal == pytest.approx(0.1, abs=[1e-10, 1e-9, 1e-4][order])
    assert np.abs(kinks.normals @ normal) == pytest.approx(1, abs=1e-4)


def test_each_climber_reaches_its_own_summit_and_avoids_what_is_undefined():
    probe = probe_of(lambda X: np.where(X[:, 1] < 0, np.nan, -np.abs(X[:, 0] ** 2 - 1) - X[:, 1]))
    starts = probe(np.array([[-0.8, 0.1], [1.3, 0.2]]))
    tops = maximise(probe, starts, random_steps(np.full(2, 0.2)), np.random.default_rng(0), 80)
    assert tops.points == pytest.approx(np.array([[-1, 0], [1, 0]]), abs=1e-3)
    assert (tops.points[:, 1] >= 0).all()


def test_a_climb_measures_a_peak_that_no_uniform_point_meets():
    width = 1e-3
    probe = probe_of(lambda X: 1 / (1 + ((X - 0.4) ** 2).sum(axis=1) / width**2) ** 3)
    masses = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        found = Probes.joined(*climb(probe, probe(rng.random((1024, 3))), 0.0, np.ones(3), rng))
        assert np.exp(found.log_measures).sum() == pytest.approx(1)
        masses.append(found.values @ np.exp(found.log_measures))
    assert np.median(masses) == pytest.approx(math.pi**2 / 4 * width**3, rel=0.6)


def shells(centres, inner, outer):
    """The covers of the points whose distance from some centre is between two radii."""

    def bound(boxes):
        offsets = np.abs(boxes.centres[:, None] - centres)
        halves = boxes.widths[:, None] / 2
        nearest = np.linalg.norm(np.maximum(offsets - halves, 0), axis=2)
        farthest = np.linalg.norm(offsets + halves, axis=2)
        return 1.0 * ((nearest <= outer) & (farthest >= inner)).any(axis=1)

    def indicator(X):
        distances = np.linalg.norm(X[:, None] - centres, axis=2)
        return 1.0 * ((inner <= distances) & (distances <= outer)).any(axis=1)

    dim = centres.shape[1]
    rng = np.random.default_rng(0)
    box = np.outer([0, 1], np.ones(dim))
    covers = interval_search(probe_of(indicator), bound, box, np.ones(dim), 0.5, rng)
    volumes = []
    for _, cells in covers:
        fractions = indicator(cells.draw(64, rng)).reshape(-1, 64).mean(axis=1)
        volumes.append(fractions @ (cells.widths.prod(axis=1) * np.exp(cells.log_weights)))
    return covers, np.array(volumes)


def test_every_piece_of_a_tiny_set_gets_a_tight_box():
    centres = np.random.default_rng(1).uniform(0.1, 0.9, (20, 3))
    covers, volumes = shells(centres, 0, 1e-6)
    assert volumes == pytest.approx(np.full(20, 4 / 3 * math.pi * 1e-18), rel=0.05, abs=0)
    for bounds, _ in covers:
        centre = centres[np.argmin(np.linalg.norm(centres - bounds[0], axis=1))]
        margins = np.array([centre - bounds[0], bounds[1] - centre]) / 1e-6
        assert 1 <= margins.min() <= margins.max() < 1.5


def test_a_thin_ring_is_enclosed_and_measured_by_a_choice_of_boxes():
    covers, areas = shells(np.array([[0.5, 0.5]]), 0.3, 0.3 + 1e-7)
    assert len(covers) == 1
    assert covers[0].bounds == pytest.approx(np.array([[0.2, 0.2], [0.8, 0.8]]), abs=0.01)
    assert areas[0] == pytest.approx(2 * math.pi * 0.3e-7, rel=0.7)
