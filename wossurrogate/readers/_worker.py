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
    import numpy as np
    from meshio import _common, _mesh, _vtk_common
    from meshio.vtk import _vtk_42, _vtk_51
    from meshio.vtu import _vtu

    def unchecked(points: Any, cells: Any, **data: Any) -> Any:
        return SimpleNamespace(points=points, cells=cells, **data)

    def every_piece(*columns: Any) -> tuple[list[Any], dict[str, Any]]:
        pieces = [organize(*([x] for x in piece)) for piece in zip(*columns, strict=True)]
        arrays = {key: [x for _, own in pieces for x in own[key]] for key in pieces[0][1]}
        return [block for own, _ in pieces for block in own], arrays

    # meshio keeps only a VTU file's last piece, and lacks some kinds of cell and of number.
    organize = _vtu._organize_cells
    _vtu._organize_cells = every_piece
    _vtk_common.vtk_to_meshio_type[11] = "voxel"
    _common.num_nodes_per_cell |= {"pixel": 4, "voxel": 8}
    _mesh.topological_dimension |= {"pixel": 2, "voxel": 3}
    numbers = _vtk_51.vtk_to_numpy_dtype_name | _vtk_42.vtk_to_numpy_dtype_name
    _vtk_42.vtk_to_numpy_dtype_name = _vtk_51.vtk_to_numpy_dtype_name = numbers
    # meshio's Mesh refuses a Gmsh file in which only some entities are in physical groups.
    import_module("meshio.gmsh._gmsh41").Mesh = unchecked  # type: ignore[attr-defined]
    mesh = import_module(f"meshio.{module}").read(path)
    if module == "vtu" and Path(path).read_bytes().count(b"<Piece") > 1:  # Each has its own nodes.
        mesh.points, numbers = np.unique(mesh.points, axis=0, return_inverse=True)
        for block in mesh.cells:
            block.data = numbers.ravel()[block.data]
    return mesh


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
