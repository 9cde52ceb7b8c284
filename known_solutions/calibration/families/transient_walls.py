"""Heat before it settles, behind insulated walls and round Robin walls."""

import numpy as np

from ...horizons import heated_ball, insulated_patch
from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim, horizon = rng.integers(1, 4), log_uniform(rng, 0.01, 0.1)
    if rng.random() < 0.5:
        problem, solution = insulated_patch(rng.uniform(0.2, 0.8, dim), horizon)
    else:
        problem, solution = heated_ball(dim, horizon, h=log_uniform(rng, 0.3, 5))
    X = problem.domain.sample(16, rng)
    return Case(problem, X, solution(X), settings={"n_walks": 1024})
