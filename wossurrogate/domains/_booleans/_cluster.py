"""Gathers the many shapes that a chain adds or subtracts in a row into indexed leaves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Sequence
from itertools import groupby
from typing import Any, NoReturn

import numpy as np

from ..._arguments import Floats
from ...geometry import (
    MOST_DIMENSIONS,
    BallClusterGeometry,
    BoxClusterGeometry,
    ClusterGeometry,
    Frame,
    MixedClusterGeometry,
)
from .._ball import Ball
from .._box import Box
from .._domain import Domain
from ._chain import Chain, Leaf, Operation

# Fewer shapes than this are measured faster one by one.
_FEWEST = 16


class Cluster(Domain):
    """The union of shapes of one kind. It only measures: its Boolean samples, and is stored."""

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        self._shapes: list[Any] = [leaf.shape for leaf in leaves]
        self._n_parts = [len(leaf.labels) for leaf in leaves]
        self._boxes = np.array([shape.bounds for shape in self._shapes])
        self._define([self._boxes[:, 0].min(axis=0), self._boxes[:, 1].max(axis=0)], (), None)

    def _build_geometry(self, frame: Frame) -> ClusterGeometry:
        shapes = self._shapes
        if isinstance(shapes[0], Box):
            return BoxClusterGeometry(self._boxes, frame)
        if isinstance(shapes[0], Ball):
            centres = np.array([x.center for x in shapes])
            radii = np.array([x.radius for x in shapes])
            return BallClusterGeometry(centres, radii, frame)
        geometries = [shape._geometry_in(frame) for shape in shapes]
        return MixedClusterGeometry(geometries, self._boxes, self._n_parts)

    def signed_distance_bound(self, points: Floats) -> Floats:
        geometry: Any = self._isotropic_geometry
        return geometry.tight_clearance(geometry.frame.to_lanes(points), len(points))

    def _unneeded(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotImplementedError

    _sample = draw_boundary = log_area = _arguments = _unneeded


def clustered(chain: Chain, apart: Container[int]) -> Chain:
    """An equal chain with clusters. Shapes whose `id` is in `apart` keep leaves of their own."""
    operations = [chain[0]]
    for operator, run in groupby(chain[1:], key=lambda operation: operation.operator):
        operands = [x if isinstance(x, Leaf) else clustered(x, apart) for _, x in run]
        kinds = [None if operator == "&" else _kind(x, apart) for x in operands]
        counts = Counter(kinds)
        many: dict[type, list[Any]] = {x: [] for x in counts if x and counts[x] >= _FEWEST}
        for kind, operand in zip(kinds, operands, strict=True):
            if kind in many:
                many[kind].append(operand)
            else:
                operations.append(Operation(operator, operand))
        for own in many.values():
            labels = np.concatenate([leaf.labels for leaf in own])
            operations.append(Operation(operator, Leaf(Cluster(own), labels)))
    return tuple(operations)


def _kind(operand: Leaf | Chain, apart: Container[int]) -> type | None:
    if not isinstance(operand, Leaf) or operand.shape.dim > MOST_DIMENSIONS:
        return None
    shape = operand.shape
    return (
        None if id(shape) in apart else next(x for x in (Box, Ball, Domain) if isinstance(shape, x))
    )
