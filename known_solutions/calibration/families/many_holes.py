"""A box less dozens of balls or boxes, which are found through an index."""

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball, Box

from .. import Case


def case(rng: np.random.Generator) -> Case:
    dim, is_round = int(rng.integers(2, 4)), rng.random() < 0.5
    domain = Box(0, np.ones(dim))
    for centre, size in zip(rng.random((24, dim)), rng.uniform(0.01, 0.08, 24), strict=True):
        domain -= Ball(centre, size) if is_round else Box(centre - size, centre + size)
    sigma = np.eye(dim) + rng.integers(2) * rng.normal(0, 0.2, (dim, dim))
    source = -float((sigma @ sigma.T)[0, 0])
    problem = EllipticProblem(domain, boundary="x*x + y", source=source, sigma=sigma)
    X = domain.sample(24, rng)
    return Case(problem, X, X[:, 0] ** 2 + X[:, 1], settings={"n_walks": 256})
