"""The exact step for ½∇·(k∇u) + b·∇u − ru + f = 0 with coefficients that vary.

Integrate by parts onto a ball's Green's function, and average over the radius ρ = min(R, E/Λ), for
a unit exponential E. With ξ uniform, and everything under the integral taken at x + sξ,

    k(x) u(x) = E[e^(−ΛR) (ku)(x + Rξ) + ∫₀ᴿ e^(−Λs) k (H + D − C) u ds + (ρ²/d) f(x + Y)],
    H = Λ − ξ·∇log k,   D = 2(b·ξ − Z div b/Λ)/k,   C = 2Zr/(Λk).

Y is drawn from the Green's function for ρ, and Z = (s/s′)^(d−1) if s′ = s + E′/Λ < R, else 0. A
large Λ makes all of this positive, and u = 1 shows that without C its mass is k(x).

So a ray from x ends at the rate H, which is sampled by thinning, one event a round. The walk moves
to that end with probability (1 + D/H)/A, or 1/A on the sphere, and otherwise stays at x, where
A ≥ 1 + D/H. Only C changes its weight.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import BoundKernel, inlined, kernel
from ..formulas import run_program
from ..sampling import (
    ACCEPTANCE,
    LENGTHS,
    RETRY,
    SOURCE,
    VARYING,
    branch,
    exp,
    high_uniform,
    log,
    low_uniform,
    uniform_directions,
    uniform_pairs,
)
from ._lanes import LaneArrays, Lanes, branched, jump, run_kernels, unit_vectors
from ._loop import FirstStep, Samples, SourceNeed, StepLaw
from ._majorants import BoundTooLowError, Majorants, look_up_majorants
from ._problem import WalkProblem

# The source is sampled about once in this fraction of a walk's time so far.
_TIME_FRACTION = 1 / 8
#: A sample stands for at most this many steps: what a control leaves of the source is largest
#: where steps are short.
STEPS_IN_A_SAMPLE = 16
# A gradient's ball over the radius that a step may have. The rest is room for the next ball.
_BALL_FRACTION = 0.75
# A walk of less weight than this plays Russian roulette for twice as much.
_LEAST_WEIGHT = 2.0**-8
# The law's rows of state: the weight follows the radius and the shell, and the others are last.
# With walls, the distance to the boundary comes before those.
_WEIGHT = 2
_GAP, _RAY, _PROGRESS, _ELAPSED = range(-4, 0)
# The rows that describe each lane's ray in one round. `look_up_majorants` writes the first four.
_RADIUS, _RATE, _STEEPNESS, _FLOW, _ACCEPTANCE, _DISTANCE, _MARK, _MOVE = range(8)
# The branches of a round's word.
_FOR_OVERLAP, _FOR_ROULETTE, _FOR_CHOICE, _FOR_LENGTH, _FOR_DEPTH, _FOR_DIRECTION = range(1, 7)

#: For each lane its ray's rows and its direction. For each of m events inside a sphere its lane,
#: its place and direction in one array, and rows that start with Z and Z rounded at random.
Proposal = tuple[Floats, Floats, int, Integers, Floats, Floats]


class VaryingLaw(StepLaw):
    """A walk carries its ray's word, how far the ray has got, and its discounted time so far.

    One that breaks a bound ends there with a weight of NaN. A ray that may have passed a wall reads
    the coefficients nearer to its start, an error of the same order as the mirror step's own.
    """

    def __init__(self, problem: WalkProblem, need: SourceNeed) -> None:
        # Even a constant source is divided by k.
        super().__init__(problem, need if need == "nothing" else "points")
        assert problem.majorants is not None
        self._majorants = problem.majorants
        self._coefficients = problem.majorants.coefficients
        self.rows = {"weight": 1.0, "ray": 0.0, "progress": 0.0, "elapsed": 0.0}
        self.step_cost = 25.0 + 5.0 * problem.dim + self._coefficients.cost
        self._cells = self._majorants.cells.packed
        program = self._coefficients.program
        if program is not None:
            head = [self.samples_source, problem.walls is not None, len(self._cells)]
            self.kernels = [BoundKernel(_step, np.concatenate([head, self._cells, program.code]))]

    def step(self, lanes: Lanes, visits: Lanes) -> None:
        if self.kernels is not None:
            return run_kernels(self.kernels, lanes, visits)
        dim = lanes.dim
        n = lanes.n
        n_visits = np.array([visits.n])
        proposal = _propose(lanes.arrays, dim, n, self._cells, "gap" in lanes)
        if self.samples_source:
            _note_visits(lanes.arrays, dim, n, proposal[0], visits.arrays, n_visits)
            visits.n = int(n_visits[0])
        _, _, m, _, events, overlaps = proposal
        terms = np.empty((4, 0))
        if m:
            terms = self._coefficients.along(events[:dim], events[dim:], overlaps[1] > 0)
        _settle(lanes.arrays, dim, n, proposal, terms)

    def source_samples(self, visits: Lanes) -> Samples:
        n = visits.n
        frame = self.geometry.frame
        k = self._coefficients.diffusivity(frame.to_points(visits.position, n))
        weights = visits["weight"][:n] / (k * self.problem.time_scale)
        jump(visits)
        return Samples("source", visits.walks[:n], weights, frame.to_points(visits.position, n))

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        weights = ends["weight"][: ends.n]
        position = ends.position[:, : ends.n]
        is_broken = np.isnan(weights)
        if is_broken.any():
            first = position[:, [np.argmax(is_broken)]].copy()
            raise BoundTooLowError(self.geometry.frame.to_points(first, 1)[0])
        is_alive = weights != 0
        n = int(is_alive.sum())
        if n:
            points, parts = self.geometry.exits(np.compress(is_alive, position, axis=1), n)
            walks = ends.walks[: ends.n][is_alive]
            yield Samples("boundary", walks, weights[is_alive], points, None, parts)

    def first_step(self, lanes: Lanes) -> FirstStep:
        return _first_step(self.problem, self._majorants, lanes)


@kernel
def _step(lanes: LaneArrays, dim: int, n: int, own: Floats, visits: Any, n_visits: Any) -> None:
    """The parameters say whether there is a source and whether walls, and how long the bounds are.
    Then come the bounds, and the program for the coefficients."""
    first_code = 3 + int(own[2])
    proposal = _propose(lanes, dim, n, own[3:first_code], own[1] != 0.0)
    if own[0]:
        _note_visits(lanes, dim, n, proposal[0], visits, n_visits)
    _settle(lanes, dim, n, proposal, run_program(own[first_code:], proposal[4], proposal[2]))


@kernel
def _propose(lanes: LaneArrays, dim: int, n: int, cells: Floats, has_walls: bool) -> Proposal:
    """Advance each ray to its next event, or to the sphere."""
    state = lanes[0]
    words = lanes[1]
    ray_words = state[_RAY].view(np.uint64)
    progress = state[_PROGRESS]
    rays = np.empty((8, n))
    directions = np.empty((dim, n))
    chance = look_up_majorants(cells, state, dim, n, rays)
    radius = rays[_RADIUS]
    rate = rays[_RATE]
    steepness = rays[_STEEPNESS]
    flow = rays[_FLOW]
    acceptance = rays[_ACCEPTANCE]
    distance = rays[_DISTANCE]
    mark = rays[_MARK]
    move = rays[_MOVE]
    for i in range(n):
        # On a small sphere a larger Λ costs little, and lets nearly every move be accepted.
        rate[i] = max(rate[i], math.sqrt(flow[i] / max(radius[i], 1e-300)))
        acceptance[i] = (rate[i] - steepness[i]) / (rate[i] - steepness[i] + flow[i])
    for i in range(n):
        ray_words[i] = words[i] if progress[i] == 0.0 else ray_words[i]
    for i in range(n):
        word = branch(words[i], VARYING)
        distance[i] = -log(high_uniform(word))
        mark[i] = low_uniform(word)
    for i in range(n):
        distance[i] = progress[i] + distance[i] / (rate[i] + steepness[i])
    for i in range(n):
        move[i] = radius[i] if mark[i] < acceptance[i] else 0.0
    uniform_directions(ray_words, n, directions)
    return _list_events(lanes, dim, n, rays, directions, chance, has_walls)


@kernel
def _list_events(
    lanes: LaneArrays,
    dim: int,
    n: int,
    rays: Floats,
    directions: Floats,
    chance: float,
    has_walls: bool,
) -> Proposal:
    """Find the rays whose event is inside the sphere, and draw Z for each."""
    state = lanes[0]
    words = lanes[1]
    radius = rays[_RADIUS]
    rate = rays[_RATE]
    distance = rays[_DISTANCE]
    chosen = np.empty(n + 1, np.uint32)
    m = 0
    for i in range(n):
        chosen[np.uint64(m)] = i
        m += distance[i] < radius[i]
    events = np.empty((2 * dim, m))
    overlaps = np.empty((6, m))
    own = np.empty(m, np.uint64)
    overlap = overlaps[0]
    is_counted = overlaps[1]
    length = overlaps[2]
    rates = overlaps[3]
    radii = overlaps[4]
    for j in range(m):
        i = chosen[j]
        own[j] = words[i]
        length[j] = distance[i]
        rates[j] = rate[i]
        radii[j] = radius[i]
    read_at = overlaps[5]
    gaps = state[_GAP if has_walls else dim]
    for j in range(m):
        read_at[j] = length[j] if length[j] < gaps[chosen[j]] else max(gaps[chosen[j]] / 2, 0.0)
    for row in range(dim):
        for j in range(m):
            events[dim + row, j] = heading = directions[row, chosen[j]]
            events[row, j] = state[row, chosen[j]] + read_at[j] * heading
    for j in range(m):
        word = branch(branch(own[j], VARYING), _FOR_OVERLAP)
        overlap[j] = -log(high_uniform(word))
        is_counted[j] = low_uniform(word)
    for j in range(m):
        beyond = length[j] + overlap[j] / rates[j]
        overlap[j] = exp((dim - 1) * log(length[j] / beyond)) if beyond < radii[j] else 0.0
    # The divergence may take 2d calls of a function, so for it Z is rounded to 0 or 1/chance.
    for j in range(m):
        is_counted[j] = 1.0 / chance if is_counted[j] < chance * overlap[j] else 0.0
    return rays, directions, m, chosen, events, overlaps


@kernel
def _note_visits(
    lanes: LaneArrays, dim: int, n: int, rays: Floats, visits: LaneArrays, n_visits: Integers
) -> None:
    """Averaged over ρ, Y is uniform in a ball whose radius t ≤ R has the density 2t e^(−Λt)/d."""
    state = lanes[0]
    words = lanes[1]
    used = n_visits[0]
    weights = state[dim + _WEIGHT]
    elapsed = state[_ELAPSED]
    progress = state[_PROGRESS]
    radius = rays[_RADIUS]
    rate = rays[_RATE]
    acceptance = rays[_ACCEPTANCE]
    masses = np.empty(n)
    for i in range(n):
        square = min(radius[i] * radius[i], 2.0 / (rate[i] * rate[i]))
        masses[i] = weights[i] * acceptance[i] * square / dim if progress[i] == 0.0 else 0.0
    for i in range(n):
        mass = masses[i]
        total = elapsed[i] + masses[i]
        usual = max(mass, min(_TIME_FRACTION * total, mass * STEPS_IN_A_SAMPLE))
        chance = low_uniform(branch(branch(words[i], VARYING), _FOR_CHOICE))
        elapsed[i] = total
        masses[i] = usual if chance * usual < mass else 0.0
    for i in range(n):
        if masses[i] == 0.0:
            continue
        own = branch(words[i], VARYING)
        word = branch(own, _FOR_LENGTH)
        if radius[i] * rate[i] < math.sqrt(2.0):
            ball = radius[i] * math.sqrt(high_uniform(word))
            masses[i] *= exp(-rate[i] * ball)
        else:
            ball = -log(high_uniform(word) * low_uniform(word)) / rate[i]
        if ball < radius[i]:
            for row in range(len(state)):
                visits[0][row, used] = state[row, i]
            visits[0][dim, used] = ball * exp(log(high_uniform(branch(own, _FOR_DEPTH))) / dim)
            visits[0][dim + _WEIGHT, used] = masses[i]
            visits[1][used] = branch(own, _FOR_DIRECTION)
            visits[3][used] = lanes[3][i]
            used += 1
    n_visits[0] = used


@kernel
def _settle(lanes: LaneArrays, dim: int, n: int, proposal: Proposal, terms: Floats) -> None:
    """At each event move, stay, or let the ray go on. Then make the moves."""
    state = lanes[0]
    rays, directions, m, chosen, _, overlaps = proposal
    progress = state[_PROGRESS]
    moves = rays[_MOVE]
    for i in range(n):
        progress[i] = 0.0
    for j in range(m):
        i = chosen[j]
        rate = rays[_RATE, i]
        distance = rays[_DISTANCE, i]
        event_rate = rate + rays[_STEEPNESS, i]
        ending = rate - terms[0, j]
        density = ending + 2.0 * (terms[1, j] - overlaps[1, j] * terms[2, j] / rate)
        loss = 2.0 * overlaps[0, j] * terms[3, j] / rate
        moving = density * rays[_ACCEPTANCE, i]
        mark = rays[_MARK, i] * event_rate
        moves[i] = distance * (mark < moving)
        progress[i] = distance * (mark >= ending)
        is_bounded = (moving <= ending * (1 + 1e-14)) & (ending <= event_rate)
        if not is_bounded & (-1e-12 * rate <= loss) & (loss <= density):
            moves[i] = overlaps[5, j]
            state[dim + _WEIGHT, i] = np.nan
            state[dim + 1, i] = np.inf
        elif loss > 0.0:
            _discount(state, dim, i, lanes[1][i], 1.0 - (mark < moving) * loss / density)
    for row in range(dim):
        x = state[row]
        heading = directions[row]
        for i in range(n):
            x[i] += moves[i] * heading[i]


@inlined
def _discount(state: Floats, dim: int, i: int, word: np.uint64, factor: float) -> None:
    weight = state[dim + _WEIGHT, i] * factor
    if weight < _LEAST_WEIGHT:
        chance = high_uniform(branch(branch(word, VARYING), _FOR_ROULETTE))
        weight = 2 * _LEAST_WEIGHT if chance * 2 * _LEAST_WEIGHT < weight else 0.0
        if weight == 0.0:
            state[dim + 1, i] = np.inf
    state[dim + _WEIGHT, i] = weight


def _first_step(problem: WalkProblem, majorants: Majorants, lanes: Lanes) -> FirstStep:
    """Move the lanes to where the walks of a gradient start, using their words.

    For ½Δu + β·∇u − cu + f/k = 0 on a ball of radius R about x, with ξ and η uniform,

        ∇u(x) = E[(d/R) ξ u(x + Rξ) + m η (β·∇u − cu + f/k)(x + sη)],
        m = 2Rd/(d + 1),   s = R U₁ U₂^(1/(d+1)).

    One of the three terms in u is drawn. That in ∇u starts again from x + sη, and R ≤ 1/(2Λ) keeps
    its factor below 1. The others end in a walk. Beyond a wall, the coefficients are the start's.
    """
    n = lanes.n
    dim = lanes.dim
    geometry = problem.geometry
    cells = majorants.cells
    points = np.empty((n, dim))
    weights, killing = np.empty((2, n))
    # ∇u at the start is `factor` times the derivative along `heading` at the present point.
    exit_factor, source_factor, factor = np.empty((3, dim, n))
    rows = np.arange(n)
    position = lanes.position[:, :n].copy()
    words = lanes.words[:n].copy()
    heading = None
    room = lanes.radius[:n].copy()
    starts = position.copy()
    gaps = lanes["gap"][:n] if "gap" in lanes else room.copy()
    while len(rows):
        m = len(rows)
        cap, rate = cells.table[cells.cell_of(position), :2].T
        radius = np.minimum(np.minimum(_BALL_FRACTION * room, cap), 0.5 / rate)
        outward = unit_vectors(words, dim)
        inward = unit_vectors(branched(words, SOURCE), dim)
        first, second = uniform_pairs(words, m, LENGTHS)
        inner = position + radius * first * second ** (1 / (dim + 1)) * inward
        travelled = np.linalg.norm(inner - starts[:, rows], axis=0)
        points[rows] = geometry.frame.to_points(inner, m)
        inside_domain = np.where(travelled < gaps[rows], inner, starts[:, rows])
        places = geometry.frame.to_points(np.ascontiguousarray(inside_domain), m)
        operator = majorants.coefficients.operator(places)
        mass = 2 * radius * dim / (dim + 1)

        # Each chance is in proportion to the bound on its term.
        again = np.minimum(mass * np.linalg.norm(operator.advection, axis=0), 0.5)
        inside = np.minimum(mass * operator.killing * radius / 2, 0.25)
        first, second = uniform_pairs(words, m, ACCEPTANCE)
        goes_on = first < again
        from_inside = second < inside
        sphere = dim / (radius * (1 - inside)) * outward
        interior = -mass * operator.killing / np.where(from_inside, inside, 1.0) * inward
        terms = np.where(from_inside, interior, sphere) / (1 - again), mass / (1 - again) * inward
        onward = mass / np.where(goes_on, again, 1.0) * inward
        exit_factor[:, rows], source_factor[:, rows], factor[:, rows] = (
            each if heading is None else factor[:, rows] * np.einsum("in,in->n", heading, each)
            for each in (*terms, onward)
        )
        weights[rows] = 1 / (operator.diffusivity * problem.time_scale)
        killing[rows] = operator.killing / weights[rows]
        lanes.position[:, rows] = np.where(from_inside, inner, position + radius * outward)

        room = (lanes.radius[rows] - travelled)[goes_on]
        rows = rows[goes_on]
        words = branched(words[goes_on], RETRY)
        position, heading = (np.compress(goes_on, a, axis=1) for a in (inner, operator.advection))
    source = Samples("source", np.arange(n), weights, points)
    return FirstStep(exit_factor, np.ones(n), source_factor, source, killing)
