"""A ball as a reflecting boundary."""

from __future__ import annotations

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import BoundKernel, inlined, kernel, packed, packed_row, packed_table
from .._frame import affine
from .._geometry import Geometry
from ._surface import CompiledLimit, Limit, Placement, Surface


class EllipsoidSurface(Surface):
    """The ball with this centre and radius in the user's coordinates, whose `geometry` is given."""

    separates_parts = is_convex = True

    def __init__(self, center: Floats, radius: float, geometry: Geometry, place: Placement) -> None:
        self._geometry = geometry
        self._place = place
        frame = place.frame
        self._matrix = frame.matrix / radius
        self._shift = (frame.origin - center) / radius
        self._zero = np.zeros(len(center))
        slack = np.inf if place.is_alone else 2 * place.tolerance / radius
        stretches = np.linalg.eigvalsh(frame.matrix)
        # The tips of the longest axis curve most. An interval has no curvature.
        self._curvature_radius = radius * stretches[0] if len(center) > 1 else np.inf
        self.cost = 6.0 + 4 * geometry.cost
        own = packed(self._matrix, self._shift, self._zero, np.array([place.sign, slack]))
        self.compiled_hits = BoundKernel(_first_hits, own)

    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        n = len(parts)
        normals = affine(self._matrix, self._zero, affine(self._matrix, self._shift, lanes, n), n)
        _normalise(normals, self._place.sign, normals)
        return normals

    def limit(self, lengths: Floats) -> Limit:
        alone = CompiledLimit(_lower, np.array([min(float(lengths[0]), self._curvature_radius)]))

        def lower(lanes: Floats, gaps: Floats, reach: Floats, edge: float, out: Floats) -> None:
            self._geometry.clearance(lanes, len(out), gaps := np.empty(len(out)))
            alone(lanes, gaps, reach, edge, out)

        return alone if self._place.is_alone else lower


@kernel
def _lower(
    lanes: Floats, gaps: Floats, reach: Floats, edge: float, length: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        out[i] = min(out[i], max(abs(gaps[i]), length[0] * reach[i]))


@kernel
def _first_hits(
    starts: Floats,
    moves: Floats,
    parameters: Floats,
    shares: Floats,
    normals: Floats,
    parts: Integers,
) -> None:
    n = starts.shape[1]
    matrix = packed_table(parameters, 0)
    zero = packed_row(parameters, 2)
    points = affine(matrix, packed_row(parameters, 1), starts, n)
    own = packed_row(parameters, 3)
    _onto_unit_sphere(points, affine(matrix, zero, moves, n), own[0], own[1], shares)
    _normalise(affine(matrix, zero, points, n), own[0], normals)
    for i in range(n):
        parts[i] = 0


@inlined
def _onto_unit_sphere(
    points: Floats, steps: Floats, sign: float, slack: float, shares: Floats
) -> None:
    """The shares at which steps leave the unit ball, or for sign -1 enter it. Points move there."""
    n = points.shape[1]
    levels = np.empty(n)
    slopes = np.empty(n)
    for i in range(n):
        levels[i] = -1.0
        slopes[i] = 0.0
        shares[i] = 0.0
    for axis in range(len(points)):
        point = points[axis]
        step = steps[axis]
        for i in range(n):
            levels[i] += point[i] * point[i]
            slopes[i] += point[i] * step[i]
            shares[i] += step[i] * step[i]
    for i in range(n):
        level = 0.0 if (sign * levels[i] > 0.0) & (sign * levels[i] < slack) else levels[i]
        root = sign * np.sqrt(slopes[i] * slopes[i] - level * shares[i])
        slope = slopes[i]
        # Of the two forms of a quadratic's root, the one that does not cancel.
        share = -level / (slope + root) if sign * slope > 0.0 else (root - slope) / shares[i]
        shares[i] = share if (share >= 0.0) & (share <= 1.0) else 2.0
    for axis in range(len(points)):
        point = points[axis]
        step = steps[axis]
        for i in range(n):
            point[i] += shares[i] * step[i]


@kernel
def _normalise(vectors: Floats, sign: float, out: Floats) -> None:
    squares = np.empty(vectors.shape[1])
    for i in range(len(squares)):
        squares[i] = 1e-300
    for axis in range(len(vectors)):
        for i in range(len(squares)):
            squares[i] += vectors[axis, i] * vectors[axis, i]
    for i in range(len(squares)):
        squares[i] = sign / np.sqrt(squares[i])
    for axis in range(len(vectors)):
        for i in range(len(squares)):
            out[axis, i] = vectors[axis, i] * squares[i]
