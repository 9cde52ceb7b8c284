"""Values on random shapes, with random σ, drift, killing and a source."""

import numpy as np

from .. import Case
from ..manufactured import manufactured


def case(rng: np.random.Generator) -> Case:
    problem, solution, _ = manufactured(rng)
    X = problem.domain.sample(24, rng)
    return Case(problem, X, solution(X), settings={"n_walks": int(rng.choice([256, 1024, 4096]))})
