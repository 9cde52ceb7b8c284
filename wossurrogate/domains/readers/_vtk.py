"""VTK's grids and polygons: the legacy format, and the XML of .vtu and .vtp files.

The layouts are those of VTK's documentation, "VTK File Formats". Of the data on points and cells,
only the groups' numbers and the ghost flags, which hide cells, bear on the domain.
"""

from __future__ import annotations

import itertools
import lzma
import re
import zlib
from base64 import b64decode
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np

from ..._arguments import Floats, Integers, brief
from ...tables import decode
from ._cells import CellBlock, CellMesh, block_with_arrays
from ._elements import blaming, refuse_more
from ._surfaces import as_numbers

_SHAPE_TYPES = {
    "vertex": (0, 1, 2),
    "line": (3, 21, 35, 68),
    "polyline": (4,),
    "triangle": (5, 22, 34, 69),
    "strip": (6,),
    "polygon": (7,),
    "pixel": (8,),
    "quad": (9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 33, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27, 37),
}
_SHAPES = {kind: shape for shape, kinds in _SHAPE_TYPES.items() for kind in kinds}
# PolyData's lists of cells, in their order, by their legacy and XML names, with their type.
_POLY_LISTS = {
    ("VERTICES", "Verts"): 2,
    ("LINES", "Lines"): 4,
    ("POLYGONS", "Polys"): 7,
    ("TRIANGLE_STRIPS", "Strips"): 6,
}
_LEGACY_TYPES = {
    **{"char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2"},
    **{"unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "long": "i8"},
    **{"unsigned_long": "u8", "vtkidtype": "i4", "float": "f4", "double": "f8"},
}
# Attributes that are declared as "KEYWORD name type", with their numbers of components.
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
# The bits of vtkGhostType that take a cell, or a point's cells, out of the data set.
_HIDDEN_CELL = 32
_HIDDEN_POINT = 2
_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
# A small file may unpack to, or describe a grid of, at most this many bytes and 200 times its size.
_ALWAYS_ALLOWED = 2**29


class _Cells(NamedTuple):
    """Cell i has the type `types[i]`, and the next `sizes[i]` of the `nodes`."""

    nodes: Any
    sizes: Any
    types: Any


def _joined(lists: list[_Cells], n_points: int) -> _Cells:
    nodes, sizes, types = (np.concatenate(x).astype(np.intp) for x in zip(*lists, strict=True))
    fits = len(types) == len(sizes) and sizes.sum() == len(nodes)
    if not fits or (sizes < 0).any() or (sizes[types == 1] != 1).any():
        raise ValueError("the file is cut short or damaged: its cells do not fit their types.")
    if ((nodes < 0) | (nodes >= n_points)).any():
        raise ValueError(f"the file is damaged: a cell has a node beyond its {n_points} points.")
    return _Cells(nodes, sizes, types)


def _blocks(
    lists: list[_Cells], arrays: dict[str, dict[str, Any]], n_points: int
) -> Iterator[CellBlock]:
    """The cells that are not hidden. `arrays` holds the "point", "cell" and "field" data."""
    if not lists:
        return
    nodes, sizes, types = _joined(lists, n_points)
    own = {name: values for name, values in arrays["cell"].items() if len(values) == len(types)}
    hides_cell = own.get("vtkGhostType", np.zeros(len(types))).astype(np.intp) & _HIDDEN_CELL
    hides_point = arrays["point"].get("vtkGhostType", np.zeros(n_points)).astype(np.intp)
    starts = np.cumsum(sizes) - sizes
    for kind, size in np.unique(np.column_stack([types, sizes]), axis=0).tolist():
        shape = _SHAPES.get(kind, f"{kind} (polyhedra)" if kind == 42 else str(kind))
        if shape == "vertex":
            continue
        rows = np.flatnonzero((types == kind) & (sizes == size) & (hides_cell == 0))
        cells = nodes[starts[rows, None] + np.arange(size)]
        is_shown = ~(hides_point[cells] & _HIDDEN_POINT).any(axis=1)
        rows = rows[is_shown]
        cells = cells[is_shown]
        if shape in ("polyline", "strip"):
            shape, cells = _links(shape, cells)
            rows = rows.repeat(len(cells) // max(len(rows), 1))
        yield block_with_arrays(shape, cells, {k: x[rows] for k, x in own.items()}, arrays["field"])


def _links(shape: str, cells: Integers) -> tuple[str, Integers]:
    """The lines of polylines, or the triangles of strips, every other of which is turned."""
    width = 2 if shape == "polyline" else 3
    corners = np.arange(cells.shape[1] - width + 1)[:, None] + np.arange(width)
    corners[1::2] = corners[1::2, ::-1]
    return "line" if width == 2 else "triangle", cells[:, corners].reshape(-1, width)


def read_legacy_vtk(data: bytes) -> CellMesh:
    """A .vtk file, as text or binary."""
    is_binary = re.search(rb"\n[ \t]*BINARY\s", data[:4096], re.IGNORECASE) is not None
    if not is_binary:
        data = decode(data).encode()
    start = re.search(rb"\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", data[:4096], re.IGNORECASE)
    if b"# vtk datafile" not in data[:4096].lower() or start is None:
        raise ValueError(
            f"the file should start with # vtk DataFile, a title, ASCII or BINARY, and DATASET; it "
            f"starts {brief(data[:20])}."
        )
    file = _LegacyFile(data, start.end(), is_binary)
    try:
        while words := file.line():
            file.read_section(words[0].upper(), words[1:])
        return file.mesh()
    except (LookupError, TypeError, OverflowError) as error:
        raise ValueError(f"the file is cut short or damaged ({error!r}).") from None


class _LegacyFile:
    """Reads a legacy file's sections in turn, and keeps what they hold."""

    def __init__(self, data: bytes, position: int, is_binary: bool) -> None:
        self._data = data
        self._position = position
        self._is_binary = is_binary
        self._geometry: dict[str, Any] = {}
        self._arrays: dict[str, dict[str, Any]] = defaultdict(dict)
        self._owner = "field"
        self._n_rows = 0
        self._n_components = 0

    def _match(self, pattern: bytes) -> re.Match[bytes] | None:
        """Move past the pattern, if it comes next."""
        found = re.compile(pattern, re.IGNORECASE).match(self._data, self._position)
        if found:
            self._position = found.end()
        return found

    def line(self) -> list[str]:
        """The words of the next line that has any, after any metadata of the last array."""
        # Metadata may name each component on a line, which may be empty. An empty line ends them.
        names = rb"(COMPONENT_NAMES.*\n(.*\n){%d})?" % self._n_components
        self._match(rb"\s*METADATA.*\n" + names + rb"(.*\S.*\n)*")
        found = self._match(rb"\s*(.+)\n?")
        return found[1].decode(errors="replace").split() if found else []

    def _values(self, n_rows: int, kind: str, n_components: int = 1) -> Any:
        kind = kind.lower()
        count = n_rows * n_components
        self._n_components = min(n_components, len(self._data))
        if not 0 <= count <= 8 * len(self._data):
            raise ValueError(f"the file is damaged: an array claims {count} values.")
        if kind in ("string", "utf8_string"):
            return self._pass_strings(count)
        if not self._is_binary:
            words = self._match(rb"(?:\s*+\S++){%d}+" % count)
            if words is None:
                raise ValueError(f"the file is cut short within an array of {count} values.")
            return as_numbers(words[0])
        code = "u1" if kind == "bit" else _LEGACY_TYPES.get(kind, kind.removeprefix("vtktype"))
        dtype = np.dtype(code).newbyteorder(">")
        count = (count + 7) // 8 if kind == "bit" else count
        start = self._position
        self._position += count * dtype.itemsize
        if self._position > len(self._data):
            raise ValueError(f"the file is cut short within an array of {count} values.")
        return np.frombuffer(self._data, dtype, count, start)

    def _pass_strings(self, count: int) -> Any:
        """Text has one to a line. In binary each follows its length, whose top bits size that."""
        for _ in range(count):
            if self._is_binary:
                width = (8, 4, 2, 1)[self._data[self._position] >> 6]
                head = int.from_bytes(self._data[self._position : self._position + width], "big")
                self._position += width + head % 2 ** (8 * width - 2)
            else:
                self._match(rb".*\n")
        return np.empty(0)

    def read_section(self, keyword: str, words: list[str]) -> None:
        if keyword == "POINTS":
            self._geometry[keyword] = self._values(int(words[0]), words[1], 3).reshape(-1, 3)
        elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES", "CELL_TYPES"):
            self._geometry[keyword] = self._values(int(words[0]), [*words, "int"][1])
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO", "DIRECTION"):
            self._geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words, float)
        elif keyword == "CELLS" or any(keyword in names for names in _POLY_LISTS):
            self._geometry[keyword] = self._cell_list(int(words[0]), int(words[1]))
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            self._owner = keyword.removesuffix("_DATA").lower()
            self._n_rows = int(words[0])
        elif keyword == "FIELD":
            for _ in range(int(words[1])):
                name, *shape = self.line()
                if name != "NULL_ARRAY":
                    values = self._values(int(shape[1]), shape[2], int(shape[0]))
                    self._arrays[self._owner][unquote(name)] = values
        else:
            values = self._attribute(keyword, words)
            self._arrays[self._owner][unquote(words[0])] = values

    def _attribute(self, keyword: str, words: list[str]) -> Any:
        if keyword == "SCALARS":
            self._match(rb"\s*LOOKUP_TABLE +\S+[ \t\r]*\n")
            return self._values(self._n_rows, words[1], int([*words, "1"][2]))
        if keyword in _COMPONENTS:
            return self._values(self._n_rows, words[1], _COMPONENTS[keyword])
        if keyword == "TEXTURE_COORDINATES":
            return self._values(self._n_rows, words[2], int(words[1]))
        if keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            n_rows = self._n_rows if keyword == "COLOR_SCALARS" else 4
            return self._values(n_rows, "unsigned_char", int(words[1]))
        raise ValueError(
            f"{brief(keyword)} is not read, or the file is damaged before it. Save it as .vtu."
        )

    def _cell_list(self, count: int, length: int) -> tuple[Any, Any]:
        """The nodes and sizes. Before version 5, each cell's size stands before its nodes."""
        if kind := self._match(rb"\s*OFFSETS +(\w+)[ \t\r]*\n"):
            offsets = self._values(count, kind[1].decode())
            return self._values(length, self.line()[1]), np.diff(offsets)
        values = self._values(length, "int").astype(np.int64)
        view = values.data
        heads = []
        position = 0
        while position < length:
            heads.append(position)
            position += 1 + max(view[position], 0)
        return np.delete(values, heads), values[heads]

    def mesh(self) -> CellMesh:
        geometry = self._geometry
        lists = []
        if "DIMENSIONS" in geometry:
            counts = geometry["DIMENSIONS"].astype(np.intp)
            limit = (_ALWAYS_ALLOWED + 200 * len(self._data)) // 200
            refuse_more(int(np.prod(geometry["DIMENSIONS"])), limit, "points")
            lists.append(_grid_cells(counts))
            geometry.setdefault("POINTS", _grid_points(counts, geometry))
        if "CELLS" in geometry:
            nodes, sizes = geometry["CELLS"]
            lists.append(_Cells(nodes, sizes, geometry["CELL_TYPES"]))
        for (name, _), kind in _POLY_LISTS.items():
            if name in geometry:
                nodes, sizes = geometry[name]
                lists.append(_Cells(nodes, sizes, np.full(len(sizes), kind)))
        points = geometry["POINTS"].astype(np.float64)
        return CellMesh(points, list(_blocks(lists, self._arrays, len(points))))


def _grid_cells(counts: Integers) -> _Cells:
    """The lines, pixels or voxels of a structured grid, whose x varies fastest."""
    nodes = np.arange(counts.prod()).reshape([count for count in counts[::-1] if count > 1])
    halves = itertools.product([slice(-1), slice(1, None)], repeat=nodes.ndim)
    corners = np.stack([np.ravel(nodes[half]) for half in halves], axis=1)
    kind = (1, 3, 8, 11)[nodes.ndim]
    return _Cells(
        corners.ravel(), np.full(len(corners), 2**nodes.ndim), np.full(len(corners), kind)
    )


def _grid_points(counts: Integers, geometry: dict[str, Any]) -> Floats:
    steps = geometry.get("SPACING", np.ones(3))
    ticks = [
        geometry.get(f"{axis}_COORDINATES", step * np.arange(count))
        for axis, step, count in zip("XYZ", steps, counts, strict=True)
    ]
    points = np.stack(np.meshgrid(*ticks[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    return points @ geometry.get("DIRECTION", np.eye(3)).reshape(3, 3).T + geometry.get("ORIGIN", 0)


def read_xml_vtk(data: bytes) -> CellMesh:
    """A .vtu or .vtp file. Each of its pieces has points of its own."""
    head, marker, tail = data.partition(b"<AppendedData")
    if marker:  # Raw bytes are not XML.
        data = head + b"</VTKFile>"
    text = decode(data).strip()
    if "<VTKFile" not in text[:4096]:
        raise ValueError(f"the file should start with <VTKFile; it starts {brief(text[:20])}.")
    with blaming("the XML parser"):
        root = ElementTree.fromstring(text)
    if root.get("type") not in ("UnstructuredGrid", "PolyData"):
        raise ValueError(f"VTK's {root.get('type')} in XML is not read. Save it as .vtu or .vtk.")
    if root.get("compressor", "") not in ("", *_INFLATERS):
        raise ValueError(f"{root.get('compressor')} is not read. Save it with zlib, or with none.")
    file = _XmlFile(root, tail, _ALWAYS_ALLOWED + 200 * (len(data) + len(tail)))
    fields = file.arrays(root, "*/FieldData")
    points = [np.empty((0, 3))]
    blocks = []
    for piece in root.iterfind("*/Piece"):
        first = sum(map(len, points))
        points.append(file.points(piece))
        arrays = {"point": file.arrays(piece, "PointData"), "cell": file.arrays(piece, "CellData")}
        own = _blocks(file.cells(piece), arrays | {"field": fields}, len(points[-1]))
        blocks += [block._replace(nodes=block.nodes + first) for block in own]
    return CellMesh(np.vstack(points), blocks)


class _XmlFile:
    """Decodes a file's arrays. `budget` is the number of bytes that they may unpack to."""

    def __init__(self, root: ElementTree.Element, appended: bytes, budget: int) -> None:
        attributes, _, rest = appended.partition(b">")
        self._is_raw = b"raw" in attributes
        self._appended = rest.partition(b"_")[2]
        self._order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = self._dtype(root.get("header_type", "UInt32"))
        self._inflater = _INFLATERS.get(root.get("compressor", ""))
        self._budget = budget

    def points(self, piece: ElementTree.Element) -> Floats:
        found = self.arrays(piece, "Points").values()
        points = np.concatenate([np.empty(0), *found])
        if str(len(points) // 3) != piece.get("NumberOfPoints", "").strip() or len(points) % 3:
            raise ValueError("the file is damaged: a piece has not the points that it claims.")
        return points.reshape(-1, 3)

    def cells(self, piece: ElementTree.Element) -> list[_Cells]:
        lists = []
        for tag, kind in [("Cells", 0), *((tag, kind) for (_, tag), kind in _POLY_LISTS.items())]:
            arrays = defaultdict(lambda: np.empty(0), self.arrays(piece, tag))
            sizes = np.diff(arrays["offsets"].astype(np.intp), prepend=0)
            types = np.full(len(sizes), kind) if kind else arrays["types"]
            claimed = piece.get(f"NumberOf{tag}", "0").strip()
            if claimed != str(len(types)):
                raise ValueError(f"the file claims {claimed} cells, and has {len(types)}.")
            lists.append(_Cells(arrays["connectivity"], sizes, types))
        return lists

    def arrays(self, parent: ElementTree.Element, path: str) -> dict[str, Any]:
        found = parent.iterfind(f"{path}/DataArray")
        numeric = [array for array in found if array.get("type") not in ("String", "Bit")]
        with blaming("decoding an array"):
            return {array.get("Name", ""): self._values(array) for array in numeric}

    def _dtype(self, name: str) -> np.dtype[Any]:
        if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", name):
            raise ValueError(f"numbers of the type {brief(name)} are not read.")
        return np.dtype(name.lower()).newbyteorder(self._order)

    def _values(self, array: ElementTree.Element) -> Any:
        text = "".join([array.text or "", *(child.tail or "" for child in array)]).encode()
        if array.get("format", "ascii") == "ascii":
            return as_numbers(text)
        if array.get("format") == "appended":
            stream = memoryview(self._appended)[int(array.attrib["offset"]) :]
            data = self._unpacked(stream, self._is_raw)
        else:
            data = self._unpacked(memoryview(b"".join(text.split())), False)
        return np.frombuffer(data, self._dtype(array.attrib["type"]))

    def _unpacked(self, stream: memoryview, is_raw: bool) -> bytes:
        """An array's bytes, which follow a header: their count or, if they are compressed, the
        number of blocks, two sizes of blocks when unpacked, and each block's packed size.
        """

        def first(count: int) -> bytes:
            if is_raw:
                return bytes(stream[:count])
            # The header may be encoded apart, and then ends in padding.
            pieces = re.findall(rb"[A-Za-z0-9+/]+=*", stream[: 4 * (count // 3 + 3)])
            return b"".join(b64decode(x[: len(x) // 4 * 4]) for x in pieces)[:count]

        width = self._header.itemsize
        count = int(np.frombuffer(first(width), self._header)[0])
        if self._inflater is None:
            return first(width + count)[width:]
        header = np.frombuffer(first(width * (3 + count)), self._header).tolist()
        self._budget -= count * header[1]
        if self._budget < 0:
            raise ValueError("its arrays claim far more bytes than the file can hold")
        ends = list(itertools.accumulate(header[3:], initial=width * len(header)))
        packed = first(ends[-1])
        blocks = (packed[start:end] for start, end in itertools.pairwise(ends))
        return b"".join(self._inflater().decompress(block, header[1] or 1) for block in blocks)
