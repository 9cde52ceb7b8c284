"""Lays networks out side by side at any depth, so that several branches can share one trunk.

Composing finished networks would copy the walk for each branch that reads it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arguments import Floats
from ..networks import ReluNetwork, as_sparse, from_rows, stacked_rows


@dataclass(frozen=True)
class Signal:
    """Affine functions of one layer's units: row j × copies + i is component j of copy i."""

    layer: int
    matrix: Any
    bias: Floats
    copies: int
    is_nonnegative: bool = False

    def select(self, components: Any) -> Signal:
        rows = (self.copies * np.asarray(components)[:, None] + np.arange(self.copies)).ravel()
        return replace(self, matrix=self.matrix[rows], bias=self.bias[rows])

    def times(self, factors: Floats) -> Signal:
        """A one-component signal times each copy's own vector; `factors` has shape (copies, k)."""
        spread = self.select(np.zeros(factors.shape[1], int))
        scales = factors.T.ravel()
        spread.matrix.data *= np.repeat(scales, np.diff(spread.matrix.indptr))
        return replace(spread, bias=spread.bias * scales)

    def mean(self) -> Signal:
        """The mean over the copies of a one-component signal."""
        average = sparse.csr_array(np.full((1, self.copies), 1 / self.copies))
        return Signal(self.layer, average @ self.matrix, average @ self.bias, 1)


class _Block(NamedTuple):
    """Some units of a layer, which read the layer before from column `offset` on."""

    matrix: Any
    bias: Floats
    offset: int


class Circuit:
    """A network under construction. Layer 0 is the input."""

    def __init__(self, n_inputs: int) -> None:
        self.layer_sizes = [n_inputs]
        self.n_weights = 0
        self._blocks: list[list[_Block]] = []
        self._replicas: dict[tuple[ReluNetwork, int], list[tuple[Any, Floats]]] = {}
        self._identities: dict[tuple[int, bool], tuple[Any, Floats]] = {}

    def input(self, copies: int) -> Signal:
        matrix = sparse.kron(sparse.eye_array(self.layer_sizes[0]), np.ones((copies, 1)), "csr")
        return Signal(0, matrix, np.zeros(matrix.shape[0]), copies)

    def constant(self, value: float, like: Signal) -> Signal:
        """A one-component constant at the layer of another signal."""
        matrix = sparse.csr_array((like.copies, 1))
        return Signal(like.layer, matrix, np.full(like.copies, value), like.copies)

    def apply(self, network: ReluNetwork, signal: Signal, is_nonnegative: bool = False) -> Signal:
        """Run each copy of the signal through the network."""
        (first, shift), *later = self._replicated(network, signal.copies)
        merged = replace(signal, matrix=first @ signal.matrix, bias=first @ signal.bias + shift)
        return replace(self._chain(merged, later), is_nonnegative=is_nonnegative)

    def add(self, first: Signal | None, second: Signal) -> Signal:
        """The sum, at the deeper of the two layers. None stands for zero."""
        if first is None:
            return second
        a, b = self._levelled(first, second)
        is_nonnegative = a.is_nonnegative and b.is_nonnegative
        return Signal(a.layer, a.matrix + b.matrix, a.bias + b.bias, a.copies, is_nonnegative)

    def join(self, *signals: Signal) -> Signal:
        """All the components in turn, at the deepest of the layers."""
        if len(signals) == 1:
            return signals[0]
        level = self._levelled(*signals)
        matrix = sparse.vstack([signal.matrix for signal in level], format="csr")
        bias = np.concatenate([signal.bias for signal in level])
        return Signal(level[0].layer, matrix, bias, level[0].copies)

    def finish(self, output: Signal) -> None:
        """Add the output layer."""
        output = self.carry(output, len(self.layer_sizes) - 1)
        self._place(output.layer + 1, _Block(output.matrix, output.bias, 0))

    def assemble(self) -> ReluNetwork:
        """The finished network. The circuit gives its blocks up as it goes, to save memory."""
        weights = []
        biases = []
        for n_columns, blocks in zip(self.layer_sizes, self._blocks, strict=False):
            matrices = [b.matrix for b in blocks]
            offsets = [b.offset for b in blocks]
            weights.append(stacked_rows(matrices, offsets, n_columns))
            biases.append(np.concatenate([block.bias for block in blocks]))
            biases[-1].flags.writeable = False  # The network then keeps it without a copy.
            blocks.clear()
        return ReluNetwork(weights, biases)

    def _levelled(self, *signals: Signal) -> list[Signal]:
        layer = max(signal.layer for signal in signals)
        carried = [self.carry(signal, layer) for signal in signals]
        return [replace(s, matrix=self._at_full_width(s.matrix, layer, 0)) for s in carried]

    def carry(self, signal: Signal, layer: int) -> Signal:
        """The same values at a deeper layer, in one unit each if they are known to be ≥ 0."""
        if layer == signal.layer:
            return signal
        if not signal.matrix.nnz:
            return replace(signal, layer=layer, matrix=sparse.csr_array((len(signal.bias), 1)))
        last = self._identity(len(signal.bias), is_split=not signal.is_nonnegative)
        if not signal.is_nonnegative:
            both = stacked_rows([signal.matrix, -signal.matrix], [0, 0], signal.matrix.shape[1])
            signal = replace(signal, matrix=both, bias=np.concatenate([signal.bias, -signal.bias]))
        keep = self._identity(len(signal.bias))
        return self._chain(signal, [*[keep] * (layer - signal.layer - 1), last])

    def _chain(self, signal: Signal, layers: list[tuple[Any, Floats]]) -> Signal:
        """Turn the signal into units and pass them through these layers."""
        layer = signal.layer
        block = _Block(signal.matrix, signal.bias, 0)
        for matrix, bias in layers:
            layer += 1
            block = _Block(matrix, bias, self._place(layer, block))
        matrix = self._at_full_width(block.matrix, layer, block.offset)
        return replace(signal, layer=layer, matrix=matrix, bias=block.bias)

    def _place(self, layer: int, block: _Block) -> int:
        """Add units to a layer, and return the index of the first."""
        if layer == len(self.layer_sizes):
            self.layer_sizes.append(0)
            self._blocks.append([])
        self._blocks[layer - 1].append(block)
        self.n_weights += int(block.matrix.nnz)
        self.layer_sizes[layer] += len(block.bias)
        return self.layer_sizes[layer] - len(block.bias)

    def _at_full_width(self, matrix: Any, layer: int, offset: int) -> Any:
        if matrix.shape[1] == self.layer_sizes[layer]:
            return matrix
        arrays = matrix.data, matrix.indices + offset, matrix.indptr
        return sparse.csr_array(arrays, shape=(matrix.shape[0], self.layer_sizes[layer]))

    def _identity(self, size: int, is_split: bool = False) -> tuple[Any, Floats]:
        """The layer that reads values from their units, or from their two signs' units."""
        if (size, is_split) not in self._identities:
            eye = sparse.eye_array(size, format="csr")
            matrix = sparse.hstack([eye, -eye], format="csr") if is_split else eye
            self._identities[size, is_split] = matrix, np.zeros(size)
        return self._identities[size, is_split]

    def _replicated(self, network: ReluNetwork, copies: int) -> list[tuple[Any, Floats]]:
        if (network, copies) not in self._replicas:
            self._replicas[network, copies] = [
                (_for_each_copy(as_sparse(weight), copies), np.repeat(bias, copies))
                for weight, bias in zip(network.weights, network.biases, strict=True)
            ]
        return self._replicas[network, copies]


def _for_each_copy(matrix: Any, copies: int) -> Any:
    """The Kronecker product of a CSR matrix with an identity."""
    if copies == 1:
        return matrix
    lengths = np.repeat(np.diff(matrix.indptr), copies)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    within_row = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    entries = matrix.indptr[rows // copies] + within_row
    columns = matrix.indices[entries] * copies + rows % copies
    return from_rows(matrix.data[entries], columns, lengths, matrix.shape[1] * copies)
