"""Points far along a strip from its one hot end, with or without killing."""

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Box

from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    drift, killing = rng.choice([0, rng.uniform(-3, 3)]), rng.choice([0, log_uniform(rng, 1, 300)])
    hot = {"x0_min": "sin(pi * y)", "default": 0}
    problem = EllipticProblem(Box([0, 0], [40, 1]), boundary=hot, drift=[drift, 0], killing=killing)
    rate = drift + np.sqrt(drift**2 + 2 * killing + np.pi**2)
    X = np.column_stack([rng.uniform(1, 12, 24) / rate, rng.uniform(0, 1, 24)])
    return Case(problem, X, np.exp(-rate * X[:, 0]) * np.sin(np.pi * X[:, 1]))
