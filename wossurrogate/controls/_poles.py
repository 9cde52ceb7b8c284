"""Fundamental solutions and their derivatives, with poles outside the domain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..sampling import Table, exp, look_up
from . import _costs
from ._equation import Equation
from ._family import Family
from ._polynomials import TILE
from ._profiles import log_profile, profile_table

# Smaller terms are raised to this exponent: their squares would be subnormal numbers, and slow.
LOWEST_EXPONENT = -300.0


@dataclass(frozen=True, eq=False)
class Monopoles(Family):
    """e^{−b·Δ} P_d(|Δ|) / e^s, with Δ = y − p, for each pole p and log scale s."""

    kind = "monopoles"
    _order: ClassVar[int] = 0

    poles: Floats
    log_scales: Floats

    @classmethod
    def at(cls, equation: Equation, poles: Floats, depths: Floats) -> Self:
        """Scaled to at most about 1 in a domain that is no nearer to each pole than its depth."""
        log_scales = log_profile(equation.dim + 2 * cls._order, equation.kappa, depths)
        log_scales += equation.speed * depths + cls._order * np.log(depths)
        return cls(equation, np.ascontiguousarray(poles), log_scales)

    @property
    def size(self) -> int:
        return len(self.poles) * (1 + self._order)

    @property
    def cost(self) -> float:
        if self._is_algebraic:
            return len(self.poles) * (_costs.DIVISION if self._order else _costs.INVERSE_ROOT)
        each = _costs.TABLE + _costs.EXP + self.equation.dim * _costs.PRODUCT
        return len(self.poles) * each

    def columns(self, lanes: Floats) -> Floats:
        count = len(self.poles)
        width = 1 + self._order
        out = np.zeros((self.size, lanes.shape[1]))
        for column, unit in enumerate(np.eye(width)):
            self._add(lanes, np.tile(unit, (count, 1)), width * np.arange(count) + column, out)
        return out

    def add_to(self, lanes: Floats, out: Floats) -> None:
        self._add(lanes, self._weights, np.zeros(len(self.poles), np.int64), out)

    @property
    def singular_points(self) -> Floats:
        return self.poles

    def slopes(self, lanes: Floats, directions: Floats) -> Floats:
        tilt = np.einsum("i,in->n", self.equation.drift, directions)
        slopes = -self._profiles(lanes, 1) * _projections(lanes, self.poles, directions)
        return slopes - tilt * self._profiles(lanes, 0) if self.equation.speed else slopes

    def gradient(self, lanes: Floats) -> Floats:
        weights = self._weights[:, 0]
        if self._is_algebraic:
            weights = weights * np.exp(-self.log_scales) * np.sqrt(np.pi / 2)
            return _inverse_distance_gradient(lanes, self.poles, weights)
        gradient = _weighted_offsets(
            lanes, self.poles, self._profiles(lanes, 1) * -weights[:, None]
        )
        if self.equation.speed:
            self.add_to(lanes, values := np.zeros((1, lanes.shape[1])))
            gradient -= self.equation.drift[:, None] * values
        return gradient

    @property
    def _is_algebraic(self) -> bool:
        return not self.equation.kappa and self.equation.dim == 3 - self._order

    @cached_property
    def _weights(self) -> Floats:
        return self.coefficients.reshape(len(self.poles), -1)

    def _profiles(self, lanes: Floats, order: int) -> Floats:
        """The scaled e^{−b·Δ} P_{d + 2·order} of each pole, of shape (poles, n)."""
        count = len(self.poles)
        out = np.zeros((count, lanes.shape[1]))
        self._add_tabulated(lanes, order, np.ones((count, 1)), np.arange(count), out)
        return out

    def _add(self, lanes: Floats, weights: Floats, rows: Integers, out: Floats) -> None:
        if not self._is_algebraic:
            self._add_tabulated(lanes, self._order, weights, rows, out)
            return
        weights = weights * np.exp(-self.log_scales)[:, None]
        if self._order:
            _add_plane_dipoles(lanes, self.poles, weights, rows, out)
        else:
            _add_inverse_distances(lanes, self.poles, weights * np.sqrt(np.pi / 2), rows, out)

    def _add_tabulated(
        self, lanes: Floats, order: int, weights: Floats, rows: Integers, out: Floats
    ) -> None:
        equation = self.equation
        drift = self.equation.drift
        table = profile_table(equation.dim + 2 * order, equation.kappa, equation.is_open)
        shifts = (self.poles * drift).sum(axis=1) - self.log_scales
        _add_profiles(lanes, self.poles, shifts, drift, table, weights, rows, out)


@dataclass(frozen=True, eq=False)
class Dipoles(Monopoles):
    """In the plane, Δ₀ and Δ₁ times e^{−b·Δ} P₄(|Δ|) / e^s: two solutions for the price of one."""

    kind = "dipoles"
    _order = 1

    def slopes(self, lanes: Floats, directions: Floats) -> Floats:
        profiles = self._profiles(lanes, 1)
        offsets = lanes[None] - self.poles[:, :, None]
        falling = self._profiles(lanes, 2) * _projections(lanes, self.poles, directions)
        falling += profiles * np.einsum("i,in->n", self.equation.drift, directions)
        slopes = profiles[:, None] * directions - falling[:, None] * offsets
        return slopes.reshape(self.size, -1)

    def gradient(self, lanes: Floats) -> Floats:
        if self._is_algebraic:
            weights = self._weights * np.exp(-self.log_scales)[:, None]
            return _plane_dipole_gradient(lanes, self.poles, weights)
        moments = np.einsum("pi,pin->pn", self._weights, lanes[None] - self.poles[:, :, None])
        profiles = self._profiles(lanes, 1)
        return (
            np.einsum("pi,pn->in", self._weights, profiles)
            - _weighted_offsets(lanes, self.poles, moments * self._profiles(lanes, 2))
            - self.equation.drift[:, None] * (moments * profiles).sum(axis=0)
        )


def _projections(lanes: Floats, poles: Floats, directions: Floats) -> Floats:
    """Δ · direction for each pole and point."""
    return sum((y - p[:, None]) * e for y, p, e in zip(lanes, poles.T, directions, strict=True))  # type: ignore[return-value]


@kernel
def _weighted_offsets(lanes: Floats, poles: Floats, factors: Floats) -> Floats:
    """The sum over the poles of Δ times a factor for each pole and point."""
    out = np.zeros(lanes.shape)
    for pole in range(len(poles)):
        for axis in range(len(lanes)):
            y = lanes[axis]
            centre = poles[pole, axis]
            factor = factors[pole]
            total = out[axis]
            for i in range(len(y)):
                total[i] += factor[i] * (y[i] - centre)
    return out


@kernel
def _plane_dipole_gradient(lanes: Floats, poles: Floats, weights: Floats) -> Floats:
    out = np.zeros(lanes.shape)
    x = lanes[0]
    y = lanes[1]
    along_x = out[0]
    along_y = out[1]
    for pole in range(len(poles)):
        px = poles[pole, 0]
        py = poles[pole, 1]
        wx = weights[pole, 0]
        wy = weights[pole, 1]
        for i in range(len(x)):
            dx = x[i] - px
            dy = y[i] - py
            inverse = 1.0 / (dx * dx + dy * dy)
            moment = 2.0 * inverse * (wx * dx + wy * dy)
            along_x[i] += inverse * (wx - moment * dx)
            along_y[i] += inverse * (wy - moment * dy)
    return out


@kernel
def _inverse_distance_gradient(lanes: Floats, poles: Floats, weights: Floats) -> Floats:
    out = np.zeros(lanes.shape)
    x = lanes[0]
    y = lanes[1]
    z = lanes[2]
    along_x = out[0]
    along_y = out[1]
    along_z = out[2]
    for pole in range(len(poles)):
        px = poles[pole, 0]
        py = poles[pole, 1]
        pz = poles[pole, 2]
        weight = weights[pole]
        for i in range(len(x)):
            dx = x[i] - px
            dy = y[i] - py
            dz = z[i] - pz
            square = dx * dx + dy * dy + dz * dz
            factor = weight / (square * np.sqrt(square))
            along_x[i] -= factor * dx
            along_y[i] -= factor * dy
            along_z[i] -= factor * dz
    return out


@kernel
def _add_plane_dipoles(
    lanes: Floats, poles: Floats, weights: Floats, rows: Integers, out: Floats
) -> None:
    n = lanes.shape[1]
    for start in range(0, n, 4 * TILE):
        stop = min(start + 4 * TILE, n)
        x = lanes[0, start:stop]
        y = lanes[1, start:stop]
        for pole in range(len(poles)):
            px = poles[pole, 0]
            py = poles[pole, 1]
            wx = weights[pole, 0]
            wy = weights[pole, 1]
            total = out[rows[pole], start:stop]
            for i in range(stop - start):
                dx = x[i] - px
                dy = y[i] - py
                total[i] += (wx * dx + wy * dy) / (dx * dx + dy * dy)


@kernel
def _add_inverse_distances(
    lanes: Floats, poles: Floats, weights: Floats, rows: Integers, out: Floats
) -> None:
    n = lanes.shape[1]
    for start in range(0, n, 2 * TILE):
        stop = min(start + 2 * TILE, n)
        x = lanes[0, start:stop]
        y = lanes[1, start:stop]
        z = lanes[2, start:stop]
        for pole in range(len(poles)):
            px = poles[pole, 0]
            py = poles[pole, 1]
            pz = poles[pole, 2]
            weight = weights[pole, 0]
            total = out[rows[pole], start:stop]
            for i in range(stop - start):
                dx = x[i] - px
                dy = y[i] - py
                dz = z[i] - pz
                total[i] += weight / np.sqrt(dx * dx + dy * dy + dz * dz)


@kernel
def _add_profiles(
    lanes: Floats,
    poles: Floats,
    shifts: Floats,
    drift: Floats,
    table: Table,
    weights: Floats,
    rows: Integers,
    out: Floats,
) -> None:
    """A pole's one weight is a factor; its two weights are the moment of a plane dipole."""
    dim, n = lanes.shape
    tilt = np.empty(TILE)
    terms = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        count = stop - start
        for i in range(count):
            tilt[i] = 0.0
        for axis in range(dim):
            y = lanes[axis, start:stop]
            component = drift[axis]
            for i in range(count):
                tilt[i] -= component * y[i]
        for pole in range(len(poles)):
            for i in range(count):
                terms[i] = 0.0
            for axis in range(dim):
                y = lanes[axis, start:stop]
                centre = poles[pole, axis]
                for i in range(count):
                    terms[i] += (y[i] - centre) * (y[i] - centre)
            look_up(table, terms, count)
            shift = shifts[pole]
            total = out[rows[pole], start:stop]
            for i in range(count):
                terms[i] = exp(max(terms[i] + tilt[i] + shift, LOWEST_EXPONENT))
            if weights.shape[1] == 1:
                weight = weights[pole, 0]
                for i in range(count):
                    total[i] += weight * terms[i]
            else:
                x = lanes[0, start:stop]
                y = lanes[1, start:stop]
                px = poles[pole, 0]
                py = poles[pole, 1]
                wx = weights[pole, 0]
                wy = weights[pole, 1]
                for i in range(count):
                    total[i] += (wx * (x[i] - px) + wy * (y[i] - py)) * terms[i]
