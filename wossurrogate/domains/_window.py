"""A domain that is sampled only within a bounded window."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Booleans, Floats, Integers, as_floats, brief
from ._box import Box
from ._charts import Charts
from ._domain import Domain
from ._geometry import Frame, Geometry
from ._outside import obstacle_of, outer_box
from ._region import choose, collect
from ._surface import Placement, Surface

WindowLike: TypeAlias = Domain | ArrayLike
_N_PROBES = 4096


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
        vars(self).update(bounds=Box(low, high).bounds, parts=domain.parts, name=domain.name)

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

    def _build_surface(self, place: Placement) -> Surface:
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
