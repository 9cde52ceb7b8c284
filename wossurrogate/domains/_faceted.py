"""What polygons and meshes share: a boundary made of flat facets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, brief
from ..geometry import (
    MOST_SIDES,
    FewSidesGeometry,
    Frame,
    Geometry,
    IndexedGeometry,
    TreeGeometry,
    cast,
    dots,
    lengths,
    measures,
    normals,
)
from ._domain import Domain

_BATCH = 65536
# A shape that fills less of its bounding box than this is sampled along chords.
_LEAST_FILL = 0.02
# Few enough that two points seldom share a chord.
_POINTS_PER_CHORD = 0.1


def indexed(surface: TreeGeometry) -> Geometry:
    """The geometry in which walks are fastest."""
    if surface.facets.shape[1] == 2 and len(surface.facets) <= MOST_SIDES:
        return FewSidesGeometry(surface)
    return IndexedGeometry(surface)


class FacetedDomain(Domain):
    """The points from which a ray crosses the facets an odd number of times."""

    _has_flat_faces = True
    _surface: TreeGeometry
    _smallest_piece: float  # the least diagonal of the box round a ring or a shell

    def _set_surface(
        self, bounds: Floats, vertices: Floats, facets: Integers, parts: Integers
    ) -> None:
        """`facets` are rows of d vertex indices, and `parts` holds the part index of each."""
        self._surface = TreeGeometry(Frame(bounds.mean(axis=0)), vertices, facets, parts)

    @property
    def _query_geometry(self) -> Geometry:
        return self._surface

    def _build_geometry(self, frame: Frame) -> Geometry:
        return indexed(self._surface_in(frame))

    def _surface_in(self, frame: Frame) -> TreeGeometry:
        surface = self._surface
        if not (frame.is_isotropic and np.array_equal(frame.origin, surface.frame.origin)):
            surface = TreeGeometry(frame, surface.vertices, surface.facets, surface.parts)
        return surface

    @property
    def smallest_length(self) -> float:
        return min(self._smallest_piece, float(np.ptp(self.bounds, axis=0).min()))

    @property
    def rounding(self) -> float:
        # A facet's own axes round in proportion to the shape's size, on top of its place.
        diagonal = float(lengths(self.bounds[1] - self.bounds[0]))
        return super().rounding + 4 * float(np.finfo(np.float64).eps) * diagonal

    def _distance(self, points: Floats) -> Floats:
        out = np.empty(len(points))
        self._surface.radius(self._surface.frame.to_lanes(points), len(points), out)
        return out

    def _contains(self, points: Floats) -> Booleans:
        inside = self._encloses(points)
        inside[~inside] = self._distance(points[~inside]) <= self.rounding
        return inside

    def _encloses(self, points: Floats) -> Booleans:
        """`contains`, except that a point on the boundary may go either way."""
        return cast(self._surface.tree, points - self._surface.frame.origin)[0] % 2 == 1

    def _facets(self) -> Floats:
        return self._surface.vertices[self._surface.facets]

    @cached_property
    def _cumulative_areas(self) -> Floats:
        return np.cumsum(measures(self._facets()))

    def log_area(self) -> float:
        return float(np.log(self._cumulative_areas[-1]))

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        points, facets = self._sample_facets(self._surface.vertices, n, rng)
        return np.clip(points, *self.bounds), self._surface.parts[facets]

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        surface = self._surface
        shuffled = rng.permutation(len(surface.parts))
        facets = shuffled[np.unique(surface.parts[shuffled], return_index=True)[1]].repeat(2)
        points = _within(surface.vertices[surface.facets[facets]], rng)
        return np.clip(points, *self.bounds), surface.parts[facets]

    def _sample_facets(
        self, vertices: Floats, n: int, rng: np.random.Generator
    ) -> tuple[Floats, Integers]:
        areas = self._cumulative_areas
        facets = np.searchsorted(areas, areas[-1] * rng.random(n))
        return _within(vertices[self._surface.facets[facets]], rng), facets

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        fill, mean_chord = self._thinness
        batches = [np.empty((0, self.dim))]
        count = 0
        while count < n:
            size = min(_BATCH, 64 + int(1.2 * (n - count) / (fill or _POINTS_PER_CHORD / 2)))
            if fill:
                points = rng.uniform(self.bounds[0], self.bounds[1], (size, self.dim))
                points = points[self._encloses(points)]
            else:
                starts, chords = self._sample_chords(size, rng)
                expected = _POINTS_PER_CHORD * lengths(chords) / mean_chord
                counts = (expected + rng.random(len(expected))).astype(np.intp)
                rows = np.repeat(np.arange(len(starts)), counts)
                points = starts[rows] + rng.random((len(rows), 1)) * chords[rows]
                points += self._surface.frame.origin
            batches.append(points)
            count += len(points)
        return rng.permutation(np.concatenate(batches))[:n]

    @cached_property
    def _thinness(self) -> tuple[float, float]:
        """The share of the bounding box that is inside, or 0 if small; and the mean chord."""
        rng = np.random.default_rng(0)
        fill = float(
            self._encloses(rng.uniform(self.bounds[0], self.bounds[1], (1024, self.dim))).mean()
        )
        if fill >= _LEAST_FILL:
            return fill, np.nan
        return 0.0, float(lengths(self._sample_chords(8192, rng)[1]).mean())

    def _sample_chords(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The starts and vectors of about n / 2 chords of uniformly random lines.

        Such lines leave a uniform boundary point by the cosine law, and cover the inside evenly.
        """
        surface = self._surface
        starts, facets = self._sample_facets(surface.walk_vertices, n, rng)
        normal = normals(surface.tree.table)[facets, : self.dim]
        tangent = rng.standard_normal((n, self.dim))
        tangent -= dots(tangent, normal)[:, None] * normal
        sine = rng.random(n) ** (1 / (self.dim - 1))
        cosine = rng.choice([-1.0, 1.0], n) * np.sqrt(1 - sine**2)
        directions = tangent * (sine / lengths(tangent))[:, None] + normal * cosine[:, None]
        # The two sides of a slit coincide. This shift makes each emit to its own side only.
        starts += 16 * np.finfo(np.float64).eps * np.abs(surface.walk_vertices).max() * normal
        hits, reach = cast(surface.tree, starts, directions, own=facets)
        inward = hits % 2 == 1
        return starts[inward], directions[inward] * reach[inward, None]


def _within(corners: Floats, rng: np.random.Generator) -> Floats:
    """A uniform point of each facet, from corners of shape (n, d, d)."""
    weights = rng.dirichlet(np.ones(corners.shape[1]), len(corners))[:, 1:, None]
    return corners[:, 0] + (weights * (corners[:, 1:] - corners[:, :1])).sum(axis=1)


def labelled_facets(shape: Domain) -> tuple[Floats, Integers]:
    """The corners of the facets of any shape that has them, and the part index of each."""
    corners = shape._facets()
    if isinstance(shape, FacetedDomain):
        return corners, shape._surface.parts
    return corners, shape.closest_points(corners.mean(axis=1))[1]


def as_labels(value: ArrayLike, count: int, what: str) -> np.ndarray:
    labels = np.asarray(value)
    if labels.dtype.kind == "O" and labels.ndim == 1:
        labels = np.array(labels.tolist())
    if labels.shape != (count,) or labels.dtype.kind not in "USiub":
        raise ValueError(
            f"parts must hold one name or whole number for each of the {count} {what}; got "
            f"{brief(value)}."
        )
    return labels.astype(str) if labels.dtype.kind == "S" else labels


def with_aliases(
    groups: Mapping[str, Sequence[int]],
    aliases: Mapping[str, Sequence[int]],
    sections: Integers,
    name: str | None,
) -> dict[str, list[int]]:
    """The groups, and the part indices in each alias's sections. `sections` has one an index."""
    result = {part: list(group) for part, group in groups.items()}
    for alias, own in aliases.items():
        indices = np.flatnonzero(np.isin(sections, own)).tolist()
        if indices and alias != name:
            result[alias] = indices
    return result
