"""Problems that depend on parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, as_floats, as_number, brief, frozen
from .._storage import StoredFunction, stored
from ._problem import Problem

_MOST_PARAMETERS = 32


class ProblemFamily:
    """The problems that a function builds, over a box of parameter values.

    It stands wherever a problem does: in `WoSEstimator`, `SurrogateRegressor` and `make_dataset`.
    The columns of X are then the coordinates, any time, and the parameters in the order given here.

    Parameters
    ----------
    build : callable
        ``build(**values)`` returns a problem. It may change anything but the dimension and
        whether it is transient, and must give the same problem for the same values.
    **ranges : pair of floats
        The lowest and the highest value of each parameter.

    Attributes
    ----------
    ranges : mapping from name to (low, high)
    names : tuple of str
    bounds : ndarray of shape (2, p)
        The lowest and the highest values.
    dim : int
        The number of coordinates.
    has_time : bool
        Whether the members are transient.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Box
    >>> def rod(length):
    ...     return EllipticProblem.poisson(Box([0], [length]), source=2)
    >>> family = ProblemFamily(rod, length=(1, 3))
    >>> family(length=2).domain
    Box(lower=[0.0], upper=[2.0])
    >>> WoSEstimator(random_state=0).fit(family).predict([[0.5, 1], [0.5, 3]]).round(3)
    array([0.25, 1.25])
    """

    ranges: Mapping[str, tuple[float, float]]
    names: tuple[str, ...]
    bounds: Floats
    dim: int
    has_time: bool
    _build: StoredFunction

    def __init__(self, build: Callable[..., Problem], **ranges: ArrayLike) -> None:
        if not callable(build):
            raise TypeError(
                "build must be a function that takes the parameters and returns a problem; got "
                f"{brief(build)}."
            )
        if not 0 < len(ranges) <= _MOST_PARAMETERS:
            raise ValueError(
                f"A family needs the ranges of 1 to {_MOST_PARAMETERS} parameters, as in "
                f"ProblemFamily(build, speed=(0, 2)); got {len(ranges)}."
            )
        self._define(
            StoredFunction(build), {name: _as_range(name, ranges[name]) for name in ranges}
        )
        middle = dict(zip(self.names, self.bounds.mean(axis=0).tolist(), strict=True))
        member = self._built(middle)
        vars(self).update(dim=member.domain.dim, has_time=member.data.transient is not None)

    def _define(self, build: StoredFunction, ranges: dict[str, tuple[float, float]]) -> None:
        vars(self).update(
            _build=build,
            ranges=MappingProxyType(ranges),
            names=tuple(ranges),
            bounds=frozen(np.array(list(ranges.values())).T),
        )

    @property
    def build(self) -> Callable[..., Problem]:
        """The function that was given."""
        return self._build.function

    def __call__(self, **values: float) -> Problem:
        """The problem at these values, which must lie in the ranges."""
        if values.keys() != self.ranges.keys():
            raise TypeError(f"Give a value for each of {brief(self.names)}; got {brief(values)}.")
        values = {name: as_number(name, values[name]) for name in self.names}
        for name, (low, high) in self.ranges.items():
            if not low <= values[name] <= high:
                raise ValueError(f"{name} must lie in [{low:g}, {high:g}]; got {values[name]:g}.")
        problem = self._built(values)
        if problem.domain.dim != self.dim:
            raise ValueError(
                f"build gave a {problem.domain.dim}-d problem for {_spelled(values)}, and a "
                f"{self.dim}-d one in the middle of the ranges. Keep the dimension fixed."
            )
        if (problem.data.transient is not None) != self.has_time:
            raise ValueError(
                f"build gave a {type(problem).__name__} for {_spelled(values)}, unlike in the "
                "middle of the ranges. Make all the members transient, or none."
            )
        return problem

    def _built(self, values: dict[str, float]) -> Problem:
        try:
            problem = self.build(**values)
        except Exception as error:
            error.add_note(
                f"Raised by the family's build({_spelled(values)}). It must return a problem for "
                "all values in the ranges, their ends included."
            )
            raise
        if not isinstance(problem, Problem):
            raise TypeError(
                f"build({_spelled(values)}) must return an EllipticProblem, a TransientProblem "
                f"or an ExitFunctional; got {brief(problem)}."
            )
        return problem

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"Cannot set {name}: families are immutable. Build a new one.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Cannot delete {name}: families are immutable. Build a new one.")

    def __repr__(self) -> str:
        ranges = (f"{name}=({low:g}, {high:g})" for name, (low, high) in self.ranges.items())
        return f"ProblemFamily({self._build!r}, {', '.join(ranges)})"

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"build": self._build, "ranges": dict(self.ranges), "dim": self.dim}
        return stored(self, "wossurrogate", state | {"has_time": self.has_time})

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        family = cls.__new__(cls)  # Loading does not call `build`, which may be unavailable.
        family._define(state["build"], state["ranges"])
        vars(family).update(dim=state["dim"], has_time=state.get("has_time", False))
        return family

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def problem_at(family: ProblemFamily, values: Floats) -> Problem:
    """The problem for a row of parameters."""
    return family(**dict(zip(family.names, values.tolist(), strict=True)))


def n_columns_of(problem: Problem | ProblemFamily) -> int:
    """The width of X: the coordinates, then any time, then any parameters."""
    if isinstance(problem, ProblemFamily):
        return problem.dim + problem.has_time + len(problem.names)
    return problem.domain.dim + (problem.data.transient is not None)


def _as_range(name: str, given: ArrayLike) -> tuple[float, float]:
    ends = as_floats(name, given)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(
            f"{name} must be a range (low, high) with low < high; got {brief(given)}. Set a fixed "
            "value inside build."
        )
    return float(ends[0]), float(ends[1])


def _spelled(values: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in values.items())
