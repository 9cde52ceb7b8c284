"""What a whole process needs: memory for large jobs, and the time to its first answer."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time

from .harness import print_table, run_sections

SET_UP = """
import numpy as np
from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Box, Polygon
square = Box([0, 0], [1, 1])
everything = EllipticProblem(square, boundary="sin(pi*x) * y", source=1, drift=[5, 0], killing=2)
laplace = EllipticProblem(square, boundary="x*x")
"""
L_SHAPE = "Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])"
MEMORY = """
import resource
X = square.sample({n_points}, random_state=0)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
WoSEstimator({settings}, n_jobs=2).fit({problem}).{method}(X, return_std=True)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)
"""


def run(code: str, **environment: str) -> tuple[str, float]:
    """The first line that a new process prints, and the seconds until it does."""
    # Python may keep its bytecode, as it does for any installed package.
    variables = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    command, start = [sys.executable, "-u", "-c", code], time.perf_counter()
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True) as process:
        printed, seconds = process.stdout.readline(), time.perf_counter() - start
    assert process.returncode == 0
    return printed, seconds


def memory() -> None:
    jobs = {
        "10⁶ points of 64 walks, with every term": (10**6, "n_walks=64", "everything", "predict"),
        "10⁶ gradients of 16 walks, with every term": (
            10**6,
            "n_walks=16",
            "everything",
            "predict_gradient",
        ),
        "10⁹ walks at one point": (
            1,
            "n_walks=1e9, variance_reduction=False",
            "laplace",
            "predict",
        ),
    }
    rows = []
    for name, job in jobs.items():
        fields = dict(zip(("n_points", "settings", "problem", "method"), job, strict=True))
        printed, seconds = run(SET_UP + MEMORY.format(**fields))
        rows.append([name, f"{float(printed):.0f}", f"{seconds:.1f}"])
    print_table(["Job, on two threads", "Peak MB beyond the import, result included", "s"], rows)


def start_up() -> None:
    fits = {
        "Square, plain walks": "WoSEstimator(variance_reduction=False).fit(laplace)",
        "Square, every term, defaults": "WoSEstimator().fit(everything)",
        "Polygon, defaults": f"WoSEstimator().fit(EllipticProblem({L_SHAPE}, boundary='x*x'))",
    }
    imports = min(run("import numba, sklearn.base; print()")[1] for _ in range(3))
    rows = [["Importing Numba and scikit-learn alone", "", f"{imports:.1f}"]]
    for name, fit in fits.items():
        with tempfile.TemporaryDirectory() as cache:
            code = f"{SET_UP}print({fit}.predict([[0.5, 0.5]]))"
            cold, *warm = (run(code, NUMBA_CACHE_DIR=cache)[1] for _ in range(3))
        rows.append([name, f"{cold:.1f}", f"{min(warm):.1f}"])
    print_table(["Seconds to the first answer", "Cold cache", "Warm cache"], rows)


if __name__ == "__main__":
    run_sections((start_up, memory), sys.argv[1:])
