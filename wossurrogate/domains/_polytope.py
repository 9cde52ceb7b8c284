"""Convex polytopes, given by linear inequalities."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, Integers, as_floats, brief, frozen
from ..geometry import Frame, PolytopeGeometry
from ._domain import Domain
from ._implicit._region import Region
from ._polytopes._linear_programs import EMPTY_POLYTOPE, bounding_box, largest_ball
from ._polytopes._sampling import Billiard, Triangulation

# Beyond this, a polytope can have too many vertices to triangulate.
_MOST_TRIANGULATED = 3


class Polytope(Domain):
    """The points with A x <= b, in any dimension.

    Parameters
    ----------
    A : array-like of shape (m, d)
        One row for each face, of any length. Repeated and redundant rows are fine.
    b : array-like of shape (m,)
    name : str, optional
        A name for the whole boundary. Row i gives the part `face_i`.

    Notes
    -----
    Up to 3-d, `sample` and `sample_boundary` draw independent points. Beyond that they take
    well-spaced states of a Markov chain whose law is uniform.

    References
    ----------
    E. Gryazina and B. Polyak, "Random sampling: billiard walk algorithm", EJOR 238 (2014).

    Examples
    --------
    >>> triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.contains([[0.2, 0.2], [0.6, 0.6]]).tolist()
    [True, False]
    """

    _has_flat_faces = True

    def __init__(self, A: ArrayLike, b: ArrayLike, *, name: str | None = None) -> None:
        self.A = frozen(as_floats("A", A))
        self.b = frozen(as_floats("b", b))
        if self.A.ndim != 2 or self.A.size == 0 or self.b.shape != self.A.shape[:1]:
            raise ValueError(
                "A must have shape (m, d) and b shape (m,), one row for each inequality of "
                f"A x <= b; got shapes {self.A.shape} and {self.b.shape}."
            )
        rows, planes = _unit_planes(self.A, self.b)
        # Repeats share one part index, so that each of their names reaches the face.
        _, firsts, copies = np.unique(
            planes.round(13), axis=0, return_index=True, return_inverse=True
        )
        copies = copies.ravel()  # It is a column in NumPy 2.0.0.
        is_repeat = np.isclose(planes[:, -1], planes[firsts[copies], -1], rtol=1e-14, atol=0)
        kept, faces = np.unique(
            np.where(is_repeat, firsts[copies], np.arange(len(rows))), return_inverse=True
        )
        self._rows = rows[kept]
        self._normals = np.ascontiguousarray(planes[kept, :-1])
        self._offsets = planes[kept, -1]
        self._center, self._inradius = largest_ball(self._normals, self._offsets)
        self._slacks = self._offsets - self._normals @ self._center
        bounds = self._center + self._inradius * bounding_box(
            self._normals, self._slacks / self._inradius
        )
        for _, axis, level, is_upper in self._level_faces():
            if abs(bounds[is_upper, axis] - level) <= 1e-13 * np.abs(bounds[:, axis]).max():
                bounds[is_upper, axis] = level
        self.has_exact_area = len(self._center) <= _MOST_TRIANGULATED
        self._define(
            bounds, {f"face_{row}": [face] for row, face in zip(rows, faces, strict=True)}, name
        )

    def _arguments(self) -> dict[str, Any]:
        return {"A": self.A, "b": self.b, "name": self.name}

    def _level_faces(self) -> list[tuple[int, int, float, int]]:
        """Each face across an axis: its index, the axis, its coordinate, and 1 if it faces up."""
        A = self.A[self._rows]
        b = self.b[self._rows]
        faces, axes = np.nonzero(A * (np.count_nonzero(A, axis=1) == 1)[:, None])
        pairs = zip(faces.tolist(), axes.tolist(), strict=True)
        return [(i, k, b[i] / A[i, k] + 0.0, int(A[i, k] > 0)) for i, k in pairs]

    def _build_geometry(self, frame: Frame) -> PolytopeGeometry:
        reach = float(np.linalg.norm(self.bounds[1] - self.bounds[0]))
        levels = [face[:3] for face in self._level_faces()]
        return PolytopeGeometry(self._normals, self._offsets, levels, reach, self.rounding, frame)

    def _distance(self, points: Floats) -> Floats:
        distances = self.signed_distance_bound(points)
        outside = points[distances < -self.rounding]
        exact = np.linalg.norm(self.closest_points(outside)[0] - outside, axis=1)
        distances[distances < -self.rounding] = exact
        return np.abs(distances)

    @property
    def rounding(self) -> float:
        return 2 * super().rounding

    @property
    def smallest_length(self) -> float:
        return 2 * self._inradius

    @cached_property
    def _sampler(self) -> Triangulation | Billiard:
        kind = Triangulation if self.dim <= _MOST_TRIANGULATED else Billiard
        return kind(self._normals, self._slacks)

    def _facets(self) -> Floats:
        assert isinstance(self._sampler, Triangulation)
        corners = self._center + self._sampler.corners
        for _, axis, level, _ in self._level_faces():
            values = corners[..., axis]
            values[np.abs(values - level) <= 100 * self.rounding] = level
        return corners

    def _sample(self, n: int, rng: np.random.Generator) -> Floats:
        return self._center + self._sampler.sample(n, rng)

    def draw_boundary(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        return self.closest_points(self._center + self._sampler.sample_boundary(n, rng))

    def log_area(self) -> float:
        if isinstance(self._sampler, Triangulation):
            return self._sampler.log_area
        return Region(self.signed_distance_bound, self.bounds, self.rounding).log_area()


def _unit_planes(A: Floats, b: Floats) -> tuple[Integers, Floats]:
    """The rows that are not zero, and for each its unit normal followed by its offset."""
    largest = np.abs(A).max(axis=1)
    for row in np.flatnonzero((largest == 0) & (b < 0)):
        raise ValueError(f"{EMPTY_POLYTOPE} Row {row} asks for 0 <= {brief(b[row])}.")
    # A plane too far away to divide by its row is no face of any domain that we accept.
    rows = np.flatnonzero((largest > 0) & (b * 1e-200 < largest))
    if len(rows) == 0:
        raise ValueError("A x <= b is unbounded, as every row of A is zero. Give each face a row.")
    planes = np.column_stack([A, b])[rows] / largest[rows, None]
    return rows, planes / np.linalg.norm(planes[:, :-1], axis=1, keepdims=True) + 0.0
