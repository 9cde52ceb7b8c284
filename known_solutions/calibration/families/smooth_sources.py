"""Plane sources that no polynomial fits: a wave and a bump, in a box, a ring or a triangle."""

import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon

from .. import Case, log_uniform

LEAST_MEDIAN = 0.2


def case(rng: np.random.Generator) -> Case:
    domain = [
        lambda: Box([0, 0], [1, rng.uniform(0.3, 1)]),
        lambda: Ball([0.5, 0.5], 0.5) - Ball([0.6, 0.5], 0.15),
        lambda: Polygon([(0, 0), (1, 0.2), (0.3, 1)]),
    ][rng.integers(3)]()
    sigma = np.eye(2) + rng.uniform(-0.3, 0.3, (2, 2))
    K, drift, killing = sigma @ sigma.T / 2, rng.normal(size=2), rng.uniform(0, 3) * rng.integers(2)
    wave, centre, width = 8 * rng.normal(size=2), domain.sample(1, rng), log_uniform(rng, 0.02, 0.2)

    def bump(X: np.ndarray) -> np.ndarray:
        return np.exp(-((X - centre) ** 2).sum(axis=1) / (2 * width**2))

    def solution(X: np.ndarray) -> np.ndarray:
        return np.sin(X @ wave) + bump(X)

    def gradient(X: np.ndarray) -> np.ndarray:
        return np.outer(np.cos(X @ wave), wave) - (X - centre) / width**2 * bump(X)[:, None]

    def source(X: np.ndarray) -> np.ndarray:
        slopes = (X - centre) / width**2
        bends = (slopes @ K * slopes).sum(axis=1) - np.trace(K) / width**2
        diffusion = bends * bump(X) - wave @ K @ wave * np.sin(X @ wave)
        return killing * solution(X) - gradient(X) @ drift - diffusion

    problem = EllipticProblem(
        domain, boundary=solution, source=source, sigma=sigma, drift=drift, killing=killing
    )
    X, settings = domain.sample(16, rng), {"n_walks": int(rng.choice([256, 2048]))}
    if rng.random() < 0.3:
        return Case(problem, X, gradient(X), WoSEstimator.predict_gradient, settings)
    return Case(problem, X, solution(X), settings=settings)
