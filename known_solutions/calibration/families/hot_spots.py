"""A hot arc of 10⁻⁷ to 0.01 radians on a disc with smooth data, given as a formula."""

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball

from .. import Case, log_uniform

LEAST_MEDIAN = 0.06


def case(rng: np.random.Generator) -> Case:
    disc, half_angle = Ball([0, 0], 1), log_uniform(rng, 1e-7, 1e-2)
    spot, height = np.exp(2j * np.pi * rng.random()), rng.choice([-1, 1]) * log_uniform(rng, 1, 1e4)
    is_hot = f"hypot(x - {spot.real}, y - {spot.imag}) < {2 * np.sin(half_angle / 2)}"
    slope = rng.integers(2)
    problem = EllipticProblem(disc, boundary=f"{slope} * x * y + where({is_hot}, {height}, 0)")
    X = disc.sample(24, rng)
    z, end = X @ [1, 1j] / spot, np.exp(1j * half_angle)
    share = (np.angle((end - z) / (1 / end - z)) % (2 * np.pi) - half_angle) / np.pi
    return Case(problem, X, slope * X.prod(axis=1) + height * share)
