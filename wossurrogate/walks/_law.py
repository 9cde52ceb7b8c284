"""What the walk loop asks of a step law, and what it hands back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from .._arguments import Floats, Integers
from ..sampling import Words
from ._lanes import Lanes
from ._problem import WalkProblem

#: What a source needs of the walks: nothing, their total discounted time, or sample points.
SourceNeed: TypeAlias = Literal["nothing", "time", "points"]


class Samples(NamedTuple):
    """Terms weight × field(time, point), each to be added to one walk's payoff.

    Points and times are in the user's units. The arrays are valid until the loop is resumed.
    """

    field: Literal["boundary", "source", "terminal"]
    walks: Integers
    #: None where every weight is 1.
    weights: Floats | None
    #: None for a source that needs only the time.
    points: Floats | None = None
    times: Floats | None = None
    parts: Integers | None = None


class FirstStep(NamedTuple):
    """The factors, of shape (d, n), that turn one step and the walk after it into a gradient.

    For any constant C, the gradient in walk coordinates is the mean of
    exit_factor · (payoff - survival · C) + source_factor · weight · (f - killing · C).
    """

    exit_factor: Floats
    survival: Floats
    source_factor: Floats
    source: Samples


class StepLaw(ABC):
    """How a walk moves and what it weighs. Threads share one, so it keeps no scratch space."""

    #: The values that a new walk has in `Lanes.carried`.
    carried: tuple[float, ...] = ()
    samples_source = False

    def __init__(self, problem: WalkProblem) -> None:
        self.problem = problem

    def starts(self, position: Floats, radius: Floats, shell: Floats, keys: Words) -> Lanes:
        """Start points, from a position of shape (d, n) and arrays of shape (n,)."""
        dim, n = position.shape
        lanes = Lanes(dim, len(self.carried), n)
        lanes.position[:, :n], lanes.words[:n], lanes.n = position, keys, n
        lanes.radius[:n], lanes.shell[:n] = radius, shell
        for row, value in zip(lanes.carried, self.carried, strict=True):
            row[:n] = value
        return lanes

    @abstractmethod
    def step(self, lanes: Lanes, visits: Lanes) -> None:
        """Move every lane once, and append to `visits` the steps whose source is to be sampled.

        The radii may be overwritten.
        """

    @abstractmethod
    def source_samples(self, visits: Lanes) -> Samples:
        """One weighted point for each visit."""

    @abstractmethod
    def end_samples(self, ends: Lanes) -> Iterator[Samples]:
        """What the walks that have ended are paid."""
