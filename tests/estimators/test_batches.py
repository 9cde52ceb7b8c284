import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from wossurrogate.estimators._parallel import split_walks
from wossurrogate.sampling._stream import quasi_group_sizes


@given(st.lists(st.integers(1, 300_000), min_size=1, max_size=12), st.floats(1, 1e4), st.booleans())
def test_batches_hold_every_walk_once_and_split_no_group(counts, steps, own_starts):
    counts = np.array(counts)
    sizes, done = quasi_group_sizes(counts, 2), np.zeros_like(counts)
    for span in split_walks(counts, sizes, 2, steps, own_starts):
        assert np.all(span.counts > 0)
        assert np.all(span.skipped == done[span.rows])
        assert np.all(span.skipped % sizes[span.rows] == 0)
        done[span.rows] += span.counts
    assert np.all(done == counts)
