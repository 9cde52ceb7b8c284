"""Walls: parts of the boundary that give a flux, not a value."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from .._arguments import Floats, brief
from .._storage import StoredFunction, stored
from ._field import Field, FieldLike

INSULATED = "insulated"


@dataclass(frozen=True, repr=False)
class _Wall:
    def __post_init__(self) -> None:
        for name, value in self._arguments().items():
            if not (isinstance(value, str) or callable(value)):
                Field(name, value, 1)

    def _arguments(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        shown = (f"{name}={brief(value)}" for name, value in self._stored_arguments().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _stored_arguments(self) -> dict[str, Any]:
        return {
            name: StoredFunction(value) if _is_plain_function(value) else value
            for name, value in self._arguments().items()
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(self, "wossurrogate", self._stored_arguments())

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


def _is_plain_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, StoredFunction)


@dataclass(frozen=True, repr=False)
class Neumann(_Wall):
    """A wall with a given flux: n·K∇u = flux, where K = ½σσᵀ and n is the outward normal.

    It stands wherever a boundary value does. ``"insulated"`` is short for ``Neumann(0)``.

    Parameters
    ----------
    flux : field, default=0
        What flows into the domain through a unit of area.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Box
    >>> rod = EllipticProblem.poisson(Box([0], [2]), boundary={"x0_min": 0, "x0_max": Neumann(3)})
    >>> WoSEstimator().fit(rod).predict([[2.0]]).round(9)
    array([6.])
    """

    flux: FieldLike = 0


@dataclass(frozen=True, repr=False)
class Robin(_Wall):
    """A convective wall: n·K∇u = h (ambient − u) + flux, with K = ½σσᵀ and n the outward normal.

    It stands wherever a boundary value does.

    Parameters
    ----------
    h : field
        The transfer coefficient, at least 0.
    ambient : field, default=0
        The value towards which the wall draws u.
    flux : field, default=0
        What also flows into the domain through a unit of area.

    Examples
    --------
    >>> from wossurrogate import EllipticProblem, WoSEstimator
    >>> from wossurrogate.domains import Ball
    >>> pellet = EllipticProblem.poisson(Ball([0, 0, 0], 1), source=6, boundary=Robin(2, 20))
    >>> WoSEstimator(n_walks=256).fit(pellet).predict([[0, 0, 0]]).round(9)
    array([22.])
    """

    h: FieldLike
    ambient: FieldLike = 0
    flux: FieldLike = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.h, str) or callable(self.h)) and self.h < 0:
            raise ValueError(_negative("h", self.h))


def is_wall(value: Any) -> bool:
    return isinstance(value, _Wall) or (
        isinstance(value, str) and value.strip().lower() == INSULATED
    )


class WallFields:
    """A Neumann or Robin condition as n·K∇u + h u = inflow, checked and ready to call.

    `inflow` is h · ambient + flux: what would flow in if u were 0.
    """

    def __init__(self, name: str, wall: Any, dim: int, timed: bool) -> None:
        self.h = _Transfer(f"h of {name}", getattr(wall, "h", 0), dim, timed)
        self.ambient = Field(f"ambient of {name}", getattr(wall, "ambient", 0), dim, timed)
        self.flux = Field(f"flux of {name}", getattr(wall, "flux", 0), dim, timed)
        if (self.h.constant or 0) < 0:
            raise ValueError(_negative(self.h.name, self.h.constant))
        self.inflow = self.flux
        if 0 not in (self.h.constant, self.ambient.constant):
            total: Any = self._total
            if self.h.is_symbolic and self.ambient.is_symbolic and self.flux.is_symbolic:
                total = f"({self.h.stored}) * ({self.ambient.stored}) + ({self.flux.stored})"
            self.inflow = Field(f"h * ambient + flux of {name}", total, dim, timed)

    def __iter__(self) -> Any:  # TRANSITION
        return iter((self.h, self.ambient, self.flux))

    def _total(self, *call: Floats) -> Floats:
        """Called as f(X) or h(t, X). Each field gets its own copy, as it may write on it."""
        times = call[0] if len(call) == 2 else None
        points = call[-1]
        gain = self.h(points, times) * self.ambient(points.copy(), times)
        return gain + self.flux(points.copy(), times)


class _Transfer(Field):
    """h ≥ 0."""

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        values = super().__call__(points.copy(), times)
        if (values < 0).any():
            row = int(np.argmin(values))
            raise ValueError(_negative(f"{self.name} at {brief(points[row])}", values[row]))
        return values


def _negative(name: str, value: Any) -> str:
    return (
        f"{name} must be at least 0; got {brief(value)}. With h < 0 a wall feeds u in proportion "
        "to u, and there may be no unique solution. The condition is n·K∇u = h (ambient − u) + "
        "flux, with n the outward normal: check the sign."
    )


def no_unique_solution(what: str) -> str:
    return (
        f"{what} has no Dirichlet part, no h and no killing, so the problem has no unique "
        "solution. Give some part of its boundary a value or a Robin wall with h > 0, or add "
        "killing."
    )
