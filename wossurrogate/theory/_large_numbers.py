"""Arithmetic for the theorems' numbers, which leave the range of floating point."""

from __future__ import annotations

import decimal
import math
import numbers
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import Any

from .._arguments import as_count

_DIGITS = 80
_LONGEST_INTEGER = 10**5


def wide_range() -> AbstractContextManager[decimal.Context]:
    """Decimal arithmetic to 80 digits, with no practical limit on the exponent."""
    return decimal.localcontext(decimal.Context(_DIGITS, Emin=-(10**17), Emax=10**17))


def log(x: Decimal | int) -> Decimal:
    return (+Decimal(x)).ln()


def log1p(x: Decimal) -> Decimal:
    return log(1 + x) if x.adjusted() > -_DIGITS // 4 else x - x**2 / 2 + x**3 / 3 - x**4 / 4


def ceiling(x: Decimal) -> int:
    """The least whole number that is at least x and at least 1."""
    if x.adjusted() > _LONGEST_INTEGER:
        raise ValueError(
            f"The plan needs a count of about 1e{x.adjusted()}, and plans stop at "
            f"1e{_LONGEST_INTEGER}. Use a weaker drift or smaller constants."
        )
    return max(math.ceil(x), 1)


def as_large_count(name: str, value: Any) -> int:
    """A whole number of at least 1, which may be too large for a float."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return int(value) if is_whole and value >= 1 else as_count(name, value)


def short(count: int) -> str:
    """A count in full if it has at most 12 digits, and otherwise to three."""
    return str(count) if count < 10**12 else f"{Decimal(count):.2e}"
