"""The interface of a reflecting boundary, and the reflection of moves in it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Booleans, Floats, Integers
from .._kernels import BoundKernel, kernel
from ._geometry import Frame

#: limit(lanes, gaps, theta, edge, out) lowers each of `out` to the radius that a step may have:
#: the least, over the features of the boundary, of max(distance, theta × the feature's length).
#: `edge` is the length of a re-entrant edge. Lanes with `gaps` >= `out` may be left as they are.
Limit: TypeAlias = Callable[[Floats, Floats, Floats, float, Floats], None]
#: A length that limits no step, and whose square is finite.
UNLIMITED = 1e100
# Only a move that grazes a curved wall is reflected this often, and it then stops on the wall.
MOST_REFLECTIONS = 4096


@dataclass(frozen=True)
class CompiledLimit:
    """A `Limit` that compiled code can call too."""

    kernel: Any
    parameters: Floats

    def __call__(
        self, lanes: Floats, gaps: Floats, theta: Floats, edge: float, out: Floats
    ) -> None:
        self.kernel(lanes, gaps, theta, edge, self.parameters, out)


class Placement(NamedTuple):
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
    def limit(self, lengths: Floats) -> Limit:
        """The limit on steps, given each part's length: 0 if it absorbs."""

    def long_limit(self, lengths: Floats, is_exact: Booleans) -> Limit | None:
        """`limit`, for data under which a reflection in a plane of the marked parts is exact.

        A step may then pass such planes, and their square corners, however long it is. None if the
        surface knows of no such plane.
        """
        return None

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
