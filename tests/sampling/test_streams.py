import numpy as np
import pytest
from scipy import stats

from wossurrogate.sampling._stream import Stream, point_keys, quasi_group_sizes

KEY = point_keys(0, np.zeros((1, 2)))


def uniforms(stream, n_steps=12):
    """Both halves of each step's word, of shape (2 × steps, walks)."""
    words = np.empty((n_steps, len(stream.counters)), np.uint64)
    for row in words:
        stream.draw(stream.counters, len(row), row)
    return np.stack([words >> 32, words & 0xFFFFFFFF], axis=1).reshape(2 * n_steps, -1) / 2**32


@pytest.mark.parametrize("size", [1, 32])
def test_each_walk_has_independent_uniforms(size):
    draws = uniforms(Stream(KEY, [8192 * size], group_sizes=[size]))
    one_of_each_group = draws[:, size // 3 :: size]
    assert min(stats.kstest(row, "uniform").pvalue for row in one_of_each_group) > 1e-4
    neighbours = np.vstack([one_of_each_group[:, 1:], one_of_each_group[:, :-1]])
    assert np.abs(np.corrcoef(neighbours) - np.eye(48)).max() < 4.5 / np.sqrt(8192)
    some = draws[:, :8192]
    assert len(np.unique(some[::2] + 1j * some[1::2])) == some.size // 2


def test_a_group_is_stratified_for_eight_steps_and_then_independent():
    draws = uniforms(Stream(KEY, [3 * 64], group_sizes=[64])).reshape(24, 3, 64)
    is_even = (np.sort(np.floor(64 * draws)) == np.arange(64)).all(axis=2)
    assert is_even[:16].all()
    assert not is_even[16:].any()


@pytest.mark.parametrize("size", [1, 64])
def test_a_walk_is_the_same_in_any_batch(size):
    whole = uniforms(Stream(KEY, [300], group_sizes=[size]))
    beside = Stream(np.append(KEY + 1, KEY), [40, 172], [0, 128], [32, size])
    np.testing.assert_array_equal(uniforms(beside)[:, 40:], whole[:, 128:])


def test_keys_follow_the_seed_and_every_coordinate():
    points = np.array([[0.0, 1], [1, 0], [0, np.nextafter(1, 2)], [-0.0, 1]])
    keys = point_keys(0, points)
    assert keys[0] == keys[3]
    assert len({*keys[:3], *point_keys(1, points)[:3]}) == 6


def test_there_are_always_enough_groups_for_an_error_bar():
    counts = np.array([1, 1023, 1024, 4096, 5000, 2**16, 10**9])
    assert quasi_group_sizes(counts, 3).tolist() == [1, 1, 32, 128, 128, 512, 1024]
    assert quasi_group_sizes(counts, 4).tolist() == [1] * 7
