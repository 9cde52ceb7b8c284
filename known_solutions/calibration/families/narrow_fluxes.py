"""Heat enters one end of an insulated bar through footprints of size 3·10⁻⁴ to 0.01.

Averaged over a section the problem is one-dimensional, which gives the flux through the
cooled end and the mean over the bar.
"""

from typing import Any

import numpy as np

from wossurrogate import EllipticProblem, Neumann, Robin
from wossurrogate.domains import Box

from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim = rng.integers(2, 4)
    length = rng.uniform(0.4, 1)
    footprints = []
    power = 0.0
    for _ in range(rng.integers(1, 3)):
        size = log_uniform(rng, 3e-4, 1e-2)
        centre = rng.uniform(0.1, 0.9, dim - 1)
        is_on = " and ".join(f"abs(x{i} - {c}) < {size}" for i, c in enumerate(centre, 1))
        own = log_uniform(rng, 0.1, 10)
        footprints.append(f"where({is_on}, {own / (2 * size) ** (dim - 1)}, 0)")
        power += own
    transfer = rng.choice([np.inf, log_uniform(rng, 1, 10)])
    boundary = {
        "x0_min": Robin(transfer) if transfer < np.inf else 0,
        "x0_max": Neumann(" + ".join(footprints)),
        "default": "insulated",
    }
    problem = EllipticProblem.poisson(Box([0] * dim, [length] + [1] * (dim - 1)), boundary=boundary)
    truth = power * np.array([-1, 1 / transfer + length / 2])

    def ask(model: Any, _: None, return_std: bool) -> Any:
        return np.transpose([model.flux("x0_min", return_std=True), model.mean(return_std=True)])

    return Case(problem, None, truth, ask, {"n_walks": 1024})
