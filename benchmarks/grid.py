"""The grid on parts with walls, slots, jumps and drift; how it scales; and its factorisation."""

from __future__ import annotations

import sys
import time
import tracemalloc
from collections.abc import Callable
from unittest.mock import patch

import numpy as np
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, Neumann, Robin, WoSEstimator
from wossurrogate.domains import Box, Domain, Mesh, Polygon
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
    """In mm: five fins on a base, with 40 W from a pad under it, at a Biot number of 0.02."""
    shape = Box([0, 0, 0], [60, 60, 8]) | Box([20, 20, -0.5], [40, 40, 4])
    for x in range(0, 60, 14):
        shape |= Box([x, 0, 4], [x + 4, 60, 36])
    mesh = as_mesh(shape, lambda X: np.where(X[:, 2] < -0.49, "chip", "fins"), n_splits)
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


def parts() -> None:
    """`tol` is a fraction of u's range. It binds every point, so the RMS is well under it."""
    cases = [
        ("Heat sink", heat_sink(), None),
        ("Outline of 640 sides, chequered source", chequered_outline(), 8e-4),
        ("Cube with a hot face", hot_cube(), None),
        ("Fork, with a gap of a third of a cell", fork(0.5), None),
        ("Fork, with a gap of a thousandth", fork(0.0015), None),
        ("Péclet 300 in 2-d", flow(2), None),
        ("Péclet 300 in 3-d", flow(3), 8e-2),
    ]
    rows = []
    for name, problem, tol in cases:
        X = problem.domain.sample(N_POINTS, 0)
        if tol is not None:
            tol *= np.ptp(WoSEstimator(tol=1e9, random_state=0).fit(problem).predict(X))
        start = time.perf_counter()
        model = WoSEstimator(tol=tol, random_state=101).fit(problem)
        u, std = model.predict(X, return_std=True)
        seconds = time.perf_counter() - start
        bar = np.sqrt(np.mean(std**2)) / np.ptp(u)
        rows.append([name, "default" if tol is None else "`tol`", f"{bar:.1e}", f"{seconds:.1f}"])
        print(rows[-1], model.method_, file=sys.stderr)
    print_table(["Problem", "Setting", "RMS `std` / range", "Seconds"], rows)


def scaling() -> None:
    """Memory is what NumPy allocates, measured in a second run."""
    rows = []
    for n_splits in (0, 2, 4):
        problem = heat_sink(n_splits)
        X = problem.domain.sample(N_POINTS, 0)
        start = time.perf_counter()
        model = WoSEstimator(random_state=101).fit(problem)
        model.predict(X)
        seconds = time.perf_counter() - start
        n_cells = model._fitted_method._ladder.rungs[-1].n_leaves
        tracemalloc.start()
        model.fit(problem).predict(X[:1])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        n_triangles = len(problem.domain.facets()[0])
        rows.append([f"{n_triangles:,}", f"{n_cells:,}", f"{seconds:.1f}", f"{peak / 1e6:.0f}"])
    print_table(["Triangles", "Cells", "Seconds", "Peak MB"], rows)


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
        WoSEstimator().fit(flow(2)).predict([[0.5, 0.5]])  # Loads the kernels.
        run_sections([parts, scaling, factorisation], sys.argv[1:])
