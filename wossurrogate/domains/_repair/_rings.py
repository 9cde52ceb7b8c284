"""Checks that rings bound a region, and finds which side of each ring the region is on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from .._index._facets import dots, lengths, normals, shown
from .._index._tree import OBLIQUE, TreeGeometry, cast, contacts

# Sides touch if they are this many roundings of a coordinate apart.
_ROUNDINGS = 16
_FIX = "Put the vertices in order along each ring, or repair the shape (shapely.make_valid does)."


def signed_area(ring: Floats) -> float:
    """The area inside a ring, positive if it runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return float(np.sum(x[:-1] * y[1:] - x[1:] * y[:-1])) / 2


def domain_is_on_left(
    surface: TreeGeometry, rings: Sequence[Floats], labels: Sequence[str]
) -> Booleans:
    """For each ring, whether the domain is on its left. Raises if rings cross or overlap."""
    sides = _RingSides(surface, rings, labels)
    for label, ring in zip(labels, rings, strict=True):
        if _is_straight(ring, sides.tolerance):
            refuse_flat(label)
    touching, doubled = sides.find_contacts()

    # A ring can also cross at a vertex. The domain then changes from one side of it to the other.
    usable = np.flatnonzero(~doubled & (sides.length > 8 * sides.tolerance))
    usable = usable[np.argsort(-sides.length[usable], kind="stable")]
    present, longest = np.unique(sides.ring[usable], return_index=True)
    if len(present) < len(rings):
        refuse_flat(labels[np.setdiff1d(np.arange(len(rings)), present)[0]])
    on_left = sides.has_domain_on_left(usable[longest])
    suspects = usable[np.isin(sides.ring[usable], sides.ring[touching])]
    suspects = suspects[np.argsort(surface.order[suspects])]
    found = sides.has_domain_on_left(suspects)
    changes = np.flatnonzero((found[1:] != found[:-1]) & (np.diff(sides.ring[suspects]) == 0))
    if len(changes):
        side = suspects[changes[0] + 1]
        raise ValueError(
            f"{labels[sides.ring[side]]} crosses itself or another ring at or near "
            f"{sides.place(side, 0.0)}. {_FIX}"
        )
    return on_left


def refuse_flat(label: str) -> NoReturn:
    """Raise the error for a ring without an inside."""
    raise ValueError(
        f"{label} encloses no area: it lies on one line, retraces itself, or is too small for "
        "its distance from the origin. Give each corner once, in order."
    )


def _is_straight(ring: Floats, tolerance: float) -> bool:
    offsets = ring - ring[0]
    x, y = offsets[lengths(offsets).argmax()]
    return bool(np.abs(offsets @ [-y, x]).max() <= tolerance * np.hypot(x, y))


class _RingSides:
    """The sides of all rings, in the order of the surface's tree."""

    def __init__(self, surface: TreeGeometry, rings: Sequence[Floats], labels: Sequence[str]):
        self.surface = surface
        self.labels = labels
        self.ring = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])[surface.order]
        self.start, self.end = surface.walk_vertices[surface.facets.T]
        self.length = lengths(self.end - self.start)
        self.right = normals(surface.tree.table)[:, :2]
        self.tolerance = _ROUNDINGS * np.finfo(np.float64).eps * np.abs(surface.vertices).max()

    def place(self, side: int, fraction: float) -> str:
        start, end = self.surface.vertices[self.surface.facets[side]]
        return shown(start + fraction * (end - start))

    def find_contacts(self) -> tuple[Booleans, Booleans]:
        """Which sides touch more than their neighbours, and which lie along another side."""
        touching, doubled = np.zeros((2, len(self.ring)), dtype=bool)
        tree = self.surface.tree
        ends = self.surface.facets
        tolerance = self.tolerance
        for side, other, span in contacts(tree, self.start, self.end, tolerance, tolerance):
            side, other, span = (column[side != other] for column in (side, other, span))
            mine = self._heights(side, other)
            theirs = self._heights(other, side)
            crosses = _straddles(mine, tolerance) & _straddles(theirs, tolerance)
            overlaps = (np.abs(mine).max(axis=0) <= tolerance) & (
                (span[:, 1] - span[:, 0]) * self.length[side] > 8 * tolerance
            )
            # A ring may go back along itself, which cuts a slit. Any other overlap is a mistake.
            is_slit = (self.ring[side] == self.ring[other]) & (
                dots(self.right[side], self.right[other]) < 0
            )
            for verb, faults in (("crosses", crosses), ("runs along", overlaps & ~is_slit)):
                for pair in np.flatnonzero(faults)[:1]:
                    self._refuse(verb, side[pair], other[pair], span[pair].mean())
            doubled[side[overlaps]] = doubled[other[overlaps]] = True
            apart = (ends[side, 1] != ends[other, 0]) & (ends[side, 0] != ends[other, 1])
            touching[side[apart]] = touching[other[apart]] = True
        return touching, doubled

    def has_domain_on_left(self, sides: Integers) -> Booleans:
        # Not from the midpoint, where another ring is likely to touch.
        starts = self.start[sides] + 0.4472135954999579 * (self.end - self.start)[sides]
        right = self.right[sides]
        forward = right[:, ::-1] * [-1, 1]
        leftward = OBLIQUE[1] * forward - OBLIQUE[2] * right
        return cast(self.surface.tree, starts, leftward, own=sides)[0] % 2 == 1

    def _heights(self, side: Integers, other: Integers) -> Floats:
        """How far both ends of `side` are to the right of `other`."""
        ends = np.stack([self.start[side], self.end[side]])
        return dots(ends - self.start[other], self.right[other])

    def _refuse(self, verb: str, side: int, other: int, fraction: float) -> NoReturn:
        first, second = sorted((self.ring[side], self.ring[other]))
        target = (
            "itself" if first == second else self.labels[first].replace("vertices", "the outline")
        )
        fix = _FIX if first == second else "Rings may only touch at points: move or merge them."
        subject = self.labels[second].replace("vertices", "The outline in vertices")
        raise ValueError(f"{subject} {verb} {target} at {self.place(side, fraction)}. {fix}")


def _straddles(heights: Floats, tolerance: float) -> Booleans:
    return (heights.min(axis=0) < -tolerance) & (heights.max(axis=0) > tolerance)
