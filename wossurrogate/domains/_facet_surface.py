"""A polygon or a mesh as a reflecting boundary.

Most moves are short. So an even grid lists the facets round each cell, by their distance from its
centre, and the tree is searched only where a list runs out. A polygon with few sides needs neither:
all lanes try each side in turn, in vectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import BoundKernel, as_tuple, inlined, kernel, packed, packed_row, packed_table
from ._geometry import larger, smaller
from ._index._cells import list_facets
from ._index._facets import (
    Vector,
    dots,
    in_space,
    lengths,
    local,
    normals,
    shown,
    squared_distance,
    turned,
)
from ._index._tree import OBLIQUE, STACK_SIZE, Tree, build_tree, cast, meets_box, squared_gap
from ._surface import UNLIMITED, CompiledLimit, Limit, Placement, Surface

# A feature that would shorten steps by less than this is left out of the searches.
_NOTICEABLE = 0.8
# Up to this angle between normals, a crease stands for the curvature of a smooth surface.
_SHALLOW = np.radians(35)
_RIGHT_ANGLE_SLACK = 0.02
# Angles within this of a straight or right one are so, but for the rounding of single precision.
_EXACT_SLACK = 1e-4
# The ℓ of a Neumann hole is at most this many of its radii. The bias is then about 0.15 `std`.
_HOLE_RADII = 3.0
# Up to so many sides, trying them all is quicker than a search.
_FEW_SIDES = 48
_N_CELLS = {2: 2048, 3: 8192}
# Steps beside walls are at most this fraction of the domain's diameter.
_LONGEST_STEP = 1 / 16
# Among many small facets a list reaches less than this many sides, and the tree is faster.
_CROWDED = 1.0


class FacetSurface(Surface):
    """`facets` are rows of d indices of the users' `vertices`, and may point either way."""

    def __init__(
        self,
        vertices: Floats,
        facets: Integers,
        parts: Integers,
        place: Placement,
        crowded: float = _CROWDED,
        few_sides: int = _FEW_SIDES,
    ) -> None:
        self._place = place
        self._crowded = crowded
        self._vertices = vertices
        dim = vertices.shape[1]
        self._points = place.frame.to_lanes(vertices).T
        tree, self._facets, order = build_tree(self._points, facets.astype(np.int64))
        self._parts = parts[order].astype(np.int64)
        own = normals(tree.table)[:, :dim]
        # A ray that crosses an even number of other facets starts outwards.
        fractions = np.array([0.382, 0.618] if dim == 2 else [0.2764, 0.3291, 0.3945])
        centres = np.einsum("k,fki->fi", fractions, self._points[self._facets])
        crossed = cast(tree, centres, own=np.arange(len(own)))[0]
        signs = place.sign * np.copysign(1.0, own @ OBLIQUE[:dim]) * (1 - 2 * (crossed % 2))
        self._outward = np.ascontiguousarray(own.T * signs)
        self._creases = _Creases.of(self._points, self._facets, self._outward.T)
        first, second = self._parts[self._creases.facets.T]
        self.separates_parts = bool(
            (np.abs(self._creases.angles[first != second]) > _SHALLOW).all()
        )
        faces = signs, self._outward, self._parts, np.array([place.tolerance])
        self._search = packed(*self._searched(tree), *faces)
        self._n_floors = len(tree.links) + len(facets)
        self._has_few_sides = dim == 2 and len(facets) <= few_sides
        self.cost = 25.0 * np.log2(len(facets))
        self.compiled_hits = BoundKernel(_first_facets, self._search)
        if self._has_few_sides:
            sides = np.column_stack([self._segments(self._facets), self._outward.T, self._parts])
            self.cost = 4.0 + 1.5 * len(facets)
            self.compiled_hits = BoundKernel(
                _first_sides, packed(sides, np.array([place.tolerance]))
            )

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        n = len(parts)
        floors = np.zeros(self._n_floors)
        parts = parts.astype(np.int64)
        none = np.zeros(n)
        distances = np.full(n, np.inf)
        chosen = _lower(self._search, floors, self._parts, parts, lanes, none, none, 0.0, distances)
        return self._outward.take(chosen, axis=1)

    def limit(self, lengths: Floats) -> Limit:
        return self._limit(lengths, np.zeros(len(lengths), bool))

    def long_limit(self, lengths: Floats, is_exact: Booleans) -> Limit | None:
        return self._limit(lengths, is_exact) if self._place.is_alone else None

    def _limit(self, lengths: Floats, is_exact: Booleans) -> Limit:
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
        is_edge = creases.is_singular & (own > 0)
        is_between_exact = np.logical_and(*is_exact[self._parts[creases.facets.T]])
        bent = creases.lengths(own, is_between_exact)
        is_bent = ~is_edge & (bent < _NOTICEABLE * floors[creases.facets].min(axis=1))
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
        spans = lengths(ends - starts)
        return np.column_stack([starts, (ends - starts) / (spans[:, None] + 1e-300), spans])

    def _features(self, rows: Integers, floors: Floats) -> Floats:
        """A tree of facets or ridges, and then each node's least length and each one's own."""
        if not len(rows):
            return np.empty(0)
        tree, _, order = build_tree(in_space(self._points), rows)
        # Lengths that differ by under 3% are made equal, so that a search can stop at the first.
        mantissas, exponents = np.frexp(floors[order])
        floors = np.ldexp(np.floor(64 * mantissas) / 64, exponents)
        return packed(*self._searched(tree), _least_below(tree.links, floors))

    def _searched(self, tree: Tree) -> tuple[Floats | Integers, ...]:
        return *tree, *_grid_lists(tree, self._points, self._crowded)


class _Creases(NamedTuple):
    """Rows of d − 1 vertices at which two facets meet.

    `angles` lie between the normals, and are negative where the crease is re-entrant. `widths`
    are the facets' mean extent away from it. At a slit the two facets cover each other.
    """

    vertices: Integers
    facets: Integers
    angles: Floats
    widths: Floats
    is_slit: Floats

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
        units = arms / (extents[..., None] + 1e-300)
        is_slit = (lengths(units[0] - units[1]) < 1e-9) & ~is_sliver
        return cls(ridges, pairs.T, angles, extents.mean(axis=0), is_slit)

    @property
    def is_singular(self) -> Floats:
        """Whether a solution's gradient is infinite there."""
        return self.angles < -_SHALLOW

    def lengths(self, own: Floats, is_between_exact: Booleans) -> Floats:
        """What each crease leaves of the length that its facets have by their data."""
        angles = np.abs(self.angles)
        off_right = np.abs(self.angles - np.pi / 2)
        radii = np.where(angles < _SHALLOW, self.widths / (angles + 1e-300), np.inf)
        # Between Neumann facets, a rounded convex edge is no worse than a sharp one. A hole of
        # radius r disturbs u by r/own of its range, so its bias is that of the length √(r · own).
        longer = np.minimum(_HOLE_RADII * radii, np.sqrt(np.minimum(radii, own) * own))
        radii = np.where(is_between_exact, np.where(self.angles > 0, np.inf, longer), radii)
        # A tiny facet among long ones does not make the surface curve so tightly.
        bent = np.clip(radii, own * 1e-3, own / np.minimum(1 + 4 * angles, 3))
        bent = np.where(off_right < _RIGHT_ANGLE_SLACK, own, bent)
        is_exact = is_between_exact & (np.minimum(angles, off_right) < _EXACT_SLACK)
        return np.where(is_exact, UNLIMITED, bent)


def _grid_lists(tree: Tree, points: Floats, crowded: float) -> tuple[Floats, Integers, Floats]:
    """For a grid over these points: its corner, side and shape; where lists start; and the lists.

    An entry of a list holds a distance and a facet, in 32 bits each. The last holds a distance
    within which the list is complete, and the facet -1.
    """
    corner = points.min(axis=0)
    extent = np.ptp(points, axis=0)
    diameter = float(np.linalg.norm(extent))
    dim = len(extent)
    side = (np.maximum(extent, diameter / 64).prod() / _N_CELLS[dim]) ** (1 / dim)
    shape = np.append(np.ceil(extent / side), [1] * (3 - dim)).astype(np.int64)
    corner = in_space(corner) - [0, 0, side / 2 * (dim == 2)]
    centres = corner + side * (np.indices(shape.tolist()).reshape(3, -1).T + 0.5)
    limits = np.full(len(centres), _LONGEST_STEP * diameter + side)
    facets, distances = list_facets(tree, centres, limits)
    is_crowded = distances[:, 0] < crowded * side
    counts = np.where(is_crowded, 0, facets[:, 0])
    rows = np.arange(len(counts))
    is_used = np.arange(facets.shape[1]) <= counts[:, None]
    complete = np.where(is_crowded, 0.0, distances[:, 0])
    facets = np.roll(facets, -1, axis=1)
    distances = np.roll(distances, -1, axis=1)
    facets[rows, counts] = -1
    distances[rows, counts] = complete
    entries = np.empty((is_used.sum(), 2), np.float32)
    entries[:, 0] = distances[is_used] / side * (1 - 1e-6)
    entries.view(np.int32)[:, 1] = facets[is_used]
    firsts = np.cumsum(counts + 1) - (counts + 1)
    return np.hstack([corner, side, shape]), 2 * firsts, entries.view(np.float64).ravel()


@inlined
def _locate(grid: Floats, firsts: Integers, point: Vector) -> tuple[int, float]:
    """Where the nearest cell's list starts, and the point's distance from its centre, in sides."""
    cell = 0.0
    square = 0.0
    for axis in range(3):
        place = (point[axis] - grid[axis]) * (1.0 / grid[3])
        index = min(np.floor(place), grid[4 + axis] - 1.0) if place > 0.0 else 0.0
        cell = cell * grid[4 + axis] + index
        square = square + (place - index - 0.5) ** 2
    return firsts[np.uint64(cell)], np.sqrt(square)


@inlined
def _column(vectors: Floats, i: int) -> Vector:
    return vectors[0, i], vectors[1, i], vectors[2, i] if len(vectors) == 3 else 0.0


@inlined
def _tree(parameters: Floats) -> tuple[Floats, Floats, Integers]:
    links = packed_table(parameters, 2).view(np.int64)
    return packed_table(parameters, 0), packed_table(parameters, 1), links


@inlined
def _lists(parameters: Floats) -> tuple[Floats, Integers, Floats, Integers]:
    """The grid, where its lists start, and their distances and facets in alternate places."""
    firsts = packed_row(parameters, 4).view(np.int64)
    entries = packed_row(parameters, 5)
    return packed_row(parameters, 3), firsts, entries.view(np.float32), entries.view(np.int32)


@kernel
def _lower_to_features(
    lanes: Floats, gaps: Floats, theta: Floats, edge: float, parameters: Floats, out: Floats
) -> None:
    longest = packed_row(parameters, 0)[0]
    any_part = np.empty(0, np.int64)
    for i in range(len(out)):
        out[i] = min(out[i], longest * theta[i])
    for k in range(1, 3):
        tree = packed_row(parameters, k)
        factor = edge if k == 1 else 1.0
        if len(tree):
            _lower(tree, packed_row(tree, 6), any_part, any_part, lanes, gaps, theta, factor, out)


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


@inlined
def _is_wanted(parts: Integers, facet: int, wanted: Integers, lane: int) -> bool:
    return len(wanted) == 0 or parts[facet] == wanted[lane]


@kernel
def _lower(
    tree: Floats,
    floors: Floats,
    parts: Integers,
    wanted: Integers,
    lanes: Floats,
    gaps: Floats,
    theta: Floats,
    factor: float,
    out: Floats,
) -> Integers:
    """Lower `out` to the least max(distance, theta × factor × floor), and say for which facet."""
    table, boxes, links = _tree(tree)
    grid, firsts, distances, listed = _lists(tree)
    stack = np.empty(STACK_SIZE, np.int64)
    bounds = np.empty(STACK_SIZE)
    chosen = np.empty(len(out), np.int64)
    for i in range(len(out)):
        chosen[i] = 0
        if gaps[i] >= out[i]:
            continue
        point = _column(lanes, i)
        stack[0] = 0
        bounds[0] = 0.0
        top = 1
        best = out[i] * out[i]
        scale = factor * theta[i]
        at, offset = _locate(grid, firsts, point)
        while True:  # The list ends with a bound on all other facets, for the tree's root.
            gap = (distances[at] - offset) * grid[3]
            facet = int(listed[at + 1])
            bounds[0] = max(gap, scale * floors[0]) ** 2
            if bounds[0] >= best or facet < 0:
                break
            floor = (scale * floors[len(links) + facet]) ** 2
            if floor < best and _is_wanted(parts, facet, wanted, i):
                square = max(squared_distance(table, facet, point), floor)
                if square < best:
                    best = square
                    chosen[i] = facet
            at += 2
        while top > 0:
            top -= 1
            if bounds[top] >= best:
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            for facet in range(first, first + size):
                floor = (scale * floors[len(links) + facet]) ** 2
                square = max(squared_distance(table, facet, point), floor)
                if square < best and _is_wanted(parts, facet, wanted, i):
                    best = square
                    chosen[i] = facet
            if size == 0:
                left = max(squared_gap(boxes, first, point), (scale * floors[first]) ** 2)
                right = max(squared_gap(boxes, first + 1, point), (scale * floors[first + 1]) ** 2)
                stack[top] = first + (left < right)
                bounds[top] = max(left, right)
                stack[top + 1] = first + (left >= right)
                bounds[top + 1] = min(left, right)
                top += 2
        out[i] = np.sqrt(best)
    return chosen


@kernel
def _first_facets(
    starts: Floats,
    moves: Floats,
    parameters: Floats,
    fractions: Floats,
    outward: Floats,
    parts: Integers,
) -> None:
    table, boxes, links = _tree(parameters)
    stack = np.empty(STACK_SIZE, np.int64)
    grid, firsts, distances, listed = _lists(parameters)
    signs = packed_row(parameters, 6)
    own_outward = packed_table(parameters, 7)
    own_parts = packed_table(parameters, 8).view(np.int64)
    tolerance = packed_row(parameters, 9)[0]
    for i in range(starts.shape[1]):
        start = _column(starts, i)
        move = _column(moves, i)
        middle = (start[0] + move[0] / 2, start[1] + move[1] / 2, start[2] + move[2] / 2)
        at, radius = _locate(grid, firsts, middle)
        length = np.sqrt(move[0] ** 2 + move[1] ** 2 + move[2] ** 2)
        radius += (length / 2 + 2 * tolerance) / grid[3]
        best = 2.0
        chosen = 0
        while distances[at] <= radius and listed[at + 1] >= 0:
            facet = int(listed[at + 1])
            fraction = _hit_fraction(table, facet, signs[facet], start, move, tolerance)
            if fraction < best:
                best = fraction
                chosen = facet
            at += 2
        stack[0] = 0
        top = int(distances[at] <= radius)
        while top > 0:
            top -= 1
            if not meets_box(boxes, stack[top], start, move, min(best, 1.0), 2 * tolerance):
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            for facet in range(first, first + size):
                fraction = _hit_fraction(table, facet, signs[facet], start, move, tolerance)
                if fraction < best:
                    best = fraction
                    chosen = facet
            if size == 0:
                stack[top] = first
                stack[top + 1] = first + 1
                top += 2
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
