"""The surrogate benchmarks' problems, each with its reference.

Laplace's and Poisson's equations on boxes, the committor and the hollow box are from Nam, Berner
and Anandkumar, "Solving Poisson Equations using Neural Walk-on-Spheres" (2024).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, gegenbauer, jv

from wossurrogate import EllipticProblem, ExitFunctional, ProblemFamily, WoSEstimator
from wossurrogate.domains import Ball, Box, Mesh, Polygon

SUP, L2 = "sup / range", "relative L2"


class Case(NamedTuple):
    """`exact` is the solution, or None where precise walks stand for it.

    `places` are points at which a dense search for the largest error should look closely.
    """

    problem: EllipticProblem | ExitFunctional | ProblemFamily
    exact: Callable[[np.ndarray], np.ndarray] | None
    measure: str
    variance_reduction: bool = True
    places: tuple = ()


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
    return Case(problem, exact, SUP)


def smooth_3d() -> Case:
    return smooth(3)


def holed_plate(drift=2.0, radius=0.2, sigma=1.0, killing=0.0, source=0) -> EllipticProblem:
    domain = Box([0, 0], [2, 1]) - Ball([0.6, 0.5], radius, name="hole")
    return EllipticProblem(
        domain,
        boundary={"hole": 1, "default": 0},
        source=source,
        sigma=sigma,
        drift=[drift, -drift / 2],
        killing=killing,
    )


def plate() -> Case:
    problem = holed_plate(sigma=[[1.2, 0.2], [0, 0.9]], killing=1.5, source="1 + x*y")
    return Case(problem, None, SUP)


def l_shape() -> Case:
    """The corner singularity r^⅔, turned off the axes."""
    turn = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])

    def exact(X):
        # The cut lies in the missing quadrant, clear of any rounding on its edges.
        x, y = turn @ X.T
        angle = (np.arctan2(y, x) + np.pi / 4) % (2 * np.pi) - np.pi / 4
        return np.hypot(x, y) ** (2 / 3) * np.sin(2 * angle / 3)

    domain = Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)] @ turn)
    return Case(EllipticProblem(domain, boundary=exact), exact, SUP, places=([0, 0],))


def cube() -> Case:
    def exact(X):
        """A double sine series across the two axes on which each point is the least deep."""
        order = np.argsort(np.abs(X - 0.5), axis=1)
        z, y, x = np.take_along_axis(X, order, axis=1).T
        k = np.pi * np.arange(1, 60, 2)
        rates, total = np.hypot(k[:, None], k), x * (1 - x) / 2

        def decay(rate, t):
            return (np.exp(-rate * t) + np.exp(-rate * (1 - t))) / (1 + np.exp(-rate))

        for m in np.pi * np.arange(1, 400, 2):
            total = total - 4 / m**3 * np.sin(m * x) * decay(m, y)
        across = np.sin(np.outer(y, k)) / k
        for m, rate in zip(k, rates, strict=True):
            total -= 16 / m * np.sin(m * x) * ((across * decay(rate, z[:, None])) @ rate**-2.0)
        return total

    return Case(EllipticProblem.poisson(Box([0] * 3, [1] * 3), source=1), exact, SUP)


def _waves(dim: int) -> np.ndarray:
    """Four directions that favour no axis and are not orthogonal, with their wave numbers."""
    rows = np.random.default_rng(0).normal(size=(4, dim))
    return rows * (np.array([2.0, 3.0, 4.0, 5.0]) / np.linalg.norm(rows, axis=1))[:, None]


def oblique_sines() -> Case:
    waves = _waves(50)

    def exact(X):
        return np.sin(X @ waves.T).sum(axis=1)

    def source(X):
        return np.sin(X @ waves.T) @ np.sum(waves**2, axis=1)

    problem = EllipticProblem.poisson(Box([-1] * 50, [1] * 50), boundary=exact, source=source)
    return Case(problem, exact, L2)


def oblique_quadratic() -> Case:
    matrix = np.random.default_rng(0).normal(size=(50, 50))

    def exact(X):
        return np.einsum("ij,ij->i", X @ matrix, X)

    domain = Box([-1] * 50, [1] * 50)
    problem = EllipticProblem.poisson(domain, boundary=exact, source=-2 * matrix.trace())
    return Case(problem, exact, L2)


def oblique_ball() -> Case:
    """Laplace's equation with four sines as data. The reference is Gegenbauer's series."""
    waves, order = _waves(20), 9
    numbers = np.linalg.norm(waves, axis=1)

    def exact(X):
        radii, total = np.linalg.norm(X, axis=1, keepdims=True) + 1e-300, 0.0
        cosines = X @ waves.T / (radii * numbers)
        for n in range(1, 24, 2):
            sizes = gamma(order) * (2 / numbers) ** order * (order + n) * jv(order + n, numbers)
            total += (-1) ** (n // 2) * (radii**n * gegenbauer(n, order)(cosines)) @ sizes
        return total

    problem = EllipticProblem(Ball([0] * 20, 1), boundary=lambda X: np.sin(X @ waves.T).sum(axis=1))
    return Case(problem, exact, L2)


def laplace() -> Case:
    def exact(X):
        return np.einsum("ij,ij->i", X[:, ::2], X[:, 1::2])

    problem = EllipticProblem(Box([0] * 10, [1] * 10), boundary=exact)
    return Case(problem, exact, L2, variance_reduction=False)


def committor() -> Case:
    def exact(X):
        return (1 - np.einsum("ij,ij->i", X, X) ** -4) / (1 - 2.0**-8)

    domain = Ball([0] * 10, 2, name="outer") - Ball([0] * 10, 1, name="inner")
    problem = EllipticProblem(domain, boundary={"inner": 0, "outer": 1})
    return Case(problem, exact, L2, variance_reduction=False)


def poisson() -> Case:
    def exact(X):
        return np.einsum("ij,ij->i", X, X)

    problem = EllipticProblem.poisson(Box([0] * 50, [1] * 50), boundary=exact, source=-100)
    return Case(problem, exact, L2, variance_reduction=False)


def hollow_box() -> Case:
    def exact(X):
        return np.sin(2 * np.pi * X).mean(axis=1)

    hole = 0.25**0.1
    domain = Box([-1] * 10, [1] * 10) - Box([-hole] * 10, [hole] * 10)
    problem = EllipticProblem.poisson(
        domain, boundary=exact, source=lambda X: 4 * np.pi**2 * exact(X)
    )
    return Case(problem, exact, L2, variance_reduction=False)


def two_parameters() -> Case:
    return Case(ProblemFamily(holed_plate, drift=(0, 3), radius=(0.1, 0.3)), None, SUP)


def four_parameters() -> Case:
    ranges = {"drift": (0, 3), "radius": (0.1, 0.3), "sigma": (0.7, 1.4), "killing": (0, 4)}
    return Case(ProblemFamily(holed_plate, **ranges), None, SUP)


def hot_spot() -> Case:
    def exact(X):
        """As over a half-space, which is within 3e-4. A walk lands after a time z² / normal²."""
        squares, total = np.sum((X[:, :2] - [0.3, 0.6]) ** 2, axis=1), 0.0
        for normal in np.exp(np.arange(-16, 2.5, 0.2)):
            variance = 0.002**2 + (X[:, 2] / normal) ** 2
            total += normal * np.exp(-(normal**2) / 2 - squares / (2 * variance)) / variance
        return X[:, 0] + 14 * 0.002**2 * 0.2 * np.sqrt(2 / np.pi) * total

    spot = "x + 14 * exp(-((x - 0.3)**2 + (y - 0.6)**2 + z**2) / (2 * 0.002**2))"
    problem = EllipticProblem(Box([0] * 3, [1] * 3), boundary=spot)
    return Case(problem, exact, SUP, places=([0.3, 0.6, 0],))


def corner() -> Case:
    """A pole just beyond one of a 10-d box's 1024 corners, where no random point comes near."""
    signs = np.array([1.0, -1.0] * 5)

    def exact(X):
        return X[:, 0] * X[:, 1] + (np.sum((X - 1.5 * signs) ** 2, axis=1) / 2.5) ** -4

    problem = EllipticProblem(Box([-1] * 10, [1] * 10), boundary=exact)
    return Case(problem, exact, SUP, places=(signs,))


def mesh() -> Case:
    """A regular octahedron with a source, which has no formula."""
    corners = np.vstack([np.eye(3), -np.eye(3)])
    faces = [[i, j, k] for i in (0, 3) for j in (1, 4) for k in (2, 5)]
    problem = EllipticProblem.poisson(Mesh(corners, faces), boundary="x * z", source=4)
    return Case(problem, None, SUP)


def functional() -> Case:
    def exact(X):
        k = np.pi * np.arange(1, 40, 2)
        return (np.sin(X[:, :, None] * k) @ (4 / k * np.exp(-0.025 * k**2))).prod(axis=1)

    survival = ExitFunctional(Box([0, 0], [1, 1]), horizon=0.05, terminal=1)
    return Case(survival, exact, SUP)


def reference(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    """The exact solution, or walks with the best control variate that can be found."""
    return case.exact or _walked(case.problem).predict


@cache
def _walked(problem) -> WoSEstimator:
    effort = 4096 if isinstance(problem, ProblemFamily) else 2**20
    return WoSEstimator(n_walks=effort, random_state=12345).fit(problem).set_params(n_walks=64)


CASES = {
    case.__name__: case
    for case in (
        *(smooth, plate, l_shape, smooth_3d, cube, oblique_sines, oblique_quadratic, oblique_ball),
        *(laplace, committor, poisson, hollow_box, two_parameters, four_parameters),
        *(hot_spot, corner, mesh, functional),
    )
}
