"""Operation counts, weighted so that a unit is about a nanosecond on a recent core.

They stand in for a clock, which would make results differ from run to run.
"""

from __future__ import annotations

from ..domains import Ball, Box, Domain, Polygon, Polytope
from ..problems import EllipticProblem

# For one point of a vectorised loop.
PRODUCT = 0.12
MONOMIAL = 0.25
DIVISION = 0.5
INVERSE_ROOT = 1.1
EXP = 1.6
TABLE = 3.0
ARCTANGENT = 4.0

# Python's share of one round of the walk loop.
ROUND = 2e4
# Working out one term of a particular solution.
TERM = 2e4

_MULTIPLY_ADD = 0.07
_MATRIX_ENTRY = 4.0
_STAGE = 1.5e6


def walk(problem: EllipticProblem, steps: float, samples_source: bool) -> float:
    """One walk, with its exit and the value of g there."""
    whitened, dim = problem._whitened, problem.domain.dim
    step = 1.2 * dim + distance(problem.domain)
    if whitened.killing or whitened.speed:
        step += 3.0 + (10.0 if whitened.speed else 0.0)
    if samples_source:
        step += 2.0 if problem._source.constant is not None else 8.0 + 4.0 * dim
    return steps * step + 5.0 * dim + projection(problem.domain)


def distance(domain: Domain) -> float:
    """A bound on the distance from a point inside."""
    if isinstance(domain, Box | Ball):
        return 0.3 * domain.dim
    if isinstance(domain, Polytope):
        return PRODUCT * domain.A.size
    if isinstance(domain, Polygon):
        return 10.0
    return 10.0 * domain.dim


def projection(domain: Domain) -> float:
    """The nearest boundary point, from close by."""
    return 4.0 * distance(domain)


def stage(domain: Domain, n_samples: int, n_columns: int, n_walks: int) -> float:
    """One stage of the fit: its samples, its matrix and its normal equations."""
    n_rows = n_samples + n_walks
    samples = n_samples * (10.0 * projection(domain) + 40.0 * domain.dim + 200.0)
    factoring = _MULTIPLY_ADD * n_columns**2 * (n_rows / 2 + n_columns / 2)
    return _STAGE + samples + _MATRIX_ENTRY * (n_rows + 2 * n_walks) * n_columns + factoring
