"""The formats that list vertices and faces: STL, OBJ, OFF and PLY.

Faces are cut into triangles here. A fan from one corner, which mesh libraries use, spills out of a
face that is not convex, and walks would stop on the spilt part.
"""

from __future__ import annotations

import math
import re
import warnings
from array import array
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._arguments import Floats, Integers, brief
from ...tables import decode, lines_of
from ._elements import Elements, Section, check_mesh

MAX_CONCAVE_CORNERS = 10_000


def triangulate(vertices: Floats, indices: Integers, sizes: Integers) -> tuple[Integers, Integers]:
    """Triangles of shape (m, 3), in the faces' order, and the face that each one came from.

    `indices` lists the corners of all faces, and `sizes` how many each face has.
    """
    if len(sizes) == 0:
        raise ValueError("there are no faces, only points. Give a closed surface.")
    if sizes.min() < 3:
        raise ValueError(f"face {np.argmin(sizes)} has {sizes.min()} corners; it needs at least 3.")
    starts = np.cumsum(sizes) - sizes
    first_triangle = starts - 2 * np.arange(len(sizes))
    triangles = np.empty((int(np.sum(sizes - 2)), 3), np.intp)
    for size in np.unique(sizes):
        faces = np.flatnonzero(sizes == size)
        polygons = indices[starts[faces, None] + np.arange(size)]
        rows = first_triangle[faces, None] + np.arange(size - 2)
        triangles[rows] = polygons[:, None] if size == 3 else _cut(vertices, polygons)
    return triangles, np.repeat(np.arange(len(sizes)), sizes - 2)


def _cut(vertices: Floats, polygons: Integers) -> Integers:
    """Polygons of shape (n, k) as triangles of shape (n, k - 2, 3)."""
    size = polygons.shape[1]
    second = np.arange(1, size - 1)
    fan = np.column_stack([np.zeros_like(second), second, second + 1])
    triangles = polygons[:, fan]
    pending = np.arange(len(polygons))
    for apex in (0, 1):  # One of these two suits any quadrilateral.
        turned = np.roll(polygons[pending], -apex, axis=1)
        spokes = vertices[turned[:, 1:]] - vertices[turned[:, :1]]
        areas = np.cross(spokes[:, :-1], spokes[:, 1:])
        fits = (np.einsum("nti,ni->nt", areas, areas.sum(axis=1)) > 0).all(axis=1)
        triangles[pending[fits]] = turned[fits][:, fan]
        pending = pending[~fits]
    for face in pending:
        triangles[face] = polygons[face][_cut_concave(_flattened(vertices[polygons[face]]))]
    return triangles


def _flattened(corners: Floats) -> Floats:
    """A face's corners in the nearest coordinate plane, anticlockwise."""
    spokes = corners - corners[0]
    normal = np.cross(spokes[:-1], spokes[1:]).sum(axis=0)
    axis = int(np.argmax(np.abs(normal)))
    plane = [(axis + 1) % 3, (axis + 2) % 3]
    return spokes[:, plane if normal[axis] > 0 else plane[::-1]]


def _cut_concave(points: Floats) -> Integers:
    from manifold3d import triangulate

    if len(points) > MAX_CONCAVE_CORNERS:
        raise ValueError(
            f"a face that is not convex has {len(points)} corners, and the limit is "
            f"{MAX_CONCAVE_CORNERS}. Export the mesh as triangles."
        )
    triangles = np.array(triangulate([points], allow_convex=False), np.intp)
    spokes = points[triangles[:, 1:]] - points[triangles[:, :1]]
    if len(points) > 4 and np.linalg.det(spokes).min() < -1e-9 * np.ptp(points) ** 2:
        raise ValueError("a face's edges cross each other. Export the mesh as triangles.")
    return triangles


# STL, as text or binary. Its normals are not needed, and programs write anything for them.

_HEADER_BYTES = 84
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_SOLID = re.compile(r"^[ \t]*(end[ \t]?)?solid\b(.*)", re.IGNORECASE | re.MULTILINE)
_NUMBER = r"[^\S\n]+[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?"
_BAD_VERTEX = re.compile(rf"vertex(?!({_NUMBER}){{3}}[^\S\n]*$).*", re.MULTILINE)


def is_binary_stl(data: bytes) -> bool:
    """Whether the size fits the count in the header. The word "solid" there proves nothing."""
    return len(data) > _HEADER_BYTES and len(data) == _claimed_size(data)


def read_stl(data: bytes) -> Elements:
    """The file's triangles. Each solid of a text file is an object."""
    end = _claimed_size(data)
    count = (end - _HEADER_BYTES) // _TRIANGLE.itemsize
    # No text file has a count in bytes 80 to 83 that its size could bear out.
    if count and end <= len(data) and not data[end:].strip(b"\x00\x1a \r\n"):
        corners = np.frombuffer(data, _TRIANGLE, count, _HEADER_BYTES)["corners"]
        return Elements.from_objects([_solid("", corners)])
    if b"\x00" in data[80:] and b"facet" not in data[:8192].replace(b"\x00", b"").lower():
        held = max(len(data) - _HEADER_BYTES, 0) // _TRIANGLE.itemsize
        if count == held == 0:
            raise ValueError("the file has no triangles: it is empty or cut short.")
        raise ValueError(
            f"the header claims {count} triangles, and the file's {len(data)} bytes hold {held}: "
            "it is cut short, damaged or not an STL file."
        )
    return _text_solids(decode(data))


def _claimed_size(data: bytes) -> int:
    return _HEADER_BYTES + _TRIANGLE.itemsize * int.from_bytes(data[80:_HEADER_BYTES], "little")


def _text_solids(text: str) -> Elements:
    marks = list(_SOLID.finditer(text))
    if not marks:
        raise ValueError(f"this is not an STL file: it starts {brief(text.lstrip()[:30])}.")
    if [bool(mark[1]) for mark in marks] != [False, True] * (len(marks) // 2):
        raise ValueError("the file is cut short or damaged: a solid has no endsolid line.")
    ends = [0, *(mark.end() for mark in marks[1::2])]
    starts = [*(mark.start() for mark in marks[::2]), len(text)]
    if any("endfacet" in text[end:start].lower() for end, start in zip(ends, starts, strict=True)):
        raise ValueError("the file is damaged: it has facets outside every solid.")
    solids = []
    for start, end in zip(marks[::2], marks[1::2], strict=True):
        body = text[start.end() : end.start()].lower().replace("\xa0", " ")
        if bad := _BAD_VERTEX.search(body):
            line = text.count("\n", 0, start.end() + bad.start()) + 1
            raise ValueError(f"line {line}: {brief(bad[0])} needs 3 finite numbers, and no NaN.")
        n_facets = body.count("endfacet")
        n_vertices = body.count("vertex")
        if n_vertices != 3 * n_facets:
            raise ValueError(f"the file is damaged: {n_facets} facets have {n_vertices} vertices.")
        if n_facets:
            numbers = as_numbers(" ".join(re.findall("vertex(.*)", body)).encode())
            solids.append(_solid(start[2].strip(), numbers))
    return Elements.from_objects(solids)


def _solid(name: str, coordinates: NDArray[Any]) -> tuple[Section, Floats, Integers]:
    vertices = coordinates.reshape(-1, 3).astype(np.float64)
    return Section(name), vertices, np.arange(len(vertices)).reshape(-1, 3)


# Wavefront OBJ: faces or polylines, with their objects and groups.

# Exports often hold a few vertices that no face uses.
_FEW_LOOSE = 8
_LOOSE_FRACTION = 0.05
_OBJ_NEEDS = {
    "v": "2 or 3 finite numbers, and no NaN",
    "f": "3 or more vertex indices",
    "l": "2 or more vertex indices",
}
# Statements for textures, normals, colours, single points and rendering.
_OBJ_LOOKS = {"vt", "vn", "vp", "vc", "p", "s", "mg", "usemtl", "mtllib", "usemap", "maplib", "lod"}
_OBJ_LOOKS |= {"bevel", "c_interp", "d_interp", "shadow_obj", "trace_obj"}


class _Statements:
    """The ``f`` or the ``l`` statements of a file."""

    def __init__(self, fewest_vertices: int) -> None:
        self._fewest_vertices = fewest_vertices
        self.indices, self.sizes, self.sections, self.lines = (array("q") for _ in range(4))

    def add(self, words: list[str], n_vertices: int, section: int, line: int) -> None:
        indices = [int(word.partition("/")[0]) for word in words]
        if len(indices) < self._fewest_vertices:
            raise ValueError
        if min(indices) < 0:  # Counted back from the latest vertex.
            indices = [index + n_vertices + 1 if index < 0 else index for index in indices]
        self.indices.extend(indices)
        self.sizes.append(len(indices))
        self.sections.append(section)
        self.lines.append(line)

    def checked_indices(self, n_vertices: int) -> Integers:
        """The indices, numbered from 0."""
        indices = np.asarray(self.indices)
        outside = (indices < 1) | (indices > n_vertices)
        if outside.any():
            first = int(np.argmax(outside))
            raise ValueError(
                f"line {np.repeat(self.lines, self.sizes)[first]}: the vertex index "
                f"{indices[first]} is out of range: the {n_vertices} vertices count from 1."
            )
        return indices - 1


def read_obj(data: bytes) -> Elements:
    """The file's triangles or, if it has none, its segments. Materials are never opened."""
    coordinates = array("d")
    statements = {"f": _Statements(3), "l": _Statements(2)}
    sections = {Section(): 0}
    section = 0
    owner = ""
    for line, (keyword, *words) in _statements(decode(data)):
        try:
            if keyword == "v":
                coordinates.extend(_vertex(words))
            elif keyword in statements:
                statements[keyword].add(words, len(coordinates) // 3, section, line)
        except (ValueError, OverflowError):
            raise ValueError(
                f"line {line}: {brief(' '.join([keyword, *words]))} is cut short or damaged: "
                f"it needs {_OBJ_NEEDS[keyword]}."
            ) from None
        if keyword in ("o", "g"):
            named = _named_section(keyword, words, owner)
            owner = named.owner
            section = sections.setdefault(named, len(sections))
        elif keyword not in _OBJ_NEEDS and keyword not in _OBJ_LOOKS:
            raise ValueError(
                f"line {line}: the statement {brief(keyword)} is not read. Export polygons, not "
                "free-form curves, and start any remark with #."
            )
    vertices = np.asarray(coordinates).reshape(-1, 3)
    return _obj_elements(vertices, statements["f"], statements["l"], list(sections))


def _named_section(keyword: str, words: list[str], owner: str) -> Section:
    if keyword == "o":
        return Section(" ".join(words))
    # "g cube left" is two groups by the standard, but many programs mean one name.
    return Section(owner, " ".join(words), tuple(words) if len(words) > 1 else ())


def _obj_elements(
    vertices: Floats, faces: _Statements, polylines: _Statements, sections: list[Section]
) -> Elements:
    if faces.sizes:
        indices = faces.checked_indices(len(vertices))
        _warn_if_cut_short(len(vertices), np.append(indices, np.asarray(polylines.indices) - 1))
        triangles, face_of = triangulate(vertices, indices, np.asarray(faces.sizes))
        return Elements(vertices, triangles, np.asarray(faces.sections)[face_of], sections)
    if polylines.sizes:
        indices = polylines.checked_indices(len(vertices))
        sizes = np.asarray(polylines.sizes)
        starts = np.delete(np.arange(len(indices)), np.cumsum(sizes) - 1)
        segments = np.column_stack([indices[starts], indices[starts + 1]])
        return Elements(vertices, segments, np.repeat(polylines.sections, sizes - 1), sections)
    cause = "it is cut short, or a point cloud" if len(vertices) else "it is not an OBJ file"
    raise ValueError(f"the file has no faces (f) and no polylines (l): {cause}.")


def _warn_if_cut_short(n_vertices: int, used: Integers) -> None:
    """The format has no count and no end mark, but an object's vertices come before its faces."""
    n_loose = n_vertices - np.count_nonzero(np.bincount(used[used >= 0].clip(max=n_vertices)))
    if n_loose >= max(_FEW_LOOSE, _LOOSE_FRACTION * n_vertices):
        warnings.warn(
            f"{n_loose} of the file's {n_vertices} vertices belong to no face, so it may have "
            "been cut short.",
            stacklevel=2,
        )


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """The words of each statement, which a backslash may carry on to the next line."""
    carried: list[str] = []
    for number, line in enumerate(lines_of(text), start=1):
        words = line.split()
        if "#" in line:  # A name such as Body#2 is no comment.
            is_name = words[0] in ("o", "g")
            words = line.partition(" #" if is_name else "#")[0].split()
        if words and words[-1].endswith("\\"):
            carried += " ".join(words)[:-1].split()
        elif carried or words:
            yield number, carried + words
            carried = []


def _vertex(words: list[str]) -> tuple[float, float, float]:
    x, y, z = map(float, words[:3] if len(words) > 2 else [*words, "0"])
    if not math.isfinite(x + y + z):
        raise ValueError
    return x, y, z


# The Object File Format, OFF, as text.

OFF_KEYWORD = re.compile(r"(ST)?C?N?OFF", re.IGNORECASE)


def read_off(data: bytes) -> Elements:
    """The file's faces as triangles. Colours and normals are passed over."""
    uncommented = (line.partition("#")[0].strip() for line in lines_of(decode(data)))
    rows = ((number, line) for number, line in enumerate(uncommented, start=1) if line)
    n_vertices, n_faces = _off_counts(rows)
    coordinates = array("d")
    indices = array("q")
    sizes = array("q")
    for number, line in rows:
        words = line.split()
        is_vertex = len(coordinates) < 3 * n_vertices
        try:
            if is_vertex:
                x, y, z = map(float, words[:3])
                coordinates.extend((x, y, z))
            else:
                sizes.append(int(words[0]))
                indices.extend([int(words[corner + 1]) for corner in range(sizes[-1])])
        except (ValueError, IndexError, OverflowError):
            raise ValueError(
                f"line {number}: {brief(line)} is not a {'vertex' if is_vertex else 'face'}. The "
                f"file is cut short, or its header wrongly claims {n_vertices} vertices and "
                f"{n_faces} faces."
            ) from None
    if len(coordinates) < 3 * n_vertices or len(sizes) < n_faces:
        raise ValueError(
            f"the file is cut short: its header claims {n_vertices} vertices and {n_faces} faces, "
            f"and it holds {len(coordinates) // 3} and {len(sizes)}."
        )
    vertices = np.asarray(coordinates).reshape(-1, 3)
    face_sizes = np.asarray(sizes)
    if len(sizes) > n_faces and (face_sizes[n_faces:] == 2).all():  # A list of edges.
        face_sizes = face_sizes[:n_faces]
    corners = np.asarray(indices)[: face_sizes.sum()]
    check_mesh(vertices, corners)
    return Elements.unnamed(vertices, triangulate(vertices, corners, face_sizes)[0])


def _off_counts(rows: Iterator[tuple[int, str]]) -> tuple[int, int]:
    first = next(rows, (0, ""))[1]
    keyword = OFF_KEYWORD.match(first)
    if keyword is None and not re.fullmatch(r"\d+(\s+\d+){1,2}", first):
        raise ValueError(
            f"an OFF file starts with the word OFF, or its counts; this one starts {brief(first)}."
        )
    counts = first[keyword.end() if keyword else 0 :].strip() or next(rows, (0, ""))[1]
    found = re.match(r"(\d{1,18})\s+(\d{1,18})\b", counts)
    if found is None:
        raise ValueError(
            f"the numbers of vertices and faces should follow OFF; got {brief(counts)}."
        )
    return int(found[1]), int(found[2])


# The Stanford polygon format, PLY, as text or binary, with faces of any mix of sizes.

_TYPES = {
    **{"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"},
    **{"float": "f4", "double": "f8", "float32": "f4", "float64": "f8"},
    **{f"{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)},
}
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
# The elements that are read, and those that enclose nothing.
_PLY_ELEMENTS = re.compile(r"vertex|face|tristrips|edge|material|camera|multi_texture_\w+")
_LONGEST_HEADER = 2**20
_END_OF_HEADER = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(\r?\n|\r|\Z)")


class _Property(NamedTuple):
    """`length_type` is None unless the property is a list."""

    name: str
    value_type: np.dtype[Any]
    length_type: np.dtype[Any] | None


class _PlyElement(NamedTuple):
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
    # A text body is read as a binary one in which every value is a double.
    body = data[end.end() :] if is_binary else as_numbers(data[end.end() :]).tobytes()

    tables = {}
    offset = 0
    for block in blocks:
        if block.n_rows and not _PLY_ELEMENTS.fullmatch(block.name):
            raise ValueError(f"the element {block.name!r} is not read. Export vertices and faces.")
        tables[block.name], offset = _read_block(body, offset, block)
    if body[offset:].strip(b"\x00\x1a \r\n"):
        raise ValueError("the file is damaged: it holds more rows than its header claims.")
    return _ply_elements(tables)


def _ply_elements(tables: dict[str, _Columns]) -> Elements:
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


def _read_header(header: str) -> list[_PlyElement]:
    blocks: list[_PlyElement] = []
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
                    blocks.append(_PlyElement(name, int(count), []))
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


def as_numbers(body: bytes) -> Floats:
    """The numbers in a text that holds nothing else."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Before NumPy 2.3 a bad word only warns.
        try:
            return np.fromstring(body, sep=" ") if body.strip() else np.empty(0)
        except (ValueError, DeprecationWarning):
            word = re.search(rb"(?<!\S)(?![-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(?!\S))\S+", body)
    found = brief(word[0].decode(errors="replace")) if word else "a word"
    raise ValueError(f"{found} is not a number: the file is damaged.")


def _read_block(body: bytes, offset: int, block: _PlyElement) -> tuple[_Columns, int]:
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
        offset += rows.nbytes
        remaining -= len(rows)
        run = 4 * len(rows)

    columns = {}
    for index, (name, _, _) in enumerate(block.properties):
        values = [rows[f"value{index}"] for rows in pieces]
        lengths = np.repeat([run.shape[1] for run in values], [len(run) for run in values])
        columns[name] = np.concatenate([run.ravel() for run in values]), lengths
    return columns, offset


def _row_type(body: bytes, offset: int, block: _PlyElement) -> np.dtype[Any]:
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
