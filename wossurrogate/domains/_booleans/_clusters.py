"""The union of many shapes in walk coordinates, in which a lane measures only those near it.

A chain's long runs of shapes that it adds or subtracts become clusters. A cluster's part indices
run through those of each shape in turn. Its exits lie on the shape that decides the clearance, even
where another has buried it: the Boolean looks further.
"""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._arguments import Floats, Integers
from .._ball import Ball, EllipsoidGeometry, SphereGeometry
from .._box import Box
from .._domain import Domain
from .._geometry import Frame, Geometry, rows_by_label
from .._index._boxes import MOST_DIMENSIONS, BoxIndex, Nearest, hull_of
from ._chain import Chain, Leaf, Operation, leaves_of

# Fewer shapes than this are measured faster one by one.
_FEWEST = 16
# Nearer to a shape's bounds than this fraction of their least width, the shape itself is measured.
_MARGIN = 0.5


class Cluster:
    """Shapes of one kind, measured as their union."""

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        self._shapes: list[Any] = [leaf.shape for leaf in leaves]
        self._n_parts = [len(leaf.labels) for leaf in leaves]
        self._boxes = np.array([shape.bounds for shape in self._shapes])

    def _geometry_in(self, frame: Frame) -> ClusterGeometry:
        shapes = self._shapes
        if isinstance(shapes[0], Box):
            return BoxClusterGeometry(self._boxes, frame)
        if isinstance(shapes[0], Ball):
            centres = np.array([x.center for x in shapes])
            radii = np.array([x.radius for x in shapes])
            return BallClusterGeometry(centres, radii, frame)
        geometries = [shape._geometry_in(frame) for shape in shapes]
        return MixedClusterGeometry(geometries, self._boxes, self._n_parts)

    @cached_property
    def _own_geometry(self) -> ClusterGeometry:
        return self._geometry_in(Frame(hull_of(self._boxes).mean(axis=0)))

    def signed_distance_bound(self, points: Floats) -> Floats:
        geometry = self._own_geometry
        return geometry.tight_clearance(geometry.frame.to_lanes(points), len(points))


class Clustered(NamedTuple):
    """A chain in which one leaf stands for each cluster, and what is measured for each leaf."""

    chain: Chain
    shapes: list[Domain | Cluster]


def clustered(chain: Chain) -> Clustered:
    clusters: dict[Leaf, Cluster] = {}

    def gathered(chain: Chain) -> Iterator[Operation]:
        yield chain[0]
        for operator, run in groupby(chain[1:], key=lambda operation: operation.operator):
            kinds: dict[type, list[Leaf]] = defaultdict(list)
            for _, operand in run:
                if isinstance(operand, Leaf):
                    kind = next(x for x in (Box, Ball, Domain) if isinstance(operand.shape, x))
                    kinds[kind].append(operand)
                else:
                    yield Operation(operator, tuple(gathered(operand)))
            for leaves in kinds.values():
                if operator == "&" or len(leaves) < _FEWEST:
                    yield from (Operation(operator, leaf) for leaf in leaves)
                    continue
                leaf = Leaf(leaves[0].shape, np.concatenate([each.labels for each in leaves]))
                clusters[leaf] = Cluster(leaves)
                yield Operation(operator, leaf)

    leaves = leaves_of(chain)
    if len(leaves) > _FEWEST and leaves[0].shape.dim <= MOST_DIMENSIONS:
        chain = tuple(gathered(chain))
    return Clustered(chain, [clusters.get(leaf, leaf.shape) for leaf in leaves_of(chain)])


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
        self._heights = frame.to_heights(boxes)
        self._index = BoxIndex(self._heights, frame.is_diagonal)

    def _exits_on(self, shapes: Integers, lanes: Floats) -> tuple[Floats, Integers]:
        rows = np.arange(len(shapes))
        boxes = self._boxes[shapes]
        moves = self._heights[shapes] - lanes.T[:, None]
        faces = (moves * [[1], [-1]]).swapaxes(1, 2).reshape(len(rows), -1).argmax(axis=1)
        axes, ends = np.divmod(faces, 2)
        heights = lanes.T + moves[rows, ends, axes, None] * self.frame.cosines[axes]
        points = np.clip(self.frame.origin + self.frame.scales * heights, boxes[:, 0], boxes[:, 1])
        points[rows, axes] = boxes[rows, ends, axes]
        return points, 2 * len(lanes) * shapes + faces

    def _coordinates(self, lanes: Floats, n: int) -> Floats:
        return self.frame.heights(lanes, n)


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
            arms = radii[:, None, None] * np.linalg.norm(frame.inverse, axis=1) * [[-1], [1]]
            self._index = BoxIndex(middles + arms, True, margins=2 * _MARGIN * radii)

    def _from_centres(self, shapes: Integers, lanes: Floats) -> Floats:
        return np.ascontiguousarray((lanes - self._offsets[:, shapes]) / self._radii[shapes])

    def _clearances_of(self, shapes: Integers, lanes: Floats) -> Floats:
        return self._unit.clearances(self._from_centres(shapes, lanes)) * self._radii[shapes]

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
        for shape, rows in rows_by_label(shapes):
            out[rows] = self._shapes[shape].clearances(lanes.take(rows, axis=1))
        return out

    def _exits_on(self, shapes: Integers, lanes: Floats) -> tuple[Floats, Integers]:
        points = np.empty(lanes.shape[::-1])
        parts = self._first_parts[shapes]
        for shape, rows in rows_by_label(shapes):
            points[rows], own = self._shapes[shape].nearby(lanes.take(rows, axis=1), len(rows))
            parts[rows] += own
        return points, parts
