"""Gradients on random shapes, with random σ, drift, killing and a source."""

import numpy as np

from wossurrogate import WoSEstimator

from .. import Case
from ..manufactured import manufactured


def case(rng: np.random.Generator) -> Case:
    problem, _, gradient = manufactured(rng)
    X = problem.domain.sample(16, rng)
    return Case(problem, X, gradient(X), WoSEstimator.predict_gradient, {"n_walks": 2048})
