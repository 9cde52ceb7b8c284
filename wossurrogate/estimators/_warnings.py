"""Gives warnings at the user's own line, and once where one call runs the solver many times.

`warnings.catch_warnings` changes the state of the whole process, and two threads that overlap in it
can leave every warning silenced. So warnings are held in a context variable instead.
"""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")
_OWN_PACKAGES = ("wossurrogate", "contextlib")
_held: ContextVar[list[Warning] | None] = ContextVar("held_warnings", default=None)


def warn_user(warning: Warning) -> None:
    """Give a warning at the nearest line outside this library, unless warnings are being held."""
    held = _held.get()
    if held is not None:
        held.append(warning)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """A list that takes the warnings of `warn_user` in this thread, in place of giving them."""
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Hold warnings until the block ends. Of those that differ only in numbers, give the first."""
    with held_warnings() as held:
        yield
    distinct: dict[tuple[type, str], Warning] = {}
    for warning in held:
        distinct.setdefault((type(warning), _NUMBER.sub("", str(warning))), warning)
    for warning in distinct.values():
        warn_user(warning)
