"""Unbounded domains: the outside of a bounded one, their Booleans, and windows to sample them in.

Every open domain is a box with infinite bounds, or all of space, less one bounded *obstacle*.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, as_floats, brief
from ._booleans._boolean import Boolean
from ._booleans._chain import Chain, ChainStep, Leaf, ShapeRecord, name_parts
from ._booleans._geometry import BooleanGeometry, BooleanSurface, clustered
from ._booleans._imprinting import imprint
from ._box import Box, infinite_face_error
from ._charts import Charts, Joined
from ._domain import Domain, joined_choices
from ._geometry import Frame, Geometry, ShapePlace, Surface
from ._region import choose, collect

WindowLike: TypeAlias = Domain | ArrayLike
_N_PROBES = 4096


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
            own = obstacle._members if isinstance(obstacle, Boolean) else [ShapeRecord.of(obstacle)]
            members = [ShapeRecord.of(box), *(each.moved(2 * box.dim, True) for each in own)]
            present = (
                ShapeRecord.of(box).indices
                | ShapeRecord.of(obstacle).moved(2 * box.dim, True).indices
            )
            self._define(box.bounds, name_parts(members, present), None, may_be_open=True)
            self._choose(joined_choices(box, obstacle, 2 * box.dim))
        # Building it refuses a seam that walks would meet from outside, as in a flush cut.
        low, high = obstacle.bounds
        cuts_a_face = ((low <= self.bounds[0]) | (high >= self.bounds[1])).any()
        is_checked = isinstance(obstacle, Boolean) or cuts_a_face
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

    def _cut_off(self, around: Floats) -> Domain:
        corners = np.vstack([around, self.obstacle.bounds])
        return (self.box or Box(*self.bounds))._cut_off(corners) - self.obstacle

    @property
    def core(self) -> Floats:
        return self.obstacle.bounds

    @property
    def rounding(self) -> float:
        if self.box is None:
            return self.obstacle.rounding
        return 2 * max(self.obstacle.rounding, self.box.rounding)

    @property
    def smallest_length(self) -> float:
        return min(self.obstacle.smallest_length, super().smallest_length)

    def signed_distance_bound(self, points: Floats) -> Floats:
        own = -self.obstacle.signed_distance_bound(points)
        return own if self.box is None else np.minimum(own, self.box.signed_distance_bound(points))

    def _rough_bound(self, points: Floats) -> Floats:
        own = -self.obstacle._rough_bound(points)
        return own if self.box is None else np.minimum(own, self.box._rough_bound(points))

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
        max_shell = self._bounded.max_shell if isinstance(self._bounded, Boolean) else math.inf
        if self.box is None:
            return OutsideGeometry(self.obstacle._geometry_in(frame), max_shell)
        return BooleanGeometry(self, clustered(self._chain, ()), max_shell, frame)

    def _build_surface(self, place: ShapePlace) -> Surface:
        if self.box is None:
            return self.obstacle._build_surface(place._replace(sign=-1.0, is_alone=False))
        return BooleanSurface(self._chain, place)

    @property
    def _chain(self) -> Chain:
        """The box less the obstacle, whose parts follow the box's faces."""
        assert self.box is not None
        box = Leaf(self.box, np.arange(self._n_open_faces))
        labels = self._n_open_faces + np.arange(len(self.obstacle.part_mask(None)))
        return ChainStep("|", box), ChainStep("-", Leaf(self.obstacle, labels))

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
        return imprint(domain, selector._cut_off(domain.bounds))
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
        return left - right._cut_off(left.bounds)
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
        result = right if box is None else right & box._cut_off(right.bounds)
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


class OutsideGeometry(Geometry):
    """The outside of an obstacle."""

    def __init__(self, obstacle: Geometry, max_shell: float) -> None:
        self.max_shell = max_shell
        self.frame = obstacle.frame
        self.obstacle = obstacle
        self.cost = obstacle.cost + 2.0
        self.call_cost = obstacle.call_cost

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        self.obstacle.clearance(lanes, n, out)
        np.negative(out[:n], out=out[:n])

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        self.obstacle.clearance_outside(lanes, n, out)
        np.negative(out[:n], out=out[:n])

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.obstacle.exits(lanes, n)

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        return self.obstacle.nearby(lanes, n)


class Windowed(Domain):
    """Its bounds and its samples lie in the window. Its boundary is that of the whole domain.

    So the bounds need not hold the domain, and there may be no boundary to sample.
    """

    window: Domain

    def __init__(self, domain: Domain, window: WindowLike) -> None:
        self._unwindowed = domain.whole
        window = as_window(window, domain.dim)
        low, high = np.clip(window.bounds, *self._unwindowed.bounds)
        if (low >= high).any():
            raise self._misses(window)
        self.window = Box(low, high) if isinstance(window, Box) else window
        self.has_exact_area = self._unwindowed.has_exact_area
        self._groups = self._unwindowed._groups
        self._chosen = self._unwindowed._chosen
        self.bounds = Box(low, high).bounds
        self.name = domain.name

    def __repr__(self) -> str:
        return f"{self._unwindowed!r} within {self.window!r}"

    def _arguments(self) -> dict[str, Any]:
        return {"domain": self._unwindowed, "window": self.window}

    @property
    def whole(self) -> Domain:
        return self._unwindowed

    @property
    def is_open(self) -> bool:
        return self._unwindowed.is_open

    @property
    def _centre(self) -> Floats:
        # Where there is one, the index of a mesh is then shared.
        return super()._centre if isinstance(self._unwindowed, Box) else self._unwindowed._centre

    @property
    def rounding(self) -> float:
        return max(self._unwindowed.rounding, super().rounding)

    @property
    def smallest_length(self) -> float:
        return min(self._unwindowed.smallest_length, super().smallest_length)

    def _build_geometry(self, frame: Frame) -> Geometry:
        if self._groups:
            return self._unwindowed._geometry_in(frame)
        corner = np.abs(frame.inverse) @ np.ptp(self.bounds, axis=0) / 2
        return WholeSpaceGeometry(frame, float(np.linalg.norm(corner)))

    def signed_distance_bound(self, points: Floats) -> Floats:
        return self._unwindowed.signed_distance_bound(points)

    def _rough_bound(self, points: Floats) -> Floats:
        return self._unwindowed._rough_bound(points)

    def _distance(self, points: Floats) -> Floats:
        return self._unwindowed._distance(points)

    def closest_points(self, points: Floats) -> tuple[Floats, Integers]:
        return self._unwindowed.closest_points(points)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return collect(self._inner_points, n, self._inner_fraction, self.dim, rng)

    def _inner_points(self, n: int, rng: np.random.Generator) -> Floats:
        points = self.window._sample(n, rng)
        return points[self.signed_distance_bound(points) > 0]

    @cached_property
    def _inner_fraction(self) -> float:
        for count in (64, _N_PROBES, 16 * _N_PROBES):
            found = len(self._inner_points(count, np.random.default_rng(0)))
            if found >= 4:
                return found / count
        raise self._misses(self.window)

    def _misses(self, window: Domain) -> ValueError:
        return ValueError(
            f"The window, {window!r}, holds none of {self._unwindowed!r}, or next to none. "
            "Move it, or make it larger."
        )

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """No points at all if the window holds no boundary."""
        fraction = self._boundary_fraction
        rows = collect(self._boundary_rows, n if fraction else 0, fraction, self.dim + 1, rng)
        return np.ascontiguousarray(rows[:, :-1]), rows[:, -1].astype(np.intp)

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        several = [self.draw_boundary(16, rng)]
        if self._shape is not None:
            points, parts = self._shape.landmarks(rng)
            kept = self._is_seen(points)
            several.append((points[kept], parts[kept] + self._n_open_faces))
        return np.vstack([x for x, _ in several]), np.concatenate([own for _, own in several])

    def parts_anywhere(self, n: int, rng: np.random.Generator) -> Integers:
        """The parts that n points and the landmarks meet, in the window or beyond it."""
        box = outer_box(self)
        shape = self._shape
        parts: list[Integers] = [np.flatnonzero([] if box is None else np.isfinite(box.bounds).T)]
        if shape is not None:
            found = shape.landmarks(rng), shape.draw_boundary(n, rng)
            parts += [own + self._n_open_faces for _, own in found]
        return np.concatenate(parts)

    def log_area(self) -> float:
        if not self._boundary_fraction:
            return -math.inf
        return float(np.logaddexp.reduce(self._log_areas)) + math.log(self._boundary_fraction)

    @property
    def _shape(self) -> Domain | None:
        """The bounded domain whose boundary is some of this one's."""
        return obstacle_of(self) if self.is_open else self._unwindowed

    @cached_property
    def _log_areas(self) -> Floats:
        """Of each face of the bounds that is boundary, and last of the bounded shape."""
        sides = np.log(np.ptp(self.bounds, axis=0))
        box = outer_box(self)
        is_real = box is not None and (box.bounds == self.bounds).T.ravel()
        faces = np.where(is_real, np.repeat(sides.sum() - sides, 2), -np.inf)
        return np.append(faces, -np.inf if self._shape is None else self._shape.log_area())

    @cached_property
    def _boundary_fraction(self) -> float:
        if np.isneginf(self._log_areas).all():
            return 0.0
        return len(self._boundary_rows(_N_PROBES, np.random.default_rng(0))) / _N_PROBES

    def _boundary_rows(self, n: int, rng: np.random.Generator) -> Floats:
        """Up to n rows, each a boundary point followed by its part index."""
        parts = choose(self._log_areas, n, rng)
        low, high = self.bounds
        points = rng.uniform(low, high, (n, self.dim))
        on_face = parts < 2 * self.dim
        axes, sides = np.divmod(parts[on_face], 2)
        points[on_face, axes] = self.bounds[sides, axes]
        if self._shape is not None and not on_face.all():
            points[~on_face], own = self._shape.draw_boundary(n - len(axes), rng)
            parts[~on_face] = own + self._n_open_faces
        return np.column_stack([points, parts])[self._is_seen(points)]

    def _is_seen(self, points: Floats) -> Booleans:
        """Whether points of the faces or of the bounded shape are boundary within the window."""
        seen = self.window._contains(points)
        if self._shape is not None and outer_box(self) is not None:
            seen &= self.signed_distance_bound(points) >= -4 * self.rounding
        return seen

    def _build_surface(self, place: ShapePlace) -> Surface:
        return self._unwindowed._build_surface(place)

    def shapes(self) -> list[Domain]:
        return self._unwindowed.shapes()

    def _facets(self, sag: float | None) -> tuple[Floats, Integers]:
        return self._unwindowed._facets(sag)

    def boundary_charts(self, is_chosen: Booleans) -> Charts:
        return self._unwindowed.boundary_charts(is_chosen)


class WholeSpaceGeometry(Geometry):
    """No boundary. Steps stay short within `length` / 2 of the origin, where the data are."""

    def __init__(self, frame: Frame, length: float) -> None:
        self.frame = frame
        self._length = length
        self.cost = 0.5 * len(frame.origin)

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        distances = np.sqrt(sum(row[:n] ** 2 for row in lanes))
        out[:n] = np.maximum(distances - self._length / 2, self._length / 3)

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        if n:
            raise ValueError("The whole space has no boundary, and so no nearest boundary point.")
        return np.empty((0, len(lanes))), np.empty(0, np.intp)


def within(domain: Domain, window: WindowLike | None) -> Domain:
    """The domain with finite bounds. An open one needs the window, unless it has one already."""
    if window is not None:
        return Windowed(domain, window)
    if not np.isfinite(domain.bounds).all():
        raise domain._needs_window()
    return domain


def as_window(window: WindowLike, dim: int) -> Domain:
    """A bounded domain, from one or from the corners of a box."""
    if not isinstance(window, Domain):
        corners = as_floats("window", window)
        if corners.shape not in ((2,), (2, dim)):
            raise ValueError(
                f"window must be a bounded domain, or its lower and upper corners, with {dim} "
                f"coordinate(s) each; got {brief(window)}."
            )
        window = Box(*(np.broadcast_to(corner, dim) for corner in corners))
    if window.is_open or window.dim != dim:
        raise ValueError(f"window must be a bounded {dim}-d domain; got {window!r}.")
    return window
