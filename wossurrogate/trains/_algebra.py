"""Tensors in the train format (Oseledets, 2011), as lists of cores.

Entry (i₁, …, i_m) is the product of the matrices core₁[:, i₁, :] ⋯ core_m[:, i_m, :], of which the
first is a row and the last a column. The sizes between the cores are the *ranks*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._arguments import Floats, Integers

Cores: TypeAlias = Sequence[Floats]


def entries(cores: Cores, indices: Integers) -> Floats:
    """The tensor at each row of indices."""
    rows = np.ones((len(indices), 1, 1))
    for core, column in zip(cores, indices.T, strict=True):
        rows = rows @ core.transpose(1, 0, 2)[column]
    return rows[:, 0, 0]


def flipped(cores: Cores) -> list[Floats]:
    """The tensor with its axes in the opposite order."""
    return [core.T for core in reversed(cores)]


def mapped(cores: Cores, matrices: Sequence[Floats]) -> list[Floats]:
    """The tensor with a matrix applied along each axis."""
    return [matrix @ core for core, matrix in zip(cores, matrices, strict=True)]


def mapped_in_turn(
    cores: Cores, before: Sequence[Floats], at: Sequence[Floats], after: Sequence[Floats]
) -> list[Floats]:
    """Σₖ before₁ ⊗ ⋯ ⊗ beforeₖ₋₁ ⊗ atₖ ⊗ afterₖ₊₁ ⊗ ⋯ ⊗ after_m, applied to the tensor.

    It doubles the ranks: one half of the channels has met its `at`, and the other has not.
    """
    blocks = []
    for core, waiting, turning, done in zip(cores, before, at, after, strict=True):
        upper = np.concatenate([waiting @ core, turning @ core], axis=2)
        lower = np.concatenate([np.zeros_like(done @ core), done @ core], axis=2)
        blocks.append(np.concatenate([upper, lower]))
    blocks[0] = blocks[0][:1]
    blocks[-1] = blocks[-1][:, :, 1:]
    return blocks


def orthogonalised(cores: Cores) -> list[Floats]:
    """The same tensor, in which every core but the last has orthonormal columns."""
    result = list(cores)
    for k in range(len(result) - 1):
        rank, size, _ = result[k].shape
        columns, triangle = np.linalg.qr(result[k].reshape(rank * size, -1))
        result[k] = columns.reshape(rank, size, -1)
        result[k + 1] = np.tensordot(triangle, result[k + 1], 1)
    return result


def rounded(cores: Cores, tolerance: float, most_rank: int | None = None) -> list[Floats]:
    """The tensor without the singular values below `tolerance` times its norm, at each bond.

    Every core but the last has orthonormal columns, in the order of their singular values.
    """
    result = flipped(orthogonalised(flipped(cores)))
    for k in range(len(result) - 1):
        rank, size, _ = result[k].shape
        columns, values, rows = np.linalg.svd(result[k].reshape(rank * size, -1), False)
        kept = kept_rank(values, tolerance, most_rank)
        result[k] = columns[:, :kept].reshape(rank, size, kept)
        result[k + 1] = np.tensordot(values[:kept, None] * rows[:kept], result[k + 1], 1)
    return result


def kept_rank(singular_values: Floats, tolerance: float, most_rank: int | None) -> int:
    is_kept = singular_values[:most_rank] > tolerance * singular_values[0]
    return max(int(is_kept.sum()), 1)


class Images(NamedTuple):
    """The tensors `mapped(cores, [stack[j] for stack in matrices])`, for every j."""

    cores: Cores
    matrices: Sequence[Floats]

    def core(self, k: int) -> Floats:
        """Core k of each of them, along the first axis."""
        return self.matrices[k][:, None] @ self.cores[k]


def sketched_sum(terms: Sequence[Images], rank: int, rng: np.random.Generator) -> list[Floats]:
    """The sum of all the images, with at most this rank, at a cost linear in their number.

    The range at each bond is found by contracting the axes after it with a random train: this is
    "randomize, then orthogonalize" of Al Daas and others (2023).
    """
    sizes = [stack.shape[1] for stack in terms[0].matrices]
    ones = [np.ones((len(term.matrices[0]), 1, 1)) for term in terms]
    sketches = [ones]
    for k in range(len(sizes) - 1, 0, -1):
        width = sizes[k] * sketches[0][0].shape[2]
        random = rng.standard_normal((width, rank)) / np.sqrt(width)
        contracted = []
        for term, sketch in zip(terms, sketches[0], strict=True):
            core = term.core(k)
            product = core.reshape(len(core), -1, core.shape[3]) @ sketch
            contracted.append(product.reshape(len(core), -1, width) @ random)
        sketches.insert(0, contracted)

    result = []
    lefts = ones
    for k, size in enumerate(sizes):
        blocks = []
        for term, left in zip(terms, lefts, strict=True):
            core = term.core(k)
            product = left @ core.reshape(*core.shape[:2], -1)
            blocks.append(product.reshape(len(core), -1, core.shape[3]))
        sample = sum((b @ s).sum(axis=0) for b, s in zip(blocks, sketches[k], strict=True))
        columns = np.asarray(sample) if k == len(sizes) - 1 else np.linalg.qr(sample)[0]
        result.append(columns.reshape(-1, size, columns.shape[1]))
        lefts = [columns.T @ block for block in blocks]
    return result
