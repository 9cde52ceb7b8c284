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


@dataclass(frozen=True)
class SplineTuning:
    #: The extension is 0 this many nodes from the domain.
    band: int = 32
    #: It fades like a normal distribution function about the band's middle, with this deviation.
    fade: float = 2.5
    #: Each block of nodes has a polynomial of this total degree, fitted this far round its centre.
    block: int = 8
    degree: int = 8
    half_patch: int = 14
    ridge: float = 1e-15
    #: Beside rough values or a sliver polynomials grow wild, and are cut at this times the largest.
    largest: float = 8.0
    #: Past the band, the margin has room for a stripe of this deviation, which takes out the mean.
    margin: int = 40
    stripe: float = 3.0
    #: The most nodes take about 0.2 s or, with `ample` operations to spend, 1 s.
    fewest_nodes: int = 96**2
    most_nodes: tuple[int, int] = (448**2, 1024**2)
    ample: float = 5e7
    #: The relative sixth differences that are enough: the misfit is a thousandth of them.
    enough: float = 1e-6


TUNING = SplineTuning()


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
    most_nodes = TUNING.most_nodes[1 if operations > TUNING.ample else 0]
    n_nodes = TUNING.fewest_nodes
    before = math.inf
    while True:
        grid = _sampled(sampler, n_nodes)
        now = grid.roughness()
        # A jump stays about as rough on any grid. So does a narrow peak at first, but far more so.
        is_stalled = before / 3 < now < 3
        if now <= TUNING.enough or is_stalled or n_nodes >= most_nodes:
            return _solved(grid, sampler.operator) if np.isfinite(now) else None
        growth = 4.0 if now > 0.1 else max((now / TUNING.enough) ** (1 / 3), 2.0)
        n_nodes = min(int(n_nodes * growth), most_nodes)
        before = now * (4 / growth) ** 0.25


def _applied_pieces(operator: FitOperator, spacing: float) -> list[Floats]:
    """Each axis's part of the operator, applied to the B-splines."""
    common = _differentiated(2, spacing) / 2 - operator.killing / 2 * PIECES
    return [common + speed * _differentiated(1, spacing) for speed in operator.drift]


def _sampled(sampler: Sampler, n_nodes: int) -> _Grid:
    from scipy.fft import next_fast_len

    margin = TUNING.margin
    widths = 2 * sampler.operator.extents
    spacing = max(math.sqrt(widths.prod() / n_nodes), 2 * margin * widths.max() / n_nodes)
    counts = np.ceil(widths / spacing).astype(int)
    corner = -spacing * (margin + (counts - 1) / 2)
    lanes = corner[:, None] + spacing * (margin + np.indices(counts.tolist()).reshape(2, -1))
    within = sampler.signed_distances(lanes.T) > 1e-3 * spacing
    shape = [next_fast_len(int(count) + 2 * margin, real=True) for count in counts]
    values = np.zeros(shape)
    is_inside = np.zeros(shape, bool)
    is_inside[margin : margin + counts[0], margin : margin + counts[1]] = within.reshape(counts)
    if within.any():
        values[is_inside] = sampler.problem.data.source(sampler.operator.to_points(lanes.T[within]))
    return _Grid(corner, spacing, values, is_inside)


def _solved(grid: _Grid, operator: FitOperator) -> Spline:
    from scipy import fft

    source = extended(grid.values, grid.is_inside) / operator.time_scale
    axis = int(np.argmax(source.shape))
    from_edge = np.abs(fft.fftfreq(source.shape[axis], 1 / source.shape[axis]))
    stripe = np.expand_dims(np.exp(-((from_edge / TUNING.stripe) ** 2) / 2), 1 - axis)
    source -= stripe * (source.mean() / stripe.mean())

    angles = fft.fftfreq(source.shape[0]), fft.rfftfreq(source.shape[1])
    waves = [np.exp(2j * np.pi * np.outer(each, np.arange(ORDER) - 3)) for each in angles]
    first, second = _applied_pieces(operator, grid.spacing)
    symbol = np.outer(waves[0] @ first[0], waves[1] @ PIECES[0])
    symbol += np.outer(waves[0] @ PIECES[0], waves[1] @ second[0])
    symbol[0, 0] = np.inf
    coefficients = fft.irfft2(fft.rfft2(source) / -symbol, source.shape)
    unused = TUNING.margin - ORDER
    kept = np.array(coefficients[unused:-unused, unused:-unused])
    return Spline(operator, kept, grid.corner + unused * grid.spacing, grid.spacing)


def extended(values: Floats, is_inside: Booleans) -> Floats:
    """The values, which are 0 outside, continued by local polynomials and faded out."""
    from scipy import ndimage

    block = TUNING.block
    band = TUNING.band
    distances, nearest = ndimage.distance_transform_edt(~is_inside, return_indices=True)
    nodes = np.array(np.nonzero((distances > 0) & (distances <= band)))
    blocks = np.ravel_multi_index(nearest[:, nodes[0], nodes[1]] // block, values.shape)
    blocks, owners = np.unique(blocks, return_inverse=True)
    centres = block * np.array(np.unravel_index(blocks, values.shape)) + block // 2
    polynomials, middles = _fitted(values, is_inside, centres)
    first, second = _powers((nodes - middles[:, owners]) / TUNING.half_patch, TUNING.degree)
    continued = sum(
        first[:, power] * np.einsum("nj,nj->n", polynomials[owners, power], second)
        for power in range(TUNING.degree + 1)
    )
    whole = values.copy()
    largest = TUNING.largest * np.abs(values).max()
    whole[nodes[0], nodes[1]] = np.clip(continued, -largest, largest)
    fade = ndimage.gaussian_filter(
        (distances <= band / 2) * 1.0, TUNING.fade, truncate=band / 2 / TUNING.fade
    )
    return np.where(is_inside, values, whole * fade)


def _fitted(values: Floats, is_inside: Booleans, centres: Integers) -> tuple[Floats, Floats]:
    """Least-squares coefficients, of shape (m, k, k), about the middles of the nodes inside."""
    degree = TUNING.degree
    nodes = centres[:, :, None] + np.arange(-TUNING.half_patch, TUNING.half_patch + 1)
    patches = nodes[0][:, :, None], nodes[1][:, None]
    mask = is_inside[patches] * 1.0
    targets = values[patches]
    shares = np.array([mask.sum(axis=2), mask.sum(axis=1)]) / mask.sum(axis=(1, 2))[:, None]
    middles = (shares * nodes).sum(axis=2)
    first, second = _powers((nodes - middles[:, :, None]) / TUNING.half_patch, 2 * degree)
    moments = first.mT @ mask @ second
    i, j = np.nonzero(np.add.outer(*[np.arange(degree + 1)] * 2) <= degree)
    gram = moments[:, i[:, None] + i, j[:, None] + j]
    # Where the nodes cannot tell them apart, low degrees are preferred.
    gram += np.diag(TUNING.ridge * 3.0 ** (i + j - degree / 2)) * moments[:, :1, :1]
    first = first[..., : degree + 1]
    second = second[..., : degree + 1]
    polynomials = np.zeros((len(mask), degree + 1, degree + 1))
    inverse = np.linalg.inv(gram)
    for _ in range(3):
        residuals = mask * (targets - first @ polynomials @ second.mT)
        polynomials[:, i, j] += (inverse @ (first.mT @ residuals @ second)[:, i, j, None])[..., 0]
    return polynomials, middles


def _powers(places: Floats, degree: int) -> Floats:
    return np.vander(places.ravel(), degree + 1, increasing=True).reshape(*places.shape, -1)
