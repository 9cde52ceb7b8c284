"""Smooth functions that solve no equation, for collocation. Their forms include the Laplacian."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel
from ..sampling import log
from ._basis import NO_FORM, TILE, Basis, FitOperator, value_form

# The table of Chebyshev polynomials holds this many lanes.
_SHORT_TILE = 64


@dataclass(frozen=True, eq=False)
class Chebyshev(Basis):
    """Products of Chebyshev polynomials in t = shift + stretch @ y, padded to three axes."""

    shift: Floats
    stretch: Floats
    degrees: Integers

    @classmethod
    def on_box(
        cls, operator: FitOperator, bounds: Floats, count: int
    ) -> tuple[Chebyshev, Integers]:
        """The lowest so many, and the rank of each among them.

        Their degrees fill a ball, which resolves every direction alike. A long side gets more
        than a short one, but less than in proportion.
        """
        dim = operator.dim
        halves = np.ptp(bounds, axis=0) / 2
        shift = np.zeros(3)
        stretch = np.zeros((3, dim))
        shift[:dim] = (operator.origin - bounds.mean(axis=0)) / halves
        stretch[:dim] = operator.matrix / halves[:, None]
        units = np.sqrt(np.linalg.norm(stretch[:dim], axis=1))
        units = np.minimum(units / units.min(), 6.0)
        ends = np.ceil(2 * (count * units.prod()) ** (1 / dim) / units).astype(int) + 1
        degrees = np.indices([*ends, *[1] * (3 - dim)]).reshape(3, -1).T
        sizes = np.linalg.norm(degrees[:, :dim] * units, axis=1)
        degrees = degrees[np.argsort(sizes, kind="stable")[:count]]
        ranks = np.lexsort(degrees.T)
        return cls(operator, shift, stretch, degrees[ranks]), ranks

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def cost(self) -> float:
        return 0.5 * self.size

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        form = form if len(form) else value_form(*lanes.shape)
        t = np.einsum("ij,jn->in", self.stretch, lanes, order="C") + self.shift[:, None]
        directions = np.einsum("ij,jn->in", self.stretch, form[1:-1], order="C")
        form_in_t = np.vstack([form[:1], directions, form[-1:]])
        metric = self.stretch @ self.stretch.T
        out = self._zeros(lanes)
        _add_chebyshev(t, form_in_t, metric, self.degrees, self._weights, self._rows, out)
        return out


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
    # By axis, degree and order of derivative; and the factors of the first axis's three orders.
    table = np.zeros((3, max(degrees.max(), 1) + 1, 3, _SHORT_TILE))
    factors = np.empty((3, _SHORT_TILE))
    tops = degrees[:, 0].max(), degrees[:, 1].max(), degrees[:, 2].max()
    for start in range(0, t.shape[1], _SHORT_TILE):
        width = min(_SHORT_TILE, t.shape[1] - start)
        for axis in range(3):
            _tabulate(t[axis, start : start + width], tops[axis], table[axis])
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


@kernel
def _tabulate(x: Floats, top: int, table: Floats) -> None:
    """T_n and its first two derivatives for n ≤ top, by T_n = 2x T_{n−1} − T_{n−2}."""
    for i in range(len(x)):
        table[0, 0, i] = 1.0
        table[1, 0, i] = x[i]
        table[1, 1, i] = 1.0
    for degree in range(2, top + 1):
        for order in range(3):
            new = table[degree, order]
            last = table[degree - 1, order]
            before = table[degree - 2, order]
            lower = table[degree - 1, max(order - 1, 0)]
            for i in range(len(x)):
                new[i] = 2.0 * (x[i] * last[i] + order * lower[i]) - before[i]


@dataclass(frozen=True, eq=False)
class SmoothedPoles(Basis):
    """Laplace's fundamental solution with |z|² + w² for |z|², or its derivative along an `axis`.

    If `is_smoothed`, each w is the centre's length and the Laplacian is a bump of that width.
    Otherwise w = 0, and the centre is that far outside the domain. Axis −1 means no derivative.
    """

    centres: Floats
    lengths: Floats
    axis: int = -1
    is_smoothed: bool = False

    @property
    def size(self) -> int:
        return len(self.lengths)

    @property
    def cost(self) -> float:
        return 2.5 * self.size

    @property
    def singular_places(self) -> Floats:
        return self.centres[:0] if self.is_smoothed else self.centres

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        form = form if len(form) else value_form(*lanes.shape)
        widths = self.lengths if self.is_smoothed else np.zeros(self.size)
        weights = self._weights * self.lengths ** max(self.operator.dim - 2 + (self.axis >= 0), 0)
        centres = np.ascontiguousarray(self.centres)
        out = self._zeros(lanes)
        _add_poles(lanes, form, centres, widths, self.axis, weights, self._rows, out)
        return out


@kernel
def _add_poles(
    lanes: Floats,
    form: Floats,
    centres: Floats,
    widths: Floats,
    axis: int,
    weights: Floats,
    rows: Integers,
    out: Floats,
) -> None:
    """With s = |z|² + w² and ψ = s^(−d/2), the solution has the gradient zψ."""
    dim, n = lanes.shape
    inverse = np.empty(TILE)
    outward = np.empty(TILE)
    psi = np.empty(TILE)
    for start in range(0, n, TILE):
        count = min(TILE, n - start)
        level = form[0, start:]
        bend = form[dim + 1, start:]
        for k in range(len(rows)):
            smoothing = widths[k] * widths[k]
            weight = weights[k]
            total = out[rows[k], start:]
            _pole_factors(lanes, form, start, centres[k], smoothing, inverse[:count], outward, psi)
            if axis >= 0:
                y = lanes[axis, start:]
                direction = form[1 + axis, start:]
                centre = centres[k, axis]
                for i in range(count):
                    inner = outward[i] + (dim + 2) * bend[i] * smoothing * inverse[i]
                    outer = (y[i] - centre) * (level[i] - dim * inverse[i] * inner) + direction[i]
                    total[i] += weight * psi[i] * outer
                continue
            for i in range(count):
                total[i] += weight * psi[i] * (outward[i] + dim * bend[i] * smoothing * inverse[i])
            if dim == 2:
                for i in range(count):
                    total[i] -= weight * level[i] * 0.5 * log(inverse[i])
            else:
                for i in range(count):
                    total[i] += weight * level[i] * (2 - dim) * psi[i] / inverse[i]


@kernel
def _pole_factors(
    lanes: Floats,
    form: Floats,
    start: int,
    centre: Floats,
    smoothing: float,
    inverse: Floats,
    outward: Floats,
    psi: Floats,
) -> None:
    """Write 1/s, a·z and ψ for one tile."""
    dim = len(lanes)
    count = len(inverse)
    for i in range(count):
        inverse[i] = smoothing
        outward[i] = 0.0
    for axis in range(dim):
        y = lanes[axis, start:]
        direction = form[1 + axis, start:]
        middle = centre[axis]
        for i in range(count):
            inverse[i] += (y[i] - middle) * (y[i] - middle)
            outward[i] += (y[i] - middle) * direction[i]
    for i in range(count):
        inverse[i] = psi[i] = 1.0 / inverse[i]
    if dim != 2:
        for i in range(count):
            psi[i] = math.sqrt(inverse[i]) * (inverse[i] if dim == 3 else 1.0)
