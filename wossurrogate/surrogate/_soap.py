"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each gradient's Kronecker factors.

For a layer's gradient G, let the columns of P and Q be the eigenvectors of running means of GGᵀ and
GᵀG. Adam turns PᵀGQ into a step N, and the weights move by −rate × PNQᵀ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch

Shape = tuple[int, int]

# State that decays is cut off here, before it reaches the slow subnormal numbers.
_NEGLIGIBLE = 1e-18


@dataclass(frozen=True)
class SoapTuning:
    #: Adam's β₁ and β₂. The Kronecker factors forget at the rate of the second.
    momentum: float = 0.93
    memory: float = 0.98
    #: A new basis costs a QR factorisation, so one serves for about as long as the factors' memory.
    steps_per_basis: int = 50
    #: A longer side keeps its own axes, as the cost of its basis grows with the cube.
    longest_rotated_side: int = 1024


_TUNING = SoapTuning()


def matrices(flat: torch.Tensor, shapes: Sequence[Shape]) -> list[torch.Tensor]:
    """Views of consecutive stretches of a vector."""
    pieces = flat.split([rows * columns for rows, columns in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]


class Soap:
    """Moves `weights` against `gradient`. Both are flat, and hold matrices of these shapes."""

    def __init__(
        self, weights: torch.Tensor, gradient: torch.Tensor, shapes: Sequence[Shape]
    ) -> None:
        self._weights = weights
        self._count = 0
        # All but the last are in the rotated coordinates.
        flats = [torch.zeros_like(weights) for _ in range(4)]
        self._rotated, self._mean, self._square, self._move = flats
        views = zip(*(matrices(flat, shapes) for flat in (gradient, *flats)), strict=True)
        self._layers = [_RotatedLayer(*layer) for layer in views]

    def step(self, rate: float, first_factor: float) -> None:
        """The first matrix moves at `first_factor` times the rate."""
        self._count = count = self._count + 1
        for layer in self._layers:
            if count % 2 or count < _TUNING.steps_per_basis:
                layer.observe()
            if count % _TUNING.steps_per_basis == 0 or count in (2, 10):
                layer.turn(afresh=count == 2)
            layer.rotate(layer.gradient, out=layer.rotated)
        self._mean.lerp_(self._rotated, 1 - _TUNING.momentum)
        self._square.lerp_(self._rotated.square_(), 1 - _TUNING.memory)
        torch.sqrt(self._square, out=self._rotated)
        torch.div(self._mean, self._rotated.add_(1e-12), out=self._rotated)
        for layer in self._layers:
            layer.rotate_back(layer.rotated, out=layer.move)
        self._layers[0].move.mul_(first_factor)
        unbiased = (1 - _TUNING.memory**count) ** 0.5 / (1 - _TUNING.momentum**count)
        self._weights.sub_(self._move, alpha=rate * unbiased)


class _RotatedLayer:
    """One matrix's views of the state, and a basis for its rows (side 0) and columns (side 1)."""

    def __init__(self, *views: torch.Tensor) -> None:
        self.gradient, self.rotated, self.mean, self.square, self.move = views
        sizes = enumerate(self.gradient.shape)
        self.bases = {
            side: torch.eye(size).to(self.gradient)
            for side, size in sizes
            if 1 < size <= _TUNING.longest_rotated_side
        }
        self.factors = {side: torch.zeros_like(basis) for side, basis in self.bases.items()}

    def observe(self) -> None:
        for side, factor in self.factors.items():
            vectors = self.gradient.T if side else self.gradient
            factor.addmm_(vectors, vectors.T, beta=_TUNING.memory, alpha=1 - _TUNING.memory)

    def rotate(self, matrix: torch.Tensor, out: torch.Tensor) -> None:
        left = self.bases.get(0)
        _product(None if left is None else left.T, matrix, self.bases.get(1), out)

    def rotate_back(self, matrix: torch.Tensor, out: torch.Tensor) -> None:
        right = self.bases.get(1)
        _product(self.bases.get(0), matrix, None if right is None else right.T, out)

    def turn(self, afresh: bool) -> None:
        """Move the bases towards the factors' eigenvectors, by one step of orthogonal iteration."""
        self.rotate_back(self.mean, out=self.move)
        for side, factor in self.factors.items():
            basis = self.bases[side]
            scaled = (factor / (factor.trace() + _NEGLIGIBLE)).nan_to_num_(0.0, 0.0, 0.0)
            scaled.diagonal().add_(1e-8)
            if afresh:
                basis.copy_(torch.linalg.eigh(scaled.cpu().double())[1].flip(1))
            else:
                image = scaled @ basis
                order = (image * basis).sum(0).argsort(descending=True, stable=True)
                self.square.copy_(self.square.index_select(side, order))
                basis.copy_(torch.linalg.qr(image[:, order])[0])
            _flush(basis, 1e-10)
            _flush(factor, _NEGLIGIBLE**1.5)
        self.rotate(self.move, out=self.mean)
        _flush(self.mean, _NEGLIGIBLE)
        if afresh:
            self.square.copy_(
                self.mean.square() * (1 - _TUNING.memory) / (1 - _TUNING.momentum) ** 2
            )
        self.square.clamp_(min=_NEGLIGIBLE**1.5)


def _product(
    left: torch.Tensor | None, middle: torch.Tensor, right: torch.Tensor | None, out: torch.Tensor
) -> None:
    if right is not None:
        torch.mm(middle if left is None else left @ middle, right, out=out)
    elif left is not None:
        torch.mm(left, middle, out=out)
    else:
        out.copy_(middle)


def _flush(values: torch.Tensor, smallest: float) -> None:
    values.masked_fill_(values.abs() < smallest, 0.0)
