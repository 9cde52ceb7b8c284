"""Writes results as CSV, NumPy's .npz or VTK."""

from __future__ import annotations

import csv
import io
import itertools
import os
import re
import sys
import warnings
from base64 import b64encode
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO
from urllib.parse import quote
from xml.sax.saxutils import quoteattr
from zlib import crc32

import numpy as np

from .._arguments import Floats, Integers
from .._storage import atomic_path
from ..tables import axis_names, looks_like_number
from ._query import Query, Surface

# By name: "u" and "std" of shape (n,), "gradient" and "gradient_std" of shape (n, d).
Results = dict[str, Floats]

_VTK_SUFFIXES = (".vtk", ".vtu")
_ROWS_PER_BLOCK = 4096
# What a spreadsheet may take for the start of a formula.
_FORMULA_START = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
# VTK's numbers for cells, by their number of corners; and the order of a hexahedron's corners.
_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 9, 8: 12}
_CORNER_ORDER = (0, 1, 3, 2, 4, 5, 7, 6)
# Up to this many parts each get an array that is 1 on them.
_MOST_MASKS = 100
# VTK reads a legacy file's names into a buffer of 256 bytes.
_LONGEST_NAME = 255


def check_target(
    path: Path, option: str, suffixes: Collection[str] | None, inputs: Iterable[Any]
) -> None:
    """Refuse a file that cannot be written, before any time is spent on what it would hold."""
    if suffixes is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path}: the name must end in one of {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise ValueError(f"{option} {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{option} {path}: this is a folder or a device. Give a file name.")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"{option} {path}: you have no permission to write there.")
    for source in inputs:
        if source is not None and path.exists() and source.exists() and path.samefile(source):
            raise ValueError(f"{option} {path} would overwrite an input. Choose another name.")


def check_output(path: Path | None, query: Query, inputs: Iterable[Any]) -> None:
    if path is not None and str(path) != "-":
        check_target(path, "-o", (".csv", ".npz", *_VTK_SUFFIXES), inputs)
        if path.suffix.lower() in _VTK_SUFFIXES:
            spatial_axes(query)


def write_results(path: Path | None, query: Query, results: Results) -> None:
    """Write to a file, which is replaced only once it is complete, or to standard output."""
    if path is None or str(path) == "-":
        _write_csv(sys.stdout, query, results)
        sys.stdout.flush()
        return
    suffix = path.suffix.lower()
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **_arrays(query, results))
        elif suffix == ".csv":
            with io.TextIOWrapper(file, encoding="utf-8", newline="") as text:
                _write_csv(text, query, results)
        elif suffix == ".vtk":
            _write_vtk(file, query, results)
        else:
            _write_vtu(file, query, results)


def write_totals(path: Path | None, rows: list[tuple[str, str, float, float]]) -> None:
    """Write each quantity, part, value and std as CSV, to a file or to standard output."""
    table = [("quantity", "part", "value", "std")]
    for quantity, part, value, std in rows:
        table.append((quantity, _as_text(part), str(value), str(std)))
    if path is None:
        csv.writer(sys.stdout, lineterminator="\n").writerows(table)
        return
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(table)


def _write_csv(file: TextIO, query: Query, results: Results) -> None:
    computed: Results = {name: results[name] for name in ("u", "std") if name in results}
    for name, suffix in (("gradient", ""), ("gradient_std", "_std")):
        if name in results:
            axes = axis_names(query.points.shape[1])
            computed |= {f"du_d{axis}{suffix}": results[name][:, i] for i, axis in enumerate(axes)}
    columns = _renamed(query.columns, computed) | computed
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    for start in range(0, len(query.points), _ROWS_PER_BLOCK):
        blocks = [column[start : start + _ROWS_PER_BLOCK] for column in columns.values()]
        cells = [map(_as_text, b.tolist()) if b.dtype.kind == "T" else b.tolist() for b in blocks]
        writer.writerows(zip(*cells, strict=True))


def _as_text(cell: str) -> str:
    """A leading apostrophe stops a spreadsheet from running text such as =1+1 as a formula."""
    return f"'{cell}" if _FORMULA_START.match(cell) and not looks_like_number(cell) else cell


def _arrays(query: Query, results: Results) -> dict[str, Any]:
    arrays = {"points": query.points, **results}
    # "file" and "allow_pickle" are savez's own arguments.
    for name, column in _renamed(query.columns, [*arrays, "file", "allow_pickle"]).items():
        arrays[name] = np.array(column.tolist()) if column.dtype.kind == "T" else column
    return arrays


def _renamed(columns: list[tuple[str, Any]], reserved: Iterable[str]) -> dict[str, Any]:
    """The input's columns, under names that differ from each other and from the results'."""
    taken = set(reserved)
    renamed = {}
    for name, column in columns:
        while name in taken:
            name += "_input"
        taken.add(name)
        renamed[name] = column
    return renamed


class _Dataset(NamedTuple):
    """`cells` holds the corners of the cells of each kind.

    `names` gives each part's number in the cell field ``part``, and its dimension, as Gmsh does.
    """

    points: Floats
    cells: list[Integers]
    fields: dict[str, Floats]
    cell_fields: dict[str, Integers]
    names: dict[str, Integers]

    def per_cell(self, values: list[int]) -> Integers:
        return np.repeat(values, [len(block) for block in self.cells])

    @property
    def types(self) -> Integers:
        return self.per_cell([_CELL_TYPES[block.shape[1]] for block in self.cells])


def spatial_axes(query: Query) -> list[int]:
    """The coordinates that become VTK's x, y and z."""
    dim = query.points.shape[1]
    axes = list(range(dim)) if dim <= 3 else np.flatnonzero(np.ptp(query.points, axis=0)).tolist()
    if len(axes) > 3:
        raise ValueError(
            f"VTK has 3 dimensions, and these points vary in {len(axes)}. Write .csv or .npz, or "
            "use --grid with --slice."
        )
    return axes


def _legacy_name(name: str) -> str:
    """A name as one word of UTF-8. One that is too long is cut, and ends in a checksum."""
    word = re.sub(r'[\s%"\x00-\x1f]', lambda found: quote(found[0]), name).encode()
    if len(word) <= _LONGEST_NAME:
        return word.decode()
    start = word[: _LONGEST_NAME - 9].decode(errors="ignore")
    short = re.sub(r"%\w?$", "", start) + f"~{crc32(word):08x}"
    warnings.warn(
        f"The name {name!r} is too long for .vtk, and is written as {short!r}. Write .vtu to keep "
        "it whole.",
        stacklevel=1,
    )
    return short


def _write_vtk(file: BinaryIO, query: Query, results: dict[str, Floats]) -> None:
    """The legacy format. It is binary, as its text form has no NaN."""
    dataset = _dataset(query, results)

    def section(title: str, array: Any, dtype: str) -> None:
        file.write(f"{title}\n".encode())
        file.write(array.astype(dtype).tobytes() + b"\n")

    def whole_numbers(title: str, arrays: dict[str, Integers]) -> None:
        file.write(f"{title} {len(arrays)}\n".encode() if arrays else b"")
        for name, values in arrays.items():
            section(f"{_legacy_name(name)} 1 {len(values)} int", values, ">i4")

    n_points = len(dataset.points)
    types = dataset.types
    sized = [np.insert(block, 0, block.shape[1], axis=1).ravel() for block in dataset.cells]
    file.write(b"# vtk DataFile Version 3.0\nwossurrogate\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
    whole_numbers("FIELD parts", dataset.names)
    section(f"POINTS {n_points} double", dataset.points, ">f8")
    section(f"CELLS {len(types)} {sum(map(len, sized))}", np.concatenate(sized), ">i4")
    section(f"CELL_TYPES {len(types)}", types, ">i4")
    file.write(f"POINT_DATA {n_points}\n".encode())
    section("SCALARS u double 1\nLOOKUP_TABLE default", dataset.fields.pop("u"), ">f8")
    if dataset.fields:
        file.write(f"FIELD results {len(dataset.fields)}\n".encode())
    for name, values in dataset.fields.items():
        section(f"{name} {values.shape[1]} {n_points} double", values, ">f8")
    whole_numbers(f"CELL_DATA {len(types)}\nFIELD parts", dataset.cell_fields)


def _write_vtu(file: BinaryIO, query: Query, results: dict[str, Floats]) -> None:
    """The XML format, with each array in base 64."""
    dataset = _dataset(query, results)

    def array(name: str, values: Any, kind: str) -> None:
        raw = values.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
        width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
        shape = f'NumberOfTuples="{len(values)}"{width}'
        file.write(
            f'<DataArray type="{kind}" Name={quoteattr(name)} {shape} format="binary">'.encode()
        )
        file.write(b64encode(len(raw).to_bytes(8, "little") + raw) + b"</DataArray>\n")

    types = dataset.types
    file.write(
        b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n<FieldData>\n'
    )
    for name, numbers in dataset.names.items():
        array(name, numbers, "Int32")
    file.write(
        "</FieldData>\n"
        f'<Piece NumberOfPoints="{len(dataset.points)}" NumberOfCells="{len(types)}">\n'
        '<PointData Scalars="u">\n'.encode()
    )
    for name, values in dataset.fields.items():
        array(name, values, "Float64")
    file.write(b"</PointData>\n<CellData>\n")
    for name, numbers in dataset.cell_fields.items():
        array(name, numbers, "Int32")
    file.write(b"</CellData>\n<Points>\n")
    array("points", dataset.points, "Float64")
    file.write(b"</Points>\n<Cells>\n")
    array("connectivity", np.concatenate([block.ravel() for block in dataset.cells]), "Int64")
    array(
        "offsets", dataset.per_cell([block.shape[1] for block in dataset.cells]).cumsum(), "Int64"
    )
    array("types", types, "UInt8")
    file.write(b"</Cells>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _dataset(query: Query, results: dict[str, Floats]) -> _Dataset:
    axes = spatial_axes(query)

    def in_space(vectors: Floats) -> Floats:
        return np.pad(vectors[:, axes], [(0, 0), (0, 3 - len(axes))])

    fields = {
        name: values[:, None] if values.ndim == 1 else in_space(values)
        for name, values in results.items()
    }
    if (surface := query.surface) is not None:
        return _Dataset(in_space(surface.vertices), [surface.facets], fields, *_parts(surface))
    alone = np.isfinite(results["u"])
    cells = []
    if query.grid_shape is not None:
        index = np.arange(len(alone)).reshape([size for size in query.grid_shape if size > 1])
        halves = itertools.product([slice(-1), slice(1, None)], repeat=index.ndim)
        corners = np.stack([index[half[::-1]].ravel() for half in halves], axis=1)
        corners = corners[:, _CORNER_ORDER[: 2**index.ndim]]
        cells.append(corners[alone[corners].all(axis=1)])
        alone[cells[0]] = False
    return _Dataset(
        in_space(query.points), [*cells, np.flatnonzero(alone)[:, None]], fields, {}, {}
    )


def _parts(surface: Surface) -> tuple[dict[str, Integers], dict[str, Integers]]:
    groups = surface.groups
    dim = surface.facets.shape[1] - 1
    masked = groups if len(groups) <= _MOST_MASKS else {}
    masks = {name: np.isin(surface.indices, masked[name]).astype(np.intp) for name in masked}
    names = {name: np.array([number, dim]) for number, name in enumerate(groups)}
    return {**masks, "part": surface.names}, names
