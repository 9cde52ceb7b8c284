"""What the walk loop asks of a step law, and what it hands back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import BoundKernel
from ._contacts import Mirror, unfolded
from ._lanes import Lanes
from ._problem import WalkProblem

#: What a source needs of the walks: nothing, their total discounted time, or sample points.
SourceNeed: TypeAlias = Literal["nothing", "time", "points"]


class Samples(NamedTuple):
    """Terms weight × field(time, point), each to be added to one walk's payoff. Walks may repeat.

    Points and times are in the user's units. The arrays are valid until the loop is resumed.
    """

    field: Literal["boundary", "source", "terminal", "wall"]
    walks: Integers
    #: None where every weight is 1.
    weights: Floats | None
    #: None for data that need no point.
    points: Floats | None = None
    times: Floats | None = None
    parts: Integers | None = None
    #: K n at points on walls.
    conormals: Floats | None = None


class WallTerms(NamedTuple):
    """For each contact of a gradient's first step: the data at two places, and a vector.

    The vector weighs the data at the first place less those at the second.
    """

    places: tuple[Samples, Samples]
    transfers: list[Floats]
    vectors: Floats
    normals: Floats


class FirstStep(NamedTuple):
    """The factors, of shape (d, n), that turn one step and the walk after it into a gradient.

    For any constant C, the gradient in walk coordinates is the mean of
    exit_factor · (payoff - survival · C) + source_factor · weight · (f - killing · C),
    plus `wall_gradients`.
    """

    exit_factor: Floats
    survival: Floats
    source_factor: Floats
    source: Samples
    #: At the source's points, if it varies.
    killing: Floats | None = None
    walls: WallTerms | None = None

    def wall_gradients(self, field: Callable[[Samples], Floats], payoffs: Floats) -> Floats | float:
        """The terms for wall data that vary within the step. Each walk's payoff stands for u."""
        if self.walls is None:
            return 0.0
        places, transfers, vectors, normals = self.walls
        walks = places[0].walks
        first, second = (
            np.asarray(samples.weights) * (field(samples) - h * payoffs[walks])
            for samples, h in zip(places, transfers, strict=True)
        )
        return unfolded(
            np.ascontiguousarray(vectors * (first - second)), normals, walks, len(payoffs)
        )


class StepLaw(ABC):
    """How a walk moves and what it weighs. Threads share one, so it keeps no scratch space.

    Attributes
    ----------
    rows : dict
        The name of each row of state that a walk carries, and its value in a new walk.
    kernels : list of BoundKernel, or None
        The whole of `step`, if compiled code can run it. Each is called in turn, as
        kernel(lanes.arrays, dim, n, parameters, visits.arrays, [visits.n]).
    mirror : Mirror or None
        With walls, the kernels that follow those, and that follow the distances.
    contact_width : int
        The columns of `lanes.contacts`.
    first_fraction : float
        With walls, the fraction of their step ratio with which walks should start.
    step_cost : float
        That of one step, without `Geometry.cost`.
    """

    kernels: list[BoundKernel] | None = None
    mirror: Mirror | None = None
    contact_width = 0
    first_fraction = 1.0

    def __init__(self, problem: WalkProblem, need: SourceNeed) -> None:
        self.problem = problem
        self.geometry = problem.geometry
        self.need = need
        self.samples_source = need == "points"
        self.rows: dict[str, float] = {}
        source = {"nothing": 0.0, "time": 2.0, "points": 8.0 + 4.0 * problem.dim}
        self.step_cost = 1.2 * problem.dim + source[need]

    @abstractmethod
    def step(self, lanes: Lanes, visits: Lanes) -> None:
        """Move every lane once, and append to `visits` the steps whose source is to be sampled.

        It may overwrite the radii, end walks with `Lanes.finish`, and record contacts with walls.
        """

    def measure(self, lanes: Lanes) -> None:
        """Write the radius of each lane's next step. One within the shell finishes the walk."""
        self.geometry.radius(lanes.position, lanes.n, lanes.radius)

    def wall_samples(self, lanes: Lanes) -> Iterable[Samples]:
        """Hand over what `step` has left in `lanes.contacts`."""
        return ()

    @abstractmethod
    def source_samples(self, visits: Lanes) -> Samples:
        """One weighted point for each visit."""

    @abstractmethod
    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        """What the walks that have ended collect."""

    def largest_weight(self, radius: Floats) -> Floats:
        """The most that a walk from a sphere of this radius can weigh at its end."""
        return np.ones(len(radius))

    def first_step(self, lanes: Lanes) -> FirstStep:
        """Move the lanes once, using their words, and give that step's gradient factors."""
        raise NotImplementedError(f"{type(self).__name__} gives no gradient.")
