"""The layer before the outlet of a fast flow, where a rare short walk carries the difference."""

import numpy as np

from wossurrogate import EllipticProblem, ExitFunctional
from wossurrogate.domains import Box

from .. import Case, log_uniform

LEAST_MEDIAN = 0.15


def case(rng):
    dim, peclet = int(rng.integers(1, 4)), log_uniform(rng, 1e2, 1e4)
    # No walk from the axis meets the sides.
    channel = Box([0, -2, -2][:dim], [1, 2, 2][:dim])
    X = np.zeros((40, dim))
    X[:, 0] = np.append(1 - rng.uniform(2, 14, 30) / peclet, rng.uniform(0.01, 0.85, 10))
    terms = {"covariance": 2 / peclet, "drift": -np.eye(dim)[0]}
    kind, x = [EllipticProblem, ExitFunctional][rng.integers(2)], X[:, 0]
    if rng.random() < 0.6:
        problem = kind(channel, source=[1, "1 + 0*x"][rng.integers(2)], **terms)
        return Case(problem, X, x - np.exp(peclet * (x - 1)))
    killing = rng.uniform(0.3, 3)
    fast = peclet * (1 + np.sqrt(1 + 4 * killing / peclet)) / 2
    slow = -killing * peclet / fast
    truth = np.exp(slow * x) + (1 - np.exp(slow)) * np.exp(fast * (x - 1))
    return Case(kind(channel, boundary=1, killing=killing, **terms), X, truth)
