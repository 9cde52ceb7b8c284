"""Bounds on varying coefficients, from a survey: cell by cell up to 3-d, and one for all above."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._arguments import Floats, Integers, brief
from .._kernels import kernel
from ..domains import Domain
from ..geometry import Frame
from ..problems import refuse_jumps, unusual_points
from ._coefficients import WalkCoefficients

_N_POINTS = 4096
_N_NEAR_BOUNDARY = 1024
_N_CHORDS = 2048
_MOST_GRID_DIMENSIONS = 3
_FEWEST_CELLS = 2**12
_MOST_CELLS = 2**17
# A bound is this much above the largest value seen. Steps grow with its square.
_MARGIN = 1.08
# Each bound that a walk has broken also widens the margin of all by this factor.
_GROWTH = 1.05
# After so many, the survey has missed too much to be trusted locally; and then at all.
_MOST_LOCAL_RAISES = 8
_MOST_RAISES = 24
# Walks evaluate the coefficients at least about this often in crossing the domain.
_LEAST_LOOKS = 2.0
# A climb has so many starts for each size, each with so many trials a round, in so many rounds.
_CLIMBERS = 8
_TRIALS = 24
_ROUNDS = 10
# A small divergence is evaluated seldom enough to raise the largest Λ by at most about 3%.
_DIVERGENCE_WEIGHT = 64.0
_LEAST_SHARE = 1 / 32
# Steps shorter than this share of the domain would never cross it.
_SHORTEST_STEP = 1e-9


class BoundTooLowError(Exception):
    """A walk has met coefficients beyond their bound. Raise it there, and discard all the walks."""

    def __init__(self, point: Floats) -> None:
        super().__init__(point)
        self.point = point


class Cells(NamedTuple):
    """A grid of cubes in walk coordinates, as kernels take it.

    A row of `table` holds a radius, and then the rate Λ, G ≥ |∇log k| and
    F ≥ 2(|b| + |div b|/Λ)/k that are valid on a ball of that radius about any point of the cell.
    Only a `share` of the events evaluate div b, and they count it that much more.
    """

    corner: Floats
    per_length: float
    shape: Integers
    table: Floats
    share: float = 1.0

    def cell_of(self, lanes: Floats) -> Integers:
        offsets = (lanes[: len(self.shape)] - self.corner[:, None]) * self.per_length
        return np.ravel_multi_index(tuple(offsets.astype(np.intp)), self.shape, mode="clip")

    @property
    def packed(self) -> Floats:
        """All of it in one array, for `look_up_bounds`."""
        head = [len(self.shape), self.per_length]
        return np.concatenate([head, self.corner, self.shape, self.table.ravel(), [self.share]])


@kernel
def look_up_bounds(packed: Floats, state: Floats, dim: int, n: int, out: Floats) -> float:
    """Write each lane's row as a column, with a radius no larger than its own. Give the share."""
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
class Bounds:
    """The survey is made on first use, and depends on the problem alone."""

    coefficients: WalkCoefficients
    domain: Domain
    frame: Frame
    #: The bounds that these replace, and the point at which a walk broke them.
    broken: tuple[Bounds, Floats] | None = None

    def raised_at(self, point: Floats) -> Self:
        if self._n_raises == _MOST_RAISES:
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

    def steps_to_leave(self, points: Floats, depth: float) -> float:
        """Roughly the steps of a walk that nothing holds back, from a uniform sample."""
        _, advection, killing = self.coefficients.operator(points)
        noise = 3 * np.linalg.norm(advection.std(axis=1)) / np.sqrt(len(points))
        through = 4 * (np.linalg.norm(advection.mean(axis=1)) - noise) / self._box[1].max()
        rate = max(self.domain.dim / depth**2, through, killing.mean() / 6)
        rows = self.cells.table[self.cells.cell_of(self.frame.to_lanes(points))]
        return float(self.domain.dim * np.mean(0.5 / _mean_square(rows.T)) / rate)

    @cached_property
    def cells(self) -> Cells:
        from scipy.ndimage import distance_transform_edt, maximum_filter

        (points, sizes) = self._survey
        raises = self._n_raises
        grid = self._grid(sizes, local=raises <= _MOST_LOCAL_RAISES)
        maxima = np.zeros((4, grid.shape.prod()))
        index = grid.cell_of(self.frame.to_lanes(points))
        for row, values in zip(maxima, sizes * (_MARGIN * _GROWTH**raises), strict=True):
            np.maximum.at(row, index, values)
        # A cell in which no point was surveyed is like the nearest in which one was.
        is_empty = np.bincount(index, minlength=maxima.shape[1]).reshape(grid.shape) == 0
        nearest = distance_transform_edt(is_empty, return_distances=False, return_indices=True)
        maxima = maxima[:, np.ravel_multi_index(tuple(nearest), grid.shape).ravel()]
        everywhere = maxima.max(axis=1, keepdims=True)
        rate = _table(everywhere, np.inf, self._floors)[1, 0]
        share = float(np.clip(_DIVERGENCE_WEIGHT * everywhere[2, 0] / rate**2, _LEAST_SHARE, 1.0))
        maxima[2] /= share
        best = _table(maxima.max(axis=1, keepdims=True), np.inf, self._floors)
        best = np.repeat(best, maxima.shape[1], axis=1)
        for power in range(int(grid.shape.max()).bit_length() - 2):
            # One cell more than the ball meets, as a cell's few points miss its extremes.
            window = [1] + [2 * 2**power + 3] * len(grid.shape)
            near = maximum_filter(maxima.reshape(4, *grid.shape), window, mode="nearest")
            other = _table(near.reshape(4, -1), 2**power / grid.per_length, self._floors)
            best = np.where(_mean_square(other) > _mean_square(best), other, best)
        return grid._replace(table=np.ascontiguousarray(best.T), share=share)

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
        rate = _LEAST_LOOKS / self._box[1].max()
        (k, b, _) = self.coefficients.given
        small = 1e-3 * rate
        return np.array([[small * (k is not None)], [small * (b is not None)], [0], [rate**2 / 2]])

    def _grid(self, sizes: Floats, local: bool = True) -> Cells:
        """Empty cells, as small as the shortest steps if there are not too many."""
        corner, sides = self._box
        if self.domain.dim > _MOST_GRID_DIMENSIONS or not local:
            return Cells(corner[:1], 0.0, np.ones(1, np.int64), np.empty((0, 4)))

        def count(per_length: float) -> float:
            return float(np.ceil(sides * per_length).prod())

        rate = float(_table(sizes, np.inf, self._floors)[1].max())
        per_length = 1 / sides.max()
        while count(1.1 * per_length) < (_MOST_CELLS if per_length < rate else _FEWEST_CELLS):
            per_length *= 1.1
        shape = np.ceil(sides * per_length).astype(np.int64)
        return Cells(corner, float(per_length), shape, np.empty((0, 4)))

    @cached_property
    def _survey(self) -> tuple[Floats, Floats]:
        """Interior points, and the coefficients' sizes at them."""
        domain = self.domain
        rng = np.random.default_rng(self._n_raises)
        if self.broken is not None:
            before, point = self.broken
            starts = np.repeat(point[None], _CLIMBERS, axis=0)
            found = self._climb(*self._look(starts), rng)
            return _joined(before._survey, self._checked(found, found[0]))
        points = domain.sample(_N_POINTS, rng)
        edge = np.vstack([domain.landmarks(rng)[0], domain.draw_boundary(256, rng)[0]])
        self.coefficients.diffusivity(edge)  # It must be positive there too.
        some = points[:_N_NEAR_BOUNDARY]
        near = some + 0.999 * (domain.closest_points(some)[0] - some)
        seen = self._look(np.vstack([points, near[domain.signed_distance_bound(near) > 0]]))
        suspects = [self._climb(*seen, rng)]
        for formula in self.coefficients.given.formulas:
            if len(unusual := unusual_points(formula, domain, seen[0])):
                suspects += [found := self._look(unusual), self._climb(*found, rng)]
        peaks = _joined(*suspects)
        seen = self._checked(_joined(seen, peaks), np.vstack([points[:_N_CHORDS], peaks[0]]))
        if len((grid := self._grid(seen[1])).shape) < domain.dim:
            return seen
        places = np.indices(grid.shape.tolist()).reshape(domain.dim, -1)
        lanes = grid.corner[:, None] + (places + rng.random(places.shape)) / grid.per_length
        centres = self.frame.to_points(lanes, lanes.shape[1])
        if len(inside := centres[domain.signed_distance_bound(centres) > 0]):
            more = self._look(inside)
            peaks = self._climb(*more, rng)
            seen = _joined(seen, self._checked(_joined(more, peaks), peaks[0]))
        return seen

    def _look(self, points: Floats) -> tuple[Floats, Floats]:
        return points, self.coefficients.sizes(points)

    def _climb(
        self, points: Floats, sizes: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """A random search from each size's largest values, in ever shorter moves."""
        kinds = [kind for kind in range(4) if sizes[kind].max() > 0] or [0]
        tops = [np.argsort(-sizes[kind], kind="stable")[:_CLIMBERS] for kind in kinds]
        kind_of = np.repeat(kinds, len(tops[0]))
        rows = np.concatenate(tops)
        points = points[rows]
        sizes = sizes[:, rows]
        everyone = np.arange(len(rows))
        reach = np.ptp(self.domain.bounds, axis=0) / (16 * np.sqrt(self.domain.dim))
        for round_ in range(_ROUNDS):
            # Half of the trials are far shorter, for a feature that is narrow.
            shares = np.minimum(10 ** rng.uniform(-5, 5, (_TRIALS, len(rows), 1)), 1.0)
            moves = rng.normal(size=(_TRIALS, *points.shape)) * shares * reach * 0.5**round_
            trials = (points + moves).reshape(-1, self.domain.dim)
            outside = self.domain.signed_distance_bound(trials) <= 0
            trials[outside] = np.tile(points, (_TRIALS, 1))[outside]
            found = self.coefficients.sizes(trials)
            scores = found.reshape(4, _TRIALS, -1)[kind_of, :, everyone]
            is_better = scores.max(axis=1) > sizes[kind_of, everyone]
            best = (scores.argmax(axis=1) * len(rows) + everyone)[is_better]
            points[is_better] = trials[best]
            sizes[:, is_better] = found[:, best]
        return points, sizes

    def _checked(self, seen: tuple[Floats, Floats], suspects: Floats) -> tuple[Floats, Floats]:
        refuse_jumps(self.coefficients.given, self.domain, suspects)
        rates = _table(np.minimum(seen[1], 1e100), np.inf, self._floors)[1]
        if not rates.max() * self._box[1].max() * _SHORTEST_STEP < 1:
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
    """The columns of `Cells.table`, with the least Λ that keeps the step's density positive."""
    steepness, speed, divergence, killing = np.maximum(sizes, floors)
    half = steepness / 2 + speed
    rate = half + np.sqrt(half**2 + 2 * (divergence + killing))
    return np.array([np.full(len(rate), radius), rate, steepness, 2 * (speed + divergence / rate)])


def _mean_square(table: Floats) -> Floats:
    """About that of a step's length, for each time that the coefficients are evaluated."""
    radius, rate, steepness, flow = table
    return 1 / ((1 / radius + rate) ** 2 * (1 + flow / (rate - steepness)))
