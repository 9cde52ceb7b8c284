"""The paper's way of removing drift and killing: weights on a plain Brownian motion."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..domains import Ball, Domain
from ..problems import Problem

# Past this the weights leave the range of floating point.
MAX_SPREAD = 700.0


class Girsanov(NamedTuple):
    """A path from x to y in time t has the weight exp(tilt · (y − x) − rate × t).

    Everything is in the user's units. `low` and `high` bound tilt · x on the domain.
    """

    tilt: Floats
    rate: float
    low: float
    high: float

    @classmethod
    def of(cls, problem: Problem) -> Girsanov:
        if getattr(problem, "horizon", None) is not None:
            raise ValueError(
                "The problem has a horizon, and the paper's functional has none. Leave horizon "
                "out, or use WoSEstimator."
            )
        refuse_open(problem.domain)
        if problem.data.boundary.walls:
            raise ValueError(
                "The problem has an insulated, Neumann or Robin wall, and the paper has values on "
                "the whole boundary. Use WoSEstimator."
            )
        if (varying := problem.data.varying) is not None:
            raise ValueError(
                f"The problem's {varying.names} varies, and the paper's coefficients are constant. "
                "Use WoSEstimator."
            )
        whitened = np.linalg.solve(problem.sigma, problem.drift)
        tilt = np.linalg.solve(problem.sigma.T, whitened).astype(np.float64)
        domain = problem.domain
        middle = float(tilt @ domain.bounds.mean(axis=0))
        if isinstance(domain, Ball):
            reach = domain.radius * float(np.linalg.norm(tilt))
        else:
            reach = float(np.abs(tilt) @ np.ptp(domain.bounds, axis=0)) / 2
        if not 2 * reach <= MAX_SPREAD:
            raise ValueError(
                f"drift is too strong for the paper's Girsanov weights, which would span a factor "
                f"of exp({2 * reach:.3g}); the limit is exp({MAX_SPREAD:g}). Use WoSEstimator."
            )
        rate = problem.killing + float(whitened @ whitened) / 2
        return cls(tilt, rate, middle - reach, middle + reach)


def refuse_open(domain: Domain) -> None:
    if domain.is_open:
        raise ValueError(
            f"{domain!r} is unbounded, and the paper's domains are bounded. Use WoSEstimator."
        )
