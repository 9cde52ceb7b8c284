"""Sets up the walk loop from a problem's lengths, and learns from short trial walks."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._costs import SECOND
from ..sampling import Stream, point_keys
from ._lanes import Lanes
from ._loop import SourceNeed, StepLaw, Walks
from ._majorants import BoundTooLowError
from ._open_law import OpenLaw
from ._problem import WalkProblem, step_ratio
from ._sphere_laws import SphereLaw, TimedLaw
from ._varying_law import STEPS_IN_A_SAMPLE, VaryingLaw
from ._wall_law import WallLaw, WallNeed

_N_POINTS = 128
# The shell over the smallest length is 0.01/√n, so the bias is about 1% of the standard error.
_SHELL_FACTOR = 0.01
# Small counts get no coarser shell than this count, as callers average over many points.
_FEWEST_WALKS_FOR_SHELL = 1024
# Where a Dirichlet part meets a wall, u may vary like the root of the distance, so the shell is
# finer. In the plane, controls resolve that to far smaller distances.
_FINER_WITH_WALLS = 1e-2
_FINER_WITH_PLANE_WALLS = 1e-5
# Trial walks stop after so many steps, or a quarter as many where steps are dear.
_MOST_PILOT_STEPS = 4096
# The points at which the steps' lengths are then averaged, and a θ that passes all walls.
_N_LAYER_POINTS = 8192
_HUGE_RATIO = 1e9
# Projecting onto the boundary costs about this many distances.
_DISTANCES_IN_AN_EXIT = 4.0
# Walks between walls have lengths that are about exponential, so the longest is far above the mean.
_LONGEST_OVER_MEAN = 8.0
# These only choose the words for the cause of long walks: a fraction of the boundary, and the
# drift's and the varying coefficients' rates times the diameter.
_SMALL_OPENING = 0.02
_STRONG_DRIFT = 4.0
_STRONG_COEFFICIENTS = 30.0
# The search for sinks starts from so many random points, and at most so many landmarks. Each of
# its stages divides so many walks between the starts still in doubt, and records so many places of
# each walk.
_N_SINK_STARTS = 256
_N_SINK_WALKS = 512
_SINK_STEPS = (128, 1024, 8192)
_N_SINK_RECORDS = 64

Result = TypeVar("Result")


class Forecast(NamedTuple):
    """A walk's mean steps, and the seconds that one core takes for one point's walks.

    `cause` completes the sentence "Walks will be long because ...".
    """

    steps: float
    seconds: float
    cause: str


def need_of(constant_source: float | None) -> SourceNeed:
    """What walks must report for a source of this constant value, or for None, one that varies."""
    if constant_source is None:
        return "points"
    return "time" if constant_source else "nothing"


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
        self._wall_need = wall_need
        self.law = law or self._inner_law(need)
        if problem.walls:
            self.law = WallLaw(self.law, wall_need)
        if problem.domain.is_open and problem.horizon == np.inf:
            self.law = OpenLaw(self.law)

    def _inner_law(self, need: SourceNeed) -> StepLaw:
        problem = self.problem
        if not problem.is_timed:
            return (SphereLaw if problem.majorants is None else VaryingLaw)(problem, need)
        if problem.walls is None:
            return TimedLaw(problem, need)
        h_varies = np.isnan(problem.walls.data.constant_transfers).any()
        reads_times = bool(h_varies) or self._wall_need in ("points", "misfits")
        # Walls change the weight on the way, so the last clock does not give a constant source.
        return TimedLaw(problem, "points" if need == "time" else need, reads_times)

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
        lanes = self._lanes_at(points, planned)
        n = lanes.n
        lanes.words[:n] = point_keys(seed, points)
        if not isinstance(shell, np.ndarray):
            shell = self.scales.shells(lanes.radius[:n], planned, shell)
        lanes.shell[:n] = shell
        if np.any(planned > 1) and self.law.first_fraction < 1:  # Trial walks can bear the bias.
            lanes["step_ratio"][:n] *= self.law.first_fraction
            self.law.measure(lanes)
        return lanes

    def radii(self, points: Floats, planned: Integers | int = 1) -> Floats:
        """The radii of full steps from users' points, in walk coordinates."""
        if self.problem.walls is None:
            return self.problem.distances(points)
        return self._lanes_at(points, planned).radius[: len(points)]

    def _lanes_at(self, points: Floats, planned: Integers | int) -> Lanes:
        n = len(points)
        lanes = Lanes(self.problem.dim, self.law.rows, n)
        lanes.n = n
        lanes.position[:, :n] = self.problem.geometry.frame.to_lanes(points)
        for name, value in self.law.rows.items():
            lanes[name][:n] = value
        if self.problem.walls is not None:
            lanes["final_ratio"][:n] = step_ratio(planned, self.problem.walls.tuning)
            lanes["step_ratio"][:n] = lanes["final_ratio"][:n]
        self.law.measure(lanes)
        np.maximum(lanes.radius[:n], 0.0, out=lanes.radius[:n])
        return lanes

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
        _free_a_large_block()
        stream = Stream(starts.words, counts, skipped, group_sizes)
        if not differentiate:
            return Walks(self.law, starts, counts, stream, max_steps, watch, check)
        n = int(counts.sum())
        lanes = starts.blank(n)
        lanes.n = n
        lanes.state[:, :n] = np.repeat(starts.state[:, : starts.n], counts, axis=1)
        if self.law.first_fraction < 1:
            # A shorter first step would add variance, so the short steps come after it.
            lanes["step_ratio"][:n] = lanes["final_ratio"][:n]
            self.law.measure(lanes)
            lanes["step_ratio"][:n] *= self.law.first_fraction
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
        """The result of a task that runs walks, started again whenever they break a majorant."""
        try:
            return task(self)
        except BoundTooLowError as error:
            point = error.point
        return self.raised_at(point).attempt(task)

    def cost(self, steps: float) -> float:
        """That of one walk of so many steps, with its exit."""
        return steps * self._step_cost + 5.0 * self.problem.dim + self.exit_cost

    @property
    def exit_cost(self) -> float:
        return _DISTANCES_IN_AN_EXIT * self.law.geometry.cost

    @property
    def round_cost(self) -> float:
        """What a round that Python drives costs, however few walks are in it."""
        factor = 4 if self.problem.walls is not None and self.law.kernels is None else 1
        if self._calls_functions:
            factor += 4
        return (2e4 + 1.5e3 * self.problem.dim) * factor

    @property
    def fewest_walks(self) -> int:
        """How many walks a run needs for its last rounds, with few walks left, to cost little."""
        if self.problem.walls is None:
            return 1
        return int(_LONGEST_OVER_MEAN * self.round_cost / self._step_cost)

    @property
    def _step_cost(self) -> float:
        return self.law.step_cost + self.law.geometry.cost

    @property
    def _calls_functions(self) -> bool:
        majorants = self.problem.majorants
        return majorants is not None and majorants.coefficients.program is None

    @cached_property
    def steps_per_walk(self) -> float:
        """The mean over the domain, from a few walks of bounded length.

        Beside walls it is that of walks with a control, which take no long steps.
        """
        walker = self
        if self.problem.walls is not None and self._wall_need in ("nothing", "parts"):
            walker = Walker(self.problem, self.law.need)
        return walker.attempt(Walker._pilot_steps)

    def forecast(self, n_walks: int, has_control: bool = True) -> Forecast:
        """For a point that gets so many walks."""
        steps = self.steps_per_walk if has_control else self.attempt(Walker._pilot_steps)
        if self.problem.walls is not None:
            steps *= float(step_ratio(1) / step_ratio(n_walks))
        work = n_walks * self.cost(steps)
        if self.law.kernels is None or self.law.geometry.compiled_radius is None:
            work += math.log(n_walks + 1) * steps * self.round_cost  # The longest walk's rounds.
        return Forecast(steps, work / SECOND, self._cause_of_long_walks())

    def _pilot_steps(self) -> float:
        problem = self.problem
        points = self.scales.points
        n = len(points)
        most = _MOST_PILOT_STEPS // (4 if problem.walls or self._calls_functions else 1)
        left = 0.0

        def watch(lanes: Lanes) -> None:
            nonlocal left
            if lanes.round == most:
                left = float(self._prospects(lanes).sum()) / n

        starts = self.starts(points, 0)
        walks = self.run(starts, np.ones(n, np.int64), most, watch=watch if problem.walls else None)
        for _ in walks:
            pass
        # Between walls the weight that is left decays exponentially, and roulette doubles the time.
        steps = float(walks.steps.mean()) * (1 + left) / (1 - left or 1 / n)
        n_cut = int((walks.steps >= most).sum())
        if problem.majorants is None or not n_cut:
            return steps
        if problem.walls is None:
            # Those that were cut short go on ending as they did in the pilot's second half.
            n_late = int((walks.steps >= most / 2).sum()) - n_cut
            steps += n_cut / n * (most / 2) * n_cut / max(n_late, 1)
        # A thin layer holds few of the walks, and takes nearly all the steps.
        points = problem.domain.sample(_N_LAYER_POINTS, np.random.default_rng(0))
        room = np.minimum(problem.room_at(points, _HUGE_RATIO), problem.diameter / 2)
        return max(steps, problem.majorants.steps_to_leave(points, room))

    def _prospects(self, lanes: Lanes) -> Floats:
        """The fraction of each walk between walls that is still to come."""
        weights = np.abs(lanes["weight"][: lanes.n])
        if not self.problem.is_timed:
            return weights
        clocks = lanes["clock"][: lanes.n]
        discounts = np.exp(-abs(self.problem.killing) * clocks)
        return weights * discounts * (1 - clocks / self.problem.horizon)

    def _cause_of_long_walks(self) -> str:
        problem = self.problem
        walls = problem.walls
        majorants = problem.majorants
        if majorants and (
            walls is None or majorants.largest_rate * problem.diameter > _STRONG_COEFFICIENTS
        ):
            return (
                f"the variable {majorants.coefficients.given.names} keeps steps as short as "
                f"{1 / majorants.largest_rate:.1g}, or holds walks back from the boundary"
            )
        if walls is not None and problem.speed * problem.diameter > _STRONG_DRIFT:
            return "the drift holds them against a wall, away from where they can end"
        if walls is None or walls.dirichlet_fraction > _SMALL_OPENING:
            return "the way to the Dirichlet parts is long, or lined with fine detail"
        if walls.biot > 0:
            return f"the walls absorb weakly: the Biot number is about {walls.biot:.1g}"
        if walls.data.fields:
            return "they can end only on a very small part of the boundary"
        if problem.horizon * abs(problem.killing) < 1:
            return "only the horizon ends them, and it is far"
        return "only killing ends them, and it is weak"


@cache
def _free_a_large_block() -> None:
    """glibc keeps freed blocks up to the size of the largest so far, and returns the others.

    Without this each block of samples would come as fresh pages, which cost a sixth of a run.
    """
    np.empty(30 * 2**20, np.uint8)


def piece_without_sink(problem: WalkProblem) -> Floats | None:
    """A point of a piece of the domain with no Dirichlet part, h or killing, if there is one.

    Walks start all over the domain. A start has a sink if one of its walks loses weight, or comes
    within a ball of a walk whose start has one.
    """
    walls = problem.walls
    if walls is None or walls.surface.is_convex or _loses_weight_everywhere(problem):
        return None
    # Drift can keep walks from a sink for a very long time, but cannot close the way.
    still = replace(problem.operator, drift=np.zeros(problem.dim))
    simpler = replace(problem, operator=still, is_timed=False, majorants=None)
    walker = Walker(simpler, "nothing", wall_need="nothing")
    rng = np.random.default_rng(0)
    landmarks, parts = problem.domain.landmarks(rng)
    landmarks = rng.permutation(landmarks[walls.data.is_wall[parts]])[:_N_SINK_STARTS]
    points = np.vstack([problem.domain.sample(_N_SINK_STARTS, rng), landmarks])
    has_sink = np.zeros(len(points), bool)
    balls = np.empty((0, problem.dim + 2))
    for seed, n_steps in enumerate(_SINK_STEPS):
        rows = np.flatnonzero(~has_sink)
        owners = np.repeat(rows, math.ceil(_N_SINK_WALKS / len(rows)))
        is_absorbed, found = _explore(walker, points, owners, n_steps, seed)
        has_sink[owners[is_absorbed]] = True
        balls = np.vstack([balls, found])
        _spread_through_balls(has_sink, balls)
        if has_sink.all():
            return None
    return points[np.argmin(has_sink)]


def _loses_weight_everywhere(problem: WalkProblem) -> bool:
    if problem.majorants is not None:
        return problem.majorants.coefficients.given.killing is not None
    return problem.killing > 0 or problem.horizon < np.inf or problem.can_escape


def _explore(
    walker: Walker, points: Floats, owners: Integers, n_steps: int, seed: int
) -> tuple[Booleans, Floats]:
    """Which walks lose weight, and rows of a place that one visits, its gap, and its start."""
    rows, counts = np.unique(owners, return_counts=True)
    is_absorbed = np.ones(len(owners), bool)
    balls = [np.empty((0, points.shape[1] + 2))]

    def watch(lanes: Lanes) -> None:
        n = lanes.n
        walks = lanes.walks[:n]
        if lanes.round == 1 or lanes.round % (n_steps // _N_SINK_RECORDS) == 0:
            balls.append(np.vstack([lanes.position[:, :n], lanes["gap"][:n], owners[walks]]).T)
        if lanes.round == n_steps:
            is_absorbed[walks] = lanes["weight"][:n] != 1

    for _ in walker.run(walker.starts(points[rows], seed), counts, n_steps, watch=watch):
        pass
    return is_absorbed, np.vstack(balls)


def _spread_through_balls(has_sink: Booleans, balls: Floats) -> None:
    """Mark the starts whose balls overlap those of a marked start, until no more do."""
    from scipy.spatial import KDTree

    centres = balls[:, :-2]
    radii = balls[:, -2]
    starts = balls[:, -1].astype(np.intp)
    while True:
        known = has_sink[starts]
        if known.all() or not known.any():
            return
        distances, nearest = KDTree(centres[known]).query(centres[~known])
        linked = starts[~known][distances < radii[~known] + radii[known][nearest]]
        if not len(linked):
            return
        has_sink[linked] = True


class Scales:
    """Lengths in walk coordinates, measured at a fixed sample of the domain.

    Attributes
    ----------
    points : ndarray of shape (n, d)
        The sample.
    depth : float
        Its largest distance to the boundary.
    smallest : float
        The least of its mean distance, the domain's smallest piece, 1/κ and √horizon.
    duration, lifetime, longest_step : float
        In the user's time: how long a walk from a deep point typically takes to leave; the same
        with killing and the horizon; and the most that one step can last of that.
    """

    def __init__(self, problem: WalkProblem) -> None:
        self._problem = problem
        domain = problem.domain
        self.points = domain.sample(_N_POINTS, np.random.default_rng(0))
        # In many dimensions every random point is near the boundary, and their mean is not.
        centre = self.points.mean(axis=0)
        if domain.contains(centre[None])[0]:
            self.points[0] = centre
        radii = problem.distances(self.points)
        self.depth = float(radii.max())
        rate = problem.screening if problem.majorants is None else problem.majorants.largest_rate
        horizon = problem.horizon
        self.smallest = min(
            float(radii.mean()), domain.smallest_length, _inverse(rate), horizon**0.5
        )

        duration = self._duration()
        lifetime = min(duration, horizon, _inverse(problem.killing))
        longest_step = min(lifetime, self.depth**2 / problem.dim)
        if problem.majorants is not None:
            step = 2 / (problem.majorants.typical_rate**2 * problem.dim)
            longest_step = min(longest_step, STEPS_IN_A_SAMPLE * step)
        self.duration = duration / problem.time_scale
        self.lifetime = lifetime / problem.time_scale
        self.longest_step = longest_step / problem.time_scale

    def _duration(self) -> float:
        """In walk time."""
        problem = self._problem
        duration = min(self.depth**2, problem.diameter * _inverse(problem.speed))
        if problem.walls is not None:  # A walk may have to cross the whole domain to end.
            duration = problem.diameter**2 / problem.dim
        if problem.majorants is not None:  # Where killing varies, it ends walks by roulette.
            killing = problem.majorants.coefficients.operator(self.points).killing
            duration = min(duration, _inverse(float(np.quantile(killing, 0.1))))
        return duration

    def shells(self, radii: Floats, counts: Integers | int, given: float | None) -> Floats:
        """Where the walks from each point stop. None of them stops where it starts."""
        problem = self._problem
        if given is None:
            ratio = _SHELL_FACTOR / np.sqrt(np.maximum(counts, _FEWEST_WALKS_FOR_SHELL))
            if problem.walls is not None:
                ratio *= _FINER_WITH_PLANE_WALLS if problem.dim == 2 else _FINER_WITH_WALLS
            # A point's own distance stands for any narrow part that the sample has missed.
            shells = ratio * np.minimum(self.smallest, 10 * radii)
        else:
            shells = np.where(radii > given, given, radii / 100)
        if problem.walls is not None:
            # No step beside a wall is so short that the walk would end there.
            shells = np.minimum(shells, problem.walls.limit.edge * step_ratio(counts) / 4)
        finest = np.finfo(np.float64).eps * problem.diameter
        return np.maximum(np.minimum(shells, problem.geometry.max_shell), finest)

    def source_factors(self, points: Floats) -> Floats | float:
        """The most that a sample of the source at users' points weighs, over `longest_step`."""
        problem = self._problem
        if problem.majorants is None:
            return 1.0
        times = STEPS_IN_A_SAMPLE * problem.room_at(points, step_ratio(1)) ** 2 / problem.dim
        # On a line, even the longest step reaches the boundary's neighbourhood often.
        least = 1.0 if problem.dim == 1 else 0.0
        fractions = np.clip(times / (self.longest_step * problem.time_scale), least, 1.0)
        return fractions / problem.relative_diffusivity(points)

    def is_coarse(self, shell: float, n_walks: int) -> bool:
        """Whether the bias of this shell is likely to exceed the standard error."""
        return min(shell, self._problem.geometry.max_shell) * math.sqrt(n_walks) > 2 * self.smallest


def _inverse(rate: float) -> float:
    return 1 / rate if rate > 0 else math.inf
