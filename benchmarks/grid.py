"""The grid on parts with walls, slots, jumps and drift; how it scales; and its factorisation."""

from __future__ import annotations

import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, Neumann, Robin, WoSEstimator
from wossurrogate.domains import Box, Domain, Mesh, Polygon
from wossurrogate.estimators import smooth_solution
from wossurrogate.grid._frontal import Factorisation

from .harness import print_table, run_sections

N_POINTS = 10_000
TURN = Rotation.from_rotvec([0.3, 0.5, -0.4]).as_matrix()
heat = EllipticProblem.convection_diffusion


def as_mesh(shape: Domain, label: Callable[[np.ndarray], np.ndarray], n_splits: int = 0) -> Mesh:
    """Turned, with parts by its triangles' centres, and each triangle cut into 4ⁿ."""
    corners = shape.facets()[0]
    parts = label(corners.mean(axis=1))
    for _ in range(n_splits):
        points = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
        corners = points[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3, 3)
        parts = parts.repeat(4)
    vertices, faces = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return Mesh(vertices @ TURN.T, faces.reshape(-1, 3), parts=parts)


def heat_sink(n_splits: int = 0) -> EllipticProblem:
    """In mm: five fins on a base, with 40 W from a chip under it, at a Biot number of 0.02."""
    shape = Box([0, 0, 0], [60, 60, 8])
    for x in range(0, 60, 14):
        shape |= Box([x, 0, 4], [x + 4, 60, 36])
    chip = Box([20, 20, -1], [40, 40, 1])
    mesh = as_mesh(
        shape.with_parts(chip=chip), lambda X: np.where(chip.contains(X), "chip", "fins"), n_splits
    )
    return heat(mesh, boundary={"chip": Neumann(100 / 205), "fins": Robin(0.06 / 205)})


def fork(gap: float) -> EllipticProblem:
    """Heat enters by the tip of one prong. A first cell is about 1.5 wide."""
    shape = Box([0, 0, 0], [8 + gap, 10, 36]) - Box([4, -1, 8], [4 + gap, 11, 37])
    mesh = as_mesh(shape, lambda X: np.where((X[:, 2] > 35.99) & (X[:, 0] < 4), "tip", "air"))
    return heat(mesh, boundary={"tip": Neumann(1), "air": Robin(0.001)})


def chequered_outline() -> EllipticProblem:
    angles = np.linspace(0, 2 * np.pi, 640, endpoint=False)
    radii = 0.4 + 0.06 * np.sin(7 * angles) + 0.02 * np.sign(np.sin(23 * angles + 0.1))
    outline = Polygon(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))
    return EllipticProblem.poisson(outline, source="sin(16*x + 12*y) * sin(16*y - 12*x) > 0")


def flow(dim: int) -> EllipticProblem:
    """A warm patch in the floor of a channel, at a Péclet number of 300."""
    floor = Neumann("abs(x - 0.3) < 0.1" + " and abs(z - 0.5) < 0.2" * (dim == 3))
    walls = {"x0_min": 0, "x1_min": floor, "default": "insulated"}
    return heat(Box([0] * dim, [1] * dim), velocity=300 * np.eye(dim)[0], boundary=walls)


def hot_cube() -> EllipticProblem:
    return EllipticProblem.poisson(Box([0, 0, 0], [1, 1, 1]), boundary={"x2_max": 1, "default": 0})


def in_hot_cube(X: np.ndarray) -> np.ndarray:
    """The double sine series, with as many terms as each point's depth needs."""
    values = np.empty(len(X))
    for row, (x, y, z) in enumerate(X):
        odd = np.arange(1, min(4 / (1 - z), 4000) + 10, 2)
        rates = np.pi * np.hypot(odd[:, None], odd)
        decays = np.exp(rates * (z - 1)) * np.expm1(-2 * rates * z) / np.expm1(-2 * rates)
        along_x, along_y = (4 * np.sin(np.pi * odd * each) / (np.pi * odd) for each in (x, y))
        values[row] = along_x @ decays @ along_y
    return values


class Case(NamedTuple):
    """The RMS `std` is to be `aim` times u's range."""

    name: str
    problem: EllipticProblem
    aim: float = 1e-3
    #: The true values, if they are known. Otherwise another seed's grid at this aim gives them.
    exact: Callable[[np.ndarray], np.ndarray] | None = None
    reference_aim: float = 3e-4
    #: A part and the mean over it, from NGSolve at orders 3 to 5, extrapolated.
    mean: tuple[str, float] | None = None


def solve(case: Case, aim: float, seed: int, X: np.ndarray) -> tuple[WoSEstimator, np.ndarray]:
    """The estimator, and the values and `std`. The default settings aim at 10⁻³.

    `tol` binds every point and not their RMS, so a finer grid is asked for as a surrogate does.
    """
    tol = None if aim == 1e-3 else 1e9
    model = WoSEstimator(tol=tol, random_state=seed).fit(case.problem)
    if aim < 1e-3:
        size = np.ptp(smooth_solution(model, np.inf, np.inf).values(X))
        model = smooth_solution(model, aim * size, np.inf).estimator
        model.set_params(tol=None, n_walks=16)
    return model, np.array(model.predict(X, return_std=True))


def parts() -> None:
    """Errors and `std` are over u's range. A reference's own error is part of the error."""
    cases = [
        Case("Heat sink", heat_sink(), mean=("chip", 29.8846)),
        Case("Heat sink", heat_sink(), 1e-4, mean=("chip", 29.8846)),
        Case("Outline of 640 sides, chequered source", chequered_outline(), 1e-4, None, 3e-5),
        Case("Cube with a hot face", hot_cube(), exact=in_hot_cube),
        Case(
            "Fork, with a gap of a third of a cell",
            fork(0.5),
            reference_aim=1e-3,
            mean=("tip", 38.3588),
        ),
        Case("Fork, with a gap of a thousandth", fork(0.0015), reference_aim=1e-3),
        Case("Péclet 300 in 2-d", flow(2), reference_aim=1e-4),
        Case("Péclet 300 in 3-d", flow(3), 1e-2, reference_aim=1e-3),
    ]
    rows = []
    for case in cases:
        X = case.problem.domain.sample(N_POINTS, 0)
        start = time.process_time()
        model, (u, std) = solve(case, case.aim, 101, X)
        seconds = time.process_time() - start
        if case.exact:
            truth, truth_std = case.exact(X), 0.0
        else:
            truth, truth_std = solve(case, case.reference_aim, 102, X)[1]
        size = np.ptp(truth)
        scores = np.abs(u - truth) / np.hypot(std, truth_std)
        mean = ""
        if case.mean:
            value, bar = model.mean(case.mean[0], return_std=True)
            mean = f"{(value - case.mean[1]) / size:.0e} ± {bar / size:.0e}"
        rows.append(
            [
                case.name,
                f"{case.aim:.0e}",
                f"{seconds:.1f}",
                f"{np.sqrt(np.mean(std**2)) / size:.1e}",
                f"{np.sqrt(np.mean((u - truth) ** 2)) / size:.1e}",
                "series" if case.exact else f"grid ± {np.sqrt(np.mean(truth_std**2)) / size:.0e}",
                f"{np.mean(scores < 1.96):.1%}; {scores.max():.1f}",
                mean,
            ]
        )
        print(rows[-1], model.method_, file=sys.stderr)
    header = ["Problem", "Aim", "Seconds", "RMS `std`", "RMS error", "Reference"]
    print_table([*header, "Within 1.96 `std`; worst", "A mean's error, against NGSolve"], rows)


def scaling() -> None:
    """The heat sink with more triangles, and with more cells. Memory is what NumPy allocates."""
    rows = []
    for n_splits, aim in [(0, 1e-3), (2, 1e-3), (4, 1e-3), (0, 1e-4)]:
        case = Case("", heat_sink(n_splits))
        X = case.problem.domain.sample(N_POINTS, 0)
        tracemalloc.start()
        start = time.process_time()
        model = solve(case, aim, 101, X)[0]
        seconds = time.process_time() - start
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        n_cells = smooth_solution(model, np.inf, np.inf).n_leaves
        n_triangles = len(case.problem.domain.facets()[0])
        rows.append([f"{n_triangles:,}", f"{n_cells:,}", f"{seconds:.1f}", f"{peak / 1e6:.0f}"])
    print_table(["Triangles", "Cells", "Seconds, with tracing", "Peak MB"], rows)


def factorisation() -> None:
    """The heat sink's last matrix, beside SciPy's SuperLU in its best mode for a symmetric one."""
    with patch("wossurrogate.grid._solution.Factorisation", wraps=Factorisation) as spy:
        WoSEstimator(random_state=0).fit(heat_sink())
    matrix = spy.call_args.args[0]
    start = time.perf_counter()
    Factorisation(*spy.call_args.args).factorise()
    ours = time.perf_counter() - start
    splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    theirs = time.perf_counter() - start - ours
    row = [f"{matrix.shape[0]:,}", f"{ours:.2f}", f"{theirs:.2f}"]
    print_table(["Unknowns", "Fronts: seconds", "SuperLU: seconds"], [row])


if __name__ == "__main__":
    with threadpool_limits(1):
        for problem in flow(2), fork(0.5):  # Loads the kernels.
            WoSEstimator().fit(problem).predict(problem.domain.sample(9, 0))
        run_sections([parts, scaling, factorisation], sys.argv[1:])
