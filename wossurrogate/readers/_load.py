"""`load_domain`: chooses the reader, and makes a domain of what it read."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import as_choice, brief
from ..domains import Domain, Mesh, Polygon, polygon_from_rings
from ..tables import decode, naming, read_bytes, read_table, refuse_foreign
from ._elements import Elements
from ._geographic import WKT_START, parse_geojson, parse_wkt, read_rings
from ._obj import read_obj
from ._off import KEYWORD, read_off
from ._outlines import polygon_from_segments, polygon_from_table
from ._ply import read_ply
from ._scene import from_trimesh, read_glb
from ._stl import is_binary_stl, read_stl

_ELEMENT_READERS = {
    "stl": read_stl,
    "obj": read_obj,
    "ply": read_ply,
    "off": read_off,
    "glb": read_glb,
}
_FORMATS = (*_ELEMENT_READERS, "geojson", "wkt", "csv")
SUFFIXES = {
    **{name: name for name in _FORMATS},
    **dict.fromkeys(("json", "geojsonl"), "geojson"),
    **dict.fromkeys(("tsv", "txt", "dat", "xy"), "csv"),
}


def load_domain(
    path_or_object: str | os.PathLike[str] | Any,
    *,
    feature: str | int | None = None,
    name: str | None = None,
    format: str | None = None,
    parts: ArrayLike | None = None,
    crease_angle: float | None = None,
    columns: Sequence[str | int] | None = None,
) -> Domain:
    """Read a surface as a `Mesh`, or an outline as a `Polygon`.

    No other file is opened, whatever this one refers to. Coordinates keep their units, and
    longitude and latitude are taken as x and y in a plane.

    Parameters
    ----------
    path_or_object : path, str or object
        An STL, OBJ, PLY, OFF, GLB, GeoJSON, WKT or CSV file; well-known text such as
        ``"POLYGON ((0 0, 1 0, 0 1, 0 0))"``; a trimesh mesh or scene; a GeoJSON mapping; or an
        object with ``__geo_interface__``, such as a shapely polygon.
    feature : str or int, optional
        The name or index of a GeoJSON feature, a WKT shape, an OBJ object, an STL solid or a
        scene's node. A map with several features needs it; a surface is otherwise read whole.
    name : str, optional
        A name for the whole boundary.
    format : {"stl", "obj", "ply", "off", "glb", "geojson", "wkt", "csv"}, optional
        The file's format, if its suffix does not tell.
    parts : array-like of shape (n_triangles,), optional
        For a surface, a label for each triangle, in place of the file's groups.
    crease_angle : float, optional
        For a surface, split it into smooth patches at creases sharper than this many degrees, in
        place of the file's groups. A file with fewer than two groups is split at 30 degrees.
    columns : sequence of two str or int, optional
        For a table, the names or indices of the columns that hold x and y.

    Returns
    -------
    Mesh or Polygon

    Examples
    --------
    >>> load_domain("POLYGON ((0 0, 4 0, 0 4, 0 0), (1 1, 2 1, 1 2, 1 1))").parts
    ('outline', 'hole_0')
    """
    source = path_or_object
    given = {"feature": feature, "parts": parts, "crease_angle": crease_angle, "columns": columns}
    options = {key: value for key, value in given.items() if value is not None}
    if isinstance(source, str) and WKT_START.match(source) and _suffix(source) not in SUFFIXES:
        return _from_map(parse_wkt(source), name, options)
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser(), format, name, options)
    if isinstance(source, Mapping) or hasattr(source, "__geo_interface__"):
        return _from_map(getattr(source, "__geo_interface__", source), name, options)
    if hasattr(source, "graph") or (hasattr(source, "vertices") and hasattr(source, "faces")):
        return _from_elements(from_trimesh(source), name, options)
    raise TypeError(
        "load_domain takes a file's path, well-known text, a trimesh mesh or scene, or an object "
        f"with __geo_interface__; got {brief(source)}. For arrays use Mesh or Polygon."
    )


def is_geometry_file(path: Path) -> bool:
    """Whether the suffix says so. A .txt file may hold anything."""
    return path.suffix[1:].lower() in SUFFIXES.keys() - {"txt"}


def _suffix(path: str | Path) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _from_file(path: Path, format: str | None, name: str | None, options: dict[str, Any]) -> Domain:
    if format is not None:
        format = as_choice("format", str(format).lower().lstrip("."), _FORMATS)
    data = read_bytes(path)
    with naming(path):
        refuse_foreign(data)
        kind, apparent = format or SUFFIXES.get(_suffix(path)), _apparent_format(data)
        if format is None and _suffix(path) in ("", "txt"):
            kind = apparent or kind
        if kind is None:
            raise ValueError(
                f"the suffix {path.suffix!r} is not one of {', '.join(_FORMATS)}. Export the "
                "geometry in one of these formats, or name its format with format=."
            )
        try:
            return _from_bytes(data, kind, name, options)
        except ValueError:
            if apparent in (kind, None):
                raise
        raise ValueError(
            f"the content looks like {str(apparent).upper()}, not {kind.upper()}. Rename the "
            f"file, or give format={apparent!r}."
        )


def _apparent_format(data: bytes) -> str | None:
    """The format that the first bytes point to, if any."""
    if data[:4] == b"glTF":
        return "glb"
    if is_binary_stl(data):
        return "stl"
    start = data[:4096].replace(b"\x00", b"").decode("ascii", errors="ignore").strip()
    word = start.split(maxsplit=1)[0] if start else ""
    signs = {
        "ply": word == "ply",
        "stl": word.lower() == "solid" and "facet" in start.lower(),
        "off": KEYWORD.fullmatch(word),
        "geojson": start.startswith("{"),
        "wkt": WKT_START.match(start),
        "obj": start.count("\nv ") >= 2,
    }
    return next((kind for kind, sign in signs.items() if sign), None)


def _from_bytes(data: bytes, kind: str, name: str | None, options: dict[str, Any]) -> Domain:
    if kind in _ELEMENT_READERS:
        return _from_elements(_ELEMENT_READERS[kind](data), name, options)
    if kind == "csv":
        _allow(options, ("columns",), "a table")
        return polygon_from_table(read_table(data, 2, options.get("columns")), name)
    parse = parse_geojson if kind == "geojson" else parse_wkt
    return _from_map(parse(decode(data)), name, options)


def _from_map(mapping: Any, name: str | None, options: dict[str, Any]) -> Polygon:
    _allow(options, ("feature",), "a map")
    return polygon_from_rings(read_rings(mapping, options.get("feature")), name=name)


def _from_elements(elements: Elements, name: str | None, options: dict[str, Any]) -> Domain:
    if "feature" in options:
        elements = elements.select(options["feature"])
    if elements.corners.shape[1] == 2:
        _allow(options, ("feature",), "an outline")
        return polygon_from_segments(elements, name)
    _allow(options, ("feature", "parts", "crease_angle"), "a surface")
    division = {key: value for key, value in options.items() if key != "feature"}
    if not division and (labels := elements.labels()):
        division["parts"] = np.array(labels[0], dtype=object)[labels[1]]
    return Mesh(elements.vertices, elements.corners, name=name, **division)


def _allow(options: dict[str, Any], allowed: tuple[str, ...], what: str) -> None:
    for key in options:
        if key not in allowed:
            raise ValueError(f"{key}= has no meaning for {what}. Leave it out.")
