"""What a walk that goes to a surveyed place is paid, and roughly the chance that it does."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._arguments import Floats
from .._kernels import inlined, kernel

#: An outcome counts as this many walks' worth at most: the root of two added walks.
MOST_WALKS = math.sqrt(2)
# The chance of a place is known only roughly, so it is taken to be this much larger.
_MARGIN = 3.0
#: The same for the measured chance of getting away, as outcomes at many distances add up.
ESCAPE_MARGIN = 2.0
# With fewer walks than this, a uniform sample's chances are raised further, to keep its scan short.
_FEW_WALKS = 512.0
# A scan stops once all that is left could raise it by no more than this factor, or after weighing
# this many places for each walk.
_CLOSE_ENOUGH = 1.2
_PLACES_FOR_A_WALK = 4.0
# No chance is taken to be below exp(-this), so data that vary never leave an error bar of 0.
_LARGEST_COST = 100.0


class Transport(NamedTuple):
    """How walks travel, in walk coordinates and walk time.

    `duration` is the most that a journey is taken to last, and `depth` the widest channel's radius.
    A walk that has gone `escape_distance` no longer feels the walls around its start. Walks die out
    along a channel at `channel_decay` for each length, which is 0 in open space. Reflecting walls
    spread them evenly.
    """

    dim: int
    speed: float
    killing: float
    horizon: float
    duration: float
    depth: float
    diameter: float
    escape_distance: float
    channel_decay: float
    has_walls: bool


class Outcomes(NamedTuple):
    """A `Survey` in walk coordinates, as payoffs: weight × value + rate × discounted time.

    Attributes
    ----------
    places, values, delays, log_measures, spacings, drift : ndarray
    is_uniform, is_on_boundary : bool
    rate : float
    visit_length : float
        If not 0, a value is one term of a walk's sum, on top of the usual payoff, and has the
        weight that a walk collects while it moves this far. Otherwise it ends the walk: on the
        boundary, or else at the horizon.
    even_log_density : float
        Of a walk's visits for each unit of measure, if they are spread evenly.
    """

    places: Floats
    values: Floats
    delays: Floats
    log_measures: Floats
    spacings: Floats
    drift: Floats
    is_uniform: bool
    is_on_boundary: bool
    rate: float
    visit_length: float
    even_log_density: float


class Starts(NamedTuple):
    """For each start: its position, first radius, largest weight, walks, and payoffs so far.

    `escapes` has the columns of `escape_chances`, or none. `positions` has no rows if walks may
    start anywhere.
    """

    positions: Floats
    radii: Floats
    weights: Floats
    counts: Floats
    lows: Floats
    means: Floats
    highs: Floats
    escapes: Floats


@kernel
def allow_for_long_walks(
    values: Floats, rate: float, transport: Transport, starts: Starts, floors: Floats
) -> None:
    """Raise each floor for a walk that gets well away from a near wall, and is paid `values`."""
    weight, time = _journey(transport.depth, 0.0, transport)
    for point in range(len(floors)):
        if starts.radii[point] < transport.escape_distance:
            payoff = weight * values[point] + rate * time
            excess = max(payoff - starts.highs[point], starts.lows[point] - payoff)
            share = ESCAPE_MARGIN * starts.escapes[point, 0] if starts.escapes.size else 1.0
            expected = min(starts.counts[point] * share, MOST_WALKS)
            floors[point] = max(floors[point], excess * expected)


@kernel
def raise_floors(
    outcomes: Outcomes, transport: Transport, starts: Starts, floors: Floats, first: int, end: int
) -> None:
    """Raise these floors to what the most extreme outcomes would add to the sum of the payoffs."""
    # A rare walk may arrive early, with all its weight, at like values that lie nearer.
    may_differ = transport.killing > 0.0 or outcomes.rate != 0.0
    for point in range(first, end):
        for scan in range(4 if may_differ else 2):
            sign = 1.0 - 2.0 * (scan % 2)
            is_early = scan < 2
            floor = _scan(outcomes, transport, starts, point, sign, is_early, floors[point])
            floors[point] = max(floors[point], floor)


@inlined
def _scan(
    outcomes: Outcomes,
    transport: Transport,
    starts: Starts,
    point: int,
    sign: float,
    is_early: bool,
    to_beat: float,
) -> float:
    """Σ (payoff beyond those seen) × (walks expected to be paid it), from the most extreme down.

    At most `MOST_WALKS` count in all, so a larger payoff takes the place of smaller ones.
    """
    values = outcomes.values
    length = outcomes.visit_length
    count = starts.counts[point]
    is_summed = length > 0.0
    is_terminal = not is_summed and not outcomes.is_on_boundary
    nearest = starts.radii[point] if outcomes.is_on_boundary else 0.0
    heaviest = starts.weights[point] if outcomes.is_on_boundary else 1.0
    least_time = transport.horizon if is_terminal else 0.0
    least_distance = max(length, math.sqrt(least_time)) / 2.0
    seen = starts.highs[point] if sign > 0.0 else starts.lows[point]
    seen = sign * (seen - is_summed * starts.means[point])
    rate = sign * outcomes.rate
    lightest, longest = _journey(transport.diameter, least_time, transport)
    shortest = _journey(nearest, least_time, transport)[1]
    margin = _MARGIN * (max(_FEW_WALKS / count, 1.0) ** 2 if outcomes.is_uniform else 1.0)

    floor = expected = weighed = 0.0
    for rank in range(len(values)):
        place = len(values) - 1 - rank if sign > 0.0 else rank
        value = sign * values[place]
        most = max(heaviest * value, lightest * value) + max(rate * shortest, rate * longest) - seen
        bound = max(floor, expected * most) + (MOST_WALKS - expected) * most
        if bound <= max(to_beat, _CLOSE_ENOUGH * floor):
            break
        if weighed > _PLACES_FOR_A_WALK * count:
            return bound
        along = square = 0.0
        for row in range(len(starts.positions)):
            offset = outcomes.places[place, row] - starts.positions[row, point]
            along += outcomes.drift[row] * offset
            square += offset * offset
        far = max(math.sqrt(square), nearest)
        spacing = outcomes.spacings[place]
        near = max(far - spacing, nearest)
        cost = _cost(far, along, spacing, is_terminal, transport) + outcomes.delays[place]
        if cost > _LARGEST_COST and max(floor, to_beat) > 0.0:
            continue
        weighed += 1.0

        distance = near if is_early else far
        weight, time = _journey(distance, least_time, transport)
        weight = min(weight, heaviest)
        excess = (heaviest if is_early else weight) * value + rate * time - seen
        if excess <= 0.0:
            continue
        log_density = outcomes.even_log_density
        if len(starts.positions):
            direct = _log_density(far, length, outcomes.is_on_boundary, transport)
            log_density = max(log_density, direct) if transport.has_walls else direct
        log_chance = min(log_density + outcomes.log_measures[place], 0.0)
        chance = margin * math.exp(log_chance - min(cost, _LARGEST_COST))
        chance *= weight / heaviest if is_early else 1.0
        halvings = transport.escape_distance / max(distance, least_distance)
        column = math.ceil(math.log2(min(max(halvings, 1.0), 1e300)))
        escaping = count
        if column < starts.escapes.shape[1]:
            escaping *= min(ESCAPE_MARGIN * starts.escapes[point, column], 1.0)
        room = min(escaping, MOST_WALKS)
        walks = min(escaping * chance, room)
        added = min(walks, max(room - expected, 0.0))
        floor = floor + added * excess
        expected = expected + added
        if walks > added:
            floor += (walks - added) * max(excess - floor / expected, 0.0)
    return floor


@inlined
def _likeliest_time(distance: float, dim: int, speed: float) -> float:
    """When the density of free walks at this distance from their start is largest."""
    return distance * distance / (dim / 2.0 + math.hypot(dim / 2.0, speed * distance))


@inlined
def _journey(distance: float, least_time: float, transport: Transport) -> tuple[float, float]:
    """About the weight and the discounted time with which walks get this far."""
    killing = transport.killing
    # The walks that killing spares are the faster ones.
    speed = (transport.speed + math.sqrt(transport.speed**2 + 2.0 * killing)) / 2.0
    time = min(_likeliest_time(distance, transport.dim, speed), transport.duration)
    time = max(time, least_time)
    if killing > 0.0:
        return math.exp(-killing * time), -math.expm1(-killing * time) / killing
    return 1.0, time


@inlined
def _cost(
    distance: float,
    along: float,
    spacing: float,
    is_terminal: bool,
    transport: Transport,
) -> float:
    """Minus the logarithm of the factor by which drift, channels and time make a place rare.

    `along` is the drift times its offset. The best place within `spacing` of it counts.
    """
    speed = transport.speed
    horizon = transport.horizon
    half = transport.dim / 2.0
    if is_terminal:
        square = distance**2 - 2.0 * along * horizon + (speed * horizon) ** 2
        return max(math.sqrt(max(square, 0.0)) - spacing, 0.0) ** 2 / (2.0 * horizon)
    decay = math.hypot(speed, transport.channel_decay)
    cost = math.hypot(half, decay * distance) - half - along - (decay + speed) * spacing
    if horizon < math.inf:
        beyond = max(distance - spacing - speed * horizon, 0.0)
        cost = max(cost, beyond * beyond / (2.0 * horizon) - half)
    return max(cost, 0.0)


@inlined
def _log_density(
    distance: float, length: float, is_on_boundary: bool, transport: Transport
) -> float:
    """Of visits for each unit of measure, at no `_cost`: the heat kernel's, by Laplace's method.

    Absorbing walls lower the true density, except on what juts out of them.
    """
    dim = transport.dim
    speed = transport.speed
    if not length and not is_on_boundary:
        return -dim / 2.0 * math.log(2.0 * math.pi * transport.horizon)
    time = max(min(_likeliest_time(distance, dim, speed), transport.horizon), 1e-300)
    # Green's function over the kernel's largest value, in units of that time.
    width = math.sqrt(2.0 * math.pi / math.hypot(dim / 2.0, speed * distance))
    if not length:
        factor = width * distance
    else:
        # In one or two dimensions, walks keep coming back until they reach a wall.
        ratio = transport.escape_distance / max(distance, 1e-150)
        returns = 1.0 + (ratio if dim == 1 else math.log1p(ratio) if dim == 2 else 0.0)
        factor = returns * width * time / (length / 2.0 if is_on_boundary else length * length)
    return math.log(max(factor, 1e-300)) - dim / 2.0 * (math.log(2.0 * math.pi * time) + 1.0)
