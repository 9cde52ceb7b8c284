"""Differences, intersections and unions of domains."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._arguments import Floats, Integers
from ..geometry import Frame, Geometry
from ._booleans._bridge import can_bridge
from ._booleans._chain import (
    Chain,
    Leaf,
    Operation,
    bounds_of,
    clearance_of,
    depth_of,
    evaluate,
    join,
    leaves_of,
    shift_labels,
)
from ._booleans._cluster import clustered
from ._booleans._geometry import BooleanGeometry
from ._booleans._growth import Growth
from ._booleans._merging import FLUSH, has_facets, merge_shapes, need_merging
from ._booleans._parts import Member, name_parts
from ._booleans._sampling import BoundarySampler, cover_of
from ._booleans._seams import Overlap, SharedFaceError, check_seams
from ._domain import Domain, PartGroups, as_bounds
from ._implicit._region import Region

MAX_SHAPES = 5000
MAX_DEPTH = 50
_LONGEST_REPR = 400
# From this many shapes on, one more is checked only against those near it.
_FEW_SHAPES = 12
_EMPTY = {
    "-": "The difference a - b is empty: b covers all of a. Swap them, or make b smaller.",
    "&": "The intersection a & b is empty: a and b have no inside in common. Overlap them.",
}


class Boolean(Domain):
    """The result of `a - b`, `a & b` or `a | b`. It is not built directly."""

    def __init__(
        self,
        chain: Chain,
        members: Sequence[Member],
        overlaps: Sequence[Overlap],
        text: str,
        bounds: Floats | None = None,
    ) -> None:
        # All that takes a pass over the shapes waits until it is needed: a loop that subtracts
        # shape after shape makes a Boolean of each length.
        self._chain = chain
        self._members = tuple(members)
        self._text = text
        self._overlaps = tuple(overlaps)
        self.bounds = as_bounds(bounds_of(chain) if bounds is None else bounds)
        self.name = None

    @cached_property
    def parts(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._groups)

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
    def _growth(self) -> Growth | None:
        return Growth.of(self._chain, self._overlaps, self.bounds, self.rounding)

    @cached_property
    def _clustered(self) -> tuple[Chain, list[tuple[int, int]]]:
        """The chain that is measured, and the numbers in it of the leaves that need bridges."""
        shapes = [leaf.shape for leaf in self._leaves]
        pairs = [(i, j) for i, j, _ in self._overlaps if can_bridge(shapes[i], shapes[j])]
        chain = clustered(self._chain, {id(shapes[index]) for pair in pairs for index in pair})
        numbers = {id(leaf): number for number, leaf in enumerate(leaves_of(chain))}
        return chain, [
            (numbers[id(self._leaves[i])], numbers[id(self._leaves[j])]) for i, j in pairs
        ]

    def __repr__(self) -> str:
        return self._text or f"<Boolean of {len(self._members)} shapes in {self.dim}-d>"

    def _arguments(self) -> dict[str, Any]:
        return {
            "chain": _as_lists(self._chain),
            "members": [tuple(member) for member in self._members],
            "overlaps": [tuple(overlap) for overlap in self._overlaps],
            "text": self._text,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        members = [Member(*member) for member in state["members"]]
        overlaps = [Overlap(*overlap) for overlap in state["overlaps"]]
        return cls(_from_lists(state["chain"]), members, overlaps, state["text"])

    def _build_geometry(self, frame: Frame) -> Geometry:
        thinnest = min((overlap.depth for overlap in self._overlaps), default=np.inf)
        return BooleanGeometry(self, *self._clustered, thinnest, frame)

    def signed_distance_bound(self, points: Floats) -> Floats:
        return clearance_of(self._clustered[0], points)

    def _distance(self, points: Floats) -> Floats:
        # A shape's own distance can be far tighter than the clearance that walks make do with.
        shapes = [leaf.shape for leaf in self._leaves]
        signed = (np.copysign(s._distance(points), s.signed_distance_bound(points)) for s in shapes)
        return np.abs(evaluate(self._chain, signed))

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return self._region.sample(n, rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return self._boundary_sampler.sample(n, rng)

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        # Each point costs a distance to every shape.
        most = max(2, 4096 // len(self._leaves))
        found = [rng.permutation(leaf.shape.landmarks(rng)[0])[:most] for leaf in self._leaves]
        points = np.vstack(found)
        exposed = points[np.abs(self.signed_distance_bound(points)) <= 1e3 * self.rounding]
        return self.closest_points(exposed) if len(exposed) else super().landmarks(rng)

    def log_area(self) -> float:
        return self._boundary_sampler.log_area()

    @cached_property
    def rounding(self) -> float:
        return 2 * max(leaf.shape.rounding for leaf in self._leaves)

    @cached_property
    def smallest_length(self) -> float:
        return min(super().smallest_length, *(x.shape.smallest_length for x in self._leaves))

    @cached_property
    def _region(self) -> Region:
        return Region(self.signed_distance_bound, self.bounds, self.rounding, cover_of(self._chain))

    @cached_property
    def _boundary_sampler(self) -> BoundarySampler:
        return BoundarySampler(self._chain, self._region, self.rounding)

    def _is_empty(self) -> bool:
        rng = np.random.default_rng(0)
        first = self._leaves[0].shape._sample(32, rng)
        if (self.signed_distance_bound(first) > self.rounding).any():
            return False
        # A remnant too small for uniform points to find often holds a corner, or touches a shape.
        for leaf in self._leaves:
            far = self.bounds.mean(axis=0) + np.ptp(self.bounds) * rng.normal(size=(256, self.dim))
            rims = np.concatenate([leaf.shape.closest_points(far)[0], leaf.shape._sample(256, rng)])
            rims += 1000 * self.rounding * rng.normal(size=rims.shape)
            if (self.signed_distance_bound(rims) > self.rounding).any():
                return False
        return self._region.is_empty()


def combine(left: Domain, operator: str, right: Domain) -> Boolean:
    """`left operator right`, with flush faces merged, or a ValueError if walks cannot run in it."""
    if left.dim != right.dim:
        raise ValueError(
            f"a {operator} b needs two domains of the same dimension; got {left.dim} and "
            f"{right.dim}."
        )
    a = _as_boolean(left)
    b = _as_boolean(right)
    offset = 1 + max(a._members[-1].indices)
    members = a._members + tuple(member.moved(offset, operator == "-") for member in b._members)
    added = shift_labels(b._chain, offset)
    is_one_more = len(added) == 1 and _FEW_SHAPES <= len(members) <= MAX_SHAPES
    if is_one_more and a._growth and (grown := a._growth.with_one(operator, added[0].operand)):
        result = Boolean(grown.chain, members, grown.overlaps, "", grown.bounds)
        result._growth = grown
        result.rounding = grown.rounding
        return result
    chain = join(a._chain, operator, added)
    if len(members) > MAX_SHAPES or depth_of(chain) > MAX_DEPTH:
        raise ValueError(
            f"A Boolean can hold {MAX_SHAPES} shapes, in brackets nested {MAX_DEPTH} deep; got "
            f"{len(members)} shapes, {depth_of(chain)} deep. Apply the shapes one after another, "
            "as in a - b - c, or describe the domain as one Polygon, Mesh or SignedDistance."
        )
    if need_merging(a._leaves, b._leaves):
        chain = merge_shapes(chain)
    # Subtracted, b is turned inside out, and walks meet what lay outside its own boundary.
    checked = [a] if operator == "-" else [a, b]
    known = [([leaf.shape for leaf in x._leaves], x._overlaps) for x in checked]
    rounding = max(a.rounding, b.rounding)
    while chain and (np.diff(bounds_of(chain), axis=0) > rounding).all():
        result = Boolean(chain, members, (), _expression(a, operator, b))
        if operator != "|" and result._is_empty():
            break
        try:
            result._overlaps = check_seams(chain, known, result.rounding)
        except SharedFaceError as error:
            chain = _without_seam(chain, error)
        else:
            return result
    raise ValueError(_EMPTY.get(operator, _EMPTY["-"]))


def _without_seam(chain: Chain, error: SharedFaceError) -> Chain:
    """Merge the two shapes or, if others stand between them, all that can be merged."""
    if all(map(has_facets, error.shapes)):
        for is_chosen in (error.shapes.__contains__, has_facets):
            merged = merge_shapes(chain, is_chosen, FLUSH)
            if len(leaves_of(merged)) < len(leaves_of(chain)):
                return merged
    raise error


Domain._boolean_of = combine


def _as_boolean(domain: Domain) -> Boolean:
    if isinstance(domain, Boolean):
        return domain
    member = Member.of(domain)
    leaf = Leaf(domain, np.arange(max(member.indices) + 1))
    return Boolean((Operation("|", leaf),), [member], (), repr(domain))


def _expression(a: Boolean, operator: str, b: Boolean) -> str:
    """The expression as text, or "" once it is too long to read."""
    left, right = (x._text if len(x._members) == 1 else f"({x._text})" for x in (a, b))
    text = f"{left} {operator} {right}"
    return text if a._text and b._text and len(text) <= _LONGEST_REPR else ""


def _as_lists(chain: Chain) -> list[tuple[Any, ...]]:
    return [
        (operator, *operand) if isinstance(operand, Leaf) else (operator, _as_lists(operand))
        for operator, operand in chain
    ]


def _from_lists(operations: list[tuple[Any, ...]]) -> Chain:
    return tuple(
        Operation(operator, Leaf(*rest) if len(rest) == 2 else _from_lists(rest[0]))
        for operator, *rest in operations
    )
