"""What polygons and meshes share: a boundary made of flat facets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, brief
from ._charts import Charts, Simplices, uniform_in_simplices
from ._coarsening import fewest_facets
from ._domain import LEAST_FILL, Domain
from ._facet_surface import FacetSurface
from ._geometry import Frame, Geometry
from ._index._cell_search import IndexedGeometry
from ._index._facets import dots, enclosed_volume, lengths, measures, normals
from ._index._tree import TreeGeometry, cast, nearest
from ._surface import Placement, Surface

_BATCH = 65536
# Few enough that two points seldom share a chord.
_POINTS_PER_CHORD = 0.1
# A dent of less than this fraction of the size is rounding, such as that of a float32 file.
_FLATNESS = 1e-7
_BLOCK = 256
_MOST_CORNERS = 4000


class FacetedDomain(Domain):
    """The points from which a ray crosses the facets an odd number of times."""

    has_flat_faces = True
    _exact: TreeGeometry
    _smallest_piece: float  # the least diagonal of the box round a ring or a shell

    @property
    def _query_geometry(self) -> Geometry:
        return self._exact

    def _exact_in(self, frame: Frame) -> TreeGeometry:
        surface = self._exact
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
        return nearest(self._exact.tree, points - self._exact.frame.origin)[1]

    def _contains(self, points: Floats) -> Booleans:
        inside = self._encloses(points)
        inside[~inside] = self._distance(points[~inside]) <= self.rounding
        return inside

    def _encloses(self, points: Floats) -> Booleans:
        """`contains`, except that a point on the boundary may go either way."""
        return cast(self._exact.tree, points - self._exact.frame.origin)[0] % 2 == 1

    @cached_property
    def _cumulative_areas(self) -> Floats:
        return np.cumsum(measures(self._corners()))

    def log_area(self) -> float:
        return float(np.log(self._cumulative_areas[-1]))

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        points, facets = self._sample_facets(self._exact.vertices, n, rng)
        return np.clip(points, *self.bounds), self._exact.parts[facets]

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        surface = self._exact
        shuffled = rng.permutation(len(surface.parts))
        facets = shuffled[np.unique(surface.parts[shuffled], return_index=True)[1]].repeat(2)
        points = uniform_in_simplices(surface.vertices[surface.facets[facets]], rng)
        return np.clip(points, *self.bounds), surface.parts[facets]

    def _sample_facets(
        self, vertices: Floats, n: int, rng: np.random.Generator
    ) -> tuple[Floats, Integers]:
        areas = self._cumulative_areas
        facets = np.searchsorted(areas, areas[-1] * rng.random(n))
        return uniform_in_simplices(vertices[self._exact.facets[facets]], rng), facets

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
                points += self._exact.frame.origin
            batches.append(points)
            count += len(points)
        return rng.permutation(np.concatenate(batches))[:n]

    @cached_property
    def _thinness(self) -> tuple[float, float]:
        """The fraction of the bounding box that is inside, or 0 if small; and the mean chord."""
        rng = np.random.default_rng(0)
        if self._fill >= LEAST_FILL:
            return self._fill, np.nan
        return 0.0, float(lengths(self._sample_chords(8192, rng)[1]).mean())

    def _sample_chords(self, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The starts and vectors of about n / 2 chords of uniformly random lines.

        Such lines leave a uniform boundary point by the cosine law, and cover the inside evenly.
        """
        surface = self._exact
        starts, facets = self._sample_facets(surface.walk_vertices, n, rng)
        normal = normals(surface.tree.table)[facets, : self.dim]
        tangent = rng.standard_normal((n, self.dim))
        tangent -= dots(tangent, normal)[:, None] * normal
        sine = rng.random(n) ** (1 / (self.dim - 1))
        cosine = rng.choice([-1.0, 1.0], n) * np.sqrt(1 - sine**2)
        directions = tangent * (sine / lengths(tangent))[:, None] + normal * cosine[:, None]
        # The two sides of a slit coincide. This shift makes each emit to its own side only.
        starts += 16 * np.finfo(np.float64).eps * np.abs(surface.walk_vertices).max() * normal
        hits, ranges = cast(surface.tree, starts, directions, own=facets)
        inward = hits % 2 == 1
        return starts[inward], directions[inward] * ranges[inward, None]

    def _build_geometry(self, frame: Frame) -> Geometry:
        return IndexedGeometry(self._exact_in(frame))

    def _build_surface(self, place: Placement) -> Surface:
        return FacetSurface(*fewest_facets(self._exact, self.rounding), place)

    def _corners(self) -> Floats:
        return self._exact.vertices[self._exact.facets]

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        rows = is_chosen[self._exact.parts]
        return Simplices(self._exact.vertices[self._exact.facets[rows]], self._exact.parts[rows])

    def measure_volume(self, tolerance: float, most_points: float) -> tuple[float, float]:
        return enclosed_volume(self._facets(None)[0]), 0.0

    def convex_pieces(self) -> list[Domain] | None:
        # The middle of every facet must lie on the convex hull's boundary.
        normal, offsets = self.halfspaces()
        middles = self._corners().mean(axis=1)
        slack = _FLATNESS * float(lengths(np.ptp(self.bounds, axis=0))) + self.rounding
        for start in range(0, len(middles), _BLOCK):
            if (offsets - middles[start : start + _BLOCK] @ normal.T).min(axis=1).max() > slack:
                return None
        return [self]

    def halfspaces(self) -> tuple[Floats, Floats]:
        from scipy.spatial import ConvexHull

        planes = np.unique(ConvexHull(self._exact.vertices).equations, axis=0)
        return planes[:, :-1], -planes[:, -1]

    def stretched_diameter(self, matrix: Floats) -> float:
        from scipy.spatial.distance import pdist

        if len(self._exact.vertices) > _MOST_CORNERS:
            return super().stretched_diameter(matrix)
        return float(pdist(self._exact.vertices @ matrix.T).max())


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


def is_numbered_face(name: str) -> bool:
    """Whether it is a name such as a CAD file's faces get. These are listed after given names."""
    return name.startswith("face_") and name[5:].isdecimal()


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
