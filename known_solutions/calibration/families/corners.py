"""Points near a re-entrant corner of the domain, or near a jump of the boundary values."""

import numpy as np

from wossurrogate import EllipticProblem
from wossurrogate.domains import Polygon

from .. import Case, log_uniform

LEAST_MEDIAN = 0.2


def case(rng):
    opening = rng.uniform(0.6, 1.95) * np.pi
    rim = np.append(0, np.exp(1j * np.linspace(0, opening, 6)))
    sector = Polygon(np.column_stack([rim.real, rim.imag]))
    is_jump = rng.random() < 0.5

    def solution(X):
        z = X @ [1, 1j]
        share = np.angle(z * np.exp(-0.5j * opening)) / opening + 0.5
        return share if is_jump else np.abs(z) ** (np.pi / opening) * np.sin(np.pi * share)

    shares = np.append(rng.uniform(0, 1, 28), log_uniform(rng, 1e-5, 1e-2, 12))
    z = log_uniform(rng, 1e-6, 0.7, 40) * np.exp(1j * opening * shares)
    X = np.column_stack([z.real, z.imag])
    return Case(EllipticProblem(sector, boundary=solution), X, solution(X))
