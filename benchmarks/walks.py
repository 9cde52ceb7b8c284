"""Plain walks on one core, end to end through `predict`: beside Warp, and beside each other."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from wossurrogate import EllipticProblem, ExitFunctional, WoSEstimator
from wossurrogate.domains import Ball, Box

from . import warp_peer
from .harness import best_seconds, print_table

N_POINTS, N_WALKS, KILLING = 1000, 4096, 4.0
SQUARE, CUBE = Box([0, 0], [1, 1]), Box([0, 0, 0], [1, 1, 1])


def boundary(X: np.ndarray) -> np.ndarray:
    return X[:, 0] * X[:, 0] - X[:, 1] * X[:, 1]


def source(X: np.ndarray) -> np.ndarray:
    return X[:, 0] * X[:, 1]


def plain(problem: Any, n_walks: int = N_WALKS, **settings: Any) -> tuple[WoSEstimator, np.ndarray]:
    """An estimator whose shell is 1e-4 of the diagonal, and its points."""
    shell = 1e-4 * float(np.linalg.norm(np.ptp(problem.domain.bounds, axis=0)))
    estimator = WoSEstimator(
        n_walks=n_walks, shell=shell, variance_reduction=False, random_state=0, **settings
    )
    return estimator.fit(problem), problem.domain.sample(N_POINTS, random_state=0)


def against_warp() -> None:
    cases = [
        ("Laplace, square", SQUARE, {}, warp_peer.laplace_square, []),
        ("Laplace, cube", CUBE, {}, warp_peer.laplace_cube, []),
        ("Killing, square", SQUARE, {"killing": KILLING}, warp_peer.killing_square, [8**0.5]),
        ("Source, square", SQUARE, {"source": source}, warp_peer.source_square, []),
    ]
    rows = []
    for name, domain, terms, kernel, extra in cases:
        estimator, X = plain(EllipticProblem(domain, boundary=boundary, **terms))
        ours = partial(estimator.predict, X, return_std=True)
        peer = partial(warp_peer.solve, kernel, X, N_WALKS, estimator.shell, *extra)
        value, std = ours()
        # Both solve the same problem, and a walk of ours is worth one of Warp's.
        scatter = np.sqrt(np.mean((value - peer()) ** 2) / np.mean(2 * std**2))
        assert 0.85 < scatter < 1.15, f"{name}: the answers differ by {scatter:.2f} std"
        speeds = [N_POINTS * N_WALKS / seconds / 1e6 for seconds in best_seconds(ours, peer)]
        ratio = f"{speeds[0] / speeds[1]:.1f} ×"
        rows.append([name, *(f"{speed:.1f} M" for speed in speeds), ratio])
    print_table(["Case", "Walks/s", "Warp's walks/s", "Ratio"], rows)


def _costs(problems: list[Any], n_walks: int) -> tuple[np.ndarray, np.ndarray]:
    """The nanoseconds and the steps that one walk takes in each problem."""
    jobs = [partial(e.estimate, X) for e, X in (plain(problem, n_walks) for problem in problems)]
    steps = np.array([job().mean_steps.mean() for job in jobs])
    return np.array(best_seconds(*jobs)) * 1e9 / (N_POINTS * n_walks), steps


def step_laws() -> None:
    def timed_boundary(t: np.ndarray, X: np.ndarray) -> np.ndarray:
        return boundary(X) + t

    def timed_source(t: np.ndarray, X: np.ndarray) -> np.ndarray:
        return source(X) + t

    for domain in (SQUARE, CUBE):
        drift = [5.0, -2.0, 1.0][: domain.dim]
        everything = {"drift": drift, "killing": KILLING}
        equation = partial(EllipticProblem, domain, boundary=boundary)
        functional = partial(ExitFunctional, domain, boundary=timed_boundary)
        problems = {
            "Laplace": equation(),
            "Drift, killing and source": equation(source=source, **everything),
            "Source": equation(source=source),
            "Timed": functional(),
            "Timed, with a source": functional(source=timed_source),
            "Timed, with drift": functional(drift=drift),
        }
        walk, steps = _costs(list(problems.values()), N_WALKS // 2)
        step = walk / steps
        rows = [
            [name, f"{n:.1f}", f"{s:.1f}", f"{s / step[0]:.1f} ×", f"{w / walk[0]:.1f} ×"]
            for name, n, s, w in zip(problems, steps, step, walk, strict=True)
        ]
        header = ["Steps", "ns a step", "Step, against Laplace", "Walk, against Laplace"]
        print_table([f"{domain.dim}-d box", *header], rows)


def dimensions() -> None:
    dims, rows = np.array([4, 10, 30, 100]), []
    shapes = {"Box": lambda d: Box(np.zeros(d), np.ones(d)), "Ball": lambda d: Ball(np.zeros(d), 1)}
    for name, shape in shapes.items():
        for label, tilted in (("Laplace", False), ("drift and killing", True)):
            problems = [
                EllipticProblem(
                    shape(d), boundary=boundary, drift=np.full(d, tilted / d**0.5), killing=+tilted
                )
                for d in dims
            ]
            walk, steps = _costs(problems, 8)
            rows.append([f"{name}, {label}", *(f"{cost:.2f}" for cost in walk / steps / dims)])
    print_table(["ns a step, over d", *(f"d = {d}" for d in dims)], rows)


def main() -> None:
    against_warp()
    step_laws()
    dimensions()


if __name__ == "__main__":
    main()
