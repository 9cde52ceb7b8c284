"""Random smooth problems from 5-d to 20-d, with drift and killing, and the control's gain.

Run it as `python -m benchmarks.ordinary.many_dimensions`. Seconds are CPU seconds on one thread,
and include `fit`. The gain is in 1/(error² × seconds) at 1,000 points, over plain walks.
`benchmarks.surrogates` fits surrogates to the same problems.

| Kind | Domain | Solution |
|---|---|---|
| products | box | a wave, a Gaussian, and the rise from a Gaussian source, singular at edges |
| boxes, balls, simplices | those | a wave under a rational envelope, plus a quadratic's root |
"""

from __future__ import annotations

import argparse
import zlib
from collections.abc import Callable
from time import process_time
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erfc
from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Ball, Box, Domain, Polytope

from ..harness import print_table

KINDS = ("products", "boxes", "balls", "simplices")
Function = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    problem: EllipticProblem
    exact: Function

    def gradient(self, X: np.ndarray) -> np.ndarray:
        steps = 1e-6 * np.eye(X.shape[1])
        return np.column_stack([self.exact(X + h) - self.exact(X - h) for h in steps]) / 2e-6


class Operator(NamedTuple):
    """½ Σ variances[i] ∂ᵢ² + drift·∇ − killing."""

    variances: np.ndarray
    drift: np.ndarray
    killing: float

    def pose(self, domain: Domain, boundary: Function, source: Function) -> EllipticProblem:
        sigma = np.diag(np.sqrt(self.variances))
        return EllipticProblem(
            domain,
            boundary=boundary,
            source=source,
            sigma=sigma,
            drift=self.drift,
            killing=self.killing,
        )


def draw(kind: str, seed: int) -> Case:
    rng = np.random.default_rng([zlib.crc32(kind.encode()), seed])
    dim = int(rng.integers(5, 11 if kind == "simplices" else 21))
    operator = Operator(rng.uniform(0.6, 1.6, dim), rng.uniform(-1, 1, dim), rng.uniform(0.2, 3))
    domain: Domain = Box(-rng.uniform(0.7, 1.3, dim), rng.uniform(0.7, 1.3, dim))
    if kind == "products":
        return products(domain, operator, rng)
    if kind == "balls":
        domain = Ball(rng.uniform(-1, 1, dim), rng.uniform(0.7, 1.5))
    if kind == "simplices":
        normals = np.vstack([-np.eye(dim), rng.uniform(0.7, 1.3, dim)])
        domain = Polytope(normals, np.append(np.zeros(dim), 2.0))
    return manufactured(domain, operator, rng)


def manufactured(domain: Domain, operator: Operator, rng: np.random.Generator) -> Case:
    """u = sin(w·x + φ)/p + √q, for quadratics p and q that rise from 1 to about 2."""
    sample = domain.sample(1000, rng)
    centres = sample[:2]
    spread = np.sqrt(sample.var(axis=0).sum())
    rates = rng.uniform(0.2, 0.8, centres.shape) / spread**2
    wave = rng.normal(size=domain.dim) * 1.2 / spread
    phase = rng.uniform(0, 2 * np.pi)
    variances, drift, killing = operator

    def exact(X: np.ndarray) -> np.ndarray:
        p, q = (1 + (X - c) ** 2 @ a for c, a in zip(centres, rates, strict=True))
        return np.sin(X @ wave + phase) / p + np.sqrt(q)

    def power(X: np.ndarray, which: int, exponent: float) -> tuple[np.ndarray, ...]:
        """A power of a quadratic, its gradient along σσᵀw, and its image without the killing."""
        offsets = X - centres[which]
        squares = offsets**2
        a = rates[which]
        base = 1 + squares @ a
        value = base**exponent
        slope = exponent * value / base
        image = slope * (a @ variances + 2 * offsets @ (a * drift))
        image += 2 * (exponent - 1) * slope / base * (squares @ (a**2 * variances))
        return value, 2 * slope * (offsets @ (a * variances * wave)), image

    def source(X: np.ndarray) -> np.ndarray:
        envelope, along, image = power(X, 0, -1.0)
        root, _, root_image = power(X, 1, 0.5)
        angle = X @ wave + phase
        total = np.sin(angle) * (image - (killing + variances @ wave**2 / 2) * envelope)
        total += np.cos(angle) * (along + drift @ wave * envelope)
        return killing * root - root_image - total

    return Case(operator.pose(domain, exact, source), exact)


def products(box: Domain, operator: Operator, rng: np.random.Generator) -> Case:
    """u = sin(w·x) + a Gaussian + ∫ exp(−rt) Π Sₜfᵢ dt, with Sₜ the diffusion on each side."""
    dim = box.dim
    variances, drift, killing = operator
    wave = rng.normal(size=dim) * 2 / np.sqrt(dim)
    centre, heated = rng.uniform(-0.5, 0.5, (2, dim))
    rate, heat_rate = rng.uniform(1.5, 4, (2, dim)) / dim
    step = 0.4 / max(np.abs(drift).max() / 2, 1)  # In log t. Drift sharpens the integrand.
    times = np.exp(np.arange(-24, 3, step))
    flows = [
        interval_flow(box.bounds[:, i], variances[i], drift[i], heated[i], heat_rate[i], times)
        for i in range(dim)
    ]

    def smooth(X: np.ndarray) -> np.ndarray:
        return np.sin(X @ wave) + 2 * np.exp(-((X - centre) ** 2) @ rate)

    def exact(X: np.ndarray) -> np.ndarray:
        product = np.ones((len(X), len(times)))
        for flow, column in zip(flows, X.T, strict=True):
            product *= flow(column)
        return smooth(X) + dim * product @ (step * times * np.exp(-killing * times))

    def source(X: np.ndarray) -> np.ndarray:
        offsets = X - centre
        squares = offsets**2
        bend = 2 * squares @ (rate**2 * variances) - rate @ variances - 2 * offsets @ (rate * drift)
        total = 2 * np.exp(-squares @ rate) * (killing - bend)
        angle = X @ wave
        total += (killing + variances @ wave**2 / 2) * np.sin(angle) - drift @ wave * np.cos(angle)
        return total + dim * np.exp(-((X - heated) ** 2) @ heat_rate)

    return Case(operator.pose(box, smooth, source), exact)


def interval_flow(
    ends: np.ndarray, variance: float, drift: float, centre: float, rate: float, times: np.ndarray
) -> CubicSpline:
    """E[exp(−rate (Xₜ − centre)²); t < τ] at each time, tabulated in the start, by images."""
    low, high = ends
    width = high - low
    x = low + width * (1 - np.cos(np.linspace(0, np.pi, 1001)))[:, None] / 2
    tilt = drift / variance
    spread = 2 * variance * times
    curvature = rate + 1 / spread
    total = np.zeros((len(x), len(times)))
    for turn in range(-12, 13):
        for sign, image in ((1, x + 2 * turn * width), (-1, 2 * low - x + 2 * turn * width)):
            # Complete the square in tilt (y − x) − rate (y − centre)² − (y − image)²/spread.
            slope = tilt - 2 * rate * (image - centre)
            peak = image + slope / (2 * curvature)
            height = tilt * (image - x) - rate * (image - centre) ** 2 + slope**2 / (4 * curvature)
            far, near = np.sort(np.abs([low - peak, high - peak]), axis=0)[::-1] * np.sqrt(
                curvature
            )
            is_inside = (low < peak) & (peak < high)
            mass = np.where(is_inside, 2 - erfc(near), erfc(near)) - erfc(far)
            total += sign * np.exp(height) * mass / (2 * np.sqrt(curvature * spread))
    return CubicSpline(x[:, 0], total * np.exp(-drift * tilt * times / 2))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def judge_control(case: Case, seed: int, n_points: int) -> dict[str, float]:
    """The seconds of `n_points` are scaled to those of 1,000.

    For plain walks error² × seconds does not depend on their number, so a few serve.
    """
    X = case.problem.domain.sample(n_points, seed)
    truth = case.exact(X)
    losses = []
    for settings in ({"variance_reduction": False, "n_walks": 512}, {}):
        start = process_time()
        model = WoSEstimator(random_state=seed, **settings).fit(case.problem)
        fitted = process_time()
        value, std = model.predict(X, return_std=True)
        seconds = fitted - start + (process_time() - fitted) * 1000 / n_points
        losses.append(rms(value - truth) ** 2 * seconds)
    few = X[: n_points // 4]
    slopes, slope_std = model.predict_gradient(few, return_std=True)
    true_slopes = case.gradient(few)
    return {
        "Gain": losses[0] / losses[1],
        "Error": rms(value - truth),
        "Fit's seconds": fitted - start,
        "Seconds": seconds,
        "Values covered": np.mean(np.abs(value - truth) <= 1.96 * std),
        "Gradients covered": np.mean(np.abs(slopes - true_slopes) <= 1.96 * slope_std),
        "Gradients' error": rms(slopes - true_slopes) / rms(true_slopes),
    }


def largest_error(case: Case, predict: Function, rng: np.random.Generator) -> float:
    """By a search that shares no code with the report's: random restarts, then coordinate moves."""
    domain = case.problem.domain
    middle = domain.sample(256, rng).mean(axis=0)
    size = np.ptp(domain.bounds, axis=0)

    def errors(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outside = ~domain.contains(X)
        X[outside] = domain.closest_points(X[outside])[0]
        return X, np.abs(predict(X) - case.exact(X))

    X, found = errors(
        middle + (domain.sample(8000, rng) - middle) * rng.uniform(0, 2, (8000, 1)) ** 2
    )
    best = np.argsort(-found)[:24]
    X = X[best]
    found = found[best]
    for _ in range(60):
        steps = rng.normal(size=(24, 16, domain.dim)) * 10 ** rng.uniform(-2.5, 0, (24, 16, 1))
        steps *= size * (rng.random(steps.shape) < 2 / domain.dim)
        moved, sizes = errors((X[:, None] + steps).reshape(-1, domain.dim))
        best = sizes.reshape(24, 16).argmax(axis=1) + 16 * np.arange(24)
        is_better = sizes[best] > found
        X[is_better] = moved[best[is_better]]
        found[is_better] = sizes[best[is_better]]
    return float(found.max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(103, 106))
    parser.add_argument("--points", type=int, default=100)
    options = parser.parse_args()
    warm = WoSEstimator().fit(draw("boxes", 0).problem)
    warm.predict_gradient(warm.problem_.domain.sample(1, 0))
    medians = []
    for kind in options.kinds:
        results = []
        for seed in options.seeds:
            case = draw(kind, seed)
            results.append(judge_control(case, seed, options.points))
            figures = "; ".join(f"{name} {value:.3g}" for name, value in results[-1].items())
            print(f"    {kind} {seed} ({case.problem.domain.dim}-d): {figures}", flush=True)
        columns = np.array([list(result.values()) for result in results])
        medians.append([kind, *(f"{value:.3g}" for value in np.median(columns, axis=0))])
    print_table(["Medians", *results[0]], medians)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
