"""A small patch of a Robin wall where h is hundreds of times larger, as a formula or a function."""

import numpy as np

from ...walls import robin_patch
from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim = rng.integers(2, 4)
    centre = rng.uniform(0.2, 0.8, dim - 1)
    half_width = log_uniform(rng, 0.02, 0.06) if dim == 3 else log_uniform(rng, 0.002, 0.01)
    patch = robin_patch(
        centre, half_width, log_uniform(rng, 2, 10) / half_width, rng.random() < 0.5
    )
    across = centre + half_width * rng.uniform(-2, 2, (8, dim - 1))
    X = np.column_stack([across, 1 - half_width * np.array([0, 0, 0, 0, 0.1, 0.3, 1, 3])])
    return Case(patch.problem, X, patch.value(X), settings={"n_walks": 256})
