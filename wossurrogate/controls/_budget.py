"""How much a fit may spend, in operations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..walks import Walker

# A pilot's walks are cut short within this range.
_PILOT_STEPS = (40, 150)
# What any fit may spend, however few the walks: about 25 ms.
_FREE_OPERATIONS = 2.5e7
# However much a fit gains, it costs no more than the walks of this many points,
_MOST_POINTS = 48.0
# and no more than those of one point plus this, about half a second.
_MOST_EXTRA = 5e8
# u can differ across a thin gap between walls, and a fit gains nothing until poles line the gap.
_POINTS_WITH_WALLS = 8.0


@dataclass
class FitBudget:
    """The settings that decide the effort, the operations spent, and the gain in efficiency."""

    walker: Walker
    n_walks: float
    steps: float
    has_tolerance: bool
    spent: float = 0.0
    gain: float = 1.0

    @property
    def rarest(self) -> float:
        """The number of walks among which one rare walk is taken to count."""
        return min(self.n_walks, 8192.0)

    @property
    def left(self) -> float:
        return self._limit(self.gain) - self.spent

    def size_pilot(self, share: float, most: int) -> tuple[int, int]:
        """Spend about a share of the first allowance: how many walks, of at most how many steps."""
        allowance = share * self._limit(1.0)
        each_round = self.walker.round_cost
        max_steps = int(np.clip(1.5 * allowance / each_round, *_PILOT_STEPS))
        each = self.walker.cost(min(self.steps / 2, max_steps))
        count = int(np.clip(allowance / each, 64, most))
        self.spent += count * each + min(3 * self.steps, max_steps) * each_round
        return count, max_steps

    def _limit(self, gain: float) -> float:
        # The number of points is unknown, so even a single one must repay the spending.
        one_point = self.n_walks * self.walker.cost(self.steps)
        earned = min(one_point * min(0.1 + (gain - 1) / 2, _MOST_POINTS), one_point + _MOST_EXTRA)
        if self.has_tolerance:
            earned = min(earned, _MOST_POINTS * one_point / gain)
        if self.walker.problem.walls is not None:
            earned += min(_POINTS_WITH_WALLS * one_point, _MOST_EXTRA)
        return _FREE_OPERATIONS + earned
