"""Up to three uniform heaters of radius 10⁻⁴ to 0.01 in a disc or ball, given as one formula."""

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Ball

from .. import Case, directions, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim = rng.integers(2, 4)
    ball = Ball(np.zeros(dim), 1)
    centres = 0.8 * ball.sample(rng.integers(1, 4), rng)
    radii = log_uniform(rng, 1e-4, 1e-2, len(centres))
    powers = log_uniform(rng, 0.1, 10, len(centres))
    # A third of the points lie in or beside the first heater.
    near = centres[0] + radii[0] * rng.uniform(0, 3, (4, 1)) * directions(rng, 4, dim)
    X = np.vstack([near, ball.sample(8, rng)])

    background = rng.integers(2)
    terms = [str(background)]
    truth = background * (1 - (X**2).sum(axis=1)) / (2 * dim)
    for centre, radius, power in zip(centres, radii, powers, strict=True):
        square = " + ".join(f"(x{i} - {c})**2" for i, c in enumerate(centre))
        volume = np.pi * radius**2 if dim == 2 else 4 / 3 * np.pi * radius**3
        terms.append(f"where({square} < {radius**2}, {power / volume}, 0)")
        distance = np.linalg.norm(X - centre, axis=1)
        outside = np.maximum(distance, radius)
        inside = (1 - (distance / outside) ** 2) / 2
        image = np.linalg.norm(centre) * np.linalg.norm(X - centre / (centre @ centre), axis=1)
        if dim == 2:
            truth += power * (np.log(image / outside) + inside) / (2 * np.pi)
        else:
            truth += power * ((1 + inside) / outside - 1 / image) / (4 * np.pi)
    return Case(EllipticProblem.poisson(ball, source=" + ".join(terms)), X, truth)
