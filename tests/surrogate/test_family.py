"""One network for a `ProblemFamily`, and surrogates of every other kind of problem."""

import subprocess
import sys

import joblib
import numpy as np
import pytest

from wossurrogate import (
    EllipticProblem,
    ExitFunctional,
    PointSource,
    ProblemFamily,
    Robin,
    SurrogateRegressor,
    WoSEstimator,
    make_dataset,
)
from wossurrogate.domains import Ball, Box

QUICK = {"method": "compile", "max_iter": 24, "n_holdout": 12, "random_state": 0}
SQUARE, DISC = Box([0, 0], [1, 1]), Ball([0, 0], 1)


def rod(length, rate):
    return EllipticProblem(Box([0], [length]), boundary={"x0_min": 0, "x0_max": 1}, killing=rate)


def solution(X):
    x, length, rate = np.transpose(X)
    return np.sinh(np.sqrt(2 * rate) * x) / np.sinh(np.sqrt(2 * rate) * length)


@pytest.fixture(scope="module")
def rods():
    family = ProblemFamily(lambda length, rate: rod(length, rate), length=(1, 2), rate=(0.5, 2))
    X, y = make_dataset(family, 100, boundary_layer=0.3, random_state=1)
    return (
        SurrogateRegressor(family, **QUICK | {"max_iter": 48, "n_holdout": 60}, n_jobs=2).fit(X, y),
        X,
        y,
    )


def test_values_and_derivatives_by_the_parameters(rods):
    surrogate, X, y = rods
    assert y == pytest.approx(solution(X), abs=1e-5)
    assert 0.8 * np.abs(surrogate.predict(X) - y).max() < surrogate.sup_error_ < 0.01
    slopes = [(solution(X + step) - solution(X - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.abs(surrogate.predict_gradient(X) - np.transpose(slopes)).mean(axis=0).max() < 0.01


def test_the_report_has_the_corners_and_counts_whole_values(rods):
    report = rods[0].error_report_
    assert {(1, 0.5), (1, 2), (2, 0.5), (2, 2)} < set(map(tuple, report.points[:, 1:]))
    assert (1 - report.uncovered_fraction) ** report.n_parameter_values == pytest.approx(0.05)


def test_rows_outside_are_refused_also_in_a_new_process(rods, tmp_path):
    surrogate = rods[0]
    with pytest.raises(ValueError, match=r"rate=3 outside"):
        surrogate.predict([[0.5, 1, 3]])
    with pytest.raises(ValueError, match="outside the domain that their parameters give"):
        surrogate.predict([[1.5, 1.2, 1]])

    def build(length):
        return EllipticProblem(Box([0], [length]), boundary="x")

    lines = SurrogateRegressor(outside="nan", **QUICK).fit(ProblemFamily(build, length=(1, 2)))
    joblib.dump(lines, tmp_path / "lines.joblib")
    code = (
        "import joblib, sys; u = joblib.load('lines.joblib').predict([[1.5, 2], [1.5, 1.2]])\n"
        "print(u.round(4), 'torch' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.split() == ["[1.5", "nan]", "False"]


KINDS = {
    "wall": lambda a: EllipticProblem(SQUARE, boundary={"x0_min": a, "default": Robin(1)}),
    "only walls": lambda a: EllipticProblem(DISC, source=a, killing=1, boundary=Robin(1)),
    "point source": lambda a: EllipticProblem.poisson(DISC, source=PointSource([a / 4, 0])),
    "open": lambda a: EllipticProblem(~DISC, boundary=a, killing=1),
    "whole line": lambda a: ExitFunctional(Box([-np.inf], [np.inf]), horizon=a, terminal="cos(x)"),
    "varying": lambda a: EllipticProblem(SQUARE, boundary=1, killing=f"{a} + x"),
}


@pytest.mark.parametrize(
    ("kind", "is_family"), [*((kind, False) for kind in KINDS), ("open", True)]
)
def test_every_kind_of_problem(kind, is_family):
    problem = ProblemFamily(KINDS[kind], a=(1, 2)) if is_family else KINDS[kind](1)
    window = (-2, 2) if kind in ("open", "whole line") else None
    n_samples = 2000 if kind == "point source" or is_family else 400  # These take many knots.
    surrogate = SurrogateRegressor(problem, window=window, n_samples=n_samples, **QUICK)
    X, y = make_dataset(WoSEstimator(problem, n_walks=1024), 25, window=window, random_state=0)
    errors = surrogate.fit(X, y).predict(X) - y
    assert np.std(errors) < 0.1 * np.std(y)
    assert np.isfinite(surrogate.sup_error_)
    assert bool(surrogate.error_report_.source_radius) == (kind == "point source")
    if window:
        with pytest.raises(ValueError, match="outside the window"):
            surrogate.predict(np.where(np.arange(X.shape[1]), X, 3))
        with pytest.raises(ValueError, match="window"):
            surrogate.set_params(window=None).fit()
