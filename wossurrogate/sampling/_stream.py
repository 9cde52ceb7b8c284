"""Random numbers as hashes: SplitMix64's finaliser applied to a key and a counter or tag.

Each step of each walk gets one 64-bit *word*. Its two halves are two uniforms, and `branch`
derives any further words. So a step uses the same numbers whatever else the problem draws, and
whichever lane, batch or process runs it.

A walk carries a *counter*, from which a stream makes its words. An odd counter gives SplitMix64's
sequence. An even one holds a group's key, the walk's place in the group and its step, and gives a
point of Sobol's sequence under a random digital shift that the group shares. Each walk alone is
therefore exactly a plain one, the walks of a group are spread evenly, and groups are independent.
"""

from __future__ import annotations

from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, Integers
from .._kernels import from_bits, inlined, kernel, to_bits
from ._elementary import ONE_BITS

Words: TypeAlias = NDArray[np.uint64]

# Tags for `branch`, listed together so that no two uses share one.
ACCEPTANCE, RETRY, SOURCE, LENGTHS, CLOCK, HORIZON, VARYING = range(1, 8)
FAR_RETURN, FAR_DIRECTION, FAR_TIME = range(40, 43)
FIRST_COORDINATE_PAIR = 64
FIRST_REFLECTION = 2**24

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(2**32 - 1)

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


@inlined
def mix(word: np.uint64) -> np.uint64:
    """A bijection in which every bit depends on every other."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def branch(word: np.uint64, tag: int) -> np.uint64:
    """A word that is independent of `word` and of its other branches."""
    return mix(word + np.uint64(tag) * GOLDEN)


@inlined
def low_uniform(word: np.uint64) -> float:
    """The word's lower half as the midpoint of one of 2³² equal cells of (0, 1)."""
    return from_bits(((word & _HALF_WORD) << np.uint64(20)) | ONE_BITS) - (1.0 - 2.0**-33)


@inlined
def high_uniform(word: np.uint64) -> float:
    """The same for the upper half."""
    return low_uniform(word >> np.uint64(32))


@kernel
def branch_words(words: Words, n: int, tag: int) -> None:
    """Replace the first n words by their branches."""
    for i in range(n):
        words[i] = branch(words[i], tag)


def point_keys(seed: int, points: Floats) -> Words:
    """A key for each row, from the seed and that row's coordinates alone."""
    return _hash_rows(np.uint64(seed), np.array(points, order="C"))


@kernel
def _hash_rows(seed: np.uint64, points: Floats) -> Words:
    keys = np.empty(len(points), np.uint64)
    for i in range(len(points)):
        key = mix(seed + GOLDEN)
        for coordinate in points[i]:
            key = mix(mix(key ^ to_bits(coordinate + 0.0)) + GOLDEN)  # -0.0 + 0.0 is 0.0
        keys[i] = key
    return keys


@kernel
def uniform_pairs(words: Words, n: int, tag: int) -> tuple[Floats, Floats]:
    """The two uniforms of one branch of each of the first n words."""
    first = np.empty(n)
    second = np.empty(n)
    for i in range(n):
        word = branch(words[i], tag)
        first[i] = high_uniform(word)
        second[i] = low_uniform(word)
    return first, second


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
