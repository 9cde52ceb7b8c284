"""Exact derivatives of formulas, the compiled program, and differences of functions."""

import numpy as np
import pytest

from wossurrogate.domains import Box
from wossurrogate.formulas import FUNCTIONS, Formula, run_program
from wossurrogate.problems._varying import Diffusivity, Drift, VaryingCoefficients

SQUARE = Box([0.1, 0.1], [0.9, 0.9])
UNARY = [name for name, (_, count) in FUNCTIONS.items() if count == 1]
FORMULAS = [
    *(f"{name}({1.5 * name.endswith('cosh')} + x*y/2)" for name in UNARY),
    *("x**y", "x**2.5 / y**3", "2**-x + (+y)**1", "hypot(x, y, 1)", "atan2(x, y)", "abs(x - y)"),
    *("min(x, y, 0.7)", "max(x*x, y)", "where(x > y, sqrt(x - y + 1), log(y))", "x % 0.3 + x // y"),
    *("x*(0.2 < x <= y or not y >= 0.5)", "x*(x != y and y > 0.4) + (x == 0.5)", "sin(-40*x)*e"),
]


@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_has_its_value_and_its_derivative(text):
    text, X = f"9 + {text}", SQUARE.sample(300, 0)
    formula, field = Formula("k", text, 2, False), Diffusivity(text, SQUARE)
    k, gradient = field.with_gradient(X)
    assert k == pytest.approx(formula(X), rel=1e-14)
    differences = [(formula(X + step) - formula(X - step)) / 2e-7 for step in 1e-7 * np.eye(2)]
    assert gradient == pytest.approx(np.array(differences), rel=1e-5, abs=1e-5)

    program = VaryingCoefficients(field, None, None).along_ray(np.zeros(2), np.eye(2), 1.0)
    rays = np.vstack([X.T, np.full((2, 300), [[0.6], [-0.8]])]).copy()
    slopes = run_program(program.code, rays, 300)[0]
    assert slopes == pytest.approx([0.6, -0.8] @ gradient / k, rel=1e-10, abs=1e-10)


def test_differences_are_accurate_up_to_the_boundary():
    X = np.vstack([SQUARE.sample(200, 0), [[0.1 + 1e-4, 0.5]]])
    k = Diffusivity(lambda X: np.exp(5 * X[:, 0] * X[:, 1]), SQUARE)
    values, gradient = k.with_gradient(X)
    assert gradient / values == pytest.approx(5 * X.T[::-1], abs=1e-10)
    assert k.relative_error < 1e-11
    drift = Drift("drift", lambda X: np.sin(7 * X), SQUARE)
    assert drift.divergence(X, SQUARE.distance(X)) == pytest.approx(
        7 * np.cos(7 * X).sum(axis=1), abs=1e-6
    )
