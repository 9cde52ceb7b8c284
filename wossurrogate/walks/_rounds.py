"""The loop's compiled half: launching and retiring walks, and many rounds without the GIL."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import address_of, borrowed, call, call_for_last, kernel
from ..sampling import Stream, Words, find_at_most
from ._contacts import Reflection, Widening, reflect, widen
from ._lanes import LaneArrays, Lanes
from ._law import StepLaw

#: The walks that wait: their starts' state, their first counters, each start's first walk, the
#: next walk and its start, and each walk's steps, which hold minus its first round while it runs.
Queue = tuple[Floats, Words, Integers, Integers, Integers]
# Python gets control back after this many rounds at the latest, so that Ctrl-C is prompt.
_MOST_ROUNDS = 4096
CONTACTS_IN_A_BLOCK = 8192
# The types of a law's `mirror`, so that one compiled loop serves laws with and without walls.
_NONE = np.empty(0)
_NO_TABLE = np.empty((0, 0))
_NO_MIRROR = (0, _NONE, (0.0, 0.0, 0.0, _NO_TABLE, _NO_TABLE)), (0, _NONE, 0.0, 0.0)


def compiled_rounds(law: StepLaw, stream: Stream, like: Lanes) -> Callable[..., None] | None:
    """A function that runs rounds until a block is full, if every part of a round is compiled."""
    distance = law.geometry.compiled_radius
    # Under NUMBA_DISABLE_JIT, kernels are plain functions.
    if distance is None or law.kernels is None or not hasattr(retire, "overloads"):
        return None
    table = stream.table
    arrays = like.arrays
    dim = like.dim
    draw = address_of(stream.kernel, table, like.counters, 0, like.words), table
    measure = address_of(distance.kernel, like.position, 0, distance.parameters, like.radius)
    # One array of parameters and one of addresses, so that every law has the same types.
    addresses = np.array(
        [
            address_of(each, arrays, dim, 0, own, arrays, np.zeros(1, np.int64))
            for each, own in law.kernels
        ]
    )
    parameters = np.concatenate([own for _, own in law.kernels])
    firsts = np.cumsum([0, *(len(own) for _, own in law.kernels)])
    (reflection, widening) = law.mirror or _NO_MIRROR
    reflecting = 0
    widening_address = 0
    if law.mirror is not None:
        records = like.n_contacts, _NO_TABLE
        reflecting = address_of(reflect, arrays, 0, like.state, reflection, _NONE, *records)
        widening_address = address_of(widen, arrays, dim, 0, widening)
    walls = reflecting, reflection, widening_address, widening
    parts = draw, (addresses, parameters, firsts), (measure, distance.parameters), walls

    def run(
        lanes: Lanes,
        ends: Lanes,
        visits: Lanes,
        holes: Integers,
        queue: Queue,
        block: int,
        last: int,
    ) -> None:
        n_visits = np.array([visits.n])
        last = min(last, lanes.round + _MOST_ROUNDS)
        lanes.n, ends.n, lanes.round, lanes.contacts = _run_rounds(
            *parts, lanes.arrays, holes, dim, lanes.n, ends.arrays, ends.n,
            visits.arrays, n_visits, lanes.contacts, lanes.n_contacts,
            queue, block, lanes.round, last,
        )  # fmt: skip
        visits.n = int(n_visits[0])

    return run


@kernel
def _run_rounds(
    draw: tuple[int, Words],
    step: tuple[Integers, Floats, Integers],
    measure: tuple[int, Floats],
    walls: tuple[int, Reflection, int, Widening],
    lanes: LaneArrays,
    holes: Integers,
    dim: int,
    n: int,
    ends: LaneArrays,
    n_ended: int,
    visits: LaneArrays,
    n_visits: Integers,
    contacts: Floats,
    n_contacts: Integers,
    queue: Queue,
    block: int,
    round_: int,
    last_round: int,
) -> tuple[int, int, int, Floats]:
    draw, step, measure, walls, queue = borrowed((draw, step, measure, walls, queue))
    lanes, holes, ends, visits, n_visits = borrowed((lanes, holes, ends, visits, n_visits))
    (state, words, counters, _) = lanes
    (addresses, parameters, firsts) = step
    position = state[:dim]
    radius = state[dim]
    before = np.empty((dim + 1 if walls[0] else 0, len(radius)))
    while n and n_ended < block and n_visits[0] < block and round_ < last_round:
        call(draw[0], (draw[1], counters, n, words))
        for row in range(len(before)):
            for i in range(n):
                before[row, i] = state[row, i]
        for k in range(len(addresses)):
            own = parameters[firsts[k] : firsts[k + 1]]
            call(addresses[k], (lanes, dim, n, own, visits, n_visits))
        if walls[0]:
            arguments = lanes, n, before, walls[1], radius[:0], n_contacts, contacts
            contacts = call_for_last(walls[0], arguments)
        call(measure[0], (position, n, measure[1], radius))
        if walls[0]:
            call(walls[2], (lanes, dim, n, walls[3]))
        round_ += 1
        n, n_ended = retire(lanes, holes, dim, n, ends, n_ended, queue, round_)
        if n_contacts[0] >= CONTACTS_IN_A_BLOCK:
            break
    return n, n_ended, round_, contacts


@kernel
def launch(lanes: LaneArrays, holes: Integers, n_holes: int, queue: Queue, round_: int) -> int:
    """Fill the first holes with waiting walks, and count them."""
    (state, _, counters, walks) = lanes
    (starts, first_counters, first_walks, cursor, steps) = queue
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
        filled = filled + run
        walk = walk + run
    cursor[0] = walk
    cursor[1] = start
    return filled


@kernel
def retire(
    lanes: LaneArrays,
    holes: Integers,
    dim: int,
    n: int,
    ends: LaneArrays,
    n_ended: int,
    queue: Queue,
    round_: int,
) -> tuple[int, int]:
    """Move finished walks to `ends` and reuse their lanes. Count the live and the ended."""
    (state, _, counters, walks) = lanes
    (end_state, _, _, end_walks) = ends
    steps = queue[4]
    n_holes = find_at_most(state[dim], state[dim + 1], n, holes)
    for row in range(len(state)):
        if not dim <= row <= dim + 1:  # An ended walk has no use for its radius or shell.
            for j in range(n_holes):
                end_state[row, np.uint64(n_ended + j)] = state[row, holes[j]]
    for j in range(n_holes):
        walk = walks[holes[j]]
        end_walks[np.uint64(n_ended + j)] = walk
        steps[walk] += round_
    filled = launch(lanes, holes, n_holes, queue, round_)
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
