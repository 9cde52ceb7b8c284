"""Values and gradients on random shapes, with variable diffusivity, drift and killing."""

import numpy as np

from wossurrogate import WoSEstimator

from .. import Case
from ..graded import Graded
from ..manufactured import random_shape


def case(rng: np.random.Generator) -> Case:
    graded = Graded(rng, domain := random_shape(rng))
    problem, settings = graded.problem(graded.solution), {"n_walks": int(rng.choice([128, 512]))}
    if rng.random() < 1 / 3:
        X = domain.sample(16 // domain.dim, rng)
        return Case(problem, X, graded.gradient(X), WoSEstimator.predict_gradient, settings)
    X = domain.sample(16, rng)
    return Case(problem, X, graded.solution(X), settings=settings)
