"""A network as a float64 ONNX graph, of standard operators only.

ONNX has no sparse product. So a sparse layer's rows are grouped by their number of entries, and
each group gathers its inputs, multiplies and sums. Activations have one column for each point.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments import Floats
from .._optional import import_extra
from ._network import is_sparse

# The versions of ONNX 1.12, which runtimes have read since 2022.
_OPSET = 17
_IR_VERSION = 8
# A sparse layer with more than this fraction of its entries is written as a dense one.
_DENSE_FRACTION = 0.25


def serialised(weights: Sequence[Any], biases: Sequence[Floats]) -> bytes:
    """The model from "X", of shape (n, d), to "u", of shape (n, m)."""
    graph = _Graph()
    values = graph.add("Transpose", "X")
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        if layer:
            values = graph.add("Relu", values)
        values = graph.add("Add", _product(graph, weight, values), bias[:, None])
    graph.add("Transpose", values, output="u")
    return graph.serialised(int(weights[0].shape[1]), len(biases[-1]))


def _product(graph: _Graph, weight: Any, values: str) -> str:
    if not is_sparse(weight):
        return graph.add("MatMul", weight, values)
    if not weight.nnz or weight.nnz > _DENSE_FRACTION * weight.shape[0] * weight.shape[1]:
        return graph.add("MatMul", weight.toarray(), values)
    lengths = np.diff(weight.indptr)
    padded = 2 ** np.ceil(np.log2(lengths.clip(1))).astype(int)
    sums = []
    for length in np.unique(padded):
        rows = np.flatnonzero(padded == length)
        is_entry = np.arange(length) < lengths[rows, None]
        places = (weight.indptr[rows, None] + np.arange(length)) * is_entry
        inputs = graph.add("Gather", values, weight.indices[places].astype(np.int64))
        terms = graph.add("Mul", inputs, (weight.data[places] * is_entry)[:, :, None])
        sums.append(graph.add("ReduceSum", terms, np.array([1], np.int64), keepdims=0))
    places = np.argsort(np.argsort(padded, kind="stable")).astype(np.int64)
    return graph.add("Gather", graph.add("Concat", *sums, axis=0), places)


class _Graph:
    def __init__(self) -> None:
        self._onnx = import_extra("onnx", "onnx", "to_onnx")
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def add(
        self, operator: str, *inputs: str | np.ndarray, output: str = "", **options: int
    ) -> str:
        """Apply an operator to named values and to arrays. Returns the name of its result."""
        names = [one if isinstance(one, str) else self._constant(one) for one in inputs]
        output = output or f"{operator}_{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, names, [output], **options))
        return output

    def serialised(self, n_inputs: int, n_outputs: int) -> bytes:
        helper = self._onnx.helper
        double = self._onnx.TensorProto.DOUBLE
        inputs = [helper.make_tensor_value_info("X", double, ["n", n_inputs])]
        outputs = [helper.make_tensor_value_info("u", double, ["n", n_outputs])]
        model = helper.make_model(
            helper.make_graph(self._nodes, "ReluNetwork", inputs, outputs, self._constants),
            producer_name="wossurrogate",
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
        )
        return bytes(model.SerializeToString())

    def _constant(self, array: np.ndarray) -> str:
        name = f"constant_{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name
