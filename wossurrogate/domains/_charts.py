"""Regions and surfaces as images of unit cubes, over which integrals are taken."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._records import Record
from ._geometry import rows_by_label
from ._simplices import dots, lengths

# A triangle is cut in two if the cosine of an angle is below minus this.
_FLAT_COSINE = 0.9


@dataclass(frozen=True, eq=False)
class ChartImages(Record):
    """Users' points, each with the query that it answers, its Jacobian and its part index.

    A query may have no image, or several.
    """

    queries: Integers
    points: Floats
    jacobians: Floats
    parts: Integers


@dataclass(frozen=True, eq=False)
class Spots(Record):
    """Users' points in or beside narrow features, and roughly the half-width of each feature."""

    centres: Floats
    sizes: Floats


@dataclass(frozen=True, eq=False)
class BoundaryPieces(Record):
    """Pieces of a boundary: each one's part index, area, centre and bounding box."""

    parts: Integers
    areas: Floats
    centres: Floats
    lows: Floats
    highs: Floats
    is_sample: Booleans | None = None  # Set if the pieces are random points.

    @property
    def is_exact(self) -> bool:
        return self.is_sample is None


class Charts(ABC):
    """Maps from the unit cube of `dim` dimensions. Chart k has about the measure `measures[k]`.

    With `is_exact` they have just those measures. `relative_error` is that of the Jacobians.
    `spots` mark where the set has small holes or pieces.
    """

    dim: int
    measures: Floats
    is_exact = True
    relative_error = 0.0
    spots: Spots | None = None

    @abstractmethod
    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> ChartImages:
        """The images of the rows of u, of which only the first `dim` columns count."""

    def draw_images(self, n: int, rng: np.random.Generator) -> tuple[ChartImages, Floats]:
        """The images of n uniform queries, in charts drawn by measure; and each chart's chance."""
        chances = self.measures / self.measures.sum()
        chosen = rng.choice(len(chances), n, p=chances)
        images = self.at(chosen, rng.random((n, self.dim)), rng)
        return images, chances[chosen[images.queries]]

    def places(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Floats:
        """One point for each row of u, even where it has no image, by which to locate cells."""
        return self.at(charts, u, rng).points

    def shadows(self, spots: Spots) -> Spots:
        """The `places` whose images lie at these spots."""
        return spots

    def pieces(self) -> BoundaryPieces:
        """Each chart as a piece. Only exact charts have them."""
        raise NotImplementedError


class BoxCharts(Charts):
    """Boxes of shape (n, 2, d), all of which are solid or all flat across one axis."""

    def __init__(self, boxes: Floats, parts: Integers) -> None:
        self._low = boxes[:, 0]
        self._widths = boxes[:, 1] - boxes[:, 0]
        self._parts = parts
        self._columns = np.maximum(np.cumsum(self._widths > 0, axis=1) - 1, 0)
        self.dim = int(self._columns.max(initial=0)) + 1
        with np.errstate(over="ignore", under="ignore"):
            self.measures = np.where(self._widths > 0, self._widths, 1.0).prod(axis=1)

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> ChartImages:
        fractions = np.take_along_axis(u, self._columns[charts], axis=1)
        points = self._low[charts] + fractions * self._widths[charts]
        return ChartImages(np.arange(len(u)), points, self.measures[charts], self._parts[charts])

    def pieces(self) -> BoundaryPieces:
        centres = self._low + self._widths / 2
        return BoundaryPieces(
            self._parts, self.measures, centres, self._low, self._low + self._widths
        )


class Simplices(Charts):
    """Corners of shape (n, k + 1, d). Every edge of a triangle is a side of its square."""

    def __init__(self, corners: Floats, parts: Integers) -> None:
        if corners.shape[1] == 3:
            corners, parts = _pointed(corners, parts)
        self._corners = corners
        self._parts = parts
        self._edges = np.diff(corners, axis=1)
        k = self._edges.shape[1]
        sides = np.einsum("nkk->nk", np.linalg.qr(self._edges.swapaxes(1, 2), mode="r"))
        self.dim = max(k, 1)
        self.measures = np.abs(sides).prod(axis=1) / math.factorial(k)

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> ChartImages:
        k = self._edges.shape[1]
        jacobians = self.measures[charts]
        if k == 2:  # The map that keeps measure has roots, which would spoil a rule's order.
            jacobians = jacobians * 2 * u[:, 0]
            fractions = u[:, :k]
        else:
            fractions = u[:, :k] ** (1 / np.arange(k, 0, -1))
        moves = np.einsum("nk,nki->ni", np.cumprod(fractions, axis=1), self._edges[charts])
        points = self._corners[charts, 0] + moves
        return ChartImages(np.arange(len(u)), points, jacobians, self._parts[charts])

    def pieces(self) -> BoundaryPieces:
        corners = self._corners
        extents = corners.mean(axis=1), corners.min(axis=1), corners.max(axis=1)
        return BoundaryPieces(self._parts, self.measures, *extents)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """n uniform points."""
        chosen = rng.choice(len(self.measures), n, p=self.measures / self.measures.sum())
        return uniform_in_simplices(self._corners[chosen], rng)


def _pointed(corners: Floats, parts: Integers) -> tuple[Floats, Integers]:
    """The same triangles, with the sharpest corner first, and very obtuse ones cut in two.

    One coordinate of a sliver then runs along it and the other across, so few cells resolve it.
    """

    def rolled(corners: Floats, pick: Callable[..., Integers]) -> Floats:
        opposite = lengths(corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]])
        order = (pick(opposite, axis=1)[:, None] + np.arange(3)) % 3
        return np.take_along_axis(corners, order[:, :, None], axis=1)

    a, b, c = rolled(corners, np.argmax).swapaxes(0, 1)
    is_flat = dots(b - a, c - a) < -_FLAT_COSINE * lengths(b - a) * lengths(c - a)
    a, b, c = (x[is_flat] for x in (a, b, c))
    feet = b + (c - b) * (dots(a - b, c - b) / dots(c - b, c - b))[:, None]
    halves = [np.stack([a, feet, end], axis=1) for end in (b, c)]
    corners = np.concatenate([corners[~is_flat], *halves])
    return rolled(corners, np.argmin), np.concatenate(
        [parts[~is_flat], parts[is_flat], parts[is_flat]]
    )


def uniform_in_simplices(corners: Floats, rng: np.random.Generator) -> Floats:
    """A uniform point of each, from corners of shape (n, k + 1, d)."""
    weights = rng.dirichlet(np.ones(corners.shape[1]), len(corners))[:, 1:, None]
    return corners[:, 0] + (weights * (corners[:, 1:] - corners[:, :1])).sum(axis=1)


class Sampled(Charts):
    """A set that can only be sampled, and whose measure may be an estimate."""

    is_exact = False

    def __init__(
        self,
        sample: Callable[[int, np.random.Generator], tuple[Floats, Integers]],
        measure: float,
        relative_error: float,
    ) -> None:
        self._sample = sample
        self.relative_error = relative_error
        # Cells are not split in 4 dimensions.
        self.dim = 4
        self.measures = np.array([measure])

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> ChartImages:
        points, parts = self._sample(len(u), rng)
        return ChartImages(np.arange(len(u)), points, self.measures[charts], parts)


class Joined(Charts):
    """Several shapes' charts, with their parts renamed by `labels`.

    `keeps(images, owners)` says which images count, given the number of the shape of each.
    """

    def __init__(
        self,
        several: Sequence[Charts],
        labels: Sequence[Integers],
        keeps: Callable[[ChartImages, Integers], Booleans] | None = None,
        spots: Spots | None = None,
    ) -> None:
        self._several = several
        self._labels = labels
        self._keeps = keeps
        self._firsts = np.cumsum([0, *(len(each.measures) for each in several)])
        self.dim = max(each.dim for each in several)
        self.measures = np.concatenate([each.measures for each in several])
        self.is_exact = keeps is None and all(each.is_exact for each in several)
        self.relative_error = max(each.relative_error for each in several)
        self.spots = spots

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> ChartImages:
        owners = self._owners(charts)
        found = []
        for index, rows in rows_by_label(owners):
            own = self._several[index].at(charts[rows] - self._firsts[index], u[rows], rng)
            found.append(
                own.replace(queries=rows[own.queries], parts=self._labels[index][own.parts])
            )
        images = ChartImages.joined(*found)
        if self._keeps is None or not len(images):
            return images
        return images.take(self._keeps(images, owners[images.queries]))

    def places(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Floats:
        owners = self._owners(charts)
        found = [
            self._several[index].places(charts[rows] - self._firsts[index], u[rows], rng)
            for index, rows in rows_by_label(owners)
        ]
        return np.vstack(found)[np.argsort(np.argsort(owners, kind="stable"))]

    def shadows(self, spots: Spots) -> Spots:
        cast_by_each = (each.shadows(spots) for each in self._several)
        return Spots.joined(spots, *(each for each in cast_by_each if each is not spots))

    def pieces(self) -> BoundaryPieces:
        found = zip((each.pieces() for each in self._several), self._labels, strict=True)
        return BoundaryPieces.joined(
            *(own.replace(parts=labels[own.parts]) for own, labels in found)
        )

    def _owners(self, charts: Integers) -> Integers:
        return np.searchsorted(self._firsts, charts, side="right") - 1
