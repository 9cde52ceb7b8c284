"""A train from a few of a tensor's entries: cross approximation (Oseledets and Tyrtyshnikov, 2010).

Each bond keeps some *pivots*: indices of the axes before it, and of those after it. A sweep reads,
for each axis, the fibres through the pivots on both sides. Their leading singular vectors U give
the next bond's pivots P, by QR with column pivoting, and the core U U[P]⁻¹, which interpolates
there. The entries that the last sweep missed most join the pivots, and so the ranks grow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import qr

from .._arguments import Floats, Integers
from ._algebra import entries, flipped, kept_rank

#: The tensor's entries at rows of indices.
Tensor: TypeAlias = Callable[[Integers], Floats]


@dataclass(frozen=True)
class CrossTuning:
    #: The fresh entries on which each sweep is judged.
    n_checked: int = 1500
    #: So many of the worst of them, and as many others, join the pivots of the next sweep.
    n_added: int = 4
    #: The ranks grow by up to 2 `n_added` in a sweep, so this many reach any useful rank.
    most_sweeps: int = 10
    #: Two sweeps that together divide the error by less than this are the last.
    least_gain: float = 2.0
    #: Singular values are dropped below this fraction of the tolerance, as the bonds' errors add.
    margin: float = 0.02


TUNING = CrossTuning()


def cross(
    tensor: Tensor,
    sizes: Sequence[int],
    tolerance: float,
    most_rank: int,
    most_entries: float,
    rng: np.random.Generator,
) -> list[Floats]:
    """Cores within about `tolerance` times the largest entry, or the best that were found.

    After the second sweep, none is begun that would read more than about `most_entries` in all.
    """

    def backwards(indices: Integers) -> Floats:
        return tensor(indices[:, ::-1])

    added = _random_indices(sizes, 2 * TUNING.n_added, rng)
    pivots = [added[:0, :k] for k in range(len(sizes))]
    found: list[list[Floats]] = []
    errors: list[float] = []
    for sweep in range(TUNING.most_sweeps):
        limits = TUNING.margin * tolerance, most_rank
        if sweep % 2:
            cores, pivots = _sweep(backwards, sizes[::-1], pivots, added[:, ::-1], *limits)
            cores = flipped(cores)
        else:
            cores, pivots = _sweep(tensor, sizes, pivots, added, *limits)
        checked = _random_indices(sizes, TUNING.n_checked, rng)
        values = tensor(checked)
        misses = np.abs(entries(cores, checked) - values)
        found.append(cores)
        errors.append(float(misses.max()))
        # The first sweep has random pivots, which may all be far from a peak.
        if sweep and errors[-1] <= tolerance * np.abs(values).max():
            return cores
        if sweep > 3 and TUNING.least_gain * min(errors[-2:]) > min(errors[:-2]):
            break
        n_entries = sum(core.size for core in cores)
        most_entries -= n_entries
        if sweep and 2 * n_entries > most_entries:
            break
        worst = np.argsort(-misses, kind="stable")[: TUNING.n_added]
        added = np.vstack([checked[worst], checked[: TUNING.n_added]])
    return found[int(np.argmin(errors))]


def _sweep(
    tensor: Tensor,
    sizes: Sequence[int],
    opposite: list[Integers],
    added: Integers,
    tolerance: float,
    most_rank: int,
) -> tuple[list[Floats], list[Integers]]:
    """The cores, and the pivots before each axis. `opposite` are those of a sweep the other way."""
    pivots: list[Integers] = [np.zeros((1, 0), np.intp)]
    cores = []
    for k, size in enumerate(sizes):
        left = pivots[-1]
        rows = np.column_stack([left.repeat(size, axis=0), np.tile(np.arange(size), len(left))])
        if k == len(sizes) - 1:
            cores.append(tensor(rows).reshape(-1, size, 1))
            break
        right = np.vstack([opposite[-1 - k][:, ::-1], added[:, k + 1 :]])
        indices = np.empty((len(rows), len(right), len(sizes)), np.intp)
        indices[:, :, : k + 1] = rows[:, None]
        indices[:, :, k + 1 :] = right
        fibres = tensor(indices.reshape(-1, len(sizes))).reshape(len(rows), -1)
        columns, values, _ = np.linalg.svd(fibres, full_matrices=False)
        columns = columns[:, : kept_rank(values, tolerance, most_rank)]
        chosen = qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]
        cores.append((columns @ np.linalg.inv(columns[chosen])).reshape(len(left), size, -1))
        pivots.append(rows[chosen])
    return cores, pivots


def _random_indices(sizes: Sequence[int], n: int, rng: np.random.Generator) -> Integers:
    """Rows from those near the middle of every axis to those at the ends of most."""
    spreads = rng.uniform(0.3, 1.6, (n, 1))
    fractions = 0.5 + spreads * rng.uniform(-0.5, 0.5, (n, len(sizes)))
    # A row from the middle has one index anywhere, so that the middle of each face is met.
    fractions[np.arange(n), rng.integers(len(sizes), size=n)] = rng.uniform(-0.5, 1.5, n)
    return np.clip(fractions * sizes, 0, np.subtract(sizes, 1)).astype(np.intp)
