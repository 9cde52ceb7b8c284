"""Walls and totals on one core, with `fit` included and warm kernels, beside scikit-fem.

Name any of the sections `problems`, `steps`, `elements` and `heat_sink` to run only those.
"""

from __future__ import annotations

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from skfem.models import laplace, mass, unit_load
from threadpoolctl import threadpool_limits

from examples import heat_sink as sink
from wossurrogate import EllipticProblem, WoSEstimator

from .harness import best_seconds, print_table, run_sections
from .wall_problems import CASES, Known, hot_cube, nafems_t4, pin

STEP_WALKS, SINK_WALKS = 65536, 4096


def solve(known: Known, n_walks: int) -> dict[str, tuple[float, float, float]]:
    """The relative error, the relative `std` and the seconds so far, of the value and the flux."""
    start, found = time.perf_counter(), {}
    model = WoSEstimator(n_walks=n_walks, random_state=0).fit(known.problem)
    if known.point:
        (value,), (std,) = model.predict([known.point], return_std=True)
        found["value"] = (
            abs(value / known.value - 1),
            std / known.value,
            time.perf_counter() - start,
        )
    if known.part:
        flux, std = model.flux(known.part, return_std=True)
        found["flux"] = (
            abs(flux / known.flux - 1),
            std / abs(known.flux),
            time.perf_counter() - start,
        )
    return found


def problems() -> None:
    rows = []
    for name, (build, n_walks) in CASES.items():
        solve(build(), 256)
        for kind, (error, std, seconds) in solve(build(), n_walks).items():
            figures = f"{error:.0e}", f"{std:.0e}", f"{seconds:.1f}"
            rows.append([f"{name}: {kind}", f"{n_walks:,}", *figures])
    print_table(["Problem", "Walks", "Error", "`std`", "Seconds"], rows)


def step_cost(problem: EllipticProblem, n_walks: int) -> tuple[float, float]:
    """The steps of a plain walk from near the middle, and the nanoseconds that each takes."""
    bounds = problem.domain.bounds
    point = bounds.mean(axis=0) + 0.1 * np.ptp(bounds, axis=0)
    model = WoSEstimator(n_walks=n_walks, variance_reduction=False, random_state=0).fit(problem)
    (n_steps,) = model.estimate([point]).mean_steps
    (seconds,) = best_seconds(partial(model.estimate, [point]), repeats=2)
    return n_steps, 1e9 * seconds / (n_steps * n_walks)


def steps() -> None:
    rows = []
    for name, known in ("box in 2-d", nafems_t4()), ("box in 3-d", hot_cube()), ("mesh", pin()):
        n_steps, walled = step_cost(known.problem, STEP_WALKS)
        dirichlet = EllipticProblem.poisson(known.problem.domain, boundary="x")
        _, plain = step_cost(dirichlet, 16 * STEP_WALKS)
        rows.append([name, f"{n_steps:.0f}", f"{walled:.1f}", f"{plain:.1f}"])
    print_table(["Domain", "Steps with walls", "ns a step", "ns with Dirichlet data only"], rows)


def cooled_by_elements(
    mesh: Any, element: Any, rate: float, is_cooled: Callable[..., Any], point: list[float]
) -> float:
    """u at the point, where u = 1 on the last axis's plane 0, and ∂ₙu = −rate · u where cooled."""
    basis = skfem.Basis(mesh, element)
    walls = skfem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(is_cooled, True))
    matrix, hot = laplace.assemble(basis) + rate * mass.assemble(walls), basis.ones()
    base = basis.get_dofs(lambda x: x[-1] == 0)
    u = skfem.solve(*skfem.condense(matrix, basis.zeros(), x=hot, D=base))
    return float(u[np.abs(mesh.p.T - point).sum(axis=1).argmin()])


def plate_by_elements(n: int) -> float:
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 0.6, 3 * n + 1), np.linspace(0, 1, 5 * n + 1))
    return 100 * cooled_by_elements(
        mesh, skfem.ElementTriP2(), 750 / 52, lambda x: x.min(axis=0) > 0, [0.6, 0.2]
    )


def cube_by_elements(n: int) -> float:
    side = np.linspace(0, 1, 4 * n + 1)
    mesh = skfem.MeshTet.init_tensor(side - 0.5, side - 0.5, side)
    return cooled_by_elements(mesh, skfem.ElementTetP2(), 1, lambda x: x[2] > 0, [0.25, 0.25, 0.5])


def elements() -> None:
    """Quadratic elements on even meshes. Our figure is the larger of the error and `std`."""
    rows = []
    for name, build, peer, sizes in (
        ("NAFEMS T4", nafems_t4, plate_by_elements, (2, 8, 32)),
        ("cube with a hot base", hot_cube, cube_by_elements, (1, 2, 3)),
    ):
        theirs, ours = [], []
        solve(build(), 256)
        for size, n_walks in zip(sizes, (256, 2048, 16384), strict=True):
            start = time.perf_counter()
            error = abs(peer(size) / build().value - 1)
            theirs.append(f"{error:.0e} in {time.perf_counter() - start:.2f} s")
            *errors, seconds = solve(build()._replace(part=None), n_walks)["value"]
            ours.append(f"{max(errors):.0e} in {seconds:.2f} s")
        rows += [[name, "walks", *ours], [name, "scikit-fem", *theirs]]
    print_table(["Problem", "Method", "Coarse", "Medium", "Fine"], rows)


def chip_by_elements(size: int) -> float:
    """The chip's mean rise by trilinear elements on a quarter of the voxels, in mm."""
    solid = sink.voxels(size)
    mesh = skfem.MeshHex.init_tensor(*(np.arange(0.0, end + 1, size) for end in (30, 30, 36)))
    cells = (mesh.p[:, mesh.t].mean(axis=1) // size).astype(int)
    mesh, element = mesh.restrict(np.flatnonzero(solid[tuple(cells)])), skfem.ElementHex1()
    outer = mesh.facets_satisfying(lambda x: x[:2].max(axis=0) < 30, True)
    under = mesh.facets_satisfying(lambda x: (x[:2].min(axis=0) > 20) & (x[2] == 0))
    chip, fins = (
        skfem.FacetBasis(mesh, element, facets=facets, intorder=2)
        for facets in (under, np.setdiff1d(outer, under))
    )
    matrix = 1e-3 * sink.CONDUCTIVITY * laplace.assemble(skfem.Basis(mesh, element, intorder=2))
    shares = unit_load.assemble(chip) / 100
    matrix += 1e-6 * sink.TRANSFER * mass.assemble(fins)
    return float(shares @ skfem.solve(matrix, sink.POWER / 4 * shares))


def heat_sink() -> None:
    with tempfile.TemporaryDirectory() as folder:
        sink.write_obj(path := Path(folder) / "heat_sink.obj", size=2)
        start = time.perf_counter()
        problem = sink.heat_sink(path)
    model = WoSEstimator(n_walks=SINK_WALKS, random_state=0).fit(problem)
    mean, std = model.mean("chip", return_std=True)
    rise, seconds = mean - sink.AIR, time.perf_counter() - start
    model.set_params(n_walks=SINK_WALKS // 4)
    flows, errors = np.transpose([model.flux(part, True) for part in problem.domain.parts])
    coarse, fine = chip_by_elements(2), chip_by_elements(1)
    print(f"The heat sink has {len(problem.domain.faces):,} triangles.\n")
    rows = [
        ["the chip's rise", f"{rise:.2f} ± {std:.2f} K"],
        ["its relative `std`", f"{std / rise:.2%} in {seconds:.0f} s"],
        ["scikit-fem on cubes of 2 mm; of 1 mm", f"{coarse:.2f} K; {fine:.2f} K"],
        ["the difference from the finer", f"{abs(rise - fine) / std:.1f} `std`"],
        ["the fluxes' sum", f"{flows.sum():.2f} ± {np.hypot(*errors):.2f} W"],
    ]
    print_table(["Heat sink", "Measured"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Walks will be long")
    with threadpool_limits(1):
        run_sections((problems, steps, elements, heat_sink), sys.argv[1:])
