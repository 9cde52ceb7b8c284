"""What control variates gain over plain walks, in 1 / (mean squared error × seconds).

Times include `fit`. The L-shape's truth is an independent series. Elsewhere it is a run with
another seed, so another control, and more walks: its own error counts against the control, and the
coverage of the plain walks checks it. Name any sections to run only those.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from wossurrogate import EllipticProblem, ExitFunctional, WoSEstimator
from wossurrogate.domains import Ball, Box, Mesh, Polygon

from . import l_shape
from .harness import best_seconds, print_table, run_sections
from .ordinary.kinds import scattered_circles
from .surface_shapes import flower, lumpy_ring

N_POINTS, N_WALKS = 1000, 4096
PLATE_SEEDS = range(100, 105)


def _holed_polygon() -> EllipticProblem:
    outline, hole = [[0, 0], [3, 0], [3.5, 1.5], [2, 2.5], [0, 2]], [[1, 0.8], [2, 0.7], [1.6, 1.5]]
    return EllipticProblem(
        Polygon(outline, [hole]), boundary="sin(2*x) + x*y**2", drift=[1.5, -1], killing=2, source=1
    )


def _curved_mesh() -> EllipticProblem:
    return EllipticProblem(Mesh(*lumpy_ring(10_000)), boundary="sin(2*x)*y + z**2")


def _box_10d() -> EllipticProblem:
    return EllipticProblem(Box([0] * 10, [1] * 10), boundary=lambda X: np.exp(-(X**2).sum(axis=1)))


def _jump() -> EllipticProblem:
    return EllipticProblem(Box([0] * 3, [1] * 3), boundary={"x0_min": 1, "default": 0})


CASES: dict[str, Callable[[], EllipticProblem]] = {
    "L-shape, g = x²": l_shape.problem,
    "Polygon with a hole; drift, killing, source": _holed_polygon,
    "Curved mesh, 10,000 triangles": _curved_mesh,
    "10-d box, g = exp(−x·x)": _box_10d,
    "Cube with one hot face": _jump,
}


def _run(problem: Any, X: np.ndarray, **settings: Any) -> tuple[np.ndarray, np.ndarray, float]:
    start = time.perf_counter()
    value, std = WoSEstimator(**settings).fit(problem).predict(X, return_std=True)
    return value, std, time.perf_counter() - start


def gains() -> None:
    rows = []
    for name, build in CASES.items():
        problem = build()
        X = problem.domain.sample(N_POINTS, random_state=0)
        if build is l_shape.problem:
            truth, truth_std = l_shape.solution(X), np.zeros(len(X))
        else:
            truth, truth_std, _ = _run(problem, X, n_walks=2 * N_WALKS, random_state=1, n_jobs=-1)
        cells, costs = [], []
        for reduced in (False, True):
            settings = {"n_walks": N_WALKS, "variance_reduction": reduced, "random_state": 0}
            _run(problem, X[:1], **settings)  # Loads the kernels and builds the domain's index.
            value, std, seconds = _run(problem, X, **settings)
            error = float(np.sqrt(np.mean((value - truth) ** 2)))
            covered = np.mean(np.abs(value - truth) <= 1.96 * np.hypot(std, truth_std))
            cells.append(f"{error:.1e} in {seconds:.2f} s, {covered:.1%}")
            costs.append(error**2 * seconds)
        rows.append([name, *cells, f"{costs[0] / costs[1]:.2g}"])
    print(f"{N_POINTS} points, {N_WALKS} walks each: RMS error, time, share within 1.96 std")
    print_table(["Problem", "Plain", "With the control", "Gain in efficiency"], rows)


def _noise(X: np.ndarray) -> np.ndarray:
    return np.sin(3e4 * X.sum(axis=1) + 1e4 * X[:, 0])


def worst_cases() -> None:
    square, cube = Box([0, 0], [1, 1]), Box([0] * 3, [1] * 3)
    stripes = {"boundary": lambda X: np.sign(_noise(X / 100))}
    problems = {
        "Square": EllipticProblem(square, boundary=_noise),
        "Square, 200 jumps": EllipticProblem(square, **stripes),
        "1,000-sided polygon; drift, killing, rough source": EllipticProblem(
            Polygon(flower(1000)), boundary=_noise, source=_noise, drift=[3, 1], killing=2
        ),
        "Square less a disc, 200 jumps": EllipticProblem(square - Ball([1, 0.5], 0.3), **stripes),
        "Cube less a ball": EllipticProblem(cube - Ball([1, 1, 0.5], 0.4), boundary=_noise),
        "Curved mesh": EllipticProblem(Mesh(*lumpy_ring(10_000)), boundary=_noise),
        "10-d box": EllipticProblem(Box([0] * 10, [1] * 10), boundary=_noise),
        "100-d ball with drift": EllipticProblem(
            Ball([0] * 100, 1), boundary=_noise, drift=np.full(100, 0.3)
        ),
    }
    rows = []
    for name, problem in problems.items():
        X, cells = problem.domain.sample(1, random_state=0), []
        for n_walks in (16, N_WALKS, 2**20 if problem.domain.dim <= 3 else 2**14):
            plain, reduced = best_seconds(
                *(_job(problem, X, n_walks=n_walks, variance_reduction=on) for on in (False, True)),
                repeats=2,
            )
            cells.append(f"{1e3 * (reduced - plain):.0f} ms ({plain / reduced:.2f} ×)")
        rows.append([name, *cells])
    print("Rough g that no control fits, one point: time lost (and relative speed)")
    print_table(["Domain", "16 walks", f"{N_WALKS} walks", "2²⁰ (2¹⁴ above 3-d)"], rows)


def _job(problem: Any, X: np.ndarray, **settings: Any) -> Callable[[], Any]:
    return lambda: _run(problem, X, random_state=0, **settings)


def quasi_random() -> None:
    square, interval = Box([0, 0], [1, 1]), Box([0], [1])
    problems = {
        "Leaving an interval in time": ExitFunctional(interval, boundary="t < 0.2"),
        "A square's oscillating boundary": ExitFunctional(square, boundary="x * cos(5*t)"),
        "Exit time of a cube": ExitFunctional(Box([0] * 3, [1] * 3), boundary="t"),
    }
    rows = []
    for name, problem in problems.items():
        X, cells = problem.domain.sample(256, random_state=0), []
        for n_walks, points in ((N_WALKS, X), (2**16, X[:16])):
            jobs = [
                _job(problem, points, n_walks=n_walks, variance_reduction=on)
                for on in (False, True)
            ]
            plain, quasi = (np.mean(job()[1] ** 2) for job in jobs)
            plain_seconds, seconds = best_seconds(*jobs)
            cells.append(f"{plain / quasi * plain_seconds / seconds:.1f} ×")
        rows.append([name, *cells])
    print("Quasi-random walks where there is no control: the gain in 1 / (std² × seconds)")
    print_table(["Problem", f"{N_WALKS} walks", "65,536 walks"], rows)


def six_digits() -> None:
    rows = []
    for tol in (2.5e-7, 1e-8):
        value, std, seconds = _run(l_shape.problem(), l_shape.POINT, tol=tol, random_state=0)
        error = abs(value[0] - l_shape.PUBLISHED)
        rows.append(
            [f"{tol:g}", f"{value[0]:.11f} ± {std[0]:.1e}", f"{error:.1e}", f"{seconds:.2f}"]
        )
    print(f"The L-shape's published value, {l_shape.PUBLISHED}")
    print_table(["tol", "Value", "Error", "Seconds"], rows)


def _perforated_plate(rng: np.random.Generator, n_holes: int) -> EllipticProblem:
    width = rng.uniform(0.5, 1)
    plate = Box([0, 0], [1, width])
    for circle in scattered_circles(rng, n_holes, width):
        plate -= Ball(circle.centre, circle.radius)
    return EllipticProblem.poisson(plate, source=1)


def perforated_plates() -> None:
    rows = []
    for n_holes in (4, 6, 10, 14, 20):
        figures = []
        for seed in PLATE_SEEDS:
            problem = _perforated_plate(np.random.default_rng([n_holes, seed]), n_holes)
            value, std, seconds = _run(problem, problem.domain.sample(16, seed), random_state=seed)
            figures.append([np.linalg.norm(std) / np.linalg.norm(value), seconds])
        medians = np.median(figures, axis=0)
        worst = np.max(figures, axis=0)
        rows.append(
            [
                n_holes,
                f"{medians[0]:.0e}",
                f"{worst[0]:.0e}",
                f"{medians[1]:.1f}",
                f"{worst[1]:.1f}",
            ]
        )
    print(f"−Δu = 1 on {len(PLATE_SEEDS)} random plates, at 16 points, with default settings")
    print_table(["Holes", "Median relative std", "Worst", "Median seconds", "Worst"], rows)


def main(sections: list[str]) -> None:
    known = (gains, worst_cases, quasi_random, six_digits, perforated_plates)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        run_sections(known, sections)


if __name__ == "__main__":
    main(sys.argv[1:])
