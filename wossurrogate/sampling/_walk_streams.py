"""The word that each walk gets at each step: independent, or quasi-random in groups.

A walk carries a *counter*, from which a stream makes its words. An odd counter gives SplitMix64's
sequence. An even one holds a group's key, the walk's place in the group and its step, and gives a
point of Sobol's sequence under a random digital shift that the group shares. Each walk alone is
therefore exactly a plain one, the walks of a group are spread evenly, and groups are independent.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._arguments import Integers
from .._kernels import kernel
from ._stream import GOLDEN, Words, branch, mix

# Later steps are short, and stratifying them gains nothing.
_STEP_BITS = 3
_PLACE_BITS = 10
_N_QUASI_STEPS = 2**_STEP_BITS
_LARGEST_GROUP = 2**_PLACE_BITS
_SMALLEST_GROUP = 32
# The scatter between groups gives the standard error, so it is good to 13% or better.
_FEWEST_GROUPS = 32
# Beyond this a direction takes more than the two uniforms of one word.
_MOST_DIMENSIONS = 3

_ONE = np.uint64(1)
_TWO = np.uint64(2)
_STEP = np.uint64((_N_QUASI_STEPS - 1) << 1)
_PLACE_SHIFT = np.uint64(_STEP_BITS + 1)
_PLACE = np.uint64(_LARGEST_GROUP - 1) << _PLACE_SHIFT
_INCREMENT = np.uint64(2 * int(GOLDEN) % 2**64)
_SCATTER = np.uint64(0xD1342543DE82EF95)


def quasi_group_sizes(counts: Integers, dim: int) -> Integers:
    """For points with these many walks, the powers of 2 to group them by; 1 is independent."""
    most = np.minimum(np.minimum(counts / _FEWEST_GROUPS, 2 * np.sqrt(counts)), _LARGEST_GROUP)
    pays = (most >= _SMALLEST_GROUP) & (dim <= _MOST_DIMENSIONS)
    return np.where(pays, 2.0 ** (np.frexp(most)[1] - 1), 1).astype(np.int64)


class Stream:
    """Walks `skipped` to `skipped + counts` from each key, in groups of `group_sizes`.

    Attributes
    ----------
    counters : ndarray of uint64
        Where each walk starts, in that order.
    kernel, table
        `draw` as kernel(table, counters, n, words), for compiled callers.
    """

    def __init__(
        self,
        keys: Words,
        counts: Integers,
        skipped: Integers | None = None,
        group_sizes: Integers | None = None,
    ) -> None:
        counts = np.array(counts, np.int64)
        skipped = np.zeros_like(counts) if skipped is None else np.array(skipped, np.int64)
        sizes = np.ones_like(counts) if group_sizes is None else np.array(group_sizes, np.int64)
        self.counters = _first_counters(keys, counts, skipped, sizes)
        is_quasi = (sizes > 1).any()
        self.kernel = _draw_quasi if is_quasi else _draw_independent
        self.table = _sobol_words() if is_quasi else np.empty(0, np.uint64)

    def draw(self, counters: Words, n: int, words: Words) -> None:
        """Write the next word for each of the first n counters, and advance them."""
        self.kernel(self.table, counters, n, words)


@cache
def _sobol_words() -> Words:
    """Coordinates 2k and 2k + 1 of point j, as the halves of entry j × steps + k."""
    from scipy.stats.qmc import Sobol

    # Unscrambled, the points are the same in every version of SciPy.
    points = Sobol(2 * _N_QUASI_STEPS, scramble=False).random(_LARGEST_GROUP)
    halves = (points * 2**32).astype(np.uint64)
    return ((halves[:, ::2] << np.uint64(32)) | halves[:, 1::2]).ravel()


@kernel
def _first_counters(keys: Words, counts: Integers, skipped: Integers, sizes: Integers) -> Words:
    counters = np.empty(counts.sum(), np.uint64)
    done = 0
    for point in range(len(counts)):
        key = keys[point]
        first = skipped[point]
        run = counters[done:]
        within = np.uint64(sizes[point] - 1)
        for j in range(counts[point]):
            walk = np.uint64(first + j)
            word = branch(key, walk & ~within)
            place = (walk & within) << _PLACE_SHIFT
            run[j] = (word & ~(_PLACE | _STEP | _ONE)) | place if within else word | _ONE
        done += counts[point]
    return counters


@kernel
def _draw_independent(_: Words, counters: Words, n: int, words: Words) -> None:
    for i in range(n):
        counter = counters[i]
        words[i] = mix(counter)
        counters[i] = counter + _INCREMENT


@kernel
def _draw_quasi(points: Words, counters: Words, n: int, words: Words) -> None:
    for i in range(n):
        words[i] = points[(counters[i] & (_PLACE | _STEP)) >> _ONE]
    for i in range(n):
        counter = counters[i]
        is_quasi = (counter & _ONE) == 0
        is_last = (counter & _STEP) == _STEP
        word = mix(counter & ~_PLACE if is_quasi else counter)
        following = (counter * _SCATTER) | _ONE if is_last else counter + _TWO
        words[i] = word ^ words[i] if is_quasi else word
        counters[i] = following if is_quasi else counter + _INCREMENT
