"""How much a fit may spend, in operations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problems import EllipticProblem
from . import _costs
from ._pilot import MAX_STEPS

# What any fit may spend, however few the walks: about 20 ms.
_FREE_OPERATIONS = 2e7
# However much a fit gains, it costs no more than the walks of this many points,
_MOST_POINTS = 48.0
# and no more than those of one point plus this, about half a second.
_MOST_EXTRA = 5e8


@dataclass
class Budget:
    """The settings that decide the effort, and the operations spent so far."""

    problem: EllipticProblem
    n_walks: float
    steps: float
    has_tolerance: bool
    spent: float = 0.0

    @property
    def rarest(self) -> float:
        """The number of walks among which one rare walk is taken to count."""
        return min(self.n_walks, 8192.0)

    def allows(self, operations: float, gain: float) -> bool:
        """Whether to spend these too, now that the efficiency has risen by `gain`."""
        return self.spent + operations <= self._limit(gain)

    def buy_pilot(self, share: float, most: int) -> int:
        """Charge for as many rough walks as a share of the first allowance buys, and count them."""
        each = self._walk(min(self.steps / 2, MAX_STEPS))
        count = int(np.clip(share * self._limit(1.0) / each, 64, most))
        self.spent += count * each + min(5 * self.steps, MAX_STEPS) * _costs.ROUND
        return count

    def _limit(self, gain: float) -> float:
        # The number of points is unknown, so even a single one must repay the spending.
        one_point = self.n_walks * self._walk(self.steps)
        earned = min(one_point * min(0.1 + (gain - 1) / 2, _MOST_POINTS), one_point + _MOST_EXTRA)
        if self.has_tolerance:
            earned = min(earned, _MOST_POINTS * one_point / gain)
        return _FREE_OPERATIONS + earned

    def _walk(self, steps: float) -> float:
        return _costs.walk(self.problem, steps, self.problem._source.constant != 0)
