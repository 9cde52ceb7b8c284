"""Least squares for nearly dependent columns."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from .._arguments import Floats

# Relative to a column's own size. It allows a fit to about seven digits.
_RIDGE = 3e-14
# Relative to 1, the most that a column can reach: one that is tiny at every sample may be large
# between them, so it must not get a huge coefficient.
_FLOOR = 1e-20

_THREAD_LIMIT_LOCK = threading.RLock()


def least_squares(columns: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Coefficients c that make c @ columns close to the values, and the residuals.

    The normal equations are several times quicker than QR, and their ridge keeps the coefficients,
    and so the cancellation between terms, small. Refinement restores the digits of an exact fit.
    """
    from scipy.linalg.lapack import dpotrf, dpotrs

    gram = columns @ columns.T
    ridge = _RIDGE * np.diag(gram) + _FLOOR * len(values)
    failed = True
    while failed:
        gram[np.diag_indices_from(gram)] += ridge
        factor, failed = dpotrf(gram.T, clean=False)
        ridge *= 10
    coefficients = np.zeros(len(columns))
    residuals = values
    for _ in range(3):
        coefficients = coefficients + dpotrs(factor, columns @ residuals)[0]
        residuals = values - coefficients @ columns
    return coefficients, residuals


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS rounds differently with more threads. The limit is global, so fits take turns."""
    with _THREAD_LIMIT_LOCK, _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
