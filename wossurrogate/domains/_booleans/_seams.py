"""Finds faces that two shapes of a Boolean share, or nearly share, away from its boundary.

The clearance vanishes on such a seam, so walks would stop there. Surfaces that only cross or
touch do no harm, and neither does a shared face that is boundary, such as a common floor.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, Integers, brief
from .._ball import Ball
from .._box import Box
from .._domain import Domain
from .._polytope import Polytope
from ._box_complex import BoxComplex
from ._bridge import can_bridge
from ._chain import Chain, clearance_of, leaves_of
from ._merging import are_flush, has_facets

# Patches are looked for at these shares of the smaller shape's size.
_SCALES = (0.3, 0.03, 3e-3, 3e-4)
# Over a patch of size r, faces are shared if their gap is under this times r² / size. Tangent
# surfaces part far faster than that, and float32 files still pass at the largest scale.
_SHARED = 1e-5
# An overlap is thin if it is under this share of the patch's size.
_THIN = 0.03
# Without a bridge, walks would run out of steps in one that is under this share.
_TOO_THIN = 1e-3
# Shapes are in contact within this share of the smaller one's size.
_CONTACT = 0.01
_SUSPECTS = 24
_PROBES = 24
_FACET_PROBES = 2048
_FEW_FACES = Box, BoxComplex, Polytope


class SharedFaceError(ValueError):
    """Two shapes have a seam between them."""

    shapes: tuple[Domain, Domain]


class Overlap(NamedTuple):
    """The numbers of two leaves that barely overlap, and the least clearance between them."""

    first: int
    second: int
    depth: float


# The shapes of a Boolean that has been checked, and the overlaps that were found in it.
Checked = tuple[Sequence[Domain], Sequence[Overlap]]


def check_seams(chain: Chain, operands: Sequence[Checked], noise: float) -> tuple[Overlap, ...]:
    """Refuse a seam between the chain's shapes, and return their thin overlaps."""
    shapes = [leaf.shape for leaf in leaves_of(chain)]
    overlaps = []
    owners = np.full(len(shapes), -1)
    # A shape that is there twice cannot be told from its twin, and is checked again.
    counts = Counter(map(id, shapes))
    numbers = {id(shape): i for i, shape in enumerate(shapes) if counts[id(shape)] == 1}
    for owner, (old_shapes, old_overlaps) in enumerate(operands):
        moved = [numbers.get(id(shape), -1) for shape in old_shapes]
        owners[[number for number in moved if number >= 0]] = owner
        carried = (Overlap(moved[i], moved[j], depth) for i, j, depth in old_overlaps)
        overlaps += [overlap for overlap in carried if min(overlap.first, overlap.second) >= 0]
    for i, j in _meeting_pairs(shapes, owners):
        a = shapes[i]
        b = shapes[j]
        if a.dim == 1 or _can_share_a_face(a, b):
            depth = min(_Contact(chain, x, y, noise).check() for x, y in ((a, b), (b, a)))
            overlaps += [Overlap(i, j, depth)] if depth < np.inf else []
    return tuple(overlaps)


def _meeting_pairs(shapes: Sequence[Domain], owners: Integers) -> Iterator[tuple[int, int]]:
    """Pairs of shapes whose bounds meet, less those that one checked operand had both of."""
    lower, upper = np.array([shape.bounds for shape in shapes]).transpose(1, 0, 2)
    for index in np.flatnonzero(owners != 0).tolist():
        margin = 1e-5 * np.min(upper[index] - lower[index]) + shapes[index].rounding
        meets = ((lower <= upper[index] + margin) & (upper >= lower[index] - margin)).all(axis=1)
        meets &= (owners == 0) | (np.arange(len(shapes)) < index)
        meets &= (owners != owners[index]) | (owners < 0)
        yield from ((other, index) for other in np.flatnonzero(meets).tolist())


def _can_share_a_face(a: Domain, b: Domain) -> bool:
    if isinstance(a, Ball) and isinstance(b, Ball):
        return bool(np.abs(a.bounds - b.bounds).max() < _CONTACT * a.radius)
    if isinstance(a, Box) and isinstance(b, Box):
        return are_flush(a, b)
    # A sphere parts quickly from a few flat faces, unless it is far larger than they are.
    return not any(
        isinstance(x, Ball)
        and isinstance(y, _FEW_FACES)
        and _CONTACT * x.radius < np.ptp(y.bounds, axis=0).min()
        for x, y in ((a, b), (b, a))
    )


class _Probes(NamedTuple):
    points: Floats
    depths: Floats
    is_seam: Booleans
    is_thin: Booleans


class _Contact:
    """Probes one shape's boundary around the places where another's meets it."""

    def __init__(self, chain: Chain, shape: Domain, other: Domain, noise: float) -> None:
        self._chain = chain
        self._shape = shape
        self._other = other
        self._noise = noise
        self._size = min(np.ptp(x.bounds, axis=0).min() for x in (shape, other))
        self._rng = np.random.default_rng(0)

    def check(self) -> float:
        """Raise at a seam, and otherwise return the thinnest overlap."""
        contacts = self._contacts()
        thinnest = np.inf
        for reach in (scale * self._size for scale in _SCALES if len(contacts)):
            shared = _SHARED * reach**2 / self._size + 4 * self._noise
            if reach < 100 * shared and reach < _SCALES[0] * self._size:
                break
            first = self._probe(contacts, reach, shared, _THIN * reach)
            # A suspect is confirmed if most of the surface around it is like it.
            for suspects in (first.points[first.is_seam], first.points[first.is_thin]):
                suspects = self._rng.permutation(suspects)[:_SUSPECTS]
                if len(suspects) == 0:
                    continue
                copies = np.repeat(suspects, _PROBES, axis=0)
                around = self._probe(copies, reach / 4, shared, _THIN * reach)
                is_seam = around.is_seam.reshape(-1, _PROBES).mean(axis=1) > 0.6
                if is_seam.any():
                    raise self._shared_face(suspects[np.argmax(is_seam)])
                is_thin = around.is_thin.reshape(-1, _PROBES).mean(axis=1) > 0.6
                depths = np.median(around.depths.reshape(-1, _PROBES), axis=1)
                depths[~is_thin] = np.inf
                thinnest = min(thinnest, depths.min())
                # A smaller patch, as where a curved face dips into a flat one, traps few walks.
                is_trap = depths.min() < _TOO_THIN * reach and reach >= _SCALES[1] * self._size
                if is_trap and not can_bridge(self._shape, self._other):
                    raise self._thin_overlap(suspects[depths.argmin()], depths.min())
        return float(thinnest)

    def _contacts(self) -> Floats:
        """Points of the shape near the other's boundary: uniform ones, and ones led to it."""
        count = max(64, 1024 // self._shape.dim)
        points = led = self._shape.draw_boundary(count, self._rng)[0]
        for _ in range(3):
            led = self._shape.closest_points(self._other.closest_points(led)[0])[0]
        points = np.concatenate([points, led])
        points = points[self._other._distance(points) < _CONTACT * self._size]
        return np.concatenate([points, self._touching_facets()])

    def _touching_facets(self) -> Floats:
        """The middles of facets that lie on the other's boundary, as a small foot's sole does."""
        if not has_facets(self._shape):
            return np.empty((0, self._shape.dim))
        middles = self._shape._facets().mean(axis=1)
        gap = _THIN * _CONTACT * self._size
        lower, upper = self._other.bounds
        middles = middles[((middles > lower - gap) & (middles < upper + gap)).all(axis=1)]
        middles = self._rng.permutation(middles[self._other._distance(middles) < gap])
        return np.tile(middles[:_FACET_PROBES], (4, 1))[:_FACET_PROBES]

    def _probe(self, centers: Floats, reach: float, shared: float, thin: float) -> _Probes:
        shape = self._shape
        scattered = centers + reach * self._rng.standard_normal(centers.shape)
        points = shape.closest_points(scattered)[0]
        normals = scattered - points
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-200)
        gaps = self._other._distance(points)
        depths = clearance_of(self._chain, points)
        is_seam = (gaps <= shared) & (np.abs(depths) <= shared)
        is_thin = (gaps <= thin) & (depths > self._noise) & (depths <= thin)

        rows = np.flatnonzero(is_seam | is_thin)
        feet = points[rows]
        normals = normals[rows]
        # On a face, unlike an edge, a point is the nearest one from both sides.
        back = shape.closest_points(feet - 0.01 * reach * normals)[0]
        on_face = np.linalg.norm(back - feet, axis=1) <= 1e-4 * reach + 4 * self._noise
        steps = 20 * np.maximum(gaps[rows], self._noise)[:, None] * normals
        ahead, behind = (clearance_of(self._chain, feet + side * steps) > 0 for side in (1, -1))
        is_seam[rows] &= on_face & (ahead == behind)
        is_thin[rows] &= on_face & ahead & behind
        return _Probes(points, depths, is_seam, is_thin)

    def _subject(self) -> str:
        first, second = (
            type(x).__name__.replace("BoxComplex", "Box") + (f" {x.name!r}" if x.name else "")
            for x in (self._shape, self._other)
        )
        return f"A {first} and a {second}"

    def _shared_face(self, point: Floats) -> ValueError:
        error = SharedFaceError(
            f"{self._subject()} share a face near {brief(point)} that is not part of the "
            f"result's boundary, and it cannot be merged. Overlap them, {self._fix()}"
        )
        error.shapes = self._shape, self._other
        return error

    def _thin_overlap(self, point: Floats, depth: float) -> ValueError:
        return ValueError(
            f"{self._subject()} overlap by only about {depth:.1g} near {brief(point)}, and walks "
            f"would be trapped there. Overlap them further, {self._fix()}"
        )

    def _fix(self) -> str:
        return (
            f"by {self._size / 10:.1g} or more if there is room: extend one into the other for a "
            "union, or let a cut reach beyond the face for a difference."
        )
