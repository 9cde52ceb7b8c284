"""The one place where the walk loop is set up."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._arguments import Floats, Integers
from ..sampling import Stream, point_keys
from ._bounds import BoundTooLowError
from ._lanes import Lanes
from ._law import SourceNeed, StepLaw
from ._loop import Walks
from ._memory import keep_freed_memory
from ._open_law import OpenLaw
from ._problem import WalkProblem
from ._scales import Scales
from ._sphere_law import SphereLaw
from ._timed_law import TimedLaw
from ._varying_law import VaryingLaw
from ._wall_law import WallLaw
from ._walls import WallNeed, step_ratio

_MOST_PILOT_STEPS = 4096
# Projecting onto the boundary costs about this many distances.
_DISTANCES_IN_AN_EXIT = 4.0
# Walks between walls have lengths that are about exponential, so the longest is far above the mean.
_LONGEST_OVER_MEAN = 8.0

Result = TypeVar("Result")


def need_of(constant_source: float | None) -> SourceNeed:
    """What walks must report for a source of this constant value, or for None, one that varies."""
    return "points" if constant_source is None else "time" if constant_source else "nothing"


class Walker:
    """Start points in, weighted samples out. It picks the law, the shell and the stream.

    `law` replaces the one that the problem calls for.
    """

    def __init__(
        self,
        problem: WalkProblem,
        need: SourceNeed,
        law: StepLaw | None = None,
        wall_need: WallNeed = "points",
    ) -> None:
        self.problem = problem
        if problem.walls and problem.is_timed and need == "time":
            need = "points"  # Walls change the weight on the way, so the last clock is not enough.
        kind = (
            TimedLaw if problem.is_timed else SphereLaw if problem.majorants is None else VaryingLaw
        )
        self.law = law or kind(problem, need)
        self._wall_need = wall_need
        if problem.walls:
            self.law = WallLaw(self.law, wall_need)
        if problem.domain.is_open and problem.horizon == np.inf:
            self.law = OpenLaw(self.law)

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.problem)

    def starts(
        self,
        points: Floats,
        seed: int,
        planned: Integers | int = 1,
        shell: Floats | float | None = None,
    ) -> Lanes:
        """Lanes at users' points, each of which will get `planned` walks over all its batches.

        The default shell keeps the bias far below their standard error. One number is reduced
        for points that lie within it, and an array is taken as it is.
        """
        n = len(points)
        law = self.law
        lanes = Lanes(self.problem.dim, law.rows, n)
        lanes.n = n
        lanes.words[:n] = point_keys(seed, points)
        lanes.position[:, :n] = self.problem.geometry.frame.to_lanes(points)
        for name, value in law.rows.items():
            lanes[name][:n] = value
        if "reach" in lanes:
            lanes["reach"][:n] = step_ratio(planned)
        law.measure(lanes)
        radii = np.maximum(lanes.radius[:n], 0.0, out=lanes.radius[:n])
        is_given = isinstance(shell, np.ndarray)
        lanes.shell[:n] = shell if is_given else self.scales.shells(radii, planned, shell)
        return lanes

    def radii(self, points: Floats, planned: Integers | int = 1) -> Floats:
        """The radii of the first steps from users' points, in walk coordinates."""
        if self.problem.walls is None:
            return self.problem.distances(points)
        return self.starts(points, 0, planned).radius[: len(points)]

    def run(
        self,
        starts: Lanes,
        counts: Integers,
        max_steps: int,
        *,
        skipped: Integers | None = None,
        group_sizes: Integers | None = None,
        differentiate: bool = False,
        watch: Callable[[Lanes], None] | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> Walks:
        """Walks `skipped` to `skipped + counts` of each start, quasi-random in `group_sizes`.

        With `differentiate`, the result's `first_step` has the factors of a gradient.
        """
        keep_freed_memory()
        stream = Stream(starts.words, counts, skipped, group_sizes)
        if not differentiate:
            return Walks(self.law, starts, counts, stream, max_steps, watch, check)
        n = int(counts.sum())
        lanes = starts.blank(n)
        lanes.contacts = np.empty((0, self.law.contact_width))
        lanes.n = n
        lanes.state[:, :n] = np.repeat(starts.state[:, : starts.n], counts, axis=1)
        stream.draw(stream.counters, n, lanes.words)
        first_step = self.law.first_step(lanes)
        self.law.measure(lanes)
        walks = Walks(self.law, lanes, np.ones(n, np.int64), stream, max_steps, watch, check)
        walks.first_step = first_step
        return walks

    def raised_at(self, point: Floats) -> Walker:
        """The walker to start again with, after a `BoundTooLowError` at this point."""
        return Walker(self.problem.raised_at(point), self.law.need, None, self._wall_need)

    def attempt(self, task: Callable[[Walker], Result]) -> Result:
        """The result of a task that runs walks, started again whenever they break a bound."""
        try:
            return task(self)
        except BoundTooLowError as error:
            point = error.point
        return self.raised_at(point).attempt(task)

    @cached_property
    def steps_per_walk(self) -> float:
        """The mean over the domain, from a few walks."""
        return self.attempt(Walker._pilot_steps)

    def _pilot_steps(self) -> float:
        problem = self.problem
        points = self.scales.points
        left = 0.0
        most = _MOST_PILOT_STEPS // (4 if problem.walls or self._calls_functions else 1)

        def watch(lanes: Lanes) -> None:
            nonlocal left
            if lanes.round == most:
                shares = np.abs(lanes["weight"][: lanes.n])
                if problem.is_timed:
                    clocks = lanes["clock"][: lanes.n]
                    shares *= np.exp(-abs(problem.killing) * clocks) * (
                        1 - clocks / problem.horizon
                    )
                left = float(shares.sum()) / len(points)

        counts = np.ones(len(points), np.int64)
        walks = self.run(
            self.starts(points, 0), counts, most, watch=watch if problem.walls else None
        )
        for _ in walks:
            pass
        # Between walls the weight that is left decays exponentially, and roulette doubles the time.
        steps = float(walks.steps.mean()) * (1 + left) / (1 - left or 1 / len(points))
        if problem.majorants is None or not (n_cut := int((walks.steps >= most).sum())):
            return steps
        # Those that were cut short go on ending as they did in the pilot's second half.
        n_late = int((walks.steps >= most / 2).sum()) - n_cut
        steps += n_cut / len(points) * (most / 2) * n_cut / max(n_late, 1) * (not problem.walls)
        unhindered = problem.majorants.steps_to_leave(points, self.scales.depth)
        return max(steps, unhindered * (n_cut > len(points) / 2))

    def cost(self, steps: float) -> float:
        """The operations of one walk of so many steps with its exit, each about a nanosecond."""
        distance = self.law.geometry.cost
        return steps * (self.law.step_cost + distance) + 5.0 * self.problem.dim + self.exit_cost

    @property
    def exit_cost(self) -> float:
        return _DISTANCES_IN_AN_EXIT * self.law.geometry.cost

    @property
    def round_cost(self) -> float:
        """What a round costs however few walks are in it."""
        is_plain = self.problem.walls is None or self.law.kernels is not None
        factor = (1 if is_plain else 4) + (4 if self._calls_functions else 0)
        return (2e4 + 1.5e3 * self.problem.dim) * factor

    @property
    def _calls_functions(self) -> bool:
        return (
            self.problem.majorants is not None
            and self.problem.majorants.coefficients.program is None
        )

    @property
    def fewest_walks(self) -> int:
        """How many walks a run needs for its last rounds, with few walks left, to cost little."""
        if self.problem.walls is None:
            return 1
        return int(
            _LONGEST_OVER_MEAN * self.round_cost / (self.law.step_cost + self.law.geometry.cost)
        )
