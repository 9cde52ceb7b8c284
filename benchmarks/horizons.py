"""Problems with a horizon, on one core, with `fit` included and warm kernels."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from known_solutions.horizons import growing_bump, heated_ball, knock_out, option
from wossurrogate import WoSEstimator
from wossurrogate.domains import Box

from .harness import print_table

SPOT, BARRIERS, SEEDS = np.log(100), np.log([80, 130]), range(3)


def _run(problem: Any, X: Any, **settings: Any) -> tuple[np.ndarray, np.ndarray, float]:
    start = time.perf_counter()
    value, std = WoSEstimator(**settings).fit(problem).predict(X, return_std=True)
    return value, std, time.perf_counter() - start


def digits() -> None:
    cases = {
        "Heat in a square, negative killing": (growing_bump(2, -3, 0.1), [0.6, 0.5]),
        "Double knock-out call, r = 5%": (knock_out(*BARRIERS, 0.25, 0.05, 0.5), [SPOT]),
        "Double knock-out call, r = −2%": (knock_out(*BARRIERS, 0.25, -0.02, 0.5), [SPOT]),
        "Cold disc with a hot boundary": (heated_ball(2, 0.05), [0.5, 0]),
    }
    rows = []
    for name, ((problem, solution), x) in cases.items():
        (truth,) = solution(np.array([x]))
        _run(problem, [x])
        runs = [_run(problem, [x], n_walks=2**16, random_state=seed) for seed in SEEDS]
        error, std, seconds = np.max([(abs(u[0] - truth), s[0], t) for u, s, t in runs], axis=0)
        cells = f"{error / truth:.1e}", f"{std / truth:.1e}", f"{seconds:.2f}"
        rows.append([name, *cells])
    print(f"One point, 65,536 walks: the worst of {len(SEEDS)} seeds, relative to the value")
    print_table(["Problem", "Error", "std", "Seconds"], rows)


def two_assets() -> None:
    """No series is known, so the truth is a longer run with another control."""
    corridor = Box(*np.repeat(BARRIERS[:, None], 2, axis=1))
    problem = option(corridor, [0.2, 0.25], 0.05, 0.5, "max((exp(x) + exp(y)) / 2 - 100, 0)", 0.5)
    X = np.vstack([[SPOT, SPOT], corridor.sample(63, random_state=0)])
    truth, truth_std, _ = _run(problem, X, n_walks=2**16, random_state=1)
    rows, costs = [], []
    for name, reduced in (("Plain walks", False), ("With the control", True)):
        settings = {"variance_reduction": reduced, "random_state": 0}
        _run(problem, X[:1], **settings)
        value, std, seconds = _run(problem, X, n_walks=2**14, **settings)
        error = np.sqrt(np.mean((value - truth) ** 2))
        covered = np.mean(np.abs(value - truth) <= 1.96 * np.hypot(std, truth_std))
        _, (own_std,), own_seconds = _run(problem, X[:1], n_walks=2**19, **settings)
        costs.append(np.array([error**2 * seconds, own_std**2 * own_seconds]))
        many = f"{error:.1e} in {seconds:.2f} s, {covered:.0%}"
        rows.append([name, many, f"{own_std:.1e} in {own_seconds:.2f} s"])
    rows.append(["Gain", *(f"{gain:,.0f}" for gain in costs[0] / costs[1])])
    print("A double knock-out call on the mean of two assets: the gain in 1 / (error² × seconds)")
    print_table(["", "64 points: RMS error, within 1.96 std", "Both at 100: std"], rows)


def greeks() -> None:
    def solved(volatility: float) -> Any:
        return knock_out(np.log(90), np.inf, volatility, 0.05, 0.5)

    def gamma_and_vega(price: Any, bump: float) -> np.ndarray:
        low, middle, high = price(0.25, np.log(100 * (1 + bump * np.array([[-1], [0], [1]]))))
        (down,), (up,) = (price(0.25 + step, np.array([[SPOT]])) for step in (-bump, bump))
        return np.array([(low - 2 * middle + high) / (100 * bump) ** 2, (up - down) / (2 * bump)])

    def walked(volatility: float, X: np.ndarray) -> np.ndarray:
        return _run(solved(volatility).problem, X, random_state=0)[0]

    exact = gamma_and_vega(lambda volatility, X: solved(volatility).solution(X), 1e-4)
    gamma_and_vega(walked, 1e-3)
    start = time.perf_counter()
    errors = np.abs(gamma_and_vega(walked, 1e-3) / exact - 1)
    seconds = time.perf_counter() - start
    print(f"A down-and-out call, by bumps of 0.001, with default settings: {seconds:.2f} s in all")
    rows = zip(["Gamma", "Vega"], exact, errors, strict=True)
    print_table(
        ["", "Closed form", "Relative error"],
        [[name, f"{value:.6g}", f"{error:.1e}"] for name, value, error in rows],
    )


def main() -> None:
    digits()
    two_assets()
    greeks()


if __name__ == "__main__":
    main()
