import numba
import numpy as np
import pytest

from wossurrogate.sampling import _elementary
from wossurrogate.sampling._elementary import Grid, find_at_most

RNG = np.random.default_rng(0)
TINY_AND_LARGE = np.concatenate([np.geomspace(1e-300, 1e300, 2000), RNG.uniform(0.5, 2, 2000)])
SIGNED = np.concatenate([np.geomspace(1e-200, 1, 500), RNG.uniform(0, 700, 1500)])


def mapped(function, x):
    return np.array(numba.njit(lambda x: [function(value) for value in x])(x))


def test_logarithms():
    x = TINY_AND_LARGE
    np.testing.assert_allclose(mapped(_elementary.log, x), np.log(x), rtol=1e-14)
    x = np.append(x, -RNG.random(1000))
    np.testing.assert_allclose(mapped(_elementary.log1p, x), np.log1p(x), rtol=1e-14)


def test_exponentials():
    x = np.append(SIGNED, -SIGNED)
    values, less_one = mapped(_elementary.exp_and_expm1, np.append(x, [-800, -1e300])).T
    np.testing.assert_allclose(values, [*np.exp(x), 0, 0], rtol=5e-14)
    np.testing.assert_allclose(less_one, [*np.expm1(x), -1, -1], rtol=5e-14)


def test_points_on_the_circle():
    u = np.linspace(0, 1, 4001)
    angle = 2 * np.pi * (u - 0.5)
    expected = np.column_stack([np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose(mapped(_elementary.circle_point, u), expected, rtol=0, atol=2e-12)


@pytest.mark.parametrize("n", [0, 1, 63, 64, 65, 1000])
def test_selection_lists_the_lanes_in_order(n):
    values, limits, found = RNG.random(1000), RNG.random(1000), np.empty(1000, np.uint32)
    values[::7], values[1::7] = np.nan, limits[1::7]
    count = find_at_most(values, limits, n, found)
    assert found[:count].tolist() == np.flatnonzero(~(values > limits)[:n]).tolist()


def test_tables_interpolate_integrate_and_invert():
    grid, x = Grid(-20, 10), np.geomspace(1e-6, 1000, 2503)
    np.testing.assert_allclose(grid.table(np.log1p(grid.nodes))(x), np.log1p(x), rtol=1e-11)
    np.testing.assert_allclose(grid.integrate(grid.nodes), grid.nodes**2 / 2, rtol=1e-11)
    np.testing.assert_allclose(grid.solve(np.log1p, np.log1p(x[9:])), x[9:], rtol=1e-10)
