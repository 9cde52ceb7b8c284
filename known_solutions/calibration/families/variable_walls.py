"""Variable coefficients in a box or a ball, with a Robin wall that a fifth of the points are on."""

import numpy as np

from wossurrogate import Robin
from wossurrogate.domains import Ball, Box

from .. import Case, log_uniform
from ..graded import Graded


def case(rng: np.random.Generator) -> Case:
    dim, is_round = int(rng.integers(1, 4)), rng.random() < 1 / 3
    domain = Ball(np.zeros(dim), 0.5) if is_round else Box(np.zeros(dim), rng.uniform(0.3, 1, dim))
    graded = Graded(rng, domain, strength=0.6)

    def flux(X: np.ndarray) -> np.ndarray:
        normals = 2 * X if is_round else np.eye(dim)[0]
        return graded.k(X) * (normals @ graded.covariance * graded.gradient(X)).sum(axis=1) / 2

    biot = log_uniform(rng, 2, 30) if is_round else rng.integers(2) * log_uniform(rng, 0.1, 30)
    wall = Robin(biot * graded.k(np.zeros((1, dim)))[0], ambient=graded.solution, flux=flux)
    problem = graded.problem(wall if is_round else {"x0_max": wall, "default": graded.solution})
    on_wall = domain.sample_boundary(2, rng)
    on_wall[:, 0] = on_wall[:, 0] if is_round else domain.bounds[1, 0]
    on_wall[:, 1:] = on_wall[:, 1:] if is_round else domain.sample(2, rng)[:, 1:]
    X = np.vstack([domain.sample(8, rng), on_wall[: 1 if dim == 1 else 2]])
    return Case(problem, X, graded.solution(X), settings={"n_walks": 256})
