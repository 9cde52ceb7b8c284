"""What a second core gains: threads beside separate processes, and Dask beside threads."""

from __future__ import annotations

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import joblib
import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Box, Mesh

from .harness import best_seconds, print_table
from .surface_shapes import lumpy_ring

DASK_SECONDS = 30
# What a second core gives varies from second to second, so ratios are medians over rounds.
ROUNDS = 5


def fitted(problem: EllipticProblem, **settings: Any) -> WoSEstimator:
    return WoSEstimator(variance_reduction=False, random_state=0, **settings).fit(problem)


def _seconds(estimator: WoSEstimator, X: np.ndarray) -> float:
    return best_seconds(partial(estimator.predict, X), repeats=1)[0]


def _seconds_beside_another(estimator: WoSEstimator, X: np.ndarray, barrier: Any) -> float:
    n_walks = estimator.n_walks
    estimator.set_params(n_walks=16).predict(X)  # Builds what a pickle leaves out.
    barrier.wait()
    return _seconds(estimator.set_params(n_walks=n_walks), X)


def threads() -> None:
    square = Box([0, 0], [1, 1])
    laplace = EllipticProblem(square, boundary="x*x")
    everything = EllipticProblem(square, boundary="x*x", source="x*y", drift=[5, 0], killing=2)
    jobs = {
        "Laplace, 1,000 points, short": (fitted(laplace, n_walks=8192), square.sample(1000, 0)),
        "Laplace, 1,000 points": (fitted(laplace, n_walks=65_536), square.sample(1000, 0)),
        "Laplace, one point": (fitted(laplace, n_walks=2**26), np.array([[0.3, 0.4]])),
        "Every term, 1,000 points": (fitted(everything, n_walks=16_384), square.sample(1000, 0)),
    }
    context, rows = multiprocessing.get_context("spawn"), []
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        barrier = manager.Barrier(2)
        for name, (estimator, X) in jobs.items():
            rounds = []
            for _ in range(ROUNDS):
                pair, alone = (_seconds(estimator.set_params(n_jobs=n), X) for n in (2, 1))
                both = pool.map(_seconds_beside_another, [estimator] * 2, [X] * 2, [barrier] * 2)
                apart = np.mean(list(both)) / 2
                rounds.append([alone, alone / pair, alone / apart, apart / pair])
            seconds, *gains, share = np.median(rounds, axis=0)
            rows.append(
                [name, f"{seconds:.1f}", *(f"{gain:.2f} ×" for gain in gains), f"{share:.0%}"]
            )
    print_table(["Job", "Seconds on one", "Two threads", "Two separate processes", "Share"], rows)


def dask() -> None:
    from distributed import Client, LocalCluster

    problem = EllipticProblem(Mesh(*lumpy_ring(30_000)), boundary="x*y")
    estimator, X = fitted(problem, n_walks=512, n_jobs=2), problem.domain.sample(1000, 0)
    (pilot,) = best_seconds(partial(estimator.predict, X), repeats=2)
    estimator.set_params(n_walks=int(512 * DASK_SECONDS / pilot))

    def timed() -> tuple[np.ndarray, float]:
        start = time.perf_counter()
        return estimator.predict(X), time.perf_counter() - start

    local, local_seconds = timed()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        runs = {"Dask, first call on new workers": timed(), "Dask, second call": timed()}
    rows = [["Two local threads", f"{local_seconds:.1f}", "100%"]]
    for name, (remote, seconds) in runs.items():
        np.testing.assert_allclose(remote, local, rtol=0, atol=1e-12)  # Kernels compiled apart.
        rows.append([name, f"{seconds:.1f}", f"{local_seconds / seconds:.0%}"])
    print_table(["A mesh of 30,000 triangles, 1,000 points", "Seconds", "Relative speed"], rows)


def main() -> None:
    threads()
    dask()


if __name__ == "__main__":
    main()
