"""The outside of a bounded domain, and the Booleans of unbounded domains."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import Any, Self

import numpy as np

from .._arguments import Booleans, Floats, Integers
from ._booleans._boolean import Boolean
from ._booleans._chain import Leaf, Member, Operation, name_parts
from ._booleans._geometry import BooleanSurface
from ._booleans._imprinting import imprint
from ._box import Box, infinite_face_error
from ._charts import Charts, Joined
from ._domain import Domain, joined_choices
from ._geometry import Frame, Geometry
from ._surface import Placement, Surface


class Outside(Domain):
    """The result of `~obstacle`, or of `box - obstacle` for an infinite box. Not built directly."""

    def __init__(self, obstacle: Domain, box: Box | None = None) -> None:
        self.obstacle = obstacle
        self.box = box
        self.has_exact_area = obstacle.has_exact_area
        if box is None:
            everywhere = np.outer([-np.inf, np.inf], np.ones(obstacle.dim))
            self._define(everywhere, obstacle._groups, None, may_be_open=True)
            self._choose(obstacle._chosen)
        else:
            own = obstacle._members if isinstance(obstacle, Boolean) else [Member.of(obstacle)]
            members = [Member.of(box), *(each.moved(2 * box.dim, True) for each in own)]
            present = Member.of(box).indices | Member.of(obstacle).moved(2 * box.dim, True).indices
            self._define(box.bounds, name_parts(members, present), None, may_be_open=True)
            self._choose(joined_choices(box, obstacle, 2 * box.dim))
        # Building it refuses a seam that walks would meet from outside, as in a flush cut.
        is_checked = isinstance(obstacle, Boolean) or self._cuts_a_face
        self._bounded = self._cut_off(obstacle.bounds) if is_checked else None

    def __repr__(self) -> str:
        text = f"({self.obstacle!r})" if isinstance(self.obstacle, Boolean) else repr(self.obstacle)
        return f"~{text}" if self.box is None else f"{self.box!r} - {text}"

    def _arguments(self) -> dict[str, Any]:
        return {"obstacle": self.obstacle, "box": self.box}

    def _with_chosen(self, chosen: Mapping[str, Collection[int]]) -> Self:
        # The box and the obstacle carry the names, as later Booleans start again from them.
        twin = super()._with_chosen(chosen)
        own = {name: [i - self._n_open_faces for i in group] for name, group in chosen.items()}
        box = None if self.box is None else self.box._with_chosen(chosen)
        vars(twin).update(obstacle=self.obstacle._with_chosen(own), box=box)
        return twin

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

    def signed_distance_bound(self, points: Floats) -> Floats:
        own = -self.obstacle.signed_distance_bound(points)
        return own if self.box is None else np.minimum(own, self.box.signed_distance_bound(points))

    def _distance(self, points: Floats) -> Floats:
        own = self.obstacle._distance(points)
        if self.box is None:
            return own
        signed = np.copysign(own, -self.obstacle.signed_distance_bound(points))
        return np.abs(np.minimum(signed, self.box.signed_distance_bound(points)))

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        raise self._needs_window()

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        if self.box is not None:
            raise self._needs_window()
        return self.obstacle.draw_boundary(n, rng)

    def log_area(self) -> float:
        return self.obstacle.log_area() if self.box is None else math.inf

    def closest_points(self, points: Floats) -> tuple[Floats, Integers]:
        if self.box is None:
            return self.obstacle.closest_points(points)
        return super().closest_points(points)

    def shapes(self) -> list[Domain]:
        return self.obstacle.shapes() + ([] if self.box is None else [self.box])

    def _build_geometry(self, frame: Frame) -> Geometry:
        outside = OutsideGeometry(self.obstacle._geometry_in(frame))
        if isinstance(self._bounded, Boolean):
            outside.max_shell = self._bounded.max_shell
        if self.box is None:
            return outside
        bounded = self._bounded if self._cuts_a_face else None
        around_cut = None if bounded is None else partial(bounded._geometry_in, frame)
        return WalledOutsideGeometry(self.box._build_geometry(frame), outside, around_cut)

    def _build_surface(self, place: Placement) -> Surface:
        if self.box is None:
            return self.obstacle._build_surface(place._replace(sign=-1.0, is_alone=False))
        labels = self._n_open_faces + np.arange(len(self.obstacle.part_mask(None)))
        box = Operation("|", Leaf(self.box, np.arange(self._n_open_faces)))
        return BooleanSurface((box, Operation("-", Leaf(self.obstacle, labels))), place)

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        corners, parts = self.obstacle._facets(sag)
        return corners[:, ::-1], parts

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        if self.box is None:
            return self.obstacle.boundary_charts(is_chosen)
        n_faces = self._n_open_faces
        if is_chosen[:n_faces].any() and self.dim > 1:
            raise infinite_face_error(self)
        if self._bounded is not None or self.dim == 1:
            return (self._bounded or self._cut_off(self.core)).boundary_charts(is_chosen)
        own = self.obstacle.boundary_charts(is_chosen[n_faces:])
        return Joined([own], [np.arange(n_faces, len(is_chosen))], spots=own.spots)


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
    obstacle = obstacle_of(domain)
    if outer_box(domain) is None and obstacle is not None:
        return obstacle
    raise ValueError(
        f"~ takes a bounded domain, or the outside of one; got {domain!r}. For the other side of "
        "a half-space, write that Box."
    )


def imprint_any(domain: Domain, selector: Domain) -> tuple[Domain, Integers]:
    """`imprint`, where either may be unbounded."""
    if not domain.is_open:
        return imprint(domain, _bounded_like(selector, domain) if selector.is_open else selector)
    box = outer_box(domain)
    if box is not None:
        low, high = selector.bounds
        is_crossed = np.isfinite(box.bounds) & (low <= box.bounds) & (box.bounds <= high)
        if is_crossed.any():
            raise ValueError(
                f"{selector!r} reaches an infinite face of {box!r}, which cannot be cut. Choose "
                "that face by its name, or cut the Box off with finite bounds."
            )
    obstacle = obstacle_of(domain)
    if obstacle is None:
        return domain, np.empty(0, np.intp)
    obstacle, indices = imprint_any(obstacle, selector)
    result = Outside(obstacle, box)
    in_order = {name: result._chosen[name] for name in domain._chosen}
    return result._with_chosen(in_order), indices + result._n_open_faces


def combine_open(left: Domain, operator: str, right: Domain) -> Domain:
    """`left operator right`, of which at least one is unbounded."""
    if operator != "-" and not left.is_open:
        left, right = right, left
    result = {"-": _difference, "&": _intersection, "|": _union}[operator](left, right)
    if result is None:
        raise ValueError(
            f"{left!r} {operator} {right!r} has an unbounded boundary that is no box. An open "
            "domain is a Box with infinite bounds, or all of space, less some bounded shapes. Cut "
            "the infinite Box off with finite bounds."
        )
    return result


def _difference(left: Domain, right: Domain) -> Domain | None:
    if outer_box(right) is None and obstacle_of(right) is not None:
        return left & ~right
    if not left.is_open:
        return left - _bounded_like(right, left)
    if right.is_open:
        return None
    box = outer_box(left)
    obstacle = obstacle_of(left)
    obstacle = right if obstacle is None else obstacle | right
    if box is not None:
        low, high = np.clip(obstacle.bounds, *box.bounds)
        if (low >= high).any():
            raise ValueError(f"{obstacle!r} lies outside {box!r}. Move it in, or leave it out.")
    return Outside(obstacle, box)


def _intersection(left: Domain, right: Domain) -> Domain:
    box = outer_box(left)
    if right.is_open:
        result = _overlap(left, right)
    else:
        result = right if box is None else right & _cut_off_box(box, right.bounds, box.dim)
    for obstacle in (obstacle_of(left), obstacle_of(right)):
        if obstacle is not None:
            result -= obstacle
    return result


def _union(left: Domain, right: Domain) -> Domain | None:
    obstacle = obstacle_of(left)
    if obstacle is None or outer_box(left) is not None or outer_box(right) is not None:
        return None
    return ~(obstacle - right)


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
    if box is None:
        return Box(lower, upper)
    return Box(lower, upper, name=box.name)._with_chosen(box._chosen)


class OutsideGeometry(Geometry):
    """The outside of an obstacle."""

    def __init__(self, obstacle: Geometry) -> None:
        self.frame = obstacle.frame
        self.obstacle = obstacle
        self.cost = obstacle.cost + 2.0
        self.call_cost = obstacle.call_cost

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self.obstacle.clearance(lanes, n, out)
        np.negative(out[:n], out=out[:n])

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self.obstacle.radius_outside(lanes, n, out)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.obstacle.exits(lanes, n)

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.obstacle.nearby(lanes, n)


class WalledOutsideGeometry(Geometry):
    """The outside of an obstacle within an infinite box, whose faces are the first parts.

    If the obstacle cuts a face, `around_cut` builds the same domain as a bounded Boolean.
    """

    def __init__(
        self, box: Geometry, outside: OutsideGeometry, around_cut: Callable[[], Geometry] | None
    ) -> None:
        self.frame = box.frame
        self.box = box
        self.outside = outside
        self.cost = box.cost + outside.cost
        self.call_cost = box.call_cost + outside.call_cost
        self.max_shell = outside.max_shell
        self._around_cut = None if around_cut is None else cache(around_cut)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        np.minimum(*self._clearances(lanes, n), out=out[:n])

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        to_faces = np.empty(n)
        self.box.radius(lanes, n, to_faces)
        self.outside.radius(lanes, n, out)
        np.minimum(out[:n], to_faces, out=out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        to_faces, to_obstacle = self._clearances(lanes, n)
        points, parts = self.box.exits(lanes, n)
        rows = np.flatnonzero(to_obstacle < to_faces)
        if len(rows):
            points[rows], own = self.outside.exits(lanes.take(rows, axis=1), len(rows))
            parts[rows] = own + 2 * len(lanes)
        if self._around_cut is not None:
            feet = self.frame.to_lanes(points)
            depths = -np.minimum(*self._clearances(feet, n))
            rows = np.flatnonzero(depths > 1e-13 * np.abs(feet).max(axis=0))
            if len(rows):
                found = self._around_cut().nearby(feet.take(rows, axis=1), len(rows))
                points[rows], parts[rows] = found
        return points, parts

    def _clearances(self, lanes: Floats, n: int) -> tuple[Floats, Floats]:
        return self.box.clearances(lanes[:, :n]), self.outside.clearances(lanes[:, :n])
