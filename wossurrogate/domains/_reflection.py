"""Each kind of domain as a reflecting boundary."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ..geometry import (
    EllipsoidSurface,
    FacetSurface,
    FlatBoxSurface,
    Frame,
    Hits,
    ImplicitSurface,
    Limit,
    Placement,
    SlabSurface,
    Surface,
)
from ._ball import Ball
from ._boolean import Boolean
from ._booleans._box_complex import BoxComplex
from ._booleans._chain import Chain, Leaf, Operation, evaluate, leaves_of, signs_of
from ._box import Box
from ._coarsening import merged
from ._domain import Domain
from ._faceted import FacetedDomain
from ._outside import Outside
from ._polytope import Polytope

# A move passes at most this many buried surfaces before it is taken to stay inside.
_MOST_BURIED = 64


def wall_tolerance(domain: Domain, frame: Frame) -> float:
    """How far beyond a wall, in walk coordinates, rounding can put a point."""
    return 64 * domain.rounding * float(np.linalg.norm(frame.inverse, 2))


def surface_of(domain: Domain, frame: Frame) -> Surface:
    """The boundary in this frame, with the domain's own part indices."""
    place = Placement(frame, wall_tolerance(domain, frame))
    domain = domain.whole
    if isinstance(domain, Outside) and domain.box is None:
        return _surface(domain.obstacle, place._replace(sign=-1.0, is_alone=False))
    return _surface(domain, place)


def _surface(shape: Domain, place: Placement) -> Surface:
    if isinstance(shape := shape.whole, Outside):
        if shape.box is None:
            return _surface(shape.obstacle, place._replace(sign=-1.0, is_alone=False))
        n_faces = 2 * shape.dim
        n_own = 1 + max(map(max, shape.obstacle.part_groups().values()))
        box = Operation("|", Leaf(shape.box, np.arange(n_faces)))
        obstacle = Operation("-", Leaf(shape.obstacle, n_faces + np.arange(n_own)))
        return BooleanSurface((box, obstacle), place)
    if isinstance(shape, Boolean):
        return BooleanSurface(shape._chain, place)
    if isinstance(shape, Box):
        faces = np.arange(2 * shape.dim)
        return SlabSurface(np.eye(shape.dim), shape.lower, shape.upper, faces, place)
    if isinstance(shape, Polytope):
        faces = np.arange(len(shape._offsets))
        low = np.full(len(shape._offsets), -np.inf)
        return SlabSurface(shape._normals, low, shape._offsets, faces.repeat(2), place)
    if isinstance(shape, Ball):
        return EllipsoidSurface(shape.center, shape.radius, shape._geometry_in(place.frame), place)
    if isinstance(shape, BoxComplex):
        return FlatBoxSurface(shape._faces, shape._sides, shape._face_parts, place)
    if isinstance(shape, FacetedDomain):
        return FacetSurface(*merged(shape._surface, shape.rounding), place)
    size = float(np.ptp(shape.bounds, axis=0).min())
    return ImplicitSurface(shape._geometry_in(place.frame), size, place)


class BooleanSurface(Surface):
    """The parts of the shapes' surfaces that no other shape buries."""

    def __init__(self, chain: Chain, place: Placement) -> None:
        self._chain = chain
        self._place = place
        self._leaves = leaves_of(chain)
        self._signs = signs_of(chain)
        place = place._replace(is_alone=place.is_alone and len(self._leaves) == 1)
        self._surfaces = [
            _surface(leaf.shape, place._replace(sign=place.sign * sign))
            for leaf, sign in zip(self._leaves, self._signs, strict=True)
        ]
        self._geometries = []
        if _has_union(chain, place.sign):
            self._geometries = [leaf.shape._geometry_in(place.frame) for leaf in self._leaves]
        self.cost = sum(5.0 + surface.cost for surface in self._surfaces)
        n_parts = 1 + max(leaf.labels.max() for leaf in self._leaves)
        self._leaf_of_part, self._own_part = np.zeros((2, n_parts), np.int64)
        for index, (_, labels) in enumerate(self._leaves):
            self._leaf_of_part[labels] = index
            self._own_part[labels] = np.arange(len(labels))

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        hits = self._any_hits(starts, moves)
        rows = np.flatnonzero(hits.shares <= 1) if self._geometries else np.empty(0, np.intp)
        for _ in range(_MOST_BURIED):
            if not len(rows):
                break
            points = starts[:, rows] + hits.shares[rows] * moves[:, rows]
            rows = rows[self._is_buried(points, hits.parts[rows])]
            rates = np.abs((hits.normals[:, rows] * moves[:, rows]).sum(axis=0))
            done = np.minimum(hits.shares[rows] + 4 * self._place.tolerance / (rates + 1e-300), 1)
            later = self._any_hits(
                np.ascontiguousarray(starts[:, rows] + done * moves[:, rows]),
                np.ascontiguousarray((1 - done) * moves[:, rows]),
            )
            is_met = (later.shares <= 1) & (done < 1)
            hits.shares[rows] = np.where(is_met, done + (1 - done) * later.shares.clip(0, 1), 2.0)
            hits.normals[:, rows] = later.normals
            hits.parts[rows] = later.parts
            rows = rows[is_met]
        hits.shares[rows] = 2.0
        return hits

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        normals = np.empty(lanes.shape)
        owners = self._leaf_of_part[parts]
        for index in np.unique(owners):
            rows = np.flatnonzero(owners == index)
            own = lanes.take(rows, axis=1), self._own_part[parts[rows]]
            normals[:, rows] = self._surfaces[index].normals(*own)
        return normals

    def limit(self, lengths: Floats) -> Limit:
        pairs = zip(self._surfaces, self._leaves, strict=True)
        limits = [surface.limit(lengths[leaf.labels]) for surface, leaf in pairs]

        def lower(lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
            rows = np.flatnonzero(gaps < out)
            lanes = lanes.take(rows, axis=1)
            gaps = gaps[rows]
            reach = reach[rows]
            radii = out[rows]
            for each in limits:
                each(lanes, gaps, reach, edge, radii)
            if self._geometries:
                seams = np.full(len(rows), np.inf)
                _lower_to_seams(self._chain, self._clearances(lanes), self._place.sign, seams)
                np.minimum(radii, np.maximum(seams, edge * reach), out=radii)
            out[rows] = radii

        return lower

    def _any_hits(self, starts: Floats, moves: Floats) -> Hits:
        """Where each move first leaves the side of any shape that counts towards the domain."""
        n = starts.shape[1]
        first = Hits(np.full(n, 2.0), np.zeros(starts.shape), np.zeros(n, np.int64))
        for surface, leaf in zip(self._surfaces, self._leaves, strict=True):
            hits = surface.first_hits(starts, moves)
            rows = np.flatnonzero(hits.shares < first.shares)
            first.shares[rows] = hits.shares[rows]
            first.parts[rows] = leaf.labels[hits.parts[rows]]
            first.normals[:, rows] = hits.normals[:, rows]
        return first

    def _is_buried(self, points: Floats, parts: Integers) -> Booleans:
        """Whether each point would be inside even without the shape that it lies on."""
        owners = self._leaf_of_part[parts]
        sign = self._place.sign
        values = (
            np.where(owners == index, -sign * self._signs[index] * np.inf, clearance)
            for index, clearance in enumerate(self._clearances(np.ascontiguousarray(points)))
        )
        return sign * evaluate(self._chain, values) > self._place.tolerance

    def _clearances(self, lanes: Floats) -> Iterator[Floats]:
        for geometry in self._geometries:
            if len(out := np.empty(lanes.shape[1])):
                geometry.clearance(lanes, len(out), out)
            yield out


def _has_union(operand: Leaf | Chain, sign: float) -> bool:
    """Whether any operation adds to the domain, which lies outside the result if `sign` is -1."""
    return not isinstance(operand, Leaf) and any(
        (index > 0 and (operator == "|") == (sign > 0))
        or _has_union(inner, -sign if operator == "-" else sign)
        for index, (operator, inner) in enumerate(operand)
    )


def _lower_to_seams(
    operand: Leaf | Chain, values: Iterator[Floats], sign: float, out: Floats
) -> Floats:
    """The clearance. `out` is lowered to the distance from the re-entrant seams of unions."""
    if isinstance(operand, Leaf):
        return next(values)
    first = _lower_to_seams(operand[0].operand, values, sign, out)
    for operator, inner in operand[1:]:
        own = -1 if operator == "-" else 1
        other = own * _lower_to_seams(inner, values, own * sign, out)
        if (operator == "|") == (sign > 0):
            np.minimum(out, np.maximum(np.abs(first), np.abs(other)), out=out)
        first = (np.maximum if operator == "|" else np.minimum)(first, other)
    return first
