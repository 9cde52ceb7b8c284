"""Options on several assets, against scrambled Sobol' points with a Brownian bridge in NumPy.

The cost is variance × CPU seconds, on one thread, with `fit` included. Both sides get about the
same time, as the variance of Sobol' points falls faster than 1/n. The peer's variance is that of
its 16 scrambles, and ours is the reported `std`. Each is averaged over a few seeds.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from time import process_time
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats.qmc import Sobol
from threadpoolctl import threadpool_limits

from wossurrogate import ExitFunctional, WoSEstimator
from wossurrogate.domains import Box

from .harness import print_table

RATE, EXPIRY = 0.03, 1.0
N_SCRAMBLES = 16
#: Payoffs of the prices over their spots, and the lower and upper barriers as such ratios.
KINDS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float, float]] = {
    "basket call": (lambda ratios: np.maximum(ratios.mean(axis=1) - 1, 0), 0, np.inf),
    "worst-of put": (lambda ratios: np.maximum(1 - ratios.min(axis=1), 0), 0, np.inf),
    "worst-of call, down and out": (lambda r: np.maximum(r.min(axis=1) - 0.9, 0), 0.75, np.inf),
    "worst-of put, down and out": (lambda r: np.maximum(1 - r.min(axis=1), 0), 0.6, np.inf),
    "best-of call, up and out": (lambda r: np.maximum(r.max(axis=1) - 1, 0), 0, 1.6),
    "basket call, corridor": (lambda r: np.maximum(r.mean(axis=1) - 1, 0), 0.6, 1.6),
}


class Option(NamedTuple):
    kind: str
    spots: np.ndarray
    covariance: np.ndarray

    @classmethod
    def draw(cls, kind: str, dim: int, seed: int) -> Option:
        """Spots from 10 to 10,000, volatilities of 15% to 35%, correlations of about 0.2 to 0.7."""
        rng = np.random.default_rng([dim, seed])
        loadings = np.column_stack([rng.uniform(0.5, 0.8, dim), rng.uniform(-0.4, 0.4, dim)])
        correlations = loadings @ loadings.T
        np.fill_diagonal(correlations, 1)
        volatilities = rng.uniform(0.15, 0.35, dim)
        covariance = np.outer(volatilities, volatilities) * correlations
        return cls(kind, 10 ** rng.uniform(1, 4, dim), covariance)

    @property
    def drift(self) -> np.ndarray:
        return RATE - self.covariance.diagonal() / 2

    def problem(self) -> ExitFunctional:
        payoff, *barriers = KINDS[self.kind]
        with np.errstate(divide="ignore"):
            domain = Box(*np.log(np.outer(barriers, self.spots)))
        return ExitFunctional(
            domain,
            covariance=self.covariance,
            drift=self.drift,
            killing=RATE,
            horizon=EXPIRY,
            terminal=lambda X: payoff(np.exp(X) / self.spots),
        )


def ours(option: Option, n: int, seed: int) -> tuple[float, float]:
    model = WoSEstimator(n_walks=n, random_state=seed).fit(option.problem())
    (value,), (std,) = model.predict([np.log(option.spots)], return_std=True)
    return value, std


def peer(option: Option, n: int, seed: int, n_dates: int = 16) -> tuple[float, float]:
    """Principal components in space, a bridge in time, and each barrier's chance between dates.

    With no barrier it takes one step. Multiplying the barriers' chances leaves a bias for
    correlated assets, which falls with the dates and is not held against it.
    """
    payoff, low, high = KINDS[option.kind]
    barriers = [np.log(each) for each in (low, high) if 0 < each < np.inf]
    n_dates = n_dates if barriers else 1
    dim = len(option.spots)
    variances, axes = np.linalg.eigh(option.covariance)
    root = (axes * np.sqrt(variances))[:, ::-1]
    dates = np.linspace(0, EXPIRY, n_dates + 1)
    bridge = np.zeros((n_dates + 1, n_dates))
    bridge[:, 0] = dates / np.sqrt(EXPIRY)
    for k in range(1, n_dates):
        half = EXPIRY / 2 ** k.bit_length()
        middle = (2 * k + 1 - 2 ** k.bit_length()) * half
        bridge[:, k] = np.maximum(1 - np.abs(dates - middle) / half, 0) * np.sqrt(half / 2)
    scale = -2 * n_dates / (EXPIRY * option.covariance.diagonal())

    def total(uniforms: np.ndarray) -> float:
        moves = (ndtri(uniforms + 2.0**-31).reshape(-1, dim) @ root.T).reshape(-1, n_dates, dim)
        values = payoff(np.exp(moves[:, 0] * np.sqrt(EXPIRY) + option.drift * EXPIRY))
        if barriers:
            paths = bridge @ moves[values > 0] + np.outer(dates, option.drift)
            values = values[values > 0]
        for barrier in barriers:
            heights = np.maximum((barrier - paths) * np.sign(barrier), 0)
            values *= (1 - np.exp(scale * heights[:, 1:] * heights[:, :-1])).prod(axis=(1, 2))
        return values.sum()

    size = n // N_SCRAMBLES
    block = min(size, 2**13 // n_dates)  # It stays in cache.
    nets = (Sobol(dim * n_dates, seed=seed * N_SCRAMBLES + k) for k in range(N_SCRAMBLES))
    means = [sum(total(net.random(block)) for _ in range(size // block)) / size for net in nets]
    means = np.exp(-RATE * EXPIRY) * np.array(means)
    return means.mean(), means.std(ddof=1) / np.sqrt(N_SCRAMBLES)


def measure(method: Callable, option: Option, seconds: float, n_seeds: int) -> np.ndarray:
    """The mean value, RMS std and seconds, at the power of 2 that takes about these seconds."""
    n = 2**12
    method(option, n, 0)  # It loads kernels and modules.
    while True:
        start = process_time()
        results = [method(option, n, 0)]
        took = process_time() - start
        if took > seconds / np.sqrt(2):
            break
        n *= 2 ** max(int(np.log2(seconds / took)), 1)
    results += [method(option, n, seed) for seed in range(1, n_seeds)]
    values, stds = np.transpose(results)
    return np.array([values.mean(), np.sqrt(np.mean(stds**2)), (process_time() - start) / n_seeds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=100, help="of the markets")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    rows = []
    for kind in KINDS:
        for dim in (3, 5, 10):
            option = Option.draw(kind, dim, options.seed)
            both = [
                measure(each, option, options.seconds, options.repeats) for each in (ours, peer)
            ]
            cells = [f"{value:.6f} ± {std:.1e} in {took:.2f} s" for value, std, took in both]
            own, other = (std**2 * took for _, std, took in both)
            rows.append([kind, dim, *cells, f"{own / other:.2g}"])
    print_table(["Option", "Assets", "wossurrogate", "Sobol' and a bridge", "Cost ratio"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
