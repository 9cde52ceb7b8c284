"""Operation counts, weighted so that a unit is about a nanosecond on a recent core.

They stand in for a clock, which would make results differ from run to run.
"""

from __future__ import annotations

from ..domains import Ball, Boolean, Box, Domain, Polygon, Polytope, SignedDistance, shapes_of
from ..problems import EllipticProblem, data_of
from ..walks import walk_problem

# For one point of a vectorised loop.
PRODUCT = 0.12
MONOMIAL = 0.25
DIVISION = 0.5
INVERSE_ROOT = 1.1
EXP = 1.6
TABLE = 3.0
ARCTANGENT = 4.0

# Cancelling one term on the way to a particular solution.
TERM = 4e3

_MULTIPLY_ADD = 0.07
_MATRIX_ENTRY = 4.0
_STAGE = 1.8e6


def walk(problem: EllipticProblem, steps: float, samples_source: bool) -> float:
    """One walk, with its exit and the value of g there."""
    whitened, dim = walk_problem(problem), problem.domain.dim
    step = 1.2 * dim + distance(problem.domain)
    if not whitened.geometry.frame.is_diagonal:
        step += PRODUCT * dim**2
    if whitened.killing or whitened.speed:
        step += 3.0 + (10.0 if whitened.speed else 0.0)
    if samples_source:
        step += 2.0 if data_of(problem).source.constant is not None else 8.0 + 4.0 * dim
    return steps * step + 5.0 * dim + projection(problem.domain)


def walk_round(problem: EllipticProblem) -> float:
    """What a round of the walk loop costs however few walks are in it."""
    return 2e4 + 1.5e3 * problem.domain.dim


def distance(domain: Domain) -> float:
    """A bound on the distance from a point inside."""
    if isinstance(domain, Box | Ball):
        return 0.3 * domain.dim
    if isinstance(domain, Polytope):
        return PRODUCT * domain.A.size
    if isinstance(domain, Polygon):
        return 10.0
    if isinstance(domain, Boolean):
        return sum(1.0 + distance(shape) for shape in shapes_of(domain))
    return 10.0 * domain.dim


def projection(domain: Domain) -> float:
    """The nearest boundary point, from close by."""
    return 4.0 * distance(domain)


def projection_call(domain: Domain) -> float:
    """Python's share of projecting one batch, which for some shapes is an iteration."""
    if isinstance(domain, Boolean):
        return sum(1e5 + projection_call(shape) for shape in shapes_of(domain))
    return 3e5 * domain.dim if isinstance(domain, SignedDistance) else 3e4


def least_squares(n_rows: int, n_columns: int) -> float:
    """Filling a matrix and solving its normal equations."""
    return n_columns * (
        _MATRIX_ENTRY * n_rows + _MULTIPLY_ADD * n_columns * (n_rows + n_columns) / 2
    )


def stage(domain: Domain, n_samples: int, n_columns: int, n_walks: int) -> float:
    """One stage of the fit, on boundary samples and perhaps on the exits of some walks."""
    samples = n_samples * (10.0 * projection(domain) + 40.0 * domain.dim + 200.0)
    solving = (
        least_squares(n_samples + n_walks, n_columns) + 2 * _MATRIX_ENTRY * n_walks * n_columns
    )
    return _STAGE + 7 * projection_call(domain) + samples + solving


def jump_search(domain: Domain) -> float:
    return 3e6 + 16 * projection_call(domain)
