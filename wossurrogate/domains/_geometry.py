"""The coordinates that walks move in, and what a walk asks of a shape in them.

A *clearance* is a signed lower bound on the distance to the boundary, positive inside.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import BoundKernel, inlined, kernel

# Kernels that pass over the lanes once for each axis take this many at a time, to stay in cache.
TILE = 1024


class Frame:
    """The map x = origin + matrix @ y from walk coordinates y to the user's x.

    `matrix` is symmetric positive definite with largest eigenvalue 1, so a distance between walk
    coordinates is never less than the user's. It is exactly the identity for isotropic diffusion.

    Walk coordinates are kept in *lanes*: a C-contiguous array of shape (d, capacity) whose first
    n columns are in use. The capacity is often larger than n.
    """

    def __init__(self, origin: Floats, matrix: Floats | None = None) -> None:
        identity = np.eye(len(origin))
        self.origin = np.array(origin, dtype=np.float64)
        self.matrix = identity if matrix is None else np.array(matrix, np.float64, order="C")
        self.inverse = np.array(np.linalg.inv(self.matrix), np.float64, order="C")
        self.is_isotropic = np.array_equal(self.matrix, identity)
        self.is_diagonal = np.array_equal(self.matrix, np.diag(np.diag(self.matrix)))

    def to_lanes(self, points: Floats) -> Floats:
        """Users' points of shape (n, d) as new lanes of shape (d, n)."""
        centred = np.subtract(points.T, self.origin[:, None], order="C")
        if self.is_isotropic:
            return centred
        return affine(self.inverse, np.zeros_like(self.origin), centred, len(points))

    def to_points(self, lanes: Floats, n: int) -> Floats:
        """The first n lanes as new users' points of shape (n, d), with contiguous columns."""
        if self.is_isotropic:
            return np.add(lanes[:, :n], self.origin[:, None], order="C").T
        return affine(self.matrix, self.origin, lanes, n).T

    # A plane across axis k has the unit normal `normals[k]` in walk coordinates. A lane's *height*
    # k is its position along that normal: x_k = origin_k + scales_k × height_k.

    @cached_property
    def scales(self) -> Floats:
        return np.linalg.norm(self.matrix, axis=1)

    @cached_property
    def normals(self) -> Floats:
        return self.matrix / self.scales[:, None]

    @cached_property
    def cosines(self) -> Floats:
        return self.normals @ self.normals.T

    def heights(self, lanes: Floats, n: int) -> Floats:
        """The heights of the first n lanes. Under a diagonal matrix they are the lanes."""
        if self.is_diagonal:
            return lanes
        return affine(self.normals, np.zeros(len(lanes)), lanes, n)

    def to_heights(self, points: Floats) -> Floats:
        """The heights of users' points, whose coordinates run along the last axis."""
        return (points - self.origin) / self.scales


class Geometry(ABC):
    """A domain in the walk coordinates of a `Frame`.

    Threads share one instance, so it keeps no scratch space. A lane's result does not depend on
    the other lanes or on its place among them, to the bit.
    """

    frame: Frame
    #: One lane's `radius`, in the unit of `_costs`.
    cost: float
    #: Python's part of one call of `exits`.
    call_cost: float = 3e4
    #: `radius` as kernel(lanes, n, parameters, out), if compiled code can call it.
    compiled_radius: BoundKernel | None = None
    # Walks must not stop at a larger clearance than this: where two shapes barely overlap, the
    # clearance dips although no boundary is near.
    max_shell: float = float("inf")

    @abstractmethod
    def clearance(self, lanes: Floats, n: int, out: Floats) -> None:
        """Write a signed bound on the distance to the boundary into out[:n].

        It is positive inside and negative outside, its size never exceeds the true distance, and
        it is small only where the boundary is near.
        """

    def radius(self, lanes: Floats, n: int, out: Floats) -> None:
        """`clearance` for lanes known to be in the closed domain, where the sign may be skipped."""
        self.clearance(lanes, n, out)

    def clearance_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        """`clearance` for lanes known to be outside the open domain."""
        self.clearance(lanes, n, out)

    @abstractmethod
    def exits(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        """The boundary points nearest to the first n lanes, and the index of each one's part.

        Nearness is measured in walk coordinates. The points are a new array of shape (n, d) in
        the user's coordinates, on the boundary as exactly as rounding allows. Lanes may be at any
        distance, but speed matters for those close to the boundary.
        """

    def nearby(self, lanes: Floats, n: int) -> tuple[Floats, Integers]:
        """Like `exits`, but any boundary point close by will do if the nearest is hard to find."""
        return self.exits(lanes, n)

    def clearances(self, lanes: Floats) -> Floats:
        """The `clearance` of every lane, as a new array."""
        out = np.empty(lanes.shape[1])
        if len(out):
            self.clearance(np.ascontiguousarray(lanes), len(out), out)
        return out


@kernel
def affine(matrix: Floats, shift: Floats, lanes: Floats, n: int) -> Floats:
    """shift + matrix @ lanes for the first n lanes, as a new array."""
    # Not BLAS, whose rounding depends on a point's place in the batch.
    out = np.empty((len(shift), n))
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        for row in range(len(shift)):
            target = out[row, start:stop]
            for i in range(len(target)):
                target[i] = 0.0
            for column in range(len(lanes)):
                factor = matrix[row, column]
                if factor != 0.0:
                    source = lanes[column, start:stop]
                    for i in range(len(target)):
                        target[i] += factor * source[i]
            offset = shift[row]
            for i in range(len(target)):
                target[i] += offset
    return out


@inlined
def smaller(a: float, b: float) -> float:
    return a if a < b else b  # One instruction, unlike min with its care for NaN.


@inlined
def larger(a: float, b: float) -> float:
    return a if a > b else b


def rows_by_label(labels: Integers) -> Iterator[tuple[int, Integers]]:
    """Each distinct label in rising order, with the rows that have it."""
    order = np.argsort(labels, kind="stable")
    distinct, starts = np.unique(labels[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)
