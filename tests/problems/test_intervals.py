"""Interval arithmetic bounds every operation of a formula, and tightly on small boxes."""

import numpy as np
import pytest

from wossurrogate.formulas import FUNCTIONS, Formula, Interval, on_arrays, on_intervals

ARGUMENTS = {1: "x", 2: "x, y", 3: "x > 0, y, t", None: "x, y, 0.5"}
OPERATORS = ["*", "/", "//", "%", "**", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
TEXTS = [
    *(f"{name}({ARGUMENTS[count]})" for name, (_, count) in FUNCTIONS.items()),
    *(f"x {operator} y" for operator in OPERATORS),
    *(f"x ** {exponent}" for exponent in (-3, -2, -0.5, 0, 0.5, 2, 3, 4, 5, 6)),
    *("2 ** x", "x * x", "x % 0.3", "not x // 1", "x // 1 == y // 1", "x // 1 != 0", "-1 < x < y"),
    *("abs(-x + y - +t)", "(x > 0) and (y > 0)", "(x > 0) or (y > 0)", "exp(-1 / x) * sin(1 / y)"),
]


def bounds_and_values(text, widest):
    rng = np.random.default_rng(0)
    formula = Formula("source", text, 2, timed=True)
    low = rng.uniform(-4, 4, (3, 300, 1))
    width = widest * rng.random(low.shape) ** 2
    boxes = [Interval(a, b) for a, b in zip(low, low + width, strict=True)]
    bounds = formula.fold(boxes, on_intervals)
    values = formula.fold(list(low + width * rng.random((3, 300, 50))), on_arrays)
    return bounds, values


@pytest.mark.parametrize("text", TEXTS)
def test_bounds_hold_and_shrink_with_the_box(text):
    bounds, values = bounds_and_values(text, 8)
    is_defined, rounding = np.isfinite(values), 1e-12 * np.abs(np.nan_to_num(values))
    assert ((bounds.low <= values + rounding) & (values - rounding <= bounds.high))[
        is_defined
    ].all()
    bounds, values = bounds_and_values(text, 1e-7)
    rows = np.isfinite(values[:, 0])
    assert np.quantile((bounds.high[rows] - bounds.low[rows]), 0.9) < 1e-3
