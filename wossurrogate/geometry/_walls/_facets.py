"""A polygon or a mesh as a reflecting boundary."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from ..._compile import kernel
from .._facets._table import in_space, local, normals, shown, squared_distance, turned
from .._facets._tree import Tree, build_tree
from .._facets._tree_search import OBLIQUE, cast, meets_box, squared_gap, stacks
from ._creases import Creases
from ._surface import Hits, Limit, Placement, Surface

# A feature that would shorten steps by less than this is left out of the searches.
_NOTICEABLE = 0.8
_ANY_PART = np.empty(0, np.int64)


class FacetSurface(Surface):
    """`facets` are rows of d indices of the users' `vertices`, and may point either way."""

    def __init__(
        self, vertices: Floats, facets: Integers, parts: Integers, place: Placement
    ) -> None:
        self._place, self._vertices, dim = place, vertices, vertices.shape[1]
        self._points = place.frame.to_lanes(vertices).T
        self._tree, self._facets, order = build_tree(self._points, facets.astype(np.int64))
        self._parts, own = parts[order].astype(np.int64), normals(self._tree.table)[:, :dim]
        # A ray that crosses an even number of other facets starts outwards.
        shares = np.array([0.382, 0.618] if dim == 2 else [0.2764, 0.3291, 0.3945])
        centres = np.einsum("k,fki->fi", shares, self._points[self._facets])
        crossed = cast(self._tree, centres, own=np.arange(len(own)))[0]
        self._signs = place.sign * np.copysign(1.0, own @ OBLIQUE[:dim]) * (1 - 2 * (crossed % 2))
        self._outward = np.ascontiguousarray(own.T * self._signs)
        self.cost = 25.0 * np.log2(len(facets))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        tolerance, stack = self._place.tolerance, stacks()[0]
        shares, chosen = _first_facets(self._tree, self._signs, starts, moves, tolerance, stack)
        return Hits(shares, self._outward.take(chosen, axis=1), self._parts[chosen])

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        n, everything = len(parts), np.zeros(len(self._tree.links) + len(self._parts))
        features, none = _Features(self._tree, everything), np.zeros(n)
        wanted = self._parts, parts.astype(np.int64)
        chosen = _lower(*features, *wanted, lanes, none, none, np.full(n, np.inf), *stacks())
        return self._outward.take(chosen, axis=1)

    def limit(self, lengths: Floats) -> Limit:
        floors, creases = (
            lengths[self._parts],
            Creases.of(self._points, self._facets, self._outward.T),
        )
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
        is_edge, bent = creases.is_singular & (own > 0), creases.lengths(own)
        is_bent, is_short = ~is_edge & (bent < _NOTICEABLE * own), floors < longest
        # A tiny facet among long ones does not make the surface curve so tightly.
        bent = np.maximum(bent, own * 1e-3)
        features = self._features(
            np.vstack([self._facets[is_short], ridges[is_bent]]),
            np.append(floors[is_short], bent[is_bent]),
        )
        edges = self._features(ridges[is_edge], np.ones(is_edge.sum()))

        def lower(lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
            np.minimum(out, longest * reach, out=out)
            for each, scales in ((edges, edge * reach), (features, reach)):
                if each is not None:
                    _lower(*each, _ANY_PART, _ANY_PART, lanes, gaps, scales, out, *stacks())

        return lower

    def _features(self, rows: Integers, floors: Floats) -> _Features | None:
        if not len(rows):
            return None
        tree, _, order = build_tree(in_space(self._points), rows)
        return _Features(tree, _least_below(tree.links, floors[order]))


class _Features(NamedTuple):
    """Facets or ridges with lengths. `floors` has each node's least, and then each one's own."""

    tree: Tree
    floors: Floats


@kernel
def _least_below(links: Integers, own: Floats) -> Floats:
    floors = np.empty(len(links) + len(own))
    for facet in range(len(own)):
        floors[len(links) + facet] = own[facet]
    for node in range(len(links) - 1, -1, -1):
        first, size = links[node, 0], links[node, 1]
        floors[node] = np.inf if size else min(floors[first], floors[first + 1])
        for facet in range(first, first + size):
            floors[node] = min(floors[node], own[facet])
    return floors


@kernel
def _lower(
    tree: Tree,
    floors: Floats,
    parts: Integers,
    wanted: Integers,
    lanes: Floats,
    gaps: Floats,
    reach: Floats,
    out: Floats,
    stack: Integers,
    bounds: Floats,
) -> Integers:
    """Lower `out` to the least max(distance, reach × floor), and say which facet gives it."""
    table, boxes, links = tree
    chosen = np.zeros(len(out), np.int64)
    for i in range(len(out)):
        if gaps[i] >= out[i]:
            continue
        point = (lanes[0, i], lanes[1, i], lanes[2, i] if len(lanes) == 3 else 0.0)
        stack[0], bounds[0], top, best, scale = 0, 0.0, 1, out[i] * out[i], reach[i]
        while top > 0:
            top -= 1
            if bounds[top] >= best:
                continue
            first, size = links[stack[top], 0], links[stack[top], 1]
            for facet in range(first, first + size):
                floor = (scale * floors[len(links) + facet]) ** 2
                square = max(squared_distance(table, facet, point), floor)
                if square < best and (len(wanted) == 0 or parts[facet] == wanted[i]):
                    best, chosen[i] = square, facet
            if size == 0:
                left = max(squared_gap(boxes, first, point), (scale * floors[first]) ** 2)
                right = max(squared_gap(boxes, first + 1, point), (scale * floors[first + 1]) ** 2)
                stack[top], bounds[top] = first + (left < right), max(left, right)
                stack[top + 1], bounds[top + 1] = first + (left >= right), min(left, right)
                top += 2
        out[i] = np.sqrt(best)
    return chosen


@kernel
def _first_facets(
    tree: Tree, signs: Floats, starts: Floats, moves: Floats, tolerance: float, stack: Integers
) -> tuple[Floats, Integers]:
    table, boxes, links = tree
    n, is_solid = starts.shape[1], len(starts) == 3
    shares, chosen = np.full(n, 2.0), np.zeros(n, np.int64)
    for i in range(n):
        start = (starts[0, i], starts[1, i], starts[2, i] if is_solid else 0.0)
        move = (moves[0, i], moves[1, i], moves[2, i] if is_solid else 0.0)
        stack[0], top, best = 0, 1, 1.0
        while top > 0:
            top -= 1
            if not meets_box(boxes, stack[top], start, move, best, 2 * tolerance):
                continue
            first, size = links[stack[top], 0], links[stack[top], 1]
            for facet in range(first, first + size):
                room = -signs[facet] * local(table, facet, start)[2]
                rate = signs[facet] * turned(table, facet, move)[2]
                if (rate > 0.0) & (room > -tolerance) & (room <= best * rate):
                    t = max(room, 0.0) / rate
                    point = (start[0] + t * move[0], start[1] + t * move[1], start[2] + t * move[2])
                    if squared_distance(table, facet, point) <= 4 * tolerance * tolerance:
                        best, shares[i], chosen[i] = t, t, facet
            if size == 0:
                stack[top], stack[top + 1] = first, first + 1
                top += 2
    return shares, chosen
