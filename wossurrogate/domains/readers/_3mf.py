"""3MF archives: the core specification, the production extension, and slicers' projects.

A slicer keeps more than the solid in its file: negative parts, which are cut from their object,
and modifiers and supports, which only steer the printing. Bambu Studio and OrcaSlicer mark them in
``model_settings.config``, PrusaSlicer in ``Slic3r_PE_model.config``, and Cura in an object's
metadata.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, iterparse

import numpy as np

from ..._arguments import Floats, Integers, brief
from .._simplices import compacted, first_equal_row
from .._solids import Solid, combine_solids
from ._elements import (
    MAX_COPIES,
    MAX_TRIANGLES,
    ROUNDING,
    Elements,
    Section,
    blaming,
    check_mesh,
    expanded_size,
    metres_in,
    placed,
    refuse_more,
)

# Meshes as XML pack to between a fifth and a thirtieth.
MAX_UNPACKING = 100
_ALWAYS_UNPACKED = 2**24
# What an object may hold: its geometry, and what only describes that.
_KNOWN_TAGS = {"object", "mesh", "vertices", "vertex", "triangles", "triangle"}
_KNOWN_TAGS |= {"components", "component", "metadatagroup", "metadata"}
_KNOWN_TAGS |= {"trianglesets", "triangleset", "ref", "refrange"}
# The extensions that are read, or that cannot change a mesh.
_KNOWN_EXTENSION = re.compile(r"/(production|material|trianglesets)/")
# What a volume does to its object, by the specification's types of object and slicers' of volume.
_ADDS = {"model", "surface", "normal_part", "ModelPart"}
_CUTS = {"negative_part", "NegativeVolume"}
_STEERS = {"support", "solidsupport", "other", "modifier_part", "support_blocker"}
_STEERS |= {"support_enforcer", "ParameterModifier", "SupportBlocker", "SupportEnforcer"}
_CURA_STEERS = {"anti_overhang_mesh", "cutting_mesh", "infill_mesh", "support_mesh"}

# An object's file within the archive, and its id there.
_Key = tuple[str, str]
_BUILD = "", ""


class _Volume(NamedTuple):
    """Triangles, their role, and their name with those of the objects round them."""

    role: str
    names: tuple[str, ...]
    vertices: Floats
    faces: Integers


def read_3mf(data: bytes) -> Elements:
    """The objects of the build, each moved to its place."""
    if not data.startswith(b"PK"):
        raise ValueError(f"a 3MF file is a zip archive; this one starts {brief(data[:20])}.")
    try:
        project = _Project(_documents(data))
        objects = [solid for item in project.items for solid in _solids(project.volumes(item))]
    except (LookupError, RecursionError, OverflowError) as error:
        raise ValueError(f"the model's description is damaged ({error!r}).") from None
    return replace(Elements.from_objects(objects), metres=project.metres, are_solids=True)


def _documents(data: bytes) -> dict[str, Element]:
    """The archive's models, relationships and slicers' settings, by their paths."""
    with blaming("zipfile"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    size = sum(entry.file_size for entry in archive.infolist())
    if size > max(MAX_UNPACKING * len(data), _ALWAYS_UNPACKED):
        raise ValueError(
            f"the archive's {len(data):,} bytes would unpack to {size:,}, and the limit is "
            f"{MAX_UNPACKING} times its size."
        )
    documents = {}
    for entry in archive.infolist():
        path = _path(entry.filename)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{brief(entry.filename)} is packed in a way that 3MF forbids.")
        if path.endswith((".model", "_rels/.rels", "model.config", "model_settings.config")):
            with blaming("unpacking"), archive.open(entry) as stream:
                parser: Any = iterparse(stream, ["start-ns"])  # It limits entities.
                namespaces = dict(pair for _, pair in parser)
            documents[path] = parser.root
            for prefix in parser.root.get("requiredextensions", "").split():
                extension = namespaces.get(prefix, prefix)
                if not _KNOWN_EXTENSION.search(extension):
                    raise ValueError(f"the extension {extension} is not read. Export a plain mesh.")
    return documents


def _path(name: str) -> str:
    return unquote(name).strip("/").lower()


def _metadata(element: Element) -> dict[str, str]:
    return {x.get("key", ""): x.get("value", "") for x in element.iterfind("metadata")}


class _Project:
    """The objects of all of an archive's models, and the items of the main one's build."""

    def __init__(self, documents: dict[str, Element]) -> None:
        self._models = {path: root for path, root in documents.items() if path.endswith(".model")}
        if not self._models:
            raise ValueError("the archive holds no 3D model, so it is not a 3MF file.")
        links = documents.get("_rels/.rels", Element("")).iter()
        targets = [_path(link.get("Target", "")) for link in links]
        known = [*targets, "3d/3dmodel.model", *self._models]
        self._main = next(path for path in known if path in self._models)
        units = {root.get("unit", "millimeter") for root in self._models.values()}
        self.metres = metres_in(min(units))
        if len(units) > 1 or self.metres is None:
            raise ValueError(f"the units {sorted(units)} are not read. Export it in millimetres.")
        self._objects = {
            (path, element.attrib["id"]): element
            for path, root in self._models.items()
            for element in root.iterfind("{*}resources/{*}object")
        }
        self._settings = {
            (self._main, element.get("id", "")): element
            for path, root in documents.items()
            if path.endswith(".config")
            for element in root.iterfind("object")
        }
        self._meshes: dict[_Key, list[_Volume]] = {}
        self.items = self._models[self._main].findall("{*}build/{*}item")
        self._check_size()

    def _target(self, reference: Element, file: str) -> _Key:
        path = next((x for key, x in reference.items() if key.endswith("}path")), file)
        key = _path(path), reference.attrib["objectid"]
        if key not in self._objects:
            raise ValueError(f"the file is damaged: there is no object {key[1]} in {key[0]}.")
        return key

    def _components(self, key: _Key) -> list[tuple[_Key, Element]]:
        found = self._objects[key].iterfind("{*}components/{*}component")
        return [(self._target(component, key[0]), component) for component in found]

    def _check_size(self) -> None:
        members = {key: [(x, 1) for x, _ in self._components(key)] for key in self._objects}
        members[_BUILD] = [(self._target(item, self._main), 1) for item in self.items]
        triangles = {
            key: sum(map(len, element.iterfind("{*}mesh/{*}triangles")))
            for key, element in self._objects.items()
        }
        refuse_more(expanded_size(_BUILD, triangles, members), MAX_TRIANGLES, "triangles")
        refuse_more(
            expanded_size(_BUILD, dict.fromkeys(members, 1), members), MAX_COPIES, "objects"
        )

    def volumes(self, reference: Element, file: str = "") -> Iterator[_Volume]:
        """All that an item or a component stands for, in the coordinates of what holds it."""
        key = self._target(reference, file or self._main)
        element = self._objects[key]
        settings = self._settings.get(key, Element(""))
        if key not in self._meshes:
            _check_object(element)
            self._meshes[key] = list(_own_volumes(element, settings))
        volumes = list(self._meshes[key])
        parts = {part.get("id"): part for part in settings.iterfind("part")}
        for (_, number), component in self._components(key):
            for volume in self.volumes(component, key[0]):
                part = parts.get(number, Element(""))
                names = (*volume.names, _metadata(part).get("name", ""))
                volumes.append(volume._replace(role=part.get("subtype", volume.role), names=names))
        matrix = np.eye(4)
        if reference.get("transform"):
            matrix[:3] = np.array(reference.attrib["transform"].split(), float).reshape(4, 3).T
        name = element.get("name") or _metadata(settings).get("name", "")
        for role, names, vertices, faces in volumes:
            yield _Volume(role, (*names, name), *placed(matrix, vertices, faces))


def _check_object(element: Element) -> None:
    unread = {tag.rpartition("}")[2] for tag in {x.tag for x in element.iter()}} - _KNOWN_TAGS
    if unread:
        raise ValueError(f"an object has <{min(unread)}>, which is not read. Export it as a mesh.")


def _own_volumes(element: Element, settings: Element) -> Iterator[_Volume]:
    """An object's mesh. PrusaSlicer keeps several volumes in one, as ranges of its triangles."""
    points = element.iterfind("{*}mesh/{*}vertices/{*}vertex")
    triangles = element.iterfind("{*}mesh/{*}triangles/{*}triangle")
    vertices = np.array([[x.attrib[axis] for axis in "xyz"] for x in points], float).reshape(-1, 3)
    faces = np.array([[x.attrib[key] for key in ("v1", "v2", "v3")] for x in triangles], np.intp)
    if len(faces) == 0:
        return
    check_mesh(vertices, faces)
    role = element.get("type", "model")
    for setting in element.iterfind("{*}metadatagroup/{*}metadata"):
        is_set = (setting.text or "").strip().lower() == "true"
        if is_set and setting.get("name", "").removeprefix("cura:") in _CURA_STEERS:
            role = "other"
    ranges = settings.findall("volume")
    if not ranges:
        yield _Volume(role, (), vertices, faces)
    for volume in ranges:
        metadata = _metadata(volume)
        role = "ParameterModifier" if metadata.get("modifier") == "1" else "ModelPart"
        own = faces[int(volume.attrib["firstid"]) : int(volume.attrib["lastid"]) + 1]
        yield _Volume(metadata.get("volume_type", role), (metadata.get("name", ""),), vertices, own)


def _solids(found: Iterator[_Volume]) -> Iterator[tuple[Section, Floats, Integers]]:
    """One item's parts, less its negative ones."""
    volumes = list(found)
    if unread := {volume.role for volume in volumes} - _ADDS - _CUTS - _STEERS:
        raise ValueError(f"a part of the type {min(unread)!r} is not read. Export it as STL.")
    cuts = [_as_solid(volume) for volume in volumes if volume.role in _CUTS]
    for volume in volumes:
        if volume.role not in _ADDS:
            continue
        vertices = volume.vertices
        faces = volume.faces
        if cuts:
            solid = _as_solid(volume)
            tolerance = ROUNDING * float(np.ptp(solid.vertices, axis=0).max())
            for cut in cuts:
                solid = combine_solids(solid, "-", cut, tolerance) if len(solid.faces) else solid
            vertices, faces, _ = solid
        names = tuple(filter(None, volume.names))
        yield Section("".join(names[:1]), "", names, names), vertices, faces


def _as_solid(volume: _Volume) -> Solid:
    faces = first_equal_row(volume.vertices)[volume.faces]
    solid = Solid(*compacted(volume.vertices, faces), np.zeros(len(faces), np.intp))
    return solid if solid.volume > 0 else solid.inverted()
