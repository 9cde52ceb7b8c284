"""The floor of an error bar: what outcomes that no walk has met may add to the sum of the payoffs.

A survey gives places j on the boundary or inside, with the value vⱼ there and the measure aⱼ that
each stands for. Of n walks from x, about

    mⱼ = n · aⱼ · density(|yⱼ − x|) · exp(−rarity(yⱼ − x))

go to place j, and each is paid eⱼ = weightⱼ · vⱼ + rate · timeⱼ − (the most extreme payoff seen).
Their absence shifts the sum by Σ mⱼ eⱼ. Had many such walks been expected, some would have been
seen. So only the largest eⱼ count, until Σ mⱼ reaches `ADDED_WALKS`.

The density is that of free Brownian motion: its Green's function, or on a boundary its Poisson
kernel, by Laplace's method about the likeliest time of arrival. The rarity is the large-deviation
cost of going against the drift, or far in little time. Both are rough and err on the high side.
Beside a wall or in a channel they are far too high, and `escape_chances` measures a correction by
multilevel splitting. Walks are stopped at a distance that a fair fraction of them reaches, and as
many start again from where those got to. The product of the fractions measures a chance far below
one in their number.

All is in walk coordinates and walk time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import inlined, kernel
from ..sampling import point_keys
from ..walks import Lanes, Walker

#: Two added walks of one payoff widen the error of a sum as √2 of them shift it.
ADDED_WALKS = math.sqrt(2)
#: The factor of safety on a measured chance of escape, as outcomes at many distances add up.
ESCAPE_MARGIN = 2.0
# The factor of safety on the modelled chance of a place.
_MARGIN = 3.0
# With n walks fewer than this, a uniform sample's margin grows by (this / n)². Such walks miss
# ordinary outcomes too, which a model made for rare ones underrates.
_FEW_WALKS = 512.0
# A scan stops once all that is left could raise its sum by no more than this factor.
_CLOSE_ENOUGH = 1.2
# With n walks and k places counted, the next stands for a run of 1 + this · k / n places. A scan
# then weighs few enough places to cost less than the walks do.
_THINNING = 32.0
# No chance is taken to be below exp(-this), so data that vary never leave an error bar of 0.
_LARGEST_RARITY = 100.0


class Transport(NamedTuple):
    """How walks travel."""

    dim: int
    speed: float
    killing: float
    horizon: float
    #: The most that a journey is taken to last.
    duration: float
    #: The radius of the widest channel.
    depth: float
    diameter: float
    #: A walk that has gone this far no longer feels the boundary around its start.
    escape_distance: float
    #: Whether walls reflect the walks, and so spread them evenly.
    has_walls: bool


class Outcomes(NamedTuple):
    """The places of a `Survey`, in rising order of their values."""

    places: Floats
    values: Floats
    #: Minus the logarithm of the fraction of walks that last until each place's time.
    delays: Floats
    #: aⱼ, over the measure exp(`log_total`) of the whole region.
    fractions: Floats
    log_total: float
    #: How far from each place like values may lie.
    spacings: Floats
    drift: Floats
    is_uniform: bool
    is_on_boundary: bool
    #: What a walk collects from the other fields in a unit of discounted time.
    rate: float
    #: If not 0, a value is one term of a walk's sum, on top of the usual payoff, and has the weight
    #: that a walk collects while it moves this far. If 0 it ends the walk, on the boundary or else
    #: at the horizon.
    visit_length: float
    #: The logarithm of a walk's number of visits to the whole region.
    log_visits: float


class Starts(NamedTuple):
    """One entry, or one column, for each point that walks start from."""

    #: It has no rows if walks may start anywhere.
    positions: Floats
    radii: Floats
    largest_weights: Floats
    counts: Floats
    #: The least, the mean and the largest payoff seen.
    lows: Floats
    means: Floats
    highs: Floats
    #: The result of `escape_chances`, transposed. It has no rows if they were not measured.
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
            chance = ESCAPE_MARGIN * starts.escapes[0, point] if len(starts.escapes) else 1.0
            expected = min(starts.counts[point] * chance, ADDED_WALKS)
            floors[point] = max(floors[point], excess * expected)


class _Scan(NamedTuple):
    """What stays fixed while one point's outcomes are weighed from one end. Values are signed."""

    point: int
    #: 1 for the largest values, and -1 for the least.
    sign: float
    #: The most extreme payoff seen, or for terms of a sum its excess over the mean.
    seen: float
    #: Bounds on a journey to any of the places.
    least_distance: float
    least_time: float
    largest_weight: float
    most_collected: float
    margin: float


class _Run(NamedTuple):
    place: int
    fraction: float
    spacing: float


@kernel
def raise_floors(
    outcomes: Outcomes, transport: Transport, starts: Starts, floors: Floats, first: int, end: int
) -> None:
    """Raise the floors of some points to Σ mⱼ eⱼ, for the highest values and for the lowest."""
    is_summed = outcomes.visit_length > 0.0
    least_time = 0.0 if is_summed or outcomes.is_on_boundary else transport.horizon
    longest = _journey(transport.diameter, least_time, transport)[1]
    for point in range(first, end):
        least_distance = 0.0
        largest_weight = 1.0
        if outcomes.is_on_boundary:
            least_distance = starts.radii[point]
            largest_weight = starts.largest_weights[point]
        shortest = _journey(least_distance, least_time, transport)[1]
        margin = _MARGIN
        if outcomes.is_uniform:
            margin *= max(_FEW_WALKS / starts.counts[point], 1.0) ** 2
        usual = starts.means[point] if is_summed else 0.0
        for sign in (1.0, -1.0):
            seen = starts.highs[point] if sign > 0.0 else starts.lows[point]
            scan = _Scan(
                point=point,
                sign=sign,
                seen=sign * (seen - usual),
                least_distance=least_distance,
                least_time=least_time,
                largest_weight=largest_weight,
                most_collected=max(sign * outcomes.rate * shortest, sign * outcomes.rate * longest),
                margin=margin,
            )
            shift = _unseen_shift(outcomes, transport, starts, scan, floors[point])
            floors[point] = max(floors[point], shift)


@inlined
def _unseen_shift(
    outcomes: Outcomes, transport: Transport, starts: Starts, scan: _Scan, to_beat: float
) -> float:
    """Σ mⱼ eⱼ from the most extreme value on, or less if it cannot reach `to_beat`."""
    n_places = len(outcomes.values)
    count = starts.counts[scan.point]
    shift = 0.0
    admitted = 0.0  # Σ mⱼ
    rank = 0
    n_counted = 0
    while rank < n_places:
        first = n_places - 1 - rank if scan.sign > 0.0 else rank
        # This bounds eⱼ at all the places that are left.
        largest_excess = scan.sign * scan.largest_weight * outcomes.values[first]
        largest_excess += scan.most_collected - scan.seen
        bound = max(shift, admitted * largest_excess) + (ADDED_WALKS - admitted) * largest_excess
        if bound <= max(to_beat, _CLOSE_ENOUGH * shift):
            break
        length = min(1 + int(_THINNING * n_counted / count), n_places - rank)
        rank += length
        run = _run_of(outcomes, first, -int(scan.sign), length, transport.dim)
        distance, rarity = _way_to(outcomes, transport, starts, scan, run)
        # A place that is out of all reach counts only for want of any other floor.
        if rarity > _LARGEST_RARITY and max(shift, to_beat) > 0.0:
            continue
        n_counted += length
        excess, spared, travelled = _arrival(outcomes, transport, scan, run, distance)
        if excess > 0.0:
            log_chance = _log_visits(outcomes, transport, starts, distance) + math.log(run.fraction)
            log_chance = min(log_chance, 0.0) - min(rarity, _LARGEST_RARITY)
            chance = scan.margin * spared * math.exp(log_chance)
            escaping = count * _escape_chance(outcomes, transport, starts, scan, travelled)
            shift, admitted = _admit(shift, admitted, excess, escaping, chance)
    return shift


@inlined
def _run_of(outcomes: Outcomes, first: int, step: int, length: int, dim: int) -> _Run:
    """Consecutive places as one: that of the largest measure, with the measure of them all."""
    chosen = first
    total = 0.0
    for place in range(first, first + step * length, step):
        total += outcomes.fractions[place]
        if outcomes.fractions[place] > outcomes.fractions[chosen]:
            chosen = place
    spacing = outcomes.spacings[chosen]
    if length > 1:
        spacing *= length ** (1.0 / max(dim - outcomes.is_on_boundary, 1))
    return _Run(chosen, total, spacing)


@inlined
def _way_to(
    outcomes: Outcomes, transport: Transport, starts: Starts, scan: _Scan, run: _Run
) -> tuple[float, float]:
    """The distance from the start to a place, and its rarity."""
    along_drift = 0.0
    square = 0.0
    for axis in range(len(starts.positions)):
        offset = outcomes.places[run.place, axis] - starts.positions[axis, scan.point]
        along_drift += outcomes.drift[axis] * offset
        square += offset * offset
    distance = max(math.sqrt(square), scan.least_distance)
    rarity = _rarity(distance, along_drift, run.spacing, scan.least_time > 0.0, transport)
    return distance, rarity + outcomes.delays[run.place]


@inlined
def _arrival(
    outcomes: Outcomes, transport: Transport, scan: _Scan, run: _Run, distance: float
) -> tuple[float, float, float]:
    """eⱼ, the fraction of the arriving walks that are paid it, and how far they have gone."""
    distance = max(distance - run.spacing, scan.least_distance)
    weight, time = _journey(distance, scan.least_time, transport)
    # Killing spares a few walks wholly, in place of weakening all: the mean is the same.
    spared = min(weight / scan.largest_weight, 1.0)
    payoff = scan.largest_weight * outcomes.values[run.place] + outcomes.rate * time
    return scan.sign * payoff - scan.seen, spared, distance


@inlined
def _log_visits(outcomes: Outcomes, transport: Transport, starts: Starts, distance: float) -> float:
    """The logarithm of a walk's visits to the whole region, were it all at this distance."""
    if not len(starts.positions):
        return outcomes.log_visits
    density = _log_density(distance, outcomes.visit_length, outcomes.is_on_boundary, transport)
    direct = outcomes.log_total + density
    return max(outcomes.log_visits, direct) if transport.has_walls else direct


@inlined
def _escape_chance(
    outcomes: Outcomes, transport: Transport, starts: Starts, scan: _Scan, distance: float
) -> float:
    """The measured chance of getting this far from the start, with its margin, or else 1."""
    if not len(starts.escapes):
        return 1.0
    distance = max(distance, outcomes.visit_length / 2.0, math.sqrt(scan.least_time) / 2.0)
    halvings = math.ceil(math.log2(min(max(transport.escape_distance / distance, 1.0), 1e300)))
    if halvings >= len(starts.escapes):
        return 1.0
    return min(ESCAPE_MARGIN * starts.escapes[halvings, scan.point], 1.0)


@inlined
def _admit(
    shift: float, admitted: float, excess: float, escaping: float, chance: float
) -> tuple[float, float]:
    """Σ mⱼ eⱼ and Σ mⱼ with one more place, which each of `escaping` walks has a chance to reach.

    Σ mⱼ stays within those walks and `ADDED_WALKS`. Walks for which that leaves no room take the
    place of others that were admitted, if they are paid more than their mean.
    """
    limit = min(escaping, ADDED_WALKS)
    walks = min(escaping * chance, limit)
    added = min(walks, max(limit - admitted, 0.0))
    shift += added * excess
    admitted += added
    if walks > added:
        shift += (walks - added) * max(excess - shift / admitted, 0.0)
    return shift, admitted


@inlined
def _exponent(dim: int, speed: float, distance: float) -> float:
    """√((d/2)² + (speed · distance)²), which recurs in the heat kernel's maximum over time."""
    return math.sqrt((dim / 2.0) ** 2 + (speed * distance) ** 2)


@inlined
def _likeliest_time(distance: float, dim: int, speed: float) -> float:
    """The t that maximises t^(−d/2) exp(−distance² / 2t − speed² t / 2)."""
    return distance * distance / (dim / 2.0 + _exponent(dim, speed, distance))


@inlined
def _journey(distance: float, least_time: float, transport: Transport) -> tuple[float, float]:
    """About the weight e^(−rt) and the discounted time ∫ e^(−rs) ds of walks that get this far."""
    killing = transport.killing
    # The walks that killing spares are the faster ones.
    speed = (transport.speed + math.sqrt(transport.speed**2 + 2.0 * killing)) / 2.0
    time = min(_likeliest_time(distance, transport.dim, speed), transport.duration)
    time = max(time, least_time)
    weight = math.exp(-killing * time)
    if killing * time < 1e-8:  # 1 − weight would be lost in rounding.
        return weight, time
    return weight, (1.0 - weight) / killing


@inlined
def _rarity(
    distance: float, along_drift: float, spacing: float, is_terminal: bool, transport: Transport
) -> float:
    """Minus the logarithm of the factor by which drift and time make a place rare.

    For the offset z of the best place within `spacing`, with b the drift and T the horizon:

    - at the horizon, |z − bT|² / 2T;
    - before it, √((d/2)² + |b|²|z|²) − d/2 − b·z, and at least (|z| − |b|T)² / 2T − d/2.
    """
    speed = transport.speed
    horizon = transport.horizon
    half_dim = transport.dim / 2.0
    if is_terminal:
        square = distance**2 - 2.0 * along_drift * horizon + (speed * horizon) ** 2
        return max(math.sqrt(max(square, 0.0)) - spacing, 0.0) ** 2 / (2.0 * horizon)
    rarity = _exponent(transport.dim, speed, distance) - half_dim - along_drift
    rarity -= 2.0 * speed * spacing
    if horizon < math.inf:
        beyond = max(distance - spacing - speed * horizon, 0.0)
        rarity = max(rarity, beyond * beyond / (2.0 * horizon) - half_dim)
    return max(rarity, 0.0)


@inlined
def _log_density(
    distance: float, visit_length: float, is_on_boundary: bool, transport: Transport
) -> float:
    """The logarithm of a walk's visits to a unit of measure at this distance, at no `_rarity`.

    At the likeliest time t the heat kernel is p = (2πet)^(−d/2), and its peak in log t has a width
    w. So the Green's function is about w t p, which is divided by the duration of a visit, and the
    Poisson kernel is about w · distance · p. Absorbing boundaries lower the true density, except on
    what juts out of them.
    """
    dim = transport.dim
    if not visit_length and not is_on_boundary:
        return -dim / 2.0 * math.log(2.0 * math.pi * transport.horizon)
    time = max(min(_likeliest_time(distance, dim, transport.speed), transport.horizon), 1e-300)
    width = math.sqrt(2.0 * math.pi / _exponent(dim, transport.speed, distance))
    factor = width * distance
    if visit_length:
        per_visit = visit_length / 2.0 if is_on_boundary else visit_length**2
        factor = _returns(distance, transport) * width * time / per_visit
    return math.log(max(factor, 1e-300)) - dim / 2.0 * (math.log(2.0 * math.pi * time) + 1.0)


@inlined
def _returns(distance: float, transport: Transport) -> float:
    """In one or two dimensions, walks keep coming back until they get away: about this often."""
    ratio = transport.escape_distance / max(distance, 1e-150)
    if transport.dim == 1:
        return 1.0 + ratio
    return 1.0 + math.log1p(ratio) if transport.dim == 2 else 1.0


#: Chances are given for a distance, its half, its quarter and so on, down to rounding.
N_DISTANCES = 48


@dataclass(frozen=True)
class Splitting:
    #: The walks from each point at every stage. They give a stage's fraction to about a tenth.
    n_walks: int = 128
    #: A stage ends after this many steps, and one more for each dimension, wherever its walks are.
    steps_in_a_stage: int = 8
    most_stages: int = 256
    #: A stage's shell over its typical radius. About this fraction of the survivors is lost to it.
    shell: float = 1e-3
    #: The bound lies this many standard deviations above the logarithm of the estimate.
    confidence: float = 2.0
    #: No number of walks makes a smaller chance matter.
    least_chance: float = 1e-20


TUNING = Splitting()


def escape_chances(points: Floats, distance: float, least: Floats, walker: Walker) -> Floats:
    """For each point, a likely bound on the chance of getting `distance` × 2⁻ᵏ away, in column k.

    A point is followed no further once its chance is below its `least`.
    """
    problem = walker.problem
    distances = distance * 0.5 ** np.arange(N_DISTANCES)
    chances = np.ones((len(points), N_DISTANCES))
    rows = np.arange(len(points))
    origins = problem.geometry.frame.to_lanes(points)[:, :, None]
    offsets = np.zeros((problem.dim, len(points), TUNING.n_walks))
    weights = np.full(offsets.shape[1:], 1 / TUNING.n_walks)
    variances = np.zeros(len(points))
    # A walk moves about this many times as far as its distance from a wall changes.
    stride = max(math.sqrt(problem.dim) / 2, 1.0)
    for stage in range(TUNING.most_stages):
        positions = np.ascontiguousarray((origins[:, rows] + offsets).reshape(problem.dim, -1))
        n = weights.size
        starts = walker.starts(problem.geometry.frame.to_points(positions, n), 0, shell=np.zeros(n))
        labels = np.repeat(points[rows], TUNING.n_walks, axis=0), np.arange(n) % TUNING.n_walks
        starts.words[:n] = point_keys(stage, np.column_stack(labels))
        radii = starts.radius[:n].reshape(weights.shape)
        starts.shell[:n] = np.repeat(TUNING.shell * radii.mean(axis=1), TUNING.n_walks)
        # Walks that are stuck in a dead end have little weight, and must not hold the level back.
        ahead = np.linalg.norm(offsets, axis=0) + stride * radii.mean(axis=1, keepdims=True)
        levels = np.minimum(np.average(ahead, 1, weights * radii + 1e-300), distance)
        offsets, radii = _stage(walker, starts, offsets, levels)

        # A walk's prospects grow with its radius.
        prospects = weights * radii
        prospects /= np.maximum(prospects.sum(axis=1, keepdims=True), 1e-300)
        variances[rows] += np.maximum((prospects**2).sum(axis=1) - 1 / TUNING.n_walks, 0.0)
        # One more than the survivors is counted, so that the chance is never 0.
        chance = (weights * (radii > 0)).sum(axis=1) + np.median(weights, axis=1)
        chance *= np.exp(TUNING.confidence * np.sqrt(variances[rows]))
        is_beyond = distances >= levels[:, None]
        chances[rows] = np.where(is_beyond, np.minimum(chance, 1.0)[:, None], chances[rows])
        goes_on = (
            radii.any(axis=1)
            & (levels < distance)
            & (chance > np.maximum(least[rows], TUNING.least_chance))
        )
        rows = rows[goes_on]
        if not len(rows):
            break
        offsets, weights = _split(offsets[:, goes_on], weights[goes_on], prospects[goes_on])
    return chances


def _stage(walker: Walker, starts: Lanes, offsets: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Each walk's offset and radius when it first passes its level, or after a few steps.

    The radius is 0 if it has ended by then.
    """
    n = starts.n
    shape = offsets.shape
    offsets = offsets.reshape(shape[0], n).copy()
    radii = starts.radius[:n].copy()
    origins = starts.position[:, :n] - offsets
    squares = np.repeat(levels**2, TUNING.n_walks)
    has_passed = np.einsum("ij,ij->j", offsets, offsets) >= squares

    def watch(lanes: Lanes) -> None:
        _follow(lanes.state, lanes.walks[: lanes.n], origins, squares, offsets, radii, has_passed)

    n_steps = TUNING.steps_in_a_stage + shape[0]
    for _ in walker.run(starts, np.ones(n, np.int64), n_steps, watch=watch):
        pass
    shells = starts.shell[:n]
    radii = np.where(has_passed | (radii > shells), np.maximum(radii, shells), 0.0)
    return offsets.reshape(shape), radii.reshape(shape[1:])


@kernel
def _follow(
    state: Floats,
    walks: Integers,
    origins: Floats,
    squares: Floats,
    offsets: Floats,
    radii: Floats,
    has_passed: Booleans,
) -> None:
    """Note where each walk is, and finish those that have passed their level."""
    dim = len(origins)
    for lane, walk in enumerate(walks):
        if not has_passed[walk]:
            square = 0.0
            for axis in range(dim):
                offsets[axis, walk] = state[axis, lane] - origins[axis, walk]
                square += offsets[axis, walk] ** 2
            has_passed[walk] = square >= squares[walk]
            radii[walk] = state[dim, lane]
        if has_passed[walk]:
            state[dim + 1, lane] = np.inf


def _split(offsets: Floats, weights: Floats, prospects: Floats) -> tuple[Floats, Floats]:
    """As many walks again, drawn from the survivors with weights that keep every mean.

    Half of the draws follow the prospects. The others are shared equally among the directions taken
    so far, so that the walks do not all follow a channel to its dead end.
    """
    dim, n_points, _ = offsets.shape
    directions = np.argmax(np.concatenate([offsets, -offsets]), axis=0)
    directions += 2 * dim * np.arange(n_points)[:, None]
    totals = np.bincount(directions.ravel(), prospects.ravel())[directions]
    balanced = prospects / np.maximum(totals, 1e-300)
    expected = TUNING.n_walks * (prospects + balanced / balanced.sum(axis=1, keepdims=True)) / 2
    copies = np.diff(np.rint(np.cumsum(expected, axis=1)), prepend=0).astype(np.int64)
    parents = np.repeat(np.arange(weights.size), copies.ravel()).reshape(weights.shape)
    return offsets.reshape(dim, -1)[:, parents], weights.flat[parents] / expected.flat[parents]
