"""Differences, intersections and unions of domains."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import islice
from typing import Any, Self

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._ball import Ball
from .._box import Box
from .._charts import Charts, Joined, Simplices, Spots
from .._domain import Domain, PartGroups, as_bounds, joined_choices
from .._geometry import Frame, Geometry, ShapePlace, Surface, rows_by_label
from .._index._boxes import hull_of, meeting
from .._region import SAMPLING, ImplicitRegion, choose, collect
from .._simplices import enclosed_volume, first_equal_row, measures
from ._chain import (
    Chain,
    ChainStep,
    Leaf,
    ShapeRecord,
    as_chain,
    bounds_of,
    boxes_of,
    depth_of,
    evaluate,
    fold,
    join,
    leaves_of,
    locate,
    name_parts,
    shift_labels,
)
from ._geometry import BooleanGeometry, BooleanSurface, Clustered, clustered
from ._merging import ChainBuilder, facets_of, has_facets, merge_numbered

MAX_SHAPES = 5000
MAX_DEPTH = 50
_LONGEST_REPR = 400
_EMPTY = {
    "-": "The difference a - b is empty: b covers all of a. Swap them, or make b smaller.",
    "&": "The intersection a & b is empty: a and b have no inside in common. Overlap them.",
    "|": "The union a | b is thinner than its rounding. Move it nearer to the origin.",
}
# A cubature is told of this many of the smallest shapes. Its samples find those of a larger crowd.
_MOST_SPOTTED = 64


class Boolean(Domain):
    """The result of `a - b`, `a & b` or `a | b`. It is not built directly.

    `thinnest` is the least clearance between two shapes that barely overlap and are not merged.
    """

    def __init__(
        self,
        chain: Chain,
        members: Sequence[ShapeRecord],
        thinnest: float,
        text: str,
        bounds: Floats,
    ) -> None:
        # All that takes a pass over the shapes waits until it is needed: a loop that subtracts
        # shape after shape makes a Boolean of each length.
        self._chain = chain
        self._members = tuple(members)
        self._thinnest = thinnest
        self._text = text
        self.bounds = as_bounds(bounds)
        self.name = None

    @cached_property
    def _groups(self) -> PartGroups:  # type: ignore[override]
        present = set(np.concatenate([leaf.labels for leaf in self._leaves]).tolist())
        return {name: tuple(group) for name, group in name_parts(self._members, present).items()}

    @cached_property
    def _leaves(self) -> list[Leaf]:
        return leaves_of(self._chain)

    @cached_property
    def has_exact_area(self) -> bool:  # type: ignore[override]
        return all(leaf.shape.has_exact_area for leaf in self._leaves)

    @cached_property
    def rounding(self) -> float:
        return 2 * max(leaf.shape.rounding for leaf in self._leaves)

    @cached_property
    def smallest_length(self) -> float:
        return min(super().smallest_length, *(x.shape.smallest_length for x in self._leaves))

    def __repr__(self) -> str:
        return self._text or f"<Boolean of {len(self._members)} shapes in {self.dim}-d>"

    @property
    def max_shell(self) -> float:
        """Well below the clearance in the thinnest overlap, so that no walk stops there."""
        return max(self._thinnest / 20, 10 * self.rounding)

    def shapes(self) -> list[Domain]:
        return [leaf.shape for leaf in self._leaves]

    def _arguments(self) -> dict[str, Any]:
        return {
            "chain": _as_lists(self._chain),
            "members": [tuple(member) for member in self._members],
            "thinnest": self._thinnest,
            "text": self._text,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        chain = _from_lists(state["chain"])
        members = [ShapeRecord(*member) for member in state["members"]]
        # Formats 1 and 2 list each thin overlap, as the numbers of two leaves and a depth.
        overlaps = state.get("overlaps", ())
        thinnest = min([state.get("thinnest", math.inf), *(depth for *_, depth in overlaps)])
        chain = merge_numbered(chain, [(i, j) for i, j, _ in overlaps])
        return cls(chain, members, thinnest, state["text"], bounds_of(chain))

    @cached_property
    def _boxes(self) -> Floats:
        return boxes_of(self._chain)

    @cached_property
    def _witnesses(self) -> Floats:
        """Points inside, which show that it is not empty. There are none if it is."""
        # Not a seed that users give: their holes would be centred on these very points.
        rng = np.random.default_rng([len(self._chain), 1])
        for points in self._candidates(rng):
            inside = points[self.signed_distance_bound(points) > self.rounding]
            if len(inside):
                return inside
        return np.empty((0, self.dim)) if self._region.is_empty() else self._sample(32, rng)

    def _candidates(self, rng: np.random.Generator) -> Iterator[Floats]:
        yield self._leaves[0].shape._sample(64, rng)
        # A remnant too small for uniform points to find often holds a corner, or touches a shape.
        for shape in self.shapes():
            far = self.bounds.mean(axis=0) + np.ptp(self.bounds) * rng.normal(size=(256, self.dim))
            rims = np.concatenate([shape.closest_points(far)[0], shape._sample(256, rng)])
            yield rims + 1000 * self.rounding * rng.normal(size=rims.shape)

    @cached_property
    def _clustered(self) -> Clustered:
        return clustered(self._chain, (Box, Ball))

    def _build_geometry(self, frame: Frame) -> Geometry:
        # In any other frame balls are ellipsoids, which the index does not hold.
        terms = self._clustered if frame.is_isotropic else clustered(self._chain, (Box,))
        return BooleanGeometry(self, terms, self.max_shell, frame)

    def _build_surface(self, place: ShapePlace) -> Surface:
        return BooleanSurface(self._chain, place)

    def signed_distance_bound(self, points: Floats) -> Floats:
        chain, shapes = self._clustered
        points = np.asfortranarray(points)
        return evaluate(chain, (shape.signed_distance_bound(points) for shape in shapes))

    def _rough_bound(self, points: Floats) -> Floats:
        chain, shapes = self._clustered
        points = np.asfortranarray(points)
        return evaluate(chain, (shape._rough_bound(points) for shape in shapes))

    def _distance(self, points: Floats) -> Floats:
        # A shape's own distance can be far tighter than the clearance that walks make do with.
        shapes = self.shapes()
        signed = (np.copysign(s._distance(points), s.signed_distance_bound(points)) for s in shapes)
        return np.abs(evaluate(self._chain, signed))

    @cached_property
    def _region(self) -> ImplicitRegion:
        shapes = _covering_shapes(self._chain)
        cover = partial(_draw_in_union, shapes), _log_total_volume(shapes)
        return ImplicitRegion(self.signed_distance_bound, self.bounds, self.rounding, cover)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return self._region.sample(n, rng)

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        # Each point costs a distance to every shape.
        most = max(2, 4096 // len(self._leaves))
        found = [rng.permutation(leaf.shape.landmarks(rng)[0])[:most] for leaf in self._leaves]
        points = np.vstack(found)
        exposed = points[np.abs(self.signed_distance_bound(points)) <= 1e3 * self.rounding]
        return self.closest_points(exposed) if len(exposed) else super().landmarks(rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        if self._exposed_fraction > 0:
            rows = collect(self._exposed_rows, n, self._exposed_fraction, self.dim + 1, rng)
            return np.ascontiguousarray(rows[:, :-1]), rows[:, -1].astype(np.intp)
        points = self._region.sample_boundary(n, rng)
        parts = np.empty(n, dtype=np.intp)
        for index, mine in rows_by_label(locate(self._chain, points, self.rounding)[1]):
            leaf = self._leaves[index]
            points[mine], own = leaf.shape.closest_points(points[mine])
            parts[mine] = leaf.labels[own]
        return points, parts

    def log_area(self) -> float:
        if self._exposed_fraction == 0:
            return self._region.log_area()
        return float(np.logaddexp.reduce(self._log_areas)) + math.log(self._exposed_fraction)

    @cached_property
    def _log_areas(self) -> list[float]:
        return [shape.log_area() for shape in self.shapes()]

    @cached_property
    def _exposed_fraction(self) -> float:
        """The fraction of the shapes' area that is boundary, or 0 if needles are the better way."""
        if not self.has_exact_area:
            return 0.0
        count = 8192
        rate = len(self._exposed_rows(count, np.random.default_rng(0))) / count
        return rate if rate >= SAMPLING.least_exposed else 0.0

    def _exposed_rows(self, n: int, rng: np.random.Generator) -> Floats:
        """Up to n rows, each a boundary point followed by its part index."""
        owners = choose(self._log_areas, n, rng)
        rows = np.empty((n, self.dim + 1))
        for index, mine in rows_by_label(owners):
            leaf = self._leaves[index]
            rows[mine, :-1], own = leaf.shape.draw_boundary(len(mine), rng)
            rows[mine, -1] = leaf.labels[own]
        return rows[self._is_exposed(rows[:, :-1], owners)]

    def _is_exposed(self, points: Floats, owners: Integers) -> Booleans:
        """Whether points of the leaves with these numbers are on the result's boundary."""
        values, deciders = locate(self._chain, points, self.rounding)
        return (np.abs(values) <= self.rounding) & (deciders == owners)

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        return facets_of(self._chain, sag)

    @cached_property
    def _exact_facets(self) -> tuple[Floats, Integers] | None:
        """The `facets` of several flat shapes, if `closest_points` gives each the same part."""
        if len(self._leaves) == 1 or not all(map(has_facets, self.shapes())):
            return None
        try:
            corners, parts = self._facets(None)
        except ValueError:
            return None
        # On a floor that two shapes share, the library may keep either's face.
        is_moved = self.closest_points(corners.mean(axis=1))[1] != parts
        areas = measures(corners)
        return None if areas[is_moved].sum() > 1e-12 * areas.sum() else (corners, parts)

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        if self._exact_facets is not None:
            corners, parts = self._exact_facets
            return Simplices(corners[is_chosen[parts]], parts[is_chosen[parts]])
        kept = np.flatnonzero([is_chosen[leaf.labels].any() for leaf in self._leaves])
        leaves = [self._leaves[index] for index in kept]
        charts = [leaf.shape.boundary_charts(is_chosen[leaf.labels]) for leaf in leaves]
        labels = [leaf.labels for leaf in leaves]
        if len(self._leaves) == 1:
            return Joined(charts, labels)
        spots = self._crossings([leaf.shape for leaf in leaves])
        return Joined(
            charts, labels, lambda at, owners: self._is_exposed(at.points, kept[owners]), spots
        )

    def _crossings(self, hosts: Sequence[Domain]) -> Spots | None:
        """Where other shapes cut the boundaries of these, the smallest shapes first."""
        boxes = np.array([host.bounds for host in hosts])
        pairs = (
            (shape, hosts[row])
            for shape in self._smallest_first
            for row in meeting(boxes, shape.bounds, 0.0)
            if hosts[row] is not shape
        )
        found = [_crossing_spots(*pair) for pair in islice(pairs, _MOST_SPOTTED)]
        return Spots.joined(*found) if found else None

    @cached_property
    def _smallest_first(self) -> list[Domain]:
        return sorted(self.shapes(), key=lambda shape: shape.smallest_length)

    def inner_charts(self) -> Charts:
        first, *others = self.shapes()
        return super().inner_charts() if others else first.inner_charts()

    def _spots(self) -> Spots:
        rng = np.random.default_rng(0)
        found = []
        for shape in self._smallest_first[:_MOST_SPOTTED]:
            points = rng.permutation(shape.landmarks(rng)[0])[:4]
            found.append(Spots(points, np.full(len(points), 2 * shape.smallest_length)))
        return Spots.joined(*found)

    def measure_volume(self, tolerance: float, most_points: float) -> tuple[float, float]:
        if self._exact_facets is not None:
            return enclosed_volume(self._exact_facets[0]), 0.0
        first, *others = self.shapes()
        if others:
            return super().measure_volume(tolerance, most_points)
        return first.measure_volume(tolerance, most_points)

    def convex_pieces(self) -> list[Domain] | None:
        def apply(
            a: list[Domain] | None, operator: str, b: list[Domain] | None
        ) -> list[Domain] | None:
            return a + b if a and b and operator == "&" else None

        return fold(self._chain, lambda leaf: leaf.shape.convex_pieces(), apply)

    def stretched_diameter(self, matrix: Floats) -> float:
        own = [piece.stretched_diameter(matrix) for piece in self.convex_pieces() or ()]
        return min([super().stretched_diameter(matrix), *own])


def combine(left: Domain, operator: str, right: Domain) -> Boolean:
    """`left operator right`, with flush faces merged, or a ValueError if walks cannot run in it.

    Only the shapes near `right` are looked at, so each of thousands costs about the same.
    """
    a = as_boolean(left)
    b = as_boolean(right)
    offset = 1 + max(a._members[-1].indices)
    members = a._members + tuple(member.moved(offset, operator == "-") for member in b._members)
    added = shift_labels(b._chain, offset)
    chain = join(a._chain, operator, added)
    _check_size(len(members), depth_of(chain[-1:]))
    rounding = max(a.rounding, b.rounding)
    # b's seams were looked for only within it. Once it is subtracted, walks run outside it.
    is_checked = operator != "-"
    thinnest = min(a._thinnest, b._thinnest) if is_checked else a._thinnest

    def nonempty(chain: Chain, bounds: Floats, witnesses: Floats) -> Boolean:
        if (bounds[1] - bounds[0] > rounding).all():
            result = Boolean(chain, members, thinnest, _expression(a, operator, b), bounds)
            if len(witnesses):
                result._witnesses = witnesses
            if len(result._witnesses):
                return result
        raise ValueError(_EMPTY[operator])

    # Points known to be inside are handed on, which spares a search for new ones.
    witnesses = a._witnesses
    if operator != "|":
        sign = 1 if operator == "&" else -1
        witnesses = witnesses[sign * right.signed_distance_bound(witnesses) > rounding]
    result = nonempty(chain, _bounds_after(a.bounds, operator, b.bounds), witnesses)
    vars(result)["rounding"] = rounding

    known_boxes = a._boxes if chain[0] is a._chain[0] else a._boxes[:0]
    builder = ChainBuilder(chain, known_boxes, added, is_checked, rounding)
    builder.merge_flush()
    thinnest = result._thinnest = min(thinnest, builder.remove_seams())
    if not builder.chain:
        raise ValueError(_EMPTY[operator])
    if builder.chain is not chain:
        result = nonempty(builder.chain, bounds_of(builder.chain), witnesses)
    result._boxes = builder.boxes
    chosen = joined_choices(left, right, offset)
    return result._with_chosen(chosen) if chosen else result


def _check_size(n_shapes: int, depth: int) -> None:
    if n_shapes > MAX_SHAPES or depth > MAX_DEPTH:
        raise ValueError(
            f"A Boolean can hold {MAX_SHAPES} shapes, in brackets nested {MAX_DEPTH} deep; got "
            f"{n_shapes} shapes, {depth} deep. Apply the shapes one after another, "
            "as in a - b - c, or describe the domain as one Polygon, Mesh or SignedDistance."
        )


def _bounds_after(a: Floats, operator: str, b: Floats) -> Floats:
    if operator == "&":
        return np.array([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])
    return hull_of(np.array([a, b])) if operator == "|" else a


def as_boolean(domain: Domain) -> Boolean:
    if isinstance(domain, Boolean):
        return domain
    member = ShapeRecord.of(domain)
    leaf = Leaf(domain, np.arange(max(member.indices) + 1))
    return Boolean(as_chain(leaf), [member], math.inf, repr(domain), domain.bounds)


def _expression(a: Boolean, operator: str, b: Boolean) -> str:
    """The expression as text, or "" once it is too long to read."""
    left, right = (x._text if len(x._members) == 1 else f"({x._text})" for x in (a, b))
    text = f"{left} {operator} {right}"
    return text if a._text and b._text and len(text) <= _LONGEST_REPR else ""


def _as_lists(chain: Chain) -> list[tuple[Any, ...]]:
    return [
        (operator, operand.shape, operand.labels)
        if isinstance(operand, Leaf)
        else (operator, _as_lists(operand))
        for operator, operand in chain
    ]


def _from_lists(operations: list[tuple[Any, ...]]) -> Chain:
    return tuple(
        ChainStep(operator, Leaf(*rest) if len(rest) == 2 else _from_lists(rest[0]))
        for operator, *rest in operations
    )


def _crossing_spots(shape: Domain, host: Domain) -> Spots:
    """Where the shape's boundary crosses the host's, by projecting points from one to the other."""
    size = shape.smallest_length
    points = np.vstack([shape._centre, shape.draw_boundary(32, np.random.default_rng(0))[0]])
    points = host.closest_points(points)[0]
    # Projections are slow to find a shallow dip. It lies under the centre, and is wider than deep.
    depth = shape.signed_distance_bound(points[:1])
    dip = Spots(points[:1], depth).take(depth > 1e-12 * size)
    for _ in range(4):  # Those that then lie within 1% of both boundaries are on a crossing.
        points = host.closest_points(shape.closest_points(points)[0])[0]
    points = points[np.abs(shape.signed_distance_bound(points)) < 0.01 * size]
    if not len(points):
        return dip
    size = float(np.clip(np.ptp(points, axis=0).max(), 1e-6 * size, size))
    points = points[np.unique(first_equal_row(np.round(points / size)))]
    return Spots.joined(dip, Spots(points, np.full(len(points), size)))


def _covering_shapes(operand: Leaf | Chain) -> list[Box | Ball]:
    """Boxes and balls that together hold the result."""
    if isinstance(operand, Leaf):
        return [operand.shape if isinstance(operand.shape, Ball) else Box(*operand.shape.bounds)]
    shapes: list[Box | Ball] = []
    for operator, other in operand:
        if operator == "|":
            shapes += _covering_shapes(other)
        elif operator == "&":
            shapes = min(shapes, _covering_shapes(other), key=_log_total_volume)
    return shapes


def _log_total_volume(shapes: Sequence[Box | Ball]) -> float:
    return float(np.logaddexp.reduce([shape._log_volume() for shape in shapes]))


def _draw_in_union(shapes: Sequence[Box | Ball], n: int, rng: np.random.Generator) -> Floats:
    owners = choose([shape._log_volume() for shape in shapes], n, rng)
    points = np.empty((n, shapes[0].dim), order="F")
    for index, shape in enumerate(shapes):
        rows = np.flatnonzero(owners == index)
        points[rows] = shape._sample(len(rows), rng)
    # A point in several shapes counts only if it came from the first of them.
    is_kept = np.ones(n, dtype=bool)
    for index, shape in enumerate(shapes[:-1]):
        is_kept &= (owners <= index) | (shape.signed_distance_bound(points) < 0)
    return points[is_kept]
