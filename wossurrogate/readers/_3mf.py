"""3MF archives, read by trimesh once their size is known to be sound."""

from __future__ import annotations

import io
import zipfile
from collections import Counter, defaultdict
from dataclasses import replace
from xml.etree.ElementTree import XMLParser

from .._arguments import brief
from .._optional import import_extra
from ._elements import Elements
from ._limits import MAX_COPIES, MAX_TRIANGLES, blaming, expanded_size, refuse_more
from ._scene import from_trimesh

# Meshes as XML pack to between a fifth and a thirtieth.
MAX_UNPACKING = 100
_ALWAYS_UNPACKED = 2**24
_UNREAD = {
    "beamlattice": "a beam lattice",
    "booleanshape": "a Boolean shape",
    "levelset": "a level set",
}
_BUILD = "", ""


def read_3mf(data: bytes) -> Elements:
    """The objects of the build, each moved to its place."""
    trimesh, *_ = (import_extra(x, "mesh", "Reading 3MF") for x in ("trimesh", "lxml", "networkx"))
    if not data.startswith(b"PK"):
        raise ValueError(f"a 3MF file is a zip archive; this one starts {brief(data[:20])}.")
    survey = _survey(data)
    n_triangles = expanded_size(_BUILD, survey.triangles, survey.members)
    refuse_more(n_triangles, MAX_TRIANGLES, "triangles")
    copies = expanded_size(
        _BUILD, dict.fromkeys([*survey.members, *survey.triangles], 1), survey.members
    )
    refuse_more(copies, MAX_COPIES, "objects")
    with blaming("trimesh"):
        scene = trimesh.load_scene(io.BytesIO(data), "3mf", process=False)
    elements = from_trimesh(scene, survey.names)
    if len(elements.corners) != n_triangles:
        raise ValueError(
            f"the build has {n_triangles} triangles, and trimesh placed {len(elements.corners)}. "
            "Export it without nested components."
        )
    is_named = len({section.owner for section in elements.sections}) == 1
    sections = [x._replace(others=(x.owner,) * is_named) for x in elements.sections]
    return replace(elements, sections=sections, are_solids=True)


class _Survey:
    """A target for the XML parser: counts each object's triangles, and notes its components."""

    def __init__(self) -> None:
        self.triangles: Counter[tuple[str, str]] = Counter()
        self.members: dict[tuple[str, str], list[tuple[tuple[str, str], int]]] = defaultdict(list)
        self.names: set[str] = set()
        self.unread = ""
        self.file = ""
        self._object = _BUILD

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition("}")[2]
        if tag == "triangle":
            self.triangles[self._object] += 1
        elif tag == "object":
            self._object = self.file, attributes["id"]
            self.names.add(attributes.get("name", ""))
        elif tag in ("component", "item"):
            file = next((x for key, x in attributes.items() if key.endswith("}path")), self.file)
            member = file.strip("/").lower(), attributes["objectid"]
            self.members[_BUILD if tag == "item" else self._object].append((member, 1))
        elif tag in _UNREAD:
            self.unread = _UNREAD[tag]


def _survey(data: bytes) -> _Survey:
    with blaming("zipfile"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    size = sum(entry.file_size for entry in archive.infolist())
    if size > max(MAX_UNPACKING * len(data), _ALWAYS_UNPACKED):
        raise ValueError(
            f"the archive's {len(data):,} bytes would unpack to {size:,}, and the limit is "
            f"{MAX_UNPACKING} times its size."
        )
    models = [name for name in archive.namelist() if name.lower().endswith(".model")]
    if not models:
        raise ValueError("the archive holds no 3D model, so it is not a 3MF file.")
    survey = _Survey()
    for entry in archive.infolist():
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{brief(entry.filename)} is packed in a way that 3MF forbids.")
        survey.file, parser = entry.filename.lower(), XMLParser(target=survey)
        # In blocks, as an entry may understate its size. The parser limits entities itself.
        with blaming("unpacking"), archive.open(entry) as stream:
            while block := stream.read(2**20):
                if entry.filename in models:
                    parser.feed(block)
    if survey.unread:
        raise ValueError(f"the file has {survey.unread}, which is not read. Export it as a mesh.")
    return survey
