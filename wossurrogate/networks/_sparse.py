"""Evaluates a small sparse network in one kernel, a few points at a time, so it stays in cache."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel

# Points side by side. Fewer leave the vector units idle, and more spill wide layers from cache.
_LANES = 32


class PackedLayers:
    """The rows of all the layers as one CSR matrix."""

    def __init__(self, weights: Sequence[Any], biases: Sequence[Floats]) -> None:
        lengths = np.concatenate([np.diff(weight.indptr) for weight in weights])
        self._arrays = (
            np.cumsum([0, *map(len, biases)], dtype=np.uint64),
            np.append(0, np.cumsum(lengths)).astype(np.uint64),
            np.concatenate([weight.indices for weight in weights]).astype(np.uint32),
            np.concatenate([weight.data for weight in weights]),
            np.concatenate(biases),
        )
        self._width = max(max(w.shape) for w in weights)
        self._n_outputs = len(biases[-1])

    def __call__(self, points: Floats) -> Floats:
        out = np.empty((len(points), self._n_outputs))
        inputs = np.require(points, np.float64, ["C", "W"])
        _evaluate(*self._arrays, inputs, np.zeros((2, self._width, _LANES)), out)
        return out


@kernel
def _evaluate(
    layer_starts: Integers,
    row_starts: Integers,
    columns: Integers,
    entries: Floats,
    biases: Floats,
    points: Floats,
    buffers: Floats,
    out: Floats,
) -> None:
    n_lanes = buffers.shape[2]
    depth = len(layer_starts) - 1
    for first in range(0, len(points), n_lanes):
        count = min(n_lanes, len(points) - first)
        for lane in range(count):
            for axis in range(points.shape[1]):
                buffers[0, axis, lane] = points[first + lane, axis]
        for layer in range(depth):
            inputs = buffers[layer % 2]
            outputs = buffers[1 - layer % 2]
            floor = 0.0 if layer < depth - 1 else -np.inf
            for row in range(layer_starts[layer], layer_starts[layer + 1]):
                unit = row - layer_starts[layer]
                bias = biases[row]
                start = row_starts[row]
                stop = row_starts[row + np.uint64(1)]
                if stop - start == 1:  # Most units are the kinks of one input.
                    entry = entries[start]
                    column = columns[start]
                    for lane in range(n_lanes):
                        outputs[unit, lane] = max(bias + entry * inputs[column, lane], floor)
                    continue
                for lane in range(n_lanes):
                    outputs[unit, lane] = bias
                for k in range(start, stop):
                    entry = entries[k]
                    column = columns[k]
                    for lane in range(n_lanes):
                        outputs[unit, lane] += entry * inputs[column, lane]
                for lane in range(n_lanes):
                    outputs[unit, lane] = max(outputs[unit, lane], floor)
        for lane in range(count):
            for unit in range(out.shape[1]):
                out[first + lane, unit] = buffers[depth % 2, unit, lane]
