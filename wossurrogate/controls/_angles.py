"""Solutions in the plane that jump at one point of the boundary, as g does."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from .._arguments import Floats
from .._kernels import kernel
from ..sampling import polynomial
from . import _costs
from ._family import Family
from ._harmonics import radial_series, scale_by_series

# Taylor's series of atan(t)/t in t²: exact to rounding up to tan(π/8).
_ARCTANGENT = tuple((-1) ** k / (2 * k + 1) for k in range(20))
_TAN_EIGHTH = math.tan(math.pi / 8)


@dataclass(frozen=True, eq=False)
class Angles(Family):
    """Two functions for each centre c, with Δ = y − c taken as a complex number.

    The first is θ e^{−b·Δ} I₀(κ|Δ|) / e^s, where θ = arg(Δ / (tΔ − e)) is cut from c along the
    unit direction e for a length 1/t. The cut lies outside the domain, and t = 0 unless κ = 0.

    Walks end exactly on a re-entrant corner rather often, and there θ has no value. So within
    the centre's radius, which is rounding, the first function is 0 and the second is 1.
    """

    kind = "angles"

    centres: Floats
    directions: Floats
    inverse_lengths: Floats
    radii: Floats
    log_scales: Floats

    @property
    def size(self) -> int:
        return 2 * len(self.centres)

    @property
    def cost(self) -> float:
        envelope = self._series.size * _costs.PRODUCT + 4 * _costs.EXP
        return len(self.centres) * (_costs.ARCTANGENT + envelope * (self.equation.kappa > 0))

    @property
    def singular_points(self) -> Floats:
        return self.centres

    def columns(self, lanes: Floats) -> Floats:
        return np.array(
            [
                self._term(lanes, index, *unit)
                for index in range(len(self.centres))
                for unit in ((1.0, 0.0), (0.0, 1.0))
            ]
        )

    def add_to(self, lanes: Floats, out: Floats) -> None:
        for index, (weight, at_centre) in enumerate(self.coefficients.reshape(-1, 2)):
            out[0] += self._term(lanes, index, weight, at_centre)

    def gradient(self, lanes: Floats) -> Floats:
        total = np.zeros_like(lanes)
        for index, weight in enumerate(self.coefficients[::2] * np.exp(-self.log_scales)):
            offsets = lanes - self.centres[index, :, None]
            z = offsets[0] + 1j * offsets[1]
            t = self.inverse_lengths[index]
            far_end = t * z - complex(*self.directions[index])
            z[z == 0] = np.inf  # The function is constant at its centre.
            turning = 1 / z - t / far_end
            squares = (offsets**2).sum(axis=0)
            radial = polyval(squares, self._series[0])
            outward = 2 * polyval(squares, polyder(self._series[0])) * offsets
            envelope_slope = outward - self.equation.drift[:, None] * radial
            angles = self._angles(lanes, index, 1.0, 0.0)
            slope = np.array([turning.imag, turning.real]) * radial + angles * envelope_slope
            total += weight * self._tilt(offsets) * slope
        return total

    @cached_property
    def _series(self) -> Floats:
        return radial_series(np.ones(1), self.equation.kappa, 2 * self.equation.radius)

    def _tilt(self, offsets: Floats) -> Floats:
        return np.exp(np.einsum("i,in->n", -self.equation.drift, offsets))

    def _angles(self, lanes: Floats, index: int, weight: float, at_centre: float) -> Floats:
        cut = (*self.centres[index], *self.directions[index], self.inverse_lengths[index])
        return _cut_angles(lanes, *cut, self.radii[index], weight, at_centre)

    def _term(self, lanes: Floats, index: int, weight: float, at_centre: float) -> Floats:
        values = self._angles(lanes, index, weight * math.exp(-self.log_scales[index]), at_centre)
        if self.equation.kappa:
            offsets = lanes - self.centres[index, :, None]
            scale_by_series(np.einsum("in,in->n", offsets, offsets), self._series, values[None])
            values *= self._tilt(offsets)
        return values


@kernel
def _cut_angles(
    lanes: Floats,
    cx: float,
    cy: float,
    ex: float,
    ey: float,
    inverse_length: float,
    radius: float,
    weight: float,
    at_centre: float,
) -> Floats:
    x = lanes[0]
    y = lanes[1]
    out = np.empty(lanes.shape[1])
    for i in range(len(out)):
        dx = x[i] - cx
        dy = y[i] - cy
        wx = inverse_length * dx - ex
        wy = inverse_length * dy - ey
        real = dx * wx + dy * wy
        imaginary = dx * ey - dy * ex
        # atan2 by hand, as the library's would keep the loop from vectorising.
        small = min(abs(real), abs(imaginary))
        large = max(abs(real), abs(imaginary))
        is_steep = small > _TAN_EIGHTH * large
        t = (small - large if is_steep else small) / (small + large if is_steep else large)
        angle = t * polynomial(t * t, _ARCTANGENT) + (math.pi / 4 if is_steep else 0.0)
        angle = math.pi / 2 - angle if abs(imaginary) > abs(real) else angle
        angle = math.pi - angle if real < 0 else angle
        is_centre = dx * dx + dy * dy <= radius * radius
        out[i] = at_centre if is_centre else weight * math.copysign(angle, imaginary)
    return out
