"""The walk loop."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._arguments import Integers
from ..sampling import Stream
from ._lanes import Lanes
from ._law import FirstStep, Samples, StepLaw
from ._rounds import CONTACTS_IN_A_BLOCK, compiled_rounds, launch, retire

# The coordinates of the walks that end before their samples are handed over. A round that Python
# drives has as many, so that threads seldom wait for the GIL.
_COORDINATES_IN_A_BLOCK = 65_536
_FEWEST_IN_A_BLOCK = 2_048
# A compiled round has few enough to stay in the fastest cache.
_COORDINATES_IN_CACHE = 4_096
_FEWEST_IN_CACHE = 256


class Walks:
    """`counts[k]` walks from start k, numbered in that order. Iterating runs them.

    A lane whose walk ends takes the next walk at once, so lanes stay full until the last walks.
    `watch` sees the lanes after each round, and `check` is called every millisecond or so. Either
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
        self.steps = np.empty(self._first_walks[-1], np.int32)
        self.truncated: list[Integers] = []

    def __iter__(self) -> Iterator[Samples]:
        law = self._law
        starts = self._starts
        stream = self._stream
        dim = self._starts.dim
        run_rounds = None if self._watch else compiled_rounds(law, stream, starts)
        block = min(max(_COORDINATES_IN_A_BLOCK // dim, _FEWEST_IN_A_BLOCK), len(self.steps))
        in_cache = max(_COORDINATES_IN_CACHE // dim, _FEWEST_IN_CACHE)
        width = min(block, in_cache) if run_rounds else block
        lanes = starts.blank(width)
        ends = starts.blank(block + width)
        visits = starts.blank(block + width if law.samples_source else 0)
        lanes.contacts = np.empty((0, law.contact_width))
        yield from law.pending_samples(starts)
        holes = np.arange(lanes.capacity, dtype=np.uint32)
        cursor = np.zeros(2, np.int64)  # The next walk to launch, and its start.
        queue = starts.state, stream.counters, self._first_walks, cursor, self.steps
        lanes.n = launch(lanes.arrays, holes, width, queue, 0)
        deadline = self._max_steps  # No walk reaches the limit before this round.

        while lanes.n:
            self._check()
            if run_rounds and lanes.round + 1 < deadline:
                run_rounds(lanes, ends, visits, holes, queue, block, deadline - 1)
            else:
                stream.draw(lanes.counters, lanes.n, lanes.words)
                yield from law.step(lanes, visits) or ()
                law.measure(lanes)
                lanes.round += 1
                if lanes.round >= deadline:
                    deadline = self._truncate(lanes)
                if self._watch is not None:
                    self._watch(lanes)
                lanes.n, ends.n = retire(
                    lanes.arrays, holes, dim, lanes.n, ends.arrays, ends.n, queue, lanes.round
                )
            if lanes.n_contacts[0] >= CONTACTS_IN_A_BLOCK:
                yield from law.pending_samples(lanes)
            if visits.n >= block or (visits.n and not lanes.n):
                yield law.source_samples(visits)
                visits.n = 0
            if ends.n >= block or not lanes.n:
                yield from law.end_samples(ends)
                ends.n = 0
        yield from law.pending_samples(lanes)

    def _truncate(self, lanes: Lanes) -> int:
        """Finish the walks that are at the limit, and give the round at which the next may be."""
        n = lanes.n
        ages = self.steps[lanes.walks[:n]] + np.int64(lanes.round)
        late = (ages >= self._max_steps) & (lanes.radius[:n] > lanes.shell[:n])
        if late.any():
            self.truncated.append(lanes.walks[:n][late])
            lanes.finish(late)
        return lanes.round + self._max_steps - int(ages[ages < self._max_steps].max(initial=0))
