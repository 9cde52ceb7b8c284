"""The mean over a box in which a small source hardly spreads: by killing, a drift or a horizon.

It is the source's strength times the mean lifetime of what it emits. Only the face x0 = 1 is within
reach, so that lifetime is the one on a half-line.
"""

from typing import Any

import numpy as np
from scipy.special import erfc

from wossurrogate import EllipticProblem, ExitFunctional, GaussianSource, PointSource, RegionSource
from wossurrogate.domains import Box

from .. import Case, log_uniform


def case(rng: np.random.Generator) -> Case:
    dim = rng.integers(2, 4)
    box = Box([0] * dim, [1] * dim)
    length = log_uniform(rng, 1e-5, 3e-3)
    size = length * log_uniform(rng, 0.02, 0.1)
    cause = rng.choice(["killing", "drift", "horizon"])
    gap = rng.uniform(0.3, 0.7) if cause == "drift" else length * rng.uniform(1, 3)
    centre = np.append(1 - gap, rng.uniform(0.3, 0.7, dim - 1))
    # The source, and a quadrature rule for its distribution along x0.
    source, (nodes, weights) = [
        (PointSource(centre), (np.zeros(1), np.ones(1))),
        (GaussianSource(centre, size), np.polynomial.hermite_e.hermegauss(8)),
        (RegionSource(Box(centre - size, centre + size)), np.polynomial.legendre.leggauss(8)),
    ][rng.integers(3)]
    gaps = gap + size * nodes

    problem: Any
    if cause == "horizon":
        problem = ExitFunctional(box, sigma=length, source=source, horizon=1)
        z = gaps / (np.sqrt(2) * length)
        lifetimes = 1 - (1 + 2 * z**2) * erfc(z) + 2 * z * np.exp(-(z**2)) / np.sqrt(np.pi)
    else:
        speed = float(cause == "drift")
        problem = EllipticProblem.convection_diffusion(
            box, diffusivity=length**2, velocity=speed * np.eye(dim)[0], reaction=1, source=source
        )
        lifetimes = -np.expm1(-2 * gaps / (speed + np.hypot(speed, 2 * length)))
    truth = weights @ lifetimes / weights.sum()
    return Case(problem, None, np.array([truth]), lambda model, _, **std: model.mean(**std))
