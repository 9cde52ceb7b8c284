"""Points before the outlet of a fast flow, which a few walks leave against the stream."""

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Box

from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim, layer = rng.integers(1, 4), log_uniform(rng, 1e-5, 1e-2)
    reaction = rng.choice([0, log_uniform(rng, 0.1, 10)])
    channel = Box([0, *[-2] * (dim - 1)], [1, *[2] * (dim - 1)])
    problem = EllipticProblem.convection_diffusion(
        channel, diffusivity=layer, velocity=np.eye(dim)[0], source=1, reaction=reaction
    )
    X = rng.uniform(-0.1, 0.1, (24, dim))
    X[:, 0] = x = 1 - layer * log_uniform(rng, 1e-3, 20, 24)
    root = np.sqrt(1 + 4 * layer * reaction)

    def upstream(x: np.ndarray) -> np.ndarray:
        return -np.expm1(-2 * reaction * x / (1 + root)) / reaction if reaction else x

    truth = upstream(x) - upstream(1.0) * np.exp((1 + root) / (2 * layer) * (x - 1))
    return Case(problem, X, truth, settings={"tol": 5e-3} if rng.random() < 0.25 else {})
