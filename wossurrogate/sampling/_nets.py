"""Scrambled Sobol' points in many dimensions, and normal numbers from uniform ones.

Owen's (1995) scrambling flips each binary digit of a coordinate at random, as a function of the
digits before it. Each point is then uniform, the set stays a net, and the error of its mean is
close to normal. With the digits reversed, adding a number and x ← x xor (even constant × x) are
such maps, and a few of them stand for Owen's whole tree of flips (Laine and Karras, 2011).
"""

from __future__ import annotations

import math
from functools import cache, lru_cache

import numpy as np

from .._arguments import Floats
from .._kernels import inlined, kernel, use_widest_vectors
from ._elementary import TILE, Grid, Table, exp, log, look_up
from ._stream import FIRST_COORDINATE_PAIR, Words, branch, high_uniform, low_uniform

# Points come in aligned runs of this many bits, each the first run with one more xor.
_RUN_BITS = 10
_RUN = 2**_RUN_BITS
_EVEN_CONSTANTS = tuple(map(np.uint64, (0x3D20ADEA, 0x05526C56, 0x53A22864)))


def net_points(key: np.uint64, dim: int, net_size: int, first: int, count: int) -> Floats:
    """Points `first` to `first + count` of a row of independent nets, of shape (dim, count).

    `net_size` is a power of 2. The range must be whole nets, or whole runs of 1024 within one.
    """
    directions, first_run = _sobol_digits(dim, max(net_size.bit_length() - 1, _RUN_BITS))
    points = np.empty((dim, count))
    _scrambled(directions, first_run, np.uint64(key), net_size, first, points)
    return points


def to_normals(uniforms: Floats) -> None:
    """Replace the entries of a contiguous array by their normal quantiles."""
    _quantiles_in_place(_normal_tail(), uniforms.reshape(-1))


@kernel
def to_logistic(uniforms: Floats, shift: float, scale: float) -> Floats:
    """Replace the uniforms by logistic quantiles, and give the weights that make those normal."""
    use_widest_vectors()
    weights = np.empty(len(uniforms))
    for i in range(len(uniforms)):
        u = uniforms[i]
        z = shift + scale * log(u / (1.0 - u))
        uniforms[i] = z
        weights[i] = scale / math.sqrt(2.0 * math.pi) * exp(-z * z / 2.0) / (u * (1.0 - u))
    return weights


def normal_vectors(words: Words, dim: int) -> Floats:
    """A standard normal vector for each word, in an array of shape (dim, n)."""
    vectors = _uniform_vectors(words, dim)[:dim]
    to_normals(vectors)
    return vectors


@lru_cache(maxsize=16)
def _sobol_digits(dim: int, n_bits: int) -> tuple[Words, Words]:
    """The direction numbers, and the first run of points, with their digits reversed."""
    from scipy.stats.qmc import Sobol

    # SciPy's points come in the order of Gray's code, in which number 2ᵏ⁺¹ − 1 is direction k.
    sobol = Sobol(dim, scramble=False, bits=32)
    sobol.random(1)
    directions = np.empty((dim, n_bits), np.uint64)
    for bit in range(n_bits):
        sobol.fast_forward(2**bit - 1)
        directions[:, bit] = [int(f"{int(x * 2**32):032b}"[::-1], 2) for x in sobol.random(1)[0]]
    first_run = np.zeros((dim, 1), np.uint64)
    for bit in range(_RUN_BITS):
        first_run = np.hstack([first_run, first_run ^ directions[:, [bit]]])
    return directions, np.ascontiguousarray(first_run)


@inlined
def _reversed_digits(x: np.uint64) -> np.uint64:
    """Of the lower 32 bits."""
    x = _swapped(x, np.uint64(1), np.uint64(0x55555555))
    x = _swapped(x, np.uint64(2), np.uint64(0x33333333))
    x = _swapped(x, np.uint64(4), np.uint64(0x0F0F0F0F))
    x = _swapped(x, np.uint64(8), np.uint64(0x00FF00FF))
    return _swapped(x, np.uint64(16), np.uint64(0x0000FFFF))


@inlined
def _swapped(x: np.uint64, width: np.uint64, mask: np.uint64) -> np.uint64:
    """Each group of bits under the mask, exchanged with the group above it."""
    return ((x >> width) & mask) | ((x & mask) << width)


@kernel
def _scrambled(
    directions: Words, first_run: Words, key: np.uint64, net_size: int, first: int, out: Floats
) -> None:
    use_widest_vectors()
    length = min(net_size, _RUN)
    for start in range(0, out.shape[1], length):
        net, place = divmod(first + start, net_size)
        for axis in range(len(out)):
            word = branch(branch(key, net), axis)
            factor = (word >> np.uint64(32)) | np.uint64(1)
            offset = np.uint64(0)
            for bit in range(_RUN_BITS, directions.shape[1]):
                offset ^= directions[axis, bit] * np.uint64((place >> bit) & 1)
            digits = first_run[axis]
            target = out[axis, start:]
            for i in range(length):
                x = digits[i] ^ offset
                x ^= x * _EVEN_CONSTANTS[0]
                x = (x + word) * factor
                x ^= x * _EVEN_CONSTANTS[1]
                x ^= x * _EVEN_CONSTANTS[2]
                target[i] = low_uniform(_reversed_digits(x))


@kernel
def _uniform_vectors(words: Words, dim: int) -> Floats:
    out = np.empty((dim + dim % 2, len(words)))
    for row in range(0, dim, 2):
        first = out[row]
        second = out[row + 1]
        for i in range(len(words)):
            word = branch(words[i], FIRST_COORDINATE_PAIR + row)
            first[i] = high_uniform(word)
            second[i] = low_uniform(word)
    return out


@cache
def _normal_tail() -> Table:
    """The z with P(|Z| > z) equal to the argument."""
    from scipy.special import ndtri

    grid = Grid(-33, 0)
    return grid.table(-ndtri(grid.nodes / 2))


@kernel
def _quantiles_in_place(table: Table, values: Floats) -> None:
    sizes = np.empty(TILE)
    for start in range(0, len(values), TILE):
        count = min(TILE, len(values) - start)
        tile = values[start:]
        for i in range(count):
            sizes[i] = 1.0 - abs(2.0 * tile[i] - 1.0)
        look_up(table, sizes, count)
        for i in range(count):
            tile[i] = sizes[i] if tile[i] > 0.5 else -sizes[i]
