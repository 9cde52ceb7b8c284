"""The coordinates that walks move in, and what a walk asks of a shape in them.

A `Geometry` gives *clearances*: signed lower bounds on the distance to the boundary, positive
inside. A `Surface` reflects moves in the boundary, and limits the steps beside it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import BoundKernel, inlined, kernel
from ..sampling import TILE

#: limit(lanes, gaps, theta, edge, out) lowers each of `out` to the radius that a step may have:
#: the least, over the features of the boundary, of max(distance, theta × the feature's length).
#: `edge` is the length of a re-entrant edge. Lanes with `gaps` >= `out` may be left as they are.
Limit: TypeAlias = Callable[[Floats, Floats, Floats, float, Floats], None]
#: A length that limits no step, and whose square is finite.
UNLIMITED = 1e100
# Only a move that grazes a curved wall is reflected this often, and it then stops on the wall.
MOST_REFLECTIONS = 4096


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

    def encloses(self, lanes: Floats) -> Booleans:
        """Whether each lane is inside. One on the boundary may go either way."""
        return self.clearances(lanes) > 0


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


@dataclass(frozen=True)
class CompiledLimit:
    """A `Limit` that compiled code can call too."""

    kernel: Any
    parameters: Floats

    def __call__(
        self, lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats
    ) -> None:
        self.kernel(lanes, gaps, theta, edge, self.parameters, out)


class ShapePlace(NamedTuple):
    """How a shape stands in a domain.

    `sign` is -1 if the domain lies outside it. A point within `tolerance` beyond its boundary
    counts as on it. If the shape `is_alone`, no walk is further beyond than that.
    """

    frame: Frame
    tolerance: float
    sign: float = 1.0
    is_alone: bool = True


class Hits(NamedTuple):
    """For each move, the fraction that it makes before it leaves the domain, or over 1 if it stays.

    The outward unit `normals`, of shape (d, m), and the `parts` are set only where it leaves.
    """

    fractions: Floats
    normals: Floats
    parts: Integers


class Contacts(NamedTuple):
    """Reflections. `table` has one column for each, and `rays` says whose move it was."""

    table: Floats
    rays: Integers
    parts: Integers

    @property
    def dim(self) -> int:
        return len(self.table) // 3

    @property
    def points(self) -> Floats:
        return self.table[: self.dim]

    @property
    def rests(self) -> Floats:
        """What is left of each move, reflected."""
        return self.table[self.dim : 2 * self.dim]

    @property
    def normals(self) -> Floats:
        return self.table[2 * self.dim : -1]

    @property
    def depths(self) -> Floats:
        """How far beyond the tangent plane each move would have ended."""
        return self.table[-1]


class Surface(ABC):
    """A boundary in walk coordinates. Like a `Geometry`, it keeps no scratch space."""

    #: The operations of one of `first_hits`, in the units of `Geometry.cost`.
    cost: float
    #: Whether parts meet only at edges, so that a point that slides along one stays on it.
    separates_parts = False
    is_convex = False
    #: `first_hits` as kernel(starts, moves, parameters, *hits). `hits` may have room to spare.
    compiled_hits: BoundKernel | None = None

    def first_hits(self, starts: Floats, moves: Floats) -> Hits:
        """Where moves of shape (d, m) first cross the boundary outwards."""
        assert self.compiled_hits is not None
        n = starts.shape[1]
        find, parameters = self.compiled_hits
        hits = Hits(np.empty(n), np.zeros(starts.shape), np.zeros(n, np.int64))
        find(starts, moves, parameters, *hits)
        return hits

    @abstractmethod
    def normals(self, lanes: Floats, parts: Integers) -> Floats:
        """The outward unit normals, of shape (d, m), at points of these parts."""

    @abstractmethod
    def limit(self, lengths: Floats, is_exact: Booleans | bool = False) -> Limit:
        """The limit on steps, given each part's length: 0 if it absorbs.

        Under the data of the parts marked exact, a reflection in a plane has no bias. A step may
        pass those of their planes and square corners that the surface knows, however long it is.
        """

    def reflect(
        self, starts: Floats, moves: Floats, ends: Floats, rays: Integers
    ) -> Iterator[Contacts]:
        """Follow moves as light follows mirrors, and write their ends into the columns `rays`.

        No move can pass through a wall, however thin the gap behind it.
        """
        ends[:, rays] = starts + moves
        return self._reflections(starts, moves, ends, rays)

    def fold(self, starts: Floats, moves: Floats) -> Floats:
        """The ends of the reflected moves."""
        ends = np.add(starts, moves, order="C")
        for _ in self._reflections(starts, moves, ends, np.arange(starts.shape[1])):
            pass
        return ends

    def _reflections(
        self, starts: Floats, moves: Floats, ends: Floats, rays: Integers
    ) -> Iterator[Contacts]:
        for count in range(MOST_REFLECTIONS):
            hits = self.first_hits(starts, moves)
            is_last = count == MOST_REFLECTIONS - 1
            contacts = Contacts(*mirror(starts, moves, rays, *hits, ends, is_last))
            rays = contacts.rays
            if not len(rays):
                return
            yield contacts
            starts = contacts.points
            moves = contacts.rests


@kernel
def mirror(
    starts: Floats,
    moves: Floats,
    rays: Integers,
    fractions: Floats,
    normals: Floats,
    parts: Integers,
    ends: Floats,
    is_last: bool,
) -> tuple[Floats, Integers, Integers]:
    """The `Contacts` of the moves that have `Hits`. Their columns of `ends` are reflected."""
    dim = len(starts)
    count = 0
    chosen = np.empty(len(rays) + 1, np.uint32)
    for i in range(len(rays)):
        chosen[np.uint64(count)] = i
        count += fractions[i] <= 1.0
    table = np.empty((3 * dim + 1, count))
    depths = table[3 * dim]
    own_rays = np.empty(count, np.int64)
    own_parts = np.empty(count, np.int64)
    goes_on = 0.0 if is_last else 1.0
    for j in range(count):
        own_rays[j] = rays[chosen[j]]
        own_parts[j] = parts[chosen[j]]
        depths[j] = 0.0
    for axis in range(dim):
        start = starts[axis]
        move = moves[axis]
        outward = normals[axis]
        point = table[axis]
        rest = table[dim + axis]
        normal = table[2 * dim + axis]
        for j in range(count):
            i = chosen[j]
            fraction = fractions[i]
            step = move[i]
            along = outward[i]
            point[j] = start[i] + fraction * step
            rest[j] = (1.0 - fraction) * step
            normal[j] = along
            depths[j] += (1.0 - fraction) * step * along
    for axis in range(dim):
        point = table[axis]
        rest = table[dim + axis]
        normal = table[2 * dim + axis]
        end = ends[axis]
        for j in range(count):
            rest[j] -= 2.0 * depths[j] * normal[j]
            end[np.uint64(own_rays[j])] = point[j] + goes_on * rest[j]
    return table, own_rays, own_parts
