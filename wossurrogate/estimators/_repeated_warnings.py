"""Gives each warning once, where one call runs the solver many times."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


@contextmanager
def each_warning_once(stacklevel: int) -> Iterator[None]:
    """Hold warnings until the block ends. Of those that differ only in numbers, give the first."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    distinct: dict[tuple[type, str], warnings.WarningMessage] = {}
    for one in caught:
        distinct.setdefault((one.category, _NUMBER.sub("", str(one.message))), one)
    for one in distinct.values():
        if issubclass(one.category, UserWarning):
            warnings.warn(one.message, stacklevel=stacklevel + 2)
        else:  # Filters tell other libraries' deprecations by where they come from.
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
