"""A Gaussian source, as a formula, up to 1,000 widths from the origin of an open 3-d domain."""

import numpy as np
from scipy.special import erf

from wossurrogate import EllipticProblem
from wossurrogate.domains import Box

from .. import Case, directions, log_uniform


def case(rng: np.random.Generator) -> Case:
    width = log_uniform(rng, 1e-2, 1e2)
    mass = rng.choice([-1, 1]) * log_uniform(rng, 1e-2, 1e2)
    centre = width * log_uniform(rng, 10, 1e3) * directions(rng, 1, 3)[0]
    square = " + ".join(f"(x{axis} - {c})**2" for axis, c in enumerate(centre))
    source = f"{mass / (2 * np.pi * width**2) ** 1.5} * exp(-({square}) / {2 * width**2})"
    X = centre + width * log_uniform(rng, 0.3, 8, (12, 1)) * directions(rng, 12, 3)

    def potential(place: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(X - place, axis=1)
        return mass * erf(distance / (np.sqrt(2) * width)) / (4 * np.pi * distance)

    lower = np.full(3, -np.inf)
    truth = potential(centre)
    if rng.random() < 0.5:  # A grounded plane, which adds an image.
        depth = width * log_uniform(rng, 9, 300)
        lower[2] = centre[2] - depth
        truth -= potential(centre - [0, 0, 2 * depth])
    problem = EllipticProblem.poisson(Box(lower, np.inf), source=source)
    return Case(problem, X, truth, settings={"n_walks": 1024})
