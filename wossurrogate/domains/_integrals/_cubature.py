"""Adaptive stratified sampling on charts: an unbiased integral with an honest standard error.

Cells are split where the integrand bends. Each then gets fresh pairs of points that mirror each
other in its centre, so the error of n points in k dimensions falls like n^(-1/2 - 2/k).
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..._arguments import Floats, Integers
from ._charts import Charts, Images

#: A function of users' points and their part indices.
Integrand: TypeAlias = Callable[[Floats, Integers], Floats]

_FIRST_CELLS = 256
_FEWEST_PAIRS = 3
_MOST_SPLIT_DIM = 3
_MOST_ROUNDS = 200
_NARROWEST = 1e-13
_POINTS_IN_A_BLOCK = 2**15
# Each round splits the cells whose error is at least this share of the largest.
_SPLIT_SHARE = 1 / 16
# A cell is probed this close to its faces: for an integral, so that no jump hides there, and for a
# density, less close, as it may be infinite on them.
_PROBE_FOR_INTEGRAL = 0.5 - 1e-9
_PROBE_FOR_DENSITY = 0.49
# This share of a density is spread by measure, for what the probes miss.
_EVEN_SHARE = 0.1


class Cells(NamedTuple):
    """Boxes in the unit cubes of some charts."""

    charts: Integers
    centres: Floats
    widths: Floats

    def evened(self, charts: Charts, count: int) -> Self:
        """The cells, split until none has more than one `count`th of the measure."""
        cells = self
        k = charts.dim
        most = charts.measures.sum() / count
        while (
            k <= _MOST_SPLIT_DIM
            and (big := cells.sizes * charts.measures[cells.charts] > most).any()
        ):
            cells = cells.take(~big).joined(
                cells.take(big).halves(cells.widths[big].argmax(axis=1))
            )
        return cells

    @property
    def sizes(self) -> Floats:
        return self.widths.prod(axis=1)

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(array[rows] for array in self))

    def joined(self, other: Self) -> Self:
        pairs: list[Any] = list(zip(self, other, strict=True))
        return type(self)(*(np.concatenate(pair) for pair in pairs))

    def halves(self, axes: Integers) -> Self:
        shifts = self.widths * np.eye(self.widths.shape[1])[axes] / 4
        first = self._replace(centres=self.centres - shifts, widths=self.widths - 2 * shifts)
        return first.joined(first._replace(centres=self.centres + shifts))


class Cubature:
    """An integrand on charts, and cells that grow finer where it needs them."""

    def __init__(self, charts: Charts, integrand: Integrand, rng: np.random.Generator) -> None:
        self._charts = charts
        self._integrand = integrand
        self._rng = rng
        shape = len(charts.measures), charts.dim
        self._cells = Cells(np.arange(shape[0]), np.full(shape, 0.5), np.ones(shape))

    def integral(self, tolerance: float, most_points: float) -> tuple[float, float]:
        """The integral and its standard error, within the tolerance if so many points allow it."""
        n_points = 4 * _FEWEST_PAIRS * _FIRST_CELLS
        while True:
            self._refine(n_points // (2 * _FEWEST_PAIRS), _PROBE_FOR_INTEGRAL)
            n, k = self._cells.widths.shape
            pairs = max(n_points // (2 * n), _FEWEST_PAIRS)
            offsets = self._rng.random((pairs, n, k)) - 0.5
            sums = (self._values(self._cells, offsets) + self._values(self._cells, -offsets)) / 2
            rounding = 4 * np.finfo(np.float64).eps * np.abs(sums).sum() / pairs
            error = float(np.hypot(np.sqrt(sums.var(axis=0, ddof=1).sum() / pairs), rounding))
            n_points = 8 * pairs * n
            if error <= max(tolerance, 2 * rounding) or n_points > most_points:
                return float(sums.sum() / pairs), error

    def density(self, n_cells: int) -> Density | None:
        """Points drawn roughly in proportion to the integrand, or None if that seems to be 0."""
        self._refine(n_cells, _PROBE_FOR_DENSITY)
        cells = self._cells
        offsets = self._rng.random((max(n_cells // len(cells.charts), 4), *cells.widths.shape))
        masses = self._values(cells, offsets - 0.5).mean(axis=0)
        if cells.widths.shape[1] <= _MOST_SPLIT_DIM:
            masses = self._probed(cells, _PROBE_FOR_DENSITY).mean(axis=0) / 2 + masses / 2
        if not masses.any():
            return None
        even = cells.sizes * self._charts.measures[cells.charts]
        chances = masses / masses.sum() + _EVEN_SHARE * even / even.sum()
        return Density(self._charts, cells, chances / chances.sum())

    def _refine(self, n_cells: int, probe: float) -> None:
        # Large cells are split in any case, as a feature may slip between their probes.
        cells = self._cells = self._cells.evened(self._charts, max(n_cells // 8, _FIRST_CELLS))
        k = self._charts.dim
        if k > _MOST_SPLIT_DIM or len(cells.charts) >= n_cells:
            return

        def errors_of(some: Cells) -> Floats:
            values = self._probed(some, probe)
            lower, upper, corners = np.split(values[1:], [k, 2 * k])
            errors = np.abs(lower + upper - 2 * values[0])
            if probe == _PROBE_FOR_DENSITY:
                errors += np.abs(upper - lower)
            # What a quadratic would not explain at the corners counts against the widest axis.
            unexplained = (
                corners.mean(axis=0) - values[0] - ((lower + upper) / 2 - values[0]).sum(0)
            )
            errors[some.widths.argmax(axis=1), np.arange(len(unexplained))] += 4 * np.abs(
                unexplained
            )
            return errors.T * (some.widths > _NARROWEST)

        errors = errors_of(cells)
        for _ in range(_MOST_ROUNDS):
            worst = errors.max(axis=1)
            count = min((worst > _SPLIT_SHARE * worst.max()).sum(), n_cells - len(worst))
            if count <= 0:
                break
            split, kept = np.split(np.argsort(-worst, kind="stable"), [count])
            halves = cells.take(split).halves(errors[split].argmax(axis=1))
            cells = cells.take(kept).joined(halves)
            errors = np.vstack([errors[kept], errors_of(halves)])
        self._cells = cells

    def _probed(self, cells: Cells, probe: float) -> Floats:
        """Values at the centres, then towards the lower faces, the upper ones and the corners."""
        axes = probe * np.eye(self._charts.dim)
        corners = list(product((-probe, probe), repeat=self._charts.dim))
        return self._values(cells, np.vstack([0 * axes[:1], -axes, axes, corners])[:, None])

    def _values(self, cells: Cells, offsets: Floats) -> Floats:
        """The integrand times each cell's measure, at offsets of shape (m, n or 1, k) in it."""
        u = (cells.centres + offsets * cells.widths).reshape(-1, self._charts.dim)
        charts = np.tile(cells.charts, len(offsets))
        values = np.zeros(len(u))
        for start in range(0, len(u), _POINTS_IN_A_BLOCK):
            rows = slice(start, start + _POINTS_IN_A_BLOCK)
            images = self._charts.at(charts[rows], u[rows], self._rng)
            if len(images.queries):
                terms = images.jacobians * self._integrand(images.points, images.parts)
                values[rows] = np.bincount(images.queries, terms, len(u[rows]))
        return values.reshape(len(offsets), -1) * cells.sizes


class Density(NamedTuple):
    """Cells with the chance of each."""

    charts: Charts
    cells: Cells
    chances: Floats

    def draw(self, n: int, rng: np.random.Generator) -> Images:
        """At most one point a draw. An integral is the mean over n of Jacobian × integrand."""
        chosen = rng.choice(len(self.chances), n, p=self.chances)
        cells = self.cells.take(chosen)
        u = cells.centres + (rng.random(cells.widths.shape) - 0.5) * cells.widths
        images = self.charts.at(cells.charts, u, rng)
        images = images.take(rng.permutation(len(images.queries)))
        queries, firsts, counts = np.unique(images.queries, return_index=True, return_counts=True)
        weights = counts * images.jacobians[firsts] * (cells.sizes / self.chances[chosen])[queries]
        return images.take(firsts)._replace(jacobians=weights)
