"""Outside a shape, in a half-space, a slab or a quadrant, with any σ, drift and killing."""

import numpy as np
from scipy.special import kve

from wossurrogate import EllipticProblem, PointSource, WoSEstimator
from wossurrogate.domains import Ball, Box

from .. import Case, directions, log_uniform


def _fundamental(offsets: np.ndarray, sigma: np.ndarray, drift: np.ndarray, killing: float):
    y, b, dim = np.linalg.solve(sigma, offsets.T).T, np.linalg.solve(sigma, drift), len(sigma)
    s, kappa = np.linalg.norm(y, axis=1), max(np.sqrt(b @ b + 2 * killing), 1e-30)
    profile = (kappa / s) ** (dim / 2 - 1) * kve(dim / 2 - 1, np.minimum(kappa * s, 1e9))
    profile *= np.exp(np.minimum(-y @ b - kappa * s, 0))
    return 2 * profile / (2 * np.pi) ** (dim / 2) / abs(np.linalg.det(sigma))


def case(rng: np.random.Generator) -> Case:
    dim, kind = int(rng.choice([2, 2, 3, 3, 5])), int(rng.integers(6))
    low, high = np.full(dim, -np.inf), np.full(dim, np.inf)
    low[: (0, 0, 1, 1, 2, 1)[kind]], high[: kind == 3] = 0, 1.5
    body = Box([0.5] * dim, [1.5] * dim) if kind == 1 else Ball(np.ones(dim), 0.6)
    domain = ~body if kind < 2 else Box(low, high) - body if kind == 5 else Box(low, high)
    sigma = np.eye(dim) + rng.uniform(-0.3, 0.3, (dim, dim)) * rng.integers(2) / dim**0.5
    drift = directions(rng, 1, dim)[0] * log_uniform(rng, 0.1, 5) * rng.integers(2)
    drift[0] *= rng.random() < 0.7
    killing = log_uniform(rng, 0.05, 3) * (rng.random() < 0.3)
    window = [[-1] * dim, [3] * dim]
    inside, X = np.split(domain.sample(13, rng, window=window), [1])
    hidden = 1 + 0.3 * directions(rng, 1, dim) - 1.7 * np.eye(dim)[0] * (2 <= kind <= 4)
    # Only an escaping walk sees the value far away, and elsewhere the constant goes into g.
    level = 0.0 if killing else rng.normal()

    def solution(X: np.ndarray) -> np.ndarray:
        near, far = (_fundamental(X - pole, sigma, drift, killing) for pole in (inside, hidden))
        return level + near - far

    arguments = {"source": PointSource(inside[0]), "sigma": sigma, "drift": drift}
    escapes = (drift[np.isfinite(low)] > 0).all() and kind != 3 and (dim > 2 or drift.any())
    boundary = {"default": solution} | ({"infinity": level} if escapes and not killing else {})
    problem = EllipticProblem(domain, boundary=boundary, killing=killing, **arguments)
    settings = {"n_walks": int(rng.choice([256, 2048]))}
    if rng.random() < 0.25:
        steps = 1e-3 * np.eye(dim)[:, None]
        weights = {1: 45, 2: -9, 3: 1, -1: -45, -2: 9, -3: -1}
        slopes = [sum(w * solution(X + k * step) for k, w in weights.items()) for step in steps]
        # The differences are good to about 1e-12, so the control is left out.
        settings["variance_reduction"] = False
        return Case(
            problem, X, np.transpose(slopes) / 60e-3, WoSEstimator.predict_gradient, settings
        )
    return Case(problem, X, solution(X), settings=settings)
