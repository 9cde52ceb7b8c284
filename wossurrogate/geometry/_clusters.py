"""The union of many shapes in walk coordinates, in which a lane measures only those near it.

A cluster's part indices run through those of each shape in turn. Its exits lie on the shape that
decides the clearance, even where another has buried it: the Boolean looks further.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from .._arguments import Floats, Integers
from ._ball import EllipsoidGeometry, SphereGeometry
from ._box_index import BoxIndex, Nearest
from ._frame import Frame, affine
from ._geometry import Geometry

# Nearer to a shape's bounds than this share of their least width, the shape itself is measured.
_MARGIN = 0.5


class ClusterGeometry(Geometry):
    _index: BoxIndex

    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        lanes = self._coordinates(lanes, n)
        np.negative(self._settled(lanes, self._index.bound(lanes, n)).distances, out=out[:n])

    def tight_clearance(self, lanes: Floats, n: int) -> Floats:
        """`clearance`, without giving up any distance for speed."""
        lanes = self._coordinates(lanes, n)
        return -self._settled(lanes, self._index.nearest(lanes, n)).distances

    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        lanes = np.ascontiguousarray(self._coordinates(lanes, n)[:, :n])
        return self._exits_on(self._settled(lanes, self._index.nearest(lanes, n)).boxes, lanes)

    def _coordinates(self, lanes: Floats, n: int) -> Floats:
        return lanes

    def _settled(self, lanes: Floats, found: Nearest) -> Nearest:
        if len(found.pairs):
            rows, shapes = found.pairs.T
            distances = -self._clearances_of(shapes, lanes.take(rows, axis=1))
            np.minimum.at(found.distances, rows, distances)
            is_best = distances == found.distances[rows]
            found.boxes[rows[is_best]] = np.iinfo(np.intp).max
            np.minimum.at(found.boxes, rows[is_best], shapes[is_best])
        return found

    def _clearances_of(self, shapes: Integers, lanes: Floats) -> Floats:
        """Each lane's clearance in its own shape, where the index holds only its bounds."""
        raise NotImplementedError

    @abstractmethod
    def _exits_on(self, shapes: Integers, lanes: Floats) -> tuple[Floats, Integers]: ...


class BoxClusterGeometry(ClusterGeometry):
    """Boxes, of shape (k, 2, d). As for one box, it works on heights along the normals."""

    def __init__(self, boxes: Floats, frame: Frame) -> None:
        self.frame = frame
        self.cost = 20.0 * boxes.shape[2]
        self._boxes = boxes
        self._scale = np.linalg.norm(frame.matrix, axis=1)
        self._normals = frame.matrix / self._scale[:, None]
        self._heights = (boxes - frame.origin) / self._scale
        self._index = BoxIndex(self._heights, frame.is_diagonal)

    def _coordinates(self, lanes: Floats, n: int) -> Floats:
        if self.frame.is_diagonal:
            return lanes
        return affine(self._normals, np.zeros(len(lanes)), lanes, n)

    def _exits_on(self, shapes: Integers, lanes: Floats) -> tuple[Floats, Integers]:
        rows = np.arange(len(shapes))
        boxes = self._boxes[shapes]
        moves = self._heights[shapes] - lanes.T[:, None]
        faces = (moves * [[1], [-1]]).swapaxes(1, 2).reshape(len(rows), -1).argmax(axis=1)
        axes, ends = np.divmod(faces, 2)
        heights = lanes.T + moves[rows, ends, axes, None] * (self._normals @ self._normals.T)[axes]
        points = np.clip(self.frame.origin + self._scale * heights, boxes[:, 0], boxes[:, 1])
        points[rows, axes] = boxes[rows, ends, axes]
        return points, 2 * len(lanes) * shapes + faces


class BallClusterGeometry(ClusterGeometry):
    """Balls. Each is the unit ball, scaled and moved, whose geometry measures them all at once."""

    def __init__(self, centres: Floats, radii: Floats, frame: Frame) -> None:
        dim = centres.shape[1]
        self.frame = frame
        self.cost = (20.0 if frame.is_isotropic else 60.0) * dim
        self._centres = centres
        self._radii = radii
        self._offsets = frame.to_lanes(centres)
        kind = SphereGeometry if frame.is_isotropic else EllipsoidGeometry
        self._unit = kind(np.zeros(dim), 1.0, Frame(np.zeros(dim), frame.matrix))
        middles = self._offsets.T[:, None]
        if frame.is_isotropic:
            self._index = BoxIndex(middles.repeat(2, axis=1), True, radii)
        else:
            reach = radii[:, None, None] * np.linalg.norm(frame.inverse, axis=1) * [[-1], [1]]
            self._index = BoxIndex(middles + reach, True, margins=2 * _MARGIN * radii)

    def _from_centres(self, shapes: Integers, lanes: Floats) -> Floats:
        return np.ascontiguousarray((lanes - self._offsets[:, shapes]) / self._radii[shapes])

    def _clearances_of(self, shapes: Integers, lanes: Floats) -> Floats:
        out = np.empty(len(shapes))
        self._unit.clearance(self._from_centres(shapes, lanes), len(shapes), out)
        return out * self._radii[shapes]

    def _exits_on(self, shapes: Integers, lanes: Floats) -> tuple[Floats, Integers]:
        directions = self._unit.exits(self._from_centres(shapes, lanes), len(shapes))[0]
        return self._centres[shapes] + self._radii[shapes, None] * directions, shapes


class MixedClusterGeometry(ClusterGeometry):
    """Any shapes, with their bounds, of shape (k, 2, d), and the number of parts of each."""

    def __init__(self, shapes: Sequence[Geometry], bounds: Floats, n_parts: Sequence[int]) -> None:
        self.frame = shapes[0].frame
        self._shapes = shapes
        self.cost = 200.0 + 2 * float(np.mean([shape.cost for shape in shapes]))
        self.call_cost = sum(shape.call_cost for shape in shapes)
        self._first_parts = np.cumsum([0, *n_parts])
        middles = self.frame.to_lanes(bounds.mean(axis=1)).T[:, None]
        widths = np.ptp(bounds, axis=1) @ np.abs(self.frame.inverse).T
        corners = middles + widths[:, None] * [[-0.5], [0.5]]
        self._index = BoxIndex(corners, True, margins=_MARGIN * widths.min(axis=1))

    def _clearances_of(self, shapes: Integers, lanes: Floats) -> Floats:
        out = np.empty(len(shapes))
        for shape, rows in _groups(shapes):
            values = np.empty(len(rows))
            self._shapes[shape].clearance(lanes.take(rows, axis=1), len(rows), values)
            out[rows] = values
        return out

    def _exits_on(self, shapes: Integers, lanes: Floats) -> tuple[Floats, Integers]:
        points = np.empty(lanes.shape[::-1])
        parts = self._first_parts[shapes]
        for shape, rows in _groups(shapes):
            points[rows], own = self._shapes[shape].nearby(lanes.take(rows, axis=1), len(rows))
            parts[rows] += own
        return points, parts


def _groups(labels: Integers) -> Iterator[tuple[int, Integers]]:
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
