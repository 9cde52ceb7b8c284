"""Mean exit times from just inside a ball, which rest on the few walks that get away."""

import numpy as np

from wossurrogate import EllipticProblem, ExitFunctional
from wossurrogate.domains import Ball

from .. import Case, directions, log_uniform

LEAST_MEDIAN = 0.035


def case(rng: np.random.Generator) -> Case:
    dim, radius = rng.choice([1, 2, 3, 10, 20]), log_uniform(rng, 1e-2, 1e2)
    kind = (EllipticProblem, ExitFunctional)[rng.integers(2)]
    X = radius * (1 - log_uniform(rng, 1e-8, 1e-1, (24, 1))) * directions(rng, 24, dim)
    truth = (radius**2 - (X**2).sum(axis=1)) / dim
    return Case(kind(Ball(np.zeros(dim), radius), source=1), X, truth, settings={"n_walks": 2048})
