"""Two problems from each family of the calibration sweep."""

import numpy as np
import pytest

from known_solutions.calibration import FAMILIES, LARGEST_SCORE, scores_of


@pytest.mark.parametrize("family", FAMILIES)
def test_a_little_of_the_calibration_sweep(family):
    scores = scores_of(family, range(2))
    assert np.sum(scores.values > 1.96) <= 3 + 0.12 * len(scores.values)
    assert scores.worst_unwarned <= LARGEST_SCORE
