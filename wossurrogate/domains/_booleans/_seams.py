"""Finds faces that two shapes of a Boolean share, or nearly share, away from its boundary.

The clearance vanishes on such a seam, so walks would stop there. Surfaces that only cross or
touch do no harm, and neither does a shared face that is boundary, such as a common floor.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._arguments import Booleans, Floats, brief
from .._ball import Ball
from .._domain import Domain
from ._chain import Chain, Leaf, clearance_of, leaves_of

# Patches are looked for at these shares of the smaller shape's size.
_SCALES = (0.3, 0.03, 3e-3, 3e-4)
# Over a patch of size r, faces are shared if their gap is under this times r² / size. Tangent
# surfaces part far faster than that, and float32 files still pass at the largest scale.
_SHARED = 1e-5
# An overlap is thin if it is under this share of the patch's size.
_THIN = 0.03
# Shapes are in contact within this share of the smaller one's size.
_CONTACT = 0.01
_SUSPECTS, _PROBES = 24, 24


def check_seams(chain: Chain, left: Sequence[Leaf], right: Sequence[Leaf], noise: float) -> float:
    """Refuse a seam between the two operands' shapes. Returns their thinnest overlap, or inf."""
    thinnest = np.inf
    for a, b in _meeting_pairs(chain, left, right):
        if a.dim == 1 or _can_share_a_face(a, b):
            for shape, other in ((a, b), (b, a)):
                thinnest = min(thinnest, _Contact(chain, shape, other, noise).check())
    return thinnest


def _meeting_pairs(
    chain: Chain, left: Sequence[Leaf], right: Sequence[Leaf]
) -> Iterator[tuple[Domain, Domain]]:
    """Pairs of the chain's shapes whose bounds meet, less those that one operand had both of."""
    shapes = [leaf.shape for leaf in leaves_of(chain)]
    old = [{id(leaf.shape) for leaf in leaves} for leaves in (left, right)]
    only_left, only_right = (
        np.array([id(shape) in mine and id(shape) not in theirs for shape in shapes])
        for mine, theirs in (old, old[::-1])
    )
    lower, upper = np.array([shape.bounds for shape in shapes]).transpose(1, 0, 2)
    for index in np.flatnonzero(~only_left):
        margin = 1e-5 * np.min(upper[index] - lower[index]) + shapes[index]._rounding
        meets = ((lower <= upper[index] + margin) & (upper >= lower[index] - margin)).all(axis=1)
        meets &= only_left | (np.arange(len(shapes)) < index)
        meets &= ~(only_right & only_right[index])
        yield from ((shapes[other], shapes[index]) for other in np.flatnonzero(meets))


def _can_share_a_face(a: Domain, b: Domain) -> bool:
    if isinstance(a, Ball) and isinstance(b, Ball):
        return bool(np.abs(a.bounds - b.bounds).max() < _CONTACT * a.radius)
    return not any(isinstance(x, Ball) and y._has_flat_faces for x, y in ((a, b), (b, a)))


class _Probes(NamedTuple):
    points: Floats
    depths: Floats
    is_seam: Booleans
    is_thin: Booleans


class _Contact:
    """Probes one shape's boundary around the places where another's meets it."""

    def __init__(self, chain: Chain, shape: Domain, other: Domain, noise: float) -> None:
        self._chain, self._shape, self._other, self._noise = chain, shape, other, noise
        self._size = min(np.ptp(x.bounds, axis=0).min() for x in (shape, other))
        self._rng = np.random.default_rng(0)

    def check(self) -> float:
        """Raise at a seam, and otherwise return the thinnest overlap."""
        contacts, thinnest = self._contacts(), np.inf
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
                    raise self._refusal(suspects[np.argmax(is_seam)])
                is_thin = around.is_thin.reshape(-1, _PROBES).mean(axis=1) > 0.6
                depths = np.median(around.depths.reshape(-1, _PROBES), axis=1)
                thinnest = min(thinnest, depths[is_thin].min(initial=np.inf))
        return float(thinnest)

    def _contacts(self) -> Floats:
        """Points of the shape near the other's boundary: uniform ones, and ones led to it."""
        count = max(64, 1024 // self._shape.dim)
        points = led = self._shape._sample_boundary(count, self._rng)[0]
        for _ in range(3):
            led = self._shape._nearest(self._other._nearest(led)[0])[0]
        points = np.concatenate([points, led])
        return points[self._other._distance(points) < _CONTACT * self._size]

    def _probe(self, centers: Floats, reach: float, shared: float, thin: float) -> _Probes:
        shape = self._shape
        scattered = centers + reach * self._rng.standard_normal(centers.shape)
        points = shape._nearest(scattered)[0]
        normals = scattered - points
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-200)
        gaps, depths = self._other._distance(points), clearance_of(self._chain, points)
        is_seam = (gaps <= shared) & (np.abs(depths) <= shared)
        is_thin = (gaps <= thin) & (depths > self._noise) & (depths <= thin)

        rows = np.flatnonzero(is_seam | is_thin)
        feet, normals = points[rows], normals[rows]
        # On a face, unlike an edge, a point is the nearest one from both sides.
        back = shape._nearest(feet - 0.01 * reach * normals)[0]
        on_face = np.linalg.norm(back - feet, axis=1) <= 1e-4 * reach + 4 * self._noise
        steps = 20 * np.maximum(gaps[rows], self._noise)[:, None] * normals
        ahead, behind = (clearance_of(self._chain, feet + side * steps) > 0 for side in (1, -1))
        is_seam[rows] &= on_face & (ahead == behind)
        is_thin[rows] &= on_face
        return _Probes(points, depths, is_seam, is_thin)

    def _refusal(self, point: Floats) -> ValueError:
        first, second = (
            type(x).__name__ + (f" {x.name!r}" if x.name else "")
            for x in (self._shape, self._other)
        )
        return ValueError(
            f"A {first} and a {second} share a face near {brief(point)} that is not part of the "
            "result's boundary, and it cannot be merged. Overlap them: extend one into the other "
            "for a union, or let a cut reach beyond the face for a difference."
        )
