"""The solutions e^{k·y} with ½|k|² + b·k = r: boundary layers, and decay along the drift."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..sampling import exp
from . import _costs
from ._equation import Equation
from ._family import Family
from ._poles import LOWEST_EXPONENT
from ._polynomials import TILE


@dataclass(frozen=True, eq=False)
class Exponentials(Family):
    """e^{k·y − s} for each row k of `rates` and log scale s."""

    kind = "exponentials"

    rates: Floats
    log_scales: Floats

    @classmethod
    def for_box(cls, equation: Equation, bounds: Floats) -> Exponentials:
        """Those that vary across one face of the bounding box, or slowly along the drift."""
        normals = equation.face_normals()
        if equation.speed:
            normals = np.vstack([normals, equation.drift / equation.speed])
        rates = cls.rates_along(equation, normals)
        return cls(equation, rates, equation.support(rates, bounds))

    @staticmethod
    def rates_along(equation: Equation, normals: Floats) -> Floats:
        """The distinct rates that are 0 or point along one of the unit vectors."""
        along = (normals * equation.drift).sum(axis=1)
        larger = np.sqrt(along**2 + 2 * equation.killing) + np.abs(along)
        # The small root comes from the product of the two, as a difference would cancel.
        roots = np.divide(2 * equation.killing, larger, out=larger.copy(), where=along > 0)
        return np.unique(roots[:, None] * normals + 0.0, axis=0)

    @property
    def size(self) -> int:
        return len(self.rates)

    @property
    def cost(self) -> float:
        return self.size * _costs.EXP + np.count_nonzero(self.rates) * _costs.PRODUCT

    def columns(self, lanes: Floats) -> Floats:
        out = np.zeros((self.size, lanes.shape[1]))
        _add(lanes, self.rates, self.log_scales, np.ones(self.size), np.arange(self.size), out)
        return out

    def add_to(self, lanes: Floats, out: Floats) -> None:
        rows = np.zeros(self.size, np.int64)
        _add(lanes, self.rates, self.log_scales, self.coefficients, rows, out)

    def slopes(self, lanes: Floats, directions: Floats) -> Floats:
        return self.columns(lanes) * np.einsum("ki,in->kn", self.rates, directions)

    def gradient(self, lanes: Floats) -> Floats:
        return np.einsum("ki,kn->in", self.rates * self.coefficients[:, None], self.columns(lanes))


@kernel
def _add(
    lanes: Floats, rates: Floats, log_scales: Floats, weights: Floats, rows: Integers, out: Floats
) -> None:
    dim, n = lanes.shape
    exponents = np.empty(TILE)
    for start in range(0, n, TILE):
        stop = min(start + TILE, n)
        count = stop - start
        for term in range(len(rates)):
            log_scale = log_scales[term]
            weight = weights[term]
            for i in range(count):
                exponents[i] = -log_scale
            for axis in range(dim):
                y = lanes[axis, start:stop]
                rate = rates[term, axis]
                if rate != 0.0:
                    for i in range(count):
                        exponents[i] += rate * y[i]
            total = out[rows[term], start:stop]
            for i in range(count):
                total[i] += weight * exp(max(exponents[i], LOWEST_EXPONENT))
