"""Knock-out calls, from deep in the money to so far out that no walk is paid."""

import numpy as np
from scipy.special import ndtr

from wossurrogate import ExitFunctional
from wossurrogate.domains import Box

from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    """The coordinate is the logarithm of the price over the strike."""
    volatility, rate, expiry = rng.uniform(0.1, 0.5), rng.uniform(0, 0.1), log_uniform(rng, 0.02, 2)
    spread, drift = volatility * np.sqrt(expiry), rate - volatility**2 / 2
    barrier = -spread * rng.uniform(0.5, 6)
    problem = ExitFunctional(
        Box([barrier], [15 * spread]),
        sigma=volatility,
        drift=drift,
        killing=rate,
        horizon=expiry,
        terminal="max(exp(x) - 1, 0)",
    )

    def call(x: np.ndarray) -> np.ndarray:
        score = (x + drift * expiry) / spread
        return np.exp(x) * ndtr(score + spread) - np.exp(-rate * expiry) * ndtr(score)

    x = rng.uniform(barrier, 2 * spread, 24)
    truth = call(x) - np.exp(2 * drift * (barrier - x) / volatility**2) * call(2 * barrier - x)
    return Case(problem, x[:, None], truth)
