"""glTF and GLB scenes. trimesh decodes the arrays, and the nodes are placed here.

trimesh's own scene leaves out fans, morph targets and the mesh of a node with a camera.
"""

from __future__ import annotations

import io
import json
import re
import struct
from base64 import b64decode
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from .._arguments import Floats, Integers, brief
from .._optional import import_extra
from ..tables import decode
from ._elements import Elements, Section
from ._limits import MAX_TRIANGLES, blaming, refuse_more
from ._scene import placed

MAX_DEPTH = 1000
_POINTS = 0
_TRIANGLES = 4
_STRIP = 5
_FAN = 6
_MADE_UP_NAME = re.compile(r"((geometry|GLTF)_?\d*(_\d+)?)?")
_UNREAD_EXTENSIONS = re.compile(r"\w+_(draco_mesh_compression|meshopt_compression|gpu_instancing)")
_HEADER = struct.Struct("<4sIII4s")
_CHUNK = struct.Struct("<I4s")


class _Instance(NamedTuple):
    """A node with a mesh: its transform, and the names of the nodes above it, nearest first."""

    number: int
    matrix: Floats
    parents: tuple[str, ...]


def read_gltf(data: bytes, folder: Path | None, *, with_mesh_names: bool = False) -> Elements:
    """The scene's triangles, each node's moved to its place. Buffers may lie in `folder`."""
    import_extra("trimesh", "mesh", "Reading glTF")
    description, chunk = _unpacked(data)
    try:
        objects = list(_objects(description, chunk, folder, with_mesh_names))
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"the scene's description is damaged ({error!r}).") from None
    return replace(Elements.from_objects(objects), metres=1.0)


def largest_coordinate(data: bytes) -> float:
    """Of the meshes as they are stored, before nodes move them."""
    accessors = _unpacked(data)[0]["accessors"]
    return max(abs(x) for each in accessors for x in each.get("min", []) + each.get("max", []))


def _objects(
    description: Any, chunk: memoryview, folder: Path | None, with_mesh_names: bool
) -> Iterator[tuple[Section, Floats, Integers]]:
    from trimesh.util import unique_name

    for extension in description.get("extensionsUsed", []):
        if _UNREAD_EXTENSIONS.fullmatch(extension):
            raise ValueError(f"the file uses {extension}, which is not read. Export it without.")
    nodes = description.get("nodes", [])
    instances = list(_instances(description))
    instances.sort(
        key=lambda x: (nodes[x.number]["mesh"], str(nodes[x.number].get("name", x.number)))
    )
    arrays = _Arrays(description, _buffers(description, chunk, folder))
    requests = [arrays.request(nodes[instance.number]) for instance in instances]
    arrays.decode()
    below = Counter(name for instance in instances for name in set(instance.parents))
    taken: set[str] = set()
    repeats: dict[str | None, int] = {}
    for (number, matrix, parents), primitives in zip(instances, requests, strict=True):
        own = _name(nodes[number])
        mesh = _name(description["meshes"][nodes[number]["mesh"]])
        if own:
            own = unique_name(own, taken, repeats)
            taken.add(own)
        # A parent of everything names no part, and a parent of one node names that.
        others = [name for name in parents if below[name] < len(instances)]
        name = own or mesh or next(iter(others), "")
        section = Section(name, "", (*others, *[mesh] * with_mesh_names))
        if primitives:
            whole = Elements.from_objects([(section, *arrays.surface(*x)) for x in primitives])
            yield section, *placed(matrix, whole.vertices, whole.corners)


def _name(item: Any) -> str:
    name = str(item.get("name", "")).strip()
    return "" if _MADE_UP_NAME.fullmatch(name) else name


def _unpacked(data: bytes) -> tuple[Any, memoryview]:
    """The description, and a GLB file's binary chunk."""
    chunk = memoryview(b"")
    if data[:4] != b"glTF":
        if b"{" not in data[:64]:
            raise ValueError(f"a GLB file starts with glTF; this one starts {brief(data[:20])}.")
        text: str | bytes = decode(data)
    elif len(data) < _HEADER.size:
        raise ValueError("the file is cut short within its header.")
    else:
        _, version, size, json_size, _ = _HEADER.unpack_from(data)
        if version != 2:
            raise ValueError(f"the file is glTF version {version}. Export it as version 2.")
        if max(size, json_size) > len(data):
            raise ValueError(
                f"the file is cut short: its header claims {max(size, json_size)} bytes, and it "
                f"has {len(data)}."
            )
        end = _HEADER.size + json_size
        text = data[_HEADER.size : end]
        chunk = memoryview(data)[end + _CHUNK.size :]
    try:
        description = json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError("the file is damaged: the scene's description is not JSON.") from None
    if not isinstance(description, dict) or not isinstance(description.get("nodes", []), list):
        raise ValueError("the file is not glTF version 2. Export it as that.")
    return description, chunk


def _buffers(description: Any, chunk: memoryview, folder: Path | None) -> list[memoryview]:
    buffers = []
    files = {}
    for buffer in description.get("buffers", []):
        uri = buffer.get("uri")
        if uri is None:
            buffers.append(chunk)
        elif uri.startswith("data:") and "base64," in uri:
            buffers.append(memoryview(b64decode(uri.partition("base64,")[2])))
        else:
            path = _beside(folder, uri)
            if path not in files:
                files[path] = memoryview(path.read_bytes())
            buffers.append(files[path])
    return buffers


def _beside(folder: Path | None, uri: str) -> Path:
    relative = unquote(uri).replace("\\", "/")
    # Resolving a network path would already contact its host.
    if folder is not None and ":" not in relative and not relative.startswith("/"):
        path = (folder / relative).resolve()
        if path.is_relative_to(folder.resolve()):
            if not path.is_file():
                raise ValueError(f"the file's data are in {brief(uri)}, which is not beside it.")
            return path
    raise ValueError(
        f"the file's data are in {brief(uri)}, and files outside its own folder are never opened. "
        "Export one GLB file with everything embedded."
    )


def _instances(description: Any) -> Iterator[_Instance]:
    nodes = description.get("nodes", [])
    children = [child for node in nodes for child in node.get("children", [])]
    roots = sorted(set(range(len(nodes))).difference(children))
    if description.get("scenes"):
        roots = description["scenes"][description.get("scene", 0)].get("nodes", [])
    if len({*children, *roots}) < len(children) + len(roots) or min([0, *children, *roots]) < 0:
        raise ValueError("the file is damaged: its nodes do not form a tree.")
    pending = [_Instance(root, np.eye(4), ()) for root in roots]
    while pending:
        number, matrix, parents = pending.pop()
        node = nodes[number]
        with np.errstate(all="ignore"):
            matrix = matrix @ _transform(node)
        if "mesh" in node:
            if "skin" in node:
                raise ValueError(
                    "the file has a skin, whose joints are not applied. Apply the pose, and "
                    "export it without the skin."
                )
            yield _Instance(number, matrix, parents)
        names = (_name(node), *parents)[:MAX_DEPTH] if _name(node) else parents
        pending += [_Instance(child, matrix, names) for child in node.get("children", [])]


def _transform(node: Any) -> Floats:
    from trimesh.transformations import quaternion_matrix

    if "matrix" in node:
        return np.array(node["matrix"], np.float64).reshape(4, 4).T
    x, y, z, w = node.get("rotation", (0, 0, 0, 1))
    matrix = quaternion_matrix([w, x, y, z]) * [*node.get("scale", (1, 1, 1)), 1]
    matrix[:3, 3] = node.get("translation", 0)
    return matrix


class _Arrays:
    """Has trimesh decode the primitives that are asked for, each as a mesh of its own."""

    def __init__(self, description: Any, buffers: list[memoryview]) -> None:
        self._description = description
        self._buffers = buffers
        self._size = max(map(len, buffers), default=0)
        self._accessors: dict[int, int] = {}
        self._meshes: dict[str, Any] = {}
        self._triangles = 0

    def request(self, node: Any) -> list[tuple[int, str, list[tuple[float, str]]]]:
        """The arguments of `surface` for each primitive of a node that has triangles."""
        mesh = self._description["meshes"][node["mesh"]]
        found = []
        weights = node.get("weights", mesh.get("weights", []))
        for primitive in mesh["primitives"]:
            mode = primitive.get("mode", _TRIANGLES)
            if mode >= _TRIANGLES:
                morphs = [
                    (float(weight), self._add(_POINTS, target["POSITION"], None))
                    for weight, target in zip(weights, primitive.get("targets", []), strict=False)
                    if weight and "POSITION" in target
                ]
                arrays = primitive["attributes"]["POSITION"], primitive.get("indices")
                found.append((mode, self._add(min(mode, _STRIP), *arrays), morphs))
        return found

    def _add(self, mode: int, positions: int, indices: int | None) -> str:
        numbers = [positions] if indices is None else [positions, indices]
        accessors = [self._description["accessors"][number] for number in numbers]
        for accessor in accessors:
            if not 0 <= accessor["count"] <= self._size:
                raise ValueError(
                    f"an array claims {accessor['count']} entries, which the file's "
                    f"{self._size} bytes of data cannot hold."
                )
            if accessor.get("normalized") or "sparse" in accessor:
                raise ValueError(
                    "quantized or sparse positions and morph targets are not read. Export plain "
                    "ones."
                )
        self._triangles += max(x["count"] for x in accessors) // (1 if mode == _STRIP else 3)
        refuse_more(self._triangles, MAX_TRIANGLES, "triangles or more")
        own = [self._accessors.setdefault(number, len(self._accessors)) for number in numbers]
        primitive = {"mode": mode, "attributes": {"POSITION": own[0]}}
        name = f"{mode} {own}"
        primitive |= {} if indices is None else {"indices": own[1]}
        self._meshes[name] = {"name": name, "primitives": [primitive]}
        return name

    def decode(self) -> None:
        from trimesh.exchange.gltf import load_gltf

        files = {str(index): buffer for index, buffer in enumerate(self._buffers)}
        plain = {
            "buffers": [{"uri": name} for name in files],
            "bufferViews": self._description.get("bufferViews", []),
            "accessors": [self._description["accessors"][number] for number in self._accessors],
            "meshes": list(self._meshes.values()),
        }
        with blaming("trimesh"), np.errstate(all="ignore"):
            text = io.BytesIO(json.dumps(plain).encode())
            self._meshes = load_gltf(text, files, skip_materials=True)["geometry"]

    def surface(
        self, mode: int, name: str, morphs: list[tuple[float, str]]
    ) -> tuple[Floats, Integers]:
        with np.errstate(all="ignore"):
            vertices = np.array(self._meshes[name]["vertices"], np.float64).reshape(-1, 3)
            for weight, target in morphs:
                vertices += weight * np.asarray(self._meshes[target]["vertices"], np.float64)
        faces = np.array(self._meshes[name]["faces"], np.intp).reshape(-1, 3)
        if mode == _FAN and len(faces) > 1:  # It was read as a strip, of the same indices.
            rim = np.append(faces[:, 1], faces[-1].sum() - faces[-2:, 1].sum())
            faces = np.column_stack([np.full(len(faces), faces[0, 0]), rim[:-1], rim[1:]])
        return vertices, faces
