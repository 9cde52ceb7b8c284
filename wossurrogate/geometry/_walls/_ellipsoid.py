"""A ball as a reflecting boundary."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._compile import kernel
from .._frame import affine
from .._geometry import Geometry
from ._surface import Hits, Limit, Placement, Surface


class EllipsoidSurface(Surface):
    """The ball with this centre and radius in the user's coordinates, whose `geometry` is given."""

    separates_parts = is_convex = True

    def __init__(self, center: Floats, radius: float, geometry: Geometry, place: Placement) -> None:
        self._geometry, self._place, frame = geometry, place, place.frame
        self._matrix, self._shift = frame.matrix / radius, (frame.origin - center) / radius
        self._zero = np.zeros(len(center))
        self._slack = np.inf if place.is_alone else 2 * place.tolerance / radius
        stretches = np.linalg.eigvalsh(frame.matrix)
        # The tips of the longest axis curve most. An interval has no curvature.
        self._curvature_radius = radius * stretches[0] if len(center) > 1 else np.inf
        self.cost = 6.0 + 4 * geometry.cost

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        n = starts.shape[1]
        points = affine(self._matrix, self._shift, starts, n)
        steps = affine(self._matrix, self._zero, moves, n)
        shares = _onto_unit_sphere(points, steps, self._place.sign, self._slack)
        return Hits(shares, self._normals_of(points), np.zeros(n, np.int64))

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        return self._normals_of(affine(self._matrix, self._shift, lanes, len(parts)))

    def limit(self, lengths: Floats) -> Limit:
        length, is_alone = min(float(lengths[0]), self._curvature_radius), self._place.is_alone

        def lower(lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
            if not is_alone:
                self._geometry.clearance(lanes, len(out), gaps := np.empty(len(out)))
            np.minimum(out, np.maximum(np.abs(gaps), length * reach), out=out)

        return lower

    def _normals_of(self, points: Floats) -> Floats:
        return _normalised(
            affine(self._matrix, self._zero, points, points.shape[1]), self._place.sign
        )


@kernel
def _onto_unit_sphere(points: Floats, steps: Floats, sign: float, slack: float) -> Floats:
    """The shares at which steps leave the unit ball, or for sign -1 enter it. Points move there."""
    n = points.shape[1]
    levels, slopes, shares = np.full(n, -1.0), np.zeros(n), np.zeros(n)
    for axis in range(len(points)):
        point, step = points[axis], steps[axis]
        for i in range(n):
            levels[i] += point[i] * point[i]
            slopes[i] += point[i] * step[i]
            shares[i] += step[i] * step[i]
    for i in range(n):
        level = 0.0 if (sign * levels[i] > 0.0) & (sign * levels[i] < slack) else levels[i]
        root, slope = sign * np.sqrt(slopes[i] * slopes[i] - level * shares[i]), slopes[i]
        # Of the two forms of a quadratic's root, the one that does not cancel.
        share = -level / (slope + root) if sign * slope > 0.0 else (root - slope) / shares[i]
        shares[i] = share if (share >= 0.0) & (share <= 1.0) else 2.0
    for axis in range(len(points)):
        point, step = points[axis], steps[axis]
        for i in range(n):
            point[i] += shares[i] * step[i]
    return shares


@kernel
def _normalised(vectors: Floats, sign: float) -> Floats:
    squares = np.full(vectors.shape[1], 1e-300)
    for axis in range(len(vectors)):
        for i in range(len(squares)):
            squares[i] += vectors[axis, i] * vectors[axis, i]
    for i in range(len(squares)):
        squares[i] = sign / np.sqrt(squares[i])
    for axis in range(len(vectors)):
        for i in range(len(squares)):
            vectors[axis, i] *= squares[i]
    return vectors
