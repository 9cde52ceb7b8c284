"""Input that could be misread is refused, and a failure loses nothing."""

import multiprocessing
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from manufactured import plain

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    ModifiedWoSEstimator,
    Neumann,
    WoSEstimator,
)
from wossurrogate.domains import Box, SignedDistance

SQUARE, X = Box([0, 0], [1, 1]), np.array([[0.2, 0.7]])
RAMP = EllipticProblem(SQUARE, boundary="x")


@pytest.mark.parametrize(
    "columns",
    ["y x", "lat lon", "Latitude Longitude", "N E", "Y(m) X(m)", "pos_y pos_x", "x2 x1", "x1 x0"],
)
def test_columns_in_the_wrong_order_are_refused_by_name(columns):
    frame, fitted = pd.DataFrame(X, columns=columns.split()), plain(RAMP, n_walks=16)
    for call in (fitted.predict, fitted.predict_gradient, WoSEstimator(RAMP).fit, SQUARE.contains):
        with pytest.raises(ValueError, match="read by position") as error:
            call(frame)
        assert f"X[{columns.split()[::-1]}]" in str(error.value)
    assert fitted.predict(frame.iloc[:, ::-1]) == fitted.predict(X[:, ::-1])


@pytest.mark.parametrize("columns", [["b", "a"], [1, 0], ["y", "depth"]])
def test_other_columns_go_by_position(columns):
    fitted = plain(RAMP, n_walks=16)
    assert fitted.predict(pd.DataFrame(X, columns=columns)) == fitted.predict(X)


def outer_product(X):
    assert len(X) <= 2000, "This result would fill the memory."
    return X[:, 0:1] * X[:, 1]


@pytest.mark.parametrize(
    "build",
    [
        lambda: EllipticProblem(SQUARE, boundary=outer_product),
        lambda: EllipticProblem(SQUARE, source=outer_product),
        lambda: EllipticProblem(SQUARE, killing=outer_product),
        lambda: EllipticProblem(SQUARE, boundary={"x0_min": 0, "default": Neumann(outer_product)}),
        lambda: ExitFunctional(SQUARE, horizon=1, terminal=outer_product),
        lambda: ExitFunctional(SQUARE, boundary=lambda t, X: outer_product(X)),
        lambda: EllipticProblem(SignedDistance(outer_product, [-1, -1], [1, 1])),
    ],
    ids=["boundary", "source", "killing", "flux", "terminal", "timed", "distance"],
)
def test_a_wrong_shape_is_found_on_a_few_rows(build):
    with pytest.raises(ValueError, match=r"shape \((\d+), \1\)"):
        plain(build())


@pytest.mark.parametrize("kind", [WoSEstimator, ModifiedWoSEstimator])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_second_fit_that_fails_leaves_the_first(kind, error):
    def fail(X):
        raise error

    estimator = kind(n_walks=64).fit(RAMP)
    before = estimator.predict(X)
    with pytest.raises(error):
        estimator.fit(EllipticProblem(Box([0] * 3, [1] * 3), boundary=fail))
    assert estimator.problem_ is RAMP
    assert estimator.predict(X) == before


def count_threads(queue):
    seen = set()

    def boundary(X):
        seen.add(threading.get_ident())
        return X[:, 0]

    with warnings.catch_warnings(record=True, action="always") as caught:
        plain(EllipticProblem(SQUARE, boundary=boundary), n_walks=2**22, n_jobs=2).predict(X)
    queue.put((len(seen - {threading.get_ident()}), [str(each.message) for each in caught]))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_pools_worker_may_use_threads():
    plain(RAMP, n_walks=16).predict(X)  # The child inherits the kernels.
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    context.Process(target=count_threads, args=(queue,), daemon=True).start()
    assert queue.get(timeout=120) == (2, [])
