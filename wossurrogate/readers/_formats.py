"""The formats: how each is recognised, and which reader takes it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._arguments import as_choice
from ..tables import naming, read_bytes, refuse_foreign
from ._3mf import read_3mf
from ._cells import from_meshio, read_cells
from ._dxf import BINARY_SIGN, read_dxf
from ._elements import Elements
from ._features import Feature
from ._geographic import WKT_START
from ._gltf import read_gltf
from ._obj import read_obj
from ._off import KEYWORD, read_off
from ._ply import read_ply
from ._step import read_step
from ._stl import is_binary_stl, read_stl
from ._svg import read_svg
from ._units import Sizing

_FLAT_FACED = {"stl": read_stl, "obj": read_obj, "ply": read_ply, "off": read_off, "3mf": read_3mf}
_CURVED = {"step": read_step, "dxf": read_dxf, "svg": read_svg}
_MESHIO_MODULES = {"msh": "gmsh", "vtk": "vtk", "vtu": "vtu"}
# These give a polygon directly.
PLANAR = ("geojson", "wkt", "csv")
_FORMATS = (*_FLAT_FACED, "glb", *_CURVED, *_MESHIO_MODULES, *PLANAR)
SUFFIXES = {
    **{name: name for name in _FORMATS},
    **{"gltf": "glb", "stp": "step", "p21": "step", "gmsh": "msh", "vtp": "vtu"},
    **dict.fromkeys(("json", "geojsonl"), "geojson"),
    **dict.fromkeys(("tsv", "txt", "dat", "xy"), "csv"),
}


def suffix_of(path: str | Path) -> str:
    return os.path.splitext(path)[1][1:].lower()


def is_geometry_file(path: Path) -> bool:
    """Whether the suffix says so. A .txt file may hold anything."""
    return suffix_of(path) in SUFFIXES.keys() - {"txt"}


@contextmanager
def opened(path: Path, format: str | None) -> Iterator[tuple[bytes, str]]:
    """A file's bytes and format. Errors name the file, and say if it seems to be of another."""
    if format is not None:
        word = str(format).lower().lstrip(".")
        format = as_choice("format", SUFFIXES.get(word, word), _FORMATS)
    data = read_bytes(path)
    with naming(path):
        kind = format or SUFFIXES.get(suffix_of(path))
        apparent = _apparent_format(data)
        if format is None and suffix_of(path) in ("", "txt"):
            kind = apparent or kind
        if not (data.startswith(b"PK") and "3mf" in (kind, apparent)):
            refuse_foreign(data)
        if kind is None:
            raise ValueError(
                f"the suffix {path.suffix!r} is not one of {', '.join(_FORMATS)}. Export the "
                "geometry in one of these formats, or name its format with format=."
            )
        try:
            yield data, kind
        except ValueError:
            if apparent in (kind, None):
                raise
            raise ValueError(
                f"the content looks like {str(apparent).upper()}, not {kind.upper()}. Rename the "
                f"file, or give format={apparent!r}."
            ) from None


def read_elements(
    data: bytes, kind: str, folder: Path, sizing: Sizing, feature: Feature | None
) -> Elements:
    """The triangles or segments of a file, in its own unit."""
    if kind in _MESHIO_MODULES:
        return from_meshio(read_cells(data, _MESHIO_MODULES[kind]), feature)
    if kind in _CURVED:
        elements = _CURVED[kind](data, sizing)
    else:
        elements = read_gltf(data, folder) if kind == "glb" else _FLAT_FACED[kind](data)
    return elements if feature is None else elements.select(feature)


def _apparent_format(data: bytes) -> str | None:
    """The format that the first bytes point to, if any."""
    if is_binary_stl(data) and data[:4] != b"glTF":
        return "stl"
    start = data[:4096].replace(b"\x00", b"").decode("ascii", errors="ignore").strip()
    word = start.split(maxsplit=1)[0] if start else ""
    signs = {
        "glb": data[:4] == b"glTF" or (start[:1] == "{" and b'"accessors"' in data),
        "3mf": data[:2] == b"PK" and b".model" in data[-65536:],
        "ply": word == "ply",
        "stl": word.lower() == "solid" and "facet" in start.lower(),
        "off": KEYWORD.fullmatch(word),
        "step": start.startswith("ISO-10303-21"),
        "dxf": data.startswith(BINARY_SIGN) or re.match(r"(999\s+.*\s+)*0\s+SECTION\s", start),
        "svg": start[:1] == "<" and "<svg" in start and "<html" not in start,
        "msh": word == "$MeshFormat",
        "vtk": start.startswith("# vtk DataFile"),
        "vtu": start[:1] == "<" and "<VTKFile" in start,
        "geojson": start.startswith("{"),
        "wkt": WKT_START.match(start),
        "obj": start.count("\nv ") >= 2,
    }
    return next((kind for kind, sign in signs.items() if sign), None)
