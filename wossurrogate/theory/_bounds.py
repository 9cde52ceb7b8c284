"""The paper's error bounds, and the planners that invert them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from .._arguments import as_number
from ..domains import Domain
from ..problems import Problem
from ._hypotheses import (
    Constants,
    Regularity,
    as_large_count,
    ceiling,
    constants_of,
    log,
    log1p,
    short,
    wide_range,
)


@dataclass(frozen=True, repr=False)
class Plan:
    """The parameters that a theorem prescribes for an accuracy.

    They prove polynomial growth, and are far too large to run: n is typically beyond 10²⁰.

    Attributes
    ----------
    n_walks, n_steps, grid : int
        The paper's n, M and K, as Python integers of any size. n = K².
    log10_delta : float
        The logarithm of δ. `delta` is δ itself, or 0 if that underflows.
    log10_gamma : float or None
        The same for γ, the product network's tolerance; only a network's plan has one.
    """

    n_walks: int
    n_steps: int
    grid: int
    log10_delta: float
    log10_gamma: float | None = None

    @property
    def delta(self) -> float:
        return 10.0**self.log10_delta

    @property
    def gamma(self) -> float | None:
        return None if self.log10_gamma is None else 10.0**self.log10_gamma

    def __repr__(self) -> str:
        logarithms = {"delta": self.log10_delta, "gamma": self.log10_gamma}
        with wide_range():
            small = [f"{k}={10 ** Decimal(v):.2e}" for k, v in logarithms.items() if v is not None]
        large = f"n_walks={short(self.n_walks)}, n_steps={short(self.n_steps)}"
        return f"Plan({large}, {', '.join(small)})"


class ErrorBounds:
    """What the paper proves about `ModifiedWoSEstimator` with ``extension="given"``.

    The bounds are true but loose by many orders of magnitude: they show how the cost grows, and
    are of no use for choosing n and M. Counts may be Python integers of any size. A bound beyond
    the range of floating point is returned as infinity.

    Parameters
    ----------
    problem : Domain, EllipticProblem or ExitFunctional
        It must be convex. With a bare domain, `boundary` and `source` describe the paper's h₀ and
        h₁, and None stands for zero. With a problem they describe its own fields, and can be left
        out for constant ones; σ and the Girsanov factors are then accounted for, and bounds that
        the fields' values at sample points contradict are refused.
    boundary, source : Regularity, optional
    beta : float, default=1
        The walk's radius is a (β, δ)-distance with this β, for every δ ≥ `min_delta`.
    min_delta : float, default=0
    distance_lipschitz : float, default=1
        The radius's Lipschitz constant L. The three defaults describe the exact distance. Under a
        σ, they and δ refer to the whitened domain σ⁻¹D.
    diameter : float, optional
        An upper bound on the diameter of D, if you know a better one than the domain gives.
    assume_convex : bool, default=False
        Vouch for a domain whose convexity cannot be checked, such as a `SignedDistance`.

    Attributes
    ----------
    dim : int
    diameter : float
        The bound that is used for the diameter of σ⁻¹D.

    References
    ----------
    K. Kleinberg and T. Kruse, *Walk-on-Spheres Monte Carlo and deep neural network approximations
    of elliptic PDEs with drift and killing*.

    Examples
    --------
    >>> from wossurrogate.domains import Box
    >>> bounds = ErrorBounds(Box([0, 0], [1, 1]), boundary=Regularity(sup=1, lipschitz=1))
    >>> bounds.plan(0.1).n_steps
    124091789
    """

    def __init__(
        self,
        problem: Domain | Problem,
        *,
        boundary: Regularity | None = None,
        source: Regularity | None = None,
        beta: float = 1.0,
        min_delta: float = 0.0,
        distance_lipschitz: float = 1.0,
        diameter: float | None = None,
        assume_convex: bool = False,
    ) -> None:
        self._beta = Decimal(as_number("beta", beta, above=0))
        if self._beta > 1:
            raise ValueError(
                f"beta must be in (0, 1], as no radius exceeds the distance; got {beta}."
            )
        self._min_delta = as_number("min_delta", min_delta, at_least=0)
        self._growth = Decimal(as_number("distance_lipschitz", distance_lipschitz, at_least=0))
        self._constants: Constants = constants_of(
            problem, boundary, source, diameter, assume_convex
        )
        # The most that σ⁻¹ stretches a length.
        sigma = problem.sigma if isinstance(problem, Problem) else np.eye(1)
        self._stretch = 1 / float(np.linalg.norm(sigma, -2))
        self.dim = int(self._constants.d)
        self.diameter = float(self._constants.diam)

    def mean_exit_time(self, distance: float) -> float:
        """A bound on E τ from a point at this distance from the whitened boundary."""
        return as_number("distance", distance, at_least=0) * self.diameter

    def steps_tail(self, n_steps: int, delta: float) -> float:
        """A bound on the probability that a walk needs `n_steps` or more to come within δ."""
        M = as_large_count("n_steps", n_steps)
        shell = self._as_delta(delta)
        with wide_range():
            return float(2 * self._survival(M, shell))

    def bias(self, n_steps: int, delta: float | None = None) -> float:
        """A bound on |w(x) − E w̄(x)| at every x. By default δ is chosen to make it least."""
        with wide_range():
            return float(self._least_bias(as_large_count("n_steps", n_steps), delta))

    def deviation(self, n_walks: int, n_steps: int, threshold: float) -> float:
        """Hoeffding's bound on P(|w̄(x) − E w̄(x)| ≥ threshold) at one x."""
        n = as_large_count("n_walks", n_walks)
        M = as_large_count("n_steps", n_steps)
        t = Decimal(as_number("threshold", threshold, at_least=0))
        with wide_range():
            if not (largest := self._constants.largest_walk(M)):
                return 0.0 if t else 2.0
            return float(2 * (-n * t**2 / (2 * largest**2)).exp())

    def mean_lipschitz(self, n_steps: int) -> float:
        """A Lipschitz constant of x ↦ E w̄(x), in the domain's units. With drift, it is not u's."""
        M = as_large_count("n_steps", n_steps)
        with wide_range():
            # Capped where the result is infinite as a float anyway.
            growth = min(M * log1p(self._growth), Decimal(10**9)).exp()
            return float(growth * M**2 * self._constants.mean_slope()) * self._stretch

    def sup_error(
        self, n_walks: int, n_steps: int, delta: float | None = None, grid: int | None = None
    ) -> float:
        """A bound on E sup |w − w̄|, the paper's main theorem.

        It holds for every δ and every `grid` (the paper's K); those left out are chosen to make it
        least.
        """
        n = as_large_count("n_walks", n_walks)
        M = as_large_count("n_steps", n_steps)
        with wide_range():
            bias = self._least_bias(M, delta)
            if grid is not None:
                return float(bias + self._fluctuation(n, M, as_large_count("grid", grid)))
            # The terms in 1/K balance those in √(log K / n) a little beyond K = √n.
            candidates = (max(math.isqrt(n) << shift >> 20, 1) for shift in range(0, 60, 2))
            return float(bias + min(self._fluctuation(n, M, K) for K in candidates))

    def plan(self, accuracy: float) -> Plan:
        """The n, M and δ for which E sup |w − w̄| ≤ accuracy, which lies in (0, 1)."""
        with wide_range():
            plan = self._plan(_as_accuracy(accuracy), self._beta)
        if plan.delta < self._min_delta:
            raise ValueError(
                f"accuracy={accuracy:g} needs a (β, δ)-distance with δ = {plan.delta:.3g}, but "
                f"min_delta={self._min_delta:g}. Use a finer distance."
            )
        return plan

    def plan_network(self, accuracy: float) -> Plan:
        """The n, M, δ and γ for which some constructed network has sup-error ≤ accuracy.

        The theorem has no source, and makes its own (1/3, δ)-distance from networks with the
        Lipschitz constant `distance_lipschitz`, so `beta` and `min_delta` play no part.
        """
        c = self._constants
        eps = _as_accuracy(accuracy)
        if c.h1:
            raise ValueError(
                "The network theorem assumes that source is zero, and the paper gives no plan "
                "otherwise. Leave source out, or use plan, which covers the estimator."
            )
        with wide_range():
            plan = self._plan(eps / 2, 1 / Decimal(3))
            gamma = 1 / max(Decimal(1), 2 * c.time0 * plan.n_steps / (c.d * eps))
            return Plan(
                plan.n_walks, plan.n_steps, plan.grid, plan.log10_delta, float(gamma.log10())
            )

    def _as_delta(self, delta: float) -> Decimal:
        shell = as_number("delta", delta, above=0)
        if shell < self._min_delta:
            raise ValueError(
                f"delta must be at least min_delta={self._min_delta:g}; got {shell:g}."
            )
        return Decimal(shell)

    def _survival(self, M: int, delta: Decimal) -> Decimal:
        return (-M * self._constants.decay_rate(self._beta, delta)).exp()

    def _least_bias(self, M: int, delta: float | None) -> Decimal:
        c = self._constants
        if delta is not None:
            shells = [self._as_delta(delta)]
        else:
            # The best δ is a few times the one at which the walks begin to finish.
            onset = c.diam / self._beta / (+Decimal(M)).sqrt()
            ratios = [1e-12, *np.geomspace(0.1, 100, 61)]
            shells = [max(onset * Decimal(ratio), Decimal(self._min_delta)) for ratio in ratios]
        linear, root, unfinished = c.bias_factors()
        return min(linear * s + root * s.sqrt() + unfinished * self._survival(M, s) for s in shells)

    def _fluctuation(self, n: int, M: int, K: int) -> Decimal:
        """The last four lines of the theorem's bound."""
        c = self._constants
        entropy = c.d * (log(K) + 2 * log(M) + M * log1p(self._growth)) + log(2)
        sampling = (
            Decimal(18).sqrt() * (entropy.sqrt() + 1) * c.largest_walk(M) / (+Decimal(n)).sqrt()
        )
        clocks = c.clock_factor(M) * (log(n) + log(M) + log(6) + 1)
        return sampling + (c.grid_factor(M) + clocks) / K

    def _plan(self, eps: Decimal, beta: Decimal) -> Plan:
        c = self._constants
        linear, root, unfinished = c.bias_factors()
        delta = 1 / max(Decimal(1), (3 * (linear + root) / eps) ** 2)
        M = ceiling(log(max(3 * unfinished / eps, Decimal(1))) / c.decay_rate(beta, delta))
        entropy = c.d * (2 * log(M) + M * log1p(self._growth)) + log(2)
        sampling = Decimal(18).sqrt() * (1 + c.d.sqrt() + entropy.sqrt()) * c.largest_walk(M)
        total = c.grid_factor(M) + sampling + c.clock_factor(M) * (log(6) + 3 + log(M))
        K = ceiling((3 * total / eps) ** 2)
        return Plan(K**2, M, K, float(delta.log10()))


def _as_accuracy(accuracy: float) -> Decimal:
    if not 0 < as_number("accuracy", accuracy) < 1:
        raise ValueError(f"accuracy must be in (0, 1), as the theorems assume; got {accuracy:g}.")
    return Decimal(float(accuracy))
