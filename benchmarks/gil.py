"""The share of one thread's time for which it holds the GIL, sampled by py-spy.

With a share s, no number of threads is more than 1/s times as fast as one.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Box, Mesh

from . import l_shape
from .harness import print_table
from .surface_shapes import lumpy_ring
from .wall_problems import hot_cube

SECONDS, RATE = 8, 250
SQUARE = Box([0, 0], [1, 1])
TERMS: dict[str, Any] = {"source": "x*y", "drift": [5, 0], "killing": 2}
#: The problem, whether it has a control, and the walks for each of 1,000 points.
JOBS = {
    "Laplace in a square": (lambda: EllipticProblem(SQUARE, boundary="x*x"), False, 32_768),
    "Every term in a square": (lambda: EllipticProblem(SQUARE, boundary=1, **TERMS), False, 8192),
    "L-shape, with a control": (l_shape.problem, True, 8192),
    "Mesh of 30,000 triangles": (
        lambda: EllipticProblem(Mesh(*lumpy_ring(30_000)), boundary="x*y"),
        False,
        1024,
    ),
    "Cube with convective walls": (lambda: hot_cube().problem, False, 256),
}


def _sampled(estimator: WoSEstimator, X: Any) -> None:
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        estimator.predict(X, return_std=True)


def _run(name: str) -> None:
    build, is_reduced, n_walks = JOBS[name]
    problem = build()
    estimator = WoSEstimator(n_walks=n_walks, variance_reduction=is_reduced, random_state=0)
    X = problem.domain.sample(1000, 0)
    estimator.fit(problem).predict(X, return_std=True)
    with threadpool_limits(1):
        _sampled(estimator, X)


def _share(name: str) -> float:
    """Of the samples within `_sampled`, those that a run sampling only under the GIL also gets."""
    counts = []
    for option in ("--gil", "--idle"):
        with tempfile.TemporaryDirectory() as folder:
            spy, path = Path(sys.executable).with_name("py-spy"), Path(folder) / "samples"
            command = [spy, "record", option, f"--rate={RATE}", "--format=raw", "-o", path, "--"]
            job = [sys.executable, "-m", __spec__.name, name]
            # py-spy may report failure merely because the job has ended.
            subprocess.run([*command, *job], capture_output=True, check=False)
            stacks = [line.rsplit(" ", 1) for line in path.read_text().splitlines()]
        counts.append(sum(int(count) for stack, count in stacks if "_sampled" in stack))
    return counts[0] / counts[1]


def main() -> None:
    shares = {name: _share(name) for name in JOBS}
    rows = [[name, f"{share:.0%}", f"{1 / share:.0f}"] for name, share in shares.items()]
    print_table(["Job", "GIL held", "Most that threads can gain"], rows)


if __name__ == "__main__":
    _run(sys.argv[1]) if sys.argv[1:] else main()
