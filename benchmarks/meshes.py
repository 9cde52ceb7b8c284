"""Polygons and meshes on one core: plain walks beside Warp's `wp.Mesh`, and the cost of set-up."""

from __future__ import annotations

import multiprocessing
import resource
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Mesh, Polygon

from .harness import best_seconds, print_table
from .surface_shapes import flower, gear, lumpy_ring

N_POINTS, N_WALKS = 1000, 1024
# Warp's cost for a walk does not depend on their number, and it is the slower by far.
N_PEER_WALKS = 64
LEAF_SIZES = (1, 2, 4, 8, 16)


def solution(X: np.ndarray) -> np.ndarray:
    return X[:, 0] * X[:, 0] - X[:, 1] * X[:, 1]


def plain(domain: Polygon | Mesh, n_walks: int) -> WoSEstimator:
    shell = 1e-4 * float(np.linalg.norm(np.ptp(domain.bounds, axis=0)))
    estimator = WoSEstimator(n_walks=n_walks, shell=shell, variance_reduction=False, random_state=0)
    return estimator.fit(EllipticProblem(domain, boundary=solution))


def against_warp(cases: Mapping[str, Polygon | Mesh]) -> None:
    from . import warp_mesh_peer as warp  # Not in the processes whose memory is measured.

    rows = []
    for name, domain in cases.items():
        estimator, X = plain(domain, N_WALKS), domain.sample(N_POINTS, random_state=0)
        ours = partial(estimator.predict, X, return_std=True)
        peers = [
            partial(warp.solve, warp.as_warp_mesh(domain, size), X, estimator.shell)
            for size in LEAF_SIZES
        ]
        best = int(np.argmin(best_seconds(*(partial(peer, 4) for peer in peers), repeats=2)))
        peer = partial(peers[best], N_PEER_WALKS)

        value, std = ours()
        errors = value - solution(X), (peer() - solution(X)) * np.sqrt(N_PEER_WALKS / N_WALKS)
        scatters = [np.sqrt(np.mean(error**2) / np.mean(std**2)) for error in errors]
        assert all(0.85 < x < 1.15 for x in scatters), f"{name}: errors of {scatters} std"
        speeds = N_POINTS * np.array([N_WALKS, N_PEER_WALKS]) / best_seconds(ours, peer)
        rows.append(
            [
                name,
                *(f"{speed / 1e3:,.0f} k" for speed in speeds),
                LEAF_SIZES[best],
                f"{speeds[0] / speeds[1]:.1f} ×",
                " / ".join(f"{scatter:.2f}" for scatter in scatters),
            ]
        )
    header = ["Walks/s", "Warp's walks/s", "Its leaf size", "Ratio"]
    print_table(["Case", *header, "Error over std, ours / Warp's"], rows)


def _polygon(sides: int) -> Callable[[], Polygon]:
    return partial(Polygon, flower(sides))


def _mesh(triangles: int) -> Callable[[], Mesh]:
    """As in an STL file, each triangle has its own three vertices."""
    vertices, faces = lumpy_ring(triangles)
    return partial(Mesh, vertices[faces.ravel()], np.arange(faces.size).reshape(-1, 3))


def _measure_set_up(shape: Callable[[int], Callable], size: int) -> tuple[float, float, float]:
    """Seconds to build the domain and to fit, which indexes it, and the process's peak MB."""
    plain(shape(200)(), 1)  # Loads the kernels.
    build, start = shape(size), time.perf_counter()
    domain, built = build(), time.perf_counter()
    plain(domain, 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return built - start, time.perf_counter() - built, peak


def set_up() -> None:
    cases = {
        "Polygon, 100,000 sides": (_polygon, 100_000),
        "Mesh, 30,000 triangles": (_mesh, 30_000),
        "Mesh, 1,000,000 triangles": (_mesh, 1_000_000),
    }
    rows = []
    for name, (shape, size) in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            build, fit, peak = process.submit(_measure_set_up, shape, size).result()
        rows.append([name, *(f"{s:.2f}" for s in (build, fit, build + fit)), f"{peak:,.0f}"])
    header = ["Checks and tree, s", "Index and fit, s", "In all, s", "Process's peak MB"]
    print_table(["Set-up", *header], rows)


def fine_gear() -> None:
    """Plain walks where a cell of any useful size holds hundreds of triangles."""
    vertices, faces = gear(points_per_tooth=3472)
    start = time.perf_counter()
    part = Mesh(vertices, faces)
    estimator, set_up = plain(part, 256), time.perf_counter() - start
    X = part.sample(N_POINTS, random_state=0)
    value, std = estimator.predict(X, return_std=True)
    scatter = np.sqrt(np.mean((value - solution(X)) ** 2) / np.mean(std**2))
    (seconds,) = best_seconds(partial(estimator.predict, X), repeats=2)
    speed = f"{256 * N_POINTS / seconds / 1e3:,.0f} k"
    row = [f"Gear, {len(faces):,} slivers", f"{set_up:.1f}", speed, f"{scatter:.2f}"]
    print_table(["Case", "Set-up, s", "Walks/s", "Error over std"], [row])


def main() -> None:
    set_up()
    fine_gear()
    ring, part = Mesh(*lumpy_ring(30_000)), Mesh(*gear())
    against_warp(
        {
            "Non-convex polygon, 1,000 sides": Polygon(flower(1000)),
            f"Curved mesh, {len(ring.faces):,} triangles": ring,
            f"Gear, {len(part.faces):,} long thin triangles": part,
        }
    )


if __name__ == "__main__":
    main()
