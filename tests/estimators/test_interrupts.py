"""Ctrl-C, and a caller's deadline."""

import signal
import sys
from itertools import count

import numpy as np
import pytest
from manufactured import plain

from wossurrogate import EllipticProblem
from wossurrogate.domains import Box
from wossurrogate.estimators import label_points

SQUARE = Box([0, 0], [1, 1])
PROBLEM = EllipticProblem(SQUARE, boundary="x*y", source="sin(x)")


@pytest.mark.skipif(sys.platform == "win32", reason="It has no timer signal.")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_is_raised_as_one_whenever_it_comes(n_jobs):
    estimator = plain(PROBLEM, n_walks=16, n_jobs=n_jobs)
    X = SQUARE.sample(50_000, 0)
    estimator.predict(X[:10])

    def predict_until(delay):
        signal.setitimer(signal.ITIMER_VIRTUAL, delay)
        estimator.set_params(n_walks=1024).predict(X)

    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(0.005, 0.04, 20):
            with pytest.raises(KeyboardInterrupt):
                predict_until(delay)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


@pytest.mark.parametrize("n_polls", [0, 100])
def test_a_stopped_call_gives_whole_values_or_none(n_polls):
    estimator = plain(PROBLEM)
    X = SQUARE.sample(1000, 0)
    polls = count()
    result = label_points(estimator, X, should_stop=lambda: next(polls) >= n_polls)
    is_done = ~np.isnan(result.value)
    assert is_done.any() == (n_polls > 0)
    assert not is_done.all()
    np.testing.assert_allclose(result.value[is_done], estimator.predict(X[is_done]), rtol=1e-12)
