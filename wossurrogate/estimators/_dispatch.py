"""Which method serves which kind of problem.

`_choice` weighs whole walks against the grid for one material in a steady state. Materials, time
and floating pieces have no control variate to weigh, so they go to elements in 1-d and to the grid
in 2-d and 3-d. Whole walks serve where those cannot, or where the settings ask for them.
"""

from __future__ import annotations

from ..grid import UnfitError
from ..problems import Problem, prepare
from ._choice import choose_method, grid_method
from ._grid_method import GridMethod
from ._interface_method import InterfaceMethod
from ._line_method import LineMethod
from ._long_step import LongStepMethod
from ._method import Method, Settings
from ._transient_method import TransientGridMethod
from ._transient_walks import TransientWalkMethod
from ._walk_method import NoSinkError, WalkMethod

#: The methods that a stored estimator may name.
METHODS: dict[str, type[Method]] = {
    each.kind: each
    for each in (
        WalkMethod,
        LongStepMethod,
        GridMethod,
        LineMethod,
        InterfaceMethod,
        TransientGridMethod,
        TransientWalkMethod,
    )
}


def fit_method(problem: Problem, seed: int, settings: Settings) -> Method:
    walks = _special_walks(problem)
    no_sink = None
    if walks is None:
        try:
            return choose_method(problem, seed, settings)
        except NoSinkError as error:
            no_sink = error
    _ = prepare(problem).least_exponent  # It refuses junctions that no method resolves.
    no_grid = ""
    try:
        method = _without_whole_walks(problem, seed, settings)
    except UnfitError as error:
        method = None
        no_grid = str(error)
    if method is not None:
        return method
    if walks is None:
        reason = f" Here there is no grid, as {no_grid}." if no_grid else ""
        raise ValueError(f"{no_sink}{reason}")
    return walks.fit(problem, seed, settings, no_grid)


def _without_whole_walks(problem: Problem, seed: int, settings: Settings) -> Method | None:
    domain = problem.domain
    asks_for_walks = not settings.variance_reduction or settings.shell or settings.max_steps
    if asks_for_walks or domain.is_open or domain.dim > 3 or problem.is_timed:
        return None
    if domain.dim == 1:
        return LineMethod.fit(problem)
    if problem.data.transient is not None:
        return TransientGridMethod.fit(problem, seed, settings)
    return grid_method(problem, seed, settings)


def _special_walks(problem: Problem) -> type[InterfaceMethod | TransientWalkMethod] | None:
    if problem.data.materials is not None:
        return InterfaceMethod
    return None if problem.data.transient is None else TransientWalkMethod


def plain_method(problem: Problem, seed: int, fitted: Method) -> Method:
    """What answers if `variance_reduction` is off, which it may have been turned since `fit`."""
    walks = _special_walks(problem)
    if walks is None:
        return fitted.plain
    return fitted if isinstance(fitted, walks) else walks(problem, seed)
