"""Brownian motion's random times in a ball.

**The unit ball**: the exit time ζ and the occupation pair (V, Y). E exp(−λζ) = Π 1/(1 + 2λ/j_k²)
over the zeros j_k of the Bessel function of order d/2 − 1, so ζ is a sum of independent
exponentials. The first terms are drawn; a shifted gamma variable with the same three cumulants
stands for the rest.

**A moving sphere** has the radius √(d t log(T/t)), and closes at time t = T. On that surface the
heat kernel is constant, so the exit time is explicit: with G of law Gamma(d/2 + 1) it is
τ = T exp(-2G/d), at distance √(2τG). A path that is still inside at a time t < τ is uniform in the
ball of radius √(2tG), for the same G.

Such a sphere wastes room, so a walk on them takes about twice the steps. Where the drift and the
horizon leave time for even its latest exit, a *steady* sphere of constant radius is used instead.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .._arguments import Floats, Seed, as_count, as_generator
from .._kernels import inlined, kernel
from ._elementary import TILE, Grid, Table, exp, log, look_up
from ._stream import CLOCK, HORIZON, LENGTHS, Words, branch, high_uniform, low_uniform

_N_TERMS = 32
_BLOCK = 4096
# One table holds up to four tails, each in its own run of octaves: the lower and upper tails of
# √G, then those of √ζ for the steady sphere.
_OCTAVES = 33
_NEXT_TAIL = 2.0**_OCTAVES
# A sphere may outlive the horizon by this factor: enough that most paths reach the horizon
# inside it, and little enough that most occupation samples fall before it.
_HORIZON_OVERSHOOT = 4.0
# A steady sphere of this fraction of a moving one's widest radius makes the same progress.
_BREAK_EVEN = 0.7
# Beyond this dimension the series for a steady sphere cancels too much at small times.
_MOST_DIMENSIONS = 6


def sample_exit_time(d: int, n: int, random_state: Seed = None) -> Floats:
    """Draw the time ζ at which a standard Brownian motion from 0 leaves the unit ball.

    The first three moments are exact. `docs/performance.md` gives the error of the distribution.

    Parameters
    ----------
    d : int
        The dimension.
    n : int
        The number of draws.
    random_state : int, Generator, RandomState or None

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> print(sample_exit_time(4, 100_000, random_state=0).mean().round(2))  # 1/d
    0.25
    """
    d = as_count("d", d)
    n = as_count("n", n, at_least=0)
    return _exponential_sums(d, n, None, as_generator(random_state))


def sample_occupation(d: int, n: int, random_state: Seed = None) -> tuple[Floats, Floats]:
    """Draw a time V and a place Y from Brownian motion's occupation of the unit ball.

    For any φ, E φ(V, Y) = d × E ∫₀^ζ φ(s, B_s) ds. V and Y are not independent. The law of Y is
    exact, and so are the first three moments of V given Y.

    Parameters
    ----------
    d : int
        The dimension.
    n : int
        The number of draws.
    random_state : int, Generator, RandomState or None

    Returns
    -------
    V : ndarray of shape (n,)
    Y : ndarray of shape (n, d)

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> times, places = sample_occupation(2, 100_000, random_state=0)
    >>> print((places**2).sum(axis=1).mean().round(2))  # d / (2d + 4)
    0.25
    """
    d = as_count("d", d)
    n = as_count("n", n, at_least=0)
    rng = as_generator(random_state)
    # ρ is the largest radius that the motion has reached by time V, and q = |Y|²/ρ².
    rho_squared = rng.random(n)
    q = rng.random(n) ** (2 / d)
    places = normalised_gaussians(d, n, rng) * np.sqrt(rho_squared * q)[:, None]
    return rho_squared * _exponential_sums(d, n, q, rng), places


def normalised_gaussians(d: int, n: int, rng: np.random.Generator) -> Floats:
    """n uniform unit vectors, of shape (n, d)."""
    vectors = rng.standard_normal((n, d))
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]


@lru_cache(maxsize=64)
def exponential_means(d: int) -> Floats:
    """2/j_k² for the first zeros j_k of J_ν, with ν = d/2 − 1."""
    from scipy.linalg import eigvalsh_tridiagonal

    # By Bessel's recurrence the 1/j_k are the eigenvalues of an infinite tridiagonal matrix, whose
    # eigenvectors vanish quickly once the order passes j_k.
    orders = d / 2 + np.arange(200 + int(40 * d ** (1 / 3)))
    couplings = 0.5 / np.sqrt(orders[:-1] * orders[1:])
    reciprocals = eigvalsh_tridiagonal(np.zeros(len(orders)), couplings)
    return 2 * reciprocals[::-1][:_N_TERMS] ** 2


def remainder_law(d: int, q: Floats) -> tuple[Floats, Floats, Floats]:
    """The shift, shape and scale of the gamma variable that replaces the later terms."""
    means = exponential_means(d)
    rayleigh_sums = (1 / d, 2 / (d**2 * (d + 2)), 8 / (d**3 * (d + 2) * (d + 4)))
    first, second, third = (
        (2 - q**power) * (total - np.sum(means**power))
        for power, total in enumerate(rayleigh_sums, start=1)
    )
    scale = third / second
    return first - second / scale, second / scale**2, scale


def _exponential_sums(d: int, n: int, q: Floats | None, rng: np.random.Generator) -> Floats:
    """Σ (2/j_k²)(E_k + B_k E′_k) with B_k ~ Bernoulli(1 − q); None stands for q = 1."""
    means = exponential_means(d)
    shift, shape, scale = remainder_law(d, np.ones(1) if q is None else q)
    out = shift + scale * rng.standard_gamma(shape, n)
    for start in range(0, n, _BLOCK):
        block = out[start : start + _BLOCK]
        terms = rng.standard_exponential((len(block), _N_TERMS))
        if q is not None:
            # An exponential passes −log(1 − q) with probability 1 − q, by a fresh exponential.
            with np.errstate(divide="ignore"):
                threshold = np.log1p(-q[start : start + _BLOCK, None])
            terms += np.maximum(rng.standard_exponential(terms.shape) + threshold, 0.0)
        block += np.einsum("ij,j->i", terms, means)
    return out


class MovingSphere:
    """The exit and occupation laws in `dim` dimensions.

    A sphere is given by its *span*: √T, or minus the radius of a steady sphere. Steady spheres
    have no occupation law here, and are used only if `may_be_steady`.
    """

    def __init__(self, dim: int, may_be_steady: bool = False) -> None:
        self.dim = dim
        steady = may_be_steady and dim <= _MOST_DIMENSIONS
        self._quantiles = _quantiles(dim, steady)
        latest = self._quantiles(np.array([_NEXT_TAIL**2]))[0] ** 2
        self._latest_exit = float(latest) if steady else math.inf
        #: The mean exit time over T.
        self.mean_time = (dim / (dim + 2)) ** (dim / 2 + 1)

    def fit_within(
        self, radii: Floats, n: int, speed: float, clocks: Floats, horizon: float, lifetime: float
    ) -> None:
        """Replace the radii by the spans of spheres that stay within them as they drift.

        A sphere lasts no longer than `lifetime` or the time on its clock, whichever is more.
        """
        _spans(self.dim, self._latest_exit, radii, n, speed, clocks, horizon, lifetime)

    def exit(
        self, words: Words, n: int, horizon: float, clocks: Floats, spans: Floats, elapsed: Floats
    ) -> None:
        """Run to the sphere or the horizon: advance the clocks, and turn spans into distances."""
        _exit(self._quantiles, self.dim, words, n, horizon, clocks, spans, elapsed)

    def occupation(self, words: Words, n: int, spans: Floats, elapsed: Floats) -> None:
        """Draw from the time-space occupation: write the times, and turn spans into distances."""
        _occupation(self._quantiles, self.dim, words, n, spans, elapsed)


@lru_cache(maxsize=16)
def _quantiles(dim: int, steady: bool) -> Table:
    from scipy.special import gammainccinv, gammaincinv

    chances = Grid(-_OCTAVES, 0).nodes / 2
    tails = [gammaincinv(dim / 2 + 1, chances), gammainccinv(dim / 2 + 1, chances)]
    if steady:
        tails += exit_time_quantiles(dim, chances, chances)
    return Grid(-_OCTAVES, (len(tails) - 1) * _OCTAVES).table(np.sqrt(np.concatenate(tails)))


@kernel
def _spans(
    dim: int,
    latest_exit: float,
    radii: Floats,
    n: int,
    speed: float,
    clocks: Floats,
    horizon: float,
    lifetime: float,
) -> None:
    widest = math.sqrt(dim / math.e)
    has_steady = latest_exit < math.inf
    if speed == 0.0 and horizon == math.inf and lifetime == math.inf:
        factor = -1.0 if has_steady else 1.0 / widest
        for i in range(n):
            radii[i] = factor * abs(radii[i])
        return
    for i in range(n):
        radius = abs(radii[i])
        left = horizon - clocks[i]
        # Each solves radius = speed × latest time + widest radius.
        span = 2.0 * radius / (widest + math.sqrt(widest * widest + 4.0 * speed * radius))
        steady = 2.0 * radius / (1.0 + math.sqrt(1.0 + 4.0 * speed * latest_exit * radius))
        longest = min(_HORIZON_OVERSHOOT * left, max(lifetime, clocks[i]))
        in_time = 1.001 * latest_exit * steady * steady < left
        is_steady = has_steady & in_time & (steady > _BREAK_EVEN * widest * span)
        radii[i] = -steady if is_steady else min(span, math.sqrt(longest))


@inlined
def _table_position(u: float, span: float) -> float:
    """Where the table holds this sphere's quantile for the uniform u."""
    position = 2.0 * u if u < 0.5 else 2.0 * _NEXT_TAIL * (1.0 - u)
    return position * _NEXT_TAIL**2 if span < 0.0 else position


@kernel
def _draw_roots(table: Table, dim: int, words: Words, spans: Floats, n: int, out: Floats) -> None:
    if dim <= 2:  # The direction uses only the other half of the word.
        for i in range(n):
            out[i] = _table_position(low_uniform(words[i]), spans[i])
    else:
        for i in range(n):
            out[i] = _table_position(low_uniform(branch(words[i], CLOCK)), spans[i])
    look_up(table, out, n)


@kernel
def _exit(
    table: Table,
    dim: int,
    words: Words,
    n: int,
    horizon: float,
    clocks: Floats,
    spans: Floats,
    elapsed: Floats,
) -> None:
    root = np.empty(TILE)
    for start in range(0, n, TILE):
        size = min(TILE, n - start)
        word = words[start:]
        clock = clocks[start:]
        span = spans[start:]
        time = elapsed[start:]
        _draw_roots(table, dim, word, span, size, root)
        n_steady = 0
        for i in range(size):
            n_steady += span[i] < 0.0
        if n_steady < size:
            for i in range(size):
                time[i] = exp(root[i] * root[i] * (-1.0 / dim))
        for i in range(size):
            draw = root[i]
            is_steady = span[i] < 0.0
            root_time = span[i] * (draw if is_steady else time[i])
            distance = -span[i] if is_steady else math.sqrt(2.0) * draw * root_time
            time[i] = root_time * root_time
            span[i] = distance
        n_late = 0
        if horizon < math.inf:
            for i in range(size):
                n_late += clock[i] + time[i] >= horizon
        if n_late == 0:
            for i in range(size):
                clock[i] += time[i]
            continue
        for i in range(size):
            if clock[i] + time[i] < horizon:
                clock[i] += time[i]
            else:
                left = horizon - clock[i]
                within = exp(log(high_uniform(branch(word[i], HORIZON))) / dim)
                span[i] *= math.sqrt(left / time[i]) * within if left > 0.0 else 0.0
                clock[i] = horizon
                time[i] = left


@kernel
def _occupation(
    table: Table, dim: int, words: Words, n: int, spans: Floats, elapsed: Floats
) -> None:
    _draw_roots(table, dim, words, spans, n, elapsed)
    for i in range(n):
        word = branch(words[i], LENGTHS)
        gamma = elapsed[i] * elapsed[i] * (2.0 / (dim + 2))
        elapsed[i] = spans[i] * spans[i] * high_uniform(word) * exp(-gamma)
        spans[i] = math.sqrt(dim * elapsed[i] * gamma) * exp(log(low_uniform(word)) * (1.0 / dim))


def exit_time_quantiles(dim: int, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """The times t with P(ζ < t) = below, and those with P(ζ > t) = above, for chances ≥ 1e-10.

    They come from the eigenfunction series of the tail of ζ, the unit ball's exit time.
    """
    from scipy.special import jv

    rates = 1 / exponential_means(dim)
    order = dim / 2 - 1
    zeros = np.sqrt(2 * rates)
    weights = (zeros / 2) ** (order - 1) / (math.gamma(order + 1) * jv(order + 1, zeros))

    def log_odds(times: Floats) -> tuple[Floats, Floats]:
        """log(P(ζ < t) / P(ζ > t)) and its derivative."""
        terms = weights * np.exp(-np.minimum(np.multiply.outer(times, rates), 700))
        tail = np.minimum(terms.sum(axis=-1), 1 - 1e-15)
        return np.log((1 - tail) / tail), (terms * rates).sum(axis=-1) / (tail * (1 - tail))

    wanted = np.stack([np.log(below / (1 - below)), np.log((1 - above) / above)])
    coarse = np.geomspace(0.012, 40 / rates[0], 2000)
    times = np.interp(wanted, np.maximum.accumulate(log_odds(coarse)[0]), coarse)
    for _ in range(2):
        value, slope = log_odds(times)
        times += (wanted - value) / slope
    return times[0], times[1]
