"""Regions and surfaces as images of unit cubes, over which integrals are taken."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._arguments import Booleans, Floats, Integers
from ...geometry import Clearance, find_crossings

# A line is followed in steps of at least this share of the bounds, so thinner sheets may be missed.
_SHORTEST_STEP = 1e-3


class Images(NamedTuple):
    """Users' points, each with the query that it answers, its Jacobian and its part index.

    A query may have no image, or several.
    """

    queries: Integers
    points: Floats
    jacobians: Floats
    parts: Integers

    def take(self, rows: Integers | Booleans) -> Self:
        return type(self)(
            self.queries[rows], self.points[rows], self.jacobians[rows], self.parts[rows]
        )


class Charts(ABC):
    """Maps from the unit cube of `dim` dimensions. Chart k has about the measure `measures[k]`.

    With `is_exact` they have just those measures. `relative_error` is that of the Jacobians.
    """

    dim: int
    measures: Floats
    is_exact = True
    relative_error = 0.0

    @abstractmethod
    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Images:
        """The images of the rows of u, of which only the first `dim` columns count."""


class Boxes(Charts):
    """Boxes of shape (n, 2, d), all of which are solid or all flat across one axis."""

    def __init__(self, boxes: Floats, parts: Integers) -> None:
        self._low = boxes[:, 0]
        self._widths = boxes[:, 1] - boxes[:, 0]
        self._parts = parts
        self._columns = np.maximum(np.cumsum(self._widths > 0, axis=1) - 1, 0)
        self.dim = int(self._columns.max(initial=0)) + 1
        self.measures = np.where(self._widths > 0, self._widths, 1.0).prod(axis=1)

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Images:
        shares = np.take_along_axis(u, self._columns[charts], axis=1)
        points = self._low[charts] + shares * self._widths[charts]
        return Images(np.arange(len(u)), points, self.measures[charts], self._parts[charts])


class Simplices(Charts):
    """Corners of shape (n, k + 1, d). Every edge of a triangle is a side of its square."""

    def __init__(self, corners: Floats, parts: Integers) -> None:
        self._starts = corners[:, 0]
        self._parts = parts
        self._edges = np.diff(corners, axis=1)
        k = self._edges.shape[1]
        sides = np.einsum("nkk->nk", np.linalg.qr(self._edges.swapaxes(1, 2), mode="r"))
        self.dim = max(k, 1)
        self.measures = np.abs(sides).prod(axis=1) / math.factorial(k)

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Images:
        k = self._edges.shape[1]
        jacobians = self.measures[charts]
        # The map that keeps measure has roots, which would spoil the order of a rule on triangles.
        shares = u[:, :k] if k == 2 else u[:, :k] ** (1 / np.arange(k, 0, -1))
        moves = np.einsum("nk,nki->ni", np.cumprod(shares, axis=1), self._edges[charts])
        jacobians = jacobians * 2 * u[:, 0] if k == 2 else jacobians
        return Images(
            np.arange(len(u)), self._starts[charts] + moves, jacobians, self._parts[charts]
        )


class Sphere(Charts):
    """A sphere of this `measure` or, if `is_solid`, a ball, in two or more dimensions."""

    def __init__(self, center: Floats, radius: float, measure: float, is_solid: bool) -> None:
        self._center = center
        self._radius = radius
        self._is_solid = is_solid
        self.dim = len(center) - (len(center) <= 3) + is_solid
        self.measures = np.array([measure])

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Images:
        from scipy.special import ndtri

        dim = len(self._center)
        jacobians = self.measures[charts]
        points = np.column_stack([np.cos(2 * np.pi * u[:, 0]), np.sin(2 * np.pi * u[:, 0])])
        if dim == 3:
            sines = np.sin(np.pi * u[:, 1])
            points = np.column_stack([points * sines[:, None], np.cos(np.pi * u[:, 1])])
            jacobians = jacobians * sines * np.pi / 2
        elif dim > 3:
            points = ndtri(u[:, :dim])
            points /= np.linalg.norm(points, axis=1, keepdims=True) + 1e-300
        if self._is_solid:
            radii = u[:, self.dim - 1] ** (1 if dim <= 3 else 1 / dim)
            points *= radii[:, None]
            jacobians = jacobians * dim * radii ** (dim - 1) if dim <= 3 else jacobians
        return Images(np.arange(len(u)), self._center + self._radius * points, jacobians, charts)


class Crossings(Charts):
    """The zero set of a function, where lines along each axis cross it.

    A crossing of a line along axis a counts |n_a|, and the sum of n_a² over the axes is 1.
    """

    is_exact = False

    def __init__(self, clearance: Clearance, bounds: Floats, noise: float) -> None:
        self._signed_distance = clearance
        self._bounds = bounds
        self._noise = noise
        dim = bounds.shape[1]
        faces = np.repeat(bounds[None], dim, axis=0)
        faces[np.arange(dim), 1, np.arange(dim)] = bounds[0]
        self._faces = Boxes(faces, np.zeros(dim, np.intp))
        self.dim = self._faces.dim
        self.measures = self._faces.measures

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Images:
        lines = self._faces.at(charts, u, rng)
        axes = np.eye(self._bounds.shape[1])
        least = _SHORTEST_STEP * np.ptp(self._bounds, axis=0)[charts, None]
        here = lines.points - least * axes[charts]
        queries = lines.queries
        found = []
        values = self._signed_distance(here)
        while len(queries):
            there = (
                here + np.maximum(np.abs(values)[:, None], least[queries]) * axes[charts[queries]]
            )
            later = self._signed_distance(there)
            found.append(
                [x[(values > 0) != (later > 0)] for x in (queries, here, there, values, later)]
            )
            goes_on = (there <= self._bounds[1]).all(axis=1)
            queries = queries[goes_on]
            here = there[goes_on]
            values = later[goes_on]
        queries, here, there, values, later = map(np.concatenate, zip(*found, strict=True))
        if not len(queries):
            return lines.take(queries)
        points = find_crossings(self._signed_distance, here, there, (values, later), self._noise)
        steps = axes * math.sqrt(max(self._noise, 1e-14 * least.max()) * least.max())
        slopes = np.array(
            [self._signed_distance(points + x) - self._signed_distance(points - x) for x in steps]
        )
        shares = np.abs(slopes[charts[queries], np.arange(len(queries))])
        shares /= np.linalg.norm(slopes, axis=0) + 1e-300
        return Images(queries, points, lines.jacobians[queries] * shares, lines.parts[queries])


class Sampled(Charts):
    """A set that can only be sampled, and whose measure may be an estimate."""

    is_exact = False

    def __init__(
        self,
        sample: Callable[[int, np.random.Generator], tuple[Floats, Integers]],
        measure: float,
        relative_error: float,
    ) -> None:
        self._sample = sample
        self.relative_error = relative_error
        # Cells are not split in 4 dimensions.
        self.dim = 4
        self.measures = np.array([measure])

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Images:
        points, parts = self._sample(len(u), rng)
        return Images(np.arange(len(u)), points, self.measures[charts], parts)


class Joined(Charts):
    """Several shapes' charts, with their parts renamed by `labels`.

    `keeps(points, parts, shapes)` says which images count, if not all do.
    """

    def __init__(
        self,
        several: Sequence[Charts],
        labels: Sequence[Integers],
        keeps: Callable[[Floats, Integers, Integers], Booleans] | None,
    ) -> None:
        self._several = several
        self._labels = labels
        self._keeps = keeps
        self._firsts = np.cumsum([0, *(len(each.measures) for each in several)])
        self.dim = max(each.dim for each in several)
        self.measures = np.concatenate([each.measures for each in several])
        self.is_exact = keeps is None and all(each.is_exact for each in several)
        self.relative_error = max(each.relative_error for each in several)

    def at(self, charts: Integers, u: Floats, rng: np.random.Generator) -> Images:
        owners = np.searchsorted(self._firsts, charts, side="right") - 1
        found = []
        for index in np.unique(owners):
            rows = np.flatnonzero(owners == index)
            own = self._several[index].at(charts[rows] - self._firsts[index], u[rows], rng)
            found.append(
                own._replace(queries=rows[own.queries], parts=self._labels[index][own.parts])
            )
        images = Images(*map(np.concatenate, zip(*found, strict=True)))
        if self._keeps is None or not len(images.queries):
            return images
        return images.take(self._keeps(images.points, images.parts, owners[images.queries]))
