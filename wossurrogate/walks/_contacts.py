"""The mirror step's kernels: the radii beside walls, and what a contact does to a walk.

`_wall_law` has the mathematics. A *contact* is one reflection of one move.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import address_of, call, inlined, kernel
from ..domains import MOST_REFLECTIONS, mirror
from ..sampling import (
    FIRST_REFLECTION,
    LENGTHS,
    Words,
    branch,
    find_at_most,
    high_uniform,
    low_uniform,
)
from ._lanes import LaneArrays, Lanes

#: The rows of a walk that follow its position, radius and shell: its weight, its θ, the θ to which
#: that grows, and its distance from the boundary.
ROWS = {"weight": 1.0, "step_ratio": 0.0, "final_ratio": 0.0, "gap": 0.0}
_SHELL, _WEIGHT, _RATIO, _FINAL_RATIO, _GAP = range(1, 6)
#: The columns of a contact's record: its walk and part, the factor of the inflow, the time, and the
#: fraction of the reflected move at which data are read. The rows of `Contacts.table` may follow.
WALK, PART, FACTOR, TIME, SLIDE, TABLE = range(6)


class Rules(NamedTuple):
    """What `absorb` does at a contact."""

    #: Under this weight a walk goes on with twice this weight, or ends.
    least_weight: float
    killing: float
    #: A flux of 1 is a slope of `slope_factor` × |`whitening` @ normal|. The matrix has no rows if
    #: the frame is isotropic.
    slope_factor: float
    whitening: Floats
    #: For each part: h, and over θ the depth under which a contact is recorded only at random,
    #: which is infinite if none is recorded.
    transfers: Floats
    thinning: Floats


class Reflection(NamedTuple):
    """The address and parameters of the surface's `compiled_hits`, and the rules."""

    hits: int
    parameters: Floats
    rules: Rules


class Widening(NamedTuple):
    """A `StepLimit` with the address of its `CompiledLimit`, and the factor by which θ grows."""

    limit: int
    parameters: Floats
    longest: float
    largest_radius: float
    edge: float
    growth: float


class Mirror(NamedTuple):
    """The addresses of `reflect` and `widen`, each with its parameters, for compiled rounds."""

    reflect: int
    reflection: Reflection
    widen: int
    widening: Widening

    @classmethod
    def of(cls, reflection: Reflection, widening: Widening) -> Mirror:
        like = Lanes(1, (), 1)
        table = like.state
        reflecting = address_of(
            reflect, like.arrays, 0, table, reflection, table, like.n_contacts, table
        )
        return cls(reflecting, reflection, address_of(widen, like.arrays, 0, 0, widening), widening)


_NONE = np.empty(0)
_NO_RULES = Rules(0.0, 0.0, 0.0, np.empty((0, 0)), _NONE, _NONE)
#: It has a mirror's types, so that one compiled loop serves laws with and without walls.
NO_MIRROR = Mirror(0, Reflection(0, _NONE, _NO_RULES), 0, Widening(0, _NONE, 0.0, 0.0, 0.0, 0.0))


@kernel
def widen(lanes: LaneArrays, dim: int, n: int, widening: Widening) -> None:
    """`StepLimit.radii`, for lanes whose radii are their distances from the boundary."""
    state = lanes[0]
    radii = state[dim, :n]
    gaps = state[dim + _GAP, :n]
    ratios = state[dim + _RATIO, :n]
    finals = state[dim + _FINAL_RATIO, :n]
    for i in range(n):
        gaps[i] = radii[i]
    for i in range(n):
        grown = ratios[i] * widening.growth
        ratios[i] = grown if grown < finals[i] else finals[i]
    for i in range(n):
        radius = ratios[i] * widening.longest
        radii[i] = radius if radius < widening.largest_radius else widening.largest_radius
    call(widening.limit, (state[:dim], gaps, ratios, widening.edge, widening.parameters, radii))
    for i in range(n):
        radii[i] = radii[i] if radii[i] > gaps[i] else gaps[i]


@kernel
def crossings(state: Floats, n: int, before: Floats) -> tuple[Integers, Floats, Floats]:
    """The lanes whose step may have crossed a wall, and their starts and moves.

    `before` has the rows of the position and the radius from before the step.
    """
    dim = len(before) - 1
    found = np.empty(n, np.uint32)
    margins = np.empty(n)
    for i in range(n):
        margins[i] = before[dim, i] * (1.0 - 1e-15)
    count = find_at_most(state[dim + _GAP], margins, n, found)
    rays = np.empty(count, np.int64)
    starts = np.empty((dim, count))
    moves = np.empty((dim, count))
    for j in range(count):
        rays[j] = found[j]
    for axis in range(dim):
        for j in range(count):
            start = before[axis, found[j]]
            starts[axis, j] = start
            moves[axis, j] = state[axis, found[j]] - start
    return rays, starts, moves


@kernel
def reflect(
    lanes: LaneArrays,
    n: int,
    before: Floats,
    reflection: Reflection,
    timing: Floats,
    used: Integers,
    records: Floats,
) -> Floats:
    """`Surface.reflect` and `absorb` for the step just made."""
    state = lanes[0]
    dim = len(before) - 1
    rays, starts, moves = crossings(state, n, before)
    fractions = np.empty(len(rays))
    faces = np.empty(len(rays), np.int64)
    normals = np.empty((dim, len(rays)))
    none = fractions[:0]
    for count in range(MOST_REFLECTIONS):
        call(reflection.hits, (starts, moves, reflection.parameters, fractions, normals, faces))
        is_last = count == MOST_REFLECTIONS - 1
        table, rays, parts = mirror(starts, moves, rays, fractions, normals, faces, state, is_last)
        if not len(rays):
            break
        times = contact_times(lanes[1], table, rays, count, timing) if len(timing) else none
        records = absorb(
            lanes, table, rays, parts, none, times, count, reflection.rules, used, records
        )
        starts = table[:dim]
        moves = table[dim : 2 * dim]
    return records


@kernel
def contact_times(
    words: Words, table: Floats, rays: Integers, count: int, timing: Floats
) -> Floats:
    """When each move passes the point at which its contact reads the data: s in `_wall_law`.

    `timing` has rows of each step's first time, its duration τ, its length, and the power of a
    uniform that gives u².
    """
    dim = len(table) // 3
    times = np.empty(len(rays))
    for j in range(len(rays)):
        lane = rays[j]
        square = 0.0
        for axis in range(dim):
            square += table[dim + axis, j] ** 2
        word = branch(words[lane], FIRST_REFLECTION + count)
        fraction = 1.0 - (1.0 - high_uniform(word)) * np.sqrt(square) / (timing[2, lane] + 1e-300)
        inside = low_uniform(branch(word, LENGTHS)) ** timing[3, lane]
        times[j] = timing[0, lane] + timing[1, lane] * min(fraction * fraction / inside, 1.0)
    return times


@kernel
def absorb(
    lanes: LaneArrays,
    table: Floats,
    rays: Integers,
    parts: Integers,
    transfers: Floats,
    times: Floats,
    count: int,
    rules: Rules,
    used: Integers,
    records: Floats,
) -> Floats:
    """Lower the weights at the step's reflection of this count, and play roulette.

    Without `transfers` the parts' own hold. Contacts are appended to the `used[0]` rows of
    `records`, and the result is that array or a longer copy.
    """
    state, words, _, walks = lanes
    least_weight, killing, slope_factor, whitening, part_transfers, thinning = rules
    dim = len(table) // 3
    at = np.uint64(used[0])
    if used[0] + len(rays) > len(records):
        records = _lengthened(records, used[0], 2 * (used[0] + len(rays)))
    depths = table[3 * dim]
    weights = state[dim + _WEIGHT]
    ratios = state[dim + _RATIO]
    for j in range(len(rays)):
        lane = np.uint64(rays[j])
        part = np.uint64(parts[j])
        # A flux of 1 changes u by `rise` over the depth t, so that αt = h × rise.
        rise = slope_factor * depths[j] * _stretch(whitening, table, j)
        loss = rise * (transfers[j] if len(transfers) else part_transfers[part])
        time = times[j] if len(times) else 0.0
        discount = np.exp(-killing * time) if len(times) else 1.0
        midway = weights[lane] / (1.0 + loss)
        word = branch(words[lane], FIRST_REFLECTION + count)
        # The record and the weight are each unbiased, so their roulettes may use one uniform.
        draw = low_uniform(word)
        least_depth = thinning[part] * ratios[lane]
        if draw * least_depth < depths[j]:
            rarity = least_depth / depths[j] if least_depth > depths[j] else 1.0
            records[at, WALK] = walks[lane]
            records[at, PART] = parts[j]
            records[at, FACTOR] = 2.0 * rise * midway * discount * rarity
            records[at, TIME] = time
            records[at, SLIDE] = high_uniform(word)
            for column in range(records.shape[1] - TABLE):
                records[at, np.uint64(TABLE + column)] = table[column, j]
            at += np.uint64(1)
        weight = midway * (1.0 - loss)
        if abs(weight) * discount < least_weight:
            chance = abs(weight) * discount / (2.0 * least_weight)
            weight = weight / chance if draw < chance else 0.0
            if weight == 0.0:
                state[dim + _SHELL, lane] = np.inf
        weights[lane] = weight
    used[0] = at
    return records


@kernel
def unfolded(vectors: Floats, normals: Floats, walks: Integers, n: int) -> Floats:
    """For each of n moves, the sum of its contacts' vectors as they were before any reflection.

    The contacts are in order, and each one's vector is given as on the leg that leads to it.
    """
    dim = len(vectors)
    sums = np.zeros((dim, n))
    for j in range(len(walks) - 1, -1, -1):
        along = 0.0
        for axis in range(dim):
            along += sums[axis, walks[j]] * normals[axis, j]
        for axis in range(dim):
            sums[axis, walks[j]] += vectors[axis, j] - 2.0 * along * normals[axis, j]
    return sums


@inlined
def _stretch(whitening: Floats, table: Floats, j: int) -> float:
    """|whitening @ normal| at contact j."""
    if not len(whitening):
        return 1.0
    dim = len(whitening)
    square = 0.0
    for row in range(dim):
        slope = 0.0
        for axis in range(dim):
            slope += whitening[row, axis] * table[2 * dim + axis, j]
        square += slope * slope
    return np.sqrt(square)


@kernel
def _lengthened(records: Floats, n_used: int, length: int) -> Floats:
    longer = np.empty((length, records.shape[1]))
    for row in range(n_used):
        for column in range(records.shape[1]):
            longer[row, column] = records[row, column]
    return longer
