"""The network while it is trained: float32 torch tensors, with the backward pass written out.

On networks this small, autograd's bookkeeping and fresh buffers would cost more than the sums.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import torch

from .._arguments import Floats
from ._scaling import has_linear_term
from ._soap import matrices

_relu_backward = torch.ops.aten.threshold_backward.grad_input


class Model:
    """ReLU layers, plus a linear term where there is room. Biases are each matrix's last column.

    Parameters
    ----------
    table : tensor of shape (n, d + 2)
        Rows as `Scaling.table` makes them. The first layer's kinks start among them.
    directions : ndarray of shape (k, d)
        Unit rows along which half of the first layer starts, if there are any.
    """

    def __init__(
        self,
        hidden_sizes: tuple[int, ...],
        table: torch.Tensor,
        batch_size: int,
        directions: Floats,
        rng: np.random.Generator,
    ) -> None:
        dim = table.shape[1] - 2
        self._has_linear_term = has_linear_term(hidden_sizes)
        widths = [size - 2 * self._has_linear_term for size in hidden_sizes]
        sample = table[rng.integers(len(table), size=4096), :dim].cpu().numpy()
        start = [_first_layer(widths[0], sample, directions, rng)]
        for n_inputs, n_outputs in pairwise(widths):
            weight = rng.normal(scale=n_inputs**-0.5, size=(n_outputs, n_inputs))
            start.append(np.pad(weight, ((0, 0), (0, 1))))
        start.append(np.zeros((1, widths[-1] + 1)))
        if self._has_linear_term:
            start.append(np.zeros((1, dim + 1)))

        self.shapes = [(len(matrix), matrix.shape[1]) for matrix in start]
        self.weights = table.new_tensor(np.concatenate([matrix.ravel() for matrix in start]))
        self.gradient = torch.zeros_like(self.weights)
        self._layers = matrices(self.weights, self.shapes)
        self._gradients = matrices(self.gradient, self.shapes)
        self._activations = [table.new_ones(width + 1, batch_size) for width in widths]
        self._adjoints = [table.new_empty(width, batch_size) for width in widths]

    def backpropagate(self, batch: torch.Tensor) -> torch.Tensor:
        """Set `gradient` to that of half the mean squared error, and return the errors."""
        inputs = [batch[:, :-1].T, *self._activations]
        errors = self._forward(self._layers, inputs) - batch[:, -1]
        adjoint = errors / len(batch)
        if self._has_linear_term:
            torch.mm(adjoint, inputs[0].T, out=self._gradients[-1])
        for k in range(len(inputs) - 1, 0, -1):
            torch.mm(adjoint, inputs[k].T, out=self._gradients[k])
            adjoint = torch.mm(self._layers[k][:, :-1].T, adjoint, out=self._adjoints[k - 1])
            _relu_backward(adjoint, inputs[k][:-1], 0.0, grad_input=adjoint)
        torch.mm(adjoint, inputs[0].T, out=self._gradients[0])
        return errors[0]

    def errors(self, weights: torch.Tensor, table: torch.Tensor) -> Floats:
        """Prediction less value at each row, for the network with these flat weights."""
        layers = matrices(weights, self.shapes)
        errors = []
        for rows in table.split(self._activations[0].shape[1]):
            inputs = [rows[:, :-1].T, *self._activations]
            if len(rows) < inputs[1].shape[1]:
                inputs[1:] = [rows.new_ones(len(full), len(rows)) for full in self._activations]
            errors.append(self._forward(layers, inputs)[0] - rows[:, -1])
        return torch.cat(errors).cpu().numpy().astype(np.float64)

    def arrays(self, weights: torch.Tensor) -> tuple[list[Floats], Floats | None]:
        """The layers and the linear term that these flat weights hold."""
        layers = [layer.numpy() for layer in matrices(weights.cpu().double(), self.shapes)]
        return (layers[:-1], layers[-1][0]) if self._has_linear_term else (layers, None)

    def _forward(self, layers: list[torch.Tensor], inputs: list[torch.Tensor]) -> torch.Tensor:
        for k in range(len(inputs) - 1):
            torch.mm(layers[k], inputs[k], out=inputs[k + 1][:-1]).relu_()
        output = layers[len(inputs) - 1] @ inputs[-1]
        return output.addmm_(layers[-1], inputs[0]) if self._has_linear_term else output


def _first_layer(
    width: int, sample: Floats, directions: Floats, rng: np.random.Generator
) -> Floats:
    """Units that each read one direction or one axis, with kinks at its evenly spaced quantiles.

    Training then starts from a basis of additive splines and turns the units from there, which
    ends several times lower than a start from random directions.
    """
    dim = sample.shape[1]
    n_directed = width // 2 * bool(len(directions))
    layer = np.zeros((width, dim + 1))
    groups = np.split(np.arange(width), [n_directed])
    for rows, group in zip((directions, rng.permutation(np.eye(dim))), groups, strict=True):
        for row, units in zip(rows, np.array_split(group, len(rows) or 1), strict=False):
            kinks = np.quantile(sample @ row, np.linspace(0, 1, len(units) + 2)[1:-1])
            signs = rng.choice([-1.0, 1.0], len(units))
            layer[units, :-1] = np.outer(signs, row)
            layer[units, -1] = -signs * kinks
    return layer
