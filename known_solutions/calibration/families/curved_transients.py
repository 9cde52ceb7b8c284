"""Values and gradients in balls and discs that a Neumann or Robin wall has begun to warm."""

import numpy as np

from wossurrogate import WoSEstimator

from ...walls import warmed_ball
from .. import Case, directions, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim = rng.integers(2, 4)
    horizon = log_uniform(rng, 0.01, 0.5)
    h = log_uniform(rng, 0.3, 10) if rng.random() < 0.5 else 0.0
    switch = horizon * log_uniform(rng, 0.01, 0.9) if rng.random() < 0.3 else 0.0
    ball = warmed_ball(dim, horizon, h, switch)
    depths = np.sqrt(horizon) * np.array([0, 0, 0.01, 0.03, 0.1, 0.3, 0.6, 1])
    X = (1 - depths[:, None]) * directions(rng, len(depths), dim)
    settings = {"n_walks": 2048}
    if rng.random() < 0.3:
        return Case(ball.problem, X, ball.gradient(X), WoSEstimator.predict_gradient, settings)
    return Case(ball.problem, X, ball.value(X), settings=settings)
