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
from .case import Case, Held

TASKS = ("point", "total", "field")


class Grading(NamedTuple):
    """A mesh: its largest element, and the layers that shrink towards corners and edges."""

    size: float
    layers: int


class Solution(NamedTuple):
    """u at the case's points, the total, and the CPU seconds that each task took."""

    values: np.ndarray
    total: float
    seconds: dict[str, float]


class Reference(NamedTuple):
    """The true values, and how far a coarser mesh of lower order is from them."""

    values: np.ndarray
    value_errors: np.ndarray
    total: float
    total_error: float
    total_scale: float

    def of(self, task: str) -> tuple[np.ndarray, np.ndarray, float]:
        """The task's true values, their own errors, and what errors are measured against.

        That is the range of u, or for a flux the flux itself.
        """
        if task == "total":
            return np.array([self.total]), np.array([self.total_error]), self.total_scale
        n = 1 if task == "point" else len(self.values)
        return self.values[:n], self.value_errors[:n], float(np.ptp(self.values))


# By dimension: the mesh and order of the reference, and of the solution that it is compared with.
REFERENCE = {2: (Grading(0.05, 11), 8), 3: (Grading(0.1, 3), 5)}
COMPARISON = {2: (Grading(0.06, 9), 7), 3: (Grading(0.1, 2), 4)}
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
    rise, reactions = _rise(case, mesh, order)
    solved = time.process_time()
    total = _total(case, rise, reactions)
    totalled = time.process_time()
    rise(mesh(*points[:, 0]))
    probed = time.process_time()
    values = case.ambient + rise(mesh(*points)).ravel()
    seconds = {
        "total": totalled - start,
        "point": solved - start + probed - totalled,
        "field": solved - start + time.process_time() - totalled,
    }
    return Solution(values, total, seconds)


def _rise(case: Case, mesh: ngs.Mesh, order: int) -> tuple[ngs.GridFunction, ngs.BaseVector]:
    """u − ambient, and the residual of the weak form, which is the flux at Dirichlet nodes.

    With lengths in units of L, the equation is −Δu = fL²/K, and h and the flux are times L/K.
    """
    size = case.place.size
    resistance = size / case.conductivity
    held = {part: c.rise for part, c in case.conditions.items() if isinstance(c, Held)}
    space = ngs.H1(mesh, order=order, dirichlet="|".join(held))
    u, v = space.TnT()
    matrix = ngs.BilinearForm(space, symmetric=True, condense=True)
    matrix += ngs.grad(u) * ngs.grad(v) * ngs.dx
    load = ngs.LinearForm(space)
    if case.source:
        load += case.source * size * resistance * v * ngs.dx("heater" if case.heater else ".*")
    for part, wall in case.conditions.items():
        if part not in held and wall.h:
            matrix += wall.h * resistance * u * v * ngs.ds(part)
        if part not in held and wall.flux:
            load += wall.flux * resistance * v * ngs.ds(part)
    matrix.Assemble()
    load.Assemble()

    rise = ngs.GridFunction(space)
    if held:
        rise.Set(mesh.BoundaryCF(held, default=0), definedon=mesh.Boundaries("|".join(held)))
    load.vec.data += matrix.harmonic_extension_trans * load.vec
    inverse = matrix.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
    rise.vec.data += inverse * (load.vec - matrix.mat * rise.vec).Evaluate()
    reactions = (matrix.mat * rise.vec - load.vec).Evaluate()
    rise.vec.data += matrix.harmonic_extension * rise.vec
    rise.vec.data += matrix.inner_solve * load.vec
    return rise, reactions


def _total(case: Case, rise: ngs.GridFunction, reactions: ngs.BaseVector) -> float:
    mesh = rise.space.mesh
    method, part = case.total
    region = mesh.Materials(".*") if part is None else mesh.Boundaries(part)
    if method == "mean":
        both = ngs.CoefficientFunction((rise, 1))
        order = rise.space.globalorder + 2
        integral, measure = ngs.Integrate(both, mesh, definedon=region, order=order)
        return case.ambient + integral / measure
    indicator = ngs.GridFunction(rise.space)
    indicator.Set(1, definedon=region)
    unit = case.conductivity * case.place.size ** (mesh.dim - 2)
    return unit * ngs.InnerProduct(reactions, indicator.vec)


def _cache_path(case: Case, suffix: str) -> Path:
    default = Path(__file__).parents[2] / ".references"
    folder = Path(os.environ.get("WOSSURROGATE_REFERENCES", default))
    folder.mkdir(parents=True, exist_ok=True)
    dim = case.shape.dim
    text = repr((case, REFERENCE[dim], COMPARISON[dim]))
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
        fine = solve(case, *REFERENCE[case.shape.dim])
        coarse = solve(case, *COMPARISON[case.shape.dim])
        # The two may cross at a point, so no point's error is taken as less than the median.
        differences = np.abs(fine.values - coarse.values)
        errors = np.maximum(differences, np.median(differences))
        scale = abs(fine.total) if case.total.method == "flux" else np.ptp(fine.values)
        _write(path, [fine.values, errors, fine.total, abs(fine.total - coarse.total), scale])
    values, errors, *totals = json.loads(path.read_text())
    return Reference(np.array(values), np.array(errors), *totals)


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
