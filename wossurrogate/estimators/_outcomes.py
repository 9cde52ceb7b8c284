"""What a walk that goes to a surveyed place is paid, and a bound on the chance that it does."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._arguments import Floats
from .._compile import inlined, kernel

#: An outcome counts as this many walks' worth at most: the root of two added walks.
MOST_WALKS = math.sqrt(2)
# The chance of a place is known only roughly, so it is taken to be this much larger.
_MARGIN = 10.0
#: The same for the measured chance of getting away, as outcomes at many distances add up.
ESCAPE_MARGIN = 2.0
# A scan stops once no place that is left could raise the result by more than this factor.
_CLOSE_ENOUGH = 1.25


class Transport(NamedTuple):
    """How walks travel, in walk coordinates and walk time.

    `duration` is the most that a journey is taken to last, and `depth` the widest channel's radius.
    A walk that has gone `escape_distance` no longer feels the walls around its start. Walks die out
    along a channel at `channel_decay` for each length, which is 0 in open space.
    """

    drift: Floats
    killing: float
    horizon: float
    duration: float
    depth: float
    diameter: float
    escape_distance: float
    channel_decay: float


class Outcomes(NamedTuple):
    """A `Survey` in walk coordinates, as payoffs: weight × value + source × discounted time.

    The time is that of the journey, but at least `least_time`. No walk is paid so without going
    `least_distance` from its start. `sizes` are infinite where unknown, and have `size_dim`
    dimensions. If `visit_length` is not 0, a value is one term of a walk's sum, on top of the usual
    payoff, and has the weight that a walk collects while it moves that far.
    """

    places: Floats
    values: Floats
    delays: Floats
    sizes: Floats
    size_dim: float
    spacing: float
    source: float
    least_time: float
    least_distance: float
    visit_length: float
    is_on_boundary: bool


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
def raise_floors(outcomes: Outcomes, transport: Transport, starts: Starts, floors: Floats) -> None:
    """Raise each floor to the largest (payoff beyond those seen) × (walks expected to be paid it).

    A place at offset z is reached by a share of about exp(drift·z − decay·|z|) of the walks.
    """
    places, values, drift = outcomes.places, outcomes.values, transport.drift
    dim, speed = len(drift), 0.0
    for component in drift:
        speed += component * component
    speed = math.sqrt(speed)
    screening = math.sqrt(speed * speed + 2.0 * transport.killing)
    decay = math.hypot(speed, transport.channel_decay)
    rates = (
        dim,
        (screening + speed) / 2.0,
        transport.killing,
        outcomes.least_time,
        transport.duration,
    )
    least_weight, longest = _journey(transport.diameter, rates)

    for point in range(len(floors)):
        radius, heaviest, count = starts.radii[point], starts.weights[point], starts.counts[point]
        base = starts.means[point] if outcomes.visit_length else 0.0
        nearest = radius if outcomes.is_on_boundary else 0.0
        shortest = _journey(nearest, rates)[1]
        for sign in (-1.0, 1.0):
            seen = sign * ((starts.highs[point] if sign > 0 else starts.lows[point]) - base)
            source = sign * outcomes.source
            for rank in range(len(values)):
                place = len(values) - 1 - rank if sign > 0 else rank
                value = sign * values[place]
                most = max(heaviest * value, least_weight * value)
                most += max(source * shortest, source * longest) - seen
                if MOST_WALKS * most <= _CLOSE_ENOUGH * floors[point]:
                    break
                along = square = 0.0
                for row in range(len(starts.positions)):
                    offset = places[place, row] - starts.positions[row, point]
                    along += drift[row] * offset
                    square += offset * offset
                far = max(math.sqrt(square), nearest)
                near = max(far - outcomes.spacing, nearest)
                cost = decay * far - along - (decay + speed) * outcomes.spacing
                if transport.horizon < math.inf:
                    beyond = max(near - speed * transport.horizon, 0.0)
                    cost = max(cost, beyond * beyond / (2.0 * transport.horizon))
                cost = max(cost, 0.0) + outcomes.delays[place]
                if cost > 100.0 and floors[point] > 0.0:
                    continue
                # Data that vary never leave an error bar of exactly 0.
                chance = _MARGIN * math.exp(-min(cost, 100.0))
                if count * chance * most <= floors[point]:
                    continue
                if outcomes.sizes[place] < math.inf:
                    spread = far if len(starts.positions) else transport.depth
                    spread = min(spread, transport.depth, math.sqrt(spread / screening))
                    spread = max(min(spread, math.sqrt(transport.horizon)), outcomes.sizes[place])
                    chance *= (outcomes.sizes[place] / spread) ** outcomes.size_dim
                    # A walk that passes by collects less than a whole visit's weight.
                    if spread < outcomes.visit_length:
                        chance *= (spread / outcomes.visit_length) ** (2 - outcomes.is_on_boundary)
                # Like values may lie nearer, and a rare walk may arrive with all its weight.
                for is_heavy in (True, False):
                    distance = near if is_heavy else far
                    weight, time = _journey(distance, rates)
                    share = min(chance * (weight / heaviest if is_heavy else 1.0), 1.0)
                    halvings = transport.escape_distance / max(distance, outcomes.least_distance)
                    column = math.ceil(math.log2(min(max(halvings, 1.0), 1e300)))
                    if column < starts.escapes.shape[1]:
                        share *= min(ESCAPE_MARGIN * starts.escapes[point, column], 1.0)
                    expected = min(count * share, MOST_WALKS)
                    payoff = (heaviest if is_heavy else min(weight, heaviest)) * value
                    floors[point] = max(floors[point], (payoff + source * time - seen) * expected)


@inlined
def _journey(distance: float, rates: tuple[int, float, float, float, float]) -> tuple[float, float]:
    """About the weight and the discounted time with which walks leave a ball of this radius."""
    dim, speed, killing, least_time, duration = rates
    time = distance * distance / (dim / 2.0 + math.hypot(dim / 2.0, speed * distance))
    time = max(min(time, duration), least_time)
    if killing > 0.0:
        return math.exp(-killing * time), -math.expm1(-killing * time) / killing
    return 1.0, time
