"""The walk loop, what it asks of a `StepLaw`, and the `Samples` that it hands back.

A *round* draws a word for each lane, takes a step, measures the next radius, and gives the lanes of
finished walks to waiting ones. It is written twice, and the two give the same bits:

- `Walks._python_round` calls the law's methods. It serves every law, so read that one.
- `_compiled_rounds` calls the law's kernels by address, many rounds for each release of the GIL.
  That is up to 1.7 times as fast on one core, and lets threads run side by side. It serves the laws
  that call no function of the user's and keep no clock.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from .._costs import SECOND
from .._kernels import BoundKernel, address_of, borrowed, call, call_for_last, kernel
from ..sampling import Stream, Words, find_at_most
from ._contacts import NO_MIRROR, Mirror, unfolded
from ._lanes import LaneArrays, Lanes
from ._problem import WalkProblem

# The coordinates of the walks that end before their samples are handed over. A round that Python
# drives has as many, so that threads seldom wait for the GIL.
_COORDINATES_IN_A_BLOCK = 65_536
_FEWEST_IN_A_BLOCK = 2_048
_CONTACTS_IN_A_BLOCK = 8_192
# A compiled round has few enough to stay in the fastest cache.
_COORDINATES_IN_CACHE = 4_096
_FEWEST_IN_CACHE = 256
# Compiled rounds return after this much work, so that Ctrl-C and deadlines are prompt. However few
# its lanes, a round costs as much as this many.
_WORK_IN_A_CALL = 0.02 * SECOND
_IDLE_LANES = 64
#: What a source needs of the walks: nothing, their total discounted time, or sample points.
SourceNeed: TypeAlias = Literal["nothing", "time", "points"]


class _Queue(NamedTuple):
    """The walks that wait for a lane."""

    #: The state of each start, and the number of its first walk.
    starts: Floats
    first_walks: Integers
    #: Each walk's first counter, and its steps: minus its first round, while it runs.
    counters: Words
    steps: Integers
    #: The next walk to launch, and its start.
    cursor: Integers
    #: Room to list the lanes that are free.
    holes: Integers


class _Round(NamedTuple):
    """The addresses of a round's kernels, and their parameters. Every law has the same types."""

    draw: int
    table: Words
    #: Kernel k of the step takes step_parameters[firsts[k] : firsts[k + 1]].
    steps: Integers
    step_parameters: Floats
    firsts: Integers
    measure: int
    measure_parameters: Floats
    mirror: Mirror


class Walks:
    """`counts[k]` walks from start k, numbered in that order. Iterating runs them.

    A lane whose walk ends takes the next walk at once, so lanes stay full until the last walks.
    `watch` sees the lanes after each round, and `check` is called every 20 ms or sooner. Either
    may raise to stop the run.

    Attributes
    ----------
    steps : ndarray of shape (n_walks,)
        Each walk's steps, after the run.
    truncated : list of ndarray
        The indices of the walks that `max_steps` ended. They are paid like any other.
    first_step : FirstStep
        The step that led to the starts, if a gradient was asked for.
    """

    first_step: FirstStep

    def __init__(
        self,
        law: StepLaw,
        starts: Lanes,
        counts: Integers,
        stream: Stream,
        max_steps: int,
        watch: Callable[[Lanes], None] | None,
        check: Callable[[], None],
    ) -> None:
        self._law = law
        self._starts = starts
        self._stream = stream
        self._max_steps = max_steps
        self._watch = watch
        self._check = check
        self._first_walks = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
        # No walk reaches `max_steps` before this round.
        self._late_round = max_steps
        self.steps = np.empty(self._first_walks[-1], np.int32)
        self.truncated: list[Integers] = []

    def __iter__(self) -> Iterator[Samples]:
        law = self._law
        starts = self._starts
        compiled = self._compiled_round()
        block = min(max(_COORDINATES_IN_A_BLOCK // starts.dim, _FEWEST_IN_A_BLOCK), len(self.steps))
        width = block
        if compiled is not None:
            width = min(block, max(_COORDINATES_IN_CACHE // starts.dim, _FEWEST_IN_CACHE))
        lanes = starts.blank(width)
        lanes.contacts = np.empty((0, law.contact_width))
        ends = starts.blank(block + width)
        visits = starts.blank(block + width if law.samples_source else 0)
        queue = _Queue(
            starts.state,
            self._first_walks,
            self._stream.counters,
            self.steps,
            cursor=np.zeros(2, np.int64),
            holes=np.arange(lanes.capacity, dtype=np.uint32),
        )
        yield from law.wall_samples(starts)
        lanes.n = _launch(lanes.arrays, width, queue, 0)

        while lanes.n:
            self._check()
            if compiled is not None and lanes.round + 1 < self._late_round:
                self._run_compiled(compiled, lanes, visits, ends, queue, block)
            else:
                self._python_round(lanes, visits, ends, queue)
            if lanes.n_contacts[0] >= _CONTACTS_IN_A_BLOCK:
                yield from law.wall_samples(lanes)
            if visits.n >= (block if lanes.n else 1):
                yield law.source_samples(visits)
                visits.n = 0
            if ends.n >= block or not lanes.n:
                yield from law.end_samples(ends)
                ends.n = 0
        yield from law.wall_samples(lanes)

    def _python_round(self, lanes: Lanes, visits: Lanes, ends: Lanes, queue: _Queue) -> None:
        self._stream.draw(lanes.counters, lanes.n, lanes.words)
        self._law.step(lanes, visits)
        self._law.measure(lanes)
        lanes.round += 1
        if lanes.round >= self._late_round:
            self._truncate(lanes)
        if self._watch is not None:
            self._watch(lanes)
        lanes.n, ends.n = _retire(
            lanes.arrays, lanes.dim, lanes.n, ends.arrays, ends.n, queue, lanes.round
        )

    def _truncate(self, lanes: Lanes) -> None:
        """Finish the walks that have taken `max_steps`."""
        n = lanes.n
        ages = self.steps[lanes.walks[:n]] + np.int64(lanes.round)
        is_late = (ages >= self._max_steps) & (lanes.radius[:n] > lanes.shell[:n])
        if is_late.any():
            self.truncated.append(lanes.walks[:n][is_late])
            lanes.finish(is_late)
        oldest = int(ages[ages < self._max_steps].max(initial=0))
        self._late_round = lanes.round + self._max_steps - oldest

    def _compiled_round(self) -> _Round | None:
        """None unless every part of a round is a kernel."""
        law = self._law
        like = self._starts
        distance = law.geometry.compiled_radius
        if self._watch is not None or distance is None or law.kernels is None:
            return None
        table = self._stream.table
        arrays = like.arrays
        steps = [
            address_of(step.kernel, arrays, like.dim, 0, step.parameters, arrays, like.n_contacts)
            for step in law.kernels
        ]
        return _Round(
            address_of(self._stream.kernel, table, like.counters, 0, like.words),
            table,
            np.array(steps),
            np.concatenate([step.parameters for step in law.kernels]),
            np.cumsum([0, *(len(step.parameters) for step in law.kernels)]),
            address_of(distance.kernel, like.position, 0, distance.parameters, like.radius),
            distance.parameters,
            law.mirror or NO_MIRROR,
        )

    def _run_compiled(
        self, parts: _Round, lanes: Lanes, visits: Lanes, ends: Lanes, queue: _Queue, block: int
    ) -> None:
        work = (lanes.n + _IDLE_LANES) * (self._law.step_cost + self._law.geometry.cost)
        last_round = min(lanes.round + 1 + int(_WORK_IN_A_CALL / work), self._late_round - 1)
        n_visits = np.array([visits.n])
        lanes.n, ends.n, lanes.round, grown = _compiled_rounds(
            parts, lanes.arrays, lanes.dim, lanes.n, visits.arrays, n_visits, ends.arrays, ends.n,
            lanes.contacts, lanes.n_contacts, queue, block, lanes.round, last_round,
        )  # fmt: skip
        visits.n = int(n_visits[0])
        if grown is not None:
            lanes.contacts = grown


@kernel
def _compiled_rounds(
    parts: _Round,
    lanes: LaneArrays,
    dim: int,
    n: int,
    visits: LaneArrays,
    n_visits: Integers,
    ends: LaneArrays,
    n_ended: int,
    contacts: Floats,
    n_contacts: Integers,
    queue: _Queue,
    block: int,
    round_: int,
    last_round: int,
) -> tuple[int, int, int, Floats | None]:
    """Run until a block is full. Count the live lanes, the ended walks and the rounds.

    `contacts` is returned only if it has been replaced by a longer array: Numba turns a Ctrl-C
    into a SystemError whenever it returns an array.
    """
    parts, queue = borrowed((parts, queue))
    lanes, ends, visits, n_visits = borrowed((lanes, ends, visits, n_visits))
    state, words, counters, _ = lanes
    mirror = parts.mirror
    before = np.empty((dim + 1 if mirror.reflect else 0, state.shape[1]))
    untimed = before[:0]
    capacity = len(contacts)
    while n and max(n_ended, n_visits[0]) < block and round_ < last_round:
        call(parts.draw, (parts.table, counters, n, words))
        for row in range(len(before)):
            for i in range(n):
                before[row, i] = state[row, i]
        for k in range(len(parts.steps)):
            own = parts.step_parameters[parts.firsts[k] : parts.firsts[k + 1]]
            call(parts.steps[k], (lanes, dim, n, own, visits, n_visits))
        if mirror.reflect:
            arguments = lanes, n, before, mirror.reflection, untimed, n_contacts, contacts
            contacts = call_for_last(mirror.reflect, arguments)
        call(parts.measure, (state[:dim], n, parts.measure_parameters, state[dim]))
        if mirror.widen:
            call(mirror.widen, (lanes, dim, n, mirror.widening))
        round_ += 1
        n, n_ended = _retire(lanes, dim, n, ends, n_ended, queue, round_)
        if n_contacts[0] >= _CONTACTS_IN_A_BLOCK:
            break
    return n, n_ended, round_, contacts if len(contacts) > capacity else None


@kernel
def _launch(lanes: LaneArrays, n_holes: int, queue: _Queue, round_: int) -> int:
    """Fill the first holes with waiting walks, and count them."""
    state, _, counters, walks = lanes
    starts, first_walks, first_counters, steps, cursor, holes = queue
    walk = cursor[0]
    start = cursor[1]
    filled = 0
    while filled < n_holes and walk < first_walks[-1]:
        while walk == first_walks[start + 1]:
            start += 1
        run = min(n_holes - filled, first_walks[start + 1] - walk)
        for j in range(run):
            lane = holes[np.uint64(filled + j)]
            counters[lane] = first_counters[np.uint64(walk + j)]
            walks[lane] = walk + j
            steps[np.uint64(walk + j)] = -round_
        for row in range(len(state)):
            value = starts[row, start]
            for j in range(run):
                state[row, holes[np.uint64(filled + j)]] = value
        filled += run
        walk += run
    cursor[0] = walk
    cursor[1] = start
    return filled


@kernel
def _retire(
    lanes: LaneArrays, dim: int, n: int, ends: LaneArrays, n_ended: int, queue: _Queue, round_: int
) -> tuple[int, int]:
    """Move finished walks to `ends` and reuse their lanes. Count the live and the ended."""
    state, _, counters, walks = lanes
    end_state, _, _, end_walks = ends
    holes = queue.holes
    n_holes = find_at_most(state[dim], state[dim + 1], n, holes)
    for row in range(len(state)):
        if not dim <= row <= dim + 1:  # An ended walk has no use for its radius or shell.
            for j in range(n_holes):
                end_state[row, np.uint64(n_ended + j)] = state[row, holes[j]]
    for j in range(n_holes):
        walk = walks[holes[j]]
        end_walks[np.uint64(n_ended + j)] = walk
        queue.steps[walk] += round_
    filled = _launch(lanes, n_holes, queue, round_)
    # With no walk waiting, the last lane closes each hole, from the last hole backwards.
    for j in range(n_holes - 1, filled - 1, -1):
        n -= 1
        hole = holes[j]
        last = np.uint64(n)
        counters[hole] = counters[last]
        walks[hole] = walks[last]
        for row in range(len(state)):
            state[row, hole] = state[row, last]
    return n, n_ended + n_holes


class Samples(NamedTuple):
    """Terms weight × field(time, point), each to be added to one walk's payoff. Walks may repeat.

    Points and times are in the user's units. The arrays are valid until the loop is resumed.
    """

    field: Literal["boundary", "source", "terminal", "wall"]
    walks: Integers
    #: None where every weight is 1.
    weights: Floats | None
    #: None for data that need no point.
    points: Floats | None = None
    times: Floats | None = None
    parts: Integers | None = None
    #: K n at points on walls.
    conormals: Floats | None = None


class WallTerms(NamedTuple):
    """For each contact of a gradient's first step: the data at two places, and a vector.

    The vector weighs the data at the first place less those at the second.
    """

    places: tuple[Samples, Samples]
    transfers: list[Floats]
    vectors: Floats
    normals: Floats


class FirstStep(NamedTuple):
    """The factors, of shape (d, n), that turn one step and the walk after it into a gradient.

    For any constant C, the gradient in walk coordinates is the mean of
    exit_factor · (payoff - survival · C) + source_factor · weight · (f - killing · C),
    plus `wall_gradients`.
    """

    exit_factor: Floats
    survival: Floats
    source_factor: Floats
    source: Samples
    #: At the source's points, if it varies.
    killing: Floats | None = None
    walls: WallTerms | None = None

    def wall_gradients(self, field: Callable[[Samples], Floats], payoffs: Floats) -> Floats | float:
        """The terms for wall data that vary within the step. Each walk's payoff stands for u."""
        if self.walls is None:
            return 0.0
        places, transfers, vectors, normals = self.walls
        walks = places[0].walks
        first, second = (
            np.asarray(samples.weights) * (field(samples) - h * payoffs[walks])
            for samples, h in zip(places, transfers, strict=True)
        )
        return unfolded(
            np.ascontiguousarray(vectors * (first - second)), normals, walks, len(payoffs)
        )


class StepLaw(ABC):
    """How a walk moves and what it weighs. Threads share one, so it keeps no scratch space.

    Attributes
    ----------
    rows : dict
        The name of each row of state that a walk carries, and its value in a new walk.
    kernels : list of BoundKernel, or None
        The whole of `step`, if compiled code can run it. Each is called in turn, as
        kernel(lanes.arrays, dim, n, parameters, visits.arrays, [visits.n]).
    mirror : Mirror or None
        With walls, the kernels that follow those, and that follow the distances.
    contact_width : int
        The columns of `lanes.contacts`.
    first_fraction : float
        With walls, the fraction of their step ratio with which walks should start.
    step_cost : float
        That of one step, without `Geometry.cost`.
    """

    kernels: list[BoundKernel] | None = None
    mirror: Mirror | None = None
    contact_width = 0
    first_fraction = 1.0

    def __init__(self, problem: WalkProblem, need: SourceNeed) -> None:
        self.problem = problem
        self.geometry = problem.geometry
        self.need = need
        self.samples_source = need == "points"
        self.rows: dict[str, float] = {}
        source = {"nothing": 0.0, "time": 2.0, "points": 8.0 + 4.0 * problem.dim}
        self.step_cost = 1.2 * problem.dim + source[need]

    @abstractmethod
    def step(self, lanes: Lanes, visits: Lanes) -> None:
        """Move every lane once, and append to `visits` the steps whose source is to be sampled.

        It may overwrite the radii, end walks with `Lanes.finish`, and record contacts with walls.
        """

    def measure(self, lanes: Lanes) -> None:
        """Write the radius of each lane's next step. One within the shell finishes the walk."""
        self.geometry.radius(lanes.position, lanes.n, lanes.radius)

    def wall_samples(self, lanes: Lanes) -> Iterable[Samples]:
        """Hand over what `step` has left in `lanes.contacts`."""
        return ()

    @abstractmethod
    def source_samples(self, visits: Lanes) -> Samples:
        """One weighted point for each visit."""

    @abstractmethod
    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        """What the walks that have ended collect."""

    def largest_weight(self, radius: Floats) -> Floats:
        """The most that a walk from a sphere of this radius can weigh at its end."""
        return np.ones(len(radius))

    def first_step(self, lanes: Lanes) -> FirstStep:
        """Move the lanes once, using their words, and give that step's gradient factors."""
        raise NotImplementedError(f"{type(self).__name__} gives no gradient.")
