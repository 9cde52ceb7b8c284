"""What `WoSEstimator` asks of a method of solution, with which settings, and what it gets back."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._arguments import Floats, Integers, as_choice, as_count, as_number, brief
from .._storage import stored
from ..domains import Part
from ..problems import Problem, prepare

#: The walks that ``n_walks="auto"`` stands for in an estimator.
DEFAULT_N_WALKS = 4096
_MOST_WALKS = 10**12
_COLUMNS = ("value", "std", "n_walks", "mean_steps", "n_truncated")


@dataclass(frozen=True, eq=False)
class Estimate:
    """The solution at n points. Every attribute but `method` is an array of shape (n,).

    Attributes
    ----------
    value : ndarray
        The estimate of u.
    std : ndarray
        Its standard error.
    n_walks : ndarray of int
        The walks behind it; 0 on the boundary and outside.
    mean_steps : ndarray
        Their mean number of steps.
    n_truncated : ndarray of int
        How many of them `max_steps` cut short.
    method : str
        How it was found, in the words of `WoSEstimator.method_`.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> plain = WoSEstimator(n_walks=100, variance_reduction=False).fit(problem)
    >>> result = plain.estimate([[0.5, 0.5], [1, 0.5]])
    >>> result.n_walks, result.n_truncated, result.method
    (array([100,   0]), array([0, 0]), 'walks')
    """

    value: Floats
    std: Floats
    n_walks: Integers
    mean_steps: Floats
    n_truncated: Integers
    method: str = "walks"

    def __reduce__(self) -> tuple[Any, ...]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return stored(self, "wossurrogate", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


def blank_estimate(shape: tuple[int, ...], method: str) -> Estimate:
    """NaN values of this shape, from no walks."""
    n = shape[0]
    return Estimate(
        value=np.full(shape, np.nan),
        std=np.full(shape, np.nan),
        n_walks=np.zeros(n, np.int64),
        mean_steps=np.zeros(n),
        n_truncated=np.zeros(n, np.int64),
        method=method,
    )


def write_rows(target: Estimate, rows: Any, source: Estimate) -> None:
    """Copy all of `source` into some rows of `target`."""
    for name in _COLUMNS:
        getattr(target, name)[rows] = getattr(source, name)


@dataclass(frozen=True)
class Settings:
    """The parameters of `WoSEstimator`, checked, and what a call for training labels adds."""

    n_walks: int
    tol: float | None
    max_walks: int
    shell: float | None
    max_steps: int | None
    variance_reduction: bool
    outside: str
    n_jobs: int | None
    verbose: int
    #: Whether `n_walks` is only the default, which a method may replace by a better number.
    has_auto_walks: bool = False
    #: Calls with different numbers have independent noise.
    replicate: int = 0
    #: False if values need only be accurate next to the solution's range.
    wants_relative_accuracy: bool = True
    #: Polled during the work. Once it is true, the rows that are not finished are left NaN.
    should_stop: Callable[[], bool] | None = None

    @classmethod
    def of(cls, estimator: Any) -> Settings:
        tol = estimator.tol
        shell = estimator.shell
        max_steps = estimator.max_steps
        if not isinstance(estimator.variance_reduction, bool | np.bool_):
            raise ValueError(
                "variance_reduction must be True or False; "
                f"got {brief(estimator.variance_reduction)}."
            )
        settings = cls(
            n_walks=checked_n_walks(estimator.n_walks),
            tol=None if tol is None else as_number("tol", tol, above=0),
            max_walks=_walk_count("max_walks", estimator.max_walks),
            shell=None if shell is None else as_number("shell", shell, above=0),
            max_steps=None if max_steps is None else as_count("max_steps", max_steps),
            variance_reduction=bool(estimator.variance_reduction),
            outside=as_choice("outside", estimator.outside, ("raise", "nan")),
            n_jobs=checked_n_jobs(estimator.n_jobs),
            verbose=checked_verbose(estimator.verbose),
            has_auto_walks=isinstance(estimator.n_walks, str),
        )
        if tol is not None and settings.max_walks < settings.n_walks:
            raise ValueError(
                f"With tol, n_walks={settings.n_walks} is the least that a point gets, but "
                f"max_walks={settings.max_walks} is lower. Raise max_walks or lower n_walks."
            )
        return settings

    def replace(self, **changes: Any) -> Settings:
        has_auto_walks = self.has_auto_walks and "n_walks" not in changes
        return replace(self, has_auto_walks=has_auto_walks, **changes)


def checked_n_walks(n_walks: Any) -> int:
    """The number that an estimator's `n_walks` stands for."""
    if not isinstance(n_walks, str):
        return _walk_count("n_walks", n_walks)
    if n_walks != "auto":
        raise ValueError(f"n_walks must be a whole number or 'auto'; got {brief(n_walks)}.")
    return DEFAULT_N_WALKS


def _walk_count(name: str, value: Any) -> int:
    count = as_count(name, value)
    if count > _MOST_WALKS:
        raise ValueError(f"{name} must be at most {_MOST_WALKS:.0e}; got {brief(value)}.")
    return count


def checked_n_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {brief(n_jobs)}."
        )
    return None if n_jobs is None else int(n_jobs)


def checked_verbose(verbose: Any) -> int:
    is_flag = isinstance(verbose, bool | np.bool_)
    return int(verbose) if is_flag else as_count("verbose", verbose, at_least=0)


class Approximation(NamedTuple):
    """A function v with no noise, its RMS error, and the method whose walks correct it."""

    values: Callable[[Floats], Floats]
    error: float
    method: Method
    #: Of its grid, if it has one.
    n_leaves: int = 0


def at_time(points: Floats, time: float | None) -> Floats:
    """The rows of X for these points."""
    return points if time is None else np.column_stack([points, np.full(len(points), time)])


class Method(ABC):
    """A way to solve one problem, as `fit` has set it up.

    The estimator checks the input, and deals with points that are outside or on Dirichlet parts.
    So a method gets at least one point, as float32 or float64 rows of shape (n, d) that lie
    inside or exactly on walls. It gives its own warnings, through `warn_user`.

    For a `TransientProblem` the rows end with a time above 0, and `flux` and `mean` also take
    `times`, for a row each. With materials, `mean` also takes the number of a `material`.

    Attributes
    ----------
    kind : str
        The key under which its state is stored.
    """

    kind: ClassVar[str]

    @property
    @abstractmethod
    def name(self) -> str:
        """What `method_` shows."""

    @property
    def plain(self) -> Method:
        """What answers instead if `variance_reduction` is turned off after `fit`."""
        return self

    @abstractmethod
    def values(self, points: Floats, settings: Settings) -> Estimate:
        """u at the points."""

    @abstractmethod
    def gradients(self, points: Floats, settings: Settings) -> Estimate:
        """∇u at the points, with `value` and `std` of shape (n, d)."""

    @abstractmethod
    def flux(self, part: Part, settings: Settings) -> Estimate:
        """∫ n·K∇u over a part, in one row."""

    @abstractmethod
    def mean(self, part: Part | None, settings: Settings) -> Estimate:
        """The mean of u over a part, or for None over the domain, in one row."""

    def smooth(self, aim: float, enough_leaves: float) -> Approximation | None:
        """A function with no noise that is close to u: within an RMS of `aim`, if it can be.

        A grid is refined no further once it has `enough_leaves`.
        """
        return None

    def smooth_at(self, time: float | None, settings: Settings) -> Approximation | None:
        """The function of place alone that `tol` calls for: at this time, if there is one."""
        found = self.smooth(settings.tol or np.inf, np.inf)
        if found is None or time is None:
            return found
        return found._replace(values=lambda points: found.values(at_time(points, time)))

    @property
    @abstractmethod
    def walk_cost(self) -> float:
        """What a point costs for each of `n_walks`, in the unit of `_costs`."""

    @abstractmethod
    def to_state(self) -> dict[str, Any]:
        """The plain arrays and numbers that `from_state` cannot make again."""

    @classmethod
    @abstractmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        """The method that `to_state` described. It calls none of the user's functions."""


class SpecialWalks(Method):
    """Whole walks for materials or for time, which keep no state but why there is `no_grid`."""

    def __init__(self, problem: Problem, seed: int, no_grid: str = "") -> None:
        self._problem = prepare(problem)
        self._seed = seed
        self._no_grid = no_grid

    @property
    def name(self) -> str:
        return f"walks; no grid, as {self._no_grid}" if self._no_grid else "walks"

    def _refusal(self, what: str) -> ValueError:
        if self._no_grid:
            return ValueError(f"There is no grid, as {self._no_grid}, and plain walks {what}.")
        return ValueError(
            f"Here plain walks {what}. In up to 3 dimensions, use variance_reduction=True, with no "
            "shell or max_steps."
        )

    def to_state(self) -> dict[str, Any]:
        return {"no_grid": self._no_grid}

    @classmethod
    def from_state(cls, problem: Problem, seed: int, state: dict[str, Any]) -> Self:
        return cls(problem, seed, state["no_grid"])
