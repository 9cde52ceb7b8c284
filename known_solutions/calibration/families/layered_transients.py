"""A coated wall under a flux that is switched off, over two decades of time."""

import numpy as np

from ...layers import warming_wall
from .. import Case, log_uniform

# In 1-d, std is no less than the solver's tolerance in time: 1e-7 of the range.
LEAST_MEDIAN = 0.0001


def case(rng: np.random.Generator) -> Case:
    dim = rng.choice([1, 1, 2])
    k, capacity = log_uniform(rng, 0.03, 30, 2)
    resistance = rng.choice([0, log_uniform(rng, 0.01, 1)])
    depth, until = rng.uniform(0.1, 0.7, 2)
    problem, solution = warming_wall(dim, depth, k, capacity, resistance, until)
    X = np.column_stack([problem.domain.sample(32, rng), log_uniform(rng, 0.01, 1, 32)])
    # No whole walks take both materials and time.
    return Case(problem, X, solution(X), settings={"variance_reduction": True})
