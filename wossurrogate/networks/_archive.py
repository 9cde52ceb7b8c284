"""A network's `.npz` file: `format`, `version`, `layer_sizes`, then plain arrays for each layer.

Layer k has `bias_k`, and either `weight_k` or the CSR arrays `data_k`, `indices_k`, `indptr_k`.
"""

from __future__ import annotations

import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO, TypeVar

import numpy as np

from .._arguments import Floats
from .._storage import atomic_path

_FORMAT = "wossurrogate.ReluNetwork"
_VERSION = 1
# What zipfile, NumPy's reader and SciPy raise between them for bytes that were cut or changed.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError, EOFError, OSError),
    *(LookupError, ValueError, TypeError, RuntimeError, OverflowError, MemoryError),
)

Network = TypeVar("Network")


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy sparse matrix, without the cost of importing SciPy."""
    return hasattr(matrix, "tocsr")


def write_layers(
    path: str | os.PathLike[str], weights: Sequence[Any], biases: Sequence[Floats]
) -> None:
    sizes = [weights[0].shape[1], *(len(bias) for bias in biases)]
    arrays: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "layer_sizes": sizes}
    for k, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        arrays[f"bias_{k}"] = bias
        if is_sparse(weight):
            arrays |= {f"{key}_{k}": getattr(weight, key) for key in ("data", "indices", "indptr")}
        else:
            arrays[f"weight_{k}"] = weight
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_layers(
    path: str | os.PathLike[str], build: Callable[[list[Any], list[Floats]], Network]
) -> Network:
    with open(os.fspath(path), "rb") as file:
        try:
            archive = _open(file)
            version = int(archive["version"])
            if version <= _VERSION:
                return build(*_layers(archive))
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or is not a network file ({error}). "
                "Give a file that ReluNetwork.save wrote."
            ) from error
    raise ValueError(
        f"{path} has network format version {version}, which is newer than this wossurrogate "
        f"reads (up to {_VERSION}). Upgrade wossurrogate to open it."
    )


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
