"""The function v(z) = G₁(z₁) ⋯ G_m(z_m), where each Gₖ is a matrix of splines.

A *form* is an array of shape (m + 2, n), whose rows a₀, a and a_Δ stand for

    a₀ v + a·∇v + a_Δ Σ Mᵢⱼ ∂ᵢ∂ⱼv

at each of n lanes, for a symmetric *metric* M. One pass over the axes gives it. With V the product
of the matrices so far, W the form's terms in those axes, and Pⱼ = Σᵢ Mᵢⱼ ∂ᵢV for each later axis j,

    V ← V G,    W ← W G + V (aₖ G′ + a_Δ Mₖₖ G″) + 2 a_Δ Pₖ G′,    Pⱼ ← Pⱼ G + Mₖⱼ V G′.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from .._arguments import Floats, Integers
from .._kernels import inlined, kernel
from ._algebra import flipped, mapped, rounded

#: Of every spline. Collocation converges at this order if it is even.
DEGREE = 6
_ORDER = DEGREE + 1
_TILE = 64


@dataclass(frozen=True, eq=False)
class Axis:
    """The B-splines on these knots, of which the first and last are repeated DEGREE + 1 times."""

    knots: Floats

    @classmethod
    def on(cls, breaks: Floats, multiplicity: int = 1) -> Axis:
        inner = np.repeat(breaks[1:-1], multiplicity)
        return cls(np.concatenate([np.full(_ORDER, breaks[0]), inner, np.full(_ORDER, breaks[-1])]))

    @property
    def size(self) -> int:
        return len(self.knots) - _ORDER

    @cached_property
    def nodes(self) -> Floats:
        """Greville's points, at which interpolation is stable. They include both ends."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], DEGREE)
        return np.clip(windows.mean(axis=1), self.knots[0], self.knots[-1])

    def design(self, z: Floats, derivative: int = 0) -> Floats:
        """A derivative of each B-spline at each z, of shape (n, size)."""
        return self._splines(z, derivative)

    @cached_property
    def weights(self) -> Floats:
        """Of the nodes in a norm: the roots of their lengths, plus a little for the outer ones."""
        lengths = np.gradient(self.nodes)
        return np.sqrt(0.8 * lengths / lengths.sum() + 0.2 / self.size)

    @cached_property
    def to_norm(self) -> Floats:
        """From coefficients to weighted values at the nodes."""
        return self.weights[:, None] * self.design(self.nodes)

    @cached_property
    def from_norm(self) -> Floats:
        return np.linalg.inv(self.to_norm).astype(float)

    @cached_property
    def pieces(self) -> Floats:
        """[i, p, j] is the coefficient of (z − knots[i + DEGREE])ᵖ in B-spline i + j."""
        starts = self.knots[DEGREE : self.size]
        cells = np.arange(len(starts))[:, None]
        powers = [self.design(starts, p) / math.factorial(p) for p in range(_ORDER)]
        return np.stack([each[cells, cells + np.arange(_ORDER)] for each in powers], axis=1)

    @cached_property
    def _splines(self) -> BSpline:
        return BSpline(self.knots, np.eye(self.size), DEGREE)


class _Packed(NamedTuple):
    """A train in rectangular arrays. `cores[k, i]` is B-spline i's matrix, column by column."""

    starts: Floats
    pieces: Floats
    cores: Floats
    ranks: Integers


@dataclass(frozen=True, eq=False)
class Train:
    """`cores[k][:, i, :]` is the coefficient of `axes[k]`'s B-spline i."""

    axes: tuple[Axis, ...]
    cores: tuple[Floats, ...]

    @property
    def ranks(self) -> list[int]:
        return [1, *(core.shape[2] for core in self.cores)]

    @property
    def cost(self) -> float:
        """The operations of one value."""
        return sum(40.0 + 1.2 * core.shape[0] * core.shape[2] for core in self.cores)

    def __call__(self, lanes: Floats) -> Floats:
        """v at lanes of shape (m, n). A lane's result does not depend on the others."""
        return self.apply(lanes, np.empty((0, 0)), np.eye(len(lanes)))

    def apply(self, lanes: Floats, form: Floats, metric: Floats) -> Floats:
        """The form of v at each lane."""
        out = np.empty(lanes.shape[1])
        arrays = (np.require(each, np.float64, ["C", "W"]) for each in (lanes, form, metric))
        partners = ((metric != 0) | np.eye(len(metric), dtype=bool)).argmax(axis=0)
        _evaluate(*self._packed, *arrays, partners, out)
        return out

    def factor(self, k: int, z: Floats) -> Floats:
        """Gₖ at each z, along the first axis."""
        return np.tensordot(self.axes[k].design(z), self.cores[k], (1, 1))

    def with_first_fixed(self, z: float) -> Train:
        """The function of the other axes."""
        first = np.tensordot(self.factor(0, np.array([z]))[0], self.cores[1], 1)
        return Train(self.axes[1:], (first, *self.cores[2:]))

    def flipped(self) -> Train:
        """The function of the axes in the opposite order."""
        return Train(self.axes[::-1], tuple(flipped(self.cores)))

    def rounded(self, tolerance: float, most_rank: int | None = None) -> Train:
        """With lower ranks, to a tolerance that is relative to the root mean square."""
        values = mapped(self.cores, [axis.to_norm for axis in self.axes])
        values = rounded(values, tolerance, most_rank)
        return Train(self.axes, tuple(mapped(values, [axis.from_norm for axis in self.axes])))

    def within(self, tolerance: float, lanes: Floats) -> Train:
        """The train of about the lowest ranks that differs by at most this at these lanes.

        In many dimensions a small root mean square says little of the corners or the middle.
        """
        values = self(lanes)
        relative = tolerance / (float(np.abs(values).max()) or 1.0)
        for fraction in 3.0 ** -np.arange(10):
            simpler = self.rounded(fraction * relative)
            if np.abs(simpler(lanes) - values).max() <= tolerance:
                return simpler
        return self

    @cached_property
    def _packed(self) -> _Packed:
        m = len(self.axes)
        size = max(axis.size for axis in self.axes)
        starts = np.full((m, size - DEGREE), np.inf)
        pieces = np.zeros((m, size - DEGREE, _ORDER, _ORDER))
        cores = np.zeros((m, size, max(self.ranks) ** 2))
        for k, (axis, core) in enumerate(zip(self.axes, self.cores, strict=True)):
            starts[k, : axis.size - DEGREE] = axis.knots[DEGREE : axis.size]
            pieces[k, : axis.size - DEGREE] = axis.pieces
            flat = core.transpose(1, 2, 0).reshape(axis.size, -1)
            cores[k, : axis.size, : flat.shape[1]] = flat
        return _Packed(starts, pieces, cores, np.array(self.ranks, np.int64))


@dataclass(frozen=True, eq=False)
class TrainOfPoints:
    """A train in z = matrix @ x + shift, as a function of points x of shape (n, d)."""

    train: Train
    matrix: Floats
    shift: Floats

    def __call__(self, points: Floats) -> Floats:
        return self.train(self.lanes(points))

    def lanes(self, points: Floats) -> Floats:
        return self.matrix @ points.T + self.shift[:, None]


@kernel
def _evaluate(
    starts: Floats,
    pieces: Floats,
    cores: Floats,
    ranks: Integers,
    lanes: Floats,
    form: Floats,
    metric: Floats,
    partners: Integers,
    out: Floats,
) -> None:
    """A tile of lanes goes through one axis at a time, so that its core stays in cache."""
    m = len(lanes)
    is_mixed = len(form) > 0 and (partners < np.arange(m)).any()
    # The rows V, W and P₀, P₁, … of each lane, before and after an axis.
    states = np.zeros((2, _TILE, 2 + m, ranks.max()))
    splines = np.empty((3, _ORDER))
    matrices = np.empty((3, cores.shape[2]))
    for first in range(0, len(out), _TILE):
        count = min(_TILE, len(out) - first)
        states[0, :, :, 0] = 0.0
        states[0, :, 0, 0] = 1.0
        for k in range(m):
            for i in range(count):
                lane = first + i
                cell = _splines_at(starts, pieces, k, lanes[k, lane], len(form) > 0, splines)
                _combine(cores, k, cell, ranks[k] * ranks[k + 1], splines, matrices, 0)
                for b in range(ranks[k + 1]):
                    states[1 - k % 2, i, 0, b] = 0.0
                _add_product(states, ranks, k, i, 0, 0, 1.0, matrices, 0)
                if len(form):
                    _advance_form(
                        states, cores, ranks, k, i, cell, form, lane, metric, splines, matrices
                    )
                if is_mixed:
                    _combine(cores, k, cell, ranks[k] * ranks[k + 1], splines, matrices, 1)
                    _advance_mixed(states, ranks, k, i, form[-1, lane], metric, partners, matrices)
        for i in range(count):
            value = states[m % 2, i, 0, 0]
            if len(form):
                value = form[0, first + i] * value + states[m % 2, i, 1, 0]
            out[first + i] = value


@inlined
def _advance_form(
    states: Floats,
    cores: Floats,
    ranks: Integers,
    k: int,
    i: int,
    cell: int,
    form: Floats,
    lane: int,
    metric: Floats,
    splines: Floats,
    matrices: Floats,
) -> None:
    """W of lane i of the tile, but for the mixed derivatives."""
    m = len(metric)
    size = ranks[k] * ranks[k + 1]
    bending = form[m + 1, lane]
    for j in range(_ORDER):
        splines[2, j] = form[1 + k, lane] * splines[1, j] + bending * metric[k, k] * splines[2, j]
    _combine(cores, k, cell, size, splines, matrices, 2)
    for b in range(ranks[k + 1]):
        states[1 - k % 2, i, 1, b] = 0.0
    _add_product(states, ranks, k, i, 1, 1, 1.0, matrices, 0)
    _add_product(states, ranks, k, i, 0, 1, 1.0, matrices, 2)


@inlined
def _advance_mixed(
    states: Floats,
    ranks: Integers,
    k: int,
    i: int,
    bending: float,
    metric: Floats,
    partners: Integers,
    matrices: Floats,
) -> None:
    """The terms of the mixed derivatives. Pⱼ is 0 until the axis `partners[j]`."""
    m = len(metric)
    if partners[k] < k:
        _add_product(states, ranks, k, i, 2 + k, 1, 2 * bending, matrices, 1)
    for j in range(k + 1, m):
        if partners[j] <= k:
            for b in range(ranks[k + 1]):
                states[1 - k % 2, i, 2 + j, b] = 0.0
            _add_product(states, ranks, k, i, 0, 2 + j, metric[k, j], matrices, 1)
        if partners[j] < k:
            _add_product(states, ranks, k, i, 2 + j, 2 + j, 1.0, matrices, 0)


@inlined
def _splines_at(
    starts: Floats, pieces: Floats, k: int, z: float, differentiate: bool, out: Floats
) -> int:
    """The first of the B-splines that are not 0 at z. It writes them, and two derivatives."""
    cell = 0
    for j in range(1, starts.shape[1]):
        cell += starts[k, j] <= z
    offset = z - starts[k, cell]
    for j in range(_ORDER):
        value = 0.0
        slope = 0.0
        bend = 0.0
        for power in range(DEGREE, -1, -1):
            if differentiate:
                bend = bend * offset + 2 * slope
                slope = slope * offset + value
            value = value * offset + pieces[k, cell, power, j]
        out[0, j] = value
        out[1, j] = slope
        out[2, j] = bend
    return cell


@inlined
def _combine(
    cores: Floats, k: int, cell: int, size: int, splines: Floats, out: Floats, row: int
) -> None:
    """The matrix whose B-splines have the values `splines[row]`."""
    for e in range(size):
        total = 0.0
        for j in range(_ORDER):
            total += splines[row, j] * cores[k, cell + j, e]
        out[row, e] = total


@inlined
def _add_product(
    states: Floats,
    ranks: Integers,
    k: int,
    i: int,
    source: int,
    target: int,
    factor: float,
    matrices: Floats,
    which: int,
) -> None:
    """Add factor × (a row before axis k) @ (a matrix) to a row after it."""
    rank = ranks[k]
    for b in range(ranks[k + 1]):
        total = 0.0
        for a in range(rank):
            total += states[k % 2, i, source, a] * matrices[which, np.uint64(b * rank + a)]
        states[1 - k % 2, i, target, b] += factor * total
