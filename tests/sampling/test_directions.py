import math

import numpy as np
import pytest
from scipy import stats

from wossurrogate.sampling import _directions, add_uniform

N = 40_000
WORDS = np.random.default_rng(0).integers(2**64, size=N, dtype=np.uint64)


def add_tilted(moved, radii, words, n, drift):
    add = getattr(_directions, f"add_tilted_{len(drift)}d", _directions.add_tilted_any)
    add(moved, radii, words, n, math.hypot(*drift), drift / math.hypot(*drift))


def axis_of(dim):
    axis = np.random.default_rng(dim).normal(size=dim)
    return axis / np.linalg.norm(axis)


def directions(dim, z=0.0, words=WORDS):
    moved, radii = np.zeros((dim, len(words))), np.full(len(words), 0.5)
    if z:
        add_tilted(moved, radii, words, len(words), 2 * z * axis_of(dim))
    else:
        add_uniform(moved, radii, words, len(words))
    return 2 * moved.T


@pytest.mark.parametrize("z", [0, 1e-9, 0.3, 3, 40, 1e4])
@pytest.mark.parametrize("dim", [2, 3, 4, 5, 100])
def test_the_angle_to_the_drift_has_its_law_and_the_rest_is_uniform(dim, z):
    unit, axis = directions(dim, z), axis_of(dim)
    np.testing.assert_allclose(np.linalg.norm(unit, axis=1), 1, atol=1e-11)

    grid = np.pi * np.linspace(0, 1, 20_001)[1:-1] ** 2
    log_density = z * np.cos(grid) + (dim - 2) * np.log(np.sin(grid))
    weights = np.exp(log_density - log_density.max()) * np.gradient(grid)
    across = unit - np.outer(unit @ axis, axis)
    angles = np.arctan2(np.linalg.norm(across, axis=1), unit @ axis)
    ranks = np.interp(angles, grid, np.cumsum(weights) / weights.sum())
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4

    across /= np.linalg.norm(across, axis=1, keepdims=True)
    isotropic = (np.eye(dim) - np.outer(axis, axis)) / (dim - 1)
    assert np.abs(across.mean(axis=0)).max() < 4.5 / np.sqrt(N * (dim - 1))
    assert np.abs(across.T @ across / N - isotropic).max() < 6 / np.sqrt(N) / (dim - 1)


@pytest.mark.parametrize("z", [0, 0.4, 3, 1e4])
def test_on_a_line_the_odds_are_exponential(z):
    forward = directions(1, z)[:, 0] * axis_of(1)[0]
    assert set(np.abs(forward)) == {1}
    assert abs(forward.mean() - np.tanh(z)) <= 4 * np.sqrt((1 - np.tanh(z) ** 2) / N)


@pytest.mark.parametrize("dim", [1, 2, 3, 10])
def test_a_weak_drift_reuses_the_uniform_direction(dim):
    gaps = np.abs(directions(dim, 1e-6) - directions(dim)).max(axis=1)
    assert np.mean(gaps > 1e-5) < 1e-4


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_a_direction_does_not_depend_on_the_other_lanes(dim):
    some = np.arange(2999, 0, -7)
    np.testing.assert_array_equal(directions(dim, 2, WORDS[some]), directions(dim, 2)[some])


@pytest.mark.parametrize("z", [1e-250, 1, 1e6])
def test_the_poles_of_the_sphere_are_no_exception(z):
    halves = [0, 2**31, 2**32 - 1]
    words = np.array([high << 32 | low for high in halves for low in halves], np.uint64)
    for axis in directions(3, words=words):
        moved = np.zeros((3, len(words)))
        add_tilted(moved, np.ones(len(words)), words, len(words), z * axis)
        assert np.all(np.linalg.norm(moved, axis=0) <= 1 + 1e-9)
