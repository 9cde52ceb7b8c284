"""Calls and digitals on 3 to 10 correlated assets, and payoffs between two correlated barriers."""

import numpy as np
from scipy.special import ndtr

from wossurrogate import ExitFunctional
from wossurrogate.domains import Box

from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    """In y = σ⁻¹x, the payoff is a function of (y₀, y₁) times one of a sum of the other axes."""
    dim = int(rng.integers(3, 11))
    sigma = np.tril(rng.uniform(-0.15, 0.25, (dim, dim)), -1) + np.diag(rng.uniform(0.1, 0.3, dim))
    expiry = log_uniform(rng, 0.1, 2)
    rate = rng.uniform(-0.02, 0.1)
    velocity = rng.normal(0, 0.3, dim)
    spots = rng.uniform(0, 8, dim)
    has_barriers = rng.random() < 0.5
    is_digital = rng.random() < 0.3
    weights = np.append([0, 0], rng.normal(0, 0.3 / np.sqrt(dim), dim - 2))
    deviation = np.linalg.norm(weights) * np.sqrt(expiry)

    def whitened(X: np.ndarray) -> np.ndarray:
        return np.linalg.solve(sigma, (X - spots).T).T

    def wedge(Y: np.ndarray) -> np.ndarray:
        """It is 0 on both barriers, and its mean decays at the rate |velocity|²/2 in its plane."""
        if not has_barriers:
            return np.ones(len(Y))
        power = np.pi / np.arctan2(sigma[1, 1], -sigma[1, 0])
        harmonic = ((Y[:, 1] + 1j * Y[:, 0]) ** power).imag
        return harmonic * np.exp(-Y[:, :2] @ velocity[:2])

    def terminal(X: np.ndarray) -> np.ndarray:
        Y = whitened(X)
        gain = np.expm1(Y @ weights)
        return wedge(Y) * (gain > 0 if is_digital else np.maximum(gain, 0))

    lower = np.where(has_barriers & (np.arange(dim) < 2), spots, -np.inf)
    problem = ExitFunctional(
        Box(lower, np.full(dim, np.inf)),
        sigma=sigma,
        drift=sigma @ velocity,
        killing=rate,
        horizon=expiry,
        terminal=terminal,
    )
    moves = np.sqrt(expiry) * rng.normal(size=(24, dim)) @ sigma.T
    X = spots + np.where(np.isfinite(lower), np.abs(moves), moves)
    mean = (whitened(X) + expiry * velocity) @ weights
    truth = ndtr(mean / deviation)
    if not is_digital:
        truth = np.exp(mean + deviation**2 / 2) * ndtr(mean / deviation + deviation) - truth
    decay = rate + has_barriers * velocity[:2] @ velocity[:2] / 2
    return Case(problem, X, np.exp(-decay * expiry) * wedge(whitened(X)) * truth)
