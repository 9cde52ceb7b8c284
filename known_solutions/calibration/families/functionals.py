"""Exit functionals on random shapes, with data that vary in time, and often a horizon."""

import numpy as np

from wossurrogate import ExitFunctional

from .. import Case, directions, log_uniform
from ..manufactured import random_coefficients, random_shape


def case(rng: np.random.Generator) -> Case:
    """The data are made from u(x, t) = sin(k·x + ωt)."""
    domain = random_shape(rng)
    coefficients = random_coefficients(rng, domain.dim)
    bare = ExitFunctional(domain, **coefficients)
    wave, frequency = rng.uniform(1, 6) * directions(rng, 1, domain.dim)[0], rng.uniform(-20, 20)
    in_space = " + ".join(f"{k} * x{i}" for i, k in enumerate(wave))
    phase = f"{in_space} + {frequency} * t"
    damping = bare.killing + wave @ bare.covariance @ wave / 2
    source = f"{damping} * sin({phase}) - {frequency + bare.drift @ wave} * cos({phase})"
    if rng.random() < 0.6:
        horizon = log_uniform(rng, 1e-3, 1)
        coefficients |= {"horizon": horizon, "terminal": f"sin({in_space} + {frequency * horizon})"}
    problem = ExitFunctional(domain, boundary=f"sin({phase})", source=source, **coefficients)
    X = domain.sample(24, rng)
    return Case(problem, X, np.sin(X @ wave), settings={"n_walks": 1024})
