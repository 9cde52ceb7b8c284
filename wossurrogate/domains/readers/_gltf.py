"""Scenes of placed meshes: glTF and GLB files, by the glTF 2.0 specification, and trimesh's.

By the specification, a file may be read without an extension unless it requires that one.
"""

from __future__ import annotations

import json
import re
import struct
from base64 import b64decode
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from ..._arguments import Floats, Integers, brief
from ...tables import decode
from ._elements import MAX_TRIANGLES, Elements, Section, check_mesh, metres_in, placed, refuse_more

MAX_DEPTH = 1000
# The modes of a primitive. Lower ones are points and lines, which enclose nothing.
_TRIANGLES = 4
_STRIP = 5
_FAN = 6
_COMPONENT_TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_MADE_UP_NAME = re.compile(r"((geometry|GLTF)_?\d*(_\d+)?)?")
# Extensions that are applied, and those that bear only on the look.
_KNOWN_EXTENSIONS = re.compile(
    r"KHR_mesh_quantization|KHR_node_visibility|KHR_xmp\w*|[A-Z]+_(materials|texture|lights)_\w+"
)
# These change the geometry even where the file does not require them.
_UNREAD_EXTENSIONS = re.compile(r"\w+_(draco_mesh_compression|meshopt_compression|gpu_instancing)")
_HEADER = struct.Struct("<4sIII4s")
_CHUNK = struct.Struct("<I4s")


@dataclass(frozen=True, eq=False)
class Primitive:
    """Triangles, with any vertex normals and colour. Copies of a mesh share these objects."""

    vertices: Floats
    faces: Integers
    normals: Floats | None
    colour: list[float] | None


class PlacedMesh(NamedTuple):
    """A node's names, the name of its mesh, its 4 × 4 transform, and the mesh."""

    section: Section
    mesh_name: str
    matrix: Floats
    primitives: tuple[Primitive, ...]


class _Instance(NamedTuple):
    """A node: its transform, and the names of the nodes above it, nearest first."""

    number: int
    matrix: Floats
    parents: tuple[str, ...]


def read_gltf(data: bytes, folder: Path) -> Elements:
    """The scene's triangles, each node's moved to its place. Buffers may lie in `folder`."""
    objects = []
    for section, _, matrix, primitives in placed_meshes(data, folder):
        whole = Elements.from_objects([(section, x.vertices, x.faces) for x in primitives])
        objects.append((section, *placed(matrix, whole.vertices, whole.corners)))
    return replace(Elements.from_objects(objects), metres=1.0)


def from_trimesh(source: Any) -> Elements:
    """The triangles of a `trimesh.Scene`, or of anything with `vertices` and `faces`."""
    nodes: list[tuple[Any, Any, tuple[str, ...]]] = [(np.eye(4), source, ())]
    if hasattr(source, "graph"):
        order = list(source.geometry).index
        found = [(*source.graph[node], str(node)) for node in source.graph.nodes_geometry]
        found.sort(key=lambda item: (order(item[1]), item[2]))
        nodes = [(matrix, source.geometry[key], (node, str(key))) for matrix, key, node in found]
    objects = []
    for matrix, mesh, names in nodes:
        if len(getattr(mesh, "faces", ())):
            given = tuple(x for x in names if not _MADE_UP_NAME.fullmatch(x) and not x.isdecimal())
            section = Section("".join(given[:1]), regions=given)
            objects.append((section, *placed(matrix, mesh.vertices, mesh.faces)))
    metres = metres_in(str(getattr(source, "units", "")))
    return replace(Elements.from_objects(objects), metres=metres)


def placed_meshes(data: bytes, folder: Path | None) -> list[PlacedMesh]:
    """The visible nodes that have triangles."""
    description, chunk = _unpacked(data)
    try:
        _check_extensions(description)
        with np.errstate(all="ignore"):
            return list(_named(description, _Arrays(description, chunk, folder)))
    except (LookupError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"the scene's description is damaged ({error!r}).") from None


def _check_extensions(description: Any) -> None:
    required = description.get("extensionsRequired", [])
    unread = [name for name in required if not _KNOWN_EXTENSIONS.fullmatch(name)]
    unread += filter(_UNREAD_EXTENSIONS.fullmatch, description.get("extensionsUsed", []))
    if unread:
        raise ValueError(f"the file uses {unread[0]}, which is not read. Export it without.")


def _named(description: Any, arrays: _Arrays) -> Iterator[PlacedMesh]:
    nodes = description.get("nodes", [])
    instances = list(_instances(description))
    instances.sort(
        key=lambda x: (nodes[x.number]["mesh"], str(nodes[x.number].get("name", x.number)))
    )
    below = Counter(name for instance in instances for name in set(instance.parents))
    repeats: Counter[str] = Counter()
    for number, matrix, parents in instances:
        node = nodes[number]
        mesh = description["meshes"][node["mesh"]]
        own = _name(node)
        repeats[own] += 1
        if own and repeats[own] > 1:
            own = f"{own}_{repeats[own] - 1}"
        # A parent of everything names no part, and a parent of one node names that.
        others = tuple(name for name in parents if below[name] < len(instances))
        regions = own, _name(node), _name(mesh), *others
        section = Section(next(filter(None, regions), ""), "", others, regions)
        if primitives := arrays.primitives(node, mesh):
            yield PlacedMesh(section, _name(mesh), matrix, primitives)


def _name(item: Any) -> str:
    name = str(item.get("name") or "").strip()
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
        if not node.get("extensions", {}).get("KHR_node_visibility", {}).get("visible", True):
            continue
        if "skin" in node:
            raise ValueError(
                "the file has a skin, whose joints are not applied. Apply the pose, and export it "
                "without the skin."
            )
        matrix = matrix @ _transform(node)
        if "mesh" in node:
            yield _Instance(number, matrix, parents)
        names = (_name(node), *parents)[:MAX_DEPTH] if _name(node) else parents
        pending += [_Instance(child, matrix, names) for child in node.get("children", [])]


def _transform(node: Any) -> Floats:
    from scipy.spatial.transform import Rotation

    if "matrix" in node:
        return np.array(node["matrix"], np.float64).reshape(4, 4).T
    rotation = Rotation.from_quat(node.get("rotation", (0, 0, 0, 1))).as_matrix()
    matrix = np.eye(4)
    matrix[:3, :3] = rotation * node.get("scale", 1)
    matrix[:3, 3] = node.get("translation", 0)
    return matrix


class _Arrays:
    """Decodes primitives, and counts the triangles of all that are asked for."""

    def __init__(self, description: Any, chunk: memoryview, folder: Path | None) -> None:
        self._description = description
        self._buffers = _buffers(description, chunk, folder)
        self._size = max(map(len, self._buffers), default=0)
        self._decoded: dict[str, Primitive] = {}
        self._count = 0

    def primitives(self, node: Any, mesh: Any) -> tuple[Primitive, ...]:
        weights = node.get("weights", mesh.get("weights", []))
        found = []
        for primitive in mesh["primitives"]:
            if primitive.get("mode", _TRIANGLES) < _TRIANGLES:
                continue
            key = repr(({**primitive, "material": None}, weights))
            if key not in self._decoded:
                self._decoded[key] = self._primitive(primitive, weights)
            found.append(self._decoded[key])
            self._count += max(len(found[-1].faces), len(found[-1].vertices) // 3)
            refuse_more(self._count, MAX_TRIANGLES, "triangles or more")
        return tuple(found)

    def _primitive(self, primitive: Any, weights: list[float]) -> Primitive:
        attributes = primitive["attributes"]
        vertices = self._accessor(attributes["POSITION"], 3)
        for weight, target in zip(weights, primitive.get("targets", []), strict=False):
            if weight and "POSITION" in target:
                vertices += weight * self._accessor(target["POSITION"], 3)
        indices = np.arange(len(vertices))
        if "indices" in primitive:
            indices = self._accessor(primitive["indices"], 1).ravel().astype(np.intp)
        check_mesh(vertices, indices)
        normals = self._accessor(attributes["NORMAL"], 3) if "NORMAL" in attributes else None
        faces = _faces(indices, primitive.get("mode", _TRIANGLES))
        materials = dict(enumerate(self._description.get("materials", [])))
        look = materials.get(primitive.get("material"), {}).get("pbrMetallicRoughness", {})
        return Primitive(vertices, faces, normals, look.get("baseColorFactor"))

    def _accessor(self, number: int, width: int) -> Floats:
        accessor = self._description["accessors"][number]
        if not 0 <= accessor["count"] <= self._size:
            raise ValueError(
                f"an array claims {accessor['count']} entries, which the file's {self._size} bytes "
                "of data cannot hold."
            )
        dtype = _COMPONENT_TYPES[accessor["componentType"]]
        values = np.zeros((accessor["count"], width))
        if "bufferView" in accessor:
            values[:] = self._stored(accessor, dtype, values.shape)
        if sparse := accessor.get("sparse"):
            index_type = _COMPONENT_TYPES[sparse["indices"]["componentType"]]
            rows = self._stored(sparse["indices"], index_type, (sparse["count"], 1)).ravel()
            values[rows] = self._stored(sparse["values"], dtype, (len(rows), width))
        if accessor.get("normalized"):
            return np.maximum(values / np.iinfo(dtype).max, -1)
        return values

    def _stored(self, place: Any, dtype: str, shape: tuple[int, ...]) -> Any:
        view = self._description["bufferViews"][place["bufferView"]]
        data = self._buffers[view["buffer"]][view.get("byteOffset", 0) :][: view["byteLength"]]
        size = np.dtype(dtype).itemsize
        strides = view.get("byteStride") or shape[1] * size, size
        return np.ndarray(shape, dtype, data, place.get("byteOffset", 0), strides)


def _faces(indices: Integers, mode: int) -> Integers:
    if mode == _TRIANGLES and len(indices) % 3 == 0:
        return indices.reshape(-1, 3)
    corners = np.arange(len(indices) - 2)[:, None] + np.arange(3)
    if mode == _STRIP:
        corners[1::2] = corners[1::2, ::-1]
    elif mode == _FAN:
        corners[:, 0] = 0
    else:
        raise ValueError(f"the file is damaged: {len(indices)} indices have the mode {mode}.")
    return indices[corners]
