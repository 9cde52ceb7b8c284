"""What is left for the walks once the potential of the concentrated sources is taken out."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from .._arguments import Floats, Integers
from ..problems import Problem, data_of, with_data, with_densities
from ._potentials._potential import Potential, spreading_term_of, term_of
from ._potentials._space import FreeSpace


class LessPotential:
    """Boundary values less a potential. All else is as in the values that it wraps."""

    constant = None

    def __init__(self, values: Any, potential: Potential) -> None:
        self._values, self._potential = values, potential

    def __getattr__(self, name: str) -> Any:
        return getattr(self._values, name)

    def __call__(self, points: Floats, parts: Integers, times: Floats | None = None) -> Floats:
        known = self._potential(points, times)  # First, as a user's function may write on points.
        return self._values(points, parts, times) - known


_known: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


def remainder_of(problem: Problem) -> Problem:
    """The problem that u − u_p solves, with u_p as its data's `potential`.

    It pickles as the problem that it came from.
    """
    if not data_of(problem).concentrated:
        return problem
    if problem not in _known:
        _known[problem] = _subtracted(problem)
    return _known[problem]


def _subtracted(problem: Problem) -> Problem:
    data, horizon = data_of(problem), getattr(problem, "horizon", None)
    space = FreeSpace(problem.sigma, problem.drift, problem.killing)
    build = term_of if horizon is None else spreading_term_of
    terms = {source: build(source, space) for source in data.concentrated}
    potential = Potential(space, [term for term in terms.values() if term is not None], horizon)
    walked = [source for source, term in terms.items() if term is None]
    source = with_densities(data.plain_source, walked, space.dim, hasattr(problem, "horizon"))
    boundary = LessPotential(data.boundary, potential)
    return with_data(
        problem, boundary=boundary, source=source, concentrated=(), potential=potential
    )
