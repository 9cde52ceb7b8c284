"""The coordinates of a fit, and the interface of the functions that it combines.

The user's *points* x have shape (n, d). *Places* y are the same in the coordinates of a
`FitOperator`, and *lanes* are places transposed to shape (d, n), as kernels want them. Under a
horizon both have one more coordinate, the time left τ.

A *form* is an array of shape (d + 2, n) whose rows a₀, a and a_Δ stand for a₀v + a·∇v + a_Δ Δv at
each lane. It covers values, Neumann and Robin conditions, and the operator itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._arguments import Floats, Integers
from ..domains import Ball, Frame
from ..problems import Operator, PreparedProblem
from ..walks import aligned_rows

#: Kernels take this many lanes at a time, so that their scratch rows stay in the L1 cache.
TILE = 256
#: Kernels take this in place of a form when only values are wanted.
NO_FORM = np.empty((0, 0))
#: The relative error of a sum of terms, for each unit of the exponents within them.
ROUNDING = 2e-15
#: The largest `FitOperator.radius`.
LARGEST_RADIUS = 16.0


@dataclass(frozen=True, eq=False)
class FitOperator(Operator):
    """The operator in y, where x = origin + matrix @ y and most of the boundary has |y| ≤ 1.

    Attributes
    ----------
    length : float
        A unit of y in walk coordinates.
    radius, extents : float, ndarray
        Bounds on |y| and on each |y_i| in the domain or, if that is open, in its window.
    """

    origin: Floats
    length: float
    radius: float
    extents: Floats
    is_open: bool

    @classmethod
    def around(cls, problem: PreparedProblem, boundary_points: Floats) -> FitOperator:
        domain = problem.domain
        frame = domain.geometry(problem.operator.matrix).frame
        lanes = frame.to_lanes(boundary_points)
        # In many dimensions a shape such as the simplex sits far from the middle of its box.
        if domain.dim > 3 and (lanes.mean(axis=1) ** 2).sum() > lanes.var(axis=1).sum():
            frame = Frame(boundary_points.mean(axis=0), frame.matrix)
            lanes = frame.to_lanes(boundary_points)
        half_widths = np.abs(domain.bounds - frame.origin).max(axis=0)
        extents = (np.abs(frame.inverse) * half_widths).sum(axis=1)
        radius = float(np.linalg.norm(extents))
        if isinstance(domain, Ball):
            radius = min(radius, domain.radius * float(np.linalg.norm(frame.inverse, 2)))
        length = max(float(np.linalg.norm(lanes, axis=0).max()), radius / LARGEST_RADIUS)
        return cls(
            **plain_fields(problem.operator.rescaled(length)),
            origin=frame.origin,
            length=length,
            radius=radius / length,
            extents=extents / length,
            is_open=domain.is_open,
        )

    @cached_property
    def kappa(self) -> float:
        """κ, or 0 if its effect is below rounding."""
        kappa = super().kappa
        return kappa if kappa > 1e-18 else 0.0

    @cached_property
    def _frame(self) -> Frame:
        return Frame(self.origin, self.matrix / self.length)

    def to_lanes(self, points: Floats) -> Floats:
        lanes = self._frame.to_lanes(points)
        lanes *= 1 / self.length
        return lanes

    def to_places(self, points: Floats) -> Floats:
        return self.to_lanes(points).T

    def to_points(self, places: Floats) -> Floats:
        return self._frame.to_points(np.multiply(places.T, self.length, order="C"), len(places))

    def wall_form(self, transfers: Floats, conormals: Floats) -> Floats:
        """The form of h v + conormal·∇v, for conormals of shape (n, d) in the user's units."""
        form = value_form(self.dim, len(conormals))
        form[0] = transfers
        form[1:-1] = np.einsum("ij,nj->in", self.whitening, conormals)
        return form

    def face_normals(self) -> Floats:
        """The 2d outward unit normals, in y, of a box with the user's axes."""
        normals = self.matrix / np.linalg.norm(self.matrix, axis=1, keepdims=True)
        return np.vstack([normals, -normals])

    def support(self, directions: Floats, bounds: Floats) -> Floats:
        """For each row k, the largest k·y over a box in the user's coordinates."""
        slopes = directions @ self.whitening
        lower, upper = bounds - self.origin
        return np.maximum(slopes * lower, slopes * upper).sum(axis=1)


def value_form(dim: int, n: int) -> Floats:
    """The form that gives v itself."""
    form = np.zeros((dim + 2, n))
    form[0] = 1.0
    return form


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """Functions of one kind or, once they have `coefficients`, their linear combination.

    None of them is much above 1 in the domain. A stored control holds each basis as the name of
    its class and its fields: to change either, raise `_control.STATE_VERSION`.
    """

    by_name: ClassVar[dict[str, type[Basis]]] = {}

    operator: FitOperator
    coefficients: Floats | None = field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        Basis.by_name[cls.__name__] = cls

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The operations that the combination's value takes at one lane."""

    @abstractmethod
    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        """The form, or else the value, of each function (size, n), or of the combination (1, n).

        Exact solutions are never asked for a_Δ unless they are harmonic, and ignore it.
        """

    @property
    def singular_places(self) -> Floats:
        """Where the functions are not smooth."""
        return np.empty((0, self.operator.dim))

    def local_rounding(self, lanes: Floats) -> Floats | float:
        """The combination's rounding error, if that may far exceed its size at the fitted rows."""
        return 0.0

    def combined(self, coefficients: Floats) -> Self:
        return replace(self, coefficients=np.array(coefficients))

    def to_state(self) -> dict[str, Any]:
        state = plain_fields(self)
        del state["operator"]
        return state

    @classmethod
    def from_state(cls, operator: FitOperator, state: dict[str, Any]) -> Self:
        return cls(operator, **writable(state))

    # A kernel adds function k, times _weights[k], to row _rows[k] of _zeros(lanes).

    @cached_property
    def _weights(self) -> Floats:
        return np.ones(self.size) if self.coefficients is None else self.coefficients

    @cached_property
    def _rows(self) -> Integers:
        return np.arange(self.size) if self.coefficients is None else np.zeros(self.size, np.int64)

    def _zeros(self, lanes: Floats) -> Floats:
        return np.zeros((self.size if self.coefficients is None else 1, lanes.shape[1]))

    def _summed(self, columns: Floats) -> Floats:
        """The result of `apply`, from that for each function."""
        if self.coefficients is None:
            return columns
        return along(self.coefficients, columns)[None]


def scratch(n_rows: int) -> Floats:
    """A kernel's rows for one tile. Their extra cache line keeps them out of each other's sets."""
    return aligned_rows(n_rows, TILE + 8)


def along(direction: Floats, lanes: Floats) -> Floats:
    """direction @ lanes, but not by BLAS, whose rounding depends on a lane's position."""
    return np.einsum("i,in->n", direction, lanes)


def dots(first: Floats, second: Floats) -> Floats:
    """The scalar product at each lane."""
    return np.einsum("in,in->n", first, second)


def plain_fields(instance: Any) -> dict[str, Any]:
    """A dataclass's fields by name."""
    return {each.name: getattr(instance, each.name) for each in fields(instance)}


def writable(state: dict[str, Any]) -> dict[str, Any]:
    """Writable copies: a memory-mapped array would make each kernel compile a second time."""
    return {
        name: np.array(value, order="C") if isinstance(value, np.ndarray) else value
        for name, value in state.items()
    }
