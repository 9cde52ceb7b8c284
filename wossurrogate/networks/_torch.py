"""A network's layers as torch modules. Importing this module imports torch."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from .._arguments import Floats
from ._network import is_sparse


class SparseLinear(torch.nn.Module):
    """An affine layer whose weight is a sparse tensor."""

    def __init__(self, weight: Any, bias: Floats) -> None:
        super().__init__()
        entries = weight.tocoo()
        indices = torch.tensor(np.stack([entries.row, entries.col]), dtype=torch.int64)
        values = torch.tensor(entries.data)
        # SciPy's indices are sound. Some versions of torch warn unless told so in just this way.
        with torch.sparse.check_sparse_tensor_invariants(False):
            matrix = torch.sparse_coo_tensor(indices, values, weight.shape).coalesce()
            self.weight = torch.nn.Parameter(matrix)
        self.bias = torch.nn.Parameter(torch.tensor(bias))

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        columns = inputs.reshape(-1, inputs.shape[-1]).T
        outputs = torch.sparse.mm(self.weight, columns).T + self.bias
        shape = list(inputs.shape)
        shape[-1] = self.bias.shape[0]
        return outputs.reshape(shape)

    def __deepcopy__(self, memo: dict[int, Any]) -> SparseLinear:
        """torch cannot copy a sparse parameter, so that is done first."""
        weight = self.weight
        memo.setdefault(
            id(weight), torch.nn.Parameter(weight.detach().clone(), weight.requires_grad)
        )
        other = memo[id(self)] = object.__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other


def to_sequential(weights: Sequence[Any], biases: Sequence[Floats]) -> torch.nn.Sequential:
    modules: list[torch.nn.Module] = []
    for weight, bias in zip(weights, biases, strict=True):
        layer = SparseLinear(weight, bias) if is_sparse(weight) else _dense_layer(weight, bias)
        modules += [layer, torch.nn.ReLU()]
    return torch.nn.Sequential(*modules[:-1])


def _dense_layer(weight: Floats, bias: Floats) -> torch.nn.Linear:
    # On the meta device nothing is initialised, so torch's global generator does not advance.
    layer = torch.nn.Linear(weight.shape[1], weight.shape[0], device="meta")
    layer.weight = torch.nn.Parameter(torch.tensor(weight))
    layer.bias = torch.nn.Parameter(torch.tensor(bias))
    return layer
