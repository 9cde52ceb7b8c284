"""GLB files, and trimesh's meshes and scenes."""

from __future__ import annotations

import io
import json
import re
import struct
from typing import Any

import numpy as np

from .._arguments import brief
from .._optional import import_extra
from ._elements import MAX_TRIANGLES, Elements

_MADE_UP_NAME = re.compile(r"(geometry|GLTF)?_?\d*(_\d+)?")
_UNREAD_EXTENSIONS = re.compile(r"\w+_(draco_mesh_compression|meshopt_compression|gpu_instancing)")
_HEADER = struct.Struct("<4sIII4s")


def read_glb(data: bytes) -> Elements:
    """The scene's triangles, each node's moved to its place and named after it."""
    trimesh = import_extra("trimesh", "mesh", "Reading GLB")
    description = _description(data)
    try:
        _check_description(description, len(data))
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"the scene's description is damaged ({error!r}).") from None
    options = {"skip_materials": True, "merge_primitives": True, "process": False}
    try:
        with np.errstate(all="ignore"):
            scene = trimesh.load(io.BytesIO(data), file_type="glb", **options)
            objects = _placed_meshes(scene)
    except Exception as error:  # trimesh lets out whatever a damaged file causes.
        raise ValueError(f"the file is damaged, and trimesh stopped at {error!r}.") from None
    return Elements.from_objects(objects)


def from_trimesh(source: Any) -> Elements:
    """The triangles of a `trimesh.Scene`, or of anything with `vertices` and `faces`."""
    if hasattr(source, "graph"):
        return Elements.from_objects(_placed_meshes(source))
    faces = np.asarray(source.faces, np.intp)
    mesh = ("", np.asarray(source.vertices, np.float64), faces)
    return Elements.from_objects([mesh] if len(faces) else [])


def _placed_meshes(scene: Any) -> list[tuple[str, Any, Any]]:
    order = {name: index for index, name in enumerate(scene.geometry)}
    placed: list[Any] = [(*scene.graph[node], str(node)) for node in scene.graph.nodes_geometry]
    meshes = []
    for matrix, key, node in sorted(placed, key=lambda item: (order[item[1]], item[2])):
        mesh = scene.geometry[key]
        if len(getattr(mesh, "faces", ())):
            name = next(
                (name for name in (node, str(key)) if not _MADE_UP_NAME.fullmatch(name)), ""
            )
            vertices = np.asarray(mesh.vertices, np.float64) @ matrix[:3, :3].T + matrix[:3, 3]
            meshes.append((name, vertices, np.asarray(mesh.faces, np.intp)))
    return meshes


def _description(data: bytes) -> Any:
    """The JSON part of the file."""
    if data[:4] != b"glTF":
        raise ValueError(f"a GLB file starts with glTF; this one starts {brief(data[:20])}.")
    if len(data) < _HEADER.size:
        raise ValueError("the file is cut short within its header.")
    _, version, size, json_size, _ = _HEADER.unpack_from(data)
    if version != 2:
        raise ValueError(f"the file is glTF version {version}. Export it as version 2.")
    if max(size, json_size) > len(data):
        raise ValueError(
            f"the file is cut short: its header claims {max(size, json_size)} bytes, and it has "
            f"{len(data)}."
        )
    try:
        return json.loads(data[_HEADER.size : _HEADER.size + json_size])
    except (ValueError, RecursionError):
        raise ValueError("the file is damaged: the scene's description is not JSON.") from None


def _check_description(description: Any, size: int) -> None:
    """Refuse what trimesh would fetch, allocate blindly, loop over or silently leave out."""
    for buffer in description.get("buffers", []):
        uri = buffer.get("uri")
        if uri is not None and not (uri.startswith("data:") and "base64," in uri):
            raise ValueError(
                f"the file's data are in {brief(uri)}, and other files are never opened. Export "
                "one GLB file with everything embedded."
            )
    for extension in description.get("extensionsUsed", []):
        if _UNREAD_EXTENSIONS.fullmatch(extension):
            raise ValueError(f"the file uses {extension}, which is not read. Export it without.")
    accessors = description.get("accessors", [])
    for accessor in accessors:
        if not 0 <= accessor["count"] <= size:
            raise ValueError(
                f"an array claims {accessor['count']} entries, which the file's {size} bytes "
                "cannot hold."
            )

    triangles = []
    for mesh in description.get("meshes", []):
        triangles.append(0)
        for primitive in mesh["primitives"]:
            positions = accessors[primitive["attributes"]["POSITION"]]
            if positions.get("normalized") or "sparse" in positions:
                raise ValueError("quantized or sparse positions are not read. Export plain ones.")
            corners = accessors[primitive["indices"]] if "indices" in primitive else positions
            triangles[-1] += max(corners["count"], positions["count"]) // 3
    nodes = description.get("nodes", [])
    placed = sum(triangles[node["mesh"]] for node in nodes if "mesh" in node)
    if (total := max(placed, sum(triangles))) > MAX_TRIANGLES:
        raise ValueError(f"the scene has {total} triangles, and the limit is {MAX_TRIANGLES}.")

    children = [child for node in nodes for child in node.get("children", [])]
    roots = {root for scene in description.get("scenes", []) for root in scene.get("nodes", [])}
    if len(set(children)) < len(children) or roots.intersection(children):
        raise ValueError("the file is damaged: its nodes do not form a tree.")
