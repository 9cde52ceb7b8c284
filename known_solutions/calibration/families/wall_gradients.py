"""Gradients on and just under walls: of a cooled strip, and of a disc with a striped ambient."""

import numpy as np

from wossurrogate import WoSEstimator

from ...walls import cooled_strip, striped_disc
from .. import Case, directions, log_uniform


def case(rng: np.random.Generator) -> Case:
    if rng.random() < 0.6:
        thickness = log_uniform(rng, 0.05, 0.5)
        known = cooled_strip(thickness, log_uniform(rng, 0.5, 20), rng.integers(2, 4))
        X = known.problem.domain.sample(8, rng)
        X[:, 0] = log_uniform(rng, 0.02, 1, 8)
        X[:, 1] = thickness * np.array([0, 0, 0.003, 0.03, 0.97, 0.997, 1, 1])
        X[-1, 0] = 1
    else:
        n_stripes = int(log_uniform(rng, 1, 100))
        known = striped_disc(n_stripes, log_uniform(rng, 1, 20))
        X = (1 - log_uniform(rng, 0.003, 0.5, (8, 1)) / n_stripes) * directions(rng, 8, 2)
    settings = {"n_walks": 1024}
    return Case(known.problem, X, known.gradient(X), WoSEstimator.predict_gradient, settings)
