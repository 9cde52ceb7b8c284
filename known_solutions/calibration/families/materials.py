"""A heated core in a coat, with contrasts up to 1,000 and contact resistances."""

import numpy as np

from ...layers import coated_core
from .. import Case, log_uniform

LEAST_MEDIAN = 0.15


def case(rng: np.random.Generator) -> Case:
    dim = rng.choice([1, 2, 2])
    k = log_uniform(rng, 1e-3, 5)
    resistance = rng.choice([0, log_uniform(rng, 1e-3, 0.2)])
    h = rng.choice([None, log_uniform(rng, 3, 30)])
    problem, solution = coated_core(dim, rng.uniform(0.3, 0.8), k, resistance, h)
    X = problem.domain.sample(12, rng)
    return Case(problem, X, solution(X), settings={"n_walks": 256})
