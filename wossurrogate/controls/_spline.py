"""In the plane, a spline of degree 7 that solves the equation for a smooth source on a grid.

The source is sampled within the domain, extended to a periodic box, and divided there by the symbol
of the operator on B-splines. Walks carry what the spline leaves over between the nodes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._arguments import Booleans, Floats, Integers
from .._costs import MONOMIAL
from .._kernels import kernel
from ._basis import NO_FORM, ROUNDING, Basis, FitOperator
from ._rows import Sampler

#: The B-splines that meet in one cell.
ORDER = 8
#: Column k holds the powers of t in the B-spline of node k − 3, on the cell 0 ≤ t ≤ 1.
PIECES = np.array(
    [
        [
            math.comb(ORDER - 1, power)
            * sum(
                (-1) ** j * math.comb(ORDER, j) * (ORDER - 1 - k - j) ** (ORDER - 1 - power)
                for j in range(ORDER - k)
            )
            for k in range(ORDER)
        ]
        for power in range(ORDER)
    ]
) / math.factorial(ORDER - 1)

#: The extension is 0 this many nodes from the domain.
BAND = 32
# It fades like a normal distribution function about the middle of the band, with this deviation.
_FADE = 2.5
# Each block of nodes has a polynomial of this total degree, fitted this far around its centre.
_BLOCK = 8
_HALF_PATCH = 14
_DEGREE = 8
_RIDGE = 1e-15
# Beside rough values, or a sliver of the domain, polynomials grow wild. This many times the largest
# value is let through.
_LARGEST = 8.0

# The most nodes of the grid, which take about 0.2 s, and with this many operations to spend, 1 s.
_NODES = 448**2
_MOST_NODES = 1024**2
_AMPLE = 5e7
_FEWEST_NODES = 96**2
# Past the band, the box has room for a stripe of this deviation, which takes out the source's mean.
_MARGIN = BAND + 8
_STRIPE = 3.0
# The spline's misfit over the source's sixth differences, and the relative misfit that is enough.
_MISFIT = 1e-3
_ENOUGH = 1e-9


@dataclass(frozen=True, eq=False)
class Spline(Basis):
    """One function, Σ grid[i, j] B_i(y₀) B_j(y₁), or else the source for which that is a solution.

    Node (0, 0) is at `corner`.
    """

    grid: Floats
    corner: Floats
    spacing: float
    is_source: bool = False

    @property
    def size(self) -> int:
        return 1

    @property
    def cost(self) -> float:
        return 160 * MONOMIAL * len(self._products)

    def apply(self, lanes: Floats, form: Floats = NO_FORM) -> Floats:
        places = (lanes[:2] - self.corner[:, None]) / self.spacing
        out = np.zeros((1, lanes.shape[1]))
        for first, second in self._products:
            out += _spline_at(self.grid, first, second, places)
        if len(form):
            slopes = _differentiated(1, self.spacing)
            out *= form[0]
            out += form[1] * _spline_at(self.grid, slopes, PIECES, places)
            out += form[2] * _spline_at(self.grid, PIECES, slopes, places)
        return out

    def local_rounding(self, lanes: Floats) -> float:
        return self._rounding

    @cached_property
    def _rounding(self) -> float:
        """Its source is made of second differences, whose rounding does not all average out."""
        return ROUNDING * float(np.abs(self.grid).max() * (1 + 0.01 / self.spacing**2))

    @cached_property
    def _products(self) -> list[tuple[Floats, Floats]]:
        """The pieces along each axis of the tensor products that it is the sum of."""
        if not self.is_source:
            return [(PIECES, PIECES)]
        first, second = _applied_pieces(self.operator, self.spacing)
        scale = -self.operator.time_scale
        return [(scale * first, PIECES), (PIECES, scale * second)]


def _differentiated(order: int, spacing: float) -> Floats:
    """`PIECES` for a derivative of the B-splines."""
    return np.pad(polyder(PIECES, order), [(0, order), (0, 0)]) / spacing**order


@kernel
def _spline_at(grid: Floats, first: Floats, second: Floats, places: Floats) -> Floats:
    out = np.empty(places.shape[1])
    a = np.empty(ORDER)
    b = np.empty(ORDER)
    n_rows, n_columns = grid.shape
    flat = grid.reshape(-1)
    for point in range(len(out)):
        x = places[0, point]
        y = places[1, point]
        row = int(min(max(x, 3.0), n_rows - 5.0))
        column = int(min(max(y, 3.0), n_columns - 5.0))
        x = x - row
        y = y - column
        for k in range(ORDER):
            along = across = 0.0
            for power in range(ORDER - 1, -1, -1):
                along = along * x + first[power, k]
                across = across * y + second[power, k]
            a[k] = along
            b[k] = across
        total = 0.0
        start = np.uint64((row - 3) * n_columns + column - 3)
        for j in range(ORDER):
            partial = 0.0
            for i in range(ORDER):
                partial += a[i] * flat[start + np.uint64(i * n_columns + j)]
            total += b[j] * partial
        out[point] = total
    return out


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


def spline_solution(sampler: Sampler, operations: float) -> Spline | None:
    """A solution on the coarsest grid that resolves the source, or None if no node meets any."""
    most_nodes = _MOST_NODES if operations > _AMPLE else _NODES
    n_nodes = _FEWEST_NODES
    before = math.inf
    while True:
        grid = _sampled(sampler, n_nodes)
        now = grid.roughness()
        # A jump stays about as rough on any grid. So does a narrow peak at first, but far more so.
        is_stalled = before / 3 < now < 3
        if _MISFIT * now <= _ENOUGH or is_stalled or n_nodes >= most_nodes:
            return _solved(grid, sampler.operator) if np.isfinite(now) else None
        growth = 4.0 if now > 0.1 else max((_MISFIT * now / _ENOUGH) ** (1 / 3), 2.0)
        n_nodes = min(int(n_nodes * growth), most_nodes)
        before = now * (4 / growth) ** 0.25


def _applied_pieces(operator: FitOperator, spacing: float) -> list[Floats]:
    """Each axis's part of the operator, applied to the B-splines."""
    common = _differentiated(2, spacing) / 2 - operator.killing / 2 * PIECES
    return [common + speed * _differentiated(1, spacing) for speed in operator.drift]


def _sampled(sampler: Sampler, n_nodes: int) -> _Grid:
    from scipy.fft import next_fast_len

    widths = 2 * sampler.operator.extents
    spacing = max(math.sqrt(widths.prod() / n_nodes), 2 * _MARGIN * widths.max() / n_nodes)
    counts = np.ceil(widths / spacing).astype(int)
    corner = -spacing * (_MARGIN + (counts - 1) / 2)
    lanes = corner[:, None] + spacing * (_MARGIN + np.indices(counts.tolist()).reshape(2, -1))
    within = sampler.signed_distances(lanes.T) > 1e-3 * spacing
    shape = [next_fast_len(int(count) + 2 * _MARGIN, real=True) for count in counts]
    values = np.zeros(shape)
    is_inside = np.zeros(shape, bool)
    is_inside[_MARGIN : _MARGIN + counts[0], _MARGIN : _MARGIN + counts[1]] = within.reshape(counts)
    if within.any():
        values[is_inside] = sampler.problem.data.source(sampler.operator.to_points(lanes.T[within]))
    return _Grid(corner, spacing, values, is_inside)


def _solved(grid: _Grid, operator: FitOperator) -> Spline:
    from scipy import fft

    source = extended(grid.values, grid.is_inside) / operator.time_scale
    axis = int(np.argmax(source.shape))
    from_edge = np.abs(fft.fftfreq(source.shape[axis], 1 / source.shape[axis]))
    stripe = np.expand_dims(np.exp(-((from_edge / _STRIPE) ** 2) / 2), 1 - axis)
    source -= stripe * (source.mean() / stripe.mean())

    angles = fft.fftfreq(source.shape[0]), fft.rfftfreq(source.shape[1])
    waves = [np.exp(2j * np.pi * np.outer(each, np.arange(ORDER) - 3)) for each in angles]
    first, second = _applied_pieces(operator, grid.spacing)
    symbol = np.outer(waves[0] @ first[0], waves[1] @ PIECES[0])
    symbol += np.outer(waves[0] @ PIECES[0], waves[1] @ second[0])
    symbol[0, 0] = np.inf
    coefficients = fft.irfft2(fft.rfft2(source) / -symbol, source.shape)
    unused = _MARGIN - ORDER
    kept = np.array(coefficients[unused:-unused, unused:-unused])
    return Spline(operator, kept, grid.corner + unused * grid.spacing, grid.spacing)


def extended(values: Floats, is_inside: Booleans) -> Floats:
    """The values, which are 0 outside, continued by local polynomials and faded out."""
    from scipy import ndimage

    distances, nearest = ndimage.distance_transform_edt(~is_inside, return_indices=True)
    nodes = np.array(np.nonzero((distances > 0) & (distances <= BAND)))
    blocks = np.ravel_multi_index(nearest[:, nodes[0], nodes[1]] // _BLOCK, values.shape)
    blocks, owners = np.unique(blocks, return_inverse=True)
    centres = _BLOCK * np.array(np.unravel_index(blocks, values.shape)) + _BLOCK // 2
    polynomials, middles = _fitted(values, is_inside, centres)
    first, second = _powers((nodes - middles[:, owners]) / _HALF_PATCH)
    continued = sum(
        first[:, power] * np.einsum("nj,nj->n", polynomials[owners, power], second)
        for power in range(_DEGREE + 1)
    )
    whole = values.copy()
    largest = _LARGEST * np.abs(values).max()
    whole[nodes[0], nodes[1]] = np.clip(continued, -largest, largest)
    fade = ndimage.gaussian_filter((distances <= BAND / 2) * 1.0, _FADE, truncate=BAND / 2 / _FADE)
    return np.where(is_inside, values, whole * fade)


def _fitted(values: Floats, is_inside: Booleans, centres: Integers) -> tuple[Floats, Floats]:
    """Least-squares coefficients, of shape (m, k, k), about the middles of the nodes inside."""
    nodes = centres[:, :, None] + np.arange(-_HALF_PATCH, _HALF_PATCH + 1)
    patches = nodes[0][:, :, None], nodes[1][:, None]
    mask = is_inside[patches] * 1.0
    targets = values[patches]
    shares = np.array([mask.sum(axis=2), mask.sum(axis=1)]) / mask.sum(axis=(1, 2))[:, None]
    middles = (shares * nodes).sum(axis=2)
    first, second = _powers((nodes - middles[:, :, None]) / _HALF_PATCH, 2 * _DEGREE)
    moments = first.mT @ mask @ second
    i, j = np.nonzero(np.add.outer(*[np.arange(_DEGREE + 1)] * 2) <= _DEGREE)
    gram = moments[:, i[:, None] + i, j[:, None] + j]
    # Where the nodes cannot tell them apart, low degrees are preferred.
    gram += np.diag(_RIDGE * 3.0 ** (i + j - _DEGREE / 2)) * moments[:, :1, :1]
    first = first[..., : _DEGREE + 1]
    second = second[..., : _DEGREE + 1]
    polynomials = np.zeros((len(mask), _DEGREE + 1, _DEGREE + 1))
    inverse = np.linalg.inv(gram)
    for _ in range(3):
        residuals = mask * (targets - first @ polynomials @ second.mT)
        polynomials[:, i, j] += (inverse @ (first.mT @ residuals @ second)[:, i, j, None])[..., 0]
    return polynomials, middles


def _powers(places: Floats, degree: int = _DEGREE) -> Floats:
    return np.vander(places.ravel(), degree + 1, increasing=True).reshape(*places.shape, -1)
