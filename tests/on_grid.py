"""Fits an estimator on the grid, whichever method `fit` would choose, and judges its bars."""

from unittest.mock import patch

import numpy as np

from wossurrogate import WoSEstimator
from wossurrogate.estimators._choice import grid_method


def on_grid(problem, **settings):
    with patch("wossurrogate.estimators._wos.fit_method", grid_method):
        return WoSEstimator(**{"random_state": 0, **settings}).fit(problem)


def assert_field(found, exact, most_std):
    """Errors at different points are correlated, so the coverage may be well under 95%."""
    values, std = found
    scores = np.abs(values - exact) / std
    assert scores.max() < 6
    assert np.mean(scores < 1.96) > 0.85
    assert np.sqrt(np.mean(std**2)) < most_std


def assert_total(found, exact, most_relative_std):
    value, std = found
    assert abs(value - exact) < 4 * std
    assert std < most_relative_std * abs(exact)
