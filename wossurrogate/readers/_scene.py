"""trimesh's meshes and scenes."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import Floats, Integers
from ._elements import Elements, Section
from ._units import metres_in

_MADE_UP_NAME = re.compile(r"(geometry|GLTF)?_?\d*(_\d+)?")


def from_trimesh(source: Any, real_names: Container[str] = ()) -> Elements:
    """The triangles of a `trimesh.Scene`, or of anything with `vertices` and `faces`."""
    if hasattr(source, "graph"):
        meshes = _placed_meshes(source, real_names)
    else:
        faces = np.asarray(source.faces, np.intp)
        meshes = [(Section(), np.asarray(source.vertices, np.float64), faces)] * (len(faces) > 0)
    return replace(
        Elements.from_objects(meshes), metres=metres_in(str(getattr(source, "units", "")))
    )


def placed(matrix: Floats, vertices: Any, faces: Any) -> tuple[Floats, Integers]:
    """A mesh under a 4 × 4 transform. Mirrored, it still faces the same way, in or out."""
    with np.errstate(all="ignore"):
        moved = np.asarray(vertices, np.float64) @ matrix[:3, :3].T + matrix[:3, 3]
        step = -1 if np.linalg.det(matrix[:3, :3]) < 0 else 1
    return moved, np.asarray(faces, np.intp)[:, ::step]


def _placed_meshes(
    scene: Any, real_names: Container[str]
) -> list[tuple[Section, Floats, Integers]]:
    order = {name: index for index, name in enumerate(scene.geometry)}
    nodes: list[Any] = [(*scene.graph[node], str(node)) for node in scene.graph.nodes_geometry]
    meshes = []
    for matrix, key, node in sorted(nodes, key=lambda item: (order[item[1]], item[2])):
        mesh = scene.geometry[key]
        if len(getattr(mesh, "faces", ())):
            names = (
                x for x in (node, str(key)) if x in real_names or not _MADE_UP_NAME.fullmatch(x)
            )
            meshes.append((Section(next(names, "")), *placed(matrix, mesh.vertices, mesh.faces)))
    return meshes
