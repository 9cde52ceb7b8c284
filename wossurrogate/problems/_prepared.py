"""A problem as the solvers see it: with a window, an operator, and all that is derived from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._arguments import Floats
from ..domains import Domain, WindowLike, within
from . import _window
from ._boundary import KnownFunction
from ._features import Features
from ._field import Field
from ._operator import Operator
from ._problem import Problem, ProblemData

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class PreparedProblem:
    """What `prepare` makes of a problem. Its parts are computed when they are first asked for.

    Attributes
    ----------
    given : EllipticProblem or ExitFunctional
    domain : Domain
        With finite `bounds`: an open domain is sampled only within its `window`.
    data : ProblemData
        Those of u − `potential`.
    is_timed : bool
        Whether walks must keep time, as for an `ExitFunctional`.
    horizon : float or None
    features : Features
        Those of the given data, in the whole domain.
    """

    given: Problem
    domain: Domain
    data: ProblemData
    is_timed: bool
    horizon: float | None
    features: Features
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def sigma(self) -> Floats:
        return self.given.sigma

    @property
    def covariance(self) -> Floats:
        return self.given.covariance

    @property
    def drift(self) -> Any:
        """b in the user's units. If it varies, see `data.varying`."""
        return self.given.drift

    @property
    def killing(self) -> Any:
        """r in the user's units. If it varies, see `data.varying`."""
        return self.given.killing

    @cached_property
    def operator(self) -> Operator:
        """In walk coordinates. If any coefficient varies, its drift and killing are 0."""
        if self.data.varying is not None:
            return Operator.of(self.sigma, np.zeros(self.domain.dim), 0.0)
        return Operator.of(self.sigma, self.drift, self.killing)

    @property
    def window(self) -> Domain | None:
        """The bounded region in which the domain is sampled, or None if all of it is."""
        return self.domain.window

    @property
    def potential(self) -> Any:
        """The function that `less` has subtracted from the solution, or None."""
        return self.data.boundary.potential

    @property
    def can_escape(self) -> bool:
        """Whether a path that is not killed may go on for ever."""
        return self.data.far is not None and self.data.far.can_escape

    @property
    def is_confined(self) -> bool:
        """Whether the domain is bounded, or else ends every path soon, as a slab does."""
        far = self.data.far
        return not self.domain.is_open or (far is not None and far.confining_axis is not None)

    @property
    def conserves_weight(self) -> bool:
        """Whether adding c to the Dirichlet and terminal values adds c to u.

        It does unless paths are killed, absorbed by a Robin boundary, or escape.
        """
        has_robin = self.data.boundary.constant_transfers.any()
        return not (self.killing or has_robin or self.can_escape)

    @cached_property
    def data_reach(self) -> float:
        """In sizes of the window, how far the source and the faces' fluxes add anything to u."""
        return 0.0 if self.data.far is None else _window.data_reach(self)

    def check_far_data(self) -> None:
        """Refuse data that grow too fast in an open domain."""
        _window.check_far_data(self)

    def less(self, potential: KnownFunction | None, source: Field) -> PreparedProblem:
        """The problem that u − potential solves, given its source, which has no concentrated term.

        The potential must be 0 at the horizon, and u − potential 0 far away.
        """
        boundary = self.data.boundary if potential is None else self.data.boundary.less(potential)
        data = self.data._replace(boundary=boundary, source=source, concentrated=())
        return self._with(data=data._replace(potential=potential))

    def steady(self) -> PreparedProblem:
        """The elliptic problem with the data at time 0. It may have no solution."""
        data = self.data._replace(terminal=Field("terminal", 0, self.domain.dim))
        return self._with(data=data, is_timed=False, horizon=None)

    def derived(self, build: Callable[[PreparedProblem], Derived]) -> Derived:
        """`build(self)`, computed once and kept for as long as this problem is."""
        if build not in self._derived:
            self._derived.setdefault(build, build(self))
        return self._derived[build]

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get the given problem and the window, and derive the rest again."""
        is_natural = self.domain is prepare(self.given).domain
        return prepare, (self.given, None if is_natural else self.window)

    def __deepcopy__(self, memo: dict[int, Any]) -> PreparedProblem:
        return self

    def _with(self, **changes: Any) -> PreparedProblem:
        names = ("given", "domain", "data", "is_timed", "horizon", "features")
        return PreparedProblem(**{name: getattr(self, name) for name in names} | changes)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        from ._elliptic import EllipticProblem

        return type(self.given) if self.is_timed else EllipticProblem


def prepare(
    problem: Problem | PreparedProblem, window: WindowLike | None = None, required: bool = False
) -> PreparedProblem:
    """The problem for the solvers. Without a `window`, it is the same object at every call.

    An open domain then gets a window about its shapes and its data's features, unless the caller's
    is `required`.
    """
    if window is None and type(problem) is PreparedProblem:
        return problem
    given: Any = getattr(problem, "given", problem)
    if window is not None or (required and not np.isfinite(given.domain.bounds).all()):
        return _within(given, within(given.domain, window), prepare(given).features)
    if "_prepared" not in vars(given):
        features = Features(given)
        vars(given).setdefault("_prepared", _within(given, features.domain, features))
    return vars(given)["_prepared"]


def _within(problem: Problem, domain: Domain, features: Features) -> PreparedProblem:
    return PreparedProblem(
        problem, domain, problem.data, problem.is_timed, problem.horizon, features
    )


def windowed(problem: Any, window: WindowLike | None = None, required: bool = False) -> Any:
    if window is None and np.isfinite(problem.domain.bounds).all():
        return problem
    return prepare(problem, window, required)


def with_data(problem: Any, **changes: Any) -> Any:
    return prepare(problem)._with(data=problem.data._replace(**changes))


def steady_problem(problem: Any) -> Any:
    return prepare(problem).steady()


def data_reach(problem: Any) -> float:
    return prepare(problem).data_reach


def check_far_data(problem: Any) -> None:
    prepare(problem).check_far_data()
