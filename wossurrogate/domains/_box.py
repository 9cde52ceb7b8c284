"""Boxes whose faces are parallel to the axes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, as_floats, brief, frozen
from ..geometry import AlignedBoxGeometry, Frame, Geometry, ShearedBoxGeometry
from ._domain import Domain


class Box(Domain):
    """The points with lower <= x <= upper, in any dimension.

    Parameters
    ----------
    lower, upper : array-like of shape (d,)
        Opposite corners. A single number stands for every coordinate, and two give an interval.
        Infinite bounds give half-spaces, slabs, quadrants and the whole space.
    name : str, optional
        A name for the whole boundary. The faces are `x0_min`, `x0_max`, `x1_min` and so on.

    Examples
    --------
    >>> Box([0, 0], [2, 1]).distance([[0.5, 0.25]])
    array([0.25])
    """

    _has_flat_faces = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, name: str | None = None) -> None:
        self.lower, self.upper = as_corners(lower, upper, may_be_infinite=True)
        faces = {
            f"x{axis}_{side}": [2 * axis + index]
            for axis, ends in enumerate(zip(self.lower, self.upper, strict=True))
            for index, side in enumerate(("min", "max"))
            if np.isfinite(ends[index])
        }
        self._define([self.lower, self.upper], faces, name if faces else None, may_be_open=True)

    def _arguments(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper, "name": self.name}

    def _build_geometry(self, frame: Frame) -> Geometry:
        kind = AlignedBoxGeometry if frame.is_diagonal else ShearedBoxGeometry
        return kind(self.lower, self.upper, frame)

    @cached_property
    def _query_geometry(self) -> Geometry:
        # Not recentred, so that a projection changes no coordinate but the face's.
        return self._build_geometry(Frame(np.zeros(self.dim)))

    def closest_points(self, points: Floats) -> tuple[Floats, Integers]:
        if len(points) and not self._groups:
            raise ValueError("The whole space has no boundary, and so no nearest boundary point.")
        return super().closest_points(points)

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        if self.is_open:
            raise self._needs_window()
        return np.minimum(rng.uniform(self.lower, self.upper, (n, self.dim)), self.upper)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        if self.is_open:
            raise self._needs_window()
        weights = np.repeat(1 / (self.upper - self.lower), 2)
        faces = rng.choice(len(weights), n, p=weights / weights.sum())
        points = self._sample(n, rng)
        points[np.arange(n), faces // 2] = self.bounds[faces % 2, faces // 2]
        return points, faces

    def landmarks(self, rng: np.random.Generator) -> tuple[Floats, Integers]:
        faces = np.arange(2 * self.dim)
        points = self._sample(2 * self.dim, rng)
        points[faces, faces // 2] = self.bounds[faces % 2, faces // 2]
        return points, faces

    @property
    def _faces(self) -> Floats:
        """The lower and upper corners of each face, of shape (2 d, 2, d)."""
        sides = np.arange(2 * self.dim)
        faces = np.repeat(self.bounds[None], len(sides), axis=0)
        faces[sides, 1 - sides % 2, sides // 2] = self.bounds[sides % 2, sides // 2]
        return faces

    def _facets(self) -> Floats:
        return facets_of(self._faces, np.arange(2 * self.dim) // 2)

    def _log_volume(self) -> float:
        return float(np.log(self.upper - self.lower).sum())

    def log_area(self) -> float:
        if self.is_open:
            return np.inf if self._groups else -np.inf
        return self._log_volume() + float(np.log(np.sum(2 / (self.upper - self.lower))))


def facets_of(faces: Floats, axes: Integers) -> Floats:
    """Segments or triangles that tile flat boxes, each of which lies across one of `axes`."""
    if faces.shape[2] == 2:
        return faces
    rows = np.arange(len(faces))
    along = (axes + 1) % 3
    other_corners = faces.copy()
    other_corners[rows, :, along] = faces[rows, ::-1, along]
    return np.concatenate([np.hstack([faces, other_corners[:, [k]]]) for k in (0, 1)])


def as_corners(
    lower: ArrayLike, upper: ArrayLike, may_be_infinite: bool = False
) -> tuple[Floats, Floats]:
    """Two read-only corners of shape (d,), with lower < upper."""
    low = as_floats("lower", lower, may_be_infinite=may_be_infinite)
    high = as_floats("upper", upper, may_be_infinite=may_be_infinite)
    is_mismatched = low.ndim == high.ndim == 1 and len(low) != len(high)
    if is_mismatched or max(low.ndim, high.ndim) > 1 or min(low.size, high.size) == 0:
        raise ValueError(
            "lower and upper must be two corners with the same number of coordinates, such as "
            f"[0, 0] and [2, 1]; got shapes {low.shape} and {high.shape}."
        )
    low, high = np.broadcast_arrays(np.atleast_1d(low), np.atleast_1d(high))
    if not (low < high).all():
        axis = int(np.argmin(low < high))
        raise ValueError(
            f"lower must be less than upper on every axis, but on axis {axis} they are "
            f"{brief(low[axis])} and {brief(high[axis])}, so the box is empty. Give the two "
            "corners, such as [0, 0] and [2, 1], not one range for each axis."
        )
    return frozen(low), frozen(high)
