"""Error against time for us, Warp and scikit-fem, at one point and over a whole field.

Our times include `fit`. Warp's leave out compilation. Those of scikit-fem include the mesh, the
assembly and the solve, but not finding the points in the mesh. Everything runs on one core.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models import laplace
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Box

from . import l_shape, warp_peer, warp_plane_peer
from .harness import print_table

IMAGE = Path(__file__).parent.parent / "docs" / "images" / "error_against_time.png"
FIELD_POINTS = 10_000
# A random error at one point is the RMS over this many runs.
REPEATS = 4

Curve = list[tuple[float, float]]


@dataclass
class Case:
    name: str
    problem: EllipticProblem
    point: np.ndarray
    solution: Callable[[np.ndarray], np.ndarray]
    boundary: Callable[[np.ndarray], np.ndarray]
    source: Callable[[np.ndarray], np.ndarray] | None
    warp_kernel: Any
    mesh: Callable[[int], skfem.MeshTri]


def bump(X: np.ndarray) -> np.ndarray:
    return np.exp(-_bump_exponent(X))


def bump_source(X: np.ndarray) -> np.ndarray:
    """−Δ of the bump."""
    exponent = _bump_exponent(X)
    return 4 * warp_plane_peer.SHARPNESS * (1 - exponent) * np.exp(-exponent)


def _bump_exponent(X: np.ndarray) -> np.ndarray:
    return warp_plane_peer.SHARPNESS * ((X[..., 0] - 0.5) ** 2 + (X[..., 1] - 0.5) ** 2)


def graded_l_mesh(level: int) -> skfem.MeshTri:
    """Finer towards the re-entrant corner, as high-order elements need."""
    mesh = skfem.MeshTri.init_lshaped().refined(level)
    return skfem.MeshTri(1 + mesh.p * np.abs(mesh.p).max(axis=0) ** 3, mesh.t)


def cases() -> list[Case]:
    poisson = EllipticProblem.poisson(Box([0, 0], [1, 1]), boundary=bump, source=bump_source)
    return [
        Case(
            "L-shape",
            l_shape.problem(),
            l_shape.POINT,
            l_shape.solution,
            lambda X: X[:, 0] ** 2,
            None,
            warp_plane_peer.laplace_l_shape,
            graded_l_mesh,
        ),
        Case(
            "Narrow source",
            poisson,
            np.array([[0.45, 0.57]]),
            bump,
            bump,
            bump_source,
            warp_plane_peer.bump_square,
            lambda level: skfem.MeshTri().refined(level + 1),
        ),
    ]


def ours(case: Case, X: np.ndarray, n_walks: int, seed: int, reduced: bool) -> np.ndarray:
    estimator = WoSEstimator(n_walks=n_walks, variance_reduction=reduced, random_state=seed)
    return estimator.fit(case.problem).predict(X)


def warp(case: Case, X: np.ndarray, n_walks: int, seed: int) -> np.ndarray:
    # Threads of at most 4,096 walks keep the float32 sums accurate.
    threads = max(1, n_walks // 4096)
    shell = max(0.03 / np.sqrt(n_walks), 1e-5)
    means = warp_peer.solve(
        case.warp_kernel, np.repeat(X, threads, axis=0), n_walks // threads, shell, seed
    )
    return means.reshape(len(X), threads).mean(axis=1)


def sampled_curve(
    solve: Callable[[int, int], np.ndarray], truth: np.ndarray, counts: Iterable[int]
) -> Curve:
    solve(16, 0)
    curve, repeats = [], REPEATS if len(truth) == 1 else 1
    for n_walks in counts:
        start = time.perf_counter()
        values = np.array([solve(n_walks, seed) for seed in range(repeats)])
        curve.append(((time.perf_counter() - start) / repeats, _rms(values - truth)))
    return curve


def element_curves(case: Case, point_sets: list[np.ndarray]) -> list[Curve]:
    """Quartic elements. One solve serves every set of points."""
    curves: list[Curve] = [[] for _ in point_sets]
    truths = [case.solution(X) for X in point_sets]
    for level in (1, 1, 2, 3, 4, 5):
        start = time.perf_counter()
        basis = skfem.Basis(case.mesh(level), skfem.ElementTriP4())
        values, load = case.boundary(basis.doflocs.T), basis.zeros()
        if (source := case.source) is not None:
            form = skfem.LinearForm(lambda v, w, f=source: f(np.moveaxis(w.x, 0, -1)) * v)
            load = form.assemble(basis)
        system = skfem.condense(laplace.assemble(basis), load, x=values, D=basis.get_dofs())
        values = skfem.solve(*system)
        seconds = time.perf_counter() - start
        for curve, X, truth in zip(curves, point_sets, truths, strict=True):
            some = slice(0, 500)  # Enough for the RMS, as locating points is slow.
            curve.append((seconds, _rms(basis.probes(X[some].T) @ values - truth[some])))
    return [curve[1:] for curve in curves]  # The first solve only warms up.


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def measure(case: Case) -> dict[str, dict[str, Curve]]:
    field = case.problem.domain.sample(FIELD_POINTS, random_state=0)
    panels = {
        "one point": (case.point, [2**8, 2**12, 2**16, 2**20]),
        f"{FIELD_POINTS:,} points": (field, [16, 64, 256, 1024]),
    }
    elements = element_curves(case, [X for X, _ in panels.values()])
    results = {}
    for (label, (X, counts)), element_curve in zip(panels.items(), elements, strict=True):
        truth = case.solution(X)
        solvers = {
            "wossurrogate": partial(ours, case, X, reduced=True),
            "wossurrogate, plain walks": partial(ours, case, X, reduced=False),
            "Warp": partial(warp, case, X),
        }
        curves = {name: sampled_curve(solve, truth, counts) for name, solve in solvers.items()}
        results[f"{case.name}, {label}"] = curves | {"scikit-fem, P4": element_curve}
    return results


def draw(panels: dict[str, dict[str, Curve]]) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 7), sharex=True, layout="constrained")
    for axis, (title, curves) in zip(axes.flat, panels.items(), strict=True):
        for (name, curve), marker in zip(curves.items(), "os^D", strict=True):
            axis.loglog(*zip(*curve, strict=True), marker=marker, label=name)
        axis.set_title(title)
        axis.grid(alpha=0.3)
    figure.supxlabel("Seconds on one core")
    figure.supylabel("RMS error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    IMAGE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(IMAGE, dpi=100)


def main() -> None:
    panels: dict[str, dict[str, Curve]] = {}
    with (
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        for case in cases():
            panels |= measure(case)
    draw(panels)
    rows = [
        [title, *(f"{curve[-1][1]:.0e} in {curve[-1][0]:.2f} s" for curve in curves.values())]
        for title, curves in panels.items()
    ]
    print("The last point of each curve in docs/images/error_against_time.png")
    print_table(["Problem", *next(iter(panels.values()))], rows)


if __name__ == "__main__":
    main()
