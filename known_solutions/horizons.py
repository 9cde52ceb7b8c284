"""Problems with a horizon whose solutions are known, from series and closed forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from wossurrogate import ExitFunctional, Robin
from wossurrogate.domains import Ball, Box, Domain


class Solved(NamedTuple):
    problem: ExitFunctional
    solution: Callable[[np.ndarray], np.ndarray]


def option(
    domain: Domain, volatility: Any, rate: float, expiry: float, payoff: Any, correlation: float = 0
) -> ExitFunctional:
    """A knock-out option on assets whose logarithms are the coordinates."""
    volatility = np.broadcast_to(volatility, domain.dim)
    correlations = correlation + (1 - correlation) * np.eye(domain.dim)
    return ExitFunctional(
        domain,
        covariance=np.outer(volatility, volatility) * correlations,
        drift=rate - volatility**2 / 2,
        killing=rate,
        horizon=expiry,
        terminal=payoff,
    )


def band(
    x: np.ndarray, ends: Any, pieces: Any, variance: float, shift: float, n_images: int = 12
) -> np.ndarray:
    """E[payoff at the horizon; still within the ends] for one coordinate, by images.

    The payoff is a sum of pieces (size, power, low, high), each size × exp(power·y) from low to
    high. A free path moves by `shift` on average. Ends may be infinite.
    """
    (first, last), tilt, deviation = ends, shift / variance, np.sqrt(variance)
    images = [(1, x)] + [(-1, 2 * end - x) for end in ends if np.isfinite(end)]
    if np.isfinite(width := last - first):
        moves = 2 * width * np.arange(-n_images, n_images + 1)
        images = [(sign, start + move) for move in moves for sign, start in images[:2]]
    total = np.zeros(len(x))
    for sign, start in images:
        for size, power, *limits in pieces:
            mean = start + shift + power * variance
            low, high = ((limit - mean) / deviation for limit in np.clip(limits, first, last))
            low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
            exponent = tilt * (start - x) + power * (start + shift + power * variance / 2)
            tails = np.exp(exponent + special.log_ndtr([high, low]))
            total += sign * size * (tails[0] - tails[1])
    return total


def knock_out(
    low: float, high: float, volatility: float, rate: float, expiry: float, kind: str = "call"
) -> Solved:
    """A call, put or digital with strike 100. The coordinate is log(price), and so are the ends."""
    strike = np.log(100)
    payoff, pieces = {
        "call": ("max(exp(x) - 100, 0)", [(1, 1, strike, np.inf), (-100, 0, strike, np.inf)]),
        "put": ("max(100 - exp(x), 0)", [(-1, 1, -np.inf, strike), (100, 0, -np.inf, strike)]),
        "digital": ("exp(x) > 100", [(1, 0, strike, np.inf)]),
    }[kind]
    moments = volatility**2 * expiry, (rate - volatility**2 / 2) * expiry
    return Solved(
        option(Box([low], [high]), volatility, rate, expiry, payoff),
        lambda X: np.exp(-rate * expiry) * band(X[:, 0], (low, high), pieces, *moments),
    )


def two_asset_product(volatility: Any, rate: float, expiry: float, correlation: float) -> Solved:
    """A call on the geometric mean of two assets, void once the first falls to 85.

    Given where the first ends, the second is normal, which leaves one smooth integral.
    """
    payoff, barrier = "max(exp((x + y) / 2) - 100, 0)", np.log(85)
    domain = Box([barrier, -np.inf], [np.inf, np.inf])
    problem = option(domain, volatility, rate, expiry, payoff, correlation)
    (variance, shared), (_, other) = problem.covariance * expiry
    shifts, deviation = problem.drift * expiry, np.sqrt(other - shared**2 / variance) / 2
    nodes, weights = special.roots_legendre(400)

    def solution(X: np.ndarray) -> np.ndarray:
        x, y = X.T[:, :, None]
        half = (x + 10 * np.sqrt(variance) - barrier) / 2
        end = barrier + half * (1 + nodes)
        move = end - x - shifts[0]
        density = np.exp(-(move**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        density *= -np.expm1(-2 * (x - barrier) * (end - barrier) / variance)
        mean = (end + y + shifts[1] + move * shared / variance) / 2
        score = (mean - np.log(100)) / deviation
        calls = np.exp(mean + deviation**2 / 2) * special.ndtr(score + deviation)
        calls -= 100 * special.ndtr(score)
        return np.exp(-rate * expiry) * (half * density * calls) @ weights

    return Solved(problem, solution)


def brick(sides: np.ndarray, drift: np.ndarray, killing: float, horizon: float) -> Solved:
    """The discounted chance of staying in a box."""
    problem = ExitFunctional(
        Box(0 * sides, sides), drift=drift, killing=killing, horizon=horizon, terminal=1
    )

    def solution(X: np.ndarray) -> np.ndarray:
        chances = [
            band(x, (0, side), [(1, 0, 0, side)], horizon, speed * horizon)
            for x, side, speed in zip(X.T, sides, drift, strict=True)
        ]
        return np.exp(-killing * horizon) * np.prod(chances, axis=0)

    return Solved(problem, solution)


def growing_bump(speed: float, killing: float, horizon: float) -> Solved:
    """Heat in the unit square that starts from 16x(1 − x)y(1 − y), in a flow along x."""
    problem = ExitFunctional(
        Box([0, 0], [1, 1]),
        covariance=2,
        drift=[-speed, 0],
        killing=killing,
        horizon=horizon,
        terminal="16*x*(1 - x)*y*(1 - y)",
    )
    nodes, weights = special.roots_sh_legendre(400)
    waves = np.pi * np.arange(1, 100)

    def factor(x: np.ndarray, tilt: float) -> np.ndarray:
        start = 4 * nodes * (1 - nodes) * np.exp(-tilt * nodes)
        sizes = 2 * np.sin(np.outer(waves, nodes)) @ (weights * start)
        decays = np.exp(-(waves**2 + tilt**2) * horizon)
        return np.exp(tilt * x) * (np.sin(np.outer(x, waves)) @ (sizes * decays))

    return Solved(
        problem,
        lambda X: np.exp(-killing * horizon) * factor(X[:, 0], speed / 2) * factor(X[:, 1], 0),
    )


def heated_ball(dim: int, horizon: float, h: float = np.inf) -> Solved:
    """A cold unit ball whose surface is held at 1, or has the transfer coefficient h to 1."""
    order = dim / 2 - 1

    def condition(k: np.ndarray) -> np.ndarray:
        return special.jv(order, k) - k * special.jv(order + 1, k) / h

    grid = np.arange(0.01, dim + np.sqrt(50 / horizon), 0.25)
    crossings = np.flatnonzero(np.diff(np.sign(condition(grid))))
    waves = np.array([brentq(condition, *grid[row : row + 2], xtol=1e-15) for row in crossings])
    lower, own, upper = (special.jv(order + step, waves) for step in (-1, 0, 1))
    sizes = 2 * upper / (waves * (own**2 - lower * upper)) * np.exp(-(waves**2) * horizon)

    def solution(X: np.ndarray) -> np.ndarray:
        radii = np.linalg.norm(X, axis=1)
        return 1 - special.jv(order, np.outer(radii, waves)) @ sizes / radii**order

    boundary = 1 if h == np.inf else Robin(h, ambient=1)
    ball = Ball(np.zeros(dim), 1)
    return Solved(ExitFunctional(ball, covariance=2, boundary=boundary, horizon=horizon), solution)


def insulated_patch(corner: np.ndarray, horizon: float) -> Solved:
    """An insulated unit cube that starts at 1 below a corner, and at 0 elsewhere."""
    problem = ExitFunctional(
        Box(0 * corner, 0 * corner + 1),
        covariance=2,
        boundary="insulated",
        horizon=horizon,
        terminal=lambda X: (corner > X).all(axis=1),
    )
    waves = np.pi * np.arange(1, 200)
    sizes = 2 * np.sin(np.outer(corner, waves)) / waves * np.exp(-(waves**2) * horizon)
    return Solved(
        problem,
        lambda X: (corner + (np.cos(X[..., None] * waves) * sizes).sum(axis=2)).prod(axis=1),
    )
