"""The one network type, affine layers with ReLU between them, and its `.npz` file.

The file holds `format`, `version` and `layer_sizes`. Layer k has `bias_k`, and either `weight_k` or
the CSR arrays `data_k`, `indices_k` and `indptr_k`.
"""

from __future__ import annotations

import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Floats, as_floats, brief, frozen
from .._storage import atomic_path, stored

# Values in a block of activations: the first fits a core's cache, the second bounds memory.
_CACHED_VALUES = 2**16
_MOST_VALUES = 2**22
# Up to this width, the activations of a few points stay in cache.
_WIDEST_PACKED = 2**14
_FORMAT = "wossurrogate.ReluNetwork"
_VERSION = 1
# What zipfile, NumPy's reader and SciPy raise between them for bytes that were cut or changed.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(LookupError, ValueError, TypeError, RuntimeError, OverflowError, MemoryError),
)


class ReluNetwork:
    """A feed-forward network with ReLU after every affine layer but the last.

    Evaluation is in float64, in blocks of bounded memory, and does not import torch.

    Parameters
    ----------
    weights : sequence of ndarray or scipy.sparse matrices
        One matrix of shape (outputs, inputs) for each layer. Sparse ones are kept as CSR arrays
        and may share memory with those given.
    biases : sequence of ndarray
        One vector of shape (outputs,) for each layer.

    Attributes
    ----------
    weights, biases : tuple
        The layers. Treat them as read-only.
    layer_sizes : tuple of int
        The number of inputs, then each layer's number of outputs.

    Examples
    --------
    >>> absolute = ReluNetwork([[[1], [-1]], [[1, 1]]], [[0, 0], [0]])
    >>> absolute([[-2.0], [3.0]])
    array([2., 3.])
    """

    def __init__(self, weights: Iterable[Any], biases: Iterable[ArrayLike]) -> None:
        if not isinstance(weights, Iterable) or not isinstance(biases, Iterable):
            raise TypeError(
                "weights and biases must be lists with one entry for each layer; got "
                f"{brief(weights)} and {brief(biases)}."
            )
        self.weights = tuple(_as_matrix(f"weights[{k}]", w) for k, w in enumerate(weights))
        self.biases = tuple(_read_only(f"biases[{k}]", b) for k, b in enumerate(biases))
        self.layer_sizes = _layer_sizes(self.weights, self.biases)

    @property
    def n_inputs(self) -> int:
        """The number of input coordinates."""
        return self.layer_sizes[0]

    @property
    def n_outputs(self) -> int:
        """The number of outputs."""
        return self.layer_sizes[-1]

    @property
    def depth(self) -> int:
        """The number of affine layers: one more than the number of hidden layers."""
        return len(self.weights)

    @property
    def width(self) -> int:
        """The size of the largest layer, input and output included."""
        return max(self.layer_sizes)

    @property
    def n_parameters(self) -> int:
        """The number of entries in all weights and biases, zeros included."""
        return sum(int(w.shape[0]) * (int(w.shape[1]) + 1) for w in self.weights)

    @property
    def n_nonzero(self) -> int:
        """The number of weights and biases that are not zero."""
        arrays = (a.data if is_sparse(a) else a for a in (*self.weights, *self.biases))
        return sum(int(np.count_nonzero(array)) for array in arrays)

    def __call__(self, X: ArrayLike) -> Floats:
        """Evaluate at the rows of X, of shape (n, d): (n,) for one output, else (n, m)."""
        points = self._as_inputs(X)
        out = np.empty((len(points), self.n_outputs))
        if self._packed is not None:
            for rows in _blocks(len(points), 1 + self.n_inputs // 16):
                out[rows] = self._packed(points[rows])
            return out[:, 0] if self.n_outputs == 1 else out
        for rows in _blocks(len(points), self.width):
            values = np.ascontiguousarray(points[rows].T)
            for layer in range(self.depth - 1):
                values = self._affine(layer, values)
                np.maximum(values, 0.0, out=values)
            out[rows] = self._affine(-1, values).T
        return out[:, 0] if self.n_outputs == 1 else out

    def gradient(self, X: ArrayLike) -> Floats:
        """The derivative at the rows of X: shape (n, d) for one output, else (n, m, d).

        A unit that sits exactly on its kink counts with slope ½, so that an identity written as
        relu(x) − relu(−x) has slope 1 at 0 too.
        """
        points = self._as_inputs(X)
        out = np.empty((len(points), self.n_outputs, self.n_inputs))
        for rows in _blocks(len(points), self.width + sum(self.layer_sizes) // 8):
            values = np.ascontiguousarray(points[rows].T)
            doubled_slopes = []
            for layer in range(self.depth - 1):
                values = self._affine(layer, values)
                doubled_slopes.append(np.add(values > 0, values >= 0, dtype=np.int8))
                np.maximum(values, 0.0, out=values)
            for output in range(self.n_outputs):
                adjoint = np.zeros((self.n_outputs, values.shape[1]))
                adjoint[output] = 1.0
                for weight, doubled in zip(self.weights[:0:-1], doubled_slopes[::-1], strict=True):
                    adjoint = weight.T @ adjoint
                    adjoint *= doubled
                    adjoint *= 0.5
                out[rows, output] = (self.weights[0].T @ adjoint).T
        return out[:, 0] if self.n_outputs == 1 else out

    def to_torch(self) -> Any:
        """A float64 `torch.nn.Sequential` from (n, d) to (n, m), with its own copy of the layers.

        Sparse layers stay sparse. `.float()` gives single precision, which is enough for a
        trained network but not for a compiled one.
        """
        from ._torch import to_sequential

        return to_sequential(self.weights, self.biases)

    def to_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write a float64 ONNX graph from "X", of shape (n, d), to "u", of shape (n, m).

        It needs the package onnx. A runtime holds a few times `width` numbers for each row.
        """
        from ._onnx import serialised

        model = serialised(self.weights, self.biases)
        with atomic_path(path) as scratch:
            scratch.write_bytes(model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` file of plain arrays, at exactly this path."""
        sizes = self.layer_sizes
        arrays: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "layer_sizes": sizes}
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays[f"bias_{k}"] = bias
            if is_sparse(weight):
                for key in ("data", "indices", "indptr"):
                    arrays[f"{key}_{k}"] = getattr(weight, key)
            else:
                arrays[f"weight_{k}"] = weight
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote. Nothing in it is unpickled or run."""
        with open(os.fspath(path), "rb") as file:
            try:
                archive = _open(file)
                version = int(archive["version"])
                if version <= _VERSION:
                    return cls(*_layers(archive))
            except _DAMAGE as error:
                raise ValueError(
                    f"{path} is damaged, or is not a network file ({error}). "
                    "Give a file that ReluNetwork.save wrote."
                ) from error
        raise ValueError(
            f"{path} has network format version {version}, which is newer than this wossurrogate "
            f"reads (up to {_VERSION}). Upgrade wossurrogate to open it."
        )

    def __repr__(self) -> str:
        return (
            f"ReluNetwork(n_inputs={self.n_inputs}, n_outputs={self.n_outputs}, "
            f"depth={self.depth}, width={self.width}, n_parameters={self.n_parameters})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"weights": self.weights, "biases": self.biases}
        return stored(self, "wossurrogate.networks", state)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    @cached_property
    def _packed(self) -> Callable[[Floats], Floats] | None:
        if self.width > _WIDEST_PACKED or not all(map(is_sparse, self.weights)):
            return None
        from ._sparse import PackedLayers

        return PackedLayers(self.weights, self.biases)

    def _affine(self, layer: int, values: Floats) -> Floats:
        result = self.weights[layer] @ values
        result += self.biases[layer][:, None]
        return result

    def _as_inputs(self, X: ArrayLike) -> Floats:
        points = as_floats("X", X)
        if points.ndim != 2 or points.shape[1] != self.n_inputs:
            raise ValueError(
                f"X must have shape (n, {self.n_inputs}), as this network has {self.n_inputs} "
                f"inputs; got shape {points.shape}. For a single point write [point]."
            )
        return points


def _blocks(n_rows: int, values_per_row: int) -> Iterator[slice]:
    # Wide layers still take 64 rows where memory allows, to pay for reading their weights.
    size = max(_CACHED_VALUES // values_per_row, min(64, _MOST_VALUES // values_per_row), 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def _read_only(name: str, value: Any) -> Floats:
    array = as_floats(name, value)
    # Constructed networks repeat their layers, which then share one copy.
    is_frozen = array.flags.owndata and array.flags.c_contiguous and not array.flags.writeable
    return array if is_frozen else frozen(array)


def _as_matrix(name: str, value: Any) -> Any:
    if is_sparse(value):
        from scipy.sparse import csr_array

        matrix = csr_array(value)
        matrix.data = as_floats(name, matrix.data)
    else:
        matrix = _read_only(name, value)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"{name} must be a matrix of shape (outputs, inputs), with at least one of each; "
            f"got shape {matrix.shape}."
        )
    return matrix


def _layer_sizes(weights: tuple[Any, ...], biases: tuple[Floats, ...]) -> tuple[int, ...]:
    if not weights or len(weights) != len(biases):
        raise ValueError(
            "weights and biases need one entry for each layer, and at least one layer; got "
            f"{len(weights)} weights and {len(biases)} biases."
        )
    sizes = [int(weights[0].shape[1])]
    for k, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        if weight.shape[1] != sizes[-1]:
            raise ValueError(
                f"weights[{k}] must have {sizes[-1]} columns, one for each output of the layer "
                f"before; got shape {weight.shape}. Each matrix has shape (outputs, inputs)."
            )
        if bias.shape != weight.shape[:1]:
            raise ValueError(
                f"biases[{k}] must have shape ({weight.shape[0]},), one value for each row of "
                f"weights[{k}]; got shape {bias.shape}."
            )
        sizes.append(int(weight.shape[0]))
    return tuple(sizes)


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy sparse matrix, without the cost of importing SciPy."""
    return hasattr(matrix, "tocsr")


def _open(file: BinaryIO) -> Any:
    archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
    if "format" not in archive or str(archive["format"]) != _FORMAT:
        raise ValueError(f"its 'format' entry is not {_FORMAT!r}")
    return archive


def _layers(archive: Any) -> tuple[list[Any], list[Floats]]:
    sizes = archive["layer_sizes"].tolist()
    names = set(archive.files)
    if f"bias_{len(sizes) - 1}" in names:
        raise ValueError(f"it has more layers than its layer_sizes, {sizes}")
    weights = []
    for k in range(len(sizes) - 1):
        if f"weight_{k}" in names:
            weights.append(archive[f"weight_{k}"])
            continue
        from scipy.sparse import csr_array

        parts = tuple(archive[f"{key}_{k}"] for key in ("data", "indices", "indptr"))
        matrix = csr_array(parts, shape=(sizes[k + 1], sizes[k]))
        matrix.check_format(full_check=True)  # SciPy's products trust the indices.
        weights.append(matrix)
    return weights, [archive[f"bias_{k}"] for k in range(len(weights))]
