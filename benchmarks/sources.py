"""Concentrated sources, smooth sources and open domains, against series and closed forms.

Each row asks for a relative `tol`, or names its walks. Its time includes `fit`, on one core.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wossurrogate import EllipticProblem, PointSource, RegionSource, WoSEstimator
from wossurrogate.domains import Ball, Box, Polygon

from .harness import print_table

REPEATS = 3
flow, inf, SQUARE = EllipticProblem.convection_diffusion, np.inf, Box([0, 0], [1, 1])


class Row(NamedTuple):
    """`ask(model)` gives values and their standard errors. `n_walks` stands in place of `tol`."""

    name: str
    problem: EllipticProblem
    ask: Callable[[WoSEstimator], Any]
    truth: Any
    tol: float | None = None
    n_walks: int | None = None


def at(*points: Any) -> Callable[[WoSEstimator], Any]:
    return partial(WoSEstimator.predict, X=np.array(points, float), return_std=True)


def through(*parts: str) -> Callable[[WoSEstimator], Any]:
    return lambda model: np.transpose([model.flux(part, return_std=True) for part in parts])


def narrow_source() -> list[Row]:
    square = "100 * ((x - 0.5)**2 + (y - 0.5)**2)"
    problem = flow(
        SQUARE, boundary=f"exp(-{square})", source=f"400 * (1 - {square}) * exp(-{square})"
    )
    X = np.vstack([[0.45, 0.57], SQUARE.sample(10_000, 0)])
    u = np.exp(-100 * ((X - 0.5) ** 2).sum(axis=1))
    return [
        Row("Narrow formula, one point", problem, at(X[0]), u[:1], 7e-10),
        Row("Narrow formula, 10,000 points", problem, at(*X[1:]), u[1:], n_walks=32),
    ]


def concentrated_sources() -> list[Row]:
    point = flow(
        SQUARE, diffusivity=[1, 0.25], velocity=[3, 1], reaction=2, source=PointSource([0.3, 0.4])
    )
    ball = flow(Ball([0, 0, 0], 1), source=RegionSource(Ball([0.4, 0, 0], 0.2)))
    chip = RegionSource(Box([0.4] * 6, 0.6))
    box = flow(Box([0] * 6, 1), velocity=[2, 0, 0, 0, 0, 0], reaction=1, source=chip)
    triangle = flow(SQUARE, source=RegionSource(Polygon([(0.2, 0.2), (0.4, 0.2), (0.2, 0.5)])))
    shell = Ball([0, 0, 0], 3, name="outer") - Ball([0, 0, 0], 1, name="inner")
    fluxes = -np.sinh([1.5, 0.5]) * [1 / 1.5, 2] / np.sinh(2)
    return [
        Row("Point in a square, with flow and decay", point, at([0.7, 0.6]), 0.1425332316, 7e-9),
        Row(
            "Ball in a ball",
            ball,
            at([0.5, 0, 0], [-0.3, 0.4, 0]),
            [0.4476232775, 0.02836649343],
            7e-8,
        ),
        Row("Box in a 6-d box, with flow and decay", box, at([0.7] + [0.5] * 5), 4.531849104, 7e-5),
        Row("Triangle in a square", triangle, at([0.7, 0.6]), 0.03610005487, 7e-6),
        Row(
            "Point in a shell, with decay: the two fluxes",
            flow(shell, reaction=1, source=PointSource([1.5, 0, 0])),
            through("inner", "outer"),
            fluxes,
            n_walks=8192,
        ),
    ]


def open_domains() -> list[Row]:
    rows = [
        Row(
            f"Outside a ball in {dim}-d",
            flow(~Ball([0] * dim, 1), boundary={"sphere": "1 + x0", "infinity": 2}),
            at([1.5, 0.5] + [0] * (dim - 2)),
            2 - 2.5 ** (1 - dim / 2) + 1.5 * 2.5 ** (-dim / 2),
            7e-7 if dim == 3 else 7e-5,
        )
        for dim in (3, 5, 10)
    ]
    wakes = {0: [0.8351992711, 0.1015306854], 1: [0.5010005357, 0.09071179306]}
    for decay, truth in wakes.items():
        problem = flow(~Ball([0, 0], 1), velocity=[4, 0], reaction=decay, boundary=1)
        name = "Flow past a cylinder" + ", with decay" * decay
        rows.append(Row(name, problem, at([3, 0], [-1.5, 0]), truth, 7e-5))
    ground = flow(
        Box([-inf, -inf, 0], inf), velocity=[2, 0, 1], reaction=0.5, boundary="exp(-x**2 - y**2)"
    )
    slab = flow(Box([-inf, -inf, 0], [inf, inf, 1]), source=PointSource([0, 0, 0.3]))
    rows.append(Row("Half-space, with flow and decay", ground, at([1, 0, 0.5]), 0.3290701558, 7e-5))
    rows.append(Row("Point in a slab", slab, at([0.5, 0, 0.6]), 0.042089528, 7e-5))
    spheres = ~(Ball([0, 0, 0], 1, name="large") | Ball([2, 0, 0], 0.5, name="small"))
    matrix = {"large": [1.163938063, -0.3059837337], "small": [-0.3059837337, 0.6025816388]}
    for charged, column in matrix.items():
        problem = flow(spheres, diffusivity=1 / (4 * np.pi), boundary={charged: 1, "default": 0})
        name = f"Two spheres: both charges with the {charged} one at 1"
        rows.append(Row(name, problem, through(*matrix), column, n_walks=16_384))
    cube = flow(~Box([0, 0, 0], 1, name="cube"), diffusivity=1 / (4 * np.pi), boundary=1)
    name = "The unit cube's capacitance"
    return [*rows, Row(name, cube, through("cube"), 0.66067815, n_walks=3_400_000)]


def measure(row: Row) -> list[str]:
    """Errors are relative to each value or, for a field, to its root mean square."""
    truth = np.atleast_1d(row.truth)
    scale = np.sqrt(np.mean(truth**2)) if len(truth) > 2 else np.abs(truth)
    settings = {"n_walks": row.n_walks} if row.n_walks else {"tol": row.tol * scale.min()}
    row.ask(WoSEstimator(n_walks=16).fit(row.problem))  # Loads the kernels.
    start = time.perf_counter()
    runs = [
        row.ask(WoSEstimator(random_state=seed, **settings).fit(row.problem))
        for seed in range(REPEATS)
    ]
    seconds = (time.perf_counter() - start) / REPEATS
    values, stds = np.swapaxes(runs, 0, 1)
    error, std = (np.sqrt(np.mean((each / scale) ** 2)) for each in (values - truth, stds))
    asked = f"{row.n_walks:,} walks" if row.n_walks else f"tol {row.tol:.0e}"
    return [row.name, asked, f"{error:.0e}", f"{std:.0e}", f"{seconds:.2f}"]


def main() -> None:
    rows = [*narrow_source(), *concentrated_sources(), *open_domains()]
    print_table(
        ["Problem", "Setting", "Relative error", "std", "Seconds"], list(map(measure, rows))
    )


if __name__ == "__main__":
    main()
