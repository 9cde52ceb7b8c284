"""The mirror step's compiled half: the radii beside walls, and what a contact does to a walk."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import call, kernel
from ..geometry import MOST_REFLECTIONS, mirror
from ..sampling import FIRST_REFLECTION, branch, find_at_most, high_uniform, low_uniform
from ._lanes import LaneArrays

#: The rows of a walk that follow its position, radius and shell.
ROWS = {"weight": 1.0, "reach": 0.0, "gap": 0.0}
_SHELL, _WEIGHT, _REACH, _GAP = range(1, 5)
#: The columns of a contact's record. The rows of `Contacts.table` may follow.
WALK, PART, PAID, CLOCK, SLIDE, TABLE = range(6)
#: The columns of a part's rules: its h, and the depth under which contacts are recorded only at
#: random, as a multiple of the walk's reach. That is infinite if none is recorded.
TRANSFER, THINNING = range(2)

#: The weight under which roulette is played, the killing, 2 / time scale, the inverse of the
#: frame's matrix unless it is isotropic, and each part's rules.
Rules: TypeAlias = tuple[float, float, float, Floats, Floats]
#: The address and parameters of the surface's `compiled_hits`, and the rules.
Reflection: TypeAlias = tuple[int, Floats, Rules]
#: The address and parameters of a `CompiledLimit`, and the walls' `longest` and `edge`.
Widening: TypeAlias = tuple[int, Floats, float, float]


@kernel
def widen(lanes: LaneArrays, dim: int, n: int, widening: Widening) -> None:
    """`Walls.widen`, for lanes whose radii are their distances from the boundary."""
    state = lanes[0]
    (address, parameters, longest, edge) = widening
    radii = state[dim, :n]
    gaps = state[dim + _GAP, :n]
    reach = state[dim + _REACH, :n]
    for i in range(n):
        gaps[i] = radii[i]
    for i in range(n):
        radii[i] = reach[i] * longest
    call(address, (state[:dim], gaps, reach, edge, parameters, radii))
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
    clocks: Floats,
    used: Integers,
    records: Floats,
) -> Floats:
    """`Surface.reflect` and `absorb` for the step just made."""
    state = lanes[0]
    dim = len(before) - 1
    (address, parameters, rules) = reflection
    rays, starts, moves = crossings(state, n, before)
    shares = np.empty(len(rays))
    faces = np.empty(len(rays), np.int64)
    normals = np.empty((dim, len(rays)))
    for count in range(MOST_REFLECTIONS):
        call(address, (starts, moves, parameters, shares, normals, faces))
        is_last = count == MOST_REFLECTIONS - 1
        table, rays, parts = mirror(starts, moves, rays, shares, normals, faces, state, is_last)
        if not len(rays):
            break
        records = absorb(lanes, table, rays, parts, shares[:0], count, rules, clocks, used, records)
        starts = table[:dim]
        moves = table[dim : 2 * dim]
    return records


@kernel
def absorb(
    lanes: LaneArrays,
    table: Floats,
    rays: Integers,
    parts: Integers,
    transfers: Floats,
    count: int,
    rules: Rules,
    clocks: Floats,
    used: Integers,
    records: Floats,
) -> Floats:
    """Lower the weights at the step's reflection of this count, and play roulette.

    Without `transfers` the parts' own hold. Contacts are appended to the `used[0]` rows of
    `records`, and the result is that array or a longer copy.
    """
    (state, words, _, walks) = lanes
    (least_weight, killing, scale, inverse, by_part) = rules
    dim = len(table) // 3
    at = np.uint64(used[0])
    width = records.shape[1]
    if used[0] + len(rays) > len(records):
        records, old = np.empty((2 * (used[0] + len(rays)), width)), records
        for row in range(used[0]):
            for column in range(width):
                records[row, column] = old[row, column]
    depths = table[3 * dim]
    weights = state[dim + _WEIGHT]
    reach = state[dim + _REACH]
    for j in range(len(rays)):
        lane = np.uint64(rays[j])
        part = np.uint64(parts[j])
        square = 0.0
        for row in range(len(inverse)):
            slope = 0.0
            for axis in range(dim):
                slope += inverse[row, axis] * table[2 * dim + axis, j]
            square += slope * slope
        length = scale * depths[j] * (np.sqrt(square) if len(inverse) else 1.0)
        loss = length * (transfers[j] if len(transfers) else by_part[part, TRANSFER])
        clock = clocks[lane] if len(clocks) else 0.0
        discount = np.exp(-killing * clock) if len(clocks) else 1.0
        shared = weights[lane] / (1.0 + loss)
        word = branch(words[lane], FIRST_REFLECTION + count)
        # The payment and the weight are each unbiased, so their roulettes may share a uniform.
        draw = low_uniform(word)
        least_depth = by_part[part, THINNING] * reach[lane]
        if draw * least_depth < depths[j]:
            paid = 2.0 * length * shared * discount
            records[at, PAID] = (
                paid * (least_depth / depths[j]) if least_depth > depths[j] else paid
            )
            records[at, WALK] = walks[lane]
            records[at, PART] = parts[j]
            records[at, CLOCK] = clock
            records[at, SLIDE] = high_uniform(word)
            for column in range(width - TABLE):
                records[at, np.uint64(TABLE + column)] = table[column, j]
            at += np.uint64(1)
        weight = shared * (1.0 - loss)
        if abs(weight) * discount < least_weight:
            chance = abs(weight) * discount / (2.0 * least_weight)
            weight = weight / chance if draw < chance else 0.0
            if weight == 0.0:
                state[dim + _SHELL, lane] = np.inf
        weights[lane] = weight
    used[0] = at
    return records
