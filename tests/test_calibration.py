"""A few problems from each family of the calibration sweep: `std` is neither narrow nor wide."""

import numpy as np
import pytest

from known_solutions.calibration import FAMILIES, LARGEST_SCORE, Scores, least_median, scores_of


@pytest.mark.parametrize("family", FAMILIES)
def test_a_little_of_the_calibration_sweep(family):
    scores = scores_of(family, range(4))
    assert scores.is_finite
    assert np.sum(scores.values > 1.96) <= 3 + 0.12 * len(scores.values)
    assert scores.worst_unwarned <= LARGEST_SCORE
    # The median of four problems scatters far more than that of the sweep's twenty.
    assert scores.median >= least_median(family) / 3


def test_the_sweep_sees_wide_and_infinite_error_bars_but_spares_those_of_rounding():
    unwarned = np.zeros(3, bool)
    infinite = Scores(np.zeros(3), np.full(3, np.inf), unwarned)
    assert infinite.coverage == 1
    assert not infinite.is_finite
    assert infinite.median == 0
    assert Scores(np.array([0, 0, 0.5]), np.array([1e-15, 1e-15, 1e-3]), unwarned).median == 0.5
