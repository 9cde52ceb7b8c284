"""VTK files for ParaView: the points, with the cells of a grid or the facets of a surface."""

from __future__ import annotations

import itertools
from base64 import b64encode
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from .._arguments import Floats, Integers
from ._query import Query, Surface

# VTK's numbers for cells, by their number of corners; and the order of a hexahedron's corners.
_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 9, 8: 12}
# Up to this many parts each get an array that is 1 on them.
_MOST_MASKS = 100
_CORNER_ORDER = (0, 1, 3, 2, 4, 5, 7, 6)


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


def write_vtk(file: BinaryIO, query: Query, results: dict[str, Floats]) -> None:
    """The legacy format. It is binary, as its text form has no NaN."""
    dataset = _dataset(query, results)

    def section(title: str, array: Any, dtype: str) -> None:
        file.write(f"{title}\n".encode())
        file.write(array.astype(dtype).tobytes() + b"\n")

    def whole_numbers(title: str, arrays: dict[str, Integers]) -> None:
        file.write(f"{title} {len(arrays)}\n".encode() if arrays else b"")
        for name, values in arrays.items():
            section(f"{quote(name)} 1 {len(values)} int", values, ">i4")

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


def write_vtu(file: BinaryIO, query: Query, results: dict[str, Floats]) -> None:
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
    masks = {name: np.isin(surface.indices, group) * 1 for name, group in masked.items()}
    names = {name: np.array([number, dim]) for number, name in enumerate(groups)}
    return {**masks, "part": surface.names}, names
