"""`load_domain`: recognises the format, chooses the reader, and makes a domain of what it read.

Each solid or region that a file names is a domain too, which is built when it is asked for.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import Floats, Integers, as_choice, brief
from ...tables import decode, naming, read_bytes, read_table, refuse_foreign
from .._closing import close_soup
from .._domain import Domain
from .._geometry import rows_by_label
from .._index._boxes import meeting
from .._mesh import mesh_from_file
from .._polygon import Polygon, polygon_from_rings
from .._simplices import box_round, compacted
from .._solids import FileStructure, Solid, combine_solids, tight_fits, unite_solids
from ._3mf import read_3mf
from ._cells import boundary_elements, from_meshio
from ._drawing import Drawing, drawing_as_segments, polygon_from_drawing
from ._dxf import BINARY_SIGN, read_dxf
from ._elements import (
    ROUNDING,
    Elements,
    Feature,
    Section,
    Sizing,
    aliases_of,
    composed,
    labels_of,
    unit_name,
)
from ._geographic import WKT_START, as_mapping, parse_geojson, parse_wkt, read_rings
from ._gltf import from_trimesh, read_gltf
from ._gmsh import read_gmsh
from ._outlines import airfoil_outline, polygon_from_segments, polygon_from_table, rim_if_flat
from ._step import read_step
from ._surfaces import OFF_KEYWORD, is_binary_stl, read_obj, read_off, read_ply, read_stl
from ._svg import read_svg
from ._vtk import read_legacy_vtk, read_xml_vtk

_SURFACE_READERS = {
    "stl": read_stl,
    "obj": read_obj,
    "ply": read_ply,
    "off": read_off,
    "3mf": read_3mf,
}
_DRAWING_READERS = {"dxf": read_dxf, "svg": read_svg}
_CELL_READERS = {"msh": read_gmsh, "vtk": read_legacy_vtk, "vtu": read_xml_vtk}
# These give a polygon directly.
_PLANAR = ("geojson", "wkt", "csv")
_FORMATS = (*_SURFACE_READERS, "glb", "step", *_DRAWING_READERS, *_CELL_READERS, *_PLANAR)
_SUFFIXES = {
    **{name: name for name in _FORMATS},
    **{"gltf": "glb", "stp": "step", "p21": "step", "gmsh": "msh", "vtp": "vtu"},
    **dict.fromkeys(("json", "geojsonl"), "geojson"),
    **dict.fromkeys(("tsv", "txt", "dat", "xy"), "csv"),
}
_unit_notes: ContextVar[list[str] | None] = ContextVar("unit_notes", default=None)


def load_domain(
    path_or_object: str | os.PathLike[str] | Any,
    *,
    feature: Feature | None = None,
    name: str | None = None,
    format: str | None = None,
    parts: ArrayLike | None = None,
    crease_angle: float | None = None,
    columns: Sequence[str | int] | None = None,
    unit: str | None = None,
    scale: float = 1,
    tolerance: float | None = None,
    fill_holes: bool = False,
) -> Domain:
    """Read a solid as a `Mesh`, or an outline as a `Polygon`.

    Coordinates keep the file's unit unless `unit` or `scale` is given, and longitude and latitude
    are taken as x and y in a plane. No other file is opened, but for the buffers of a glTF file
    within its own folder.

    Parameters
    ----------
    path_or_object : path, str, mapping or object
        A STEP, STL, 3MF, OBJ, PLY, OFF, glTF, GLB, Gmsh, VTK, DXF, SVG, GeoJSON, WKT or CSV file;
        a mapping from part names to files that make up one boundary; well-known text such as
        ``"POLYGON ((0 0, 1 0, 0 1, 0 0))"``; a trimesh mesh or scene; a meshio mesh; a GeoJSON
        mapping; or an object with ``__geo_interface__``, such as a shapely polygon.
    feature : str, int or list of them, optional
        The name or index of a body, object, node, layer, region or map feature. A map with several
        features needs it; other files are otherwise read whole.
    name : str, optional
        A name for the whole boundary.
    format : str, optional
        The file's format, as its usual suffix, if its own suffix does not tell.
    parts : array-like of shape (n_triangles,), optional
        For a surface, a label for each triangle, in place of the file's groups.
    crease_angle : float, optional
        For a surface, split it into smooth patches at creases sharper than this many degrees, in
        place of the file's groups. A file with fewer than two groups is split at 30 degrees.
    columns : sequence of two str or int, optional
        For a table, the names or indices of the columns that hold x and y.
    unit : str, optional
        Convert to this unit, such as ``"m"``, ``"mm"`` or ``"in"``. A file that states no unit is
        then refused.
    scale : float, default=1
        Multiply the coordinates by this, after any conversion.
    tolerance : float, optional
        For STEP, DXF, SVG and curved cells, how far the triangles or sides may be from the true
        curves, in the domain's unit. By default it is 1e-4 of a solid's diagonal, or less if the
        solid has thin walls, and 1e-5 of an outline's.
    fill_holes : bool, default=False
        Close any gaps, with a warning that gives their number and size. What closes them is the
        part ``"filled"``.

    Returns
    -------
    Mesh or Polygon

    Examples
    --------
    >>> load_domain("POLYGON ((0 0, 4 0, 0 4, 0 0), (1 1, 2 1, 1 2, 1 1))").parts
    ('outline', 'hole_0')
    """
    if not isinstance(fill_holes, bool | np.bool_):
        raise TypeError(f"fill_holes must be True or False; got {brief(fill_holes)}.")
    given = {"feature": feature, "parts": parts, "crease_angle": crease_angle, "columns": columns}
    options = {key: value for key, value in given.items() if value is not None}
    loader = _Loader(Sizing.checked(unit, scale, tolerance), name, bool(fill_holes), options)
    source = path_or_object
    if isinstance(source, str) and WKT_START.match(source) and _suffix_of(source) not in _SUFFIXES:
        return loader.from_wkt(source)
    if isinstance(source, str | os.PathLike):
        return loader.from_file(Path(source).expanduser(), format)
    if _is_patches(source):
        return loader.from_patches(source, format)
    return loader.from_object(source)


@contextmanager
def noting_units() -> Iterator[list[str]]:
    """A list that gains a line on the unit of each file that is read within the block."""
    notes: list[str] = []
    token = _unit_notes.set(notes)
    try:
        yield notes
    finally:
        _unit_notes.reset(token)


def _is_patches(source: Any) -> bool:
    if not isinstance(source, Mapping) or set(source) <= {"type"}:
        return False
    return all(isinstance(file, str | os.PathLike) for file in source.values())


class _Loader:
    """Makes a domain of what a reader found, under `load_domain`'s options."""

    def __init__(
        self, sizing: Sizing, name: str | None, fill_holes: bool, options: dict[str, Any]
    ) -> None:
        self._sizing = sizing
        self._name = name
        self._fill_holes = fill_holes
        self._options = options
        self._feature = options.get("feature")

    def from_object(self, source: Any) -> Domain:
        if isinstance(source, Mapping) or "__geo_interface__" in dir(source):
            return self._from_map(as_mapping(source), in_degrees=isinstance(source, Mapping))
        if hasattr(source, "points") and hasattr(source, "cell_sets"):
            elements = boundary_elements(from_meshio(source), self._feature, self._sizing)
        elif hasattr(source, "graph") or (hasattr(source, "vertices") and hasattr(source, "faces")):
            elements = from_trimesh(source).select(self._feature)
        else:
            raise TypeError(
                "load_domain takes a file's path, a mapping from part names to paths, well-known "
                "text, a trimesh or meshio mesh, or an object with __geo_interface__; got "
                f"{brief(source)}. For arrays use Mesh or Polygon."
            )
        return self._from_elements(self._sized(elements))

    def from_wkt(self, text: str) -> Polygon:
        return self._from_map(parse_wkt(text), in_degrees="SRID=4326" in text[:100].upper())

    def from_file(self, path: Path, format: str | None) -> Domain:
        with _opened(path, format) as (data, kind):
            if kind not in _PLANAR:
                content = self._read(path, data, kind)
                if isinstance(content, Elements):
                    return self._from_elements(content)
                self._allow(("feature",), "an outline")
                return polygon_from_drawing(content, self._sizing, self._name, self._fill_holes)
            self._note(path, None)
            text = decode(data)
            if kind == "wkt":
                return self.from_wkt(text)
            if kind == "geojson":
                return self._from_map(parse_geojson(text), in_degrees=True)
            self._allow(("columns",), "a table")
            columns = self._options.get("columns")
            factor = self._sizing.factor(None)
            if columns is None and (airfoil := airfoil_outline(text)) is not None:
                return polygon_from_rings([factor * airfoil], name=self._name)
            return polygon_from_table(read_table(data, 2, columns), factor, self._name)

    def from_patches(self, files: Mapping[str, Any], format: str | None) -> Domain:
        self._allow((), "one file to a part")
        patches = []
        for part, file in files.items():
            if not isinstance(part, str) or part in ("", "default"):
                raise ValueError(f"a file's part needs a name other than 'default'; got {part!r}.")
            path = Path(file).expanduser()
            with _opened(path, format) as (data, kind):
                if kind in _PLANAR:
                    raise ValueError("a map or a table is a whole outline, and cannot be a patch.")
                content = self._read(path, data, kind)
                if isinstance(content, Drawing):
                    content = drawing_as_segments(content, self._sizing)
                patches.append(content)
        if len({patch.corners.shape[1] for patch in patches}) > 1:
            raise ValueError("some of the files hold surfaces, and others outlines. Give one kind.")
        units = {unit_name(patch.metres) for patch in patches if patch.metres}
        if len(units) > 1 and self._sizing.metres is None:
            raise ValueError(f"the files are in {' and '.join(sorted(units))}. Give unit=.")
        objects = [
            (Section(part, "", (part,)), patch.vertices, patch.corners)
            for part, patch in zip(files, patches, strict=True)
        ]
        return self._from_elements(Elements.from_objects(objects), as_one_object=True)

    def _from_map(self, mapping: Any, in_degrees: bool) -> Polygon:
        self._allow(("feature",), "a map")
        factor = self._sizing.factor(None)
        rings = [factor * ring for ring in read_rings(mapping, self._feature, in_degrees)]
        return polygon_from_rings(rings, name=self._name)

    def _from_elements(self, elements: Elements, as_one_object: bool = False) -> Domain:
        domain = self._shape_of(elements, as_one_object)
        domain._solids = solids_of(elements)
        return domain

    def _shape_of(self, elements: Elements, as_one_object: bool) -> Domain:
        if elements.corners.shape[1] == 3:
            elements = rim_if_flat(elements)
        if elements.corners.shape[1] == 2:
            self._allow(("feature",), "an outline")
            return polygon_from_segments(elements, self._name, self._fill_holes)
        self._allow(("feature", "parts", "crease_angle"), "a surface")
        division = {key: value for key, value in self._options.items() if key != "feature"}
        labels = labels_of(elements.sections, elements.section_of)
        is_overruled = "parts" in division or (division and labels)
        aliases = {} if is_overruled else aliases_of(elements.sections, elements.section_of)
        if labels and not division:
            division["parts"] = np.array(labels[0], dtype=object)[labels[1]]
        objects = None if as_one_object else elements.objects()
        structure = FileStructure(
            elements.section_of, aliases, objects, elements.are_solids, elements.chord_error
        )
        settings = {"name": self._name, "fill_holes": self._fill_holes, **division}
        mesh = mesh_from_file(elements.vertices, elements.corners, structure, **settings)
        return mesh._standing_for_curves(elements.chord_error)

    def _sized(self, elements: Elements) -> Elements:
        factor = self._sizing.factor(elements.metres)
        vertices = elements.vertices if factor == 1 else factor * elements.vertices
        return replace(elements, vertices=vertices, chord_error=factor * elements.chord_error)

    def _read(self, path: Path, data: bytes, kind: str) -> Elements | Drawing:
        content = _read_content(data, kind, path.parent, self._sizing, self._feature)
        self._note(path, content.metres)
        return self._sized(content) if isinstance(content, Elements) else content

    def _note(self, path: Path, metres: float | None) -> None:
        note = f"the unit is {unit_name(metres)}" if metres else "no unit is stated"
        if self._sizing.metres is not None:
            note += f", converted to {unit_name(self._sizing.metres)}"
        if self._sizing.scale != 1:
            note += f", scaled by {self._sizing.scale:g}"
        if (notes := _unit_notes.get()) is not None:
            notes.append(f"{path.name}: {note}")

    def _allow(self, allowed: tuple[str, ...], what: str) -> None:
        for key in self._options:
            if key not in allowed:
                raise ValueError(f"{key}= has no meaning for {what}. Leave it out.")


def _suffix_of(path: str | Path) -> str:
    return os.path.splitext(path)[1][1:].lower()


def is_geometry_file(path: Path) -> bool:
    """Whether the suffix says so. A .txt file may hold anything."""
    return _suffix_of(path) in _SUFFIXES.keys() - {"txt"}


@contextmanager
def _opened(path: Path, format: str | None) -> Iterator[tuple[bytes, str]]:
    """A file's bytes and format. Errors name the file, and say if it seems to be of another."""
    if format is not None:
        word = str(format).lower().lstrip(".")
        format = as_choice("format", _SUFFIXES.get(word, word), _FORMATS)
    data = read_bytes(path)
    with naming(path):
        kind = format or _SUFFIXES.get(_suffix_of(path))
        apparent = _apparent_format(data)
        if format is None and _suffix_of(path) in ("", "txt"):
            kind = apparent or kind
        if not (data.startswith(b"PK") and "3mf" in (kind, apparent)):
            refuse_foreign(data)
        if kind is None:
            raise ValueError(
                f"the suffix {path.suffix!r} is not one of {', '.join(_FORMATS)}. Export the "
                "geometry in one of these formats, or name its format with format=."
            )
        try:
            with np.errstate(invalid="ignore"):  # A NaN in a file is refused where it is used.
                yield data, kind
        except ValueError:
            if apparent in (kind, None):
                raise
            raise ValueError(
                f"the content looks like {str(apparent).upper()}, not {kind.upper()}. Rename the "
                f"file, or give format={apparent!r}."
            ) from None


def _read_content(
    data: bytes, kind: str, folder: Path, sizing: Sizing, feature: Feature | None
) -> Elements | Drawing:
    """The chosen triangles, segments or curves of a file, in its own unit."""
    if kind in _CELL_READERS:
        return boundary_elements(_CELL_READERS[kind](data), feature, sizing)
    if kind in _DRAWING_READERS:
        return _DRAWING_READERS[kind](data, feature)
    if kind == "step":
        return read_step(data, sizing, feature)
    if kind == "glb":
        return read_gltf(data, folder).select(feature)
    return _SURFACE_READERS[kind](data).select(feature)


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
        "off": OFF_KEYWORD.fullmatch(word),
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


class FileSolid(NamedTuple):
    """The names of the regions that hold a solid, its boundary, and the body behind each facet."""

    names: tuple[str, ...]
    vertices: Floats
    corners: Integers
    bodies: Integers


def solids_of(elements: Elements) -> tuple[tuple, ...]:
    """Plain `FileSolid` tuples, as pickles hold them. A file with only one has no regions."""
    has_interior = elements.interior is not None
    elements = replace(elements.interior or elements, vertices=elements.vertices)
    names = [tuple(map(composed, filter(None, section.regions))) for section in elements.sections]
    numbers = {own: number for number, own in enumerate(dict.fromkeys(names))}
    labels = np.array([numbers[own] for own in names])[elements.section_of]
    bodies = elements.section_of * 0 if elements.body_of is None else elements.body_of
    solids = []
    for _, rows in rows_by_label(labels):
        own = names[elements.section_of[rows[0]]]
        solids.append((own, *compacted(elements.vertices, elements.corners[rows]), bodies[rows]))
    return tuple(solids) if len(solids) > 1 or has_interior else ()


def region_of(stored: Sequence[tuple], name: str, dim: int, chord_error: float) -> Domain:
    """The union of the solids with this name.

    Of a shaft and its bore one is swollen, as in the whole domain, and then gives way to the other.
    """
    solids = [FileSolid(*solid) for solid in stored]
    chosen = [solid for solid in solids if name in solid.names]
    if dim == 2 or not chord_error:
        return _domain_of(chosen, dim)
    boxes = np.array([box_round(solid.vertices) for solid in solids])
    is_chosen = np.array([name in solid.names for solid in solids])
    near = np.unique(np.concatenate([meeting(boxes, box, chord_error) for box in boxes[is_chosen]]))
    is_chosen = is_chosen[near]
    closed = [Solid(*close_soup(_domain_of([solids[row]], 3).facets()[0])) for row in near]
    closed, fits = tight_fits(closed, chord_error)
    tolerance = ROUNDING * float(np.ptp(boxes[near].reshape(-1, 3), axis=0).max())

    def union(rows: Collection[int]) -> Solid:
        return unite_solids([closed[row] for row in rows], [-1] * len(rows), tolerance)

    region = union(np.flatnonzero(is_chosen).tolist())
    others = {kept for swollen, kept in fits if is_chosen[swollen] and not is_chosen[kept]}
    if others:
        region = combine_solids(region, "-", union(others), tolerance)
    mesh = mesh_from_file(region.vertices, region.faces, FileStructure())
    return mesh._standing_for_curves(chord_error)


def _domain_of(solids: Sequence[FileSolid], dim: int) -> Domain:
    whole = Elements.from_objects([(Section(), x.vertices, x.corners) for x in solids])
    bodies = np.concatenate([solid.bodies for solid in solids])
    bodies += whole.section_of * (bodies.max() + 1)
    if dim == 3:
        structure = FileStructure(objects=bodies, are_solids=bool(np.ptp(bodies)))
        return mesh_from_file(whole.vertices, whole.corners, structure)
    is_outline = whole.corners.shape[1] == 2
    sides = replace(whole, body_of=bodies) if is_outline else rim_if_flat(whole)
    return polygon_from_segments(sides, None, fill_holes=False)
