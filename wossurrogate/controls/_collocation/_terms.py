"""The functions that a fit combines, in the coordinates y of an `Equation`.

None of them solves the equation, so the fit and the walks both ask for a *form* of them: at each
point a₀v + a·∇v + a_Δ Δv, given as the rows a₀, a and a_Δ of an array of shape (d + 2, n).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..._arguments import Floats, Integers
from ..._kernels import kernel
from ...sampling import log
from .._angles import Angles
from .._equation import Equation

_TILE = 64


@dataclass(frozen=True, eq=False)
class Terms(ABC):
    """A linear combination. Pickles hold every field but the equation under its name."""

    kind: ClassVar[str]
    #: The operations of one function at one point.
    unit_cost: ClassVar[float]

    equation: Equation
    coefficients: Floats = field(default_factory=lambda: np.empty(0), kw_only=True)

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def add(
        self, lanes: Floats, form: Floats, weights: Floats, rows: Integers, out: Floats
    ) -> None:
        """Add the form of each function, times its weight, to its row of `out`."""

    def add_to(self, lanes: Floats, form: Floats, out: Floats) -> None:
        """Add the form of the combination to `out`, of shape (1, n)."""
        self.add(lanes, form, self.coefficients, np.zeros(self.size, np.int64), out)

    def with_coefficients(self, coefficients: Floats) -> Self:
        return replace(self, coefficients=np.array(coefficients))

    def to_state(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)[1:]}


@dataclass(frozen=True, eq=False)
class Chebyshev(Terms):
    """Products of Chebyshev polynomials in t = shift + stretch @ y, padded to three axes."""

    kind = "chebyshev"
    unit_cost = 0.5

    shift: Floats
    stretch: Floats
    degrees: Integers

    @classmethod
    def on_box(cls, equation: Equation, bounds: Floats, count: int) -> tuple[Chebyshev, Integers]:
        """The lowest so many, and the rank of each among them.

        Their degrees fill a ball, which resolves every direction alike. A long side gets more
        than a short one, but less than in proportion.
        """
        dim = equation.dim
        halves = np.ptp(bounds, axis=0) / 2
        shift = np.zeros(3)
        stretch = np.zeros((3, dim))
        shift[:dim] = (equation.origin - bounds.mean(axis=0)) / halves
        stretch[:dim] = equation.length * equation.matrix / halves[:, None]
        units = np.sqrt(np.linalg.norm(stretch[:dim], axis=1))
        units = np.minimum(units / units.min(), 6.0)
        ends = np.ceil(2 * (count * units.prod()) ** (1 / dim) / units).astype(int) + 1
        degrees = np.indices([*ends, *[1] * (3 - dim)]).reshape(3, -1).T
        sizes = np.linalg.norm(degrees[:, :dim] * units, axis=1)
        degrees = degrees[np.argsort(sizes, kind="stable")[:count]]
        ranks = np.lexsort(degrees.T)
        return cls(equation, shift, stretch, degrees[ranks]), ranks

    @property
    def size(self) -> int:
        return len(self.degrees)

    def add(
        self, lanes: Floats, form: Floats, weights: Floats, rows: Integers, out: Floats
    ) -> None:
        t = np.einsum("ij,jn->in", self.stretch, lanes) + self.shift[:, None]
        in_t = np.vstack([form[:1], np.einsum("ij,jn->in", self.stretch, form[1:-1]), form[-1:]])
        metric = self.stretch @ self.stretch.T
        _add_chebyshev(
            *map(np.ascontiguousarray, (t, in_t)), metric, self.degrees, weights, rows, out
        )


@kernel
def _add_chebyshev(
    t: Floats,
    form: Floats,
    metric: Floats,
    degrees: Integers,
    weights: Floats,
    rows: Integers,
    out: Floats,
) -> None:
    """Functions that differ only in their first degree are listed in a run."""
    tops = np.ones(3, np.int64)
    for k in range(len(degrees)):
        for axis in range(3):
            tops[axis] = max(tops[axis], degrees[k, axis])
    # By axis, degree and order of derivative; and the factors of the first axis's three orders.
    table = np.zeros((3, max(tops[0], tops[1], tops[2]) + 1, 3, _TILE))
    factors = np.empty((3, _TILE))
    for start in range(0, t.shape[1], _TILE):
        width = min(_TILE, t.shape[1] - start)
        for axis in range(3):
            x = t[axis, start:]
            own = table[axis]
            for i in range(width):
                own[0, 0, i] = 1.0
                own[1, 0, i] = x[i]
                own[1, 1, i] = 1.0
            for degree in range(2, tops[axis] + 1):
                for order in range(3):
                    new = own[degree, order]
                    last = own[degree - 1, order]
                    before = own[degree - 2, order]
                    lower = own[degree - 1, max(order - 1, 0)]
                    for i in range(width):
                        new[i] = 2.0 * (x[i] * last[i] + order * lower[i]) - before[i]
        for k in range(len(degrees)):
            if degrees[k, 0] == 0:
                y = table[1, degrees[k, 1]]
                z = table[2, degrees[k, 2]]
                for i in range(width):
                    at = np.uint64(start + i)
                    plain = y[0, i] * z[0, i]
                    by_y = y[1, i] * z[0, i]
                    by_z = y[0, i] * z[1, i]
                    bend = metric[1, 1] * y[2, i] * z[0, i] + metric[2, 2] * y[0, i] * z[2, i]
                    bend += 2.0 * metric[1, 2] * y[1, i] * z[1, i]
                    slopes = form[2, at] * by_y + form[3, at] * by_z
                    cross = 2.0 * (metric[0, 1] * by_y + metric[0, 2] * by_z)
                    factors[0, i] = form[0, at] * plain + slopes + form[4, at] * bend
                    factors[1, i] = form[1, at] * plain + form[4, at] * cross
                    factors[2, i] = form[4, at] * metric[0, 0] * plain
            own = table[0, degrees[k, 0]]
            total = out[rows[k], start:]
            weight = weights[k]
            for i in range(width):
                term = factors[0, i] * own[0, i] + factors[1, i] * own[1, i]
                total[i] += weight * (term + factors[2, i] * own[2, i])


@dataclass(frozen=True, eq=False)
class SmoothedPoles(Terms):
    """Laplace's fundamental solution, with |z|² + w² for |z|², or its derivative along an axis.

    With w = 0 and a centre outside the domain it is harmonic, and fits corners and holes. With
    w > 0 its Laplacian is a bump of that width. Axis −1 stands for no derivative.
    """

    kind = "smoothed_poles"
    unit_cost = 2.5

    centres: Floats
    widths: Floats
    axes: Integers
    #: No point of the domain has a smaller √(|z|² + w²). Each function is about 1 there.
    lengths: Floats

    @property
    def size(self) -> int:
        return len(self.axes)

    def add(
        self, lanes: Floats, form: Floats, weights: Floats, rows: Integers, out: Floats
    ) -> None:
        scales = self.lengths ** np.maximum(self.equation.dim - 2 + (self.axes >= 0), 0)
        _add_poles(lanes, form, self.centres, self.widths, self.axes, weights * scales, rows, out)


@kernel
def _add_poles(
    lanes: Floats,
    form: Floats,
    centres: Floats,
    widths: Floats,
    axes: Integers,
    weights: Floats,
    rows: Integers,
    out: Floats,
) -> None:
    """With s = |z|² + w² and ψ = s^(−d/2), the solution has the gradient zψ."""
    dim, n = lanes.shape
    squares = np.empty(4 * _TILE)
    slopes = np.empty(4 * _TILE)
    psi = np.empty(4 * _TILE)
    for start in range(0, n, 4 * _TILE):
        width = min(4 * _TILE, n - start)
        level = form[0, start:]
        bend = form[dim + 1, start:]
        for k in range(len(axes)):
            smoothing = widths[k] * widths[k]
            weight = weights[k]
            total = out[rows[k], start:]
            for i in range(width):
                squares[i] = smoothing
                slopes[i] = 0.0
            for axis in range(dim):
                y = lanes[axis, start:]
                along = form[1 + axis, start:]
                centre = centres[k, axis]
                for i in range(width):
                    squares[i] += (y[i] - centre) * (y[i] - centre)
                    slopes[i] += (y[i] - centre) * along[i]
            for i in range(width):
                squares[i] = psi[i] = 1.0 / squares[i]
            if dim != 2:
                for i in range(width):
                    psi[i] = math.sqrt(squares[i]) * (squares[i] if dim == 3 else 1.0)
            if axes[k] >= 0:
                y = lanes[axes[k], start:]
                along = form[1 + axes[k], start:]
                centre = centres[k, axes[k]]
                for i in range(width):
                    inner = slopes[i] + (dim + 2) * bend[i] * smoothing * squares[i]
                    outer = (y[i] - centre) * (level[i] - dim * squares[i] * inner) + along[i]
                    total[i] += weight * psi[i] * outer
                continue
            for i in range(width):
                total[i] += weight * psi[i] * (slopes[i] + dim * bend[i] * smoothing * squares[i])
            if dim == 2:
                for i in range(width):
                    total[i] -= weight * level[i] * 0.5 * log(squares[i])
            else:
                for i in range(width):
                    total[i] += weight * level[i] * (2 - dim) * psi[i] / squares[i]


@dataclass(frozen=True, eq=False)
class JumpTerms(Terms):
    """The harmonic `Angles`, for the jumps of g in the plane."""

    kind = "angles"
    unit_cost = 30.0

    angles: dict[str, Any]

    @property
    def size(self) -> int:
        return self._family.size

    @cached_property
    def _family(self) -> Angles:
        return Angles(self.equation, **self.angles)

    def add(
        self, lanes: Floats, form: Floats, weights: Floats, rows: Integers, out: Floats
    ) -> None:
        for k in range(self.size // 2):
            one = {name: array[k : k + 1] for name, array in self.angles.items()}
            family = Angles(self.equation, **one | {"coefficients": np.array([1.0, 0.0])})
            columns = family.columns(lanes) * form[0]
            if form[1:-1].any():
                columns[0] += np.einsum("in,in->n", form[1:-1], family.gradient(lanes))
            for column, row, weight in zip(columns, rows[2 * k :], weights[2 * k :], strict=False):
                out[row] += weight * column
