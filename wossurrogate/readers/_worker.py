"""Calls of meshio and OpenCASCADE. `run_apart` runs this file as a script, outside the package."""

from __future__ import annotations

import io
import pickle
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any


def read_cells(path: str, module: str) -> Any:
    """The mesh that one of meshio's formats holds."""

    def unchecked(points: Any, cells: Any, **data: Any) -> Any:
        return SimpleNamespace(points=points, cells=cells, **data)

    # meshio's Mesh refuses a Gmsh file in which only some entities are in physical groups.
    import_module("meshio.gmsh._gmsh41").Mesh = unchecked  # type: ignore[attr-defined]
    return import_module(f"meshio.{module}").read(path)


def tessellate(path: str, millimetres: float, share: float, angle: float) -> bytes:
    """A STEP file as GLB. Triangles keep within `millimetres` or `share` of the size."""
    import cascadio
    import trimesh

    def as_glb(distance: float) -> bytes:
        if glb := cascadio.load(
            Path(path).read_bytes(), "step", distance, angle, use_parallel=False
        ):
            return glb
        sys.exit("OpenCASCADE cannot read it")

    rough = as_glb(1e9)
    scene = trimesh.load_scene(io.BytesIO(rough), "glb")
    return rough if scene.is_empty else as_glb(max(millimetres, 1000 * share * scene.scale))


if __name__ == "__main__":
    task, memory, source, result, arguments = pickle.load(sys.stdin.buffer)
    if sys.platform == "linux":  # Other systems have no such limit, or do not enforce it.
        import resource

        inherited = resource.getrlimit(resource.RLIMIT_DATA)[0]
        memory = min(memory, inherited % 2**63)  # No limit is -1.
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    Path(result).write_bytes(pickle.dumps(globals()[task](source, *arguments)))
