"""Mean exit times in a thin channel, from which a few walks get into a large room."""

import numpy as np

from wossurrogate import EllipticProblem, ExitFunctional
from wossurrogate.domains import Box

from .. import Case, log_uniform

LEAST_MEDIAN = 0.12

# The largest slope of the torsion function of the unit square.
WALL_SLOPE = 0.33765724


def case(rng: np.random.Generator) -> Case:
    """The conformal map of a half plane with a channel gives u to a share of about `width`."""
    width, kind = log_uniform(rng, 1e-5, 1e-3), (EllipticProblem, ExitFunctional)[rng.integers(2)]
    domain = Box([-1, -0.5], [0, 0.5]) | Box([0, -width / 2], [12 * width, width / 2])
    x, y = rng.uniform(2.2, 6, 24), rng.uniform(-0.45, 0.45, 24)
    from_room = 2 / (np.pi * np.e) * WALL_SLOPE * width * np.exp(-np.pi * x) * np.cos(np.pi * y)
    truth = width**2 * (0.25 - y**2) / 2 + from_room
    return Case(kind(domain, covariance=2, source=1), width * np.column_stack([x, y]), truth)
