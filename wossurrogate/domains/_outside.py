"""The outside of a bounded domain, and the Booleans of unbounded domains."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ..geometry import Frame, Geometry, OutsideGeometry, WalledOutsideGeometry
from ._boolean import Boolean
from ._booleans._parts import Member, name_parts
from ._box import Box
from ._domain import Domain


class Outside(Domain):
    """The result of `~obstacle`, or of `box - obstacle` for an infinite box. Not built directly."""

    def __init__(self, obstacle: Domain, box: Box | None = None) -> None:
        self.obstacle = obstacle
        self.box = box
        self.has_exact_area = obstacle.has_exact_area
        if box is None:
            everywhere = np.outer([-np.inf, np.inf], np.ones(obstacle.dim))
            self._define(everywhere, obstacle.part_groups(), None, may_be_open=True)
        else:
            own = obstacle._members if isinstance(obstacle, Boolean) else [Member.of(obstacle)]
            members = [Member.of(box), *(each.moved(2 * box.dim, True) for each in own)]
            present = Member.of(box).indices | Member.of(obstacle).moved(2 * box.dim, True).indices
            self._define(box.bounds, name_parts(members, present), None, may_be_open=True)
        # Building it refuses a seam that walks would meet from outside, as in a flush cut.
        is_checked = isinstance(obstacle, Boolean) or self._cuts_a_face
        self._bounded = self._cut_off(obstacle.bounds) if is_checked else None

    def __repr__(self) -> str:
        text = f"({self.obstacle!r})" if isinstance(self.obstacle, Boolean) else repr(self.obstacle)
        return f"~{text}" if self.box is None else f"{self.box!r} - {text}"

    def _arguments(self) -> dict[str, Any]:
        return {"obstacle": self.obstacle, "box": self.box}

    @property
    def _cuts_a_face(self) -> bool:
        low, high = self.obstacle.bounds
        return bool(((low <= self.bounds[0]) | (high >= self.bounds[1])).any())

    def _cut_off(self, around: Floats) -> Domain:
        """A bounded domain that is the same in and well beyond these bounds."""
        corners = np.vstack([around, self.obstacle.bounds])
        return _cut_off_box(self.box, corners, self.dim) - self.obstacle

    @property
    def core(self) -> Floats:
        return self.obstacle.bounds

    @property
    def rounding(self) -> float:
        return max(self.obstacle.rounding, 0.0 if self.box is None else self.box.rounding)

    @property
    def smallest_length(self) -> float:
        return min(self.obstacle.smallest_length, super().smallest_length)

    def _build_geometry(self, frame: Frame) -> Geometry:
        overlaps = getattr(self._bounded, "_overlaps", ())
        depth = min((overlap.depth for overlap in overlaps), default=np.inf)
        max_shell = max(depth / 20, 10 * self.rounding)
        outside = OutsideGeometry(self.obstacle._geometry_in(frame), max_shell)
        if self.box is None:
            return outside
        bounded = self._bounded if self._cuts_a_face else None
        around_cut = None if bounded is None else partial(bounded._geometry_in, frame)
        return WalledOutsideGeometry(self.box._build_geometry(frame), outside, around_cut)

    def signed_distance_bound(self, points: Floats) -> Floats:
        own = -self.obstacle.signed_distance_bound(points)
        return own if self.box is None else np.minimum(own, self.box.signed_distance_bound(points))

    def _distance(self, points: Floats) -> Floats:
        own = self.obstacle._distance(points)
        if self.box is None:
            return own
        signed = np.copysign(own, -self.obstacle.signed_distance_bound(points))
        return np.abs(np.minimum(signed, self.box.signed_distance_bound(points)))

    def closest_points(self, points: Floats) -> tuple[Floats, Integers]:
        return (
            self.obstacle.closest_points(points)
            if self.box is None
            else super().closest_points(points)
        )

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        raise self._needs_window()

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        if self.box is not None:
            raise self._needs_window()
        return self.obstacle.draw_boundary(n, rng)

    def log_area(self) -> float:
        return self.obstacle.log_area() if self.box is None else math.inf


def outer_box(domain: Domain) -> Box | None:
    """The infinite box whose faces bound an open domain, if it has any."""
    box = domain.whole.box if isinstance(domain.whole, Outside) else domain.whole
    return box if isinstance(box, Box) and box.is_open and box.part_groups() else None


def obstacle_of(domain: Domain) -> Domain | None:
    """The bounded domain that an open one lies outside of."""
    return domain.whole.obstacle if isinstance(domain.whole, Outside) else None


def complement(domain: Domain) -> Domain:
    if not domain.is_open:
        return Outside(domain)
    if outer_box(domain) is None and (obstacle := obstacle_of(domain)) is not None:
        return obstacle
    raise ValueError(
        f"~ takes a bounded domain, or the outside of one; got {domain!r}. For the other side of "
        "a half-space, write that Box."
    )


def combine_open(left: Domain, operator: str, right: Domain) -> Domain:
    """`left operator right`, of which at least one is unbounded."""
    if left.dim != right.dim:
        raise ValueError(
            f"a {operator} b needs two domains of the same dimension; got {left.dim} and "
            f"{right.dim}."
        )
    if operator != "-" and not left.is_open:
        left, right = right, left
    box = outer_box(left)
    obstacle = obstacle_of(left)
    is_right_outside = outer_box(right) is None and obstacle_of(right) is not None
    if operator == "-" and is_right_outside:
        return left & ~right
    if operator == "-" and not left.is_open:
        return left - _bounded_like(right, left)
    if operator == "-" and not right.is_open:
        return _within(box, right if obstacle is None else obstacle | right)
    if operator == "&" and not right.is_open:
        inside = right if box is None else right & _cut_off_box(box, right.bounds, box.dim)
        return inside if obstacle is None else inside - obstacle
    if operator == "&":
        both = _overlap(left, right)
        for each in (obstacle, obstacle_of(right)):
            both = both if each is None else both - each
        return both
    if operator == "|" and box is None and obstacle is not None and outer_box(right) is None:
        return ~(obstacle - right)
    raise ValueError(
        f"{left!r} {operator} {right!r} has an unbounded boundary that is no box. An open domain "
        "is a Box with infinite bounds, or all of space, less some bounded shapes. Cut the "
        "infinite Box off with finite bounds."
    )


def _within(box: Box | None, obstacle: Domain) -> Domain:
    if box is not None:
        low, high = np.clip(obstacle.bounds, *box.bounds)
        if (low >= high).any():
            raise ValueError(f"{obstacle!r} lies outside {box!r}. Move it in, or leave it out.")
    return Outside(obstacle, box)


def _overlap(first: Domain, second: Domain) -> Domain:
    boxes = [box for box in (outer_box(first), outer_box(second)) if box is not None]
    if len(boxes) == 1:
        return boxes[0]
    corners = np.array([first.bounds, second.bounds])
    return Box(corners[:, 0].max(axis=0), corners[:, 1].min(axis=0))


def _bounded_like(domain: Domain, other: Domain) -> Domain:
    """A bounded domain that is the same as the open one wherever the other is."""
    if isinstance(domain, Outside):
        return domain._cut_off(other.bounds)
    return _cut_off_box(outer_box(domain), other.bounds, domain.dim)


def _cut_off_box(box: Box | None, points: Floats, dim: int) -> Box:
    """The box with its infinite bounds replaced by some that are far from the points."""
    bounds = np.outer([-np.inf, np.inf], np.ones(dim)) if box is None else box.bounds
    low, high = np.clip([points.min(axis=0), points.max(axis=0)], *bounds)
    margin = 2 * np.ptp(points, axis=0).max()
    lower, upper = np.where(np.isfinite(bounds), bounds, [low - margin, high + margin])
    return Box(lower, upper, name=None if box is None else box.name)


Domain._complement_of = complement
Domain._open_boolean_of = combine_open
