"""Adaptive stratified sampling on charts: an unbiased integral with an honest standard error.

The unit cubes are cut into cells. Each cell gets fresh pairs of points that mirror each other in
its centre, so the error of n points in k dimensions falls like n^(-1/2 - 2/k) for a smooth
integrand (S. Haber, "A modified Monte-Carlo quadrature II", Math. Comp. 21, 1967).

Cells are probed at their centres, faces and corners, and halved where the probes bend most. A
sample variance says nothing of what no sample hit, so three things guard against jumps:

- Cells are graded towards *spots*: a cell of radius r at a distance d from a spot of size s is
  halved until r <= sqrt(d² + s²) / `grading`. Spots come from the caller, from the charts, and
  from any sample that its cell's probes do not explain.
- A cell whose probes see a jump is a spot for its neighbours. So the refinement follows the jump
  across cells and charts, and no corner of a footprint hides between a large cell's probes.
- A cell's variance is at least what its probes imply, even if its few samples all agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ._charts import ChartImages, Charts, Spots
from ._simplices import lengths

#: A function of users' points and their part indices.
Integrand: TypeAlias = Callable[[Floats, Integers], Floats]

# Cells are split in up to this many dimensions: beyond, halving them gains too little.
_MOST_SPLIT_DIM = 3
# A narrower cell is lost in the rounding of its centre.
_NARROWEST = 1e-13
_POINTS_IN_A_BLOCK = 2**15


@dataclass(frozen=True)
class CubatureRule:
    """The tuned numbers of `Cubature`."""

    # No cell has more than this fraction of the measure, as a feature may slip between probes.
    coarsest: float = 1 / 256
    # Nor has any more than this many times the mean, so the largest shrink as the cells grow many.
    most_unevenness: float = 8.0
    # This fraction of the cells is kept for what following the jumps uncovers.
    reserve: float = 1 / 8
    # Two pairs give a variance, and a third steadies it.
    fewest_pairs: int = 3
    # Each round halves the cells whose error is at least this fraction of the largest.
    split_fraction: float = 1 / 16
    most_rounds: int = 200
    # How far probes are from a cell's centre, in widths. For an integral no jump may hide beyond
    # them. A density may be infinite on the faces.
    integral_probe: float = 0.5 - 1e-9
    density_probe: float = 0.49
    # The probes round a spot are then a third of its size apart, which allows for a rough size.
    grading: float = 1.5
    spot_fraction: float = 0.5
    # Cells beside a jump are at most about this many times as large as those on it.
    jump_ratio: float = 4.0
    # They are also no larger than a spot's size plus this times their distance from it. So a strip
    # is followed from one spot for some hundreds of its widths.
    strip_slope: float = 0.01
    # Jumps may double the cells, by up to this many, which resolves a footprint to about 1e-3.
    jump_cells: int = 4096
    # One grading adds at most this many cells, coarsest first.
    most_graded: int = 60_000
    # The least standard deviation of a pair's mean, over the range of that mean among the probes.
    # The true ratio is 0.15 to 0.3 for quadratics, and up to 0.5 across a jump.
    smooth_scatter: float = 0.12
    jump_scatter: float = 0.25
    # Cells with under this fraction of the largest range are not followed as jumps or surprises.
    negligible: float = 1e-3
    # At most this many unexplained samples of a stage become spots, of this fraction of their
    # cells' radii. Samples seldom hit a smaller feature.
    most_surprises: int = 32
    surprise_size: float = 1e-3
    # This fraction of a density is spread by measure, for what the probes miss.
    even_fraction: float = 0.1


@dataclass(frozen=True, eq=False)
class Cells(Record):
    """Boxes in the unit cubes of some charts."""

    charts: Integers
    centres: Floats
    widths: Floats

    @property
    def sizes(self) -> Floats:
        return self.widths.prod(axis=1)

    def halves(self, axes: Integers) -> Cells:
        shifts = self.widths * np.eye(self.widths.shape[1])[axes] / 4
        lower = Cells(self.charts, self.centres - shifts, self.widths - 2 * shifts)
        return Cells.joined(lower, lower.replace(centres=self.centres + shifts))


@dataclass(frozen=True, eq=False)
class _ProbedCells(Record):
    """Cells, and what their probes show of the integrand times the cell's measure."""

    cells: Cells
    means: Floats
    errors: Floats  # What halving along each axis would mend.
    ranges: Floats  # Of the means of mirrored probes. It is 0 for a linear integrand.
    has_jump: Booleans


class Cubature:
    """An integrand on charts, and cells that grow finer where it needs them.

    `spots` mark the integrand's narrow features. Cells are split in up to three dimensions.
    """

    def __init__(
        self,
        charts: Charts,
        integrand: Integrand,
        rng: np.random.Generator,
        spots: Spots | None = None,
        rule: CubatureRule | None = None,
    ) -> None:
        self._charts = charts
        self._integrand = integrand
        self._rng = rng
        self._rule = rule or CubatureRule()
        self._probe = self._rule.integral_probe
        self._can_split = charts.dim <= _MOST_SPLIT_DIM
        shape = len(charts.measures), charts.dim
        self._cells = Cells(np.arange(shape[0]), np.full(shape, 0.5), np.ones(shape))
        self._spots = [
            charts.shadows(each.replace(sizes=self._rule.spot_fraction * each.sizes))
            for each in (spots, charts.spots)
            if each is not None and len(each) and self._can_split
        ]

    def integral(self, tolerance: float, most_points: float) -> tuple[float, float]:
        """The integral and its standard error, within the tolerance if so many points allow it."""
        rule = self._rule
        probed = self._start(rule.integral_probe)
        n_points = round(4 * rule.fewest_pairs / rule.coarsest)
        while True:
            probed = self._refined(probed, n_points // (2 * rule.fewest_pairs))
            n, k = probed.cells.widths.shape
            pairs = max(n_points // (2 * n), rule.fewest_pairs)
            offsets = self._rng.random((pairs, n, k)) - 0.5
            means = (self._values(probed.cells, offsets) + self._values(probed.cells, -offsets)) / 2
            rounding = 4 * np.finfo(np.float64).eps * np.abs(means).sum() / pairs
            error = math.hypot(math.sqrt(self._variances(probed, means).sum() / pairs), rounding)
            is_met = error <= max(tolerance, 2 * rounding)
            # Four times the points, or twice if a smooth integrand would need no more.
            is_close = self._can_split and error < tolerance * 2 ** (0.5 + 2 / k) / 1.2
            n_points = 2 * pairs * n * (2 if is_close else 4)
            if is_met or n_points > most_points:
                return float(means.sum() / pairs), error
            surprises = self._surprises(probed, offsets, means)
            if surprises is not None:
                probed = _ProbedCells.joined(*self._graded(probed, surprises))

    def density(self, n_cells: int) -> Density | None:
        """Points drawn roughly in proportion to the integrand, or None if that seems to be 0."""
        probed = self._refined(self._start(self._rule.density_probe), n_cells)
        cells = probed.cells
        offsets = self._rng.random((max(n_cells // len(cells), 4), *cells.widths.shape)) - 0.5
        masses = probed.means + self._values(cells, offsets).mean(axis=0)
        if not masses.any():
            return None
        even = self._measures(cells)
        chances = masses / masses.sum() + self._rule.even_fraction * even / even.sum()
        return Density(self._charts, cells, chances / chances.sum())

    def _variances(self, probed: _ProbedCells, means: Floats) -> Floats:
        """That of a pair's mean in each cell: by the samples, or by the probes if that is more."""
        measures = self._measures(probed.cells)
        # A probe beside a singularity exceeds every sample, and is no guide to their scatter.
        highest = (np.abs(means).max(axis=0) / np.maximum(measures, 1e-300)).max()
        ranges = np.minimum(probed.ranges, 2 * highest * measures)
        ratios = np.where(probed.has_jump, self._rule.jump_scatter, self._rule.smooth_scatter)
        return np.maximum(means.var(axis=0, ddof=1), (ratios * ranges) ** 2)

    def _start(self, probe: float) -> _ProbedCells:
        self._probe = probe
        probed = self._probed(self._cells)
        for spots in self._spots:
            probed = _ProbedCells.joined(*self._graded(probed, spots))
        return probed

    def _refined(self, probed: _ProbedCells, n_cells: int) -> _ProbedCells:
        """About `n_cells` cells, or more if jumps need them."""
        if not self._can_split:
            return probed
        most = self._charts.measures.sum() * min(
            self._rule.most_unevenness / n_cells, self._rule.coarsest
        )

        def widest_if_large(cells: Cells) -> Integers:
            return np.where(self._measures(cells) > most, cells.widths.argmax(axis=1), -1)

        probed = _ProbedCells.joined(*self._subdivided(probed, widest_if_large, math.inf))
        squares = probed.ranges**2
        # Where jumps make most of the variance they get cells, even if charts outnumber `n_cells`.
        if squares[probed.has_jump].sum() > squares.sum() / 2:
            n_cells = max(n_cells, len(probed) + min(len(probed), self._rule.jump_cells))
        reserve = int(self._rule.reserve * n_cells)
        probed = self._along_jumps(self._split_worst(probed, n_cells - reserve))
        probed = self._split_worst(probed, len(probed) + reserve)
        self._cells = probed.cells
        return probed

    def _split_worst(self, probed: _ProbedCells, n_cells: int) -> _ProbedCells:
        for _ in range(self._rule.most_rounds):
            worst = probed.errors.max(axis=1)
            rows = np.flatnonzero(worst > self._rule.split_fraction * worst.max())
            rows = rows[np.argsort(-worst[rows], kind="stable")][: max(n_cells - len(worst), 0)]
            if not len(rows):
                break
            halves = probed.cells.take(rows).halves(probed.errors[rows].argmax(axis=1))
            kept = probed.take(np.delete(np.arange(len(worst)), rows))
            probed = _ProbedCells.joined(kept, self._probed(halves))
        return probed

    def _along_jumps(self, probed: _ProbedCells) -> _ProbedCells:
        """Grade towards the cells that hold a jump, then towards new ones that do, and so on."""
        from scipy.spatial import KDTree

        rule = self._rule
        if self._charts.dim == 1:  # Probes at both ends of an interval miss no jump that enters it.
            return probed
        least = rule.negligible * probed.ranges.max()
        most_cells = len(probed) + rule.most_graded
        new = probed
        for _ in range(rule.most_rounds):
            cells = new.cells.take(new.has_jump & (new.ranges > least))
            if not len(cells) or len(probed) > most_cells:
                break
            centres, radii, _ = self._extents(cells)
            sizes = rule.jump_ratio * radii
            for spots in self._spots:
                distances, rows = KDTree(spots.centres).query(centres)
                sizes = np.minimum(sizes, spots.sizes[rows] + rule.strip_slope * distances)
            kept, new = self._graded(probed, Spots(centres, sizes))
            probed = _ProbedCells.joined(kept, new)
        return probed

    def _surprises(self, probed: _ProbedCells, offsets: Floats, means: Floats) -> Spots | None:
        """Spots at the pairs that lie far outside what their cells' probes show."""
        misfits = np.abs(means - np.median(means, axis=0))
        excess = misfits.max(axis=0) - 4 * probed.ranges
        rows = np.flatnonzero(
            excess > self._rule.negligible * max(probed.ranges.max(), excess.max())
        )
        rows = rows[np.argsort(-excess[rows])][: self._rule.most_surprises]
        if not self._can_split or not len(rows):
            return None
        cells = probed.cells.take(rows)
        offset = offsets[misfits[:, rows].argmax(axis=0), rows]
        radii = self._extents(cells)[1]
        centres = self._charts.places(*_queries(cells, np.array([offset, -offset])), self._rng)
        return Spots(centres, np.tile(self._rule.surprise_size * radii, 2))

    def _graded(self, probed: _ProbedCells, spots: Spots) -> tuple[_ProbedCells, _ProbedCells]:
        """The cells that are small enough for their distance from the spots, and new ones."""
        from scipy.spatial import KDTree

        # With its size as one more coordinate, a spot lies at sqrt(d² + s²).
        tree = KDTree(np.column_stack([spots.centres, spots.sizes]))

        def longest_if_near(cells: Cells) -> Integers:
            centres, radii, axes = self._extents(cells)
            limits = self._rule.grading * radii
            is_near = limits > spots.sizes.min(initial=np.inf)
            is_near &= cells.widths[np.arange(len(cells)), axes] > _NARROWEST
            distances = tree.query(np.pad(centres[is_near], [(0, 0), (0, 1)]), eps=0.1)[0]
            is_near[np.flatnonzero(is_near)] = distances < limits[is_near]
            return np.where(is_near, axes, -1)

        return self._subdivided(probed, longest_if_near, self._rule.most_graded)

    def _subdivided(
        self, probed: _ProbedCells, axes_of: Callable[[Cells], Integers], most_new: float
    ) -> tuple[_ProbedCells, _ProbedCells]:
        """The cells whose axis is -1; and the others, halved along their axes until it is."""
        cells = probed.cells
        axes = axes_of(cells)
        kept = probed.take(axes < 0)
        done = []
        while (axes >= 0).any():
            most_new -= (axes >= 0).sum()
            cells = cells.take(axes >= 0).halves(axes[axes >= 0])
            axes = axes_of(cells) if most_new > 0 else np.full(len(cells), -1)
            done.append(cells.take(axes < 0))
        return kept, self._probed(Cells.joined(*done)) if done else probed.take(slice(0))

    def _extents(self, cells: Cells) -> tuple[Floats, Floats, Integers]:
        """About each cell's centre and radius in users' coordinates, and its longest axis there."""
        k = self._charts.dim
        # Halfway to the corners, as opposite corners of a closed chart are one point.
        offsets = np.array(list(product((-0.25, 0.25), repeat=k)))[:, None]
        points = self._charts.places(*_queries(cells, offsets), self._rng)
        points = points.reshape(2**k, len(cells), -1)
        centres = points.mean(axis=0)
        grid = points.reshape(*[2] * k, *centres.shape)
        edges = [lengths(np.diff(grid, axis=axis)).reshape(-1, len(cells)) for axis in range(k)]
        return (
            centres,
            2 * lengths(points - centres).max(axis=0),
            np.max(edges, axis=1).argmax(axis=0),
        )

    def _probed(self, cells: Cells) -> _ProbedCells:
        n, k = cells.widths.shape
        if not self._can_split:
            return _ProbedCells(
                cells, np.zeros(n), np.zeros((n, k)), np.zeros(n), np.zeros(n, bool)
            )
        # Towards the upper faces, and towards one of each two opposite corners.
        corners = [(1, *rest) for rest in product((-1, 1), repeat=k - 1)] if k > 1 else []
        arms = self._probe * np.vstack([np.eye(k), *corners])
        values = self._values(cells, np.vstack([np.zeros(k), arms, -arms])[:, None])
        ahead, behind = np.split(values[1:], 2)
        bends = (ahead + behind) / 2 - values[0]
        errors = 2 * np.abs(bends[:k].T)
        if self._probe == self._rule.density_probe:
            errors += np.abs(ahead - behind)[:k].T
        if corners:  # What a quadratic would not explain there counts against the widest axis.
            unexplained = bends[k:].mean(axis=0) - bends[:k].sum(axis=0)
            errors[np.arange(n), cells.widths.argmax(axis=1)] += 4 * np.abs(unexplained)
        ranges = bends.max(axis=0, initial=0) - bends.min(axis=0, initial=0)
        # Across a jump the pairs' means differ by half as much as the probes do, or more.
        has_jump = ranges > np.ptp(values, axis=0) / 3
        errors *= cells.widths > _NARROWEST
        return _ProbedCells(cells, values.mean(axis=0), errors, ranges, has_jump)

    def _measures(self, cells: Cells) -> Floats:
        return cells.sizes * self._charts.measures[cells.charts]

    def _values(self, cells: Cells, offsets: Floats) -> Floats:
        """The integrand times each cell's measure, at offsets of shape (m, n or 1, k) in it."""
        charts, u = _queries(cells, offsets)
        values = np.zeros(len(u))
        for start in range(0, len(u), _POINTS_IN_A_BLOCK):
            rows = slice(start, start + _POINTS_IN_A_BLOCK)
            images = self._charts.at(charts[rows], u[rows], self._rng)
            if len(images):
                terms = images.jacobians * self._integrand(images.points, images.parts)
                values[rows] = np.bincount(images.queries, terms, len(u[rows]))
        return values.reshape(len(offsets), -1) * cells.sizes


def _queries(cells: Cells, offsets: Floats) -> tuple[Integers, Floats]:
    """The chart and the point of its cube for each offset, in widths, from each cell's centre."""
    u = cells.centres + offsets * cells.widths
    return np.tile(cells.charts, len(offsets)), u.reshape(-1, u.shape[-1])


class Density(NamedTuple):
    """Cells with the chance of each."""

    charts: Charts
    cells: Cells
    chances: Floats

    def draw(self, n: int, rng: np.random.Generator) -> ChartImages:
        """At most one point a draw. An integral is the mean over n of Jacobian × integrand."""
        chosen = rng.choice(len(self.chances), n, p=self.chances)
        cells = self.cells.take(chosen)
        u = cells.centres + (rng.random(cells.widths.shape) - 0.5) * cells.widths
        images = self.charts.at(cells.charts, u, rng)
        images = images.take(rng.permutation(len(images.queries)))
        queries, firsts, counts = np.unique(images.queries, return_index=True, return_counts=True)
        weights = counts * images.jacobians[firsts] * (cells.sizes / self.chances[chosen])[queries]
        return images.take(firsts).replace(jacobians=weights)


def measure_of(charts: Charts, tolerance: float, most_points: float) -> tuple[float, float]:
    """The measure and its standard error, which aims at a relative tolerance."""
    if charts.is_exact:
        return float(charts.measures.sum()), 0.0
    cubature = Cubature(charts, lambda _, parts: np.ones(len(parts)), np.random.default_rng(0))
    return cubature.integral(tolerance * cubature.integral(np.inf, 0)[0], most_points)
