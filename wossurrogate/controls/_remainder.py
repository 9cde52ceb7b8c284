"""What is left for the walks once the potential of the concentrated sources is taken out."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._arguments import Floats, Integers
from ..problems import Field, Problem, windowed, with_data, with_densities
from ._potentials._background import Background
from ._potentials._frozen import FrozenSource, is_broad
from ._potentials._images import balancing_terms, image_terms
from ._potentials._potential import Potential, spreading_term_of, term_of
from ._potentials._space import FreeSpace


class LessPotential:
    """Boundary values less a potential. All else is as in the values that it wraps."""

    constant = None

    def __init__(self, values: Any, potential: Potential) -> None:
        self._values = values
        self._potential = potential
        self.constant_inflows = np.where(values.is_wall, np.nan, 0.0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._values, name)

    def __call__(self, points: Floats, parts: Integers, times: Floats | None = None) -> Floats:
        known = self._potential(points, times)  # First, as a user's function may write on points.
        return self._values(points, parts, times) - known

    def inflow(self, *contacts: Any) -> Floats:
        return self._values.inflow(*contacts) - self._values.inflow_of(self._potential, *contacts)


_known: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


def remainder_of(problem: Problem) -> Problem:
    """The problem that u − u_p solves, with u_p as its data's `potential`.

    In an open domain it has a window, and u − u_p is 0 far away. It pickles as the problem that
    it came from.
    """
    problem = windowed(problem)
    data = problem.data
    has_background = data.far is not None and not Background(problem).is_zero
    if data.potential is not None or not (data.concentrated or has_background):
        return problem
    if problem not in _known:
        _known[problem] = _subtracted(problem)
    return _known[problem]


def _subtracted(problem: Problem) -> Problem:
    data = problem.data
    horizon = getattr(problem, "horizon", None)
    if data.varying is not None:
        return _with_frozen_coefficients(problem)
    space = FreeSpace(problem.sigma, problem.drift, problem.killing)
    build = term_of if horizon is None else spreading_term_of
    terms = {source: build(source, space) for source in data.concentrated}
    known = [x for x in terms.values() if x is not None]
    plain = data.plain_source
    background = None
    known += image_terms(problem, space, terms)
    if data.far is not None:
        known += balancing_terms(known, space, problem.domain)
        background = Background(problem)
        plain = plain if plain.constant is None else Field("source", 0, space.dim)
    potential = Potential(space, known, horizon, background)
    walked = [source for source, term in terms.items() if term is None]
    source = with_densities(plain, walked, space.dim, hasattr(problem, "horizon"))
    boundary = LessPotential(data.boundary, potential)
    return with_data(
        problem, boundary=boundary, source=source, concentrated=(), potential=potential
    )


def _with_frozen_coefficients(problem: Problem) -> Problem:
    """A broad source stays with the walks: its density is far cheaper than its potential."""
    data = problem.data
    dim = problem.domain.dim
    walked = [source for source in data.concentrated if is_broad(source, problem.domain)]
    exact = [FrozenSource(problem, source) for source in data.concentrated if source not in walked]
    if not exact:
        return with_data(problem, concentrated=())
    plain = with_densities(data.plain_source, walked, dim, False)
    source = Field("source", lambda X: sum(each(X) for each in exact) + plain(X), dim)
    potential = Potential(exact[0].space, [each.term for each in exact], None)
    boundary = LessPotential(data.boundary, potential)
    return with_data(
        problem, boundary=boundary, source=source, concentrated=(), potential=potential
    )
