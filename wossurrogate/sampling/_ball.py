"""What a diffusion with drift and killing does inside a ball, seen from the centre.

With a = |drift|, κ² = a² + 2r and c as in `_bessel`, the walk survives a ball of radius R with
probability exp(-r ψ(R)) = c(aR) / c(κR), and spends there the discounted time, or *mass*,
m(R) = (1 - exp(-r ψ(R))) / r. The distance s of a point drawn from that occupation is

    ρ = m⁻¹(U₁ m(R)),   s = Q⁻¹(U₂ Q(ρ)),   Q(s) = s^(d-1) c(κs) c(as) ψ′(s).
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._arguments import Floats
from .._compile import kernel
from ._bessel import ratio_offset
from ._elementary import exp, exp_and_expm1, log, log1p
from ._tables import Grid, Table, look_up

# Below 2**-20 every tabulated ratio is constant to 1e-12.
_FIRST_OCTAVE = -20
TILE = 512


class FreeBall:
    """No drift and no killing: ψ = m = R²/d and Q ∝ s^d."""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def weigh(self, radii: Floats, n: int, mass: Floats, survival: Floats) -> None:
        """Write the mass of the first n balls, and their survival if there is killing."""
        np.multiply(radii[:n], radii[:n], out=mass[:n])
        mass[:n] *= 1 / self.dim

    def occupation(self, radii: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """ρ and s for these radii and uniforms U₁ and U₂."""
        return _free_occupation(self.dim, radii, first, second)

    def slope(self, radii: Floats) -> Floats:
        """A(κR) / κ."""
        return radii / self.dim


class ScreenedBall:
    """Drift, killing or both, by tables in z = κR that reach the largest radius."""

    def __init__(self, dim: int, speed: float, killing: float, largest_radius: float) -> None:
        self.dim, self._killing = dim, killing
        self._rate = math.hypot(speed, math.sqrt(2 * killing))
        self._tilt, self._loss = speed / self._rate, killing / self._rate**2
        self._last_octave = max(math.ceil(math.log2(self._rate * largest_radius)), 0) + 1
        self._grid = Grid(_FIRST_OCTAVE, self._last_octave)
        z = self._grid.nodes
        self._ratio = z / (z + ratio_offset(dim, z))
        self._tilted_ratio = self._tilt * z / (self._tilt * z + ratio_offset(dim, self._tilt * z))
        self._psi_slope = self._tabulate_psi_slope()
        self._psi_over_square = self._grid.table(self._grid.integrate(self._psi_slope) / z**2)

    def weigh(self, radii: Floats, n: int, mass: Floats, survival: Floats) -> None:
        _weigh(self._psi_over_square, self._rate, self._killing, radii, n, mass, survival)

    def occupation(self, radii: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        tables = self._psi_over_square, *self._inversion_tables
        return _screened_occupation(self.dim, self._rate, self._loss, *tables, radii, first, second)

    def slope(self, radii: Floats) -> Floats:
        return radii * self._ratio_over_z(self._rate * radii)

    @cached_property
    def _ratio_over_z(self) -> Table:
        return self._grid.table(self._ratio / self._grid.nodes)

    def _tabulate_psi_slope(self) -> Floats:
        z = self._grid.nodes
        if self._loss > 0.005:
            return (self._ratio - self._tilt * self._tilted_ratio) / self._loss
        # That difference cancels under weak killing, so average its derivative instead.
        slope = np.zeros_like(z)
        for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            x = z * math.sqrt(1 - self._loss * (1 + node))
            offset = ratio_offset(self.dim, x)
            slope += (
                weight / 2 * z * (offset * (1 + x / (x + offset)) + 2 - self.dim) / (x + offset)
            )
        return slope

    @cached_property
    def _inversion_tables(self) -> tuple[Table, Table, Table]:
        """ρ/√ψ against √ψ; log(Q)/d - log z against z; and s/level against level."""
        grid, z = self._grid, self._grid.nodes
        log_c = grid.integrate(self._ratio + self._tilt * self._tilted_ratio)
        log_q = grid.table((log_c + np.log(self._psi_slope * self.dim / (2 * z))) / self.dim)

        def root_psi(x: Floats) -> Floats:
            return x * np.sqrt(self._psi_over_square(x))

        def level(x: Floats) -> Floats:
            exponent = np.log(x) + log_q(x)
            return np.where(exponent < 0, np.exp(np.minimum(exponent, 0)), 1 + exponent)

        inverses = []
        for function in (root_psi, level):
            top = float(function(np.array([2.0**self._last_octave]))[0])
            targets = Grid(_FIRST_OCTAVE, math.ceil(math.log2(top)))
            inverses.append(targets.table(grid.solve(function, targets.nodes) / targets.nodes))
        return inverses[0], log_q, inverses[1]


@kernel
def _free_occupation(
    dim: int, radii: Floats, first: Floats, second: Floats
) -> tuple[Floats, Floats]:
    outer, inner = np.empty(len(radii)), np.empty(len(radii))
    for i in range(len(radii)):
        outer[i] = radii[i] * math.sqrt(first[i])
    if dim == 2:
        for i in range(len(radii)):
            inner[i] = outer[i] * math.sqrt(second[i])
    else:
        for i in range(len(radii)):
            inner[i] = outer[i] * exp(log(second[i]) * (1.0 / dim))
    return outer, inner


@kernel
def _weigh(
    psi_over_square: Table,
    rate: float,
    killing: float,
    radii: Floats,
    n: int,
    mass: Floats,
    survival: Floats,
) -> None:
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        radius, psi, kept = radii[start:], mass[start:], survival[start:]
        for i in range(size):
            psi[i] = rate * radius[i]
        look_up(psi_over_square, psi, size)
        for i in range(size):
            psi[i] *= radius[i] * radius[i]
        if killing > 0.0:
            for i in range(size):
                kept[i], lost = exp_and_expm1(-killing * psi[i])
                psi[i] = lost * (-1.0 / killing)


@kernel
def _screened_occupation(
    dim: int,
    rate: float,
    loss: float,
    psi_over_square: Table,
    from_root_psi: Table,
    log_q: Table,
    from_level: Table,
    radii: Floats,
    first: Floats,
    second: Floats,
) -> tuple[Floats, Floats]:
    n = len(radii)
    outers, inners, factor = np.empty(n), np.empty(n), np.empty(TILE)
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        radius, u, v = radii[start:], first[start:], second[start:]
        outer, inner = outers[start:], inners[start:]
        for i in range(size):
            outer[i] = factor[i] = rate * radius[i]
        look_up(psi_over_square, factor, size)
        if loss > 0.0:
            for i in range(size):
                outer[i] = u[i] * exp_and_expm1(-loss * factor[i] * outer[i] * outer[i])[1]
            for i in range(size):
                outer[i] = factor[i] = math.sqrt(log1p(outer[i]) * (-1.0 / loss))
        else:
            for i in range(size):
                outer[i] = factor[i] = outer[i] * math.sqrt(u[i] * factor[i])
        look_up(from_root_psi, factor, size)
        for i in range(size):
            outer[i] = factor[i] = outer[i] * factor[i]
        look_up(log_q, factor, size)
        for i in range(size):
            factor[i] += log(outer[i]) + log(v[i]) * (1.0 / dim)
        # Q^(1/d) itself overflows, so past 1 its logarithm takes over.
        for i in range(size):
            inner[i] = factor[i] = exp(min(factor[i], 0.0)) + max(factor[i], 0.0)
        look_up(from_level, factor, size)
        for i in range(size):
            outer[i] = min(outer[i] * (1.0 / rate), radius[i])
            inner[i] = min(inner[i] * factor[i] * (1.0 / rate), outer[i])
    return outers, inners
