"""Evaluates a sparse network in one kernel, a few points at a time, so it stays in cache."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import inlined, kernel, use_widest_vectors

# Points side by side. Fewer leave the vector units idle, and more spill wide layers from cache.
_LANES = 32


class PackedLayers:
    """The rows of all the layers as one CSR matrix, each padded to an even number of entries.

    The padding reads a unit beyond the widest layer's, which stays 0.
    """

    def __init__(self, weights: Sequence[Any], biases: Sequence[Floats]) -> None:
        self._width = max(max(weight.shape) for weight in weights)
        self._n_outputs = len(biases[-1])
        lengths = np.concatenate([np.diff(weight.indptr) for weight in weights])
        padding = np.where(lengths, lengths % 2, 2)
        places = np.cumsum(lengths).repeat(padding)
        columns = np.concatenate([weight.indices for weight in weights])
        self._arrays = (
            np.cumsum([0, *map(len, biases)]),
            np.append(0, np.cumsum(lengths + padding)).astype(np.uint64),
            np.insert(columns, places, self._width).astype(np.uint32),
            np.insert(np.concatenate([weight.data for weight in weights]), places, 0.0),
            np.concatenate(biases),
        )

    def __call__(self, points: Floats) -> Floats:
        out = np.empty((len(points), self._n_outputs))
        inputs = np.require(points, np.float64, ["C", "W"])
        _evaluate(*self._arrays, inputs, *_aligned_zeros(2, (self._width + 1) * _LANES), out)
        return out


def _aligned_zeros(n_rows: int, n_columns: int) -> Floats:
    """From the start of a cache line of 64 bytes, so that no vector straddles two."""
    zeros = np.zeros(n_rows * n_columns + 8)
    skipped = -zeros.ctypes.data % 64 // 8
    return zeros[skipped:][: n_rows * n_columns].reshape(n_rows, n_columns)


@kernel
def _evaluate(
    layer_starts: Integers,
    row_starts: Integers,
    columns: Integers,
    entries: Floats,
    biases: Floats,
    points: Floats,
    first_buffer: Floats,
    second_buffer: Floats,
    out: Floats,
) -> None:
    """A buffer has the `_LANES` values of each unit in turn."""
    use_widest_vectors()
    depth = len(layer_starts) - 1
    for first in range(0, len(points), _LANES):
        count = min(_LANES, len(points) - first)
        inputs = first_buffer
        outputs = second_buffer
        for lane in range(count):
            for axis in range(points.shape[1]):
                inputs[axis * _LANES + lane] = points[first + lane, axis]
        for layer in range(depth):
            floor = 0.0 if layer < depth - 1 else -np.inf
            start = layer_starts[layer]
            own_biases = biases[start : layer_starts[layer + 1]]
            _layer(row_starts[start:], columns, entries, own_biases, floor, inputs, outputs)
            inputs, outputs = outputs, inputs
        for lane in range(count):
            for unit in range(out.shape[1]):
                out[first + lane, unit] = inputs[unit * _LANES + lane]


@inlined
def _layer(
    row_starts: Integers,
    columns: Integers,
    entries: Floats,
    biases: Floats,
    floor: float,
    inputs: Floats,
    outputs: Floats,
) -> None:
    """Each pass over the lanes adds two entries of a row, as most rows have just so many.

    Indices are unsigned, which spares Numba's test for negative ones and lets the loops vectorise.
    """
    lanes = np.uint64(_LANES)
    one = np.uint64(1)
    two = np.uint64(2)
    for unit in range(np.uint64(len(biases))):
        start = row_starts[unit]
        stop = row_starts[unit + one]
        own = unit * lanes
        bias = biases[unit]
        for k in range(start, stop, two):
            least = floor if k + two == stop else -np.inf
            a = entries[k]
            b = entries[k + one]
            i = columns[k] * lanes
            j = columns[k + one] * lanes
            if k == start:
                for n in range(lanes):
                    outputs[own + n] = max(bias + a * inputs[i + n] + b * inputs[j + n], least)
            else:
                for n in range(lanes):
                    total = outputs[own + n] + a * inputs[i + n] + b * inputs[j + n]
                    outputs[own + n] = max(total, least)
