"""VTK files for ParaView: the points, with cells wherever a grid lies inside the domain."""

from __future__ import annotations

import itertools
from base64 import b64encode
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._arguments import Floats, Integers
from ._query import Query

# VTK's numbers for a vertex, a line, a quadrilateral and a hexahedron, and their corners' order.
_CELL_TYPES = (1, 3, 9, 12)
_CORNER_ORDER = (0, 1, 3, 2, 4, 5, 7, 6)


class _Dataset(NamedTuple):
    """`cells` holds arrays of shape (m, 2^k): the corners of the cells of each dimension k."""

    points: Floats
    cells: list[Integers]
    fields: dict[str, Floats]

    def per_cell(self, values: list[int]) -> Integers:
        return np.repeat(values, [len(block) for block in self.cells])

    @property
    def types(self) -> Integers:
        return self.per_cell([_CELL_TYPES[block.shape[1].bit_length() - 1] for block in self.cells])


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

    n_points, types = len(dataset.points), dataset.types
    sized = [np.insert(block, 0, block.shape[1], axis=1).ravel() for block in dataset.cells]
    file.write(b"# vtk DataFile Version 3.0\nwossurrogate\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
    section(f"POINTS {n_points} double", dataset.points, ">f8")
    section(f"CELLS {len(types)} {sum(map(len, sized))}", np.concatenate(sized), ">i4")
    section(f"CELL_TYPES {len(types)}", types, ">i4")
    file.write(f"POINT_DATA {n_points}\n".encode())
    section("SCALARS u double 1\nLOOKUP_TABLE default", dataset.fields.pop("u"), ">f8")
    if dataset.fields:
        file.write(f"FIELD results {len(dataset.fields)}\n".encode())
    for name, values in dataset.fields.items():
        section(f"{name} {values.shape[1]} {n_points} double", values, ">f8")


def write_vtu(file: BinaryIO, query: Query, results: dict[str, Floats]) -> None:
    """The XML format, with each array in base 64."""
    dataset = _dataset(query, results)

    def array(name: str, values: Any, kind: str) -> None:
        raw = values.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
        width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
        file.write(f'<DataArray type="{kind}" Name="{name}"{width} format="binary">'.encode())
        file.write(b64encode(len(raw).to_bytes(8, "little") + raw) + b"</DataArray>\n")

    types = dataset.types
    file.write(
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{len(dataset.points)}" NumberOfCells="{len(types)}">\n'
        '<PointData Scalars="u">\n'.encode()
    )
    for name, values in dataset.fields.items():
        array(name, values, "Float64")
    file.write(b"</PointData>\n<Points>\n")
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
    alone = np.isfinite(results["u"])
    cells = []
    if query.grid_shape is not None:
        index = np.arange(len(alone)).reshape([size for size in query.grid_shape if size > 1])
        halves = itertools.product([slice(-1), slice(1, None)], repeat=index.ndim)
        corners = np.stack([index[half[::-1]].ravel() for half in halves], axis=1)
        corners = corners[:, _CORNER_ORDER[: 2**index.ndim]]
        cells.append(corners[alone[corners].all(axis=1)])
        alone[cells[0]] = False
    return _Dataset(in_space(query.points), [*cells, np.flatnonzero(alone)[:, None]], fields)
