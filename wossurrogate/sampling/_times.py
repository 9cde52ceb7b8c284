"""Brownian motion's random times in the unit ball: the exit time ζ and the occupation pair (V, Y).

E exp(−λζ) = Π 1/(1 + 2λ/j_k²) over the zeros j_k of the Bessel function of order d/2 − 1, so ζ is
a sum of independent exponentials. The first terms are drawn; a shifted gamma variable with the
same three cumulants stands for the rest.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._arguments import Floats, Seed, as_count, as_generator

_N_TERMS = 32
_BLOCK = 4096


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
