"""A Gaussian source of width 10⁻⁴ to 0.03 in a disc or ball, given as a formula."""

import numpy as np
from scipy.special import erf, exp1

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball

from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim, width, background = rng.integers(2, 4), log_uniform(rng, 1e-4, 3e-2), rng.integers(2)
    ball, mass = Ball(np.zeros(dim), 1), rng.choice([-1, 1]) * log_uniform(rng, 1e-2, 10)
    centre, X = 0.7 * ball.sample(1, rng)[0], ball.sample(24, rng)
    square = " + ".join(f"(x{i} - {c})**2" for i, c in enumerate(centre))
    height = mass / (2 * np.pi * width**2) ** (dim / 2)
    source = f"{background} * (1 + x0) + {height} * exp(-({square}) / {2 * width**2})"

    distance, offset = np.linalg.norm(X - centre, axis=1), np.linalg.norm(centre)
    image = offset * np.linalg.norm(X - centre / offset**2, axis=1)
    if dim == 2:
        green = (np.log(image / distance) - exp1(distance**2 / (2 * width**2)) / 2) / (2 * np.pi)
    else:
        green = (erf(distance / (np.sqrt(2) * width)) / distance - 1 / image) / (4 * np.pi)
    smooth = (1 - (X**2).sum(axis=1)) * (1 / (2 * dim) + X[:, 0] / (2 * dim + 4))
    return Case(EllipticProblem.poisson(ball, source=source), X, mass * green + background * smooth)
