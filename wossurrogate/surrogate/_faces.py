"""Finds the planes and quadrics on which a boundary lies, from points of it.

Solutions change fastest across the boundary, and are singular where its faces meet. Given the
faces' equations, a model can resolve both on a logarithmic scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ._labeller import Labeller
from ._member import Member
from ._points import boundary_points

_MOST_FACES = 12
# A smaller plane, as a share of the points, is taken for a facet of a curved surface.
_SMALLEST_PLANE = 0.02
# Relative to the spread of the points.
_ON_FACE = 1e-7
_MOST_POINTS = 4000
_NEIGHBOURS = 16
# With more columns than this, the only quadrics sought are spheres.
_MOST_COLUMNS_FOR_QUADRICS = 8


class Quadric(NamedTuple):
    """level + slope·y + Σ signs × (axes @ y)², with y = x − origin. A plane has no axes."""

    origin: Floats
    level: float
    slope: Floats
    axes: Floats
    signs: Floats

    @classmethod
    def around(cls, motion: Floats, n_columns: int) -> Quadric:
        """The squared distance from the point motion[0] + parameters @ motion[1:]."""
        dim = motion.shape[1]
        axes = np.eye(dim, n_columns)
        axes[:, dim : dim + len(motion) - 1] = -motion[1:].T
        origin = np.pad(motion[0], (0, n_columns - dim))
        return cls(origin, 0.0, np.zeros(n_columns), axes, np.ones(dim))

    @property
    def is_point(self) -> bool:
        return not (self.level or self.slope.any())

    def __call__(self, points: Floats) -> Floats:
        offsets = points - self.origin
        return self.level + offsets @ self.slope + (offsets @ self.axes.T) ** 2 @ self.signs

    def gradient(self, points: Floats) -> Floats:
        return self.slope + 2 * ((points - self.origin) @ self.axes.T * self.signs) @ self.axes

    def cuts_through(self, points: Floats) -> bool:
        """Whether the face goes on through the domain, and so ends in a re-entrant corner."""
        return bool(len(points) and self.normalised(points)(points).min() < -1e-3)

    def normalised(self, points: Floats) -> Quadric:
        """The multiple whose value of the largest size at these points is 1."""
        values = self(points)
        factor = 1 / (values[np.abs(values).argmax()] or 1.0)
        scaled = self.level * factor, self.slope * factor, self.axes, self.signs * factor
        return Quadric(self.origin, *scaled)


def find_faces(
    points: Floats, parts: Integers, n_coordinates: int, rng: np.random.Generator
) -> list[Quadric]:
    """The largest faces. They may move with the parameters, which follow the coordinates."""
    rows = rng.permutation(len(points))[:_MOST_POINTS]
    points = points[rows]
    parts = parts[rows]
    spans = np.ptp(points, axis=0)
    spans[spans == 0] = 1.0
    faces: list[Quadric] = []
    left = np.ones(len(points), bool)

    def accept(face: Quadric | None, least: float) -> None:
        if face is not None and (left & (on := _lies_on(face, points))).sum() >= max(least, 1):
            faces.append(face)
            left[on] = False

    counts = np.bincount(parts)
    for part in np.argsort(-counts, kind="stable")[: 4 * _MOST_FACES]:
        own = points[parts == part]
        accept(_surface(own, spans, curved=False) or _surface(own, spans, curved=True), 1)
    # One part may have many flat faces, each of which holds some point's nearest neighbours.
    for _ in range(8 * _MOST_FACES * (1 < n_coordinates <= 3)):
        if left.any():
            places = points[left, :n_coordinates]
            distances = np.linalg.norm(places - rng.choice(places), axis=1)
            near = points[left][np.argsort(distances, kind="stable")[:_NEIGHBOURS]]
            plane = _surface(near, spans[:n_coordinates], curved=False)
            accept(plane, _SMALLEST_PLANE * len(points))
    curved = [face for face in faces if len(face.signs)]
    # Some of a cube's faces in many dimensions are of no more use than none.
    return (faces if len(faces) <= _MOST_FACES or n_coordinates <= 3 else curved)[:_MOST_FACES]


def towards_faces(
    points: Floats, faces: Sequence[Quadric], n_coordinates: int, rng: np.random.Generator
) -> Floats:
    """Each point moved most of the way to up to three faces, and so to an edge or a corner."""
    moved = points.copy()
    remaining = 10 ** -rng.triangular(0, 0, 8, len(points))
    # Solutions are most singular at re-entrant corners, so their faces are chosen more often.
    chances = np.array([4.0 if face.cuts_through(points) else 1.0 for face in faces])
    for share in (1.0, 0.7, 0.5)[: n_coordinates * bool(len(faces) and len(points))]:
        chosen = np.searchsorted(
            np.cumsum(chances), rng.random(len(points)) * chances.sum() / share
        )
        for index, face in enumerate(faces):
            rows = np.flatnonzero(chosen == index)
            goal = face(moved[rows]) * remaining[rows] ** rng.uniform(0.8, 1.2, len(rows))
            for _ in range(12 if len(face.signs) else 1):  # Newton's method
                slopes = face.gradient(moved[rows])[:, :n_coordinates]
                lengths = (goal - face(moved[rows])) / (np.sum(slopes**2, axis=1) + 1e-300)
                moved[rows, :n_coordinates] += lengths[:, None] * slopes
    return np.where(np.isfinite(moved), moved, points)


def _surface(points: Floats, spans: Floats, curved: bool) -> Quadric | None:
    """The plane or quadric through all the points, if any, in the first len(spans) columns."""
    dim = len(spans)
    padding = (0, points.shape[1] - len(spans))
    is_sphere = curved and dim > _MOST_COLUMNS_FOR_QUADRICS
    first, second = np.triu_indices(dim if curved and not is_sphere else 0)
    if len(points) < 2 * (dim + len(first) + 2):
        return None
    origin = points.mean(axis=0)
    z = (points - origin)[:, :dim] / spans
    stretches = spans / spans.max()
    squares = z**2 @ stretches[:, None] ** 2 if is_sphere else z[:, first] * z[:, second]
    _, sizes, vectors = np.linalg.svd(np.column_stack([z[:, 0] ** 0, z, squares]), False)
    if sizes[-1] > _ON_FACE**1.2 * sizes[0] or sizes[-2] < 1e3 * sizes[-1] + 1e-13 * sizes[0]:
        return None
    (level,), slope, products = np.split(vectors[-1], [1, dim + 1])
    matrix = np.diag(products * stretches**2) if is_sphere else np.zeros((dim, dim))
    if not is_sphere:
        matrix[first, second] = products
    signs, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = np.abs(signs) > 1e-10
    slope = np.pad(slope / spans, padding)
    axes = np.pad(axes.T[kept] / spans, ((0, 0), padding))
    return Quadric(origin, level, slope, axes, signs[kept])


def _lies_on(face: Quadric, points: Floats) -> np.ndarray:
    steps = face.gradient(points) * np.ptp(points, axis=0)
    return np.abs(face(points)) <= _ON_FACE * np.linalg.norm(steps, axis=1)


def faces_of(labeller: Labeller, rng: np.random.Generator) -> list[Quadric]:
    """The largest faces of the boundary, walls included."""

    def with_parts(member: Member, count: int) -> Floats:
        return np.column_stack(boundary_points(member.domain, count, rng))

    table = labeller.draw(with_parts, _MOST_POINTS, rng)
    if not len(table):
        return []
    return find_faces(table[:, :-1], table[:, -1].astype(int), labeller.dim, rng)
