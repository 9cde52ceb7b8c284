"""The Stanford polygon format, PLY, as text or binary, with faces of any mix of sizes."""

from __future__ import annotations

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Integers, brief
from ..tables import decode
from ._elements import Elements, check_mesh
from ._triangulate import triangulate

_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"float": "f4", "double": "f8", "float32": "f4", "float64": "f8"},
    **{f"{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)},
}
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
_LONGEST_HEADER = 2**20
_END_OF_HEADER = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(\r?\n|\r|\Z)")


class _Property(NamedTuple):
    """`length_type` is None unless the property is a list."""

    name: str
    value_type: np.dtype[Any]
    length_type: np.dtype[Any] | None


class _Block(NamedTuple):
    name: str
    n_rows: int
    properties: list[_Property]


# For each property, its values in all rows, and how many of them each row has.
_Columns = dict[str, tuple[NDArray[Any], Integers]]


def read_ply(data: bytes) -> Elements:
    """The file's faces as triangles. A texture that it names is never opened."""
    encoding = re.search(rb"[\r\n][ \t]*format\s+(\w+)", data[:_LONGEST_HEADER], re.IGNORECASE)
    is_binary = encoding is not None and encoding[1].lower().startswith(b"binary")
    if not is_binary:
        data = decode(data).encode()
    if data.lstrip()[:3].lower() != b"ply":
        raise ValueError(
            f"a PLY file starts with the word ply; this one starts {brief(data[:20])}."
        )
    end = _END_OF_HEADER.search(data)
    if end is None:
        raise ValueError("the file is cut short: its header has no end_header line.")
    blocks = _read_header(data[: end.start()].decode(errors="replace"))
    body = data[end.end() :] if is_binary else _as_doubles(data[end.end() :])

    tables = {}
    offset = 0
    for block in blocks:
        tables[block.name], offset = _read_block(body, offset, block)
    points = tables.get("vertex", {})
    faces = tables.get("face", {})
    if not {"x", "y", "z"} <= set(points):
        raise ValueError("the file has no vertices with the properties x, y and z.")
    corners = faces.get("vertex_indices") or faces.get("vertex_index")
    if strips := tables.get("tristrips", {}).get("vertex_indices"):
        corners = _with_strips(corners, *strips)
    if corners is None and faces:
        raise ValueError(f"the faces have no vertex_indices, only {brief(list(faces))}.")
    if corners is None:
        raise ValueError("there are no faces, only points. Give a closed surface.")
    with np.errstate(invalid="ignore"):
        vertices = np.column_stack([points[axis][0] for axis in "xyz"]).astype(np.float64)
        indices = corners[0].astype(np.intp)
    if not np.array_equal(indices, corners[0]):
        raise ValueError("a face's vertex index is not a whole number: the file is damaged.")
    check_mesh(vertices, indices)
    return Elements.unnamed(vertices, triangulate(vertices, indices, corners[1])[0])


def _with_strips(
    faces: tuple[NDArray[Any], Integers] | None, indices: NDArray[Any], lengths: Integers
) -> tuple[NDArray[Any], Integers]:
    """The faces' corners and sizes, and those of strips. The index -1 starts a new strip."""
    indices = np.insert(indices.astype(np.float64), np.cumsum(lengths), -1)
    places = np.arange(len(indices))
    rank = places - np.maximum.accumulate(np.where(indices == -1, places, -1))
    ends = np.flatnonzero(rank >= 3)
    triangles = indices[ends[:, None] - np.where(rank[ends, None] % 2, [2, 1, 0], [0, 1, 2])]
    corners, sizes = faces or (indices[:0], ends[:0])
    return np.append(corners, triangles), np.append(sizes, np.full(len(ends), 3))


def _read_header(header: str) -> list[_Block]:
    blocks: list[_Block] = []
    order = None

    def stored_as(name: str) -> np.dtype[Any]:
        code = _TYPES[name]
        return np.dtype(order + code if order else np.float64)

    for number, line in enumerate(re.split(r"\r\n|\r|\n", header), start=1):
        try:
            match line.lower().split():
                case ["format", encoding, *_] if encoding != "ascii":
                    order = _BYTE_ORDERS[encoding]
                case ["element", name, count] if count.isdecimal():
                    blocks.append(_Block(name, int(count), []))
                case ["property", "list", length, value, name]:
                    blocks[-1].properties.append(
                        _Property(name, stored_as(value), stored_as(length))
                    )
                case ["property", value, name]:
                    blocks[-1].properties.append(_Property(name, stored_as(value), None))
                case ["element" | "property", *_]:
                    raise KeyError(line)
        except LookupError:
            raise ValueError(f"line {number}: {brief(line)} is not a PLY header line.") from None
    return blocks


def _as_doubles(body: bytes) -> bytes:
    """A text body as a binary one in which every value is a double."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Before NumPy 2.3 a bad word only warns.
        try:
            return np.fromstring(body, sep=" ").tobytes() if body.strip() else b""
        except (ValueError, DeprecationWarning):
            word = re.search(rb"(?<!\S)(?![-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(?!\S))\S+", body)
    found = brief(word[0].decode(errors="replace")) if word else "a word"
    raise ValueError(f"{found} below the header is not a number: the file is damaged.")


def _read_block(body: bytes, offset: int, block: _Block) -> tuple[_Columns, int]:
    """An element's columns, and the offset of what follows it."""
    if block.n_rows == 0 or not block.properties:
        return {}, offset
    pieces: list[NDArray[Any]] = []
    remaining = block.n_rows
    run = block.n_rows
    # Rows whose lists have the same lengths are read at once. Most files are one such run.
    while remaining:
        row_type = _row_type(body, offset, block)
        n_rows = min(run, remaining, (len(body) - offset) // row_type.itemsize)
        rows = np.frombuffer(body, row_type, n_rows, offset)
        for field in row_type.names or ():
            if field.startswith("length"):
                differs = rows[field] != rows[field][0]
                rows = rows[: np.argmax(differs)] if differs.any() else rows
        pieces.append(rows)
        offset = offset + rows.nbytes
        remaining = remaining - len(rows)
        run = 4 * len(rows)

    columns = {}
    for index, (name, _, _) in enumerate(block.properties):
        values = [rows[f"value{index}"] for rows in pieces]
        lengths = np.repeat([run.shape[1] for run in values], [len(run) for run in values])
        columns[name] = np.concatenate([run.ravel() for run in values]), lengths
    return columns, offset


def _row_type(body: bytes, offset: int, block: _Block) -> np.dtype[Any]:
    """The record type of the row at `offset`, which must fit in the file."""
    fields: list[tuple[Any, ...]] = []
    for index, (_, value_type, length_type) in enumerate(block.properties):
        length = 1
        if length_type is not None:
            fits = offset + length_type.itemsize <= len(body)
            length = np.frombuffer(body, length_type, 1, offset).item() if fits else -1
            fields.append((f"length{index}", length_type))
            offset += length_type.itemsize
        if not (0 <= length <= (len(body) - offset) / value_type.itemsize and length % 1 == 0):
            raise ValueError(
                f"the file is cut short or damaged: its header claims {block.n_rows} rows of "
                f"{block.name!r}, and it holds fewer."
            )
        fields.append((f"value{index}", value_type, (int(length),)))
        offset += int(length) * value_type.itemsize
    return np.dtype(fields)
