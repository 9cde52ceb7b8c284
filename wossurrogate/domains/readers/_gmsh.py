"""Gmsh's formats 2, 4.0 and 4.1, as text or binary.

The layouts are those of the Gmsh reference manual, "MSH file format". By that, a section with an
unknown name is a comment.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..._arguments import Floats, Integers, brief
from ...tables import decode
from ._cells import CellBlock, CellMesh
from ._surfaces import as_numbers

# For each shape, its types of element with their numbers of nodes.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 37: 25, 38: 36},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "pyramid": {7: 5, 19: 13, 14: 14},
    "wedge": {6: 6, 18: 15, 13: 18, 90: 40, 91: 75},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64, 93: 125},
}
_TYPES = {kind: (shape, size) for shape, sizes in _NODES.items() for kind, size in sizes.items()}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_DAMAGED = "the file is cut short or damaged: {} does not hold what its counts claim."

# A shape, the node tags of its elements, and the rows that are in each physical group.
_Run = tuple[str, Integers, Mapping[int, Integers]]


class _Numbers:
    """The numbers of one section, taken in turn. A "size" is a count or a tag."""

    def __init__(self, name: str, body: bytes, order: str | None, size_bytes: int) -> None:
        self.name = f"${name}"
        self.is_binary = order is not None
        self._body = body if order else as_numbers(body).tobytes()
        self._offset = 0
        types = {"int": "i4", "size": f"u{size_bytes}", "double": "f8"}
        self._types = {key: np.dtype(order + x if order else "f8") for key, x in types.items()}

    def table(self, n_rows: int, *columns: tuple[str, int]) -> list[Any]:
        """Rows that each hold so many values of each kind, as an array for each kind."""
        row = np.dtype([("", self._types[kind], (width,)) for kind, width in columns])
        if not 0 <= n_rows * row.itemsize <= len(self._body) - self._offset:
            raise ValueError(_DAMAGED.format(self.name))
        rows = np.frombuffer(self._body, row, n_rows, self._offset)
        self._offset += rows.nbytes
        with np.errstate(invalid="ignore"):
            return [
                rows[field].astype(np.float64 if kind == "double" else np.int64)
                for field, (kind, _) in zip(row.names or (), columns, strict=True)
            ]

    def take(self, kind: str, count: int) -> list[Any]:
        return self.table(count, (kind, 1))[0].ravel().tolist()

    def counted_ints(self) -> list[int]:
        return self.take("int", *self.take("size", 1))

    def remaining_ints(self) -> Integers:
        count = (len(self._body) - self._offset) // self._types["int"].itemsize
        return self.table(count, ("int", 1))[0].ravel()

    def finish(self) -> None:
        if self._body[self._offset :].strip():
            raise ValueError(_DAMAGED.format(self.name))


def read_gmsh(data: bytes) -> CellMesh:
    """The nodes, and the elements with their physical groups."""
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:4096]):
        data = decode(data).encode() + b"\n"
    header = re.search(rb"\$MeshFormat\s+([24](?:\.\d)?) +([01]) +([48])\s*?\n(.)", data, re.DOTALL)
    if header is None:
        raise ValueError(
            f"the file should start with $MeshFormat and version 2 or 4; it starts "
            f"{brief(data[:30])}."
        )
    version = float(header[1])
    order = None if header[2] == b"0" else "<" if header[4] == b"\x01" else ">"
    names: dict[tuple[int, int], str] = {}
    physicals: dict[tuple[int, int], list[int]] = {}
    nodes: list[tuple[Integers, Floats]] = []
    runs: list[_Run] = []
    for name, body in _sections(data):
        if name == "PhysicalNames":
            rows = re.findall(r'(\d) +-?(\d+) +"(.*)"', body.decode(errors="replace"))
            names |= {(int(dim), int(tag)): text for dim, tag, text in rows}
        elif name in ("PartitionedEntities", "ParametricNodes"):
            raise ValueError(f"${name} is not read. Save the mesh whole, with Gmsh's defaults.")
        elif name == "Entities":
            physicals |= _physicals(_Numbers(name, body, order, int(header[3])), version)
        elif name in ("Nodes", "Elements"):
            count, _, rest = body.lstrip().partition(b"\n")
            numbers = _Numbers(name, rest if version < 4 else body, order, int(header[3]))
            if name == "Nodes":
                nodes += _nodes_2(numbers, count) if version < 4 else _nodes_4(numbers, version)
            elif version < 4:
                runs += _elements_2(numbers, count)
            else:
                runs += _elements_4(numbers, version, physicals)
            numbers.finish()
    return _numbered(nodes, runs, names)


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"the file is cut short: there is no $End{name}.")
        yield name, data[start.end() : end]
        position = end + 1


def _physicals(numbers: _Numbers, version: float) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity. A group's sign is only the entity's direction in it."""
    physicals = {}
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            (tag,) = numbers.take("int", 1)
            numbers.take("double", 3 if dim == 0 and version > 4 else 6)
            physicals[dim, tag] = list(map(abs, numbers.counted_ints()))
            if dim > 0:
                numbers.counted_ints()  # The entities that bound it.
    return physicals


def _nodes_2(numbers: _Numbers, count: bytes) -> Iterator[tuple[Integers, Floats]]:
    tags, points = numbers.table(int(count), ("int", 1), ("double", 3))
    yield tags.ravel(), points


def _block_headers(numbers: _Numbers, version: float) -> Iterator[tuple[int, int, int, int]]:
    """For each block of format 4: its entity's dimension and tag, its kind, and its count."""
    for _ in range(numbers.take("size", 4 if version > 4 else 2)[0]):
        dim, tag, kind = numbers.take("int", 3)
        (count,) = numbers.take("size", 1)
        yield (dim, tag, kind, count) if version > 4 else (tag, dim, kind, count)


def _nodes_4(numbers: _Numbers, version: float) -> Iterator[tuple[Integers, Floats]]:
    for dim, _, is_parametric, count in _block_headers(numbers, version):
        coordinates = "double", 3 + (dim % 4 if is_parametric else 0)
        if version > 4:
            (tags,) = numbers.table(count, ("size", 1))
            (points,) = numbers.table(count, coordinates)
        else:
            tags, points = numbers.table(count, ("int", 1), coordinates)
        yield tags.ravel(), points[:, :3]


def _element_type(kind: int) -> tuple[str, int]:
    if kind not in _TYPES:
        raise ValueError(f"elements of Gmsh's type {kind} are not read. Mesh at order 1 or 2.")
    return _TYPES[kind]


def _elements_2(numbers: _Numbers, count: bytes) -> Iterator[_Run]:
    """A row of text is: number, type, count of tags, tags, nodes. The first tag is the group.

    In binary, a header of type, count of rows and count of tags is followed by such rows.
    """
    values = numbers.remaining_ints()
    view = values.data
    # By type and count of tags, where each row's tags start.
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    position = 0
    while position + 3 < len(view):
        if numbers.is_binary:
            kind, n_rows, n_tags = view[position : position + 3]
            position += 4
        else:
            _, kind, n_tags = view[position : position + 3]
            n_rows = 1
            position += 3
        width = 1 + n_tags + _element_type(kind)[1]
        end = position + n_rows * width - 1
        if n_rows < 1 or n_tags < 0 or end > len(view):
            raise ValueError(_DAMAGED.format(numbers.name))
        starts[kind, n_tags] += range(position, end, width)
        position = end
    if sum(map(len, starts.values())) != int(count):
        raise ValueError(_DAMAGED.format(numbers.name))
    for (kind, n_tags), own in starts.items():
        shape, size = _TYPES[kind]
        rows = values[np.add.outer(own, np.arange(n_tags + size))]
        tags = np.abs(rows[:, :n_tags][:, :1]).ravel()
        groups = {tag: np.flatnonzero(tags == tag) for tag in np.unique(tags[tags > 0]).tolist()}
        yield shape, rows[:, n_tags:], groups


def _elements_4(
    numbers: _Numbers, version: float, physicals: dict[tuple[int, int], list[int]]
) -> Iterator[_Run]:
    for dim, tag, kind, count in _block_headers(numbers, version):
        shape, size = _element_type(kind)
        (rows,) = numbers.table(count, ("size" if version > 4 else "int", 1 + size))
        yield shape, rows[:, 1:], dict.fromkeys(physicals.get((dim, tag), []), np.arange(count))


def _numbered(
    nodes: list[tuple[Integers, Floats]], runs: list[_Run], names: dict[tuple[int, int], str]
) -> CellMesh:
    """The mesh, with rows of points in place of node tags, and with names for its groups."""
    if not any(len(tags) for tags, _ in nodes):
        raise ValueError("the file has no nodes: it is cut short, or was saved before meshing.")
    tags, first = np.unique(np.concatenate([tags for tags, _ in nodes]), return_index=True)
    blocks = []
    for shape, used, groups in runs:
        rows = np.searchsorted(tags, used).clip(max=len(tags) - 1)
        missing = used[tags[rows] != used]
        if len(missing):
            raise ValueError(f"the file is damaged: the node {missing[0]} is used but not listed.")
        block = CellBlock(shape, rows, [])
        named = [(names.get((block.dim, tag), str(tag)), own) for tag, own in groups.items()]
        blocks.append(block._replace(groups=named))
    return CellMesh(np.vstack([points for _, points in nodes])[first], blocks)
