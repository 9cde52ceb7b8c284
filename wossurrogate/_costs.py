"""What operations cost, in one unit: about a nanosecond on a recent core.

Every choice between methods counts operations in this unit. A clock in its place would make
results differ from run to run.
"""

SECOND = 1e9

# For one point of a vectorised loop.
PRODUCT = 0.12
MONOMIAL = 0.25
DIVISION = 0.5
INVERSE_ROOT = 1.1
EXP = 1.6
TABLE = 3.0
ARCTANGENT = 4.0

# Dense linear algebra: one multiply-add inside BLAS, and writing one entry of a matrix.
MULTIPLY_ADD = 0.07
MATRIX_ENTRY = 4.0


def least_squares(n_rows: int, n_columns: int) -> float:
    """Filling a matrix and solving its normal equations."""
    filling = MATRIX_ENTRY * n_rows * n_columns
    return filling + MULTIPLY_ADD * n_columns**2 * (n_rows + n_columns) / 2
