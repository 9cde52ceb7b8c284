"""What further cores gain: the default against threads and loky's processes; and Dask.

`python -m benchmarks.parallel` takes under two minutes on two cores, and less on more. The
comparison with Dask takes another minute: `python -m benchmarks.parallel dask`.
"""

from __future__ import annotations

import sys
import time
from contextlib import nullcontext
from functools import partial
from typing import Any

import joblib
import numpy as np
from joblib.externals.loky import get_reusable_executor

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate._costs import SECOND
from wossurrogate.domains import Box, Mesh
from wossurrogate.estimators import walk_seconds
from wossurrogate.estimators._parallel import SCALING

from .harness import best_seconds, print_table, run_sections
from .surface_shapes import lumpy_ring

DASK_SECONDS = 15
# The counted cost of the short job, which takes about a quarter of that by the clock.
SHORT_SECONDS = 12.0


def fitted(problem: EllipticProblem, **settings: Any) -> WoSEstimator:
    return WoSEstimator(variance_reduction=False, random_state=0, **settings).fit(problem)


def timed(estimator: WoSEstimator, X: np.ndarray, backend: str | None) -> tuple[float, str]:
    """The seconds of one call, with the start of any processes; and what did the work."""
    start = time.perf_counter()
    own_start = time.process_time()
    with joblib.parallel_config(backend=backend) if backend else nullcontext():
        estimator.predict(X)
    seconds = time.perf_counter() - start
    workers = "threads" if time.process_time() - own_start > seconds / 4 else "processes"
    get_reusable_executor().shutdown()
    return seconds, workers


def backends() -> None:
    """A short job, and one that is just long enough for the default to start processes.

    One core's time is scaled from the short job's. The long one leaves out loky, which the default
    then is, but for a first batch that it runs twice.
    """
    n_cores = joblib.cpu_count()
    square = Box([0, 0], [1, 1])
    problem = EllipticProblem(square, boundary="x*x", source="x*y", drift=[5, 0], killing=2)
    estimator = fitted(problem, n_walks=16)
    X = square.sample(1000, 0)
    estimator.predict(X)
    walks_a_second = 1 / (walk_seconds(estimator) * len(X))
    alone = timed(estimator.set_params(n_walks=int(SHORT_SECONDS * walks_a_second)), X, None)[0]

    jobs = [(SHORT_SECONDS, (None, "threading", "loky"))]
    lengths = np.geomspace(SHORT_SECONDS, 1000, 100)
    paying = [each for each in lengths if SCALING.processes_pay(0.95 * each * SECOND, n_cores)]
    if paying:
        jobs.append((paying[0], (None, "threading")))
    rows = []
    for nominal, chosen in jobs:
        estimator.set_params(n_walks=int(nominal * walks_a_second), n_jobs=n_cores)
        on_one = alone * nominal / SHORT_SECONDS
        for backend in chosen:
            seconds, workers = timed(estimator, X, backend)
            gain = f"{on_one / seconds:.2f} ×"
            rows.append([f"{on_one:.1f}", backend or "default", workers, f"{seconds:.1f}", gain])
    print_table(["Seconds on one core", "Backend", "Workers", f"On {n_cores}", "Gain"], rows)


def dask() -> None:
    from distributed import Client, LocalCluster

    problem = EllipticProblem(Mesh(*lumpy_ring(30_000)), boundary="x*y")
    estimator, X = fitted(problem, n_walks=512, n_jobs=2), problem.domain.sample(1000, 0)
    (pilot,) = best_seconds(partial(estimator.predict, X), repeats=2)
    estimator.set_params(n_walks=int(512 * DASK_SECONDS / pilot))

    def run() -> tuple[np.ndarray, float]:
        start = time.perf_counter()
        return estimator.predict(X), time.perf_counter() - start

    local, local_seconds = run()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        runs = {"Dask, first call on new workers": run(), "Dask, second call": run()}
    rows = [["Two local threads", f"{local_seconds:.1f}", "100%"]]
    for name, (remote, seconds) in runs.items():
        np.testing.assert_allclose(remote, local, rtol=0, atol=1e-12)  # Kernels compiled apart.
        rows.append([name, f"{seconds:.1f}", f"{local_seconds / seconds:.0%}"])
    print_table(["A mesh of 30,000 triangles, 1,000 points", "Seconds", "Relative speed"], rows)


def main(*names: str) -> None:
    run_sections([backends, dask], names or ["backends"])


if __name__ == "__main__":
    main(*sys.argv[1:])
