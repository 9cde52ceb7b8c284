"""Heat in bricks and balls before it settles, with drift and with killing of any sign."""

import numpy as np

from ...horizons import brick, growing_bump, heated_ball
from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim, horizon = rng.choice([1, 2, 2, 3, 3, 6]), log_uniform(rng, 0.01, 0.3)
    killing, kind = rng.uniform(-1.5, 1.5) / horizon, rng.integers(3)
    if kind == 0:
        sides, drift = rng.uniform(0.7, 2, dim), rng.normal(0, 2, dim)
        problem, solution = brick(sides, drift, killing, horizon)
    elif kind == 1:
        problem, solution = growing_bump(rng.uniform(-6, 6), killing, horizon)
    else:
        problem, solution = heated_ball(dim, horizon)
    X = problem.domain.sample(24, rng)
    return Case(problem, X, solution(X))
