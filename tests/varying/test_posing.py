"""How variable coefficients are given, stored and refused."""

import dataclasses

import joblib
import numpy as np
import pytest

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    PointSource,
    RegionSource,
    WoSEstimator,
    load_problem,
)
from wossurrogate.cli._describe import describe_file
from wossurrogate.domains import Ball, Box
from wossurrogate.theory import ModifiedWoSEstimator

SQUARE = Box([0, 0], [1, 1])


def posed(**given):
    return EllipticProblem.convection_diffusion(SQUARE, **{"boundary": "x"} | given)


def test_constant_formulas_are_numbers():
    problem = posed(diffusivity="2*2", velocity=["pi", 1], reaction="1/2")
    assert problem.data.varying is None
    assert (problem.killing, *problem.drift, problem.covariance[0, 0]) == pytest.approx(
        (0.5, -np.pi, -1, 8)
    )


def test_a_changed_copy_keeps_the_fields():
    problem = dataclasses.replace(posed(diffusivity="1 + x", velocity=["y", 2]), killing="x*y")
    assert repr(problem).endswith("drift=('-(y)', -2.0), killing='x*y', diffusion_scale='1 + x')")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"diffusivity": "where(x < 0.37, 1, 5)"}, r"diffusivity jumps at the point \[0.37"),
        ({"diffusivity": lambda X: 1.0 + 0.01 * (X.sum(axis=1) > 1.2)}, "two materials"),
        ({"diffusivity": "1 + x + 0.2*(hypot(x - 0.3, y - 0.6) < 1e-4)"}, "diffusivity jumps"),
        ({"diffusivity": ["1 + x", 1]}, "scalar field, not a tensor"),
        ({"diffusivity": [[1, "x/2"], ["x/2", 1]]}, "scalar field, not a tensor"),
        ({"diffusivity": lambda X: 1 + X}, r"not a tensor; got a function that returned shape"),
        ({"diffusivity": lambda X: np.ones((len(X), 2, 2))}, "not a tensor"),
        ({"diffusivity": "x - 0.01"}, "diffusivity must be positive, and is -"),
        ({"diffusivity": "x"}, "diffusivity must be positive, and is 0"),
        ({"reaction": "x - 0.01"}, r"killing \(reaction\) must be at least 0"),
        ({"reaction": "-1"}, "must be at least 0; got -1"),
        ({"reaction": "sqrt(x - 0.5)"}, "returned NaN at the point"),
        ({"velocity": ["where(x < 0.5, 1, 2)", 0]}, "velocity. jumps"),
        ({"velocity": "y"}, "velocity must list 2 numbers or formulas"),
        ({"velocity": ["y", "t"]}, r"velocity\[1\] = 't': unknown name"),
        ({"velocity": lambda X: X[:, 0]}, r"returned float64 values of shape .* np.column_stack"),
        ({"velocity": lambda x, y: x}, r"velocity is called as f\(X\)"),
    ],
)
def test_refusals_name_the_cause(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        WoSEstimator().fit(posed(**given))


def test_kinks_steep_layers_shears_and_jumps_in_killing_are_no_jumps():
    problem = posed(
        diffusivity="3 + abs(y - 0.5) + tanh((x - 0.4) / 0.02)",
        velocity=["where(y < 0.5, 1, 2)", 0],
        reaction="5 * (x > y)",
    )
    WoSEstimator(variance_reduction=False).fit(problem)


def test_pairings_that_are_left_out_are_named():
    with pytest.raises(ValueError, match=r"horizon, the killing \(reaction\) must be constant"):
        ExitFunctional(SQUARE, killing="x", horizon=1)
    with pytest.raises(ValueError, match=r"unbounded domain.* coefficients must be constant"):
        EllipticProblem(~SQUARE, drift=["y", 0])
    with pytest.raises(ValueError, match="Above 3-d a PointSource needs constant coefficients"):
        EllipticProblem(Box([0] * 4, [1] * 4), killing="x0", source=PointSource([0.5] * 4))
    speck = RegionSource(Ball([0.5, 0.5], 1e-4) - Ball([0.5, 0.5], 5e-5))
    with pytest.raises(ValueError, match="walks must meet the region"):
        WoSEstimator().fit(posed(reaction="x", source=speck))
    with pytest.raises(ValueError, match="the paper's coefficients are constant"):
        ModifiedWoSEstimator().fit(posed(reaction="x"))


@pytest.mark.parametrize(
    ("given", "steps"),
    [
        ({"velocity": ["1e4*sin(pi*x)*cos(pi*y)", "-1e4*cos(pi*x)*sin(pi*y)"]}, r"\d+,000,000"),
        ({"velocity": ["300*(x - 0.5)", "300*(y - 0.5)"]}, r"\d00,000|\d,000,000"),
    ],
)
def test_long_walks_are_announced_in_fit(given, steps):
    with pytest.warns(UserWarning, match=rf"long, about ({steps}) steps .* variable drift"):
        WoSEstimator(variance_reduction=False).fit(posed(**given))


def test_a_problem_file_takes_formulas_and_check_shows_them(tmp_path):
    path = tmp_path / "flow.toml"
    path.write_text(
        "[domain]\nshape = 'box'\nlower = [0, 0]\nupper = [1, 1]\n"
        "[equation]\nform = 'convection_diffusion'\nboundary = 'x'\n"
        "diffusivity = '1 + x'\nvelocity = ['y', 2]\nreaction = 'x * y'\n"
    )
    assert repr(load_problem(path)) == repr(
        posed(diffusivity="1 + x", velocity=["y", 2], reaction="x * y")
    )
    report = describe_file(path)[0]
    assert all(text in report for text in ("  1 + x\n", "(-(y), -2.0)", "  x * y\n"))


def test_a_saved_estimator_gives_the_same_bits(tmp_path):
    problem = posed(
        diffusivity=lambda X: 1 + X[:, 0], velocity=lambda X: X[:, ::-1], reaction=lambda X: X[:, 1]
    )
    model = WoSEstimator(n_walks=200, random_state=0).fit(problem)
    joblib.dump(model, tmp_path / "model.joblib")
    loaded, X = joblib.load(tmp_path / "model.joblib"), [[0.3, 0.6]]
    assert np.array_equal(loaded.predict(X, return_std=True), model.predict(X, return_std=True))
