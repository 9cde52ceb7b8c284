"""What a walk needs to know of a domain."""

from __future__ import annotations

from abc import ABC, abstractmethod

from .._arguments import Floats, Integers
from .._kernels import BoundKernel
from ._frame import Frame


class Geometry(ABC):
    """A domain in the walk coordinates of a `Frame`.

    Threads share one instance, so it keeps no scratch space. A lane's result does not depend on
    the other lanes or on its place among them, to the bit.
    """

    frame: Frame
    # Costs are operation counts, weighted so that a unit is about a nanosecond.
    #: One lane's `radius`.
    cost: float
    #: Python's share of one call of `exits`.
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

    def radius_outside(self, lanes: Floats, n: int, out: Floats) -> None:
        """Minus `clearance`, for lanes known to be outside the open domain."""
        self.clearance(lanes, n, out)
        out[:n] *= -1.0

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
