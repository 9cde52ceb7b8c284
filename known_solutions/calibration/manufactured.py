"""Random shapes and coefficients, with data made from a chosen solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball, Box, Domain, Polygon, Polytope

from . import directions, log_uniform


class Manufactured(NamedTuple):
    problem: EllipticProblem
    solution: Callable[[np.ndarray], np.ndarray]
    gradient: Callable[[np.ndarray], np.ndarray]


def random_shape(rng: np.random.Generator) -> Domain:
    """A box, ball, simplex, star-shaped polygon or box with a bite out, of about unit size."""
    kind, dim = rng.integers(5), rng.choice([1, 2, 2, 3, 3, 6])
    if kind == 0:
        return Box(np.zeros(dim), log_uniform(rng, 0.1, 2, dim))
    if kind == 1:
        return Ball(rng.normal(size=dim), rng.uniform(0.5, 1))
    if kind == 2:
        return Polytope(np.vstack([-np.eye(dim), np.ones(dim)]), np.append(np.zeros(dim), 2))
    if kind == 3:
        angles = np.linspace(0, 2 * np.pi, rng.integers(5, 12), endpoint=False)
        ring = np.column_stack([np.cos(angles), np.sin(angles)])
        return Polygon(ring * rng.uniform(0.3, 1, (len(ring), 1)))
    dim = rng.integers(2, 4)
    return Box(np.zeros(dim), np.ones(dim)) - Ball(rng.uniform(0, 1, dim), rng.uniform(0.05, 0.4))


def random_coefficients(rng: np.random.Generator, dim: int) -> dict[str, object]:
    """A full σ, a drift and a killing rate, each present about two times in three."""
    has_sigma, has_drift, has_killing = rng.random(3) < 2 / 3
    return {
        "sigma": np.eye(dim) + has_sigma * rng.uniform(-0.5, 0.5, (dim, dim)) / dim**0.5,
        "drift": has_drift * log_uniform(rng, 0.3, 100) * directions(rng, 1, dim)[0],
        "killing": has_killing * log_uniform(rng, 0.3, 1000),
    }


def manufactured(rng: np.random.Generator) -> Manufactured:
    """A problem whose solution is sin(k·x + phase) + c |x|²."""
    domain = random_shape(rng)
    coefficients = random_coefficients(rng, domain.dim)
    bare = EllipticProblem(domain, **coefficients)
    wave = rng.uniform(1, 6) * directions(rng, 1, domain.dim)[0]
    phase, bowl = rng.uniform(0, 2 * np.pi), rng.uniform(-1, 1)

    def solution(X: np.ndarray) -> np.ndarray:
        return np.sin(X @ wave + phase) + bowl * (X**2).sum(axis=1)

    def gradient(X: np.ndarray) -> np.ndarray:
        return np.cos(X @ wave + phase)[:, None] * wave + 2 * bowl * X

    def source(X: np.ndarray) -> np.ndarray:
        curvature = -np.sin(X @ wave + phase) * (wave @ bare.covariance @ wave)
        diffusion = curvature / 2 + bowl * np.trace(bare.covariance)
        return bare.killing * solution(X) - gradient(X) @ bare.drift - diffusion

    problem = EllipticProblem(domain, boundary=solution, source=source, **coefficients)
    return Manufactured(problem, solution, gradient)
