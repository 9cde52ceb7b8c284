"""Values and gradients in boxes and balls with Neumann and Robin walls, and on those walls."""

import numpy as np

from wossurrogate import WoSEstimator

from .. import Case
from ..walled import walled

LEAST_MEDIAN = 0.2


def case(rng: np.random.Generator) -> Case:
    problem, wave = walled(rng)
    X = np.vstack(
        [problem.domain.sample(5, rng), problem.domain.sample_boundary(3, rng, part=wave.wall)]
    )
    if rng.random() < 0.3:
        return Case(problem, X, wave.gradient(X), WoSEstimator.predict_gradient, {"n_walks": 256})
    return Case(problem, X, wave(X), settings={"n_walks": 256})
