"""`load_domain`: chooses the reader, and makes a domain of what it read."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import brief
from ..domains import Domain, FileStructure, Polygon, mesh_from_file, polygon_from_rings
from ..tables import decode, read_table
from ._airfoil import airfoil_outline
from ._cells import from_meshio
from ._elements import Elements, Section
from ._features import Feature
from ._formats import PLANAR, SUFFIXES, opened, read_elements, suffix_of
from ._geographic import WKT_START, as_mapping, parse_geojson, parse_wkt, read_rings
from ._outline_table import polygon_from_table
from ._outlines import polygon_from_segments, rim_if_flat
from ._scene import from_trimesh
from ._units import Sizing, unit_name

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
        For STEP, DXF and SVG, how far the triangles or sides may be from the true curves, in the
        domain's unit. By default it is 1e-4 of a solid's diagonal, and 1e-5 of an outline's.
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
    source = path_or_object
    given = {"feature": feature, "parts": parts, "crease_angle": crease_angle, "columns": columns}
    options = {key: value for key, value in given.items() if value is not None}
    loader = _Loader(Sizing.checked(unit, scale, tolerance), name, bool(fill_holes), options)
    if isinstance(source, str) and WKT_START.match(source) and suffix_of(source) not in SUFFIXES:
        return loader.from_map(parse_wkt(source))
    if isinstance(source, str | os.PathLike):
        return loader.from_file(Path(source).expanduser(), format)
    if _is_patches(source):
        return loader.from_patches(source, format)
    if isinstance(source, Mapping) or "__geo_interface__" in dir(source):
        return loader.from_map(as_mapping(source))
    if hasattr(source, "points") and hasattr(source, "cell_sets"):
        return loader.from_elements(loader.sized(from_meshio(source, feature)))
    if hasattr(source, "graph") or (hasattr(source, "vertices") and hasattr(source, "faces")):
        elements = from_trimesh(source)
        chosen = elements if feature is None else elements.select(feature)
        return loader.from_elements(loader.sized(chosen))
    raise TypeError(
        "load_domain takes a file's path, a mapping from part names to paths, well-known text, a "
        "trimesh or meshio mesh, or an object with __geo_interface__; got "
        f"{brief(source)}. For arrays use Mesh or Polygon."
    )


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

    def from_file(self, path: Path, format: str | None) -> Domain:
        with opened(path, format) as (data, kind):
            if kind not in PLANAR:
                return self.from_elements(self._read(path, data, kind))
            self._note(path, None)
            text = decode(data)
            if kind != "csv":
                return self.from_map((parse_geojson if kind == "geojson" else parse_wkt)(text))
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
            with opened(path, format) as (data, kind):
                if kind in PLANAR:
                    raise ValueError("a map or a table is a whole outline, and cannot be a patch.")
                patches.append(self._read(path, data, kind))
        if len({patch.corners.shape[1] for patch in patches}) > 1:
            raise ValueError("some of the files hold surfaces, and others outlines. Give one kind.")
        units = {unit_name(patch.metres) for patch in patches if patch.metres}
        if len(units) > 1 and self._sizing.metres is None:
            raise ValueError(f"the files are in {' and '.join(sorted(units))}. Give unit=.")
        objects = [
            (Section(part, "", (part,)), patch.vertices, patch.corners)
            for part, patch in zip(files, patches, strict=True)
        ]
        return self.from_elements(Elements.from_objects(objects), as_one_object=True)

    def from_map(self, mapping: Any) -> Polygon:
        self._allow(("feature",), "a map")
        factor = self._sizing.factor(None)
        rings = [factor * ring for ring in read_rings(mapping, self._feature)]
        return polygon_from_rings(rings, name=self._name)

    def from_elements(self, elements: Elements, as_one_object: bool = False) -> Domain:
        if elements.corners.shape[1] == 3:
            elements = rim_if_flat(elements)
        if elements.corners.shape[1] == 2:
            self._allow(("feature",), "an outline")
            return polygon_from_segments(elements, self._name, self._fill_holes)
        self._allow(("feature", "parts", "crease_angle"), "a surface")
        division = {key: value for key, value in self._options.items() if key != "feature"}
        labels = elements.labels()
        aliases = {} if "parts" in division or (division and labels) else elements.aliases()
        if labels and not division:
            division["parts"] = np.array(labels[0], dtype=object)[labels[1]]
        objects = None if as_one_object else elements.objects()
        structure = FileStructure(
            elements.section_of, aliases, objects, elements.are_solids, elements.chord_error
        )
        settings = {"name": self._name, "fill_holes": self._fill_holes, **division}
        return mesh_from_file(elements.vertices, elements.corners, structure, **settings)

    def sized(self, elements: Elements) -> Elements:
        factor = self._sizing.factor(elements.metres)
        vertices = elements.vertices if factor == 1 else factor * elements.vertices
        return replace(elements, vertices=vertices, chord_error=factor * elements.chord_error)

    def _read(self, path: Path, data: bytes, kind: str) -> Elements:
        elements = read_elements(data, kind, path.parent, self._sizing, self._feature)
        self._note(path, elements.metres)
        return self.sized(elements)

    def _note(self, path: Path, metres: float | None) -> None:
        note = f"{path.name}: " + (
            f"the unit is {unit_name(metres)}" if metres else "no unit is stated"
        )
        if self._sizing.metres is not None:
            note += f", converted to {unit_name(self._sizing.metres)}"
        if (notes := _unit_notes.get()) is not None:
            notes.append(note + f", scaled by {self._sizing.scale:g}" * (self._sizing.scale != 1))

    def _allow(self, allowed: tuple[str, ...], what: str) -> None:
        for key in self._options:
            if key not in allowed:
                raise ValueError(f"{key}= has no meaning for {what}. Leave it out.")
