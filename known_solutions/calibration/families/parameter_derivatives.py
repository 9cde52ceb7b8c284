"""Derivatives by a diffusivity, a reaction or a heater's end, each with a range of decades."""

from typing import Any

import numpy as np

from wossurrogate import EllipticProblem, ProblemFamily
from wossurrogate.domains import Box

from .. import Case, log_uniform

# Where the solve is exact, `std` is a bound on the truncation error with a sixfold margin.
LEAST_MEDIAN = 0.12
ROD = Box([0], [1])


def case(rng: np.random.Generator) -> Case:
    kind = rng.integers(3)
    low = log_uniform(rng, 0.02, 1)
    value = low * log_uniform(rng, 1, 30)
    x = rng.uniform(0.05, 0.95, 8)
    diffusion = EllipticProblem.convection_diffusion
    if kind == 0:
        family = ProblemFamily(lambda p: diffusion(ROD, diffusivity=p, source=1), p=(low, 400))
        truth = -x * (1 - x) / (2 * value**2)
    elif kind == 1:
        ends = {"x0_min": 1, "x0_max": 0}
        family = ProblemFamily(lambda p: diffusion(ROD, reaction=p, boundary=ends), p=(0, 1e4))
        rate = np.sqrt(value)
        by_rate = (1 - x) * np.cosh(rate * (1 - x)) - np.sinh(rate * (1 - x)) / np.tanh(rate)
        truth = by_rate / np.sinh(rate) / (2 * rate)
    else:
        # The source is 1 up to 1 / (2 + p), so the derivative is a multiple of Green's function.
        family = ProblemFamily(lambda p: diffusion(ROD, source=f"x < {1 / (2 + p)}"), p=(0, 500))
        value = min(value, 5)
        end = 1 / (2 + value)
        truth = -(end**2) * np.minimum(x, end) * (1 - np.maximum(x, end))

    def ask(model: Any, X: np.ndarray, return_std: bool) -> Any:
        return [each[:, 1] for each in model.predict_gradient(X, return_std=True)]

    return Case(family, np.column_stack([x, np.full(len(x), value)]), truth, ask)
