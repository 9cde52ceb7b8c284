"""The planes and quadrics on which a boundary lies, found from its points, as inputs of models.

Solutions change fastest across the boundary, and are singular where its faces meet. Given the
faces' equations, a model can resolve both on a logarithmic scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ..networks import SmoothLayer, identity
from ._labeller import Labeller
from ._labels import Scaling
from ._points import LOW_DIMENSION, Member, boundary_points


@dataclass(frozen=True)
class FaceTuning:
    #: Each face is one more input of a model that has only a few hundred parameters.
    most_faces: int = 12
    n_points: int = 4000
    #: A plane through a smaller fraction of the points is taken for a facet of a curved surface.
    smallest_plane: float = 0.02
    #: How far from its face rounding can put a point, relative to the spread of the points.
    on_face: float = 1e-7
    #: With more columns a quadric has too many coefficients, and only spheres are sought.
    most_columns: int = 8


_TUNING = FaceTuning()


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


def faces_of(labeller: Labeller, rng: np.random.Generator) -> list[Quadric]:
    """The largest faces of the boundary, walls included. They may move with the parameters."""

    def with_parts(member: Member, count: int) -> Floats:
        return np.column_stack(boundary_points(member.domain, count, rng))

    table = labeller.draw(with_parts, _TUNING.n_points, rng)[: _TUNING.n_points]
    if not len(table):
        return []
    faces = _find_faces(table[:, :-1], table[:, -1].astype(int), labeller.dim, rng)
    if len(faces) > _TUNING.most_faces and labeller.dim > LOW_DIMENSION:
        # Some of a cube's faces in many dimensions are of no more use than none.
        faces = [face for face in faces if len(face.signs)]
    return faces[: _TUNING.most_faces]


def _find_faces(
    points: Floats, parts: Integers, n_coordinates: int, rng: np.random.Generator
) -> list[Quadric]:
    spans = np.ptp(points, axis=0)
    spans[spans == 0] = 1.0
    faces: list[Quadric] = []
    left = np.ones(len(points), bool)

    def accept(face: Quadric | None, least: float) -> None:
        if face is not None and (left & (on := _lies_on(face, points))).sum() >= max(least, 1):
            faces.append(face)
            left[on] = False

    for part in np.argsort(-np.bincount(parts), kind="stable")[: 4 * _TUNING.most_faces]:
        own = points[parts == part]
        accept(_surface(own, spans, curved=False) or _surface(own, spans, curved=True), 1)
    if not 1 < n_coordinates <= LOW_DIMENSION:
        return faces
    # One part may have many flat faces, each of which holds some point's 16 nearest neighbours.
    for _ in range(8 * _TUNING.most_faces):
        if left.any():
            places = points[left, :n_coordinates]
            distances = np.linalg.norm(places - rng.choice(places), axis=1)
            near = points[left][np.argsort(distances, kind="stable")[:16]]
            plane = _surface(near, spans[:n_coordinates], curved=False)
            accept(plane, _TUNING.smallest_plane * len(points))
    return faces


def towards_faces(labeller: Labeller, points: Floats, rng: np.random.Generator) -> Floats:
    """Each row moved most of the way to up to three faces, and so to an edge or a corner."""
    faces = labeller.faces
    n_coordinates = labeller.dim
    if not faces:
        return points[:0]
    moved = points.copy()
    remaining = 10 ** -rng.triangular(0, 0, 8, len(points))
    # Solutions are most singular at re-entrant corners, so their faces are chosen more often.
    chances = np.array([4.0 if face.cuts_through(points) else 1.0 for face in faces])
    for probability in (1.0, 0.7, 0.5)[:n_coordinates]:
        draws = rng.random(len(points)) * chances.sum() / probability
        chosen = np.searchsorted(np.cumsum(chances), draws)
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
    is_sphere = curved and dim > _TUNING.most_columns
    first, second = np.triu_indices(dim if curved and not is_sphere else 0)
    if len(points) < 2 * (dim + len(first) + 2):
        return None
    origin = points.mean(axis=0)
    z = (points - origin)[:, :dim] / spans
    stretches = spans / spans.max()
    squares = z**2 @ stretches[:, None] ** 2 if is_sphere else z[:, first] * z[:, second]
    _, sizes, vectors = np.linalg.svd(np.column_stack([z[:, 0] ** 0, z, squares]), False)
    if (
        sizes[-1] > _TUNING.on_face**1.2 * sizes[0]
        or sizes[-2] < 1e3 * sizes[-1] + 1e-13 * sizes[0]
    ):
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
    return np.abs(face(points)) <= _TUNING.on_face * np.linalg.norm(steps, axis=1)


def feature_layers(
    units: Scaling, projections: Floats, faces: Sequence[Quadric]
) -> tuple[list[SmoothLayer], Floats, Floats]:
    """Layers, then a matrix and a shift, that take x to projections @ z and the faces' values."""
    linear = np.vstack([projections * units.stretch, *(face.slope for face in faces)])
    origins = np.vstack([np.tile(units.centre, (len(projections), 1)), *(f.origin for f in faces)])
    shift = -np.einsum("ij,ij->i", linear, origins)
    levels = np.append(np.zeros(len(projections)), [face.level for face in faces])
    n_squares = sum(len(face.signs) for face in faces)
    if not n_squares:
        return [], linear, shift + levels
    layer = SmoothLayer(
        np.vstack([linear, *(face.axes for face in faces)]),
        np.concatenate([shift, *(-face.axes @ face.origin for face in faces)]),
        [identity] * len(linear) + [np.square] * n_squares,
        margin=0.25,
    )
    matrix = np.eye(len(linear), len(linear) + n_squares)
    first = len(linear)
    for row, face in zip(matrix[len(projections) :], faces, strict=True):
        row[first : first + len(face.signs)] = face.signs
        first += len(face.signs)
    return [layer], matrix, levels
