"""The chance that a Brownian bridge stays within some half-spaces, with no bias.

Over unit time, from the height a above a plane to the height b, a bridge stays above it with the
chance s = 1 − exp(−2ab). The product P of those is exact for planes at right angles. For others
it errs by at most

    e = min(Σ (1 − s) − max (1 − s), min s),

as both P and the true chance S lie between 1 − Σ (1 − s) and min s. The error is removed at random.
With a chance q that grows like √e, draw the midpoint, estimate the two halves in the same way, and
add (Ŝ₁Ŝ₂ − P − L)/q to P. Here L = P Σ (s₁s₂/s − 1) has the mean 0, as each plane's s is exact, and
it cancels the midpoint's noise to first order. Only bridges near two planes at once are halved, so
few are halved often.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from .._kernels import kernel, use_widest_vectors
from ._elementary import exp_and_expm1
from ._nets import normal_vectors
from ._stream import ACCEPTANCE, RETRY, Words, branch, high_uniform

# A smaller error is lost in rounding.
_NEGLIGIBLE = 1e-14
# The step of a difference, at which its truncation and its rounding are both about 1e-8.
_NUDGE = 1e-8


class _Chances(NamedTuple):
    """s for each plane and bridge, and P and e for each bridge. They are 0 for an end outside."""

    singles: Floats
    product: Floats
    error: Floats


class Bridges:
    """Bridges of unit duration, whose heights above the planes have these correlations."""

    def __init__(self, correlations: Floats) -> None:
        variances, axes = np.linalg.eigh(correlations)
        is_kept = variances > 1e-14 * len(variances)
        self._root = np.ascontiguousarray(axes[:, is_kept] * np.sqrt(variances[is_kept]))
        self._is_product = np.abs(np.triu(correlations, 1)).max(initial=0.0) < _NEGLIGIBLE

    def rough_survival(self, starts: Floats, ends: Floats) -> Floats:
        """P, for heights of shape (planes, n)."""
        return _chances(starts, ends).product

    def survival(self, starts: Floats, ends: Floats, stakes: Floats, words: Words) -> Floats:
        """Ŝ, with q = min(stake × √e, 1). Each bridge has a random word."""
        return self._refined(starts, ends, _chances(starts, ends), stakes, words, 1)

    def with_slopes(
        self, starts: Floats, ends: Floats, stakes: Floats, words: Words, moves_ends: bool
    ) -> tuple[Floats, Floats]:
        """Ŝ, and its derivative by each height at the start, or by those at both ends together.

        They are differences between copies of a bridge that share its random numbers and its q.
        """
        n_planes, n = starts.shape
        n_copies = n_planes + 1
        nudges = np.tile(_NUDGE * np.eye(n_planes, n_copies, 1), n)
        starts = starts.repeat(n_copies, axis=1) + nudges
        ends = ends.repeat(n_copies, axis=1) + (nudges if moves_ends else 0.0)
        shared = stakes.repeat(n_copies), words.repeat(n_copies)
        estimates = self._refined(starts, ends, _chances(starts, ends), *shared, n_copies)
        estimates = estimates.reshape(n, n_copies).T
        return estimates[0], (estimates[1:] - estimates[0]) / _NUDGE

    def _refined(
        self,
        starts: Floats,
        ends: Floats,
        chances: _Chances,
        stakes: Floats,
        words: Words,
        n_copies: int,
    ) -> Floats:
        if self._is_product:
            return chances.product
        rows, weights, half_words = _to_halve(chances.error, stakes, words, n_copies)
        if not len(rows):
            return chances.product
        normals = normal_vectors(words[rows], self._root.shape[1])
        starts, ends = _halves(starts, ends, rows, affine(self._root, np.zeros(len(ends)), normals))
        halves = _chances(starts, ends)
        # An error in one half counts for the chance of the other.
        others = halves.product.reshape(2, -1)[::-1]
        stakes = (others * (stakes[rows] * weights)).ravel()
        both = self._refined(starts, ends, halves, stakes, half_words, n_copies).reshape(2, -1)
        estimates = chances.product.copy()
        estimates[rows] += weights * (
            both[0] * both[1] - _linearised(chances, rows, halves.singles)
        )
        return estimates


@kernel
def affine(matrix: Floats, shift: Floats, lanes: Floats) -> Floats:
    """shift + matrix @ lanes. Unlike BLAS, it rounds a lane alike in any place and any thread."""
    use_widest_vectors()
    out = np.empty((len(matrix), lanes.shape[1]))
    for row in range(len(matrix)):
        target = out[row]
        for i in range(len(target)):
            target[i] = shift[row]
        for column in range(matrix.shape[1]):
            entry = matrix[row, column]
            source = lanes[column]
            if entry:
                for i in range(len(target)):
                    target[i] += entry * source[i]
    return out


@kernel
def _chances(starts: Floats, ends: Floats) -> _Chances:
    use_widest_vectors()
    n = starts.shape[1]
    singles = np.empty(starts.shape)
    product = np.ones(n)
    least = np.ones(n)
    error = np.zeros(n)
    for plane in range(len(starts)):
        start = starts[plane]
        end = ends[plane]
        single = singles[plane]
        for i in range(n):
            single[i] = -exp_and_expm1(-2.0 * max(start[i], 0.0) * max(end[i], 0.0))[1]
        for i in range(n):
            product[i] *= single[i]
            error[i] += 1.0 - max(single[i], least[i])
            least[i] = min(single[i], least[i])
    for i in range(n):
        error[i] = min(error[i], least[i])
    return _Chances(singles, product, error)


@kernel
def _to_halve(
    errors: Floats, stakes: Floats, words: Words, n_copies: int
) -> tuple[Integers, Floats, Words]:
    """The bridges that are chosen, their 1/q, and words for the first halves and the second."""
    rows = np.empty(len(errors), np.int64)
    weights = np.empty(len(errors))
    count = 0
    for i in range(0, len(errors), n_copies):
        chance = min(stakes[i] * math.sqrt(errors[i]), 1.0) if errors[i] > _NEGLIGIBLE else 0.0
        for copy in range(n_copies):
            rows[count + copy] = i + copy
            weights[count + copy] = chance
        count += n_copies * (high_uniform(branch(words[i], ACCEPTANCE)) < chance)
    half_words = np.empty(2 * count, np.uint64)
    for j in range(count):
        weights[j] = 1.0 / weights[j]
        word = branch(words[rows[j]], RETRY)
        half_words[j] = branch(word, 1)
        half_words[count + j] = branch(word, 2)
    return rows[:count], weights[:count], half_words


@kernel
def _halves(starts: Floats, ends: Floats, rows: Integers, noise: Floats) -> tuple[Floats, Floats]:
    """Those of the first halves and then of the second, scaled by √2 to last unit time again."""
    n = len(rows)
    new_starts = np.empty((len(starts), 2 * n))
    new_ends = np.empty((len(starts), 2 * n))
    for plane in range(len(starts)):
        for j in range(n):
            start = math.sqrt(2.0) * starts[plane, np.uint64(rows[j])]
            end = math.sqrt(2.0) * ends[plane, np.uint64(rows[j])]
            middle = (start + end) / 2.0 + math.sqrt(0.5) * noise[plane, j]
            new_starts[plane, j] = start
            new_ends[plane, j] = middle
            new_starts[plane, np.uint64(n + j)] = middle
            new_ends[plane, np.uint64(n + j)] = end
    return new_starts, new_ends


@kernel
def _linearised(chances: _Chances, rows: Integers, half_singles: Floats) -> Floats:
    """P + L, for the bridges in these rows."""
    n = len(rows)
    factors = np.ones(n)
    for plane in range(len(half_singles)):
        first = half_singles[plane]
        second = half_singles[plane, n:]
        for j in range(n):
            factors[j] += first[j] * second[j] / chances.singles[plane, np.uint64(rows[j])] - 1.0
    for j in range(n):
        factors[j] *= chances.product[rows[j]]
    return factors
