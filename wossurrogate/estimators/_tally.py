"""Running statistics of each point's walks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel


@dataclass
class Tally:
    """Statistics of k quantities at n points: the payoff, then any components of its gradient.

    `spread` is the root of the summed squared deviations. Unlike their sum, it does not underflow
    under strong killing. `paid_low` and `paid_high` bound the payoffs without their source terms.
    """

    count: Integers  # (n,)
    steps: Integers
    truncated: Integers
    paid_low: Floats
    paid_high: Floats
    mean: Floats  # (k, n)
    spread: Floats
    low: Floats
    high: Floats

    @classmethod
    def empty(cls, k: int, n: int) -> Tally:
        count, steps, truncated = np.zeros((3, n), np.int64)
        mean, spread = np.zeros((2, k, n))
        low, high = np.full((k + 1, n), np.inf), np.full((k + 1, n), -np.inf)
        return cls(count, steps, truncated, low[0], high[0], mean, spread, low[1:], high[1:])

    @classmethod
    def of(
        cls,
        counts: Integers,
        samples: Floats,
        paid: Floats | None,
        steps: Integers,
        truncated: list[Integers],
    ) -> Tally:
        """Summarise samples of shape (k, walks), in which each point has `counts` walks in a row.

        `paid` is None if the payoffs have no source terms.
        """
        firsts = np.cumsum(counts) - counts
        mean, spread, low, high = _summarise(samples, firsts, counts)
        cut_short = np.zeros(len(counts), np.int64)
        for walks in truncated:
            np.add.at(cut_short, np.searchsorted(firsts, walks, side="right") - 1, 1)
        paid_low = low[0] if paid is None else np.minimum.reduceat(paid, firsts)
        paid_high = high[0] if paid is None else np.maximum.reduceat(paid, firsts)
        total_steps = _sum_runs(steps, firsts, counts)
        return cls(counts, total_steps, cut_short, paid_low, paid_high, mean, spread, low, high)

    def absorb(self, first: int, other: Tally) -> None:
        """Add further walks at the points from `first` on."""
        at = slice(first, first + len(other.count))
        before = self.count[at]
        share = other.count / (before + other.count)
        gap = other.mean - self.mean[:, at]
        self.mean[:, at] += gap * share
        within = np.hypot(self.spread[:, at], other.spread)
        self.spread[:, at] = np.hypot(within, gap * np.sqrt(before * share))
        self.count[at] += other.count
        self.steps[at] += other.steps
        self.truncated[at] += other.truncated
        for keep, mine, theirs in (
            (np.minimum, self.low, other.low),
            (np.maximum, self.high, other.high),
            (np.minimum, self.paid_low, other.paid_low),
            (np.maximum, self.paid_high, other.paid_high),
        ):
            keep(mine[..., at], theirs, out=mine[..., at])

    @property
    def standard_error(self) -> Floats:
        return self.spread / np.sqrt(self.count * np.maximum(self.count - 1.0, 1.0))


@kernel
def _sum_runs(values: Integers, firsts: Integers, counts: Integers) -> Integers:
    totals = np.empty(len(counts), np.int64)
    for point in range(len(counts)):
        run, total = values[firsts[point] :], 0
        for i in range(counts[point]):
            total += run[i]
        totals[point] = total
    return totals


@kernel
def _summarise(samples: Floats, firsts: Integers, counts: Integers) -> Floats:
    out = np.empty((4, len(samples), len(counts)))
    for row in range(len(samples)):
        for point in range(len(counts)):
            run, n = samples[row, firsts[point] :], counts[point]
            scale = 1.0
            total, squares, low, high = _sums_about_first(run, n, scale)
            if high > low and not 1e-100 < high - low < 1e100:
                scale = max(high - low, 1e-300)
                total, squares, low, high = _sums_about_first(run, n, 1.0 / scale)
            out[0, row, point] = run[0] + scale * (total / n)
            out[1, row, point] = scale * math.sqrt(max(squares - total * total / n, 0.0))
            out[2, row, point], out[3, row, point] = low, high
    return out


@kernel
def _sums_about_first(run: Floats, n: int, factor: float) -> tuple[float, float, float, float]:
    first = low = high = run[0]
    total = squares = 0.0
    for i in range(n):
        value = run[i]
        deviation = (value - first) * factor
        total += deviation
        squares += deviation * deviation
        low, high = value if value < low else low, value if value > high else high
    return total, squares, low, high
