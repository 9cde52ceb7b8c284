"""The operations of a fit, in the units of `Walker.cost`: about a nanosecond on a recent core.

They stand in for a clock, which would make results differ from run to run.
"""

from __future__ import annotations

from ..walks import Walker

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


def least_squares(n_rows: int, n_columns: int) -> float:
    """Filling a matrix and solving its normal equations."""
    return n_columns * (
        _MATRIX_ENTRY * n_rows + _MULTIPLY_ADD * n_columns * (n_rows + n_columns) / 2
    )


def stage(walker: Walker, n_samples: int, n_columns: int, n_walks: int) -> float:
    """One stage of the fit, on boundary samples and perhaps on the exits of some walks."""
    samples = n_samples * (10.0 * walker.exit_cost + 40.0 * walker.problem.dim + 200.0)
    solving = (
        least_squares(n_samples + n_walks, n_columns) + 2 * _MATRIX_ENTRY * n_walks * n_columns
    )
    return _STAGE + 7 * walker.problem.geometry.call_cost + samples + solving


def jump_search(walker: Walker) -> float:
    return 3e6 + 16 * walker.problem.geometry.call_cost
