"""Uniform points of a Boolean, drawn from its shapes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ..._arguments import Floats, Integers
from .._ball import Ball
from .._box import Box
from .._domain import Domain
from .._implicit._region import Draw, Region, collect
from ._chain import Chain, Leaf, evaluate_with_leaf, leaves_of

# Below this share of the shapes' area, the boundary is found by needles instead.
_LEAST_ACCEPTANCE = 0.002


def cover_of(chain: Chain) -> tuple[Draw, float]:
    """A sampler of boxes and balls that hold the result, and the logarithm of their volume."""
    shapes = _covering_shapes(chain)
    return partial(_draw_in_union, shapes), _log_total_volume(shapes)


def _covering_shapes(operand: Leaf | Chain) -> list[Box | Ball]:
    if isinstance(operand, Leaf):
        return [operand.shape if isinstance(operand.shape, Ball) else Box(*operand.shape.bounds)]
    shapes: list[Box | Ball] = []
    for operator, other in operand:
        if operator == "|":
            shapes += _covering_shapes(other)
        elif operator == "&":
            shapes = min(shapes, _covering_shapes(other), key=_log_total_volume)
    return shapes


def _log_total_volume(shapes: Sequence[Box | Ball]) -> float:
    return float(np.logaddexp.reduce([shape._log_volume() for shape in shapes]))


def _draw_in_union(shapes: Sequence[Box | Ball], n: int, rng: np.random.Generator) -> Floats:
    owners = _choose([shape._log_volume() for shape in shapes], n, rng)
    points = np.empty((n, shapes[0].dim), order="F")
    for index, shape in enumerate(shapes):
        rows = np.flatnonzero(owners == index)
        points[rows] = shape._sample(len(rows), rng)
    # A point in several shapes counts only if it came from the first of them.
    is_kept = np.ones(n, dtype=bool)
    for index, shape in enumerate(shapes[:-1]):
        is_kept &= (owners <= index) | (shape.signed_distance_bound(points) < 0)
    return points[is_kept]


def _choose(log_weights: Sequence[float], n: int, rng: np.random.Generator) -> Integers:
    weights = np.exp(np.subtract(log_weights, max(log_weights)))
    return rng.choice(len(weights), n, p=weights / weights.sum())


def locate(chain: Chain, points: Floats, rounding: float) -> tuple[Floats, Integers]:
    """The chain's clearance at users' points, and the number of the leaf that decides it."""
    points = np.asfortranarray(points)
    values = (leaf.shape.signed_distance_bound(points) for leaf in leaves_of(chain))
    return evaluate_with_leaf(chain, enumerate(values), rounding)


class BoundarySampler:
    """Keeps those points of the shapes' boundaries that are on the result's."""

    def __init__(self, chain: Chain, region: Region, rounding: float) -> None:
        self._chain = chain
        self._region = region
        self.rounding = rounding
        self._leaves = leaves_of(chain)
        self._shapes: list[Domain] = [leaf.shape for leaf in self._leaves]
        self._dim = self._shapes[0].dim

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Integers]:
        """n points uniform by area, and the index of each one's part."""
        if self._acceptance > 0:
            rows = collect(self._accepted, n, self._acceptance, self._dim + 1, rng)
            return np.ascontiguousarray(rows[:, :-1]), rows[:, -1].astype(np.intp)
        points = self._region.sample_boundary(n, rng)
        owners = locate(self._chain, points, self.rounding)[1]
        parts = np.empty(n, dtype=np.intp)
        for index in np.unique(owners):
            shape, labels = self._leaves[index]
            points[owners == index], own = shape.closest_points(points[owners == index])
            parts[owners == index] = labels[own]
        return points, parts

    def log_area(self) -> float:
        """The logarithm of an estimate of the area."""
        if self._acceptance == 0:
            return self._region.log_area()
        return float(np.logaddexp.reduce(self._log_areas)) + math.log(self._acceptance)

    @cached_property
    def _log_areas(self) -> list[float]:
        return [shape.log_area() for shape in self._shapes]

    @cached_property
    def _acceptance(self) -> float:
        """The share of the shapes' area that is boundary, or 0 if needles are the better way."""
        if not all(shape.has_exact_area for shape in self._shapes):
            return 0.0
        count = 8192
        rate = len(self._accepted(count, np.random.default_rng(0))) / count
        return rate if rate >= _LEAST_ACCEPTANCE else 0.0

    def _accepted(self, n: int, rng: np.random.Generator) -> Floats:
        """Up to n rows, each a boundary point followed by its part index."""
        owners = _choose(self._log_areas, n, rng)
        rows = np.empty((n, self._dim + 1))
        for index in np.unique(owners):
            shape, labels = self._leaves[index]
            mine = np.flatnonzero(owners == index)
            rows[mine, :-1], own = shape.draw_boundary(len(mine), rng)
            rows[mine, -1] = labels[own]
        values, deciders = locate(self._chain, rows[:, :-1], self.rounding)
        return rows[(np.abs(values) <= self.rounding) & (deciders == owners)]
