"""Varying coefficients as a walk sees them, and the majorants that its thinning needs.

The majorants come from a survey of the coefficients: cell by cell up to 3-d, so that a steep spot
slows only the walks near it, and one for the whole domain above that. No survey is a proof, so each
step checks them. A walk that breaks one raises `BoundTooLowError`, and all walks start again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from .._arguments import Booleans, Floats, Integers, brief
from .._kernels import kernel
from ..domains import Domain, Frame, Geometry
from ..formulas import Program
from ..problems import Features, VaryingCoefficients, refuse_jumps
from ..search import Probes, maximise, random_steps

# The nominal operations, for each coordinate, of calling the functions for one event.
_FUNCTION_COST = 50.0


class LocalOperator(NamedTuple):
    """At n points, the equation is k (½Δu + advection·∇u − killing u) + f = 0, in walk time."""

    diffusivity: Floats
    advection: Floats  # (d, n)
    killing: Floats


class WalkCoefficients:
    """k, b and r of ½∇·(k∇u) + b·∇u − ru, at users' points. Directions are in walk coordinates."""

    def __init__(self, given: VaryingCoefficients, geometry: Geometry, time_scale: float) -> None:
        self.given = given
        self._geometry = geometry
        self._time_scale = time_scale
        self._frame = geometry.frame
        self._least_stretch = float(np.linalg.norm(self._frame.matrix, -2))

    @cached_property
    def program(self) -> Program | None:
        """`along` for compiled code, at walk coordinates, if there are only formulas."""
        return self.given.along_ray(self._frame.origin, self._frame.matrix, self._time_scale)

    @property
    def cost(self) -> float:
        """The nominal operations of `along` for one point."""
        if self.program is None:
            return _FUNCTION_COST * len(self._frame.origin)
        return self.program.cost

    def diffusivity(self, points: Floats) -> Floats:
        field = self.given.diffusivity
        return np.ones(len(points)) if field is None else field(points)

    def operator(self, points: Floats) -> LocalOperator:
        _, drift, killing = self.given
        k, steepness = self._with_log_gradient(points)
        advection = steepness / 2
        scale = 1 / (self._time_scale * k)
        if drift is not None:
            advection += self._mapped(self._frame.inverse, drift(points)) * scale
        return LocalOperator(k, advection, (0.0 if killing is None else killing(points)) * scale)

    def along(self, lanes: Floats, directions: Floats, counted: Booleans) -> Floats:
        """Rows of ξ·∇log k, ξ·b/k, div b/k where it is counted, and r/k, at walk coordinates."""
        diffusivity, drift, killing = self.given
        rows = np.zeros((4, len(counted)))
        points = self._frame.to_points(lanes, len(counted))
        if drift is not None:
            vectors = self._mapped(self._frame.inverse, drift(points))
            np.einsum("in,in->n", directions, vectors, out=rows[1])
            some = np.flatnonzero(counted)
            if len(some):
                room = self._least_stretch * self._room(lanes.take(some, axis=1))
                rows[2, some] = drift.divergence(points[some], room)
        if killing is not None:
            rows[3] = killing(points)
        rows[1:] /= self._time_scale
        if diffusivity is not None:
            headings = self._mapped(self._frame.matrix, directions)
            k, rows[0] = diffusivity.with_slope(points, headings, self._room(lanes))
            rows /= k
        return rows

    def sizes(self, points: Floats) -> Floats:
        """|∇log k|, |b|/k, |div b|/k and r/k, of shape (4, n)."""
        _, drift, killing = self.given
        k, steepness = self._with_log_gradient(points)
        sizes = np.zeros((4, len(points)))
        with np.errstate(over="ignore"):
            sizes[0] = np.linalg.norm(steepness, axis=0)
            if drift is not None:
                sizes[1] = np.linalg.norm(self._mapped(self._frame.inverse, drift(points)), axis=0)
                room = self._least_stretch * self._room(self._frame.to_lanes(points))
                sizes[2] = np.abs(drift.divergence(points, room))
            if killing is not None:
                sizes[3] = killing(points)
            sizes[1:] /= self._time_scale * k
        return sizes

    def _with_log_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        if self.given.diffusivity is None:
            return np.ones(len(points)), np.zeros(points.T.shape)
        k, gradients = self.given.diffusivity.with_gradient(points)
        return k, self._mapped(self._frame.matrix, gradients / k)

    def _room(self, lanes: Floats) -> Floats:
        room = np.empty(lanes.shape[1])
        self._geometry.clearance(lanes, len(room), room)
        return room

    def _mapped(self, matrix: Floats, vectors: Floats) -> Floats:
        return vectors if self._frame.is_isotropic else np.einsum("ij,jn->in", matrix, vectors)


@dataclass(frozen=True)
class MajorantTuning:
    """The tuned numbers of the survey."""

    #: Uniform points; those of them that are also moved to the boundary; and those that start
    #: chords, along which jumps are sought.
    n_points: int = 4096
    n_near_boundary: int = 1024
    n_chords: int = 2048
    #: The starts of a climb for each size, their trials in a round, and the rounds.
    n_climbers: int = 8
    n_trials: int = 24
    n_rounds: int = 10
    #: They find a layer that is a millionth as thick as a cell.
    n_bisections: int = 24
    #: The grid has about the fewest cells, or more if that makes them as small as the steps.
    most_grid_dimensions: int = 3
    fewest_cells: int = 2**12
    most_cells: int = 2**17
    #: A majorant is this much above the largest value seen. Steps grow with its square.
    margin: float = 1.08
    #: Each majorant that a walk has broken also widens the margin of all by this factor.
    growth: float = 1.05
    #: After so many, the survey has missed too much to be trusted locally; and then at all.
    most_local_raises: int = 8
    most_raises: int = 24
    #: Walks evaluate the coefficients at least about this often in crossing the domain.
    least_looks: float = 2.0
    #: A small divergence is evaluated seldom enough to raise the largest Λ by at most about 3%.
    divergence_weight: float = 64.0
    least_chance: float = 1 / 32
    #: Steps shorter than this fraction of the domain would never cross it.
    shortest_step: float = 1e-9


class BoundTooLowError(Exception):
    """A walk has met coefficients beyond their bound. Raise it there, and discard all the walks."""

    def __init__(self, point: Floats) -> None:
        super().__init__(point)
        self.point = point


class MajorantGrid(NamedTuple):
    """A grid of cubes in walk coordinates, as kernels take it.

    A row of `table` holds a radius, and then the rate Λ, G ≥ |∇log k| and
    F ≥ 2(|b| + |div b|/Λ)/k that are valid on a ball of that radius about any point of the cell.
    An event evaluates div b only with some `chance`, and counts it that much more.
    """

    corner: Floats
    per_length: float
    shape: Integers
    table: Floats
    chance: float = 1.0

    def cell_of(self, lanes: Floats) -> Integers:
        offsets = (lanes[: len(self.shape)] - self.corner[:, None]) * self.per_length
        return np.ravel_multi_index(tuple(offsets.astype(np.intp)), self.shape, mode="clip")

    @property
    def packed(self) -> Floats:
        """All of it in one array, for `look_up_majorants`."""
        head = [len(self.shape), self.per_length]
        return np.concatenate([head, self.corner, self.shape, self.table.ravel(), [self.chance]])


@kernel
def look_up_majorants(packed: Floats, state: Floats, dim: int, n: int, out: Floats) -> float:
    """Write each lane's row as a column, with a radius no larger than its own. Give the chance."""
    n_axes = int(packed[0])
    per_length = packed[1]
    cells = np.zeros(n)
    for axis in range(n_axes):
        x = state[axis]
        corner = packed[2 + axis]
        count = packed[2 + n_axes + axis]
        for i in range(n):
            place = min(max(np.floor((x[i] - corner) * per_length), 0.0), count - 1.0)
            cells[i] = cells[i] * count + place
    table = packed[2 + 2 * n_axes :]
    for i in range(n):
        first = np.uint64(4 * int(cells[i]))
        out[0, i] = min(table[first], state[dim, i])
        for column in range(1, 4):
            out[column, i] = table[first + np.uint64(column)]
    return packed[-1]


@dataclass(frozen=True, eq=False)
class Majorants:
    """The survey is made on first use, and depends on the problem alone."""

    coefficients: WalkCoefficients
    domain: Domain
    frame: Frame
    features: Features
    tuning: MajorantTuning = MajorantTuning()
    #: The majorants that these replace, and the point at which a walk broke them.
    broken: tuple[Majorants, Floats] | None = None

    def raised_at(self, point: Floats) -> Self:
        if self._n_raises == self.tuning.most_raises:
            raise ValueError(self._unbounded(point))
        return replace(self, broken=(self, point))

    @property
    def largest_rate(self) -> float:
        return float(self.cells.table[:, 1].max())

    @property
    def typical_rate(self) -> float:
        return float(np.median(self.cells.table[:, 1]))

    def rates_at(self, points: Floats) -> Floats:
        """Λ at users' points."""
        return self.cells.table[self.cells.cell_of(self.frame.to_lanes(points)), 1]

    def steps_to_leave(self, points: Floats, room: Floats) -> float:
        """Roughly the steps of a walk that nothing holds back: its time over a step's.

        `points` are uniform, and walks visit each in proportion to its `room` from where they end.
        """
        dim = self.domain.dim
        k, advection, killing = self.coefficients.operator(points)
        noise = 3 * np.linalg.norm(advection.std(axis=1)) / np.sqrt(len(points))
        through = 4 * (np.linalg.norm(advection.mean(axis=1)) - noise) / self._box[1].max()
        rate = max(dim / room.max() ** 2, through, killing.mean() / 6)
        rows = self.cells.table[self.cells.cell_of(self.frame.to_lanes(points))]
        # The steps are blind to the size of k, so walks linger where it is large.
        stays = k / np.exp(np.log(k).mean())
        return float(dim * np.average(0.5 * stays / _mean_square(rows.T), weights=room) / rate)

    @cached_property
    def cells(self) -> MajorantGrid:
        from scipy.ndimage import distance_transform_edt, maximum_filter

        points, sizes = self._survey
        raises = self._n_raises
        grid = self._grid(sizes, local=raises <= self.tuning.most_local_raises)
        maxima = np.zeros((4, grid.shape.prod()))
        index = grid.cell_of(self.frame.to_lanes(points))
        for row, values in zip(
            maxima, sizes * (self.tuning.margin * self.tuning.growth**raises), strict=True
        ):
            np.maximum.at(row, index, values)
        # A cell in which no point was surveyed is like the nearest in which one was.
        is_empty = np.bincount(index, minlength=maxima.shape[1]).reshape(grid.shape) == 0
        nearest = distance_transform_edt(is_empty, return_distances=False, return_indices=True)
        maxima = maxima[:, np.ravel_multi_index(tuple(nearest), grid.shape).ravel()]
        everywhere = maxima.max(axis=1, keepdims=True)
        rate = _table(everywhere, np.inf, self._floors)[1, 0]
        chance = float(
            np.clip(
                self.tuning.divergence_weight * everywhere[2, 0] / rate**2,
                self.tuning.least_chance,
                1.0,
            )
        )
        maxima[2] /= chance
        best = _table(maxima.max(axis=1, keepdims=True), np.inf, self._floors)
        best = np.repeat(best, maxima.shape[1], axis=1)
        for power in range(int(grid.shape.max()).bit_length() - 2):
            # One cell more than the ball meets, as a cell's few points miss its extremes.
            window = [1] + [2 * 2**power + 3] * len(grid.shape)
            near = maximum_filter(maxima.reshape(4, *grid.shape), window, mode="nearest")
            other = _table(near.reshape(4, -1), 2**power / grid.per_length, self._floors)
            best = np.where(_mean_square(other) > _mean_square(best), other, best)
        return grid._replace(table=np.ascontiguousarray(best.T), chance=chance)

    @property
    def _n_raises(self) -> int:
        return 0 if self.broken is None else 1 + self.broken[0]._n_raises

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        """The lowest corner and the sides of a box around the domain, in walk coordinates."""
        sides = np.abs(self.frame.inverse) @ np.ptp(self.domain.bounds, axis=0)
        return self.frame.to_lanes(self.domain.bounds.mean(axis=0)[None])[:, 0] - sides / 2, sides

    @property
    def _floors(self) -> Floats:
        """The least bounds: above rounding, and such that no part of the domain goes unseen."""
        rate = self.tuning.least_looks / self._box[1].max()
        k, b, _ = self.coefficients.given
        small = 1e-3 * rate
        floors = [0.0 if k is None else small, 0.0 if b is None else small, 0.0, rate**2 / 2]
        return np.array(floors)[:, None]

    def _grid(self, sizes: Floats, local: bool = True) -> MajorantGrid:
        """Empty cells, as small as the shortest steps if there are not too many."""
        corner, sides = self._box
        if self.domain.dim > self.tuning.most_grid_dimensions or not local:
            return MajorantGrid(corner[:1], 0.0, np.ones(1, np.int64), np.empty((0, 4)))

        def count(per_length: float) -> float:
            return float(np.ceil(sides * per_length).prod())

        rate = float(_table(sizes, np.inf, self._floors)[1].max())
        per_length = 1 / sides.max()
        while count(1.1 * per_length) < (
            self.tuning.most_cells if per_length < rate else self.tuning.fewest_cells
        ):
            per_length *= 1.1
        shape = np.ceil(sides * per_length).astype(np.int64)
        return MajorantGrid(corner, float(per_length), shape, np.empty((0, 4)))

    @cached_property
    def _survey(self) -> tuple[Floats, Floats]:
        """Interior points, and the coefficients' sizes at them."""
        domain = self.domain
        rng = np.random.default_rng(self._n_raises)
        if self.broken is not None:
            before, point = self.broken
            starts = np.repeat(point[None], self.tuning.n_climbers, axis=0)
            found = self._climb(*self._look(starts), rng)
            return _joined(before._survey, self._checked(found, found[0]))
        points = domain.sample(self.tuning.n_points, rng)
        # It must be positive on the boundary too.
        self.coefficients.diffusivity(domain.probe_boundary(256, rng).points)
        some = points[: self.tuning.n_near_boundary]
        near = some + 0.999 * (domain.closest_points(some)[0] - some)
        seen = self._look(np.vstack([points, near[domain.signed_distance_bound(near) > 0]]))
        suspects = [self._climb(*seen, rng)]
        for name in ("diffusivity", "drift", "killing"):
            for peak in self.features.peaks(name):
                found = self._look(np.vstack([peak.point, peak.sample.points[:, :-1]]))
                suspects += [found, self._climb(*found, rng)]
        peaks = _joined(*suspects)
        seen = self._checked(
            _joined(seen, peaks), np.vstack([points[: self.tuning.n_chords], peaks[0]])
        )
        grid = self._grid(seen[1])
        if len(grid.shape) < domain.dim:
            return seen
        places = np.indices(grid.shape.tolist()).reshape(domain.dim, -1)
        lanes = grid.corner[:, None] + (places + rng.random(places.shape)) / grid.per_length
        in_cells = self.frame.to_points(lanes, lanes.shape[1])
        is_inside = domain.signed_distance_bound(in_cells) > 0
        if not is_inside.any():
            return seen
        more = self._look(in_cells[is_inside])
        numbers = np.where(is_inside, np.cumsum(is_inside) - 1, -1).reshape(grid.shape)
        more = _joined(more, self._layers(*more, numbers))
        peaks = self._climb(*more, rng)
        return _joined(seen, self._checked(_joined(more, peaks), peaks[0]))

    def _layers(self, points: Floats, sizes: Floats, numbers: Integers) -> tuple[Floats, Floats]:
        """The steepest places between neighbouring cells, where k changes faster than either saw.

        `numbers` gives each cell's row of `points`, or −1. A thin layer of k passes between the
        points of most of the cells that it crosses, and walks would break their majorants in turn.
        """
        layers = [np.moveaxis(numbers, axis, 0) for axis in range(numbers.ndim)]
        pairs = np.hstack([[each[:-1].ravel(), each[1:].ravel()] for each in layers])
        pairs = pairs[:, pairs.min(axis=0) >= 0]
        logs = np.log(self.coefficients.diffusivity(points))[pairs]
        lengths = np.linalg.norm(np.ptp(self.frame.to_lanes(points)[:, pairs], axis=1), axis=0)
        is_steep = np.ptp(logs, axis=0) > 1e-9 + lengths * sizes[0, pairs].max(axis=0)
        ends = points[pairs[:, is_steep]]
        logs = logs[:, is_steep]
        for _ in range(self.tuning.n_bisections if is_steep.any() else 0):
            middles = ends.mean(axis=0)
            rows = np.flatnonzero(self.domain.signed_distance_bound(middles) > 0)
            found = np.log(self.coefficients.diffusivity(middles[rows]))
            nearer = np.abs(logs[:, rows] - found).argmin(axis=0)
            ends[nearer, rows] = middles[rows]
            logs[nearer, rows] = found
        return self._look(np.vstack([points[:1], ends[0]]))

    def _look(self, points: Floats) -> tuple[Floats, Floats]:
        return points, self.coefficients.sizes(points)

    def _climb(
        self, points: Floats, sizes: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Where a random search from each size's largest values leads."""
        tuning = self.tuning
        propose = random_steps(np.ptp(self.domain.bounds, axis=0) / 16, shortest=1e-5)
        found = [points[:1]]
        for kind in np.flatnonzero(sizes.max(axis=1) > 0):
            tops = np.argsort(-sizes[kind], kind="stable")[: tuning.n_climbers]
            starts = Probes(points[tops], sizes[kind, tops])
            probe = partial(self._size_inside, int(kind))
            found.append(
                maximise(probe, starts, propose, rng, tuning.n_rounds, tuning.n_trials).points
            )
        return self._look(np.vstack(found))

    def _size_inside(self, kind: int, points: Floats) -> Probes:
        values = np.full(len(points), np.nan)
        is_inside = self.domain.signed_distance_bound(points) > 0
        if is_inside.any():
            values[is_inside] = self.coefficients.sizes(points[is_inside])[kind]
        return Probes(points, values)

    def _checked(self, seen: tuple[Floats, Floats], suspects: Floats) -> tuple[Floats, Floats]:
        refuse_jumps(self.coefficients.given, self.domain, suspects)
        rates = _table(np.minimum(seen[1], 1e100), np.inf, self._floors)[1]
        if not rates.max() * self._box[1].max() * self.tuning.shortest_step < 1:
            raise ValueError(self._unbounded(seen[0][np.argmax(rates)]))
        return seen

    def _unbounded(self, point: Floats) -> str:
        return (
            f"No bound was found for the {self.coefficients.given.names} near the point "
            f"{brief(point)}. Walks need |∇K|/K, and the drift, its divergence and the killing "
            "over K, to be bounded. Smooth or cap what is singular there."
        )


def _joined(*surveys: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    return np.vstack([points for points, _ in surveys]), np.hstack([sizes for _, sizes in surveys])


def _table(sizes: Floats, radius: float, floors: Floats) -> Floats:
    """The columns of a grid's table, with the least Λ that keeps the step's density positive."""
    steepness, speed, divergence, killing = np.maximum(sizes, floors)
    half = steepness / 2 + speed
    rate = half + np.sqrt(half**2 + 2 * (divergence + killing))
    return np.array([np.full(len(rate), radius), rate, steepness, 2 * (speed + divergence / rate)])


def _mean_square(table: Floats) -> Floats:
    """About that of a step's length, for each time that the coefficients are evaluated."""
    radius, rate, steepness, flow = table
    return 1 / ((1 / radius + rate) ** 2 * (1 + flow / (rate - steepness)))
