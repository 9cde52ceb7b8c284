"""A polygon or a mesh as a reflecting boundary."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import BoundKernel, inlined, kernel, packed, packed_row, packed_table
from .._facets._table import Vector, in_space, local, normals, shown, squared_distance, turned
from .._facets._tree import STACK_SIZE, Tree, build_tree
from .._facets._tree_search import OBLIQUE, cast, meets_box, squared_gap
from ._creases import Creases
from ._neighbours import locate, neighbours
from ._surface import CompiledLimit, Limit, Placement, Surface

# A feature that would shorten steps by less than this is left out of the searches.
_NOTICEABLE = 0.8


class FacetSurface(Surface):
    """`facets` are rows of d indices of the users' `vertices`, and may point either way."""

    def __init__(
        self, vertices: Floats, facets: Integers, parts: Integers, place: Placement
    ) -> None:
        self._place = place
        self._vertices = vertices
        dim = vertices.shape[1]
        self._points = place.frame.to_lanes(vertices).T
        tree, self._facets, order = build_tree(self._points, facets.astype(np.int64))
        self._parts = parts[order].astype(np.int64)
        own = normals(tree.table)[:, :dim]
        # A ray that crosses an even number of other facets starts outwards.
        shares = np.array([0.382, 0.618] if dim == 2 else [0.2764, 0.3291, 0.3945])
        centres = np.einsum("k,fki->fi", shares, self._points[self._facets])
        crossed = cast(tree, centres, own=np.arange(len(own)))[0]
        signs = place.sign * np.copysign(1.0, own @ OBLIQUE[:dim]) * (1 - 2 * (crossed % 2))
        self._outward = np.ascontiguousarray(own.T * signs)
        self.cost = 25.0 * np.log2(len(facets))
        faces = signs, self._outward, self._parts, np.array([place.tolerance])
        self.compiled_hits = BoundKernel(_first_facets, packed(*self._searched(tree), *faces))
        self._n_floors = len(tree.links) + len(facets)

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        assert self.compiled_hits is not None
        n = len(parts)
        floors = np.zeros(self._n_floors)
        parts = parts.astype(np.int64)
        none = np.zeros(n)
        tree = self.compiled_hits.parameters
        chosen = _lower(
            tree, floors, self._parts, parts, lanes, none, none, 0.0, np.full(n, np.inf)
        )
        return self._outward.take(chosen, axis=1)

    def limit(self, lengths: Floats) -> Limit:
        floors = lengths[self._parts]
        creases = Creases.of(self._points, self._facets, self._outward.T)
        own = floors[creases.facets]
        if (is_refused := creases.is_slit & (own.max(axis=1) > 0)).any():
            place = self._vertices[creases.vertices[is_refused][0]].mean(axis=0)
            raise ValueError(
                f"The boundary has a slit of zero width at {shown(place)}, which can be no "
                "wall and has no flux of its own. Give the slit a small width."
            )
        own = own.min(axis=1)
        longest = float(floors.max()) if self._place.is_alone else np.inf
        # A ridge stands as a facet whose corners repeat.
        ridges = creases.vertices[:, [0, -1, -1][: self._facets.shape[1]]]
        is_edge = creases.is_singular & (own > 0)
        bent = creases.lengths(own)
        is_bent = ~is_edge & (bent < _NOTICEABLE * own)
        is_short = floors < longest
        # A tiny facet among long ones does not make the surface curve so tightly.
        bent = np.maximum(bent, own * 1e-3)
        features = self._features(
            np.vstack([self._facets[is_short], ridges[is_bent]]),
            np.append(floors[is_short], bent[is_bent]),
        )
        edges = self._features(ridges[is_edge], np.ones(is_edge.sum()))
        return CompiledLimit(_lower_to_features, packed(np.array([longest]), edges, features))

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
        return *tree, *neighbours(tree, self._points)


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
    lanes: Floats, gaps: Floats, reach: Floats, edge: float, parameters: Floats, out: Floats
) -> None:
    longest = packed_row(parameters, 0)[0]
    any_part = np.empty(0, np.int64)
    for i in range(len(out)):
        out[i] = min(out[i], longest * reach[i])
    for k in range(1, 3):
        tree = packed_row(parameters, k)
        factor = edge if k == 1 else 1.0
        if len(tree):
            _lower(tree, packed_row(tree, 6), any_part, any_part, lanes, gaps, reach, factor, out)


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
def _lower(
    tree: Floats,
    floors: Floats,
    parts: Integers,
    wanted: Integers,
    lanes: Floats,
    gaps: Floats,
    reach: Floats,
    factor: float,
    out: Floats,
) -> Integers:
    """Lower `out` to the least max(distance, reach × factor × floor), and say for which facet."""
    (table, boxes, links) = _tree(tree)
    (grid, firsts, distances, listed) = _lists(tree)
    stack = np.empty(STACK_SIZE, np.int64)
    bounds = np.empty(STACK_SIZE)
    chosen = np.empty(len(out), np.int64)
    for i in range(len(out)):
        chosen[i] = 0
        if gaps[i] >= out[i]:
            continue
        point = (lanes[0, i], lanes[1, i], lanes[2, i] if len(lanes) == 3 else 0.0)
        stack[0] = 0
        bounds[0] = 0.0
        top = 1
        best = out[i] * out[i]
        scale = factor * reach[i]
        at, offset = locate(grid, firsts, point)
        while True:  # The list ends with a bound on all other facets, for the tree's root.
            gap = (distances[at] - offset) * grid[3]
            facet = int(listed[at + 1])
            bounds[0] = max(gap, scale * floors[0]) ** 2
            if bounds[0] >= best or facet < 0:
                break
            floor = (scale * floors[len(links) + facet]) ** 2
            if floor < best and (len(wanted) == 0 or parts[facet] == wanted[i]):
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
                if square < best and (len(wanted) == 0 or parts[facet] == wanted[i]):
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
    shares: Floats,
    outward: Floats,
    parts: Integers,
) -> None:
    (table, boxes, links) = _tree(parameters)
    stack = np.empty(STACK_SIZE, np.int64)
    grid, firsts, distances, listed = _lists(parameters)
    signs = packed_row(parameters, 6)
    own_outward = packed_table(parameters, 7)
    own_parts = packed_table(parameters, 8).view(np.int64)
    tolerance = packed_row(parameters, 9)[0]
    is_solid = len(starts) == 3
    for i in range(starts.shape[1]):
        start = (starts[0, i], starts[1, i], starts[2, i] if is_solid else 0.0)
        move = (moves[0, i], moves[1, i], moves[2, i] if is_solid else 0.0)
        middle = (start[0] + move[0] / 2, start[1] + move[1] / 2, start[2] + move[2] / 2)
        at, reach = locate(grid, firsts, middle)
        reach += (np.sqrt(move[0] ** 2 + move[1] ** 2 + move[2] ** 2) / 2 + 2 * tolerance) / grid[3]
        best = 2.0
        chosen = 0
        while distances[at] <= reach and listed[at + 1] >= 0:
            facet = int(listed[at + 1])
            share = _share(table, facet, signs[facet], start, move, tolerance)
            if share < best:
                best = share
                chosen = facet
            at += 2
        stack[0] = 0
        top = int(distances[at] <= reach)
        while top > 0:
            top -= 1
            if not meets_box(boxes, stack[top], start, move, min(best, 1.0), 2 * tolerance):
                continue
            first = links[stack[top], 0]
            size = links[stack[top], 1]
            for facet in range(first, first + size):
                share = _share(table, facet, signs[facet], start, move, tolerance)
                if share < best:
                    best = share
                    chosen = facet
            if size == 0:
                stack[top] = first
                stack[top + 1] = first + 1
                top += 2
        shares[i] = best
        parts[i] = own_parts[0, chosen]
        for axis in range(len(starts)):
            outward[axis, i] = own_outward[axis, chosen]


@inlined
def _share(
    table: Floats, facet: int, sign: float, start: Vector, move: Vector, tolerance: float
) -> float:
    """The share of the move at which it leaves through the facet, or 2."""
    room = -sign * local(table, facet, start)[2]
    rate = sign * turned(table, facet, move)[2]
    if (rate > 0.0) & (room > -tolerance) & (room <= rate):
        t = max(room, 0.0) / rate
        point = (start[0] + t * move[0], start[1] + t * move[1], start[2] + t * move[2])
        if squared_distance(table, facet, point) <= 4 * tolerance * tolerance:
            return t
    return 2.0
