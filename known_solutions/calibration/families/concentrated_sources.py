"""Point, Gaussian and box sources in a box of 1 to 5 dimensions, some very near a face."""

import numpy as np
from scipy.special import ndtr

from wossurrogate import EllipticProblem, GaussianSource, PointSource, RegionSource
from wossurrogate.domains import Box

from .. import Case, log_uniform

LEAST_MEDIAN = 0.2

_STEP = 0.1
_TIMES = np.exp(np.arange(-60, 3, _STEP))[:, None, None]
_SHIFTS = 2.0 * np.arange(-24, 25)


def _spread(
    x: np.ndarray, centre: float, variance: float, half: float, sigma: float, drift: float
) -> np.ndarray:
    """On the unit interval, by images: what reaches x from a Gaussian or a uniform piece."""
    rate, walked = drift / sigma**2, sigma**2 * _TIMES
    total = 0.0
    for sign in (1, -1):
        means = sign * x[:, None] + _SHIFTS
        exponents = rate * (means - x[:, None])
        means = means + rate * walked
        if half:
            near, far = (np.abs(means - centre) + k * half for k in (-1, 1))
            share = (ndtr(-near / np.sqrt(walked)) - ndtr(-far / np.sqrt(walked))) / (2 * half)
        else:
            spread = walked + variance
            share = np.exp(-((means - centre) ** 2) / (2 * spread)) / np.sqrt(2 * np.pi * spread)
        total = total + sign * (np.exp(exponents) * share).sum(axis=2)
    return total


def case(rng: np.random.Generator) -> Case:
    dim, kind = int(rng.integers(1, 6)), int(rng.integers(3))
    sigma = rng.uniform(0.8, 1.3, dim)
    drift, killing = rng.normal(size=dim) * rng.integers(2), rng.uniform(0, 5) * rng.integers(2)
    centre = rng.uniform(0.3, 0.7, dim)
    centre[0] = log_uniform(rng, 0.003, 0.5)
    width, halves = (kind == 1) * centre[0] / 12, (kind == 2) * np.minimum(centre, 0.2) / 2
    if kind == 2:
        source = RegionSource(Box(centre - halves, centre + halves), 3)
    else:
        source = GaussianSource(centre, width, 3) if kind else PointSource(centre, 3)
    domain = Box(np.zeros(dim), np.ones(dim))
    problem = EllipticProblem(domain, source=source, sigma=sigma, drift=drift, killing=killing)
    X = domain.sample(12, rng)
    factors = map(_spread, X.T, centre, [width**2] * dim, halves, sigma, drift)
    weights = 3 * _STEP * (_TIMES * np.exp(-killing * _TIMES)).ravel()
    truth = weights @ np.prod(list(factors), axis=0)
    return Case(problem, X, truth, settings={"n_walks": int(rng.choice([256, 2048]))})
