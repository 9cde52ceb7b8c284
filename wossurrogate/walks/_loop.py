"""The walk loop."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from .._arguments import Floats, Integers
from .._compile import kernel
from ..geometry import Geometry
from ..sampling import Stream, Words, find_at_most
from ._lanes import Lanes
from ._law import Samples, StepLaw

# Enough lanes that threads seldom wait for the GIL, and few enough to stay in cache.
_COORDINATES_IN_FLIGHT = 65_536
_FEWEST_LANES = 2_048

# Freeing one large block makes glibc keep freed memory from then on. Otherwise each batch's
# buffers come back as fresh pages, whose faults cost up to a fifth of the run.
np.empty(30 * 2**20, np.uint8)


class Walks:
    """`counts[k]` walks from start k, numbered in that order. Iterating runs them.

    A lane whose walk ends takes the next walk at once, so lanes stay full until the last walks.
    `watch` sees the lanes after each move, and may raise to stop the run. The default
    `stream` gives independent walks from the starts' keys.

    Attributes
    ----------
    steps : ndarray of shape (n_walks,)
        Each walk's steps, after the run.
    truncated : list of ndarray
        The indices of the walks that `max_steps` ended. They are paid like any other.
    """

    def __init__(
        self,
        geometry: Geometry,
        law: StepLaw,
        starts: Lanes,
        counts: Integers,
        max_steps: int,
        watch: Callable[[Lanes], None] | None = None,
        stream: Stream | None = None,
    ) -> None:
        self._stream = stream or Stream(starts.words, counts)
        self._geometry, self._law, self._starts, self._watch = geometry, law, starts, watch
        self._max_steps = max_steps
        self._first_walks = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
        self.steps = np.empty(self._first_walks[-1], np.int32)
        self.truncated: list[Integers] = []

    def __iter__(self) -> Iterator[Samples]:
        law, starts = self._law, self._starts
        width = max(_COORDINATES_IN_FLIGHT // len(starts.position), _FEWEST_LANES)
        width = min(width, len(self.steps))
        lanes, ends = starts.blank(width), starts.blank(2 * width)
        visits = starts.blank(2 * width if law.samples_source else 0)
        holes = np.arange(lanes.capacity, dtype=np.uint32)
        cursor = np.zeros(2, np.int64)  # The next walk to launch, and its start.
        pool = lanes.state, lanes.counters, lanes.walks, holes
        queue = starts.state, self._stream.counters, self._first_walks, cursor, self.steps
        lanes.n = _launch(*pool, width, *queue, 0)
        launches = deque([(0, lanes.n)])

        while lanes.n:
            self._stream.draw(lanes.counters, lanes.n, lanes.words)
            law.step(lanes, visits)
            self._geometry.radius(lanes.position, lanes.n, lanes.radius)
            lanes.round += 1
            if launches and lanes.round - launches[0][0] >= self._max_steps:
                self._truncate(lanes, launches.popleft()[1])
            if self._watch is not None:
                self._watch(lanes)
            lanes.n, ends.n, n_launched = _retire(
                *pool, len(lanes.position), lanes.n,
                ends.state, ends.walks, ends.n, *queue, lanes.round,
            )  # fmt: skip
            if n_launched:
                launches.append((lanes.round, int(cursor[0])))
            if visits.n >= width or (visits.n and not lanes.n):
                yield law.source_samples(visits)
                visits.n = 0
            if ends.n >= width or not lanes.n:
                yield from law.end_samples(ends)
                ends.n = 0

    def _truncate(self, lanes: Lanes, first_young_walk: int) -> None:
        walks, shell = lanes.walks[: lanes.n], lanes.shell[: lanes.n]
        late = (walks < first_young_walk) & (lanes.radius[: lanes.n] > shell)
        if late.any():
            self.truncated.append(walks[late])
            shell[late] = np.inf


@kernel
def _launch(
    state: Floats,
    counters: Words,
    walks: Integers,
    holes: Integers,
    n_holes: int,
    starts: Floats,
    first_counters: Words,
    first_walks: Integers,
    cursor: Integers,
    steps: Integers,
    round_: int,
) -> int:
    """Fill the first holes with waiting walks, and count them."""
    walk, start = cursor[0], cursor[1]
    filled = 0
    while filled < n_holes and walk < first_walks[-1]:
        while walk == first_walks[start + 1]:
            start += 1
        run = min(n_holes - filled, first_walks[start + 1] - walk)
        for j in range(run):
            lane = holes[np.uint64(filled + j)]
            counters[lane], walks[lane] = first_counters[np.uint64(walk + j)], walk + j
            steps[np.uint64(walk + j)] = -round_
        for row in range(len(state)):
            value = starts[row, start]
            for j in range(run):
                state[row, holes[np.uint64(filled + j)]] = value
        filled, walk = filled + run, walk + run
    cursor[0], cursor[1] = walk, start
    return filled


@kernel
def _retire(
    state: Floats,
    counters: Words,
    walks: Integers,
    holes: Integers,
    dim: int,
    n: int,
    ends: Floats,
    ended_walks: Integers,
    n_ended: int,
    starts: Floats,
    first_counters: Words,
    first_walks: Integers,
    cursor: Integers,
    steps: Integers,
    round_: int,
) -> tuple[int, int, int]:
    """Move finished walks to `ends` and reuse their lanes. Count the live, ended and launched."""
    n_holes = find_at_most(state[dim], state[dim + 1], n, holes)
    for row in range(len(state)):
        if not dim <= row <= dim + 1:  # An ended walk has no use for its radius or shell.
            for j in range(n_holes):
                ends[row, np.uint64(n_ended + j)] = state[row, holes[j]]
    for j in range(n_holes):
        walk = walks[holes[j]]
        ended_walks[np.uint64(n_ended + j)] = walk
        steps[walk] += round_
    filled = _launch(
        state, counters, walks, holes, n_holes,
        starts, first_counters, first_walks, cursor, steps, round_,
    )  # fmt: skip
    # With no walk waiting, the last lane closes each hole, from the last hole backwards.
    for j in range(n_holes - 1, filled - 1, -1):
        n -= 1
        hole, last = holes[j], np.uint64(n)
        counters[hole], walks[hole] = counters[last], walks[last]
        for row in range(len(state)):
            state[row, hole] = state[row, last]
    return n, n_ended + n_holes, filled
