"""The surrogate benchmarks' problems, each with its exact solution, time allowed and target.

Those in 10 and 50 dimensions are from Nam, Berner and Anandkumar, "Solving Poisson Equations using
Neural Walk-on-Spheres" (2024).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball, Box, Polygon


class Case(NamedTuple):
    """`measure` is "sup", as a share of the solution's range, or "relative L2"."""

    problem: EllipticProblem
    exact: Callable[[np.ndarray], np.ndarray]
    seconds: float
    measure: str
    target: float


def smooth(dim: int = 2) -> Case:
    """A manufactured solution with drift, killing and a source, on the unit square or cube."""
    drift, killing = np.array([2.0, -1.0, 0.5][:dim]), 1.5
    waves, growth = np.array([3.0, 2.0, 1.0][:dim]), np.array([0.5, -1.0, 0.7][:dim])

    def exact(X):
        return np.sin(X @ waves) + np.exp(X @ growth)

    def source(X):
        phase = X @ waves
        of_wave = (killing + waves @ waves / 2) * np.sin(phase) - drift @ waves * np.cos(phase)
        return of_wave + (killing - growth @ growth / 2 - drift @ growth) * np.exp(X @ growth)

    domain = Box([0] * dim, [1] * dim)
    problem = EllipticProblem(domain, boundary=exact, source=source, drift=drift, killing=killing)
    return Case(problem, exact, 30, "sup", 5e-3)


def l_shape() -> Case:
    def exact(X):
        # The cut lies in the missing quadrant, clear of any rounding on its edges.
        angle = (np.arctan2(X[:, 1], X[:, 0]) + np.pi / 4) % (2 * np.pi) - np.pi / 4
        return np.hypot(X[:, 0], X[:, 1]) ** (2 / 3) * np.sin(2 * angle / 3)

    domain = Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    return Case(EllipticProblem(domain, boundary=exact), exact, 60, "sup", 2e-2)


def laplace() -> Case:
    def exact(X):
        return np.einsum("ij,ij->i", X[:, ::2], X[:, 1::2])

    problem = EllipticProblem(Box([0] * 10, [1] * 10), boundary=exact)
    return Case(problem, exact, 300, "relative L2", 5e-4)


def committor() -> Case:
    def exact(X):
        return (1 - np.einsum("ij,ij->i", X, X) ** -4) / (1 - 2.0**-8)

    domain = Ball([0] * 10, 2, name="outer") - Ball([0] * 10, 1, name="inner")
    problem = EllipticProblem(domain, boundary={"inner": 0, "outer": 1})
    return Case(problem, exact, 300, "relative L2", 3e-3)


def poisson() -> Case:
    def exact(X):
        return np.einsum("ij,ij->i", X, X)

    problem = EllipticProblem.poisson(Box([0] * 50, [1] * 50), boundary=exact, source=-100)
    return Case(problem, exact, 300, "relative L2", 5e-4)


def hollow_box() -> Case:
    def exact(X):
        return np.sin(2 * np.pi * X).mean(axis=1)

    hole = 0.25**0.1
    domain = Box([-1] * 10, [1] * 10) - Box([-hole] * 10, [hole] * 10)
    problem = EllipticProblem.poisson(
        domain, boundary=exact, source=lambda X: 4 * np.pi**2 * exact(X)
    )
    return Case(problem, exact, 300, "relative L2", 2e-2)


CASES = {case.__name__: case for case in (smooth, l_shape, laplace, committor, poisson, hollow_box)}
