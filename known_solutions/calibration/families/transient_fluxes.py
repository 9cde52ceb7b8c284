"""The flux of a hot pipe or ball, soon after it was put into a cold body."""

import numpy as np

from wossurrogate import WoSEstimator

from ...walls import hot_pipe
from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    horizon = log_uniform(rng, 0.002, 0.1)
    switch = horizon * log_uniform(rng, 0.01, 0.9) if rng.random() < 0.3 else 0.0
    pipe = hot_pipe(rng.integers(2, 4), rng.uniform(0.1, 0.4), horizon, switch)
    return Case(pipe.problem, "pipe", np.array(pipe.flux), WoSEstimator.flux)
