"""When `fit` takes the grid, and that it then behaves like the rest."""

import pickle
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import joblib
import numpy as np
import pytest
from on_grid import assert_field, on_grid
from sklearn.exceptions import ConvergenceWarning

from wossurrogate import EllipticProblem, Neumann, Robin, WoSEstimator, grid
from wossurrogate.domains import Box, Polygon, SignedDistance
from wossurrogate.estimators._engine import Engine

GRID = "grid with short walks"
SQUARE = Box([0, 0], [1, 1])
CHEQUERS = EllipticProblem.poisson(SQUARE, source="sin(9*x + 4*y) * sin(9*y - 4*x) > 0")
TORSION = EllipticProblem.poisson(SQUARE, source=1)
CONTROLLED = "walks with a control variate"
L_SHAPE = Polygon(
    [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], parts=["air", "chip"] + 4 * ["air"]
)
COOLED = EllipticProblem.poisson(L_SHAPE, boundary={"chip": Neumann(1), "air": Robin(1e-4)})
X = L_SHAPE.sample(5000, 0)


@pytest.fixture(scope="module")
def cooled():
    return WoSEstimator(random_state=0).fit(COOLED)


@pytest.mark.parametrize(
    ("problem", "settings", "method"),
    [
        (CHEQUERS, {}, GRID),
        (CHEQUERS, {"tol": 1e-5}, GRID),
        (CHEQUERS, {"n_walks": 256}, "walks"),
        (CHEQUERS, {"shell": 1e-5}, "walks"),
        (CHEQUERS, {"variance_reduction": False}, "walks"),
        (replace(CHEQUERS, boundary=Robin(0.01)), {"n_walks": 256}, GRID),
        (TORSION, {}, CONTROLLED),
        (TORSION, {"tol": 1e-4}, CONTROLLED),
        (TORSION, {"tol": 1e-9}, CONTROLLED),
        (CHEQUERS, {"tol": 1e-10}, GRID),  # Neither meets it, and walks could not match the grid.
        (replace(TORSION, domain=L_SHAPE), {"tol": 1e-4}, GRID),
        (replace(TORSION, boundary=Robin(1)), {"tol": 1e-3}, GRID),
        (replace(TORSION, boundary=Robin(1e-5)), {}, GRID),  # Even 64 walks would be too slow.
        (EllipticProblem(SQUARE, boundary=3), {}, "walks"),
    ],
)
def test_the_choice(problem, settings, method):
    assert WoSEstimator(random_state=0, **settings).fit(problem).method_.startswith(method)


def test_it_says_why_there_is_no_grid_and_keeps_the_control():
    disc = SignedDistance(lambda X: np.linalg.norm(X, axis=1) - 1, [-1, -1], [1, 1])
    with patch.object(
        Engine, "with_control", autospec=True, side_effect=Engine.with_control
    ) as spy:
        model = WoSEstimator(random_state=0).fit(EllipticProblem(disc, source="sin(20*x*y) > 0"))
    assert model.method_.endswith("no grid, as its boundary cannot be triangulated")
    assert spy.call_count == 1


def test_the_flows_balance(cooled):
    value, std = cooled.flux("air", return_std=True)
    assert abs(value + 1) < 4 * std < 1e-3
    assert cooled.flux("chip") == pytest.approx(1, abs=1e-12)


def test_plain_walks_stay_the_check():
    model = WoSEstimator(random_state=0).fit(CHEQUERS)
    points = SQUARE.sample(50, 0)
    u, std = model.predict(points, True)
    plain = model.set_params(variance_reduction=False).estimate(points)
    assert plain.method == "walks"
    assert_field((u, np.hypot(std, plain.std)), plain.value, 1e-3)


def test_a_value_depends_on_no_other_row_and_no_worker(cooled):
    u, std = cooled.predict(X, True)
    np.testing.assert_array_equal(cooled.predict(X[::-1][:7], True), (u[::-1][:7], std[::-1][:7]))
    for backend in ("threading", "loky"):
        with joblib.parallel_config(backend=backend, n_jobs=2):
            np.testing.assert_array_equal(cooled.predict(X, True), (u, std))


def test_points_on_walls_and_corners(cooled):
    points = np.array([[1, 1], [0, 0], [2, 0.5], [1, 1.5]])
    u, std = cooled.predict(points, True)
    near, near_std = cooled.predict(points + 1e-9 * ([0.5, 0.5] - points), True)
    assert (np.abs(u - near) < 6 * np.hypot(std, near_std)).all()
    assert std.max() < 0.01


def test_tol_is_met_at_each_point_and_for_a_total():
    model = on_grid(COOLED, tol=1e-4)
    assert model.predict(X[:200], True)[1].max() <= 1e-4
    assert model.mean("chip", return_std=True)[1] <= 1e-4


def test_a_saved_estimator_builds_nothing_and_can_climb_on(cooled, monkeypatch):
    expected = cooled.predict(X[:50], True)
    copy = pickle.loads(pickle.dumps(cooled))
    with monkeypatch.context() as patched:
        patched.delattr("wossurrogate.grid._rungs.assemble")
        np.testing.assert_array_equal(copy.predict(X[:50], True), expected)
        assert copy.mean("chip") == cooled.mean("chip")
    finer = WoSEstimator(random_state=0).fit(COOLED).set_params(tol=1e-4).predict(X[:50])
    np.testing.assert_array_equal(copy.set_params(tol=1e-4).predict(X[:50]), finer)


def test_the_cap_on_memory_is_named(monkeypatch):
    monkeypatch.setattr(grid, "Tuning", partial(grid.Tuning, most_bytes=2e7))
    model = on_grid(COOLED, tol=1e-6)
    with pytest.warns(ConvergenceWarning, match=r"above tol=1e-06, as .* more than 0.02 GB"):
        model.predict(X[:5])


def test_an_infinite_flux_is_refused():
    model = on_grid(EllipticProblem(SQUARE, boundary={"x1_max": 1, "default": 0}))
    with pytest.raises(ValueError, match="infinite: the boundary value jumps from 1 to 0"):
        model.flux("x1_max")


def test_a_piece_with_no_sink_is_refused_whatever_the_method():
    two = SQUARE | Box([2, 0], [3, 1], name="island")
    problem = EllipticProblem(two, source=1, boundary={"island": "insulated", "default": 0})
    with pytest.raises(ValueError, match=r"around \[2.*imbalance is 1:"):
        WoSEstimator(tol=0.01).fit(problem)


def test_an_interrupted_climb_starts_again_to_the_same_values():
    expected = on_grid(COOLED, tol=1e-5).mean("chip", return_std=True)
    model = on_grid(COOLED, tol=1e-5)
    with (
        patch("wossurrogate.grid._rungs.assemble", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        model.mean("chip")
    assert model.mean("chip", return_std=True) == expected


def test_a_result_does_not_depend_on_what_was_asked_before():
    model = on_grid(COOLED, tol=1e-3)
    model.set_params(tol=1e-5).mean("chip")
    found = model.set_params(tol=1e-3).predict(X[:50], True)
    np.testing.assert_array_equal(found, on_grid(COOLED, tol=1e-3).predict(X[:50], True))


def test_progress(cooled, capsys):
    pickle.loads(pickle.dumps(cooled)).set_params(verbose=1).predict(X[:10])
    assert "short walks: 100%" in capsys.readouterr().err
