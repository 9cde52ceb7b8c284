"""Shares of `max_time`."""

from __future__ import annotations

import math
from time import perf_counter


class Deadline:
    """A span of time that starts now. Without a limit it never affects any choice."""

    def __init__(self, seconds: float | None) -> None:
        self._start = perf_counter()
        self._seconds = math.inf if seconds is None else seconds

    def left(self) -> float:
        return max(self._start + self._seconds - perf_counter(), 0.0)

    def share_used(self) -> float:
        return (perf_counter() - self._start) / self._seconds if self._seconds else math.inf

    def part(self, share: float) -> Deadline:
        """A deadline after this share of the time that is left."""
        return Deadline(share * self.left())
