"""What polygons and meshes share: a boundary made of flat facets, and reflections in it.

One tree of facets finds where a move leaves. Another holds the features that limit a step, each
with its length as a floor: the facets with a short length, and the creases at which the surface
bends. A polygon with few sides needs no tree: all lanes try each side in turn, in vectors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, brief
from .._kernels import (
    BoundKernel,
    as_tuple,
    borrowed,
    inlined,
    kernel,
    packed,
    packed_row,
    packed_table,
)
from ._charts import Charts, Simplices, uniform_in_simplices
from ._domain import Domain
from ._geometry import (
    UNLIMITED,
    CompiledLimit,
    Frame,
    Geometry,
    Limit,
    ShapePlace,
    Surface,
    larger,
    smaller,
)
from ._index._facets import Vector, local, normals, squared_distance, turned
from ._index._octree import IndexedGeometry
from ._index._tree import (
    OBLIQUE,
    Tree,
    TreeGeometry,
    build_tree,
    cast,
    facets_along,
    gather,
    list_facets,
    nearest,
    room_for_facets,
)
from ._region import SAMPLING
from ._simplices import (
    diagonal_of,
    dots,
    enclosed_volume,
    in_space,
    lengths,
    measures,
    off_centre,
    shown,
    unit,
)

_BATCH = 65536
# The walks' index tells inside from outside ten times as fast as the tree does, in all but small
# batches. It is built for that once the tree has had so many points, and so many for each facet.
_SMALL_BATCH = 256
_POINTS_FOR_INDEX = 2**17
_POINTS_PER_FACET = 20
# The scratch arrays of so many points stay in the processor's cache.
_CACHED_POINTS = 8192
# A dent of less than this fraction of the size is rounding, such as that of a float32 file.
_FLATNESS = 1e-7
_FACETS_IN_A_BLOCK = 256
# The diameter is taken over all pairs of up to so many vertices.
_MOST_CORNERS = 4000


class FacetedDomain(Domain):
    """The points from which a ray crosses the facets an odd number of times."""

    has_flat_faces = True
    _exact: TreeGeometry
    _smallest_piece: float  # the least diagonal of the box round a ring or a shell
    _n_asked = 0  # the points that `_encloses` has had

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
        diagonal = diagonal_of(self.bounds)
        return super().rounding + 4 * float(np.finfo(np.float64).eps) * diagonal

    def _distance(self, points: Floats) -> Floats:
        return nearest(self._exact.tree, points - self._exact.frame.origin)[1]

    def _rough_bound(self, points: Floats) -> Floats:
        tiny = np.finfo(np.float64).tiny
        return np.where(self._encloses(points), tiny, -tiny)

    def _contains(self, points: Floats) -> Booleans:
        inside = self._encloses(points)
        others = points[~inside] - self._exact.frame.origin
        inside[~inside] = nearest(self._exact.tree, others, 2 * self.rounding)[1] <= self.rounding
        return inside

    def _encloses(self, points: Floats) -> Booleans:
        """`contains`, except that a point on the boundary may go either way."""
        self._n_asked += len(points)
        enough = max(_POINTS_FOR_INDEX, _POINTS_PER_FACET * len(self._exact.facets))
        has_index = self._n_asked >= enough or "_isotropic_geometry" in vars(self)
        is_quicker = has_index and len(points) > _SMALL_BATCH
        geometry = self._isotropic_geometry if is_quicker else self._exact
        blocks = np.array_split(points, 1 + len(points) // _CACHED_POINTS)
        return np.concatenate([geometry.encloses(geometry.frame.to_lanes(x)) for x in blocks])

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
            rate = fill or SAMPLING.points_per_chord / 2
            size = min(_BATCH, 64 + int(1.2 * (n - count) / rate))  # A few to spare.
            if fill:
                points = rng.uniform(self.bounds[0], self.bounds[1], (size, self.dim))
                points = points[self._encloses(points)]
            else:
                starts, chords = self._sample_chords(size, rng)
                expected = SAMPLING.points_per_chord * lengths(chords) / mean_chord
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
        if self._fill >= SAMPLING.least_fill:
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

    def _build_surface(self, place: ShapePlace) -> Surface:
        return FacetSurface(self._exact.vertices, self._exact.facets, self._exact.parts, place)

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
        slack = _FLATNESS * diagonal_of(self.bounds) + self.rounding
        for start in range(0, len(middles), _FACETS_IN_A_BLOCK):
            block = middles[start : start + _FACETS_IN_A_BLOCK]
            if (offsets - block @ normal.T).min(axis=1).max() > slack:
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


@dataclass(frozen=True)
class CreaseRule:
    """The tuned numbers of `FacetSurface`. Angles lie between normals, in radians."""

    # A feature that would shorten steps by less than this factor is left out of the searches.
    noticeable: float = 0.8
    # Up to this angle, a crease stands for the curvature of a smooth surface.
    shallow: float = np.radians(35)
    # A corner this near to a right angle shortens no step.
    nearly_right: float = 0.02
    # Angles this near to a straight or right one are so, but for the rounding of single precision.
    exact: float = 1e-4
    # The ℓ of a Neumann hole is at most this many of its radii. The bias is then about 0.15 `std`.
    hole_radii: float = 3.0
    # A crease divides its facets' length by 1 + this × its angle, up to the most. A radius of
    # curvature may shorten it further, but a tiny facet among long ones is no tight curve.
    per_radian: float = 4.0
    most_shortening: float = 3.0
    least_fraction: float = 1e-3
    # Up to so many sides, trying them all is quicker than a search.
    few_sides: int = 48


class FacetSurface(Surface):
    """`facets` are rows of d indices of the users' `vertices`, and may point either way."""

    def __init__(
        self,
        vertices: Floats,
        facets: Integers,
        parts: Integers,
        place: ShapePlace,
        rule: CreaseRule = CreaseRule(),
    ) -> None:
        self._place = place
        self._rule = rule
        self._vertices = vertices
        dim = vertices.shape[1]
        self._points = place.frame.to_lanes(vertices).T
        tree, self._facets, order = build_tree(self._points, facets.astype(np.int64))
        self._tree = tree
        self._parts = parts[order].astype(np.int64)
        own = normals(tree.table)[:, :dim]
        # A ray that crosses an even number of other facets starts outwards.
        crossed = cast(tree, off_centre(self._points[self._facets]), own=np.arange(len(own)))[0]
        signs = place.sign * np.copysign(1.0, own @ OBLIQUE[:dim]) * (1 - 2 * (crossed % 2))
        self._outward = np.ascontiguousarray(own.T * signs)
        self._creases = _Creases.of(self._points, self._facets, self._outward.T)
        first, second = self._parts[self._creases.facets.T]
        angles = self._creases.angles[first != second]
        self.separates_parts = bool((np.abs(angles) > rule.shallow).all())
        self._has_few_sides = dim == 2 and len(facets) <= rule.few_sides
        tolerance = np.array([place.tolerance])
        if self._has_few_sides:
            sides = np.column_stack([self._segments(self._facets), self._outward.T, self._parts])
            self.cost = 4.0 + 1.5 * len(facets)
            self.compiled_hits = BoundKernel(_first_sides, packed(sides, tolerance))
        else:
            parameters = packed(*tree, signs, self._outward, self._parts, tolerance)
            self.cost = 25.0 * np.log2(len(facets))
            self.compiled_hits = BoundKernel(_first_facets, parameters)

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        chosen = np.zeros(len(parts), np.int64)
        rows = np.arange(len(parts))
        # On an edge or at the hub of a fan, the nearest facet may be of another part.
        for most in (1, 16, 1024):
            lists = list_facets(self._tree, lanes.T[rows], np.inf, most)[0][:, 1:]
            is_own = self._parts[lists] == parts[rows, None]
            chosen[rows] = lists[np.arange(len(rows)), is_own.argmax(axis=1)]
            rows = rows[~is_own.any(axis=1)]
        return self._outward.take(chosen, axis=1)

    def limit(self, lengths: Floats, is_exact: Booleans | bool = False) -> Limit:
        is_exact = np.broadcast_to(is_exact & self._place.is_alone, lengths.shape)
        creases = self._creases
        own = lengths[self._parts[creases.facets]]
        is_refused = creases.is_slit & (own.max(axis=1) > 0)
        if is_refused.any():
            place = self._vertices[creases.vertices[is_refused][0]].mean(axis=0)
            raise ValueError(
                f"The boundary has a slit of zero width at {shown(place)}, which can be no "
                "wall and has no flux of its own. Give the slit a small width."
            )
        own = own.min(axis=1)
        floors = np.where(is_exact, UNLIMITED, lengths)[self._parts]
        longest = float(floors.max()) if self._place.is_alone else np.inf
        is_short = floors < longest
        # At a re-entrant edge the solution's gradient is infinite.
        is_edge = (creases.angles < -self._rule.shallow) & (own > 0)
        is_between_exact = np.logical_and(*is_exact[self._parts[creases.facets.T]])
        bent = creases.lengths(own, is_between_exact, self._rule)
        is_bent = ~is_edge & (bent < self._rule.noticeable * floors[creases.facets].min(axis=1))
        # A ridge stands as a facet whose corners repeat.
        ridges = creases.vertices[:, [0, -1, -1][: self._facets.shape[1]]]
        rows = np.vstack([self._facets[is_short], ridges[is_bent]])
        floors = np.append(floors[is_short], bent[is_bent])
        edges = ridges[is_edge]
        if self._has_few_sides:
            features = np.column_stack([self._segments(rows), floors])
            parameters = packed(np.array([longest]), self._points[edges[:, 0]], features)
            return CompiledLimit(_lower_to_segments, parameters)
        trees = self._features(edges, np.ones(len(edges))), self._features(rows, floors)
        return CompiledLimit(_lower_to_features, packed(np.array([longest]), *trees))

    def _segments(self, rows: Integers) -> Floats:
        """For pairs of vertices in the plane, rows of the start, the direction and the length."""
        starts, ends = self._points[rows.T]
        return np.column_stack([starts, unit(ends - starts), lengths(ends - starts)])

    def _features(self, rows: Integers, floors: Floats) -> Floats:
        """A tree of facets or ridges, and then each node's least length and each one's own."""
        if not len(rows):
            return np.empty(0)
        tree, _, order = build_tree(in_space(self._points), rows)
        # Lengths that differ by under 3% are made equal, so that a search can stop at the first.
        mantissas, exponents = np.frexp(floors[order])
        floors = np.ldexp(np.floor(64 * mantissas) / 64, exponents)
        return packed(*tree, _least_below(tree.links, floors))


class _Creases(NamedTuple):
    """Rows of d − 1 vertices at which two facets meet.

    `angles` lie between the normals, and are negative where the crease is re-entrant. `widths`
    are the facets' mean extent away from it. At a slit the two facets cover each other.
    """

    vertices: Integers
    facets: Integers
    angles: Floats
    widths: Floats
    is_slit: Booleans

    @classmethod
    def of(cls, points: Floats, facets: Integers, normals: Floats) -> _Creases:
        dim = facets.shape[1]
        ridges = np.vstack([np.sort(np.delete(facets, k, axis=1), axis=1) for k in range(dim)])
        order = np.lexsort(ridges.T)
        is_repeat = (ridges[order[1:]] == ridges[order[:-1]]).all(axis=1)
        slots = np.array([order[:-1][is_repeat], order[1:][is_repeat]])
        ridges = ridges[slots[0]]
        pairs = slots % len(facets)
        start = points[ridges[:, 0]]
        along = points[ridges[:, -1]] - points[ridges[:, 0]]
        arms = points[facets.T.ravel()[slots]] - start
        arms -= along * (dots(arms, along) / (dots(along, along) + 1e-300))[..., None]
        extents = lengths(arms)
        first, second = normals[pairs]
        angles = 2 * np.arctan2(lengths(first - second), lengths(first + second))
        # A sliver's normal is lost in rounding, and more than two facets make no simple crease.
        is_sliver = extents.min(axis=0) < 1e-10 * np.ptp(points)
        angles[is_sliver] = 0.0
        is_crowded = np.append(is_repeat[1:], False) | np.append(False, is_repeat[:-1])
        is_reentrant = dots(first, arms[1]) + dots(second, arms[0]) > 0
        angles = np.where(is_crowded[is_repeat], -np.pi, np.where(is_reentrant, -angles, angles))
        is_slit = (lengths(unit(arms[0]) - unit(arms[1])) < 1e-9) & ~is_sliver
        return cls(ridges, pairs.T, angles, extents.mean(axis=0), is_slit)

    def lengths(self, own: Floats, is_between_exact: Booleans, rule: CreaseRule) -> Floats:
        """What each crease leaves of the length that its facets have by their data."""
        angles = np.abs(self.angles)
        off_right = np.abs(self.angles - np.pi / 2)
        radii = np.where(angles < rule.shallow, self.widths / (angles + 1e-300), np.inf)
        # Between Neumann facets, a rounded convex edge is no worse than a sharp one. A hole of
        # radius r disturbs u by r/own of its range, so its bias is that of the length √(r · own).
        longer = np.minimum(rule.hole_radii * radii, np.sqrt(np.minimum(radii, own) * own))
        radii = np.where(is_between_exact, np.where(self.angles > 0, np.inf, longer), radii)
        longest = own / np.minimum(1 + rule.per_radian * angles, rule.most_shortening)
        bent = np.clip(radii, rule.least_fraction * own, longest)
        bent = np.where(off_right < rule.nearly_right, own, bent)
        is_exact = is_between_exact & (np.minimum(angles, off_right) < rule.exact)
        return np.where(is_exact, UNLIMITED, bent)


@inlined
def _column(vectors: Floats, i: int) -> Vector:
    return vectors[0, i], vectors[1, i], vectors[2, i] if len(vectors) == 3 else 0.0


@inlined
def _packed_tree(parameters: Floats) -> Tree:
    links = packed_table(parameters, 2).view(np.int64)
    return Tree(packed_table(parameters, 0), packed_table(parameters, 1), links)


@kernel
def _lower_to_features(
    lanes: Floats, gaps: Floats, theta: Floats, edge: float, parameters: Floats, out: Floats
) -> None:
    """The `Limit` for the longest length, a tree of re-entrant edges and one of other features."""
    longest = packed_row(parameters, 0)[0]
    points = np.empty((len(out), 3))
    lists = np.empty((len(out), 2), np.int64)
    squares = np.empty((len(out), 2))
    for i in range(len(out)):
        out[i] = min(out[i], longest * theta[i])
        points[i] = _column(lanes, i)
        squares[i, 0] = out[i] ** 2 if gaps[i] < out[i] else 0.0
    for k, factor in ((1, edge), (2, 1.0)):
        tree = packed_row(parameters, k)
        if len(tree):
            scales = factor * theta[: len(out)]
            gather(_packed_tree(tree), points, packed_row(tree, 3), scales, False, lists, squares)
    for i in range(len(out)):
        out[i] = np.sqrt(squares[i, 0]) if gaps[i] < out[i] else out[i]


@kernel
def _lower_to_segments(
    lanes: Floats, gaps: Floats, theta: Floats, edge: float, parameters: Floats, out: Floats
) -> None:
    """`_lower_to_features` in the plane, for re-entrant corners and then segments with floors."""
    longest = packed_row(parameters, 0)[0]
    x = lanes[0]
    y = lanes[1]
    for i in range(len(out)):
        out[i] = smaller(out[i], longest * theta[i]) ** 2
    for corner in packed_table(parameters, 1):
        ax, ay = as_tuple(corner, 2)
        for i in range(len(out)):
            square = (x[i] - ax) ** 2 + (y[i] - ay) ** 2
            out[i] = smaller(out[i], larger(square, (edge * theta[i]) ** 2))
    for segment in packed_table(parameters, 2):
        ax, ay, tx, ty, length, floor = as_tuple(segment, 6)
        for i in range(len(out)):
            along = smaller(larger((x[i] - ax) * tx + (y[i] - ay) * ty, 0.0), length)
            square = (x[i] - ax - along * tx) ** 2 + (y[i] - ay - along * ty) ** 2
            out[i] = smaller(out[i], larger(square, (floor * theta[i]) ** 2))
    for i in range(len(out)):
        out[i] = np.sqrt(out[i])


@kernel
def _first_sides(
    starts: Floats,
    moves: Floats,
    parameters: Floats,
    fractions: Floats,
    outward: Floats,
    parts: Integers,
) -> None:
    """`_first_facets` in the plane, by trying every side."""
    n = starts.shape[1]
    sides = packed_table(parameters, 0)
    tolerance = packed_row(parameters, 1)[0]
    x = starts[0]
    y = starts[1]
    dx = moves[0]
    dy = moves[1]
    for i in range(n):
        fractions[i] = 2.0
        parts[i] = 0
    for side in range(len(sides)):
        ax, ay, tx, ty, length, nx, ny = as_tuple(sides[side], 7)
        for i in range(n):
            room = (ax - x[i]) * nx + (ay - y[i]) * ny
            rate = dx[i] * nx + dy[i] * ny
            t = larger(room, 0.0) / rate
            along = (x[i] + t * dx[i] - ax) * tx + (y[i] + t * dy[i] - ay) * ty
            is_hit = (rate > 0.0) & (room > -tolerance) & (room <= rate) & (t < fractions[i])
            is_hit &= (along >= -2 * tolerance) & (along <= length + 2 * tolerance)
            fractions[i] = t if is_hit else fractions[i]
            parts[i] += (side - parts[i]) * is_hit
    for i in range(n):
        row = np.uint64(parts[i])
        outward[0, i] = sides[row, 5]
        outward[1, i] = sides[row, 6]
        parts[i] = int(sides[row, 7])


@kernel
def _least_below(links: Integers, own: Floats) -> Floats:
    floors = np.empty(len(links) + len(own))
    for facet in range(len(own)):
        floors[len(links) + facet] = own[facet]
    for node in range(len(links) - 1, -1, -1):
        first = links[node, 0]
        size = links[node, 1]
        floors[node] = np.inf if size else min(floors[first], floors[first + 1])
        for facet in range(first, first + size):
            floors[node] = min(floors[node], own[facet])
    return floors


@kernel
def _first_facets(
    starts: Floats,
    moves: Floats,
    parameters: Floats,
    fractions: Floats,
    outward: Floats,
    parts: Integers,
) -> None:
    tree = _packed_tree(borrowed(parameters))
    signs = packed_row(parameters, 3)
    own_outward = packed_table(parameters, 4)
    own_parts = packed_table(parameters, 5).view(np.int64)
    tolerance = packed_row(parameters, 6)[0]
    found = room_for_facets(tree)
    for i in range(starts.shape[1]):
        start = _column(starts, i)
        move = _column(moves, i)
        best = 2.0
        chosen = 0
        for k in range(facets_along(tree, start, move, 1.0, 2 * tolerance, found)):
            facet = found[k]
            fraction = _hit_fraction(tree.table, facet, signs[facet], start, move, tolerance)
            if fraction < best:
                best = fraction
                chosen = facet
        fractions[i] = best
        parts[i] = own_parts[0, chosen]
        for axis in range(len(starts)):
            outward[axis, i] = own_outward[axis, chosen]


@inlined
def _hit_fraction(
    table: Floats, facet: int, sign: float, start: Vector, move: Vector, tolerance: float
) -> float:
    """The fraction of the move at which it leaves through the facet, or 2."""
    room = -sign * local(table, facet, start)[2]
    rate = sign * turned(table, facet, move)[2]
    if (rate > 0.0) & (room > -tolerance) & (room <= rate):
        t = max(room, 0.0) / rate
        point = (start[0] + t * move[0], start[1] + t * move[1], start[2] + t * move[2])
        if squared_distance(table, facet, point) <= 4 * tolerance * tolerance:
            return t
    return 2.0
