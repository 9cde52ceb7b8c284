"""Time and memory of reading tables and meshes, beside NumPy's and trimesh's readers."""

from __future__ import annotations

import io
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import trimesh

from wossurrogate.domains.readers._surfaces import read_obj, read_ply, read_stl
from wossurrogate.tables._table import read_table

from .harness import best_seconds, print_table


def peak_megabytes(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def loadtxt(data: bytes) -> object:
    return np.loadtxt(io.BytesIO(data), delimiter=",", skiprows=1, usecols=(1, 2))


def tables() -> None:
    points = np.random.default_rng(0).random((1000, 2))
    thousand = "".join(f"p{i},{x:.8f},{y:.8f}\n" for i, (x, y) in enumerate(points)).encode()
    rows = []
    for n_thousands in (100, 1000):
        data = b"name,x,y\n" + thousand * n_thousands
        commas = data.replace(b",", b";").replace(b".", b",")
        jobs = partial(read_table, data, 2), partial(read_table, commas, 2), partial(loadtxt, data)
        ours, german, peer = best_seconds(*jobs, repeats=2)
        times = [f"{ours:.2f}", f"{german:.2f}", f"{ours / peer:.1f}"]
        rows.append([f"{1000 * n_thousands:,}", *times, f"{peak_megabytes(jobs[0]):.0f}"])
    print_table(["rows", "s", "s, decimal commas", "time / numpy.loadtxt", "peak MB"], rows)


def meshes() -> None:
    sphere, rows = trimesh.creation.icosphere(6), []
    for kind, read in (("stl", read_stl), ("ply", read_ply), ("obj", read_obj)):
        data = sphere.export(file_type=kind)
        data = data.encode() if isinstance(data, str) else data
        ours, peer = best_seconds(
            partial(read, data),
            lambda data=data, kind=kind: trimesh.load(io.BytesIO(data), kind, process=False),
        )
        rows.append([kind, f"{ours:.3f}", f"{ours / peer:.1f}"])
    print_table([f"{len(sphere.faces):,} triangles", "s", "time / trimesh"], rows)


def main() -> None:
    tables()
    meshes()
    command = [sys.executable, "-m", "wossurrogate", "--help"]
    (seconds,) = best_seconds(partial(subprocess.run, command, capture_output=True, check=True))
    print(f"wossurrogate --help: {seconds:.2f} s")


if __name__ == "__main__":
    main()
