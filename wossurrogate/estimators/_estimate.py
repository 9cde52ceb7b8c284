"""The result of `WoSEstimator.estimate`."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self

from .._arguments import Floats, Integers
from .._storage import stored


@dataclass(frozen=True, eq=False)
class Estimate:
    """The solution at n points. Every attribute is an array of shape (n,).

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

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Box
    >>> problem = EllipticProblem(Box([0, 0], [1, 1]), boundary="x*y")
    >>> result = WoSEstimator(n_walks=100).fit(problem).estimate([[0.5, 0.5], [1, 0.5]])
    >>> result.n_walks, result.n_truncated
    (array([100,   0]), array([0, 0]))
    """

    value: Floats
    std: Floats
    n_walks: Integers
    mean_steps: Floats
    n_truncated: Integers

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return stored(self, "wossurrogate", arrays)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)
