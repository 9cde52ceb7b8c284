"""Killing that confines u to a layer, with or without a source that fills the inside."""

import numpy as np
from scipy.special import ive

from wossurrogate import EllipticProblem, ExitFunctional
from wossurrogate.domains import Ball

from .. import Case, directions, log_uniform


def case(rng):
    dim, rate = int(rng.choice([1, 2, 3, 5])), log_uniform(rng, 20, 1000)
    radii, order = 1 - log_uniform(rng, 0.01, 18, 30) / rate, dim / 2 - 1
    layer = radii**-order * np.exp(rate * (radii - 1)) * ive(order, rate * radii) / ive(order, rate)
    inside, kind = rng.choice([0, 3]), [EllipticProblem, ExitFunctional][rng.integers(2)]
    killing = rate**2 / 2
    problem = kind(Ball(np.zeros(dim), 1), boundary=1, source=inside * killing, killing=killing)
    X = radii[:, None] * directions(rng, 30, dim)
    return Case(problem, X, inside + (1 - inside) * layer, settings={"n_walks": 1024})
