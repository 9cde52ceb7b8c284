"""Layers of several materials whose solutions are known: concentric ones, and a wall that warms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from wossurrogate import EllipticProblem, Material, Neumann, Robin, TransientProblem
from wossurrogate.domains import Ball, Box

Solution = Callable[[np.ndarray], np.ndarray]


def coated_core(
    dim: int, radius: float, k: float, resistance: float, h: float | None = None
) -> tuple[EllipticProblem, Solution]:
    """A core with the source 1 in the unit ball, whose surface has the value 0 or is cooled."""
    centre = np.zeros(dim)
    problem = EllipticProblem.convection_diffusion(
        Ball(centre, 1),
        materials={"core": Material(Ball(centre, radius), diffusivity=k, source=1)},
        contacts={("core", "default"): resistance},
        boundary=0 if h is None else Robin(h),
    )

    def solution(X: np.ndarray) -> np.ndarray:
        r = np.linalg.norm(X, axis=1)
        outer = np.maximum(r, radius)
        falls = {1: 1 - outer, 2: -np.log(outer), 3: 1 / outer - 1}
        in_coat = radius**dim / dim * (falls[dim] + (0 if h is None else 1 / h))
        in_core = resistance * radius / dim + (radius**2 - r**2) / (2 * dim * k)
        return in_coat + np.where(r <= radius, in_core, 0)

    return problem, solution


def warming_wall(
    dim: int, depth: float, k: float, capacity: float, resistance: float, until: float
) -> tuple[TransientProblem, Solution]:
    """A flux of 1 enters a coat on the unit cube at x = 0, for a while. At x = 1, u is 0."""
    coat = Box(np.zeros(dim), [depth, 1, 1][:dim])
    problem = TransientProblem(
        Box(np.zeros(dim), np.ones(dim)),
        duration=1,
        materials={"coat": Material(coat, diffusivity=k, capacity=capacity)},
        contacts={("coat", "default"): resistance},
        boundary={"x0_min": Neumann(f"t < {until}"), "x0_max": 0, "default": "insulated"},
    )

    def transform(x: np.ndarray, s: Any) -> Any:
        """In decaying exponentials. `echo` is what the interface returns of a wave in the coat."""
        a = np.sqrt(s * capacity / k)
        b = np.sqrt(s)
        back = np.exp(-2 * b * (1 - depth))
        impedance = k * a * (resistance + (1 - back) / (b * (1 + back)))
        echo = (impedance - 1) / (impedance + 1)
        size = 1 / (s * k * a * (1 - echo * np.exp(-2 * a * depth)))
        near = np.minimum(x, depth)
        in_coat = size * (np.exp(-a * near) + echo * np.exp(-a * (2 * depth - near)))
        flux = size * k * a * (1 - echo) * np.exp(-a * depth)
        far = np.maximum(x, depth)
        waves = np.exp(-b * (far - depth)) - np.exp(-b * (2 - depth - far))
        return np.where(x <= depth, in_coat, flux * waves / (b * (1 + back)))

    def step_response(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """By the midpoint rule on a parabola round the negative axis, good to about 1e-13."""
        n = 32
        angles = np.pi * (2 * np.arange(n)[:, None] + 1 - n) / n
        times = np.where(t > 0, t, 1.0)
        z = n * (0.1309 - 0.1194 * angles**2 + 0.25j * angles)
        slopes = -0.2388 * angles + 0.25j
        terms = np.exp(z) * transform(x, z / times) * slopes / times
        return np.where(t > 0, terms.sum(axis=0).imag, 0)

    def solution(X: np.ndarray) -> np.ndarray:
        return step_response(X[:, 0], X[:, -1]) - step_response(X[:, 0], X[:, -1] - until)

    return problem, solution
