"""In the plane, a spline that solves the equation for a smooth source at the nodes of a grid.

The source is sampled within the domain, extended to a periodic box, and divided there by the symbol
of the operator on B-splines. Walks carry what the spline leaves over between the nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arguments import Booleans, Floats
from ..problems import EllipticProblem
from ..walks import walk_problem
from ._equation import Equation
from ._extension import BAND, extended
from ._spline import ORDER, PIECES, Spline, differentiated

_FEWEST_NODES = 96**2
# Past the band, the box has room for a stripe of this deviation, which takes out the source's mean.
_MARGIN = BAND + 8
_STRIPE = 3.0
# The spline's misfit over the source's sixth differences, and the relative misfit that is enough.
_MISFIT = 1e-3
_ENOUGH = 1e-9


class _Grid(NamedTuple):
    corner: Floats
    spacing: float
    values: Floats
    is_inside: Booleans

    def roughness(self) -> float:
        """The size of the sixth differences within the domain, over that of the values."""
        scale = np.abs(self.values).max()
        if not scale:
            return math.inf
        values = np.where(self.is_inside, self.values / scale, np.nan)
        squares = sum(np.nansum(np.diff(values, 6, axis) ** 2) for axis in range(2))
        return math.sqrt(squares / np.nansum(values**2))


def spline_solution(problem: EllipticProblem, equation: Equation, most_nodes: int) -> Spline | None:
    """A solution on the coarsest grid that resolves the source, or None if no node meets any."""
    n_nodes = _FEWEST_NODES
    before = math.inf
    while True:
        grid = _sampled(problem, equation, n_nodes)
        now = grid.roughness()
        # A jump stays about as rough on any grid. So does a narrow peak at first, but far more so.
        is_stalled = before / 3 < now < 3
        if _MISFIT * now <= _ENOUGH or is_stalled or n_nodes >= most_nodes:
            return _solved(grid, equation) if np.isfinite(now) else None
        growth = 4.0 if now > 0.1 else max((_MISFIT * now / _ENOUGH) ** (1 / 3), 2.0)
        n_nodes = min(int(n_nodes * growth), most_nodes)
        before = now * (4 / growth) ** 0.25


def source_of(solution: Spline, equation: Equation) -> Spline:
    """The f for which the spline is an exact solution."""
    first, second = (
        -each / equation.source_scale for each in _operator(equation, solution.spacing)
    )
    return solution._replace(terms=[(first, PIECES), (PIECES, second)])


def _operator(equation: Equation, spacing: float) -> list[Floats]:
    """Each axis's share of the operator, applied to the B-splines."""
    common = differentiated(2, spacing) / 2 - equation.killing / 2 * PIECES
    return [common + speed * differentiated(1, spacing) for speed in equation.drift]


def _sampled(problem: EllipticProblem, equation: Equation, n_nodes: int) -> _Grid:
    from scipy.fft import next_fast_len

    widths = 2 * equation.extents
    spacing = max(math.sqrt(widths.prod() / n_nodes), 2 * _MARGIN * widths.max() / n_nodes)
    counts = np.ceil(widths / spacing).astype(int)
    corner = -spacing * (_MARGIN + (counts - 1) / 2)
    lanes = corner[:, None] + spacing * (_MARGIN + np.indices(counts.tolist()).reshape(2, -1))
    points = equation.frame.to_points(lanes * equation.length, lanes.shape[1])
    geometry = walk_problem(problem).geometry
    clearance = np.empty(len(points))
    geometry.clearance(geometry.frame.to_lanes(points), len(points), clearance)
    within = clearance > 1e-3 * spacing * equation.length
    shape = [next_fast_len(int(count) + 2 * _MARGIN, real=True) for count in counts]
    values = np.zeros(shape)
    is_inside = np.zeros(shape, bool)
    is_inside[_MARGIN : _MARGIN + counts[0], _MARGIN : _MARGIN + counts[1]] = within.reshape(counts)
    if within.any():
        values[is_inside] = problem.data.source(points[within])
    return _Grid(corner, spacing, values, is_inside)


def _solved(grid: _Grid, equation: Equation) -> Spline:
    from scipy import fft

    source = equation.source_scale * extended(grid.values, grid.is_inside)
    axis = int(np.argmax(source.shape))
    from_edge = np.abs(fft.fftfreq(source.shape[axis], 1 / source.shape[axis]))
    stripe = np.expand_dims(np.exp(-((from_edge / _STRIPE) ** 2) / 2), 1 - axis)
    source -= stripe * (source.mean() / stripe.mean())

    angles = fft.fftfreq(source.shape[0]), fft.rfftfreq(source.shape[1])
    waves = [np.exp(2j * np.pi * np.outer(each, np.arange(ORDER) - 3)) for each in angles]
    first, second = _operator(equation, grid.spacing)
    symbol = np.outer(waves[0] @ first[0], waves[1] @ PIECES[0])
    symbol += np.outer(waves[0] @ PIECES[0], waves[1] @ second[0])
    symbol[0, 0] = np.inf
    coefficients = fft.irfft2(fft.rfft2(source) / -symbol, source.shape)
    unused = _MARGIN - ORDER
    kept = np.array(coefficients[unused:-unused, unused:-unused])
    return Spline(kept, grid.corner + unused * grid.spacing, grid.spacing)
