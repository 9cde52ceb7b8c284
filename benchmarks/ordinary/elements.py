"""NGSolve on one thread: the reference values, and the peer's time to reach an error.

Both are kept on disk, in the folder that WOSSURROGATE_REFERENCES names, or else in `.references`
at the root of the clone. A file's name holds a digest of the case, so a change solves it anew.
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from pathlib import Path
from typing import NamedTuple

import ngsolve as ngs
import numpy as np

from .cad import geometry
from .case import Case, Transient
from .galerkin import System

TASKS = ("point", "total", "field")


class Grading(NamedTuple):
    """A mesh: its largest element, and the layers that shrink towards corners and edges."""

    size: float
    layers: int


class Solution(NamedTuple):
    """u at the case's points, the total at each time, and the CPU seconds that each task took."""

    values: np.ndarray
    total: np.ndarray
    seconds: dict[str, float]


class Reference(NamedTuple):
    """The true values, and how far a coarser mesh of lower order is from them."""

    values: np.ndarray
    value_errors: np.ndarray
    total: np.ndarray
    total_error: np.ndarray
    total_scale: float

    def of(self, task: str) -> tuple[np.ndarray, np.ndarray, float]:
        """The task's true values, their own errors, and what errors are measured against.

        That is the range of u, or for a flux its largest value.
        """
        if task == "total":
            return self.total, self.total_error, self.total_scale
        n = 1 if task == "point" else len(self.values)
        return self.values[:n], self.value_errors[:n], float(np.ptp(self.values))


# The mesh and order of the reference, and of the solution that it is compared with.
PLANE = (Grading(0.05, 11), 8), (Grading(0.06, 9), 7)
SPACE = (Grading(0.1, 3), 5), (Grading(0.1, 2), 4)
# Thin layers take thousands of tetrahedra, on which order 5 would take minutes.
MODULE = (Grading(0.1, 3), 4), (Grading(0.1, 2), 3)
TRANSIENT = (Grading(0.06, 6), 7), (Grading(0.07, 5), 6)
LAYER_RATIO = 0.2

# What the peer may choose from, coarsest first.
PEER_MESHES = [Grading(size, layers) for size in (0.5, 0.1, 0.04) for layers in (0, 1, 2, 4)]
PEER_ORDERS = range(1, 8)


def solve(case: Case, grading: Grading, order: int) -> Solution:
    """Mesh and solve. The seconds include meshing, but not the building of the CAD model."""
    ngs.SetNumThreads(1)
    model = geometry(case)
    points = np.ascontiguousarray(case.local_points.T)
    start = time.process_time()
    mesh = ngs.Mesh(model.GenerateMesh(maxh=grading.size, parallel_meshing=False))
    if grading.layers:
        mesh.RefineHP(grading.layers, factor=LAYER_RATIO)
    mesh.Curve(max(order, 2))
    system = System(case, mesh, order)
    states = system.history() if isinstance(case, Transient) else [system.steady()]
    solved = time.process_time()
    total = np.array([system.total(state) for state in states])
    totalled = time.process_time()
    system.values(states[0], mesh(*points[:, 0]))
    probed = time.process_time()
    located = mesh(*points)
    values = np.concatenate([system.values(state, located) for state in states])
    seconds = {
        "total": totalled - start,
        "point": solved - start + probed - totalled,
        "field": solved - start + time.process_time() - totalled,
    }
    return Solution(values, total, seconds)


def _fine_and_coarse(case: Case) -> tuple[tuple[Grading, int], tuple[Grading, int]]:
    if case.shape.dim == 3:
        return MODULE if case.inserts else SPACE
    return TRANSIENT if isinstance(case, Transient) else PLANE


def _cache_path(case: Case, suffix: str) -> Path:
    default = Path(__file__).parents[2] / ".references"
    folder = Path(os.environ.get("WOSSURROGATE_REFERENCES", default))
    folder.mkdir(parents=True, exist_ok=True)
    text = repr((case, *_fine_and_coarse(case)))
    digest = hashlib.sha256(text.encode() + case.local_points.tobytes()).hexdigest()
    return folder / f"{case.kind}-{case.seed}-{digest[:12]}.{suffix}.json"


def _write(path: Path, content: object) -> None:
    partial = path.with_suffix(f".{os.getpid()}")
    partial.write_text(json.dumps(content, default=np.ndarray.tolist))
    partial.replace(path)


def reference(case: Case) -> Reference:
    """The true values, from the cache if they are there."""
    path = _cache_path(case, "reference")
    if not path.exists():
        fine, coarse = (solve(case, *each) for each in _fine_and_coarse(case))
        errors = _errors(fine.values, coarse.values)
        scale = np.abs(fine.total).max() if case.total.method == "flux" else np.ptp(fine.values)
        _write(path, [fine.values, errors, fine.total, _errors(fine.total, coarse.total), scale])
    *arrays, scale = json.loads(path.read_text())
    return Reference(*np.atleast_1d(*arrays), scale)


def _errors(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """The two may cross at a point, so no point's error is taken as less than the median."""
    differences = np.abs(fine - coarse)
    return np.maximum(differences, np.median(differences))


def forget_peer(case: Case) -> None:
    _cache_path(case, "peer").unlink(missing_ok=True)


def peer_seconds(case: Case, task: str, error: float, cap: float) -> float:
    """The seconds of the quickest mesh and order that reach this error; inf if none does in `cap`.

    The choice is made in hindsight, so the peer pays for no trial and for no estimate of its error.
    """
    best = np.inf
    for grading in PEER_MESHES:
        if _peer_run(case, Grading(grading.size, 0), 1)[task][0] > min(best, cap):
            break  # Every later run is slower than this.
        last_error = np.inf
        for order in PEER_ORDERS:
            seconds, reached = _peer_run(case, grading, order)[task]
            if reached <= error and seconds <= cap:
                best = min(best, seconds)
            # The next order takes at least a fifth longer. If this one gained little, the
            # mesh's corners set the error.
            if 1.2 * seconds > min(best, cap) or (order > 3 and reached > 0.7 * last_error):
                break
            last_error = reached
    return best


def _peer_run(case: Case, grading: Grading, order: int) -> dict[str, list[float]]:
    """Each task's seconds and error."""
    path = _cache_path(case, "peer")
    runs = json.loads(path.read_text()) if path.exists() else {}
    key = f"{grading}, order {order}"
    if key not in runs:
        solution = solve(case, grading, order)
        exact = reference(case)
        found = {"point": solution.values[:1], "total": solution.total, "field": solution.values}
        runs[key] = {}
        for task in TASKS:
            truth, _, scale = exact.of(task)
            error = np.sqrt(np.mean((found[task] - truth) ** 2)) / scale
            runs[key][task] = [solution.seconds[task], error]
        _write(path, runs)
    return runs[key]
