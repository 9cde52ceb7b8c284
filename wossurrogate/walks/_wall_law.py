"""The mirror step: any law's step, allowed to cross a wall and reflected in it.

A move that would end a depth t beyond a wall with ∂ₙu + αu = H is reflected. The walk is paid
2tH/(1 + αt), and its weight is multiplied by (1 − αt)/(1 + αt). That is a central difference for u
continued across the wall. H and α are read where a uniform point of the move's remainder meets the
wall, which makes the step exact for any H on flat walls.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._compile import kernel
from ..geometry import Contacts
from ..sampling import FIRST_REFLECTION, find_at_most, uniform_pairs
from ._lanes import Lanes
from ._law import FirstStep, Samples, StepLaw
from ._walls import WallNeed

# Under this weight a walk goes on with twice this weight, or ends.
_ROULETTE_WEIGHT = 0.25
# Contacts are handed over once there are this many, or this many reflections have been made.
_CONTACTS_IN_A_BLOCK, _MOST_PENDING = 16_384, 256
# Directions whose cosine is below this count as different.
_LEAST_COSINE = 0.7


class _Payments(NamedTuple):
    """Contacts, with the walk, weight and walk time of each, and how far along it slides."""

    table: Floats
    parts: Integers
    walks: Integers
    weights: Floats
    clocks: Floats
    slides: Floats


class _Places(NamedTuple):
    """Users' points on walls, their parts, and the normals there in walk coordinates."""

    points: Floats
    parts: Integers
    normals: Floats


class WallLaw(StepLaw):
    """`inner` must honour the row "weight", and have "clock" if it is timed.

    The row "gap" is the distance to the boundary, and "reach" is the θ of `_walls`.
    """

    def __init__(self, inner: StepLaw, need: WallNeed) -> None:
        super().__init__(inner.problem, inner.need)
        assert inner.problem.walls is not None
        self._inner, self._walls = inner, inner.problem.walls
        self._surface, data = self._walls.surface, self._walls.data
        self.rows = {"weight": 1.0, "reach": 0.0, "gap": 0.0} | inner.rows
        self.step_cost = inner.step_cost + 4.0 * self.problem.dim + self._surface.cost
        may_change_part = len(data.walls) > 1 and not self._surface.separates_parts
        self._wall_need = "points" if need == "parts" and may_change_part else need
        transfers = data.constant_transfers[data.is_wall]
        self._h_varies = np.isnan(transfers).any() or (may_change_part and np.ptp(transfers) > 0)
        if self.problem.diffusivity_varies:  # It divides the walls' data.
            self._h_varies |= transfers.any()
            self._wall_need = "nothing" if need == "nothing" else "points"

    def measure(self, lanes: Lanes) -> None:
        n, walls = lanes.n, self._walls
        self.geometry.radius(lanes.position, n, gaps := lanes["gap"])
        walls.widen(lanes.position, gaps[:n], lanes["reach"][:n], walls.edge, lanes.radius[:n])

    def step(self, lanes: Lanes, visits: Lanes) -> Iterator[Samples]:
        rays, starts = _near_walls(lanes.position, lanes.n, lanes.radius, lanes["gap"])
        yield from self._inner.step(lanes, visits) or ()
        self._reflect(lanes, rays, starts, slide=True)
        pending = lanes.pending
        if (
            len(pending) >= _MOST_PENDING
            or sum(len(x.walks) for x in pending) >= _CONTACTS_IN_A_BLOCK
        ):
            yield from self.pending_samples(lanes)

    def pending_samples(self, lanes: Lanes) -> Iterator[Samples]:
        pending, lanes.pending = lanes.pending, []
        if not pending:
            return
        paid = _Payments(*(np.concatenate(each, axis=-1) for each in zip(*pending, strict=True)))
        times = paid.clocks / self.problem.time_scale if self.problem.is_timed else None
        if self._wall_need == "parts":
            yield Samples("wall", paid.walks, paid.weights, None, times, paid.parts)
            return
        contacts = Contacts(paid.table, paid.walks, paid.parts)
        points, parts, normals = self._places(contacts, paid.slides)
        k = self.problem.relative_diffusivity(points)
        conormals = (k * self._walls.conormals(normals).T).T
        yield Samples("wall", paid.walks, paid.weights / k, points, times, parts, conormals)

    def source_samples(self, visits: Lanes) -> Samples:
        n = visits.n
        starts, walks = visits.position[:, :n].copy(), visits.walks[:n].copy()
        visits.walks[:n] = np.arange(n)  # The inner law may drop some.
        samples = self._inner.source_samples(visits)
        points = self._folded(starts, visits.position[:, :n], visits["gap"][:n])
        return samples._replace(walks=walks[samples.walks], points=points[samples.walks])

    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        for samples in self._inner.end_samples(ends):
            samples = _taken(samples, np.not_equal(samples.weights, 0))  # type: ignore[arg-type]
            if samples.points is not None and samples.parts is not None:
                points, parts = self._walls.onto_values(samples.points, samples.parts)
                samples = samples._replace(points=points, parts=parts)
                # A walk that `max_steps` ended beside a wall has no value to collect.
                samples = _taken(samples, ~self._walls.data.is_wall[parts])
            yield samples

    def largest_weight(self, radius: Floats) -> Floats:
        # Roulette can raise any weight again.
        return np.maximum(self._inner.largest_weight(radius), 2 * _ROULETTE_WEIGHT)

    def first_step(self, lanes: Lanes) -> FirstStep:
        """The factors keep the direction from before the reflection."""
        n, frame = lanes.n, self.geometry.frame
        every, gaps = lanes.position[:, :n].copy(), lanes["gap"][:n]
        rays, starts = _near_walls(lanes.position, n, lanes.radius, gaps)
        step = self._inner.first_step(lanes)
        lanes.walks[:n] = np.arange(n)
        # A slide would add an error of first order to the gradient.
        self._reflect(lanes, rays, starts, slide=False)
        rows, points = step.source.walks, step.source.points
        assert points is not None
        points = self._folded(every[:, rows], frame.to_lanes(points), gaps[rows])
        return step._replace(source=step.source._replace(points=points))

    def _reflect(self, lanes: Lanes, rays: Integers, starts: Floats, slide: bool) -> None:
        moves, walls = _moves(lanes.position, rays, starts), self._walls
        clocks = lanes["clock"] if self.problem.is_timed else lanes.scratch[:0]
        for count, contacts in enumerate(
            self._surface.reflect(starts, moves, lanes.position, rays)
        ):
            rays, parts = contacts.rays, contacts.parts
            slides, draws = uniform_pairs(lanes.words[rays], len(rays), FIRST_REFLECTION + count)
            if not slide:
                slides[:] = 1.0
            transfers = walls.data.constant_transfers[parts]
            if self._h_varies:
                times = clocks[rays] / self.problem.time_scale if len(clocks) else None
                points, on, _ = self._places(contacts, slides)
                k = self.problem.relative_diffusivity(points)
                transfers = walls.data.transfer(points, on, times) / k
            factors = walls.slope_factors(contacts.normals)
            paid = _absorb(
                rays, contacts.depths, factors, transfers, draws,
                lanes["weight"], lanes.shell, lanes.walks, clocks, self.problem.killing,
            )  # fmt: skip
            if self._wall_need != "nothing":
                table = contacts.table if self._wall_need == "points" else contacts.table[:0]
                lanes.pending.append(_Payments(table, parts, *paid, slides))

    def _places(self, contacts: Contacts, slides: Floats) -> _Places:
        """The feet on the wall of the points at these shares of the reflected moves."""
        n, normals = len(slides), contacts.normals
        feet = self._surface.fold(contacts.points, contacts.rests * slides)
        feet += normals * (contacts.depths * slides)
        points, parts = self.geometry.nearby(feet, n)
        found = self._surface.normals(lanes := self.geometry.frame.to_lanes(points), parts)
        # A foot that has slid past an edge is projected onto another wall, or onto the edge itself.
        lanes -= feet
        aside = _dots(lanes, lanes) * _LEAST_COSINE - _dots(lanes, found) ** 2
        is_astray = (_dots(found, normals) < _LEAST_COSINE) | (aside > self._walls.tolerance**2)
        if len(rows := np.flatnonzero(is_astray | ~self._walls.data.is_wall[parts])):
            points[rows] = self.geometry.frame.to_points(contacts.points[:, rows].copy(), len(rows))
            parts[rows], found[:, rows] = contacts.parts[rows], normals[:, rows]
        return _Places(points, parts, found)

    def _folded(self, starts: Floats, ends: Floats, gaps: Floats) -> Floats:
        """Users' points for the ends of moves, reflected where they may have crossed a wall."""
        ends = np.array(ends, order="C")
        moves = ends - starts
        rows = np.flatnonzero(_dots(moves, moves) > np.maximum(gaps, 0) ** 2)
        ends[:, rows] = self._surface.fold(starts.take(rows, axis=1), moves.take(rows, axis=1))
        return self.geometry.frame.to_points(ends, len(gaps))


def _dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("in,in->n", first, second)


def _taken(samples: Samples, rows: Booleans) -> Samples:
    return Samples._make([samples.field, *(x if x is None else x[rows] for x in samples[1:])])


@kernel
def _near_walls(position: Floats, n: int, radii: Floats, gaps: Floats) -> tuple[Integers, Floats]:
    """The lanes whose step may cross a wall, and their positions."""
    found, margins = np.empty(n, np.uint32), np.empty(n)
    for i in range(n):
        margins[i] = radii[i] * (1.0 - 1e-15)
    rays = found[: find_at_most(gaps, margins, n, found)].astype(np.int64)
    starts = np.empty((len(position), len(rays)))
    for axis in range(len(position)):
        for j in range(len(rays)):
            starts[axis, j] = position[axis, found[j]]
    return rays, starts


@kernel
def _moves(position: Floats, rays: Integers, starts: Floats) -> Floats:
    moves = np.empty(starts.shape)
    for axis in range(len(position)):
        for j in range(len(rays)):
            moves[axis, j] = position[axis, np.uint64(rays[j])] - starts[axis, j]
    return moves


@kernel
def _absorb(
    rays: Integers,
    depths: Floats,
    factors: Floats,
    transfers: Floats,
    draws: Floats,
    weights: Floats,
    shells: Floats,
    walks: Integers,
    clocks: Floats,
    killing: float,
) -> tuple[Integers, Floats, Floats]:
    """Lower the weights and play roulette. Gives each contact's walk, weight and clock."""
    n = len(rays)
    own_walks, paid, own_clocks = np.empty(n, np.uint32), np.empty(n), np.zeros(n)
    for j in range(n):
        lane, discount = np.uint64(rays[j]), 1.0
        if len(clocks):
            own_clocks[j] = clocks[lane]
            discount = np.exp(-killing * clocks[lane])
        length = factors[j] * depths[j]
        shared = weights[lane] / (1.0 + transfers[j] * length)
        own_walks[j], paid[j] = walks[lane], 2.0 * length * shared * discount
        weight = shared * (1.0 - transfers[j] * length)
        chance = abs(weight) * discount / (2.0 * _ROULETTE_WEIGHT)
        if chance < 0.5:
            weight = weight / chance if draws[j] < chance else 0.0
            if weight == 0.0:
                shells[lane] = np.inf
        weights[lane] = weight
    return own_walks, paid, own_clocks
