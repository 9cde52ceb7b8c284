"""The draws of each step, in the form in which the kernels use them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ..problems import ExitFunctional, Problem
from ..walks import walk_problem
from ._draws import SharedDraws

_MOST_BYTES_KEPT = 2**28
# The draws of a few paths are repeated to about this length, so that loops over them vectorise.
_SHORTEST_RUN = 512


class Leg(NamedTuple):
    """A passage from a sphere's centre, with one column for each path.

    For a radius r it moves by r × `moves`. The clock and the logarithm of the Girsanov weight each
    grow by r × row 0 + r² × row 1 of their arrays.
    """

    moves: Floats
    clock: Floats
    log_weight: Floats


class StepDraws(NamedTuple):
    """The passage to the sphere and, if there is a source, the passage to its sample."""

    exit: Leg
    visit: Leg | None


class Steps:
    """Makes each step when it is first needed, and keeps it while memory allows."""

    def __init__(self, problem: Problem, draws: SharedDraws) -> None:
        self._whitened = walk_problem(problem)
        self._draws = draws
        self.rate = self._whitened.screening**2 / 2
        self.keeps_time = isinstance(problem, ExitFunctional)
        self.has_source = problem.data.source.constant != 0
        self._kept: dict[tuple[int, int], StepDraws] = {}
        self._n_bytes = 0

    def get(self, group: int, index: int) -> StepDraws:
        step = self._kept.get((group, index))
        if step is None:
            step = self._make(group, index)
            if self._n_bytes < _MOST_BYTES_KEPT:
                self._kept[group, index] = step
                self._n_bytes += sum(array.nbytes for leg in step if leg for array in leg)
        return step

    def _make(self, group: int, index: int) -> StepDraws:
        directions = self._draws.rows("directions", group, index)
        visit = None
        times = np.zeros(directions.shape[1])
        if self.keeps_time or self.rate > 0:
            times = self._draws.rows("exit_times", group, index)[0]
        if self.has_source:
            occupation = self._draws.rows("occupation", group, index)
            visit = self._leg(occupation[0], occupation[1:])
        return StepDraws(self._leg(times, directions), visit)

    def _leg(self, times: Floats, moves: Floats) -> Leg:
        clock = [np.zeros(len(times)), times / self._whitened.time_scale]
        log_weight = [np.einsum("j,jn->n", self._whitened.drift, moves), -self.rate * times]
        repeats = max(_SHORTEST_RUN // len(times), 1)
        arrays = (np.tile(rows, repeats) for rows in (moves, clock, log_weight))
        return Leg(*map(np.ascontiguousarray, arrays))
