"""Random numbers as hashes: SplitMix64's finaliser applied to a key and a counter or tag.

Each step of each walk gets one 64-bit *word*. Its two halves are two uniforms, and `branch`
derives any further words. So a step uses the same numbers whatever else the problem draws, and
whichever lane, batch or process runs it.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .._kernels import inlined, kernel
from ._elementary import ONE_BITS, from_bits, to_bits

Words: TypeAlias = NDArray[np.uint64]

# Tags for `branch`, listed together so that no two uses share one.
ACCEPTANCE, RETRY, SOURCE, LENGTHS, CLOCK, HORIZON, VARYING = range(1, 8)
FAR_RETURN, FAR_DIRECTION, FAR_TIME = range(40, 43)
FIRST_COORDINATE_PAIR = 64
FIRST_REFLECTION = 2**24

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(2**32 - 1)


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
