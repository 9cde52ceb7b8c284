"""Running statistics of each point's walks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel


@dataclass
class Tally:
    """Statistics of k quantities at n points: the payoff, then any components of its gradient.

    `spread` is the root of the summed squared deviations. Unlike their sum, it does not underflow
    under strong killing.
    `group_spread` is `spread` with each walk replaced by the mean of its quasi-random group.
    """

    count: Integers  # (n,)
    groups: Integers
    steps: Integers
    truncated: Integers
    mean: Floats  # (k, n)
    spread: Floats
    group_spread: Floats
    low: Floats
    high: Floats

    @classmethod
    def empty(cls, k: int, n: int) -> Tally:
        count, groups, steps, truncated = np.zeros((4, n), np.int64)
        mean, spread, group_spread = np.zeros((3, k, n))
        low = np.full((k, n), np.inf)
        high = np.full((k, n), -np.inf)
        return cls(count, groups, steps, truncated, mean, spread, group_spread, low, high)

    @classmethod
    def of(
        cls,
        counts: Integers,
        samples: Floats,
        steps: Integers,
        truncated: list[Integers],
        group_sizes: Integers | None = None,
    ) -> Tally:
        """Summarise samples of shape (k, walks), in which each point has `counts` walks in a row.

        The default is independent walks.
        """
        firsts = np.cumsum(counts) - counts
        mean, spread, low, high = _summarise(samples, firsts, counts)
        sizes = np.ones(len(counts), np.int64) if group_sizes is None else np.array(group_sizes)
        group_spread = spread
        if (sizes > 1).any():
            group_spread = _spread_of_groups(samples, counts, sizes, mean, spread)
        cut_short = np.zeros(len(counts), np.int64)
        for walks in truncated:
            np.add.at(cut_short, np.searchsorted(firsts, walks, side="right") - 1, 1)
        groups = -(-counts // sizes)
        total_steps = np.add.reduceat(steps, firsts, dtype=np.int64)
        return cls(counts, groups, total_steps, cut_short, mean, spread, group_spread, low, high)

    def take(self, rows: Integers) -> Tally:
        """The statistics of some of the points."""
        return Tally(*(column[..., rows] for column in vars(self).values()))

    def absorb(self, first: int, other: Tally) -> None:
        """Add further walks at the points from `first` on."""
        at = slice(first, first + len(other.count))
        before = self.count[at]
        fraction = other.count / (before + other.count)
        gap = other.mean - self.mean[:, at]
        self.mean[:, at] += gap * fraction
        between = gap * np.sqrt(before * fraction)
        for mine, theirs in ((self.spread, other.spread), (self.group_spread, other.group_spread)):
            mine[:, at] = np.hypot(np.hypot(mine[:, at], theirs), between)
        self.groups[at] += other.groups
        self.count[at] += other.count
        self.steps[at] += other.steps
        self.truncated[at] += other.truncated
        self.low[:, at] = np.minimum(self.low[:, at], other.low)
        self.high[:, at] = np.maximum(self.high[:, at], other.high)

    @property
    def farthest(self) -> Floats:
        """The largest deviation of one walk from the mean."""
        return np.maximum(self.high - self.mean, self.mean - self.low)

    @property
    def standard_error(self) -> Floats:
        std = self.spread / np.sqrt(self.count * np.maximum(self.count - 1.0, 1.0))
        if (grouped := self.groups < self.count).any():
            count = self.count[grouped]
            # With two groups fewer in the divisor, the error over std has a variance of 1.
            divisor = np.sqrt(count * (self.groups[grouped] - 3.0))
            std[:, grouped] = self.group_spread[:, grouped] / divisor
        return std


def _spread_of_groups(
    samples: Floats, counts: Integers, sizes: Integers, means: Floats, spreads: Floats
) -> Floats:
    """√Σ n (the group's mean − the point's)², over each point's groups of n ≤ `sizes` walks."""
    groups = -(-counts // sizes)
    first_groups = np.cumsum(groups) - groups
    points = np.repeat(np.arange(len(counts)), groups)
    firsts = (np.cumsum(counts) - counts)[points]
    firsts += (np.arange(len(points)) - first_groups[points]) * sizes[points]
    lengths = np.diff(firsts, append=counts.sum())
    gaps = np.add.reduceat(samples, firsts, axis=1) / lengths - means[:, points]
    # In units of the spread, the squares do not underflow.
    gaps /= np.where(spreads > 0, spreads, np.inf)[:, points]
    return spreads * np.sqrt(np.add.reduceat(lengths * gaps**2, first_groups, axis=1))


@kernel
def _summarise(samples: Floats, firsts: Integers, counts: Integers) -> Floats:
    out = np.empty((4, len(samples), len(counts)))
    for row in range(len(samples)):
        for point in range(len(counts)):
            run = samples[row, firsts[point] :]
            n = counts[point]
            scale = 1.0
            total, squares, low, high = _sums_about_first(run, n, scale)
            if high > low and not 1e-100 < high - low < 1e100:
                scale = max(high - low, 1e-300)
                total, squares, low, high = _sums_about_first(run, n, 1.0 / scale)
            out[0, row, point] = run[0] + scale * (total / n)
            out[1, row, point] = scale * math.sqrt(max(squares - total * total / n, 0.0))
            out[2, row, point] = low
            out[3, row, point] = high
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
        low = value if value < low else low
        high = value if value > high else high
    return total, squares, low, high
